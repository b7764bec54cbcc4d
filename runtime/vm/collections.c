/* Instructions on maps, sets and deques. */
#include "runtime/base/utf8.h"
#include "runtime/vm/decimal.h"
#include "runtime/vm/objects.h"
#include "runtime/vm/task.h"

#include <inttypes.h>

static td_status new_map(const task *t) {
    const td_type *type = type_of(t, 0);
    td_walk walk = td_walk_start(t->call, t->error);
    td_value made;
    TD_TRY(td_walk_pay(&walk, 4 * (t->instruction->count - 1)));
    TD_TRY(td_map_create(walk.heap, type, &made, t->error));
    td_status status = TD_OK;
    for (uint32_t i = 1; i < t->instruction->count && !status; i += type->count)
        status = td_map_insert(&walk, made.map, *place(t, i), *place(t, i + type->count - 1));
    if (status)
        td_object_release(made.object);
    return status ? status : store(t, 0, made);
}

/* Looks in the operand `map` for the operand after it. */
static td_status find(const task *t, uint32_t map, td_value **out) {
    td_walk walk = td_walk_start(t->call, t->error);
    return td_map_find(&walk, place(t, map)->map, *place(t, map + 1), out);
}

/* The message is the key, as in Python. */
static td_status missing_key(const task *t, uint32_t operand) {
    enum { LONGEST = 200 };
    td_value key = *place(t, operand);
    switch (type_of(t, operand)->kind) {
    case TD_KIND_BOOL: return td_trap(t->error, TD_FAULT_KEY, key.i ? "True" : "False");
    case TD_KIND_INT: return td_trap(t->error, TD_FAULT_KEY, "%" PRId64, key.i);
    case TD_KIND_FLOAT: return td_trap(t->error, TD_FAULT_KEY, "%s", td_float_spell(key.f).text);
    case TD_KIND_STR:
        return td_trap(t->error, TD_FAULT_KEY, "'%.*s'",
                       td_utf8_clip(key.string->data, key.string->size, LONGEST), key.string->data);
    default: return td_trap(t->error, TD_FAULT_KEY, "the key is not there");
    }
}

static td_status get(const task *t) {
    td_value *key;
    TD_TRY(find(t, 1, &key));
    if (!key && t->instruction->count == 3)
        return missing_key(t, 2);
    return share(t, 0, key ? key[1] : *place(t, 3));
}

static td_status contains(const task *t) {
    td_value *key;
    TD_TRY(find(t, 1, &key));
    place(t, 0)->i = key != NULL;
    return TD_OK;
}

static td_status insert(const task *t) {
    td_walk walk = td_walk_start(t->call, t->error);
    return td_map_insert(&walk, place(t, 0)->map, *place(t, 1),
                         *place(t, t->instruction->count - 1));
}

static td_status remove_key(const task *t, uint32_t map) {
    td_value *key;
    TD_TRY(find(t, map, &key));
    if (!key)
        return missing_key(t, map + 1);
    td_value removed = key[0], value = map ? key[1] : removed;
    td_map_remove(place(t, map)->map, key);
    td_value_release(type_of(t, map + 1), removed);
    return map ? store(t, 0, value) : TD_OK;
}

static td_status last_key(const task *t) {
    const td_value *key = td_map_last(place(t, 1)->map);
    return key ? share(t, 0, *key)
               : td_trap(t->error, TD_FAULT_KEY, "the %s is empty",
                         td_kind_name(type_of(t, 1)->kind));
}

static td_status new_deque(const task *t) {
    td_value made;
    uint32_t count = t->instruction->count - 1;
    TD_TRY(td_deque_create(t->call->options.heap, type_of(t, 0), count, &made, t->error));
    for (uint32_t i = 0; i < count; i++)
        made.list->items[i] = retained(t, i + 1);
    return store(t, 0, made);
}

static td_status push(const task *t, bool front) {
    td_deque *deque = place(t, 0)->deque;
    td_list *list = &deque->list;
    if (list->count == list->capacity) {
        /* The items that had wrapped round move to just after the others. */
        TD_TRY(td_list_reserve(list, 2 * list->capacity + 4, t->error));
        memcpy(list->items + list->count, list->items, deque->head * sizeof(td_value));
    }
    if (front)
        deque->head = (deque->head ? deque->head : list->capacity) - 1;
    *td_deque_item(deque, front ? 0 : list->count) = retained(t, 1);
    list->count++;
    deque->changes++;
    return TD_OK;
}

static td_status pop(const task *t, bool front) {
    td_deque *deque = place(t, 1)->deque;
    if (!deque->list.count)
        return td_trap(t->error, TD_FAULT_INDEX, "pop from an empty deque");
    deque->list.count--;
    deque->changes++;
    td_value item = *td_deque_item(deque, front ? 0 : deque->list.count);
    if (front)
        deque->head = deque->head + 1 < deque->list.capacity ? deque->head + 1 : 0;
    return store(t, 0, item);
}

/* Reads the index that follows the operand `whole`. */
static td_status find_index(const task *t, uint32_t whole, size_t *out) {
    int64_t index = place(t, whole + 1)->i, count = (int64_t)place(t, whole)->list->count;
    if (index < -count || index >= count)
        return td_trap(t->error, TD_FAULT_INDEX,
                       "index %" PRId64 " is out of range for a %s of %" PRId64, index,
                       td_kind_name(type_of(t, whole)->kind), count);
    *out = (size_t)(index < 0 ? index + count : index);
    return TD_OK;
}

static td_status get_item(const task *t) {
    size_t index;
    TD_TRY(find_index(t, 1, &index));
    if (type_of(t, 1)->kind == TD_KIND_RANGE)
        return store(t, 0, (td_value){td_range_item(place(t, 1)->range, index)});
    return share(t, 0, *td_deque_item(place(t, 1)->deque, index));
}

static td_status set_item(const task *t) {
    size_t index;
    TD_TRY(find_index(t, 0, &index));
    td_value_replace(type_of(t, 2), td_deque_item(place(t, 0)->deque, index), retained(t, 2));
    return TD_OK;
}

td_status td_cell_copy(td_call *call, td_value source, td_value *out, td_error *error) {
    td_heap *heap = call->options.heap;
    const td_type *type = source.cell->type;
    if (type->kind == TD_KIND_MAP || type->kind == TD_KIND_SET) {
        TD_TRY(td_call_charge(call, 4 * source.map->end, error));
        TD_TRY(td_map_create(heap, type, out, error));
        td_status status = td_map_copy(out->map, source.map, error);
        if (status)
            td_object_release(out->object);
        return status;
    }
    size_t count = td_cell_count(source.cell);
    TD_TRY(td_call_charge(call, count, error));
    TD_TRY(type->kind == TD_KIND_DEQUE  ? td_deque_create(heap, type, count, out, error)
           : type->kind == TD_KIND_LIST ? td_list_create(heap, type, count, out, error)
                                        : td_record_create(heap, type, out, error));
    for (size_t i = 0; i < count; i++) {
        td_value item = *td_cell_item(source.cell, i, &type);
        *td_cell_item(out->cell, i, &type) = item;
        td_value_retain(type, item);
    }
    return TD_OK;
}

static td_status copy(const task *t) {
    td_value made;
    TD_TRY(td_cell_copy(t->call, *place(t, 1), &made, t->error));
    return store(t, 0, made);
}

/* Each item was paid for as it went in. */
static td_status clear(const task *t) {
    td_value whole = *place(t, 0);
    const td_type *type = whole.cell->type;
    if (type->kind == TD_KIND_MAP || type->kind == TD_KIND_SET) {
        for (td_value *key; (key = (td_value *)td_map_last(whole.map));) {
            td_map_remove(whole.map, key);
            for (uint32_t i = 0; i < type->count; i++)
                td_value_release(type->items[i], key[i]);
        }
        return TD_OK;
    }
    if (type->kind == TD_KIND_DEQUE)
        whole.deque->changes++;
    while (whole.list->count) {
        td_value item = *td_cell_item(whole.cell, --whole.list->count, &type);
        td_value_release(type, item);
    }
    return TD_OK;
}

td_status td_execute_collection(const task *t) {
    switch (t->instruction->info->opcode) {
    case TD_OP_NEW_MAP:
    case TD_OP_NEW_SET: return new_map(t);
    case TD_OP_MAP_GET:
    case TD_OP_MAP_GET_OR: return get(t);
    case TD_OP_MAP_CONTAINS:
    case TD_OP_SET_CONTAINS: return contains(t);
    case TD_OP_MAP_SET:
    case TD_OP_SET_INSERT: return insert(t);
    case TD_OP_MAP_REMOVE: return remove_key(t, 1);
    case TD_OP_SET_REMOVE: return remove_key(t, 0);
    case TD_OP_LAST_KEY: return last_key(t);
    case TD_OP_NEW_DEQUE: return new_deque(t);
    case TD_OP_PUSH: return push(t, false);
    case TD_OP_PUSH_FRONT: return push(t, true);
    case TD_OP_POP: return pop(t, false);
    case TD_OP_POP_FRONT: return pop(t, true);
    case TD_OP_GET_E: return get_item(t);
    case TD_OP_SET_E: return set_item(t);
    case TD_OP_CLONE: return copy(t);
    case TD_OP_CLEAR: return clear(t);
    default: return td_execute_record(t);
    }
}

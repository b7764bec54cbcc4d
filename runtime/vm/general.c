/* Instructions on strings, lists and tuples, carried out from their decoded form. */
#include "runtime/text/text.h"
#include "runtime/vm/decimal.h"
#include "runtime/vm/objects.h"
#include "runtime/vm/scalar.h"
#include "runtime/vm/task.h"

#include <inttypes.h>
#include <stdio.h>

/* A list of the result's type, paid for by its size. */
static td_status new_list(const task *t, size_t count, td_value *out) {
    TD_TRY(td_call_charge(t->call, count, t->error));
    return td_list_create(t->call->options.heap, type_of(t, 0), count, out, t->error);
}

static void copy_items(td_list *list, size_t at, const td_value *items, int64_t first, int64_t step,
                       size_t count) {
    const td_type *type = list->cell.type->items[0];
    for (size_t i = 0; i < count; i++)
        list->items[at + i] = td_value_retain(type, items[first + (int64_t)i * step]);
}

/* Stores a string or a list that has the contents of `head` and then of `tail`, which may be NULL.
 */
static td_status join(const task *t, td_value head, td_value tail) {
    td_value result;
    if (type_of(t, 0)->kind == TD_KIND_STR) {
        size_t more = tail.string ? tail.string->size : 0;
        TD_TRY(td_call_charge(t->call, (head.string->size + more) / sizeof(td_value), t->error));
        TD_TRY(td_string_join(t->call->options.heap, head.string->data, head.string->size,
                              more ? tail.string->data : NULL, more, &result, t->error));
    } else {
        size_t more = tail.list ? tail.list->count : 0;
        TD_TRY(new_list(t, head.list->count + more, &result));
        copy_items(result.list, 0, head.list->items, 0, 1, head.list->count);
        if (more)
            copy_items(result.list, head.list->count, tail.list->items, 0, 1, more);
    }
    return store(t, 0, result);
}

static td_status load_constant(const task *t) {
    uint32_t index = (uint32_t)t->instruction->operands[1].value;
    const td_constant *constant = &t->call->module->constants[index];
    if (!constant->tensor)
        return join(t, constant->value, (td_value){0});
    td_value tensor;
    TD_TRY(td_call_load_tensor(t->call, index, &tensor, t->error));
    return store(t, 0, tensor);
}

static td_status gather(const task *t) {
    td_value result;
    uint32_t count = t->instruction->count - 1;
    TD_TRY(td_list_create(t->call->options.heap, type_of(t, 0), count, &result, t->error));
    for (uint32_t i = 0; i < count; i++)
        result.list->items[i] = retained(t, i + 1);
    return store(t, 0, result);
}

static td_status unpack(const task *t) {
    uint32_t count = t->instruction->count - 1;
    const td_list *tuple = place(t, count)->list;
    for (uint32_t i = 0; i < count; i++)
        store(t, i, td_value_retain(type_of(t, i), tuple->items[i]));
    return TD_OK;
}

static td_status repeat(const task *t) {
    size_t count = (size_t)TD_MAX(place(t, 1)->i, 0);
    td_value result;
    TD_TRY(new_list(t, count, &result));
    copy_items(result.list, 0, place(t, 2), 0, 0, count);
    return store(t, 0, result);
}

static int64_t clamp_bound(int64_t bound, int64_t count, bool backwards) {
    bound += bound < 0 ? count : 0;
    return TD_MIN(TD_MAX(bound, -(int64_t)backwards), count - backwards);
}

static td_status slice(const task *t) {
    const td_list *list = place(t, 1)->list;
    int64_t step = TD_MAX(place(t, 4)->i, -INT64_MAX);
    if (!step)
        return td_trap(t->error, TD_FAULT_VALUE, "a slice's step cannot be zero");
    int64_t first = clamp_bound(place(t, 2)->i, (int64_t)list->count, step < 0);
    int64_t end = clamp_bound(place(t, 3)->i, (int64_t)list->count, step < 0);
    int64_t span = step < 0 ? first - end : end - first;
    size_t count = span > 0 ? (size_t)((span - 1) / imaxabs(step) + 1) : 0;
    td_value result;
    TD_TRY(new_list(t, count, &result));
    copy_items(result.list, 0, list->items, first, step, count);
    return store(t, 0, result);
}

/* Finds the item of the list in `operand` whose index is in the operand after it. */
static td_status find_item(const task *t, uint32_t operand, td_value **out) {
    const td_list *list = place(t, operand)->list;
    int64_t index = place(t, operand + 1)->i, count = (int64_t)list->count;
    if (index < -count || index >= count)
        return td_trap(t->error, TD_FAULT_INDEX,
                       "index %" PRId64 " is out of range for a list of %" PRId64, index, count);
    *out = &list->items[index < 0 ? index + count : index];
    return TD_OK;
}

static td_status push(const task *t) {
    td_list *list = place(t, 0)->list;
    if (list->count == list->capacity)
        TD_TRY(td_list_reserve(list, list->capacity + list->capacity / 2 + 4, t->error));
    list->items[list->count++] = retained(t, 1);
    return TD_OK;
}

static td_status pop(const task *t) {
    td_list *list = place(t, 1)->list;
    if (!list->count)
        return td_trap(t->error, TD_FAULT_INDEX, "pop from an empty list");
    return store(t, 0, list->items[--list->count]);
}

static td_status compare_operands(const task *t, bool equality) {
    td_walk walk = td_walk_start(t->call, t->error);
    int64_t order;
    TD_TRY(td_value_compare(&walk, type_of(t, 1), *place(t, 1), *place(t, 2), &order));
    place(t, 0)->i = equality ? order == 0 : order;
    return TD_OK;
}

/* Stores a copy of valid text. */
static td_status store_text(const task *t, const char *text, size_t size) {
    td_value result;
    TD_TRY(td_string_join(t->call->options.heap, text, size, NULL, 0, &result, t->error));
    return store(t, 0, result);
}

static td_status spell_number(const task *t) {
    td_value value = *place(t, 1);
    td_float_text out;
    if (type_of(t, 1)->kind == TD_KIND_FLOAT)
        out = td_float_spell(value.f);
    else if (type_of(t, 1)->kind == TD_KIND_INT)
        snprintf(out.text, sizeof out.text, "%" PRId64, value.i);
    else
        snprintf(out.text, sizeof out.text, "%s", value.i ? "True" : "False");
    return store_text(t, out.text, strlen(out.text));
}

td_status td_execute_general(td_call *call, const td_instruction *instruction, td_error *error) {
    if (instruction->info->flags & TD_HOSTED)
        return td_execute_hosted(call, instruction, error);
    const task here = task_of(call, instruction, error);
    const task *t = &here;
    td_value *item;
    td_handler *family = td_family_handler(instruction->info->opcode);
    if (family)
        return family(t);
    switch (instruction->info->opcode) {
    case TD_OP_LOAD_K: return load_constant(t);
    case TD_OP_EQ_G: return compare_operands(t, true);
    case TD_OP_CMP_G: return compare_operands(t, false);
    case TD_OP_ASSERT: return place(t, 0)->i ? TD_OK : td_panic(place(t, 1)->string, error);
    case TD_OP_PANIC: return td_panic(place(t, 0)->string, error);
    case TD_OP_UNREACHABLE: return td_trap(error, TD_FAULT_NONE, "reached unreachable code");
    case TD_OP_PACK:
    case TD_OP_NEW_LIST: return gather(t);
    case TD_OP_UNPACK: return unpack(t);
    case TD_OP_NEW_ARRAY: return repeat(t);
    case TD_OP_GET_F:
        item = &place(t, 1)->list->items[instruction->operands[2].value];
        return store(t, 0, td_value_retain(type_of(t, 0), *item));
    case TD_OP_GET_E:
        TD_TRY(find_item(t, 1, &item));
        return store(t, 0, td_value_retain(type_of(t, 0), *item));
    case TD_OP_SET_E:
        TD_TRY(find_item(t, 0, &item));
        td_value_replace(type_of(t, 2), item, retained(t, 2));
        return TD_OK;
    case TD_OP_LEN: return td_text_length(t, 1, &place(t, 0)->i);
    case TD_OP_LIST_PUSH: return push(t);
    case TD_OP_LIST_POP: return pop(t);
    case TD_OP_CLONE: return join(t, *place(t, 1), (td_value){0});
    case TD_OP_CONCAT: return join(t, *place(t, 1), *place(t, 2));
    case TD_OP_LIST_SLICE: return slice(t);
    case TD_OP_TO_STRING: return spell_number(t);
    default:
        if (call->ids)
            return td_execute_kernel(call, instruction, error);
        return td_scalar_compute(instruction->info->opcode, *place(t, 1),
                                 *place(t, instruction->count - 1), place(t, 0), error);
    }
}

/* The memory family. Its memory is a range of a list, so no address ever shows. */
#include "runtime/vm/families.h"

#include <inttypes.h>

void td_values_reverse(td_value *values, size_t count) {
    for (size_t i = 0; i < count / 2; i++) {
        td_value first = values[i];
        values[i] = values[count - 1 - i];
        values[count - 1 - i] = first;
    }
}

td_status td_find_range(const task *t, uint32_t operand, int64_t start, int64_t count,
                        td_value **out) {
    const td_list *list = place(t, operand)->list;
    if ((uint64_t)start > list->count || (uint64_t)count > list->count - (uint64_t)start)
        return td_trap(t->error, TD_FAULT_INDEX,
                       "%" PRId64 " items from %" PRId64 " are out of range for a list of %zu",
                       count, start, list->count);
    *out = start ? list->items + start : list->items; /* which is NULL in some empty lists */
    return TD_OK;
}

static td_status paid_range(const task *t, uint32_t operand, int64_t count, td_value **out) {
    TD_TRY(td_find_range(t, operand, place(t, operand + 1)->i, count, out));
    return td_pay(t, (uint64_t)count);
}

static void assign(const td_type *type, td_value *item, td_value value) {
    td_value_replace(type, item, td_value_retain(type, value));
}

static td_status copy(const task *t, bool swaps) {
    const td_type *type = type_of(t, 0)->items[0];
    int64_t count = place(t, 4)->i;
    td_value *to, *from;
    TD_TRY(paid_range(t, 0, count, &to));
    TD_TRY(paid_range(t, 2, count, &from));
    bool backwards = !swaps && (uintptr_t)to > (uintptr_t)from;
    for (int64_t n = 0; n < count; n++) {
        int64_t i = backwards ? count - 1 - n : n;
        td_value moved = from[i];
        if (swaps) {
            from[i] = to[i];
            to[i] = moved;
        } else {
            assign(type, &to[i], moved);
        }
    }
    return TD_OK;
}

static td_status fill(const task *t) {
    int64_t count = place(t, 2)->i;
    td_value *items;
    TD_TRY(paid_range(t, 0, count, &items));
    for (int64_t i = 0; i < count; i++)
        assign(type_of(t, 3), &items[i], *place(t, 3));
    return TD_OK;
}

static td_status resize(const task *t, bool only_room) {
    td_list *list = place(t, 0)->list;
    if (place(t, 1)->i < 0)
        return td_trap(t->error, TD_FAULT_VALUE, "a list cannot have a negative size");
    size_t count = (size_t)place(t, 1)->i;
    TD_TRY(td_pay(t, TD_MAX(count, list->count) - TD_MIN(count, list->count)));
    if (count > list->capacity)
        TD_TRY(td_list_reserve(list, TD_MAX(count, list->capacity + list->capacity / 2), t->error));
    while (!only_room && list->count < count)
        list->items[list->count++] = retained(t, 2);
    while (!only_room && list->count > count)
        td_value_release(type_of(t, 2), list->items[--list->count]);
    return TD_OK;
}

td_status td_execute_memory(const task *t) {
    td_opcode opcode = t->instruction->info->opcode;
    const td_list *list = place(t, 0)->list;
    switch (opcode) {
    case TD_OP_MEM_COPY:
    case TD_OP_MEM_SWAP: return copy(t, opcode == TD_OP_MEM_SWAP);
    case TD_OP_MEM_FILL: return fill(t);
    case TD_OP_MEM_REVERSE:
        TD_TRY(td_pay(t, list->count));
        td_values_reverse(list->items, list->count);
        return TD_OK;
    default: return resize(t, opcode == TD_OP_MEM_RESERVE);
    }
}

/* The families of instructions that have files of their own, and what their handlers work with. */
#ifndef TD_VM_FAMILIES_H
#define TD_VM_FAMILIES_H

#include "runtime/vm/task.h"

/* It starts like an empty list, since it holds no other values. */
typedef struct td_vector {
    td_list list;
    uint8_t bytes[TD_VECTOR_BYTES];
} td_vector;

td_value td_vector_lane(const td_type *type, const uint8_t *bytes, int64_t lane);

/* As CmpG. */
int td_vector_compare(const td_type *type, const td_vector *a, const td_vector *b);

typedef td_status td_handler(const task *t);

td_handler td_execute_arithmetic, td_execute_memory, td_execute_erased, td_execute_meta,
    td_execute_simd, td_execute_output, td_execute_foreign;

/* NULL if the opcode is in none of the families. */
td_handler *td_family_handler(td_opcode opcode);

/* Sets a result that is an int or a bool. */
static inline td_status td_store_int(const task *t, int64_t value) {
    place(t, 0)->i = value;
    return TD_OK;
}

/* Stores the result if making it went well, and else releases what there is of it. */
static inline td_status td_store_made(const task *t, td_value value, td_status status) {
    if (!status)
        return store(t, 0, value);
    td_value_release(type_of(t, 0), value);
    return status;
}

/* As td_call_charge. An instruction that runs long and pays as it goes can also be stopped. */
TD_MUST_USE td_status td_pay(const task *t, uint64_t units);

/* The `count` items from `start` of the list in `operand`. Traps unless it has them all. */
TD_MUST_USE td_status td_find_range(const task *t, uint32_t operand, int64_t start, int64_t count,
                                    td_value **out);

void td_values_reverse(td_value *values, size_t count);

#endif

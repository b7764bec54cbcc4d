/* A kernel's instructions on arrays and numbers, carried out from their decoded form. */
#include "runtime/module/kernel.h"

#include "runtime/vm/array.h"
#include "runtime/vm/machine.h"
#include "runtime/vm/scalar.h"

#include <inttypes.h>

/* The element of the array in operand `holder`, whose indices are the last operands. */
static td_status find_element(const td_call *call, const td_instruction *instruction,
                              uint32_t holder, void **out, td_error *error) {
    const td_function *function = td_frame_of(call->registers)->routine->function;
    int64_t r = instruction->operands[holder].value;
    const td_kernel_array *array = call->registers[r].array;
    int rank = function->registers[r]->rank;
    const td_operand *indices = instruction->operands + instruction->count - rank;
    int64_t offset = 0;
    for (int axis = 0; axis < rank; axis++) {
        int64_t index = call->registers[indices[axis].value].i, size = array->axes[axis].size;
        if (index < -size || index >= size) {
            const char *name = r < function->signature.parameter_count
                                   ? function->signature.parameters[r].name
                                   : "a shared array";
            return td_trap(error, TD_FAULT_INDEX,
                           "index %" PRId64
                           " is out of range for axis %d of %.*s, of size %" PRId64,
                           index, axis, td_name_clip(name), name, size);
        }
        offset += (index < 0 ? index + size : index) * array->axes[axis].stride;
    }
    *out = array->data + offset;
    return TD_OK;
}

static bool is_less(td_dtype dtype, td_value a, td_value b) {
    return dtype == TD_FLOAT32 || dtype == TD_FLOAT64 ? a.f < b.f
           : dtype == TD_UINT64                       ? (uint64_t)a.i < (uint64_t)b.i
                                                      : a.i < b.i;
}

/* What an atomic leaves in an element that held `old`. `given` are its operands' values. */
static td_value combine(td_opcode opcode, td_dtype dtype, td_value old, const td_value *given) {
    switch (opcode) {
    case TD_OP_ARRAY_ATOMIC_ADD:
        if (dtype == TD_FLOAT32 || dtype == TD_FLOAT64)
            return (td_value){.f = old.f + given->f};
        return (td_value){(int64_t)((uint64_t)old.i + (uint64_t)given->i)};
    case TD_OP_ARRAY_ATOMIC_MIN: return is_less(dtype, *given, old) ? *given : old;
    case TD_OP_ARRAY_ATOMIC_MAX: return is_less(dtype, old, *given) ? *given : old;
    case TD_OP_ARRAY_ATOMIC_AND: return (td_value){old.i & given->i};
    case TD_OP_ARRAY_ATOMIC_OR: return (td_value){old.i | given->i};
    case TD_OP_ARRAY_ATOMIC_XOR: return (td_value){old.i ^ given->i};
    case TD_OP_ARRAY_ATOMIC_CAS: return old.i == given->i ? given[1] : old;
    default: return *given;
    }
}

/* Room for an element that has atomics. */
typedef union cell {
    uint32_t narrow;
    uint64_t wide;
} cell;

static td_value convert(td_dtype dtype, td_value value) {
    cell element = {0};
    td_element_write(dtype, &element, value);
    return td_element_read(dtype, &element);
}

/* Gives what the element held. */
static td_value update(td_opcode opcode, td_dtype dtype, void *element, const td_value *given) {
    bool wide = td_dtype_size(dtype) == sizeof(uint64_t);
    cell before = wide ? (cell){.wide = TD_PEEK(td_any64, element)}
                       : (cell){.narrow = TD_PEEK(td_any32, element)};
    for (;;) {
        td_value old = td_element_read(dtype, &before);
        cell after = {0};
        td_element_write(dtype, &after, combine(opcode, dtype, old, given));
        if (wide ? __atomic_compare_exchange_n((td_any64 *)element, &before.wide, after.wide, true,
                                               __ATOMIC_SEQ_CST, __ATOMIC_RELAXED)
                 : __atomic_compare_exchange_n((td_any32 *)element, &before.narrow, after.narrow,
                                               true, __ATOMIC_SEQ_CST, __ATOMIC_RELAXED))
            return old;
    }
}

static td_status access_element(const td_call *call, const td_instruction *instruction,
                                td_error *error) {
    td_opcode opcode = instruction->info->opcode;
    const td_operand *operands = instruction->operands;
    td_value *registers = call->registers;
    uint32_t holder = opcode != TD_OP_ARRAY_STORE;
    td_dtype dtype = registers[operands[holder].value].array->dtype;
    void *element;
    TD_TRY(find_element(call, instruction, holder, &element, error));
    if (opcode == TD_OP_ARRAY_STORE) {
        td_element_write(dtype, element, registers[operands[1].value]);
    } else if (opcode == TD_OP_ARRAY_LOAD) {
        registers[operands[0].value] = td_element_read(dtype, element);
    } else {
        td_value given[2] = {convert(dtype, registers[operands[2].value])};
        if (opcode == TD_OP_ARRAY_ATOMIC_CAS)
            given[1] = registers[operands[3].value];
        registers[operands[0].value] = update(opcode, dtype, element, given);
    }
    return TD_OK;
}

td_status td_execute_kernel(td_call *call, const td_instruction *instruction, td_error *error) {
    const td_function *function = td_frame_of(call->registers)->routine->function;
    const td_operand *operands = instruction->operands;
    td_value *registers = call->registers, *result = &registers[operands[0].value];
    if (instruction->info->flags & TD_KERNEL_ONLY)
        TD_TRY(access_element(call, instruction, error));
    else
        TD_TRY(td_scalar_compute_ieee(instruction->info->opcode, registers[operands[1].value],
                                      registers[operands[instruction->count - 1].value], result,
                                      error));
    if (function->signature.precision == TD_FLOAT32 &&
        function->registers[operands[0].value]->kind == TD_KIND_FLOAT)
        result->f = td_round_single(result->f);
    return TD_OK;
}

/* Reading an instruction's operands, and NumPy's rules for their types. */
#include "sched/ops/ops.h"

#include <inttypes.h>
#include <string.h>

td_dtype td_operand_dtype(td_recorder *r, const td_host_operand *operand) {
    if ((uint64_t)operand->value.i < TD_DTYPE_COUNT)
        return (td_dtype)operand->value.i;
    td_misfit(r, "no element type has the number %" PRId64, operand->value.i);
    return TD_FLOAT32;
}

td_view td_operand_shape(td_recorder *r, const td_host_operand *operand) {
    const td_list *list = operand->value.list;
    td_view shape = {0};
    if (td_check_rank(r, list->count))
        for (; (size_t)shape.rank < list->count; shape.rank++)
            shape.shape[shape.rank] = list->items[shape.rank].i;
    return shape;
}

unsigned td_operand_axes(td_recorder *r, const td_host_operand *operand, int rank, int *axes) {
    const td_list *list = operand->value.list;
    unsigned mask = 0;
    int axis;
    for (size_t i = 0; i < list->count && td_check_axis(r, list->items[i].i, rank, &axis); i++) {
        if (mask >> axis & 1)
            td_misfit(r, "axis %d is given twice", axis);
        else if (axes)
            axes[i] = axis;
        mask |= 1U << axis;
    }
    return mask;
}

bool td_operand_fits(const td_host_operand *operand, td_dtype dtype) {
    if (operand->type->kind != TD_KIND_INT || !td_dtype_is(dtype, TD_CLASS_INTEGER))
        return true;
    int bits = 8 * (int)td_dtype_size(dtype);
    int64_t value = operand->value.i;
    if (td_dtype_is(dtype, TD_CLASS_UNSIGNED))
        return value >= 0 && (bits == 64 || value >> bits == 0);
    return value >> (bits - 1) == 0 || value >> (bits - 1) == -1;
}

td_scalar td_operand_scalar(td_recorder *r, const td_host_operand *operand, td_dtype dtype) {
    if (!td_operand_fits(operand, dtype))
        td_fault_in(r, TD_FAULT_OVERFLOW, "%" PRId64 " is out of range for %s", operand->value.i,
                    td_dtype_name(dtype));
    return operand->type->kind == TD_KIND_FLOAT ? td_scalar_from_float(dtype, operand->value.f)
                                                : td_scalar_from_int(dtype, operand->value.i);
}

td_edge td_operand_as(td_recorder *r, const td_host_operand *operand, td_dtype dtype) {
    if (td_operand_is_tensor(operand))
        return td_cast(r, td_operand_edge(operand), dtype);
    td_scalar scalar = td_operand_scalar(r, operand, dtype);
    if (operand->literal)
        return td_filled(r, dtype, &(td_view){0}, scalar);
    /* A number that may differ next time is an input of the plan, not a part of it. */
    void *data;
    td_edge result = td_stored(r, dtype, &(td_view){0}, &data);
    if (result.node)
        memcpy(data, &scalar, td_dtype_size(dtype));
    return result;
}

td_dtype td_widened(td_dtype dtype) {
    return dtype == TD_FLOAT16 || dtype == TD_BFLOAT16 ? TD_FLOAT32 : dtype;
}

/* Bytes in the smallest float that NumPy takes to hold the type, or one part of a complex. */
static size_t float_size(td_dtype dtype) {
    size_t size = td_dtype_size(dtype);
    return td_dtype_is(dtype, TD_CLASS_BITS)      ? TD_MIN(2 * size, 8)
           : td_dtype_is(dtype, TD_CLASS_COMPLEX) ? size / 2
                                                  : size;
}

td_dtype td_promote(td_dtype a, td_dtype b) {
    td_dtype low = TD_MIN(a, b), high = TD_MAX(a, b); /* the types are numbered by kind and size */
    if (low == high || low == TD_BOOL)
        return high;
    if (td_dtype_is(high, TD_CLASS_INTEGER)) {
        if (td_dtype_class(low) == td_dtype_class(high))
            return high;
        return high == TD_UINT64 ? TD_FLOAT64 : TD_MAX(low, (td_dtype)(high - TD_UINT8 + TD_INT16));
    }
    size_t size = TD_MAX(float_size(low), float_size(high));
    if (td_dtype_is(high, TD_CLASS_COMPLEX))
        return size == 8 ? TD_COMPLEX128 : TD_COMPLEX64;
    return size == 8 ? TD_FLOAT64 : size == 4 || low == TD_FLOAT16 ? TD_FLOAT32 : high;
}

static int kind_of(td_dtype dtype) {
    return dtype == TD_BOOL ? 0 : td_dtype_is(dtype, TD_CLASS_INTEGER) ? 1 : 2;
}

static td_dtype own_dtype(const td_host_operand *operand) {
    switch (operand->type->kind) {
    case TD_KIND_BOOL: return TD_BOOL;
    case TD_KIND_INT: return TD_INT64;
    case TD_KIND_FLOAT: return TD_FLOAT64;
    default: return ((const td_tensor *)operand->value.object)->storage->dtype;
    }
}

td_dtype td_promote_operands(const td_host_operand *a, const td_host_operand *b) {
    if (td_operand_is_tensor(a) == td_operand_is_tensor(b))
        return td_promote(own_dtype(a), own_dtype(b));
    td_dtype tensor = own_dtype(td_operand_is_tensor(a) ? a : b);
    td_dtype number = own_dtype(td_operand_is_tensor(a) ? b : a);
    return kind_of(number) > kind_of(tensor) ? number : tensor;
}

/* Elementwise instructions: the type that each computes in, and those composed of others. */
#include "sched/ops/ops.h"

#include <math.h>

/* The type in which an operation computes, given the one that its operands meet in. */
static td_dtype computed_in(td_recorder *r, td_elementwise operation, td_dtype dtype) {
    unsigned classes = td_elementwise_describe(operation)->classes;
    bool refuses_bool =
        operation == TD_NEGATIVE || operation == TD_SUBTRACT || operation == TD_SIGN;
    if (td_dtype_is(dtype, TD_CLASS_BITS) && !(classes & TD_CLASS_INTEGER))
        dtype = operation == TD_DIVIDE ? TD_FLOAT64 : td_promote(dtype, TD_FLOAT16);
    else if (dtype == TD_BOOL && !(classes & TD_CLASS_BOOL) && !refuses_bool)
        dtype = TD_INT8;
    td_check_class(r, dtype, operation == TD_THREEFRY && dtype != TD_UINT64 ? 0 : classes);
    return operation == TD_COMPLEX ? td_widened(dtype) : dtype;
}

static td_edge times(td_recorder *r, td_edge x, double factor) {
    return td_apply2(r, TD_MULTIPLY, x, td_number(r, x.dtype, factor));
}

static td_edge plus(td_recorder *r, td_edge x, double term) {
    return td_apply2(r, TD_ADD, x, td_number(r, x.dtype, term));
}

static td_edge composed(td_recorder *r, td_elementwise operation, td_edge x) {
    switch (operation) {
    case TD_SQUARE: return td_apply2(r, TD_MULTIPLY, x, x);
    case TD_RECIPROCAL: return td_apply2(r, TD_DIVIDE, td_number(r, x.dtype, 1), x);
    case TD_RSQRT: return composed(r, TD_RECIPROCAL, td_apply1(r, TD_SQRT, x));
    case TD_ISFINITE: {
        td_edge nan = td_apply1(r, TD_ISNAN, x);
        return td_apply1(r, TD_INVERT, td_apply2(r, TD_OR, nan, td_apply1(r, TD_ISINF, x)));
    }
    case TD_RELU:
        r->rectifying = true;
        x = td_apply2(r, TD_MAXIMUM, x, td_number(r, x.dtype, 0));
        r->rectifying = false;
        return x;
    case TD_GELU: {
        td_edge twice = plus(r, td_apply1(r, TD_ERF, times(r, x, M_SQRT1_2)), 1);
        return td_apply2(r, TD_MULTIPLY, times(r, x, 0.5), twice);
    }
    case TD_GELU_TANH: {
        /* (1 + tanh(u)) / 2 is sigmoid(2u), which loses no digits when u is negative. */
        double slope = M_2_SQRTPI * M_SQRT2;
        td_edge factor = plus(r, times(r, composed(r, TD_SQUARE, x), 0.044715 * slope), slope);
        return td_apply2(r, TD_MULTIPLY, x,
                         td_apply1(r, TD_SIGMOID, td_apply2(r, TD_MULTIPLY, x, factor)));
    }
    case TD_SILU: return td_apply2(r, TD_MULTIPLY, x, td_apply1(r, TD_SIGMOID, x));
    case TD_SOFTPLUS: {
        td_edge small = td_apply1(r, TD_EXP, td_apply1(r, TD_NEGATIVE, td_apply1(r, TD_ABS, x)));
        small = td_apply1(r, TD_LOG1P, small);
        return td_apply2(r, TD_ADD, td_apply2(r, TD_MAXIMUM, x, td_number(r, x.dtype, 0)), small);
    }
    default: return td_apply1(r, operation, x);
    }
}

/* The answer where the type alone decides it, as for the floor of an integer. */
static bool decided_by_type(td_recorder *r, td_elementwise operation, td_edge x, td_edge *out) {
    bool exact = td_dtype_is(x.dtype, TD_CLASS_BITS),
         real = !td_dtype_is(x.dtype, TD_CLASS_COMPLEX);
    *out = x;
    switch (operation) {
    case TD_FLOOR:
    case TD_CEIL:
    case TD_ROUND:
    case TD_TRUNC: return exact;
    case TD_REAL:
    case TD_CONJ: return real;
    case TD_IMAG: *out = td_filled(r, x.dtype, &x.view, (td_scalar){0}); return real;
    case TD_ISNAN:
    case TD_ISINF:
    case TD_ISFINITE:
        *out = td_filled(r, TD_BOOL, &x.view, (td_scalar){.bits = operation == TD_ISFINITE});
        return exact;
    default: return false;
    }
}

td_edge td_tensor_unop(td_recorder *r, td_operands operands) {
    td_elementwise operation = (td_elementwise)operands[0].value.i;
    const td_elementwise_info *info = td_elementwise_describe(operation);
    r->name = info->name;
    td_edge x = td_operand_edge(&operands[1]), result;
    if (decided_by_type(r, operation, x, &result))
        return result;
    td_dtype dtype = computed_in(r, operation, x.dtype);
    result = composed(r, operation, td_cast(r, x, info->composed ? td_widened(dtype) : dtype));
    return td_cast(r, result, td_elementwise_result(operation, dtype));
}

/* No type holds both uint64 and a signed type, so a negative operand is told apart first. */
static td_edge compare_mixed_signs(td_recorder *r, td_elementwise operation, td_operands x,
                                   td_operands y, bool x_is_signed) {
    td_edge with_sign = td_operand_as(r, x_is_signed ? x : y, TD_INT64);
    td_edge without = td_operand_as(r, x_is_signed ? y : x, TD_UINT64);
    td_edge negative = td_apply2(r, TD_LESS, with_sign, td_number(r, TD_INT64, 0));
    bool if_negative = operation == TD_NOT_EQUAL || (operation != TD_EQUAL && x_is_signed);
    with_sign = td_bitcast(r, with_sign, TD_UINT64);
    td_edge otherwise = td_apply2(r, operation, x_is_signed ? with_sign : without,
                                  x_is_signed ? without : with_sign);
    return td_where(r, negative, td_number(r, TD_BOOL, if_negative), otherwise);
}

static bool is_uint64(td_operands operand) {
    return td_operand_is_tensor(operand) && td_operand_edge(operand).dtype == TD_UINT64;
}

static bool may_be_negative_integer(td_operands operand) {
    return td_operand_is_tensor(operand)
               ? td_dtype_is(td_operand_edge(operand).dtype, TD_CLASS_SIGNED)
               : !td_operand_fits(operand, TD_UINT64);
}

static bool is_number(td_edge x, double value) {
    return x.node && x.node->state == TD_NODE_FILLED && x.view.rank == 0 &&
           !td_dtype_is(x.dtype, TD_CLASS_COMPLEX) &&
           x.node->fill.bits == td_scalar_from_float(x.dtype, value).bits;
}

td_edge td_tensor_binop(td_recorder *r, td_operands operands) {
    td_elementwise operation = (td_elementwise)operands[0].value.i;
    const td_elementwise_info *info = td_elementwise_describe(operation);
    r->name = info->name;
    bool swapped = operation == TD_GREATER || operation == TD_GREATER_EQUAL;
    td_operands first = &operands[1 + swapped], second = &operands[2 - swapped];
    if (swapped)
        operation = operation == TD_GREATER ? TD_LESS : TD_LESS_EQUAL;

    td_dtype dtype = td_promote_operands(first, second);
    if (info->gives == TD_GIVES_BOOL) {
        if ((is_uint64(first) && may_be_negative_integer(second)) ||
            (is_uint64(second) && may_be_negative_integer(first)))
            return compare_mixed_signs(r, operation, first, second, is_uint64(second));
        if (!td_operand_fits(first, dtype) || !td_operand_fits(second, dtype))
            dtype = TD_INT64;
    }
    dtype = computed_in(r, operation, dtype);
    td_edge x = td_operand_as(r, first, dtype), y = td_operand_as(r, second, dtype);
    if (operation == TD_POW && is_number(y, 2))
        return composed(r, TD_SQUARE, x);
    td_edge recognized;
    if (!td_failed(r) && td_recognize_normalization(r, operation, x, y, &recognized))
        return recognized;
    return td_apply2(r, operation, x, y);
}

td_edge td_tensor_where(td_recorder *r, td_operands operands) {
    td_dtype dtype = td_promote_operands(&operands[1], &operands[2]);
    td_edge condition = td_operand_as(r, &operands[0], TD_BOOL);
    td_edge x = td_operand_as(r, &operands[1], dtype);
    return td_where(r, condition, x, td_operand_as(r, &operands[2], dtype));
}

td_edge td_tensor_cast(td_recorder *r, td_operands operands) {
    return td_operand_as(r, &operands[0], td_operand_dtype(r, &operands[1]));
}

td_edge td_tensor_bitcast(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]);
    td_dtype dtype = td_operand_dtype(r, &operands[1]);
    if (td_dtype_size(dtype) != td_dtype_size(x.dtype) || dtype == TD_BOOL || x.dtype == TD_BOOL)
        return td_misfit(r, "the bits of %s cannot be taken as %s", td_dtype_name(x.dtype),
                         td_dtype_name(dtype));
    return td_bitcast(r, x, dtype);
}

td_edge td_tensor_copy(td_recorder *r, td_operands operands) {
    return td_whole(r, td_operand_edge(&operands[0]));
}

/* Derivatives of maps: the elementwise operations, choices, casts and updates. */
#include "sched/grad/rules.h"

#include <math.h>

bool td_term_has_slope(const td_recipe *recipe) {
    td_elementwise operation = recipe->operation;
    return recipe->term != TD_TERM_APPLY ||
           !(operation == TD_SIGN || operation == TD_FLOOR || operation == TD_CEIL ||
             operation == TD_ROUND || operation == TD_TRUNC || operation == TD_FLOOR_DIVIDE);
}

unsigned td_term_reads(const td_recipe *recipe, int operand) {
    if (recipe->term != TD_TERM_APPLY)
        return recipe->term == TD_TERM_WHERE;
    switch (recipe->operation) {
    case TD_NEGATIVE:
    case TD_ADD:
    case TD_SUBTRACT: return 0;
    case TD_SQRT:
    case TD_EXP:
    case TD_TAN:
    case TD_TANH:
    case TD_SIGMOID: return TD_READS_OUTPUT;
    case TD_MULTIPLY: return operand ? 1 : 2;
    case TD_DIVIDE: return operand ? 3 : 2;
    default: return 3;
    }
}

/* (1 + x) * (1 - x), which keeps its digits near 1. */
static td_edge one_minus_square(td_recorder *r, td_edge x) {
    td_edge one = td_number(r, x.dtype, 1), above = td_plus(r, one, x);
    return td_times(r, above, td_minus(r, one, x));
}

/* x is the operand, or the result where td_term_reads says so. */
static td_edge unary_back(td_recorder *r, td_elementwise operation, td_edge x, td_edge g) {
    td_edge one = td_number(r, g.dtype, 1);
    switch (operation) {
    case TD_NEGATIVE: return td_apply1(r, TD_NEGATIVE, g);
    case TD_ABS: return td_times(r, g, td_apply1(r, TD_SIGN, x));
    case TD_SQRT: return td_over(r, td_scaled(r, g, 0.5), x);
    case TD_EXP: return td_times(r, g, x);
    case TD_EXPM1: return td_times(r, g, td_apply1(r, TD_EXP, x));
    case TD_LOG: return td_over(r, g, x);
    case TD_LOG1P: return td_over(r, g, td_plus(r, x, one));
    case TD_LOG2: return td_over(r, td_scaled(r, g, M_LOG2E), x);
    case TD_LOG10: return td_over(r, td_scaled(r, g, M_LOG10E), x);
    case TD_SIN: return td_times(r, g, td_apply1(r, TD_COS, x));
    case TD_COS: return td_apply1(r, TD_NEGATIVE, td_times(r, g, td_apply1(r, TD_SIN, x)));
    case TD_TAN: return td_times(r, g, td_plus(r, one, td_times(r, x, x)));
    case TD_ASIN: return td_over(r, g, td_apply1(r, TD_SQRT, one_minus_square(r, x)));
    case TD_ACOS: return td_apply1(r, TD_NEGATIVE, unary_back(r, TD_ASIN, x, g));
    case TD_ATAN: return td_over(r, g, td_plus(r, one, td_times(r, x, x)));
    case TD_SINH: return td_times(r, g, td_apply1(r, TD_COSH, x));
    case TD_COSH: return td_times(r, g, td_apply1(r, TD_SINH, x));
    case TD_TANH: return td_times(r, g, one_minus_square(r, x));
    case TD_ASINH: return td_over(r, g, td_apply2(r, TD_HYPOT, x, one));
    case TD_ACOSH:
        g = td_over(r, g, td_apply1(r, TD_SQRT, td_minus(r, x, one)));
        return td_over(r, g, td_apply1(r, TD_SQRT, td_plus(r, x, one)));
    case TD_ATANH: return td_over(r, g, one_minus_square(r, x));
    case TD_ERF: {
        td_edge bell = td_apply1(r, TD_EXP, td_apply1(r, TD_NEGATIVE, td_times(r, x, x)));
        return td_times(r, g, td_scaled(r, bell, M_2_SQRTPI));
    }
    case TD_SIGMOID: return td_times(r, g, td_times(r, x, td_minus(r, one, x)));
    default: return (td_edge){0};
    }
}

/* The larger of two has the gradient, and equal ones share it. */
static td_edge if_larger(td_recorder *r, td_edge own, td_edge other, td_edge g) {
    td_edge tied = td_apply2(r, TD_EQUAL, own, other), half = td_scaled(r, g, 0.5);
    g = td_where(r, tied, half, g);
    return td_except(r, td_apply2(r, TD_LESS, own, other), 0, g);
}

/* x ** 0 is 1 and 0 ** y is 0 nearby too, where the formulas would give NaN. */
static td_edge power_slope(td_recorder *r, td_edge x, td_edge y, bool second) {
    if (second) {
        td_edge logarithm = td_apply1(r, TD_LOG, td_except(r, td_equals(r, x, 0), 1, x));
        return td_times(r, logarithm, td_apply2(r, TD_POW, x, y));
    }
    td_edge lower = td_minus(r, y, td_number(r, y.dtype, 1));
    lower = td_except(r, td_equals(r, y, 0), 0, lower);
    return td_times(r, y, td_apply2(r, TD_POW, x, lower));
}

static td_edge binary_back(td_recorder *r, td_elementwise operation, const td_edge *operands,
                           bool second, td_edge g) {
    td_edge x = operands[0], y = operands[1], own = operands[second], other = operands[!second];
    switch (operation) {
    case TD_ADD: return g;
    case TD_SUBTRACT: return second ? td_apply1(r, TD_NEGATIVE, g) : g;
    case TD_MULTIPLY: return td_times(r, g, other);
    case TD_DIVIDE:
        g = td_over(r, g, y);
        return second ? td_apply1(r, TD_NEGATIVE, td_times(r, g, td_over(r, x, y))) : g;
    case TD_REMAINDER:
    case TD_FMOD: {
        if (!second)
            return g;
        td_edge times = td_over(r, td_minus(r, td_apply2(r, operation, x, y), x), y);
        return td_times(r, g, td_apply1(r, TD_ROUND, times));
    }
    case TD_POW: return td_times(r, g, power_slope(r, x, y, second));
    case TD_MAXIMUM: return if_larger(r, own, other, g);
    case TD_MINIMUM: return if_larger(r, other, own, g);
    case TD_ATAN2: {
        td_edge length = td_apply2(r, TD_HYPOT, x, y);
        g = td_times(r, g, td_over(r, td_over(r, other, length), length));
        return second ? td_apply1(r, TD_NEGATIVE, g) : g;
    }
    case TD_HYPOT: {
        td_edge length = td_apply2(r, TD_HYPOT, x, y);
        return td_times(r, g, td_over(r, own, td_except(r, td_equals(r, length, 0), 1, length)));
    }
    case TD_COPYSIGN:
        if (second)
            return td_number(r, g.dtype, 0);
        g = td_times(r, g, td_apply1(r, TD_SIGN, x));
        return td_times(r, g, td_apply2(r, TD_COPYSIGN, td_number(r, g.dtype, 1), y));
    default: return (td_edge){0};
    }
}

static void apply_back(td_recorder *r, td_trace *trace, td_edge g) {
    const td_recipe *recipe = &trace->recipe;
    for (int i = 0; i < recipe->edge_count; i++) {
        if (!td_wants(trace, i))
            continue;
        unsigned reads = td_term_reads(recipe, i);
        td_edge operands[2] = {0};
        for (int j = 0; j < recipe->edge_count; j++)
            if (reads >> j & 1)
                operands[j] = td_distinct(td_kept_operand(r, trace, j));
        if (reads & TD_READS_OUTPUT)
            operands[0] = td_kept_output(r, trace);
        td_edge share = recipe->edge_count == 1 ? unary_back(r, recipe->operation, operands[0], g)
                                                : binary_back(r, recipe->operation, operands, i, g);
        if (!share.node && !td_failed(r))
            r->status = td_fail(r->error, TD_UNSUPPORTED, "%s has no derivative",
                                td_elementwise_describe(recipe->operation)->name);
        td_give(r, trace, i, share);
    }
}

/* What was overwritten has no part in the result. */
static void base_back(td_recorder *r, td_trace *trace) {
    td_edge g = trace->adjoint;
    if (!trace->continues) {
        const td_view *target = &trace->recipe.target;
        td_edge zeros = td_broadcast(r, td_number(r, g.dtype, 0), target);
        g = td_update(r, td_whole(r, g).node, &trace->whole, target, zeros);
    }
    td_give(r, trace, TD_BASE, g);
}

void td_map_back(td_recorder *r, td_trace *trace, td_edge g) {
    if (trace->rectifies) {
        td_edge zero = td_number(r, g.dtype, 0);
        td_give(r, trace, 0, td_only(r, td_apply2(r, TD_LESS, zero, td_kept_output(r, trace)), g));
    } else if (trace->recipe.term == TD_TERM_APPLY) {
        apply_back(r, trace, td_distinct(g));
    } else if (trace->recipe.term == TD_TERM_WHERE) {
        td_edge condition = td_kept_operand(r, trace, 0);
        if (td_wants(trace, 1))
            td_give(r, trace, 1, td_only(r, condition, g));
        if (td_wants(trace, 2))
            td_give(r, trace, 2, td_except(r, condition, 0, g));
    } else if (td_wants(trace, TD_BASE) && !trace->continues) {
        /* A copy of its part lets the rest be cleared in place. */
        if (td_wants(trace, 0))
            td_give(r, trace, 0, td_copy(r, g));
    } else {
        td_give(r, trace, 0, g);
    }
    if (td_wants(trace, TD_BASE))
        base_back(r, trace);
}

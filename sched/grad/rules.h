/* The derivative of each primitive, written as more primitives.
 *
 * A rule is given the gradient by what a recipe wrote, in the shape of its target, and gives each
 * operand that wants one its share. Half types are widened to float32 throughout. */
#ifndef TD_GRAD_RULES_H
#define TD_GRAD_RULES_H

#include "sched/grad/tape.h"
#include "sched/ops/ops.h"

/* ---- backward.c ---- */

static inline bool td_wants(const td_trace *trace, int operand) {
    return trace->parents[operand] != NULL;
}

/* An operand or the result, which the trace was made to keep. The base has the node's shape. */
td_edge td_kept_operand(td_recorder *r, td_trace *trace, int operand);
td_edge td_kept_output(td_recorder *r, td_trace *trace);

/* Adds to an operand's gradient, if it wants one. `g` broadcasts to the operand's shape. */
void td_give(td_recorder *r, td_trace *trace, int operand, td_edge g);

/* The same for some other view of the operand's node. */
void td_give_through(td_recorder *r, td_trace *trace, int operand, const td_view *view, td_edge g);

/* ---- views.c ---- */

/* With size 1 on some axes: at their start, or at the position that has this number. */
td_view td_without_axes(td_view view, unsigned axes);
td_view td_nth_part(const td_view *view, unsigned axes, int64_t number);

/* The elements that `view` picks from x, which stands for all of a node. */
td_edge td_through(td_recorder *r, td_edge x, const td_view *view);

/* The adjoint of that: `sum`, of the shape `whole`, with each element of g added where the view
 * has it. A sum without a node is zero. */
td_edge td_add_through(td_recorder *r, td_edge sum, const td_view *whole, td_view view, td_edge g);

/* ---- rows.c ---- */

/* The gradient by x of its `extreme` over some axes. Equal elements have equal shares of g. */
td_edge td_share_among_equals(td_recorder *r, td_edge x, td_edge extreme, unsigned axes, td_edge g);

/* ---- The rules ---- */

typedef void td_rule(td_recorder *r, td_trace *trace, td_edge g);

/* elementwise.c */
td_rule td_map_back;
/* rows.c */
td_rule td_reduce_back, td_scan_back, td_gather_back, td_scatter_back, td_softmax_back,
    td_normalize_back;
/* products.c */
td_rule td_matmul_back, td_solve_back, td_attention_back;
/* windows.c */
td_rule td_convolve_back, td_pool_back;

/* ---- Shorthand ---- */

static inline td_edge td_plus(td_recorder *r, td_edge x, td_edge y) {
    return td_apply2(r, TD_ADD, x, y);
}

static inline td_edge td_minus(td_recorder *r, td_edge x, td_edge y) {
    return td_apply2(r, TD_SUBTRACT, x, y);
}

static inline td_edge td_times(td_recorder *r, td_edge x, td_edge y) {
    return td_apply2(r, TD_MULTIPLY, x, y);
}

static inline td_edge td_over(td_recorder *r, td_edge x, td_edge y) {
    return td_apply2(r, TD_DIVIDE, x, y);
}

static inline td_edge td_scaled(td_recorder *r, td_edge x, double factor) {
    return td_times(r, x, td_number(r, x.dtype, factor));
}

static inline td_edge td_equals(td_recorder *r, td_edge x, double value) {
    return td_apply2(r, TD_EQUAL, x, td_number(r, x.dtype, value));
}

/* x where the condition holds, and 0 elsewhere. */
static inline td_edge td_only(td_recorder *r, td_edge condition, td_edge x) {
    return td_where(r, condition, x, td_number(r, x.dtype, 0));
}

/* x, with `value` where the condition holds. */
static inline td_edge td_except(td_recorder *r, td_edge condition, double value, td_edge x) {
    return td_where(r, condition, td_number(r, x.dtype, value), x);
}

#endif

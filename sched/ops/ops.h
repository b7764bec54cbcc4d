/* The tensor instructions, each composed of primitives, and the pieces that they share. */
#ifndef TD_OPS_OPS_H
#define TD_OPS_OPS_H

#include "sched/ops/recorder.h"

/* ---- operands.c: reading an instruction's operands, and NumPy's rules for their types ---- */

typedef const td_host_operand *td_operands;

static inline td_edge td_operand_edge(const td_host_operand *operand) {
    return td_tensor_edge((const td_tensor *)operand->value.object);
}

static inline bool td_operand_is_tensor(const td_host_operand *operand) {
    return operand->type->kind == TD_KIND_TENSOR;
}

td_dtype td_operand_dtype(td_recorder *r, const td_host_operand *operand);

/* A list of ints as the shape of a view, not yet checked. */
td_view td_operand_shape(td_recorder *r, const td_host_operand *operand);

/* A list of distinct axes, as a mask. If not NULL, `axes` receives them in order. */
unsigned td_operand_axes(td_recorder *r, const td_host_operand *operand, int rank, int *axes);

/* A number, converted. An int that an integer type cannot hold traps. */
td_scalar td_operand_scalar(td_recorder *r, const td_host_operand *operand, td_dtype dtype);

/* A tensor or a number, converted. */
td_edge td_operand_as(td_recorder *r, const td_host_operand *operand, td_dtype dtype);

td_dtype td_promote(td_dtype a, td_dtype b);

/* The type in which two operands meet. A number has a say only if it is of a higher kind. */
td_dtype td_promote_operands(const td_host_operand *a, const td_host_operand *b);

/* False only for an int that is outside an integer type. */
bool td_operand_fits(const td_host_operand *operand, td_dtype dtype);

/* float32 for the half types, and otherwise the type itself. */
td_dtype td_widened(td_dtype dtype);

/* ---- views.c ---- */

td_view td_common_shape(td_recorder *r, const td_edge *edges, int count);
td_edge td_broadcast(td_recorder *r, td_edge x, const td_view *shape);

/* `shape` has as many elements as x. Copies if it must. */
td_edge td_reshape(td_recorder *r, td_edge x, const td_view *shape);

/* Without its repeats, so that work on a broadcast is no larger than its source. */
td_edge td_distinct(td_edge x);

/* The axis becomes the last one. */
td_view td_axis_last(td_view view, int axis);

/* Adds an axis of size 1, or removes one. */
td_view td_insert_axis(td_view view, int axis);
td_view td_remove_axis(td_view view, int axis);

/* ---- products.c: stacks of matrices, which are the last two axes ---- */

static inline int64_t td_rows(td_edge x) {
    return x.view.shape[x.view.rank - 2];
}

static inline int64_t td_columns(td_edge x) {
    return x.view.shape[x.view.rank - 1];
}

enum { TD_MAX_STACKS = 5 };

/* Broadcasts all but the last two axes against each other, and returns the shape of the first. */
td_view td_broadcast_stacks(td_recorder *r, td_edge *matrices, int count);

/* NumPy's a @ b. */
td_edge td_matmul(td_recorder *r, td_edge a, td_edge b);

/* ---- patterns.c: each records one primitive if the operation completes it, else nothing ---- */

/* Layer and RMS normalisation, from the division by the root. */
bool td_recognize_normalization(td_recorder *r, td_elementwise operation, td_edge x, td_edge y,
                                td_edge *out);

/* softmax(q @ k * scale + mask) @ values. */
bool td_recognize_attention(td_recorder *r, td_edge weights, td_edge values, td_edge *out);

/* ---- Other shared pieces ---- */

/* By sum, prod, max, min, argmax or argmin. The reduced axes stay, with size 1. */
td_edge td_reduce(td_recorder *r, td_reduction reduction, td_edge x, unsigned axes);

/* Records a primitive that works on the last axis, so that it works on this one of x. */
td_edge td_along_axis(td_recorder *r, td_recipe recipe, td_dtype dtype, td_edge x, int64_t given);

/* Fails unless the reduction is sum, prod, max or min, and is defined for the type. */
bool td_check_combines(td_recorder *r, td_reduction reduction, td_dtype dtype);

/* Puts `value` round x; negative counts crop. */
td_edge td_pad(td_recorder *r, td_edge x, const int64_t *before, const int64_t *after,
               td_edge value);

/* x and the indices have one rank, and broadcast on the other axes. The result of a gather takes
 * `shape`, if that is not NULL. */
td_edge td_gather(td_recorder *r, td_edge x, td_edge indices, int axis, const td_view *shape);
td_edge td_scatter(td_recorder *r, td_reduction reduction, td_edge x, td_edge indices,
                   td_edge values, int axis);

/* From a window's first element to its last. */
int64_t td_window_span(const td_window *window, int axis);

/* The pads crop the result, and negative ones extend it. */
td_edge td_convolve_transposed(td_recorder *r, td_edge x, td_edge filters, td_window window,
                               int64_t groups);

/* The node that x's storage has after `x[...] = value`. */
td_edge td_assign(td_recorder *r, td_operands operands);

/* ---- The instructions that give a tensor ---- */

typedef td_edge td_tensor_handler(td_recorder *r, td_operands operands);

/* create.c */
td_tensor_handler td_tensor_new, td_tensor_full, td_tensor_from_slice, td_tensor_iota,
    td_tensor_random;
/* views.c */
td_tensor_handler td_tensor_reshape, td_tensor_transpose, td_tensor_slice, td_tensor_select,
    td_tensor_broadcast, td_tensor_squeeze, td_tensor_unsqueeze, td_tensor_windows,
    td_tensor_strict_reshape;
/* elementwise.c */
td_tensor_handler td_tensor_binop, td_tensor_unop, td_tensor_where, td_tensor_cast,
    td_tensor_bitcast, td_tensor_copy;
/* indexing.c */
td_tensor_handler td_tensor_concat, td_tensor_pad, td_tensor_take, td_tensor_gather,
    td_tensor_scatter;
/* rows.c */
td_tensor_handler td_tensor_reduce, td_tensor_scan, td_tensor_argsort, td_tensor_softmax,
    td_tensor_log_softmax, td_tensor_layer_norm, td_tensor_rms_norm, td_tensor_batch_norm;
/* products.c */
td_tensor_handler td_tensor_matmul;
/* linalg.c */
td_tensor_handler td_tensor_solve, td_tensor_cholesky, td_tensor_pivots, td_tensor_qr,
    td_tensor_eigh, td_tensor_svd, td_tensor_fourier;
/* einsum.c */
td_tensor_handler td_tensor_einsum;
/* attention.c */
td_tensor_handler td_tensor_attention, td_tensor_flash_attention;
/* windows.c */
td_tensor_handler td_tensor_conv, td_tensor_conv_transpose, td_tensor_pool;

#endif

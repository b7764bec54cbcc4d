/* Instructions that work along axes: reductions, scans, sorting, softmax and normalisation. */
#include "sched/ops/ops.h"

bool td_check_combines(td_recorder *r, td_reduction reduction, td_dtype dtype) {
    bool adds = reduction == TD_SUM || reduction == TD_PROD;
    if (!adds && reduction != TD_LARGEST && reduction != TD_SMALLEST)
        td_misfit(r, "cannot combine by %s", td_reduction_name(reduction));
    return td_check_class(r, dtype, adds ? TD_CLASS_NUMBER : TD_CLASS_ORDERED);
}

static int64_t count_along(const td_view *view, unsigned axes) {
    int64_t count = 1;
    for (int axis = 0; axis < view->rank; axis++)
        count *= axes >> axis & 1 ? view->shape[axis] : 1;
    return count;
}

static td_view collapsed(td_view shape, unsigned axes) {
    for (int axis = 0; axis < shape.rank; axis++)
        shape.shape[axis] = axes >> axis & 1 ? 1 : shape.shape[axis];
    return shape;
}

td_edge td_reduce(td_recorder *r, td_reduction reduction, td_edge x, unsigned axes) {
    td_view shape = collapsed(x.view, axes);
    bool empty = count_along(&x.view, axes) == 0;
    bool finds = reduction == TD_ARGMAX || reduction == TD_ARGMIN;
    if (reduction != TD_SUM && reduction != TD_PROD &&
        td_check_class(r, x.dtype, TD_CLASS_ORDERED) && empty)
        return td_misfit(r, "there is no value to choose from an empty axis of %s", TD_SHAPE_OF(x));
    if (empty)
        return td_filled(r, x.dtype, &shape, td_scalar_from_int(x.dtype, reduction == TD_PROD));
    if (!td_failed(r) && td_view_same_shape(&shape, &x.view))
        return finds ? td_filled(r, TD_INT64, &shape, (td_scalar){0}) : x;
    return td_record(
        r, finds ? TD_INT64 : x.dtype, &shape,
        (td_recipe){TD_REDUCE, .settings = {reduction, axes}, .edge_count = 1, .edges = {x}});
}

/* The index among several axes counts through them in C order. */
static td_edge find_extreme(td_recorder *r, td_reduction reduction, td_edge x, unsigned axes) {
    if (__builtin_popcount(axes) <= 1)
        return td_reduce(r, reduction, x, axes);
    td_view result = collapsed(x.view, axes), lines = {0};
    td_edge moved = x;
    for (int axis = 0; axis < x.view.rank; axis++) {
        if (axes >> axis & 1)
            moved.view = td_axis_last(moved.view, lines.rank);
        else
            lines.shape[lines.rank++] = x.view.shape[axis];
    }
    lines.shape[lines.rank++] = count_along(&x.view, axes);
    return td_reshape(
        r, td_reduce(r, reduction, td_reshape(r, moved, &lines), 1U << (lines.rank - 1)), &result);
}

static td_edge reduce_as_numpy(td_recorder *r, td_reduction reduction, td_edge x, unsigned axes) {
    bool exact = td_dtype_is(x.dtype, TD_CLASS_BITS);
    switch (reduction) {
    case TD_SUM:
    case TD_PROD:
        if (exact)
            x = td_cast(r, x, td_dtype_is(x.dtype, TD_CLASS_UNSIGNED) ? TD_UINT64 : TD_INT64);
        return td_reduce(r, reduction, x, axes);
    case TD_MEAN: {
        td_dtype dtype = exact ? TD_FLOAT64 : x.dtype;
        td_edge sum = td_reduce(r, TD_SUM, td_cast(r, x, td_widened(dtype)), axes);
        return td_cast(r,
                       td_apply2(r, TD_DIVIDE, sum,
                                 td_number(r, sum.dtype, (double)count_along(&x.view, axes))),
                       dtype);
    }
    case TD_ANY:
    case TD_ALL:
        if (count_along(&x.view, axes) == 0) {
            td_view shape = collapsed(x.view, axes);
            return td_filled(r, TD_BOOL, &shape, (td_scalar){.bits = reduction == TD_ALL});
        }
        return td_reduce(r, reduction == TD_ANY ? TD_LARGEST : TD_SMALLEST, td_cast(r, x, TD_BOOL),
                         axes);
    case TD_ARGMAX:
    case TD_ARGMIN: return find_extreme(r, reduction, x, axes);
    case TD_LARGEST:
    case TD_SMALLEST: return td_reduce(r, reduction, x, axes);
    default: return td_misfit(r, "only a scatter combines in this way");
    }
}

td_edge td_tensor_reduce(td_recorder *r, td_operands operands) {
    td_reduction reduction = (td_reduction)operands[0].value.i;
    r->name = td_reduction_name(reduction);
    td_edge x = td_operand_edge(&operands[1]);
    unsigned axes = td_operand_axes(r, &operands[2], x.view.rank, NULL);
    axes = axes ? axes : (1U << x.view.rank) - 1;
    td_edge result = reduce_as_numpy(r, reduction, x, axes);
    for (int axis = x.view.rank - 1; axis >= 0 && !td_failed(r); axis--)
        if (axes >> axis & 1 && !operands[3].value.i)
            result.view = td_remove_axis(result.view, axis);
    return result;
}

/* These primitives work on the last axis, so they see the tensor and the result with it there. */
td_edge td_along_axis(td_recorder *r, td_recipe recipe, td_dtype dtype, td_edge x, int64_t given) {
    int axis;
    if (!td_check_axis(r, given, x.view.rank, &axis))
        return x;
    recipe.target = td_axis_last(td_view_dense(x.view.rank, x.view.shape), axis);
    recipe.edges[recipe.edge_count++] = (td_edge){x.node, x.dtype, td_axis_last(x.view, axis)};
    return td_record(r, dtype, &x.view, recipe);
}

td_edge td_tensor_scan(td_recorder *r, td_operands operands) {
    td_recipe recipe = {TD_SCAN, .settings.reduction = (td_reduction)operands[0].value.i};
    td_edge x = td_operand_edge(&operands[1]);
    td_check_combines(r, recipe.settings.reduction, x.dtype);
    return td_along_axis(r, recipe, x.dtype, x, operands[2].value.i);
}

td_edge td_tensor_argsort(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]);
    td_check_class(r, x.dtype, TD_CLASS_ORDERED);
    return td_along_axis(r, (td_recipe){TD_ARGSORT, .settings.descending = operands[2].value.i},
                         TD_INT64, x, operands[1].value.i);
}

static td_edge softmax(td_recorder *r, td_operands operands, bool logarithm) {
    td_edge x = td_operand_edge(&operands[0]);
    td_check_class(r, x.dtype, TD_CLASS_FLOAT);
    return td_along_axis(r, (td_recipe){TD_SOFTMAX, .settings.logarithm = logarithm}, x.dtype, x,
                         operands[1].value.i);
}

td_edge td_tensor_softmax(td_recorder *r, td_operands operands) {
    return softmax(r, operands, false);
}

td_edge td_tensor_log_softmax(td_recorder *r, td_operands operands) {
    return softmax(r, operands, true);
}

static td_edge normalize(td_recorder *r, td_edge x, td_operands scale, td_operands bias,
                         int64_t first_axis, double epsilon) {
    int axis;
    if (!td_check_class(r, x.dtype, TD_CLASS_FLOAT) ||
        !td_check_axis(r, first_axis, x.view.rank, &axis))
        return x;
    td_view rows = x.view;
    rows.shape[axis] = count_along(&x.view, ~0U << axis);
    rows.rank = axis + 1;
    td_recipe recipe = {TD_NORMALIZE, .settings = {.centre = bias != NULL, .epsilon = epsilon},
                        .target = td_view_dense(rows.rank, rows.shape), .edge_count = 1,
                        .edges = {td_reshape(r, x, &rows)}};
    td_edge result = td_record(r, x.dtype, &x.view, recipe);
    td_dtype wide = td_widened(x.dtype);
    result = td_cast(r, result, wide);
    result =
        td_apply2(r, TD_MULTIPLY, result, td_broadcast(r, td_operand_as(r, scale, wide), &x.view));
    if (bias)
        result =
            td_apply2(r, TD_ADD, result, td_broadcast(r, td_operand_as(r, bias, wide), &x.view));
    return td_cast(r, result, x.dtype);
}

td_edge td_tensor_layer_norm(td_recorder *r, td_operands operands) {
    return normalize(r, td_operand_edge(&operands[0]), &operands[1], &operands[2],
                     operands[3].value.i, operands[4].value.f);
}

td_edge td_tensor_rms_norm(td_recorder *r, td_operands operands) {
    return normalize(r, td_operand_edge(&operands[0]), &operands[1], NULL, operands[2].value.i,
                     operands[3].value.f);
}

td_edge td_tensor_batch_norm(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]), vectors[4];
    int channel;
    if (!td_check_class(r, x.dtype, TD_CLASS_FLOAT) || !td_check_axis(r, 1, x.view.rank, &channel))
        return x;
    td_dtype wide = td_widened(x.dtype);
    for (int i = 0; i < 4; i++) {
        vectors[i] = td_operand_as(r, &operands[1 + i], wide);
        if (vectors[i].view.rank != 1 || vectors[i].view.shape[0] != x.view.shape[channel])
            return td_misfit(r, "the shape %s does not match the channels of %s",
                             TD_SHAPE_OF(vectors[i]), TD_SHAPE_OF(x));
        while (vectors[i].view.rank < x.view.rank - 1)
            vectors[i].view = td_insert_axis(vectors[i].view, 1);
    }
    /* With constant statistics the factor is folded. */
    td_edge variance = td_apply2(r, TD_ADD, vectors[3], td_number(r, wide, operands[5].value.f));
    td_edge factor = td_apply2(r, TD_DIVIDE, vectors[0], td_apply1(r, TD_SQRT, variance));
    td_edge centred = td_cast(r, x, wide);
    /* Merging the mean into the bias loses digits where it is large beside the deviation. A
     * convolution's sums have lost those already. */
    if (x.node->recipe && x.node->recipe->primitive == TD_CONVOLVE)
        vectors[1] =
            td_apply2(r, TD_SUBTRACT, vectors[1], td_apply2(r, TD_MULTIPLY, vectors[2], factor));
    else
        centred = td_apply2(r, TD_SUBTRACT, centred, vectors[2]);
    return td_cast(r, td_apply2(r, TD_ADD, td_apply2(r, TD_MULTIPLY, centred, factor), vectors[1]),
                   x.dtype);
}

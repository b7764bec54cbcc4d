/* Instructions that move elements: joining, padding, assigning, gathering and scattering. */
#include "sched/ops/ops.h"

#include <inttypes.h>
#include <stdlib.h>

td_edge td_tensor_concat(td_recorder *r, td_operands operands) {
    const td_list *list = operands[0].value.list;
    if (list->count == 0)
        return td_misfit(r, "there is nothing to join");
    td_edge first = td_tensor_edge((td_tensor *)list->items[0].object);
    td_view shape = first.view;
    td_dtype dtype = first.dtype;
    int axis;
    if (!td_check_axis(r, operands[1].value.i, shape.rank, &axis))
        return first;
    for (size_t i = 1; i < list->count; i++) {
        td_edge piece = td_tensor_edge((td_tensor *)list->items[i].object);
        td_view expected = first.view;
        expected.shape[axis] = piece.view.shape[axis];
        if (!td_view_same_shape(&piece.view, &expected))
            return td_misfit(r, "the shapes %s and %s differ in more than axis %d",
                             TD_SHAPE_OF(first), TD_SHAPE_OF(piece), axis);
        dtype = td_promote(dtype, piece.dtype);
        shape.shape[axis] += piece.view.shape[axis];
        if (!td_check_shape(r, dtype, &shape))
            return first;
    }
    td_edge result = {0};
    td_view target = td_view_dense(shape.rank, shape.shape);
    for (size_t i = 0; i < list->count && !td_failed(r); i++) {
        td_edge piece = td_tensor_edge((td_tensor *)list->items[i].object);
        target.shape[axis] = piece.view.shape[axis];
        if (td_view_count(&target) > 0) {
            td_recorder_relieve(r, result);
            result = td_update(r, result.node, &shape, &target, td_cast(r, piece, dtype));
        }
        target.offset += target.shape[axis] * target.strides[axis];
    }
    r->units += list->count;
    return result.node ? result : td_filled(r, dtype, &shape, (td_scalar){0});
}

td_edge td_pad(td_recorder *r, td_edge x, const int64_t *before, const int64_t *after,
               td_edge value) {
    td_view shape = x.view;
    bool grows = false;
    for (int axis = 0; axis < shape.rank; axis++) {
        int64_t limit = INT64_C(1) << 56, size = shape.shape[axis];
        if (before[axis] < -limit || before[axis] > limit || after[axis] < -limit ||
            after[axis] > limit || size + before[axis] + after[axis] < 0)
            return td_misfit(r, "axis %d of %s cannot be padded by %" PRId64 " and %" PRId64, axis,
                             td_shape_spell(x.view.rank, shape.shape).text, before[axis],
                             after[axis]);
        shape.shape[axis] += before[axis] + after[axis];
        x.view.shape[axis] = TD_MAX(size + TD_MIN(before[axis], 0) + TD_MIN(after[axis], 0), 0);
        if (x.view.shape[axis] > 0)
            x.view.offset -= TD_MIN(before[axis], 0) * x.view.strides[axis];
        grows |= shape.shape[axis] > x.view.shape[axis];
    }
    if (!grows || !td_check_shape(r, x.dtype, &shape))
        return x;
    td_edge ground = td_whole(r, td_broadcast(r, value, &shape));
    if (td_failed(r) || td_view_count(&x.view) == 0)
        return ground;
    td_view target = td_view_dense(shape.rank, shape.shape);
    for (int axis = 0; axis < shape.rank; axis++) {
        target.shape[axis] = x.view.shape[axis];
        target.offset += TD_MAX(before[axis], 0) * target.strides[axis];
    }
    return td_update(r, ground.node, &shape, &target, x);
}

td_edge td_tensor_pad(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]);
    const td_list *counts = operands[1].value.list;
    int rank = x.view.rank;
    if (counts->count != 2 * (size_t)rank)
        return td_misfit(r, "the shape %s needs %d counts, not %zu", TD_SHAPE_OF(x), 2 * rank,
                         counts->count);
    int64_t before[TD_MAX_RANK] = {0}, after[TD_MAX_RANK] = {0};
    for (int axis = 0; axis < rank; axis++) {
        before[axis] = counts->items[axis].i;
        after[axis] = counts->items[rank + axis].i;
    }
    td_edge value = td_operand_as(r, &operands[2], x.dtype);
    if (td_view_count(&value.view) != 1)
        return td_misfit(r, "the value must be one number, not of shape %s", TD_SHAPE_OF(value));
    value.view.rank = 0;
    return td_pad(r, x, before, after, value);
}

td_edge td_assign(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]), whole = td_node_edge(x.node);
    td_edge value = td_operand_as(r, &operands[1], x.dtype);
    while (value.view.rank > x.view.rank && value.view.shape[0] == 1)
        value.view = td_remove_axis(value.view, 0);
    value = td_broadcast(r, value, &x.view);
    if (td_failed(r) || td_view_count(&x.view) == 0 ||
        (value.node == x.node && td_view_equal(&value.view, &x.view)))
        return whole;
    if (!td_view_reaches_each_once(&x.view))
        return td_fault_in(r, TD_FAULT_VALUE,
                           "a view that repeats elements cannot be written; copy it first");
    if (td_view_count(&x.view) < td_view_count(&whole.view))
        return td_update(r, x.node, &whole.view, &x.view, value);
    return td_view_is_dense(&x.view) ? td_whole(r, value)
                                     : td_update(r, NULL, &whole.view, &x.view, value);
}

static td_edge index_operand(td_recorder *r, td_operands operand) {
    td_edge indices = td_operand_edge(operand);
    if (!td_dtype_is(indices.dtype, TD_CLASS_INTEGER))
        return td_misfit(r, "indices must be integers, not %s", td_dtype_name(indices.dtype));
    /* A huge unsigned index must stay out of range, and not become one that counts from the end. */
    if (indices.dtype == TD_UINT64)
        indices = td_apply2(r, TD_MINIMUM, indices, td_number(r, TD_UINT64, 0x1p62));
    return td_cast(r, indices,
                   td_dtype_size(indices.dtype) < 4 || indices.dtype == TD_INT32 ? TD_INT32
                                                                                 : TD_INT64);
}

static bool check_indexable(td_recorder *r, td_edge x, int axis, const td_view *indices) {
    if (x.view.shape[axis] == 0 && td_view_count(indices) > 0)
        td_fault_in(r, TD_FAULT_INDEX, "every index is out of range for axis %d of %s", axis,
                    TD_SHAPE_OF(x));
    return !td_failed(r);
}

td_edge td_gather(td_recorder *r, td_edge x, td_edge indices, int axis, const td_view *shape) {
    td_edge both[] = {x, indices};
    both[0].view.shape[axis] = 1;
    td_view space = td_common_shape(r, both, 2), source = space;
    source.shape[axis] = x.view.shape[axis];
    td_recipe recipe = {TD_GATHER, .settings.axis = axis, .edge_count = 2,
                        .edges = {td_broadcast(r, x, &source), td_broadcast(r, indices, &space)}};
    if (td_failed(r) || !check_indexable(r, x, axis, &space))
        return x;
    recipe.target = td_view_dense(space.rank, space.shape);
    return td_record(r, x.dtype, shape ? shape : &space, recipe);
}

td_edge td_tensor_take(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]), indices = index_operand(r, &operands[1]);
    int axis;
    if (!td_check_axis(r, operands[2].value.i, x.view.rank, &axis) ||
        !td_check_rank(r, (size_t)x.view.rank - 1 + indices.view.rank))
        return x;
    td_view shape = td_remove_axis(x.view, axis), line = {x.view.rank};
    for (int i = 0; i < indices.view.rank; i++) {
        shape = td_insert_axis(shape, axis + i);
        shape.shape[axis + i] = indices.view.shape[i];
    }
    for (int i = 0; i < line.rank; i++)
        line.shape[i] = i == axis ? td_view_count(&indices.view) : 1;
    return td_gather(r, x, td_reshape(r, indices, &line), axis, &shape);
}

static bool check_along_axis(td_recorder *r, td_edge x, td_edge indices, int64_t given, int *axis) {
    if (indices.view.rank != x.view.rank)
        td_misfit(r, "the indices %s need as many axes as the tensor %s", TD_SHAPE_OF(indices),
                  TD_SHAPE_OF(x));
    return td_check_axis(r, given, x.view.rank, axis);
}

td_edge td_tensor_gather(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]), indices = index_operand(r, &operands[1]);
    int axis;
    return check_along_axis(r, x, indices, operands[2].value.i, &axis)
               ? td_gather(r, x, indices, axis, NULL)
               : x;
}

td_edge td_tensor_scatter(td_recorder *r, td_operands operands) {
    td_reduction reduction = (td_reduction)operands[0].value.i;
    td_edge x = td_operand_edge(&operands[1]), indices = index_operand(r, &operands[2]);
    int axis;
    if (!check_along_axis(r, x, indices, operands[4].value.i, &axis) ||
        (reduction != TD_LAST && !td_check_combines(r, reduction, x.dtype)))
        return x;
    return td_scatter(r, reduction, x, indices, td_operand_as(r, &operands[3], x.dtype), axis);
}

td_edge td_scatter(td_recorder *r, td_reduction reduction, td_edge x, td_edge indices,
                   td_edge values, int axis) {
    td_view space = x.view;
    space.shape[axis] = indices.view.shape[axis];
    td_recipe recipe = {TD_SCATTER, .settings = {reduction, .axis = axis},
                        .target = td_view_dense(x.view.rank, x.view.shape), .edge_count = 2};
    recipe.edges[0] = td_broadcast(r, values, &space);
    recipe.edges[1] = td_broadcast(r, indices, &space);
    if (td_failed(r) || !check_indexable(r, x, axis, &space) || td_view_count(&space) == 0)
        return x;
    recipe.base = td_whole(r, x).node;
    return td_record(r, x.dtype, &x.view, recipe);
}

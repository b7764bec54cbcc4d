/* Instructions that give another view of a tensor's elements, and broadcasting. */
#include "sched/ops/ops.h"

#include <assert.h>
#include <inttypes.h>

td_view td_common_shape(td_recorder *r, const td_edge *edges, int count) {
    td_view shape = {0};
    for (int i = 0; i < count; i++)
        shape.rank = TD_MAX(shape.rank, edges[i].view.rank);
    for (int back = 1; back <= shape.rank; back++) {
        int64_t size = 1;
        for (int i = 0, setter = 0; i < count; i++) {
            const td_view *view = &edges[i].view;
            int64_t own = back <= view->rank ? view->shape[view->rank - back] : 1;
            if (size == 1) {
                size = own;
                setter = i;
            } else if (own != 1 && own != size) {
                td_misfit(r, "the shapes %s and %s do not broadcast", TD_SHAPE_OF(edges[setter]),
                          TD_SHAPE_OF(edges[i]));
            }
        }
        shape.shape[shape.rank - back] = size;
    }
    return shape;
}

td_edge td_broadcast(td_recorder *r, td_edge x, const td_view *shape) {
    td_view view = {shape->rank, x.view.offset};
    int added = shape->rank - x.view.rank;
    bool fits = added >= 0;
    for (int axis = 0; fits && axis < shape->rank; axis++) {
        view.shape[axis] = shape->shape[axis];
        if (axis >= added && x.view.shape[axis - added] != 1) {
            fits = x.view.shape[axis - added] == shape->shape[axis];
            view.strides[axis] = x.view.strides[axis - added];
        }
    }
    if (!fits)
        td_misfit(r, "the shape %s does not broadcast to %s", TD_SHAPE_OF(x),
                  td_shape_spell(shape->rank, shape->shape).text);
    else if (td_check_shape(r, x.dtype, &view))
        x.view = view;
    return x;
}

td_edge td_reshape(td_recorder *r, td_edge x, const td_view *shape) {
    if (!td_check_shape(r, x.dtype, shape))
        return x;
    td_view dense = td_view_dense(shape->rank, shape->shape);
    if (!td_view_compose(&dense, &x.view, &x.view)) {
        x = td_whole(r, x);
        x.view = dense;
    }
    return x;
}

td_view td_remove_axis(td_view view, int axis) {
    for (view.rank--; axis < view.rank; axis++) {
        view.shape[axis] = view.shape[axis + 1];
        view.strides[axis] = view.strides[axis + 1];
    }
    return view;
}

td_view td_insert_axis(td_view view, int axis) {
    for (int at = view.rank++; at > axis; at--) {
        view.shape[at] = view.shape[at - 1];
        view.strides[at] = view.strides[at - 1];
    }
    view.shape[axis] = 1;
    view.strides[axis] = 0;
    return view;
}

td_view td_axis_last(td_view view, int axis) {
    int order[TD_MAX_RANK];
    for (int i = 0; i < view.rank; i++)
        order[i] = i == view.rank - 1 ? axis : i + (i >= axis);
    return td_view_permute(&view, order);
}

td_edge td_tensor_reshape(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]);
    td_view asked = td_operand_shape(r, &operands[1]), shape = asked;
    int open = 0;
    while (open < shape.rank && shape.shape[open] != -1)
        open++;
    if (open < shape.rank)
        shape.shape[open] = 1;
    size_t bytes;
    bool possible = td_shape_bytes(x.dtype, shape.rank, shape.shape, &bytes);
    if (possible && open < shape.rank && (possible = bytes > 0))
        shape.shape[open] = td_view_count(&x.view) / td_view_count(&shape);
    if (!possible || td_view_count(&shape) != td_view_count(&x.view))
        return td_misfit(r, "a tensor of shape %s cannot take the shape %s", TD_SHAPE_OF(x),
                         td_shape_spell(asked.rank, asked.shape).text);
    return td_reshape(r, x, &shape);
}

td_edge td_tensor_strict_reshape(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]), result = td_tensor_reshape(r, operands);
    if (!td_failed(r) && result.node != x.node && td_view_count(&x.view) > 0)
        return td_fault_in(r, TD_FAULT_VALUE, "this view of shape %s needs a copy to become %s",
                           TD_SHAPE_OF(x), TD_SHAPE_OF(result));
    return result;
}

td_edge td_tensor_transpose(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]);
    size_t given = operands[1].value.list->count;
    if (given && given != (size_t)x.view.rank)
        return td_misfit(r, "%zu axes are given for the shape %s", given, TD_SHAPE_OF(x));
    int order[TD_MAX_RANK];
    for (int axis = 0; axis < x.view.rank; axis++)
        order[axis] = x.view.rank - 1 - axis;
    td_operand_axes(r, &operands[1], x.view.rank, order);
    x.view = td_view_permute(&x.view, order);
    return x;
}

static int64_t clamp_index(int64_t index, int64_t size, bool backward) {
    if (index < 0)
        index += size;
    return TD_MAX(-(int64_t)backward, TD_MIN(index, size - backward));
}

td_edge td_tensor_slice(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]);
    const td_list *starts = operands[1].value.list, *stops = operands[2].value.list,
                  *steps = operands[3].value.list;
    size_t count = operands[4].value.list->count;
    if (starts->count != count || stops->count != count || steps->count != count)
        return td_misfit(r, "there are %zu starts, %zu stops and %zu steps for %zu axes",
                         starts->count, stops->count, steps->count, count);
    int axes[TD_MAX_RANK] = {0};
    td_operand_axes(r, &operands[4], x.view.rank, axes);
    for (size_t i = 0; i < count && !td_failed(r); i++) {
        int64_t size = x.view.shape[axes[i]], step = steps->items[i].i;
        if (step == 0)
            return td_fault_in(r, TD_FAULT_VALUE, "a step cannot be zero");
        step = TD_MAX(-size - 1, TD_MIN(step, size + 1));
        assert(step != 0);
        int64_t start = clamp_index(starts->items[i].i, size, step < 0);
        int64_t span = clamp_index(stops->items[i].i, size, step < 0) - start;
        int64_t length = TD_MAX((span + step - (step < 0 ? -1 : 1)) / step, 0);
        x.view.offset += length ? start * x.view.strides[axes[i]] : 0;
        x.view.strides[axes[i]] = length > 1 ? x.view.strides[axes[i]] * step : 0;
        x.view.shape[axes[i]] = length;
    }
    return x;
}

td_edge td_tensor_select(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]);
    int axis;
    if (!td_check_axis(r, operands[2].value.i, x.view.rank, &axis))
        return x;
    int64_t index = operands[1].value.i, size = x.view.shape[axis];
    if (index < -size || index >= size)
        return td_fault_in(r, TD_FAULT_INDEX, "index %" PRId64 " is out of range for axis %d of %s",
                           index, axis, TD_SHAPE_OF(x));
    x.view.offset += (index < 0 ? index + size : index) * x.view.strides[axis];
    x.view = td_remove_axis(x.view, axis);
    return x;
}

td_edge td_tensor_broadcast(td_recorder *r, td_operands operands) {
    td_edge both[] = {td_operand_edge(&operands[0]), {.view = td_operand_shape(r, &operands[1])}};
    td_view shape = td_common_shape(r, both, 2);
    return td_broadcast(r, both[0], &shape);
}

td_edge td_tensor_squeeze(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]), result = x;
    unsigned axes = td_operand_axes(r, &operands[1], x.view.rank, NULL);
    for (int axis = x.view.rank - 1; axis >= 0; axis--) {
        if (axes >> axis & 1 && x.view.shape[axis] != 1)
            return td_misfit(r, "axis %d of %s does not have size 1", axis, TD_SHAPE_OF(x));
        if (axes ? axes >> axis & 1 : x.view.shape[axis] == 1)
            result.view = td_remove_axis(result.view, axis);
    }
    return result;
}

td_edge td_tensor_unsqueeze(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]);
    size_t rank = (size_t)x.view.rank + operands[1].value.list->count;
    unsigned axes = td_check_rank(r, rank) ? td_operand_axes(r, &operands[1], (int)rank, NULL) : 0;
    for (int axis = 0; axis < TD_MAX_RANK && !td_failed(r); axis++)
        if (axes >> axis & 1)
            x.view = td_insert_axis(x.view, axis);
    return x;
}

td_edge td_tensor_windows(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]);
    int64_t length = operands[1].value.i, step = operands[2].value.i;
    int axis, last = x.view.rank;
    if (!td_check_rank(r, (size_t)last + 1) || !td_check_axis(r, operands[3].value.i, last, &axis))
        return x;
    if (length < 0 || length > x.view.shape[axis] || step < 1)
        return td_misfit(r,
                         "axis %d of %s has no windows of %" PRId64 " elements, %" PRId64 " apart",
                         axis, TD_SHAPE_OF(x), length, step);
    td_view *view = &x.view;
    *view = td_insert_axis(*view, last);
    view->shape[last] = length;
    view->strides[last] = view->strides[axis];
    view->shape[axis] = (view->shape[axis] - length) / step + 1;
    view->strides[axis] = view->shape[axis] > 1 ? view->strides[axis] * step : 0;
    td_check_shape(r, x.dtype, view);
    return x;
}

td_edge td_distinct(td_edge x) {
    for (int axis = 0; axis < x.view.rank; axis++)
        if (x.view.strides[axis] == 0)
            x.view.shape[axis] = TD_MIN(x.view.shape[axis], 1);
    return x;
}

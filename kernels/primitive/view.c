/* The algebra of views. */
#include "kernels/primitive/view.h"

#include "runtime/base/memory.h"

#include <stdlib.h>

td_view td_view_dense(int rank, const int64_t *shape) {
    td_view view = {.rank = rank};
    int64_t stride = 1;
    for (int axis = rank - 1; axis >= 0; axis--) {
        view.shape[axis] = shape[axis];
        view.strides[axis] = stride;
        stride *= TD_MAX(shape[axis], 1);
    }
    return view;
}

int64_t td_view_count(const td_view *view) {
    int64_t count = 1;
    for (int axis = 0; axis < view->rank; axis++)
        count *= view->shape[axis];
    return count;
}

bool td_view_is_dense(const td_view *view) {
    int64_t stride = 1;
    bool dense = true;
    for (int axis = view->rank - 1; axis >= 0; axis--) {
        dense &= view->shape[axis] == 1 || view->strides[axis] == stride;
        stride *= view->shape[axis];
    }
    return dense || stride == 0;
}

bool td_view_same_shape(const td_view *a, const td_view *b) {
    bool same = a->rank == b->rank;
    for (int axis = 0; same && axis < a->rank; axis++)
        same = a->shape[axis] == b->shape[axis];
    return same;
}

bool td_view_equal(const td_view *a, const td_view *b) {
    bool equal = a->offset == b->offset && td_view_same_shape(a, b);
    for (int axis = 0; equal && axis < a->rank; axis++)
        equal = a->shape[axis] == 1 || a->strides[axis] == b->strides[axis];
    return equal;
}

void td_view_extent(const td_view *view, int64_t *lowest, int64_t *highest) {
    *lowest = *highest = view->offset;
    for (int axis = 0; axis < view->rank; axis++) {
        int64_t reach = (view->shape[axis] - 1) * view->strides[axis];
        *(reach < 0 ? lowest : highest) += reach;
    }
}

td_view td_view_permute(const td_view *view, const int *order) {
    td_view result = {.rank = view->rank, .offset = view->offset};
    for (int axis = 0; axis < view->rank; axis++) {
        result.shape[axis] = view->shape[order[axis]];
        result.strides[axis] = view->strides[order[axis]];
    }
    return result;
}

void td_view_order(const td_view *view, int *order) {
    for (int axis = 0; axis < view->rank; axis++) {
        int at = axis;
        for (; at > 0 && llabs(view->strides[order[at - 1]]) < llabs(view->strides[axis]); at--)
            order[at] = order[at - 1];
        order[at] = axis;
    }
}

void td_view_coalesce(td_view *views, int count) {
    int rank = 0;
    for (int axis = 0; axis < views[0].rank; axis++) {
        int64_t size = views[0].shape[axis];
        if (size == 1)
            continue;
        bool merges = rank > 0;
        for (int i = 0; merges && i < count; i++)
            merges = views[i].strides[rank - 1] == views[i].strides[axis] * size;
        rank += !merges;
        for (int i = 0; i < count; i++) {
            views[i].shape[rank - 1] = merges ? views[i].shape[rank - 1] * size : size;
            views[i].strides[rank - 1] = views[i].strides[axis];
        }
    }
    for (int i = 0; i < count; i++)
        views[i].rank = rank;
}

/* Takes `number` apart into one index for each axis of `runs`. */
static void split_index(const td_view *runs, int64_t number, int64_t *index) {
    for (int run = runs->rank - 1; run >= 0; run--) {
        index[run] = number % runs->shape[run];
        number /= runs->shape[run];
    }
}

bool td_view_compose(const td_view *outer, const td_view *inner, td_view *out) {
    if (td_view_count(outer) == 0) {
        *out = td_view_dense(outer->rank, outer->shape);
        return true;
    }
    td_view runs = *inner, result = {.rank = outer->rank, .offset = inner->offset};
    td_view_coalesce(&runs, 1);
    int64_t first[TD_MAX_RANK], lowest[TD_MAX_RANK], highest[TD_MAX_RANK];
    split_index(&runs, outer->offset, first);
    for (int run = 0; run < runs.rank; run++) {
        lowest[run] = highest[run] = first[run];
        result.offset += first[run] * runs.strides[run];
    }
    /* One step along an outer axis moves each inner index by a fixed amount, provided that no
     * index ever leaves its range and carries into its neighbour. */
    for (int axis = 0; axis < outer->rank; axis++) {
        result.shape[axis] = outer->shape[axis];
        if (outer->shape[axis] == 1)
            continue;
        int64_t second[TD_MAX_RANK];
        split_index(&runs, outer->offset + outer->strides[axis], second);
        for (int run = 0; run < runs.rank; run++) {
            int64_t step = second[run] - first[run], reach;
            if (__builtin_mul_overflow(step, outer->shape[axis] - 1, &reach) ||
                llabs(reach) >= runs.shape[run])
                return false;
            *(reach < 0 ? &lowest[run] : &highest[run]) += reach;
            if (lowest[run] < 0 || highest[run] >= runs.shape[run])
                return false;
            result.strides[axis] += step * runs.strides[run];
        }
    }
    *out = result;
    return true;
}

bool td_view_reaches_each_once(const td_view *view) {
    int order[TD_MAX_RANK] = {0};
    td_view_order(view, order);
    int64_t reach = 0;
    for (int i = view->rank - 1; i >= 0; i--) {
        int64_t steps = view->shape[order[i]] - 1, stride = llabs(view->strides[order[i]]);
        if (steps > 0 && stride <= reach)
            return false;
        reach += steps * stride;
    }
    return true;
}

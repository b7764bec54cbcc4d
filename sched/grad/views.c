/* The adjoint of a view: adding a gradient to the elements that the view was of. */
#include "sched/grad/rules.h"

/* A view that overlaps itself is added in at most this many parts, and otherwise scattered. */
enum { MAX_PARTS = 64 };

td_edge td_through(td_recorder *r, td_edge x, const td_view *view) {
    if (!td_view_compose(view, &x.view, &x.view)) {
        x = td_whole(r, x);
        x.view = *view;
    }
    return x;
}

/* For a view that reaches every element once: g in the order of the elements. */
static td_edge in_node_order(td_recorder *r, const td_view *whole, const td_view *view, td_edge g) {
    for (int axis = 0; axis < view->rank; axis++) {
        if (view->strides[axis] < 0) {
            g.view.offset += (g.view.shape[axis] - 1) * g.view.strides[axis];
            g.view.strides[axis] = -g.view.strides[axis];
        }
    }
    int order[TD_MAX_RANK];
    td_view_order(view, order);
    g.view = td_view_permute(&g.view, order);
    return td_reshape(r, g, whole);
}

static td_edge or_zeros(td_recorder *r, td_edge sum, td_dtype dtype, const td_view *whole) {
    return sum.node ? td_whole(r, sum) : td_filled(r, dtype, whole, (td_scalar){0});
}

static td_edge add_once(td_recorder *r, td_edge sum, const td_view *whole, const td_view *view,
                        td_edge g) {
    if (td_view_count(view) == td_view_count(whole)) {
        g = in_node_order(r, whole, view, g);
        return sum.node ? td_plus(r, sum, g) : g;
    }
    td_edge base = or_zeros(r, sum, g.dtype, whole);
    if (sum.node)
        g = td_plus(r, (td_edge){base.node, g.dtype, *view}, g);
    return td_update(r, base.node, whole, view, g);
}

td_view td_without_axes(td_view view, unsigned axes) {
    for (int axis = 0; axis < view.rank; axis++)
        view.shape[axis] = axes >> axis & 1 ? 1 : view.shape[axis];
    return view;
}

/* The axes to go along so that each part is free of overlap, in as few parts as possible. */
static unsigned axes_to_split(const td_view *view, int64_t *parts) {
    unsigned best = 0;
    *parts = INT64_MAX;
    for (unsigned axes = 1; axes < 1U << view->rank; axes++) {
        td_view part = td_without_axes(*view, axes);
        int64_t count = td_view_count(view) / td_view_count(&part);
        if (count < *parts && td_view_reaches_each_once(&part)) {
            *parts = count;
            best = axes;
        }
    }
    return best;
}

td_view td_nth_part(const td_view *view, unsigned axes, int64_t number) {
    td_view part = td_without_axes(*view, axes);
    for (int axis = 0; axis < view->rank; axis++) {
        if (axes >> axis & 1) {
            part.offset += number % view->shape[axis] * view->strides[axis];
            number /= view->shape[axis];
        }
    }
    return part;
}

static td_edge add_by_scatter(td_recorder *r, td_edge sum, const td_view *whole,
                              const td_view *view, td_edge g) {
    td_view line = {1, .shape = {td_view_count(view)}};
    td_edge places = td_iota(r, whole), flat = or_zeros(r, sum, g.dtype, whole);
    places.view = *view;
    flat.view = td_view_dense(1, (int64_t[]){td_view_count(whole)});
    flat = td_scatter(r, TD_SUM, flat, td_reshape(r, places, &line), td_reshape(r, g, &line), 0);
    flat.view = *whole;
    return flat;
}

td_edge td_add_through(td_recorder *r, td_edge sum, const td_view *whole, td_view view, td_edge g) {
    if (td_failed(r) || td_view_count(&view) == 0)
        return sum;
    unsigned repeated = 0;
    for (int axis = 0; axis < view.rank; axis++)
        repeated |= (unsigned)(view.strides[axis] == 0) << axis;
    g = td_reduce(r, TD_SUM, g, repeated);
    view = td_without_axes(view, repeated);
    if (td_failed(r))
        return g;
    if (td_view_reaches_each_once(&view))
        return add_once(r, sum, whole, &view, g);
    int64_t parts;
    unsigned axes = axes_to_split(&view, &parts);
    if (parts > MAX_PARTS)
        return add_by_scatter(r, sum, whole, &view, g);
    for (int64_t number = 0; number < parts && !td_failed(r); number++) {
        td_view part = td_nth_part(&view, axes, number);
        td_edge share = {g.node, g.dtype, td_nth_part(&g.view, axes, number)};
        sum = add_once(r, sum, whole, &part, share);
    }
    return sum;
}

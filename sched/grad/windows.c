/* Derivatives of convolution and pooling. */
#include "sched/grad/rules.h"

#include <math.h>

static td_edge first_axes_swapped(td_edge x) {
    x.view = td_view_permute(&x.view, (int[]){1, 0, 2, 3, 4, 5, 6, 7});
    return x;
}

/* The size of an axis that has just room for `count` windows. */
static int64_t extent(const td_window *window, int axis, int64_t count) {
    return (count - 1) * window->stride[axis] + td_window_span(window, axis);
}

static td_edge convolve_into(td_recorder *r, const td_view *shape, td_edge x, td_edge filters,
                             td_settings settings) {
    return td_record(
        r, x.dtype, shape,
        (td_recipe){TD_CONVOLVE, .settings = settings, .edge_count = 2, .edges = {x, filters}});
}

static td_edge image_gradient(td_recorder *r, const td_recipe *recipe, td_edge filters, td_edge g) {
    const td_view *image = &recipe->edges[0].view;
    td_settings forward = recipe->settings, mirrored = forward;
    td_edge flipped = first_axes_swapped(filters);
    bool plain = forward.groups == 1;
    for (int axis = 0; axis < image->rank - 2; axis++) {
        td_window *window = &forward.window;
        int64_t reach = td_window_span(window, axis) - 1, *step = &flipped.view.strides[2 + axis];
        window->after[axis] = extent(window, axis, g.view.shape[2 + axis]) - window->before[axis] -
                              image->shape[2 + axis];
        mirrored.window.before[axis] = reach - window->before[axis];
        mirrored.window.after[axis] = reach - window->after[axis];
        plain &= window->stride[axis] == 1 && window->before[axis] <= reach &&
                 window->after[axis] <= reach;
        flipped.view.offset += (window->size[axis] - 1) * *step;
        *step = -*step;
    }
    return plain ? convolve_into(r, image, g, flipped, mirrored)
                 : td_convolve_transposed(r, g, filters, forward.window, forward.groups);
}

/* A convolution too: of the image by the gradient, with the batch for channels, and with strides
 * and dilations exchanged. */
static td_edge filter_gradient(td_recorder *r, const td_recipe *recipe, td_edge x, td_edge g) {
    const td_window *window = &recipe->settings.window;
    td_settings settings = {.groups = recipe->settings.groups};
    int64_t before[TD_MAX_RANK] = {0}, after[TD_MAX_RANK] = {0};
    for (int axis = 0; axis < x.view.rank - 2; axis++) {
        settings.window.size[axis] = g.view.shape[2 + axis];
        settings.window.stride[axis] = window->dilation[axis];
        settings.window.dilation[axis] = window->stride[axis];
        int64_t needed = extent(window, axis, g.view.shape[2 + axis]) - window->before[axis];
        before[2 + axis] = window->before[axis];
        after[2 + axis] = needed - x.view.shape[2 + axis];
    }
    /* Nearly all of these few windows reach the padding, so it is quicker to write that out. */
    x = td_pad(r, x, before, after, td_number(r, x.dtype, 0));
    if (td_failed(r))
        return x;
    /* From (batch, groups * channels, ..) to (channels, groups * batch, ..). */
    td_view shape = x.view;
    shape.shape[0] = x.view.shape[1] / settings.groups;
    shape.shape[1] = x.view.shape[0] * settings.groups;
    x.view = td_insert_axis(x.view, 1);
    x.view.shape[1] = settings.groups;
    x.view.shape[2] = shape.shape[0];
    x.view.strides[1] = x.view.strides[2] * shape.shape[0];
    x.view = td_view_permute(&x.view, (int[]){2, 1, 0, 3, 4, 5});
    td_view result = first_axes_swapped(recipe->edges[1]).view;
    return first_axes_swapped(
        convolve_into(r, &result, td_reshape(r, x, &shape), first_axes_swapped(g), settings));
}

void td_convolve_back(td_recorder *r, td_trace *trace, td_edge g) {
    const td_recipe *recipe = &trace->recipe;
    if (td_wants(trace, 1))
        td_give(r, trace, 1, filter_gradient(r, recipe, td_kept_operand(r, trace, 0), g));
    if (td_wants(trace, 0) && !td_failed(r))
        td_give(r, trace, 0, image_gradient(r, recipe, td_kept_operand(r, trace, 1), g));
}

/* Each window of a padded image, along new last axes. */
static td_view windows_of(td_view view, const td_window *window, const td_view *counts) {
    int spatial = view.rank - 2;
    for (int axis = 0; axis < spatial; axis++) {
        int64_t step = view.strides[2 + axis];
        view.shape[2 + axis] = counts->shape[2 + axis];
        view.strides[2 + axis] = counts->shape[2 + axis] > 1 ? step * window->stride[axis] : 0;
        view.shape[view.rank] = window->size[axis];
        view.strides[view.rank++] = window->size[axis] > 1 ? step * window->dilation[axis] : 0;
    }
    return view;
}

static td_edge for_each_tap(td_edge x, int spatial) {
    for (int axis = 0; axis < spatial; axis++)
        x.view = td_insert_axis(x.view, x.view.rank);
    return x;
}

/* What a mean multiplies each window's sum by, found by pooling ones. */
static td_edge mean_factors(td_recorder *r, const td_recipe *recipe, td_edge g) {
    td_view image = recipe->edges[0].view, shape = g.view;
    image.shape[0] = image.shape[1] = shape.shape[0] = shape.shape[1] = 1;
    td_recipe pool = {TD_POOL, .settings = recipe->settings, .edge_count = 1,
                      .edges = {td_broadcast(r, td_number(r, g.dtype, 1), &image)}};
    td_edge means = td_record(r, g.dtype, &shape, pool);
    pool.settings.reduction = TD_SUM;
    return td_over(r, means, td_record(r, g.dtype, &shape, pool));
}

/* Pooling is a reduction over a view of the padded image. */
void td_pool_back(td_recorder *r, td_trace *trace, td_edge g) {
    const td_recipe *recipe = &trace->recipe;
    const td_window *window = &recipe->settings.window;
    td_view counts = g.view, padded = recipe->edges[0].view;
    int spatial = counts.rank - 2;
    int64_t before[TD_MAX_RANK] = {0}, after[TD_MAX_RANK] = {0};
    for (int axis = 0; axis < spatial; axis++) {
        int64_t *size = &padded.shape[2 + axis];
        int64_t needed = extent(window, axis, counts.shape[2 + axis]);
        before[2 + axis] = window->before[axis];
        after[2 + axis] = TD_MAX(needed - window->before[axis] - *size, 0);
        *size += before[2 + axis] + after[2 + axis];
    }
    if (!td_check_shape(r, g.dtype, &padded))
        return;
    padded = td_view_dense(padded.rank, padded.shape);
    td_view windows = windows_of(padded, window, &counts);
    if (!td_check_shape(r, g.dtype, &windows))
        return;
    if (recipe->settings.reduction == TD_MEAN)
        g = td_times(r, g, mean_factors(r, recipe, g));
    g = for_each_tap(g, spatial);
    if (recipe->settings.reduction == TD_LARGEST) {
        td_edge lowest = td_number(r, g.dtype, -INFINITY);
        td_edge x = td_pad(r, td_kept_operand(r, trace, 0), before, after, lowest);
        if (td_failed(r))
            return;
        x.view = windows_of(x.view, window, &counts);
        td_edge largest = for_each_tap(td_kept_output(r, trace), spatial);
        g = td_share_among_equals(r, x, largest, ((1U << spatial) - 1) << counts.rank, g);
    }
    g = td_add_through(r, (td_edge){0}, &padded, windows, td_broadcast(r, g, &windows));
    for (int axis = 2; axis < counts.rank; axis++) {
        g.view.offset += before[axis] * g.view.strides[axis];
        g.view.shape[axis] = recipe->edges[0].view.shape[axis];
    }
    td_give(r, trace, 0, g);
}

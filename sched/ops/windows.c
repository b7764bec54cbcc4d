/* Instructions that slide a window over an image: convolution, its transpose, and pooling. */
#include "sched/ops/ops.h"

#include <assert.h>
#include <inttypes.h>

/* Keeps every sum and product of window sizes within 64 bits. */
#define MAX_SETTING (INT64_C(1) << 30)

/* Reads `count` settings, starting at `first`, from a list of `total`. [] gives `usual` for each.
 */
static void read_settings(td_recorder *r, const char *what, td_operands operand, int first,
                          int count, int total, int64_t usual, int64_t least, int64_t *out) {
    const td_list *list = operand->value.list;
    if (list->count && list->count != (size_t)total)
        td_misfit(r, "%d %s are needed, not %zu", total, what, list->count);
    for (int i = 0; i < count && !td_failed(r); i++) {
        out[i] = list->count ? list->items[first + i].i : usual;
        if (out[i] < least || out[i] > MAX_SETTING)
            td_misfit(r, "%s cannot be %" PRId64, what, out[i]);
    }
}

/* `settings` are the strides, the pads and the dilations. */
static bool read_window(td_recorder *r, td_edge x, td_operands settings, int64_t least_pad,
                        td_window *window) {
    int spatial = x.view.rank - 2;
    if (spatial < 1 || spatial > TD_MAX_SPATIAL) {
        td_misfit(r, "the shape %s is not a batch, channels and 1 to 3 spatial axes",
                  TD_SHAPE_OF(x));
        return false;
    }
    read_settings(r, "strides", &settings[0], 0, spatial, spatial, 1, 1, window->stride);
    read_settings(r, "pads", &settings[1], 0, spatial, 2 * spatial, 0, least_pad, window->before);
    read_settings(r, "pads", &settings[1], spatial, spatial, 2 * spatial, 0, least_pad,
                  window->after);
    read_settings(r, "dilations", &settings[2], 0, spatial, spatial, 1, 1, window->dilation);
    return !td_failed(r);
}

int64_t td_window_span(const td_window *window, int axis) {
    return (window->size[axis] - 1) * window->dilation[axis] + 1;
}

static td_view count_windows(td_recorder *r, td_edge x, const td_window *window, bool round_up) {
    td_view shape = x.view;
    for (int axis = 0; axis < shape.rank - 2; axis++) {
        int64_t *size = &shape.shape[2 + axis], stride = window->stride[axis];
        int64_t inside = *size + window->before[axis];
        int64_t slack = inside + window->after[axis] - td_window_span(window, axis) +
                        (round_up ? stride - 1 : 0);
        if (slack < 0)
            td_misfit(r,
                      "a window that spans %" PRId64 " does not fit axis %d of %s with its padding",
                      td_window_span(window, axis), 2 + axis, TD_SHAPE_OF(x));
        assert(stride > 0);
        *size = slack / stride + 1;
        if (round_up && (*size - 1) * stride >= inside && *size > 1)
            --*size; /* rounding adds no window that starts after the input */
    }
    return shape;
}

/* Checks the filters against the image's channels, and takes their sizes. */
static bool read_filters(td_recorder *r, td_edge x, td_edge filters, int64_t groups,
                         bool transposed, td_window *window) {
    const int64_t *sizes = filters.view.shape;
    bool fits = filters.view.rank == x.view.rank && groups >= 1 && groups <= MAX_SETTING &&
                sizes[0] % groups == 0 && x.view.shape[1] % groups == 0 &&
                (transposed ? sizes[0] == x.view.shape[1] && sizes[1] <= MAX_SETTING
                            : sizes[1] == x.view.shape[1] / groups);
    for (int axis = 0; fits && axis < x.view.rank - 2; axis++) {
        window->size[axis] = sizes[2 + axis];
        fits = window->size[axis] >= 1 && window->size[axis] <= MAX_SETTING;
    }
    if (!fits)
        td_misfit(r, "the filters %s do not fit the image %s in %" PRId64 " group%s",
                  TD_SHAPE_OF(filters), TD_SHAPE_OF(x), groups, groups == 1 ? "" : "s");
    return td_check_class(r, td_promote(x.dtype, filters.dtype), TD_CLASS_FLOAT);
}

static td_edge convolve(td_recorder *r, td_edge x, td_edge filters, const td_window *window,
                        int64_t groups) {
    td_dtype dtype = td_promote(x.dtype, filters.dtype);
    td_view shape = count_windows(r, x, window, false);
    shape.shape[1] = filters.view.shape[0];
    if (td_view_count(&x.view) == 0)
        return td_filled(r, dtype, &shape, (td_scalar){0});
    td_recipe recipe = {TD_CONVOLVE, .settings = {.groups = groups, .window = *window},
                        .edge_count = 2};
    recipe.edges[0] = td_cast(r, x, dtype);
    recipe.edges[1] = td_cast(r, filters, dtype);
    return td_record(r, dtype, &shape, recipe);
}

td_edge td_tensor_conv(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]), filters = td_operand_edge(&operands[1]);
    td_window window = {0};
    int64_t groups = operands[5].value.i;
    if (!read_window(r, x, &operands[2], 0, &window) ||
        !read_filters(r, x, filters, groups, false, &window))
        return x;
    return convolve(r, x, filters, &window, groups);
}

/* Spreads the filters out by their dilation, among zeros, to a whole number of strides. */
static td_edge spread_filters(td_recorder *r, td_edge filters, const td_window *window) {
    td_view shape = filters.view;
    for (int axis = 0; axis < shape.rank - 2; axis++)
        shape.shape[2 + axis] = TD_ROUND_UP(td_window_span(window, axis), window->stride[axis]);
    if (td_view_same_shape(&shape, &filters.view))
        return td_whole(r, filters);
    td_edge zeros = td_filled(r, filters.dtype, &shape, (td_scalar){0});
    td_view target = zeros.view;
    for (int axis = 0; axis < shape.rank - 2 && !td_failed(r); axis++) {
        target.shape[2 + axis] = window->size[axis];
        target.strides[2 + axis] *= window->size[axis] > 1 ? window->dilation[axis] : 1;
    }
    return td_update(r, zeros.node, &shape, &target, filters);
}

/* Output position q * stride + p is the sum over t of input q - t times tap t * stride + p. So each
 * phase p is an ordinary convolution with its taps reversed. This gives the filters of one
 * convolution that has a channel for each phase of each output channel. */
static td_edge phase_filters(td_recorder *r, td_edge filters, const td_window *window,
                             int64_t groups, bool phase_major) {
    td_edge spread = spread_filters(r, filters, window);
    if (td_failed(r))
        return spread;
    int spatial = filters.view.rank - 2;
    td_view from = td_view_dense(spread.view.rank, spread.view.shape);
    /* (in, out, phases.., taps..), or with the phases before `out`. */
    td_view split = {2 + 2 * spatial, 0, {from.shape[0]}, {from.strides[0]}};
    int out_axis = phase_major ? 1 + spatial : 1, phase_axis = phase_major ? 1 : 2;
    split.shape[out_axis] = from.shape[1];
    split.strides[out_axis] = from.strides[1];
    td_view grouped = {3 + spatial, .shape = {groups, from.shape[0] / groups, from.shape[1]}};
    for (int axis = 0; axis < spatial; axis++) {
        int64_t stride = window->stride[axis], taps = from.shape[2 + axis] / stride,
                step = from.strides[2 + axis];
        split.shape[phase_axis + axis] = stride;
        split.strides[phase_axis + axis] = step;
        split.shape[2 + spatial + axis] = grouped.shape[3 + axis] = taps;
        split.strides[2 + spatial + axis] = -stride * step;
        split.offset += (taps - 1) * stride * step;
        grouped.shape[2] *= stride;
    }
    spread.view = split;
    td_edge result = td_reshape(r, spread, &grouped);
    if (td_failed(r))
        return result;
    result.view = td_view_permute(&result.view, (int[]){0, 2, 1, 3, 4, 5});
    td_view merged = td_remove_axis(result.view, 0);
    merged.shape[0] *= groups;
    return td_reshape(r, result, &merged);
}

/* Interleaves the phases, which are channels of a whole node, into the spatial axes. */
static td_edge interleave_phases(td_recorder *r, td_edge phases, const td_window *window,
                                 int64_t channels, bool phase_major) {
    td_view from = td_view_dense(phases.view.rank, phases.view.shape), shape = from;
    int spatial = from.rank - 2;
    int64_t phase_step = from.strides[1] * (phase_major ? channels : 1);
    td_view *view = &phases.view;
    *view = (td_view){2 + 2 * spatial, 0, {from.shape[0], channels}, {from.strides[0]}};
    for (int axis = spatial - 1; axis >= 0; axis--) {
        view->shape[2 + 2 * axis] = from.shape[2 + axis];
        view->strides[2 + 2 * axis] = from.strides[2 + axis];
        view->shape[3 + 2 * axis] = window->stride[axis];
        view->strides[3 + 2 * axis] = phase_step;
        phase_step *= window->stride[axis];
        shape.shape[2 + axis] *= window->stride[axis];
    }
    view->strides[1] = phase_major ? from.strides[1] : phase_step;
    shape.shape[1] = channels;
    return td_reshape(r, phases, &shape);
}

td_edge td_tensor_conv_transpose(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]), filters = td_operand_edge(&operands[1]);
    td_window window = {0};
    int64_t groups = operands[5].value.i;
    if (!read_window(r, x, &operands[2], -MAX_SETTING, &window) ||
        !read_filters(r, x, filters, groups, true, &window))
        return x;
    return td_convolve_transposed(r, x, filters, window, groups);
}

td_edge td_convolve_transposed(td_recorder *r, td_edge x, td_edge filters, td_window window,
                               int64_t groups) {
    td_window inner = {0};
    td_view shape = x.view;
    shape.shape[1] = filters.view.shape[1] * groups;
    int64_t before[TD_MAX_RANK] = {0}, after[TD_MAX_RANK] = {0};
    for (int axis = 0; axis < shape.rank - 2; axis++) {
        int64_t size = x.view.shape[2 + axis], span = td_window_span(&window, axis),
                stride = window.stride[axis];
        if (size > MAX_SETTING)
            return td_misfit(r, "the image %s is too large", TD_SHAPE_OF(x));
        inner.size[axis] = TD_DIVIDE_UP(span, stride);
        inner.before[axis] = inner.after[axis] = inner.size[axis] - 1;
        inner.stride[axis] = inner.dilation[axis] = 1;
        before[2 + axis] = -window.before[axis];
        after[2 + axis] = -window.after[axis] - (inner.size[axis] * stride - span);
        shape.shape[2 + axis] =
            (size - 1) * stride + span - window.before[axis] - window.after[axis];
    }
    td_dtype dtype = td_promote(x.dtype, filters.dtype);
    if (!td_check_shape(r, dtype, &shape) || td_view_count(&x.view) == 0 ||
        td_view_count(&shape) == 0)
        return td_filled(r, dtype, &shape, (td_scalar){0});

    /* With one group, each phase's channels can stay side by side, as the next layer wants them. */
    bool phase_major = groups == 1;
    filters = phase_filters(r, filters, &window, groups, phase_major);
    td_edge phases = td_failed(r) ? x : convolve(r, x, filters, &inner, groups);
    if (td_failed(r))
        return x;
    td_edge image = interleave_phases(r, phases, &window, shape.shape[1], phase_major);
    return td_pad(r, image, before, after, td_number(r, dtype, 0));
}

td_edge td_tensor_pool(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[1]);
    td_recipe recipe = {
        TD_POOL,
        .settings = {(td_reduction)operands[0].value.i, .count_padding = operands[7].value.i},
        .edge_count = 1, .edges = {x}};
    td_reduction reduction = recipe.settings.reduction;
    if (reduction != TD_LARGEST && reduction != TD_MEAN && reduction != TD_SUM)
        return td_misfit(r, "cannot combine by %s", td_reduction_name(reduction));
    td_window *window = &recipe.settings.window;
    if (read_window(r, x, &operands[3], 0, window))
        read_settings(r, "window sizes", &operands[2], 0, x.view.rank - 2, x.view.rank - 2, 1, 1,
                      window->size);
    if (!td_check_class(r, x.dtype, reduction == TD_LARGEST ? TD_CLASS_REAL : TD_CLASS_FLOAT))
        return x;
    td_view shape = count_windows(r, x, window, operands[6].value.i);
    if (td_check_shape(r, x.dtype, &shape) && td_view_count(&x.view) == 0 &&
        td_view_count(&shape) > 0)
        return td_misfit(r, "the image %s has no elements", TD_SHAPE_OF(x));
    return td_record(r, x.dtype, &shape, recipe);
}

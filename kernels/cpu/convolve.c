/* TD_CONVOLVE: packed products or Winograd's method, a depthwise kernel, and OpenBLAS for float64.
 */
#include "kernels/cpu/blas.h"
#include "kernels/cpu/product.h"
#include "kernels/cpu/winograd.h"

#include <limits.h>
#include <string.h>

/* A block of a depthwise convolution has about STRIP_SUMS sums, for the first-level cache. */
enum { STRIP_SUMS = 4096, LEAST_STRIP = 8, STRIP_TAPS = 64 };

/* The blocks of a float64 convolution. */
enum { WIDE_ROWS = 128, WIDE_DEPTH = 512, WIDE_COLUMNS = 256 };

static bool is_depthwise(const td_cpu_call *call) {
    int64_t groups = call->settings->groups;
    return groups > 1 && call->inputs[0].view.shape[1] == groups &&
           call->output.view.shape[1] == groups;
}

/* The weights as (groups, window.., in, out). */
static td_weights arrange_weights(const td_cpu_call *call, int64_t groups) {
    const td_view *given = &call->inputs[1].view;
    int64_t columns = given->shape[0] / groups;
    td_weights weights = {call->inputs[1], groups, td_view_count(given) / given->shape[0], columns};
    td_view *view = &weights.array.view;
    *view = (td_view){given->rank + 1, given->offset, {groups}, {columns * given->strides[0]}};
    for (int axis = 1; axis <= given->rank; axis++) {
        int from = axis < given->rank - 1 ? axis + 1 : given->rank - axis;
        view->shape[axis] = from ? given->shape[from] : columns;
        view->strides[axis] = given->strides[from];
    }
    return weights;
}

bool td_convolution_weights(const td_cpu_call *call, td_weights *out) {
    *out = arrange_weights(call, is_depthwise(call) ? 1 : call->settings->groups);
    out->form = td_winograd_form(call);
    return call->inputs[0].dtype != TD_FLOAT64 && out->depth > 0;
}

typedef struct convolve_job {
    td_formula formula;
    td_windows windows;
    td_weights weights;
    const td_stop *stop;
    const char *input;
    const float *packed;
    td_panels panels;
    int64_t strip_windows, strip_columns;
} convolve_job;

/* `strip` comes with its taps, and is as wide as the block. */
static void depthwise_panels(const convolve_job *job, const td_strip *strip, int64_t first) {
    td_strip part = *strip;
    for (int64_t column = 0; column < strip->pitch; column += job->panels.width) {
        part.input = strip->input + first + column;
        part.panel = job->packed + (first + column) * job->windows.taps;
        part.out = strip->out + column;
        part.columns = TD_MIN(job->panels.width, strip->pitch - column);
        job->formula.isa->depthwise(&part);
        for (int i = 0; i < 2; i++)
            part.upcoming[i] += (uintptr_t)(part.count * part.columns) * sizeof(float);
    }
}

/* Sums windows that are alike, from channel `first` on. Taps in the padding are skipped. */
static void depthwise_run(const convolve_job *job, const td_place *place, td_strip strip,
                          int64_t first) {
    const td_windows *windows = &job->windows;
    int64_t offsets[STRIP_TAPS], numbers[STRIP_TAPS];
    td_reach reach = td_windows_reach(windows, place);
    strip.offsets = offsets;
    strip.numbers = numbers;
    TD_EACH_TAP(reach) {
        if (strip.taps == STRIP_TAPS) {
            if (td_cpu_should_stop(job->stop))
                return;
            depthwise_panels(job, &strip, first);
            strip.taps = 0;
            strip.accumulate = true;
        }
        offsets[strip.taps] = reach.origin + td_tap_offset(windows, z, y, x);
        numbers[strip.taps++] = td_tap_number(windows, z, y, x);
    }
    depthwise_panels(job, &strip, first);
}

static void depthwise_items(void *argument, int64_t begin, int64_t end, char *scratch) {
    const convolve_job *job = argument;
    const td_windows *windows = &job->windows;
    float *sums = (float *)(scratch + TD_FORMULA_BYTES);
    td_evaluator evaluator;
    td_evaluator_start(&evaluator, &job->formula, scratch);
    for (int64_t item = begin; item < end; item++) {
        int64_t row = item * job->strip_windows;
        td_place first = td_windows_place(windows, row);
        /* What the next item reads for the first time, and this one writes, in dense images. */
        int64_t rows = TD_MIN(job->strip_windows, windows->count - row);
        int64_t step = windows->axes[2].stride * windows->axes[2].step;
        int64_t newest = td_windows_reach(windows, &first).origin + rows * step +
                         td_tap_offset(windows, windows->axes[0].size - 1,
                                       windows->axes[1].size - 1, windows->axes[2].size - 1);
        uintptr_t input = (uintptr_t)job->input + (uintptr_t)newest * sizeof *sums;
        uintptr_t output = (uintptr_t)td_plane_at(&job->formula.output, row, 0);
        for (int64_t column = 0; column < windows->channels; column += job->strip_columns) {
            td_block block = {row, rows, column,
                              TD_MIN(job->strip_columns, windows->channels - column)};
            td_strip strip = {
                .input = (const float *)job->input, .step = step, .pitch = block.columns};
            td_place place = first;
            for (int64_t done = 0; done < block.rows; done += strip.count) {
                strip.count = TD_MIN(td_windows_alike(windows, &place), block.rows - done);
                strip.out = sums + done * block.columns;
                uintptr_t ahead = (uintptr_t)(column * rows + done * block.columns) * sizeof *sums;
                strip.upcoming[0] = input + ahead;
                strip.upcoming[1] = output + ahead;
                depthwise_run(job, &place, strip, column);
                td_windows_advance(windows, &place, strip.count);
            }
            td_evaluate_out(&evaluator, &block, sums, sizeof *sums);
        }
    }
}

/* Copies `depth` steps, from step `from` on, of each of a block's windows. */
static void copy_float64(const convolve_job *job, int64_t group, td_block block, int64_t from,
                         int64_t depth, double *out) {
    const td_windows *windows = &job->windows;
    int64_t channels = job->weights.depth / windows->taps;
    td_place place = td_windows_place(windows, block.row);
    memset(out, 0, (size_t)(block.rows * depth) * sizeof *out);
    for (int64_t r = 0; r < block.rows; r++, td_windows_advance(windows, &place, 1)) {
        td_reach reach = td_windows_reach(windows, &place);
        TD_EACH_TAP(reach) {
            int64_t start = td_tap_number(windows, z, y, x) * channels;
            int64_t offset = reach.origin + td_tap_offset(windows, z, y, x);
            for (int64_t k = TD_MAX(start, from); k < TD_MIN(start + channels, from + depth); k++)
                out[r * depth + k - from] =
                    ((const double *)job
                         ->input)[offset + (group * channels + k - start) * windows->channel_step];
        }
    }
}

/* The weights are dense here, in the order of arrange_weights. An item is a block of one group's
 * windows. */
static void float64_items(void *argument, int64_t begin, int64_t end, char *scratch) {
    const convolve_job *job = argument;
    const td_weights *weights = &job->weights;
    double *sums = (double *)(scratch + TD_FORMULA_BYTES);
    double *copies = sums + (size_t)WIDE_ROWS * WIDE_COLUMNS;
    td_evaluator evaluator;
    td_evaluator_start(&evaluator, &job->formula, scratch);
    for (int64_t item = begin; item < end; item++) {
        int64_t group = item % weights->matrices, row = item / weights->matrices * WIDE_ROWS;
        for (int64_t column = 0; column < weights->columns; column += WIDE_COLUMNS) {
            td_block block = {row, TD_MIN(WIDE_ROWS, job->windows.count - row),
                              group * weights->columns + column,
                              TD_MIN(WIDE_COLUMNS, weights->columns - column)};
            for (int64_t from = 0; from < weights->depth; from += WIDE_DEPTH) {
                if (td_cpu_should_stop(job->stop))
                    return;
                int depth = (int)TD_MIN(WIDE_DEPTH, weights->depth - from);
                double *corner = (double *)weights->array.data +
                                 (group * weights->depth + from) * weights->columns + column;
                copy_float64(job, group, block, from, depth, copies);
                td_blas_multiply(TD_FLOAT64, (int)block.rows, (int)block.columns, depth,
                                 (td_blas_matrix){copies, depth},
                                 (td_blas_matrix){corner, (int)weights->columns},
                                 (td_blas_matrix){sums, (int)block.columns}, from > 0);
            }
            td_evaluate_out(&evaluator, &block, sums, sizeof *sums);
        }
    }
}

static void convolve_packed(td_cpu_context *context, const td_cpu_call *arranged,
                            const convolve_job *job) {
    const td_windows *windows = &job->windows;
    int64_t groups = job->weights.matrices, channels = windows->channels / groups;
    td_view origins = {4, windows->offset, {arranged->output.view.shape[0]}, {windows->batch_step}};
    td_view steps = {4, 0, {[3] = channels}, {[3] = windows->channel_step}};
    for (int i = 0; i < TD_MAX_SPATIAL; i++) {
        const td_cpu_axis *axis = &windows->axes[i];
        origins.offset -= axis->before * axis->step;
        origins.shape[i + 1] = axis->count;
        origins.strides[i + 1] = axis->count > 1 ? axis->stride * axis->step : 0;
        steps.shape[i] = axis->size;
        steps.strides[i] = axis->size > 1 ? axis->dilation * axis->step : 0;
    }
    td_product product = {groups,
                          windows->count,
                          job->weights.depth,
                          job->weights.columns,
                          .group_columns = job->weights.columns,
                          .group_offset = channels * windows->channel_step,
                          .input = (const float *)job->input,
                          .packed = job->packed,
                          .origins = td_plane_of_offsets(origins),
                          .steps = td_plane_of_offsets(steps),
                          .matrices = td_plane_of_offsets(td_view_dense(1, &groups)),
                          .padding = windows->padded ? windows : NULL};
    td_product_run(context, &product, arranged);
}

/* Replaces an image by a copy whose channels are dense. */
static td_status move_channels_last(td_cpu_context *context, td_cpu_array *image) {
    td_cpu_array copy = td_cpu_axis_last(image, 1);
    TD_TRY(td_cpu_densify(context, &copy, copy.dtype, 0));
    int order[TD_MAX_RANK] = {0, copy.view.rank - 1, 1, 2, 3};
    *image = (td_cpu_array){copy.data, copy.dtype, td_view_permute(&copy.view, order)};
    return TD_OK;
}

td_status td_cpu_convolve(td_cpu_context *context, const td_cpu_call *call) {
    td_dtype dtype = call->inputs[0].dtype;
    if (td_view_count(&call->inputs[1].view) == 0)
        return td_product_of_nothing(context, call);
    if (td_cpu_is_half(dtype))
        return td_cpu_detour(context, call, TD_FLOAT32);
    convolve_job job;
    td_cpu_call arranged = *call;
    bool packs = td_convolution_weights(call, &job.weights),
         depthwise = packs && is_depthwise(call);
    bool winograd = call->packed && job.weights.form.points;
    if ((depthwise || winograd) && call->inputs[0].view.strides[1] != 1)
        TD_TRY(move_channels_last(context, &arranged.inputs[0]));
    job.windows = td_windows_of(&arranged);
    job.stop = context->stop;
    job.input = arranged.inputs[0].data;
    job.packed = winograd ? NULL : call->packed;
    arranged.output = td_cpu_axis_last(&call->output, 1);
    for (int i = 2; i < call->input_count; i++)
        arranged.inputs[i] = td_cpu_axis_last(&call->inputs[i], 1);
    if (winograd && td_winograd_run(context, &job.windows, &job.weights, &arranged))
        return TD_OK;
    job.weights.form.points = 0;
    if (packs && !job.packed)
        TD_TRY(td_cpu_pack(context, &job.weights, &job.packed));
    if (packs && !depthwise) {
        convolve_packed(context, &arranged, &job);
        return TD_OK;
    }
    td_formula_compile(&job.formula, context->isa, &arranged);
    int64_t count = job.windows.count;
    if (depthwise) {
        job.panels = td_panels_for(context->isa, job.windows.channels);
        job.strip_columns = TD_BLOCK / job.panels.width * job.panels.width;
        int64_t fitting = STRIP_SUMS / TD_MIN(job.strip_columns, job.windows.channels);
        job.strip_windows = TD_ROUND_UP(fitting, LEAST_STRIP);
        td_cpu_parallel(context, depthwise_items, &job, TD_DIVIDE_UP(count, job.strip_windows),
                        (double)(job.strip_windows * job.windows.channels) *
                            (job.formula.cost + 0.03 * (double)job.windows.taps));
        return TD_OK;
    }
    job.weights = arrange_weights(call, call->settings->groups);
    if (job.weights.columns > INT_MAX)
        return td_fail(context->error, TD_LIMIT_EXCEEDED,
                       "conv: a group has more than %d output channels", INT_MAX);
    TD_TRY(td_cpu_densify(context, &job.weights.array, dtype, 0));
    td_cpu_parallel(context, float64_items, &job,
                    TD_DIVIDE_UP(count, WIDE_ROWS) * job.weights.matrices,
                    200 + (double)(TD_MIN(count, WIDE_ROWS) * job.weights.depth) *
                              (1 + 0.05 * (double)job.weights.columns));
    return TD_OK;
}

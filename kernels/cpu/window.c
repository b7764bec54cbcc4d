/* The geometry of windows, and TD_POOL. */
#include "kernels/cpu/window.h"

#include <math.h>
#include <string.h>

td_windows td_windows_of(const td_cpu_call *call) {
    const td_view *in = &call->inputs[0].view, *out = &call->output.view;
    const td_window *window = &call->settings->window;
    td_windows windows = {.count = out->shape[0],
                          .taps = 1,
                          .channels = in->shape[1],
                          .offset = in->offset,
                          .batch_step = in->strides[0],
                          .channel_step = in->shape[1] == 1 ? 1 : in->strides[1]};
    int slot = TD_MAX_SPATIAL;
    for (int i = in->rank - 3; i >= 0; i--) {
        int64_t size =
            call->primitive == TD_CONVOLVE ? call->inputs[1].view.shape[i + 2] : window->size[i];
        td_cpu_axis axis = {in->shape[i + 2],  out->shape[i + 2],   size,
                            window->stride[i], window->dilation[i], window->before[i],
                            window->after[i],  in->strides[i + 2]};
        if (axis.length == 1 && axis.count == 1 && size == 1 && axis.before == 0)
            continue;
        windows.axes[--slot] = axis;
        windows.count *= axis.count;
        windows.taps *= size;
        windows.padded |=
            axis.before > 0 ||
            (axis.count - 1) * axis.stride + (size - 1) * axis.dilation >= axis.length;
    }
    while (slot > 0)
        windows.axes[--slot] = (td_cpu_axis){1, 1, 1, 1, 1};
    return windows;
}

td_place td_windows_place(const td_windows *windows, int64_t number) {
    td_place place;
    for (int axis = TD_MAX_SPATIAL - 1; axis >= 0; axis--)
        place.at[axis] = td_take_digit(&number, windows->axes[axis].count);
    place.batch = number;
    return place;
}

/* How many taps of a window that begins at `start` lie before `limit`. */
static int64_t taps_before(const td_cpu_axis *axis, int64_t start, int64_t limit) {
    if (start >= limit)
        return 0;
    if (start + (axis->size - 1) * axis->dilation < limit)
        return axis->size;
    return axis->dilation == 1 ? limit - start : (limit - start - 1) / axis->dilation + 1;
}

td_reach td_windows_reach(const td_windows *windows, const td_place *place) {
    td_reach reach;
    reach.origin = windows->offset + place->batch * windows->batch_step;
    for (int i = 0; i < TD_MAX_SPATIAL; i++) {
        const td_cpu_axis *axis = &windows->axes[i];
        int64_t start = place->at[i] * axis->stride - axis->before;
        reach.origin += start * axis->step;
        reach.first[i] = taps_before(axis, start, 0);
        reach.end[i] = taps_before(axis, start, axis->length);
    }
    return reach;
}

int64_t td_windows_alike(const td_windows *windows, const td_place *place) {
    const td_cpu_axis *axis = &windows->axes[2];
    int64_t start = place->at[2] * axis->stride - axis->before;
    int64_t room = axis->length - 1 - (start + (axis->size - 1) * axis->dilation);
    if (start < 0 || room < 0)
        return 1;
    td_take_digit(&room, axis->stride);
    return TD_MIN(room + 1, axis->count - place->at[2]);
}

typedef struct pool_job {
    const td_cpu_context *context;
    const td_cpu_call *call;
    td_windows windows;
    td_plane output;
    td_scalar empty; /* the result for a window that is all padding */
} pool_job;

static td_scalar lowest(td_dtype dtype) {
    td_scalar scalar = {0};
    if (dtype != TD_BOOL)
        td_cpu_cast(dtype, &scalar, TD_FLOAT64, &(double){-INFINITY}, 1);
    return scalar;
}

static double divisor(const pool_job *job, const td_place *place, const td_reach *reach) {
    if (!job->call->settings->count_padding)
        return (double)td_reach_taps(reach);
    double count = 1;
    for (int i = 0; i < TD_MAX_SPATIAL; i++) {
        const td_cpu_axis *axis = &job->windows.axes[i];
        count *= (double)taps_before(axis, place->at[i] * axis->stride - axis->before,
                                     axis->length + axis->after);
    }
    return count;
}

/* Pools `block.rows` windows that are alike, as one dense array at the start of `scratch`. */
static void pool_block(const pool_job *job, const td_place *place, td_block block, char *scratch) {
    const td_windows *windows = &job->windows;
    const td_isa *isa = job->context->isa;
    td_dtype dtype = job->call->output.dtype;
    td_reduction reduction = job->call->settings->reduction;
    int64_t size = job->output.size, count = block.rows * block.columns, done = 0;
    int64_t step = windows->axes[2].stride * windows->axes[2].step;
    char *totals = scratch, *values = scratch + TD_BLOCK_BYTES;
    td_reach reach = td_windows_reach(windows, place);
    td_cpu_copy(isa, size, totals, 0, 1, (const char *)&job->empty, 0, 0, 1, count);
    TD_EACH_TAP(reach) {
        if (++done % 4096 == 0 && td_cpu_should_stop(job->context->stop))
            return;
        int64_t offset =
            reach.origin + td_tap_offset(windows, z, y, x) + block.column * windows->channel_step;
        const char *tap = job->call->inputs[0].data + offset * size;
        if (windows->channel_step != 1 || (block.rows > 1 && step != block.columns)) {
            td_cpu_copy(isa, size, values, block.columns, 1, tap, step, windows->channel_step,
                        block.rows, block.columns);
            tap = values;
        }
        td_cpu_apply(isa, td_cpu_joiner(reduction), dtype, totals, totals, tap, count);
    }
    if (reduction == TD_MEAN) {
        td_scalar taps;
        td_cpu_cast(dtype, &taps, TD_FLOAT64, &(double){divisor(job, place, &reach)}, 1);
        td_cpu_copy(isa, size, values, 0, 1, (const char *)&taps, 0, 0, 1, count);
        td_cpu_apply(isa, TD_DIVIDE, dtype, totals, totals, values, count);
    }
    td_plane_store(isa, &job->output, block, totals);
}

static void pool_windows(void *argument, int64_t begin, int64_t end, char *scratch) {
    const pool_job *job = argument;
    const td_windows *windows = &job->windows;
    int64_t width = TD_MIN(windows->channels, TD_BLOCK);
    td_place place = td_windows_place(windows, begin);
    for (int64_t row = begin, run; row < end; row += run) {
        run = TD_MIN(td_windows_alike(windows, &place), TD_MIN(end - row, TD_BLOCK / width));
        for (int64_t column = 0; column < windows->channels; column += width)
            pool_block(job, &place,
                       (td_block){row, run, column, TD_MIN(width, windows->channels - column)},
                       scratch);
        td_windows_advance(windows, &place, run);
    }
}

td_status td_cpu_pool(td_cpu_context *context, const td_cpu_call *call) {
    td_dtype dtype = call->output.dtype;
    if (td_cpu_is_half(dtype))
        return td_cpu_detour(context, call, TD_FLOAT32);
    td_cpu_array output = td_cpu_axis_last(&call->output, 1);
    pool_job job = {context, call, td_windows_of(call), td_plane_of(&output)};
    if (call->settings->reduction == TD_LARGEST)
        job.empty = lowest(dtype);
    td_cpu_parallel(context, pool_windows, &job, job.windows.count,
                    (double)job.windows.taps * (2 + 0.15 * (double)job.windows.channels));
    return TD_OK;
}

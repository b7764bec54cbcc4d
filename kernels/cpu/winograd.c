/* Choosing Winograd's method, transforming its weights, and blocking its work. */
#include "kernels/cpu/winograd.h"

#include "runtime/base/sanitizer.h"

#include <math.h>
#include <string.h>

enum {
    MAX_POINTS = 6 * 6,
    MAX_TAPS = 5 * 5,
    MAX_CHANNELS = 2048,
    /* Shorter sums gain little, and those of quantised models must stay exact. */
    LEAST_DEPTH = 288,
    LEAST_COLUMNS = 16,
    /* With fewer in an image, reading the larger weights takes longer than the products saved. */
    LEAST_PATCHES = 32,
    MOST_QUADRUPLED = 256 * 256, /* pairs of channels whose weights may grow fourfold */
    BLOCK_PATCHES = 96,
    RUN_PATCHES = 8, /* that go through the epilogue together */
    WORK_FLOATS = 640 << 10,
    CACHED_FLOATS = 320 << 10,
};

typedef struct winograd_memory {
    int64_t steps[MAX_CHANNELS];
    const float *rows[BLOCK_PATCHES];
    _Alignas(64) float zeros[MAX_CHANNELS], pixels[4 * 4 * RUN_PATCHES * TD_MAX_PANEL];
    float work[WORK_FLOATS]; /* the transformed patches, and then their products with one panel */
} winograd_memory;

_Static_assert(TD_FORMULA_BYTES + sizeof(winograd_memory) <= TD_SCRATCH_BYTES, "fits scratch");

static int64_t patch_lines(td_patch_form form) {
    return form.flat ? 1 : form.outputs;
}

static int64_t patches_in_image(const td_windows *windows, td_patch_form form) {
    return TD_DIVIDE_UP(windows->axes[1].count, patch_lines(form)) *
           TD_DIVIDE_UP(windows->axes[2].count, form.outputs);
}

td_patch_form td_winograd_form(const td_cpu_call *call) {
    td_windows windows = td_windows_of(call);
    const td_cpu_axis *axes = windows.axes;
    int64_t size = axes[2].size, columns = call->output.view.shape[1];
    bool suits = call->settings->groups == 1 && (size == 3 || size == 5) &&
                 (axes[1].size == size || axes[1].size == 1) && axes[0].size == 1 &&
                 axes[0].count == 1 && axes[0].length == 1 && axes[0].before == 0 &&
                 windows.channels <= MAX_CHANNELS &&
                 windows.channels * windows.taps >= LEAST_DEPTH && columns >= LEAST_COLUMNS;
    for (int i = 1; i < TD_MAX_SPATIAL; i++)
        suits &= axes[i].stride == 1 && axes[i].dilation == 1;
    if (!suits)
        return (td_patch_form){0};
    td_patch_form form = {6, 7 - (int)size, axes[1].size == 1};
    if (size == 3 && !form.flat &&
        (patches_in_image(&windows, form) < LEAST_PATCHES ||
         windows.channels * columns > MOST_QUADRUPLED))
        form = (td_patch_form){4, 2};
    /* Patches that hang over the edge may undo the gain. */
    int64_t patches = patches_in_image(&windows, form);
    double direct = (double)(axes[1].count * axes[2].count) * (double)windows.taps;
    bool gains = (double)patches * (double)td_patch_size(form) < 0.7 * direct;
    return gains && patches >= LEAST_PATCHES ? form : (td_patch_form){0};
}

/* What a tap along one axis adds to a point. */
static double coefficient(td_patch_form form, int64_t point, int64_t tap) {
    static const double six[] = {0, TD_NEAR_POINT, -TD_NEAR_POINT, TD_FAR_POINT, -TD_FAR_POINT};
    static const double four[] = {0, 1, -1, 0, 0};
    const double *values = form.points == 6 ? six : four;
    if (point == form.points - 1)
        return tap == form.points - form.outputs;
    double result = pow(values[point], (double)tap);
    for (int other = 0; other < form.points - 1; other++)
        result /= other == point ? 1 : values[point] - values[other];
    return result;
}

typedef struct weights_job {
    double coefficients[MAX_POINTS][MAX_TAPS];
    int64_t points, taps, channels;
    td_panels panels;
    const float *in;
    float *out;
} weights_job;

/* An item is one channel of a panel. The panel's points follow each other, as its taps did. */
static void transform_weights(void *argument, int64_t begin, int64_t end, char *scratch) {
    (void)scratch;
    enum { STEP = 4 }; /* divides the width of every panel */
    const weights_job *job = argument;
    for (int64_t item = begin; item < end; item++) {
        int64_t column = item / job->channels * job->panels.width;
        int64_t width = TD_MIN(job->panels.width, job->panels.padded - column);
        int64_t row = item % job->channels * width, apart = job->channels * width;
        const float *in = job->in + column * job->channels * job->taps + row;
        float *out = job->out + column * job->channels * job->points + row;
        for (int64_t point = 0; point < job->points; point++, out += apart) {
            double sums[TD_MAX_PANEL] = {0};
            for (int64_t tap = 0; tap < job->taps; tap++) {
                double factor = job->coefficients[point][tap];
                for (int64_t j = 0; factor != 0 && j < width; j += STEP)
                    TD_UNROLLED for (int i = 0; i < STEP; i++) sums[j + i] +=
                        factor * in[tap * apart + j + i];
            }
            for (int64_t j = 0; j < width; j++)
                out[j] = (float)sums[j];
        }
    }
}

td_status td_winograd_weights(td_cpu_context *context, const td_weights *weights,
                              const float **packed) {
    td_patch_form form = weights->form;
    int64_t size = form.points - form.outputs + 1, taps = form.flat ? size : size * size;
    weights_job job = {.points = td_patch_size(form),
                       taps,
                       weights->depth / taps,
                       td_panels_for(context->isa, weights->columns),
                       *packed};
    for (int64_t point = 0; point < job.points; point++)
        for (int64_t tap = 0; tap < taps; tap++)
            job.coefficients[point][tap] =
                coefficient(form, point % form.points, tap % size) *
                (form.flat ? 1 : coefficient(form, point / form.points, tap / size));
    td_view shape = {3, .shape = {job.points, job.channels, job.panels.padded}};
    td_cpu_array transformed;
    TD_TRY(td_cpu_temporary(context, TD_FLOAT32, &shape, &transformed));
    *packed = job.out = (float *)transformed.data;
    td_cpu_parallel(context, transform_weights, &job, job.panels.count * job.channels,
                    0.3 * (double)(job.points * taps * job.panels.width));
    return TD_OK;
}

typedef struct winograd_job {
    td_formula formula;
    const td_windows *windows;
    const td_stop *stop;
    const float *input, *packed;
    td_patch_form form;
    td_panels panels;
    int64_t columns, pitch; /* of the output; between the channels of transformed patches */
    int64_t down, across, patches, patch_blocks, column_blocks;
    atomic_bool spoilt;
} winograd_job;

/* The place of a patch's first window. Patches are numbered in C order. */
static td_place place_of(const winograd_job *job, int64_t patch) {
    td_place place = {0};
    place.at[2] = td_take_digit(&patch, job->across) * job->form.outputs;
    place.at[1] = td_take_digit(&patch, job->down) * patch_lines(job->form);
    place.batch = patch;
    return place;
}

/* An odd number of cache lines, so that what lies this far apart falls in different sets. */
static int64_t odd_lines(int64_t floats) {
    return (TD_DIVIDE_UP(floats, TD_MAX_LANES) | 1) * TD_MAX_LANES;
}

static void spread_patches(const winograd_job *job, winograd_memory *memory, int64_t first,
                           int64_t count) {
    const td_windows *windows = job->windows;
    const td_cpu_axis *down = &windows->axes[1], *across = &windows->axes[2];
    int points = job->form.points;
    for (int64_t i = 0; i < count; i++) {
        td_place place = place_of(job, first + i);
        const float *pixels[MAX_POINTS], **pixel = pixels;
        int64_t image = windows->offset + place.batch * windows->batch_step;
        int64_t top = place.at[1] - down->before, left = place.at[2] - across->before;
        for (int64_t y = top; y < top + (job->form.flat ? 1 : points); y++)
            for (int64_t x = left; x < left + points; x++)
                *pixel++ = y < 0 || y >= down->length || x < 0 || x >= across->length
                               ? memory->zeros
                               : job->input + (image + y * down->step + x * across->step);
        job->formula.isa->spread(job->form, pixels, windows->channels,
                                 (uintptr_t)(job->form.outputs * across->step) * sizeof(float),
                                 memory->work + i * job->pitch, odd_lines(count * job->pitch));
    }
}

/* The rows of `block` are patches. */
static void multiply_points(const winograd_job *job, winograd_memory *memory, td_block block,
                            float *products) {
    const td_isa *isa = job->formula.isa;
    int64_t channels = job->windows->channels, points = td_patch_size(job->form);
    int64_t width = TD_ROUND_UP(block.columns, isa->lanes);
    int64_t tiles = TD_DIVIDE_UP(block.rows, isa->tile_rows[width / isa->lanes]);
    td_tile tile = {memory->rows, memory->steps, job->packed + block.column * points * channels,
                    products,     block.rows,    channels,
                    block.columns};
    tile.pace = TD_MIN(TD_DIVIDE_UP(width * sizeof(float), (size_t)tiles), TD_MAX_PACE);
    for (int64_t point = 0; point < points; point++) {
        const float *patches = memory->work + point * odd_lines(block.rows * job->pitch);
        for (int64_t r = 0; r < block.rows; r++)
            memory->rows[r] = patches + r * job->pitch;
        tile.upcoming = (uintptr_t)(tile.panel + channels * width);
        isa->multiply(&tile);
        tile.panel += channels * width;
        tile.out += odd_lines(block.rows * block.columns);
    }
}

static void collect_patches(winograd_job *job, winograd_memory *memory, td_evaluator *evaluator,
                            td_block block, const float *products) {
    int64_t height = job->windows->axes[1].count, length = job->windows->axes[2].count;
    int64_t outputs = job->form.outputs, pitch = odd_lines(block.rows * block.columns);
    int64_t most = (int64_t)RUN_PATCHES * 4 / patch_lines(job->form);
    for (int64_t done = 0, run; done < block.rows; done += run) {
        td_place place = place_of(job, block.row + done);
        run = TD_MIN(TD_MIN(block.rows - done, most), job->across - place.at[2] / outputs);
        int64_t line = run * outputs * block.columns;
        for (int64_t i = 0; i < run; i++)
            if (!job->formula.isa->collect(job->form, products + (done + i) * block.columns, pitch,
                                           block.columns,
                                           memory->pixels + i * outputs * block.columns, line))
                job->spoilt = true;
        for (int64_t y = 0; y < TD_MIN(patch_lines(job->form), height - place.at[1]); y++) {
            td_block part = {(place.batch * height + place.at[1] + y) * length + place.at[2],
                             TD_MIN(run * outputs, length - place.at[2]), block.column,
                             block.columns};
            td_evaluate_out(evaluator, &part, memory->pixels + y * line, sizeof(float));
        }
    }
}

static void winograd_items(void *argument, int64_t begin, int64_t end, char *scratch) {
    winograd_job *job = argument;
    winograd_memory *memory = (winograd_memory *)(scratch + TD_FORMULA_BYTES);
    td_evaluator evaluator;
    td_evaluator_start(&evaluator, &job->formula, scratch);
    for (int64_t k = 0; k < job->windows->channels; k++) {
        memory->steps[k] = k;
        memory->zeros[k] = 0;
    }
    int64_t share = job->patches / job->patch_blocks, extra = job->patches % job->patch_blocks;
    for (int64_t item = begin; item < end && !job->spoilt; item++) {
        int64_t number = item / job->column_blocks, side = item % job->column_blocks;
        td_block block = {number * share + TD_MIN(number, extra), share + (number < extra)};
        if (item == begin || side == 0)
            spread_patches(job, memory, block.row, block.rows);
        float *products =
            memory->work + td_patch_size(job->form) * odd_lines(block.rows * job->pitch);
        for (int64_t panel = job->panels.count * side / job->column_blocks;
             panel < job->panels.count * (side + 1) / job->column_blocks; panel++) {
            if (td_cpu_should_stop(job->stop))
                return;
            block.column = panel * job->panels.width;
            block.columns = TD_MIN(job->panels.width, job->columns - block.column);
            multiply_points(job, memory, block, products);
            collect_patches(job, memory, &evaluator, block, products);
        }
    }
}

/* Every block reads all the weights. If they stay in the cache, small blocks stay there with them;
 * if not, large blocks read them less often. */
static int64_t patches_in_block(const winograd_job *job) {
    int64_t points = td_patch_size(job->form), each = points * (job->pitch + job->panels.width);
    int64_t weights = points * job->windows->channels * job->panels.padded;
    int64_t wanted = weights < CACHED_FLOATS / 2 ? 24 : TD_MAX(CACHED_FLOATS / each, 54);
    int64_t room = (WORK_FLOATS - points * 4 * TD_MAX_LANES) / each;
    return TD_MIN(TD_MIN(wanted, room), BLOCK_PATCHES);
}

bool td_winograd_run(td_cpu_context *context, const td_windows *windows, const td_weights *weights,
                     const td_cpu_call *call) {
    winograd_job job = {.windows = windows,
                        context->stop,
                        (const float *)call->inputs[0].data,
                        call->packed,
                        weights->form,
                        td_panels_for(context->isa, weights->columns),
                        weights->columns,
                        odd_lines(windows->channels),
                        TD_DIVIDE_UP(windows->axes[1].count, patch_lines(weights->form)),
                        TD_DIVIDE_UP(windows->axes[2].count, weights->form.outputs)};
    td_formula_compile(&job.formula, context->isa, call);
    job.patches = call->output.view.shape[0] * job.down * job.across;
    int64_t threads = context->device->info.compute_units;
    int64_t blocks = TD_DIVIDE_UP(job.patches, patches_in_block(&job));
    /* Threads that share a block each transform it, so columns are cut only for want of blocks. */
    job.column_blocks = TD_MIN(TD_DIVIDE_UP(threads, blocks), job.panels.count);
    int64_t round = TD_DIVIDE_UP(threads, job.column_blocks);
    job.patch_blocks = TD_MIN(TD_ROUND_UP(blocks, round), job.patches);
    int64_t items = job.patch_blocks * job.column_blocks;
    double products = (double)job.patches * (double)td_patch_size(job.form) *
                      (double)(windows->channels * job.panels.padded);
    td_cpu_parallel(context, winograd_items, &job, items,
                    0.4 * products / context->isa->lanes / (double)items);
    return !job.spoilt;
}

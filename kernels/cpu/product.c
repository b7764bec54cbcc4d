/* Cache blocking and threading of packed products. */
#include "kernels/cpu/product.h"

#include <assert.h>
#include <string.h>

/* A task keeps its sums, a block of the input and one of a panel in the second-level cache. */
enum { BLOCK_ROWS = 96, BLOCK_DEPTH = 512, BLOCK_COLUMNS = 512, CACHED_WEIGHTS = 1 << 16 };

typedef struct product_job {
    td_formula formula;
    const td_product *product;
    const td_stop *stop;
    const td_plane *residual; /* an input of the epilogue that is as large as the output */
    td_panels panels;
    int64_t block_rows, block_depth, block_panels, row_blocks, column_blocks;
    bool fetch_weights;   /* they are not in the cache from the block before */
    bool weights_outside; /* neighbouring items share weights rather than input */
    bool groups_inside;   /* they are the same rows of different groups, which share cache lines */
} product_job;

/* Rows that are read alike: in place, or from copies with their padding filled in. */
typedef struct row_run {
    int64_t first, count;
    bool copied;
} row_run;

/* Memory that will be needed soon. Tiles fetch it while they compute, since the processor's own
 * prefetching does not look from one block to the next. */
typedef struct stream {
    uintptr_t at, end;
} stream;

enum { WEIGHTS, INPUT, STREAM_COUNT };

typedef struct product_memory {
    stream streams[STREAM_COUNT];
    int64_t origins[BLOCK_ROWS], steps[BLOCK_DEPTH], plain_steps[BLOCK_DEPTH];
    const float *rows[BLOCK_ROWS];
    row_run runs[BLOCK_ROWS];
    int64_t run_count;
    int64_t steps_from; /* where in the depth `steps` begins, or -1 */
    _Alignas(64) float sums[BLOCK_ROWS * BLOCK_COLUMNS];
    float copies[BLOCK_ROWS * (BLOCK_DEPTH + TD_MAX_LANES)];
} product_memory;

_Static_assert(TD_FORMULA_BYTES + sizeof(product_memory) <= TD_SCRATCH_BYTES, "fits scratch");

td_plane td_plane_of_offsets(td_view view) {
    view.shape[view.rank++] = 1;
    return td_plane_of(&(td_cpu_array){NULL, TD_FLOAT32, view});
}

td_status td_product_of_nothing(td_cpu_context *context, const td_cpu_call *call) {
    td_scalar zero = {0};
    td_cpu_array zeros = {(char *)&zero, call->inputs[0].dtype, {call->output.view.rank}};
    memcpy(zeros.view.shape, call->output.view.shape, sizeof zeros.view.shape);
    return td_cpu_finish(context, call, zeros);
}

/* A tile is copied if any of its windows touches the padding. */
static void find_runs(const product_job *job, product_memory *memory, int64_t row, int64_t rows) {
    const td_windows *windows = job->product->padding;
    memory->runs[0] = (row_run){0, rows, false};
    memory->run_count = !windows;
    if (!windows)
        return;
    const td_isa *isa = job->formula.isa;
    int height = isa->tile_rows[job->panels.width / isa->lanes];
    bool copied[BLOCK_ROWS] = {false};
    td_place place = td_windows_place(windows, row);
    for (int64_t at = 0, alike; at < rows; at += alike) {
        td_reach reach = td_windows_reach(windows, &place);
        alike = TD_MIN(td_windows_alike(windows, &place), rows - at);
        if (td_reach_taps(&reach) < windows->taps)
            for (int tile = (int)at / height; tile <= (int)(at + alike - 1) / height; tile++)
                copied[tile] = true;
        td_windows_advance(windows, &place, alike);
    }
    for (int64_t tile = 0, at = 0; at < rows; tile++, at += height) {
        if (!tile || copied[tile] != copied[tile - 1])
            memory->runs[memory->run_count++] = (row_run){at, 0, copied[tile]};
        memory->runs[memory->run_count - 1].count += TD_MIN(height, rows - at);
    }
}

/* Copies `depth` steps, from step `from` on, of `count` windows into rows `pitch` apart. */
static void copy_windows(const product_job *job, int64_t group, int64_t row, int64_t count,
                         int64_t from, int64_t depth, float *out, int64_t pitch) {
    const td_product *product = job->product;
    const td_windows *windows = product->padding;
    const td_cpu_axis *line = &windows->axes[2];
    assert(windows);
    int64_t channels = product->depth / windows->taps;
    td_place place = td_windows_place(windows, row);
    for (int64_t alike; count > 0; count -= alike, out += alike * pitch) {
        td_reach reach = td_windows_reach(windows, &place);
        alike = TD_MIN(td_windows_alike(windows, &place), count);
        if (td_reach_taps(&reach) < windows->taps)
            memset(out, 0, (size_t)(alike * pitch) * sizeof *out);
        TD_EACH_TAP(reach) {
            int64_t start = td_tap_number(windows, z, y, x) * channels;
            int64_t first = TD_MAX(start, from), end = TD_MIN(start + channels, from + depth);
            int64_t offset = reach.origin + group * product->group_offset +
                             td_tap_offset(windows, z, y, x) +
                             (first - start) * windows->channel_step;
            if (first < end)
                job->formula.isa->copy(out + (first - from), pitch, product->input + offset,
                                       line->stride * line->step, windows->channel_step, alike,
                                       end - first);
        }
        td_windows_advance(windows, &place, alike);
    }
}

/* Makes the rows and steps ready for one block of the depth. */
static void stage_input(const product_job *job, product_memory *memory, int64_t group,
                        td_block block, int64_t from, int64_t depth) {
    const td_product *product = job->product;
    if (memory->steps_from != from)
        td_plane_offsets(&product->steps, memory->steps_from = from, depth, memory->steps);
    /* An odd number of cache lines, so that rows fall in different sets. */
    int64_t pitch = (TD_DIVIDE_UP(depth, TD_MAX_LANES) | 1) * TD_MAX_LANES;
    float *copy = memory->copies;
    const float *input = product->input;
    int64_t shift = group * product->group_offset;
    for (const row_run *run = memory->runs; run < memory->runs + memory->run_count; run++) {
        int64_t end = run->first + run->count;
        if (run->copied) {
            copy_windows(job, group, block.row + run->first, run->count, from, depth, copy, pitch);
            for (int64_t r = run->first; r < end; r++, copy += pitch)
                memory->rows[r] = copy;
        } else if (from == 0) {
            for (int64_t r = run->first; r < end; r++)
                memory->rows[r] = input + (memory->origins[r] + shift);
        }
    }
}

static stream stream_of(const void *start, int64_t bytes) {
    return (stream){(uintptr_t)start, (uintptr_t)start + (uintptr_t)bytes};
}

/* Where the epilogue will read or write a block, if its rows are distinct and dense. */
static td_rows_ahead rows_ahead(const td_plane *plane, const td_block *block) {
    if (!plane || !plane->data || plane->column_stride != 1 || td_plane_step(plane) <= 0)
        return (td_rows_ahead){0};
    return (td_rows_ahead){(uintptr_t)td_plane_at(plane, block->row, block->column),
                           (uintptr_t)(td_plane_step(plane) * plane->size)};
}

static const td_plane *find_residual(const td_formula *formula) {
    for (int i = 0; i < formula->expression.count; i++) {
        const td_term *term = &formula->expression.terms[i];
        if (term->kind != TD_TERM_INPUT || !(formula->passes >> i & 1))
            continue;
        const td_plane *input = &formula->inputs[term->arguments[0]];
        if (input->column_stride == 1 && td_plane_step(input) > 0)
            return input;
    }
    return NULL;
}

/* Guesses that the next block is the rows after this one. */
static void plan_streams(const product_job *job, product_memory *memory, td_block block) {
    const td_product *product = job->product;
    memset(memory->streams, 0, sizeof memory->streams);
    if (job->row_blocks == 1)
        return;
    int64_t run, last = memory->origins[block.rows - 1], span = last - memory->origins[0];
    last += td_plane_locate(&product->steps, product->depth - 1, &run);
    uintptr_t start = (uintptr_t)product->input + (uintptr_t)last * sizeof(float);
    if (span > 0 && span <= 2 * block.rows * product->depth)
        memory->streams[INPUT] = (stream){start, start + (uintptr_t)span * sizeof(float)};
}

static int64_t bytes_left(const stream *next) {
    return next->at < next->end ? (int64_t)(next->end - next->at) : 0;
}

/* The pace that fetches the next weights during one panel, and the next input during the
 * `panels` that the block has left. Fetching any faster would hold up the tiles' own loads. */
static uintptr_t choose_pace(const product_memory *memory, int64_t steps, int64_t panels) {
    int64_t bytes =
        bytes_left(&memory->streams[INPUT]) / panels + bytes_left(&memory->streams[WEIGHTS]);
    return (uintptr_t)TD_MIN(TD_DIVIDE_UP(bytes, steps), TD_MAX_PACE);
}

/* `tile` comes with its panel, sums and sizes. */
static void multiply_panel(const product_job *job, product_memory *memory, td_tile *tile,
                           int64_t rows, int64_t panels) {
    const td_isa *isa = job->formula.isa;
    int height = isa->tile_rows[TD_DIVIDE_UP((int)tile->columns, isa->lanes)];
    float *sums = tile->out;
    stream *next = memory->streams, *last = next + STREAM_COUNT - 1;
    uintptr_t pace = choose_pace(memory, TD_DIVIDE_UP(rows, height) * tile->depth, panels);
    int64_t each = (int64_t)pace * tile->depth;
    for (const row_run *run = memory->runs; run < memory->runs + memory->run_count; run++) {
        tile->offsets = run->copied ? memory->plain_steps : memory->steps;
        for (int64_t r = run->first, end = r + run->count; r < end; r += tile->row_count) {
            while (next < last && !bytes_left(next))
                next++;
            tile->rows = memory->rows + r;
            tile->out = sums + r * tile->columns;
            tile->row_count = end - r;
            tile->upcoming = (uintptr_t)tile->panel;
            tile->pace = 0;
            if (each && bytes_left(next)) {
                int64_t tiles =
                    TD_MIN(TD_DIVIDE_UP(bytes_left(next), each), TD_DIVIDE_UP(end - r, height));
                tile->row_count = TD_MIN(tiles * height, end - r);
                tile->upcoming = next->at;
                tile->pace = pace;
                next->at += (uintptr_t)(tiles * each);
            }
            (job->product->pairs ? isa->multiply_pairs : isa->multiply)(tile);
            for (int i = 0; i < 2; i++)
                tile->epilogue[i].at += (uintptr_t)tile->row_count * tile->epilogue[i].pitch;
        }
    }
    tile->out = sums;
}

static void multiply_block(const product_job *job, product_memory *memory, td_evaluator *evaluator,
                           int64_t group, td_block block) {
    const td_product *product = job->product;
    const td_panels *panels = &job->panels;
    int64_t run, matrix = td_plane_locate(&product->matrices, group, &run);
    const float *packed = product->packed + matrix * product->depth * panels->padded;
    int64_t out_row = block.row + group * product->group_rows, end = block.column + block.columns;
    td_plane_offsets(&product->origins, out_row, block.rows, memory->origins);
    find_runs(job, memory, block.row, block.rows);
    plan_streams(job, memory, block);
    int64_t left =
        TD_DIVIDE_UP(product->depth, job->block_depth) * TD_DIVIDE_UP(block.columns, panels->width);
    for (int64_t from = 0; from < product->depth; from += job->block_depth) {
        if (from && td_cpu_should_stop(job->stop))
            return;
        int64_t depth = TD_MIN(job->block_depth, product->depth - from);
        bool last = from + depth == product->depth;
        stage_input(job, memory, group, block, from, depth);
        for (int64_t column = block.column; column < end; column += panels->width) {
            int64_t width = TD_MIN(panels->width, panels->padded - column);
            td_block part = {out_row, block.rows, column + group * product->group_columns,
                             TD_MIN(width, product->columns - column)};
            td_tile tile = {.panel = packed + column * product->depth + from * width,
                            .out = memory->sums,
                            .depth = depth,
                            .columns = part.columns,
                            .accumulate = from > 0};
            if (depth < product->depth)
                tile.out += (column - block.column) * block.rows;
            const float *next =
                column + width < end ? tile.panel + product->depth * width
                : last               ? tile.panel + depth * width
                       : packed + block.column * product->depth + (from + depth) * panels->width;
            if (job->fetch_weights)
                memory->streams[WEIGHTS] = stream_of(next, depth * width * (int64_t)sizeof *next);
            if (last) {
                tile.epilogue[0] = rows_ahead(&job->formula.output, &part);
                tile.epilogue[1] = rows_ahead(job->residual, &part);
            }
            multiply_panel(job, memory, &tile, block.rows, left--);
            if (last)
                td_evaluate_out(evaluator, &part, tile.out, sizeof(float));
        }
    }
}

static void multiply_items(void *argument, int64_t begin, int64_t end, char *scratch) {
    const product_job *job = argument;
    const td_product *product = job->product;
    product_memory *memory = (product_memory *)(scratch + TD_FORMULA_BYTES);
    td_evaluator evaluator;
    td_evaluator_start(&evaluator, &job->formula, scratch);
    memory->steps_from = -1;
    for (int64_t k = 0; product->padding && k < job->block_depth; k++)
        memory->plain_steps[k] = k;
    int64_t blocks = job->row_blocks * job->column_blocks;
    int64_t inner = job->weights_outside ? job->row_blocks : job->column_blocks;
    int64_t columns = job->block_panels * job->panels.width;
    for (int64_t item = begin; item < end; item++) {
        int64_t group = job->groups_inside ? item % product->groups : item / blocks;
        int64_t number = job->groups_inside ? item / product->groups : item % blocks;
        int64_t major = number / inner, minor = number % inner;
        int64_t row = (job->weights_outside ? minor : major) * job->block_rows;
        int64_t column = (job->weights_outside ? major : minor) * columns;
        multiply_block(job, memory, &evaluator, group,
                       (td_block){row, TD_MIN(job->block_rows, product->rows - row), column,
                                  TD_MIN(columns, product->columns - column)});
    }
}

/* The size of the pieces when `total` is cut evenly, in multiples of `unit`, into `most` or less.
 */
static int64_t even_piece(int64_t total, int64_t most, int64_t unit) {
    int64_t piece = TD_DIVIDE_UP(total, TD_DIVIDE_UP(total, most));
    return TD_ROUND_UP(piece, unit);
}

/* Every sum is taken in the same order however the rows and columns are cut. */
void td_product_run(td_cpu_context *context, const td_product *product,
                    const td_cpu_call *epilogue) {
    const td_isa *isa = context->isa;
    product_job job;
    td_formula_compile(&job.formula, isa, epilogue);
    job.product = product;
    job.stop = context->stop;
    job.residual = find_residual(&job.formula);
    job.panels = td_panels_for(isa, product->columns);
    job.block_depth = even_piece(product->depth, BLOCK_DEPTH, TD_MAX_LANES);
    int64_t most_rows = BLOCK_ROWS, most_panels = BLOCK_COLUMNS / job.panels.width;
    int64_t height = isa->tile_rows[job.panels.width / isa->lanes];
    int64_t wanted = 6 * (int64_t)context->device->info.compute_units, items;
    int64_t fewest_panels = product->padding ? 2 * TD_MAX_PANEL / job.panels.width : 1;
    for (;;) {
        job.block_rows = even_piece(product->rows, most_rows, height);
        job.block_panels = even_piece(job.panels.count, most_panels, 1);
        job.row_blocks = TD_DIVIDE_UP(product->rows, job.block_rows);
        job.column_blocks = TD_DIVIDE_UP(job.panels.count, job.block_panels);
        items = product->groups * job.row_blocks * job.column_blocks;
        if (items < wanted && most_panels > fewest_panels)
            most_panels /= 2;
        else if (items < wanted / 3 && most_rows > BLOCK_ROWS / 4)
            most_rows /= 2;
        else
            break;
    }
    job.fetch_weights = job.row_blocks <= 4 || product->depth * product->columns > CACHED_WEIGHTS;
    job.weights_outside =
        product->columns >= product->rows && product->depth * product->columns > CACHED_WEIGHTS;
    job.groups_inside = product->group_columns && !job.weights_outside;
    /* With few rows, reading the weights takes longer than the arithmetic. */
    double sums = (double)(TD_MAX(TD_MIN(job.block_rows, product->rows), 6) * job.block_panels *
                           job.panels.width);
    td_cpu_parallel(context, multiply_items, &job, items,
                    200 + sums * (job.formula.cost + 0.4 * (double)product->depth / isa->lanes));
}

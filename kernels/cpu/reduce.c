/* TD_REDUCE. Values are joined pairwise, in an order that depends only on shapes and strides. */
#include "kernels/cpu/formula.h"

#include <stdlib.h>
#include <string.h>

enum {
    SHORT_RUN = 32,     /* a reduced axis shorter than this is not worth being the inner one */
    WIDEST_STRIP = 256, /* of outputs that are reduced side by side */
    PART_BLOCKS = 64,   /* in each part of a long reduction with few outputs */
    ENOUGH_ITEMS = 32,
    MAX_LEVELS = 64,
};

/* The inputs are planes with `rows` rows for each of `groups` groups. Either the columns are
 * reduced too and a group gives one output, or they are kept and it gives a row of them. */
typedef struct reduce_job {
    td_formula formula;
    const td_stop *stop;
    td_reduction reduction;
    td_dtype dtype, working, stored;
    bool across; /* the columns are reduced */
    int64_t groups, rows, columns, block_rows, block_columns;
    int64_t strips; /* of kept columns */
    int64_t blocks; /* that make up one strip of outputs */
    int64_t parts, part_blocks;
    td_plane target; /* a row for each part of each group */
} reduce_job;

typedef struct reduce_memory {
    _Alignas(64) char block[TD_BLOCK_BYTES];
    char levels[MAX_LEVELS * WIDEST_STRIP * 16];
} reduce_memory;

static td_block block_at(const reduce_job *job, int64_t group, int64_t strip, int64_t number) {
    if (job->across) {
        int64_t per_row = TD_DIVIDE_UP(job->columns, job->block_columns);
        strip = number % per_row;
        number /= per_row;
    }
    int64_t row = number * job->block_rows, column = strip * job->block_columns;
    return (td_block){group * job->rows + row, TD_MIN(job->block_rows, job->rows - row), column,
                      TD_MIN(job->block_columns, job->columns - column)};
}

static void join(const reduce_job *job, void *out, const void *a, const void *b, int64_t count) {
    td_cpu_apply(job->formula.isa, td_cpu_joiner(job->reduction), job->working, out, a, b, count);
}

/* Joins `rows` rows of `width` values into `out`, halving their number each time. */
static void fold(const reduce_job *job, char *out, const char *values, int64_t rows, int64_t width,
                 char *spare) {
    int64_t bytes = width * (int64_t)td_dtype_size(job->working);
    while (rows > 2) {
        int64_t half = rows / 2;
        join(job, spare, values, values + half * bytes, half * width);
        if (rows % 2)
            join(job, spare, spare, values + (rows - 1) * bytes, width);
        values = spare;
        rows = half;
    }
    if (rows == 2)
        join(job, out, values, values + bytes, width);
    else
        memcpy(out, values, (size_t)bytes);
}

/* Leaves the outputs at the start of memory->levels. Each level holds the fold of twice as many
 * blocks as the one after it, or more, like the digits of a binary counter. */
static void fold_blocks(const reduce_job *job, td_evaluator *evaluator, reduce_memory *memory,
                        int64_t group, int64_t strip, int64_t part, int64_t width) {
    int64_t first = part * job->part_blocks, count = TD_MIN(job->part_blocks, job->blocks - first);
    int64_t bytes = width * (int64_t)td_dtype_size(job->working);
    char *top = memory->levels;
    for (int64_t done = 1; done <= count; done++, top += bytes) {
        if (done % PART_BLOCKS == 0 && td_cpu_should_stop(job->stop))
            return;
        td_block block = block_at(job, group, strip, first + done - 1);
        const char *values = td_evaluate(evaluator, block, NULL, NULL);
        if (job->dtype != job->working) {
            td_cpu_cast_block(job->formula.isa, job->working, memory->block, job->dtype, values,
                              block.rows * block.columns);
            values = memory->block;
        }
        fold(job, top, values, job->across ? block.rows * block.columns : block.rows, width,
             memory->block);
        for (int64_t carry = done; top > memory->levels && (carry % 2 == 0 || done == count);
             carry /= 2, top -= bytes)
            join(job, top - bytes, top - bytes, top, width);
    }
}

/* Leaves the indices at the start of memory->levels. */
static void find_extremes(const reduce_job *job, td_evaluator *evaluator, reduce_memory *memory,
                          int64_t group, int64_t strip, int64_t width) {
    int64_t *where = (int64_t *)memory->levels, seen = 0;
    uint64_t *best = (uint64_t *)where + width, *keys = (uint64_t *)memory->block;
    memset(where, 0, (size_t)width * 2 * sizeof *where);
    for (int64_t number = 0; number < job->blocks; number++) {
        if ((number + 1) % PART_BLOCKS == 0 && td_cpu_should_stop(job->stop))
            return;
        td_block block = block_at(job, group, strip, number);
        int64_t count = block.rows * block.columns;
        td_cpu_keys(keys, job->dtype, td_evaluate(evaluator, block, NULL, NULL), count,
                    job->reduction == TD_ARGMIN);
        for (int64_t j = 0; j < width; j++) {
            for (int64_t i = j; i < count; i += width) {
                if (keys[i] > best[j]) {
                    best[j] = keys[i];
                    where[j] = seen + i / width;
                }
            }
        }
        seen += count / width;
    }
}

static bool gives_indices(td_reduction reduction) {
    return reduction == TD_ARGMAX || reduction == TD_ARGMIN;
}

static void reduce_items(void *argument, int64_t begin, int64_t end, char *scratch) {
    const reduce_job *job = argument;
    reduce_memory *memory = (reduce_memory *)(scratch + TD_FORMULA_BYTES);
    td_evaluator evaluator;
    td_evaluator_start(&evaluator, &job->formula, scratch);
    for (int64_t item = begin; item < end; item++) {
        int64_t strip = item % job->strips, row = item / job->strips, group = row / job->parts;
        int64_t column = strip * job->block_columns;
        int64_t width = job->across ? 1 : TD_MIN(job->block_columns, job->columns - column);
        const char *values = memory->levels;
        if (gives_indices(job->reduction)) {
            find_extremes(job, &evaluator, memory, group, strip, width);
        } else {
            fold_blocks(job, &evaluator, memory, group, strip, row % job->parts, width);
            if (job->stored != job->working) {
                td_cpu_cast(job->stored, memory->block, job->working, values, width);
                values = memory->block;
            }
        }
        td_plane_store(job->formula.isa, &job->target, (td_block){row, 1, column, width}, values);
    }
}

/* Merges the axes that `axes` picks, in `order`, across views that have one shape. */
static void pick_axes(const td_view *views, int count, const int *order, unsigned axes,
                      td_view *out) {
    for (int i = 0; i < count; i++) {
        out[i] = (td_view){.offset = views[i].offset};
        for (int at = 0; at < views[0].rank; at++) {
            if (axes >> order[at] & 1) {
                out[i].shape[out[i].rank] = views[0].shape[order[at]];
                out[i].strides[out[i].rank++] = views[i].strides[order[at]];
            }
        }
    }
    td_view_coalesce(out, count);
}

static void add_axes(td_view *view, const td_view *from, int begin, int end) {
    for (int axis = begin; axis < end; axis++) {
        view->shape[view->rank] = from->shape[axis];
        view->strides[view->rank++] = from->strides[axis];
    }
}

/* The input that has the most distinct elements, whose layout decides the order of the work. */
static const td_view *leading_view(const td_cpu_call *call) {
    const td_view *leader = call->space;
    int64_t most = 0;
    for (int i = 0; i < call->input_count; i++) {
        const td_view *view = &call->inputs[i].view;
        int64_t distinct = 1;
        for (int axis = 0; axis < view->rank; axis++)
            distinct *= view->strides[axis] ? view->shape[axis] : 1;
        if (distinct > most) {
            most = distinct;
            leader = view;
        }
    }
    return leader;
}

/* Reorders the axes of the call's inputs as reduce_job describes. Its output gets the kept axes. */
static void arrange(td_cpu_call *call, reduce_job *job) {
    td_view views[TD_MAX_INPUTS + 2], kept[TD_MAX_INPUTS + 2], reduced[TD_MAX_INPUTS + 2];
    int order[TD_MAX_RANK], count = call->input_count + 2, inner = -1;
    unsigned axes = call->settings->axes;
    views[0] = (td_view){.rank = call->space->rank};
    memcpy(views[0].shape, call->space->shape, sizeof views[0].shape);
    for (int i = 1; i < count; i++)
        views[i] = i < count - 1 ? call->inputs[i - 1].view : call->output.view;
    const td_view *leader = leading_view(call);
    td_view_order(leader, order);
    for (int at = 0; at < leader->rank; at++)
        if (leader->shape[order[at]] > 1 && (leader->strides[order[at]] || inner < 0))
            inner = order[at];
    pick_axes(views, count, order, ~axes, kept);
    pick_axes(views, count - 1, order, axes, reduced);

    int64_t outputs = td_view_count(kept), each = td_view_count(reduced);
    int last = kept->rank - 1;
    job->across = last < 0 || (axes >> inner & 1 && each >= SHORT_RUN);
    job->columns = !job->across    ? kept->shape[last]
                   : reduced->rank ? reduced->shape[reduced->rank - 1]
                                   : 1;
    job->groups = job->across ? outputs : outputs / job->columns;
    job->rows = job->across ? each / job->columns : each;
    int outer = job->across ? kept->rank : last;
    for (int i = 1; i < count - 1; i++) {
        td_view *view = &call->inputs[i - 1].view;
        view->rank = 0;
        add_axes(view, &kept[i], 0, outer);
        add_axes(view, &reduced[i], 0, reduced->rank);
        add_axes(view, &kept[i], outer, kept->rank);
    }
    call->output.view = kept[count - 1];
    /* Something is reduced, so there is room for this axis. */
    if (job->across)
        add_axes(&call->output.view, &(td_view){.shape = {1}}, 0, 1);
}

static void fill_identity(td_cpu_context *context, const td_cpu_call *call) {
    uint8_t identity = call->settings->reduction == TD_PROD;
    td_cpu_array constant = {(char *)&identity, TD_UINT8, call->output.view};
    constant.view.offset = 0;
    memset(constant.view.strides, 0, sizeof constant.view.strides);
    td_cpu_convert(context, &call->output, &constant);
}

/* Reduces the parts, which are dense as (groups, parts, outputs of a group), into `output`. */
static td_status join_parts(td_cpu_context *context, const reduce_job *job, td_cpu_array parts,
                            td_cpu_array output) {
    int last = output.view.rank - 1;
    td_view space = output.view;
    space.shape[last] = job->parts;
    add_axes(&space, &output.view, last, last + 1);
    parts.view = space = td_view_dense(space.rank, space.shape);
    add_axes(&output.view, &output.view, last, last + 1);
    output.view.shape[last] = 1;
    td_settings settings = {.reduction = job->reduction, .axes = 1U << last};
    td_expression value = {1, {{TD_TERM_INPUT, .dtype = parts.dtype}}};
    td_cpu_call call = {TD_REDUCE, &settings, &space, &value, NULL, output, 1, {parts}};
    return td_cpu_dispatch(context, &call);
}

td_status td_cpu_reduce(td_cpu_context *context, const td_cpu_call *call) {
    if (td_view_count(call->space) == 0) {
        fill_identity(context, call);
        return TD_OK;
    }
    reduce_job job;
    td_cpu_call arranged = *call;
    arrange(&arranged, &job);
    td_formula_compile(&job.formula, context->isa, &arranged);
    job.stop = context->stop;
    job.reduction = call->settings->reduction;
    job.dtype = call->expression->terms[call->expression->count - 1].dtype;
    job.working = td_cpu_working_type(job.dtype);
    job.block_columns = TD_MIN(job.columns, job.across ? TD_BLOCK : WIDEST_STRIP);
    job.block_rows = TD_MIN(job.rows, td_block_rows(job.block_columns));
    int64_t per_row = TD_DIVIDE_UP(job.columns, job.block_columns);
    job.strips = job.across ? 1 : per_row;
    job.blocks = TD_DIVIDE_UP(job.rows, job.block_rows) * (job.across ? per_row : 1);

    bool split = job.groups * job.strips < ENOUGH_ITEMS && !gives_indices(job.reduction) &&
                 arranged.output.view.rank < TD_MAX_RANK;
    job.part_blocks = split ? TD_MAX(PART_BLOCKS, job.blocks / 1024) : job.blocks;
    job.parts = TD_DIVIDE_UP(job.blocks, job.part_blocks);
    td_cpu_array target = arranged.output;
    if (job.parts > 1) {
        td_view shape = {2, .shape = {job.groups * job.parts, job.across ? 1 : job.columns}};
        TD_TRY(td_cpu_temporary(context, job.working, &shape, &target));
    }
    job.target = td_plane_of(&target);
    job.stored = target.dtype;
    double block_cost = 100 + job.formula.cost * (double)(job.block_rows * job.block_columns);
    td_cpu_parallel(context, reduce_items, &job, job.groups * job.parts * job.strips,
                    block_cost * (double)TD_MIN(job.blocks, job.part_blocks));
    return job.parts > 1 ? join_parts(context, &job, target, arranged.output) : TD_OK;
}

/* TD_MAP. */
#include "kernels/cpu/formula.h"

#include <stdlib.h>

enum { TRANSPOSED_COLUMNS = 32 };

typedef struct map_job {
    td_formula formula;
    int64_t rows, columns, block_rows, block_columns, blocks_across;
} map_job;

static void map_blocks(void *argument, int64_t begin, int64_t end, char *scratch) {
    const map_job *job = argument;
    td_evaluator evaluator;
    td_evaluator_start(&evaluator, &job->formula, scratch);
    int64_t row = begin / job->blocks_across * job->block_rows;
    int64_t column = begin % job->blocks_across * job->block_columns;
    for (int64_t item = begin; item < end; item++) {
        td_block block = {row, TD_MIN(job->block_rows, job->rows - row), column,
                          TD_MIN(job->block_columns, job->columns - column)};
        td_evaluate_out(&evaluator, &block, NULL, 0);
        column += job->block_columns;
        if (column >= job->columns) {
            column = 0;
            row += job->block_rows;
        }
    }
}

/* An axis along which an input is dense, though it is not along the last; or -1. */
static int crossing_axis(const td_view *views, int count) {
    int last = views[0].rank - 1;
    for (int i = 1; i < count && last > 0; i++)
        for (int axis = 0; axis < last && llabs(views[i].strides[last]) > 4; axis++)
            if (llabs(views[i].strides[axis]) == 1)
                return axis;
    return -1;
}

td_status td_cpu_map(td_cpu_context *context, const td_cpu_call *call) {
    td_view views[TD_MAX_INPUTS + 1];
    int order[TD_MAX_RANK], count = call->input_count + 1;
    td_view_order(&call->output.view, order);
    for (int i = 0; i < count; i++)
        views[i] = td_view_permute(i ? &call->inputs[i - 1].view : &call->output.view, order);
    td_view_coalesce(views, count);

    /* A transposed input is read in square blocks, so that no cache line is fetched twice. */
    int rank = views[0].rank, crossing = crossing_axis(views, count);
    for (int axis = 0; axis < rank; axis++)
        order[axis] = crossing < 0 || axis < crossing || axis == rank - 1 ? axis
                      : axis == rank - 2                                  ? crossing
                                                                          : axis + 1;
    td_cpu_call arranged = *call;
    for (int i = 0; i < count; i++)
        (i ? &arranged.inputs[i - 1] : &arranged.output)->view = td_view_permute(&views[i], order);

    map_job job;
    td_formula_compile(&job.formula, context->isa, &arranged);
    job.columns = rank ? views[0].shape[rank - 1] : 1;
    job.rows = td_view_count(&views[0]) / job.columns;
    job.block_columns = TD_MIN(job.columns, crossing < 0 ? TD_BLOCK : TRANSPOSED_COLUMNS);
    job.block_rows = TD_MIN(job.rows, td_block_rows(job.block_columns));
    job.blocks_across = TD_DIVIDE_UP(job.columns, job.block_columns);
    td_cpu_parallel(context, map_blocks, &job,
                    TD_DIVIDE_UP(job.rows, job.block_rows) * job.blocks_across,
                    job.formula.cost * (double)(job.block_rows * job.block_columns));
    return TD_OK;
}

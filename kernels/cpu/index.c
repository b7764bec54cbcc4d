/* TD_GATHER and TD_SCATTER. */
#include "kernels/cpu/formula.h"

#include <inttypes.h>
#include <string.h>

/* `values` and `indices` have one shape. So has `table`, which stays at 0 on the indexed axis. */
typedef struct index_job {
    const td_cpu_context *context;
    const td_cpu_call *call;
    td_plane values, indices, table;
    int64_t rows, columns, pieces; /* of a row */
    int64_t length, stride;        /* of the indexed axis */
    atomic_int_fast64_t failed;    /* the first item with an index out of range */
} index_job;

static void start(index_job *job, const td_cpu_context *context, const td_cpu_call *call,
                  const td_cpu_array *values, const td_cpu_array *table) {
    int axis = call->settings->axis;
    td_view views[3] = {values->view, call->inputs[1].view, table->view};
    views[2].shape[axis] = values->view.shape[axis];
    views[2].strides[axis] = 0;
    /* A gather may go in any order, so it follows the memory that it writes. */
    int order[TD_MAX_RANK];
    td_view_order(&values->view, order);
    for (int i = 0; i < 3 && call->primitive == TD_GATHER; i++)
        views[i] = td_view_permute(&views[i], order);
    td_view_coalesce(views, 3);
    job->context = context;
    job->call = call;
    job->values = td_plane_of(&(td_cpu_array){values->data, values->dtype, views[0]});
    job->indices =
        td_plane_of(&(td_cpu_array){call->inputs[1].data, call->inputs[1].dtype, views[1]});
    job->table = td_plane_of(&(td_cpu_array){table->data, table->dtype, views[2]});
    job->columns = views[0].rank ? views[0].shape[views[0].rank - 1] : 1;
    job->rows = td_view_count(views) / job->columns;
    job->pieces = TD_DIVIDE_UP(job->columns, TD_BLOCK);
    job->length = table->view.shape[axis];
    job->stride = table->view.strides[axis];
    atomic_init(&job->failed, INT64_MAX);
}

static td_block block_of(const index_job *job, int64_t item) {
    int64_t column = item % job->pieces * TD_BLOCK;
    return (td_block){item / job->pieces, 1, column, TD_MIN(TD_BLOCK, job->columns - column)};
}

/* Turns a block's indices into offsets within the table, or into just one if they are all the same
 * element. On a bad index, returns false and leaves it in offsets[0]. */
static bool resolve(const index_job *job, td_block block, int64_t *offsets) {
    const char *first = td_plane_at(&job->indices, block.row, block.column);
    int64_t step = job->indices.column_stride, count = step ? block.columns : 1;
    for (int64_t i = 0; i < count; i++) {
        int64_t index = job->indices.size == 4 ? ((const int32_t *)first)[i * step]
                                               : ((const int64_t *)first)[i * step];
        if (index < -job->length || index >= job->length) {
            offsets[0] = index;
            return false;
        }
        offsets[i] =
            (index < 0 ? index + job->length : index) * job->stride + i * job->table.column_stride;
    }
    return true;
}

static inline void move_element(char *to, const char *from, int64_t size) {
    switch (size) {
    case 1: *to = *from; break;
    case 2: memcpy(to, from, 2); break;
    case 4: memcpy(to, from, 4); break;
    case 8: memcpy(to, from, 8); break;
    default: memcpy(to, from, 16);
    }
}

static void gather_block(const index_job *job, td_block block, const int64_t *offsets) {
    char *to = td_plane_at(&job->values, block.row, block.column);
    const char *table = td_plane_at(&job->table, block.row, block.column);
    int64_t size = job->values.size, step = job->values.column_stride;
    if (job->indices.column_stride == 0)
        td_cpu_copy(job->context->isa, size, to, 0, step, table + offsets[0] * size, 0,
                    job->table.column_stride, 1, block.columns);
    else
        for (int64_t i = 0; i < block.columns; i++)
            move_element(to + i * step * size, table + offsets[i] * size, size);
}

static void scatter_block(const index_job *job, td_block block, const int64_t *offsets) {
    const char *from = td_plane_at(&job->values, block.row, block.column);
    char *table = td_plane_at(&job->table, block.row, block.column);
    int64_t size = job->values.size, step = job->values.column_stride;
    bool shared = job->indices.column_stride == 0;
    int64_t run = shared && step == 1 && job->table.column_stride == 1 ? block.columns : 1;
    td_reduction reduction = job->call->settings->reduction;
    for (int64_t i = 0; i < block.columns; i += run) {
        char *to = table + (shared ? offsets[0] + i * job->table.column_stride : offsets[i]) * size;
        if (reduction == TD_LAST)
            memcpy(to, from + i * step * size, (size_t)(run * size));
        else
            td_cpu_apply(job->context->isa, td_cpu_joiner(reduction), job->call->output.dtype, to,
                         to, from + i * step * size, run);
    }
}

static void index_items(void *argument, int64_t begin, int64_t end, char *scratch) {
    index_job *job = argument;
    int64_t *offsets = (int64_t *)scratch;
    for (int64_t item = begin; item < end; item++) {
        td_block block = block_of(job, item);
        if (!resolve(job, block, offsets)) {
            int_fast64_t known = job->failed;
            while (item < known && !atomic_compare_exchange_weak(&job->failed, &known, item))
                continue;
            return;
        }
        if (job->call->primitive == TD_GATHER)
            gather_block(job, block, offsets);
        else
            scatter_block(job, block, offsets);
    }
}

static td_status report(const index_job *job) {
    int64_t *offsets = (int64_t *)job->context->scratch;
    if (job->failed == INT64_MAX || resolve(job, block_of(job, job->failed), offsets))
        return TD_OK;
    return td_trap(job->context->error, TD_FAULT_INDEX,
                   "%s: index %" PRId64 " is out of range for an axis of size %" PRId64,
                   td_primitive_name(job->call->primitive), offsets[0], job->length);
}

td_status td_cpu_gather(td_cpu_context *context, const td_cpu_call *call) {
    index_job job;
    start(&job, context, call, &call->output, &call->inputs[0]);
    td_cpu_parallel(context, index_items, &job, job.rows * job.pieces,
                    30 + (double)TD_MIN(job.columns, TD_BLOCK) *
                             (job.indices.column_stride ? 2 : 0.3));
    return report(&job);
}

/* On one thread, since any two updates may meet. */
td_status td_cpu_scatter(td_cpu_context *context, const td_cpu_call *call) {
    enum { POLL = 256 };
    if (td_view_count(&call->inputs[0].view) == 0)
        return TD_OK;
    index_job job;
    start(&job, context, call, &call->inputs[0], &call->output);
    int64_t count = job.rows * job.pieces;
    for (int64_t at = 0;
         at < count && job.failed == INT64_MAX && !td_cpu_should_stop(context->stop); at += POLL)
        index_items(&job, at, TD_MIN(at + POLL, count), context->scratch);
    return report(&job);
}

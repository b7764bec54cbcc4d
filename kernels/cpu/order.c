/* TD_SCAN and TD_ARGSORT, which depend on the order within each row. */
#include "kernels/cpu/formula.h"

#include <string.h>

typedef struct row_job {
    const td_cpu_context *context;
    const td_cpu_call *call;
    td_plane input, output;
    int64_t rows, columns;
    char *memory; /* for sorting rows too long for scratch memory */
} row_job;

static row_job start(const td_cpu_context *context, const td_cpu_call *call) {
    const td_view *view = &call->output.view;
    int64_t columns = view->rank ? view->shape[view->rank - 1] : 1;
    return (row_job){context,
                     call,
                     td_plane_of(&call->inputs[0]),
                     td_plane_of(&call->output),
                     td_view_count(view) / columns,
                     columns};
}

static bool interrupted(const row_job *job, int64_t column) {
    return column % (INT64_C(64) * TD_BLOCK) == TD_BLOCK && td_cpu_should_stop(job->context->stop);
}

static void scan_rows(void *argument, int64_t begin, int64_t end, char *scratch) {
    const row_job *job = argument;
    const td_isa *isa = job->context->isa;
    td_dtype dtype = job->call->output.dtype, working = td_cpu_working_type(dtype);
    td_elementwise operation = td_cpu_joiner(job->call->settings->reduction);
    int64_t size = (int64_t)td_dtype_size(working);
    /* The element before `values` carries the total from one block to the next. */
    char *values = scratch + TD_BLOCK_BYTES + 64;
    for (int64_t row = begin; row < end; row++) {
        for (int64_t at = 0; at < job->columns && !interrupted(job, at); at += TD_BLOCK) {
            td_block block = {row, 1, at, TD_MIN(TD_BLOCK, job->columns - at)};
            td_cpu_cast(working, values, dtype, td_plane_fetch(isa, &job->input, block, scratch),
                        block.columns);
            for (char *value = at ? values : values + size; value < values + block.columns * size;
                 value += size)
                td_cpu_apply(isa, operation, working, value, value - size, value, 1);
            memcpy(values - size, values + (block.columns - 1) * size, (size_t)size);
            td_cpu_cast(dtype, scratch, working, values, block.columns);
            td_plane_store(isa, &job->output, block, scratch);
        }
    }
}

td_status td_cpu_scan(td_cpu_context *context, const td_cpu_call *call) {
    row_job job = start(context, call);
    td_cpu_parallel(context, scan_rows, &job, job.rows, 50 + 5 * (double)job.columns);
    return TD_OK;
}

typedef struct entry {
    uint64_t key;
    int64_t index;
} entry;

static void insertion_sort(entry *entries, int64_t count) {
    for (int64_t i = 1; i < count; i++) {
        entry moving = entries[i];
        int64_t at = i;
        for (; at > 0 && entries[at - 1].key > moving.key; at--)
            entries[at] = entries[at - 1];
        entries[at] = moving;
    }
}

/* A stable radix sort that skips the bytes all keys share. Returns whichever array ends up sorted.
 */
static entry *sort(entry *entries, entry *spare, int64_t count, const td_stop *stop) {
    if (count <= 64) {
        insertion_sort(entries, count);
        return entries;
    }
    uint64_t varying = 0;
    for (int64_t i = 0; i < count; i++)
        varying |= entries[i].key ^ entries[0].key;
    for (int shift = 0; shift < 64 && !td_cpu_should_stop(stop); shift += 8) {
        if (!(varying >> shift & 255))
            continue;
        int64_t starts[257] = {0};
        for (int64_t i = 0; i < count; i++)
            starts[(entries[i].key >> shift & 255) + 1]++;
        for (int digit = 1; digit < 256; digit++)
            starts[digit] += starts[digit - 1];
        for (int64_t i = 0; i < count; i++)
            spare[starts[entries[i].key >> shift & 255]++] = entries[i];
        entry *sorted = spare;
        spare = entries;
        entries = sorted;
    }
    return entries;
}

enum { STAGING_BYTES = 2 * TD_BLOCK_BYTES };

static void sort_rows(void *argument, int64_t begin, int64_t end, char *scratch) {
    const row_job *job = argument;
    uint64_t *keys = (uint64_t *)(scratch + TD_BLOCK_BYTES);
    entry *entries = (entry *)(job->memory ? job->memory : scratch + STAGING_BYTES);
    uint64_t flip = job->call->settings->descending ? UINT64_MAX : 0;
    for (int64_t row = begin; row < end; row++) {
        for (int64_t at = 0; at < job->columns; at += TD_BLOCK) {
            td_block block = {row, 1, at, TD_MIN(TD_BLOCK, job->columns - at)};
            td_cpu_keys(keys, job->call->inputs[0].dtype,
                        td_plane_fetch(job->context->isa, &job->input, block, scratch),
                        block.columns, false);
            for (int64_t i = 0; i < block.columns; i++)
                entries[at + i] = (entry){keys[i] ^ flip, at + i};
        }
        entry *sorted = sort(entries, entries + job->columns, job->columns, job->context->stop);
        int64_t *out = (int64_t *)td_plane_at(&job->output, row, 0);
        for (int64_t i = 0; i < job->columns; i++)
            out[i * job->output.column_stride] = sorted[i].index;
    }
}

td_status td_cpu_argsort(td_cpu_context *context, const td_cpu_call *call) {
    row_job job = start(context, call);
    if ((size_t)job.columns <= (TD_SCRATCH_BYTES - STAGING_BYTES) / (2 * sizeof(entry))) {
        td_cpu_parallel(context, sort_rows, &job, job.rows, 50 + 30 * (double)job.columns);
        return TD_OK;
    }
    td_cpu_array memory;
    td_view shape = {2, .shape = {job.columns, 2 * sizeof(entry)}};
    TD_TRY(td_cpu_temporary(context, TD_UINT8, &shape, &memory));
    job.memory = memory.data;
    for (int64_t row = 0; row < job.rows && !td_cpu_should_stop(context->stop); row++)
        sort_rows(&job, row, row + 1, context->scratch);
    return TD_OK;
}

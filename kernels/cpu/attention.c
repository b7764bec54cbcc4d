/* TD_ATTENTION, with a running softmax over blocks of keys.
 *
 * In float32 everything is transposed, with a query in each lane. Then the queries and the weights
 * are panels as they stand, keys and values are read where they lie, and no sum crosses lanes. */
#include "kernels/cpu/formula.h"

#include <math.h>
#include <string.h>

enum { BLOCK_KEYS = 96, MAX_HEAD = 4096 };

typedef struct attention_job {
    const td_isa *isa;
    const td_stop *stop;
    const td_settings *settings;
    td_plane queries, keys, values, mask, output; /* the mask's data is NULL if there is none */
    int64_t m, n, d, e;
    int64_t key_step, value_step, block_queries, blocks;
} attention_job;

typedef struct attention_memory {
    _Alignas(64) float peak[TD_MAX_PANEL], total[TD_MAX_PANEL];
    float scores[BLOCK_KEYS * TD_MAX_PANEL], bias[BLOCK_KEYS * TD_MAX_PANEL];
    int64_t key_offsets[MAX_HEAD], value_offsets[BLOCK_KEYS];
    const float *rows[MAX_HEAD];
    float queries[MAX_HEAD * TD_MAX_PANEL], sums[MAX_HEAD * TD_MAX_PANEL];
} attention_memory;

_Static_assert(sizeof(attention_memory) <= TD_SCRATCH_BYTES, "fits scratch");

/* Copies a block of one batch, transposed, into rows `width` long. */
static void load_turned(const td_isa *isa, const td_plane *plane, td_block block, float *out,
                        int64_t width) {
    if (block.rows < width)
        memset(out, 0, (size_t)(block.columns * width) * sizeof *out);
    td_cpu_copy(isa, sizeof *out, (char *)out, 1, width,
                td_plane_at(plane, block.row, block.column), td_plane_step(plane),
                plane->column_stride, block.rows, block.columns);
}

static void multiply(const td_isa *isa, td_tile tile) {
    tile.upcoming = (uintptr_t)tile.panel;
    isa->multiply(&tile);
}

/* The rows of `block` are queries, counted through all batches, and its columns are keys. */
static void score(const attention_job *job, attention_memory *memory, int64_t batch, td_block block,
                  int64_t width) {
    const td_isa *isa = job->isa;
    int64_t count = block.columns * width;
    if (job->d > 0) {
        const float *keys =
            (const float *)td_plane_at(&job->keys, batch * job->n + block.column, 0);
        for (int64_t j = 0; j < block.columns; j++)
            memory->rows[j] = keys + j * job->key_step;
    }
    multiply(isa, (td_tile){memory->rows, memory->key_offsets, memory->queries, memory->scores,
                            block.columns, job->d, width, false});
    isa->standardize(memory->scores, memory->scores, count, 0, (float)job->settings->scale);
    if (job->mask.data) {
        load_turned(isa, &job->mask, block, memory->bias, width);
        isa->apply(TD_ADD, TD_FLOAT32, memory->scores, memory->scores, memory->bias, count);
    }
    int64_t lead = block.column - (block.row - batch * job->m);
    for (int64_t j = 0; job->settings->causal && j < block.columns; j++)
        for (int64_t i = 0; i < TD_MIN(lead + j, width); i++)
            memory->scores[j * width + i] = -INFINITY;
}

static void attend_block(const attention_job *job, attention_memory *memory, int64_t batch,
                         int64_t first) {
    const td_isa *isa = job->isa;
    int64_t row = batch * job->m + first, rows = TD_MIN(job->block_queries, job->m - first);
    int64_t width = TD_ROUND_UP(rows, isa->lanes);
    int64_t keys = job->settings->causal ? TD_MIN(job->n, first + rows) : job->n;
    if (job->d > 0)
        load_turned(isa, &job->queries, (td_block){row, rows, 0, job->d}, memory->queries, width);
    memset(memory->sums, 0, (size_t)(job->e * width) * sizeof(float));
    for (int64_t i = 0; i < width; i++) {
        memory->peak[i] = -INFINITY;
        memory->total[i] = 0;
    }
    for (int64_t key = 0; key < keys; key += BLOCK_KEYS) {
        if (key % (INT64_C(64) * BLOCK_KEYS) == BLOCK_KEYS && td_cpu_should_stop(job->stop))
            return;
        int64_t count = TD_MIN(BLOCK_KEYS, keys - key);
        score(job, memory, batch, (td_block){row, rows, key, count}, width);
        isa->weigh(memory->scores, count, width, memory->peak, memory->total, memory->sums, job->e);
        const float *values = (const float *)td_plane_at(&job->values, batch * job->n + key, 0);
        for (int64_t j = 0; j < job->e; j++)
            memory->rows[j] = values + j * job->values.column_stride;
        multiply(isa, (td_tile){memory->rows, memory->value_offsets, memory->scores, memory->sums,
                                job->e, count, width, true});
    }
    for (int64_t i = 0; i < width; i++) {
        bool blind = memory->total[i] == 0;
        memory->total[i] = blind ? 0 : 1 / memory->total[i];
        for (int64_t j = 0; blind && j < job->e; j++)
            memory->sums[j * width + i] = 0;
    }
    for (float *sums = memory->sums; sums < memory->sums + job->e * width; sums += width)
        isa->apply(TD_MULTIPLY, TD_FLOAT32, sums, sums, memory->total, width);
    td_cpu_copy(isa, sizeof(float), td_plane_at(&job->output, row, 0), td_plane_step(&job->output),
                job->output.column_stride, (const char *)memory->sums, 1, width, rows, job->e);
}

static void attend_float32(void *argument, int64_t begin, int64_t end, char *scratch) {
    const attention_job *job = argument;
    attention_memory *memory = (attention_memory *)scratch;
    for (int64_t k = 0; k < job->d; k++)
        memory->key_offsets[k] = k * job->keys.column_stride;
    for (int64_t j = 0; j < BLOCK_KEYS; j++)
        memory->value_offsets[j] = j * job->value_step;
    for (int64_t item = begin; item < end; item++)
        attend_block(job, memory, item / job->blocks, item % job->blocks * job->block_queries);
}

static double *element(const td_plane *plane, int64_t row) {
    return (double *)td_plane_at(plane, row, 0);
}

static double score_float64(const attention_job *job, int64_t row, int64_t key) {
    double sum = 0;
    if (job->d > 0) {
        const double *q = element(&job->queries, row);
        const double *k = element(&job->keys, row / job->m * job->n + key);
        for (int64_t i = 0; i < job->d; i++)
            sum += q[i * job->queries.column_stride] * k[i * job->keys.column_stride];
    }
    sum *= job->settings->scale;
    return job->mask.data ? sum + element(&job->mask, row)[key * job->mask.column_stride] : sum;
}

static void attend_float64(void *argument, int64_t begin, int64_t end, char *scratch) {
    (void)scratch;
    const attention_job *job = argument;
    int64_t step = job->output.column_stride;
    for (int64_t row = begin; row < end; row++) {
        double *out = element(&job->output, row), peak = -INFINITY, total = 0;
        int64_t keys = job->settings->causal ? TD_MIN(job->n, row % job->m + 1) : job->n;
        for (int64_t j = 0; j < job->e; j++)
            out[j * step] = 0;
        for (int64_t key = 0; key < keys; key++) {
            if (key % 4096 == 4095 && td_cpu_should_stop(job->stop))
                return;
            double value = score_float64(job, row, key), highest = value > peak ? value : peak;
            double shift = highest == -INFINITY ? 0 : highest;
            double decay = exp(peak - shift), weight = exp(value - shift);
            const double *v = element(&job->values, row / job->m * job->n + key);
            for (int64_t j = 0; j < job->e; j++)
                out[j * step] = out[j * step] * decay + weight * v[j * job->values.column_stride];
            total = total * decay + weight;
            peak = highest;
        }
        for (int64_t j = 0; j < job->e; j++)
            out[j * step] = total == 0 ? 0 : out[j * step] / total;
    }
}

td_status td_cpu_attention(td_cpu_context *context, const td_cpu_call *call) {
    const td_view *out = &call->output.view, *keys = &call->inputs[1].view;
    int last = out->rank - 1;
    attention_job job = {context->isa,
                         context->stop,
                         call->settings,
                         .queries = td_plane_of(&call->inputs[0]),
                         .keys = td_plane_of(&call->inputs[1]),
                         .values = td_plane_of(&call->inputs[2]),
                         .output = td_plane_of(&call->output),
                         .m = out->shape[last - 1],
                         .n = keys->shape[last - 1],
                         .d = keys->shape[last],
                         .e = out->shape[last]};
    td_dtype dtype = call->output.dtype;
    td_dtype working = TD_MAX(job.d, job.e) > MAX_HEAD ? TD_FLOAT64 : td_cpu_working_type(dtype);
    if (working != dtype)
        return td_cpu_detour(context, call, working);
    if (call->input_count > 3)
        job.mask = td_plane_of(&call->inputs[3]);
    int64_t rows = td_view_count(out) / job.e;
    double row_cost = (double)job.n * (double)(job.d + job.e + 20);
    if (dtype == TD_FLOAT64) {
        td_cpu_parallel(context, attend_float64, &job, rows, 20 + row_cost);
        return TD_OK;
    }
    job.key_step = td_plane_step(&job.keys);
    job.value_step = td_plane_step(&job.values);
    job.block_queries = (int64_t)context->isa->lanes * context->isa->panel_vectors;
    job.blocks = TD_DIVIDE_UP(job.m, job.block_queries);
    td_cpu_parallel(context, attend_float32, &job, rows / job.m * job.blocks,
                    500 + 0.04 * row_cost * (double)TD_MIN(job.m + 15, job.block_queries));
    return TD_OK;
}

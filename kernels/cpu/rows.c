/* TD_SOFTMAX and TD_NORMALIZE. */
#include "kernels/cpu/formula.h"

#include <math.h>

typedef struct rows_job {
    td_formula formula;
    const td_isa *isa;
    const td_settings *settings;
    td_plane input, output;
    int64_t rows, columns;
} rows_job;

/* Gives the job an input whose rows are dense. */
static td_status start(td_cpu_context *context, const td_cpu_call *call, rows_job *job) {
    td_cpu_array input = call->inputs[0];
    int last = input.view.rank - 1;
    job->isa = context->isa;
    job->settings = call->settings;
    job->columns = last < 0 ? 1 : input.view.shape[last];
    job->rows = td_view_count(&input.view) / job->columns;
    if (job->columns > 1 && input.view.strides[last] != 1)
        TD_TRY(td_cpu_densify(context, &input, input.dtype, last));
    job->input = td_plane_of(&input);
    return TD_OK;
}

/* Kahan's compensated sum, for finite values. */
typedef struct careful_sum {
    double total, lost;
} careful_sum;

static void add(careful_sum *sum, double value) {
    double corrected = value - sum->lost, total = sum->total + corrected;
    sum->lost = isfinite(total) ? total - sum->total - corrected : 0;
    sum->total = total;
}

static void softmax_float64(double *out, const double *row, int64_t count, bool logarithm) {
    double peak = -INFINITY;
    for (int64_t i = 0; i < count; i++)
        peak = row[i] > peak ? row[i] : peak;
    careful_sum sum = {0};
    for (int64_t i = 0; i < count; i++)
        add(&sum, out[i] = exp(row[i] - peak));
    double shift = log(sum.total);
    for (int64_t i = 0; i < count; i++)
        out[i] = logarithm ? row[i] - peak - shift : out[i] / sum.total;
}

static void softmax_rows(void *argument, int64_t begin, int64_t end, char *scratch) {
    (void)scratch;
    const rows_job *job = argument;
    for (int64_t row = begin; row < end; row++) {
        void *in = td_plane_at(&job->input, row, 0), *out = td_plane_at(&job->output, row, 0);
        if (job->input.size == sizeof(float))
            job->isa->softmax(out, in, job->columns, job->settings->logarithm);
        else
            softmax_float64(out, in, job->columns, job->settings->logarithm);
    }
}

td_status td_cpu_softmax(td_cpu_context *context, const td_cpu_call *call) {
    if (td_cpu_is_half(call->output.dtype))
        return td_cpu_detour(context, call, TD_FLOAT32);
    rows_job job;
    TD_TRY(start(context, call, &job));
    td_cpu_array result = call->output;
    if (job.columns > 1 && result.view.strides[result.view.rank - 1] != 1)
        TD_TRY(td_cpu_temporary(context, result.dtype, &call->output.view, &result));
    job.output = td_plane_of(&result);
    td_cpu_parallel(context, softmax_rows, &job, job.rows, 50 + (double)job.columns);
    return td_cpu_finish(context, call, result);
}

static double mean_distance(const double *row, int64_t count, double from, bool squared) {
    careful_sum sum = {0};
    for (int64_t i = 0; i < count; i++)
        add(&sum, squared ? (row[i] - from) * (row[i] - from) : row[i] - from);
    return sum.total / (double)count;
}

typedef struct scaling {
    double mean, scale;
} scaling;

static scaling measure(const rows_job *job, const void *row) {
    double mean = 0, variance;
    if (job->input.size == sizeof(float)) {
        job->isa->moments(row, job->columns, job->settings->centre, &mean, &variance);
    } else {
        if (job->settings->centre)
            mean = mean_distance(row, job->columns, 0, false);
        variance = mean_distance(row, job->columns, mean, true);
    }
    return (scaling){mean, 1 / sqrt(variance + job->settings->epsilon)};
}

static void standardize(const rows_job *job, void *out, const void *in, int64_t count, scaling by) {
    if (job->input.size == sizeof(float))
        job->isa->standardize(out, in, count, (float)by.mean, (float)by.scale);
    else
        for (int64_t i = 0; i < count; i++)
            ((double *)out)[i] = (((const double *)in)[i] - by.mean) * by.scale;
}

static void normalize_rows(void *argument, int64_t begin, int64_t end, char *scratch) {
    const rows_job *job = argument;
    char *values = scratch + TD_FORMULA_BYTES;
    int64_t size = job->input.size, width = TD_MIN(job->columns, TD_BLOCK);
    int64_t height = td_block_rows(width);
    td_evaluator evaluator;
    td_evaluator_start(&evaluator, &job->formula, scratch);
    for (int64_t row = begin; row < end; row += height) {
        scaling by = {0};
        /* A block is several whole rows, or part of one. */
        for (int64_t column = 0; column < job->columns; column += width) {
            td_block block = {row, TD_MIN(height, end - row), column,
                              TD_MIN(width, job->columns - column)};
            for (int64_t r = 0; r < block.rows; r++) {
                const char *in = td_plane_at(&job->input, row + r, column);
                if (column == 0)
                    by = measure(job, in);
                standardize(job, values + r * width * size, in, block.columns, by);
            }
            td_evaluate_out(&evaluator, &block, values, size);
        }
    }
}

td_status td_cpu_normalize(td_cpu_context *context, const td_cpu_call *call) {
    if (td_cpu_is_half(call->inputs[0].dtype))
        return td_cpu_detour(context, call, TD_FLOAT32);
    rows_job job;
    TD_TRY(start(context, call, &job));
    td_formula_compile(&job.formula, context->isa, call);
    td_cpu_parallel(context, normalize_rows, &job, job.rows,
                    50 + (0.3 + job.formula.cost) * (double)job.columns);
    return TD_OK;
}

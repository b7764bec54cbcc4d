/* Spreads the peak kernels over the threads. */
#include "kernels/cpu/peak.h"

enum { BLOCK = TD_PEAK_READ_MULTIPLE / sizeof(float) };

typedef struct peak_job {
    const td_isa *isa;
    const td_peak_run *run;
    int lanes;
    _Atomic int64_t total; /* of the input, or of the items that were right */
} peak_job;

static void run_chains(void *context, int64_t begin, int64_t end, char *scratch) {
    (void)scratch;
    peak_job *job = context;
    int64_t right = 0;
    for (int64_t item = begin; item < end; item++)
        right += job->isa->peak_chains(job->run->dtype, (int)(item % 7), 1) ==
                 td_peak_expected(item, TD_PEAK_CHAINS, job->lanes);
    job->total += right;
}

static void read_blocks(void *context, int64_t begin, int64_t end, char *scratch) {
    (void)scratch;
    peak_job *job = context;
    const float *input = job->run->input->host;
    for (int64_t block = begin; block < end; block++)
        job->total += (int64_t)job->isa->peak_sum(input + block * BLOCK, BLOCK);
}

td_status td_cpu_peak(const td_cpu_context *context, td_peak_run *run) {
    if (run->dtype == TD_FLOAT16)
        return td_fail(context->error, TD_UNSUPPORTED, "the cpu computes float16 in float32");
    peak_job job = {context->isa, run, context->isa->lanes / (run->dtype == TD_FLOAT64 ? 2 : 1)};
    double start = td_now();
    if (run->input)
        td_cpu_parallel(context, read_blocks, &job,
                        (int64_t)(run->input->size / TD_PEAK_READ_MULTIPLE), 50e3);
    else
        td_cpu_parallel(context, run_chains, &job, run->items, 5e3);
    run->seconds = td_now() - start;
    TD_TRY(td_stop_check(run->stop, context->error));
    if (run->input) {
        run->sum = (double)job.total;
        return TD_OK;
    }
    run->operations = 2.0 * TD_PEAK_STEPS * TD_PEAK_CHAINS * job.lanes * (double)run->items;
    return job.total == run->items
               ? TD_OK
               : td_fail(context->error, TD_INTERNAL_ERROR,
                         "cpu gave a wrong result for %s arithmetic", td_dtype_name(run->dtype));
}

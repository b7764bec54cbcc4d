/* Sharing items among lanes. */
#include "kernels/cpu/lanes.h"

/* In nanoseconds: the work that is worth a thread, and the work between looks at the clock. */
enum { LEAST_LANE = 50000, STRETCH = 20000 };

typedef struct lane_job {
    td_lane_task *task;
    void *job;
    const td_stop *stop;
    int64_t count, each, stretch, bytes;
    char *memory;
} lane_job;

static void run_lanes(void *argument, int64_t begin, int64_t end, char *scratch) {
    (void)scratch;
    const lane_job *j = argument;
    for (int64_t item = begin * j->each; item < TD_MIN(end * j->each, j->count); item++) {
        if (item % j->stretch == 0 && td_cpu_should_stop(j->stop))
            return;
        j->task(j->job, item, j->memory + begin * j->bytes);
    }
}

td_status td_cpu_lanes(td_cpu_context *context, td_lane_task *task, void *job, int64_t count,
                       double cost, int64_t workspace_bytes) {
    double worthwhile = 1 + cost * (double)count / LEAST_LANE;
    int64_t lanes = TD_MIN(count, (int64_t)TD_MIN(worthwhile, context->device->info.compute_units));
    lane_job j = {task,
                  job,
                  context->stop,
                  count,
                  .each = TD_DIVIDE_UP(count, lanes),
                  .stretch = 1 + (int64_t)(STRETCH / (cost + 1)),
                  .bytes = TD_ROUND_UP(workspace_bytes, 64)};
    td_cpu_array memory;
    TD_TRY(td_cpu_temporary(context, TD_UINT8, &(td_view){2, .shape = {lanes, j.bytes}}, &memory));
    j.memory = memory.data;
    td_cpu_parallel(context, run_lanes, &j, lanes, cost * (double)j.each);
    return TD_OK;
}

/* The steps of a call's report: where each ran, why, how often and for how long. */
#include "sched/task/task.h"

#include <stdio.h>
#include <string.h>

enum { MAX_REPORTED_STEPS = 20000 };

/* It ran on the cpu if `target` declined it. */
static bool list_step(td_task *task, const char *operations, const td_device *target,
                      const char *declined) {
    td_text reason = {0};
    if (declined)
        td_text_print(&reason, "%s declined it: %s", target->info.id, declined);
    else if (target != task->placement.devices[TD_ON_TARGET])
        td_text_print(&reason, "the kernel's language needs it");
    else
        td_text_print(&reason, "%s", task->reason);
    td_report_step step = {.operations = td_duplicate(operations, strlen(operations)),
                           .reason = reason.data};
    snprintf(step.device, sizeof step.device, "%s",
             (declined ? task->recorder.cpu : target)->info.id);
    if (step.operations && !reason.failed && td_vector_push(&task->steps, step))
        return true;
    td_free(step.operations);
    td_text_free(&reason);
    return false;
}

/* Adds a run of some steps, and lists them if `key` is new. */
static td_status add_run(td_task *task, td_bytes key, const td_step_summary *steps, size_t count,
                         const td_device *target, const double *seconds, td_error *error) {
    uintptr_t after_first = (uintptr_t)td_table_get(&task->reported, key.data, key.size);
    if (!after_first) {
        if (task->steps.count >= MAX_REPORTED_STEPS)
            return TD_OK;
        after_first = task->steps.count + 1;
        for (size_t i = 0; i < count; i++)
            if (!list_step(task, steps[i].operations, target, steps[i].declined))
                return td_out_of_memory(error);
        void *mark = (void *)after_first; // NOLINT(performance-no-int-to-ptr)
        if (!td_table_put(&task->reported, key.data, key.size, mark))
            return td_out_of_memory(error);
    }
    for (size_t i = 0; i < count; i++) {
        task->steps.items[after_first - 1 + i].runs++;
        task->steps.items[after_first - 1 + i].seconds += seconds[i];
    }
    return TD_OK;
}

td_status td_report_plan(td_task *task, const td_plan *plan, const double *seconds,
                         td_error *error) {
    return add_run(task, (td_bytes){(const uint8_t *)&plan->id, sizeof plan->id}, plan->steps.items,
                   plan->steps.count, task->placement.devices[TD_ON_TARGET], seconds, error);
}

td_status td_report_launch(td_task *task, const char *name, const td_device *target,
                           const char *declined, double seconds, td_error *error) {
    if (!task->options.report)
        return TD_OK;
    struct {
        const void *target, *declined;
        char operations[128];
    } key = {target, declined};
    snprintf(key.operations, sizeof key.operations, "kernel %s", name);
    td_step_summary step = {.operations = key.operations, .declined = declined};
    return add_run(task, (td_bytes){(const uint8_t *)&key, sizeof key}, &step, 1, target, &seconds,
                   error);
}

/* The steps of a call's report: where each ran, why, how often and for how long. */
#include "sched/task/task.h"

#include <stdio.h>
#include <string.h>

enum { MAX_REPORTED_STEPS = 20000, MAX_EVENTS = 100000, MAX_SOURCE_BYTES = 16 << 20 };

/* Takes over both texts. */
static bool list_step(td_task *task, const char *operations, const td_device *device, size_t bytes,
                      td_text *reason, td_text *source) {
    if (source->size > MAX_SOURCE_BYTES - task->source_bytes)
        td_text_free(source);
    task->source_bytes += source->size;
    td_report_step step = {.operations = td_duplicate(operations, strlen(operations)),
                           .reason = reason->data,
                           .source = source->data,
                           .bytes = bytes};
    snprintf(step.device, sizeof step.device, "%s", device->info.id);
    if (step.operations && !reason->failed && !source->failed && td_vector_push(&task->steps, step))
        return true;
    td_free(step.operations);
    td_text_free(reason);
    td_text_free(source);
    return false;
}

static void explain_by_cost(const td_plan *plan, const td_step_summary *step, td_text *out) {
    const char *rival = plan->placement.devices[step->rival]->info.id;
    if (step->declined)
        td_text_print(out, "%s declined it: %s", rival, step->declined);
    else if (step->estimate <= step->rival_estimate)
        td_text_print(out, "fastest: about %.3g ms, against %.3g on %s", step->estimate * 1e3,
                      step->rival_estimate * 1e3, rival);
    else
        td_text_print(out, "going to %s would cost more than the %.3g ms it saves", rival,
                      (step->estimate - step->rival_estimate) * 1e3);
}

static bool list_stage(td_task *task, const td_plan *plan, const td_stage *stage, const char *why) {
    const td_placement *placement = &plan->placement;
    td_device *device = placement->devices[stage->side];
    for (size_t i = 0; i < stage->step_count; i++) {
        const td_step_summary *step = &plan->steps.items[stage->first_step + i];
        td_text reason = {0}, source = {0};
        if (placement->by_cost)
            explain_by_cost(plan, step, &reason);
        else if (step->declined)
            td_text_print(&reason, "%s declined it: %s",
                          placement->devices[placement->count - 1]->info.id, step->declined);
        else
            td_text_print(&reason, "%s", why);
        if (task->options.trace && device->calls->print_source)
            device->calls->print_source(device, stage->program, i, &source);
        if (!list_step(task, step->operations, device, step->bytes, &reason, &source))
            return false;
    }
    return true;
}

/* *first is the index of the first step listed for `key`, or SIZE_MAX if there is no room for
 * more. If it is the number of steps, they are still to be listed. */
static td_status find_steps(td_task *task, const void *key, size_t size, size_t *first,
                            td_error *error) {
    *first = (uintptr_t)td_table_get(&task->reported, key, size) - 1;
    if (*first != SIZE_MAX || task->steps.count >= MAX_REPORTED_STEPS)
        return TD_OK;
    *first = task->steps.count;
    void *mark = (void *)(*first + 1); // NOLINT(performance-no-int-to-ptr)
    return td_table_put(&task->reported, key, size, mark) ? TD_OK : td_out_of_memory(error);
}

static td_status add_event(td_task *task, td_report_event event, td_error *error) {
    if (event.step != TD_TRANSFER) {
        task->steps.items[event.step].runs++;
        task->steps.items[event.step].seconds += event.seconds;
    }
    event.start += task->report.seconds - task->resumed;
    if (task->options.trace && task->events.count < MAX_EVENTS &&
        !td_vector_push(&task->events, event))
        return td_out_of_memory(error);
    return TD_OK;
}

td_status td_report_plan(td_task *task, const td_plan *plan, const char *why,
                         const td_timing *timing, td_error *error) {
    size_t first;
    TD_TRY(find_steps(task, &plan->id, sizeof plan->id, &first, error));
    bool fresh = first == task->steps.count;
    task->report.memory = TD_MAX(task->report.memory, plan->bytes);
    if (timing->fetched.bytes)
        TD_TRY(add_event(task, timing->fetched, error));
    for (size_t i = 0; i < plan->stages.count && first != SIZE_MAX; i++) {
        const td_stage *stage = &plan->stages.items[i];
        td_report_event event = timing->stages[i];
        if (!stage->step_count)
            TD_TRY(add_event(task, event, error));
        else if (fresh && !list_stage(task, plan, stage, why))
            return td_out_of_memory(error);
        for (size_t at = stage->first_step; at < stage->first_step + stage->step_count; at++) {
            TD_TRY(add_event(task, (td_report_event){first + at, event.start, timing->steps[at]},
                             error));
            event.start += timing->steps[at];
        }
    }
    return TD_OK;
}

td_status td_report_launch(td_task *task, const char *name, const td_device *target,
                           const char *declined, td_text *source, size_t bytes, double start,
                           td_error *error) {
    struct {
        const void *target, *declined;
        char operations[128];
    } key = {target, declined};
    snprintf(key.operations, sizeof key.operations, "kernel %s", name);
    size_t first;
    TD_TRY(find_steps(task, &key, sizeof key, &first, error));
    if (first == task->steps.count) {
        td_text reason = {0}, taken = *source;
        *source = (td_text){0};
        if (declined)
            td_text_print(&reason, "%s declined it: %s", target->info.id, declined);
        else
            td_text_print(&reason, "%s",
                          target == task->target ? task->reason : "the kernel's language needs it");
        if (!list_step(task, key.operations, declined ? task->recorder.cpu : target, bytes, &reason,
                       &taken))
            return td_out_of_memory(error);
    }
    return first == SIZE_MAX
               ? TD_OK
               : add_event(task, (td_report_event){first, start, td_now() - start}, error);
}

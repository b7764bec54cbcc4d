/* One call, from its arguments to its computed result. */
#include "sched/task/task.h"

static td_status execute(td_host *host, td_host_request *request, td_error *error) {
    td_task *task = (td_task *)host;
    if (request->lane != task->recorder.lane)
        td_task_enter_lane(task, request->lane);
    task->recorder.allowance = request->units;
    TD_TRY(td_task_execute(host, request, error));
    request->units += task->owed;
    task->recorder.allowance -= TD_MIN(request->units, task->recorder.allowance);
    task->owed = 0;
    return TD_OK;
}

static td_status flush(td_recorder *r) {
    return td_task_flush((td_task *)((char *)r - offsetof(td_task, recorder)), r->error);
}

td_status td_task_create(td_instance *instance, uint32_t function, const td_value *arguments,
                         const td_task_options *options, td_task **out, td_error *error) {
    const td_signature *signature = td_module_signature(instance->module, function);
    td_task *task = td_new(td_task, 1);
    td_status status = task ? td_device_name_parse(options->device, &task->device_name, error)
                            : td_out_of_memory(error);
    if (status == TD_OK)
        status = td_task_admit(task, signature, arguments, error);
    *out = NULL;
    if (status != TD_OK) {
        for (uint32_t i = 0; i < signature->parameter_count; i++)
            td_value_release(signature->parameters[i].type, arguments[i]);
        td_free(task);
        return status;
    }
    task->host = (td_host){execute, td_task_load_tensor, .open_lane = td_task_open_lane};
    task->instance = td_instance_retain(instance);
    task->options = *options;
    task->returns = signature->returns;
    td_ring *ring = &task->recorder.pending;
    task->recorder = (td_recorder){td_engine_cpu(instance->engine),
                                   &instance->folded,
                                   options->stop,
                                   &task->graph,
                                   {ring, ring},
                                   .flush = flush};
    td_replay_open(task, function, arguments);
    td_call_options call_options = {options->heap,   &task->host,        options->stop,
                                    options->budget, options->max_depth, options->services};
    status =
        td_call_create(instance->module, function, arguments, &call_options, &task->call, error);
    if (status == TD_OK)
        *out = task;
    else
        td_task_destroy(task);
    return status;
}

/* What a call wrote before it failed stays written, as in Python, if it can still be computed. */
static void keep_writes(td_task *task) {
    td_error ignored;
    if (task->undo.count && td_task_flush(task, &ignored) != TD_OK)
        td_task_undo(task);
}

td_status td_task_run(td_task *task, uint64_t slice, bool *finished, td_value *result,
                      td_error *error) {
    task->resumed = td_now();
    *finished = false;
    if (!task->target) {
        TD_TRY(td_task_choose_target(task, error));
        td_replay_choose(task);
    }
    uint64_t transferred = td_bytes_transferred();
    td_status status = td_replay_run(task, slice, finished, result)
                           ? TD_OK
                           : td_call_run(task->call, slice, finished, result, error);
    task->returned = *finished;
    if (status != TD_OK) {
        keep_writes(task);
    } else if (*finished && (status = td_task_flush(task, error)) != TD_OK) {
        td_value_release(task->returns, *result);
        *finished = false;
    }
    if (*finished)
        td_replay_note_result(task, *result);
    if (*finished && task->placed_by_cost && task->options.keep)
        td_task_locate_result(task->returns, *result);
    task->report.transferred += td_bytes_transferred() - transferred;
    task->report.seconds += td_now() - task->resumed;
    return status;
}

const td_report *td_task_report(td_task *task) {
    task->report.units = td_call_units(task->call) + task->owed;
    task->report.steps = task->steps.items;
    task->report.events = task->events.items;
    task->report.event_count = task->events.count;
    task->report.step_count = task->steps.count;
    return &task->report;
}

void td_task_destroy(td_task *task) {
    if (!task)
        return;
    td_replay_close(&task->replay);
    td_call_destroy(task->call);
    td_task_undo(task);
    td_free(task->undo.items);
    td_free(task->recorder.held.items);
    td_graph_free(&task->graph);
    for (size_t i = 0; i < task->lanes.count; i++)
        td_graph_free(&task->lanes.items[i].graph);
    td_free(task->lanes.items);
    for (size_t i = 0; i < task->steps.count; i++) {
        td_free(task->steps.items[i].operations);
        td_free(task->steps.items[i].reason);
        td_free(task->steps.items[i].source);
    }
    td_free(task->steps.items);
    td_free(task->events.items);
    td_table_free(&task->reported);
    td_instance_release(task->instance);
    td_free(task);
}

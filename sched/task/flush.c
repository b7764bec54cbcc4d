/* Computing what a task has recorded, by a cached plan if there is one. */
#include "sched/task/task.h"

td_status td_task_remember(td_task *task, td_storage *storage, td_error *error) {
    if (!storage->argument || storage->remembered)
        return TD_OK;
    if (!td_vector_push(&task->undo, (td_undo){storage, storage->node}))
        return td_out_of_memory(error);
    storage->remembered = true;
    storage->references++;
    td_node_retain(storage->node);
    return TD_OK;
}

static void end_undo(td_task *task, bool restore) {
    while (task->undo.count) {
        td_undo undo = task->undo.items[--task->undo.count];
        td_node_release(restore ? undo.storage->node : undo.node);
        if (restore)
            undo.storage->node = undo.node;
        else
            undo.storage->home = task->placement.devices[TD_ON_TARGET];
        undo.storage->remembered = false;
        td_storage_release(undo.storage);
    }
}

void td_task_undo(td_task *task) {
    end_undo(task, true);
}

static td_status find_plan(td_task *task, td_plan **out, uint32_t *blamed, td_error *error) {
    td_graph *graph = &task->graph;
    td_ring *pending = &task->recorder.pending;
    td_graph_clear(graph);
    for (td_ring *link = pending->next; link != pending; link = link->next)
        td_graph_add(graph, (td_node *)link);
    for (size_t i = 0; i < task->undo.count; i++)
        td_graph_spare(graph, task->undo.items[i].node);
    /* Devices last as long as the engine, so an address names one. */
    int64_t context =
        (int64_t)(uintptr_t)task->placement.devices[TD_ON_TARGET] | task->placement.strict;
    TD_TRY(td_graph_finish(graph, NULL, context, error));

    *out = td_plan_cache_find(&task->instance->plans, td_graph_key(graph));
    if (*out)
        return TD_OK;
    TD_TRY(td_plan_build(graph, &task->placement, out, blamed, error));
    td_plan_cache_add(&task->instance->plans, td_graph_key(graph), *out);
    task->report.planned++;
    task->report.compiled += (*out)->compiled;
    return TD_OK;
}

td_status td_task_flush(td_task *task, td_error *error) {
    task->recorder.recorded = 0;
    if (task->recorder.pending.next == &task->recorder.pending) {
        end_undo(task, false);
        return TD_OK;
    }
    td_plan *plan = NULL;
    double *seconds = NULL;
    uint32_t blamed = TD_NO_VALUE;
    td_status status = find_plan(task, &plan, &blamed, error);
    if (status == TD_OK && task->options.report && !(seconds = td_new(double, plan->steps.count)))
        status = td_out_of_memory(error);
    if (status == TD_OK)
        status = td_plan_run(plan, &task->graph, task->options.stop, seconds, &blamed, error);
    if (blamed != TD_NO_VALUE) {
        td_module_locate(task->instance->module,
                         task->graph.values.items[blamed].node->recipe->site, error);
        task->host.located = true;
    }
    end_undo(task, status != TD_OK);
    if (status == TD_OK && seconds)
        status = td_report_plan(task, plan, seconds, error);
    td_free(seconds);
    td_plan_release(plan);
    return status;
}

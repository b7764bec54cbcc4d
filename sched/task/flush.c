/* Computing what a task has recorded, by a cached plan if there is one. */
#include "sched/task/task.h"

td_status td_task_remember(td_task *task, td_storage *storage, td_error *error) {
    if (!storage->argument || storage->remembered)
        return TD_OK;
    td_replay_close(&task->replay);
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
            undo.storage->home = task->target;
        undo.storage->remembered = false;
        td_storage_release(undo.storage);
    }
}

void td_task_undo(td_task *task) {
    end_undo(task, true);
}

static td_status gather_graph(td_task *task, td_error *error) {
    td_graph *graph = &task->graph;
    td_ring *pending = &task->recorder.pending;
    td_graph_clear(graph);
    for (td_ring *link = pending->next; link != pending; link = link->next)
        td_graph_add(graph, (td_node *)link);
    for (size_t i = 0; i < task->undo.count; i++)
        td_graph_spare(graph, task->undo.items[i].node);
    return td_graph_finish(graph, NULL, error);
}

static void key_placement(td_graph *graph, const td_placement *placement) {
    td_graph_extend_key(graph, placement->count | placement->strict << 8 | placement->by_cost << 9 |
                                   placement->to_host << 10 | (int64_t)placement->edition << 16);
    /* Devices last as long as the engine, so an address names one. */
    for (int side = 1; side < placement->count; side++)
        td_graph_extend_key(graph, (int64_t)(uintptr_t)placement->devices[side]);
    for (size_t i = 0; placement->by_cost && i < graph->values.count; i++)
        if (graph->values.items[i].node->state == TD_NODE_STORED)
            td_graph_extend_key(graph,
                                td_placement_holders(placement, graph->values.items[i].node));
}

/* One flush. */
typedef struct flusher {
    td_task *task;
    uint32_t blamed;
    bool spoiled;
    td_error *error;
} flusher;

static td_status find_plan(flusher *f, const td_placement *placement, td_plan **out) {
    td_task *task = f->task;
    td_graph *graph = &task->graph;
    size_t key_size = graph->key.count;
    key_placement(graph, placement);
    td_bytes key = td_graph_key(graph);
    graph->key.count = key_size;
    if (graph->failed)
        return td_out_of_memory(f->error);
    *out = td_plan_cache_find(&task->instance->plans, key);
    if (*out)
        return TD_OK;
    TD_TRY(td_plan_build(graph, placement, out, &f->blamed, f->error));
    td_plan_cache_add(&task->instance->plans, key, *out);
    task->report.planned++;
    task->report.compiled += (*out)->compiled;
    return TD_OK;
}

static td_status run_plan(flusher *f, const td_plan *plan, const char *why) {
    td_task *task = f->task;
    /* An update is charged for what it writes. Only its plan knows whether the rest is copied. */
    double units = plan->copied / TD_ELEMENTS_PER_UNIT;
    if (units > 0 && (double)task->owed + units > (double)task->recorder.allowance)
        return td_fail(f->error, TD_LIMIT_EXCEEDED,
                       "copying what is updated would exceed the call's budget of exec units");
    td_timing timing = {0};
    if (task->options.report) {
        timing.stages = td_new(td_report_event, plan->stages.count);
        timing.steps = td_new(double, plan->steps.count);
    }
    td_status status =
        task->options.report && !(timing.stages && timing.steps)
            ? td_out_of_memory(f->error)
            : td_plan_run(plan, &task->graph, task->options.stop, timing.steps ? &timing : NULL,
                          &f->blamed, &f->spoiled, f->error);
    if (status == TD_OK) {
        end_undo(task, false);
        f->spoiled = true;
        task->owed += (uint64_t)units;
    }
    if (status == TD_OK && timing.steps)
        status = td_report_plan(task, plan, why, &timing, f->error);
    td_free(timing.stages);
    td_free(timing.steps);
    return status;
}

static td_status run_on(flusher *f, td_device *target, const char *why) {
    td_placement placement = td_task_placement_on(f->task, target);
    placement.strict &= !f->task->device_name.automatic;
    td_plan *plan;
    TD_TRY(find_plan(f, &placement, &plan));
    td_status status = run_plan(f, plan, why);
    td_plan_release(plan);
    return status;
}

static td_status run_placed(flusher *f) {
    td_placement placement = td_task_placement(f->task);
    td_plan *plan;
    TD_TRY(find_plan(f, &placement, &plan));
    f->task->placed_by_cost |= placement.by_cost;
    int idler = placement.by_cost ? td_plan_idler_side(plan) : -1;
    td_plan_book_work(plan, idler, 1);
    td_replay_note_plan(f->task, plan);
    double start = td_now();
    td_status status = idler < 0 ? run_plan(f, plan, f->task->reason)
                                 : run_on(f, placement.devices[idler], "a faster device is busy");
    if (f->task->device_name.automatic)
        td_engine_note_work(f->task->instance->engine, td_now() - start);
    td_plan_book_work(plan, idler, -1);
    td_plan_release(plan);
    return status;
}

td_status td_task_flush(td_task *task, td_error *error) {
    flusher f = {task, TD_NO_VALUE, .error = error};
    td_status status = TD_OK;
    if (task->recorder.pending.next != &task->recorder.pending) {
        status = gather_graph(task, error);
        if (status == TD_OK)
            status = run_placed(&f);
        if (status == TD_LIMIT_EXCEEDED && td_device_was_full() && !f.spoiled &&
            !task->options.strict)
            status = run_on(&f, task->recorder.cpu, "the device that it would run on is full");
    }
    if (f.blamed != TD_NO_VALUE) {
        td_module_locate(task->instance->module,
                         task->graph.values.items[f.blamed].node->recipe->site, error);
        task->host.located = true;
    }
    if (status != TD_OK)
        td_replay_close(&task->replay);
    end_undo(task, status != TD_OK);
    task->recorder.recorded = task->pending_units = 0;
    return status;
}

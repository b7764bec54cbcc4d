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

td_status td_task_finish_graph(td_task *task, td_error *error) {
    for (size_t i = 0; i < task->undo.count; i++)
        td_graph_spare(&task->graph, task->undo.items[i].node);
    return td_graph_finish(&task->graph, NULL, error);
}

static td_status gather_graph(td_task *task, td_error *error) {
    td_graph *graph = &task->graph;
    td_ring *pending = &task->recorder.pending;
    td_graph_clear(graph);
    for (td_ring *link = pending->next; link != pending; link = link->next)
        td_graph_add(graph, (td_node *)link);
    return td_task_finish_graph(task, error);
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

td_status td_flush_find_plan(td_flush *f, const td_placement *placement, td_plan **out) {
    td_task *task = f->task;
    td_graph *graph = f->graph;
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

/* An update is charged for what it writes. Only its plan knows whether the rest is copied. */
static double copying_units(const td_plan *plan) {
    return plan->copied / TD_ELEMENTS_PER_UNIT;
}

td_status td_flush_begin(td_flush *f, const td_plan *plan) {
    td_task *task = f->task;
    double units = copying_units(plan);
    if (units > 0 && (double)task->owed + units > (double)task->recorder.allowance)
        return td_fail(f->error, TD_LIMIT_EXCEEDED,
                       "copying what is updated would exceed the call's budget of exec units");
    if (!task->options.report)
        return TD_OK;
    f->timing.stages = td_new(td_report_event, plan->stages.count);
    f->timing.steps = td_new(double, plan->steps.count);
    return f->timing.stages && f->timing.steps ? TD_OK : td_out_of_memory(f->error);
}

td_status td_flush_run(td_flush *f, const td_plan *plan) {
    return td_plan_run(plan, f->graph, f->task->options.stop, f->timing.steps ? &f->timing : NULL,
                       &f->blamed, &f->spoiled, f->error);
}

td_status td_flush_end(td_flush *f, const td_plan *plan, const char *why, td_status status) {
    if (status == TD_OK) {
        f->spoiled = true;
        f->task->owed += (uint64_t)copying_units(plan);
    }
    if (status == TD_OK && f->timing.steps)
        status = td_report_plan(f->task, plan, why, &f->timing, f->error);
    td_free(f->timing.stages);
    td_free(f->timing.steps);
    f->timing = (td_timing){0};
    return status;
}

void td_flush_locate(const td_flush *f) {
    if (f->blamed == TD_NO_VALUE)
        return;
    td_module_locate(f->task->instance->module,
                     f->graph->values.items[f->blamed].node->recipe->site, f->error);
    f->task->host.located = true;
}

static td_status run_plan(td_flush *f, const td_plan *plan, const char *why) {
    td_status status = td_flush_begin(f, plan);
    if (status == TD_OK)
        status = td_flush_run(f, plan);
    if (status == TD_OK)
        end_undo(f->task, false);
    return td_flush_end(f, plan, why, status);
}

static td_status run_on(td_flush *f, td_device *target, const char *why) {
    td_placement placement = td_task_placement_on(f->task, target);
    placement.strict &= !f->task->device_name.automatic;
    td_plan *plan;
    TD_TRY(td_flush_find_plan(f, &placement, &plan));
    td_status status = run_plan(f, plan, why);
    td_plan_release(plan);
    return status;
}

static td_status run_placed(td_flush *f) {
    td_placement placement = td_task_placement(f->task);
    td_plan *plan;
    TD_TRY(td_flush_find_plan(f, &placement, &plan));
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
    td_flush f = {task, &task->graph, TD_NO_VALUE, .error = error};
    td_status status = TD_OK;
    if (task->lanes.count > 1) {
        status = td_task_flush_lanes(task, error);
    } else if (task->recorder.pending.next != &task->recorder.pending) {
        status = gather_graph(task, error);
        if (status == TD_OK)
            status = run_placed(&f);
        if (status == TD_LIMIT_EXCEEDED && td_device_was_full() && !f.spoiled &&
            !task->options.strict)
            status = run_on(&f, task->recorder.cpu, TD_DEVICE_FULL);
    }
    if (status != TD_OK)
        td_replay_close(&task->replay);
    td_flush_locate(&f);
    end_undo(task, status != TD_OK);
    task->recorder.recorded = task->pending_units = 0;
    return status;
}

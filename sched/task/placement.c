/* Which devices a call's plans may use. */
#include "sched/task/task.h"

#include <stdio.h>
#include <string.h>

/* Below this many exec units, about a tenth of a millisecond, no other device could help. */
enum { SMALL_UNITS = 100000 };

td_status td_task_choose_target(td_task *task, td_error *error) {
    td_device_name name = task->device_name;
    const char *reason = !name.automatic ? "asked for"
                         : task->home    ? "an argument lives there"
                                         : "the arguments are on the host";
    if (name.automatic && task->home)
        TD_TRY(td_device_name_parse(task->home->info.id, &name, error));
    td_device *target;
    td_status status = td_engine_open(task->instance->engine, name, &target, error);
    /* A kind of device that the machine lacks altogether declines every step. */
    if (status == TD_NOT_FOUND && name.index == 0) {
        if (task->options.strict)
            return error->status = TD_UNSUPPORTED;
        reason = error->message;
        target = task->recorder.cpu;
    } else {
        TD_TRY(status);
    }
    snprintf(task->reason, sizeof task->reason, "%.319s", reason);
    task->target = target;
    return TD_OK;
}

td_placement td_task_placement_on(const td_task *task, td_device *target) {
    td_device *cpu = task->recorder.cpu;
    return (td_placement){{cpu, target}, 1 + (target != cpu), task->options.strict};
}

static bool holds_input(const td_graph *graph, const td_device *device) {
    for (size_t i = 0; i < graph->values.count; i++) {
        td_node *node = graph->values.items[i].node;
        if (node->state == TD_NODE_STORED && !node->id && td_node_is_on(node, device))
            return true;
    }
    return false;
}

/* A device is not started unless it is faster than the cpu at something, or would work beside it.
 */
static td_device *find_candidate(td_task *task, const char *id, const td_costs *cpu,
                                 td_costs *out) {
    td_engine *engine = task->instance->engine;
    td_device_name name;
    td_error ignored;
    if (!td_cost_book_peek(td_engine_costs(engine), id, out) ||
        td_device_name_parse(id, &name, &ignored) != TD_OK)
        return NULL;
    td_device *device = td_engine_running(engine, name);
    bool promising =
        !out->shares_cpu || out->matmul > cpu->matmul || out->convolution > cpu->convolution;
    if (!(promising && task->pending_units >= SMALL_UNITS) &&
        !(device && (device == task->target || holds_input(&task->graph, device))))
        return NULL;
    if (td_engine_open(engine, name, &device, &ignored) != TD_OK)
        return NULL;
    return td_cost_book_find(td_engine_costs(engine), &device->info, out) ? device : NULL;
}

td_placement td_task_placement(td_task *task) {
    td_engine *engine = task->instance->engine;
    td_placement fixed = td_task_placement_on(task, task->target);
    if (!task->device_name.automatic ||
        (task->pending_units < SMALL_UNITS && !td_engine_has_started_any(engine)))
        return fixed;
    td_placement free = {{task->recorder.cpu},
                         1,
                         .by_cost = true,
                         .to_host = task->returned && !task->options.keep,
                         .edition = td_cost_book_edition(td_engine_costs(engine))};
    char ids[TD_MAX_DEVICES][16];
    size_t count = td_cost_book_list(td_engine_costs(engine), ids);
    if (count)
        td_cost_book_find(td_engine_costs(engine), &task->recorder.cpu->info, &free.costs[0]);
    bool has_target = task->target == task->recorder.cpu;
    for (size_t i = 0; i < count && free.count < TD_MAX_SIDES; i++) {
        td_device *device = strcmp(ids[i], "cpu") != 0
                                ? find_candidate(task, ids[i], free.costs, &free.costs[free.count])
                                : NULL;
        has_target |= device == task->target;
        if (device)
            free.devices[free.count++] = device;
    }
    /* Work stays with its data on a device that has not been measured. */
    return free.count > 1 && has_target ? free : fixed;
}

static _Atomic int64_t *backlog_of(const td_placement *placement, int side) {
    return &placement->devices[placement->costs[side].shares_cpu ? TD_ON_CPU : side]->backlog;
}

static double seconds_in_hand(const td_placement *placement, int side) {
    return (double)*backlog_of(placement, side) * 1e-9;
}

int td_plan_idler_side(const td_plan *plan) {
    const td_placement *placement = &plan->placement;
    double soonest = plan->estimate;
    for (int side = 0; side < placement->count; side++)
        soonest += plan->work[side] > 0 ? seconds_in_hand(placement, side) : 0;
    int best = -1;
    for (int side = 0; side < placement->count && soonest > plan->estimate; side++) {
        double seconds = plan->alone[side] + seconds_in_hand(placement, side);
        bool differs = false;
        for (int other = 0; other < placement->count; other++)
            differs |= other != side && plan->work[other] > 0;
        if (differs && seconds < soonest) {
            soonest = seconds;
            best = side;
        }
    }
    return best;
}

void td_plan_book_work(const td_plan *plan, int idler, int sign) {
    for (int side = 0; side < plan->placement.count; side++) {
        double seconds = idler < 0 ? plan->work[side] : side == idler ? plan->alone[side] : 0;
        *backlog_of(&plan->placement, side) += sign * (int64_t)(TD_MIN(seconds, 1e6) * 1e9);
    }
}

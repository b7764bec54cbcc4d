/* Placement: a step runs on the target device unless that declines it. */
#include "sched/plan/planner.h"

static const char *why_declined(const td_planner *planner, td_plan_step *step) {
    const td_device *target = planner->plan->placement.devices[TD_ON_TARGET];
    uint32_t buffers = 0;
    for (int i = 0; i <= step->command.input_count; i++) {
        uint32_t value = td_step_operand(step, i)->slot;
        if (value == TD_SLOT_IOTA)
            continue;
        if (td_node_bytes(td_planner_node(planner, value)) > target->info.max_buffer_bytes)
            return "a tensor is larger than its largest buffer";
        buffers++;
    }
    if (buffers > target->info.max_buffers)
        return "the step needs more buffers than one kernel can have";
    return target->calls->declines(target, &step->command);
}

td_status td_place_steps(td_planner *planner) {
    const td_placement *placement = &planner->plan->placement;
    if (placement->devices[TD_ON_TARGET] == placement->devices[TD_ON_CPU])
        return TD_OK;
    for (size_t i = 0; i < planner->steps.count; i++) {
        td_step_summary *summary = &planner->steps.items[i].summary;
        summary->declined = why_declined(planner, &planner->steps.items[i]);
        summary->side = summary->declined ? TD_ON_CPU : TD_ON_TARGET;
        if (summary->declined && placement->strict) {
            planner->blamed = summary->value;
            return td_fail(planner->error, TD_UNSUPPORTED,
                           "%s cannot run '%s' (%s), and strict forbids falling back to the cpu",
                           placement->devices[TD_ON_TARGET]->info.id, summary->operations,
                           summary->declined);
        }
    }
    return TD_OK;
}

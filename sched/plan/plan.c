/* Building a plan from the passes, and running it. */
#include "sched/plan/planner.h"

static td_status fetch_leaf(const td_plan *plan, const td_graph *graph, const td_slot *slot,
                            td_buffer **out, td_error *error) {
    td_device *const *devices = plan->placement.devices;
    return td_node_fetch(graph->values.items[slot->leaf].node, devices[TD_ON_CPU],
                         devices[slot->side], out, error);
}

/* `constants` has room for each slot on each side, and `commands` for each step. */
static td_status prepare_stages(td_planner *planner, td_buffer **constants, td_command *commands) {
    td_plan *plan = planner->plan;
    size_t slot_count = plan->slots.count;
    for (size_t i = 0; i < slot_count; i++) {
        td_slot *slot = &plan->slots.items[i];
        if (slot->leaf != TD_NO_VALUE && td_planner_node(planner, slot->leaf)->id)
            TD_TRY(fetch_leaf(plan, planner->graph, slot, &slot->constant, planner->error));
        plan->bytes += slot->bytes;
        constants[slot->side * slot_count + i] = slot->constant;
    }
    for (size_t i = 0; i < planner->steps.count; i++) {
        commands[i] = planner->steps.items[i].command;
        const td_access *output = &commands[i].output;
        planner->steps.items[i].summary.bytes =
            (size_t)td_view_count(&output->view) * td_dtype_size(output->dtype);
        plan->steps.items[plan->steps.count++] = planner->steps.items[i].summary;
        planner->steps.items[i].summary.operations = NULL;
    }
    for (td_stage *stage = plan->stages.items; stage < plan->stages.items + plan->stages.count;
         stage++) {
        if (!stage->step_count)
            continue;
        td_device *device = plan->placement.devices[stage->side];
        td_command_list list = {commands + stage->first_step, stage->step_count, slot_count,
                                constants + stage->side * slot_count};
        td_program *program;
        TD_TRY(device->calls->prepare(device, &list, &program, planner->error));
        stage->program = program;
        plan->compiled += program->compiled;
    }
    return TD_OK;
}

static td_status build(td_planner *planner) {
    TD_TRY(td_fuse(planner));
    TD_TRY(td_order_updates(planner));
    TD_TRY(td_choose_layouts(planner));
    TD_TRY(td_place_steps(planner));
    TD_TRY(td_assign_memory(planner));
    td_buffer **constants =
        td_new(td_buffer *, planner->plan->placement.count * planner->plan->slots.count);
    td_command *commands = td_new(td_command, planner->steps.count);
    td_status status =
        constants && commands && td_vector_reserve(&planner->plan->steps, planner->steps.count)
            ? prepare_stages(planner, constants, commands)
            : td_out_of_memory(planner->error);
    td_free(constants);
    td_free(commands);
    return status;
}

td_status td_plan_build(const td_graph *graph, const td_placement *placement, td_plan **out,
                        uint32_t *blamed, td_error *error) {
    static atomic_uint_fast64_t last_id;
    *blamed = TD_NO_VALUE;
    *out = td_new(td_plan, 1);
    if (!*out)
        return td_out_of_memory(error);
    **out = (td_plan){1, ++last_id, *placement};
    td_planner planner = {graph, *out, .blamed = TD_NO_VALUE, .error = error};
    td_status status = build(&planner);
    for (size_t i = 0; i < planner.steps.count; i++)
        td_free(planner.steps.items[i].summary.operations);
    td_free(planner.steps.items);
    td_free(planner.blocks);
    if (status != TD_OK) {
        td_plan_release(*out);
        *out = NULL;
        *blamed = planner.blamed;
    }
    return status;
}

void td_plan_release(td_plan *plan) {
    if (!plan || atomic_fetch_sub(&plan->references, 1) != 1)
        return;
    for (size_t i = 0; i < plan->stages.count; i++) {
        td_device *device = plan->placement.devices[plan->stages.items[i].side];
        if (plan->stages.items[i].program)
            device->calls->discard(device, plan->stages.items[i].program);
    }
    for (size_t i = 0; i < plan->slots.count; i++)
        td_buffer_release(plan->slots.items[i].constant);
    for (size_t i = 0; i < plan->steps.count; i++)
        td_free(plan->steps.items[i].operations);
    td_free(plan->stages.items);
    td_free(plan->slots.items);
    td_free(plan->steps.items);
    td_free(plan);
}

/* A run's buffers are all slots as the cpu sees them, and then as each other side does. */
static td_buffer **buffer_of(const td_plan *plan, td_buffer **buffers, size_t slot) {
    return &buffers[plan->slots.items[slot].side * plan->slots.count + slot];
}

static td_status fill_slots(const td_plan *plan, const td_graph *graph, td_buffer **buffers,
                            td_error *error) {
    for (size_t i = 0; i < plan->slots.count; i++) {
        const td_slot *slot = &plan->slots.items[i];
        td_buffer **buffer = buffer_of(plan, buffers, i);
        if (slot->constant)
            *buffer = slot->constant;
        else if (slot->leaf != TD_NO_VALUE)
            TD_TRY(fetch_leaf(plan, graph, slot, buffer, error));
        else
            TD_TRY(
                td_buffer_create(plan->placement.devices[slot->side], slot->bytes, buffer, error));
        if (slot->result != TD_NO_VALUE &&
            !td_vector_reserve(&graph->values.items[slot->result].node->copies, 1))
            return td_out_of_memory(error);
    }
    /* If the run fails half way, an overwritten leaf lives on, and its copies must not differ. */
    for (size_t i = 0; i < plan->slots.count; i++)
        if (plan->slots.items[i].overwrites)
            td_node_keep_only(graph->values.items[plan->slots.items[i].leaf].node,
                              *buffer_of(plan, buffers, i));
    return TD_OK;
}

static td_status run_stage(const td_plan *plan, const td_stage *stage, td_buffer **buffers,
                           const td_stop *stop, double *seconds, uint32_t *blamed,
                           td_error *error) {
    if (!stage->program)
        return td_buffer_transfer(*buffer_of(plan, buffers, stage->from),
                                  *buffer_of(plan, buffers, stage->to), stage->bytes, error);
    td_device *device = plan->placement.devices[stage->side];
    td_run run = {buffers + stage->side * plan->slots.count, stop,
                  seconds ? seconds + stage->first_step : NULL};
    td_status status = device->calls->run(device, stage->program, &run, error);
    if (status == TD_TRAP && run.failed < stage->step_count)
        *blamed = plan->steps.items[stage->first_step + run.failed].value;
    return status;
}

static td_report_event start_event(const td_timing *timing) {
    return (td_report_event){TD_TRANSFER, timing ? td_now() : 0, .bytes = td_bytes_transferred()};
}

static td_report_event end_event(td_report_event event) {
    return (td_report_event){TD_TRANSFER, event.start, td_now() - event.start,
                             td_bytes_transferred() - event.bytes};
}

td_status td_plan_run(const td_plan *plan, const td_graph *graph, const td_stop *stop,
                      td_timing *timing, uint32_t *blamed, bool *spoiled, td_error *error) {
    *blamed = TD_NO_VALUE;
    *spoiled = false;
    td_buffer **buffers = td_new(td_buffer *, plan->placement.count * plan->slots.count);
    if (!buffers)
        return td_out_of_memory(error);
    td_report_event event = start_event(timing);
    td_status status = td_stop_check(stop, error);
    if (status == TD_OK)
        status = fill_slots(plan, graph, buffers, error);
    if (timing)
        timing->fetched = end_event(event);
    for (size_t i = 0; i < plan->slots.count && status == TD_OK; i++)
        *spoiled |= plan->slots.items[i].overwrites;
    for (size_t i = 0; i < plan->stages.count && status == TD_OK; i++) {
        event = start_event(timing);
        status = run_stage(plan, &plan->stages.items[i], buffers, stop,
                           timing ? timing->steps : NULL, blamed, error);
        if (timing)
            timing->stages[i] = end_event(event);
    }
    for (size_t i = 0; i < plan->slots.count; i++) {
        const td_slot *slot = &plan->slots.items[i];
        if (status == TD_OK && slot->result != TD_NO_VALUE)
            td_node_settle(graph->values.items[slot->result].node, *buffer_of(plan, buffers, i));
        else if (!slot->constant)
            td_buffer_release(*buffer_of(plan, buffers, i));
    }
    td_free(buffers);
    return status;
}

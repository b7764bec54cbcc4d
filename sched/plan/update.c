/* Decides which updates happen in place. */
#include "sched/plan/planner.h"

static bool overlap(const td_view *a, const td_view *b) {
    int64_t a_lowest, a_highest, b_lowest, b_highest;
    td_view_extent(a, &a_lowest, &a_highest);
    td_view_extent(b, &b_lowest, &b_highest);
    return a_lowest <= b_highest && b_lowest <= a_highest;
}

static const td_graph_value *written(const td_planner *planner, const td_plan_step *step) {
    return &planner->graph->values.items[step->command.output.slot];
}

/* blocks[value].last_step is the last step that uses the value itself. */
static bool may_overwrite(const td_planner *planner, size_t index) {
    const td_plan_step *step = &planner->steps.items[index];
    const td_command *command = &step->command;
    uint32_t base = written(planner, step)->base;
    const td_graph_value *entry = &planner->graph->values.items[base];
    if (planner->blocks[base].last_step != index ||
        (entry->node->recipe ? entry->wanted : !entry->expendable))
        return false;
    for (int i = 0; i < command->input_count; i++) {
        const td_view *view = &command->inputs[i].view;
        if (command->inputs[i].slot == base &&
            (command->primitive != TD_MAP ||
             (overlap(view, &command->output.view) && !td_view_equal(view, &command->output.view))))
            return false;
    }
    return true;
}

static td_plan_step copy_of_base(const td_planner *planner, const td_plan_step *update) {
    const td_graph_value *entry = written(planner, update);
    td_access whole = {entry->base, entry->node->dtype, entry->node->whole};
    td_plan_step step = {
        .command = {TD_MAP, .output = whole, .input_count = 1, .inputs = {whole}},
        .summary = {.operations = td_duplicate("copy", 4), .value = update->summary.value}};
    step.command.output.slot = update->command.output.slot;
    step.command.expression = (td_expression){1, {{TD_TERM_INPUT, .dtype = whole.dtype}}};
    return step;
}

static void find_last_steps(td_planner *planner, bool count_bases) {
    td_region *blocks = planner->blocks;
    for (size_t index = 0; index < planner->steps.count; index++) {
        td_plan_step *step = &planner->steps.items[index];
        for (int i = 0; i <= step->command.input_count; i++)
            if (td_step_operand(step, i)->slot != TD_SLOT_IOTA)
                blocks[blocks[td_step_operand(step, i)->slot].first].last_step = index;
        if (count_bases && written(planner, step)->node->recipe->base)
            blocks[written(planner, step)->base].last_step = index;
    }
}

td_status td_order_updates(td_planner *planner) {
    td_region *blocks = planner->blocks = td_new(td_region, planner->graph->values.count);
    if (!blocks)
        return td_out_of_memory(planner->error);
    for (uint32_t value = 0; value < planner->graph->values.count; value++)
        blocks[value] = (td_region){value, TD_NO_VALUE};
    find_last_steps(planner, true);

    size_t copies = 0;
    for (size_t index = 0; index < planner->steps.count; index++) {
        const td_plan_step *step = &planner->steps.items[index];
        const td_graph_value *entry = written(planner, step);
        uint32_t value = step->command.output.slot;
        if (entry->node->recipe->base && may_overwrite(planner, index))
            blocks[value].first = blocks[entry->base].first;
        else
            copies += entry->node->recipe->base != NULL;
        if (entry->wanted)
            blocks[blocks[value].first].result = value;
    }

    if (!td_vector_reserve(&planner->steps, copies))
        return td_out_of_memory(planner->error);
    td_plan_step *steps = planner->steps.items;
    bool named = true;
    size_t from = planner->steps.count, to = planner->steps.count += copies;
    while (to > from) {
        const td_plan_step *step = &steps[--to];
        steps[to] = steps[--from];
        uint32_t value = step->command.output.slot;
        if (written(planner, step)->node->recipe->base && blocks[value].first == value) {
            steps[--to] = copy_of_base(planner, step);
            planner->plan->copied += (double)td_view_count(&steps[to].command.output.view);
            named &= steps[to].summary.operations != NULL;
        }
    }
    find_last_steps(planner, false);
    return named ? TD_OK : td_out_of_memory(planner->error);
}

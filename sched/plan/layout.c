/* Chooses the order of each block's axes in memory. Convolutions write their channels innermost,
 * and other steps follow their largest input, so a network keeps one layout from layer to layer.
 * Axes that some view runs across stay together, so no choice ever needs a copy. */
#include "sched/plan/planner.h"

#include <stdlib.h>

typedef struct layout {
    bool decided;
    unsigned glued; /* bit i: axis i stays directly outside the next axis of size > 1 */
    int64_t weight; /* elements written by the step whose wishes these are */
    int64_t wishes[TD_MAX_RANK]; /* for each axis, a stride that gives its place; 0 for no wish */
    td_view memory;
} layout;

static uint32_t block_of(const td_planner *planner, const td_access *operand) {
    return planner->blocks[operand->slot].first;
}

static unsigned axes_crossed(const td_view *view, const td_view *whole) {
    /* The view crosses after an axis if it cannot step over a gap in memory there. */
    unsigned crossed = 0;
    for (int axis = 0; axis < whole->rank - 1; axis++) {
        int64_t inner = whole->strides[axis];
        td_view gapped = {2, 0, {td_view_count(whole) / inner, inner}, {inner + 1, 1}};
        if (!td_view_compose(view, &gapped, &gapped))
            crossed |= 1U << axis;
    }
    return crossed;
}

static void decide(layout *block, const td_view *whole) {
    block->decided = true;
    /* A unit is a run of glued axes, kept in `units` as its size and its wish. */
    td_view units = {0};
    int ends[TD_MAX_RANK], order[TD_MAX_RANK];
    bool open = false;
    for (int axis = 0; axis < whole->rank; axis++) {
        if (whole->shape[axis] == 1)
            continue;
        units.rank += !open;
        int64_t *wish = &units.strides[units.rank - 1];
        if (block->wishes[axis] && (!*wish || block->wishes[axis] < *wish))
            *wish = block->wishes[axis];
        ends[units.rank - 1] = axis;
        open = block->glued >> axis & 1;
    }
    for (int unit = 0; unit < units.rank; unit++)
        if (!units.strides[unit])
            return;
    td_view_order(&units, order);
    int64_t stride = 1;
    for (int place = units.rank - 1; place >= 0; place--) {
        int unit = order[place];
        for (int axis = ends[unit]; axis > (unit ? ends[unit - 1] : -1); axis--) {
            block->memory.strides[axis] = stride;
            stride *= whole->shape[axis];
        }
    }
}

static int64_t distinct_elements(const td_view *view) {
    int64_t count = 1;
    for (int axis = 0; axis < view->rank; axis++)
        count *= view->strides[axis] ? view->shape[axis] : 1;
    return count;
}

/* Strides, one for each axis of the output, in the order that suits the command. Its inputs are
 * already laid out. Returns false if any order will do. */
static bool preferred_strides(const td_command *command, td_view *out) {
    const td_view *output = &command->output.view;
    *out = td_view_dense(output->rank, output->shape);
    switch (command->primitive) {
    case TD_CONVOLVE:
        for (int axis = 2; axis < output->rank; axis++)
            out->strides[axis] *= output->shape[1];
        out->strides[1] = 1;
        return true;
    case TD_GATHER:
    case TD_POOL: *out = command->inputs[0].view; return true;
    case TD_MAP:
    case TD_REDUCE: {
        int64_t most = 1;
        for (int i = 0; i < command->input_count; i++) {
            const td_access *input = &command->inputs[i];
            if (input->slot != TD_SLOT_IOTA && distinct_elements(&input->view) > most) {
                most = distinct_elements(&input->view);
                *out = input->view;
            }
        }
        return most > 1;
    }
    default: return true;
    }
}

static void note_wishes(layout *block, const td_view *whole, const td_command *command) {
    const td_view *output = &command->output.view;
    td_view preferred;
    if (td_view_count(output) <= block->weight || !preferred_strides(command, &preferred))
        return;
    block->weight = td_view_count(output);
    for (int axis = 0; axis < whole->rank; axis++) {
        int64_t *wish = &block->wishes[axis];
        *wish = 0;
        for (int i = 0; i < output->rank; i++) {
            int64_t step = llabs(output->strides[i]), stride = llabs(preferred.strides[i]);
            bool moves_axis = output->shape[i] > 1 && step >= whole->strides[axis] &&
                              step < whole->strides[axis] * whole->shape[axis];
            if (moves_axis && stride && (!*wish || stride < *wish))
                *wish = stride;
        }
    }
}

static td_status lay_out(const td_planner *planner, layout *layouts, td_access *operand) {
    if (operand->slot == TD_SLOT_IOTA)
        return TD_OK;
    uint32_t block = block_of(planner, operand);
    if (!layouts[block].decided)
        decide(&layouts[block], &td_planner_node(planner, block)->whole);
    if (!td_view_compose(&operand->view, &layouts[block].memory, &operand->view))
        return td_fail(planner->error, TD_INTERNAL_ERROR,
                       "a view does not fit its tensor's layout");
    return TD_OK;
}

static td_status choose(td_planner *planner, layout *layouts) {
    for (uint32_t value = 0; value < planner->graph->values.count; value++) {
        /* What comes into a plan or leaves it is in C order. */
        const td_node *node = td_planner_node(planner, value);
        layouts[value].decided = !node->recipe || planner->blocks[value].result != TD_NO_VALUE;
        layouts[value].memory = node->whole;
    }
    td_plan_step *steps = planner->steps.items, *end = steps + planner->steps.count;
    for (td_plan_step *step = steps; step < end; step++) {
        for (int i = 0; i <= step->command.input_count; i++) {
            const td_access *operand = td_step_operand(step, i);
            layout *block =
                operand->slot == TD_SLOT_IOTA ? NULL : &layouts[block_of(planner, operand)];
            if (block && !block->decided)
                block->glued |= axes_crossed(&operand->view, &block->memory);
        }
    }
    /* A block is decided when it is first read, by which time its writers have had their say. */
    for (td_plan_step *step = steps; step < end; step++) {
        for (int i = 0; i < step->command.input_count; i++)
            TD_TRY(lay_out(planner, layouts, &step->command.inputs[i]));
        layout *block = &layouts[block_of(planner, &step->command.output)];
        if (!block->decided)
            note_wishes(block, &block->memory, &step->command);
    }
    for (td_plan_step *step = steps; step < end; step++)
        TD_TRY(lay_out(planner, layouts, &step->command.output));
    return TD_OK;
}

td_status td_choose_layouts(td_planner *planner) {
    layout *layouts = td_new(layout, planner->graph->values.count);
    td_status status = layouts ? choose(planner, layouts) : td_out_of_memory(planner->error);
    td_free(layouts);
    return status;
}

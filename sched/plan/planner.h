/* The passes that turn a graph into a plan, in the order they run, and what they hand on. */
#ifndef TD_PLAN_PLANNER_H
#define TD_PLAN_PLANNER_H

#include "sched/plan/plan.h"

typedef struct td_plan_step {
    /* An operand's slot is a position in the graph until td_assign_memory, and its view numbers
     * that value's elements in C order until td_choose_layouts. */
    td_command command;
    td_step_summary summary;
} td_plan_step;

/* Memory that holds one value, and then each of the updates made to it in place. */
typedef struct td_region {
    uint32_t first;  /* the value that it holds first; only that one's td_region has the rest */
    uint32_t result; /* the wanted value that it ends with, or TD_NO_VALUE */
    size_t last_step;
} td_region;

typedef struct td_planner {
    const td_graph *graph;
    td_plan *plan;
    TD_VECTOR(td_plan_step) steps;
    td_region *blocks; /* for each value */
    uint32_t blamed;
    td_error *error;
} td_planner;

static inline const td_node *td_planner_node(const td_planner *planner, uint32_t value) {
    return planner->graph->values.items[value].node;
}

/* The command's inputs, and then its output. */
static inline td_access *td_step_operand(td_plan_step *step, int index) {
    return index < step->command.input_count ? &step->command.inputs[index] : &step->command.output;
}

/* Groups the pending nodes into steps. */
TD_MUST_USE td_status td_fuse(td_planner *planner);

/* Lets each update overwrite its base where nothing reads that later, and otherwise adds a step
 * that copies the base first. Fills in the blocks. */
TD_MUST_USE td_status td_order_updates(td_planner *planner);

/* Orders the axes of each block in memory. */
TD_MUST_USE td_status td_choose_layouts(td_planner *planner);

/* Gives each step a device. */
TD_MUST_USE td_status td_place_steps(td_planner *planner);

/* Gives blocks slots, which are used again once they are dead, and divides the steps into stages.
 */
TD_MUST_USE td_status td_assign_memory(td_planner *planner);

#endif

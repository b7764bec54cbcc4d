/* Bounds on the exec units, time and loop iterations of one work-item. */
#include "kernels/gpu/bytecode/proof.h"

#include <math.h>

enum { USUAL_RETRIES = 4 };

typedef struct block_cost {
    double times;      /* that it can run */
    double spins;      /* the same for items in lockstep, which end each loop with an idle round */
    double cheapest;   /* units on the way to its end */
    double effort;     /* of a header: one round of its loop, with one round of each inner loop */
    double iterations; /* likewise */
} block_cost;

static double effort_of(const td_flow_node *node) {
    if (td_opcode_is_atomic(node->operation))
        return 100;
    if (td_node_touches_memory(node))
        return 8;
    const td_opcode_info *info = td_opcode_describe(node->operation);
    unsigned units = info ? info->cost : 1;
    return units >= 12 || node->operation == TD_OP_MOD_F || node->operation == TD_OP_FLOOR_DIV_F
               ? 100
           : units >= 6 ? 12
                        : 1;
}

/* Of the loops in the dialect's helpers. */
static double iterations_of(const td_flow_node *node) {
    switch (node->operation) {
    case TD_OP_POW_I: return 2 * 66;
    case TD_OP_MOD_F:
    case TD_OP_FLOOR_DIV_F:
    case TD_OP_FMOD: return 36;
    default: return 0;
    }
}

static void add_block(const td_flow *flow, uint32_t at, block_cost *costs, td_costs *out) {
    const td_flow_block *blocks = flow->blocks.items, *block = &blocks[at];
    double effort = block->barrier ? 16 : 1, iterations = block->latch != 0;
    for (uint32_t i = block->nodes.first; i < block->nodes.end; i++) {
        const td_flow_node *node = &flow->nodes.items[i];
        if (node->used && !td_node_is_given(node) && node->operation != TD_NODE_MERGE) {
            effort += effort_of(node);
            iterations += iterations_of(node);
        }
    }
    double passes = 1;
    for (uint32_t loop = block->loop; loop; loop = blocks[loop].outer) {
        costs[loop].effort += effort;
        costs[loop].iterations += iterations * passes++;
    }
    double times = costs[block->loop].times;
    out->most_effort += times * effort;
    out->most_units += block->units ? times * block->units : 0;
    out->most_iterations += iterations ? costs[block->loop].spins * iterations : 0;
    out->single_iterations += iterations * passes;
    costs[0].effort += effort;
}

bool td_flow_cost(const td_flow *flow, const double *rounds, bool count_retries, td_costs *out) {
    const td_flow_block *blocks = flow->blocks.items;
    block_cost *costs = td_new(block_cost, flow->blocks.count);
    if (!costs)
        return false;
    *out = (td_costs){.least_units = INFINITY};
    costs[0].times = costs[0].spins = 1;
    for (uint32_t at = 0; at < flow->blocks.count; at++) {
        const td_flow_block *block = &blocks[at];
        double before = at ? INFINITY : 0;
        for (uint32_t i = 0; i < block->previous_count && block->previous[i] < at; i++)
            before = fmin(before, costs[block->previous[i]].cheapest);
        costs[at].cheapest = before + block->units;
        if (block->latch) {
            double most = block->retries && !count_retries ? USUAL_RETRIES : rounds[at];
            costs[at].times = costs[block->outer].times * most;
            costs[at].spins = costs[block->outer].spins * (most + 1);
        }
        add_block(flow, at, costs, out);
        if (!block->next[0])
            out->least_units = fmin(out->least_units, costs[at].cheapest);
        if (!block->is_latch)
            continue;
        const block_cost *loop = &costs[block->loop];
        double units = fmax(costs[at].cheapest - loop->cheapest + blocks[block->loop].units, 1);
        out->effort_per_unit = fmax(out->effort_per_unit, loop->effort / units);
        out->iterations_per_unit = fmax(out->iterations_per_unit, loop->iterations / units);
    }
    if (isinf(out->least_units))
        out->least_units = costs[0].cheapest;
    out->single_effort = costs[0].effort;
    td_free(costs);
    return true;
}

/* The memory plan: which buffer holds each block on each side, and when it is copied across. */
#include "sched/plan/planner.h"

#include <assert.h>
#include <string.h>

#define NO_SLOT UINT32_MAX

typedef struct residence {
    uint32_t slots[TD_MAX_SIDES];
    td_sides current; /* once it is written: the sides that have its latest contents */
    int writer;
} residence;

static residence nowhere(void) {
    residence place = {0};
    memset(place.slots, 0xFF, sizeof place.slots);
    return place;
}

typedef struct assigner {
    td_planner *planner;
    residence *blocks;
    TD_VECTOR(uint32_t) dead; /* slots that can be used again */
} assigner;

/* Finds the smallest dead slot that is large enough, or else the largest, which then grows. */
static uint32_t take_dead_slot(assigner *a, int side, size_t bytes) {
    td_slot *slots = a->planner->plan->slots.items;
    size_t best = SIZE_MAX, best_bytes = 0;
    for (size_t i = 0; i < a->dead.count; i++) {
        const td_slot *slot = &slots[a->dead.items[i]];
        bool better = best_bytes < bytes ? slot->bytes >= best_bytes
                                         : slot->bytes >= bytes && slot->bytes <= best_bytes;
        if (slot->side == side && better) {
            best = i;
            best_bytes = slot->bytes;
        }
    }
    if (best == SIZE_MAX)
        return NO_SLOT;
    uint32_t slot = a->dead.items[best];
    a->dead.items[best] = a->dead.items[--a->dead.count];
    slots[slot].bytes = TD_MAX(best_bytes, bytes);
    return slot;
}

static td_status find_slot(assigner *a, uint32_t block, int side) {
    td_planner *planner = a->planner;
    residence *place = &a->blocks[block];
    const td_node *node = td_planner_node(planner, block);
    td_slot slot = {side, td_node_bytes(node), TD_NO_VALUE, TD_NO_VALUE};
    if (!node->recipe && !place->current)
        slot.leaf = block;
    else if (planner->blocks[block].result == TD_NO_VALUE)
        place->slots[side] = take_dead_slot(a, side, slot.bytes);
    if (place->slots[side] != NO_SLOT)
        return TD_OK;
    place->slots[side] = (uint32_t)planner->plan->slots.count;
    return td_vector_push(&planner->plan->slots, slot) ? TD_OK : td_out_of_memory(planner->error);
}

static td_status copy_across(assigner *a, uint32_t block, int from, int to) {
    residence *place = &a->blocks[block];
    if (place->slots[to] == NO_SLOT)
        TD_TRY(find_slot(a, block, to));
    if (!place->current || place->current >> to & 1)
        return TD_OK;
    place->current |= 1U << to;
    td_stage copy = {.from = place->slots[from],
                     .to = place->slots[to],
                     .bytes = td_node_bytes(td_planner_node(a->planner, block))};
    return td_vector_push(&a->planner->plan->stages, copy) ? TD_OK
                                                           : td_out_of_memory(a->planner->error);
}

/* Sees that the block's latest contents, if it has any, are in a slot on this side. All copies go
 * by way of the host. */
static td_status bring(assigner *a, uint32_t block, int side) {
    const residence *place = &a->blocks[block];
    if (place->current && !(place->current >> side & 1))
        TD_TRY(copy_across(a, block, place->writer, TD_ON_CPU));
    return copy_across(a, block, TD_ON_CPU, side);
}

static td_status retire(assigner *a, uint32_t block) {
    residence *place = &a->blocks[block];
    td_slot *slots = a->planner->plan->slots.items;
    uint32_t result = a->planner->blocks[block].result;
    if (result != TD_NO_VALUE && place->current)
        slots[place->slots[place->writer]].result = result;
    for (int side = 0; side < TD_MAX_SIDES; side++) {
        uint32_t slot = place->slots[side];
        if (slot != NO_SLOT && slots[slot].leaf == TD_NO_VALUE &&
            slots[slot].result == TD_NO_VALUE && !td_vector_push(&a->dead, slot))
            return td_out_of_memory(a->planner->error);
    }
    *place = nowhere();
    return TD_OK;
}

static td_status assign_step(assigner *a, size_t index) {
    td_planner *planner = a->planner;
    td_plan *plan = planner->plan;
    td_plan_step *step = &planner->steps.items[index];
    int side = step->summary.side;
    uint32_t blocks[TD_MAX_INPUTS + 1];
    int count = 0;
    for (int i = 0; i <= step->command.input_count; i++) {
        td_access *operand = td_step_operand(step, i);
        if (operand->slot == TD_SLOT_IOTA)
            continue;
        uint32_t block = blocks[count++] = planner->blocks[operand->slot].first;
        TD_TRY(bring(a, block, side));
        operand->slot = a->blocks[block].slots[side];
    }
    assert(count > 0); /* the output has a block */
    residence *output = &a->blocks[blocks[count - 1]];
    td_slot *slot = &plan->slots.items[output->slots[side]];
    slot->overwrites |= !output->current && slot->leaf != TD_NO_VALUE;
    output->current = 1U << side;
    output->writer = side;

    td_stage *stages = plan->stages.items;
    size_t last = plan->stages.count - 1;
    if (plan->stages.count && stages[last].step_count && stages[last].side == side)
        stages[last].step_count++;
    else if (!td_vector_push(&plan->stages, (td_stage){side, .first_step = index, .step_count = 1}))
        return td_out_of_memory(planner->error);

    for (int i = 0; i < count; i++)
        if (planner->blocks[blocks[i]].last_step == index)
            TD_TRY(retire(a, blocks[i]));
    return TD_OK;
}

td_status td_assign_memory(td_planner *planner) {
    size_t count = planner->graph->values.count;
    assigner a = {planner, td_new(residence, count)};
    if (!a.blocks)
        return td_out_of_memory(planner->error);
    for (size_t i = 0; i < count; i++)
        a.blocks[i] = nowhere();
    td_status status = TD_OK;
    for (size_t i = 0; status == TD_OK && i < planner->steps.count; i++)
        status = assign_step(&a, i);
    td_free(a.blocks);
    td_free(a.dead.items);
    return status;
}

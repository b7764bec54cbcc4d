/* Placement: each step runs on the target unless that declines it, or else where the whole plan
 * costs least, counting transfers. */
#include "sched/plan/planner.h"

#include <math.h>
#include <string.h>

/* Estimates are rough, so a device must promise this much more than the cpu to get its work. */
static const double MARGIN = 1.2;
/* A constant is uploaded once for all runs of a plan, of which there may be about this many. */
static const double EXPECTED_RUNS = 100;

static const char *why_declined(const td_planner *planner, td_plan_step *step, int side) {
    const td_device *device = planner->plan->placement.devices[side];
    if (side == TD_ON_CPU)
        return NULL;
    uint32_t buffers = 0;
    for (int i = 0; i <= step->command.input_count; i++) {
        uint32_t value = td_step_operand(step, i)->slot;
        if (value == TD_SLOT_IOTA)
            continue;
        if (td_node_bytes(td_planner_node(planner, value)) > device->info.max_buffer_bytes)
            return "a tensor is larger than its largest buffer";
        buffers++;
    }
    if (buffers > device->info.max_buffers)
        return "the step needs more buffers than one kernel can have";
    return device->calls->declines(device, &step->command);
}

static td_status place_on_target(td_planner *planner) {
    const td_placement *placement = &planner->plan->placement;
    int target = placement->count - 1;
    for (size_t i = 0; i < planner->steps.count; i++) {
        td_step_summary *summary = &planner->steps.items[i].summary;
        summary->declined = why_declined(planner, &planner->steps.items[i], target);
        summary->side = summary->declined ? TD_ON_CPU : target;
        if (summary->declined && placement->strict) {
            planner->blamed = summary->value;
            return td_fail(planner->error, TD_UNSUPPORTED,
                           "%s cannot run '%s' (%s), and strict forbids falling back to the cpu",
                           placement->devices[target]->info.id, summary->operations,
                           summary->declined);
        }
    }
    return TD_OK;
}

/* ---- By cost ---- */

/* A way of placing the steps so far. */
typedef struct route {
    double seconds;
    int side;         /* of the last step; -1 before the first */
    td_sides *places; /* for each block: the sides that have its latest contents */
} route;

typedef struct search {
    td_planner *planner;
    const td_placement *placement;
    size_t block_count;
    double (*seconds)[TD_MAX_SIDES]; /* of each step; infinite where it is declined */
    uint8_t (*came_from)[TD_MAX_SIDES];
    td_sides *memory; /* for the routes' places */
} search;

static double transfer_seconds(const search *s, uint32_t block, td_sides places, int to) {
    if (!places || places >> to & 1)
        return 0;
    const td_node *node = td_planner_node(s->planner, block);
    const td_costs *costs = s->placement->costs;
    double bytes = (double)td_node_bytes(node), seconds = 0;
    int from = __builtin_ctz(places);
    if (from != TD_ON_CPU)
        seconds += costs[from].round_trip + bytes / costs[from].download;
    if (to != TD_ON_CPU)
        seconds += costs[to].round_trip + bytes / costs[to].upload;
    return node->id ? seconds / EXPECTED_RUNS : seconds;
}

/* The cost of a route with one more step. If `places` is not NULL, it is the route's or a copy of
 * that, and is brought up to date. */
static double extend(const search *s, const route *before, size_t index, int side,
                     td_sides *places) {
    td_planner *planner = s->planner;
    td_plan_step *step = &planner->steps.items[index];
    double seconds = before->seconds + s->seconds[index][side];
    if (side != before->side)
        seconds += s->placement->costs[side].round_trip;
    uint32_t seen[TD_MAX_INPUTS + 1];
    int seen_count = 0;
    for (int i = 0; i <= step->command.input_count; i++) {
        uint32_t value = td_step_operand(step, i)->slot;
        if (value == TD_SLOT_IOTA)
            continue;
        uint32_t block = planner->blocks[value].first;
        int at = 0;
        while (at < seen_count && seen[at] != block)
            at++;
        if (at == seen_count)
            seconds += transfer_seconds(s, block, before->places[block], side);
        seen[seen_count++] = block;
        if (places && i == step->command.input_count)
            places[block] = 1U << side;
        else if (places && !(places[block] >> side & 1))
            places[block] |= 1U << side | 1U << TD_ON_CPU;
    }
    uint32_t output = step->command.output.slot, block = planner->blocks[output].first;
    if (s->placement->to_host && planner->blocks[block].result == output)
        seconds += transfer_seconds(s, block, 1U << side, TD_ON_CPU);
    return seconds;
}

static route first_route(const search *s, td_sides *places) {
    for (uint32_t value = 0; value < s->block_count; value++)
        places[value] =
            td_placement_holders(s->placement, s->planner->graph->values.items[value].node);
    return (route){0, -1, places};
}

/* What the plan would take with all that it can on one side. */
static double cost_alone(const search *s, int side) {
    route only = first_route(s, s->memory);
    for (size_t index = 0; index < s->planner->steps.count; index++) {
        int chosen = isinf(s->seconds[index][side]) ? TD_ON_CPU : side;
        only = (route){extend(s, &only, index, chosen, only.places), chosen, only.places};
    }
    return only.seconds;
}

/* Viterbi's method: after each step, keeps the cheapest route that ends on each side. Routes pay
 * for every change of device and every transfer, so none bounces without gaining by it. */
static route find_route(const search *s) {
    int count = s->placement->count;
    route routes[2][TD_MAX_SIDES], *last = routes[1];
    last[0] = first_route(s, s->memory + count * s->block_count);
    for (size_t index = 0; index < s->planner->steps.count; index++) {
        route *next = routes[index % 2];
        for (int side = 0; side < count; side++) {
            int from = 0;
            double least = INFINITY;
            for (int other = 0; other < (index ? count : 1); other++) {
                double seconds = extend(s, &last[other], index, side, NULL);
                from = seconds < least ? other : from;
                least = fmin(least, seconds);
            }
            td_sides *places = s->memory + (index % 2 * count + side) * s->block_count;
            memcpy(places, last[from].places, s->block_count * sizeof *places);
            next[side] = (route){extend(s, &last[from], index, side, places), side, places};
            s->came_from[index][side] = (uint8_t)from;
        }
        last = next;
    }
    route best = last[0];
    for (int side = 1; side < count && s->planner->steps.count; side++)
        best = last[side].seconds < best.seconds ? last[side] : best;
    return best;
}

static void price_steps(search *s) {
    for (size_t index = 0; index < s->planner->steps.count; index++) {
        td_plan_step *step = &s->planner->steps.items[index];
        for (int side = 0; side < s->placement->count; side++)
            s->seconds[index][side] =
                why_declined(s->planner, step, side)
                    ? INFINITY
                    : td_costs_of_command(&s->placement->costs[side], &step->command) *
                          (side == TD_ON_CPU ? 1 : MARGIN);
    }
}

static void follow_route(const search *s, route best) {
    td_plan *plan = s->planner->plan;
    int side = best.side;
    for (size_t index = s->planner->steps.count; index-- > 0; side = s->came_from[index][side]) {
        const double *seconds = s->seconds[index];
        int rival = side == TD_ON_CPU;
        for (int other = 0; other < s->placement->count; other++)
            rival = other != side && seconds[other] < seconds[rival] ? other : rival;
        td_plan_step *step = &s->planner->steps.items[index];
        step->summary.side = side;
        step->summary.rival = rival;
        step->summary.estimate = seconds[side];
        step->summary.rival_estimate = seconds[rival];
        step->summary.declined = why_declined(s->planner, step, rival);
        plan->work[side] += seconds[side];
    }
    plan->estimate = best.seconds;
}

static td_status place_by_cost(td_planner *planner) {
    const td_placement *placement = &planner->plan->placement;
    size_t steps = planner->steps.count, blocks = planner->graph->values.count;
    search s = {planner,
                placement,
                blocks,
                td_allocate(steps, sizeof *s.seconds),
                td_allocate(steps, sizeof *s.came_from),
                td_new(td_sides, 2 * blocks * placement->count)};
    bool found = s.seconds && s.came_from && s.memory;
    if (found) {
        price_steps(&s);
        for (int side = 0; side < placement->count; side++)
            planner->plan->alone[side] = cost_alone(&s, side);
        follow_route(&s, find_route(&s));
    }
    td_free(s.seconds);
    td_free(s.came_from);
    td_free(s.memory);
    return found ? TD_OK : td_out_of_memory(planner->error);
}

td_sides td_placement_holders(const td_placement *placement, td_node *node) {
    if (node->state != TD_NODE_STORED)
        return 0;
    td_sides holders = 0;
    for (int side = 0; side < placement->count && !node->id; side++)
        holders |= td_node_is_on(node, placement->devices[side]) << side;
    return holders ? holders : 1U << TD_ON_CPU;
}

td_status td_place_steps(td_planner *planner) {
    return planner->plan->placement.by_cost ? place_by_cost(planner) : place_on_target(planner);
}

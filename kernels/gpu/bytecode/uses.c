/* Which values are used and for how long, and what each branch tells about them. */
#include "kernels/gpu/bytecode/graph.h"

/* How many conditions one branch is traced through. */
enum { MOST_DEDUCTIONS = 64 };

static uint32_t incoming(const td_flow *flow, uint32_t merge, uint32_t from) {
    const td_flow_block *blocks = flow->blocks.items;
    uint32_t place = merge - blocks[flow->nodes.items[merge].block].nodes.first;
    return flow->copies.items[blocks[from].copies.first + place].from;
}

static bool must_run(const td_flow_node *node) {
    switch (node->operation) {
    case TD_OP_CVT_FI:
    case TD_OP_ADD_I ... TD_OP_UMOD_I:
    case TD_OP_RATIO_I:
    case TD_OP_SHL ... TD_OP_USHR:
    case TD_OP_ASSERT:
    case TD_NODE_INDEX: return true;
    default: return td_node_touches_memory(node) && node->operation != TD_OP_ARRAY_LOAD;
    }
}

typedef struct marker {
    td_flow *flow;
    uint32_t *last; /* for each value, the last block in which it is needed */
    uint32_t *pending, pending_count;
} marker;

static void use(marker *m, uint32_t value, uint32_t at) {
    const td_flow_block *blocks = m->flow->blocks.items;
    td_flow_node *node = &m->flow->nodes.items[value];
    if (!value)
        return;
    for (uint32_t loop = blocks[at].loop; loop > node->block; loop = blocks[loop].outer)
        at = blocks[loop].latch;
    m->last[value] = TD_MAX(m->last[value], at);
    if (!node->used)
        m->pending[m->pending_count++] = value;
    node->used = true;
}

static void mark(marker *m) {
    td_flow *flow = m->flow;
    for (uint32_t i = 1; i < flow->nodes.count; i++)
        if (must_run(&flow->nodes.items[i]))
            use(m, i, flow->nodes.items[i].block);
    for (uint32_t i = 0; i < flow->blocks.count; i++)
        use(m, flow->blocks.items[i].condition, i);
    while (m->pending_count) {
        uint32_t value = m->pending[--m->pending_count];
        const td_flow_node *node = &flow->nodes.items[value];
        const td_flow_block *block = &flow->blocks.items[node->block];
        for (size_t i = 0; i < TD_COUNT_OF(node->in); i++)
            use(m, node->in[i], node->block);
        for (uint32_t i = 0; node->operation == TD_NODE_MERGE && i < block->previous_count; i++)
            use(m, incoming(flow, value, block->previous[i]), block->previous[i]);
        if (td_node_touches_memory(node))
            flow->arrays.items[node->array].used = true;
    }
}

static void find_lifetimes(td_flow *flow, const uint32_t *last, uint32_t *next_pause) {
    const td_flow_block *blocks = flow->blocks.items;
    next_pause[flow->blocks.count] = UINT32_MAX;
    for (uint32_t i = flow->blocks.count; i-- > 0;)
        next_pause[i] = td_block_can_pause(&blocks[i]) ? i : next_pause[i + 1];
    for (uint32_t i = 1; i < flow->nodes.count; i++) {
        td_flow_node *node = &flow->nodes.items[i];
        if (!node->used || td_node_is_given(node) || node->kind == TD_KIND_UNIT)
            continue;
        bool merge = node->operation == TD_NODE_MERGE;
        node->kept = next_pause[node->block + !merge] <= last[i];
        node->scope = blocks[node->block].loop;
        if (merge && node->scope == node->block)
            node->scope = blocks[node->scope].outer;
        while (node->scope && last[i] > blocks[node->scope].latch)
            node->scope = blocks[node->scope].outer;
    }
}

/* `axes` receives a bit for each axis of the grid whose ids a value is computed from. */
static void find_leading_axis(td_flow *flow, uint32_t *axes) {
    int votes[3] = {0};
    for (uint32_t i = 1; i < flow->nodes.count; i++) {
        const td_flow_node *node = &flow->nodes.items[i];
        axes[i] = node->operation == TD_OP_GLOBAL_ID ? 1u << node->number
                  : node->operation == TD_OP_MUL_I || td_node_touches_memory(node)
                      ? 0
                      : axes[node->in[0]] | axes[node->in[1]];
        if (node->operation != TD_NODE_INDEX)
            continue;
        const td_flow_array *array = &flow->arrays.items[node->array];
        for (int axis = 0; axis < 3 && node->number == array->rank - 1; axis++)
            votes[axis] += (int)(axes[node->in[0]] >> axis & 1) * array->rank;
    }
    for (int axis = 1; axis < 3; axis++)
        if (votes[axis] > votes[flow->leading_axis])
            flow->leading_axis = axis;
}

typedef struct deducer {
    td_flow *flow;
    int steps;
    bool failed;
} deducer;

static void deduce(deducer *d, uint32_t value, bool truth);

/* The condition that decided for the block, or 0. */
static uint32_t decider(const td_flow *flow, uint32_t at, bool *truth) {
    const td_flow_block *above = &flow->blocks.items[flow->blocks.items[at].dominator];
    *truth = above->next[0] == at;
    return at && (*truth || above->next[1] == at) ? above->condition : 0;
}

static bool can_be(const td_flow *flow, uint32_t value, uint32_t at, bool truth) {
    const td_flow_node *node = &flow->nodes.items[value];
    if (node->operation == TD_NODE_CONSTANT)
        return node->number == truth;
    for (int steps = 0; at > node->block && steps < MOST_DEDUCTIONS; steps++) {
        bool decided;
        if (decider(flow, at, &decided) == value)
            return decided == truth;
        at = flow->blocks.items[at].dominator;
    }
    return true;
}

/* Short-circuit operators leave merges. If only one path gives this answer, that path was taken. */
static void deduce_path(deducer *d, uint32_t merge, bool truth) {
    const td_flow_block *blocks = d->flow->blocks.items;
    const td_flow_block *block = &blocks[d->flow->nodes.items[merge].block];
    if (block->latch || block->previous_count > MOST_DEDUCTIONS)
        return;
    uint32_t taken = 0, count = 0;
    for (uint32_t i = 0; i < block->previous_count; i++) {
        uint32_t from = block->previous[i];
        if (can_be(d->flow, incoming(d->flow, merge, from), from, truth)) {
            taken = from;
            count++;
        }
    }
    if (count != 1)
        return;
    for (uint32_t at = taken; at != block->dominator; at = blocks[at].dominator) {
        bool decided;
        uint32_t condition = decider(d->flow, at, &decided);
        deduce(d, condition, decided);
    }
    deduce(d, incoming(d->flow, merge, taken), truth);
}

static void deduce(deducer *d, uint32_t value, bool truth) {
    const td_flow_node *node = &d->flow->nodes.items[value];
    uint32_t x = node->in[0], y = node->in[1];
    if (!value || d->steps++ > MOST_DEDUCTIONS)
        return;
    td_assumption denial;
    switch (node->operation) {
    case TD_OP_LT_I: denial = (td_assumption){TD_OP_LE_I, y, x}; break;
    case TD_OP_LE_I: denial = (td_assumption){TD_OP_LT_I, y, x}; break;
    case TD_OP_EQ_I: denial = (td_assumption){TD_OP_NE_I, x, y}; break;
    case TD_OP_NE_I: denial = (td_assumption){TD_OP_EQ_I, x, y}; break;
    case TD_OP_NOT: deduce(d, x, !truth); return;
    case TD_NODE_MERGE: deduce_path(d, value, truth); return;
    default:
        if (node->operation == (truth ? TD_OP_AND : TD_OP_OR)) {
            deduce(d, x, truth);
            deduce(d, y, truth);
        }
        return;
    }
    d->failed |= !td_vector_push(&d->flow->assumptions,
                                 truth ? (td_assumption){node->operation, x, y} : denial);
}

bool td_flow_find_uses(td_flow *flow) {
    size_t room = TD_MAX(flow->nodes.count, flow->blocks.count + 1);
    marker m = {flow, td_new(uint32_t, room), td_new(uint32_t, room)};
    deducer d = {flow, .failed = !m.last || !m.pending};
    if (!d.failed) {
        mark(&m);
        find_lifetimes(flow, m.last, m.pending);
        find_leading_axis(flow, m.last);
    }
    td_free(m.last);
    td_free(m.pending);
    for (uint32_t i = 0; i < flow->blocks.count && !d.failed; i++) {
        bool truth;
        uint32_t condition = decider(flow, i, &truth), first = flow->assumptions.count;
        d.steps = 0;
        deduce(&d, condition, truth);
        flow->blocks.items[i].assumptions = (td_span){first, flow->assumptions.count};
    }
    return !d.failed;
}

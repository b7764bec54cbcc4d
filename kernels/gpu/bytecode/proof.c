/* Follows the range of each int through a kernel, to find the checks that cannot fail. */
#include "kernels/gpu/bytecode/proof.h"

#include <math.h>

enum {
    /* Passes in which the ranges that loops carry grow: exactly, then in leaps, then to no bound.
     */
    EXACT_PASSES = 2,
    LEAPING_PASSES = 16,
    TIGHTENING_PASSES = 2,
    /* Through how many sums a condition on one value is applied to others. */
    REACH = 2,
    LONGEST_SEARCH = 32,
};

/* A narrower range for a value, in the blocks that `block` dominates. It narrows `next`. */
typedef struct refinement {
    td_range range;
    uint32_t block, next;
} refinement;

typedef struct value_state {
    td_range range;
    td_range forward, backward; /* of a merge: what the copies bring */
    uint32_t refinements;
} value_state;

typedef struct prover {
    const td_flow *flow;
    const td_kernel_launch *launch;
    uint8_t *doubts;
    double *rounds;
    value_state *values;
    bool *reached;
    TD_VECTOR(refinement) refinements; /* the first is unused */
    uint32_t block;
    int pass;
    bool tightening, grew, failed;
} prover;

static td_range exactly(int64_t value) {
    return (td_range){value, value};
}

/* The latest that holds in the current block, or 0. Missing one only costs a check. */
static uint32_t refinement_here(const prover *p, uint32_t value) {
    uint32_t i = p->values[value].refinements;
    for (int steps = 0; i && steps < LONGEST_SEARCH; steps++, i = p->refinements.items[i].next)
        if (td_flow_dominates(p->flow, p->refinements.items[i].block, p->block))
            return i;
    return 0;
}

/* What a value can be in the current block. */
static td_range range_here(const prover *p, uint32_t value, int reach) {
    const td_flow_node *node = &p->flow->nodes.items[value];
    uint32_t refined = refinement_here(p, value);
    td_range range = refined ? p->refinements.items[refined].range : p->values[value].range;
    if (!reach || node->block == p->block || node->operation < TD_OP_ADD_I ||
        node->operation > TD_OP_MUL_I)
        return range;
    td_range x = range_here(p, node->in[0], reach - 1), y = range_here(p, node->in[1], reach - 1);
    if (td_range_is_empty(x) || td_range_is_empty(y))
        return TD_NO_INT;
    return td_range_meet(range, td_range_apply(node->operation, x, y, &(uint8_t){0}));
}

/* False if the value cannot be within `bound`. */
static bool refine(prover *p, uint32_t value, td_range bound, int reach) {
    td_range old = range_here(p, value, REACH), range = td_range_meet(old, bound);
    if (td_range_is_empty(range))
        return false;
    if (range.low == old.low && range.high == old.high)
        return true;
    refinement made = {range, p->block, refinement_here(p, value)};
    if (td_vector_push(&p->refinements, made))
        p->values[value].refinements = p->refinements.count - 1;
    else
        p->failed = true;
    const td_flow_node *node = &p->flow->nodes.items[value];
    bool sum = node->operation == TD_OP_ADD_I;
    if (!reach || (!sum && node->operation != TD_OP_SUB_I))
        return true;
    td_range x = range_here(p, node->in[0], 0), y = range_here(p, node->in[1], 0);
    if (td_range_is_empty(x) || td_range_is_empty(y))
        return false;
    uint8_t ignored = 0;
    return refine(p, node->in[0],
                  td_range_apply(sum ? TD_OP_SUB_I : TD_OP_ADD_I, range, y, &ignored), reach - 1) &&
           refine(p, node->in[1],
                  td_range_apply(TD_OP_SUB_I, sum ? range : x, sum ? x : range, &ignored),
                  reach - 1);
}

/* What is left of `x` if it differs from a value of `y`. */
static td_range apart_from(td_range x, td_range y) {
    if (y.low != y.high)
        return x;
    if (x.low == x.high)
        return x.low == y.low ? TD_NO_INT : x;
    return (td_range){x.low + (x.low == y.low), x.high - (x.high == y.low)};
}

static bool assume(prover *p, td_assumption fact) {
    td_range x = range_here(p, fact.x, REACH), y = range_here(p, fact.y, REACH);
    td_range for_x = y, for_y = x;
    if (td_range_is_empty(x) || td_range_is_empty(y))
        return false;
    if (fact.relation == TD_OP_NE_I) {
        for_x = apart_from(x, y);
        for_y = apart_from(y, x);
    } else if (fact.relation != TD_OP_EQ_I) {
        bool strict = fact.relation == TD_OP_LT_I;
        if (strict && x.low >= y.high)
            return false;
        for_x = (td_range){INT64_MIN, y.high - strict};
        for_y = (td_range){x.low + strict, INT64_MAX};
    }
    return refine(p, fact.x, for_x, REACH) && refine(p, fact.y, for_y, REACH);
}

static int64_t size_of(const prover *p, const td_flow_node *node) {
    const td_flow_array *array = &p->flow->arrays.items[node->array];
    return (array->shared ? array->shape
                          : p->launch->arguments[array->argument].view.shape)[node->number];
}

static td_range given(const prover *p, const td_flow_node *node) {
    const int64_t *items = p->launch->items, *group = p->launch->group;
    int64_t n = node->number;
    switch (node->operation) {
    case TD_NODE_CONSTANT: return exactly(n);
    case TD_NODE_ARGUMENT:
        return node->kind == TD_KIND_INT ? exactly(p->launch->arguments[n].value.i) : TD_ANY_INT;
    case TD_OP_GLOBAL_ID: return (td_range){0, items[n] - 1};
    case TD_OP_LOCAL_ID: return (td_range){0, group[n] - 1};
    case TD_OP_GROUP_ID: return (td_range){0, items[n] / group[n] - 1};
    case TD_OP_GLOBAL_SIZE: return exactly(items[n]);
    case TD_OP_GROUP_SIZE: return exactly(group[n]);
    case TD_OP_GROUP_COUNT: return exactly(items[n] / group[n]);
    default: return exactly(size_of(p, node));
    }
}

static td_range elements_of(td_dtype dtype) {
    int bits = 8 * (int)td_dtype_size(dtype);
    if (bits == 64)
        return TD_ANY_INT;
    int64_t count = (int64_t)1 << bits;
    return td_dtype_is(dtype, TD_CLASS_SIGNED) ? (td_range){-count / 2, count / 2 - 1}
                                               : (td_range){0, count - 1};
}

static uint8_t doubt_index(const prover *p, const td_flow_node *node, td_range index) {
    const td_flow_array *array = &p->flow->arrays.items[node->array];
    int64_t size = size_of(p, node);
    bool adjacent = node->number == array->rank - 1 &&
                    (array->shared || size <= 1 ||
                     p->launch->arguments[array->argument].view.strides[node->number] == 1);
    return (index.low < -size || index.high >= size ? TD_MAY_FAULT : 0) |
           (index.low < 0 ? TD_MAY_BE_AWKWARD : 0) | (adjacent ? 0 : TD_MAY_BE_STRIDED);
}

/* The next bound at or beyond `edge`, of a few that often hold. */
static int64_t leap(const prover *p, int64_t edge, bool up) {
    static const int64_t highs[] = {-1, 0, INT32_MAX - 1, INT32_MAX, UINT32_MAX, INT64_MAX - 1};
    for (size_t i = 0; i < TD_COUNT_OF(highs) && p->pass < LEAPING_PASSES; i++)
        if (up ? edge <= highs[i] : edge >= ~highs[i])
            return up ? highs[i] : ~highs[i];
    return up ? INT64_MAX : INT64_MIN;
}

static td_range merged(prover *p, uint32_t value) {
    const value_state *state = &p->values[value];
    td_range old = state->range, range = td_range_join(state->forward, state->backward);
    if (p->tightening || !p->flow->blocks.items[p->block].latch)
        return range;
    if (p->pass > 2 * LEAPING_PASSES)
        return TD_ANY_INT;
    range = td_range_join(range, old);
    if (p->pass < EXACT_PASSES || td_range_is_empty(old))
        return range;
    return (td_range){range.low < old.low ? leap(p, range.low, false) : old.low,
                      range.high > old.high ? leap(p, range.high, true) : old.high};
}

static void evaluate(prover *p, uint32_t value) {
    const td_flow_node *node = &p->flow->nodes.items[value];
    td_range x = range_here(p, node->in[0], REACH), y = range_here(p, node->in[1], REACH), range;
    uint8_t doubts = 0;
    if (td_node_is_given(node)) {
        range = given(p, node);
    } else if (!p->reached[p->block] || td_range_is_empty(x) || td_range_is_empty(y)) {
        range = TD_NO_INT;
    } else if (node->operation == TD_NODE_MERGE) {
        range = merged(p, value);
    } else if (node->operation == TD_NODE_INDEX) {
        doubts = doubt_index(p, node, x);
        range = elements_of(TD_INT32);
    } else if (td_node_touches_memory(node) || node->operation > TD_NODE_INDEX) {
        range = elements_of(p->flow->arrays.items[node->array].stored);
    } else {
        range = td_range_apply(node->operation, x, y, &doubts);
    }
    if (node->kind == TD_KIND_BOOL)
        range = td_range_meet(range, (td_range){0, 1});
    else if (node->kind != TD_KIND_INT)
        range = TD_ANY_INT;
    else if (range.low < INT32_MIN || range.high > INT32_MAX)
        doubts |= TD_MAY_BE_WIDE;
    p->values[value].range = range;
    p->values[value].forward = p->values[value].backward = TD_NO_INT;
    p->doubts[value] = doubts;
}

/* How often a latch can be passed, if this copy there moves a value steadily through its range. */
static double count_steps(const prover *p, td_copy copy) {
    const td_flow_node *node = &p->flow->nodes.items[copy.from];
    uint32_t operation = node->operation;
    bool swapped = (operation == TD_OP_ADD_I || operation == TD_OP_MUL_I) && node->in[1] == copy.to;
    if (node->in[swapped] != copy.to)
        return INFINITY;
    td_range span = range_here(p, copy.to, 0), step = range_here(p, node->in[!swapped], REACH);
    if (td_range_is_empty(span) || td_range_is_empty(step))
        return 0;
    double least_step = fmax((double)step.low, -(double)step.high);
    if ((operation == TD_OP_ADD_I || operation == TD_OP_SUB_I) && least_step > 0)
        return floor((double)((uint64_t)span.high - (uint64_t)span.low) / least_step) + 1;
    bool shifts = operation == TD_OP_SHL || operation == TD_OP_SHR;
    bool scales = operation == TD_OP_MUL_I || operation == TD_OP_DIV_I;
    if (span.low > 0 && ((shifts && step.low > 0) || (scales && step.low > 1)))
        return 64 - __builtin_clzll(span.high);
    return INFINITY;
}

static void leave_block(prover *p, const td_flow_block *block) {
    double steps = INFINITY;
    for (uint32_t i = block->copies.first; i < block->copies.end; i++) {
        td_copy copy = p->flow->copies.items[i];
        if (!p->flow->nodes.items[copy.to].used)
            continue;
        value_state *merge = &p->values[copy.to];
        td_range range = range_here(p, copy.from, REACH);
        if (!block->is_latch) {
            merge->forward = td_range_join(merge->forward, range);
            continue;
        }
        merge->backward = range;
        p->grew |= range.low < merge->range.low || range.high > merge->range.high;
        steps = fmin(steps, count_steps(p, copy));
    }
    if (block->is_latch)
        p->rounds[block->loop] = steps + 1;
}

static void visit_block(prover *p) {
    const td_flow *flow = p->flow;
    const td_flow_block *block = &flow->blocks.items[p->block];
    bool reached = !p->block;
    for (uint32_t i = 0; i < block->previous_count; i++)
        reached |= block->previous[i] < p->block && p->reached[block->previous[i]];
    for (uint32_t i = block->assumptions.first; reached && i < block->assumptions.end; i++)
        reached = assume(p, flow->assumptions.items[i]);
    p->reached[p->block] = reached;
    p->rounds[p->block] = 1;
    for (uint32_t i = block->nodes.first; i < block->nodes.end; i++)
        if (flow->nodes.items[i].used)
            evaluate(p, i);
    if (reached)
        leave_block(p, block);
}

static void run_pass(prover *p) {
    p->grew = false;
    p->refinements.count = 1;
    for (size_t i = 0; i < p->flow->nodes.count; i++)
        p->values[i].refinements = 0;
    for (p->block = 0; p->block < p->flow->blocks.count; p->block++)
        visit_block(p);
    p->pass++;
}

bool td_flow_prove(const td_flow *flow, const td_kernel_launch *launch, uint8_t *doubts,
                   double *rounds) {
    prover p = {flow,
                launch,
                doubts,
                rounds,
                td_new(value_state, flow->nodes.count),
                td_new(bool, flow->blocks.count)};
    p.failed = !p.values || !p.reached || !td_vector_reserve(&p.refinements, 1);
    if (!p.failed) {
        for (size_t i = 0; i < flow->nodes.count; i++)
            p.values[i] = (value_state){i ? TD_NO_INT : TD_ANY_INT, TD_NO_INT, TD_NO_INT};
        do
            run_pass(&p);
        while (p.grew);
        /* The ranges now hold, and so does whatever follows from them. */
        p.tightening = true;
        for (int i = 0; i < TIGHTENING_PASSES && flow->has_loops; i++)
            run_pass(&p);
    }
    td_free(p.values);
    td_free(p.reached);
    td_free(p.refinements.items);
    return !p.failed;
}

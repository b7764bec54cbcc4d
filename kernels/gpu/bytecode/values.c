/* Replaces variables by values that are assigned once, and computes equal values only once. */
#include "kernels/gpu/bytecode/graph.h"

enum { MOST_DEFINITIONS = 1 << 23, MOST_NODES = 1 << 16, MOST_COPIES = 1 << 18 };

typedef struct namer {
    td_flow *flow;
    const td_flow_node *drafts;
    uint32_t *definitions; /* for each block, the value of each variable at its end, or 0 */
    bool *assigned;        /* for each variable */
    td_table computed;     /* from an operation and its operands to the latest such node */
    bool failed;
} namer;

static uint32_t *definitions_of(const namer *n, uint32_t block) {
    return n->definitions + (size_t)block * n->flow->variable_count;
}

static uint32_t append(namer *n, td_flow_node node) {
    n->failed |= !td_vector_push(&n->flow->nodes, node);
    return n->flow->nodes.count - 1;
}

static void find_assigned(namer *n, uint32_t header) {
    const td_flow_block *blocks = n->flow->blocks.items;
    memset(n->assigned, 0, n->flow->variable_count);
    for (uint32_t at = header; at <= blocks[header].latch; at++)
        for (uint32_t i = blocks[at].nodes.first; i < blocks[at].nodes.end; i++)
            n->assigned[n->drafts[i].variable] = true;
}

/* The verifier has seen that a variable is not read where some path leaves it without a value. */
static void merge(namer *n, uint32_t at) {
    const td_flow_block *block = &n->flow->blocks.items[at];
    if (block->latch)
        find_assigned(n, at);
    for (uint32_t variable = 1; variable < n->flow->variable_count; variable++) {
        uint32_t value = definitions_of(n, block->previous[0])[variable];
        bool differs = block->latch && n->assigned[variable];
        for (uint32_t i = 1; value && i < block->previous_count && block->previous[i] < at; i++) {
            uint32_t other = definitions_of(n, block->previous[i])[variable];
            differs |= other != value;
            value = other ? value : 0;
        }
        if (value && differs)
            value = append(n, (td_flow_node){TD_NODE_MERGE, n->flow->nodes.items[value].kind,
                                             .block = at, .variable = variable});
        definitions_of(n, at)[variable] = value;
    }
}

static uint32_t compute(namer *n, td_flow_node node) {
    const td_flow_node *second = &n->flow->nodes.items[node.in[1]];
    if (node.operation == TD_OP_POW_I && second->operation == TD_NODE_CONSTANT &&
        second->number == 2) {
        node.operation = TD_OP_MUL_I;
        node.in[1] = node.in[0];
    }
    if (td_node_is_given(&node))
        node.block = 0;
    if (node.kind == TD_KIND_UNIT || td_node_touches_memory(&node))
        return append(n, node);
    int64_t key[] = {node.operation, node.kind, node.in[0], node.in[1], node.array, node.number};
    uint32_t *latest = td_table_get(&n->computed, key, sizeof key);
    if (latest && td_flow_dominates(n->flow, n->flow->nodes.items[*latest].block, node.block))
        return *latest;
    if (!latest && (!(latest = td_arena_new(&n->flow->arena, uint32_t, 1)) ||
                    !td_table_put(&n->computed, key, sizeof key, latest))) {
        n->failed = true;
        return 0;
    }
    return *latest = append(n, node);
}

static void name_block(namer *n, uint32_t at) {
    td_flow_block *block = &n->flow->blocks.items[at];
    uint32_t *values = definitions_of(n, at), first = n->flow->nodes.count;
    if (at)
        merge(n, at);
    for (uint32_t i = block->nodes.first; i < block->nodes.end; i++) {
        td_flow_node node = n->drafts[i];
        node.block = at;
        for (size_t j = 0; j < TD_COUNT_OF(node.in); j++)
            node.in[j] = values[node.in[j]];
        uint32_t value = node.operation == TD_OP_MOV ? node.in[0] : compute(n, node);
        if (node.variable)
            values[node.variable] = value;
    }
    block->condition = values[block->condition];
    block->nodes = (td_span){first, n->flow->nodes.count};
}

/* A block's copies are in the order of its successor's merges, which start that block. */
static void add_copies(namer *n, uint32_t at) {
    td_flow *flow = n->flow;
    td_flow_block *block = &flow->blocks.items[at];
    td_span nodes = block->next[0] ? flow->blocks.items[block->next[0]].nodes : (td_span){0};
    block->copies.first = flow->copies.count;
    for (uint32_t i = nodes.first; i < nodes.end && flow->nodes.items[i].operation == TD_NODE_MERGE;
         i++)
        n->failed |= !td_vector_push(
            &flow->copies, (td_copy){i, definitions_of(n, at)[flow->nodes.items[i].variable]});
    block->copies.end = flow->copies.count;
}

bool td_flow_name_values(td_flow *flow) {
    size_t definition_count = flow->blocks.count * flow->variable_count;
    if (definition_count > MOST_DEFINITIONS) {
        flow->declined = TD_TOO_LARGE;
        return true;
    }
    td_flow_node *drafts = flow->nodes.items;
    memset(&flow->nodes, 0, sizeof flow->nodes);
    namer n = {flow, drafts, td_new(uint32_t, definition_count),
               td_new(bool, flow->variable_count)};
    n.failed = !n.definitions || !n.assigned;
    append(&n, (td_flow_node){0});
    for (uint32_t i = 0; i < 2 * flow->blocks.count && !n.failed && !flow->declined; i++) {
        if (i < flow->blocks.count)
            name_block(&n, i);
        else
            add_copies(&n, i - flow->blocks.count);
        if (flow->nodes.count > MOST_NODES || flow->copies.count > MOST_COPIES)
            flow->declined = TD_TOO_LARGE;
    }
    td_free(drafts);
    td_free(n.definitions);
    td_free(n.assigned);
    td_table_free(&n.computed);
    return !n.failed;
}

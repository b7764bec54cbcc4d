/* Constant folding, by the same planner as everything else. */
#include "sched/plan/fold.h"

#include "sched/plan/plan.h"

#include <string.h>

enum {
    MAX_SHAPE_ELEMENTS = 2 * TD_MAX_RANK,
    ALWAYS_FOLDED_BYTES = 64 << 10,
    ENTRY_BYTES = 1024, /* for a node and its buffer, besides the elements */
    MAX_GROWTH = 8,     /* of a result over its inputs: from 4-bit weights to float32 */
};

td_node *td_constant_create(td_buffer *buffer, td_dtype dtype, int rank, const int64_t *shape) {
    td_node *node = td_node_create(TD_NODE_STORED, dtype, rank, shape);
    if (node && td_view_count(&node->whole) <= 1) {
        /* A single number becomes part of the expressions that use it. */
        node->state = TD_NODE_FILLED;
        node->origin = TD_FROM_CONSTANTS;
        if (td_view_count(&node->whole))
            memcpy(&node->fill, buffer->host, td_dtype_size(dtype));
    } else if (node && td_vector_push(&node->copies, buffer)) {
        td_node_make_constant(node);
        return node;
    } else {
        td_node_release(node);
        node = NULL;
    }
    td_buffer_release(buffer);
    return node;
}

static void add_with_inputs(td_graph *graph, td_node *node) {
    if (!node || node->state != TD_NODE_PENDING || td_graph_has(graph, node) || graph->failed)
        return;
    add_with_inputs(graph, node->recipe->base);
    for (int i = 0; i < node->recipe->edge_count; i++)
        add_with_inputs(graph, node->recipe->edges[i].node);
    td_graph_add(graph, node);
}

/* Whether the nodes are tiny, or for constants, not much larger than what they are made from. */
static bool small_enough(const td_graph *graph, td_origin origin) {
    size_t stored = 0, largest = 0;
    int64_t longest = 0;
    for (size_t i = 0; i < graph->values.count; i++) {
        const td_node *node = graph->values.items[i].node;
        if (node->state == TD_NODE_STORED)
            stored += td_node_bytes(node);
        if (!node->recipe)
            continue;
        largest = TD_MAX(largest, td_node_bytes(node));
        longest = TD_MAX(longest, td_view_count(&node->whole));
        for (int edge = 0; edge < node->recipe->edge_count; edge++)
            longest = TD_MAX(longest, td_view_count(&node->recipe->edges[edge].view));
    }
    if (origin == TD_FROM_SCALARS)
        return longest <= MAX_SHAPE_ELEMENTS;
    size_t allowed = TD_MAX((size_t)ALWAYS_FOLDED_BYTES, stored * MAX_GROWTH);
    return largest <= allowed && (size_t)longest <= allowed;
}

/* Computes the graph's last node into a new one. The original stays pending, so that what else
 * reads it looks the same as in later calls, which find the result already there. */
static td_status compute(td_graph *graph, td_device *cpu, const td_stop *stop, td_node **out,
                         td_error *error) {
    td_plan *plan;
    uint32_t blamed;
    TD_TRY(td_plan_build(graph, &(td_placement){{cpu}, 1}, &plan, &blamed, error));
    td_node **last = &graph->values.items[graph->values.count - 1].node;
    *last =
        td_node_create(TD_NODE_PENDING, (*last)->dtype, (*last)->whole.rank, (*last)->whole.shape);
    td_status status = *last ? td_plan_run(plan, graph, stop, NULL, &blamed, &(bool){0}, error)
                             : td_out_of_memory(error);
    td_plan_release(plan);
    if (status == TD_OK)
        *out = *last;
    else
        td_node_release(*last);
    return status;
}

/* A new reference to the node for this key. If there is none yet, `fresh` becomes it. */
static td_node *remember(td_folded *folded, td_bytes key, td_node *fresh) {
    pthread_mutex_lock(&folded->lock);
    td_node *node = td_table_get(&folded->nodes, key.data, key.size);
    if (!node && fresh && td_table_put(&folded->nodes, key.data, key.size, fresh))
        node = td_node_retain(fresh);
    if (node)
        td_node_retain(node);
    pthread_mutex_unlock(&folded->lock);
    return node;
}

static bool take_room(td_folded *folded, size_t bytes) {
    pthread_mutex_lock(&folded->lock);
    bool fits = bytes <= folded->room;
    folded->room -= fits ? bytes : 0;
    pthread_mutex_unlock(&folded->lock);
    return fits;
}

td_status td_fold(td_folded *folded, td_graph *graph, td_device *cpu, const td_stop *stop,
                  td_node *node, td_node **out, td_error *error) {
    *out = NULL;
    td_graph_clear(graph);
    add_with_inputs(graph, node);
    TD_TRY(td_graph_finish(graph, node, error));
    td_bytes key = td_graph_key(graph);
    bool constant = node->origin == TD_FROM_CONSTANTS;
    if (constant && (*out = remember(folded, key, NULL)))
        return TD_OK;
    if (!small_enough(graph, node->origin) ||
        (constant && !take_room(folded, td_node_bytes(node) + key.size + ENTRY_BYTES))) {
        node->origin = TD_FROM_DATA;
        *out = td_node_retain(node);
        return TD_OK;
    }
    td_node *result;
    TD_TRY(compute(graph, cpu, stop, &result, error));
    if (!constant) {
        result->origin = TD_FROM_SCALARS;
        *out = result;
        return TD_OK;
    }
    td_node *fresh = td_constant_create(td_buffer_retain(result->copies.items[0]), node->dtype,
                                        node->whole.rank, node->whole.shape);
    td_node_release(result);
    if (fresh) {
        fresh->depth = node->depth;
        *out = remember(folded, key, fresh);
    }
    td_node_release(fresh);
    return *out ? TD_OK : td_out_of_memory(error);
}

void td_folded_free(td_folded *folded) {
    for (size_t i = 0; i < folded->nodes.capacity; i++)
        td_node_release(folded->nodes.entries[i].value);
    td_table_free(&folded->nodes);
}

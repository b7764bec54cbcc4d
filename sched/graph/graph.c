/* Numbering a pending graph, and describing its structure and shapes in a key. */
#include "sched/graph/graph.h"

#include <string.h>

void td_graph_extend_key(td_graph *graph, int64_t word) {
    graph->failed |= !td_vector_push(&graph->key, word);
}

static void key_bytes(td_graph *graph, const void *data, size_t size) {
    size_t words = size / sizeof(int64_t);
    if (!td_vector_reserve(&graph->key, words + 1)) {
        graph->failed = true;
        return;
    }
    memcpy(graph->key.items + graph->key.count, data, size);
    graph->key.count += words;
}

static void key_shape(td_graph *graph, const td_view *view) {
    td_graph_extend_key(graph, view->rank);
    key_bytes(graph, view->shape, (size_t)view->rank * sizeof(int64_t));
}

static void key_view(td_graph *graph, const td_view *view) {
    key_shape(graph, view);
    td_graph_extend_key(graph, view->offset);
    key_bytes(graph, view->strides, (size_t)view->rank * sizeof(int64_t));
}

static void key_leaf(td_graph *graph, const td_node *leaf) {
    td_graph_extend_key(graph, leaf->state | leaf->dtype << 8);
    if (leaf->state == TD_NODE_FILLED) {
        key_bytes(graph, &leaf->fill, sizeof leaf->fill);
    } else if (leaf->state == TD_NODE_STORED) {
        td_graph_extend_key(graph, td_view_count(&leaf->whole));
        td_graph_extend_key(graph, (int64_t)leaf->id);
    }
}

static void key_settings(td_graph *graph, const td_settings *settings) {
    td_graph_extend_key(graph, settings->reduction | settings->axes << 8 | settings->axis << 16 |
                                   settings->descending << 24 | settings->count_padding << 25 |
                                   settings->logarithm << 26 | settings->centre << 27 |
                                   settings->causal << 28);
    td_graph_extend_key(graph, settings->groups);
    key_bytes(graph, &settings->epsilon, sizeof(double));
    key_bytes(graph, &settings->scale, sizeof(double));
    key_bytes(graph, &settings->window, sizeof settings->window);
}

static bool find_leaf(const td_graph *graph, const td_node *leaf, uint32_t *position) {
    uintptr_t found = (uintptr_t)td_table_get(&graph->leaves, &leaf, sizeof leaf);
    *position = (uint32_t)found - 1;
    return found != 0;
}

/* Leaves are shared with other threads, so their positions are kept apart from them. */
static uint32_t use(td_graph *graph, td_node *node) {
    uint32_t position = node->state == TD_NODE_PENDING ? node->position : 0;
    if (node->state != TD_NODE_PENDING &&
        !(node->state == TD_NODE_STORED && find_leaf(graph, node, &position))) {
        position = (uint32_t)graph->values.count;
        void *mark = (void *)((uintptr_t)position + 1); // NOLINT(performance-no-int-to-ptr)
        graph->failed |= node->state == TD_NODE_STORED &&
                         !td_table_put(&graph->leaves, &node, sizeof node, mark);
        graph->values.items[graph->values.count++] = (td_graph_value){node};
        key_leaf(graph, node);
    }
    graph->values.items[position].uses++;
    return position;
}

void td_graph_clear(td_graph *graph) {
    graph->values.count = graph->key.count = 0;
    graph->failed = false;
    td_table_free(&graph->leaves);
}

bool td_graph_has(const td_graph *graph, const td_node *pending) {
    return pending->position < graph->values.count &&
           graph->values.items[pending->position].node == pending;
}

void td_graph_add(td_graph *graph, td_node *node) {
    graph->failed |= !td_vector_reserve(&graph->values, TD_MAX_EDGES + 2);
    if (graph->failed)
        return;
    const td_recipe *recipe = node->recipe;
    td_graph_value value = {node};
    if (recipe->base) {
        value.base = use(graph, recipe->base);
        graph->values.items[value.base].updated = true;
    }
    for (int i = 0; i < recipe->edge_count; i++)
        value.edges[i] = use(graph, recipe->edges[i].node);
    node->position = (uint32_t)graph->values.count;
    graph->values.items[graph->values.count++] = value;

    td_graph_extend_key(graph, TD_NODE_PENDING | node->dtype << 8 | recipe->edge_count << 16 |
                                   (int64_t)recipe->primitive << 24 | (int64_t)recipe->term << 32 |
                                   (int64_t)recipe->operation << 40);
    td_graph_extend_key(graph, recipe->base ? (int64_t)value.base : -1);
    key_shape(graph, &node->whole);
    key_view(graph, &recipe->target);
    if (recipe->primitive != TD_MAP)
        key_settings(graph, &recipe->settings);
    for (int i = 0; i < recipe->edge_count; i++) {
        td_graph_extend_key(graph, value.edges[i]);
        key_view(graph, &recipe->edges[i].view);
    }
}

void td_graph_spare(td_graph *graph, const td_node *node) {
    uint32_t position;
    if (find_leaf(graph, node, &position))
        graph->values.items[position].uses++;
}

td_status td_graph_finish(td_graph *graph, const td_node *only, td_error *error) {
    td_graph_extend_key(graph, -1);
    for (size_t i = 0; i < graph->values.count; i++) {
        td_graph_value *value = &graph->values.items[i];
        if (value->node->state == TD_NODE_PENDING)
            value->wanted = only ? value->node == only : value->node->references > value->uses;
        else
            value->expendable =
                !only && value->updated && td_node_is_private(value->node, value->uses);
        if (value->wanted || value->expendable)
            td_graph_extend_key(graph, (int64_t)i);
    }
    td_graph_extend_key(graph, -1);
    return graph->failed ? td_out_of_memory(error) : TD_OK;
}

void td_graph_free(td_graph *graph) {
    td_free(graph->values.items);
    td_free(graph->key.items);
    td_table_free(&graph->leaves);
    *graph = (td_graph){0};
}

/* Pending nodes with the leaves that they read, numbered, and the key that finds their plan. */
#ifndef TD_GRAPH_GRAPH_H
#define TD_GRAPH_GRAPH_H

#include "runtime/base/table.h"
#include "sched/graph/node.h"

typedef struct td_graph_value {
    td_node *node;
    uint32_t uses;                /* references from within the graph */
    uint32_t base;                /* the position of its recipe's base, if it has one */
    uint32_t edges[TD_MAX_EDGES]; /* and those of its edges */
    bool updated;                 /* it is the base of another */
    bool wanted;                  /* pending, and someone outside the graph has it */
    bool expendable;              /* a leaf that an update may overwrite */
} td_graph_value;

/* Zero is empty. It holds no references. */
typedef struct td_graph {
    TD_VECTOR(td_graph_value) values; /* each after those that it reads */
    TD_VECTOR(int64_t) key;           /* equal for graphs that the same plan can run */
    td_table leaves;
    bool failed;
} td_graph;

/* Empties the graph, keeping its memory. */
void td_graph_clear(td_graph *graph);

/* Adds a pending node, after the pending nodes that it reads. */
void td_graph_add(td_graph *graph, td_node *node);

bool td_graph_has(const td_graph *graph, const td_node *pending);

/* Notes one reference to `node` that does not mind if an update overwrites it. */
void td_graph_spare(td_graph *graph, const td_node *node);

/* Completes the graph and its key. Wanted are the nodes with references
 * from outside, or else `only` alone, and then nothing is expendable. */
TD_MUST_USE td_status td_graph_finish(td_graph *graph, const td_node *only, td_error *error);

/* Adds to the key something that the plan depends on. A failure sets `failed`. */
void td_graph_extend_key(td_graph *graph, int64_t word);

static inline td_bytes td_graph_key(const td_graph *graph) {
    return (td_bytes){(const uint8_t *)graph->key.items, graph->key.count * sizeof(int64_t)};
}

void td_graph_free(td_graph *graph);

#endif

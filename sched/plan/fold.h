/* Computing on the host, at once, the nodes that depend on no data: arithmetic on shapes, and work
 * on constants, whose results are kept for later calls. */
#ifndef TD_PLAN_FOLD_H
#define TD_PLAN_FOLD_H

#include "sched/graph/graph.h"

/* Longer chains are left to ordinary plans, so that a loop over constants is not remembered. */
#define TD_MAX_FOLD_DEPTH 48

/* Folded constants, by the key of their graph. Threads may share it. Zero `room` keeps nothing. */
typedef struct td_folded {
    pthread_mutex_t lock;
    td_table nodes;
    size_t room; /* bytes that may still be added */
} td_folded;

/* Gives a new reference to a leaf with the elements of a pending node that is not from data. If
 * that is not worth it, gives the node itself, from then on counted as data. `graph` is scratch. */
TD_MUST_USE td_status td_fold(td_folded *folded, td_graph *graph, td_device *cpu,
                              const td_stop *stop, td_node *node, td_node **out, td_error *error);

/* A constant node over a cpu buffer, whose reference it takes. NULL if out of memory. */
td_node *td_constant_create(td_buffer *buffer, td_dtype dtype, int rank, const int64_t *shape);

void td_folded_free(td_folded *folded);

#endif

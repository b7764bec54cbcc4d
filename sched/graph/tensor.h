/* Tensors as programs see them: views of a storage, whose contents are the latest node. */
#ifndef TD_GRAPH_TENSOR_H
#define TD_GRAPH_TENSOR_H

#include "sched/graph/node.h"
#include "sched/sched.h"

typedef struct td_storage {
    atomic_long references;
    td_engine *engine;
    td_dtype dtype;
    td_node *node;
    td_device *_Atomic home;
    atomic_bool argument; /* it has been passed to a call, and so may outlive one that fails */
    bool remembered;      /* the task that is writing it can undo that */
    td_trace *watched;    /* if it is from GradBegin */
} td_storage;

struct td_tensor {
    td_object object;
    td_storage *storage;
    td_view view;
    uint32_t mark;
    bool read_only;
};

/* A tensor with a storage of its own that starts as edge->node. */
TD_MUST_USE td_status td_tensor_from_edge(td_engine *engine, td_device *home, const td_edge *edge,
                                          td_tensor **out, td_error *error);

/* Another view of a tensor's storage. */
TD_MUST_USE td_status td_tensor_view(const td_tensor *tensor, const td_view *view, td_tensor **out,
                                     td_error *error);

TD_MUST_USE td_status td_tensor_check_writable(const td_tensor *tensor, td_error *error);

void td_storage_release(td_storage *storage);

/* Valid until the storage is written or released. */
static inline td_edge td_tensor_edge(const td_tensor *tensor) {
    return (td_edge){tensor->storage->node, tensor->storage->dtype, tensor->view};
}

#endif

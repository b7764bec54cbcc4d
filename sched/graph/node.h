/* The tensor graph. A node is an array whose elements never change once anyone can see them; a
 * write makes a new node. Views of a node number its elements in C order, wherever a plan puts
 * them. */
#ifndef TD_GRAPH_NODE_H
#define TD_GRAPH_NODE_H

#include "kernels/device/device.h"
#include "runtime/module/module.h"

#define TD_MAX_EDGES 4

typedef struct td_node td_node;

/* How a node was made, if a gradient may need to know: sched/grad/tape.h. */
typedef struct td_trace td_trace;

/* Each accepts NULL. The first releases a node's traces, and the second a storage's. */
void td_traces_release(td_trace *first);
void td_trace_unwatch(td_trace *trace);

/* Some elements of a node. It holds a reference only as part of another node. */
typedef struct td_edge {
    td_node *node;
    td_dtype dtype;
    td_view view;
} td_edge;

/* All but pending nodes are leaves, which threads may share. */
typedef enum td_node_state {
    TD_NODE_PENDING, /* to be computed by its recipe; belongs to one task */
    TD_NODE_STORED,  /* in C order, in `copies` */
    TD_NODE_FILLED,  /* every element is `fill`; only expressions read it */
    TD_NODE_IOTA,    /* every element is its own number; only expressions read it */
} td_node_state;

/* What a node's elements depend on, from the least to the most. */
typedef enum td_origin {
    TD_FROM_CONSTANTS, /* the module alone */
    TD_FROM_SCALARS,   /* also the interpreter's numbers, such as sizes */
    TD_FROM_DATA,
} td_origin;

/* One primitive. A map applies a single term to its edges, and a reduce reads its edge as it is. */
typedef struct td_recipe {
    td_primitive primitive;
    td_term_kind term;
    td_elementwise operation;
    td_settings settings;
    td_view target; /* the elements that it writes */
    td_node *base;  /* if not NULL, gives the other elements */
    int edge_count;
    td_edge edges[TD_MAX_EDGES];
    td_site site;
} td_recipe;

typedef struct td_ring {
    struct td_ring *previous, *next;
} td_ring;

struct td_node {
    td_ring link; /* among its task's pending nodes, in the order recorded */
    atomic_long references;
    td_node_state state;
    td_origin origin;
    int depth; /* unless it is from data: the longest chain of nodes that led to it */
    td_dtype dtype;
    td_view whole;
    td_scalar fill;
    td_recipe *recipe;
    td_trace *traces;
    int64_t unwritten; /* the elements that it leaves for further updates to write */
    uint32_t position; /* in the graph being run */
    uint32_t role;     /* in the script of the call whose serial is `made_by` */
    uint64_t made_by;
    uint32_t lane;        /* while it is pending: see sched/task/lanes.c */
    pthread_mutex_t lock; /* of `copies` */
    TD_VECTOR(td_buffer *) copies;
    uint64_t id;       /* of a stored constant: never used twice */
    td_module *module; /* whose memory a copy borrows */
};

/* A node with one reference, or NULL. The shape has passed td_shape_bytes. */
td_node *td_node_create(td_node_state state, td_dtype dtype, int rank, const int64_t *shape);

/* A stored node on the cpu. The caller fills in *data. */
TD_MUST_USE td_status td_node_create_stored(td_device *cpu, td_dtype dtype, int rank,
                                            const int64_t *shape, td_node **out, void **data,
                                            td_error *error);

/* Another stored node with the same elements in the same memory, or NULL. */
td_node *td_node_alias(td_node *stored, int rank, const int64_t *shape);

td_node *td_node_retain(td_node *node);

/* Accepts NULL. */
void td_node_release(td_node *node);

size_t td_node_bytes(const td_node *node);

static inline td_edge td_node_edge(td_node *node) {
    return (td_edge){node, node->dtype, node->whole};
}

/* Makes a pending node a stored one. `copies` has room for the buffer, whose reference it takes. */
void td_node_settle(td_node *node, td_buffer *buffer);

/* Marks a stored node that nobody else has yet as the same in every call. */
void td_node_make_constant(td_node *node);

/* Whether nobody but the holder of this many references can see the leaf's elements. */
bool td_node_is_private(const td_node *leaf, long references);

bool td_node_is_on(td_node *node, const td_device *device);

/* The device of its oldest copy, or NULL if it has none. */
td_device *td_node_home(td_node *node);

/* A new reference to a stored node's elements on `device`, copied there if need be. */
TD_MUST_USE td_status td_node_fetch(td_node *node, td_device *cpu, td_device *device,
                                    td_buffer **out, td_error *error);

/* Forgets all copies but `kept`, if that is still one of them. */
void td_node_keep_only(td_node *node, const td_buffer *kept);

/* Copies between buffers, of which one is on the cpu. */
TD_MUST_USE td_status td_buffer_transfer(const td_buffer *from, td_buffer *to, size_t size,
                                         td_error *error);

/* Writes the elements of an edge to a leaf into `out`, in C order and converted to `dtype`. */
TD_MUST_USE td_status td_edge_read(const td_edge *edge, td_device *cpu, td_dtype dtype, void *out,
                                   td_error *error);

#endif

/* Recording nodes: the terms in which every tensor instruction is written.
 *
 * Edges are passed by value, and their nodes last until td_recorder_end. The first failure is
 * remembered. After it, edges still have a type and a shape but no node, and recording does
 * nothing, so a run of operations needs no checks in between. */
#ifndef TD_OPS_RECORDER_H
#define TD_OPS_RECORDER_H

#include "runtime/vm/host.h"
#include "sched/graph/tensor.h"
#include "sched/plan/fold.h"

/* Roughly the work that a device does in the time of one simple instruction. */
enum { TD_ELEMENTS_PER_UNIT = 8, TD_PRODUCTS_PER_UNIT = 64 };

/* Planning cannot be interrupted, so about this many nodes are the most that wait for it. */
enum { TD_MAX_PENDING = 4096 };

typedef struct td_recorder {
    td_device *cpu;
    td_folded *folded;
    const td_stop *stop;
    td_graph *scratch;
    td_ring pending;                           /* a ring */
    size_t recorded;                           /* nodes since its owner last set this to 0 */
    uint64_t allowance;                        /* the units that the budget leaves */
    td_status (*flush)(struct td_recorder *r); /* computes what is pending */

    /* Of the current instruction: */
    const char *name; /* for errors */
    td_site site;
    uint32_t lane;
    td_error *error;
    td_status status;
    uint64_t units;
    TD_VECTOR(td_node *) held;

    /* For the traces of the node being recorded: */
    bool untraced, rectifying;
    int crossing; /* 1 into a checkpoint, -1 out of one */
} td_recorder;

/* Ends an instruction, and returns its status. */
td_status td_recorder_end(td_recorder *r);

/* For an instruction that records any number of nodes: computes those so far if they are many.
 * Of its earlier edges, only `kept` lasts. */
void td_recorder_relieve(td_recorder *r, td_edge kept);

/* Each fails the instruction with "name: message", and returns an edge without a node. */
TD_PRINTF(2, 3) td_edge td_misfit(td_recorder *r, const char *format, ...);
TD_PRINTF(3, 4) td_edge td_fault_in(td_recorder *r, td_fault fault, const char *format, ...);

static inline bool td_failed(const td_recorder *r) {
    return r->status != TD_OK;
}

#define TD_SHAPE_OF(edge) (td_shape_spell((edge).view.rank, (edge).view.shape).text)

/* Each fails unless a tensor can have this rank, or the view's shape. */
bool td_check_rank(td_recorder *r, size_t rank);
bool td_check_shape(td_recorder *r, td_dtype dtype, const td_view *shape);

/* Makes an axis that may count from the end into one of 0 to rank - 1, or fails. */
bool td_check_axis(td_recorder *r, int64_t axis, int rank, int *out);

/* Fails unless the type is of one of these classes. */
bool td_check_class(td_recorder *r, td_dtype dtype, unsigned classes);

/* Fails if the instruction has cost more than is left. */
bool td_check_units(td_recorder *r, uint64_t left);

/* Records a node of `shape`, and returns all of it. A target of rank 0 means the whole node.
 * Nothing is computed for a result without elements. */
td_edge td_record(td_recorder *r, td_dtype dtype, const td_view *shape, td_recipe recipe);

/* Leaves. Only the shape of a view counts. */
td_edge td_filled(td_recorder *r, td_dtype dtype, const td_view *shape, td_scalar value);
td_edge td_iota(td_recorder *r, const td_view *shape);
td_edge td_stored(td_recorder *r, td_dtype dtype, const td_view *shape, void **data);

/* A new leaf in the memory of x, which is all of a stored node in C order. */
td_edge td_aliased(td_recorder *r, td_edge x);

/* A number in an element type, which is wrapped or rounded to fit. */
td_scalar td_scalar_from_float(td_dtype dtype, double value);
td_scalar td_scalar_from_int(td_dtype dtype, int64_t value);

/* A constant of rank 0. */
td_edge td_number(td_recorder *r, td_dtype dtype, double value);

/* One term over operands of the types that it needs, which are broadcast. */
td_edge td_apply1(td_recorder *r, td_elementwise operation, td_edge x);
td_edge td_apply2(td_recorder *r, td_elementwise operation, td_edge x, td_edge y);
td_edge td_where(td_recorder *r, td_edge condition, td_edge x, td_edge y);
td_edge td_bitcast(td_recorder *r, td_edge x, td_dtype dtype);

/* x itself, if it has that type. */
td_edge td_cast(td_recorder *r, td_edge x, td_dtype dtype);

/* The same elements as all of a node, in C order; copied only if they are not that already. */
td_edge td_whole(td_recorder *r, td_edge x);

/* The same, but always a new node. */
td_edge td_copy(td_recorder *r, td_edge x);

/* A node of `shape` whose `target` elements are `value`, and whose others are those of `base`. With
 * a NULL base they are left for further updates to write. */
td_edge td_update(td_recorder *r, td_node *base, const td_view *shape, const td_view *target,
                  td_edge value);

/* Folds the edge's node if it depends on no data. */
td_edge td_folded_edge(td_recorder *r, td_edge x);

#endif

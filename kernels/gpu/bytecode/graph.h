/* A bytecode kernel made ready to analyse and print: helpers inlined, blocks in an order that needs
 * no goto, and each value assigned once. It keeps no pointer into its module. */
#ifndef TD_BYTECODE_GRAPH_H
#define TD_BYTECODE_GRAPH_H

#include "runtime/module/kernel.h"

/* A node's operation is one of these or a td_opcode. Of those, Inc, Dec, the comparisons for
 * greater, and all moves, loads of constants, jumps and calls are gone. */
enum {
    TD_NODE_CONSTANT = 0x10000, /* `number` holds a td_value; a str is its constant's number */
    TD_NODE_ARGUMENT,           /* the scalar parameter `number` */
    TD_NODE_MERGE,              /* set by a td_copy in each block that leads to its own */
    TD_NODE_INDEX,   /* the position in[1], moved by the index in[0] along the axis `number` */
    TD_NODE_ENCODE,  /* the float in[0] as the array stores it */
    TD_NODE_DECODE,  /* the reverse */
    TD_NODE_COMBINE, /* what the atomic opcode `number` makes of the stored in[0] and in[1] */
};

/* Loads, stores and atomics have a position in in[0], then their values. Position 0, which names
 * no node, is that of the array's first element. */
typedef struct td_flow_node {
    uint32_t operation;
    td_kind kind; /* unit if it has no value */
    uint32_t in[3], array;
    int64_t number;
    td_site site;
    uint32_t block;
    uint32_t
        variable;   /* until td_flow_name_values: where the result goes. `in` are variables too */
    uint32_t scope; /* the loop that holds all its uses, and need not carry it round; or 0 */
    bool used;
    bool kept; /* it may be needed after a pause */
} td_flow_node;

typedef struct td_copy {
    uint32_t to, from;
} td_copy;

/* Holds in a block and in those that it dominates. The relation is LtI, LeI, EqI or NeI. */
typedef struct td_assumption {
    uint32_t relation, x, y;
} td_assumption;

typedef struct td_span {
    uint32_t first, end;
} td_span;

/* Block 0 is the entry, and nothing leads to it, so elsewhere 0 stands for none. A block with two
 * successors is their only predecessor. A loop is named by its header, and is the blocks from there
 * to its latch, whose edge is the only one that goes backward. */
typedef struct td_flow_block {
    td_span nodes, copies, assumptions;
    uint32_t condition, next[2]; /* next[1] is taken if there is a condition, and it is false */
    uint32_t *previous, previous_count;
    uint32_t dominator;
    td_span dominated;     /* its own number and those below it, in a walk of the dominator tree */
    uint32_t loop;         /* the innermost */
    uint32_t outer, latch; /* of a header */
    uint32_t units;        /* exec units */
    bool barrier;          /* it starts with one */
    bool is_latch;
    bool synchronized; /* it is the header or latch of a loop that holds a barrier */
    bool retries;      /* it heads the loop round a compare-and-swap */
} td_flow_block;

typedef struct td_flow_array {
    td_dtype dtype;
    td_dtype stored; /* float32 and float64 are handled as integers, which atomics need */
    int rank;
    bool shared, written, used;
    uint32_t argument;          /* unless it is shared */
    int64_t shape[TD_MAX_RANK]; /* if it is */
} td_flow_array;

typedef struct td_flow {
    const char *declined; /* if set, nothing else is of use */
    td_dtype precision;
    bool sees_groups, has_barriers, has_loops;
    int leading_axis; /* of the grid: the one along which items most often touch neighbours */
    uint32_t variable_count;
    TD_VECTOR(td_flow_node) nodes; /* the first is unused */
    TD_VECTOR(td_flow_block) blocks;
    TD_VECTOR(td_flow_array) arrays;
    TD_VECTOR(td_copy) copies;
    TD_VECTOR(td_assumption) assumptions;
    td_arena arena;
} td_flow;

#define TD_TOO_LARGE "the kernel is too large to compile for this device"

/* These run in this order, on a zeroed td_flow, until one declines. False is out of memory. */
TD_MUST_USE bool td_flow_inline(td_flow *flow, const td_module *module, uint32_t function);
TD_MUST_USE bool td_flow_order(td_flow *flow);
TD_MUST_USE bool td_flow_name_values(td_flow *flow);
TD_MUST_USE bool td_flow_find_uses(td_flow *flow);

void td_flow_free(td_flow *flow);

static inline bool td_flow_dominates(const td_flow *flow, uint32_t above, uint32_t below) {
    td_span outer = flow->blocks.items[above].dominated;
    uint32_t inner = flow->blocks.items[below].dominated.first;
    return outer.first <= inner && inner < outer.end;
}

/* Its value is known when the item starts, so it belongs to no block in particular. */
static inline bool td_node_is_given(const td_flow_node *node) {
    return node->operation == TD_NODE_CONSTANT || node->operation == TD_NODE_ARGUMENT ||
           node->operation == TD_OP_ARRAY_DIM ||
           (node->operation >= TD_OP_GLOBAL_ID && node->operation <= TD_OP_GROUP_COUNT);
}

static inline bool td_node_touches_memory(const td_flow_node *node) {
    return node->operation == TD_OP_ARRAY_LOAD || node->operation == TD_OP_ARRAY_STORE ||
           td_opcode_is_atomic(node->operation);
}

/* An item can stop at the start of such a block, and go on from there in a later launch. */
static inline bool td_block_can_pause(const td_flow_block *block) {
    return block->is_latch || block->barrier;
}

static inline int64_t td_shared_count(const td_flow_array *array, int first_axis) {
    int64_t count = 1;
    for (int axis = first_axis; axis < array->rank; axis++)
        count *= array->shape[axis];
    return count;
}

#endif

/* What the verifier has proved of a .kernel or .device function, for those who run or lower it. */
#ifndef TD_MODULE_KERNEL_H
#define TD_MODULE_KERNEL_H

#include "runtime/module/tables.h"

enum {
    TD_MAX_SHARED_BYTES = 48 << 10,
    TD_MAX_INLINED_INSTRUCTIONS = 1 << 16,
    TD_MAX_NESTED_REGISTERS = 4096,
    TD_MAX_HELPER_DEPTH = 32,
};

/* What a function may do to an array parameter. An atomic does all three. */
enum { TD_ARRAY_READ = 1, TD_ARRAY_WRITTEN = 2, TD_ARRAY_ATOMIC = 4 };

/* The array of one SharedArray instruction. No size is 0. */
typedef struct td_shared_array {
    uint32_t holder; /* its register, whose type gives the element type and rank */
    int64_t shape[TD_MAX_RANK];
    size_t offset, bytes; /* within shared_bytes; the offset is a multiple of 8 */
} td_shared_array;

/* A reachable block's place in the control flow. Blocks are named as in td_function.blocks, and
 * TD_NO_BLOCK stands for none. A loop is named by its header, the only way into it, and holds the
 * blocks that can get back to the header without leaving what the header dominates. */
typedef struct td_block_facts {
    uint32_t position;  /* in `order`; an edge that does not raise it goes back to a header */
    uint32_t dominator; /* the immediate one */
    /* The first block that all paths from here meet in. A return, a Panic, an Unreachable and one
     * block of each loop with no way out end a path. */
    uint32_t post_dominator;
    uint32_t loop;  /* the innermost that holds the block: the block itself if it is a header */
    uint32_t outer; /* of a header: the loop round its own */
} td_block_facts;

/* Unreachable blocks count for nothing. Precision is in the function's signature. */
typedef struct td_kernel_facts {
    /* These include the functions that it calls. */
    const uint8_t *uses; /* TD_ARRAY_ bits for each register, so for each parameter */
    bool sees_groups;    /* it can tell how items are grouped */
    bool has_barriers, has_loops;
    uint32_t inlined_instructions;
    uint32_t depth, nested_registers; /* the most functions, and registers, in a chain of calls */

    /* These are of the function alone. */
    const td_shared_array *shared;
    uint32_t shared_count;
    size_t shared_bytes;
    const uint32_t *order; /* the reachable blocks, in reverse postorder */
    uint32_t order_count;
    const td_block_facts *blocks;
} td_kernel_facts;

/* NULL for an ordinary function. */
static inline const td_kernel_facts *td_module_kernel(const td_module *module, uint32_t function) {
    return function < module->function_count ? module->functions[function].kernel : NULL;
}

static inline bool td_opcode_is_atomic(td_opcode opcode) {
    return opcode >= TD_OP_ARRAY_ATOMIC_ADD && opcode <= TD_OP_ARRAY_ATOMIC_CAS;
}

/* The kind of register that an array's elements are loaded into. */
static inline td_kind td_element_kind(td_dtype dtype) {
    return dtype == TD_BOOL                     ? TD_KIND_BOOL
           : td_dtype_is(dtype, TD_CLASS_FLOAT) ? TD_KIND_FLOAT
                                                : TD_KIND_INT;
}

#endif

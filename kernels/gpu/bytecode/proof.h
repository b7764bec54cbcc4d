/* What holds in one launch of a kernel, given its sizes and its int arguments. */
#ifndef TD_BYTECODE_PROOF_H
#define TD_BYTECODE_PROOF_H

#include "kernels/device/launch.h"
#include "kernels/gpu/bytecode/graph.h"

/* The ints from `low` to `high`. Bools are 0 and 1. */
typedef struct td_range {
    int64_t low, high;
} td_range;

#define TD_ANY_INT ((td_range){INT64_MIN, INT64_MAX})
#define TD_NO_INT ((td_range){INT64_MAX, INT64_MIN})

static inline bool td_range_is_empty(td_range range) {
    return range.low > range.high;
}

static inline td_range td_range_join(td_range a, td_range b) {
    return (td_range){TD_MIN(a.low, b.low), TD_MAX(a.high, b.high)};
}

static inline td_range td_range_meet(td_range a, td_range b) {
    td_range both = {TD_MAX(a.low, b.low), TD_MIN(a.high, b.high)};
    return td_range_is_empty(both) ? TD_NO_INT : both;
}

/* What could not be proved of a node. With none of these it has its fastest form. */
enum {
    TD_MAY_FAULT = 1,
    TD_MAY_BE_WIDE = 2, /* its value may need more than 32 bits */
    /* An operand may be negative, which matters to an index, a division or an unsigned shift; or
     * it may be an int that the kernel's floats cannot hold exactly. */
    TD_MAY_BE_AWKWARD = 4,
    TD_MAY_BE_STRIDED = 8, /* of an index: its axis may have another stride than 1 */
};

/* The results of a scalar opcode that does not trap, for operands in ranges that are not empty. */
td_range td_range_apply(uint32_t opcode, td_range x, td_range y, uint8_t *doubts);

/* Fills in `doubts` for each node, and `rounds` for each loop's header: how often it can run each
 * time the loop is entered, which may be infinite. False is out of memory. */
TD_MUST_USE bool td_flow_prove(const td_flow *flow, const td_kernel_launch *launch, uint8_t *doubts,
                               double *rounds);

/* What one item costs. `effort` is a guess at time, in which an addition counts as 1. */
typedef struct td_costs {
    double least_units, most_units, most_effort;
    double most_iterations; /* of all loops together, those of the dialect's helpers too */
    double single_effort, single_iterations;     /* if each of the kernel's loops runs once */
    double effort_per_unit, iterations_per_unit; /* the most in any loop */
} td_costs;

/* If `count_retries`, the attempts of a compare-and-swap count as unbounded. */
TD_MUST_USE bool td_flow_cost(const td_flow *flow, const double *rounds, bool count_retries,
                              td_costs *out);

#endif

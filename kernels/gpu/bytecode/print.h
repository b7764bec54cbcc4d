/* Printing a bytecode kernel in the dialect, and what the text expects of its launch. */
#ifndef TD_BYTECODE_PRINT_H
#define TD_BYTECODE_PRINT_H

#include "kernels/gpu/bytecode/proof.h"
#include "kernels/gpu/expression.h"

/* The parameters start with these words. A number, and each of the grid's sizes, takes two. */
enum {
    TD_WORD_FIRST_GROUP = 0,
    TD_WORD_ITEMS = 6,
    TD_WORD_FUEL = 12,   /* exec units after which an item pauses */
    TD_WORD_SLICE_ITEMS, /* that the state has room for */
    TD_WORD_COUNTS_ALL,  /* items that finish report their units too */
    TD_WORD_ZERO,        /* which no compiler knows to be */
    TD_WORD_ARGUMENTS,   /* then each in turn: an array has its offset, then each size and stride */
};

static inline uint32_t td_argument_words(const td_launch_argument *argument) {
    return argument->kind == TD_KIND_TENSOR ? 1 + 2 * (uint32_t)argument->view.rank : 2;
}

/* Slot 0 holds the state, which starts with this. It must be zero before a launch. */
typedef struct td_launch_report {
    uint32_t fault; /* the node at which an item trapped */
    uint32_t paused;
    uint64_t spent;
    td_value operands[2]; /* of that node */
} td_launch_report;

/* Besides its doubts and its arguments' slots, all that a kernel's text depends on. No padding. */
typedef struct td_form {
    uint32_t group[3];
    uint32_t axes[3]; /* the device's axis for each of the kernel's */
    bool padded;      /* groups may reach past the grid */
    bool wide;        /* the grid's sizes need 64 bits */
    bool metered;     /* items count their fuel, and pause when it has run out */
    bool resumes;     /* items go on from their state */
} td_form;

typedef struct td_printer {
    td_source *source;
    const td_flow *flow;
    const td_kernel_launch *launch;
    const td_form *form;
    const uint8_t *doubts;
    const uint32_t *slots; /* for each array that is not shared */
} td_printer;

/* The most words of state for one item, and those for a group's shared memory. */
uint32_t td_flow_own_words(const td_flow *flow);
uint32_t td_flow_common_words(const td_flow *flow);

/* Writes the definitions that skeletons/bytecode.kernel needs. */
void td_print_kernel(const td_printer *printer);

/* operations.c. Each statement ends its line as a line of a macro. */

/* The type of a value's variable, which is called v<value>. */
td_dtype td_value_type(const td_printer *printer, uint32_t value);

/* If the node may fault, prints a statement that notes the fault and clears the block's flag. */
void td_print_check(const td_printer *printer, uint32_t value);

/* For a node that is neither given nor a merge. */
void td_print_node(const td_printer *printer, uint32_t value);

#endif

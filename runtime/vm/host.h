/* What the interpreter asks of whoever carries out tensor and GPU instructions. */
#ifndef TD_VM_HOST_H
#define TD_VM_HOST_H

#include "runtime/isa/opcodes.h"
#include "runtime/vm/value.h"

typedef struct td_host_operand {
    td_value value;      /* borrowed; an operation, reduction or kernel is its number */
    const td_type *type; /* NULL for those three */
    bool literal;        /* from the module's constants, so the same in every call */
} td_host_operand;

/* A TD_HOSTED instruction. Types are verified; values, such as an element type's number, are not.
 */
typedef struct td_host_request {
    td_opcode opcode;
    td_site site;
    td_heap *heap;
    const td_type *result_type;                /* NULL if it writes no register */
    td_host_operand operands[TD_MAX_OPERANDS]; /* in order, without the register written */
    td_value result;                           /* out: the interpreter takes it over */
    uint64_t units; /* in: left to spend; out: spent beyond the table's */
    uint32_t lane;  /* of the task that asks; 0 for the call's own device */
} td_host_request;

/* The interpreter adds the site to the message of a failure, unless the host sets `located`. */
typedef struct td_host {
    td_status (*execute)(struct td_host *host, td_host_request *request, td_error *error);
    /* A new tensor with the elements of the module's constant. */
    td_status (*load_tensor)(struct td_host *host, uint32_t constant, td_value *out,
                             td_error *error);
    bool located;
    /* The number for a task's requests to carry if they are for the named device. May be NULL. */
    td_status (*open_lane)(struct td_host *host, const td_string *device, uint32_t *out,
                           td_error *error);
} td_host;

#endif

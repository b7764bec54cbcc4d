/* A call's ways out other than its result: output for its caller, and foreign functions. */
#ifndef TD_VM_SERVICES_H
#define TD_VM_SERVICES_H

#include "runtime/vm/value.h"

#include <tensord/output.h>

enum { TD_MAX_FOREIGN_ARGUMENTS = 16 };

/* What a call has written and nobody has taken yet. Zero takes nothing. */
typedef struct td_outbox {
    size_t room; /* the bytes that the call may still write */
    bool cut;    /* it has passed that limit */
    td_text text;
    TD_VECTOR(td_output) entries; /* without `text`: theirs follow each other in the one above */
} td_outbox;

/* Forgets the entries and frees their memory. */
void td_outbox_clear(td_outbox *outbox);

typedef struct td_foreign_call {
    const td_string *name;
    uint32_t count;
    td_value arguments[TD_MAX_FOREIGN_ARGUMENTS]; /* borrowed */
    const td_type *types[TD_MAX_FOREIGN_ARGUMENTS];
    const td_type *result_type;
    td_heap *heap;
    td_value result; /* out */
} td_foreign_call;

typedef struct td_services {
    td_outbox outbox;
    /* If NULL, foreign calls are TD_PERMISSION_DENIED. */
    td_status (*call_foreign)(void *context, td_foreign_call *call, td_error *error);
    void *context;
} td_services;

#endif

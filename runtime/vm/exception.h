/* Exceptions, the search for their handlers, and stack traces. */
#ifndef TD_VM_EXCEPTION_H
#define TD_VM_EXCEPTION_H

#include "runtime/vm/machine.h"

#define TD_GENERATOR_EXIT "GeneratorExit"

/* The innermost frames, through the resumers of coroutines. */
typedef struct td_trace {
    td_site sites[12];
    uint32_t count;
    bool cut;
} td_trace;

void td_trace_take(const td_call *call, td_trace *out);

/* Ends the message with the place, and then a line for each caller. */
void td_trace_describe(const td_module *module, const td_trace *trace, td_error *error);

typedef struct td_exception {
    td_cell cell;
    td_value classes; /* names with spaces between: its class, then the ancestors not built in */
    td_value message;
    const td_type *data_type; /* NULL if the machine made it */
    td_value data;
    td_status status; /* with `fault`, the failure that it stands for; TD_OK if none */
    td_fault fault;
    td_trace trace; /* of its first throw */
} td_exception;

/* One of a built-in class. */
TD_MUST_USE td_status td_exception_create(td_heap *heap, const char *name, const char *message,
                                          td_value *out, td_error *error);

/* Takes over the exception, and gives the failure for the current step to return. */
TD_MUST_USE td_status td_call_throw(td_call *call, td_exception *exception, td_error *error);

/* After a step has failed: moves the call to the handler, or fails with the error to report. */
TD_MUST_USE td_status td_call_catch(td_call *call, td_status status, td_error *error);

/* The failure that call->thrown is to the client. */
TD_MUST_USE td_status td_call_report(td_call *call, td_error *error);

#endif

/* One call of a function. All its state is on the heap, so it can pause and change threads. */
#ifndef TD_VM_CALL_H
#define TD_VM_CALL_H

#include "runtime/base/stop.h"
#include "runtime/vm/host.h"
#include "runtime/vm/services.h"

/* Everything pointed to must outlive the call. */
typedef struct td_call_options {
    td_heap *heap;
    td_host *host;         /* if NULL, hosted instructions are TD_UNSUPPORTED */
    const td_stop *stop;   /* may be NULL */
    uint64_t budget;       /* exec units; past it comes TD_LIMIT_EXCEEDED */
    uint32_t max_depth;    /* of nested calls */
    td_services *services; /* if NULL, output is dropped and foreign calls are refused */
} td_call_options;

typedef struct td_call td_call;

/* Takes over the arguments, which have the function's parameter types, even on failure. */
TD_MUST_USE td_status td_call_create(const td_module *module, uint32_t function,
                                     const td_value *arguments, const td_call_options *options,
                                     td_call **out, td_error *error);

/* Runs until the function returns, fails or has used about `slice` more units. Once it returns,
 * *finished is set and the caller owns *result; no register holds anything then, nor after a
 * failure. A register that holds a tensor lets go of it after its last use, so the host can tell
 * which tensors are still wanted. */
TD_MUST_USE td_status td_call_run(td_call *call, uint64_t slice, bool *finished, td_value *result,
                                  td_error *error);

/* The same for the same module and arguments, however the call was sliced. */
uint64_t td_call_units(const td_call *call);

/* Accepts NULL, and a call that has not finished. A result that holds itself is freed only if it
 * is released before this. */
void td_call_destroy(td_call *call);

#endif

/* A function that runs on a stack of its own, in turns with whoever resumes it.
 *
 * An instruction that must wait for one resumes it and returns. The interpreter then runs the
 * coroutine, and when that suspends or ends it starts the waiting instruction again. So nothing
 * is ever in progress on the C stack, and a call can still pause anywhere. */
#ifndef TD_VM_COROUTINE_H
#define TD_VM_COROUTINE_H

#include "runtime/vm/objects.h"

typedef enum td_coroutine_state {
    TD_COROUTINE_NEW,
    TD_COROUTINE_RUNNING,
    TD_COROUTINE_SUSPENDED,
    TD_COROUTINE_RETURNED,
    TD_COROUTINE_ABANDONED, /* closed, or left by an exception */
} td_coroutine_state;

/* Its type's items are those of `yielded`, `sent` and `result`, each zero when there is none. */
typedef struct td_coroutine {
    td_cell cell;
    td_context context; /* while it runs, that of its resumer */
    td_coroutine_state state;
    bool at_yield; /* its current step is a Yield that has handed out its value */
    bool has_yielded, has_sent, closing;
    td_value yielded, sent, result;
    struct td_exception *pending; /* for its Yield to throw */
} td_coroutine;

/* The caller fills in the arguments, at out->coroutine->context.registers. */
TD_MUST_USE td_status td_coroutine_create(td_call *call, const td_type *type,
                                          const td_routine *routine, td_value *out,
                                          td_error *error);

/* Makes one that is new or suspended the running one. */
void td_coroutine_resume(td_call *call, td_coroutine *coroutine);

/* Both go back from the running coroutine to its resumer. The second keeps its result, if it has
 * returned, and releases its frames. */
void td_coroutine_suspend(td_call *call);
void td_coroutine_end(td_call *call);

#endif

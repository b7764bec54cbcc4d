/* Making coroutines, and changing from one to another. */
#include "runtime/vm/coroutine.h"

td_status td_coroutine_create(td_call *call, const td_type *type, const td_routine *routine,
                              td_value *out, td_error *error) {
    td_heap *heap = call->options.heap;
    td_value made;
    TD_TRY(td_call_charge(call, routine->register_count / 8, error));
    TD_TRY(td_cell_create(heap, type, sizeof(td_coroutine), &made, error));
    td_status status = td_context_create(heap, routine, &made.coroutine->context, error);
    if (status) {
        td_object_release(made.object);
        return status;
    }
    made.coroutine->context.coroutine = made.coroutine;
    *out = made;
    return TD_OK;
}

void td_coroutine_resume(td_call *call, td_coroutine *coroutine) {
    td_object_retain(&coroutine->cell.object);
    coroutine->state = TD_COROUTINE_RUNNING;
    td_call_swap(call, &coroutine->context);
}

static void leave(td_call *call, td_coroutine_state state) {
    td_coroutine *coroutine = call->coroutine;
    td_call_swap(call, &coroutine->context);
    coroutine->state = state;
    if (state != TD_COROUTINE_SUSPENDED)
        td_context_clear(call->options.heap, &coroutine->context);
    td_object_release(&coroutine->cell.object);
}

void td_coroutine_suspend(td_call *call) {
    leave(call, TD_COROUTINE_SUSPENDED);
}

void td_coroutine_end(td_call *call) {
    bool returned = call->step == &td_entry_steps[1];
    if (returned)
        call->coroutine->result = call->stack[0];
    leave(call, returned ? TD_COROUTINE_RETURNED : TD_COROUTINE_ABANDONED);
}

/* The instructions that begin and end a gradient. */
#include "sched/grad/tape.h"
#include "sched/ops/ops.h"
#include "sched/task/task.h"

static td_tensor *tensor_at(const td_list *list, size_t index) {
    return (td_tensor *)list->items[index].object;
}

static void check_watchable(td_recorder *r, const td_list *list) {
    bool pending = false;
    for (size_t i = 0; i < list->count && !td_failed(r); i++) {
        td_edge x = td_tensor_edge(tensor_at(list, i));
        pending |= x.node->state == TD_NODE_PENDING;
        if (!td_dtype_is(x.dtype, TD_CLASS_FLOAT))
            r->status = td_fail(r->error, TD_UNSUPPORTED, "there is no gradient by a tensor of %s",
                                td_dtype_name(x.dtype));
    }
    /* Computed tensors are watched without a copy, and each step of a training loop has one plan.
     */
    if (pending && !td_failed(r))
        r->status = r->flush(r);
}

static void watch(td_task *task, td_tape *tape, const td_tensor *given, td_value *out) {
    td_recorder *r = &task->recorder;
    td_trace *trace;
    td_tensor *tensor = NULL;
    td_edge x = td_watch(r, tape, td_tensor_edge(given), &trace);
    if (!td_failed(r))
        r->status = td_tensor_from_edge(task->instance->engine, given->storage->home, &x, &tensor,
                                        r->error);
    if (tensor) {
        tensor->storage->watched = trace;
        out->object = &tensor->object;
    } else {
        td_trace_unwatch(trace);
    }
    td_recorder_relieve(r, x);
}

static void begin(td_task *task, td_host_request *request) {
    td_recorder *r = &task->recorder;
    const td_list *given = request->operands[0].value.list;
    check_watchable(r, given);
    td_tape *tape = td_tape_create();
    if (!tape && !td_failed(r))
        r->status = td_out_of_memory(r->error);
    for (size_t i = 0; i < given->count && !td_failed(r); i++)
        watch(task, tape, tensor_at(given, i), &request->result.list->items[i]);
    td_tape_release(tape);
}

/* Finds the traces of the watched tensors, and ends their tape for every other thread. */
static bool claim(td_recorder *r, const td_list *list, td_trace **watched) {
    bool valid = true;
    for (size_t i = 0; valid && i < list->count; i++) {
        watched[i] = tensor_at(list, i)->storage->watched;
        valid = watched[i] && watched[i]->tape == watched[0]->tape;
    }
    if (!valid)
        td_fault_in(r, TD_FAULT_VALUE, "the tensors are not all from one GradBegin");
    else if (!td_tape_is_running(watched[0]->tape) ||
             atomic_exchange(&watched[0]->tape->ended, true))
        td_fault_in(r, TD_FAULT_VALUE, "this gradient has ended already, or is another client's");
    return !td_failed(r);
}

/* Fills `out` with a tensor for each of the watched. */
static void end(td_task *task, const td_list *list, td_edge output, td_value *out) {
    td_recorder *r = &task->recorder;
    if (td_view_count(&output.view) != 1 || !td_dtype_is(output.dtype, TD_CLASS_FLOAT))
        td_misfit(r, "the function must give one real float, not %s of shape %s",
                  td_dtype_name(output.dtype), TD_SHAPE_OF(output));
    if (td_failed(r) || list->count == 0)
        return;
    td_trace **watched = td_new(td_trace *, list->count);
    td_edge *gradients = td_new(td_edge, list->count);
    if (!watched || !gradients)
        r->status = td_out_of_memory(r->error);
    else if (claim(r, list, watched))
        td_differentiate(r, output, watched, list->count, gradients);
    for (size_t i = 0; gradients && i < list->count; i++) {
        td_tensor *tensor = NULL;
        if (!td_failed(r))
            r->status = td_tensor_from_edge(task->instance->engine, task->target, &gradients[i],
                                            &tensor, r->error);
        out[i].object = (td_object *)tensor;
        td_node_release(gradients[i].node);
    }
    td_free(watched);
    td_free(gradients);
}

/* Ends the instruction so far, and leaves in request->units what remains of the budget. */
static td_status settle(td_task *task, td_host_request *request) {
    td_recorder *r = &task->recorder;
    if (td_check_units(r, request->units)) {
        request->units -= r->units;
        task->pending_units += r->units;
    }
    return td_recorder_end(r);
}

static td_status add_to(td_task *task, td_host_request *request, td_value sum, td_value term,
                        td_error *error) {
    const td_type *type = request->operands[2].type;
    td_host_request add = {TD_OP_TENSOR_BINOP, request->site, .units = request->units,
                           .operands = {{{.i = TD_ADD}}, {sum, type}, {term, type}}};
    TD_TRY(td_task_execute(&task->host, &add, error));
    request->units -= add.units;
    td_status status = td_task_assign(task, request, (td_tensor *)sum.object,
                                      (td_tensor *)add.result.object, error);
    td_object_release(add.result.object);
    return status;
}

td_status td_task_execute_gradient(td_task *task, td_host_request *request, td_error *error) {
    bool accumulates = request->opcode == TD_OP_GRAD_ACCUMULATE;
    td_operands operands = &request->operands[accumulates];
    const td_list *list = operands[0].value.list, *sums = request->operands[0].value.list;
    uint64_t left = request->units;
    TD_TRY(td_list_create(request->heap, operands[0].type, list->count, &request->result, error));
    td_value *made = request->result.list->items;
    td_recorder *r = td_task_begin(task, "grad", request->site, error);
    r->units = list->count;
    if (sums->count != list->count)
        td_misfit(r, "there are %zu sums for %zu gradients", sums->count, list->count);
    else if (request->opcode == TD_OP_GRAD_BEGIN)
        begin(task, request);
    else
        end(task, list, td_operand_edge(&operands[1]), made);
    td_status status = settle(task, request);
    for (size_t i = 0; accumulates && i < list->count && status == TD_OK; i++)
        status = add_to(task, request, sums->items[i], made[i], error);
    if (status != TD_OK || accumulates)
        td_object_release(request->result.object);
    request->units = left - request->units;
    return status;
}

td_edge td_tensor_stop_gradient(td_recorder *r, td_operands operands) {
    return td_untraced(r, td_operand_edge(&operands[0]));
}

td_edge td_tensor_checkpoint(td_recorder *r, td_operands operands) {
    return td_cross_checkpoint(r, td_operand_edge(&operands[0]), operands[1].value.i);
}

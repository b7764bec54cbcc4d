/* Instructions on tasks, their futures and nurseries. */
#include "runtime/vm/fiber.h"
#include "runtime/vm/task.h"

static bool has_ended(const td_fiber *fiber) {
    return fiber->state != TD_FIBER_LIVE;
}

/* The function is the operand `callee`, and its arguments follow. */
static td_status spawn(const task *t, td_nursery *nursery, uint32_t callee) {
    td_fiber *fiber;
    TD_TRY(td_fiber_create(t->call, type_of(t, 0), &t->call->module->routines[immediate(t, callee)],
                           nursery, &fiber, t->error));
    for (uint32_t i = callee + 1; i < t->instruction->count; i++)
        fiber->context.registers[i - callee - 1] = retained(t, i);
    return store(t, 0, (td_value){.fiber = fiber});
}

static td_status take_outcome(const task *t, td_fiber *fiber) {
    if (!has_ended(fiber))
        return td_raise(t->error, "RuntimeError", "the task has not ended");
    return fiber->exception ? td_fiber_rethrow(t->call, fiber, t->error)
                            : share(t, 0, fiber->result);
}

static td_status await_future(const task *t) {
    td_fiber *fiber = place(t, 1)->fiber;
    TD_TRY(td_fiber_heed(t->call, t->error));
    return has_ended(fiber)
               ? take_outcome(t, fiber)
               : td_fiber_wait(t->call, &fiber->waiters, "for task", fiber->number, t->error);
}

/* Of a future or a channel. */
static bool is_ready(td_value source) {
    return source.cell->type->kind == TD_KIND_FUTURE ? has_ended(source.fiber)
                                                     : source.list->count || source.channel->closed;
}

static td_status select_ready(const task *t) {
    const td_list *sources = place(t, 1)->list;
    TD_TRY(td_fiber_heed(t->call, t->error));
    TD_TRY(td_call_charge(t->call, sources->count, t->error));
    if (!sources->count)
        return td_trap(t->error, TD_FAULT_VALUE, "there is nothing to select from");
    for (size_t i = 0; i < sources->count; i++)
        if (is_ready(sources->items[i]))
            return store(t, 0, (td_value){(int64_t)i});
    return td_fiber_wait(t->call, &t->call->scheduler->selectors, "to select among", sources->count,
                         t->error);
}

/* A failure comes before a cancellation, and otherwise the earlier before the later. */
static bool is_graver(const td_fiber *a, const td_fiber *b) {
    return !b || (a->state != b->state ? a->state == TD_FIBER_FAILED : a->ended < b->ended);
}

static td_status join(const task *t) {
    const td_list *futures = place(t, 1)->list;
    td_fiber *live = NULL, *failed = NULL;
    TD_TRY(td_call_charge(t->call, 2 * futures->count, t->error));
    for (size_t i = futures->count; i--;) {
        td_fiber *fiber = futures->items[i].fiber;
        if (!has_ended(fiber))
            live = fiber;
        else if (fiber->exception && is_graver(fiber, failed))
            failed = fiber;
    }
    bool giving_up = failed || td_fiber_is_interrupted(t->call);
    for (size_t i = 0; giving_up && i < futures->count; i++)
        if (!futures->items[i].fiber->was_cancelled)
            td_fiber_cancel(t->call, futures->items[i].fiber);
    if (live)
        return td_fiber_wait_or_watch(t->call, live, t->error);
    if (!failed || failed->state != TD_FIBER_FAILED)
        TD_TRY(td_fiber_heed(t->call, t->error));
    for (size_t i = 0; failed && i < futures->count; i++)
        td_fiber_hear(futures->items[i].fiber);
    if (failed)
        return td_fiber_rethrow(t->call, failed, t->error);
    td_value made;
    TD_TRY(td_list_create(t->call->options.heap, type_of(t, 0), futures->count, &made, t->error));
    for (size_t i = 0; i < futures->count; i++)
        made.list->items[i] =
            td_value_retain(td_type_item(type_of(t, 0), i), futures->items[i].fiber->result);
    return store(t, 0, made);
}

/* ---- Devices ---- */

static td_status give_device(const task *t) {
    td_call *call = t->call;
    td_host *host = call->options.host;
    td_fiber *fiber = place(t, 0)->fiber;
    if (!host || !host->open_lane)
        return td_fail(t->error, TD_UNSUPPORTED, "this call has no devices");
    TD_TRY(host->open_lane(host, place(t, 1)->string, &fiber->lane, t->error));
    call->scheduler->placed |= fiber->lane != 0;
    call->lane = call->scheduler->running->lane;
    return TD_OK;
}

/* The others record their work first, so that the host can give it to all devices at once. */
static td_status read_tensor(const task *t) {
    if (t->call->scheduler && t->call->scheduler->placed && td_fiber_give_way(t->call))
        return TD_OK;
    return td_execute_hosted(t->call, t->instruction, t->error);
}

/* ---- Nurseries ---- */

static td_status open_nursery(const task *t) {
    td_scheduler *s = t->call->scheduler;
    td_value made;
    TD_TRY(
        td_cell_create(t->call->options.heap, type_of(t, 0), sizeof(td_nursery), &made, t->error));
    made.nursery->owner = s->running;
    td_object_retain(&s->running->cell.object);
    made.nursery->number = ++s->nurseries;
    td_link_start(&made.nursery->tasks, NULL);
    td_link_start(&made.nursery->waiters, NULL);
    return store(t, 0, made);
}

static td_status configure(const task *t, td_nursery *nursery) {
    if (place(t, 1)->i < 0)
        return td_trap(t->error, TD_FAULT_VALUE, "a nursery's limit cannot be negative");
    nursery->limit = (uint64_t)place(t, 1)->i;
    nursery->tolerant = !place(t, 2)->i;
    td_wake_all(t->call, &nursery->waiters);
    return TD_OK;
}

static td_status spawn_in(const task *t, td_nursery *nursery) {
    if (nursery->closed)
        return td_raise(t->error, "RuntimeError", "the nursery has been awaited, and is closed");
    if (!nursery->limit || nursery->count < nursery->limit)
        return spawn(t, nursery, 2);
    TD_TRY(td_fiber_heed(t->call, t->error));
    return td_fiber_wait(t->call, &nursery->waiters, "for room in nursery", nursery->number,
                         t->error);
}

static td_status await_nursery(const task *t, td_nursery *nursery) {
    if (td_fiber_is_interrupted(t->call))
        td_nursery_cancel(t->call, nursery);
    if (nursery->count)
        return td_fiber_wait(t->call, &nursery->waiters, "for nursery", nursery->number, t->error);
    nursery->closed = true;
    return nursery->failed ? td_fiber_rethrow(t->call, nursery->failed, t->error)
                           : td_fiber_heed(t->call, t->error);
}

static td_status give_error(const task *t, const td_nursery *nursery) {
    if (!nursery->failed)
        return store(t, 0, (td_value){0});
    td_fiber_hear(nursery->failed);
    return share(t, 0, (td_value){.exception = nursery->failed->exception});
}

td_status td_execute_concurrent(const task *t) {
    td_call *call = t->call;
    if (t->instruction->info->flags & TD_HOSTED)
        return read_tensor(t);
    TD_TRY(td_scheduler_start(call, t->error));
    switch (t->instruction->info->opcode) {
    case TD_OP_SPAWN: return spawn(t, NULL, 1);
    case TD_OP_AWAIT: return await_future(t);
    case TD_OP_SELECT: return select_ready(t);
    case TD_OP_JOIN: return join(t);
    case TD_OP_FUTURE_READY: return store(t, 0, (td_value){is_ready(*place(t, 1))});
    case TD_OP_FUTURE_GET: return take_outcome(t, place(t, 1)->fiber);
    case TD_OP_FUTURE_CANCEL: td_fiber_cancel(call, place(t, 0)->fiber); return TD_OK;
    case TD_OP_TASK_DEVICE: return give_device(t);
    case TD_OP_ASYNC_YIELD: return td_fiber_give_way(call) ? TD_OK : td_fiber_heed(call, t->error);
    case TD_OP_NURSERY_INIT: return open_nursery(t);
    case TD_OP_NURSERY_CONFIG: return configure(t, place(t, 0)->nursery);
    case TD_OP_NURSERY_SPAWN: return spawn_in(t, place(t, 1)->nursery);
    case TD_OP_NURSERY_AWAIT: return await_nursery(t, place(t, 0)->nursery);
    case TD_OP_NURSERY_CANCEL: td_nursery_cancel(call, place(t, 0)->nursery); return TD_OK;
    case TD_OP_NURSERY_ERROR: return give_error(t, place(t, 1)->nursery);
    default: return td_execute_channel(t);
    }
}

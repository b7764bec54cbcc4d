/* The life of a call's tasks: starting, waiting, waking, cancelling and ending. */
#include "runtime/vm/fiber.h"

#include "runtime/vm/coroutine.h"

#include <inttypes.h>

enum { SWITCH_UNITS = 20, WAKE_UNITS = 2, MOST_DESCRIBED = 12 };

static void unlink_fiber(td_link *link) {
    link->previous->next = link->next;
    link->next->previous = link->previous;
    td_link_start(link, link->fiber);
}

static void append(td_link *ring, td_link *link) {
    unlink_fiber(link);
    *link = (td_link){ring->previous, ring, link->fiber};
    ring->previous = ring->previous->next = link;
}

static td_fiber *first(const td_link *ring) {
    return ring->next->fiber;
}

static td_fiber *retain(td_fiber *fiber) {
    td_object_retain(&fiber->cell.object);
    return fiber;
}

/* ---- Starting ---- */

static td_status new_fiber(td_heap *heap, const td_type *type, td_fiber **out, td_error *error) {
    td_value made;
    TD_TRY(td_cell_create(heap, type, sizeof(td_fiber), &made, error));
    td_fiber *fiber = *out = made.fiber;
    td_link_start(&fiber->waiters, NULL);
    td_link_start(&fiber->member, fiber);
    td_link_start(&fiber->turn, fiber);
    td_link_start(&fiber->watch, fiber);
    td_link_start(&fiber->sibling, fiber);
    return TD_OK;
}

static void enrol(td_scheduler *s, td_fiber *fiber) {
    fiber->number = s->started++;
    append(&s->live, &retain(fiber)->member);
}

td_status td_scheduler_start(td_call *call, td_error *error) {
    static const td_type unit = {TD_KIND_UNIT}, *const items[] = {&unit};
    static const td_type type = {TD_KIND_FUTURE, .count = 1, .items = items};
    if (call->scheduler)
        return TD_OK;
    td_fiber *root;
    void *memory;
    TD_TRY(new_fiber(call->options.heap, &type, &root, error));
    td_status status =
        td_heap_resize(call->options.heap, NULL, 0, sizeof(td_scheduler), &memory, error);
    if (status) {
        td_object_release(&root->cell.object);
        return status;
    }
    td_scheduler *s = call->scheduler = memory;
    *s = (td_scheduler){root, root};
    td_link *rings[] = {&s->live, &s->ready, &s->selectors, &s->joiners, &s->unheard};
    for (size_t i = 0; i < TD_COUNT_OF(rings); i++)
        td_link_start(rings[i], NULL);
    enrol(s, root);
    return TD_OK;
}

td_status td_fiber_create(td_call *call, const td_type *type, const td_routine *routine,
                          td_nursery *nursery, td_fiber **out, td_error *error) {
    td_scheduler *s = call->scheduler;
    td_heap *heap = call->options.heap;
    td_fiber *fiber;
    TD_TRY(td_call_charge(call, routine->register_count / 8 + s->running->contexts.count, error));
    TD_TRY(new_fiber(heap, type, &fiber, error));
    td_status status = td_bindings_copy(heap, &fiber->contexts, &s->running->contexts, error);
    if (!status)
        status = td_context_create(heap, routine, &fiber->context, error);
    if (status) {
        td_bindings_free(heap, &fiber->contexts);
        td_object_release(&fiber->cell.object);
        return status;
    }
    fiber->lane = s->running->lane;
    enrol(s, fiber);
    append(&s->ready, &fiber->turn);
    if (nursery) {
        td_object_retain(&nursery->cell.object);
        fiber->nursery = nursery;
        nursery->count++;
        append(&nursery->tasks, &fiber->sibling);
    }
    if (s->root->state != TD_FIBER_LIVE || (nursery && nursery->cancelled))
        td_fiber_cancel(call, fiber);
    *out = fiber;
    return TD_OK;
}

/* ---- Taking turns ---- */

static void change_to(td_call *call, td_fiber *next) {
    td_scheduler *s = call->scheduler;
    unlink_fiber(&next->turn);
    if (next == s->running)
        return;
    td_call_swap(call, &next->context);
    s->running->context = next->context;
    next->context = (td_context){0};
    s->running = next;
    call->lane = next->lane;
    call->fuel -= SWITCH_UNITS;
}

static void wake(td_call *call, td_fiber *fiber) {
    call->fuel -= WAKE_UNITS;
    if (!fiber->wish)
        return;
    fiber->wish = NULL;
    unlink_fiber(&fiber->watch);
    append(&call->scheduler->ready, &fiber->turn);
}

void td_wake_first(td_call *call, td_link *queue) {
    if (first(queue))
        wake(call, first(queue));
}

void td_wake_all(td_call *call, td_link *queue) {
    while (first(queue))
        wake(call, first(queue));
}

static td_status report_unheard(td_call *call, td_error *error) {
    call->thrown = first(&call->scheduler->unheard)->exception;
    td_object_retain(&call->thrown->cell.object);
    return td_call_report(call, error);
}

/* A failure that nobody has heard of is the likely cause, and says more. */
static td_status report_deadlock(td_call *call, td_error *error) {
    const td_scheduler *s = call->scheduler;
    if (first(&s->unheard))
        return report_unheard(call, error);
    td_status status = td_trap(error, TD_FAULT_ASSERTION, "RuntimeError: deadlock: all tasks wait");
    const td_link *link = s->live.next;
    for (int i = 0; link->fiber && i < MOST_DESCRIBED; i++, link = link->next) {
        const td_fiber *fiber = link->fiber;
        const td_context *context = fiber == s->running ? &call->context : &fiber->context;
        td_error_append(error, "\n  task %" PRIu64 " waits %s", fiber->number, fiber->wish);
        if (fiber->wish_number)
            td_error_append(error, " %" PRIu64, fiber->wish_number);
        td_site_describe(call->module, td_context_site(call->module, context), ", in", error);
    }
    if (link->fiber)
        td_error_append(error, "\n  and more");
    call->located = true;
    return status;
}

td_status td_fiber_wait(td_call *call, td_link *queue, const char *wish, uint64_t number,
                        td_error *error) {
    td_scheduler *s = call->scheduler;
    s->running->wish = wish;
    s->running->wish_number = number;
    append(queue, &s->running->turn);
    if (!first(&s->ready))
        return report_deadlock(call, error);
    change_to(call, first(&s->ready));
    return TD_OK;
}

td_status td_fiber_wait_or_watch(td_call *call, td_fiber *awaited, td_error *error) {
    append(&call->scheduler->joiners, &call->scheduler->running->watch);
    return td_fiber_wait(call, &awaited->waiters, "to join task", awaited->number, error);
}

bool td_fiber_give_way(td_call *call) {
    td_scheduler *s = call->scheduler;
    td_fiber *self = s->running;
    self->gave_way = !self->gave_way && first(&s->ready);
    if (!self->gave_way)
        return false;
    append(&s->ready, &self->turn);
    change_to(call, first(&s->ready));
    return true;
}

/* ---- Interrupting ---- */

void td_fiber_cancel(td_call *call, td_fiber *fiber) {
    if (fiber->state != TD_FIBER_LIVE)
        return;
    fiber->cancelling = fiber->was_cancelled = true;
    wake(call, fiber);
}

static void cancel_all(td_call *call, const td_link *ring) {
    for (const td_link *link = ring->next; link->fiber; link = link->next)
        td_fiber_cancel(call, link->fiber);
}

void td_nursery_cancel(td_call *call, td_nursery *nursery) {
    if (!nursery->cancelled)
        cancel_all(call, &nursery->tasks);
    nursery->cancelled = true;
}

static bool is_unheard(const td_fiber *fiber) {
    return fiber && fiber->state == TD_FIBER_FAILED && fiber->member.next != &fiber->member;
}

void td_fiber_hear(td_fiber *fiber) {
    if (!is_unheard(fiber))
        return;
    unlink_fiber(&fiber->member);
    td_object_release(&fiber->cell.object);
}

td_status td_fiber_rethrow(td_call *call, td_fiber *fiber, td_error *error) {
    td_fiber_hear(fiber);
    td_object_retain(&fiber->exception->cell.object);
    return td_call_throw(call, fiber->exception, error);
}

bool td_fiber_is_interrupted(const td_call *call) {
    const td_fiber *self = call->scheduler->running;
    return self->cancelling || is_unheard(self->alarm);
}

td_status td_fiber_heed(td_call *call, td_error *error) {
    td_fiber *self = call->scheduler->running;
    if (is_unheard(self->alarm))
        return td_fiber_rethrow(call, self->alarm, error);
    if (!self->cancelling)
        return TD_OK;
    self->cancelling = false;
    return td_trap(error, TD_FAULT_ASSERTION, TD_CANCELLED_ERROR ": task %" PRIu64 " was cancelled",
                   self->number);
}

/* ---- Ending ---- */

/* A nursery speaks for its later failures with its first. Says whether this is such a later one. */
static bool tell_nursery(td_call *call, td_fiber *failed) {
    td_nursery *nursery = failed->nursery;
    if (!nursery || nursery->failed)
        return nursery != NULL;
    nursery->failed = retain(failed);
    if (nursery->tolerant)
        return false;
    td_nursery_cancel(call, nursery);
    td_fiber *owner = nursery->owner, *old = owner->alarm;
    if (owner->state == TD_FIBER_LIVE && !is_unheard(old)) {
        owner->alarm = retain(failed);
        td_object_release((td_object *)old);
        wake(call, owner);
    }
    return false;
}

/* Takes it out of every ring, and releases all that only a live fiber has, but for its context. */
static void retire(td_heap *heap, td_fiber *fiber) {
    td_link *links[] = {&fiber->member, &fiber->turn, &fiber->watch, &fiber->sibling};
    for (size_t i = 0; i < TD_COUNT_OF(links); i++)
        unlink_fiber(links[i]);
    td_bindings_free(heap, &fiber->contexts);
    td_bindings_free(heap, &fiber->locals);
    td_object_release((td_object *)fiber->alarm);
    td_object_release((td_object *)fiber->nursery);
    fiber->alarm = NULL;
    fiber->nursery = NULL;
}

/* Keeps the outcome of a fiber other than the root, and says whether somebody must hear of it. */
static bool settle(td_call *call, td_fiber *self) {
    td_scheduler *s = call->scheduler;
    self->ended = ++s->ended;
    if (call->step == &td_entry_steps[1]) {
        self->state = TD_FIBER_RETURNED;
        self->result = call->stack[0];
    } else {
        self->exception = call->caught;
        call->caught = NULL;
        bool obeyed = self->was_cancelled &&
                      !strcmp(self->exception->classes.string->data, TD_CANCELLED_ERROR);
        self->state = obeyed ? TD_FIBER_CANCELLED : TD_FIBER_FAILED;
        td_wake_all(call, &s->joiners);
    }
    td_wake_all(call, &self->waiters);
    td_wake_all(call, &s->selectors);
    if (self->nursery) {
        self->nursery->count--;
        td_wake_all(call, &self->nursery->waiters);
    }
    return self->state == TD_FIBER_FAILED && !tell_nursery(call, self);
}

td_status td_fiber_end(td_call *call, td_error *error) {
    td_scheduler *s = call->scheduler;
    td_fiber *self = s->running;
    bool unheard = false;
    if (self == s->root) {
        self->state = TD_FIBER_RETURNED;
        cancel_all(call, &s->live);
    } else {
        unheard = settle(call, self);
        td_context_clear(call->options.heap, &call->context);
    }
    retire(call->options.heap, self);
    td_fiber *next = first(&s->ready);
    change_to(call, next ? next : s->root);
    if (unheard)
        append(&s->unheard, &self->member);
    else
        td_object_release(&self->cell.object);
    if (next)
        return TD_OK;
    if (first(&s->live))
        return report_deadlock(call, error);
    return first(&s->unheard) ? report_unheard(call, error) : TD_OK;
}

void td_scheduler_clear(td_call *call) {
    td_scheduler *s = call->scheduler;
    td_heap *heap = call->options.heap;
    if (!s)
        return;
    if (s->root->state == TD_FIBER_RETURNED && s->running != s->root)
        td_value_release(call->returns, s->root->context.stack[0]);
    /* What a fiber waits for may be held by another's registers alone. */
    for (td_link *link = s->live.next; link->fiber; link = link->next)
        unlink_fiber(&link->fiber->turn);
    while (first(&s->live)) {
        td_fiber *fiber = first(&s->live);
        change_to(call, fiber);
        while (call->coroutine)
            td_coroutine_end(call);
        td_context_clear(heap, &call->context);
        change_to(call, s->root);
        fiber->state = TD_FIBER_CANCELLED;
        retire(heap, fiber);
        td_object_release(&fiber->cell.object);
    }
    while (first(&s->unheard))
        td_fiber_hear(first(&s->unheard));
    td_object_release(&s->root->cell.object);
    td_heap_free(heap, s, sizeof *s);
    call->scheduler = NULL;
}

/* The tasks of one call, here called fibers, and the scheduler that gives them turns.
 *
 * Each has a td_context. An instruction that must wait puts its fiber in a queue and changes to
 * the first that is ready. Once woken it starts again from the beginning, so a needless waking is
 * harmless. Nothing but the program decides the order, and nothing waits on the C stack. */
#ifndef TD_VM_FIBER_H
#define TD_VM_FIBER_H

#include "runtime/vm/exception.h"
#include "runtime/vm/objects.h"

#define TD_CANCELLED_ERROR "CancelledError"

/* A fiber's place in a ring, or with a NULL `fiber` the ring itself. Alone, it points to itself. */
typedef struct td_link {
    struct td_link *previous, *next;
    struct td_fiber *fiber;
} td_link;

static inline void td_link_start(td_link *link, struct td_fiber *fiber) {
    *link = (td_link){link, link, fiber};
}

typedef struct td_binding {
    td_value name, value;
    const td_type *type;
} td_binding;

typedef struct td_bindings {
    td_binding *items;
    size_t count, capacity;
} td_bindings;

typedef enum td_fiber_state {
    TD_FIBER_LIVE,
    TD_FIBER_RETURNED,
    TD_FIBER_CANCELLED,
    TD_FIBER_FAILED,
} td_fiber_state;

/* A future. The scheduler holds it while it lives, so the search for cycles need only know of
 * `result` and `exception`: the rest is released when it ends. */
typedef struct td_fiber {
    td_cell cell;
    td_fiber_state state;
    td_value result;
    td_exception *exception;
    uint64_t number, ended; /* in the order of starting, from 0, and of ending */
    td_link waiters;
    td_link member; /* among the scheduler's `live`, and then perhaps its `unheard` */

    td_context context; /* unless it is running */
    td_link turn;       /* among those ready, or those that wait for one thing */
    td_link watch;      /* among the scheduler's `joiners` */
    td_link sibling;    /* in its nursery */
    struct td_nursery *nursery;
    struct td_fiber *alarm; /* failed in a nursery of this one's, for its next wait to throw */
    const char *wish;       /* what it waits for, which `wish_number` ends; NULL unless it waits */
    uint64_t wish_number;
    bool cancelling;    /* its next wait throws CancelledError */
    bool was_cancelled; /* ever */
    bool gave_way;      /* its current instruction has let the others run */
    uint32_t lane;      /* the host's number for its device */
    td_bindings contexts, locals;
} td_fiber;

typedef struct td_nursery {
    td_cell cell;
    td_fiber *owner, *failed; /* the second is the first of its tasks to fail */
    td_link tasks, waiters;
    uint64_t number, count, limit;
    bool tolerant, cancelled, closed;
} td_nursery;

/* It starts like a deque whose capacity is fixed. */
typedef struct td_channel {
    td_deque ring;
    td_link senders, receivers;
    uint64_t number;
    bool closed;
} td_channel;

typedef struct td_scheduler {
    td_fiber *root, *running;
    td_link live, ready, selectors, joiners;
    td_link unheard; /* failed, and no instruction has thrown or given the exception */
    uint64_t started, ended, nurseries, channels;
    bool placed; /* some task has had another device than the call's */
} td_scheduler;

/* Sees to it that call->scheduler exists. The rest of this file needs it to. */
TD_MUST_USE td_status td_scheduler_start(td_call *call, td_error *error);

/* Releases it and every fiber, and leaves the root's context in the call. There may be none. */
void td_scheduler_clear(td_call *call);

/* A fiber that is last among those ready. It inherits from the running one, and the caller fills in
 * the arguments. `nursery` may be NULL. */
TD_MUST_USE td_status td_fiber_create(td_call *call, const td_type *type, const td_routine *routine,
                                      td_nursery *nursery, td_fiber **out, td_error *error);

/* Call when the running fiber has no frame left. If it did not return, call->caught is why. Goes
 * on to another, or after the last to the root's finished context. */
TD_MUST_USE td_status td_fiber_end(td_call *call, td_error *error);

/* Queues the running fiber and changes to another; the instruction must return at once. If none is
 * ready, fails with the deadlock. `wish` follows "waits", and `number` follows it unless 0. */
TD_MUST_USE td_status td_fiber_wait(td_call *call, td_link *queue, const char *wish,
                                    uint64_t number, td_error *error);

/* Waits for a fiber to end, or for any to end by an exception. */
TD_MUST_USE td_status td_fiber_wait_or_watch(td_call *call, td_fiber *awaited, td_error *error);

/* Lets those that are ready run first, once for an instruction. If true, it must return at once. */
bool td_fiber_give_way(td_call *call);

void td_wake_first(td_call *call, td_link *queue);
void td_wake_all(td_call *call, td_link *queue);

/* Does nothing to one that has ended. */
void td_fiber_cancel(td_call *call, td_fiber *fiber);
void td_nursery_cancel(td_call *call, td_nursery *nursery);

/* Whether the running fiber has a cancellation or an alarm to throw, and the throwing of it. */
bool td_fiber_is_interrupted(const td_call *call);
TD_MUST_USE td_status td_fiber_heed(td_call *call, td_error *error);

/* Notes that the program knows how a fiber ended. The caller holds a reference to it. */
void td_fiber_hear(td_fiber *fiber);

/* Does that, and throws its exception. */
TD_MUST_USE td_status td_fiber_rethrow(td_call *call, td_fiber *fiber, td_error *error);

/* bindings.c. The first fills in an empty list. */
TD_MUST_USE td_status td_bindings_copy(td_heap *heap, td_bindings *to, const td_bindings *from,
                                       td_error *error);
void td_bindings_free(td_heap *heap, td_bindings *bindings);

#endif

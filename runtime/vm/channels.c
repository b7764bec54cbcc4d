/* Instructions by which tasks share values: channels and atomics. */
#include "runtime/vm/fiber.h"
#include "runtime/vm/task.h"

#include <inttypes.h>

static td_status new_channel(const task *t) {
    int64_t capacity = place(t, 1)->i;
    if (capacity < 1 || capacity > INT32_MAX)
        return td_trap(t->error, TD_FAULT_VALUE, "a channel holds from 1 to %d items, not %" PRId64,
                       INT32_MAX, capacity);
    TD_TRY(td_call_charge(t->call, (uint64_t)capacity / 8, t->error));
    td_value made;
    TD_TRY(
        td_cell_create(t->call->options.heap, type_of(t, 0), sizeof(td_channel), &made, t->error));
    td_status status = td_list_reserve(made.list, (size_t)capacity, t->error);
    if (status) {
        td_object_release(made.object);
        return status;
    }
    made.channel->number = ++t->call->scheduler->channels;
    td_link_start(&made.channel->senders, NULL);
    td_link_start(&made.channel->receivers, NULL);
    return store(t, 0, made);
}

/* An item or a free place wakes just one task, which must pass that on if it leaves without it. */
static td_status pass_on(const task *t, td_link *queue, td_status failure) {
    if (failure)
        td_wake_first(t->call, queue);
    return failure;
}

static td_status send_item(const task *t, td_channel *channel) {
    td_list *list = &channel->ring.list;
    TD_TRY(pass_on(t, &channel->senders, td_fiber_heed(t->call, t->error)));
    if (channel->closed)
        return td_trap(t->error, TD_FAULT_VALUE, "cannot send to a closed channel");
    if (list->count == list->capacity)
        return td_fiber_wait(t->call, &channel->senders, "to send to channel", channel->number,
                             t->error);
    *td_deque_item(&channel->ring, list->count++) = retained(t, 1);
    td_wake_first(t->call, &channel->receivers);
    td_wake_all(t->call, &t->call->scheduler->selectors);
    return TD_OK;
}

static td_status receive_item(const task *t, td_channel *channel, bool optional) {
    td_deque *ring = &channel->ring;
    TD_TRY(pass_on(t, &channel->receivers, td_fiber_heed(t->call, t->error)));
    if (!ring->list.count && !channel->closed)
        return td_fiber_wait(t->call, &channel->receivers, "to receive from channel",
                             channel->number, t->error);
    if (!ring->list.count)
        return optional ? store(t, 0, (td_value){0})
                        : td_raise(t->error, "EOFError", "the channel is closed and empty");
    td_value item = *td_deque_item(ring, 0), box;
    if (optional && td_optional_is_boxed(type_of(t, 0))) {
        TD_TRY(td_record_create(t->call->options.heap, type_of(t, 0), &box, t->error));
        box.record->fields[0] = item;
        item = box;
    }
    ring->head = (ring->head + 1) % ring->list.capacity;
    ring->list.count--;
    td_wake_first(t->call, &channel->senders);
    return store(t, 0, item);
}

static td_status close_channel(const task *t, td_channel *channel) {
    channel->closed = true;
    td_wake_all(t->call, &channel->receivers);
    td_wake_all(t->call, &channel->senders);
    td_wake_all(t->call, &t->call->scheduler->selectors);
    return TD_OK;
}

/* One task runs at a time, so any single instruction is atomic and none needs a fence. */
static td_status access_atomically(const task *t) {
    td_opcode opcode = t->instruction->info->opcode;
    uint32_t holder = opcode != TD_OP_ATOMIC_STORE;
    const td_list *list = place(t, holder)->list;
    int64_t index = place(t, holder + 1)->i, count = (int64_t)list->count;
    if (index < -count || index >= count)
        return td_trap(t->error, TD_FAULT_INDEX,
                       "index %" PRId64 " is out of range for a list of %" PRId64, index, count);
    td_value *item = &list->items[index < 0 ? index + count : index], old = *item;
    if (opcode == TD_OP_ATOMIC_STORE || (opcode == TD_OP_ATOMIC_CAS && old.i == place(t, 3)->i))
        *item = *place(t, t->instruction->count - 1);
    return holder ? store(t, 0, old) : TD_OK;
}

td_status td_execute_channel(const task *t) {
    switch (t->instruction->info->opcode) {
    case TD_OP_NEW_CHANNEL: return new_channel(t);
    case TD_OP_CHANNEL_SEND: return send_item(t, place(t, 0)->channel);
    case TD_OP_CHANNEL_RECEIVE: return receive_item(t, place(t, 1)->channel, false);
    case TD_OP_ASYNC_NEXT: return receive_item(t, place(t, 1)->channel, true);
    case TD_OP_CHANNEL_CLOSE: return close_channel(t, place(t, 0)->channel);
    case TD_OP_ATOMIC_LOAD:
    case TD_OP_ATOMIC_STORE:
    case TD_OP_ATOMIC_CAS: return access_atomically(t);
    case TD_OP_ATOMIC_FENCE: return TD_OK;
    default: return td_execute_binding(t);
    }
}

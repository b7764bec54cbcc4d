/* A task's named values: the stack of contexts, which it inherits, and its local slots. */
#include "runtime/base/utf8.h"
#include "runtime/vm/fiber.h"
#include "runtime/vm/task.h"

#include <inttypes.h>

static td_status reserve(td_heap *heap, td_bindings *bindings, size_t count, td_error *error) {
    if (count <= bindings->capacity)
        return TD_OK;
    size_t capacity = TD_MAX(count, 2 * bindings->capacity);
    void *memory;
    TD_TRY(td_heap_resize(heap, bindings->items, bindings->capacity * sizeof(td_binding),
                          capacity * sizeof(td_binding), &memory, error));
    bindings->items = memory;
    bindings->capacity = capacity;
    return TD_OK;
}

static td_binding retain(td_binding binding) {
    td_object_retain(binding.name.object);
    td_value_retain(binding.type, binding.value);
    return binding;
}

static void release(td_binding binding) {
    td_object_release(binding.name.object);
    td_value_release(binding.type, binding.value);
}

static void shorten(td_bindings *bindings, size_t count) {
    while (bindings->count > count)
        release(bindings->items[--bindings->count]);
}

td_status td_bindings_copy(td_heap *heap, td_bindings *to, const td_bindings *from,
                           td_error *error) {
    TD_TRY(reserve(heap, to, from->count, error));
    for (; to->count < from->count; to->count++)
        to->items[to->count] = retain(from->items[to->count]);
    return TD_OK;
}

void td_bindings_free(td_heap *heap, td_bindings *bindings) {
    shorten(bindings, 0);
    td_heap_free(heap, bindings->items, bindings->capacity * sizeof(td_binding));
    *bindings = (td_bindings){0};
}

/* *out is the last with this name, or NULL. */
static td_status find(const task *t, const td_bindings *bindings, const td_string *name,
                      td_binding **out) {
    *out = NULL;
    for (size_t i = bindings->count; i-- && !*out;) {
        const td_string *other = bindings->items[i].name.string;
        TD_TRY(td_call_charge(t->call, 1 + name->size / sizeof(td_value), t->error));
        if (other->size == name->size && !memcmp(other->data, name->data, name->size))
            *out = &bindings->items[i];
    }
    return TD_OK;
}

static td_status get(const task *t, const td_bindings *bindings, const char *noun) {
    const td_string *name = place(t, 1)->string;
    int shown = td_utf8_clip(name->data, name->size, 200);
    td_binding *found;
    TD_TRY(find(t, bindings, name, &found));
    if (!found)
        return td_raise(t->error, "LookupError", "this task has no %s '%.*s'", noun, shown,
                        name->data);
    if (found->type != type_of(t, 0))
        return td_raise(t->error, "TypeError", "the %s '%.*s' has another type", noun, shown,
                        name->data);
    return share(t, 0, found->value);
}

static td_status put(const task *t, td_bindings *bindings, bool replace) {
    td_binding given = {*place(t, 0), *place(t, 1), type_of(t, 1)}, *found = NULL;
    if (replace)
        TD_TRY(find(t, bindings, given.name.string, &found));
    if (found) {
        release(*found);
    } else {
        TD_TRY(reserve(t->call->options.heap, bindings, bindings->count + 1, t->error));
        found = &bindings->items[bindings->count++];
    }
    *found = retain(given);
    return TD_OK;
}

static td_status return_to(const task *t, td_bindings *contexts, int64_t depth) {
    if ((uint64_t)depth > contexts->count)
        return td_trap(t->error, TD_FAULT_VALUE,
                       "the stack of %zu contexts cannot be cut to %" PRId64, contexts->count,
                       depth);
    shorten(contexts, (size_t)depth);
    return TD_OK;
}

td_status td_execute_binding(const task *t) {
    td_fiber *self = t->call->scheduler->running;
    int64_t depth = (int64_t)self->contexts.count;
    switch (t->instruction->info->opcode) {
    case TD_OP_CTX_GET: return get(t, &self->contexts, "context");
    case TD_OP_CTX_PROVIDE: return put(t, &self->contexts, false);
    case TD_OP_CTX_END: return return_to(t, &self->contexts, depth - 1);
    case TD_OP_PUSH_CONTEXT: return store(t, 0, (td_value){depth});
    case TD_OP_POP_CONTEXT: return return_to(t, &self->contexts, place(t, 0)->i);
    case TD_OP_TLS_GET: return get(t, &self->locals, "slot");
    case TD_OP_TLS_SET: return put(t, &self->locals, true);
    default:
        return td_fail(t->error, TD_INTERNAL_ERROR, "%s has no handler",
                       t->instruction->info->name);
    }
}

/* Instructions on ranges, iterators and generators. */
#include "runtime/base/utf8.h"
#include "runtime/vm/coroutine.h"
#include "runtime/vm/exception.h"
#include "runtime/vm/task.h"

#define exhausted(t) td_raise((t)->error, "StopIteration", "%s", "")

/* ---- Generators ---- */

static td_status create_generator(const task *t) {
    td_value made;
    TD_TRY(td_coroutine_create(t->call, type_of(t, 0),
                               &t->call->module->routines[t->instruction->callee], &made,
                               t->error));
    for (uint32_t i = 2; i < t->instruction->count; i++)
        made.coroutine->context.registers[i - 2] = retained(t, i);
    return store(t, 0, made);
}

static td_value take(td_value *slot, bool *full) {
    td_value value = *slot;
    *slot = (td_value){0};
    *full = false;
    return value;
}

/* Runs twice: to hand the value out, and once resumed to see what came back. */
static td_status yield(const task *t) {
    td_coroutine *self = t->call->coroutine;
    self->at_yield = !self->at_yield;
    if (self->at_yield) {
        self->yielded = retained(t, 1);
        self->has_yielded = true;
        td_coroutine_suspend(t->call);
        return TD_OK;
    }
    td_kind kind = type_of(t, 0)->kind;
    bool given = self->has_sent || kind == TD_KIND_UNIT || kind == TD_KIND_OPTIONAL;
    td_value sent = take(&self->sent, &self->has_sent);
    td_exception *pending = self->pending;
    self->pending = NULL;
    if (pending) {
        td_value_release(type_of(t, 0), sent);
        return td_call_throw(t->call, pending, t->error);
    }
    return given ? store(t, 0, sent)
                 : td_raise(t->error, "TypeError", "the generator must be sent a value");
}

static td_status require_idle(const task *t, const td_coroutine *generator) {
    return generator->state == TD_COROUTINE_RUNNING
               ? td_trap(t->error, TD_FAULT_VALUE, "generator already executing")
               : TD_OK;
}

/* Answers whether there is an item, or if `wanted` stores it. */
static td_status advance_generator(const task *t, td_coroutine *generator, bool wanted) {
    TD_TRY(require_idle(t, generator));
    if (!generator->has_yielded && generator->state < TD_COROUTINE_RETURNED) {
        td_coroutine_resume(t->call, generator);
        return TD_OK;
    }
    if (!wanted)
        return store(t, 0, (td_value){generator->has_yielded});
    if (!generator->has_yielded)
        return exhausted(t);
    return store(t, 0, take(&generator->yielded, &generator->has_yielded));
}

static td_status send_value(const task *t) {
    td_coroutine *generator = place(t, 0)->coroutine;
    td_kind kind = type_of(t, 1)->kind;
    TD_TRY(require_idle(t, generator));
    if (generator->state == TD_COROUTINE_NEW && kind != TD_KIND_UNIT &&
        (kind != TD_KIND_OPTIONAL || place(t, 1)->object))
        return td_raise(t->error, "TypeError",
                        "can't send non-None value to a just-started generator");
    td_value_replace(type_of(t, 1), &generator->sent, retained(t, 1));
    generator->has_sent = generator->state == TD_COROUTINE_SUSPENDED;
    return TD_OK;
}

static void drop_yielded(td_coroutine *generator) {
    td_value_release(generator->cell.type->items[0],
                     take(&generator->yielded, &generator->has_yielded));
}

static void abandon_if_new(td_coroutine *generator) {
    if (generator->state != TD_COROUTINE_NEW)
        return;
    generator->state = TD_COROUTINE_ABANDONED;
    td_context_clear(generator->cell.heap, &generator->context);
}

/* Takes over the exception. */
static void set_pending(td_coroutine *generator, td_exception *exception) {
    td_exception *old = generator->pending;
    generator->pending = exception;
    td_object_release((td_object *)old);
    drop_yielded(generator);
}

static td_status throw_in(const task *t) {
    td_coroutine *generator = place(t, 0)->coroutine;
    TD_TRY(require_idle(t, generator));
    abandon_if_new(generator);
    if (generator->state != TD_COROUTINE_SUSPENDED)
        return td_call_throw(t->call, retained(t, 1).exception, t->error);
    set_pending(generator, retained(t, 1).exception);
    return TD_OK;
}

static td_status close_generator(const task *t) {
    td_coroutine *generator = place(t, 0)->coroutine;
    TD_TRY(require_idle(t, generator));
    abandon_if_new(generator);
    drop_yielded(generator);
    if (generator->state != TD_COROUTINE_SUSPENDED)
        return TD_OK;
    generator->closing = !generator->closing;
    if (!generator->closing)
        return td_raise(t->error, "RuntimeError", "generator ignored GeneratorExit");
    td_value request;
    TD_TRY(td_exception_create(t->call->options.heap, TD_GENERATOR_EXIT, "", &request, t->error));
    set_pending(generator, request.exception);
    td_coroutine_resume(t->call, generator);
    return TD_OK;
}

static td_status generator_result(const task *t) {
    const td_coroutine *generator = place(t, 1)->coroutine;
    return generator->state == TD_COROUTINE_RETURNED
               ? share(t, 0, generator->result)
               : td_trap(t->error, TD_FAULT_VALUE, "the generator has not returned");
}

/* ---- Ranges and iterators ---- */

static td_status new_range(const task *t) {
    int64_t start = place(t, 1)->i, stop = place(t, 2)->i, step = place(t, 3)->i;
    if (!step)
        return td_trap(t->error, TD_FAULT_VALUE, "range() arg 3 must not be zero");
    uint64_t span = step > 0 ? (uint64_t)stop - (uint64_t)start : (uint64_t)start - (uint64_t)stop;
    uint64_t stride = step > 0 ? (uint64_t)step : -(uint64_t)step;
    uint64_t count = (step > 0 ? start < stop : start > stop) ? (span - 1) / stride + 1 : 0;
    if (count > INT64_MAX)
        return td_trap(t->error, TD_FAULT_OVERFLOW, "the range's length does not fit in an int");
    td_value made;
    TD_TRY(td_cell_create(t->call->options.heap, type_of(t, 0), sizeof(td_progression), &made,
                          t->error));
    made.list->count = count;
    made.range->start = start;
    made.range->step = step;
    return store(t, 0, made);
}

static uint64_t changes_of(const td_iterator *iterator) {
    switch (iterator->source_type->kind) {
    case TD_KIND_MAP:
    case TD_KIND_SET: return iterator->source.map->changes;
    case TD_KIND_DEQUE: return iterator->source.deque->changes;
    default: return 0;
    }
}

static td_status new_iterator(const task *t, bool values) {
    if (type_of(t, 1)->kind == TD_KIND_ITERATOR)
        return share(t, 0, *place(t, 1));
    td_value made;
    TD_TRY(
        td_cell_create(t->call->options.heap, type_of(t, 0), sizeof(td_iterator), &made, t->error));
    made.iterator->source_type = type_of(t, 1);
    made.iterator->source = retained(t, 1);
    made.iterator->changes = changes_of(made.iterator);
    made.iterator->values = values;
    return store(t, 0, made);
}

/* Moves past a map's removed entries, and says whether an item is next. */
static td_status settle(const task *t, td_iterator *iterator, bool *more) {
    td_value source = iterator->source;
    td_kind kind = iterator->source_type->kind;
    if (iterator->changes != changes_of(iterator))
        return td_raise(t->error, "RuntimeError", "%s during iteration",
                        kind == TD_KIND_MAP   ? "dictionary changed size"
                        : kind == TD_KIND_SET ? "Set changed size"
                                              : "deque mutated");
    if (kind != TD_KIND_MAP && kind != TD_KIND_SET) {
        *more =
            iterator->position < (kind == TD_KIND_STR ? source.string->size : source.list->count);
        return TD_OK;
    }
    size_t start = iterator->position;
    *more = td_map_next(source.map, &iterator->position) != NULL;
    iterator->position -= *more;
    return iterator->position == start
               ? TD_OK
               : td_call_charge(t->call, iterator->position - start, t->error);
}

/* A str's position counts bytes. */
static td_status take_item(const task *t, td_iterator *iterator) {
    td_value source = iterator->source, item;
    const td_type *type;
    switch (iterator->source_type->kind) {
    case TD_KIND_STR: {
        const char *text = source.string->data + iterator->position, *end = text;
        td_utf8_take(&end);
        TD_TRY(td_call_charge(t->call, 8, t->error));
        TD_TRY(td_string_join(iterator->cell.heap, text, (size_t)(end - text), NULL, 0, &item,
                              t->error));
        iterator->position += (size_t)(end - text);
        return store(t, 0, item);
    }
    case TD_KIND_RANGE: item.i = td_range_item(source.range, iterator->position++); break;
    case TD_KIND_MAP:
    case TD_KIND_SET: item = td_map_next(source.map, &iterator->position)[iterator->values]; break;
    default: item = *td_cell_item(source.cell, iterator->position++, &type);
    }
    return share(t, 0, item);
}

static td_status advance_iterator(const task *t, bool wanted) {
    td_iterator *iterator = place(t, 1)->iterator;
    if (iterator->source_type->kind == TD_KIND_GENERATOR)
        return advance_generator(t, iterator->source.coroutine, wanted);
    bool more = false;
    if (iterator->source.object)
        TD_TRY(settle(t, iterator, &more));
    if (!more)
        td_value_replace(iterator->source_type, &iterator->source, (td_value){0});
    if (!wanted)
        return store(t, 0, (td_value){more});
    return more ? take_item(t, iterator) : exhausted(t);
}

td_status td_execute_iteration(const task *t) {
    switch (t->instruction->info->opcode) {
    case TD_OP_NEW_RANGE: return new_range(t);
    case TD_OP_ITER_NEW: return new_iterator(t, false);
    case TD_OP_ITER_VALUES: return new_iterator(t, true);
    case TD_OP_ITER_HAS_NEXT: return advance_iterator(t, false);
    case TD_OP_ITER_NEXT: return advance_iterator(t, true);
    case TD_OP_GEN_CREATE: return create_generator(t);
    case TD_OP_YIELD: return yield(t);
    case TD_OP_GEN_HAS_NEXT: return advance_generator(t, place(t, 1)->coroutine, false);
    case TD_OP_GEN_NEXT: return advance_generator(t, place(t, 1)->coroutine, true);
    case TD_OP_GEN_SEND: return send_value(t);
    case TD_OP_GEN_THROW: return throw_in(t);
    case TD_OP_GEN_CLOSE: return close_generator(t);
    case TD_OP_GEN_RESULT: return generator_result(t);
    default: return td_execute_collection(t);
    }
}

/* Exceptions, the search for their handlers, and stack traces. A TryBegin costs nothing at run
 * time, since the verifier has given each instruction its handler. */
#include "runtime/vm/exception.h"

#include "runtime/base/utf8.h"
#include "runtime/vm/coroutine.h"
#include "runtime/vm/fiber.h"
#include "runtime/vm/scalar.h"
#include "runtime/vm/task.h"

enum { CATCH_UNITS = 100, LONGEST_MESSAGE = 4096 };

/* ---- Classes ---- */

typedef struct builtin {
    const char *name, *parent;
} builtin;

static const builtin builtins[] = {
    {"BaseException", ""},
    {"Exception", "BaseException"},
    {TD_GENERATOR_EXIT, "BaseException"},
    {TD_CANCELLED_ERROR, "BaseException"},
    {"ValueError", "Exception"},
    {"ShapeError", "ValueError"},
    {"LinAlgError", "ValueError"},
    {"UnicodeError", "ValueError"},
    {"LookupError", "Exception"},
    {"IndexError", "LookupError"},
    {"KeyError", "LookupError"},
    {"ArithmeticError", "Exception"},
    {"FloatingPointError", "ArithmeticError"},
    {"OverflowError", "ArithmeticError"},
    {"ZeroDivisionError", "ArithmeticError"},
    {"RuntimeError", "Exception"},
    {"NotImplementedError", "RuntimeError"},
    {"RecursionError", "RuntimeError"},
    {"NameError", "Exception"},
    {"UnboundLocalError", "NameError"},
    {"OSError", "Exception"},
    {"PermissionError", "OSError"},
    {"TimeoutError", "OSError"},
    {"AssertionError", "Exception"},
    {"AttributeError", "Exception"},
    {"BufferError", "Exception"},
    {"EOFError", "Exception"},
    {"MemoryError", "Exception"},
    {"ReferenceError", "Exception"},
    {"StopAsyncIteration", "Exception"},
    {"StopIteration", "Exception"},
    {"SyntaxError", "Exception"},
    {"TypeError", "Exception"},
};

static const char *const fault_classes[TD_FAULT_COUNT] = {
    [TD_FAULT_NONE] = "RuntimeError",
    [TD_FAULT_OVERFLOW] = "OverflowError",
    [TD_FAULT_ZERO_DIVISION] = "ZeroDivisionError",
    [TD_FAULT_INDEX] = "IndexError",
    [TD_FAULT_VALUE] = "ValueError",
    [TD_FAULT_ASSERTION] = "AssertionError",
    [TD_FAULT_LINALG] = "LinAlgError",
    [TD_FAULT_KEY] = "KeyError",
    [TD_FAULT_REFERENCE] = "ReferenceError",
};

typedef struct word {
    const char *text;
    size_t size;
} word;

static word word_of(const char *text) {
    return (word){text, strlen(text)};
}

static bool is_same(word a, word b) {
    return a.size == b.size && !memcmp(a.text, b.text, a.size);
}

static const builtin *find_builtin(word name) {
    for (size_t i = 0; i < TD_COUNT_OF(builtins); i++)
        if (is_same(name, word_of(builtins[i].name)))
            return &builtins[i];
    return NULL;
}

/* The name that starts at *at, which is moved to the next or past the end. */
static word next_class(const td_exception *exception, size_t *at) {
    const td_string *classes = exception->classes.string;
    const char *text = classes->data + *at, *space = memchr(text, ' ', classes->size - *at);
    word name = {text, space ? (size_t)(space - text) : classes->size - *at};
    *at += name.size + 1;
    return name;
}

/* The first that it names, or Exception. */
static const builtin *builtin_of(const td_exception *exception) {
    const builtin *found = NULL;
    for (size_t at = 0; !found && at < exception->classes.string->size;)
        found = find_builtin(next_class(exception, &at));
    return found ? found : find_builtin(word_of("Exception"));
}

static bool derives(const builtin *kind, word ancestor) {
    while (kind && !is_same(word_of(kind->name), ancestor))
        kind = find_builtin(word_of(kind->parent));
    return kind != NULL;
}

static bool is_instance(const td_exception *exception, word ancestor) {
    for (size_t at = 0; at < exception->classes.string->size;) {
        word name = next_class(exception, &at);
        if (is_same(name, ancestor) || derives(find_builtin(name), ancestor))
            return true;
    }
    return derives(builtin_of(exception), ancestor);
}

/* ---- Traces ---- */

/* Moves to the frame that called or resumed the innermost. False if there is none. */
static bool step_out(td_context *context) {
    if (context->depth > 1)
        td_context_pop(context);
    else if (context->coroutine)
        *context = context->coroutine->context;
    else
        return false;
    return true;
}

void td_trace_take(const td_call *call, td_trace *out) {
    td_context context = call->context;
    out->count = 0;
    do {
        out->sites[out->count++] = td_context_site(call->module, &context);
        out->cut = step_out(&context);
    } while (out->cut && out->count < TD_COUNT_OF(out->sites));
}

void td_trace_describe(const td_module *module, const td_trace *trace, td_error *error) {
    for (uint32_t i = 0; i < trace->count; i++) {
        td_site site = trace->sites[i];
        const td_function *function = &module->functions[site.function];
        /* A compiler's own glue, such as <call>, has no source to show. */
        if (!i || function->signature.name[0] != '<' ||
            function->instructions[site.instruction].line)
            td_site_describe(module, site, i ? "\n  called from" : ", in", error);
    }
    if (trace->cut)
        td_error_append(error, "\n  and more");
}

/* ---- Throwing and catching ---- */

td_status td_exception_create(td_heap *heap, const char *name, const char *message, td_value *out,
                              td_error *error) {
    static const td_type type = {TD_KIND_EXCEPTION};
    td_value made;
    TD_TRY(td_cell_create(heap, &type, sizeof(td_exception), &made, error));
    td_exception *exception = made.exception;
    /* A message that was cut short may end inside a character. */
    size_t size = (size_t)td_utf8_clip(message, strlen(message), LONGEST_MESSAGE);
    size = td_utf8_valid(message, size) ? size : 0;
    td_status status =
        td_string_join(heap, name, strlen(name), NULL, 0, &exception->classes, error);
    if (!status)
        status = td_string_join(heap, message, size, NULL, 0, &exception->message, error);
    if (status)
        td_object_release(made.object);
    else
        *out = made;
    return status;
}

/* The exception for a failure. A Panic's text may open with the name of a class. */
static td_status convert(td_call *call, td_error *error) {
    const char *text = error->message, *end = strstr(text, ": ");
    const char *name = error->status == TD_SHAPE_ERROR ? "ShapeError" : fault_classes[error->fault];
    const builtin *named = error->fault == TD_FAULT_ASSERTION && end
                               ? find_builtin((word){text, (size_t)(end - text)})
                               : NULL;
    td_status status = error->status;
    td_fault fault = error->fault;
    td_value made;
    td_error problem;
    if (td_exception_create(call->options.heap, named ? named->name : name, named ? end + 2 : text,
                            &made, &problem))
        return td_fail(error, TD_LIMIT_EXCEEDED, "%s", problem.message);
    made.exception->status = named ? TD_OK : status;
    made.exception->fault = fault;
    td_trace_take(call, &made.exception->trace);
    call->thrown = made.exception;
    call->fuel -= (int64_t)(made.exception->message.string->size / sizeof(td_value));
    return TD_OK;
}

/* What nothing caught reaches the client as a Panic that names its nearest built-in class. */
td_status td_call_report(td_call *call, td_error *error) {
    const td_exception *exception = call->thrown;
    const td_string *message = exception->message.string;
    td_status status = exception->status ? exception->status : TD_TRAP;
    td_error_set(error, status, exception->status ? exception->fault : TD_FAULT_ASSERTION, "%s",
                 "");
    if (!exception->status) {
        const char *kind = builtin_of(exception)->name;
        word name = next_class(exception, &(size_t){0});
        td_error_append(error, "%s: ", kind);
        if (!is_same(name, word_of(kind)))
            td_error_append(error, "%.*s: ", td_utf8_clip(name.text, name.size, 200), name.text);
    }
    td_error_append(error, "%.*s", td_utf8_clip(message->data, message->size, LONGEST_MESSAGE),
                    message->data);
    td_trace_describe(call->module, &exception->trace, error);
    call->located = true;
    return status;
}

td_status td_call_throw(td_call *call, td_exception *exception, td_error *error) {
    if (!exception->trace.count)
        td_trace_take(call, &exception->trace);
    call->thrown = exception;
    error->status = TD_TRAP;
    return TD_TRAP;
}

static uint32_t handler_of(const td_module *module, const td_context *context) {
    td_site site = td_context_site(module, context);
    return module->functions[site.function].instructions[site.instruction].handler;
}

/* Whether the exception ends the innermost frame as GenClose asked it to. */
static bool is_awaited(const td_context *context, const td_exception *exception) {
    if (context->depth > 1 || !context->coroutine || !context->coroutine->closing || !exception)
        return false;
    const td_string *classes = exception->classes.string;
    return is_same((word){classes->data, classes->size}, word_of(TD_GENERATOR_EXIT));
}

static bool will_be_caught(const td_call *call) {
    td_context context = call->context;
    while (!handler_of(call->module, &context) && !is_awaited(&context, call->thrown))
        if (!step_out(&context)) /* A task's future keeps what the task does not catch. */
            return call->scheduler && call->scheduler->running != call->scheduler->root;
    return true;
}

/* Leaves the exception caught before in call->thrown, to be released. */
static void catch_thrown(td_call *call) {
    td_exception *earlier = call->caught;
    call->caught = call->thrown;
    call->thrown = earlier;
}

/* The balance is kept as routine.h says: for the current step of the innermost frame. */
static void unwind_to_handler(td_call *call) {
    uint32_t handler;
    while (!(handler = handler_of(call->module, &call->context))) {
        bool awaited = is_awaited(&call->context, call->thrown);
        call->fuel -= 2 + td_frame_of(call->registers)->routine->object_count;
        if (call->depth > 1 || !call->coroutine) {
            call->fuel -= td_call_origin(call)->units_before;
            td_context_drop_frame(&call->context);
            if (!call->depth) {
                catch_thrown(call);
                return;
            }
            call->fuel += td_call_origin(call)->units_before;
            continue;
        }
        td_coroutine_end(call);
        if (awaited)
            return;
    }
    const td_routine *routine = td_frame_of(call->registers)->routine;
    td_block_start start = routine->starts[handler - 1];
    call->fuel -= (int64_t)td_call_origin(call)->units_before - start.units;
    call->step = routine->steps + start.step;
    catch_thrown(call);
}

td_status td_call_catch(td_call *call, td_status status, td_error *error) {
    /* A failure that the host has located is an earlier instruction's, found only now. */
    if ((status != TD_TRAP && status != TD_SHAPE_ERROR) || call->located)
        return status;
    if (!will_be_caught(call))
        return call->thrown ? td_call_report(call, error) : status;
    if (!call->thrown)
        TD_TRY(convert(call, error));
    call->fuel -= CATCH_UNITS;
    unwind_to_handler(call);
    td_object_release((td_object *)call->thrown);
    call->thrown = NULL;
    return TD_OK;
}

/* ---- Instructions ---- */

static td_status new_exception(const task *t) {
    td_value made;
    TD_TRY(td_cell_create(t->call->options.heap, type_of(t, 0), sizeof(td_exception), &made,
                          t->error));
    made.exception->classes = retained(t, 1);
    made.exception->message = retained(t, 2);
    made.exception->data_type = type_of(t, 3);
    made.exception->data = retained(t, 3);
    return store(t, 0, made);
}

static td_status inspect(const task *t) {
    const td_exception *exception = place(t, 1)->exception;
    const td_string *classes = exception->classes.string;
    TD_TRY(td_call_charge(t->call, 8 * classes->size, t->error));
    if (t->instruction->info->opcode == TD_OP_EXCEPTION_IS) {
        const td_string *name = place(t, 2)->string;
        return store(t, 0, (td_value){is_instance(exception, (word){name->data, name->size})});
    }
    word name = next_class(exception, &(size_t){0});
    td_value made;
    TD_TRY(td_string_join(t->call->options.heap, name.text, name.size, NULL, 0, &made, t->error));
    return store(t, 0, made);
}

td_status td_execute_exception(const task *t) {
    switch (t->instruction->info->opcode) {
    case TD_OP_THROW: return td_call_throw(t->call, retained(t, 0).exception, t->error);
    case TD_OP_GET_EXCEPTION:
        return t->call->caught ? share(t, 0, (td_value){.exception = t->call->caught})
                               : td_raise(t->error, "RuntimeError", "no exception has been caught");
    case TD_OP_NEW_EXCEPTION: return new_exception(t);
    case TD_OP_EXCEPTION_IS:
    case TD_OP_EXCEPTION_NAME: return inspect(t);
    case TD_OP_EXCEPTION_TEXT: return share(t, 0, place(t, 1)->exception->message);
    case TD_OP_EXCEPTION_DATA:
        if (place(t, 1)->exception->data_type != type_of(t, 0))
            return td_raise(t->error, "TypeError", "the exception has no data of this type");
        return share(t, 0, place(t, 1)->exception->data);
    case TD_OP_REQUIRES:
    case TD_OP_ENSURES:
    case TD_OP_INVARIANT: {
        if (place(t, 0)->i)
            return TD_OK;
        td_status status = td_panic(place(t, 1)->string, t->error);
        td_error_prepend(t->error, "%s failed: ", t->instruction->info->name);
        return status;
    }
    default:
        return td_fail(t->error, TD_INTERNAL_ERROR, "%s has no handler",
                       t->instruction->info->name);
    }
}

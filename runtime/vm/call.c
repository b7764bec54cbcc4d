/* A call's life: its stack, its budget, and running it slice by slice. */
#include "runtime/vm/coroutine.h"
#include "runtime/vm/exception.h"
#include "runtime/vm/fiber.h"

#include <inttypes.h>
#include <stdlib.h>

/* The td_stop is polled this often: about every tenth of a millisecond. */
enum { POLL_UNITS = 1 << 17 };

/* Budgets are cut to this, which no call lives to spend, so that the balance cannot overflow. */
#define MAX_BUDGET (UINT64_C(1) << 61)

const td_step td_entry_steps[] = {{TD_STEP_CALL, .b = 1 + TD_FRAME_SLOTS}, {TD_STEP_FINISH}};

static bool stress_every_call;

__attribute__((constructor)) static void read_stress_setting(void) {
    const char *setting = getenv("TENSORD_STRESS");
    stress_every_call = setting && !strcmp(setting, "1");
}

static int64_t balance(const td_call *call) {
    return call->granted - call->fuel;
}

static td_status over_budget(const td_call *call, td_error *error) {
    return td_fail(error, TD_LIMIT_EXCEEDED,
                   "the call used up its budget of %" PRIu64 " exec units", call->options.budget);
}

static uint64_t units_with_step(const td_call *call) {
    return (uint64_t)(balance(call) + td_call_origin(call)[1].units_before);
}

uint64_t td_call_units(const td_call *call) {
    return (uint64_t)(balance(call) + (call->depth ? td_call_origin(call)->units_before : 0));
}

uint64_t td_call_units_left(const td_call *call) {
    return call->options.budget - TD_MIN(units_with_step(call), call->options.budget);
}

td_status td_call_charge(td_call *call, uint64_t units, td_error *error) {
    if (units_with_step(call) + TD_MIN(units, MAX_BUDGET) > call->options.budget)
        return over_budget(call, error);
    call->fuel -= (int64_t)units;
    return TD_OK;
}

td_site td_context_site(const td_module *module, const td_context *context) {
    const td_routine *routine = td_frame_of(context->registers)->routine;
    return (td_site){(uint32_t)(routine - module->routines),
                     routine->origins[context->step - routine->steps].instruction};
}

td_site td_call_site(const td_call *call) {
    return td_context_site(call->module, &call->context);
}

static void release_objects(const td_routine *routine, const td_value *registers, uint32_t count) {
    for (uint32_t i = 0; i < count; i++)
        td_object_release(registers[routine->objects[i]].object);
}

static size_t stack_bytes(const td_context *context) {
    return context->stack ? (size_t)(context->stack_end - context->stack) * sizeof(td_value) : 0;
}

/* Makes room for `routine` with its registers `start` slots into the stack. */
static td_status grow_stack(td_heap *heap, td_context *context, size_t start,
                            const td_routine *routine, td_error *error) {
    size_t slots = start + start / 2 + routine->register_count + TD_STACK_SLACK;
    size_t current = context->stack ? (size_t)(context->registers - context->stack) : start;
    void *stack;
    TD_TRY(td_heap_resize(heap, context->stack, stack_bytes(context), slots * sizeof(td_value),
                          &stack, error));
    context->stack = stack;
    context->stack_end = context->stack + slots;
    context->registers = context->stack + current;
    return TD_OK;
}

td_status td_call_make_room(td_call *call, const td_routine *routine, td_error *error) {
    size_t start = (size_t)(call->registers - call->stack) + call->step->b;
    td_status status =
        call->depth > call->options.max_depth
            ? td_fail(error, TD_LIMIT_EXCEEDED, "calls are nested past the depth limit of %u",
                      call->options.max_depth)
            : grow_stack(call->options.heap, &call->context, start, routine, error);
    if (status)
        release_objects(routine, call->stack + start, routine->object_parameter_count);
    return status;
}

td_status td_context_create(td_heap *heap, const td_routine *routine, td_context *out,
                            td_error *error) {
    td_context made = {.step = routine->steps, .depth = 1};
    TD_TRY(grow_stack(heap, &made, td_entry_steps->b, routine, error));
    *td_frame_of(made.registers) = (td_frame){td_entry_steps, routine};
    memset(made.registers, 0, routine->register_count * sizeof(td_value));
    *out = made;
    return TD_OK;
}

void td_context_drop_frame(td_context *context) {
    const td_routine *routine = td_frame_of(context->registers)->routine;
    release_objects(routine, context->registers, routine->object_count);
    td_context_pop(context);
}

void td_context_clear(td_heap *heap, td_context *context) {
    while (context->depth)
        td_context_drop_frame(context);
    td_object_release((td_object *)context->caught);
    td_heap_free(heap, context->stack, stack_bytes(context));
    *context = (td_context){.coroutine = context->coroutine};
}

void td_call_swap(td_call *call, td_context *other) {
    td_context leaving = call->context;
    if (call->depth)
        call->fuel -= td_call_origin(call)->units_before;
    call->context = *other;
    if (call->depth)
        call->fuel += td_call_origin(call)->units_before;
    *other = leaving;
}

static td_status start(td_call *call, const td_routine *routine, const td_value *arguments,
                       td_error *error) {
    td_heap *heap = call->options.heap;
    TD_TRY(td_context_create(heap, routine, &call->context, error));
    for (uint32_t r = 0; r < routine->function->signature.parameter_count; r++)
        call->registers[r] = arguments[r];
    call->returns = routine->function->signature.returns;
    heap->holds++;
    heap->may_cycle |= call->module->may_cycle;
    heap->stress |= stress_every_call;
    return TD_OK;
}

td_status td_call_create(const td_module *module, uint32_t function, const td_value *arguments,
                         const td_call_options *options, td_call **out, td_error *error) {
    *out = NULL;
    if (function >= module->function_count)
        return td_fail(error, TD_NOT_FOUND, "the module has no function %u", function);
    const td_signature *signature = &module->functions[function].signature;
    if (module->functions[function].type_parameter_count)
        return td_fail(error, TD_INVALID_ARGUMENT, "%.*s() is generic, so only its instances run",
                       td_name_clip(signature->name), signature->name);
    if (signature->generates)
        return td_fail(error, TD_INVALID_ARGUMENT, "%.*s() is a generator, which GenCreate runs",
                       td_name_clip(signature->name), signature->name);
    if (signature->kind != TD_FUNCTION_ORDINARY)
        return td_fail(error, TD_INVALID_ARGUMENT,
                       "%.*s() is kernel code, which only a launch runs",
                       td_name_clip(signature->name), signature->name);
    const td_routine *routine = &module->routines[function];
    td_call *call = td_new(td_call, 1);
    if (call) {
        *call = (td_call){module, *options};
        call->options.budget = TD_MIN(options->budget, MAX_BUDGET);
    }
    td_status status = call ? start(call, routine, arguments, error) : td_out_of_memory(error);
    if (status) {
        release_objects(routine, arguments, routine->object_parameter_count);
        td_free(call);
        return status;
    }
    *out = call;
    return TD_OK;
}

static void release_globals(td_call *call) {
    const td_type *globals = &call->module->globals;
    if (!call->globals)
        return;
    for (uint32_t i = 0; i < globals->count; i++)
        td_value_release(globals->items[i], call->globals[i].value);
    td_heap_free(call->options.heap, call->globals, globals->count * sizeof(td_global));
    call->globals = NULL;
}

/* Releases all that the call holds, cycles included. The units used stay as they are. */
static void unwind(td_call *call) {
    td_heap *heap = call->options.heap;
    int64_t units = (int64_t)td_call_units(call);
    bool running = call->stack != NULL;
    td_scheduler_clear(call);
    while (call->coroutine)
        td_coroutine_end(call);
    td_context_clear(heap, &call->context);
    call->granted = units;
    call->fuel = 0;
    td_object_release((td_object *)call->thrown);
    call->thrown = NULL;
    release_globals(call);
    if (running)
        td_heap_let_go(heap);
    if (heap->may_cycle)
        td_heap_collect(heap);
}

/* Runs until the interpreter's loop stops, and deals with why it did. */
static td_status run_stretch(td_call *call, td_error *error) {
    td_status status = td_interpret(call, error);
    if (status)
        TD_TRY(td_call_catch(call, status, error));
    if (!call->depth && call->coroutine)
        td_coroutine_end(call);
    else if (!call->depth && call->scheduler)
        TD_TRY(td_fiber_end(call, error));
    if (call->options.heap->stress)
        td_heap_collect(call->options.heap);
    return TD_OK;
}

/* The budget is held against the balance, and the fuel always runs out when the balance passes
 * it, so a call fails at the same step however it is sliced. */
static td_status run_slice(td_call *call, uint64_t slice, td_error *error) {
    int64_t budget = (int64_t)call->options.budget;
    int64_t end = balance(call) + (int64_t)TD_MIN(slice, MAX_BUDGET);
    do {
        TD_TRY(td_stop_check(call->options.stop, error));
        int64_t spent = balance(call);
        call->granted =
            TD_MIN(TD_MIN(end, budget), spent + (call->options.heap->stress ? 0 : POLL_UNITS));
        call->fuel = call->granted - spent;
        TD_TRY(run_stretch(call, error));
        if (balance(call) > budget)
            return over_budget(call, error);
    } while (call->depth && balance(call) <= end);
    return TD_OK;
}

td_status td_call_run(td_call *call, uint64_t slice, bool *finished, td_value *result,
                      td_error *error) {
    *finished = false;
    if (!call->depth)
        return td_fail(error, TD_INVALID_ARGUMENT, "the call has already ended");
    td_status status = run_slice(call, slice, error);
    if (!status && call->depth)
        return TD_OK;
    if (!status) {
        *finished = true;
        *result = call->stack[0];
    } else if (!call->depth) {
        td_value_release(call->returns, call->stack[0]);
    } else if (!call->located) {
        td_trace trace;
        td_trace_take(call, &trace);
        td_trace_describe(call->module, &trace, error);
    }
    unwind(call);
    return status;
}

void td_call_destroy(td_call *call) {
    if (call)
        unwind(call);
    td_free(call);
}

/* A call's life: its stack, its budget, and running it slice by slice. */
#include "runtime/vm/machine.h"

#include <inttypes.h>

/* The td_stop is polled this often: about every tenth of a millisecond. */
enum { POLL_UNITS = 1 << 17 };

/* Budgets are cut to this, which no call lives to spend, so that the balance cannot overflow. */
#define MAX_BUDGET (UINT64_C(1) << 61)

const td_step td_entry_steps[] = {{TD_STEP_CALL, .b = 1 + TD_FRAME_SLOTS}, {TD_STEP_FINISH}};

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

td_site td_call_site(const td_call *call) {
    return (td_site){(uint32_t)(td_frame_of(call->registers)->routine - call->module->routines),
                     td_call_origin(call)->instruction};
}

static void release_objects(const td_routine *routine, const td_value *registers, uint32_t count) {
    for (uint32_t i = 0; i < count; i++)
        td_object_release(registers[routine->objects[i]].object);
}

static size_t stack_bytes(const td_call *call) {
    return call->stack ? (size_t)(call->stack_end - call->stack) * sizeof(td_value) : 0;
}

/* Makes room for `routine` with its registers `start` slots into the stack. */
static td_status grow_stack(td_call *call, size_t start, const td_routine *routine,
                            td_error *error) {
    size_t slots = start + start / 2 + routine->register_count + TD_STACK_SLACK;
    size_t current = call->stack ? (size_t)(call->registers - call->stack) : start;
    void *stack;
    TD_TRY(td_heap_resize(call->options.heap, call->stack, stack_bytes(call),
                          slots * sizeof(td_value), &stack, error));
    call->stack = stack;
    call->stack_end = call->stack + slots;
    call->registers = call->stack + current;
    return TD_OK;
}

td_status td_call_make_room(td_call *call, const td_routine *routine, td_error *error) {
    size_t start = (size_t)(call->registers - call->stack) + call->step->b;
    td_status status =
        call->depth > call->options.max_depth
            ? td_fail(error, TD_LIMIT_EXCEEDED, "calls are nested past the depth limit of %u",
                      call->options.max_depth)
            : grow_stack(call, start, routine, error);
    if (status)
        release_objects(routine, call->stack + start, routine->object_parameter_count);
    return status;
}

static td_status start(td_call *call, const td_routine *routine, const td_value *arguments,
                       td_error *error) {
    TD_TRY(grow_stack(call, td_entry_steps->b, routine, error));
    *td_frame_of(call->registers) = (td_frame){td_entry_steps, routine};
    for (uint32_t r = 0; r < routine->register_count; r++)
        call->registers[r] =
            r < routine->function->signature.parameter_count ? arguments[r] : (td_value){0};
    call->step = routine->steps;
    call->depth = 1;
    return TD_OK;
}

td_status td_call_create(const td_module *module, uint32_t function, const td_value *arguments,
                         const td_call_options *options, td_call **out, td_error *error) {
    *out = NULL;
    if (function >= module->function_count)
        return td_fail(error, TD_NOT_FOUND, "the module has no function %u", function);
    const td_signature *signature = &module->functions[function].signature;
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

/* Releases every frame and the stack. The units used stay as they are. */
static void unwind(td_call *call) {
    call->granted = (int64_t)td_call_units(call);
    call->fuel = 0;
    for (; call->depth; call->depth--) {
        const td_frame *frame = td_frame_of(call->registers);
        release_objects(frame->routine, call->registers, frame->routine->object_count);
        call->registers -= frame->call->b;
    }
    if (call->stack)
        td_heap_free(call->options.heap, call->stack, stack_bytes(call));
    call->stack = NULL;
}

/* The budget is held against the balance, and the fuel always runs out when the balance passes
 * it, so a call fails at the same step however it is sliced. */
static td_status run_slice(td_call *call, uint64_t slice, td_error *error) {
    int64_t budget = (int64_t)call->options.budget;
    int64_t end = balance(call) + (int64_t)TD_MIN(slice, MAX_BUDGET);
    do {
        TD_TRY(td_stop_check(call->options.stop, error));
        int64_t spent = balance(call);
        call->granted = TD_MIN(TD_MIN(end, budget), spent + POLL_UNITS);
        call->fuel = call->granted - spent;
        TD_TRY(td_interpret(call, error));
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
    const td_routine *outermost = td_frame_of(call->stack + td_entry_steps->b)->routine;
    td_status status = run_slice(call, slice, error);
    if (!status && call->depth)
        return TD_OK;
    if (!status) {
        *finished = true;
        *result = call->stack[0];
    } else if (!call->depth) {
        td_value_release(outermost->function->signature.returns, call->stack[0]);
    } else if (!call->located) {
        td_module_locate(call->module, td_call_site(call), error);
    }
    unwind(call);
    return status;
}

void td_call_destroy(td_call *call) {
    if (call)
        unwind(call);
    td_free(call);
}

/* Comparing devices with the cpu. */
#include "tests/kernels/gpu/compare.h"

#include "kernels/cpu/cpu.h"
#include "kernels/gpu/gpu.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { GUARD = 19 };

static td_device *cpu, *devices[TARGET_COUNT];
static td_error error;

#define MUST(call)                                                                                 \
    if ((call) != TD_OK)                                                                           \
    fail_msg("%s", error.message)

td_view channels_last(td_view view) {
    int64_t stride = view.shape[1];
    view.strides[1] = 1;
    for (int axis = view.rank - 1; axis >= 2; axis--) {
        view.strides[axis] = stride;
        stride *= view.shape[axis];
    }
    return view;
}

td_view along(td_view view, int axis) {
    for (int i = 0; i < view.rank; i++)
        view.strides[i] = i == axis;
    return view;
}

td_view transposed(td_view view) {
    view.strides[view.rank - 1] = view.shape[view.rank - 2];
    view.strides[view.rank - 2] = 1;
    return view;
}

td_view reversed(td_view view, int axis) {
    view.offset += (view.shape[axis] - 1) * view.strides[axis];
    view.strides[axis] *= -1;
    return view;
}

void put(td_dtype dtype, void *elements, int64_t index, double value) {
    td_scalar scalar = {0};
    switch (dtype) {
    case TD_FLOAT16: scalar.bits = td_float16_narrow(value); break;
    case TD_BFLOAT16: scalar.bits = td_bfloat16_narrow(value); break;
    case TD_FLOAT32: scalar.f32 = (float)value; break;
    case TD_FLOAT64: scalar.f64 = value; break;
    default: scalar.bits = (uint64_t)(int64_t)value;
    }
    memcpy((uint8_t *)elements + index * td_dtype_size(dtype), &scalar, td_dtype_size(dtype));
}

static double widen(td_dtype dtype, td_scalar scalar) {
    switch (dtype) {
    case TD_FLOAT16: return td_float16_widen((uint16_t)scalar.bits);
    case TD_BFLOAT16: return td_bfloat16_widen((uint16_t)scalar.bits);
    case TD_FLOAT32: return scalar.f32;
    case TD_FLOAT64: return scalar.f64;
    default: return (double)scalar.bits;
    }
}

static uint64_t noise(void) {
    static uint64_t state = 0x2545F4914F6CDD1D;
    state ^= state << 13;
    state ^= state >> 7;
    state ^= state << 17;
    return state;
}

static td_access make_operand(trial *t, uint32_t slot, td_dtype dtype, td_view view) {
    int64_t lowest = 0, highest = 0;
    if (td_view_count(&view))
        td_view_extent(&view, &lowest, &highest);
    int64_t count = highest + 1 + 2 * GUARD;
    size_t size = td_dtype_size(dtype);
    t->sizes[slot] = count * size;
    t->data[slot] = td_allocate(count, size);
    assert_non_null(t->data[slot]);
    for (int64_t i = 0; i < count; i++) {
        uint64_t bits = noise() >> (dtype == TD_BOOL ? 63 : 0);
        bool guard = i < GUARD || i > highest + GUARD;
        if (td_dtype_is(dtype, TD_CLASS_FLOAT))
            put(dtype, t->data[slot], i, guard && slot ? NAN : (double)bits * 0x1p-63 - 1);
        else
            memcpy(t->data[slot] + i * size, &bits, TD_MIN(size, sizeof bits));
    }
    view.offset += GUARD;
    return (td_access){slot, dtype, view};
}

trial trial_of(td_primitive primitive, td_dtype dtype, td_view output) {
    trial t = {.command.primitive = primitive, .name = td_primitive_name(primitive)};
    t.command.output = make_operand(&t, 0, dtype, output);
    return t;
}

void *add_input(trial *t, td_dtype dtype, td_view view) {
    int input = t->command.input_count++;
    t->command.inputs[input] = make_operand(t, 1 + input, dtype, view);
    return t->data[1 + input] + GUARD * td_dtype_size(dtype);
}

void add_iota(trial *t, td_view view) {
    t->command.inputs[t->command.input_count++] = (td_access){TD_SLOT_IOTA, TD_INT64, view};
}

static int add_term(trial *t, td_term term) {
    td_expression *expression = &t->command.expression;
    assert_true(expression->count < TD_MAX_TERMS);
    expression->terms[expression->count] = term;
    return expression->count++;
}

int term_input(trial *t, int input) {
    return add_term(t, (td_term){TD_TERM_INPUT, 0, t->command.inputs[input].dtype, {input}});
}

int term_result(trial *t) {
    return add_term(t, (td_term){TD_TERM_RESULT, 0, t->command.inputs[0].dtype});
}

int term_constant(trial *t, td_dtype dtype, double value) {
    td_term term = {TD_TERM_CONSTANT, 0, dtype};
    put(dtype, &term.constant, 0, value);
    return add_term(t, term);
}

int term_apply(trial *t, td_elementwise operation, int x, int y) {
    td_dtype dtype = td_elementwise_result(operation, t->command.expression.terms[x].dtype);
    bool binary = td_elementwise_describe(operation)->arity == 2;
    return add_term(t, (td_term){TD_TERM_APPLY, operation, dtype, {x, binary ? y : 0}});
}

int term_where(trial *t, int condition, int x, int y) {
    td_dtype dtype = t->command.expression.terms[x].dtype;
    return add_term(t, (td_term){TD_TERM_WHERE, 0, dtype, {condition, x, y}});
}

int term_convert(trial *t, td_term_kind kind, td_dtype dtype, int x) {
    return add_term(t, (td_term){kind, 0, dtype, {x}});
}

td_device *target_device(unsigned target) {
    td_device **device = &devices[__builtin_ctz(target)];
    if (!*device) {
        setenv("TENSORD_GPU_TILES", target & BOTH ? "registers" : "shared", 1);
        setenv("TENSORD_WEAK_DEVICE", "1", 1);
        if (target != VULKAN_WEAK)
            unsetenv("TENSORD_WEAK_DEVICE");
        MUST(td_gpu_open(target & ALL_VULKAN ? TD_DEVICE_VULKAN : TD_DEVICE_OPENCL, 0, device,
                         &error));
    }
    return *device;
}

int close_devices(void **state) {
    (void)state;
    td_device_close(cpu);
    for (int i = 0; i < TARGET_COUNT; i++)
        td_device_close(devices[i]);
    return 0;
}

void upload(const trial *t, td_device *device, td_buffer **slots) {
    for (int i = 0; i <= TD_MAX_INPUTS; i++) {
        slots[i] = NULL;
        if (t->data[i]) {
            MUST(td_buffer_create(device, t->sizes[i], &slots[i], &error));
            MUST(device->calls->write(device, slots[i], 0, t->data[i], t->sizes[i], &error));
        }
    }
}

void release_all(td_buffer **slots) {
    for (int i = 0; i <= TD_MAX_INPUTS; i++)
        td_buffer_release(slots[i]);
}

static uint8_t *run_on(const trial *t, td_device *device, uint32_t *compiled) {
    const char *declined = device->calls->declines(device, &t->command);
    if (declined)
        fail_msg("%s declined %s: %s", device->info.id, t->name, declined);
    td_buffer *slots[1 + TD_MAX_INPUTS], *constants[1 + TD_MAX_INPUTS];
    upload(t, device, slots);
    for (int i = 0; i <= TD_MAX_INPUTS; i++)
        constants[i] = t->constants >> i & 1 ? slots[i] : NULL;
    td_command_list list = {&t->command, 1, 1 + TD_MAX_INPUTS, constants};
    td_program *program;
    MUST(device->calls->prepare(device, &list, &program, &error));
    *compiled += program->compiled;
    MUST(device->calls->run(device, program, &(td_run){.slots = slots}, &error));
    uint8_t *output = td_allocate(t->sizes[0], 1);
    MUST(device->calls->read(device, slots[0], 0, output, t->sizes[0], &error));
    device->calls->discard(device, program);
    release_all(slots);
    return output;
}

static bool agree(const trial *t, td_scalar actual, td_scalar expected) {
    td_dtype dtype = t->command.output.dtype;
    if (actual.bits == expected.bits || !td_dtype_is(dtype, TD_CLASS_FLOAT))
        return actual.bits == expected.bits;
    double a = widen(dtype, actual), e = widen(dtype, expected);
    if (!isfinite(a) || !isfinite(e))
        return isnan(a) && isnan(e);
    return (t->relative > 0 || t->absolute > 0) &&
           fabs(a - e) <= t->absolute + t->relative * fabs(e);
}

static int count_differences(const trial *t, unsigned target, const uint8_t *actual,
                             const uint8_t *expected) {
    td_dtype dtype = t->command.output.dtype;
    size_t size = td_dtype_size(dtype);
    int differences = 0;
    for (size_t at = 0; at < t->sizes[0]; at += size) {
        td_scalar a = {0}, e = {0};
        memcpy(&a, actual + at, size);
        memcpy(&e, expected + at, size);
        if (!agree(t, a, e) && differences++ < 8)
            print_error(
                "%s of %s %s on target %u: element %ld is %.9g, not %.9g\n", t->name,
                td_dtype_name(dtype),
                td_shape_spell(t->command.output.view.rank, t->command.output.view.shape).text,
                target, (long)(at / size) - GUARD, widen(dtype, a), widen(dtype, e));
    }
    return differences;
}

uint32_t compare(trial *t, unsigned targets) {
    if (!cpu)
        MUST(td_cpu_open(1, &cpu, &error));
    /* For a slow, thorough run, such as one under Oclgrind. */
    if (getenv("TENSORD_TEST_ALL_OPENCL"))
        targets = (targets & VULKAN ? OPENCL : 0) | (targets & VULKAN_SHARED ? OPENCL_SHARED : 0);
    uint32_t compiled = 0;
    uint8_t *expected = run_on(t, cpu, &compiled);
    int differences = 0;
    compiled = 0;
    for (unsigned target = 1; target <= targets; target *= 2)
        if (targets & target) {
            uint8_t *actual = run_on(t, target_device(target), &compiled);
            differences += count_differences(t, target, actual, expected);
            td_free(actual);
        }
    td_free(expected);
    trial_free(t);
    assert_int_equal(differences, 0);
    return compiled;
}

void trial_free(trial *t) {
    for (int i = 0; i <= TD_MAX_INPUTS; i++)
        td_free(t->data[i]);
}

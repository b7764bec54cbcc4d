/* Builds and checks trials. */
#include "tests/kernels/cpu/trial.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

enum { PAGE = 1 << 16 };

td_device *devices[6];
int device_count;

int64_t pick(int64_t low, int64_t high) {
    static uint64_t state = 1;
    state = state * 6364136223846793005U + 1442695040888963407U;
    return low + (int64_t)((state >> 33) % (uint64_t)(high - low + 1));
}

int open_devices(void **state) {
    (void)state;
    static const char *const names[] = {"baseline", "avx2", "avx512"};
    td_error error;
    for (int i = 0; i < 6; i++) {
        setenv("TENSORD_ISA", names[i / 2], 1);
        td_status status = td_cpu_open(i % 2 ? 3 : 1, &devices[device_count], &error);
        device_count += status == TD_OK;
        if (status != TD_OK && (status != TD_UNSUPPORTED || i < 2))
            return -1;
    }
    return unsetenv("TENSORD_ISA");
}

int close_devices(void **state) {
    (void)state;
    while (device_count)
        td_device_close(devices[--device_count]);
    return 0;
}

static td_view lay_out(const td_view *shape, layout how) {
    int order[TD_MAX_RANK] = {0}, rank = shape->rank;
    for (int i = 0; i < rank; i++)
        order[i] = how != CHANNELS_LAST || i == 0 ? i : i == rank - 1 ? 1 : i + 1;
    for (int i = 1; how >= SHUFFLED && i < rank; i++) {
        int other = (int)pick(0, i), moved = order[other];
        order[other] = order[i];
        order[i] = moved;
    }
    td_view view = *shape;
    int64_t stride = how == SHUFFLED ? PICK(1, 1, 1, 2) : 1;
    for (int i = rank - 1; i >= 0; i--) {
        int axis = order[i];
        view.strides[axis] = how == REPEATING && pick(0, 1)   ? 0
                             : how == SHUFFLED && !pick(0, 5) ? -stride
                                                              : stride;
        if (view.strides[axis])
            stride = stride * TD_MAX(view.shape[axis], 1) + (how == SHUFFLED ? PICK(0, 0, 3) : 0);
    }
    return view;
}

static td_access make_operand(trial *t, int slot, td_dtype dtype, const td_view *shape,
                              layout how) {
    td_access operand = {(uint32_t)slot, dtype, lay_out(shape, how)};
    int64_t lowest = 0, highest = -1, size = (int64_t)td_dtype_size(dtype);
    operand.view.offset = 0;
    if (td_view_count(shape))
        td_view_extent(&operand.view, &lowest, &highest);
    size_t bytes = (size_t)TD_ROUND_UP((highest - lowest + 1) * size + 64, 64);
    size_t mapped = TD_ROUND_UP(bytes, PAGE);
    char *memory = mmap(NULL, mapped + PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    assert_int_equal(mprotect(memory, mapped, PROT_READ | PROT_WRITE), 0);
    memory += mapped - bytes;
    memset(memory, 0xFF, bytes);
    operand.view.offset = (int64_t)bytes / size - 1 - highest;
    td_error error;
    assert_int_equal(
        td_buffer_borrow(devices[0], (td_bytes){(uint8_t *)memory, bytes}, &t->slots[slot], &error),
        TD_OK);
    return operand;
}

void end_trial(trial *t) {
    for (int slot = 0; slot <= t->command.input_count; slot++) {
        td_buffer *buffer = t->slots[slot];
        size_t mapped = TD_ROUND_UP(buffer->size, PAGE);
        munmap((char *)buffer->host + buffer->size - mapped, mapped + PAGE);
        td_buffer_release(buffer);
    }
}

int add_input(trial *t, td_dtype dtype, const td_view *shape, layout how) {
    int input = t->command.input_count++;
    t->command.inputs[input] = make_operand(t, input + 1, dtype, shape, how);
    bool whole = td_dtype_is(dtype, TD_CLASS_INTEGER);
    for (int64_t i = td_view_count(shape) - 1; i >= 0; i--)
        put(t, input, i, whole ? (double)pick(-9, 9) : (double)pick(-20000, 20000) / 1e4);
    return input;
}

void add_output(trial *t, td_dtype dtype, const td_view *shape, layout how) {
    t->command.output = make_operand(t, 0, dtype, shape, how);
}

static void *address(const trial *t, const td_access *operand, int64_t number) {
    int64_t offset = operand->view.offset;
    uint32_t rest = (uint32_t)number;
    for (int axis = operand->view.rank - 1; axis >= 0; axis--) {
        offset += rest % (uint32_t)operand->view.shape[axis] * operand->view.strides[axis];
        rest /= (uint32_t)operand->view.shape[axis];
    }
    return (char *)t->slots[operand->slot]->host + offset * (int64_t)td_dtype_size(operand->dtype);
}

double read_number(td_dtype dtype, const void *at) {
    switch (dtype) {
    case TD_FLOAT16: return td_float16_widen(*(const uint16_t *)at);
    case TD_FLOAT32: return *(const float *)at;
    case TD_FLOAT64: return *(const double *)at;
    case TD_INT32: return *(const int32_t *)at;
    default: return (double)*(const int64_t *)at;
    }
}

static void write_number(td_dtype dtype, void *at, double value) {
    switch (dtype) {
    case TD_FLOAT16: *(uint16_t *)at = td_float16_narrow(value); break;
    case TD_FLOAT32: *(float *)at = (float)value; break;
    case TD_FLOAT64: *(double *)at = value; break;
    case TD_INT32: *(int32_t *)at = (int32_t)value; break;
    default: *(int64_t *)at = (int64_t)value;
    }
}

double get(const trial *t, int input, int64_t number) {
    const td_access *operand = input < 0 ? &t->command.output : &t->command.inputs[input];
    return read_number(operand->dtype, address(t, operand, number));
}

void put(const trial *t, int input, int64_t number, double value) {
    const td_access *operand = input < 0 ? &t->command.output : &t->command.inputs[input];
    write_number(operand->dtype, address(t, operand, number), value);
}

int term(trial *t, td_term_kind kind, td_dtype dtype, int argument) {
    td_expression *expression = &t->command.expression;
    expression->terms[expression->count] = (td_term){kind, 0, dtype, {(uint8_t)argument}};
    return expression->count++;
}

int constant(trial *t, td_dtype dtype, double value) {
    int made = term(t, TD_TERM_CONSTANT, dtype, 0);
    write_number(dtype, &t->command.expression.terms[made].constant, value);
    return made;
}

int apply(trial *t, td_elementwise operation, int a, int b) {
    td_term *terms = t->command.expression.terms;
    int made = term(t, TD_TERM_APPLY, td_elementwise_result(operation, terms[a].dtype), a);
    terms[made].operation = operation;
    terms[made].arguments[1] = (uint8_t)b;
    return made;
}

static int random_operand(trial *t, const td_view *shape, td_dtype dtype) {
    int kind = (int)pick(0, 2);
    if (kind == 0 && t->command.input_count < 6)
        return term(t, TD_TERM_INPUT, dtype, add_input(t, dtype, shape, pick(DENSE, REPEATING)));
    return kind == 1 ? constant(t, dtype, (double)pick(-15, 15) / 10)
                     : (int)pick(0, t->command.expression.count - 1);
}

/* Values stay small and steps smooth, so that one tolerance fits every expression. */
void add_random_terms(trial *t, const td_view *shape, int count) {
    int x = t->command.expression.count - 1;
    td_dtype dtype = t->command.expression.terms[x].dtype;
    for (; count > 0; count--) {
        int y = random_operand(t, shape, dtype);
        switch (pick(0, 9)) {
        case 0:
            x = apply(t, PICK(TD_TANH, TD_ERF, TD_SIGMOID, TD_ABS, TD_NEGATIVE, TD_SIN), x, 0);
            break;
        case 1:
            x = apply(t, TD_MULTIPLY, apply(t, TD_TANH, x, 0), y);
            x = apply(t, TD_ADD, x, random_operand(t, shape, dtype));
            break;
        case 2:
            y = apply(t, TD_ADD, x, constant(t, dtype, 3));
            y = apply(t, TD_MAXIMUM, y, constant(t, dtype, 0));
            y = apply(t, TD_MINIMUM, y, constant(t, dtype, 4));
            x = apply(t, TD_DIVIDE, apply(t, TD_MULTIPLY, x, y), constant(t, dtype, 6));
            break;
        case 3: x = apply(t, TD_DIVIDE, y, apply(t, TD_EXP, apply(t, TD_ABS, x, 0), 0)); break;
        case 4:
            x = apply(t, TD_SIGMOID, x, 0);
            x = pick(0, 1) ? apply(t, TD_POW, x, constant(t, dtype, (double)pick(2, 4)))
                           : apply(t, PICK(TD_MULTIPLY, TD_ADD, TD_SUBTRACT), x, x);
            break;
        default: {
            td_elementwise operation = PICK(TD_ADD, TD_SUBTRACT, TD_MAXIMUM, TD_MINIMUM);
            x = pick(0, 1) ? apply(t, operation, x, y) : apply(t, operation, y, x);
        }
        }
    }
}

td_program *prepare_trial(const trial *t, td_device *device) {
    td_buffer *constants[TD_MAX_INPUTS + 1] = {[2] = t->constant_weights ? t->slots[2] : NULL};
    td_command_list list = {&t->command, 1, TD_MAX_INPUTS + 1, constants};
    td_program *program;
    td_error error;
    assert_int_equal(device->calls->prepare(device, &list, &program, &error), TD_OK);
    return program;
}

td_status run_trial(trial *t, td_device *device, td_error *error) {
    td_program *program = prepare_trial(t, device);
    td_status status = device->calls->run(device, program, &(td_run){t->slots}, error);
    device->calls->discard(device, program);
    return status;
}

void check(trial *t, double tolerance) {
    int64_t count = td_view_count(&t->command.output.view);
    double *wanted = td_new(double, count), *alone = td_new(double, count);
    assert_true(wanted && alone);
    for (int64_t i = 0; i < count; i++)
        wanted[i] = reference(t, i);
    for (int d = 0; d < device_count; d++) {
        td_error error;
        assert_int_equal(run_trial(t, devices[d], &error), TD_OK);
        for (int64_t i = 0; i < count; i++) {
            double got = get(t, -1, i);
            if (!(isfinite(wanted[i]) ? fabs(got - wanted[i]) <= tolerance * (1 + fabs(wanted[i]))
                                      : got == wanted[i] || (isnan(got) && isnan(wanted[i]))) ||
                (d % 2 && got != alone[i] && !isnan(got)))
                fail_msg(
                    "%s to %s on %s, %u threads: element %ld is %.9g, not %.9g",
                    td_primitive_name(t->command.primitive),
                    td_shape_spell(t->command.output.view.rank, t->command.output.view.shape).text,
                    devices[d]->info.driver, devices[d]->info.compute_units, (long)i, got,
                    wanted[i]);
            alone[i] = got;
            memset(address(t, &t->command.output, i), 0xFF, td_dtype_size(t->command.output.dtype));
        }
        const uint8_t *bytes = t->slots[0]->host;
        if (bytes[0] != 0xFF || memcmp(bytes, bytes + 1, t->slots[0]->size - 1) != 0)
            fail_msg("%s wrote outside its output", devices[d]->info.driver);
    }
    td_free(wanted);
    td_free(alone);
    end_trial(t);
}

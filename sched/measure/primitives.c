/* Probes of what the primitives achieve, each with a plain formula for an element of its result. */
#include "sched/measure/probes.h"

#include <math.h>
#include <string.h>

enum {
    MOST_SLOTS = 4,
    CHECKED = 24, /* elements of each result, from the first to the last */
    CHANNELS = 64,
    HEADS = 4,
    HEAD_SIZE = 64,
    LARGEST_MAP = 64 << 20,
    LARGEST_REDUCTION = 256 << 20,
};

/* Inputs take the first slots, and the output the next. */
typedef struct workload {
    td_command command;
    double (*expected)(const td_command *command, int64_t position);
    bool constant_weights; /* inputs[1] */
    int copies;            /* of the command in the program; 0 counts as 1 */
} workload;

typedef struct rig {
    const td_meter *meter;
    td_buffer *slots[MOST_SLOTS];
    td_program *program;
    td_command *commands;
    double *seconds;
    size_t count;
} rig;

static td_status run_program(void *context, double *seconds, td_error *error) {
    const rig *r = context;
    td_device *device = r->meter->device;
    td_run run = {r->slots, r->meter->stop, r->meter->host_clock ? NULL : r->seconds};
    TD_TRY(device->calls->run(device, r->program, &run, error));
    for (size_t i = 0; run.seconds && i < r->count; i++)
        *seconds += run.seconds[i];
    return TD_OK;
}

static int64_t extent(const td_access *access) {
    int64_t lowest, highest;
    td_view_extent(&access->view, &lowest, &highest);
    return highest + 1;
}

static td_status set_up(rig *r, const workload *work) {
    td_device *device = r->meter->device;
    td_error *error = r->meter->error;
    const td_command *command = &work->command;
    size_t width = td_dtype_size(command->output.dtype);
    for (int i = 0; i <= command->input_count; i++)
        if ((size_t)extent(i ? &command->inputs[i - 1] : &command->output) * width >
            device->info.max_buffer_bytes)
            return td_fail(error, TD_UNSUPPORTED, "a tensor is larger than its largest buffer");
    const char *declined = device->calls->declines(device, command);
    if (declined)
        return td_fail(error, TD_UNSUPPORTED, "%s", declined);
    for (int i = 0; i < command->input_count; i++)
        TD_TRY(td_operand_create(r->meter, command->inputs[i].dtype, extent(&command->inputs[i]),
                                 &r->slots[i]));
    TD_TRY(td_buffer_create(device, (size_t)extent(&command->output) * width,
                            &r->slots[command->input_count], error));
    r->commands = td_new(td_command, r->count);
    r->seconds = td_new(double, r->count);
    if (!r->commands || !r->seconds)
        return td_out_of_memory(error);
    for (size_t i = 0; i < r->count; i++)
        r->commands[i] = *command;
    td_buffer *constants[MOST_SLOTS] = {NULL, work->constant_weights ? r->slots[1] : NULL};
    td_command_list list = {r->commands, r->count, (size_t)command->input_count + 1, constants};
    return device->calls->prepare(device, &list, &r->program, error);
}

static int64_t checked_position(const td_command *command, int index) {
    return (extent(&command->output) - 1) * index / (CHECKED - 1);
}

/* A recycled buffer may hold the right answers already. */
static td_status spoil_output(const rig *r, const td_command *command) {
    td_device *device = r->meter->device;
    size_t width = td_dtype_size(command->output.dtype);
    const uint64_t not_a_number = UINT64_MAX;
    for (int i = 0; i < CHECKED; i++)
        TD_TRY(device->calls->write(device, r->slots[command->input_count],
                                    (size_t)checked_position(command, i) * width, &not_a_number,
                                    width, r->meter->error));
    return TD_OK;
}

static td_status check_output(const rig *r, const workload *work) {
    const td_command *command = &work->command;
    td_device *device = r->meter->device;
    size_t width = td_dtype_size(command->output.dtype);
    for (int i = 0; i < CHECKED; i++) {
        int64_t position = checked_position(command, i);
        td_scalar found;
        TD_TRY(device->calls->read(device, r->slots[command->input_count], (size_t)position * width,
                                   &found, width, r->meter->error));
        double expected = work->expected(command, position);
        if (!(fabs((width == 4 ? found.f32 : found.f64) - expected) <= 1e-4 * (1 + expected)))
            return td_wrong_result(r->meter, td_primitive_name(command->primitive));
    }
    return TD_OK;
}

static td_status time_workload(rig *r, const workload *work, td_measurement *out) {
    const td_meter *meter = r->meter;
    double warming = 0;
    TD_TRY(set_up(r, work));
    TD_TRY(run_program(r, &warming, meter->error));
    TD_TRY(spoil_output(r, &work->command));
    TD_TRY(td_take_samples(run_program, r, meter->seconds, meter->stop, out, meter->error));
    r->commands[0].expression.count = 0; /* passing a value on is no arithmetic */
    td_work done = td_command_work(&r->commands[0]);
    out->operations = done.operations * (double)r->count;
    out->bytes = done.bytes * (double)r->count;
    return check_output(r, work);
}

static td_status measure(const td_meter *meter, const workload *work, td_measurement *out) {
    rig r = {meter, .count = (size_t)TD_MAX(work->copies, 1)};
    td_status status = time_workload(&r, work, out);
    if (r.program)
        meter->device->calls->discard(meter->device, r.program);
    for (int i = 0; i < MOST_SLOTS; i++)
        td_buffer_release(r.slots[i]);
    td_free(r.commands);
    td_free(r.seconds);
    return status;
}

#define DENSE(...) td_view_dense(TD_COUNT_OF(((int64_t[]){__VA_ARGS__})), (int64_t[]){__VA_ARGS__})

/* `views` are those of the inputs, then that of the output. */
static td_command command_of(td_primitive primitive, td_dtype dtype, int inputs,
                             const td_view *views) {
    td_command command = {primitive, .input_count = inputs,
                          .output = {(uint32_t)inputs, dtype, views[inputs]}};
    for (int i = 0; i < inputs; i++)
        command.inputs[i] = (td_access){(uint32_t)i, dtype, views[i]};
    command.expression.count = primitive != TD_ATTENTION;
    command.expression.terms[0] =
        (td_term){inputs == 1 ? TD_TERM_INPUT : TD_TERM_RESULT, .dtype = (uint8_t)dtype};
    return command;
}

/* ---- A map that doubles ---- */

static double doubled(const td_command *command, int64_t position) {
    (void)command;
    return 2 * td_operand_element(position);
}

static td_status run_maps(const td_meter *meter, int64_t bytes, int64_t copies,
                          td_measurement *out) {
    td_view line = DENSE(bytes / 4);
    workload work = {command_of(TD_MAP, TD_FLOAT32, 1, (td_view[]){line, line}), doubled,
                     .copies = (int)copies};
    td_expression *expression = &work.command.expression;
    expression->terms[expression->count++] = (td_term){TD_TERM_APPLY, TD_ADD, TD_FLOAT32};
    return measure(meter, &work, out);
}

td_status td_probe_launch(const td_meter *meter, td_dtype dtype, int64_t size,
                          td_measurement *out) {
    (void)dtype;
    td_meter waiting = *meter;
    waiting.host_clock = true;
    return run_maps(&waiting, 64, size, out);
}

td_status td_probe_map(const td_meter *meter, td_dtype dtype, int64_t size, td_measurement *out) {
    (void)dtype, (void)size;
    return td_measure_stream(meter, run_maps, LARGEST_MAP, 1, out);
}

/* ---- Sums of rows ---- */

static double row_sum(const td_command *command, int64_t position) {
    int64_t length = command->space.shape[1];
    return td_operand_sum(position * length, length);
}

static td_status sum_rows(const td_meter *meter, int64_t bytes, int64_t length,
                          td_measurement *out) {
    td_view views[] = {DENSE(bytes / 4 / length, length), DENSE(bytes / 4 / length, 1)};
    workload work = {command_of(TD_REDUCE, TD_FLOAT32, 1, views), row_sum};
    work.command.settings = (td_settings){TD_SUM, .axes = 2};
    work.command.space = views[0];
    return measure(meter, &work, out);
}

/* Only the rows' length varies. Less data would stay in a cache, and outrun the memory's peak. */
td_status td_probe_reduction(const td_meter *meter, td_dtype dtype, int64_t size,
                             td_measurement *out) {
    (void)dtype;
    return td_measure_stream(meter, sum_rows, LARGEST_REDUCTION, size, out);
}

/* ---- Square matrices. The right one starts further on, so that the two differ. ---- */

enum { SHIFT = 64 };

static td_view shifted(td_view view, int times) {
    view.offset = (int64_t)times * SHIFT;
    return view;
}

static double product(const td_command *command, int64_t position) {
    int64_t size = command->output.view.shape[0], row = position / size, column = position % size;
    double sum = 0;
    for (int64_t k = 0; k < size; k++)
        sum += td_operand_element(row * size + k) * td_operand_element(SHIFT + k * size + column);
    return sum;
}

td_status td_probe_matmul(const td_meter *meter, td_dtype dtype, int64_t size,
                          td_measurement *out) {
    td_view square = DENSE(size, size), views[] = {square, shifted(square, 1), square};
    return measure(meter, &(workload){command_of(TD_MATMUL, dtype, 2, views), product}, out);
}

/* ---- A padded 3 x 3 convolution of a square picture, with its channels last in memory ----
 * Its stride is 2, because at 1 Winograd's method would do fewer operations than are counted. */

static double correlation(const td_command *command, int64_t position) {
    int64_t size = command->inputs[0].view.shape[2], side = command->output.view.shape[2];
    int64_t filter = position % CHANNELS;
    double sum = 0;
    for (int64_t tap = 0; tap < 9; tap++) {
        int64_t y = position / CHANNELS / side * 2 + tap / 3 - 1;
        int64_t x = position / CHANNELS % side * 2 + tap % 3 - 1;
        for (int64_t c = 0; c < CHANNELS && y >= 0 && y < size && x >= 0 && x < size; c++)
            sum += td_operand_element((y * size + x) * CHANNELS + c) *
                   td_operand_element((filter * CHANNELS + c) * 9 + tap);
    }
    return sum;
}

static td_view picture(int64_t side) {
    td_view stored = DENSE(1, side, side, CHANNELS);
    return td_view_permute(&stored, (int[]){0, 3, 1, 2});
}

td_status td_probe_convolution(const td_meter *meter, td_dtype dtype, int64_t size,
                               td_measurement *out) {
    td_view views[] = {picture(size), DENSE(CHANNELS, CHANNELS, 3, 3), picture((size + 1) / 2)};
    workload work = {command_of(TD_CONVOLVE, dtype, 2, views), correlation, true};
    work.command.settings =
        (td_settings){.groups = 1, .window = {{3, 3}, {2, 2}, {1, 1}, {1, 1}, {1, 1}}};
    return measure(meter, &work, out);
}

/* ---- Attention of a sequence to one of the same length ---- */

static double attended(const td_command *command, int64_t position) {
    int64_t length = command->output.view.shape[1], column = position % HEAD_SIZE;
    int64_t query = position - column, head = position - position % (length * HEAD_SIZE);
    double total = 0, sum = 0;
    for (int64_t key = head; key < head + length * HEAD_SIZE; key += HEAD_SIZE) {
        double score = 0;
        for (int64_t i = 0; i < HEAD_SIZE; i++)
            score += td_operand_element(query + i) * td_operand_element(SHIFT + key + i);
        double weight = exp(score * command->settings.scale);
        total += weight;
        sum += weight * td_operand_element(2L * SHIFT + key + column);
    }
    return sum / total;
}

td_status td_probe_attention(const td_meter *meter, td_dtype dtype, int64_t size,
                             td_measurement *out) {
    td_view heads = DENSE(HEADS, size, HEAD_SIZE);
    td_view views[] = {heads, shifted(heads, 1), shifted(heads, 2), heads};
    workload work = {command_of(TD_ATTENTION, dtype, 3, views), attended};
    work.command.settings.scale = 1 / sqrt(HEAD_SIZE);
    return measure(meter, &work, out);
}

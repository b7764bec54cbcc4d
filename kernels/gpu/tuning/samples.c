/* Each sample is a channels-last convolution with a bias, which a matmul's kernel equals if the
 * window is 1, or else a sum of arrays. Values are small integers, so every result is exact. */
#include "kernels/gpu/tuning/samples.h"

#include "kernels/gpu/lower.h"

#include <math.h>

enum { OUTPUT, IMAGE, WEIGHTS, BIAS };

/* A GPU needs this many times more work to be kept busy. */
enum { HARDWARE_SCALE = 8 };

/* Of a larger output, about this many elements are checked. */
enum { CHECKED = 16384 };

typedef struct sizes {
    int64_t height, width, channels, columns, window;
} sizes;

static const sizes samples[TD_SHAPE_CLASS_COUNT][TD_SAMPLE_COUNT] = {
    [TD_SHAPE_DEPTHWISE] = {{56, 56, 128, 128, 3}, {9, 7, 44, 44, 3}, {5, 11, 37, 37, 3}},
    [TD_SHAPE_FEW_ROWS] = {{1, 2, 1024, 2048, 1}, {1, 3, 44, 141, 1}, {1, 1, 37, 70, 1}},
    [TD_SHAPE_FEW_COLUMNS] = {{128, 128, 96, 24, 1}, {9, 15, 44, 29, 1}, {5, 3, 37, 7, 1}},
    [TD_SHAPE_WINDOWED] = {{28, 28, 128, 128, 3}, {9, 15, 20, 101, 3}, {5, 3, 7, 35, 3}},
    [TD_SHAPE_SHALLOW] = {{56, 56, 64, 256, 1}, {9, 15, 44, 101, 1}, {5, 3, 37, 35, 1}},
    [TD_SHAPE_LARGE] = {{16, 24, 768, 768, 1}, {9, 15, 140, 101, 1}, {5, 3, 133, 35, 1}},
    [TD_SHAPE_MAP] = {{64, 64, 256, 256, 1}, {9, 15, 44, 44, 1}, {5, 3, 37, 37, 1}},
};

static td_access image(uint32_t slot, sizes of, int64_t channels) {
    td_view view = td_view_dense(4, (int64_t[]){1, of.height, of.width, channels});
    return (td_access){slot, TD_FLOAT32, td_view_permute(&view, (int[]){0, 3, 1, 2})};
}

static void describe(td_shape_class shape, sizes of, td_command *out) {
    bool map = shape == TD_SHAPE_MAP;
    *out = (td_command){.primitive = map ? TD_MAP : TD_CONVOLVE,
                        .output = image(OUTPUT, of, of.columns),
                        .inputs = {image(IMAGE, of, of.channels)},
                        .input_count = 1};
    if (!map) {
        td_window *window = &out->settings.window;
        for (int axis = 0; axis < 2; axis++) {
            window->size[axis] = of.window;
            window->stride[axis] = window->dilation[axis] = 1;
            window->before[axis] = window->after[axis] = of.window / 2;
        }
        out->settings.groups = shape == TD_SHAPE_DEPTHWISE ? of.channels : 1;
        int64_t filter[] = {of.columns, of.channels / out->settings.groups, of.window, of.window};
        out->inputs[out->input_count++] =
            (td_access){WEIGHTS, TD_FLOAT32, td_view_dense(4, filter)};
    }
    uint8_t bias = (uint8_t)out->input_count++;
    out->inputs[bias] = (td_access){BIAS, TD_FLOAT32, td_view_coordinate(&out->output.view, 1, 1)};
    out->expression = (td_expression){3,
                                      {{map ? TD_TERM_INPUT : TD_TERM_RESULT, 0, TD_FLOAT32},
                                       {TD_TERM_INPUT, 0, TD_FLOAT32, {bias}},
                                       {TD_TERM_APPLY, TD_ADD, TD_FLOAT32, {0, 1}}}};
}

static td_status upload(td_sample *sample, uint32_t slot, td_error *error) {
    td_device *device = &sample->gpu->device;
    td_buffer *buffer = sample->slots[slot];
    return device->calls->write(device, buffer, 0, sample->values[slot], buffer->size, error);
}

static td_status fill(td_sample *sample, const td_access *access, td_error *error) {
    int64_t lowest, highest;
    td_view_extent(&access->view, &lowest, &highest);
    size_t count = (size_t)highest + 1;
    float *values = sample->values[access->slot] = td_new(float, count);
    if (!values)
        return td_out_of_memory(error);
    uint32_t state = access->slot;
    for (size_t i = 0; i < count; i++) {
        state = state * 1664525 + 1013904223;
        values[i] = (float)(state >> 28) - 8;
    }
    TD_TRY(td_buffer_create(&sample->gpu->device, count * sizeof *values,
                            &sample->slots[access->slot], error));
    return upload(sample, access->slot, error);
}

td_status td_sample_create(td_gpu *gpu, td_shape_class shape, int number, td_sample *out,
                           td_error *error) {
    *out = (td_sample){.gpu = gpu};
    sizes of = samples[shape][number];
    if (number == TD_TIMED_SAMPLE && !gpu->device.info.software)
        *(shape == TD_SHAPE_FEW_ROWS ? &of.columns : &of.height) *= HARDWARE_SCALE;
    describe(shape, of, &out->command);
    for (int i = 0; i < out->command.input_count; i++)
        TD_TRY(fill(out, &out->command.inputs[i], error));
    return fill(out, &out->command.output, error);
}

td_status td_sample_prepare(td_sample *sample, td_program **out, td_error *error) {
    td_buffer *constants[TD_SAMPLE_SLOTS] = {[WEIGHTS] = sample->slots[WEIGHTS]};
    td_command_list list = {&sample->command, 1, TD_SAMPLE_SLOTS, constants};
    return td_gpu_prepare(&sample->gpu->device, &list, out, error);
}

static float expected(const td_sample *sample, int64_t position) {
    const td_command *command = &sample->command;
    const int64_t *shape = command->output.view.shape, *filter = command->inputs[1].view.shape;
    int64_t column = position % shape[1], pixel = position / shape[1], size = filter[2];
    float sum = sample->values[BIAS][column];
    if (command->primitive == TD_MAP)
        return sum + sample->values[IMAGE][position];
    int64_t channels = command->inputs[0].view.shape[1];
    int64_t first = command->settings.groups > 1 ? column : 0;
    for (int64_t tap = 0; tap < size * size; tap++) {
        int64_t y = pixel / shape[3] + tap / size - size / 2;
        int64_t x = pixel % shape[3] + tap % size - size / 2;
        if (y < 0 || y >= shape[2] || x < 0 || x >= shape[3])
            continue;
        for (int64_t c = 0; c < filter[1]; c++)
            sum += sample->values[IMAGE][(y * shape[3] + x) * channels + first + c] *
                   sample->values[WEIGHTS][(column * filter[1] + c) * size * size + tap];
    }
    return sum;
}

td_status td_sample_check(td_sample *sample, td_program *program, const td_stop *stop,
                          td_error *error) {
    td_device *device = &sample->gpu->device;
    float *output = sample->values[OUTPUT];
    int64_t count = td_view_count(&sample->command.output.view);
    for (int64_t i = 0; i < count; i++)
        output[i] = NAN;
    TD_TRY(upload(sample, OUTPUT, error));
    TD_TRY(td_gpu_run(device, program, &(td_run){sample->slots, stop}, error));
    TD_TRY(device->calls->read(device, sample->slots[OUTPUT], 0, output,
                               sample->slots[OUTPUT]->size, error));
    int64_t step = count / CHECKED | 1;
    for (int64_t i = 0; i < count; i++)
        if (isnan(output[i]) || (i % step == 0 && output[i] != expected(sample, i)))
            return td_fail(error, TD_INTERNAL_ERROR, "element %lld is %g, not %g", (long long)i,
                           output[i], expected(sample, i));
    return TD_OK;
}

void td_sample_free(td_sample *sample) {
    for (int i = 0; i < TD_SAMPLE_SLOTS; i++) {
        td_buffer_release(sample->slots[i]);
        td_free(sample->values[i]);
    }
    *sample = (td_sample){0};
}

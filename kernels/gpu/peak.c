/* Shapes the peak kernels for a device, runs them, and reads back what each work-item found. */
#include "kernels/gpu/peak.h"

#include "kernels/gpu/source.h"
#include "kernels/gpu/state.h"
#include "kernels/gpu/texts.h"

typedef struct layout {
    int group, chains, lanes, steps;
    int64_t items;
} layout;

static layout choose_layout(const td_driver_info *limits, const td_peak_run *run) {
    layout shape = {256, 4, 4, run->input ? 8 : TD_PEAK_STEPS, run->items};
    if (limits->device.software && limits->device.kind == TD_DEVICE_OPENCL) {
        /* A work-item is a CPU thread, which must fill the vector units by itself. */
        int floats = limits->vector_width >= 16 ? 16 : limits->vector_width >= 8 ? 8 : 4;
        shape.group = 1;
        shape.chains = run->input ? 8 : 12;
        shape.lanes = run->dtype == TD_FLOAT64 ? floats / 2 : floats;
        shape.steps = run->input ? 2048 : TD_PEAK_STEPS;
    } else if (limits->device.software) {
        shape.group = 32;
    }
    while ((uint32_t)shape.group > TD_MIN(limits->max_group_items, limits->max_group_size[0]))
        shape.group /= 2;
    if (run->input)
        shape.items =
            (int64_t)(run->input->size / sizeof(float)) / shape.chains / shape.lanes / shape.steps;
    return shape;
}

static void define_types(td_source *source, td_dtype dtype, int lanes) {
    bool opencl = td_source_is_opencl(source), half = dtype == TD_FLOAT16;
    if (half && !(source->driver->features & TD_FEATURE_FLOAT16))
        td_source_decline(source, "the device has no float16 arithmetic");
    if (half)
        td_source_print(source, "%s\n",
                        opencl ? "#pragma OPENCL EXTENSION cl_khr_fp16 : enable"
                               : "#extension GL_EXT_shader_explicit_arithmetic_types_float16 : "
                                 "require\n#define half float16_t\n#define half4 f16vec4");
    const char *type = half ? "half" : td_source_type(source, dtype);
    if (opencl)
        td_source_print(source, "#define element(x) ((%s)(x))\n", type);
    else
        td_source_print(source, "#define element(x) %s(x)\n#define int4 ivec4\n", type);
    td_source_print(source, "#define scalar %s\n#define vector %s%d\n", type, type, lanes);
    td_source_print(source, "#define advance(x, a, b) %s\n",
                    dtype == TD_INT32 ? "(x * a + b)" : "multiply_add(x, a, b)");
    td_source_define(source, "HALF", half);
}

static void define_kernel(td_source *source, const td_peak_run *run, layout shape) {
    define_types(source, run->dtype, shape.lanes);
    td_source_buffer(source, "output", 0, TD_INT32, true);
    if (run->input)
        td_source_vectors(source, "input", 1, TD_FLOAT32, shape.lanes, false);
    td_source_define(source, "READS", run->input != NULL);
    td_source_define(source, "CHAINS", shape.chains);
    td_source_define(source, "LANES", shape.lanes);
    td_source_define(source, "STEPS", shape.steps);
    td_source_define(source, "SALT", run->salt);
    td_source_int(source, "FACTOR", 1);
    td_source_int(source, "TERM", 1);
}

static td_status compile(td_gpu *gpu, const td_source *source, td_kernel **out, td_error *error) {
    if (source->declined)
        return td_fail(error, TD_UNSUPPORTED, "%s", source->declined);
    td_text text = {0};
    td_source_finish(source, td_text_peak, &text);
    td_kernel_source whole = {text.data, source->binding_count, {source->group_size[0], 1, 1}};
    uint32_t misses = 0;
    td_status status = td_text_check(&text, error);
    if (status == TD_OK)
        status = td_kernel_acquire(&gpu->kernels, &whole, &misses, out, error);
    td_text_free(&text);
    return status;
}

static td_status launch(td_gpu *gpu, const td_source *source, const td_kernel *kernel,
                        const td_buffer *output, td_peak_run *run, td_error *error) {
    uint32_t groups = (uint32_t)(output->size / sizeof(int32_t)) / source->group_size[0], folds = 1;
    for (; groups > gpu->limits->max_groups[0] && groups % 2 == 0; folds *= 2)
        groups /= 2;
    td_launch one = {kernel->handle, {groups, folds, 1}, {0, 1}, 0, 16, run->operations};
    td_bytes parameters = {(const uint8_t *)source->parameters, one.parameter_bytes};
    uint64_t batch, buffers[] = {output->handle, run->input ? run->input->handle : 0};
    TD_TRY(td_driver_record(gpu->driver, &one, 1, parameters, &batch, error));
    td_status status = td_driver_run(gpu->driver, batch, buffers, source->binding_count, run->stop,
                                     &run->seconds, error);
    td_driver_free(gpu->driver, batch);
    return status;
}

static td_status check(const td_device *device, const int32_t *totals, layout shape,
                       td_peak_run *run, td_error *error) {
    run->sum = 0;
    for (int64_t item = 0; item < shape.items; item++) {
        int64_t total = (int64_t)totals[item] - run->salt;
        run->sum += (double)total;
        if (!run->input && total != td_peak_expected(item, shape.chains, shape.lanes))
            return td_fail(error, TD_INTERNAL_ERROR, "%s gave a wrong result for %s arithmetic",
                           device->info.id, td_dtype_name(run->dtype));
    }
    return TD_OK;
}

static td_status execute(td_gpu *gpu, const td_source *source, const td_kernel *kernel,
                         layout shape, td_peak_run *run, td_error *error) {
    td_buffer *output;
    TD_TRY(td_buffer_create(&gpu->device, (size_t)shape.items * sizeof(int32_t), &output, error));
    int32_t *totals = td_new(int32_t, (size_t)shape.items);
    /* A recycled buffer may hold the right answers already. */
    td_status status =
        totals ? td_driver_write(gpu->driver, output->handle, 0, totals, output->size, error)
               : td_out_of_memory(error);
    if (status == TD_OK)
        status = launch(gpu, source, kernel, output, run, error);
    if (status == TD_OK)
        status = td_driver_read(gpu->driver, output->handle, 0, totals, output->size, error);
    if (status == TD_OK)
        status = check(&gpu->device, totals, shape, run, error);
    td_free(totals);
    td_buffer_release(output);
    return status;
}

td_status td_gpu_peak(td_device *device, td_peak_run *run, td_error *error) {
    td_gpu *gpu = (td_gpu *)device;
    layout shape = choose_layout(gpu->limits, run);
    run->operations = 2.0 * shape.steps * shape.chains * shape.lanes * (double)shape.items;
    td_source source = {.driver = gpu->limits, .group_size = {(uint32_t)shape.group}};
    define_kernel(&source, run, shape);
    td_kernel *kernel = NULL;
    td_status status = compile(gpu, &source, &kernel, error);
    if (status == TD_OK)
        status = execute(gpu, &source, kernel, shape, run, error);
    td_kernel_release(&gpu->kernels, kernel);
    td_text_free(&source.definitions);
    return status;
}

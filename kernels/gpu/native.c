/* Hands a native launch to the driver's process, which compiles, checks and runs it. */
#include "kernels/gpu/native.h"

#include "kernels/gpu/state.h"

#include <string.h>

static const struct {
    const char *name;
    td_device_kind kind;
    const char *elsewhere;
} languages[] = {
    [TD_LANGUAGE_OPENCL] = {"opencl", TD_DEVICE_OPENCL, "OpenCL C needs an OpenCL device"},
    [TD_LANGUAGE_GLSL] = {"glsl", TD_DEVICE_VULKAN, "GLSL needs a Vulkan device"},
    [TD_LANGUAGE_SPIRV] = {"spirv", TD_DEVICE_VULKAN, "SPIR-V needs a Vulkan device"},
};

static td_status find_language(const char *name, td_language *out, td_error *error) {
    for (*out = 0; *out < TD_COUNT_OF(languages); ++*out)
        if (!strcmp(name, languages[*out].name))
            return TD_OK;
    return td_fail(error, TD_INVALID_ARGUMENT,
                   "a native kernel's language is 'opencl', 'glsl' or 'spirv', not '%.40s'", name);
}

static td_native_argument describe(const td_launch_argument *argument) {
    if (argument->kind == TD_KIND_FLOAT)
        return (td_native_argument){TD_NATIVE_FLOAT, .real = argument->value.f};
    if (argument->kind != TD_KIND_TENSOR)
        return (td_native_argument){TD_NATIVE_INTEGER, .integer = argument->value.i};
    uint64_t size = (uint64_t)td_view_count(&argument->view) * td_dtype_size(argument->dtype);
    return (td_native_argument){TD_NATIVE_ARRAY, argument->dtype,
                                .buffer = size ? argument->buffer->handle : 0, .size = size};
}

td_status td_gpu_launch_native(td_device *device, td_kernel_launch *launch, td_error *error) {
    td_native_kernel kernel = {.entry = launch->native->entry, .code = launch->native->code};
    TD_TRY(find_language(launch->native->language, &kernel.language, error));
    if (languages[kernel.language].kind != device->info.kind) {
        launch->declined = languages[kernel.language].elsewhere;
        return TD_OK;
    }
    td_native_argument *arguments = td_new(td_native_argument, launch->argument_count);
    if (!arguments)
        return td_out_of_memory(error);
    for (size_t i = 0; i < launch->argument_count; i++)
        arguments[i] = describe(&launch->arguments[i]);
    td_native_grid grid = {.dimensions = (uint64_t)launch->dimensions};
    for (int axis = 0; axis < 3; axis++) {
        grid.items[axis] = (uint64_t)launch->items[axis];
        grid.group[axis] = (uint64_t)launch->group[axis];
    }
    td_status status =
        td_driver_run_native(((td_gpu *)device)->driver, &kernel, &grid, arguments,
                             launch->argument_count, launch->stop, &launch->compiled, error);
    td_free(arguments);
    return status;
}

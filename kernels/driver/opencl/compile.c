/* Building OpenCL kernels, from source or from a cached binary. */
#include "kernels/driver/child/arguments.h"
#include "kernels/driver/child/cache.h"
#include "kernels/driver/opencl/opencl.h"

#include <stdio.h>
#include <string.h>

static td_status report_log(cl_program program, td_error *error) {
    size_t size = 0;
    clGetProgramBuildInfo(program, td_opencl.device, CL_PROGRAM_BUILD_LOG, 0, NULL, &size);
    char *log = td_allocate(size + 1, 1);
    if (!log)
        return td_out_of_memory(error);
    clGetProgramBuildInfo(program, td_opencl.device, CL_PROGRAM_BUILD_LOG, size, log, NULL);
    td_status status = td_fail(error, TD_COMPILE_ERROR, "the kernel does not compile:\n%s", log);
    td_free(log);
    return status;
}

static td_status build_source(const char *text, const char *options, cl_program *out,
                              td_error *error) {
    cl_int code;
    *out = clCreateProgramWithSource(td_opencl.context, 1, &text, NULL, &code);
    TD_TRY(td_opencl_check(code, "create a program", error));
    code = clBuildProgram(*out, 1, &td_opencl.device, options, NULL, NULL);
    if (code == CL_BUILD_PROGRAM_FAILURE)
        return report_log(*out, error);
    return td_opencl_check(code, "build a program", error);
}

/* NULL if there is no binary that the driver accepts. */
static cl_program load_binary(td_hash key, const char *options) {
    td_text binary = {0};
    if (!td_cache_load(key, &binary))
        return NULL;
    const unsigned char *data = (const unsigned char *)binary.data;
    cl_program program = clCreateProgramWithBinary(td_opencl.context, 1, &td_opencl.device,
                                                   &binary.size, &data, NULL, NULL);
    if (program && clBuildProgram(program, 1, &td_opencl.device, options, NULL, NULL)) {
        clReleaseProgram(program);
        program = NULL;
    }
    td_text_free(&binary);
    return program;
}

static void store_binary(td_hash key, cl_program program) {
    size_t size = 0;
    if (clGetProgramInfo(program, CL_PROGRAM_BINARY_SIZES, sizeof size, &size, NULL) || !size)
        return;
    uint8_t *data = td_allocate(size, 1);
    if (data && !clGetProgramInfo(program, CL_PROGRAM_BINARIES, sizeof data, &data, NULL))
        td_cache_store(key, (td_bytes){data, size});
    td_free(data);
}

/* NULL if the source has to be built as it is. */
static cl_program build_abridged(const char *source, const char *plain_options) {
    td_text text = {0}, options = {0};
    td_text_print(&options, "%s", plain_options);
    cl_program program = NULL;
    td_error ignored;
    if (td_pocl_abridge(source, &text, &options) &&
        build_source(text.data, options.data, &program, &ignored) && program) {
        clReleaseProgram(program);
        program = NULL;
    }
    td_text_free(&text);
    td_text_free(&options);
    return program;
}

static bool is_pocl(void) {
    return strstr(td_opencl.info->device.driver, "Portable Computing Language");
}

td_status td_opencl_build(const char *text, const char *options, cl_program *out, td_error *error) {
    *out = is_pocl() ? build_abridged(text, options) : NULL;
    return *out ? TD_OK : build_source(text, options, out, error);
}

static td_status build(const char *text, cl_program *out, td_error *error) {
    char options[128];
    snprintf(options, sizeof options, "-cl-std=CL1.2 -w%s",
             td_opencl.exact_division ? " -cl-fp32-correctly-rounded-divide-sqrt" : "");
    /* PoCL keeps its own cache, and compiles a second time when it is asked for a binary. */
    if (is_pocl())
        return td_opencl_build(text, options, out, error);
    td_hash key = td_cache_key(td_opencl.info, options, text);
    *out = load_binary(key, options);
    if (*out)
        return TD_OK;
    TD_TRY(build_source(text, options, out, error));
    store_binary(key, *out);
    return TD_OK;
}

td_status td_opencl_inquire(cl_kernel kernel, cl_kernel_work_group_info property, size_t size,
                            void *out, td_error *error) {
    cl_int code = clGetKernelWorkGroupInfo(kernel, td_opencl.device, property, size, out, NULL);
    return td_opencl_check(code, "examine a kernel", error);
}

static td_status check_kernel(cl_kernel kernel, const td_kernel_shape *shape, td_error *error) {
    cl_uint arguments;
    cl_int code = clGetKernelInfo(kernel, CL_KERNEL_NUM_ARGS, sizeof arguments, &arguments, NULL);
    TD_TRY(td_opencl_check(code, "examine a kernel", error));
    if (arguments != shape->buffer_count + 1)
        return td_fail(error, TD_COMPILE_ERROR,
                       "td_main has %u arguments, not %u buffers and the parameters", arguments,
                       shape->buffer_count);
    size_t stated[3], most_items;
    cl_ulong shared;
    TD_TRY(
        td_opencl_inquire(kernel, CL_KERNEL_COMPILE_WORK_GROUP_SIZE, sizeof stated, stated, error));
    TD_TRY(td_opencl_inquire(kernel, CL_KERNEL_WORK_GROUP_SIZE, sizeof most_items, &most_items,
                             error));
    TD_TRY(td_opencl_inquire(kernel, CL_KERNEL_LOCAL_MEM_SIZE, sizeof shared, &shared, error));
    const uint32_t *size = shape->group_size;
    if (stated[0] && (stated[0] != size[0] || stated[1] != size[1] || stated[2] != size[2]))
        return td_fail(error, TD_COMPILE_ERROR, "the source states another group size");
    if ((size_t)size[0] * size[1] * size[2] > most_items)
        return td_fail(error, TD_LIMIT_EXCEEDED,
                       "the device runs at most %zu items of this kernel in a group", most_items);
    return td_shared_memory_check(td_opencl.info, (double)shared, error);
}

td_status td_backend_compile(const char *text, const td_kernel_shape *shape,
                             td_backend_kernel **out, td_error *error) {
    td_backend_kernel *kernel = *out = td_new(td_backend_kernel, 1);
    if (!kernel)
        return td_out_of_memory(error);
    TD_TRY(build(text, &kernel->program, error));
    cl_int code;
    kernel->kernel = clCreateKernel(kernel->program, "td_main", &code);
    if (code == CL_INVALID_KERNEL_NAME)
        return td_fail(error, TD_COMPILE_ERROR, "the source has no kernel named td_main");
    TD_TRY(td_opencl_check(code, "create a kernel", error));
    return check_kernel(kernel->kernel, shape, error);
}

void td_backend_free_kernel(td_backend_kernel *kernel) {
    if (kernel->kernel)
        clReleaseKernel(kernel->kernel);
    if (kernel->program)
        clReleaseProgram(kernel->program);
    td_free(kernel);
}

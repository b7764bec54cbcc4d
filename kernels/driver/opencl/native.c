/* Users' own OpenCL kernels: learning their parameters from the driver, and launching them. */
#include "kernels/driver/child/arguments.h"
#include "kernels/driver/opencl/opencl.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define NAME_BYTES 256
#define MAX_VALUE_BYTES 128 /* of a double16 */

/* The test for a header must not tell which files the server has. */
#define PRELUDE "#define __has_include(x) 0\n#define __has_include_next(x) 0\n#line 1 \"source\"\n"

/* Half of -1 is 0 in a signed type, the largest positive number in an unsigned one, and otherwise
 * -0.5. A struct does not compile. */
#define PROBE                                                                                      \
    "\n\n__kernel void td_probe(__global uchar *td_out) {\n"                                       \
    "union { %1$s td_value; uchar td_bytes[8]; } td_both;\n"                                       \
    "td_both.td_value = (%1$s)(-1) / (%1$s)(2);\n"                                                 \
    "td_out[0] = vec_step(%1$s);\n"                                                                \
    "td_out[1] = sizeof(%1$s) / vec_step(%1$s);\n"                                                 \
    "td_out[2] = td_both.td_bytes[sizeof(%1$s) / vec_step(%1$s) - 1];\n}\n"

#define SIZE_PROBE "\n\n__kernel void td_probe(__global uint *td_out) { *td_out = sizeof(%1$s); }\n"

typedef enum role { ARRAY, LOCAL, VALUE } role;

typedef struct parameter {
    role role;
    td_dtype dtype; /* of an element or a lane */
    unsigned lanes;
    uint32_t struct_bytes; /* of one that is passed by value; 0 if unknown */
    char name[NAME_BYTES], type[NAME_BYTES];
} parameter;

struct td_backend_native {
    cl_program program;
    cl_kernel kernel;
    char name[NAME_BYTES];
    const char *standard; /* the option that it was built with */
    cl_uint count;
    parameter *parameters;
    uint64_t stated_group[3]; /* all 0 if it states none */
    cl_ulong shared_bytes;    /* besides its __local arguments */
};

static td_status build(const td_native_kernel *source, const char *standard, const char *ending,
                       cl_program *out, td_error *error) {
    char options[64];
    snprintf(options, sizeof options, "-cl-kernel-arg-info -w%s", standard);
    td_text text = {0};
    td_text_print(&text, PRELUDE "%s%s", (const char *)source->code.data, ending);
    td_status status = td_text_check(&text, error);
    if (!status)
        status = td_opencl_build(text.data, options, out, error);
    if (status && *out) {
        clReleaseProgram(*out);
        *out = NULL;
    }
    td_text_free(&text);
    return status;
}

/* Source does not say which OpenCL C it is in, and drivers assume 1.2 unless told. */
static td_status build_any_standard(const td_native_kernel *source, td_backend_native *it,
                                    td_error *error) {
    it->standard = "";
    td_status status = build(source, it->standard, "", &it->program, error);
    if (status != TD_COMPILE_ERROR || !td_opencl.latest_standard)
        return status;
    td_error ignored;
    it->standard = td_opencl.latest_standard;
    return build(source, it->standard, "", &it->program, &ignored) ? status : TD_OK;
}

static td_status create_kernel(td_backend_native *it, const char *entry, td_error *error) {
    size_t size = 0;
    clGetProgramInfo(it->program, CL_PROGRAM_KERNEL_NAMES, 0, NULL, &size);
    char *names = td_allocate(size + 1, 1);
    if (!names)
        return td_out_of_memory(error);
    clGetProgramInfo(it->program, CL_PROGRAM_KERNEL_NAMES, size, names, NULL);
    const char *name = *entry || strchr(names, ';') ? entry : names;
    snprintf(it->name, sizeof it->name, "%s", name);
    cl_int code = CL_INVALID_KERNEL_NAME;
    if (*name)
        it->kernel = clCreateKernel(it->program, name, &code);
    for (char *at = names; (at = strchr(at, ';'));)
        *at = ' ';
    td_status status;
    if (code != CL_INVALID_KERNEL_NAME)
        status = td_opencl_check(code, "create a kernel", error);
    else if (*entry)
        status = td_fail(error, TD_COMPILE_ERROR, "the source has no kernel named %s; it has: %s",
                         entry, *names ? names : "none");
    else if (*names)
        status =
            td_fail(error, TD_COMPILE_ERROR, "name one of the kernels as the entry: %s", names);
    else
        status = td_fail(error, TD_COMPILE_ERROR, "the source has no kernel");
    td_free(names);
    return status;
}

/* False if it is none of the language's own scalars and vectors. */
static bool read_type_name(parameter *it) {
    static const char *const names[] = {
        [TD_INT8] = "char",     [TD_INT16] = "short",   [TD_INT32] = "int",
        [TD_INT64] = "long",    [TD_UINT8] = "uchar",   [TD_UINT16] = "ushort",
        [TD_UINT32] = "uint",   [TD_UINT64] = "ulong",  [TD_FLOAT16] = "half",
        [TD_FLOAT32] = "float", [TD_FLOAT64] = "double"};
    size_t length = strcspn(it->type, "0123456789");
    char *rest;
    unsigned long lanes = strtoul(it->type + length, &rest, 10);
    if (*rest || lanes > 16)
        return false;
    for (td_dtype dtype = 0; dtype < TD_COUNT_OF(names); dtype++) {
        if (names[dtype] && strlen(names[dtype]) == length &&
            !strncmp(names[dtype], it->type, length)) {
            it->dtype = dtype;
            it->lanes = TD_MAX(lanes, 1);
            return true;
        }
    }
    return false;
}

static bool run_probe(cl_program program, void *facts, size_t size) {
    cl_kernel kernel = clCreateKernel(program, "td_probe", NULL);
    cl_mem memory = clCreateBuffer(td_opencl.context, CL_MEM_WRITE_ONLY, size, NULL, NULL);
    size_t one = 1;
    bool ran =
        kernel && memory && !clSetKernelArg(kernel, 0, sizeof(cl_mem), &memory) &&
        !clEnqueueNDRangeKernel(td_opencl.queue, kernel, 1, NULL, &one, &one, 0, NULL, NULL) &&
        !clEnqueueReadBuffer(td_opencl.queue, memory, CL_TRUE, 0, size, facts, 0, NULL, NULL);
    if (kernel)
        clReleaseKernel(kernel);
    if (memory)
        clReleaseMemObject(memory);
    return ran;
}

/* Frees `probe`. */
static bool ask(const td_native_kernel *source, const char *standard, td_text *probe, void *facts,
                size_t size) {
    cl_program program = NULL;
    td_error ignored;
    bool answered = !probe->failed && !build(source, standard, probe->data, &program, &ignored) &&
                    run_probe(program, facts, size);
    if (program)
        clReleaseProgram(program);
    td_text_free(probe);
    return answered;
}

/* Drivers tell only the name of a typedef. What is behind it takes a kernel to find out. */
static void probe_type(const td_native_kernel *source, const char *standard, parameter *it) {
    td_text probe = {0};
    td_text_print(&probe, PROBE, it->type);
    uint8_t facts[3];
    if (!ask(source, standard, &probe, facts, sizeof facts))
        return;
    unsigned class = !facts[2]          ? TD_CLASS_SIGNED
                     : facts[2] == 0x7f ? TD_CLASS_UNSIGNED
                                        : TD_CLASS_FLOAT;
    for (td_dtype dtype = 0; dtype < TD_DTYPE_COUNT && it->dtype == TD_ANY_DTYPE; dtype++)
        if (td_dtype_is(dtype, class) && td_dtype_size(dtype) == facts[1])
            it->dtype = dtype;
    it->lanes = TD_MIN(TD_MAX(facts[0], 1), 16);
}

/* Not every driver checks the size of a struct, as it should. */
static void probe_size(const td_native_kernel *source, const char *standard, parameter *it) {
    td_text probe = {0};
    td_text_print(&probe, SIZE_PROBE, it->type);
    if (!ask(source, standard, &probe, &it->struct_bytes, sizeof it->struct_bytes))
        it->struct_bytes = 0;
}

static size_t value_bytes(const parameter *it) {
    if (it->dtype == TD_ANY_DTYPE)
        return it->struct_bytes;
    return td_dtype_size(it->dtype) * (it->lanes == 3 ? 4 : it->lanes);
}

static void resolve_type(const td_native_kernel *source, td_backend_native *kernel, parameter *it) {
    if (it->role == LOCAL || read_type_name(it) || !strcmp(it->type, "void") ||
        !strncmp(it->type, "struct ", 7))
        return;
    for (const parameter *earlier = kernel->parameters; earlier < it; earlier++) {
        if (earlier->role != LOCAL && !strcmp(earlier->type, it->type)) {
            it->dtype = earlier->dtype;
            it->lanes = earlier->lanes;
            return;
        }
    }
    probe_type(source, kernel->standard, it);
}

static td_status describe_parameter(cl_kernel kernel, cl_uint index, parameter *it,
                                    td_error *error) {
    *it = (parameter){.dtype = TD_ANY_DTYPE, .lanes = 1};
    cl_kernel_arg_address_qualifier space;
    cl_int code = clGetKernelArgInfo(kernel, index, CL_KERNEL_ARG_ADDRESS_QUALIFIER, sizeof space,
                                     &space, NULL);
    if (!code)
        code =
            clGetKernelArgInfo(kernel, index, CL_KERNEL_ARG_TYPE_NAME, NAME_BYTES, it->type, NULL);
    TD_TRY(td_opencl_check(code, "examine a kernel's parameters", error));
    clGetKernelArgInfo(kernel, index, CL_KERNEL_ARG_NAME, NAME_BYTES, it->name, NULL);
    cl_kernel_arg_access_qualifier access = CL_KERNEL_ARG_ACCESS_NONE;
    clGetKernelArgInfo(kernel, index, CL_KERNEL_ARG_ACCESS_QUALIFIER, sizeof access, &access, NULL);
    if (access != CL_KERNEL_ARG_ACCESS_NONE || !strcmp(it->type, "sampler_t") ||
        !strcmp(it->type, "queue_t"))
        return td_fail(error, TD_UNSUPPORTED,
                       "parameter %s has type %s, but only arrays and numbers can be passed",
                       it->name, it->type);
    it->role = space == CL_KERNEL_ARG_ADDRESS_LOCAL     ? LOCAL
               : space == CL_KERNEL_ARG_ADDRESS_PRIVATE ? VALUE
                                                        : ARRAY;
    it->type[strcspn(it->type, "*")] = 0;
    return TD_OK;
}

td_status td_backend_compile_native(const td_native_kernel *source, td_backend_native **out,
                                    td_error *error) {
    td_backend_native *it = *out = td_new(td_backend_native, 1);
    if (!it)
        return td_out_of_memory(error);
    TD_TRY(build_any_standard(source, it, error));
    TD_TRY(create_kernel(it, source->entry, error));
    size_t stated[3];
    TD_TRY(td_opencl_inquire(it->kernel, CL_KERNEL_COMPILE_WORK_GROUP_SIZE, sizeof stated, stated,
                             error));
    for (int axis = 0; axis < 3; axis++)
        it->stated_group[axis] = stated[axis];
    TD_TRY(td_opencl_inquire(it->kernel, CL_KERNEL_LOCAL_MEM_SIZE, sizeof it->shared_bytes,
                             &it->shared_bytes, error));
    cl_int code =
        clGetKernelInfo(it->kernel, CL_KERNEL_NUM_ARGS, sizeof it->count, &it->count, NULL);
    TD_TRY(td_opencl_check(code, "examine a kernel", error));
    it->parameters = td_new(parameter, it->count);
    if (!it->parameters)
        return td_out_of_memory(error);
    for (cl_uint i = 0; i < it->count; i++) {
        TD_TRY(describe_parameter(it->kernel, i, &it->parameters[i], error));
        resolve_type(source, it, &it->parameters[i]);
        if (it->parameters[i].role == VALUE && it->parameters[i].dtype == TD_ANY_DTYPE)
            probe_size(source, it->standard, &it->parameters[i]);
    }
    return TD_OK;
}

void td_backend_free_native(td_backend_native *kernel) {
    if (kernel->kernel)
        clReleaseKernel(kernel->kernel);
    if (kernel->program)
        clReleaseProgram(kernel->program);
    td_free(kernel->parameters);
    td_free(kernel);
}

/* A vector is given as a number for each lane, or like a struct as an array of its bytes. */
static bool takes_bytes(const parameter *it, const td_argument *argument) {
    return it->role == VALUE &&
           (it->dtype == TD_ANY_DTYPE ||
            (it->lanes > 1 && argument && argument->value.kind == TD_NATIVE_ARRAY));
}

static size_t arguments_taken(const parameter *it, const td_argument *next) {
    return it->role == VALUE && !takes_bytes(it, next) ? it->lanes : 1;
}

static td_status check_count(const td_backend_native *kernel, const td_argument *arguments,
                             size_t count, td_error *error) {
    size_t wanted = 0;
    for (cl_uint i = 0; i < kernel->count; i++)
        wanted +=
            arguments_taken(&kernel->parameters[i], wanted < count ? arguments + wanted : NULL);
    if (wanted == count)
        return TD_OK;
    td_error_set(error, TD_INVALID_ARGUMENT, TD_FAULT_NONE, "%s(", kernel->name);
    for (cl_uint i = 0; i < kernel->count; i++) {
        const parameter *it = &kernel->parameters[i];
        td_error_append(error, "%s%s%s %s%s", i ? ", " : "", it->role == LOCAL ? "local " : "",
                        it->type, it->role == VALUE ? "" : "*", it->name);
    }
    td_error_append(error, ") takes %zu argument%s, not %zu", wanted, wanted == 1 ? "" : "s",
                    count);
    return TD_INVALID_ARGUMENT;
}

static td_status set(cl_kernel kernel, cl_uint index, size_t size, const void *value,
                     td_error *error) {
    return td_opencl_check(clSetKernelArg(kernel, index, size, value), "set an argument", error);
}

static td_status set_bytes(cl_kernel kernel, cl_uint index, const parameter *it,
                           const td_argument *argument, td_error *error) {
    TD_TRY(td_argument_check_array(argument, it->name, it->dtype, error));
    uint8_t bytes[TD_MAX_PARAMETER_BYTES];
    size_t size = argument->value.size;
    cl_int code = CL_INVALID_ARG_SIZE;
    if (size && size <= sizeof bytes && (!value_bytes(it) || size == value_bytes(it))) {
        TD_TRY(td_backend_read(argument->buffer, 0, bytes, size, error));
        code = clSetKernelArg(kernel, index, size, bytes);
    }
    if (code == CL_INVALID_ARG_SIZE)
        return td_fail(error, TD_INVALID_ARGUMENT,
                       "argument %zu (%s) has %zu bytes, which is not the size of a %s",
                       argument->position, it->name, size, it->type);
    return td_opencl_check(code, "set an argument", error);
}

static td_status set_argument(cl_kernel kernel, cl_uint index, const parameter *it,
                              const td_argument *argument, double *shared, td_error *error) {
    if (it->role == ARRAY) {
        TD_TRY(td_argument_check_array(argument, it->name, it->dtype, error));
        cl_mem memory = argument->buffer ? argument->buffer->memory : NULL;
        return set(kernel, index, sizeof(cl_mem), &memory, error);
    }
    if (it->role == LOCAL) {
        if (argument->value.kind != TD_NATIVE_INTEGER || argument->value.integer <= 0)
            return td_fail(error, TD_INVALID_ARGUMENT,
                           "argument %zu (%s) is __local: pass its size in bytes, 1 or more",
                           argument->position, it->name);
        *shared += (double)argument->value.integer;
        TD_TRY(td_shared_memory_check(td_opencl.info, *shared, error));
        return set(kernel, index, (size_t)argument->value.integer, NULL, error);
    }
    if (takes_bytes(it, argument))
        return set_bytes(kernel, index, it, argument, error);
    uint8_t bytes[MAX_VALUE_BYTES] = {0};
    size_t size = td_dtype_size(it->dtype);
    for (unsigned i = 0; i < it->lanes; i++)
        TD_TRY(td_argument_convert(argument + i, it->name, it->dtype, bytes + i * size, error));
    return set(kernel, index, value_bytes(it), bytes, error);
}

static td_status enqueue(const td_backend_native *kernel, const td_native_grid *grid,
                         const uint64_t *group, td_error *error) {
    size_t items[3], sizes[3];
    for (int axis = 0; axis < 3; axis++) {
        items[axis] = grid->items[axis];
        sizes[axis] = group[axis];
    }
    cl_event event;
    cl_int code = clEnqueueNDRangeKernel(td_opencl.queue, kernel->kernel, grid->dimensions, NULL,
                                         items, sizes[0] ? sizes : NULL, 0, NULL, &event);
    if (code == CL_INVALID_WORK_GROUP_SIZE || code == CL_INVALID_GLOBAL_WORK_SIZE)
        return td_fail(error, TD_LIMIT_EXCEEDED, "the device cannot run %s %s", kernel->name,
                       code == CL_INVALID_WORK_GROUP_SIZE ? "in groups of this size"
                                                          : "over this many work-items");
    TD_TRY(td_opencl_check(code, "launch a kernel", error));
    code = clWaitForEvents(1, &event);
    clReleaseEvent(event);
    return td_opencl_check_completion(code, error);
}

td_status td_backend_launch_native(td_backend_native *kernel, const td_native_grid *grid,
                                   const td_argument *arguments, size_t count, td_error *error) {
    TD_TRY(check_count(kernel, arguments, count, error));
    double shared = (double)kernel->shared_bytes;
    TD_TRY(td_shared_memory_check(td_opencl.info, shared, error));
    for (cl_uint i = 0; i < kernel->count; i++) {
        const parameter *it = &kernel->parameters[i];
        TD_TRY(set_argument(kernel->kernel, i, it, arguments, &shared, error));
        arguments += arguments_taken(it, arguments);
    }
    const uint64_t *group = kernel->stated_group[0] ? kernel->stated_group : grid->group;
    TD_TRY(td_group_check_stated(grid, group, error));
    if (group[0]) {
        TD_TRY(td_group_check(td_opencl.info, group, error));
        TD_TRY(td_group_check_whole(grid, group, error));
    }
    return enqueue(kernel, grid, group, error);
}

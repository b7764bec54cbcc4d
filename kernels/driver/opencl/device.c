/* Finding, describing and opening OpenCL devices. */
#include "kernels/driver/opencl/opencl.h"

#include <stdio.h>
#include <string.h>

#define MAX_PLATFORMS 32
#define TEXT_BYTES 1024

const char td_backend_name[] = "OpenCL";
td_opencl_state td_opencl;

td_status td_opencl_check(cl_int code, const char *action, td_error *error) {
    if (code == CL_SUCCESS)
        return TD_OK;
    if (code == CL_MEM_OBJECT_ALLOCATION_FAILURE || code == CL_OUT_OF_HOST_MEMORY ||
        code == CL_OUT_OF_RESOURCES || code == CL_INVALID_BUFFER_SIZE)
        return td_fail(error, TD_LIMIT_EXCEEDED,
                       "cannot %s: the device is out of memory or resources (OpenCL error %d)",
                       action, code);
    /* We never pass a bad queue or context, so these mean that the driver has given them up. */
    if (code == CL_INVALID_COMMAND_QUEUE || code == CL_INVALID_CONTEXT ||
        code == CL_DEVICE_NOT_AVAILABLE || code == CL_EXEC_STATUS_ERROR_FOR_EVENTS_IN_WAIT_LIST)
        return td_opencl_check_completion(code, error);
    return td_fail(error, TD_INTERNAL_ERROR, "cannot %s: OpenCL error %d", action, code);
}

/* For properties of any unsigned type; 0 if the device does not know it. */
static uint64_t number(cl_device_id device, cl_device_info property) {
    union {
        cl_uint narrow;
        cl_ulong wide;
    } value = {.wide = 0};
    size_t size = 0;
    if (clGetDeviceInfo(device, property, sizeof value, &value, &size))
        return 0;
    return size == sizeof value.narrow ? value.narrow : value.wide;
}

static const char *text(cl_device_id device, cl_device_info property, char out[TEXT_BYTES]) {
    return clGetDeviceInfo(device, property, TEXT_BYTES, out, NULL) ? "" : out;
}

static bool is_usable(cl_device_id device) {
    char buffer[TEXT_BYTES];
    return number(device, CL_DEVICE_AVAILABLE) && number(device, CL_DEVICE_COMPILER_AVAILABLE) &&
           number(device, CL_DEVICE_ENDIAN_LITTLE) &&
           strcmp(text(device, CL_DEVICE_OPENCL_C_VERSION, buffer), "OpenCL C 1.2") >= 0;
}

static bool has_extension(cl_device_id device, const char *name) {
    size_t size = 0;
    clGetDeviceInfo(device, CL_DEVICE_EXTENSIONS, 0, NULL, &size);
    char *all = td_allocate(size + 1, 1);
    bool found =
        all && !clGetDeviceInfo(device, CL_DEVICE_EXTENSIONS, size, all, NULL) && strstr(all, name);
    td_free(all);
    return found;
}

static const char *find_latest_standard(cl_device_id device) {
    char buffer[TEXT_BYTES];
    if (strcmp(text(device, CL_DEVICE_OPENCL_C_VERSION, buffer), "OpenCL C 2") >= 0)
        return " -cl-std=CL2.0";
    return strcmp(text(device, CL_DEVICE_VERSION, buffer), "OpenCL 3") >= 0 ? " -cl-std=CL3.0"
                                                                            : NULL;
}

static unsigned find_features(cl_device_id device) {
    char buffer[TEXT_BYTES];
    unsigned features = TD_FEATURE_INT8 | TD_FEATURE_INT16;
    if (!strcmp(text(device, CL_DEVICE_PROFILE, buffer), "FULL_PROFILE") ||
        has_extension(device, "cles_khr_int64"))
        features |= TD_FEATURE_INT64;
    if (has_extension(device, "cl_khr_int64_base_atomics") &&
        has_extension(device, "cl_khr_int64_extended_atomics"))
        features |= TD_FEATURE_ATOMIC64;
    if (number(device, CL_DEVICE_DOUBLE_FP_CONFIG))
        features |= TD_FEATURE_FLOAT64;
    if (has_extension(device, "cl_khr_fp16"))
        features |= TD_FEATURE_FLOAT16;
    if (number(device, CL_DEVICE_SINGLE_FP_CONFIG) & CL_FP_INF_NAN)
        features |= TD_FEATURE_NAN;
    return features;
}

static void describe(cl_platform_id platform, cl_device_id device, td_candidate *out) {
    td_driver_info *info = &out->info;
    char buffer[TEXT_BYTES], platform_name[TEXT_BYTES] = "";
    clGetPlatformInfo(platform, CL_PLATFORM_NAME, sizeof platform_name, platform_name, NULL);
    snprintf(info->device.name, sizeof info->device.name, "%.255s",
             text(device, CL_DEVICE_NAME, buffer));
    snprintf(info->device.driver, sizeof info->device.driver, "%.127s %.127s", platform_name,
             text(device, CL_DRIVER_VERSION, buffer));
    info->device.software = number(device, CL_DEVICE_TYPE) & CL_DEVICE_TYPE_CPU;
    info->device.compute_units = number(device, CL_DEVICE_MAX_COMPUTE_UNITS);
    info->device.memory_bytes = number(device, CL_DEVICE_GLOBAL_MEM_SIZE);
    info->device.max_buffer_bytes = number(device, CL_DEVICE_MAX_MEM_ALLOC_SIZE);
    info->device.max_buffers = TD_MAX_KERNEL_BUFFERS; /* 256 bytes of arguments are guaranteed */
    info->features = find_features(device);
    info->max_group_items = number(device, CL_DEVICE_MAX_WORK_GROUP_SIZE);
    info->shared_bytes = number(device, CL_DEVICE_LOCAL_MEM_SIZE);
    info->vector_width = TD_MAX(number(device, CL_DEVICE_PREFERRED_VECTOR_WIDTH_FLOAT), 1);
    size_t sizes[16] = {1, 1, 1};
    clGetDeviceInfo(device, CL_DEVICE_MAX_WORK_ITEM_SIZES, sizeof sizes, sizes, NULL);
    /* OpenCL limits only the items on an axis, to the device's size_t. GPUs have the limit of their
     * other interfaces on the second and third axes all the same. */
    bool narrow = number(device, CL_DEVICE_ADDRESS_BITS) < 64;
    for (int axis = 0; axis < 3; axis++) {
        info->max_group_size[axis] = TD_MAX(sizes[axis], 1);
        info->max_groups[axis] = axis     ? 65535
                                 : narrow ? UINT32_MAX / info->max_group_size[axis]
                                          : INT32_MAX;
    }
    out->rank = number(device, CL_DEVICE_HOST_UNIFIED_MEMORY) != 0;
    out->device = device;
}

td_status td_backend_list(td_candidate *out, size_t *count, td_error *error) {
    (void)error;
    *count = 0;
    cl_platform_id platforms[MAX_PLATFORMS];
    cl_uint platform_count = 0;
    if (clGetPlatformIDs(MAX_PLATFORMS, platforms, &platform_count))
        return TD_OK;
    for (cl_uint i = 0; i < TD_MIN(platform_count, MAX_PLATFORMS); i++) {
        cl_device_id devices[TD_MAX_DRIVER_DEVICES];
        cl_uint found = 0, room = TD_MAX_DRIVER_DEVICES - *count;
        if (clGetDeviceIDs(platforms[i], CL_DEVICE_TYPE_ALL, room, devices, &found))
            continue;
        for (cl_uint j = 0; j < TD_MIN(found, room); j++)
            if (is_usable(devices[j]))
                describe(platforms[i], devices[j], &out[(*count)++]);
    }
    return TD_OK;
}

td_status td_backend_open(const td_candidate *candidate, bool weak, td_error *error) {
    (void)weak; /* the driver stages transfers itself */
    cl_device_id device = td_opencl.device = candidate->device;
    td_opencl.info = &candidate->info;
    td_opencl.latest_standard = find_latest_standard(device);
    td_opencl.exact_division =
        number(device, CL_DEVICE_SINGLE_FP_CONFIG) & CL_FP_CORRECTLY_ROUNDED_DIVIDE_SQRT;
    cl_platform_id platform;
    cl_int code = clGetDeviceInfo(device, CL_DEVICE_PLATFORM, sizeof platform, &platform, NULL);
    TD_TRY(td_opencl_check(code, "find the device's platform", error));
    cl_context_properties properties[] = {CL_CONTEXT_PLATFORM, (cl_context_properties)platform, 0};
    td_opencl.context = clCreateContext(properties, 1, &device, NULL, NULL, &code);
    TD_TRY(td_opencl_check(code, "create a context", error));
    td_opencl.queue =
        clCreateCommandQueue(td_opencl.context, device, CL_QUEUE_PROFILING_ENABLE, &code);
    return td_opencl_check(code, "create a queue", error);
}

void td_backend_close(void) {
    clReleaseCommandQueue(td_opencl.queue);
    clReleaseContext(td_opencl.context);
}

td_status td_backend_complaints(td_error *error) {
    (void)error;
    return TD_OK;
}

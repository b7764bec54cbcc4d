/* OpenCL buffers, transfers and launches. */
#include "kernels/driver/opencl/opencl.h"

#include <string.h>

struct td_backend_batch {
    size_t count;
    cl_mem parameters[]; /* of each step */
};

/* OpenCL leaves a context undefined once a command has failed while running. */
td_status td_opencl_check_completion(cl_int code, td_error *error) {
    if (code)
        return td_fail(error, TD_DEVICE_LOST, "the device failed (OpenCL error %d)", code);
    return TD_OK;
}

td_status td_backend_allocate(size_t size, td_backend_buffer **out, td_error *error) {
    td_backend_buffer *buffer = *out = td_new(td_backend_buffer, 1);
    if (!buffer)
        return td_out_of_memory(error);
    cl_int code;
    buffer->memory = clCreateBuffer(td_opencl.context, CL_MEM_READ_WRITE, size, NULL, &code);
    TD_TRY(td_opencl_check(code, "allocate a buffer", error));
    /* Drivers find the memory at first use, so this is also where a full device shows. */
    cl_event event;
    code = clEnqueueFillBuffer(td_opencl.queue, buffer->memory, &(cl_uint){0}, sizeof(cl_uint), 0,
                               size, 0, NULL, &event);
    TD_TRY(td_opencl_check(code, "allocate a buffer", error));
    code = clWaitForEvents(1, &event);
    if (code == CL_EXEC_STATUS_ERROR_FOR_EVENTS_IN_WAIT_LIST)
        clGetEventInfo(event, CL_EVENT_COMMAND_EXECUTION_STATUS, sizeof code, &code, NULL);
    clReleaseEvent(event);
    return td_opencl_check(code, "allocate a buffer", error);
}

void td_backend_free_buffer(td_backend_buffer *buffer) {
    if (buffer->memory)
        clReleaseMemObject(buffer->memory);
    td_free(buffer);
}

td_status td_backend_write(td_backend_buffer *buffer, size_t offset, const void *data, size_t size,
                           td_error *error) {
    cl_int code = clEnqueueWriteBuffer(td_opencl.queue, buffer->memory, CL_TRUE, offset, size, data,
                                       0, NULL, NULL);
    TD_TRY(td_opencl_check(code, "write to a buffer", error));
    /* A blocking write promises only that `data` has been copied. */
    return td_opencl_check_completion(clFinish(td_opencl.queue), error);
}

td_status td_backend_read(td_backend_buffer *buffer, size_t offset, void *data, size_t size,
                          td_error *error) {
    cl_int code = clEnqueueReadBuffer(td_opencl.queue, buffer->memory, CL_TRUE, offset, size, data,
                                      0, NULL, NULL);
    return td_opencl_check(code, "read a buffer", error);
}

td_status td_backend_record(const td_dispatch *steps, size_t count, td_bytes parameters,
                            td_backend_batch **out, td_error *error) {
    td_backend_batch *batch = *out = td_allocate(1, sizeof *batch + count * sizeof(cl_mem));
    if (!batch)
        return td_out_of_memory(error);
    for (; batch->count < count; batch->count++) {
        const td_launch *launch = &steps[batch->count].launch;
        uint8_t padded[TD_MAX_PARAMETER_BYTES] = {0};
        memcpy(padded, parameters.data + launch->parameter_offset, launch->parameter_bytes);
        size_t size = TD_ROUND_UP(TD_MAX(launch->parameter_bytes, 1), 16);
        cl_int code;
        batch->parameters[batch->count] = clCreateBuffer(
            td_opencl.context, CL_MEM_READ_ONLY | CL_MEM_COPY_HOST_PTR, size, padded, &code);
        TD_TRY(td_opencl_check(code, "store a launch's parameters", error));
    }
    return TD_OK;
}

void td_backend_free_batch(td_backend_batch *batch) {
    for (size_t i = 0; i < batch->count; i++)
        clReleaseMemObject(batch->parameters[i]);
    td_free(batch);
}

static td_status enqueue(const td_dispatch *step, cl_mem parameters, cl_event *event,
                         td_error *error) {
    cl_kernel kernel = step->kernel->kernel;
    for (cl_uint i = 0; i <= step->shape.buffer_count; i++) {
        cl_mem memory = i < step->shape.buffer_count ? step->buffers[i]->memory : parameters;
        cl_int code = clSetKernelArg(kernel, i, sizeof(cl_mem), &memory);
        TD_TRY(td_opencl_check(code, "set a kernel's argument", error));
    }
    size_t items[3], group[3];
    for (int axis = 0; axis < 3; axis++) {
        group[axis] = step->shape.group_size[axis];
        items[axis] = group[axis] * step->launch.groups[axis];
    }
    cl_int code =
        clEnqueueNDRangeKernel(td_opencl.queue, kernel, 3, NULL, items, group, 0, NULL, event);
    return td_opencl_check(code, "launch a kernel", error);
}

static double duration(cl_event event) {
    cl_ulong start, end;
    if (clGetEventProfilingInfo(event, CL_PROFILING_COMMAND_START, sizeof start, &start, NULL) ||
        clGetEventProfilingInfo(event, CL_PROFILING_COMMAND_END, sizeof end, &end, NULL))
        return 0;
    return end > start ? (double)(end - start) * 1e-9 : 0;
}

td_status td_backend_submit(td_backend_batch *batch, const td_dispatch *steps, size_t first,
                            size_t end, double *seconds, td_error *error) {
    cl_event events[TD_MAX_SUBMISSION_LAUNCHES];
    td_status status = TD_OK;
    cl_uint count = 0;
    for (size_t i = first; i < end && !status; i++) {
        status = enqueue(&steps[i], batch->parameters[i], &events[count], error);
        count += !status;
    }
    /* Only events tell of a launch that failed while running. */
    cl_int code = clFinish(td_opencl.queue);
    if (!code && count)
        code = clWaitForEvents(count, events);
    for (cl_uint i = 0; i < count; i++) {
        if (seconds)
            seconds[i] = duration(events[i]);
        clReleaseEvent(events[i]);
    }
    TD_TRY(td_opencl_check_completion(code, error));
    return status;
}

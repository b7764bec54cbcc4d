/* The handle table, the checks against the device's limits, and cutting runs into submissions. */
#include "kernels/driver/child/objects.h"

#include "kernels/driver/child/arguments.h"
#include "kernels/driver/child/includes.h"
#include "runtime/base/table.h"

#include <inttypes.h>
#include <string.h>

/* Operations in one submission: about a second on a slow GPU, whose watchdog allows two, and a
 * tenth of a second on a slow software driver, where another submission costs next to nothing. */
#define HARDWARE_SUBMISSION_WORK 1e10
#define SOFTWARE_SUBMISSION_WORK 2e8

typedef enum object_kind { BUFFER, KERNEL, BATCH } object_kind;

typedef struct object object;

/* What a batch knows of each step, beyond what the back end sees. */
typedef struct binding {
    object *kernel;
    uint64_t handles[TD_MAX_KERNEL_BUFFERS]; /* never reused, unlike the addresses behind them */
} binding;

struct object {
    object_kind kind;
    size_t references; /* its handle, and for a kernel the steps that launch it */
    union {
        struct {
            td_backend_buffer *buffer;
            uint64_t size;
        };
        struct {
            td_backend_kernel *kernel;
            td_kernel_shape shape;
            bool has_run;
        };
        struct {
            td_backend_batch *batch;
            td_dispatch *steps;
            binding *bindings;
            size_t step_count;
        };
    };
};

static const td_driver_info *limits;
static td_table objects;
static uint64_t last_handle, allocated_bytes;
static object *running;
static size_t next_step;

void td_objects_open(const td_driver_info *info) {
    limits = info;
}

static void release(object *it) {
    if (--it->references)
        return;
    if (it->kind == BUFFER) {
        allocated_bytes -= it->size;
        if (it->buffer)
            td_backend_free_buffer(it->buffer);
    } else if (it->kind == KERNEL) {
        if (it->kernel)
            td_backend_free_kernel(it->kernel);
    } else {
        if (it->batch)
            td_backend_free_batch(it->batch);
        for (size_t i = 0; i < it->step_count; i++)
            release(it->bindings[i].kernel);
        td_free(it->steps);
        td_free(it->bindings);
    }
    td_free(it);
}

void td_objects_close(void) {
    for (size_t i = 0; i < objects.capacity; i++)
        if (objects.entries[i].key)
            release(objects.entries[i].value);
    td_table_free(&objects);
    running = NULL;
}

void td_objects_free(uint64_t handle) {
    object *it = td_table_remove(&objects, &handle, sizeof handle);
    if (it)
        release(it);
    running = NULL;
}

static td_status create(object_kind kind, object **out, td_error *error) {
    *out = td_new(object, 1);
    if (!*out)
        return td_out_of_memory(error);
    (*out)->kind = kind;
    (*out)->references = 1;
    return TD_OK;
}

/* Gives the object a handle if `status` says that it was made whole, and otherwise frees it. */
static td_status publish(object *it, td_status status, uint64_t *out, td_error *error) {
    *out = ++last_handle;
    if (!status && !td_table_put(&objects, out, sizeof *out, it))
        status = td_out_of_memory(error);
    if (status)
        release(it);
    return status;
}

static td_status find(uint64_t handle, object_kind kind, object **out, td_error *error) {
    static const char *const names[] = {"buffer", "kernel", "batch"};
    *out = td_table_get(&objects, &handle, sizeof handle);
    if (!*out || (*out)->kind != kind)
        return td_fail(error, TD_STALE_HANDLE, "the device has no such %s", names[kind]);
    return TD_OK;
}

td_status td_objects_allocate(uint64_t size, uint64_t *out, td_error *error) {
    const td_device_info *device = &limits->device;
    if (size % 4)
        return td_fail(error, TD_INVALID_ARGUMENT, "a buffer's size must be a multiple of 4");
    if (size > device->max_buffer_bytes)
        return td_fail(error, TD_LIMIT_EXCEEDED,
                       "a buffer of %" PRIu64 " bytes is over the device's limit of %" PRIu64, size,
                       device->max_buffer_bytes);
    if (size > device->memory_bytes - allocated_bytes)
        return td_fail(error, TD_LIMIT_EXCEEDED,
                       "the device has no room for %" PRIu64 " bytes: %" PRIu64 " of %" PRIu64
                       " are in use",
                       size, allocated_bytes, device->memory_bytes);
    object *it;
    TD_TRY(create(BUFFER, &it, error));
    it->size = size;
    allocated_bytes += size;
    /* Neither API allows an empty buffer. */
    return publish(it, td_backend_allocate(TD_MAX(size, 4), &it->buffer, error), out, error);
}

td_status td_objects_range(uint64_t handle, uint64_t offset, uint64_t size, td_backend_buffer **out,
                           td_error *error) {
    object *it;
    TD_TRY(find(handle, BUFFER, &it, error));
    if (offset > it->size || size > it->size - offset)
        return td_fail(error, TD_INVALID_ARGUMENT,
                       "%" PRIu64 " bytes at offset %" PRIu64 " do not fit a buffer of %" PRIu64,
                       size, offset, it->size);
    *out = it->buffer;
    return TD_OK;
}

static td_status check_groups(const uint32_t *groups, td_error *error) {
    for (int axis = 0; axis < 3; axis++)
        if (!groups[axis] || groups[axis] > limits->max_groups[axis])
            return td_fail(error, groups[axis] ? TD_LIMIT_EXCEEDED : TD_INVALID_ARGUMENT,
                           "the number of groups on axis %d is %u, but the device allows 1 to %u",
                           axis, groups[axis], limits->max_groups[axis]);
    return TD_OK;
}

td_status td_objects_compile(const char *text, const td_kernel_shape *shape, uint64_t *out,
                             td_error *error) {
    const uint32_t *size = shape->group_size;
    TD_TRY(td_group_check(limits, (uint64_t[]){size[0], size[1], size[2]}, error));
    if (shape->buffer_count > limits->device.max_buffers)
        return td_fail(error, TD_LIMIT_EXCEEDED,
                       "a kernel with %u buffers is over the device's limit of %u",
                       shape->buffer_count, limits->device.max_buffers);
    if (shape->texel_buffers && !limits->max_texels)
        return td_fail(error, TD_UNSUPPORTED, "the device has no texel buffers");
    object *it;
    TD_TRY(create(KERNEL, &it, error));
    it->shape = *shape;
    td_text safe = {0};
    td_status status =
        td_includes_disarm((td_bytes){(const uint8_t *)text, strlen(text)}, &safe, error);
    if (!status)
        status = td_backend_compile(safe.size ? safe.data : "", shape, &it->kernel, error);
    td_text_free(&safe);
    return publish(it, status, out, error);
}

static td_status add_step(object *batch, const td_launch *launch, size_t parameter_bytes,
                          td_error *error) {
    object *kernel;
    TD_TRY(find(launch->kernel, KERNEL, &kernel, error));
    TD_TRY(check_groups(launch->groups, error));
    if (launch->parameter_bytes > TD_MAX_PARAMETER_BYTES)
        return td_fail(error, TD_LIMIT_EXCEEDED, "%u bytes of parameters are over the limit of %d",
                       launch->parameter_bytes, TD_MAX_PARAMETER_BYTES);
    if ((uint64_t)launch->parameter_offset + launch->parameter_bytes > parameter_bytes)
        return td_fail(error, TD_INVALID_ARGUMENT, "a launch's parameters lie outside the batch's");
    kernel->references++;
    batch->bindings[batch->step_count].kernel = kernel;
    batch->steps[batch->step_count++] =
        (td_dispatch){*launch, kernel->kernel, kernel->shape, .rebound = true};
    return TD_OK;
}

td_status td_objects_record(const td_launch *launches, size_t count, td_bytes parameters,
                            uint64_t *out, td_error *error) {
    object *it;
    TD_TRY(create(BATCH, &it, error));
    it->steps = td_new(td_dispatch, count);
    it->bindings = td_new(binding, count);
    td_status status = it->steps && it->bindings ? TD_OK : td_out_of_memory(error);
    for (size_t i = 0; i < count && !status; i++)
        status = add_step(it, &launches[i], parameters.size, error);
    if (!status && count)
        status = td_backend_record(it->steps, count, parameters, &it->batch, error);
    return publish(it, status, out, error);
}

td_status td_objects_bind(uint64_t handle, const uint64_t *buffers, size_t slot_count,
                          td_error *error) {
    running = NULL;
    object *batch, *buffer;
    TD_TRY(find(handle, BATCH, &batch, error));
    for (size_t i = 0; i < batch->step_count; i++) {
        td_dispatch *step = &batch->steps[i];
        uint64_t *bound = batch->bindings[i].handles;
        for (uint32_t j = 0; j < step->shape.buffer_count; j++) {
            uint32_t slot = step->launch.slots[j];
            if (slot >= slot_count)
                return td_fail(error, TD_INVALID_ARGUMENT,
                               "a launch uses slot %u, but %zu buffers were given", slot,
                               slot_count);
            TD_TRY(find(buffers[slot], BUFFER, &buffer, error));
            step->rebound |= bound[j] != buffers[slot];
            step->buffers[j] = buffer->buffer;
            bound[j] = buffers[slot];
        }
    }
    running = batch;
    next_step = 0;
    return TD_OK;
}

/* Some drivers finish compiling at a kernel's first launch. Such a launch ends its submission, so
 * that a stop is not kept waiting by many compilations. */
static size_t submission_end(const object *batch, size_t first) {
    double room = limits->device.software ? SOFTWARE_SUBMISSION_WORK : HARDWARE_SUBMISSION_WORK;
    size_t last = TD_MIN(batch->step_count, first + TD_MAX_SUBMISSION_LAUNCHES);
    for (size_t i = first; i < last; i++) {
        room -= batch->steps[i].launch.work;
        if (i > first && !(room >= 0))
            return i;
        if (!batch->bindings[i].kernel->has_run)
            return i + 1;
    }
    return last;
}

td_status td_objects_submit(double *seconds, uint64_t *count, td_error *error) {
    if (!running)
        return td_fail(error, TD_PROTOCOL_ERROR, "no batch is running");
    size_t first = next_step, end = submission_end(running, first);
    if (first < end)
        TD_TRY(td_backend_submit(running->batch, running->steps, first, end, seconds, error));
    for (size_t i = first; i < end; i++) {
        running->steps[i].rebound = false;
        running->bindings[i].kernel->has_run = true;
    }
    next_step = end;
    *count = end - first;
    return TD_OK;
}

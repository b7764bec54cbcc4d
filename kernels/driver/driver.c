/* The server's side of a driver: calls take turns and become requests to the device program. */
#include "kernels/driver/driver.h"

#include "kernels/driver/process.h"
#include "runtime/base/table.h"

#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/queue.h>
#include <time.h>

#define START_SECONDS 60.0
#define REQUEST_SECONDS 300.0 /* for all but running kernels; the longest is compiling */
#define STOP_POLL_NANOSECONDS 10000000

typedef struct family {
    const char *id, *name, *program, *build_packages, *loader_package, *software_package;
} family;

static const family families[] = {
    [TD_DEVICE_OPENCL] = {"opencl", "OpenCL", "tensord-opencl", "ocl-icd-opencl-dev",
                          "ocl-icd-libopencl1", "pocl-opencl-icd"},
    [TD_DEVICE_VULKAN] = {"vulkan", "Vulkan", "tensord-vulkan",
                          "libvulkan-dev, glslang-dev and spirv-tools", "libvulkan1",
                          "mesa-vulkan-drivers"},
};

typedef struct turn {
    TAILQ_ENTRY(turn) link;
} turn;

struct td_driver {
    td_process process; /* belongs to the first of the turns */
    td_table lengths; /* likewise: of each batch, since the child must not say how much to write */
    td_driver_info info;
    pthread_mutex_t lock; /* guards what follows */
    pthread_cond_t turn_ended;
    TAILQ_HEAD(, turn) turns;
    double last_turn_end;
    TD_VECTOR(uint64_t) unwanted; /* handles to free before the present turn ends */
};

static td_status ask(td_driver *driver, td_request request, td_reply *reply, td_error *error) {
    return td_process_ask(&driver->process, request, REQUEST_SECONDS, NULL, reply, error);
}

static td_status malformed(td_process *process, td_error *error) {
    return td_process_abandon(process, "sent a malformed reply", error);
}

/* Starts the program and makes its first request. Adds the remedy if something is not installed. */
static td_status start(td_process *process, td_device_kind kind, td_request request,
                       td_reply *reply, td_error *error) {
    const family *of = &families[kind];
    td_status status = td_process_start(process, of->program, error);
    if (status == TD_NOT_FOUND) {
        td_error_append(error, ": build tensord with %s installed", of->build_packages);
    } else if (!status) {
        status = td_process_ask(process, request, START_SECONDS, NULL, reply, error);
        if (td_process_lacked_library(process))
            status = td_fail(error, TD_NOT_FOUND, "%s cannot load its libraries: install %s",
                             of->program, of->loader_package);
    }
    if (status == TD_NOT_FOUND)
        td_error_append(error,
                        ". For %s, install your GPU vendor's driver, or %s to run on the CPU",
                        of->name, of->software_package);
    return status;
}

static td_status check_kind(td_device_kind kind, td_error *error) {
    if (kind != TD_DEVICE_OPENCL && kind != TD_DEVICE_VULKAN)
        return td_fail(error, TD_INVALID_ARGUMENT, "only OpenCL and Vulkan devices have drivers");
    return TD_OK;
}

/* Makes a copy of the child's words safe to use. False if its limits are impossible. */
static bool adopt_device(td_device_info *device, td_device_kind kind, uint32_t index) {
    uint8_t software;
    memcpy(&software, &device->software, 1);
    device->software = software != 0;
    device->kind = kind;
    snprintf(device->id, sizeof device->id, "%s:%u", families[kind].id, index % 1000);
    device->name[sizeof device->name - 1] = device->driver[sizeof device->driver - 1] = 0;
    return device->compute_units && device->max_buffer_bytes >= 4 && device->max_buffers >= 4 &&
           device->max_buffers <= TD_MAX_KERNEL_BUFFERS;
}

static bool adopt_info(td_driver_info *info, td_device_kind kind, uint32_t index) {
    bool sound = adopt_device(&info->device, kind, index);
    for (int axis = 0; axis < 3; axis++)
        sound = sound && info->max_group_size[axis] && info->max_groups[axis];
    return sound && info->max_group_items && info->vector_width;
}

td_status td_driver_list(td_device_kind kind, td_device_info *out, size_t capacity, size_t *count,
                         td_error *error) {
    *count = 0;
    TD_TRY(check_kind(kind, error));
    td_process process;
    td_reply reply;
    td_status status = start(&process, kind, (td_request){TD_REQUEST_LIST}, &reply, error);
    if (!status && (!reply.value || reply.value > TD_MAX_DRIVER_DEVICES))
        status = malformed(&process, error);
    for (uint32_t i = 0; !status && i < TD_MIN(reply.value, capacity); i++) {
        memcpy(&out[i], process.window + i * sizeof *out, sizeof *out);
        if (!adopt_device(&out[i], kind, i))
            status = malformed(&process, error);
    }
    if (!status)
        *count = TD_MIN(reply.value, capacity);
    td_process_free(&process);
    return status;
}

td_status td_driver_open(td_device_kind kind, uint32_t index, td_driver **out, td_error *error) {
    *out = NULL;
    TD_TRY(check_kind(kind, error));
    td_driver *driver = td_new(td_driver, 1);
    if (!driver)
        return td_out_of_memory(error);
    td_reply reply;
    td_request request = {TD_REQUEST_OPEN, .number = index};
    td_status status = start(&driver->process, kind, request, &reply, error);
    if (!status) {
        memcpy(&driver->info, driver->process.window, sizeof driver->info);
        if (!adopt_info(&driver->info, kind, index))
            status = malformed(&driver->process, error);
    }
    if (status) {
        td_process_free(&driver->process);
        td_free(driver);
        return status;
    }
    pthread_mutex_init(&driver->lock, NULL);
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(&driver->turn_ended, &attributes);
    pthread_condattr_destroy(&attributes);
    TAILQ_INIT(&driver->turns);
    *out = driver;
    return TD_OK;
}

static void free_tables(td_driver *driver) {
    for (size_t i = 0; i < driver->lengths.capacity; i++)
        if (driver->lengths.entries[i].key)
            td_free(driver->lengths.entries[i].value);
    td_table_free(&driver->lengths);
    td_free(driver->unwanted.items);
    driver->unwanted = (typeof(driver->unwanted)){0};
}

void td_driver_close(td_driver *driver) {
    if (!driver)
        return;
    td_error error;
    if (!td_driver_lost(driver) && td_driver_finish(driver, &error))
        fprintf(stderr, "tensord: closing %s: %s\n", driver->info.device.id, error.message);
    td_process_free(&driver->process);
    pthread_cond_destroy(&driver->turn_ended);
    pthread_mutex_destroy(&driver->lock);
    free_tables(driver);
    td_free(driver);
}

const td_driver_info *td_driver_describe(const td_driver *driver) {
    return &driver->info;
}

/* With the lock held. Turns come in the order of arrival. Fails only for `stop`. */
static td_status await_turn(td_driver *driver, turn *mine, const td_stop *stop, td_error *error) {
    TAILQ_INSERT_TAIL(&driver->turns, mine, link);
    while (TAILQ_FIRST(&driver->turns) != mine) {
        td_status status = td_stop_check(stop, error);
        if (status) {
            TAILQ_REMOVE(&driver->turns, mine, link);
            return status;
        }
        struct timespec until;
        clock_gettime(CLOCK_MONOTONIC, &until);
        until.tv_nsec += STOP_POLL_NANOSECONDS;
        until.tv_sec += until.tv_nsec / 1000000000;
        until.tv_nsec %= 1000000000;
        pthread_cond_timedwait(&driver->turn_ended, &driver->lock, &until);
    }
    return TD_OK;
}

static td_status begin_turn(td_driver *driver, turn *mine, const td_stop *stop, td_error *error) {
    pthread_mutex_lock(&driver->lock);
    td_status status = await_turn(driver, mine, stop, error);
    pthread_mutex_unlock(&driver->lock);
    return status;
}

/* Only the loss of the device can make this fail, and the next call reports that. */
static void free_now(td_driver *driver, uint64_t handle) {
    td_reply reply;
    td_error ignored;
    td_free(td_table_remove(&driver->lengths, &handle, sizeof handle));
    ask(driver, (td_request){TD_REQUEST_FREE, handle}, &reply, &ignored);
}

/* Passes `status` on. */
static td_status end_turn(td_driver *driver, turn *mine, td_status status) {
    pthread_mutex_lock(&driver->lock);
    while (driver->unwanted.count) {
        uint64_t handle = driver->unwanted.items[--driver->unwanted.count];
        pthread_mutex_unlock(&driver->lock);
        free_now(driver, handle);
        pthread_mutex_lock(&driver->lock);
    }
    /* A lost driver may stay open for long, and must not hold its descriptor and memory. */
    if (atomic_load(&driver->process.lost)) {
        td_process_free(&driver->process);
        free_tables(driver);
    }
    TAILQ_REMOVE(&driver->turns, mine, link);
    driver->last_turn_end = td_now();
    pthread_cond_broadcast(&driver->turn_ended);
    pthread_mutex_unlock(&driver->lock);
    return status;
}

bool td_driver_lost(td_driver *driver) {
    if (atomic_load(&driver->process.lost))
        return true;
    /* Between turns, nobody else would notice that the child has died, or reap it. */
    pthread_mutex_lock(&driver->lock);
    bool lost = td_process_lost(&driver->process);
    if (lost && TAILQ_EMPTY(&driver->turns))
        td_process_free(&driver->process);
    pthread_mutex_unlock(&driver->lock);
    return lost;
}

double td_driver_idle_seconds(td_driver *driver) {
    pthread_mutex_lock(&driver->lock);
    double seconds = TAILQ_EMPTY(&driver->turns) ? td_now() - driver->last_turn_end : 0;
    pthread_mutex_unlock(&driver->lock);
    return seconds;
}

void td_driver_free(td_driver *driver, uint64_t handle) {
    if (!handle)
        return;
    turn mine;
    pthread_mutex_lock(&driver->lock);
    bool deferred = !TAILQ_EMPTY(&driver->turns) && td_vector_push(&driver->unwanted, handle);
    if (!deferred)
        await_turn(driver, &mine, NULL, NULL);
    pthread_mutex_unlock(&driver->lock);
    if (deferred)
        return;
    free_now(driver, handle);
    end_turn(driver, &mine, TD_OK);
}

td_status td_driver_finish(td_driver *driver, td_error *error) {
    turn mine;
    TD_TRY(begin_turn(driver, &mine, NULL, error));
    return end_turn(driver, &mine, td_process_finish(&driver->process, error));
}

/* Adds to the payload of `request`, and sends ahead what the window cannot hold. */
static td_status add_payload(td_driver *driver, td_request *request, const void *data, size_t size,
                             td_error *error) {
    TD_TRY(td_process_check(&driver->process, error));
    for (size_t done = 0; done < size;) {
        if (request->size == TD_WINDOW_BYTES) {
            td_reply reply;
            td_request append = {TD_REQUEST_APPEND, .size = TD_WINDOW_BYTES};
            TD_TRY(ask(driver, append, &reply, error));
            request->size = 0;
        }
        size_t part = TD_MIN(size - done, TD_WINDOW_BYTES - request->size);
        memcpy(driver->process.window + request->size, (const uint8_t *)data + done, part);
        request->size += part;
        done += part;
    }
    return TD_OK;
}

static td_status note_length(td_driver *driver, uint64_t batch, uint64_t length, td_error *error) {
    if (td_table_get(&driver->lengths, &batch, sizeof batch))
        return malformed(&driver->process, error);
    uint64_t *copy = td_duplicate(&length, sizeof length);
    if (copy && td_table_put(&driver->lengths, &batch, sizeof batch, copy))
        return TD_OK;
    td_free(copy);
    free_now(driver, batch);
    return td_out_of_memory(error);
}

/* Makes a request that creates something, with a payload in two parts. */
static td_status create(td_driver *driver, td_request request, td_bytes head, td_bytes tail,
                        uint64_t *out, td_error *error) {
    *out = 0;
    turn mine;
    td_reply reply;
    TD_TRY(begin_turn(driver, &mine, NULL, error));
    td_status status = add_payload(driver, &request, head.data, head.size, error);
    if (!status)
        status = add_payload(driver, &request, tail.data, tail.size, error);
    if (!status)
        status = ask(driver, request, &reply, error);
    if (!status && !reply.value)
        status = malformed(&driver->process, error);
    if (!status && request.kind == TD_REQUEST_RECORD)
        status = note_length(driver, reply.value, request.number, error);
    if (!status)
        *out = reply.value;
    return end_turn(driver, &mine, status);
}

td_status td_driver_allocate(td_driver *driver, size_t size, uint64_t *out, td_error *error) {
    td_request request = {TD_REQUEST_ALLOCATE, .number = size};
    return create(driver, request, (td_bytes){0}, (td_bytes){0}, out, error);
}

td_status td_driver_compile(td_driver *driver, const td_kernel_source *source, uint64_t *out,
                            td_error *error) {
    td_kernel_shape shape = {source->buffer_count, .texel_buffers = source->texel_buffers};
    memcpy(shape.group_size, source->group_size, sizeof shape.group_size);
    td_bytes head = {(const uint8_t *)&shape, sizeof shape};
    td_bytes text = {(const uint8_t *)source->text, strlen(source->text) + 1};
    return create(driver, (td_request){TD_REQUEST_COMPILE}, head, text, out, error);
}

td_status td_driver_record(td_driver *driver, const td_launch *launches, size_t count,
                           td_bytes parameters, uint64_t *out, td_error *error) {
    td_bytes head = {(const uint8_t *)launches, count * sizeof *launches};
    td_request request = {TD_REQUEST_RECORD, .number = count};
    return create(driver, request, head, parameters, out, error);
}

/* Writes `source`, or reads into `target`, a window at a time. */
static td_status transfer(td_driver *driver, uint64_t buffer, size_t offset, const uint8_t *source,
                          uint8_t *target, size_t size, td_error *error) {
    td_reply reply;
    TD_TRY(td_process_check(&driver->process, error));
    /* A transfer that does not fit must fail before its first part changes anything. */
    if (!size || size > TD_WINDOW_BYTES) {
        uint64_t range[] = {offset, size};
        td_request check = {TD_REQUEST_CHECK, buffer};
        TD_TRY(add_payload(driver, &check, range, sizeof range, error));
        TD_TRY(ask(driver, check, &reply, error));
    }
    for (size_t done = 0; done < size; done += TD_WINDOW_BYTES) {
        size_t part = TD_MIN(size - done, TD_WINDOW_BYTES);
        if (source)
            memcpy(driver->process.window, source + done, part);
        td_request_kind kind = source ? TD_REQUEST_WRITE : TD_REQUEST_READ;
        TD_TRY(ask(driver, (td_request){kind, buffer, offset + done, part}, &reply, error));
        if (target)
            memcpy(target + done, driver->process.window, part);
    }
    return TD_OK;
}

td_status td_driver_write(td_driver *driver, uint64_t buffer, size_t offset, const void *data,
                          size_t size, td_error *error) {
    turn mine;
    TD_TRY(begin_turn(driver, &mine, NULL, error));
    return end_turn(driver, &mine, transfer(driver, buffer, offset, data, NULL, size, error));
}

td_status td_driver_read(td_driver *driver, uint64_t buffer, size_t offset, void *data, size_t size,
                         td_error *error) {
    turn mine;
    TD_TRY(begin_turn(driver, &mine, NULL, error));
    return end_turn(driver, &mine, transfer(driver, buffer, offset, NULL, data, size, error));
}

static td_status run(td_driver *driver, uint64_t batch, const uint64_t *buffers, size_t slot_count,
                     const td_stop *stop, double *seconds, td_error *error) {
    TD_TRY(td_process_check(&driver->process, error));
    const uint64_t *length = td_table_get(&driver->lengths, &batch, sizeof batch);
    if (!length)
        return td_fail(error, TD_STALE_HANDLE, "the device has no such batch");
    TD_TRY(td_stop_check(stop, error));
    td_request request = {TD_REQUEST_RUN, batch, seconds != NULL};
    TD_TRY(add_payload(driver, &request, buffers, slot_count * sizeof *buffers, error));
    for (uint64_t done = 0;; request = (td_request){TD_REQUEST_RESUME}) {
        td_reply reply;
        TD_TRY(td_process_ask(&driver->process, request, INFINITY, stop, &reply, error));
        if (reply.value > TD_MIN(*length - done, TD_MAX_SUBMISSION_LAUNCHES) ||
            (!reply.value && *length))
            return malformed(&driver->process, error);
        for (size_t i = 0; seconds && i < reply.value; i++) {
            double time;
            memcpy(&time, driver->process.window + i * sizeof time, sizeof time);
            seconds[done + i] = isfinite(time) && time > 0 ? time : 0;
        }
        done += reply.value;
        if (done == *length)
            return TD_OK;
        TD_TRY(td_stop_check(stop, error));
    }
}

td_status td_driver_run(td_driver *driver, uint64_t batch, const uint64_t *buffers,
                        size_t slot_count, const td_stop *stop, double *seconds, td_error *error) {
    turn mine;
    TD_TRY(begin_turn(driver, &mine, stop, error));
    return end_turn(driver, &mine, run(driver, batch, buffers, slot_count, stop, seconds, error));
}

static td_status run_native(td_driver *driver, const td_native_kernel *kernel,
                            const td_native_grid *grid, td_bytes arguments, const td_stop *stop,
                            uint32_t *compiled, td_error *error) {
    td_reply reply;
    td_request select = {TD_REQUEST_SELECT, .number = kernel->language};
    TD_TRY(td_stop_check(stop, error));
    TD_TRY(add_payload(driver, &select, kernel->entry, strlen(kernel->entry) + 1, error));
    TD_TRY(add_payload(driver, &select, kernel->code.data, kernel->code.size, error));
    TD_TRY(td_process_ask(&driver->process, select, REQUEST_SECONDS, stop, &reply, error));
    *compiled += reply.value != 0;
    td_request launch = {TD_REQUEST_LAUNCH};
    TD_TRY(td_stop_check(stop, error));
    TD_TRY(add_payload(driver, &launch, grid, sizeof *grid, error));
    TD_TRY(add_payload(driver, &launch, arguments.data, arguments.size, error));
    return td_process_ask(&driver->process, launch, INFINITY, stop, &reply, error);
}

td_status td_driver_run_native(td_driver *driver, const td_native_kernel *kernel,
                               const td_native_grid *grid, const td_native_argument *arguments,
                               size_t count, const td_stop *stop, uint32_t *compiled,
                               td_error *error) {
    turn mine;
    td_bytes bytes = {(const uint8_t *)arguments, count * sizeof *arguments};
    TD_TRY(begin_turn(driver, &mine, stop, error));
    return end_turn(driver, &mine, run_native(driver, kernel, grid, bytes, stop, compiled, error));
}

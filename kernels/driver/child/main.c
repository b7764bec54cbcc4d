/* The request loop of a device program. */
#include "kernels/driver/child/native.h"
#include "kernels/driver/child/objects.h"
#include "kernels/driver/child/settings.h"
#include "runtime/base/text.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <unistd.h>

static uint8_t *window;
static td_candidate candidates[TD_MAX_DRIVER_DEVICES];
static size_t candidate_count;
static bool opened, timed;
static pid_t parent;

/* Ends this process with the server, whatever the main thread is stuck in. The socket tells at
 * once, unless a fork of the server holds it. PR_SET_PDEATHSIG would follow the thread that started
 * us. */
static void *watch_parent(void *unused) {
    (void)unused;
    struct pollfd watch = {.fd = TD_SOCKET_DESCRIPTOR};
    do
        atomic_fetch_add(td_window_pulse(window), 1);
    while (getppid() == parent && poll(&watch, 1, TD_PULSE_MILLISECONDS) <= 0);
    _exit(0);
}

/* The least that the Vulkan specification allows, which is what portable kernels must fit. */
static void weaken(td_driver_info *info) {
    static const uint32_t group_size[] = {128, 128, 64};
    /* Without NaN a device would be given no floating-point work, and little would be tested. */
    info->features &= TD_FEATURE_NAN;
    info->max_group_items = TD_MIN(info->max_group_items, 128);
    for (int axis = 0; axis < 3; axis++) {
        info->max_group_size[axis] = TD_MIN(info->max_group_size[axis], group_size[axis]);
        info->max_groups[axis] = TD_MIN(info->max_groups[axis], 65535);
    }
    info->shared_bytes = TD_MIN(info->shared_bytes, 16384);
    info->max_texels = TD_MIN(info->max_texels, 65536);
    info->device.max_buffers = 4;
    info->device.max_buffer_bytes = TD_MIN(info->device.max_buffer_bytes, (uint64_t)128 << 20);
}

static int listing_order(const void *left, const void *right) {
    const td_candidate *a = left, *b = right;
    if (a->info.device.software != b->info.device.software)
        return a->info.device.software ? 1 : -1;
    if (a->rank != b->rank)
        return a->rank - b->rank;
    int by_name = strcmp(a->info.device.name, b->info.device.name);
    return by_name ? by_name : (a->order > b->order) - (a->order < b->order);
}

static td_status find_devices(td_error *error) {
    TD_TRY(td_backend_list(candidates, &candidate_count, error));
    if (!candidate_count)
        return td_fail(error, TD_NOT_FOUND, "no %s device was found", td_backend_name);
    for (size_t i = 0; i < candidate_count; i++) {
        td_device_info *device = &candidates[i].info.device;
        candidates[i].order = i;
        device->max_buffers = TD_MIN(device->max_buffers, TD_MAX_KERNEL_BUFFERS);
        device->max_buffer_bytes = TD_MIN(device->max_buffer_bytes, device->memory_bytes) / 4 * 4;
        if (td_setting_on("TENSORD_WEAK_DEVICE"))
            weaken(&candidates[i].info);
    }
    qsort(candidates, candidate_count, sizeof *candidates, listing_order);
    return TD_OK;
}

static td_status list_devices(uint64_t *count, td_error *error) {
    TD_TRY(find_devices(error));
    for (size_t i = 0; i < candidate_count; i++)
        ((td_device_info *)window)[i] = candidates[i].info.device;
    *count = candidate_count;
    return TD_OK;
}

static td_status open_device(uint64_t index, td_error *error) {
    TD_TRY(find_devices(error));
    if (index >= candidate_count)
        return td_fail(error, TD_NOT_FOUND, "there is no %s device %zu: the last is number %zu",
                       td_backend_name, (size_t)index, candidate_count - 1);
    TD_TRY(td_backend_open(&candidates[index], td_setting_on("TENSORD_WEAK_DEVICE"), error));
    td_objects_open(&candidates[index].info);
    *(td_driver_info *)window = candidates[index].info;
    opened = true;
    return TD_OK;
}

static td_status serve_device(const td_request *request, td_bytes payload, uint64_t *value,
                              td_error *error) {
    const uint64_t *numbers = (const uint64_t *)payload.data;
    td_backend_buffer *buffer;
    switch (request->kind) {
    case TD_REQUEST_CLOSE:
        td_native_close();
        td_objects_close();
        td_backend_close();
        return TD_OK;
    case TD_REQUEST_ALLOCATE: return td_objects_allocate(request->number, value, error);
    case TD_REQUEST_CHECK:
        return td_objects_range(request->handle, numbers[0], numbers[1], &buffer, error);
    case TD_REQUEST_WRITE:
        TD_TRY(td_objects_range(request->handle, request->number, request->size, &buffer, error));
        return td_backend_write(buffer, request->number, window, request->size, error);
    case TD_REQUEST_READ:
        TD_TRY(td_objects_range(request->handle, request->number, request->size, &buffer, error));
        return td_backend_read(buffer, request->number, window, request->size, error);
    case TD_REQUEST_COMPILE: {
        const td_kernel_shape *shape = (const td_kernel_shape *)payload.data;
        return td_objects_compile((const char *)(shape + 1), shape, value, error);
    }
    case TD_REQUEST_RECORD: {
        size_t head = request->number * sizeof(td_launch);
        td_bytes parameters = {payload.data + head, payload.size - head};
        return td_objects_record((const td_launch *)payload.data, request->number, parameters,
                                 value, error);
    }
    case TD_REQUEST_RUN:
        timed = request->number;
        TD_TRY(td_objects_bind(request->handle, numbers, payload.size / sizeof *numbers, error));
        __attribute__((fallthrough));
    case TD_REQUEST_RESUME: return td_objects_submit(timed ? (double *)window : NULL, value, error);
    case TD_REQUEST_FREE: td_objects_free(request->handle); return TD_OK;
    case TD_REQUEST_SELECT: return td_native_select(request->number, payload, value, error);
    case TD_REQUEST_LAUNCH: return td_native_launch(payload, error);
    default: return td_fail(error, TD_PROTOCOL_ERROR, "unknown request");
    }
}

static td_status serve(const td_request *request, uint64_t *value, td_error *error) {
    static td_text earlier; /* the part of a payload that was sent ahead */
    td_bytes payload = {window, request->size};
    if (earlier.size || request->kind == TD_REQUEST_APPEND) {
        td_text_append(&earlier, window, request->size);
        payload = td_text_bytes(&earlier);
    }
    td_status status = td_text_check(&earlier, error);
    if (!status && request->kind == TD_REQUEST_APPEND)
        return TD_OK;
    if (!status && opened)
        status = serve_device(request, payload, value, error);
    else if (!status)
        status = request->kind == TD_REQUEST_LIST ? list_devices(value, error)
                                                  : open_device(request->number, error);
    td_text_free(&earlier);
    /* Nobody looks at the reply to FREE, so its complaints wait for the next request. */
    if (request->kind != TD_REQUEST_FREE && status != TD_DEVICE_LOST &&
        td_backend_complaints(error))
        return error->status;
    return status;
}

static bool attach(void) {
    parent = getppid();
    /* A stopped process must wake to see that the server has gone. Otherwise this does nothing. */
    prctl(PR_SET_PDEATHSIG, SIGCONT);
    window =
        mmap(NULL, TD_SHARED_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, TD_WINDOW_DESCRIPTOR, 0);
    close(TD_WINDOW_DESCRIPTOR);
    pthread_t watcher;
    return window != MAP_FAILED && !fcntl(TD_SOCKET_DESCRIPTOR, F_SETFD, FD_CLOEXEC) &&
           !pthread_create(&watcher, NULL, watch_parent, NULL) && !pthread_detach(watcher);
}

int main(int count, char **arguments) {
    if (count != 2 || strcmp(arguments[1], TD_DRIVER_PROTOCOL) != 0 || !attach()) {
        fprintf(stderr, "This program serves %s devices to tensord %s, which starts it.\n",
                td_backend_name, TD_VERSION);
        return 2;
    }
    /* A driver's chatter on a closed standard error must not cost us the device. */
    signal(SIGPIPE, SIG_IGN);
    for (;;) {
        td_request request;
        ssize_t size = recv(TD_SOCKET_DESCRIPTOR, &request, sizeof request, 0);
        if (size < 0 && errno == EINTR)
            continue;
        if (size != sizeof request)
            _exit(0);
        td_error error;
        td_reply reply = {0};
        reply.status = serve(&request, &reply.value, &error);
        if (reply.status) {
            reply.size = strlen(error.message);
            memcpy(window, error.message, reply.size);
        }
        while (send(TD_SOCKET_DESCRIPTOR, &reply, sizeof reply, 0) < 0 && errno == EINTR)
            continue;
        if (request.kind == TD_REQUEST_CLOSE)
            return 0;
    }
}

/* For LeakSanitizer: what drivers allocate and keep is not ours to free. */
// NOLINTBEGIN(bugprone-reserved-identifier)
TD_PUBLIC const char *__lsan_default_suppressions(void);
const char *__lsan_default_suppressions(void) {
    return "leak:libpocl\nleak:libLLVM\nleak:libclang\nleak:liboclgrind\nleak:libOpenCL\n"
           "leak:libvulkan\nleak:libVkLayer\n";
}

TD_PUBLIC const char *__lsan_default_options(void);
const char *__lsan_default_options(void) {
    return "print_suppressions=0";
}
// NOLINTEND(bugprone-reserved-identifier)

/* The interface of a device. Every call may be made from any thread, and returns when it is done.
 */
#ifndef TD_DEVICE_DEVICE_H
#define TD_DEVICE_DEVICE_H

#include "kernels/device/buffer.h"
#include "kernels/device/info.h"
#include "kernels/device/launch.h"
#include "kernels/device/peak.h"
#include "kernels/primitive/command.h"
#include "runtime/base/stop.h"

/* Commands that run in order, over numbered slots that each run fills with buffers. */
typedef struct td_command_list {
    const td_command *commands;
    size_t count, slot_count;
    /* For each slot, NULL or the buffer that every run will put there. Its contents never change,
     * and it outlives the program, so a device may repack it once and share that by the buffer's
     * id with other programs. */
    td_buffer *const *constants;
} td_command_list;

/* A command list, made ready to run. A device's own struct starts with this one. */
typedef struct td_program {
    uint32_t compiled; /* kernels that the device did not have yet when this was prepared */
} td_program;

typedef struct td_run {
    td_buffer *const *slots; /* on this device; NULL for a slot that no command uses */
    const td_stop *stop;     /* may be NULL */
    double *seconds;         /* if not NULL, receives the time of each command */
    size_t failed;           /* out: the command that trapped */
} td_run;

/* A search for the tile and group sizes that suit a device. */
typedef struct td_search {
    const td_stop *stop; /* may be NULL. Classes of shape that were finished stay so */
    bool again;          /* also search the classes that have a winner already */
    /* If not NULL, called on the caller's thread at the start and after each candidate. */
    void (*progress)(void *context, uint32_t done, uint32_t total);
    void *context;
    td_text *summary; /* if not NULL, receives a line for each class of shape */
} td_search;

typedef struct td_device_calls {
    /* Sets `host` or `handle` for buffer->capacity bytes, which is never 0. Use td_buffer_create.
     */
    td_status (*allocate)(td_device *device, td_buffer *buffer, td_error *error);
    void (*free)(td_device *device, td_buffer *buffer);
    td_status (*write)(td_device *device, td_buffer *buffer, size_t offset, const void *data,
                       size_t size, td_error *error);
    td_status (*read)(td_device *device, const td_buffer *buffer, size_t offset, void *data,
                      size_t size, td_error *error);
    /* NULL if the device runs the command correctly, else a lasting string that says why it does
     * not. The caller has kept to max_buffers and max_buffer_bytes. The cpu declines nothing. */
    const char *(*declines)(const td_device *device, const td_command *command);
    /* Keeps no pointer into `list`. Several threads may run one program at once. */
    td_status (*prepare)(td_device *device, const td_command_list *list, td_program **out,
                         td_error *error);
    td_status (*run)(td_device *device, td_program *program, td_run *run, td_error *error);
    void (*discard)(td_device *device, td_program *program);
    /* Appends the source of the kernels that one of a program's commands runs. May be NULL. */
    void (*print_source)(td_device *device, const td_program *program, size_t command,
                         td_text *out);
    /* Runs a user's kernel. The cpu declines only native ones. */
    td_status (*launch)(td_device *device, td_kernel_launch *launch, td_error *error);
    /* Searches to the end, and keeps the winners for later programs and later processes. Other
     * calls go on meanwhile. NULL for a device with nothing to search. */
    td_status (*tune)(td_device *device, const td_search *search, td_error *error);
    /* Runs a kernel that shows its limits. A type that it lacks is TD_UNSUPPORTED. */
    td_status (*peak)(td_device *device, td_peak_run *run, td_error *error);
    /* True once the device has failed for good. Calls then give TD_DEVICE_LOST; free, discard and
     * close still work. */
    bool (*lost)(const td_device *device);
    /* Frees the device's own struct. Use td_device_close. */
    void (*close)(td_device *device);
} td_device_calls;

/* A device's own struct starts with this one, zeroed but for `calls` and `info`. */
struct td_device {
    const td_device_calls *calls;
    td_device_info info;
    td_buffer_pool pool;
    _Atomic int64_t backlog; /* estimated nanoseconds of the work that the scheduler has given it */
};

/* Accepts NULL. Its buffers and programs must be gone. */
void td_device_close(td_device *device);

#endif

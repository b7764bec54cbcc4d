/* Runs calls of verified modules on devices. The layers above see this, measure/ and jobs/jobs.h.
 */
#ifndef TD_SCHED_SCHED_H
#define TD_SCHED_SCHED_H

#include "kernels/device/info.h"
#include "runtime/base/stop.h"
#include "runtime/vm/value.h"

#include <tensord/event.h>

/* ---- The engine owns the devices. It is safe across threads, and outlives all that follows. ----
 */

typedef struct td_engine td_engine;

/* `threads` is for the cpu device; 0 is one for each core. Starts no other device. */
TD_MUST_USE td_status td_engine_create(int threads, td_engine **out, td_error *error);
void td_engine_destroy(td_engine *engine);

#define TD_MAX_DEVICES 17

typedef struct td_device_list {
    size_t count, note_count;
    td_device_info devices[TD_MAX_DEVICES];
    char notes[2][512]; /* for each kind without a device: why, and what to install */
} td_device_list;

/* The first use asks the drivers, which takes a while. The list never changes. */
const td_device_list *td_engine_devices(td_engine *engine);

typedef struct td_device_usage {
    const char *id;
    size_t bytes, restarts;
} td_device_usage;

/* Of the devices that have been started, at most TD_MAX_DEVICES. Returns how many. Never waits. */
size_t td_engine_usage(td_engine *engine, td_device_usage *out);

uint64_t td_engine_host_memory(const td_engine *engine);

/* "cpu", "opencl" or "vulkan". */
const char *td_device_kind_name(td_device_kind kind);

/* ---- A tensor is a view of a storage, and is the td_object in a value of TD_KIND_TENSOR. ----
 *
 * One thread uses a td_tensor at a time; aliases of it may be used by others. While a task that
 * writes tensors has a storage, nobody else may use that storage. */

typedef struct td_tensor td_tensor;

typedef struct td_tensor_info {
    td_dtype dtype;
    int rank;
    int64_t shape[TD_MAX_RANK];
    size_t bytes;
    const void *storage; /* equal for tensors that share elements */
    uint32_t mark;
} td_tensor_info;

/* A tensor on the host. The caller fills all of *data, in C order, before any other use of it; a
 * bool must be 0 or 1. Checks the type, rank and sizes. */
TD_MUST_USE td_status td_tensor_create(td_engine *engine, td_dtype dtype, int rank,
                                       const int64_t *shape, td_tensor **out, void **data,
                                       td_error *error);

/* Another tensor with the same elements. Never waits, and is allowed while a task has the storage.
 */
TD_MUST_USE td_status td_tensor_alias(const td_tensor *tensor, td_tensor **out, td_error *error);

/* Sets what the tensor hands down to its views and aliases: a number of the caller's, which is 0 in
 * a new tensor, and whether a write through it is TD_PERMISSION_DENIED. */
void td_tensor_restrict(td_tensor *tensor, uint32_t mark, bool read_only);

/* Accepts NULL. May wait for a device. */
void td_tensor_release(td_tensor *tensor);

/* Never waits, and is allowed while a task has the storage. */
td_tensor_info td_tensor_describe(const td_tensor *tensor);

/* The id of the device where the tensor lives. */
const char *td_tensor_device(const td_tensor *tensor);

/* Moves the storage to the named device. May wait for it. "auto" leaves it where it is. */
TD_MUST_USE td_status td_tensor_move(td_tensor *tensor, const char *device, td_error *error);

/* The elements in C order on the host. Later writes to the tensor do not change them, and any
 * thread may release them. */
typedef struct td_snapshot {
    td_bytes bytes;
    void *owner;
} td_snapshot;

/* May wait for a device. */
TD_MUST_USE td_status td_tensor_read(td_tensor *tensor, td_snapshot *out, td_error *error);
void td_snapshot_release(void *owner);

/* All that this thread has moved to and from devices. */
uint64_t td_bytes_transferred(void);

/* ---- An instance is a module with its constants and plans on an engine. Safe across threads. ----
 */

typedef struct td_instance td_instance;

/* Retains the module. */
TD_MUST_USE td_status td_instance_create(td_engine *engine, td_module *module, td_instance **out,
                                         td_error *error);
td_instance *td_instance_retain(td_instance *instance);

/* Accepts NULL. Tasks and tensors keep alive what they need. May wait for a device. */
void td_instance_release(td_instance *instance);
const td_module *td_instance_module(const td_instance *instance);

/* ---- A task is one call. One thread uses it at a time. ---- */

typedef struct td_task td_task;

typedef struct td_task_options {
    const char *device; /* NULL for "auto" */
    bool strict;        /* a step that the device declines is TD_UNSUPPORTED */
    bool report;        /* list and time the steps */
    bool trace;         /* with `report`: also list the events, and the steps' sources */
    bool keep;          /* its results will stay where they are made */
    bool native;        /* it may launch kernels that cannot be verified */
    uint64_t budget;    /* exec units */
    uint32_t max_depth;
    td_heap *heap;                /* of the arguments and the result; outlives the task */
    const td_stop *stop;          /* may be NULL; outlives the task */
    struct td_services *services; /* likewise */
} td_task_options;

/* A step of a plan that ran more than once in the call is listed once. */
typedef struct td_report_step {
    char device[16];
    char *operations; /* fused into this step, separated by spaces: "conv add maximum" */
    char *reason;     /* for the device */
    char *source;     /* of its kernels, if it is traced and has any; else NULL */
    uint64_t bytes;   /* that a run writes */
    uint64_t runs;
    double seconds; /* of all runs */
} td_report_step;

typedef struct td_report {
    uint64_t units;
    double seconds;    /* spent running, without pauses */
    uint32_t planned;  /* plans that were not cached */
    uint32_t compiled; /* device kernels that were not loaded yet */
    size_t step_count;
    td_report_step *steps;
    uint64_t memory;      /* bytes of the tensors that its largest plan uses at once */
    uint64_t transferred; /* bytes to and from devices */
    size_t event_count;
    td_report_event *events;
} td_report;

/* Takes over the arguments, one of each parameter's type, even on failure, and checks tensors
 * against the element types and shapes that the parameters declare. Never waits. */
TD_MUST_USE td_status td_task_create(td_instance *instance, uint32_t function,
                                     const td_value *arguments, const td_task_options *options,
                                     td_task **out, td_error *error);

/* As td_call_run, and may wait for devices. Once it has finished or failed, the result's tensors
 * and all that the call wrote in place are computed. Release the result before the task. */
TD_MUST_USE td_status td_task_run(td_task *task, uint64_t slice, bool *finished, td_value *result,
                                  td_error *error);

/* Lives as long as the task. */
const td_report *td_task_report(td_task *task);

/* Accepts NULL, and a task that has not finished. */
void td_task_destroy(td_task *task);

#endif

/* What a device program must provide to the shared request loop. It serves one device, from one
 * thread, and gets only arguments that have been checked against the device's limits. Every call
 * returns with the device idle. */
#ifndef TD_CHILD_BACKEND_H
#define TD_CHILD_BACKEND_H

#include "kernels/driver/protocol.h"

typedef struct td_backend_buffer td_backend_buffer;
typedef struct td_backend_kernel td_backend_kernel;
typedef struct td_backend_batch td_backend_batch;
typedef struct td_backend_native td_backend_native;

typedef struct td_candidate {
    td_driver_info info;
    int rank;     /* among hardware devices, the lowest is listed first */
    size_t order; /* in which the driver listed it */
    void *device;
} td_candidate;

/* A launch within a batch. */
typedef struct td_dispatch {
    td_launch launch;
    td_backend_kernel *kernel;
    td_kernel_shape shape;
    td_backend_buffer *buffers[TD_MAX_KERNEL_BUFFERS];
    bool rebound; /* `buffers` changed since the step last ran */
} td_dispatch;

/* An argument of a native kernel. */
typedef struct td_argument {
    td_native_argument value;
    size_t position;           /* from 1 */
    td_backend_buffer *buffer; /* NULL for a number or an empty array */
} td_argument;

extern const char td_backend_name[];

/* Describes the usable devices, at most TD_MAX_DRIVER_DEVICES, in zeroed entries. May find none. */
TD_MUST_USE td_status td_backend_list(td_candidate *out, size_t *count, td_error *error);

/* Uses no more than the candidate's info, which may have been lowered and outlives the device. */
TD_MUST_USE td_status td_backend_open(const td_candidate *candidate, bool weak, td_error *error);
void td_backend_close(void);

/* Fails if a validation layer has complained since the last such call. */
TD_MUST_USE td_status td_backend_complaints(td_error *error);

/* What the next four put in *out is freed by the caller, even if they fail. A new buffer is all
 * zeros. Source text ends with a zero byte, and reads no file. */
TD_MUST_USE td_status td_backend_allocate(size_t size, td_backend_buffer **out, td_error *error);
TD_MUST_USE td_status td_backend_compile(const char *text, const td_kernel_shape *shape,
                                         td_backend_kernel **out, td_error *error);
TD_MUST_USE td_status td_backend_record(const td_dispatch *steps, size_t count, td_bytes parameters,
                                        td_backend_batch **out, td_error *error);
TD_MUST_USE td_status td_backend_compile_native(const td_native_kernel *source,
                                                td_backend_native **out, td_error *error);

/* None accepts NULL. */
void td_backend_free_buffer(td_backend_buffer *buffer);
void td_backend_free_kernel(td_backend_kernel *kernel);
void td_backend_free_batch(td_backend_batch *batch);
void td_backend_free_native(td_backend_native *kernel);

/* `size` is not 0. */
TD_MUST_USE td_status td_backend_write(td_backend_buffer *buffer, size_t offset, const void *data,
                                       size_t size, td_error *error);
TD_MUST_USE td_status td_backend_read(td_backend_buffer *buffer, size_t offset, void *data,
                                      size_t size, td_error *error);

/* Runs the steps from `first` to before `end`. If not NULL, seconds[0] is for step `first`. */
TD_MUST_USE td_status td_backend_submit(td_backend_batch *batch, const td_dispatch *steps,
                                        size_t first, size_t end, double *seconds, td_error *error);

/* Checks the grid and the arguments itself. */
TD_MUST_USE td_status td_backend_launch_native(td_backend_native *kernel,
                                               const td_native_grid *grid,
                                               const td_argument *arguments, size_t count,
                                               td_error *error);

#endif

/* The buffers, kernels and batches of the open device, by handle. Checks all that it is given. */
#ifndef TD_CHILD_OBJECTS_H
#define TD_CHILD_OBJECTS_H

#include "kernels/driver/child/backend.h"

/* `info` stays valid until td_objects_close, which frees every object. */
void td_objects_open(const td_driver_info *info);
void td_objects_close(void);

TD_MUST_USE td_status td_objects_allocate(uint64_t size, uint64_t *out, td_error *error);
TD_MUST_USE td_status td_objects_compile(const char *text, const td_kernel_shape *shape,
                                         uint64_t *out, td_error *error);
TD_MUST_USE td_status td_objects_record(const td_launch *launches, size_t count,
                                        td_bytes parameters, uint64_t *out, td_error *error);

/* Ignores a handle that is not there. */
void td_objects_free(uint64_t handle);

/* Finds a buffer that has `size` bytes at `offset`. */
TD_MUST_USE td_status td_objects_range(uint64_t handle, uint64_t offset, uint64_t size,
                                       td_backend_buffer **out, td_error *error);

/* Begins a run of the batch. Freeing anything ends it. */
TD_MUST_USE td_status td_objects_bind(uint64_t handle, const uint64_t *buffers, size_t slot_count,
                                      td_error *error);

/* Makes the run's next submission, and tells how many launches it had. */
TD_MUST_USE td_status td_objects_submit(double *seconds, uint64_t *count, td_error *error);

#endif

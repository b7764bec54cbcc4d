/* Checking a launch against what a native kernel declares. Messages name the parameter. */
#ifndef TD_CHILD_ARGUMENTS_H
#define TD_CHILD_ARGUMENTS_H

#include "kernels/driver/child/backend.h"
#include "runtime/base/dtype.h"

/* The element type of a struct, or of anything else that any array may stand for. */
#define TD_ANY_DTYPE TD_DTYPE_COUNT

/* Writes the argument to `out` as a `dtype`. Refuses an array, a float for an integer, and an
 * integer that does not fit. */
TD_MUST_USE td_status td_argument_convert(const td_argument *argument, const char *name,
                                          td_dtype dtype, void *out, td_error *error);

/* Refuses a number, and an array that a kernel would misread as elements of `dtype`. */
TD_MUST_USE td_status td_argument_check_array(const td_argument *argument, const char *name,
                                              td_dtype dtype, td_error *error);

/* Refuses a group that the device cannot run. */
TD_MUST_USE td_status td_group_check(const td_driver_info *limits, const uint64_t *group,
                                     td_error *error);

/* Refuses a grid whose group is given and differs from the one that the kernel states. */
TD_MUST_USE td_status td_group_check_stated(const td_native_grid *grid, const uint64_t *stated,
                                            td_error *error);

/* Refuses items that do not make whole groups. */
TD_MUST_USE td_status td_group_check_whole(const td_native_grid *grid, const uint64_t *group,
                                           td_error *error);

TD_MUST_USE td_status td_shared_memory_check(const td_driver_info *limits, double bytes,
                                             td_error *error);

#endif

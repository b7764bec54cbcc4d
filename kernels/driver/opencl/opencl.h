/* What the files of the OpenCL back end share. */
#ifndef TD_OPENCL_OPENCL_H
#define TD_OPENCL_OPENCL_H

#include "kernels/driver/child/backend.h"
#include "runtime/base/text.h"

#define CL_TARGET_OPENCL_VERSION 120
#include <CL/cl.h>

typedef struct td_opencl_state {
    const td_driver_info *info;
    cl_device_id device;
    cl_context context;
    cl_command_queue queue; /* in order, so each launch sees what the earlier ones wrote */
    bool exact_division;
    const char *latest_standard; /* the option for OpenCL C past 1.2; NULL if there is none */
} td_opencl_state;

extern td_opencl_state td_opencl;

struct td_backend_buffer {
    cl_mem memory;
};

struct td_backend_kernel {
    cl_program program;
    cl_kernel kernel;
};

TD_MUST_USE td_status td_opencl_check(cl_int code, const char *action, td_error *error);

/* For the result of a wait. */
TD_MUST_USE td_status td_opencl_check_completion(cl_int code, td_error *error);

/* Builds from source, past our own cache. The caller releases *out, even after a failure. */
TD_MUST_USE td_status td_opencl_build(const char *text, const char *options, cl_program *out,
                                      td_error *error);
TD_MUST_USE td_status td_opencl_inquire(cl_kernel kernel, cl_kernel_work_group_info property,
                                        size_t size, void *out, td_error *error);

/* Appends a quicker equivalent of `source` for PoCL, and the options it needs. False if it cannot.
 */
bool td_pocl_abridge(const char *source, td_text *text, td_text *options);

#endif

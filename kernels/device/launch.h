/* One run of a user's kernel over a grid of work-items. */
#ifndef TD_DEVICE_LAUNCH_H
#define TD_DEVICE_LAUNCH_H

#include "kernels/device/buffer.h"
#include "kernels/primitive/view.h"
#include "runtime/base/stop.h"
#include "runtime/vm/value.h"

#define TD_MAX_GROUP_ITEMS 1024

/* Arguments may share a buffer, and overlap in it. */
typedef struct td_launch_argument {
    td_kind kind;      /* TD_KIND_BOOL, TD_KIND_INT, TD_KIND_FLOAT or TD_KIND_TENSOR */
    td_value value;    /* of a number */
    td_buffer *buffer; /* on the device; only one that the kernel cannot write is ever shared */
    td_dtype dtype;
    td_view view; /* within the buffer. For a native kernel it is dense, from offset 0 */
} td_launch_argument;

/* Source code that cannot be verified. */
typedef struct td_native_source {
    const char *language; /* "opencl", "glsl" or "spirv" */
    const char *entry;
    td_bytes code;
} td_native_source;

/* Whoever makes one has checked it: the arguments fit a bytecode kernel's parameters, and the grid
 * has from 1 to 2^62 items. */
typedef struct td_kernel_launch {
    const td_native_source *native; /* if NULL, the kernel is `function` of `module` */
    const td_module *module;
    uint32_t function;
    int dimensions; /* 1 to 3; the sizes past them are 1 */
    int64_t items[3];
    int64_t group[3]; /* divides `items`; all 0 if the kernel cannot tell how items are grouped */
    size_t argument_count;
    const td_launch_argument *arguments;
    uint64_t budget;     /* exec units for all items together; past it comes TD_LIMIT_EXCEEDED */
    const td_stop *stop; /* may be NULL */
    td_text *source; /* if not NULL, receives the source that a bytecode kernel was lowered to */

    /* Out. After a trap the error has its place, and the arrays may hold part of the work. */
    uint64_t units;       /* spent; off the cpu, an estimate */
    uint32_t compiled;    /* kernels that the device did not have yet */
    const char *declined; /* if set, with TD_OK: a lasting reason, and no array has changed */
} td_kernel_launch;

#endif

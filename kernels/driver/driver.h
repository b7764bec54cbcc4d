/* An OpenCL or Vulkan driver with its compiler, in a child process.
 *
 * Any thread may call; calls take turns. The child ends when this process does. If it dies, or is
 * killed for running past a td_stop, this and every later call gives TD_DEVICE_LOST. */
#ifndef TD_DRIVER_DRIVER_H
#define TD_DRIVER_DRIVER_H

#include "kernels/device/info.h"
#include "runtime/base/memory.h"
#include "runtime/base/stop.h"

#define TD_MAX_KERNEL_BUFFERS 16
#define TD_MAX_PARAMETER_BYTES 4096

enum {
    TD_FEATURE_INT8 = 1,  /* 8-bit integers, in buffers and in arithmetic */
    TD_FEATURE_INT16 = 2, /* the same for 16 bits */
    TD_FEATURE_INT64 = 4,
    TD_FEATURE_FLOAT64 = 8,
    TD_FEATURE_NAN = 16,      /* float32 NaN, infinity and the sign of zero are kept */
    TD_FEATURE_ATOMIC64 = 32, /* all atomics on 64-bit integers, in buffers and shared memory */
    TD_FEATURE_FLOAT16 = 64,  /* in arithmetic */
};

/* TENSORD_WEAK_DEVICE=1 lowers the limits to the least that the specifications allow, and sends
 * all transfers through staging memory. Of the features, only TD_FEATURE_NAN stays. A launch past
 * the limits reported here is refused. */
typedef struct td_driver_info {
    td_device_info device; /* max_buffers is that of one kernel */
    unsigned features;
    uint32_t max_group_items, max_group_size[3], max_groups[3];
    uint32_t shared_bytes;
    uint32_t vector_width; /* float32 lanes that the device prefers; 1 on most GPUs */
    uint32_t
        max_iterations;  /* of all loops in one work-item, if the driver cuts them off; else 0 */
    uint32_t max_texels; /* that a kernel can read of one buffer; 0 if the device has none */
} td_driver_info;

/* In OpenCL C 1.2 the entry is `kernel void td_main(global T *buffer, ..., constant uint
 * *parameters)`. In GLSL 450, for Vulkan 1.1, it is `main`; in set 0, binding 0 is a uniform block
 * with the parameters, and the storage buffers are bindings 1 and up. The source states the group
 * size. */
typedef struct td_kernel_source {
    const char *text;
    uint32_t buffer_count;
    uint32_t group_size[3];
    /* A bit for each buffer that GLSL declares as a textureBuffer, of four floats a texel. It
     * must hold at least one. GPUs read these through their texture caches. */
    uint32_t texel_buffers;
} td_kernel_source;

/* Each launch sees all that the ones before it wrote. One buffer may fill several of its slots. */
typedef struct td_launch {
    uint64_t kernel;
    uint32_t groups[3];                         /* none is 0 */
    uint32_t slots[TD_MAX_KERNEL_BUFFERS];      /* for each of the kernel's buffers */
    uint32_t parameter_offset, parameter_bytes; /* within the batch's parameters */
    double work; /* rough arithmetic operations, so that no submission trips a watchdog */
} td_launch;

typedef enum td_language { TD_LANGUAGE_OPENCL, TD_LANGUAGE_GLSL, TD_LANGUAGE_SPIRV } td_language;

/* A kernel as its author wrote it, with whatever parameters it declares. */
typedef struct td_native_kernel {
    td_language language;
    const char *entry; /* empty for the only one */
    td_bytes code;
} td_native_kernel;

typedef struct td_native_grid {
    uint64_t dimensions; /* 1 to 3; the sizes past them are 1 */
    uint64_t items[3];   /* none is 0 */
    uint64_t group[3];   /* all 0 to leave it to the kernel or the driver */
} td_native_grid;

enum { TD_NATIVE_INTEGER, TD_NATIVE_FLOAT, TD_NATIVE_ARRAY };

typedef struct td_native_argument {
    uint32_t kind, dtype;
    union {
        int64_t integer;
        double real;
        uint64_t buffer; /* 0 for an empty array */
    };
    uint64_t size; /* an array's bytes, from the start of its buffer */
} td_native_argument;

typedef struct td_driver td_driver;

/* Fills up to `capacity` entries. With no device, fails with TD_NOT_FOUND and says what to install.
 */
TD_MUST_USE td_status td_driver_list(td_device_kind kind, td_device_info *out, size_t capacity,
                                     size_t *count, td_error *error);

/* A device that is not there is TD_NOT_FOUND, as above. */
TD_MUST_USE td_status td_driver_open(td_device_kind kind, uint32_t index, td_driver **out,
                                     td_error *error);

/* Accepts NULL. Frees all that the driver still holds. */
void td_driver_close(td_driver *driver);

/* Ends the child and tells whether it ended cleanly, which covers what sanitizers and validation
 * layers find at the end. Only td_driver_close is of use afterwards. */
TD_MUST_USE td_status td_driver_finish(td_driver *driver, td_error *error);

const td_driver_info *td_driver_describe(const td_driver *driver);
bool td_driver_lost(td_driver *driver);

/* Since the last call ended; 0 during one. Never waits for it. */
double td_driver_idle_seconds(td_driver *driver);

/* Handles are never 0. `size` is a multiple of 4; transfers may have any offset and size. A new
 * buffer holds zeros. A full device is TD_LIMIT_EXCEEDED. */
TD_MUST_USE td_status td_driver_allocate(td_driver *driver, size_t size, uint64_t *out,
                                         td_error *error);
TD_MUST_USE td_status td_driver_write(td_driver *driver, uint64_t buffer, size_t offset,
                                      const void *data, size_t size, td_error *error);
TD_MUST_USE td_status td_driver_read(td_driver *driver, uint64_t buffer, size_t offset, void *data,
                                     size_t size, td_error *error);

/* Compiles, or takes the kernel from the disk cache. A TD_COMPILE_ERROR has the compiler's log. */
TD_MUST_USE td_status td_driver_compile(td_driver *driver, const td_kernel_source *source,
                                        uint64_t *out, td_error *error);

/* A batch is a list of launches that can run many times. Its kernels must outlive it. */
TD_MUST_USE td_status td_driver_record(td_driver *driver, const td_launch *launches, size_t count,
                                       td_bytes parameters, uint64_t *out, td_error *error);

/* Runs a batch with buffers[i] in slot i, and waits for it. If not NULL, `seconds` receives the
 * time of each launch. A `stop` is heeded between submissions. */
TD_MUST_USE td_status td_driver_run(td_driver *driver, uint64_t batch, const uint64_t *buffers,
                                    size_t slot_count, const td_stop *stop, double *seconds,
                                    td_error *error);

/* Checks the arguments against the kernel's parameters, runs it and waits. The driver keeps the
 * kernels that it ran last; adds 1 to `*compiled` if this was not among them. */
TD_MUST_USE td_status td_driver_run_native(td_driver *driver, const td_native_kernel *kernel,
                                           const td_native_grid *grid,
                                           const td_native_argument *arguments, size_t count,
                                           const td_stop *stop, uint32_t *compiled,
                                           td_error *error);

/* Frees a buffer, a kernel or a batch, without waiting for another thread's call. Accepts 0. */
void td_driver_free(td_driver *driver, uint64_t handle);

#endif

/* What an OpenCL or Vulkan device holds, and the calls on its programs. */
#ifndef TD_GPU_STATE_H
#define TD_GPU_STATE_H

#include "kernels/device/device.h"
#include "kernels/gpu/cache.h"
#include "kernels/gpu/tiles.h"

typedef struct td_tuner td_tuner;

typedef struct td_gpu {
    td_device device;
    td_driver *driver;
    uint32_t index;  /* among the devices of its kind */
    td_tuner *tuner; /* NULL in a twin */
    const td_driver_info *limits;
    td_shelf kernels;
    td_shelf flows, variants; /* of bytecode kernels */
    /* Products stage their tiles in shared memory, rather than keep all in registers. */
    bool shared_tiles;
    /* A work-item is a CPU thread, and its loops are what the compiler turns into vector code. */
    bool serial;
    /* If not 0, the items of bytecode kernels pause after this many exec units. */
    uint32_t forced_fuel;
    /* For float32. A search may replace one at any time. */
    _Atomic td_tile tiles[TD_SHAPE_CLASS_COUNT];
    pthread_mutex_t packed_lock;
    td_table packed; /* repacked constants, which programs share */
} td_gpu;

/* The same device in another driver process, with the default tiles. It cannot be tuned. */
TD_MUST_USE td_status td_gpu_open_twin(const td_gpu *gpu, td_gpu **out, td_error *error);

const char *td_gpu_declines(const td_device *device, const td_command *command);
td_status td_gpu_prepare(td_device *device, const td_command_list *list, td_program **out,
                         td_error *error);
td_status td_gpu_run(td_device *device, td_program *program, td_run *run, td_error *error);
void td_gpu_discard(td_device *device, td_program *program);
void td_gpu_print_source(td_device *device, const td_program *program, size_t command,
                         td_text *out);
td_status td_gpu_launch_bytecode(td_gpu *gpu, td_kernel_launch *launch, td_error *error);

#endif

/* Opening an OpenCL or Vulkan device, and its memory. */
#include "kernels/gpu/gpu.h"

#include "kernels/gpu/bytecode/variant.h"
#include "kernels/gpu/native.h"
#include "kernels/gpu/peak.h"
#include "kernels/gpu/tuning/tuner.h"

#include <stdlib.h>
#include <string.h>

enum { CACHED_KERNELS = 512 };

static td_driver *driver_of(const td_device *device) {
    return ((const td_gpu *)device)->driver;
}

static td_status allocate(td_device *device, td_buffer *buffer, td_error *error) {
    return td_driver_allocate(driver_of(device), TD_ROUND_UP(buffer->capacity, 4), &buffer->handle,
                              error);
}

static void free_buffer(td_device *device, td_buffer *buffer) {
    td_driver_free(driver_of(device), buffer->handle);
}

static td_status write_buffer(td_device *device, td_buffer *buffer, size_t offset, const void *data,
                              size_t size, td_error *error) {
    return td_driver_write(driver_of(device), buffer->handle, offset, data, size, error);
}

static td_status read_buffer(td_device *device, const td_buffer *buffer, size_t offset, void *data,
                             size_t size, td_error *error) {
    return td_driver_read(driver_of(device), buffer->handle, offset, data, size, error);
}

static td_status launch_kernel(td_device *device, td_kernel_launch *launch, td_error *error) {
    return launch->native ? td_gpu_launch_native(device, launch, error)
                          : td_gpu_launch_bytecode((td_gpu *)device, launch, error);
}

/* A lost device stays open while the server runs, and its caches are of no more use. */
static bool lost(const td_device *device) {
    td_gpu *gpu = (td_gpu *)device;
    if (!td_driver_lost(gpu->driver))
        return false;
    td_shelf_sweep(&gpu->flows);
    td_shelf_sweep(&gpu->variants);
    td_shelf_sweep(&gpu->kernels);
    return true;
}

static void close_device(td_device *device) {
    td_gpu *gpu = (td_gpu *)device;
    td_tuner_close(gpu->tuner);
    td_bytecode_caches_free(gpu);
    td_shelf_free(&gpu->kernels);
    td_table_free(&gpu->packed);
    td_driver_close(gpu->driver);
    td_free(gpu);
}

static const td_device_calls calls = {
    .allocate = allocate,
    .free = free_buffer,
    .write = write_buffer,
    .read = read_buffer,
    .declines = td_gpu_declines,
    .prepare = td_gpu_prepare,
    .run = td_gpu_run,
    .discard = td_gpu_discard,
    .print_source = td_gpu_print_source,
    .launch = launch_kernel,
    .peak = td_gpu_peak,
    .tune = td_gpu_tune,
    .lost = lost,
    .close = close_device,
};

static td_status read_forced_fuel(uint32_t *out, td_error *error) {
    const char *text = getenv("TENSORD_GPU_FUEL");
    char *end = "";
    long fuel = text ? strtol(text, &end, 10) : 0;
    *out = (uint32_t)fuel;
    if (*end || fuel < 0 || fuel > INT32_MAX)
        return td_fail(error, TD_INVALID_ARGUMENT,
                       "TENSORD_GPU_FUEL is '%s', but must be a number of exec units", text);
    return TD_OK;
}

typedef enum tiling { AS_SUITS, IN_SHARED_MEMORY, IN_REGISTERS } tiling;

static td_status read_tiling(tiling *out, td_error *error) {
    const char *text = getenv("TENSORD_GPU_TILES");
    *out = !text || !*text ? AS_SUITS : !strcmp(text, "shared") ? IN_SHARED_MEMORY : IN_REGISTERS;
    if (*out == IN_REGISTERS && strcmp(text, "registers") != 0)
        return td_fail(error, TD_INVALID_ARGUMENT,
                       "TENSORD_GPU_TILES is '%s', but must be 'shared' or 'registers'", text);
    return TD_OK;
}

static td_status start(td_device_kind kind, uint32_t index, tiling tiles, td_gpu **out,
                       td_error *error) {
    td_driver *driver;
    TD_TRY(td_driver_open(kind, index, &driver, error));
    td_gpu *gpu = *out = td_new(td_gpu, 1);
    if (!gpu) {
        td_driver_close(driver);
        return td_out_of_memory(error);
    }
    const td_driver_info *limits = td_driver_describe(driver);
    bool shared = tiles == AS_SUITS ? !limits->device.software : tiles == IN_SHARED_MEMORY;
    *gpu = (td_gpu){.device = {.calls = &calls, .info = limits->device},
                    .driver = driver,
                    .index = index,
                    .limits = limits,
                    .kernels = td_kernel_cache(driver, CACHED_KERNELS),
                    .shared_tiles = shared,
                    .serial = !shared && limits->device.software && kind == TD_DEVICE_OPENCL};
    for (td_shape_class shape = 0; shape < TD_SHAPE_CLASS_COUNT; shape++)
        gpu->tiles[shape] = td_tile_default(gpu, shape, TD_FLOAT32);
    td_bytecode_caches_begin(gpu);
    return TD_OK;
}

td_status td_gpu_open(td_device_kind kind, uint32_t index, td_device **out, td_error *error) {
    *out = NULL;
    tiling tiles;
    uint32_t fuel;
    td_gpu *gpu;
    TD_TRY(read_tiling(&tiles, error));
    TD_TRY(read_forced_fuel(&fuel, error));
    TD_TRY(start(kind, index, tiles, &gpu, error));
    gpu->forced_fuel = fuel;
    td_status status = td_tuner_open(gpu, error);
    if (status == TD_OK)
        *out = &gpu->device;
    else
        td_device_close(&gpu->device);
    return status;
}

td_status td_gpu_open_twin(const td_gpu *gpu, td_gpu **out, td_error *error) {
    const td_device_info *info = &gpu->device.info;
    TD_TRY(start(info->kind, gpu->index, gpu->shared_tiles ? IN_SHARED_MEMORY : IN_REGISTERS, out,
                 error));
    const td_device_info *found = &(*out)->device.info;
    if (!strcmp(found->name, info->name) && !strcmp(found->driver, info->driver))
        return TD_OK;
    td_device_close(&(*out)->device);
    return td_fail(error, TD_NOT_FOUND, "%s or its driver has changed: restart the server",
                   info->id);
}

/* What a device tells about itself. */
#ifndef TD_DEVICE_INFO_H
#define TD_DEVICE_INFO_H

#include <stdbool.h>
#include <stdint.h>

typedef enum td_device_kind { TD_DEVICE_CPU, TD_DEVICE_OPENCL, TD_DEVICE_VULKAN } td_device_kind;

typedef struct td_device_info {
    td_device_kind kind;
    char id[16]; /* "cpu", "opencl:0" */
    char name[256];
    char driver[256]; /* its name and version; for the cpu, the instruction set and the BLAS core */
    bool software;    /* an OpenCL or Vulkan driver that runs on the CPU */
    uint32_t compute_units;
    uint64_t memory_bytes;
    uint64_t max_buffer_bytes;
    uint32_t max_buffers; /* that one command may use, its output included; at least 4 */
} td_device_info;

#endif

/* OpenCL and Vulkan devices: commands become kernels from one source, which a driver runs. */
#ifndef TD_GPU_GPU_H
#define TD_GPU_GPU_H

#include "kernels/device/device.h"

/* Starts the driver's process. Fails as td_driver_open does. TENSORD_GPU_TILES=shared or registers
 * forces the tile shapes meant for discrete GPUs or for drivers that run on the CPU.
 * TENSORD_GPU_TUNING=idle, asked or off says when better ones are searched for. */
TD_MUST_USE td_status td_gpu_open(td_device_kind kind, uint32_t index, td_device **out,
                                  td_error *error);

#endif

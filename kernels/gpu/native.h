/* Users' own OpenCL C, GLSL and SPIR-V on an OpenCL or Vulkan device. */
#ifndef TD_GPU_NATIVE_H
#define TD_GPU_NATIVE_H

#include "kernels/device/device.h"

/* The device's `launch`, where launch->native is set. An empty entry means the source's only
 * kernel. Declines a language that is not the device's. Only `stop` bounds the work. */
TD_MUST_USE td_status td_gpu_launch_native(td_device *device, td_kernel_launch *launch,
                                           td_error *error);

#endif

/* The peak kernels of an OpenCL or Vulkan device. */
#ifndef TD_GPU_PEAK_H
#define TD_GPU_PEAK_H

#include "kernels/device/device.h"

TD_MUST_USE td_status td_gpu_peak(td_device *device, td_peak_run *run, td_error *error);

#endif

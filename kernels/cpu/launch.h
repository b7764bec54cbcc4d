/* Users' kernels on the cpu device. */
#ifndef TD_CPU_LAUNCH_H
#define TD_CPU_LAUNCH_H

#include "kernels/cpu/call.h"
#include "kernels/device/launch.h"

/* Interprets a bytecode kernel across the context's threads, and declines a native one. */
TD_MUST_USE td_status td_cpu_launch(td_cpu_context *context, td_kernel_launch *launch);

#endif

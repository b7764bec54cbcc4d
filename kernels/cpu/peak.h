/* The cpu's peak kernels. */
#ifndef TD_CPU_PEAK_H
#define TD_CPU_PEAK_H

#include "kernels/cpu/call.h"

TD_MUST_USE td_status td_cpu_peak(const td_cpu_context *context, td_peak_run *run);

#endif

/* The cpu device. */
#ifndef TD_CPU_CPU_H
#define TD_CPU_CPU_H

#include "kernels/device/device.h"

/* `threads` counts the caller of a run; 0 is one for each core that the process may use.
 * TENSORD_ISA=avx512, avx2 or baseline forces an instruction set that the processor has. */
TD_MUST_USE td_status td_cpu_open(int threads, td_device **out, td_error *error);

/* Runs one command at once, without a program. slots[i] is the memory of slot i, aligned to its
 * element size. Cheap enough for a handful of elements. */
TD_MUST_USE td_status td_cpu_execute(td_device *cpu, const td_command *command, void *const *slots,
                                     td_error *error);

#endif

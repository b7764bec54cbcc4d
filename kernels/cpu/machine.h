/* What the processor and the operating system offer this process. */
#ifndef TD_CPU_MACHINE_H
#define TD_CPU_MACHINE_H

#include "kernels/cpu/isa.h"
#include "runtime/base/error.h"

/* The best that the processor has, or the one that TENSORD_ISA names. */
TD_MUST_USE td_status td_machine_isa(const td_isa **out, td_error *error);

/* Both heed the limits of the process's control groups. */
int td_machine_cores(void);
uint64_t td_machine_memory(void);

void td_machine_name(char *out, size_t size);

#endif

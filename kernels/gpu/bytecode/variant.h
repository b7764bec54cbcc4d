/* The device's caches of bytecode kernels: a flow for each, and a variant for each way in which one
 * has been compiled. Both are found by the module's contents, so they outlast it. */
#ifndef TD_BYTECODE_VARIANT_H
#define TD_BYTECODE_VARIANT_H

#include "kernels/gpu/bytecode/print.h"
#include "kernels/gpu/state.h"

typedef struct td_shelved_flow {
    td_shelved shelved;
    td_flow flow;
} td_shelved_flow;

typedef struct td_variant {
    td_shelved shelved;
    const char *declined; /* if set, there is no kernel */
    td_kernel *kernel;
    td_launch launch; /* but for its groups */
    bool reports;     /* it uses slot 0 */
    _Atomic(struct td_recording *) last;
} td_variant;

void td_bytecode_caches_begin(td_gpu *gpu);
void td_bytecode_caches_free(td_gpu *gpu);

/* Each holds what it gives, until td_shelf_release from gpu->flows or gpu->variants. */
TD_MUST_USE td_status td_flow_acquire(td_gpu *gpu, const td_kernel_launch *launch,
                                      td_shelved_flow **out, td_error *error);
/* `wanted` needs no source. Adds 1 to `*compiled` if it compiles. */
TD_MUST_USE td_status td_variant_acquire(td_gpu *gpu, const td_printer *wanted, uint32_t *compiled,
                                         td_variant **out, td_error *error);

typedef struct td_variant_run {
    uint32_t groups[3];
    uint32_t parameters[TD_MAX_PARAMETER_BYTES / 4];
} td_variant_run;

/* One submission. A run like the last reuses its batch. */
TD_MUST_USE td_status td_variant_submit(td_gpu *gpu, td_variant *variant, const td_variant_run *run,
                                        const uint64_t *buffers, size_t slot_count,
                                        const td_stop *stop, td_error *error);

#endif

/* Winograd's method for float32 convolutions with windows of 3 or 5 and constant weights. The image
 * is cut into overlapping patches. Once patches and weights are transformed, each point of a patch
 * is one matrix product, and there are up to four times fewer multiplications in all. */
#ifndef TD_CPU_WINOGRAD_H
#define TD_CPU_WINOGRAD_H

#include "kernels/cpu/pack.h"
#include "kernels/cpu/window.h"

/* It has no points if the method does not suit the call. The batch size plays no part. */
td_patch_form td_winograd_form(const td_cpu_call *call);

static inline int64_t td_patch_size(td_patch_form form) {
    return form.flat ? form.points : form.points * form.points;
}

/* Replaces packed weights by a temporary with their transform. */
TD_MUST_USE td_status td_winograd_weights(td_cpu_context *context, const td_weights *weights,
                                          const float **packed);

/* The call's image has dense channels, its weights are transformed, and its other operands have
 * their channels last. False if the output must be computed again directly, because some sum is not
 * finite: the transforms turn infinities into NaN, and spread NaN over a patch. */
bool td_winograd_run(td_cpu_context *context, const td_windows *windows, const td_weights *weights,
                     const td_cpu_call *call);

#endif

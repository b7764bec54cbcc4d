/* The float32 weights of a matmul or convolution, repacked for the register tiles. Each matrix of
 * `depth` rows is cut into panels of whole vectors, and each panel is dense. */
#ifndef TD_CPU_PACK_H
#define TD_CPU_PACK_H

#include "kernels/cpu/plane.h"

typedef struct td_weights {
    td_cpu_array array; /* as (matrices.., depth.., columns) */
    int64_t matrices, depth, columns;
} td_weights;

typedef struct td_panels {
    int64_t count, width; /* the last panel may be narrower */
    int64_t padded;       /* the width of all together */
} td_panels;

/* Each is false if the call does not use packed weights. */
bool td_matmul_weights(const td_cpu_call *call, bool constant, td_weights *out);
bool td_convolution_weights(const td_cpu_call *call, td_weights *out);

td_panels td_panels_for(const td_isa *isa, int64_t columns);

/* Packs into a temporary, the context's newest. */
TD_MUST_USE td_status td_cpu_pack(td_cpu_context *context, const td_weights *weights,
                                  const float **out);

#endif

/* The weights of a matmul or convolution, repacked for the register tiles. Each matrix of
 * `depth` rows is cut into panels of whole vectors, and each panel is dense. */
#ifndef TD_CPU_PACK_H
#define TD_CPU_PACK_H

#include "kernels/cpu/plane.h"

typedef struct td_weights {
    td_cpu_array array; /* as (matrices.., depth.., columns) */
    int64_t matrices, depth, columns;
    td_patch_form form; /* if it has points, there will be a matrix for each product of a patch */
} td_weights;

typedef struct td_panels {
    int64_t count, width; /* the last panel may be narrower */
    int64_t padded;       /* the width of all together */
} td_panels;

/* Each is false if the call would not use packed weights, even constant ones. */
bool td_matmul_weights(const td_cpu_call *call, td_weights *out);
bool td_convolution_weights(const td_cpu_call *call, td_weights *out);

td_panels td_panels_for(const td_isa *isa, int64_t columns);

/* Packs into a temporary, the context's newest: floats as float32, and integers as td_cpu_pair
 * does. *out is NULL if they are too large for that. */
TD_MUST_USE td_status td_cpu_pack(td_cpu_context *context, const td_weights *weights,
                                  const float **out);

/* Replaces an array of integers by a temporary of words that each hold two neighbours along the
 * last axis, as int16. Its type is given as float32. Its data is NULL if some value does not fit.
 */
TD_MUST_USE td_status td_cpu_pair(td_cpu_context *context, td_cpu_array *array);

#endif

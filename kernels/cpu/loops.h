/* Elementwise operations and conversions of dense arrays of any type. */
#ifndef TD_CPU_LOOPS_H
#define TD_CPU_LOOPS_H

#include "kernels/cpu/isa.h"

/* `dtype` is that of the operands, and `b` is NULL for a unary operation. `out` may be one of them.
 */
void td_cpu_apply(const td_isa *isa, td_elementwise operation, td_dtype dtype, void *out,
                  const void *a, const void *b, int64_t count);

/* As TD_TERM_CAST. */
void td_cpu_cast(td_dtype to, void *out, td_dtype from, const void *in, int64_t count);

/* The same, by the instruction set's own code where it has some. */
static inline void td_cpu_cast_block(const td_isa *isa, td_dtype to, void *out, td_dtype from,
                                     const void *in, int64_t count) {
    if (!isa->cast(to, out, from, in, count))
        td_cpu_cast(to, out, from, in, count);
}

/* Numbers that sort as the values of an ordered type do, or in reverse. NaN is UINT64_MAX in a
 * float type either way, and -0 equals 0. */
void td_cpu_keys(uint64_t *out, td_dtype dtype, const void *in, int64_t count, bool reverse);

static inline bool td_cpu_is_half(td_dtype dtype) {
    return dtype == TD_FLOAT16 || dtype == TD_BFLOAT16;
}

/* The type that sums of `dtype` are kept in. */
static inline td_dtype td_cpu_working_type(td_dtype dtype) {
    return td_cpu_is_half(dtype) ? TD_FLOAT32 : dtype;
}

/* The operation that joins two values of a sum, mean, prod, largest or smallest. */
td_elementwise td_cpu_joiner(td_reduction reduction);

#endif

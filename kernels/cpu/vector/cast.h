/* The conversions that half-precision and quantised models make all the time. */
#ifndef TD_CPU_VECTOR_CAST_H
#define TD_CPU_VECTOR_CAST_H

#include "kernels/cpu/vector/simd.h"

/* A value of a narrower type for each lane. */
typedef int8_t signed_bytes __attribute__((vector_size(LANES)));
typedef uint8_t bytes __attribute__((vector_size(LANES)));
typedef int16_t shorts __attribute__((vector_size(LANES * 2)));

/* NOLINTBEGIN(bugprone-macro-parentheses) */
#define CAST_PART(source, target, expression, part)                                                \
    source x = {0};                                                                                \
    memcpy(&x, (const char *)in + i * (sizeof x / LANES), (part) * (sizeof x / LANES));            \
    target y = (target)(expression);                                                               \
    memcpy((char *)out + i * (sizeof y / LANES), &y, (part) * (sizeof y / LANES));
/* NOLINTEND(bugprone-macro-parentheses) */

#define CAST(source, target, expression)                                                           \
    EACH_PART(0, count, CAST_PART(source, target, expression, part));                              \
    return true
#define TO(type, x) __builtin_convertvector(x, type)

/* The compiler takes these apart lane by lane unless it is told the instruction. */
#if LANES == 16
#define WIDEN(sign, x) (ints) _mm512_cvtep##sign##8_epi32((__m128i)(x))
#else
#define WIDEN(sign, x) TO(ints, TO(shorts, x))
#endif
#define NARROW(x) TO(bytes, TO(shorts, x))

INLINE ints saturate(floats x, float lowest, float highest) {
    return TO(ints,
              at_most(at_least(choose(is_nan(x), splat(0), x), splat(lowest)), splat(highest)));
}

/* INT32_MAX is no float: the largest one below it is 127 less. */
INLINE ints saturate_int32(floats x) {
    return saturate(x, -0x1p31f, 0x1p31f - 128) | ((x >= 0x1p31f) & 127);
}

static bool cast_float32(td_dtype to, void *out, const void *in, int64_t count) {
    switch (to) {
    case TD_UINT8: CAST(floats, bytes, NARROW(saturate(x, 0, UINT8_MAX)));
    case TD_INT32: CAST(floats, ints, saturate_int32(x));
    case TD_INT8: CAST(floats, bytes, NARROW(saturate(x, INT8_MIN, INT8_MAX)));
#if LANES == 16
    case TD_FLOAT16: CAST(floats, shorts, _mm512_cvtps_ph(x, _MM_FROUND_TO_NEAREST_INT));
#elif LANES == 8
    case TD_FLOAT16: CAST(floats, shorts, _mm256_cvtps_ph(x, _MM_FROUND_TO_NEAREST_INT));
#endif
    default: return false;
    }
}

static bool cast_to_float32(void *out, td_dtype from, const void *in, int64_t count) {
    switch (from) {
    case TD_BOOL:
    case TD_UINT8: CAST(bytes, floats, TO(floats, WIDEN(u, x)));
    case TD_INT8: CAST(signed_bytes, floats, TO(floats, WIDEN(i, x)));
    case TD_INT32: CAST(ints, floats, TO(floats, x));
#if LANES == 16
    case TD_FLOAT16: CAST(shorts, floats, _mm512_cvtph_ps((__m256i)x));
#elif LANES == 8
    case TD_FLOAT16: CAST(shorts, floats, _mm256_cvtph_ps((__m128i)x));
#endif
    default: return false;
    }
}

static bool cast(td_dtype to, void *out, td_dtype from, const void *in, int64_t count) {
    if (from == TD_FLOAT32)
        return cast_float32(to, out, in, count);
    if (to == TD_FLOAT32)
        return cast_to_float32(out, from, in, count);
    if (to == TD_INT32 && from == TD_UINT8) {
        CAST(bytes, ints, WIDEN(u, x));
    }
    if (to == TD_INT32 && from == TD_INT8) {
        CAST(signed_bytes, ints, WIDEN(i, x));
    }
    if (to == TD_INT16 && from == TD_INT32) {
        CAST(ints, shorts, TO(shorts, x));
    }
    return false;
}

#endif

/* Vectors as wide as the instruction set being compiled for, and the little that GCC's vector
 * extensions cannot say about them. */
#ifndef TD_CPU_VECTOR_SIMD_H
#define TD_CPU_VECTOR_SIMD_H

#include "kernels/cpu/isa.h"
#include "runtime/base/memory.h"
#include "runtime/base/sanitizer.h"

#include <math.h>
#include <sleef.h>
#include <string.h>

/* SLEEF_FLOAT(sin) is SLEEF's sine of a float vector, good to one unit in the last place. */
#if defined(__AVX512F__)
#define ISA_NAME "avx512"
#define LANES 16
#define X86(name) _mm512_##name
#define SLEEF_FLOAT(name) Sleef_##name##f16_u10avx512f
#define SLEEF_DOUBLE(name) Sleef_##name##d8_u10avx512f
#elif defined(__AVX2__)
#define ISA_NAME "avx2"
#define LANES 8
#define X86(name) _mm256_##name
#define SLEEF_FLOAT(name) Sleef_##name##f8_u10avx2
#define SLEEF_DOUBLE(name) Sleef_##name##d4_u10avx2
#else
#define ISA_NAME "baseline"
#define LANES 4
#ifdef __SSE2__
#define X86(name) _mm_##name
#endif
#define SLEEF_FLOAT(name) Sleef_##name##f4_u10
#define SLEEF_DOUBLE(name) Sleef_##name##d2_u10
#endif

#define INLINE TD_INLINE
#define UNROLLED TD_UNROLLED

typedef float floats __attribute__((vector_size(LANES * 4)));
typedef double doubles __attribute__((vector_size(LANES * 4)));
typedef int32_t ints __attribute__((vector_size(LANES * 4)));
typedef uint32_t words __attribute__((vector_size(LANES * 4)));
typedef float unaligned_floats __attribute__((vector_size(LANES * 4), aligned(4)));

INLINE floats splat(float value) {
    return value - (floats){0};
}

INLINE floats load(const float *from) {
    return *(const unaligned_floats *)from;
}

INLINE void store(float *to, floats value) {
    *(unaligned_floats *)to = value;
}

/* Into the second-level cache. Any address will do. */
INLINE void prefetch(uintptr_t address) {
    __builtin_prefetch((const void *)address, 0, 2); /* NOLINT(performance-no-int-to-ptr) */
}

INLINE ints first_lanes(int64_t count) {
    static const int32_t numbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return (ints)load((const float *)numbers) < (int32_t)count;
}

/* The first `count` lanes, from 1 to all of them; the others are 0. */
INLINE floats load_part(const float *from, int64_t count) {
#if LANES == 16
    return _mm512_maskz_loadu_ps((__mmask16)((1U << count) - 1), from);
#elif LANES == 8
    return count == LANES ? load(from)
                          : (floats)_mm256_maskload_ps(from, (__m256i)first_lanes(count));
#else
    if (count == LANES)
        return load(from);
    return (floats){from[0], count > 1 ? from[1] : 0, count > 2 ? from[2] : 0, 0};
#endif
}

INLINE void store_part(float *to, floats value, int64_t count) {
#if LANES == 16
    _mm512_mask_storeu_ps(to, (__mmask16)((1U << count) - 1), value);
#else
    if (count == LANES) {
        store(to, value);
        return;
    }
#if LANES == 8
    _mm256_maskstore_ps(to, (__m256i)first_lanes(count), value);
#else
    to[0] = value[0];
    if (count > 1)
        to[1] = value[1];
    if (count > 2)
        to[2] = value[2];
#endif
#endif
}

/* Runs the statements for each vector from element `begin` to `end`, with `i` as its position and
 * `part` as the number of lanes in use. Whole vectors get a loop of their own, free of masks. */
#define EACH_PART(begin, end, ...)                                                                 \
    do {                                                                                           \
        int64_t i = (begin), end_ = (end);                                                         \
        for (const int64_t part = LANES; i + LANES <= end_; i += LANES) {                          \
            __VA_ARGS__                                                                            \
        }                                                                                          \
        for (const int64_t part = end_ - i; i < end_; i = end_) {                                  \
            __VA_ARGS__                                                                            \
        }                                                                                          \
    } while (0)

INLINE floats choose(ints mask, floats yes, floats no) {
    return (floats)((mask & (ints)yes) | (~mask & (ints)no));
}

/* These two give x if either is NaN. */
INLINE floats at_least(floats x, floats bound) {
#ifdef X86
    return X86(max_ps)(bound, x);
#else
    return choose(bound > x, bound, x);
#endif
}

INLINE floats at_most(floats x, floats bound) {
#ifdef X86
    return X86(min_ps)(bound, x);
#else
    return choose(bound < x, bound, x);
#endif
}

INLINE ints is_nan(floats x) {
    return x != x; /* NOLINT(misc-redundant-expression) */
}

INLINE floats maximum(floats x, floats y) {
    return choose(is_nan(x), x, at_least(y, x));
}

INLINE floats minimum(floats x, floats y) {
    return choose(is_nan(x), x, at_most(y, x));
}

INLINE floats magnitude(floats x) {
    return (floats)((ints)x & INT32_MAX);
}

/* For a `size` whose sign bit is clear. */
INLINE floats with_sign(floats size, floats sign) {
    return (floats)((ints)size | ((ints)sign & INT32_MIN));
}

INLINE floats square_root(floats x) {
#ifdef X86
    return X86(sqrt_ps)(x);
#else
    return (floats){sqrtf(x[0]), sqrtf(x[1]), sqrtf(x[2]), sqrtf(x[3])};
#endif
}

INLINE float lane_sum(floats x) {
#if LANES == 16
    return _mm512_reduce_add_ps(x);
#else
    float sum = 0;
    UNROLLED for (int lane = 0; lane < LANES; lane += 2) sum += x[lane] + x[lane + 1];
    return sum;
#endif
}

#endif

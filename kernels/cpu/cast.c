/* Conversions between element types. Most pass through the widest type of the source's class. */
#include "kernels/cpu/loops.h"

#include "runtime/base/memory.h"

#include <complex.h>
#include <math.h>
#include <string.h>

enum { STEP = 256 };

/* NOLINTBEGIN(bugprone-macro-parentheses, bugprone-signed-char-misuse) */
#define CONVERT(source, target, expression)                                                        \
    for (int64_t i = 0; i < count; i++) {                                                          \
        source x = ((const source *)in)[i];                                                        \
        ((target *)out)[i] = (target)(expression);                                                 \
    }                                                                                              \
    return true

#define SATURATE(target, lowest, highest)                                                          \
    CONVERT(double, target,                                                                        \
            isnan(x)                 ? 0                                                           \
            : x <= (double)(lowest)  ? (lowest)                                                    \
            : x >= (double)(highest) ? (highest)                                                   \
                                     : (target)x)

typedef union word {
    float value;
    uint32_t bits;
} word;

/* The two half formats again, without branches or calls, so that loops over them vectorise. */
static inline float from_float16(uint16_t half) {
    uint32_t size = half & 0x7FFFU;
    word small = {.value = (float)(int32_t)size * 0x1p-24f};
    uint32_t normal = (size << 13) + (size >= 0x7C00 ? 224U << 23 : 112U << 23);
    return (word){.bits = (size < 0x400 ? small.bits : normal) | (half & 0x8000U) << 16}.value;
}

static inline uint32_t to_float16(float value) {
    uint32_t bits = (word){value}.bits, size = bits & 0x7FFFFFFF;
    /* The last place of a half is that of the denormal numbers. */
    uint32_t small = (word){fabsf(value) + 0.5f}.bits - (word){0.5f}.bits;
    uint32_t normal = (size - (112U << 23) + 0xFFF + (size >> 13 & 1)) >> 13;
    uint32_t half = size > 0x7F800000 ? 0x7E00 : size < 113U << 23 ? small : TD_MIN(normal, 0x7C00);
    return half | (bits >> 16 & 0x8000);
}

static inline uint32_t to_bfloat16(float value) {
    uint32_t bits = (word){value}.bits;
    return isnan(value) ? bits >> 16 | 0x40 : (bits + 0x7FFF + (bits >> 16 & 1)) >> 16;
}

/* The conversions that models make most, each in one pass. False for the others. */
static bool cast_directly(td_dtype to, void *out, td_dtype from, const void *in, int64_t count) {
    if (to == TD_FLOAT32) {
        switch (from) {
        case TD_BOOL:
        case TD_UINT8: CONVERT(uint8_t, float, x);
        case TD_INT8: CONVERT(int8_t, float, x);
        case TD_INT32: CONVERT(int32_t, float, x);
        case TD_FLOAT16: CONVERT(uint16_t, float, from_float16(x));
        case TD_BFLOAT16: CONVERT(uint16_t, uint32_t, (uint32_t)x << 16);
        default: return false;
        }
    }
    if (from == TD_FLOAT32 && to == TD_FLOAT16) {
        CONVERT(float, uint16_t, to_float16(x));
    }
    if (from == TD_FLOAT32 && to == TD_BFLOAT16) {
        CONVERT(float, uint16_t, to_bfloat16(x));
    }
    return false;
}

/* To int64, double or double complex. False for the types that are as wide already. */
static bool widen(void *out, td_dtype from, const void *in, int64_t count) {
    switch (from) {
    case TD_BOOL:
    case TD_UINT8: CONVERT(uint8_t, int64_t, x);
    case TD_UINT16: CONVERT(uint16_t, int64_t, x);
    case TD_UINT32: CONVERT(uint32_t, int64_t, x);
    case TD_INT8: CONVERT(int8_t, int64_t, x);
    case TD_INT16: CONVERT(int16_t, int64_t, x);
    case TD_INT32: CONVERT(int32_t, int64_t, x);
    case TD_FLOAT16: CONVERT(uint16_t, double, from_float16(x));
    case TD_BFLOAT16: CONVERT(uint16_t, double, (word){.bits = (uint32_t)x << 16}.value);
    case TD_FLOAT32: CONVERT(float, double, x);
    case TD_COMPLEX64: CONVERT(float complex, double complex, x);
    default: return false;
    }
}

#define INEXACT_CASES(source)                                                                      \
    case TD_FLOAT16: CONVERT(source, uint16_t, td_float16_narrow((double)x));                      \
    case TD_BFLOAT16: CONVERT(source, uint16_t, td_bfloat16_narrow((double)x));                    \
    case TD_FLOAT32: CONVERT(source, float, x);                                                    \
    case TD_FLOAT64: CONVERT(source, double, x);                                                   \
    case TD_COMPLEX64: CONVERT(source, float complex, x);                                          \
    case TD_COMPLEX128: CONVERT(source, double complex, x)

static bool narrow_signed(td_dtype to, void *out, const void *in, int64_t count) {
    switch (to) {
        INEXACT_CASES(int64_t);
    case TD_BOOL: CONVERT(int64_t, uint8_t, x != 0);
    case TD_INT8:
    case TD_UINT8: CONVERT(int64_t, uint8_t, x);
    case TD_INT16:
    case TD_UINT16: CONVERT(int64_t, uint16_t, x);
    case TD_INT32:
    case TD_UINT32: CONVERT(int64_t, uint32_t, x);
    default: CONVERT(int64_t, int64_t, x);
    }
}

static bool narrow_unsigned(td_dtype to, void *out, const void *in, int64_t count) {
    switch (to) {
        INEXACT_CASES(uint64_t);
    default: return narrow_signed(to, out, in, count);
    }
}

static bool narrow_float(td_dtype to, void *out, const void *in, int64_t count) {
    switch (to) {
        INEXACT_CASES(double);
    case TD_INT8: SATURATE(int8_t, INT8_MIN, INT8_MAX);
    case TD_INT16: SATURATE(int16_t, INT16_MIN, INT16_MAX);
    case TD_INT32: SATURATE(int32_t, INT32_MIN, INT32_MAX);
    case TD_INT64: SATURATE(int64_t, INT64_MIN, INT64_MAX);
    case TD_UINT8: SATURATE(uint8_t, 0, UINT8_MAX);
    case TD_UINT16: SATURATE(uint16_t, 0, UINT16_MAX);
    case TD_UINT32: SATURATE(uint32_t, 0, UINT32_MAX);
    case TD_UINT64: SATURATE(uint64_t, 0, UINT64_MAX);
    default: CONVERT(double, uint8_t, x != 0);
    }
}

static bool narrow_complex(td_dtype to, void *out, const void *in, int64_t count) {
    switch (to) {
    case TD_BOOL: CONVERT(double complex, uint8_t, x != 0);
    case TD_COMPLEX64: CONVERT(double complex, float complex, x);
    case TD_COMPLEX128: CONVERT(double complex, double complex, x);
    default: {
        double real[STEP];
        for (int64_t i = 0; i < count; i++)
            real[i] = ((const double *)in)[2 * i];
        return narrow_float(to, out, real, count);
    }
    }
}
/* NOLINTEND(bugprone-macro-parentheses, bugprone-signed-char-misuse) */

void td_cpu_cast(td_dtype to, void *out, td_dtype from, const void *in, int64_t count) {
    int64_t in_size = (int64_t)td_dtype_size(from), out_size = (int64_t)td_dtype_size(to);
    if (to == from) {
        memmove(out, in, (size_t)(count * in_size));
        return;
    }
    if (cast_directly(to, out, from, in, count))
        return;
    bool (*narrow)(td_dtype, void *, const void *, int64_t) =
        td_dtype_is(from, TD_CLASS_COMPLEX) ? narrow_complex
        : td_dtype_is(from, TD_CLASS_FLOAT) ? narrow_float
        : from == TD_UINT64                 ? narrow_unsigned
                                            : narrow_signed;
    _Alignas(64) double wide[2 * STEP];
    for (int64_t at = 0; at < count; at += STEP) {
        int64_t part = TD_MIN(STEP, count - at);
        const void *source = (const char *)in + at * in_size;
        narrow(to, (char *)out + at * out_size, widen(wide, from, source, part) ? wide : source,
               part);
    }
}

void td_cpu_keys(uint64_t *out, td_dtype dtype, const void *in, int64_t count, bool reverse) {
    const uint64_t sign = UINT64_C(1) << 63, flip = reverse ? UINT64_MAX : 0;
    if (!widen(out, dtype, in, count))
        memcpy(out, in, (size_t)count * sizeof *out);
    if (!td_dtype_is(dtype, TD_CLASS_FLOAT)) {
        for (int64_t i = 0; i < count; i++)
            out[i] ^= dtype == TD_UINT64 ? flip : flip ^ sign;
        return;
    }
    for (int64_t i = 0; i < count; i++) {
        uint64_t size = out[i] & ~sign, key = out[i] & sign ? sign - size : sign + size;
        out[i] = size > UINT64_C(0x7FF) << 52 ? UINT64_MAX : key ^ flip;
    }
}

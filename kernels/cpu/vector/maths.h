/* Elementwise functions of arrays. Those that neural networks lean on are written here, good to a
 * few units in the last place, because SLEEF's exact ones cost more than the layers they follow. */
#ifndef TD_CPU_VECTOR_MATHS_H
#define TD_CPU_VECTOR_MATHS_H

#include "kernels/cpu/vector/simd.h"

/* Coefficients run from the highest power down. */
INLINE floats polynomial(floats x, const float *coefficients, int count) {
    floats sum = splat(coefficients[0]);
    UNROLLED for (int i = 1; i < count; i++) sum = sum * x + coefficients[i];
    return sum;
}

/* Splits e ** x into 2 ** *power * (1 + result), for x of moderate size. */
INLINE floats split_exponential(floats x, ints *power) {
    static const float taylor[] = {1.f / 5040, 1.f / 720, 1.f / 120, 1.f / 24, 1.f / 6, 1.f / 2};
    /* Adding this leaves the nearest whole number in the low bits. */
    const floats rounder = splat(0x1.8p23f);
    floats shifted = x * (float)M_LOG2E + rounder, whole = shifted - rounder;
    *power = (ints)((words)shifted - (words)rounder);
    /* The first part of log(2) is short enough for its product to be exact. */
    floats rest = x - whole * 0x1.63p-1f - whole * (float)(M_LN2 - 0x1.63p-1);
    return polynomial(rest, taylor, 6) * rest * rest + rest;
}

INLINE floats power_of_two(ints power) {
    return (floats)(((words)power + 127) << 23);
}

INLINE floats exponential(floats x) {
    /* Underflow is slow, and masked scores would meet it all the time. */
    ints vanishes = x < -104.f, power;
    floats fraction = split_exponential(at_most(choose(vanishes, splat(0), x), splat(89)), &power);
#if LANES == 16
    floats result = _mm512_scalef_ps(fraction + 1, __builtin_convertvector(power, floats));
#else
    /* Two factors reach both infinity and the denormal numbers. */
    floats result = (fraction + 1) * power_of_two(power >> 1) * power_of_two(power - (power >> 1));
#endif
    return choose(vanishes, splat(0), result);
}

INLINE floats sigmoid(floats x) {
    floats small = exponential(-magnitude(x));
    return choose(x < 0, small, splat(1)) / (small + 1);
}

INLINE floats hyperbolic_tangent(floats x) {
    ints power;
    floats fraction = split_exponential(at_most(magnitude(x), splat(10)) * 2, &power);
    floats scale = power_of_two(power), less_one = fraction * scale + (scale - 1);
    return with_sign(less_one / (less_one + 2), x);
}

INLINE floats error_function(floats x) {
    /* Least-squares fits: erf(x) / x in x * x up to 1, and log(erfc(x)) in x - 1 from 1 to 4. */
    static const float near[] = {7.882497108e-05f,  -8.018854992e-04f, 5.189311943e-03f,
                                 -2.685432880e-02f, 1.128359746e-01f,  -3.761262690e-01f,
                                 1.128379166e+00f};
    static const float far[] = {1.679044280e-04f,  -1.765067497e-03f, 9.816605226e-03f,
                                -4.146194318e-02f, -8.431267570e-01f, -2.638966206e+00f,
                                -1.849605523e+00f};
    floats size = at_most(magnitude(x), splat(4));
    ints power;
    floats fraction = split_exponential(polynomial(size - 1, far, 7), &power);
    floats tail = 1 - (fraction + 1) * power_of_two(power);
    return with_sign(choose(size >= 1, tail, size * polynomial(size * size, near, 7)), x);
}

/* To the nearest whole number, and to the even one of two. */
INLINE floats nearest(floats x) {
#if LANES == 16
    return _mm512_roundscale_ps(x, _MM_FROUND_TO_NEAREST_INT);
#elif LANES == 8
    return _mm256_round_ps(x, _MM_FROUND_TO_NEAREST_INT);
#else
    floats size = magnitude(x);
    return with_sign(choose(size < 0x1p23f, size + 0x1p23f - 0x1p23f, size), x);
#endif
}

#define EACH_SINGLE(function)                                                                      \
    EACH_PART(0, count, { store_part(out + i, function(load_part(a + i, part)), part); });         \
    return true

#define EACH_PAIR(expression)                                                                      \
    EACH_PART(0, count, {                                                                          \
        floats x = load_part(a + i, part), y = load_part(b + i, part);                             \
        store_part(out + i, expression, part);                                                     \
    });                                                                                            \
    return true

static bool apply_own(td_elementwise operation, float *out, const float *a, const float *b,
                      int64_t count) {
    switch (operation) {
    case TD_ADD: EACH_PAIR(x + y);
    case TD_SUBTRACT: EACH_PAIR(x - y);
    case TD_MULTIPLY: EACH_PAIR(x * y);
    case TD_DIVIDE: EACH_PAIR(x / y);
    case TD_MAXIMUM: EACH_PAIR(maximum(x, y));
    case TD_MINIMUM: EACH_PAIR(minimum(x, y));
    case TD_NEGATIVE: EACH_SINGLE(-);
    case TD_ABS: EACH_SINGLE(magnitude);
    case TD_ROUND: EACH_SINGLE(nearest);
    case TD_SQRT: EACH_SINGLE(square_root);
    case TD_EXP: EACH_SINGLE(exponential);
    case TD_SIGMOID: EACH_SINGLE(sigmoid);
    case TD_TANH: EACH_SINGLE(hyperbolic_tangent);
    case TD_ERF: EACH_SINGLE(error_function);
    default: return false;
    }
}

static bool apply_int32(td_elementwise operation, float *out, const float *a, const float *b,
                        int64_t count) {
    switch (operation) {
    case TD_ADD: EACH_PAIR((floats)((words)x + (words)y));
    case TD_SUBTRACT: EACH_PAIR((floats)((words)x - (words)y));
    default: return false;
    }
}

/* Both types are moved as `count` words. */
#define EACH_VECTOR(expression)                                                                    \
    for (int64_t i = 0; i < count; i += LANES) {                                                   \
        int64_t part = TD_MIN(count - i, LANES);                                                   \
        floats x = load_part(a + i, part), y = b ? load_part(b + i, part) : x;                     \
        (void)y;                                                                                   \
        store_part(out + i, expression, part);                                                     \
    }                                                                                              \
    return true
#define SLEEF_UNARY(name)                                                                          \
    EACH_VECTOR(wide ? (floats)SLEEF_DOUBLE(name)((doubles)x) : (floats)SLEEF_FLOAT(name)(x))

/* SLEEF's sinh, cosh, asinh, acosh, log1p and double pow overflow too early, so libm has them. */
static bool apply_sleef(td_elementwise operation, bool wide, float *out, const float *a,
                        const float *b, int64_t count) {
    switch (operation) {
    case TD_EXP: SLEEF_UNARY(exp);
    case TD_EXPM1: SLEEF_UNARY(expm1);
    case TD_LOG: SLEEF_UNARY(log);
    case TD_LOG2: SLEEF_UNARY(log2);
    case TD_LOG10: SLEEF_UNARY(log10);
    case TD_SIN: SLEEF_UNARY(sin);
    case TD_COS: SLEEF_UNARY(cos);
    case TD_TAN: SLEEF_UNARY(tan);
    case TD_ASIN: SLEEF_UNARY(asin);
    case TD_ACOS: SLEEF_UNARY(acos);
    case TD_ATAN: SLEEF_UNARY(atan);
    case TD_TANH: SLEEF_UNARY(tanh);
    case TD_POW:
        if (wide)
            return false;
        EACH_VECTOR((floats)SLEEF_FLOAT(pow)(x, y));
    default: return false;
    }
}

static bool apply(td_elementwise operation, td_dtype dtype, void *out, const void *a, const void *b,
                  int64_t count) {
    if (dtype == TD_INT32)
        return apply_int32(operation, out, a, b, count);
    bool wide = dtype == TD_FLOAT64;
    return (!wide && apply_own(operation, out, a, b, count)) ||
           apply_sleef(operation, wide, out, a, b, wide ? 2 * count : count);
}

#endif

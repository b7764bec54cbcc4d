/* Every elementwise operation on every type, as plain loops. */
#include "kernels/cpu/loops.h"

#include "runtime/base/memory.h"

#include <assert.h>
#include <string.h>
#include <tgmath.h>

/* These expect `element` to be the type of the operands. */
#define UNARY(result, expression)                                                                  \
    for (int64_t i = 0; i < count; i++) {                                                          \
        element x = ((const element *)a)[i];                                                       \
        ((result *)out)[i] = (result)(expression);                                                 \
    }                                                                                              \
    return
#define BINARY(result, expression)                                                                 \
    for (int64_t i = 0; i < count; i++) {                                                          \
        element x = ((const element *)a)[i], y = ((const element *)b)[i];                          \
        ((result *)out)[i] = (result)(expression);                                                 \
    }                                                                                              \
    return

#define LOOPS(name)                                                                                \
    static void name(td_elementwise operation, void *out, const void *a, const void *b,            \
                     int64_t count)

static uint64_t threefry(uint64_t counter, uint64_t key) {
    static const int turns[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    uint32_t keys[3] = {(uint32_t)key, (uint32_t)(key >> 32)};
    keys[2] = keys[0] ^ keys[1] ^ 0x1BD11BDA;
    uint32_t low = (uint32_t)counter + keys[0], high = (uint32_t)(counter >> 32) + keys[1];
#pragma GCC unroll 20
    for (uint32_t step = 0; step < 20; step++) {
        low += high;
        high = (high << turns[step % 8] | high >> (32 - turns[step % 8])) ^ low;
        if (step % 4 == 3) {
            low += keys[(step / 4 + 1) % 3];
            high += keys[(step / 4 + 2) % 3] + step / 4 + 1;
        }
    }
    return (uint64_t)high << 32 | low;
}

static uint64_t unsigned_power(uint64_t base, uint64_t exponent) {
    uint64_t result = 1;
    for (; exponent; exponent >>= 1, base *= base)
        if (exponent & 1)
            result *= base;
    return result;
}

static uint64_t unsigned_division(td_elementwise operation, uint64_t x, uint64_t y) {
    if (operation == TD_POW)
        return unsigned_power(x, y);
    return !y ? 0 : operation == TD_REMAINDER || operation == TD_FMOD ? x % y : x / y;
}

static uint64_t signed_division(td_elementwise operation, int64_t x, int64_t y) {
    if (operation == TD_POW)
        return y >= 0 || x == 1 || x == -1 ? unsigned_power((uint64_t)x, (uint64_t)y) : 0;
    bool quotient = operation == TD_FLOOR_DIVIDE || operation == TD_TRUNC_DIVIDE;
    if (y == 0 || y == -1)
        return y && quotient ? 0 - (uint64_t)x : 0;
    bool floors = operation == TD_FLOOR_DIVIDE || operation == TD_REMAINDER;
    bool adjust = floors && x % y != 0 && (x < 0) != (y < 0);
    return (uint64_t)(quotient ? x / y - adjust : x % y + (adjust ? y : 0));
}

LOOPS(bool_loops) {
    typedef uint8_t element;
    switch (operation) {
    case TD_ABS: UNARY(element, x);
    case TD_INVERT: UNARY(element, !x);
    case TD_ADD:
    case TD_MAXIMUM:
    case TD_OR: BINARY(element, x | y);
    case TD_MULTIPLY:
    case TD_MINIMUM:
    case TD_AND: BINARY(element, x & y);
    case TD_XOR:
    case TD_NOT_EQUAL: BINARY(element, x != y);
    case TD_EQUAL: BINARY(element, x == y);
    case TD_LESS: BINARY(element, x < y);
    case TD_LESS_EQUAL: BINARY(element, x <= y);
    default: assert(!"no such operation on bool");
    }
}

/* NOLINTBEGIN(bugprone-macro-parentheses, bugprone-signed-char-misuse) */

/* Operations that do not depend on the sign are only here, where wrapping is defined. */
#define UNSIGNED_LOOPS(name, type)                                                                 \
    LOOPS(name) {                                                                                  \
        typedef type element;                                                                      \
        switch (operation) {                                                                       \
        case TD_NEGATIVE: UNARY(element, 0U - x);                                                  \
        case TD_ABS: UNARY(element, x);                                                            \
        case TD_SIGN: UNARY(element, x != 0);                                                      \
        case TD_INVERT: UNARY(element, ~x);                                                        \
        case TD_ADD: BINARY(element, x + y);                                                       \
        case TD_SUBTRACT: BINARY(element, x - y);                                                  \
        case TD_MULTIPLY: BINARY(element, 1U * x * y);                                             \
        case TD_MAXIMUM: BINARY(element, TD_MAX(x, y));                                            \
        case TD_MINIMUM: BINARY(element, TD_MIN(x, y));                                            \
        case TD_AND: BINARY(element, (x & y));                                                     \
        case TD_OR: BINARY(element, x | y);                                                        \
        case TD_XOR: BINARY(element, x ^ y);                                                       \
        case TD_LEFT_SHIFT: BINARY(element, y < 8 * sizeof x ? 1U * x << y : 0);                   \
        case TD_RIGHT_SHIFT: BINARY(element, y < 8 * sizeof x ? x >> y : 0);                       \
        case TD_EQUAL: BINARY(uint8_t, x == y);                                                    \
        case TD_NOT_EQUAL: BINARY(uint8_t, x != y);                                                \
        case TD_LESS: BINARY(uint8_t, x < y);                                                      \
        case TD_LESS_EQUAL: BINARY(uint8_t, x <= y);                                               \
        default: BINARY(element, unsigned_division(operation, x, y));                              \
        }                                                                                          \
    }

#define SIGNED_LOOPS(name, type, unsigned_loops)                                                   \
    LOOPS(name) {                                                                                  \
        typedef type element;                                                                      \
        const element top = 8 * sizeof(element) - 1;                                               \
        switch (operation) {                                                                       \
        case TD_ABS: UNARY(element, x < 0 ? 0 - (uint64_t)x : (uint64_t)x);                        \
        case TD_SIGN: UNARY(element, (x > 0) - (x < 0));                                           \
        case TD_MAXIMUM: BINARY(element, TD_MAX(x, y));                                            \
        case TD_MINIMUM: BINARY(element, TD_MIN(x, y));                                            \
        case TD_RIGHT_SHIFT: BINARY(element, x >> (y < 0 || y > top ? top : y));                   \
        case TD_LESS: BINARY(uint8_t, x < y);                                                      \
        case TD_LESS_EQUAL: BINARY(uint8_t, x <= y);                                               \
        case TD_FLOOR_DIVIDE:                                                                      \
        case TD_TRUNC_DIVIDE:                                                                      \
        case TD_REMAINDER:                                                                         \
        case TD_FMOD:                                                                              \
        case TD_POW: BINARY(element, signed_division(operation, x, y));                            \
        default: unsigned_loops(operation, out, a, b, count);                                      \
        }                                                                                          \
    }

/* The quotient comes from the exact remainder, as floor(x / y) may be one too large. Operations
 * that td_isa.apply has for both types are left out. */
#define FLOAT_LOOPS(name, floor_division, type)                                                    \
    static type floor_division(type x, type y, bool quotient) {                                    \
        type rest = fmod(x, y);                                                                    \
        if (y == 0)                                                                                \
            return quotient ? x / y : rest;                                                        \
        bool adjust = rest != 0 && (y < 0) != (rest < 0);                                          \
        if (!quotient)                                                                             \
            return rest == 0 ? copysign((type)0, y) : adjust ? rest + y : rest;                    \
        type near = (x - rest) / y - (type)adjust, whole = floor(near);                            \
        return near == 0 ? copysign((type)0, x / y) : whole + (type)(near - whole > (type)0.5);    \
    }                                                                                              \
    LOOPS(name) {                                                                                  \
        typedef type element;                                                                      \
        typedef _Complex type pair;                                                                \
        switch (operation) {                                                                       \
        case TD_NEGATIVE: UNARY(element, -x);                                                      \
        case TD_ABS: UNARY(element, fabs(x));                                                      \
        case TD_SIGN: UNARY(element, x > 0 ? 1 : x < 0 ? -1 : x == 0 ? 0 : x);                     \
        case TD_FLOOR: UNARY(element, floor(x));                                                   \
        case TD_CEIL: UNARY(element, ceil(x));                                                     \
        case TD_ROUND: UNARY(element, rint(x));                                                    \
        case TD_TRUNC: UNARY(element, trunc(x));                                                   \
        case TD_SQRT: UNARY(element, sqrt(x));                                                     \
        case TD_LOG1P: UNARY(element, log1p(x));                                                   \
        case TD_SINH: UNARY(element, sinh(x));                                                     \
        case TD_COSH: UNARY(element, cosh(x));                                                     \
        case TD_ASINH: UNARY(element, asinh(x));                                                   \
        case TD_ACOSH: UNARY(element, acosh(x));                                                   \
        case TD_ATANH: UNARY(element, atanh(x));                                                   \
        case TD_ERF: UNARY(element, erf(x));                                                       \
        case TD_SIGMOID: UNARY(element, x < 0 ? exp(x) / (1 + exp(x)) : 1 / (1 + exp(-x)));        \
        case TD_ISNAN: UNARY(uint8_t, isnan(x) != 0);                                              \
        case TD_ISINF: UNARY(uint8_t, isinf(x) != 0);                                              \
        case TD_SIGNBIT: UNARY(uint8_t, copysign((type)1, x) < 0);                                 \
        case TD_ADD: BINARY(element, x + y);                                                       \
        case TD_SUBTRACT: BINARY(element, x - y);                                                  \
        case TD_MULTIPLY: BINARY(element, (x * y));                                                \
        case TD_DIVIDE: BINARY(element, x / y);                                                    \
        case TD_FLOOR_DIVIDE: BINARY(element, floor_division(x, y, true));                         \
        case TD_REMAINDER: BINARY(element, floor_division(x, y, false));                           \
        case TD_FMOD: BINARY(element, fmod(x, y));                                                 \
        case TD_MAXIMUM: BINARY(element, x > y || isnan(x) ? x : y);                               \
        case TD_MINIMUM: BINARY(element, x < y || isnan(x) ? x : y);                               \
        case TD_POW: BINARY(element, pow(x, y));                                                   \
        case TD_ATAN2: BINARY(element, atan2(x, y));                                               \
        case TD_HYPOT: BINARY(element, hypot(x, y));                                               \
        case TD_COPYSIGN: BINARY(element, copysign(x, y));                                         \
        case TD_EQUAL: BINARY(uint8_t, x == y);                                                    \
        case TD_NOT_EQUAL: BINARY(uint8_t, x != y);                                                \
        case TD_LESS: BINARY(uint8_t, x < y);                                                      \
        case TD_LESS_EQUAL: BINARY(uint8_t, x <= y);                                               \
        case TD_COMPLEX: BINARY(pair, __builtin_complex(x, y));                                    \
        default: assert(!"no such operation on floats");                                           \
        }                                                                                          \
    }

/* NOLINTEND(bugprone-macro-parentheses, bugprone-signed-char-misuse) */

UNSIGNED_LOOPS(uint8_loops, uint8_t)
UNSIGNED_LOOPS(uint16_loops, uint16_t)
UNSIGNED_LOOPS(uint32_loops, uint32_t)
UNSIGNED_LOOPS(uint64_loops, uint64_t)
SIGNED_LOOPS(int8_loops, int8_t, uint8_loops)
SIGNED_LOOPS(int16_loops, int16_t, uint16_loops)
SIGNED_LOOPS(int32_loops, int32_t, uint32_loops) /* NOLINT(clang-analyzer-core.NullDereference) */
SIGNED_LOOPS(int64_loops, int64_t, uint64_loops)
FLOAT_LOOPS(float32_loops, float32_floor_division, float)
FLOAT_LOOPS(float64_loops, float64_floor_division, double)

typedef double complex number;

static number make(double real, double imaginary) {
    return __builtin_complex(real, imaginary);
}

/* Without C's attempts to recover infinities, which NumPy does not make. */
static number times(number x, number y) {
    return make(creal(x) * creal(y) - cimag(x) * cimag(y),
                creal(x) * cimag(y) + cimag(x) * creal(y));
}

/* Smith's method. */
static number over(number x, number y) {
    double p = creal(x), q = cimag(x), r = creal(y), s = cimag(y);
    if (r == 0 && s == 0)
        return make(p / fabs(r), q / fabs(r));
    if (fabs(r) >= fabs(s)) {
        double ratio = s / r, scale = 1 / (r + s * ratio);
        return make((p + q * ratio) * scale, (q - p * ratio) * scale);
    }
    double ratio = r / s, scale = 1 / (s + r * ratio);
    return make((p * ratio + q) * scale, (q * ratio - p) * scale);
}

static number complex_power(number x, number y) {
    if (y == 0)
        return 1;
    if (x == 0)
        return creal(y) > 0 ? 0 : make(NAN, NAN);
    if (cimag(y) != 0 || !(fabs(creal(y)) < 100) || creal(y) != rint(creal(y)))
        return pow(x, y);
    number result = 1;
    bool first = true;
    for (int exponent = (int)fabs(creal(y)); exponent; exponent >>= 1, x = times(x, x)) {
        if (exponent & 1) {
            result = first ? x : times(result, x);
            first = false;
        }
    }
    return creal(y) < 0 ? over(1, result) : result;
}

static number complex_sign(number x) {
    double p = creal(x), q = cimag(x), size = fabs(x);
    if (isinf(p) || isinf(q))
        return !isfinite(p) && !isfinite(q) ? make(NAN, NAN)
               : isinf(p)                   ? make(copysign(1.0, p), 0)
                                            : make(0, copysign(1.0, q));
    return size == 0 ? 0 : make(p / size, q / size);
}

static number complex_expm1(number x) {
    /* Away from the imaginary axis little cancels, and exp knows the special values. */
    if (!(fabs(creal(x)) < 1))
        return exp(x) - 1.0;
    double half = sin(cimag(x) / 2), real = expm1(creal(x)) * cos(cimag(x)) - 2 * half * half;
    return make(real == 0 ? 0 : real, exp(creal(x)) * sin(cimag(x)));
}

LOOPS(complex128_loops) {
    typedef number element;
    switch (operation) {
    case TD_NEGATIVE: UNARY(element, -x);
    case TD_ABS: UNARY(double, fabs(x));
    case TD_SIGN: UNARY(element, complex_sign(x));
    case TD_ROUND: UNARY(element, make(rint(creal(x)), rint(cimag(x))));
    case TD_SQRT: UNARY(element, sqrt(x));
    case TD_EXP: UNARY(element, exp(x));
    case TD_EXPM1: UNARY(element, complex_expm1(x));
    case TD_LOG: UNARY(element, log(x));
    case TD_LOG1P: UNARY(element, log(x + 1.0));
    case TD_LOG2: UNARY(element, log(x) * M_LOG2E);
    case TD_LOG10: UNARY(element, log(x) * M_LOG10E);
    case TD_SIN: UNARY(element, sin(x));
    case TD_COS: UNARY(element, cos(x));
    case TD_TAN: UNARY(element, tan(x));
    case TD_ASIN: UNARY(element, asin(x));
    case TD_ACOS: UNARY(element, acos(x));
    case TD_ATAN: UNARY(element, atan(x));
    case TD_SINH: UNARY(element, sinh(x));
    case TD_COSH: UNARY(element, cosh(x));
    case TD_TANH: UNARY(element, tanh(x));
    case TD_ASINH: UNARY(element, asinh(x));
    case TD_ACOSH: UNARY(element, acosh(x));
    case TD_ATANH: UNARY(element, atanh(x));
    case TD_ISNAN: UNARY(uint8_t, isnan(creal(x)) || isnan(cimag(x)));
    case TD_ISINF: UNARY(uint8_t, isinf(creal(x)) || isinf(cimag(x)));
    case TD_REAL: UNARY(double, creal(x));
    case TD_IMAG: UNARY(double, cimag(x));
    case TD_CONJ: UNARY(element, conj(x));
    case TD_ADD: BINARY(element, x + y);
    case TD_SUBTRACT: BINARY(element, x - y);
    case TD_MULTIPLY: BINARY(element, times(x, y));
    case TD_DIVIDE: BINARY(element, over(x, y));
    case TD_POW: BINARY(element, complex_power(x, y));
    case TD_EQUAL: BINARY(uint8_t, x == y);
    case TD_NOT_EQUAL: BINARY(uint8_t, x != y);
    default: assert(!"no such operation on complex numbers");
    }
}

/* Computes in `wide`, and rounds the result. */
static void apply_widened(const td_isa *isa, td_elementwise operation, td_dtype dtype,
                          td_dtype wide, char *out, const char *a, const char *b, int64_t count) {
    enum { BYTES = 2048 };
    _Alignas(64) char x[BYTES], y[BYTES], z[BYTES];
    td_dtype result = td_elementwise_result(operation, dtype);
    int64_t size = (int64_t)td_dtype_size(dtype), step = BYTES / (int64_t)td_dtype_size(wide) / 2;
    for (int64_t at = 0; at < count; at += step) {
        int64_t part = TD_MIN(step, count - at);
        td_cpu_cast_block(isa, wide, x, dtype, a + at * size, part);
        if (b)
            td_cpu_cast_block(isa, wide, y, dtype, b + at * size, part);
        td_cpu_apply(isa, operation, wide, z, x, b ? y : NULL, part);
        td_cpu_cast_block(isa, result, out + at * (int64_t)td_dtype_size(result),
                          td_elementwise_result(operation, wide), z, part);
    }
}

void td_cpu_apply(const td_isa *isa, td_elementwise operation, td_dtype dtype, void *out,
                  const void *a, const void *b, int64_t count) {
    static void (*const loops[])(td_elementwise, void *, const void *, const void *, int64_t) = {
        [TD_BOOL] = bool_loops,       [TD_INT8] = int8_loops,
        [TD_INT16] = int16_loops,     [TD_INT32] = int32_loops,
        [TD_INT64] = int64_loops,     [TD_UINT8] = uint8_loops,
        [TD_UINT16] = uint16_loops,   [TD_UINT32] = uint32_loops,
        [TD_UINT64] = uint64_loops,   [TD_FLOAT32] = float32_loops,
        [TD_FLOAT64] = float64_loops, [TD_COMPLEX128] = complex128_loops,
    };
    /* Scans and scatters combine one element at a time. */
    bool lone = count == 1 && b && operation != TD_POW;
    if ((dtype == TD_FLOAT32 || dtype == TD_FLOAT64 || dtype == TD_INT32) && !lone &&
        isa->apply(operation, dtype, out, a, b, count))
        return;
    if (operation == TD_THREEFRY) {
        typedef uint64_t element;
        BINARY(element, threefry(x, y)); /* NOLINT(clang-analyzer-core.NullDereference) */
    }
    if (loops[dtype])
        loops[dtype](operation, out, a, b, count);
    else
        apply_widened(isa, operation, dtype, dtype == TD_COMPLEX64 ? TD_COMPLEX128 : TD_FLOAT32,
                      out, a, b, count);
}

td_elementwise td_cpu_joiner(td_reduction reduction) {
    switch (reduction) {
    case TD_PROD: return TD_MULTIPLY;
    case TD_LARGEST: return TD_MAXIMUM;
    case TD_SMALLEST: return TD_MINIMUM;
    default: return TD_ADD;
    }
}

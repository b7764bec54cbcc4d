/* Arithmetic and maths with CPython's results and faults, on 64-bit integers. */
#include "runtime/vm/scalar.h"

#include "runtime/base/utf8.h"
#include "runtime/vm/decimal.h"

#include <math.h>

#define domain_error(error) td_trap(error, TD_FAULT_VALUE, "math domain error")
#define range_error(error) td_trap(error, TD_FAULT_OVERFLOW, "math range error")

td_status td_panic(const td_string *message, td_error *error) {
    enum { LONGEST = 4096 }; /* leaves room for the place */
    return td_trap(error, TD_FAULT_ASSERTION, "%.*s",
                   td_utf8_clip(message->data, message->size, LONGEST), message->data);
}

static uint64_t magnitude(int64_t value) {
    return value < 0 ? -(uint64_t)value : (uint64_t)value;
}

/* The quotient has more than 64 bits, and its lowest records any remainder, so that converting it
 * rounds as the exact ratio would. */
static double ratio(int64_t b, int64_t c) {
    int shift = 64 + __builtin_clzll(magnitude(b) | 1);
    unsigned __int128 scaled = (unsigned __int128)magnitude(b) << shift;
    double size = ldexp((double)(scaled / magnitude(c) | (scaled % magnitude(c) != 0)), -shift);
    return (b < 0) != (c < 0) ? -size : size;
}

static td_status divide_integers(td_opcode opcode, int64_t b, int64_t c, td_value *out,
                                 td_error *error) {
    if (!c)
        return td_division_by_zero(error);
    int64_t rest = c == -1 ? 0 : b % c;
    bool rounds_down = rest && (rest < 0) != (c < 0);
    switch (opcode) {
    case TD_OP_UDIV_I: out->i = (int64_t)((uint64_t)b / (uint64_t)c); break;
    case TD_OP_UMOD_I: out->i = (int64_t)((uint64_t)b % (uint64_t)c); break;
    case TD_OP_RATIO_I: out->f = ratio(b, c); break;
    case TD_OP_MOD_I: out->i = rounds_down ? rest + c : rest; break;
    default:
        if (b == INT64_MIN && c == -1)
            return td_integer_overflow(error);
        out->i = b / c - rounds_down;
    }
    return TD_OK;
}

static td_status raise_integer(int64_t base, int64_t power, td_value *out, td_error *error) {
    if (power < 0)
        return base ? td_trap(error, TD_FAULT_VALUE, "an int cannot be raised to a negative power")
                    : td_division_by_zero(error);
    int64_t result = 1;
    for (; power; power >>= 1)
        if ((power & 1 && __builtin_mul_overflow(result, base, &result)) ||
            (power > 1 && __builtin_mul_overflow(base, base, &base)))
            return td_integer_overflow(error);
    out->i = result;
    return TD_OK;
}

static td_status shift(td_opcode opcode, int64_t b, int64_t c, td_value *out, td_error *error) {
    if (c < 0)
        return td_trap(error, TD_FAULT_VALUE, "negative shift count");
    int64_t left = c < 64 ? (int64_t)((uint64_t)b << c) : 0;
    if (opcode == TD_OP_SHR)
        out->i = b >> TD_MIN(c, 63);
    else if (opcode == TD_OP_USHR)
        out->i = c < 64 ? (int64_t)((uint64_t)b >> c) : 0;
    else if (left >> TD_MIN(c, 63) == b)
        out->i = left;
    else
        return td_integer_overflow(error);
    return TD_OK;
}

static td_status divide_floats(td_opcode opcode, double b, double c, td_value *out,
                               td_error *error) {
    if (c == 0)
        return td_division_by_zero(error);
    double rest = fmod(b, c), whole = (b - rest) / c;
    if (rest != 0 && (rest < 0) != (c < 0)) {
        rest += c;
        whole -= 1;
    }
    if (opcode == TD_OP_MOD_F)
        out->f = rest != 0 ? rest : copysign(0, c);
    else if (whole == 0)
        out->f = copysign(0, b / c);
    else /* The division may have left `whole` just short of an integer. */
        out->f = floor(whole) + (whole - floor(whole) > 0.5);
    return TD_OK;
}

static td_status raise_float(double b, double c, td_value *out, td_error *error) {
    double result = pow(b, c);
    if (isfinite(b) && isfinite(c) && !isfinite(result)) {
        if (b == 0)
            return td_trap(error, TD_FAULT_ZERO_DIVISION,
                           "0.0 cannot be raised to a negative power");
        return isnan(result) ? td_trap(error, TD_FAULT_VALUE, "the power is not a real number")
                             : range_error(error);
    }
    out->f = result;
    return TD_OK;
}

static int64_t compare_exactly(int64_t b, double c) {
    if (isnan(c))
        return TD_UNORDERED;
    if (c >= 0x1p63 || c < -0x1p63)
        return c > 0 ? -1 : 1;
    int64_t whole = (int64_t)c;
    double fraction = c - (double)whole;
    return b != whole ? (b > whole) - (b < whole) : (fraction < 0) - (fraction > 0);
}

/* lgamma itself writes a global. */
static double log_gamma(double x) {
    int sign;
    return lgamma_r(x, &sign);
}

/* An infinite result of a finite argument is an overflow if the function `grows`, else a pole.
 */
static const struct {
    double (*function)(double);
    bool grows;
} functions[] = {
#define AT(opcode) [(opcode)-TD_OP_SQRT]
    AT(TD_OP_SQRT) = {sqrt},
    AT(TD_OP_CBRT) = {cbrt},
    AT(TD_OP_EXP) = {exp, true},
    AT(TD_OP_EXP2) = {exp2, true},
    AT(TD_OP_EXPM1) = {expm1, true},
    AT(TD_OP_LOG) = {log},
    AT(TD_OP_LOG2) = {log2},
    AT(TD_OP_LOG10) = {log10},
    AT(TD_OP_LOG1P) = {log1p},
    AT(TD_OP_SIN) = {sin},
    AT(TD_OP_COS) = {cos},
    AT(TD_OP_TAN) = {tan},
    AT(TD_OP_ASIN) = {asin},
    AT(TD_OP_ACOS) = {acos},
    AT(TD_OP_ATAN) = {atan},
    AT(TD_OP_SINH) = {sinh, true},
    AT(TD_OP_COSH) = {cosh, true},
    AT(TD_OP_TANH) = {tanh},
    AT(TD_OP_ASINH) = {asinh},
    AT(TD_OP_ACOSH) = {acosh},
    AT(TD_OP_ATANH) = {atanh},
    AT(TD_OP_ERF) = {erf},
    AT(TD_OP_ERFC) = {erfc},
    AT(TD_OP_GAMMA) = {tgamma, true},
    AT(TD_OP_LGAMMA) = {log_gamma, true},
    AT(TD_OP_FLOOR) = {floor},
    AT(TD_OP_CEIL) = {ceil},
    AT(TD_OP_TRUNC) = {trunc},
    AT(TD_OP_ROUND) = {nearbyint},
#undef AT
};

static td_status apply_function(td_opcode opcode, double x, td_value *out, td_error *error) {
    size_t row = (size_t)opcode - TD_OP_SQRT;
    if (row >= TD_COUNT_OF(functions) || !functions[row].function)
        return td_fail(error, TD_INTERNAL_ERROR, "%s has no handler",
                       td_opcode_describe(opcode)->name);
    double result = functions[row].function(x);
    if (isnan(result) && !isnan(x))
        return domain_error(error);
    if (isinf(result) && isfinite(x)) {
        bool pole = !functions[row].grows || (opcode == TD_OP_GAMMA && x == 0) ||
                    (opcode == TD_OP_LGAMMA && x <= 0);
        return pole ? domain_error(error) : range_error(error);
    }
    out->f = result;
    return TD_OK;
}

td_status td_scalar_compute(td_opcode opcode, td_value b, td_value c, td_value *out,
                            td_error *error) {
    switch (opcode) {
    case TD_OP_DIV_I:
    case TD_OP_MOD_I:
    case TD_OP_UDIV_I:
    case TD_OP_UMOD_I:
    case TD_OP_RATIO_I: return divide_integers(opcode, b.i, c.i, out, error);
    case TD_OP_POW_I: return raise_integer(b.i, c.i, out, error);
    case TD_OP_SHL:
    case TD_OP_SHR:
    case TD_OP_USHR: return shift(opcode, b.i, c.i, out, error);
    case TD_OP_MOD_F:
    case TD_OP_FLOOR_DIV_F: return divide_floats(opcode, b.f, c.f, out, error);
    case TD_OP_POW_F: return raise_float(b.f, c.f, out, error);
    case TD_OP_ABS_I:
        if (b.i == INT64_MIN)
            return td_integer_overflow(error);
        out->i = (int64_t)magnitude(b.i);
        break;
    case TD_OP_CVT_FI:
        if (isnan(b.f))
            return td_trap(error, TD_FAULT_VALUE, "cannot convert NaN to an int");
        if (b.f >= 0x1p63 || b.f < -0x1p63)
            return td_trap(error, TD_FAULT_OVERFLOW, "%g does not fit in an int", b.f);
        out->i = (int64_t)b.f;
        break;
    case TD_OP_FMOD:
        if (!isnan(b.f) && !isnan(c.f) && (isinf(b.f) || c.f == 0))
            return domain_error(error);
        out->f = fmod(b.f, c.f);
        break;
    case TD_OP_ROUND_TO: {
        double rounded = td_float_round(b.f, c.i);
        if (isinf(rounded) && !isinf(b.f))
            return td_trap(error, TD_FAULT_OVERFLOW, "the rounded value is too large for a float");
        out->f = rounded;
        break;
    }
    case TD_OP_ATAN2: out->f = atan2(b.f, c.f); break;
    case TD_OP_HYPOT: out->f = hypot(b.f, c.f); break;
    case TD_OP_COPYSIGN: out->f = copysign(b.f, c.f); break;
    case TD_OP_IS_NAN: out->i = isnan(b.f) != 0; break;
    case TD_OP_IS_INF: out->i = isinf(b.f) != 0; break;
    case TD_OP_IS_FINITE: out->i = isfinite(b.f) != 0; break;
    case TD_OP_CMP_IF: out->i = compare_exactly(b.i, c.f); break;
    default: return apply_function(opcode, b.f, out, error);
    }
    return TD_OK;
}

td_status td_scalar_compute_ieee(td_opcode opcode, td_value b, td_value c, td_value *out,
                                 td_error *error) {
    if (opcode >= TD_OP_SQRT && opcode <= TD_OP_ROUND)
        out->f = functions[opcode - TD_OP_SQRT].function(b.f);
    else if (opcode == TD_OP_POW_F)
        out->f = pow(b.f, c.f);
    else if (opcode == TD_OP_FMOD || (opcode == TD_OP_MOD_F && c.f == 0))
        out->f = fmod(b.f, c.f);
    else if (opcode == TD_OP_FLOOR_DIV_F && c.f == 0)
        out->f = b.f / c.f;
    else
        return td_scalar_compute(opcode, b, c, out, error);
    return TD_OK;
}

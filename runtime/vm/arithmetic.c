/* Arithmetic that reports, wraps or saturates in place of trapping; bits; and rarer maths. */
#include "runtime/vm/families.h"
#include "runtime/vm/scalar.h"

#include <limits.h>
#include <math.h>

static uint64_t magnitude(int64_t value) {
    return value < 0 ? -(uint64_t)value : (uint64_t)value;
}

static int64_t saturate(__int128 value, int bits, bool is_signed) {
    __int128 end = (__int128)1 << (bits - is_signed);
    return (int64_t)TD_MIN(TD_MAX(value, is_signed ? -end : 0), end - 1);
}

/* Sub-ops come in rows of add, subtract, multiply and divide. The last digit is the column. */
static td_status compute_wide(const task *t, td_opcode opcode) {
    __int128 b = place(t, t->instruction->count - 2)->i;
    __int128 c = place(t, t->instruction->count - 1)->i;
    unsigned column = opcode & 3;
    bool undefined = column == 3 && !c;
    __int128 exact = column == 0   ? b + c
                     : column == 1 ? b - c
                     : column == 2 ? b * c
                     : undefined   ? 0
                                   : b / c - (b % c && (b < 0) != (c < 0));
    if (opcode <= TD_OP_CHECKED_DIV)
        place(t, 1)->i = !undefined && exact == (int64_t)exact;
    return td_store_int(t, opcode >= TD_OP_SATURATING_ADD ? saturate(exact, 64, true)
                                                          : (int64_t)(uint64_t)exact);
}

static td_status narrow(const task *t, bool wraps) {
    int64_t value = place(t, 1)->i, bits = place(t, 2)->i;
    bool is_signed = place(t, 3)->i;
    if (bits < 1 || bits > 64)
        return td_trap(t->error, TD_FAULT_VALUE, "an integer has from 1 to 64 bits");
    if (!wraps)
        return td_store_int(t, saturate(value, (int)bits, is_signed));
    uint64_t high = (uint64_t)value << (64 - bits);
    return td_store_int(t,
                        is_signed ? (int64_t)high >> (64 - bits) : (int64_t)(high >> (64 - bits)));
}

static uint64_t reverse_bits(uint64_t x) {
    x = (x & 0x5555555555555555) << 1 | (x >> 1 & 0x5555555555555555);
    x = (x & 0x3333333333333333) << 2 | (x >> 2 & 0x3333333333333333);
    return __builtin_bswap64((x & 0x0F0F0F0F0F0F0F0F) << 4 | (x >> 4 & 0x0F0F0F0F0F0F0F0F));
}

static uint64_t compute_bits(td_opcode opcode, uint64_t b, uint64_t c) {
    switch (opcode) {
    case TD_OP_WRAPPING_NEG: return -b;
    case TD_OP_WRAPPING_SHL: return b << (c & 63);
    case TD_OP_LEADING_ZEROS: return b ? (uint64_t)__builtin_clzll(b) : 64;
    case TD_OP_TRAILING_ZEROS: return b ? (uint64_t)__builtin_ctzll(b) : 64;
    case TD_OP_POP_COUNT: return (uint64_t)__builtin_popcountll(b);
    case TD_OP_BIT_LENGTH: return b ? 64 - (uint64_t)__builtin_clzll(magnitude((int64_t)b)) : 0;
    case TD_OP_ROTATE_LEFT: return b << (c & 63) | b >> (-c & 63);
    case TD_OP_ROTATE_RIGHT: return b >> (c & 63) | b << (-c & 63);
    case TD_OP_BYTE_SWAP: return __builtin_bswap64(b);
    case TD_OP_BIT_REVERSE: return reverse_bits(b);
    case TD_OP_MUL_HIGH: return (uint64_t)((unsigned __int128)b * c >> 64);
    case TD_OP_LT_U: return b < c;
    case TD_OP_LE_U: return b <= c;
    case TD_OP_GT_U: return b > c;
    case TD_OP_GE_U: return b >= c;
    case TD_OP_CMP_TOTAL_F: {
        int64_t left = (int64_t)(b ^ (uint64_t)((int64_t)b >> 63) >> 1);
        int64_t right = (int64_t)(c ^ (uint64_t)((int64_t)c >> 63) >> 1);
        return (uint64_t)((left > right) - (left < right));
    }
    default: return b; /* FloatBits and FloatFromBits */
    }
}

static td_status greatest_divisor(const task *t) {
    uint64_t b = magnitude(place(t, 1)->i);
    for (uint64_t c = magnitude(place(t, 2)->i), rest; c; b = c, c = rest)
        rest = b % c;
    return b > INT64_MAX ? td_integer_overflow(t->error) : td_store_int(t, (int64_t)b);
}

static td_status integer_root(const task *t) {
    int64_t value = place(t, 1)->i;
    if (value < 0)
        return td_trap(t->error, TD_FAULT_VALUE, "isqrt() argument must be nonnegative");
    uint64_t root = (uint64_t)sqrt((double)value) + 1;
    while (root * root > (uint64_t)value)
        root--;
    return td_store_int(t, (int64_t)root);
}

/* False if `*value` has no inverse. */
static bool invert(__int128 *value, __int128 modulus) {
    __int128 rest = modulus, next_rest = *value, factor = 0, next_factor = 1;
    while (next_rest) {
        __int128 times = rest / next_rest, old_rest = rest, old_factor = factor;
        rest = next_rest;
        factor = next_factor;
        next_rest = old_rest - times * rest;
        next_factor = old_factor - times * factor;
    }
    *value = (factor + modulus) % modulus;
    return rest == 1;
}

static td_status raise_modulo(const task *t) {
    int64_t power = place(t, 2)->i, given = place(t, 3)->i;
    if (!given)
        return td_trap(t->error, TD_FAULT_VALUE, "pow() 3rd argument cannot be 0");
    __int128 modulus = magnitude(given), result = 1 % modulus;
    __int128 base = (place(t, 1)->i % modulus + modulus) % modulus;
    if (power < 0 && !invert(&base, modulus))
        return td_trap(t->error, TD_FAULT_VALUE, "base is not invertible for the given modulus");
    for (uint64_t left = magnitude(power); left; left >>= 1, base = base * base % modulus)
        result = left & 1 ? result * base % modulus : result;
    return td_store_int(t, (int64_t)(given < 0 && result ? result - modulus : result));
}

static td_status compute_float(const task *t, td_opcode opcode) {
    td_value b = *place(t, 1), c = *place(t, 2);
    double result;
    if (opcode == TD_OP_FMA) {
        result = fma(b.f, c.f, place(t, 3)->f);
    } else if (opcode == TD_OP_FREXP) {
        int exponent = 0;
        result = isfinite(c.f) ? frexp(c.f, &exponent) : c.f;
        place(t, 1)->i = exponent;
    } else if (opcode == TD_OP_LDEXP) {
        result = ldexp(b.f, (int)TD_MIN(TD_MAX(c.i, INT_MIN), INT_MAX));
        if (isinf(result) && isfinite(b.f))
            return td_trap(t->error, TD_FAULT_OVERFLOW, "math range error");
    } else {
        result = opcode == TD_OP_NEXTAFTER ? nextafter(b.f, c.f) : remainder(b.f, c.f);
        if (isnan(result) && !isnan(b.f) && !isnan(c.f))
            return td_trap(t->error, TD_FAULT_VALUE, "math domain error");
    }
    place(t, 0)->f = result;
    return TD_OK;
}

td_status td_execute_arithmetic(const task *t) {
    td_opcode opcode = t->instruction->info->opcode;
    switch ((unsigned)opcode) {
    case TD_OP_CHECKED_ADD ... TD_OP_SATURATING_MUL: return compute_wide(t, opcode);
    case TD_OP_FMA ... TD_OP_REMAINDER: return compute_float(t, opcode);
    case TD_OP_WRAP_TO:
    case TD_OP_SATURATE_TO: return narrow(t, opcode == TD_OP_WRAP_TO);
    case TD_OP_GCD: return greatest_divisor(t);
    case TD_OP_ISQRT: return integer_root(t);
    case TD_OP_POW_MOD: return raise_modulo(t);
    default:
        return td_store_int(
            t, (int64_t)compute_bits(opcode, (uint64_t)place(t, 1)->i,
                                     (uint64_t)place(t, t->instruction->count - 1)->i));
    }
}

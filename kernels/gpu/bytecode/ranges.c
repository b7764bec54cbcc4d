/* The scalar opcodes, on ranges of ints. */
#include "kernels/gpu/bytecode/proof.h"

/* Holds the sum or product of any two ints. */
typedef __int128 exact;

/* Up to here, every int is a float32. */
#define EXACT_AS_FLOAT ((int64_t)1 << 24)

static td_range fit(exact low, exact high, uint8_t *doubts) {
    if (low < INT64_MIN || high > INT64_MAX)
        *doubts |= TD_MAY_FAULT;
    /* An operation that always overflows still gets a wide result, which its check needs. */
    return (td_range){(int64_t)TD_MIN(TD_MAX(low, INT64_MIN), INT64_MAX),
                      (int64_t)TD_MAX(TD_MIN(high, INT64_MAX), INT64_MIN)};
}

static exact product(exact x, exact y) {
    return x * y;
}

static exact quotient(exact x, exact y) {
    return x / y - (x % y != 0 && (x < 0) != (y < 0));
}

static exact shifted_left(exact x, exact y) {
    return x * ((exact)1 << y);
}

static exact shifted_right(exact x, exact y) {
    return x >> y;
}

/* For a function that is monotonic in each operand. */
static td_range corners(exact (*function)(exact, exact), td_range x, td_range y, uint8_t *doubts) {
    if (td_range_is_empty(y))
        return TD_NO_INT;
    exact a = function(x.low, y.low), b = function(x.low, y.high);
    exact c = function(x.high, y.low), d = function(x.high, y.high);
    exact low = TD_MIN(a, b), high = TD_MAX(a, b), low_too = TD_MIN(c, d), high_too = TD_MAX(c, d);
    return fit(TD_MIN(low, low_too), TD_MAX(high, high_too), doubts);
}

static exact magnitude(td_range x) {
    return TD_MAX(-(exact)x.low, x.high);
}

static td_range divide(uint32_t opcode, td_range x, td_range y, uint8_t *doubts) {
    bool negative = x.low < 0 || y.low < 0;
    if (y.low <= 0 && y.high >= 0)
        *doubts |= TD_MAY_FAULT;
    if (opcode == TD_OP_RATIO_I ? TD_MAX(magnitude(x), magnitude(y)) > EXACT_AS_FLOAT : negative)
        *doubts |= TD_MAY_BE_AWKWARD;
    if (opcode == TD_OP_RATIO_I || (negative && opcode >= TD_OP_UDIV_I))
        return TD_ANY_INT;
    if (opcode == TD_OP_MOD_I || opcode == TD_OP_UMOD_I) {
        int64_t high = y.high > 0 ? y.high - 1 : 0;
        return (td_range){y.low < 0 ? y.low + 1 : 0, x.low < 0 ? high : TD_MIN(high, x.high)};
    }
    td_range above = corners(quotient, x, td_range_meet(y, (td_range){1, INT64_MAX}), doubts);
    td_range below = corners(quotient, x, td_range_meet(y, (td_range){INT64_MIN, -1}), doubts);
    return y.low || y.high ? td_range_join(above, below) : y;
}

static td_range shift(uint32_t opcode, td_range x, td_range y, uint8_t *doubts) {
    if (y.low < 0 || (opcode == TD_OP_SHL && y.high > 63))
        *doubts |= TD_MAY_FAULT;
    td_range count = {TD_MIN(TD_MAX(y.low, 0), 63), TD_MAX(TD_MIN(y.high, 63), 0)};
    if (opcode == TD_OP_USHR && x.low < 0) {
        *doubts |= TD_MAY_BE_AWKWARD;
        return count.low ? (td_range){0, (int64_t)(UINT64_MAX >> count.low)} : TD_ANY_INT;
    }
    return corners(opcode == TD_OP_SHL ? shifted_left : shifted_right, x, count, doubts);
}

static td_range power(td_range x, td_range y, uint8_t *doubts) {
    exact most = 1, base = TD_MAX(magnitude(x), 1);
    for (int64_t i = 0; i < TD_MIN(y.high, 64) && most <= INT64_MAX; i++)
        most *= base;
    if (y.low < 0 || most > INT64_MAX)
        *doubts |= TD_MAY_FAULT;
    return fit(x.low < 0 ? -most : 0, most, doubts);
}

static td_range bitwise(uint32_t opcode, td_range x, td_range y) {
    if (opcode == TD_OP_BAND && (x.low >= 0 || y.low >= 0))
        return (td_range){0,
                          TD_MIN(x.low < 0 ? INT64_MAX : x.high, y.low < 0 ? INT64_MAX : y.high)};
    td_range both = td_range_join(x, y);
    int64_t largest = TD_MAX(both.high, ~both.low);
    int64_t mask = largest > 0 ? (int64_t)(UINT64_MAX >> __builtin_clzll(largest)) : 0;
    return (td_range){both.low < 0 ? ~mask : 0, mask};
}

static td_range truth(bool always, bool ever) {
    return (td_range){always, ever};
}

td_range td_range_apply(uint32_t opcode, td_range x, td_range y, uint8_t *doubts) {
    bool same = x.low == y.high && x.high == y.low, apart = x.high < y.low || y.high < x.low;
    switch (opcode) {
    case TD_OP_ADD_I: return fit((exact)x.low + y.low, (exact)x.high + y.high, doubts);
    case TD_OP_SUB_I: return fit((exact)x.low - y.high, (exact)x.high - y.low, doubts);
    case TD_OP_MUL_I: return corners(product, x, y, doubts);
    case TD_OP_NEG_I: return fit(-(exact)x.high, -(exact)x.low, doubts);
    case TD_OP_ABS_I: return fit(TD_MAX(x.low, TD_MAX(-(exact)x.high, 0)), magnitude(x), doubts);
    case TD_OP_DIV_I:
    case TD_OP_MOD_I:
    case TD_OP_UDIV_I:
    case TD_OP_UMOD_I:
    case TD_OP_RATIO_I: return divide(opcode, x, y, doubts);
    case TD_OP_POW_I: return power(x, y, doubts);
    case TD_OP_MIN_I: return (td_range){TD_MIN(x.low, y.low), TD_MIN(x.high, y.high)};
    case TD_OP_MAX_I: return (td_range){TD_MAX(x.low, y.low), TD_MAX(x.high, y.high)};
    case TD_OP_BAND ... TD_OP_BXOR: return bitwise(opcode, x, y);
    case TD_OP_BNOT: return (td_range){~x.high, ~x.low};
    case TD_OP_SHL ... TD_OP_USHR: return shift(opcode, x, y, doubts);
    case TD_OP_CVT_BI: return x;
    case TD_OP_CVT_FI: *doubts |= TD_MAY_FAULT; return TD_ANY_INT;
    case TD_OP_CMP_IF:
        *doubts |= magnitude(x) > EXACT_AS_FLOAT ? TD_MAY_BE_AWKWARD : 0;
        return (td_range){-1, 2};
    case TD_OP_EQ_I: return truth(same, !apart);
    case TD_OP_NE_I: return truth(apart, !same);
    case TD_OP_LT_I: return truth(x.high < y.low, x.low < y.high);
    case TD_OP_LE_I: return truth(x.high <= y.low, x.low <= y.high);
    case TD_OP_AND: return truth(x.low && y.low, x.high && y.high);
    case TD_OP_OR: return truth(x.low || y.low, x.high || y.high);
    case TD_OP_NOT: return truth(!x.high, !x.low);
    case TD_OP_ASSERT: *doubts |= x.low ? 0 : TD_MAY_FAULT; return x;
    default: return TD_ANY_INT;
    }
}

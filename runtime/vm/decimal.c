/* Floats in decimal. The C library converts exactly, and no decimal point is ever read here. */
#include "runtime/vm/decimal.h"

#include <float.h>
#include <inttypes.h>
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* The number digits * 10 ** exponent. */
typedef struct decimal {
    uint64_t digits;
    int exponent;
} decimal;

static double value_of(decimal d) {
    char text[48];
    snprintf(text, sizeof text, "%" PRIu64 "e%d", d.digits, d.exponent);
    return strtod(text, NULL);
}

static decimal nearest(double value, int count) {
    char text[48];
    snprintf(text, sizeof text, "%.*e", count - 1, value);
    decimal d = {0};
    const char *at = text;
    for (; *at != 'e'; at++)
        if (*at >= '0' && *at <= '9')
            d.digits = 10 * d.digits + (uint64_t)(*at - '0');
    d.exponent = (int)strtol(at + 1, NULL, 10) - (count - 1);
    return d;
}

/* A power of two is twice as far from the float above it as from the one below, so the decimal
 * after the nearest may give it back where the nearest does not. */
static decimal shortest(double value) {
    for (int count = value < DBL_MIN ? 1 : DBL_DIG; count < DBL_DECIMAL_DIG; count++) {
        decimal d = nearest(value, count);
        for (int tries = 0; tries < 2; tries++, d.digits++)
            if (value_of(d) == value)
                return d;
    }
    return nearest(value, DBL_DECIMAL_DIG);
}

td_float_text td_float_spell(double value) {
    static const char zeros[] = "0000000000000000";
    td_float_text out;
    const char *sign = signbit(value) && !isnan(value) ? "-" : "";
    if (!isfinite(value)) {
        snprintf(out.text, sizeof out.text, "%s%s", sign, isnan(value) ? "nan" : "inf");
        return out;
    }
    decimal d = shortest(fabs(value));
    for (; d.digits && d.digits % 10 == 0; d.exponent++)
        d.digits /= 10;
    char digits[21];
    int count = snprintf(digits, sizeof digits, "%" PRIu64, d.digits), point = count + d.exponent;
    if (point < -3 || point > 16)
        snprintf(out.text, sizeof out.text, "%s%c%s%se%+03d", sign, *digits, count > 1 ? "." : "",
                 digits + 1, point - 1);
    else if (point <= 0)
        snprintf(out.text, sizeof out.text, "%s0.%.*s%s", sign, -point, zeros, digits);
    else if (point >= count)
        snprintf(out.text, sizeof out.text, "%s%s%.*s.0", sign, digits, point - count, zeros);
    else
        snprintf(out.text, sizeof out.text, "%s%.*s.%s", sign, point, digits, digits + point);
    return out;
}

/* To a multiple of 10 ** zeros. `value` is not negative. */
static double round_whole(double value, int zeros) {
    char text[DBL_MAX_10_EXP + 16];
    int count = snprintf(text, sizeof text, "%.0f", trunc(value));
    if (count < zeros)
        return 0;
    if (count > zeros) {
        snprintf(text, sizeof text, "%.*e", count - zeros - 1, value);
        return strtod(text, NULL);
    }
    /* No digit is left to ask for, and a tie goes to the even 0. */
    bool past_five = value != trunc(value) || text[1 + strspn(text + 1, "0")];
    return *text > '5' || (*text == '5' && past_five) ? value_of((decimal){1, zeros}) : 0;
}

double td_float_round(double value, int64_t places) {
    enum { MOST_PLACES = 323 }; /* past these, rounding changes no float */
    if (!isfinite(value) || places > MOST_PLACES)
        return value;
    if (places < -DBL_MAX_10_EXP)
        return copysign(0, value);
    if (places < 0)
        return copysign(round_whole(fabs(value), (int)-places), value);
    char text[DBL_MAX_10_EXP + MOST_PLACES + 16];
    snprintf(text, sizeof text, "%.*f", (int)places, value);
    return strtod(text, NULL);
}

/* Reading ints and floats as Python does: with space round them, underscores and any digits. */
#include "runtime/text/text.h"

#include <ctype.h>
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <strings.h>

/* Copies the text as ASCII, with ? for whatever is neither that nor a digit nor a space. */
static td_status narrow(const task *t, td_chars text, char **out) {
    TD_TRY(td_pay(t, 2 * td_chars_size(text)));
    char *at = *out = td_new(char, td_chars_size(text) + 1);
    if (!at)
        return td_out_of_memory(t->error);
    while (text.start < text.end) {
        uint32_t code = td_utf8_take(&text.start);
        int digit = td_code_decimal(code);
        bool space = td_code_is_space(code) && !(code >= 0x1C && code <= 0x1F);
        if (!space || at > *out)
            *at++ = (char)(space                 ? ' '
                           : digit >= 0          ? '0' + digit
                           : code && code < 0x80 ? (int)code
                                                 : '?');
    }
    while (at > *out && at[-1] == ' ')
        *--at = 0;
    return TD_OK;
}

/* Ends the message of a trap with the start of the text. */
static td_status quote(td_chars text, td_error *error) {
    enum { LONGEST = 200 };
    td_error_append(error, ": '%.*s'", td_utf8_clip(text.start, td_chars_size(text), LONGEST),
                    text.start);
    return TD_TRAP;
}

static int digit_value(char c) {
    return isdigit(c) ? c - '0' : isalpha(c) ? tolower(c) - 'a' + 10 : 36;
}

/* False if it is no int. A magnitude past 2^63 is some other one past that. */
static bool read_int(const char *at, int base, __int128 *out) {
    bool negative = *at == '-';
    at += negative || *at == '+';
    int mark = *at == '0' ? tolower(at[1]) : 0;
    int marked = mark == 'x' ? 16 : mark == 'o' ? 8 : mark == 'b' ? 2 : 0;
    bool only_zeros = !base && !marked && *at == '0';
    if (marked && (!base || base == marked)) {
        base = marked;
        at += 2 + (at[2] == '_');
    }
    base = base ? base : 10;
    *out = 0;
    do {
        if (digit_value(*at) >= base)
            return false;
        *out = TD_MIN(*out * base + digit_value(*at), (__int128)UINT64_MAX);
        at += 1 + (at[1] == '_' && at[2]);
    } while (*at);
    *out = negative ? -*out : *out;
    return !only_zeros || !*out;
}

td_status td_parse_int_text(const task *t, td_chars text, int64_t base, int64_t *out) {
    if (base && (base < 2 || base > 36))
        return td_trap(t->error, TD_FAULT_VALUE, "int() base must be >= 2 and <= 36, or 0");
    char *plain;
    __int128 number;
    TD_TRY(narrow(t, text, &plain));
    bool valid = read_int(plain, (int)base, &number);
    td_free(plain);
    if (!valid) {
        td_error_set(t->error, TD_TRAP, TD_FAULT_VALUE,
                     "invalid literal for int() with base %" PRId64, base);
        return quote(text, t->error);
    }
    if (number != (int64_t)number) {
        td_error_set(t->error, TD_TRAP, TD_FAULT_OVERFLOW, "the number does not fit in an int");
        return quote(text, t->error);
    }
    *out = (int64_t)number;
    return TD_OK;
}

/* Removes the underscores, and leaves strtod nothing that Python would refuse. */
static bool read_float(char *text, double *out) {
    char *end = text;
    for (const char *at = text; *at; at++) {
        if (*at != '_')
            *end++ = *at;
        else if (end == text || !isdigit(end[-1]) || !isdigit(at[1]))
            return false;
    }
    *end = 0;
    const char *word = text + (*text == '-' || *text == '+');
    if (word[strspn(word, "0123456789.eE+-")] && strcasecmp(word, "inf") != 0 &&
        strcasecmp(word, "infinity") != 0 && strcasecmp(word, "nan") != 0)
        return false;
    *out = strtod(text, &end);
    return end > text && !*end;
}

td_status td_parse_float_text(const task *t, td_chars text, double *out) {
    char *plain;
    double number;
    TD_TRY(narrow(t, text, &plain));
    bool valid = read_float(plain, &number);
    td_free(plain);
    if (!valid) {
        td_error_set(t->error, TD_TRAP, TD_FAULT_VALUE, "could not convert string to float");
        return quote(text, t->error);
    }
    *out = number;
    return TD_OK;
}

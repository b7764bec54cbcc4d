/* Python's format specifications, for bools, ints, floats and strs. */
#include "runtime/text/text.h"
#include "runtime/vm/decimal.h"

#include <ctype.h>
#include <math.h>
#include <stdlib.h>

enum { MOST_FLOAT_DIGITS = 1 << 16 };

/* [[fill]align][sign][z][#][0][width][grouping][.precision][type]; what is absent is 0. */
typedef struct specification {
    td_chars fill;
    char align, sign, grouping, type;
    bool no_negative_zero, alternate;
    int64_t width, precision; /* the latter is -1 if absent */
} specification;

#define refuse(t, ...) td_trap((t)->error, TD_FAULT_VALUE, __VA_ARGS__)

static td_chars word_of(const char *word) {
    return (td_chars){word, word + strlen(word)};
}

/* Moves past the next character if it is one of these, and returns it. */
static char accept(const char **at, const char *choices) {
    return (char)(**at && strchr(choices, **at) ? *(*at)++ : 0);
}

static td_status read_count(const task *t, const char **at, int64_t *out) {
    for (*out = 0; isdigit((uint8_t) * *at); ++*at)
        if ((*out = *out * 10 + (**at - '0')) > INT32_MAX)
            return refuse(t, "too many decimal digits in format string");
    return TD_OK;
}

static td_status read_specification(const task *t, bool number, specification *s) {
    td_chars text = td_chars_of(t, 2);
    const char *at = text.start, *second = at;
    TD_TRY(td_pay(t, td_chars_size(text)));
    *s = (specification){word_of(" "), .precision = -1};
    if (at < text.end)
        td_utf8_take(&second);
    bool filled = *second && strchr("<>=^", *second);
    if (filled) {
        s->fill = (td_chars){at, second};
        at = second;
    }
    s->align = accept(&at, "<>=^");
    s->sign = accept(&at, "+- ");
    s->no_negative_zero = accept(&at, "z");
    s->alternate = accept(&at, "#");
    if (!filled && accept(&at, "0")) {
        s->fill = word_of("0");
        s->align = (char)(s->align || !number ? s->align : '=');
    }
    s->align = (char)(s->align ? s->align : number ? '>' : '<');
    TD_TRY(read_count(t, &at, &s->width));
    s->grouping = accept(&at, ",_");
    if (accept(&at, ".")) {
        if (!isdigit((uint8_t)*at))
            return refuse(t, "format specifier missing precision");
        TD_TRY(read_count(t, &at, &s->precision));
    }
    s->type = accept(&at, "bcdeEfFgGnosxX%");
    if (at != text.end)
        return refuse(t, "invalid format specifier '%.*s'",
                      td_utf8_clip(text.start, td_chars_size(text), 200), text.start);
    if (s->grouping && s->type &&
        !strchr(s->grouping == '_' ? "deEfFgG%boxX" : "deEfFgG%", s->type))
        return refuse(t, "cannot specify '%c' with '%c'", s->grouping, s->type);
    return TD_OK;
}

/* The parts of a result. Only `digits` is grouped, and only `rest` may go beyond ASCII. */
typedef struct parts {
    bool negative;
    const char *prefix;
    td_chars digits, rest;
} parts;

/* Writes `count` digits, with zeros before those that there are. */
static void build_digits(td_builder *out, td_chars digits, int64_t count, char separator, int run) {
    int64_t given = (int64_t)td_chars_size(digits);
    for (int64_t left = count; left > 0 && !out->status; left--) {
        td_build(out, left > given ? "0" : digits.end - left, 1);
        if (separator && left > 1 && (left - 1) % run == 0)
            td_build(out, &separator, 1);
    }
}

static td_status lay_out(const task *t, const specification *s, parts p) {
    const char *sign = p.negative ? "-" : s->sign == '+' ? "+" : s->sign == ' ' ? " " : "";
    int run = s->type && strchr("boxX", s->type) ? 4 : 3;
    int64_t others = (int64_t)(strlen(sign) + strlen(p.prefix) +
                               td_utf8_length(p.rest.start, td_chars_size(p.rest)));
    int64_t count = (int64_t)td_chars_size(p.digits), room = s->width - others;
    /* Leading zeros are grouped too, and a separator never comes first. */
    if (count && s->grouping && s->align == '=' && *s->fill.start == '0' && room > 0)
        count = TD_MAX(count, room - (room - 1) / (run + 1));
    int64_t spare = room - count - (s->grouping && count ? (count - 1) / run : 0);
    spare = TD_MAX(spare, 0);
    int64_t after = s->align == '<' ? spare : s->align == '^' ? spare - spare / 2 : 0;
    td_builder out = {t, .status = td_pay(t, 2 * (uint64_t)count)};
    td_build_repeat(&out, s->fill, s->align == '=' ? 0 : spare - after);
    td_build_word(&out, sign);
    td_build_word(&out, p.prefix);
    td_build_repeat(&out, s->fill, s->align == '=' ? spare : 0);
    build_digits(&out, p.digits, count, s->grouping, run);
    td_build_chars(&out, p.rest);
    td_build_repeat(&out, s->fill, after);
    return td_build_finish(&out);
}

static td_status format_str(const task *t, const specification *s) {
    if ((s->type && s->type != 's') || s->sign || s->no_negative_zero || s->alternate ||
        s->grouping || s->align == '=')
        return refuse(t,
                      "the format of a str has only a fill, an alignment, a width and a precision");
    td_chars text = td_chars_of(t, 1);
    TD_TRY(td_pay_bytes(t, td_chars_size(text)));
    if (s->precision >= 0)
        text.end = text.start + td_utf8_skip(text.start, td_chars_size(text), (size_t)s->precision);
    return lay_out(t, s, (parts){false, "", word_of(""), text});
}

static td_status format_int(const task *t, const specification *s, int64_t value) {
    if (s->type == 's' || s->precision >= 0 || s->no_negative_zero)
        return refuse(t, "the format of an int has no precision, no z and no s");
    char text[64], *end = text + sizeof text, *start = end;
    if (s->type == 'c') {
        if (s->sign || s->alternate)
            return refuse(t, "the format c takes no sign and no #");
        if (value < 0 || value > 0x10FFFF)
            return td_trap(t->error, TD_FAULT_OVERFLOW, "%%c arg not in range(0x110000)");
        TD_TRY(td_code_check(value, t->error));
        end = text + td_utf8_encode((uint32_t)value, text);
        return lay_out(t, s, (parts){false, "", word_of(""), {text, end}});
    }
    unsigned base = s->type == 'b' ? 2 : s->type == 'o' ? 8 : tolower(s->type) == 'x' ? 16 : 10;
    uint64_t left = value < 0 ? -(uint64_t)value : (uint64_t)value;
    do
        *--start = (s->type == 'X' ? "0123456789ABCDEF" : "0123456789abcdef")[left % base];
    while (left /= base);
    char prefix[] = {'0', s->type, 0};
    return lay_out(
        t, s,
        (parts){value < 0, s->alternate && base != 10 ? prefix : "", {start, end}, word_of("")});
}

/* As %g. Without a type, a fixed number keeps a place after its point, so it has one digit less. */
static void print_general(td_text *out, const specification *s, double value, int digits) {
    td_text_print(out, "%.*e", digits - 1, value);
    if (out->failed)
        return;
    int exponent = (int)strtol(strchr(out->data, 'e') + 1, NULL, 10);
    bool fixed = exponent >= -4 && exponent < digits - !s->type;
    out->size = 0;
    td_text_print(out, fixed ? "%#.*f" : "%#.*e", digits - 1 - (fixed ? exponent : 0), value);
    if (out->failed || s->alternate)
        return;
    char *tail = out->data + strcspn(out->data, "e"), *end = tail;
    while (end[-1] == '0')
        end--;
    if (end[-1] == '.')
        end += fixed && !s->type ? 1 : -1;
    memmove(end, tail, strlen(tail) + 1);
    out->size = strlen(out->data);
}

/* Prints a value that is not negative. */
static void print_float(td_text *out, const specification *s, double value) {
    int precision = s->precision < 0 ? 6 : (int)s->precision, type = tolower(s->type);
    if (!isfinite(value) || (!type && s->precision < 0)) {
        td_float_text shortest = td_float_spell(value);
        int head = (int)strcspn(shortest.text, "e");
        bool point = s->alternate && isfinite(value) && !strchr(shortest.text, '.');
        td_text_print(out, "%.*s%s%s", head, shortest.text, point ? "." : "", shortest.text + head);
    } else if (type == 'e') {
        td_text_print(out, s->alternate ? "%#.*e" : "%.*e", precision, value);
    } else if (type == 'f' || type == '%') {
        td_text_print(out, s->alternate ? "%#.*f" : "%.*f", precision, value);
    } else {
        print_general(out, s, value, TD_MAX(precision, 1));
    }
    td_text_print(out, "%s", type == '%' ? "%" : "");
    for (size_t i = 0; isupper(s->type) && i < out->size; i++)
        out->data[i] = (char)toupper(out->data[i]);
}

static td_status format_float(const task *t, const specification *s, double value) {
    if (s->type && !strchr("eEfFgGn%", s->type))
        return refuse(t, "unknown format code '%c' for a float", s->type);
    if (s->precision > MOST_FLOAT_DIGITS)
        return refuse(t, "precision too big");
    TD_TRY(td_pay(t, 4 * (uint64_t)(s->precision + 1)));
    td_text text = {0};
    print_float(&text, s, fabs(s->type == '%' ? 100 * value : value));
    td_status status = td_text_check(&text, t->error);
    if (!status) {
        const char *rest = text.data + strspn(text.data, "0123456789");
        bool zero = rest > text.data && strspn(text.data, "0.") >= strcspn(text.data, "eE%");
        bool negative = signbit(value) && !isnan(value) && !(zero && s->no_negative_zero);
        status = lay_out(t, s, (parts){negative, "", {text.data, rest}, word_of(rest)});
    }
    td_text_free(&text);
    return status;
}

static td_status format(const task *t) {
    td_kind kind = type_of(t, 1)->kind;
    td_value value = *place(t, 1);
    if (kind == TD_KIND_BOOL && !place(t, 2)->string->size)
        return td_store_chars(t, word_of(value.i ? "True" : "False"));
    specification s;
    TD_TRY(read_specification(t, kind != TD_KIND_STR, &s));
    if (kind == TD_KIND_STR)
        return format_str(t, &s);
    if (kind == TD_KIND_FLOAT)
        return format_float(t, &s, value.f);
    return s.type && strchr("eEfFgG%", s.type) ? format_float(t, &s, (double)value.i)
                                               : format_int(t, &s, value.i);
}

td_status td_execute_format(const task *t) {
    switch (t->instruction->info->opcode) {
    case TD_OP_PARSE_INT:
        return td_parse_int_text(t, td_chars_of(t, 1), place(t, 2)->i, &place(t, 0)->i);
    case TD_OP_PARSE_FLOAT: return td_parse_float_text(t, td_chars_of(t, 1), &place(t, 0)->f);
    default: return format(t);
    }
}

/* Prints results for people. */
#include "proto/cli/command.h"
#include "proto/wire/items.h"
#include "runtime/base/dtype.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { WHOLE_TENSOR = 200, EDGE = 3 }; /* elements, and how many to show at each end beyond that */

void td_json_string(const char *text, size_t size, td_text *out) {
    td_text_append(out, "\"", 1);
    for (size_t i = 0; i < size; i++) {
        unsigned char c = (unsigned char)text[i];
        if (c == '"' || c == '\\' || c == '\n')
            td_text_print(out, "\\%c", c == '\n' ? 'n' : c);
        else if (c < ' ' || c == 0x7F)
            td_text_print(out, "\\u%04x", c);
        else
            td_text_append(out, &c, 1);
    }
    td_text_append(out, "\"", 1);
}

void td_print_json_string(const char *text, size_t size) {
    td_text quoted = {0};
    td_json_string(text, size, &quoted);
    fputs(quoted.failed ? "null" : quoted.data, stdout);
    td_text_free(&quoted);
}

static double round_to(td_dtype dtype, double value) {
    switch (dtype) {
    case TD_FLOAT16: return td_float16_widen(td_float16_narrow(value));
    case TD_BFLOAT16: return td_bfloat16_widen(td_bfloat16_narrow(value));
    case TD_FLOAT32: return (float)value;
    default: return value;
    }
}

/* With the fewest digits that read back as the same value of its type. */
static void print_real(td_dtype dtype, double value) {
    if (!isfinite(value)) {
        fputs(isnan(value) ? "nan" : value < 0 ? "-inf" : "inf", stdout);
        return;
    }
    char text[32];
    int decimals = -1;
    do
        snprintf(text, sizeof text, "%.*e", ++decimals, value);
    while (decimals < 16 && round_to(dtype, strtod(text, NULL)) != value);
    int exponent = (int)strtol(strchr(text, 'e') + 1, NULL, 10);
    if (exponent < -4 || exponent >= 16)
        fputs(text, stdout);
    else
        printf("%.*f", TD_MAX(decimals - exponent, 1), strtod(text, NULL));
}

static void print_element(td_dtype dtype, const char *data) {
    union {
        uint64_t bits;
        uint16_t half;
        float narrow;
        double wide;
    } element = {0};
    size_t size = td_dtype_size(dtype);
    if (td_dtype_is(dtype, TD_CLASS_COMPLEX)) {
        td_dtype part = dtype == TD_COMPLEX64 ? TD_FLOAT32 : TD_FLOAT64;
        print_element(part, data);
        memcpy(&element, data + size / 2, size / 2);
        double imaginary = part == TD_FLOAT32 ? element.narrow : element.wide;
        putchar(signbit(imaginary) ? '-' : '+');
        print_real(part, fabs(imaginary));
        putchar('j');
        return;
    }
    memcpy(&element, data, size);
    int unused = 64 - 8 * (int)size;
    switch (dtype) {
    case TD_BOOL: fputs(element.bits ? "true" : "false", stdout); break;
    case TD_FLOAT16: print_real(dtype, td_float16_widen(element.half)); break;
    case TD_BFLOAT16: print_real(dtype, td_bfloat16_widen(element.half)); break;
    case TD_FLOAT32: print_real(dtype, element.narrow); break;
    case TD_FLOAT64: print_real(dtype, element.wide); break;
    default:
        if (td_dtype_is(dtype, TD_CLASS_SIGNED))
            printf("%" PRId64, (int64_t)(element.bits << unused) >> unused);
        else
            printf("%" PRIu64, element.bits);
    }
}

static void print_axis(const td_item *item, int axis, const char *data, size_t size, bool whole) {
    if (axis == item->tensor.rank) {
        print_element(item->tensor.dtype, data);
        return;
    }
    size_t count = (size_t)item->tensor.shape[axis];
    putchar('[');
    for (size_t i = 0; i < count; i++) {
        if (i > 0 && axis == item->tensor.rank - 1)
            printf(", ");
        else if (i > 0)
            printf(",\n%*s", axis + 1, "");
        if (!whole && i == EDGE && count > 2 * EDGE + 1) {
            printf("...");
            i = count - EDGE - 1;
        } else {
            print_axis(item, axis + 1, data + i * (size / count), size / count, whole);
        }
    }
    putchar(']');
}

static void print_tensor(const td_item *item) {
    size_t size = td_item_bytes(item);
    printf("%s %s%c", td_dtype_name(item->tensor.dtype),
           td_shape_spell(item->tensor.rank, item->tensor.shape).text,
           item->tensor.rank > 1 && size > 0 ? '\n' : ' ');
    if (size == 0)
        printf("[]");
    else
        print_axis(item, 0, item->tensor.data, size,
                   size <= WHOLE_TENSOR * td_dtype_size(item->tensor.dtype));
}

void td_print_item(const td_item *item) {
    switch (item->kind) {
    case TD_ITEM_UNIT: printf("none"); return;
    case TD_ITEM_BOOL: fputs(item->boolean ? "true" : "false", stdout); return;
    case TD_ITEM_INT: printf("%" PRId64, item->integer); return;
    case TD_ITEM_FLOAT: print_real(TD_FLOAT64, item->real); return;
    case TD_ITEM_STR: td_print_json_string(item->str.data, item->str.size); return;
    case TD_ITEM_TENSOR: print_tensor(item); return;
    case TD_ITEM_ARRAY: printf("an array on %s", item->array.device); return;
    default: break;
    }
    const char *brackets = item->kind == TD_ITEM_LIST    ? "[]"
                           : item->kind == TD_ITEM_TUPLE ? "()"
                                                         : "{}";
    putchar(brackets[0]);
    for (size_t i = 0; i < item->list.count; i++) {
        fputs(item->kind == TD_ITEM_MAP && i % 2 ? ": " : i ? ", " : "", stdout);
        td_print_item(&item->list.items[i]);
    }
    putchar(brackets[1]);
}

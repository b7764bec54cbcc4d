/* Classes of element types, sizes and spellings of shapes, and the two half formats. */
#ifndef TD_BASE_DTYPE_H
#define TD_BASE_DTYPE_H

#include <stdbool.h>
#include <stdint.h>
#include <tensord/dtype.h>

/* Bits, so that a set of classes is a mask. */
enum {
    TD_CLASS_BOOL = 1,
    TD_CLASS_SIGNED = 2,
    TD_CLASS_UNSIGNED = 4,
    TD_CLASS_FLOAT = 8,
    TD_CLASS_COMPLEX = 16,
    TD_CLASS_INTEGER = TD_CLASS_SIGNED | TD_CLASS_UNSIGNED,
    TD_CLASS_BITS = TD_CLASS_BOOL | TD_CLASS_INTEGER,
    TD_CLASS_REAL = TD_CLASS_INTEGER | TD_CLASS_FLOAT,
    TD_CLASS_ORDERED = TD_CLASS_BOOL | TD_CLASS_REAL,
    TD_CLASS_INEXACT = TD_CLASS_FLOAT | TD_CLASS_COMPLEX,
    TD_CLASS_NUMBER = TD_CLASS_REAL | TD_CLASS_COMPLEX,
    TD_CLASS_ANY = TD_CLASS_BOOL | TD_CLASS_NUMBER,
};

unsigned td_dtype_class(td_dtype dtype);

static inline bool td_dtype_is(td_dtype dtype, unsigned classes) {
    return (td_dtype_class(dtype) & classes) != 0;
}

/* Takes the names of td_dtype_name, in any letter case. */
bool td_dtype_parse(const char *name, size_t length, td_dtype *out);

/* False if a size is negative, or if the sizes that are not 0 multiply to over 2^56 bytes. */
bool td_shape_bytes(td_dtype dtype, int rank, const int64_t *shape, size_t *out);

/* A shape as Python prints it: td_shape_spell(2, shape).text is "(3, 4)". */
typedef struct td_shape_text {
    char text[TD_MAX_RANK * 22 + 4];
} td_shape_text;
td_shape_text td_shape_spell(int rank, const int64_t *shape);

/* Narrowing rounds once, to nearest even, and keeps NaN. */
float td_float16_widen(uint16_t bits);
float td_bfloat16_widen(uint16_t bits);
uint16_t td_float16_narrow(double value);
uint16_t td_bfloat16_narrow(double value);

#endif

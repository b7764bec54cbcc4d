/* Floats in decimal, as CPython prints and rounds them, whatever the locale. */
#ifndef TD_VM_DECIMAL_H
#define TD_VM_DECIMAL_H

#include <stdint.h>

typedef struct td_float_text {
    char text[48];
} td_float_text;

/* As repr(value): the fewest digits that give the value back. */
td_float_text td_float_spell(double value);

/* As round(value, places), but infinite where that overflows. */
double td_float_round(double value, int64_t places);

#endif

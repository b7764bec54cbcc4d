/* Facts about element types and shapes. */
#include "runtime/base/dtype.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

static const struct {
    const char *name;
    uint8_t size, class;
} dtypes[TD_DTYPE_COUNT] = {
    [TD_BOOL] = {"bool", 1, TD_CLASS_BOOL},
    [TD_INT8] = {"int8", 1, TD_CLASS_SIGNED},
    [TD_INT16] = {"int16", 2, TD_CLASS_SIGNED},
    [TD_INT32] = {"int32", 4, TD_CLASS_SIGNED},
    [TD_INT64] = {"int64", 8, TD_CLASS_SIGNED},
    [TD_UINT8] = {"uint8", 1, TD_CLASS_UNSIGNED},
    [TD_UINT16] = {"uint16", 2, TD_CLASS_UNSIGNED},
    [TD_UINT32] = {"uint32", 4, TD_CLASS_UNSIGNED},
    [TD_UINT64] = {"uint64", 8, TD_CLASS_UNSIGNED},
    [TD_FLOAT16] = {"float16", 2, TD_CLASS_FLOAT},
    [TD_BFLOAT16] = {"bfloat16", 2, TD_CLASS_FLOAT},
    [TD_FLOAT32] = {"float32", 4, TD_CLASS_FLOAT},
    [TD_FLOAT64] = {"float64", 8, TD_CLASS_FLOAT},
    [TD_COMPLEX64] = {"complex64", 8, TD_CLASS_COMPLEX},
    [TD_COMPLEX128] = {"complex128", 16, TD_CLASS_COMPLEX},
};

const char *td_dtype_name(td_dtype dtype) {
    return (unsigned)dtype < TD_DTYPE_COUNT ? dtypes[dtype].name : "unknown";
}

size_t td_dtype_size(td_dtype dtype) {
    return (unsigned)dtype < TD_DTYPE_COUNT ? dtypes[dtype].size : 0;
}

unsigned td_dtype_class(td_dtype dtype) {
    return dtypes[dtype].class;
}

bool td_dtype_parse(const char *name, size_t length, td_dtype *out) {
    for (td_dtype dtype = 0; dtype < TD_DTYPE_COUNT; dtype++) {
        if (strlen(dtypes[dtype].name) == length &&
            !strncasecmp(dtypes[dtype].name, name, length)) {
            *out = dtype;
            return true;
        }
    }
    return false;
}

bool td_shape_bytes(td_dtype dtype, int rank, const int64_t *shape, size_t *out) {
    /* Empty shapes are bounded too, so that no product of sizes or strides can overflow later. */
    int64_t bytes = (int64_t)td_dtype_size(dtype);
    bool empty = false;
    for (int axis = 0; axis < rank; axis++) {
        if (shape[axis] == 0)
            empty = true;
        else if (shape[axis] < 0 || __builtin_mul_overflow(bytes, shape[axis], &bytes) ||
                 bytes > INT64_C(1) << 56)
            return false;
    }
    *out = empty ? 0 : (size_t)bytes;
    return true;
}

td_shape_text td_shape_spell(int rank, const int64_t *shape) {
    td_shape_text result = {"("};
    size_t used = 1;
    for (int axis = 0; axis < rank && axis < TD_MAX_RANK; axis++)
        used += (size_t)snprintf(result.text + used, sizeof result.text - used, "%s%" PRId64,
                                 axis ? ", " : "", shape[axis]);
    snprintf(result.text + used, sizeof result.text - used, "%s", rank == 1 ? ",)" : ")");
    return result;
}

float td_bfloat16_widen(uint16_t bits) {
    uint32_t wide = (uint32_t)bits << 16;
    float value;
    memcpy(&value, &wide, sizeof value);
    return value;
}

float td_float16_widen(uint16_t bits) {
    int exponent = bits >> 10 & 31, fraction = bits & 1023;
    float size = exponent == 31 ? (fraction ? NAN : INFINITY)
                 : exponent     ? ldexpf((float)(fraction + 1024), exponent - 25)
                                : ldexpf((float)fraction, -24);
    return bits >> 15 ? -size : size;
}

static uint16_t narrow(double value, int fraction_bits) {
    int infinity = 0x7FFF >> fraction_bits << fraction_bits;
    int least = 2 - (1 << (14 - fraction_bits)); /* exponent of the smallest normal number */
    int sign = signbit(value) ? 0x8000 : 0;
    if (!isfinite(value))
        return (uint16_t)(sign | infinity | (isnan(value) ? 1 << (fraction_bits - 1) : 0));
    int exponent = value == 0 || ilogb(value) < least ? least : ilogb(value);
    /* A fraction that rounds up to the next power of two carries into the exponent. */
    int bits = ((exponent - least) << fraction_bits) +
               (int)nearbyint(ldexp(fabs(value), fraction_bits - exponent));
    return (uint16_t)(sign | (bits < infinity ? bits : infinity));
}

uint16_t td_float16_narrow(double value) {
    return narrow(value, 10);
}

uint16_t td_bfloat16_narrow(double value) {
    return narrow(value, 7);
}

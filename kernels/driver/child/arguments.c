/* The checks and conversions of a launch's arguments and grid. */
#include "kernels/driver/child/arguments.h"

#include <inttypes.h>
#include <string.h>

static td_status mismatch(const td_argument *argument, const char *name, const char *container,
                          const char *wanted, td_error *error) {
    const td_native_argument *value = &argument->value;
    bool array = value->kind == TD_NATIVE_ARRAY;
    const char *given = array                            ? td_dtype_name(value->dtype)
                        : value->kind == TD_NATIVE_FLOAT ? "a float"
                                                         : "an integer";
    return td_fail(error, TD_INVALID_ARGUMENT, "argument %zu (%s) must be %s%s, not %s%s",
                   argument->position, name, container, wanted, array ? "an array of " : "", given);
}

/* A uint64 of 2^63 or more can reach us only as a negative number. */
static bool fits(int64_t value, td_dtype dtype) {
    int bits = 8 * (int)td_dtype_size(dtype);
    if (dtype == TD_BOOL)
        return value == 0 || value == 1;
    if (bits == 64)
        return true;
    int64_t lowest = td_dtype_is(dtype, TD_CLASS_SIGNED) ? -(INT64_C(1) << (bits - 1)) : 0;
    return value >= lowest && value < lowest + (INT64_C(1) << bits);
}

td_status td_argument_convert(const td_argument *argument, const char *name, td_dtype dtype,
                              void *out, td_error *error) {
    const td_native_argument *value = &argument->value;
    bool real = td_dtype_is(dtype, TD_CLASS_FLOAT);
    if (value->kind == TD_NATIVE_ARRAY || (value->kind == TD_NATIVE_FLOAT && !real))
        return mismatch(argument, name, "a number of type ", td_dtype_name(dtype), error);
    if (!real && !fits(value->integer, dtype))
        return td_fail(error, TD_INVALID_ARGUMENT,
                       "argument %zu (%s) is %" PRId64 ", which does not fit its type, %s",
                       argument->position, name, value->integer, td_dtype_name(dtype));
    double wide = value->kind == TD_NATIVE_FLOAT ? value->real : (double)value->integer;
    float single = (float)wide;
    uint16_t half = td_float16_narrow(wide);
    const void *bytes = dtype == TD_FLOAT64   ? &wide
                        : dtype == TD_FLOAT32 ? &single
                        : dtype == TD_FLOAT16 ? &half
                                              : (const void *)&value->integer;
    memcpy(out, bytes, td_dtype_size(dtype));
    return TD_OK;
}

/* Kernels keep the types that their language lacks in integers, several to one if need be. */
static bool may_stand_for(td_dtype given, td_dtype declared) {
    if (declared == TD_ANY_DTYPE || given == declared || td_dtype_size(declared) == 1)
        return true;
    if (td_dtype_is(declared, TD_CLASS_FLOAT))
        return (given == TD_COMPLEX64 && declared == TD_FLOAT32) ||
               (given == TD_COMPLEX128 && declared == TD_FLOAT64) || given == TD_UINT8;
    if (td_dtype_size(given) < 4 && td_dtype_is(declared, TD_CLASS_UNSIGNED))
        return true;
    return given == TD_UINT8 || (td_dtype_is(given, TD_CLASS_INTEGER) &&
                                 td_dtype_size(given) == td_dtype_size(declared));
}

td_status td_argument_check_array(const td_argument *argument, const char *name, td_dtype dtype,
                                  td_error *error) {
    if (argument->value.kind == TD_NATIVE_ARRAY && may_stand_for(argument->value.dtype, dtype))
        return TD_OK;
    if (dtype == TD_ANY_DTYPE)
        return mismatch(argument, name, "an array", "", error);
    return mismatch(argument, name, "an array of ", td_dtype_name(dtype), error);
}

static td_shape_text spell(const uint64_t *sizes) {
    return td_shape_spell(3, (const int64_t *)sizes);
}

td_status td_group_check(const td_driver_info *limits, const uint64_t *group, td_error *error) {
    for (int axis = 0; axis < 3; axis++)
        if (!group[axis] || group[axis] > limits->max_group_size[axis])
            return td_fail(error, group[axis] ? TD_LIMIT_EXCEEDED : TD_INVALID_ARGUMENT,
                           "the group size on axis %d is %" PRIu64
                           ", but the device allows 1 to %u",
                           axis, group[axis], limits->max_group_size[axis]);
    if ((double)group[0] * (double)group[1] * (double)group[2] > limits->max_group_items)
        return td_fail(error, TD_LIMIT_EXCEEDED,
                       "a group of %s items is over the device's limit of %u", spell(group).text,
                       limits->max_group_items);
    return TD_OK;
}

td_status td_group_check_stated(const td_native_grid *grid, const uint64_t *stated,
                                td_error *error) {
    if (grid->group[0] && memcmp(grid->group, stated, sizeof grid->group) != 0)
        return td_fail(error, TD_INVALID_ARGUMENT, "the kernel states a group size of %s, not %s",
                       spell(stated).text, spell(grid->group).text);
    return TD_OK;
}

td_status td_group_check_whole(const td_native_grid *grid, const uint64_t *group, td_error *error) {
    for (int axis = 0; axis < 3; axis++)
        if (grid->items[axis] % group[axis])
            return td_fail(error, TD_INVALID_ARGUMENT,
                           "the work-items, %s, must be a multiple of the kernel's group size, %s",
                           spell(grid->items).text, spell(group).text);
    return TD_OK;
}

td_status td_shared_memory_check(const td_driver_info *limits, double bytes, td_error *error) {
    if (bytes > limits->shared_bytes)
        return td_fail(error, TD_LIMIT_EXCEEDED,
                       "%.0f bytes of shared memory are over the device's limit of %u", bytes,
                       limits->shared_bytes);
    return TD_OK;
}

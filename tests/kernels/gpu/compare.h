/* Running one command on the cpu and on OpenCL and Vulkan devices, and comparing what they wrote.
 */
#ifndef TD_TESTS_GPU_COMPARE_H
#define TD_TESTS_GPU_COMPARE_H

#include "kernels/device/device.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

/* Each kernel takes PoCL about a second, so most cases leave OpenCL out. */
enum {
    VULKAN = 1,        /* register tiles */
    VULKAN_SHARED = 2, /* shared-memory tiles */
    VULKAN_WEAK = 4,   /* the same, within the weakest limits */
    OPENCL = 8,
    OPENCL_SHARED = 16,
    TARGET_COUNT = 5,
    BOTH = VULKAN | OPENCL,
    ALL_VULKAN = VULKAN | VULKAN_SHARED | VULKAN_WEAK,
};

/* Slot 0 is the output, and slot 1 + i is input i. Each has guard elements on both sides. */
typedef struct trial {
    td_command command;
    uint8_t *data[1 + TD_MAX_INPUTS];
    size_t sizes[1 + TD_MAX_INPUTS];
    unsigned constants;        /* a bit for each slot */
    double relative, absolute; /* tolerances; with neither, the sign of zero must agree too */
    const char *name;
} trial;

#define SHAPE(...) td_view_dense(TD_COUNT_OF(((int64_t[]){__VA_ARGS__})), (int64_t[]){__VA_ARGS__})

/* The same shape (N, C, ..) with the channels innermost. */
td_view channels_last(td_view view);

/* The same shape, with only `axis` varying. */
td_view along(td_view view, int axis);

td_view transposed(td_view view);
td_view reversed(td_view view, int axis);

/* Operands start as seeded noise: floats within (-1, 1), and any bits for integers. */
trial trial_of(td_primitive primitive, td_dtype dtype, td_view output);

/* Returns the first element in memory. */
void *add_input(trial *t, td_dtype dtype, td_view view);
void add_iota(trial *t, td_view view);
void put(td_dtype dtype, void *elements, int64_t index, double value);

/* Each appends a term to the expression and returns its number. */
int term_input(trial *t, int input);
int term_result(trial *t);
int term_constant(trial *t, td_dtype dtype, double value);
int term_apply(trial *t, td_elementwise operation, int x, int y);
int term_where(trial *t, int condition, int x, int y);
int term_convert(trial *t, td_term_kind kind, td_dtype dtype, int x);

td_device *target_device(unsigned target);

/* Puts the trial's data on `device`. */
void upload(const trial *t, td_device *device, td_buffer **slots);
void release_all(td_buffer **slots);

/* Fails unless each of `targets` agrees with the cpu. Frees the trial, and returns how many kernels
 * were compiled. */
uint32_t compare(trial *t, unsigned targets);

void trial_free(trial *t);

/* A cmocka group teardown. */
int close_devices(void **state);

#endif

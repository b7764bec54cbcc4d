/* The loops of kernels/device/peak.h. */
#ifndef TD_CPU_VECTOR_PEAK_H
#define TD_CPU_VECTOR_PEAK_H

#include "kernels/cpu/vector/simd.h"
#include "kernels/device/peak.h"

#define DEFINE_CHAINS(name, vector, element)                                                       \
    static int32_t name(int start, element one) {                                                  \
        enum { WIDTH = sizeof(vector) / sizeof(element) };                                         \
        vector x[TD_PEAK_CHAINS], ramp = {0}, total = {0};                                         \
        for (int lane = 0; lane < WIDTH; lane++)                                                   \
            ramp[lane] = (element)(start + lane);                                                  \
        UNROLLED for (int c = 0; c < TD_PEAK_CHAINS; c++) x[c] = ramp + (element)c;                \
        for (int step = 0; step < TD_PEAK_STEPS; step++) {                                         \
            UNROLLED for (int c = 0; c < TD_PEAK_CHAINS; c++) x[c] = x[c] * one + one;             \
        }                                                                                          \
        UNROLLED for (int c = 0; c < TD_PEAK_CHAINS; c++) total += x[c];                           \
        int32_t sum = 0;                                                                           \
        for (int lane = 0; lane < WIDTH; lane++)                                                   \
            sum += (int32_t)total[lane];                                                           \
        return sum;                                                                                \
    }

DEFINE_CHAINS(float_chains, floats, float)
DEFINE_CHAINS(double_chains, doubles, double)
DEFINE_CHAINS(int_chains, ints, int32_t)

static int32_t peak_chains(td_dtype dtype, int start, int one) {
    return dtype == TD_FLOAT32   ? float_chains(start, (float)one)
           : dtype == TD_FLOAT64 ? double_chains(start, one)
                                 : int_chains(start, one);
}

/* One stream would leave the core's prefetchers short of work. */
static float peak_sum(const float *from, int64_t count) {
    enum { STREAMS = 8 };
    floats sums[STREAMS] = {0}, total = {0};
    int64_t length = count / STREAMS;
    for (int64_t i = 0; i < length; i += LANES) {
        UNROLLED for (int s = 0; s < STREAMS; s++) sums[s] += load(from + s * length + i);
    }
    UNROLLED for (int s = 0; s < STREAMS; s++) total += sums[s];
    return lane_sum(total);
}

#endif

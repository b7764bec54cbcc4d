/* The geometry of the windows of a convolution or a pool. */
#ifndef TD_CPU_WINDOW_H
#define TD_CPU_WINDOW_H

#include "kernels/cpu/formula.h"

typedef struct td_cpu_axis {
    int64_t length, count;                         /* of the input, and of the windows */
    int64_t size, stride, dilation, before, after; /* as in td_window */
    int64_t step;                                  /* between input elements */
} td_cpu_axis;

/* There are always three spatial axes, with those that do nothing in front. Windows are numbered in
 * C order of (batch, spatial..), and their taps in C order too. */
typedef struct td_windows {
    td_cpu_axis axes[TD_MAX_SPATIAL];
    int64_t count, taps, channels;
    int64_t offset, batch_step, channel_step;
    bool padded; /* some window reaches outside the input */
} td_windows;

typedef struct td_place {
    int64_t batch, at[TD_MAX_SPATIAL];
} td_place;

/* The taps of one window that fall inside the input: `first` to `end` - 1 on each axis. */
typedef struct td_reach {
    int64_t origin; /* the element offset of tap 0, inside or not */
    int64_t first[TD_MAX_SPATIAL], end[TD_MAX_SPATIAL];
} td_reach;

td_windows td_windows_of(const td_cpu_call *call);
td_place td_windows_place(const td_windows *windows, int64_t number);
td_reach td_windows_reach(const td_windows *windows, const td_place *place);

/* Moves on by `count` windows, which must not pass the end of a line. */
static inline void td_windows_advance(const td_windows *windows, td_place *place, int64_t count) {
    for (int axis = TD_MAX_SPATIAL - 1; axis >= 0; axis--, count = 1) {
        if ((place->at[axis] += count) < windows->axes[axis].count)
            return;
        place->at[axis] = 0;
    }
    place->batch++;
}

/* How many windows from this one on, along its line, have the same taps inside; at least 1. */
int64_t td_windows_alike(const td_windows *windows, const td_place *place);

/* Runs the statement that follows for each tap inside, with z, y and x as its position. */
#define TD_EACH_TAP(reach)                                                                         \
    for (int64_t z = (reach).first[0]; z < (reach).end[0]; z++)                                    \
        for (int64_t y = (reach).first[1]; y < (reach).end[1]; y++)                                \
            for (int64_t x = (reach).first[2]; x < (reach).end[2]; x++)

static inline int64_t td_tap_number(const td_windows *windows, int64_t z, int64_t y, int64_t x) {
    return (z * windows->axes[1].size + y) * windows->axes[2].size + x;
}

/* From the origin of a window. */
static inline int64_t td_tap_offset(const td_windows *windows, int64_t z, int64_t y, int64_t x) {
    const td_cpu_axis *axes = windows->axes;
    return z * axes[0].dilation * axes[0].step + y * axes[1].dilation * axes[1].step +
           x * axes[2].dilation * axes[2].step;
}

static inline int64_t td_reach_taps(const td_reach *reach) {
    return (reach->end[0] - reach->first[0]) * (reach->end[1] - reach->first[1]) *
           (reach->end[2] - reach->first[2]);
}

#endif

/* The transforms of Winograd's method, with a channel in each lane. */
#ifndef TD_CPU_VECTOR_PATCH_H
#define TD_CPU_VECTOR_PATCH_H

#include "kernels/cpu/vector/simd.h"

/* NOLINTNEXTLINE(bugprone-macro-parentheses) */
#define UP_TO(index, count) UNROLLED for (int64_t index = 0; index < (count); index++)

/* In place. Each result takes its coefficients from the polynomial whose
 * roots are the other points. */
INLINE void spread_line(floats *d, int points) {
    floats d0 = d[0], d1 = d[1], d2 = d[2], d3 = d[3];
    if (points == 4) {
        d[0] = d2 - d0;
        d[1] = d2 + d1;
        d[2] = d2 - d1;
        d[3] = d3 - d1;
        return;
    }
    const float a = TD_NEAR_POINT, b = TD_FAR_POINT;
    floats d4 = d[4], d5 = d[5];
    floats even_a = d4 - b * b * d2, odd_a = d3 - b * b * d1;
    floats even_b = d4 - a * a * d2, odd_b = d3 - a * a * d1;
    d[0] = d4 - (a * a + b * b) * d2 + a * a * b * b * d0;
    d[1] = even_a + a * odd_a;
    d[2] = even_a - a * odd_a;
    d[3] = even_b + b * odd_b;
    d[4] = even_b - b * odd_b;
    d[5] = d5 - (a * a + b * b) * d3 + a * a * b * b * d1;
}

/* In place. Result i weighs each product by its point to the power i. */
INLINE void collect_line(floats *m, int points, int outputs) {
    floats even_a = m[1] + m[2], odd_a = m[1] - m[2];
    if (points == 4) {
        m[0] += even_a;
        m[1] = odd_a + m[3];
        return;
    }
    const float a = TD_NEAR_POINT, b = TD_FAR_POINT;
    floats even_b = m[3] + m[4], odd_b = m[3] - m[4];
    m[0] += even_a + even_b;
    m[1] = a * odd_a + b * odd_b;
    m[2] = a * a * even_a + b * b * even_b;
    m[3] = a * a * a * odd_a + b * b * b * odd_b;
    m[outputs - 1] += m[5];
}

INLINE void spread_patch(int lines, int points, const float *const *pixels, int64_t channels,
                         uintptr_t ahead, float *out, int64_t pitch) {
    for (int64_t c = 0; c < channels; c += LANES) {
        int64_t part = TD_MIN(channels - c, LANES);
        floats patch[6 * 6];
        for (int64_t at = 0; at < lines * points; at += points) {
            floats line[6];
            UP_TO(x, points) line[x] = load_part(pixels[at + x] + c, part);
            UP_TO(x, points - 2) prefetch((uintptr_t)(pixels[at + x + 2] + c) + ahead);
            spread_line(line, points);
            UP_TO(x, points) patch[at + x] = line[x];
        }
        for (int64_t x = 0; x < points; x++) {
            floats line[6];
            UP_TO(y, lines) line[y] = patch[y * points + x];
            if (lines > 1)
                spread_line(line, points);
            UP_TO(y, lines) store(out + (y * points + x) * pitch + c, line[y]);
        }
    }
}

static void spread(td_patch_form form, const float *const *pixels, int64_t channels,
                   uintptr_t ahead, float *out, int64_t pitch) {
    if (form.flat)
        spread_patch(1, 6, pixels, channels, ahead, out, pitch);
    else if (form.points == 4)
        spread_patch(4, 4, pixels, channels, ahead, out, pitch);
    else
        spread_patch(6, 6, pixels, channels, ahead, out, pitch);
}

INLINE bool collect_patch(int lines, int points, int outputs, const float *products, int64_t pitch,
                          int64_t channels, float *out, int64_t apart) {
    floats spoilt = splat(0);
    for (int64_t c = 0; c < channels; c += LANES) {
        int64_t part = TD_MIN(channels - c, LANES);
        floats patch[6 * 4];
        for (int64_t x = 0; x < points; x++) {
            floats line[6];
            UP_TO(y, lines) line[y] = load_part(products + (y * points + x) * pitch + c, part);
            if (lines > 1)
                collect_line(line, points, outputs);
            UP_TO(y, TD_MIN(lines, outputs)) patch[y * points + x] = line[y];
        }
        for (int64_t y = 0; y < TD_MIN(lines, outputs); y++) {
            floats line[6];
            UP_TO(x, points) line[x] = patch[y * points + x];
            collect_line(line, points, outputs);
            UP_TO(x, outputs) {
                spoilt += line[x] * 0;
                store_part(out + y * apart + x * channels + c, line[x], part);
            }
        }
    }
    return lane_sum(spoilt) == 0;
}

static bool collect(td_patch_form form, const float *products, int64_t pitch, int64_t channels,
                    float *out, int64_t line) {
    if (form.points == 4)
        return collect_patch(4, 4, 2, products, pitch, channels, out, line);
    if (form.outputs == 2)
        return form.flat ? collect_patch(1, 6, 2, products, pitch, channels, out, line)
                         : collect_patch(6, 6, 2, products, pitch, channels, out, line);
    return form.flat ? collect_patch(1, 6, 4, products, pitch, channels, out, line)
                     : collect_patch(6, 6, 4, products, pitch, channels, out, line);
}

#endif

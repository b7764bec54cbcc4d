/* Copies, softmax and normalisation of rows. */
#ifndef TD_CPU_VECTOR_ROWS_H
#define TD_CPU_VECTOR_ROWS_H

#include "kernels/cpu/vector/maths.h"

/* Sums move to a double after this many elements, which keeps long ones accurate. */
enum { SUM_RUN = 32 * LANES };

typedef float quad __attribute__((vector_size(16), aligned(4)));

INLINE void transpose_quads(float *to, int64_t to_row, const float *from, int64_t from_column) {
    quad in[4], pairs[4];
    UNROLLED for (int i = 0; i < 4; i++) in[i] = *(const quad *)(from + i * from_column);
    UNROLLED for (int i = 0; i < 2; i++) {
        pairs[i] = __builtin_shufflevector(in[2 * i], in[2 * i + 1], 0, 4, 1, 5);
        pairs[2 + i] = __builtin_shufflevector(in[2 * i], in[2 * i + 1], 2, 6, 3, 7);
    }
    UNROLLED for (int i = 0; i < 4; i += 2) {
        *(quad *)(to + i * to_row) = __builtin_shufflevector(pairs[i], pairs[i + 1], 0, 1, 4, 5);
        *(quad *)(to + (i + 1) * to_row) =
            __builtin_shufflevector(pairs[i], pairs[i + 1], 2, 3, 6, 7);
    }
}

static void copy(float *to, int64_t to_row, const float *from, int64_t from_row,
                 int64_t from_column, int64_t rows, int64_t columns) {
    int64_t whole = (columns - 1) / LANES * LANES, row = 0;
    if (from_column == 1) {
        for (; row < rows; row++) {
            float *target = to + row * to_row;
            const float *source = from + row * from_row;
            for (int64_t i = 0; i < whole; i += LANES)
                store(target + i, load(source + i));
            store_part(target + whole, load_part(source + whole, columns - whole), columns - whole);
        }
    } else if (from_column == 0) {
        for (; row < rows; row++) {
            floats value = (floats)((words){0} + *(const uint32_t *)(from + row * from_row));
            for (int64_t i = 0; i < whole; i += LANES)
                store(to + row * to_row + i, value);
            store_part(to + row * to_row + whole, value, columns - whole);
        }
    } else if (from_row == 1) {
        for (; row + 4 <= rows; row += 4) {
            int64_t i = 0;
            for (; i + 4 <= columns; i += 4)
                transpose_quads(to + row * to_row + i, to_row, from + row + i * from_column,
                                from_column);
            for (; i < columns; i++)
                UNROLLED for (int64_t r = row; r < row + 4; r++) to[r * to_row + i] =
                    from[r + i * from_column];
        }
    }
    for (; row < rows; row++)
        for (int64_t i = 0; i < columns; i++)
            to[row * to_row + i] = from[row * from_row + i * from_column];
}

static void standardize(float *out, const float *row, int64_t count, float shift, float scale) {
    EACH_PART(0, count, { store_part(out + i, (load_part(row + i, part) - shift) * scale, part); });
}

static void softmax(float *out, const float *row, int64_t count, bool logarithm) {
    /* A NaN is passed over here, and spoils the sum instead. */
    floats peaks = splat(-INFINITY);
    EACH_PART(0, count, {
        peaks = at_least(peaks, choose(first_lanes(part), load_part(row + i, part), peaks));
    });
    float peak = -INFINITY;
    for (int lane = 0; lane < LANES; lane++)
        peak = TD_MAX(peak, peaks[lane]);
    double total = 0;
    for (int64_t run = 0; run < count; run += SUM_RUN) {
        floats sums = splat(0);
        EACH_PART(run, TD_MIN(run + SUM_RUN, count), {
            floats shifted = load_part(row + i, part) - peak, weight = exponential(shifted);
            sums += choose(first_lanes(part), weight, splat(0));
            store_part(out + i, logarithm ? shifted : weight, part);
        });
        total += lane_sum(sums);
    }
    standardize(out, out, count, logarithm ? (float)log(total) : 0,
                logarithm ? 1 : (float)(1 / total));
}

INLINE double mean_distance(const float *row, int64_t count, float from, bool squared) {
    double total = 0;
    for (int64_t run = 0; run < count; run += SUM_RUN) {
        floats sums = splat(0);
        EACH_PART(run, TD_MIN(run + SUM_RUN, count), {
            floats distance = choose(first_lanes(part), load_part(row + i, part) - from, splat(0));
            sums += squared ? distance * distance : distance;
        });
        total += lane_sum(sums);
    }
    return total / (double)count;
}

static void moments(const float *row, int64_t count, bool centre, double *mean, double *variance) {
    *mean = centre ? mean_distance(row, count, 0, false) : 0;
    *variance = mean_distance(row, count, (float)*mean, true);
}

static void weigh(float *scores, int64_t keys, int64_t width, float *peak, float *total,
                  float *sums, int64_t sum_rows) {
    for (int64_t i = 0; i < width; i += LANES) {
        floats before = load(peak + i), highest = before, sum = splat(0);
        for (int64_t key = 0; key < keys; key++)
            highest = at_least(highest, load(scores + key * width + i));
        floats shift = choose(highest == -INFINITY, splat(0), highest);
        for (int64_t key = 0; key < keys; key++) {
            floats weight = exponential(load(scores + key * width + i) - shift);
            store(scores + key * width + i, weight);
            sum += weight;
        }
        floats decay = exponential(before - shift);
        store(peak + i, highest);
        store(total + i, load(total + i) * decay + sum);
        for (int64_t row = 0; row < sum_rows; row++)
            store(sums + row * width + i, load(sums + row * width + i) * decay);
    }
}

#endif

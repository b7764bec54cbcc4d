/* The register tiles of matrix products and of depthwise convolution. */
#ifndef TD_CPU_VECTOR_TILE_H
#define TD_CPU_VECTOR_TILE_H

#include "kernels/cpu/vector/simd.h"

/* The sums of a tile take up to three quarters of the vector registers. More than eight rows would
 * not leave a register for the pointer to each. */
#if LANES == 16
enum { PANEL_VECTORS = 4, ROWS_1 = 8, ROWS_2 = 8, ROWS_3 = 8, ROWS_4 = 6 };
#else
enum { PANEL_VECTORS = 2, ROWS_1 = 8, ROWS_2 = 6, ROWS_3 = 0, ROWS_4 = 0 };
#endif

#define EACH_ROW UNROLLED for (int64_t r = 0; r < height; r++)
#define EACH_COLUMN UNROLLED for (int64_t v = 0; v < vectors; v++)

typedef floats tile_sums[ROWS_1][PANEL_VECTORS];

/* Vector v of a row of `columns` elements, which fill all but the last of its `vectors`. */
INLINE floats load_column(const float *row, int64_t v, int vectors, int64_t columns) {
    return v < vectors - 1 ? load(row + v * LANES)
                           : load_part(row + v * LANES, columns - v * LANES);
}

INLINE void start_sums(tile_sums sums, int height, int vectors, const float *out, int64_t pitch,
                       int64_t columns, bool accumulate) {
    if (accumulate) {
        EACH_ROW EACH_COLUMN sums[r][v] = load_column(out + r * pitch, v, vectors, columns);
    } else {
        EACH_ROW EACH_COLUMN sums[r][v] = splat(0);
    }
}

INLINE void store_sums(tile_sums sums, int height, int vectors, float *out, int64_t pitch,
                       int64_t columns) {
    EACH_ROW EACH_COLUMN {
        if (v < vectors - 1)
            store(out + r * pitch + v * LANES, sums[r][v]);
        else
            store_part(out + r * pitch + v * LANES, sums[r][v], columns - v * LANES);
    }
}

typedef enum arithmetic { FLOATS, PAIRS, FUSED_PAIRS } arithmetic;

INLINE floats add_product(floats sum, const float *value, floats weights, arithmetic kind) {
    if (kind == FLOATS)
        return sum + splat(*value) * weights;
    words pair = (words){0} + *(const uint32_t *)value;
#if LANES == 16
    if (kind == FUSED_PAIRS) {
        /* Spelt out because the file is compiled for processors that lack it too. */
        __asm__("vpdpwssd %2, %1, %0" : "+v"(sum) : "v"(pair), "v"(weights));
        return sum;
    }
#endif
#ifdef X86
    typedef long long longs __attribute__((vector_size(LANES * 4)));
    return (floats)((words)sum + (words)X86(madd_epi16)((longs)pair, (longs)weights));
#else
    ints low = ((ints)(pair << 16) >> 16) * ((ints)((words)weights << 16) >> 16);
    return (floats)((words)sum + (words)low + (words)(((ints)pair >> 16) * ((ints)weights >> 16)));
#endif
}

INLINE void multiply_step(tile_sums sums, const float *const *rows, int64_t offset,
                          const float *panel, int height, int vectors, arithmetic kind) {
    floats weights[PANEL_VECTORS];
    EACH_COLUMN weights[v] = load(panel + v * LANES);
    EACH_ROW EACH_COLUMN sums[r][v] = add_product(sums[r][v], rows[r] + offset, weights[v], kind);
}

INLINE void multiply_rows(const td_tile *tile, int64_t first, uintptr_t *upcoming, int height,
                          int vectors, arithmetic kind) {
    tile_sums sums;
    const float *rows[ROWS_1], *panel = tile->panel;
    float *out = tile->out + first * tile->columns;
    for (const td_rows_ahead *next = tile->epilogue; next < tile->epilogue + 2 && next->at; next++)
        for (int64_t r = first; r < first + height; r++)
            UNROLLED for (size_t at = 0; at < vectors * sizeof(floats); at += TD_CACHE_LINE)
                prefetch(next->at + (uintptr_t)r * next->pitch + at);
    EACH_ROW rows[r] = tile->rows[first + r];
    start_sums(sums, height, vectors, out, tile->columns, tile->columns, tile->accumulate);
    const int64_t *offset = tile->offsets, *end = offset + (tile->depth & ~1);
    for (; offset < end; offset += 2, panel += 2 * vectors * LANES, *upcoming += 2 * tile->pace) {
        prefetch(*upcoming);
        multiply_step(sums, rows, offset[0], panel, height, vectors, kind);
        multiply_step(sums, rows, offset[1], panel + vectors * LANES, height, vectors, kind);
    }
    if (tile->depth & 1)
        multiply_step(sums, rows, *offset, panel, height, vectors, kind);
    store_sums(sums, height, vectors, out, tile->columns, tile->columns);
}

INLINE void multiply_panel(const td_tile *tile, int height, int vectors, arithmetic kind) {
    uintptr_t upcoming = tile->upcoming;
    int64_t row = 0, count = tile->row_count;
    /* Two tiles of four are quicker than one of six and one of two. */
    int64_t whole = height == 6 && count % 6 == 2 ? count - 8 : count;
    for (; whole - row >= height; row += height)
        multiply_rows(tile, row, &upcoming, height, vectors, kind);
    for (; count - row >= 4; row += 4)
        multiply_rows(tile, row, &upcoming, 4, vectors, kind);
    for (; count - row >= 2; row += 2)
        multiply_rows(tile, row, &upcoming, 2, vectors, kind);
    if (row < count)
        multiply_rows(tile, row, &upcoming, 1, vectors, kind);
}

INLINE void multiply_as(const td_tile *tile, arithmetic kind) {
    switch (TD_DIVIDE_UP(tile->columns, LANES)) {
    case 1: multiply_panel(tile, ROWS_1, 1, kind); break;
    case 2: multiply_panel(tile, ROWS_2, 2, kind); break;
#if LANES == 16
    case 3: multiply_panel(tile, ROWS_3, 3, kind); break;
    case 4: multiply_panel(tile, ROWS_4, 4, kind); break;
#endif
    default: __builtin_unreachable();
    }
}

static void multiply(const td_tile *tile) {
    multiply_as(tile, FLOATS);
}

static void multiply_pairs(const td_tile *tile) {
#if LANES == 16
    if (__builtin_cpu_supports("avx512vnni")) {
        multiply_as(tile, FUSED_PAIRS);
        return;
    }
#endif
    multiply_as(tile, PAIRS);
}

INLINE void depthwise_windows(const td_strip *strip, int64_t first, int height, int vectors) {
    tile_sums sums;
    int64_t columns = strip->columns, step = strip->step;
    float *out = strip->out + first * strip->pitch;
    start_sums(sums, height, vectors, out, strip->pitch, columns, strip->accumulate);
    UNROLLED for (int64_t at = 0; at < height * vectors * LANES; at += 16) {
        prefetch(strip->upcoming[0] + (uintptr_t)(first * columns + at) * 4);
        prefetch(strip->upcoming[1] + (uintptr_t)(first * columns + at) * 4);
    }
    for (int64_t tap = 0; tap < strip->taps; tap++) {
        const float *input = strip->input + (first * step + strip->offsets[tap]);
        floats weights[PANEL_VECTORS];
        EACH_COLUMN weights[v] = load(strip->panel + (strip->numbers[tap] * vectors + v) * LANES);
        EACH_ROW EACH_COLUMN sums[r][v] +=
            load_column(input + r * step, v, vectors, columns) * weights[v];
    }
    store_sums(sums, height, vectors, out, strip->pitch, columns);
}

INLINE void depthwise_panel(const td_strip *strip, int height, int vectors) {
    int64_t window = 0;
    for (; strip->count - window >= height; window += height)
        depthwise_windows(strip, window, height, vectors);
    for (; strip->count - window >= 2; window += 2)
        depthwise_windows(strip, window, 2, vectors);
    if (window < strip->count)
        depthwise_windows(strip, window, 1, vectors);
}

static void depthwise(const td_strip *strip) {
    switch (TD_DIVIDE_UP(strip->columns, LANES)) {
    case 1: depthwise_panel(strip, 8, 1); break;
    case 2: depthwise_panel(strip, 4, 2); break;
#if LANES == 16
    case 3: depthwise_panel(strip, 4, 3); break;
    case 4: depthwise_panel(strip, 4, 4); break;
#endif
    default: __builtin_unreachable();
    }
}

#endif

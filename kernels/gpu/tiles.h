/* The tile and group sizes of kernels: the defaults, and what else a search may try. */
#ifndef TD_GPU_TILES_H
#define TD_GPU_TILES_H

#include "kernels/primitive/command.h"

typedef struct td_gpu td_gpu;

/* Commands that one tile serves. A product is of the first class that fits it. */
typedef enum td_shape_class {
    TD_SHAPE_DEPTHWISE,
    TD_SHAPE_FEW_ROWS,
    TD_SHAPE_FEW_COLUMNS,
    TD_SHAPE_WINDOWED, /* a convolution with several taps */
    TD_SHAPE_SHALLOW,
    TD_SHAPE_LARGE,
    TD_SHAPE_MAP, /* of which only the group counts */
    TD_SHAPE_CLASS_COUNT
} td_shape_class;

/* A work-item keeps `rows` by `vectors` sums, each of `lanes` columns. A team of `down` by `across`
 * items shares its loads through shared memory. */
typedef struct td_tile {
    uint8_t rows, vectors, lanes, down, across;
    bool texels;    /* an item with no team reads its operands as texels, where they allow it */
    uint16_t group; /* a team is one group */
} td_tile;

#define TD_MAX_CANDIDATES 16

typedef struct td_tile_text {
    char text[64];
} td_tile_text;

/* Such as "few rows". */
const char *td_shape_class_name(td_shape_class shape);

td_shape_class td_classify_product(int64_t rows, int64_t columns, int64_t taps, int64_t channels);

/* For sums of float32 or float64. */
td_tile td_tile_default(const td_gpu *gpu, td_shape_class shape, td_dtype dtype);

/* Fills `out` with distinct tiles for float32 within the device's limits, the default first.
 * Returns how many. */
size_t td_tile_candidates(const td_gpu *gpu, td_shape_class shape, td_tile out[TD_MAX_CANDIDATES]);

/* Such as "8x32 in groups of 64". Different tiles are spelt differently. */
td_tile_text td_tile_spell(td_tile tile);

#endif

/* The tiles that suit each kind of device. */
#include "kernels/gpu/tiles.h"

#include "kernels/gpu/state.h"

#include <stdio.h>
#include <string.h>

enum { FEW_ROWS = 4, FEW_COLUMNS = 32, SHALLOW_DEPTH = 128 };

/* The channels that a team stages at a time, as in product.kernel. */
enum { STAGE = 16 };

const char *td_shape_class_name(td_shape_class shape) {
    static const char *const names[TD_SHAPE_CLASS_COUNT] = {
        [TD_SHAPE_DEPTHWISE] = "depthwise",
        [TD_SHAPE_FEW_ROWS] = "few rows",
        [TD_SHAPE_FEW_COLUMNS] = "few columns",
        [TD_SHAPE_WINDOWED] = "windowed",
        [TD_SHAPE_SHALLOW] = "shallow",
        [TD_SHAPE_LARGE] = "large",
        [TD_SHAPE_MAP] = "map",
    };
    return names[shape];
}

td_shape_class td_classify_product(int64_t rows, int64_t columns, int64_t taps, int64_t channels) {
    if (rows <= FEW_ROWS)
        return TD_SHAPE_FEW_ROWS;
    if (columns <= FEW_COLUMNS)
        return TD_SHAPE_FEW_COLUMNS;
    if (taps > 1)
        return TD_SHAPE_WINDOWED;
    return channels <= SHALLOW_DEPTH ? TD_SHAPE_SHALLOW : TD_SHAPE_LARGE;
}

static td_tile alone(int rows, int vectors, bool texels, int group) {
    return (td_tile){rows, vectors, 4, 1, 1, texels, group};
}

static td_tile in_team(int rows, int vectors, int down, int across) {
    return (td_tile){rows, vectors, 4, down, across, false, down * across};
}

/* As wide as the vectors of the CPU that runs the driver. */
static td_tile serial(const td_gpu *gpu, int rows, int vectors) {
    uint32_t width = gpu->limits->vector_width;
    return (td_tile){rows, vectors, width >= 16 ? 16 : width >= 8 ? 8 : 4, 1, 1, false, 1};
}

static bool fits(const td_gpu *gpu, td_tile tile, td_dtype dtype) {
    const td_driver_info *limits = gpu->limits;
    size_t staged =
        (size_t)STAGE * (tile.down * tile.rows + tile.across * tile.vectors * tile.lanes);
    return tile.group <= TD_MIN(limits->max_group_items, limits->max_group_size[0]) &&
           (tile.down * tile.across == 1 ||
            staged * td_dtype_size(dtype) <= limits->shared_bytes) &&
           (!tile.texels || (limits->max_texels && dtype == TD_FLOAT32));
}

td_tile td_tile_default(const td_gpu *gpu, td_shape_class shape, td_dtype dtype) {
    if (gpu->serial) {
        td_tile tile = serial(gpu, gpu->limits->vector_width >= 16 ? 8 : 6,
                              shape == TD_SHAPE_DEPTHWISE ? 1 : 2);
        tile.lanes /= dtype == TD_FLOAT64 ? 2 : 1;
        return tile;
    }
    if (shape == TD_SHAPE_DEPTHWISE || shape == TD_SHAPE_MAP)
        return alone(4, 1, false, 64);
    td_tile team = in_team(8, 1, 8, 16), fetching = alone(8, 2, true, 32);
    if (gpu->shared_tiles && fits(gpu, team, dtype))
        return team;
    return fits(gpu, fetching, dtype) ? fetching : alone(4, 4, false, 64);
}

typedef struct tile_list {
    const td_gpu *gpu;
    td_tile *tiles;
    size_t count;
} tile_list;

/* A device without texels gets the same tile without them. */
static void offer(tile_list *list, td_tile tile) {
    tile.texels = tile.texels && list->gpu->limits->max_texels;
    for (size_t i = 0; i < list->count; i++)
        if (!memcmp(&list->tiles[i], &tile, sizeof tile))
            return;
    if (list->count < TD_MAX_CANDIDATES && fits(list->gpu, tile, TD_FLOAT32))
        list->tiles[list->count++] = tile;
}

/* Rows by vectors. The first three fill 32 vector registers, and the last two 16. */
static void offer_serial(tile_list *list, td_shape_class shape) {
    static const uint8_t usual[][2] = {{6, 4}, {12, 2}, {8, 3}, {4, 3}, {6, 2}};
    static const uint8_t low[][2] = {{1, 4}, {2, 4}, {4, 2}, {4, 4}};
    if (shape == TD_SHAPE_FEW_ROWS) {
        for (size_t i = 0; i < TD_COUNT_OF(low); i++)
            offer(list, serial(list->gpu, low[i][0], low[i][1]));
    } else if (shape == TD_SHAPE_DEPTHWISE || shape == TD_SHAPE_FEW_COLUMNS) {
        for (int rows = 4; rows <= 12; rows += 4)
            offer(list, serial(list->gpu, rows, 1));
    } else if (shape != TD_SHAPE_MAP) {
        size_t first = list->gpu->limits->vector_width >= 16 ? 0 : 3;
        for (size_t i = first; i < TD_MIN(first + 3, TD_COUNT_OF(usual)); i++)
            offer(list, serial(list->gpu, usual[i][0], usual[i][1]));
    }
}

/* In each, the team's size is a multiple of its rows, and divides what it stages of either side. */
static void offer_teams(tile_list *list, td_shape_class shape) {
    if (shape == TD_SHAPE_FEW_ROWS) {
        offer(list, in_team(1, 1, 4, 16));
        offer(list, in_team(1, 1, 4, 8));
    } else if (shape == TD_SHAPE_FEW_COLUMNS) {
        offer(list, in_team(4, 1, 16, 8));
        offer(list, in_team(8, 1, 8, 8));
        offer(list, in_team(4, 1, 16, 4));
    } else {
        offer(list, in_team(4, 1, 8, 8));
        offer(list, in_team(4, 1, 16, 16));
        offer(list, in_team(8, 2, 8, 8));
        offer(list, in_team(8, 1, 16, 16));
        offer(list, in_team(8, 2, 16, 16));
    }
}

static void offer_parallel(tile_list *list, td_shape_class shape) {
    if (shape == TD_SHAPE_MAP) {
        for (int group = 32; group <= 512; group *= 2)
            offer(list, alone(4, 1, false, group));
    } else if (shape == TD_SHAPE_DEPTHWISE) {
        offer(list, alone(2, 1, false, 64));
        offer(list, alone(8, 1, false, 64));
        offer(list, alone(4, 1, false, 128));
    } else if (shape == TD_SHAPE_FEW_ROWS) {
        offer(list, alone(1, 1, true, 32));
        offer(list, alone(2, 2, true, 32));
        offer(list, alone(4, 1, true, 32));
    } else {
        offer(list, alone(4, 2, true, 64));
        offer(list, alone(8, 2, true, 32));
        if (!list->gpu->shared_tiles) {
            offer(list, alone(4, 4, true, 32));
            offer(list, alone(8, 4, true, 16));
        }
    }
    if (list->gpu->shared_tiles && shape != TD_SHAPE_MAP && shape != TD_SHAPE_DEPTHWISE)
        offer_teams(list, shape);
}

size_t td_tile_candidates(const td_gpu *gpu, td_shape_class shape, td_tile out[TD_MAX_CANDIDATES]) {
    out[0] = td_tile_default(gpu, shape, TD_FLOAT32);
    tile_list list = {gpu, out, 1};
    (gpu->serial ? offer_serial : offer_parallel)(&list, shape);
    return list.count;
}

td_tile_text td_tile_spell(td_tile tile) {
    td_tile_text out;
    int columns = tile.vectors * tile.lanes;
    if (tile.down * tile.across > 1)
        snprintf(out.text, sizeof out.text, "%dx%d in teams of %dx%d", tile.rows, columns,
                 tile.down, tile.across);
    else
        snprintf(out.text, sizeof out.text, "%dx%d%s in groups of %d", tile.rows, columns,
                 tile.texels ? " from texels" : "", tile.group);
    return out;
}

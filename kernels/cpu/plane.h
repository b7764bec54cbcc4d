/* Any array seen as rows and columns: its last axis gives the columns, and all the others, in C
 * order, the rows. Blocks of it move to and from dense memory. */
#ifndef TD_CPU_PLANE_H
#define TD_CPU_PLANE_H

#include "kernels/cpu/call.h"

#include <assert.h>

typedef struct td_plane {
    char *data;
    int64_t size; /* of an element */
    int64_t column_stride;
    td_view rows; /* coalesced, but of rank 1 at least */
} td_plane;

typedef struct td_block {
    int64_t row, rows, column, columns;
} td_block;

td_plane td_plane_of(const td_cpu_array *array);

/* Divides *number, which is not negative, and gives the remainder. Many processors take several
 * times longer over 64 bits than over 32. */
static inline int64_t td_take_digit(int64_t *number, int64_t base) {
    assert(base > 0);
    int64_t whole = *number;
    *number = (whole | base) >> 32 ? whole / base : (uint32_t)whole / (uint32_t)base;
    return whole - *number * base;
}

/* The element offset of a row. The *run rows from there on are td_plane_step apart. */
static inline int64_t td_plane_locate(const td_plane *plane, int64_t row, int64_t *run) {
    const td_view *rows = &plane->rows;
    int64_t offset = rows->offset;
    *run = rows->shape[0] - row;
    for (int axis = rows->rank - 1; axis > 0; axis--) {
        int64_t index = td_take_digit(&row, rows->shape[axis]);
        if (axis == rows->rank - 1)
            *run = rows->shape[axis] - index;
        offset += index * rows->strides[axis];
    }
    return offset + row * rows->strides[0];
}

static inline int64_t td_plane_step(const td_plane *plane) {
    return plane->rows.strides[plane->rows.rank - 1];
}

static inline char *td_plane_at(const td_plane *plane, int64_t row, int64_t column) {
    int64_t run, offset = td_plane_locate(plane, row, &run) + column * plane->column_stride;
    return plane->data + offset * plane->size;
}

/* The element offsets of `count` rows. */
void td_plane_offsets(const td_plane *plane, int64_t row, int64_t count, int64_t *out);

/* Where the block lies if it is dense there already, else NULL. */
static inline void *td_plane_dense(const td_plane *plane, td_block block) {
    if (!plane->data || (block.columns > 1 && plane->column_stride != 1) ||
        (block.rows > 1 && td_plane_step(plane) != block.columns))
        return NULL;
    int64_t run, offset = td_plane_locate(plane, block.row, &run);
    offset += block.column * plane->column_stride;
    return run >= block.rows ? plane->data + offset * plane->size : NULL;
}

/* `pitch` is the distance between the rows of `to`, in elements. */
void td_plane_load(const td_isa *isa, const td_plane *plane, td_block block, void *to,
                   int64_t pitch);
void td_plane_store(const td_isa *isa, const td_plane *plane, td_block block, const void *from);

/* The block in dense form: where it lies, or else in `buffer`. */
const void *td_plane_fetch(const td_isa *isa, const td_plane *plane, td_block block, void *buffer);

/* Copies a matrix of elements of `size` bytes. Each pair of strides is for rows, then columns. */
void td_cpu_copy(const td_isa *isa, int64_t size, char *to, int64_t to_row, int64_t to_column,
                 const char *from, int64_t from_row, int64_t from_column, int64_t rows,
                 int64_t columns);

/* The array with one of its axes moved to the end. */
td_cpu_array td_cpu_axis_last(const td_cpu_array *array, int axis);

#endif

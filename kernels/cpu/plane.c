/* Moving blocks between strided arrays and dense memory. */
#include "kernels/cpu/plane.h"

#include <string.h>

td_plane td_plane_of(const td_cpu_array *array) {
    td_plane plane = {array->data, (int64_t)td_dtype_size(array->dtype), 0, array->view};
    if (plane.rows.rank > 0) {
        int last = --plane.rows.rank;
        plane.column_stride = plane.rows.shape[last] == 1 ? 0 : plane.rows.strides[last];
    }
    td_view_coalesce(&plane.rows, 1);
    if (plane.rows.rank == 0)
        plane.rows = (td_view){1, plane.rows.offset, {1}, {0}};
    return plane;
}

td_cpu_array td_cpu_axis_last(const td_cpu_array *array, int axis) {
    int order[TD_MAX_RANK];
    for (int i = 0; i < array->view.rank; i++)
        order[i] = i == array->view.rank - 1 ? axis : i + (i >= axis);
    return (td_cpu_array){array->data, array->dtype, td_view_permute(&array->view, order)};
}

static void exchange(int64_t *a, int64_t *b) {
    int64_t old = *a;
    *a = *b;
    *b = old;
}

#define COPY_ELEMENTS(bytes)                                                                       \
    for (int64_t r = 0; r < rows; r++)                                                             \
        for (int64_t c = 0; c < columns; c++)                                                      \
            memcpy(to + (r * to_row + c * to_column) * (bytes),                                    \
                   from + (r * from_row + c * from_column) * (bytes), bytes);                      \
    break

/* Repeats an element over `bytes` bytes. */
static void fill(char *to, const char *element, int64_t size, int64_t bytes) {
    char pattern[32];
    for (size_t i = 0; i < sizeof pattern; i++)
        pattern[i] = element[i & (size_t)(size - 1)];
    for (int64_t at = 0; at < bytes; at += (int64_t)sizeof pattern)
        memcpy(to + TD_MIN(at, bytes - (int64_t)sizeof pattern), pattern, sizeof pattern);
}

void td_cpu_copy(const td_isa *isa, int64_t size, char *to, int64_t to_row, int64_t to_column,
                 const char *from, int64_t from_row, int64_t from_column, int64_t rows,
                 int64_t columns) {
    /* The inner loop should be the one that writes densely, unless that is very short. */
    bool short_rows = columns == 1 || (columns < 4 && from_column != 1 && rows > 8);
    if (rows > 1 && (short_rows || (to_column != 1 && to_row == 1))) {
        exchange(&to_row, &to_column);
        exchange(&from_row, &from_column);
        exchange(&rows, &columns);
    }
    if (size == 4 && to_column == 1) {
        isa->copy((float *)to, to_row, (const float *)from, from_row, from_column, rows, columns);
        return;
    }
    if (to_column == 1 && from_column == 1 && columns * size >= 32) {
        for (int64_t r = 0; r < rows; r++)
            memcpy(to + r * to_row * size, from + r * from_row * size, (size_t)(columns * size));
        return;
    }
    if (to_column == 1 && from_column == 0 && columns >= 32) {
        for (int64_t r = 0; r < rows; r++)
            fill(to + r * to_row * size, from + r * from_row * size, size, columns * size);
        return;
    }
    switch (size) {
    case 1: COPY_ELEMENTS(1);
    case 2: COPY_ELEMENTS(2);
    case 4: COPY_ELEMENTS(4);
    case 8: COPY_ELEMENTS(8);
    default: COPY_ELEMENTS(16);
    }
}

/* Walks the runs of a block. Those along the two innermost axes of rows cost no division. */
typedef struct run_cursor {
    const td_plane *plane;
    td_block block;
    int64_t done, offset, run; /* rows so far, then the start and the length of this run */
    int64_t siblings;          /* whole runs that follow on the next axis out */
} run_cursor;

static inline bool next_run(run_cursor *at) {
    const td_view *rows = &at->plane->rows;
    int inner = rows->rank - 1;
    bool whole = at->run == rows->shape[inner];
    at->done += at->run;
    if (at->done == at->block.rows)
        return false;
    if (whole && at->siblings > 0) {
        at->siblings--;
        at->offset += rows->strides[inner - 1];
    } else {
        int64_t row = at->block.row + at->done;
        at->offset =
            td_plane_locate(at->plane, row, &at->run) + at->block.column * at->plane->column_stride;
        if (at->run < at->block.rows - at->done) {
            td_take_digit(&row, rows->shape[inner]);
            at->siblings = rows->shape[inner - 1] - 1 - td_take_digit(&row, rows->shape[inner - 1]);
        }
    }
    at->run = TD_MIN(at->run, at->block.rows - at->done);
    return true;
}

void td_plane_offsets(const td_plane *plane, int64_t row, int64_t count, int64_t *out) {
    int64_t step = td_plane_step(plane);
    for (run_cursor at = {plane, {row, count}}; next_run(&at);)
        for (int64_t i = 0; i < at.run; i++)
            out[at.done + i] = at.offset + i * step;
}

/* Short runs are copied together with the siblings that follow, one row of each at a time. */
static inline void transfer(const td_isa *isa, const td_plane *plane, td_block block, char *dense,
                            int64_t pitch, bool load) {
    const td_view *rows = &plane->rows;
    int64_t size = plane->size, step = td_plane_step(plane), stride = plane->column_stride;
    for (run_cursor at = {plane, block}; next_run(&at);) {
        int64_t left = block.rows - at.done, runs = 1;
        if (at.run == rows->shape[rows->rank - 1] && at.run * at.run < left)
            runs = TD_MIN(at.siblings + 1, (int64_t)((uint32_t)left / (uint32_t)at.run));
        bool across = runs > at.run;
        int64_t count = across ? runs : at.run, apart = across ? at.run * pitch : pitch;
        int64_t leap = across ? rows->strides[rows->rank - 2] : step;
        for (int64_t i = 0; i < (across ? at.run : 1); i++) {
            char *packed = dense + (at.done + i) * pitch * size;
            char *strided = plane->data + (at.offset + i * step) * size;
            if (load)
                td_cpu_copy(isa, size, packed, apart, 1, strided, leap, stride, count,
                            block.columns);
            else
                td_cpu_copy(isa, size, strided, leap, stride, packed, apart, 1, count,
                            block.columns);
        }
        if (across) {
            at.done += (runs - 1) * at.run;
            at.offset += (runs - 1) * leap;
            at.siblings -= runs - 1;
        }
    }
}

void td_plane_load(const td_isa *isa, const td_plane *plane, td_block block, void *to,
                   int64_t pitch) {
    if (plane->data) {
        transfer(isa, plane, block, to, pitch, true);
        return;
    }
    for (run_cursor at = {plane, block}; next_run(&at);)
        for (int64_t r = 0; r < at.run; r++)
            for (int64_t c = 0; c < block.columns; c++)
                ((int64_t *)to)[(at.done + r) * pitch + c] =
                    at.offset + r * td_plane_step(plane) + c * plane->column_stride;
}

void td_plane_store(const td_isa *isa, const td_plane *plane, td_block block, const void *from) {
    transfer(isa, plane, block, (char *)from, block.columns, false);
}

const void *td_plane_fetch(const td_isa *isa, const td_plane *plane, td_block block, void *buffer) {
    const void *dense = td_plane_dense(plane, block);
    if (!dense)
        td_plane_load(isa, plane, block, buffer, block.columns);
    return dense ? dense : buffer;
}

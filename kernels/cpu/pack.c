/* Packs weights. */
#include "kernels/cpu/pack.h"

#include "kernels/cpu/winograd.h"

#include <string.h>

enum { PIECE_DEPTH = 256 };

td_panels td_panels_for(const td_isa *isa, int64_t columns) {
    int64_t vectors = TD_DIVIDE_UP(columns, isa->lanes);
    int64_t count = TD_DIVIDE_UP(vectors, isa->panel_vectors);
    return (td_panels){count, TD_DIVIDE_UP(vectors, count) * isa->lanes, vectors * isa->lanes};
}

typedef struct pack_job {
    const td_isa *isa;
    const td_weights *weights;
    td_plane plane;
    td_panels panels;
    int64_t pieces; /* of the depth */
    float *out;
} pack_job;

static void pack_pieces(void *argument, int64_t begin, int64_t end, char *scratch) {
    (void)scratch;
    const pack_job *job = argument;
    int64_t depth = job->weights->depth;
    for (int64_t item = begin; item < end; item++) {
        int64_t first = item % job->pieces * PIECE_DEPTH, panel = item / job->pieces;
        int64_t matrix = panel / job->panels.count;
        int64_t column = panel % job->panels.count * job->panels.width;
        int64_t width = TD_MIN(job->panels.width, job->panels.padded - column);
        td_block block = {matrix * depth + first, TD_MIN(PIECE_DEPTH, depth - first), column,
                          TD_MIN(width, job->weights->columns - column)};
        float *out = job->out + (matrix * job->panels.padded + column) * depth + first * width;
        if (block.columns < width)
            memset(out, 0, (size_t)(block.rows * width) * sizeof *out);
        td_plane_load(job->isa, &job->plane, block, out, width);
    }
}

static td_status pack_words(td_cpu_context *context, const td_weights *weights, const float **out) {
    pack_job job = {context->isa, weights, td_plane_of(&weights->array),
                    td_panels_for(context->isa, weights->columns),
                    TD_DIVIDE_UP(weights->depth, PIECE_DEPTH)};
    td_view shape = {3, .shape = {weights->matrices, weights->depth, job.panels.padded}};
    td_cpu_array packed;
    TD_TRY(td_cpu_temporary(context, TD_FLOAT32, &shape, &packed));
    *out = job.out = (float *)packed.data;
    td_cpu_parallel(context, pack_pieces, &job, weights->matrices * job.panels.count * job.pieces,
                    50 + 0.4 * (double)(TD_MIN(weights->depth, PIECE_DEPTH) * job.panels.width));
    return TD_OK;
}

static td_status fits_int16(td_cpu_context *context, const td_cpu_array *array, bool *out) {
    td_expression value = {
        2, {{TD_TERM_INPUT, .dtype = array->dtype}, {TD_TERM_CAST, .dtype = TD_FLOAT32}}};
    float bounds[2] = {0};
    for (int i = 0; i < 2 && td_dtype_size(array->dtype) > 1; i++) {
        td_settings settings = {i ? TD_LARGEST : TD_SMALLEST, (1U << array->view.rank) - 1};
        td_cpu_array bound = {(char *)&bounds[i], TD_FLOAT32, {array->view.rank}};
        for (int axis = 0; axis < bound.view.rank; axis++)
            bound.view.shape[axis] = 1;
        td_cpu_call call = {TD_REDUCE, &settings, &array->view, &value, NULL, bound, 1, {*array}};
        TD_TRY(td_cpu_dispatch(context, &call));
    }
    *out = bounds[0] >= INT16_MIN && bounds[1] <= INT16_MAX;
    return TD_OK;
}

td_status td_cpu_pair(td_cpu_context *context, td_cpu_array *array) {
    bool fits;
    TD_TRY(fits_int16(context, array, &fits));
    if (!fits) {
        array->data = NULL;
        return TD_OK;
    }
    int last = array->view.rank - 1;
    int64_t length = array->view.shape[last];
    td_view shape = array->view;
    shape.shape[last] = TD_ROUND_UP(length, 2);
    td_cpu_array halves;
    TD_TRY(td_cpu_temporary(context, TD_INT16, &shape, &halves));
    for (int64_t at = length; length % 2 && at < td_view_count(&shape); at += length + 1)
        ((int16_t *)halves.data)[at] = 0;
    halves.view.shape[last] = length;
    td_cpu_convert(context, &halves, array);
    shape.shape[last] /= 2;
    *array = (td_cpu_array){halves.data, TD_FLOAT32, td_view_dense(shape.rank, shape.shape)};
    return TD_OK;
}

td_status td_cpu_pack(td_cpu_context *context, const td_weights *weights, const float **out) {
    td_weights words = *weights;
    int inner = words.array.view.rank - 2;
    *out = NULL;
    if (td_dtype_is(words.array.dtype, TD_CLASS_INTEGER)) {
        words.array = td_cpu_axis_last(&words.array, inner);
        TD_TRY(td_cpu_pair(context, &words.array));
        if (!words.array.data)
            return TD_OK;
        words.array = td_cpu_axis_last(&words.array, inner);
        words.depth = words.array.view.shape[inner];
    } else if (words.array.dtype != TD_FLOAT32) {
        TD_TRY(td_cpu_densify(context, &words.array, TD_FLOAT32, 0));
    }
    TD_TRY(pack_words(context, &words, out));
    return words.form.points ? td_winograd_weights(context, &words, out) : TD_OK;
}

/* Packs weights. */
#include "kernels/cpu/pack.h"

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

td_status td_cpu_pack(td_cpu_context *context, const td_weights *weights, const float **out) {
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

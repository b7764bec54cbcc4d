/* TD_MATMUL: packed products, OpenBLAS, and plain loops for large integers. */
#include "kernels/cpu/blas.h"
#include "kernels/cpu/product.h"

#include <limits.h>
#include <string.h>

/* The blocks that OpenBLAS gets are fixed, since its rounding depends on their shape. */
enum { BLAS_SIDE = 512, BLAS_SMALL_SIDE = 128, BLAS_DEPTH = 4096, LARGE_SIDE = 512 };

/* The most elements in the right operand of a large product that are packed for one run. */
enum { MOST_PACKED = 1 << 24 };

typedef struct sizes {
    int64_t batch, m, k, n;
} sizes;

static sizes sizes_of(const td_cpu_call *call) {
    const td_view *out = &call->output.view;
    int64_t m = out->shape[out->rank - 2], n = out->shape[out->rank - 1];
    return (sizes){td_view_count(out) / (m * n), m, call->inputs[0].view.shape[out->rank - 1], n};
}

bool td_matmul_weights(const td_cpu_call *call, td_weights *out) {
    sizes size = sizes_of(call);
    td_dtype dtype = call->inputs[0].dtype;
    if (td_dtype_size(dtype) > sizeof(float) || size.k == 0)
        return false;
    *out = (td_weights){call->inputs[1], 1, size.k, size.n};
    td_view *view = &out->array.view;
    for (int axis = 0; axis < view->rank - 2; axis++) {
        if (view->strides[axis] == 0)
            view->shape[axis] = 1;
        out->matrices *= view->shape[axis];
    }
    return size.n > 1 || size.k < 16; /* a vector would fill one lane of a tile */
}

/* Whether weights that are not constant repay their packing. */
static bool worth_packing(const td_isa *isa, const td_cpu_call *call, const td_weights *weights) {
    sizes size = sizes_of(call);
    if (size.m == 1 && weights->matrices == size.batch && size.k * size.n >= 256)
        return false;
    /* On large products, only the widest tile keeps up with OpenBLAS. */
    return call->inputs[0].dtype != TD_FLOAT32 ||
           TD_MIN(size.m, TD_MIN(size.k, size.n)) < LARGE_SIDE ||
           (isa->lanes == TD_MAX_LANES && weights->matrices * size.k * size.n <= MOST_PACKED);
}

/* The call's left operand is words, and its right one is packed. */
static void multiply_packed(td_cpu_context *context, const td_cpu_call *call,
                            const td_weights *weights, bool pairs) {
    sizes size = sizes_of(call);
    const td_view *left = &call->inputs[0].view;
    td_view numbers = td_view_dense(left->rank - 2, weights->array.view.shape);
    for (int axis = 0; axis < numbers.rank; axis++) {
        numbers.strides[axis] *= numbers.shape[axis] > 1;
        numbers.shape[axis] = left->shape[axis];
    }
    int64_t groups = weights->matrices == 1 ? 1 : size.batch, rows = size.batch / groups * size.m;
    td_product product = {
        groups,
        rows,
        size.k,
        size.n,
        .group_rows = rows,
        .input = (const float *)call->inputs[0].data,
        .packed = call->packed,
        .origins = td_plane_of(&call->inputs[0]),
        .steps = td_plane_of_offsets((td_view){1, 0, {size.k}, {left->strides[left->rank - 1]}}),
        .matrices = td_plane_of_offsets(numbers),
        .pairs = pairs};
    td_product_run(context, &product, call);
}

typedef struct matmul_job {
    const td_stop *stop;
    td_dtype dtype;
    sizes size;
    td_plane planes[3]; /* the two operands and the result */
    td_blas_matrix layouts[3];
    int64_t side, blocks_down, blocks_across;
} matmul_job;

/* False if OpenBLAS cannot read the array's matrices where they lie. */
static bool find_layout(const td_view *view, td_blas_matrix *out) {
    const int64_t *shape = &view->shape[view->rank - 2], *strides = &view->strides[view->rank - 2];
    for (int dense = 1; dense >= 0; dense--) {
        int64_t pitch = shape[!dense] == 1 ? TD_MIN(shape[dense], INT_MAX) : strides[!dense];
        if ((shape[dense] == 1 || strides[dense] == 1) && pitch <= INT_MAX &&
            pitch >= TD_MIN(shape[dense], INT_MAX)) {
            *out = (td_blas_matrix){NULL, (int)pitch, !dense};
            return true;
        }
    }
    return false;
}

static td_blas_matrix corner(const matmul_job *job, int which, int64_t row, int64_t column) {
    td_blas_matrix matrix = job->layouts[which];
    matrix.data = td_plane_at(&job->planes[which], row, column);
    return matrix;
}

static void blas_blocks(void *argument, int64_t begin, int64_t end, char *scratch) {
    (void)scratch;
    const matmul_job *job = argument;
    sizes size = job->size;
    for (int64_t item = begin; item < end; item++) {
        int64_t j = item % job->blocks_across * job->side, rest = item / job->blocks_across;
        int64_t i = rest % job->blocks_down * job->side, batch = rest / job->blocks_down;
        for (int64_t k = 0; k < size.k && !(k && td_cpu_should_stop(job->stop)); k += BLAS_DEPTH)
            td_blas_multiply(
                job->dtype, (int)TD_MIN(job->side, size.m - i), (int)TD_MIN(job->side, size.n - j),
                (int)TD_MIN(BLAS_DEPTH, size.k - k), corner(job, 0, batch * size.m + i, k),
                corner(job, 1, batch * size.k + k, j), corner(job, 2, batch * size.m + i, j),
                k > 0);
    }
}

static td_status multiply_by_blas(td_cpu_context *context, const td_cpu_call *call) {
    matmul_job job = {context->stop, call->inputs[0].dtype, sizes_of(call)};
    td_cpu_array arrays[3] = {call->inputs[0], call->inputs[1], call->output};
    if (call->output.dtype != job.dtype || !find_layout(&arrays[2].view, &job.layouts[2]) ||
        job.layouts[2].transposed)
        TD_TRY(td_cpu_temporary(context, job.dtype, &call->output.view, &arrays[2]));
    for (int i = 0; i < 3; i++) {
        if (i < 2 && !find_layout(&arrays[i].view, &job.layouts[i]))
            TD_TRY(td_cpu_densify(context, &arrays[i], job.dtype, arrays[i].view.rank - 2));
        if (!find_layout(&arrays[i].view, &job.layouts[i]))
            return td_fail(context->error, TD_LIMIT_EXCEEDED,
                           "matmul: the rows of a matrix are longer than %d", INT_MAX);
        job.planes[i] = td_plane_of(&arrays[i]);
    }
    sizes size = job.size;
    for (job.side = BLAS_SIDE;; job.side /= 2) {
        job.blocks_down = TD_DIVIDE_UP(size.m, job.side);
        job.blocks_across = TD_DIVIDE_UP(size.n, job.side);
        if (size.batch * job.blocks_down * job.blocks_across >= 4 || job.side == BLAS_SMALL_SIDE)
            break;
    }
    double sums =
        (double)(TD_MAX(TD_MIN(job.side, size.m), 4) * TD_MAX(TD_MIN(job.side, size.n), 4));
    td_cpu_parallel(context, blas_blocks, &job, size.batch * job.blocks_down * job.blocks_across,
                    100 + 0.01 * sums * (double)size.k * (double)job.planes[0].size);
    return td_cpu_finish(context, call, arrays[2]);
}

/* Rows of uint64, where the right operand's and the result's are dense. */
static void integer_rows(void *argument, int64_t begin, int64_t end, char *scratch) {
    (void)scratch;
    const matmul_job *job = argument;
    int64_t n = job->size.n;
    for (int64_t row = begin; row < end; row++) {
        const uint64_t *left = (const uint64_t *)td_plane_at(&job->planes[0], row, 0);
        const uint64_t *right =
            (const uint64_t *)td_plane_at(&job->planes[1], row / job->size.m * job->size.k, 0);
        uint64_t *out = (uint64_t *)td_plane_at(&job->planes[2], row, 0);
        memset(out, 0, (size_t)n * sizeof *out);
        for (int64_t k = 0; k < job->size.k; k++) {
            uint64_t factor = left[k * job->planes[0].column_stride];
            for (int64_t j = 0; j < n; j++)
                out[j] += factor * right[k * n + j];
        }
    }
}

static td_status multiply_integers(td_cpu_context *context, const td_cpu_call *call) {
    matmul_job job = {.size = sizes_of(call)};
    td_cpu_array arrays[3] = {call->inputs[0], call->inputs[1]};
    for (int i = 0; i < 2; i++)
        TD_TRY(td_cpu_densify(context, &arrays[i], TD_UINT64, arrays[i].view.rank - 2));
    TD_TRY(td_cpu_temporary(context, TD_UINT64, &call->output.view, &arrays[2]));
    for (int i = 0; i < 3; i++)
        job.planes[i] = td_plane_of(&arrays[i]);
    td_cpu_parallel(context, integer_rows, &job, job.size.batch * job.size.m,
                    20 + (double)job.size.k * (double)job.size.n);
    return td_cpu_finish(context, call, arrays[2]);
}

td_status td_cpu_matmul(td_cpu_context *context, const td_cpu_call *call) {
    td_dtype dtype = call->inputs[0].dtype;
    td_weights weights;
    if (sizes_of(call).k == 0)
        return td_product_of_nothing(context, call);
    if (td_cpu_is_half(dtype))
        return td_cpu_detour(context, call, TD_FLOAT32);
    bool integers = td_dtype_is(dtype, TD_CLASS_INTEGER);
    if (td_matmul_weights(call, &weights) &&
        (call->packed || worth_packing(context->isa, call, &weights))) {
        if (td_dtype_size(dtype) < sizeof(int32_t))
            return td_cpu_detour(context, call, TD_INT32);
        td_cpu_call words = *call;
        if (integers)
            TD_TRY(td_cpu_pair(context, &words.inputs[0]));
        if (words.inputs[0].data && !words.packed)
            TD_TRY(td_cpu_pack(context, &weights, &words.packed));
        if (words.inputs[0].data && words.packed) {
            multiply_packed(context, &words, &weights, integers);
            return TD_OK;
        }
    }
    return integers ? multiply_integers(context, call) : multiply_by_blas(context, call);
}

/* The primitives from TD_SOLVE to TD_SVD, by LAPACK. Like NumPy, they compute in double precision
 * whatever the type. A stack is shared among threads; one matrix takes one, and runs to its end. */
#include "kernels/cpu/lanes.h"
#include "kernels/cpu/lapack.h"
#include "kernels/cpu/plane.h"

#include <math.h>
#include <stdatomic.h>
#include <string.h>

/* Stored by columns, as LAPACK has it. An element is `parts` doubles. */
typedef struct matrix {
    double *data;
    int rows, columns, parts;
} matrix;

static double *at(matrix a, int64_t row, int64_t column) {
    return a.data + (column * a.rows + row) * a.parts;
}

static void copy_elements(matrix like, double *to, const double *from, int64_t count) {
    memcpy(to, from, (size_t)(count * like.parts) * sizeof(double));
}

/* One matrix's work. `out` starts as zeros, but for a solve, where it is the right-hand side. */
typedef struct problem {
    matrix a, out;
    int k; /* the shorter side of `a` */
    bool is_complex;
    /* The workspace, and how many elements each part of it has. */
    double *work, *own, *reals;
    int *integers;
    int work_count, real_count, integer_count;
    int64_t own_count;
} problem;

/* Gives NULL, or what is wrong with the matrix. With a `work_count` of -1, it only sets the counts,
 * which is also how LAPACK is asked for them. */
typedef const char *method(problem *p);

static bool is_query(const problem *p) {
    return p->work_count < 0;
}

static const char *decompose_lu(problem *p) {
    int info;
    td_lapack.getrf[p->is_complex](&p->k, &p->k, p->a.data, &p->k, p->integers, &info);
    return info ? "the matrix is singular" : NULL;
}

static const char *solve(problem *p) {
    p->integer_count = p->k;
    if (is_query(p))
        return NULL;
    const char *failure = decompose_lu(p);
    if (!failure)
        td_lapack.getrs[p->is_complex]("N", &p->k, &p->out.columns, p->a.data, &p->k, p->integers,
                                       p->out.data, &p->k, &(int){0}, 1);
    return failure;
}

static const char *pivots(problem *p) {
    p->integer_count = p->k;
    if (is_query(p))
        return NULL;
    decompose_lu(p);
    for (int i = 0; i < p->k; i++)
        for (int part = 0; part < p->a.parts; part++)
            at(p->out, i, 0)[part] = at(p->a, i, i)[part] * (p->integers[i] == i + 1 ? 1 : -1);
    return NULL;
}

static const char *cholesky(problem *p) {
    if (is_query(p))
        return NULL;
    int info;
    for (int i = 0; i < p->k; i++)
        copy_elements(p->a, at(p->out, i, i), at(p->a, i, i), p->k - i);
    td_lapack.potrf[p->is_complex]("L", &p->k, p->out.data, &p->k, &info, 1);
    return info ? "the matrix is not positive definite" : NULL;
}

/* The vectors of a matrix without elements: an identity, from this row on. */
static void write_identity(matrix out, int row) {
    for (int i = 0; i < out.columns; i++)
        *at(out, row + i, i) = 1;
}

static const char *qr(problem *p) {
    int m = p->a.rows, n = p->a.columns, info;
    p->own_count = p->k;
    if (p->k == 0) {
        if (!is_query(p))
            write_identity(p->out, 0);
        return NULL;
    }
    td_lapack.geqrf[p->is_complex](&m, &n, p->a.data, &m, p->own, p->work, &p->work_count, &info);
    double wanted = p->work[0];
    for (int i = 0; i < p->k && !is_query(p); i++) {
        copy_elements(p->a, at(p->out, 0, i), at(p->a, 0, i), m);
        for (int j = i; j < n; j++)
            copy_elements(p->a, at(p->out, m + j, i), at(p->a, i, j), 1);
    }
    td_lapack.orgqr[p->is_complex](&m, &p->out.columns, &p->k, p->out.data, &p->out.rows, p->own,
                                   p->work, &p->work_count, &info);
    p->work[0] = fmax(wanted, p->work[0]);
    return NULL;
}

/* LAPACK's iterations are not made for NaN or infinity: some would never end. */
static const char *check_finite(matrix a, bool lower) {
    for (int column = 0; column < a.columns; column++)
        for (double *x = at(a, lower ? column : 0, column); x < at(a, a.rows, column); x++)
            if (!isfinite(*x))
                return "it cannot converge, since the matrix has a NaN or an infinity";
    return NULL;
}

static const char *eigh(problem *p) {
    const char *job = p->out.rows > 1 ? "V" : "N", *failure;
    int n = p->k, info;
    p->own_count = n;
    if (!is_query(p) && (failure = check_finite(p->a, true)))
        return failure;
    if (p->is_complex)
        td_lapack.zheevd(job, "L", &n, p->a.data, &n, p->own, p->work, &p->work_count, p->reals,
                         &p->real_count, p->integers, &p->integer_count, &info, 1, 1);
    else
        td_lapack.dsyevd(job, "L", &n, p->a.data, &n, p->own, p->work, &p->work_count, p->integers,
                         &p->integer_count, &info, 1, 1);
    if (is_query(p)) {
        p->real_count = (int)p->reals[0];
        p->integer_count = p->integers[0];
        return NULL;
    }
    for (int i = 0; i < n; i++) {
        *at(p->out, 0, i) = p->own[i];
        copy_elements(p->a, at(p->out, 1, i), at(p->a, 0, i), p->out.rows - 1);
    }
    return info ? "the eigenvalues did not converge" : NULL;
}

static const char *svd(problem *p) {
    int m = p->a.rows, n = p->a.columns, k = p->k, info;
    bool vectors = p->out.rows > 1, full = p->out.columns > k;
    if (k == 0) {
        if (!is_query(p))
            write_identity(p->out, 1);
        return NULL;
    }
    const char *job = !vectors ? "N" : full ? "A" : "S", *failure;
    matrix vh = {p->own, full ? n : k, vectors ? n : 0, p->a.parts};
    p->own_count = (int64_t)vh.rows * vh.columns + k;
    p->integer_count = 8 * k;
    if (p->is_complex) /* The one size that LAPACK does not tell. */
        p->real_count = vectors ? k * TD_MAX(5 * k + 7, 2 * (m + n) + 1) : 7 * k;
    if (!is_query(p) && (failure = check_finite(p->a, false)))
        return failure;
    double *values = is_query(p) ? p->own : at(vh, 0, vh.columns), *u = at(p->out, 1, 0);
    if (p->is_complex)
        td_lapack.zgesdd(job, &m, &n, p->a.data, &m, values, u, &p->out.rows, vh.data, &vh.rows,
                         p->work, &p->work_count, p->reals, p->integers, &info, 1);
    else
        td_lapack.dgesdd(job, &m, &n, p->a.data, &m, values, u, &p->out.rows, vh.data, &vh.rows,
                         p->work, &p->work_count, p->integers, &info, 1);
    if (is_query(p))
        return NULL;
    for (int i = 0; i < k; i++)
        *at(p->out, 0, i) = values[i];
    for (int i = 0; i < vh.rows; i++)
        for (int j = 0; j < vh.columns; j++)
            copy_elements(vh, at(p->out, 1 + m + j, i), at(vh, i, j), 1);
    return info ? "the singular values did not converge" : NULL;
}

typedef struct stack_job {
    method *method;
    problem first;
    _Atomic(const char *) failure;
} stack_job;

static int64_t workspace_bytes(const problem *p) {
    int64_t doubles = (p->work_count + p->own_count) * p->a.parts + p->real_count;
    return doubles * (int64_t)sizeof(double) + p->integer_count * (int64_t)sizeof(int);
}

static void do_matrix(void *argument, int64_t item, char *workspace) {
    stack_job *job = argument;
    problem p = job->first;
    p.a.data = at(p.a, 0, item * p.a.columns);
    p.out.data = at(p.out, 0, item * p.out.columns);
    p.work = (double *)workspace;
    p.own = p.work + (int64_t)p.work_count * p.a.parts;
    p.reals = p.own + p.own_count * p.a.parts;
    p.integers = (int *)(p.reals + p.real_count);
    const char *failure = job->failure ? NULL : job->method(&p);
    if (failure)
        job->failure = failure;
}

static td_cpu_array transposed(td_cpu_array array) {
    return td_cpu_axis_last(&array, array.view.rank - 2);
}

/* The first matrix of a dense stack of transposes. */
static matrix matrix_of(const td_cpu_array *array) {
    const int64_t *last = &array->view.shape[array->view.rank - 1];
    return (matrix){(double *)array->data, (int)last[0], (int)last[-1],
                    array->dtype == TD_COMPLEX128 ? 2 : 1};
}

td_status td_cpu_linalg(td_cpu_context *context, const td_cpu_call *call) {
    static method *const methods[TD_PRIMITIVE_COUNT] = {
        [TD_SOLVE] = solve, [TD_CHOLESKY] = cholesky, [TD_PIVOTS] = pivots,
        [TD_QR] = qr,       [TD_EIGH] = eigh,         [TD_SVD] = svd,
    };
    bool is_complex = td_dtype_is(call->output.dtype, TD_CLASS_COMPLEX);
    td_dtype dtype = is_complex ? TD_COMPLEX128 : TD_FLOAT64;
    td_cpu_array a = transposed(call->inputs[0]), output = transposed(call->output), result;
    TD_TRY(td_cpu_densify(context, &a, dtype, 0));
    TD_TRY(td_cpu_temporary(context, dtype, &output.view, &result));
    int64_t elements = td_view_count(&result.view);
    if (call->primitive == TD_SOLVE) {
        td_cpu_array right = transposed(call->inputs[1]);
        td_cpu_convert(context, &result, &right);
    } else {
        memset(result.data, 0, (size_t)elements * td_dtype_size(dtype));
    }

    stack_job job = {methods[call->primitive], {matrix_of(&a), matrix_of(&result)}};
    problem *p = &job.first;
    double work[2] = {0}, own[2] = {0}, reals[1] = {0};
    int integers[1] = {0};
    *p = (problem){p->a,       p->out,   TD_MIN(p->a.rows, p->a.columns),
                   is_complex, work,     own,
                   reals,      integers, .work_count = -1};
    job.method(p);
    p->work_count = (int)work[0];

    int64_t count = elements / p->out.rows / p->out.columns;
    double products =
        td_lapack_products(call->primitive, &call->inputs[0].view, &call->output.view);
    TD_TRY(td_cpu_lanes(context, do_matrix, &job, count, 200 + products / (double)count / 16,
                        workspace_bytes(p)));
    /* After a stop the operands may be unfinished, so a failure would mean nothing. */
    if (job.failure && !td_cpu_should_stop(context->stop))
        return td_trap(context->error, TD_FAULT_LINALG, "%s: %s",
                       td_primitive_name(call->primitive), (const char *)job.failure);
    td_cpu_convert(context, &output, &result);
    return TD_OK;
}

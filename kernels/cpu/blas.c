/* Loads OpenBLAS without its threads. Linked in the usual way, it would start one for each core
 * before main, in every program, and they would spin against ours. */
#include "kernels/cpu/blas.h"

#include "kernels/cpu/lapack.h"

#include <cblas.h>
#include <dlfcn.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>

static struct {
    __typeof__(cblas_sgemm) *sgemm;
    __typeof__(cblas_dgemm) *dgemm;
    __typeof__(cblas_cgemm) *cgemm, *zgemm;
    __typeof__(cblas_sgemv) *sgemv;
    __typeof__(cblas_dgemv) *dgemv;
    const char *core;
    char failure[256];
} blas;

td_lapack_routines td_lapack;

/* OpenBLAS counts the cores that the loading thread may use. The other way to tell it, through the
 * environment, is not safe once there are threads. */
static void *open_on_one_core(void) {
    cpu_set_t allowed, one;
    int core = sched_getcpu();
    bool narrowed =
        core >= 0 && core < CPU_SETSIZE && !sched_getaffinity(0, sizeof allowed, &allowed);
    if (narrowed) {
        CPU_ZERO(&one);
        CPU_SET(core, &one);
        narrowed = !sched_setaffinity(0, sizeof one, &one);
    }
    void *library = dlopen("libopenblas.so.0", RTLD_LAZY | RTLD_LOCAL);
    if (narrowed)
        sched_setaffinity(0, sizeof allowed, &allowed);
    return library;
}

static void *find(void *library, const char *name) {
    void *symbol = dlsym(library, name);
    if (!symbol)
        snprintf(blas.failure, sizeof blas.failure, "it has no %s", name);
    return symbol;
}

static void load(void) {
    void *library = open_on_one_core();
    if (!library) {
        snprintf(blas.failure, sizeof blas.failure, "%s", dlerror());
        return;
    }
    blas.sgemm = find(library, "cblas_sgemm");
    blas.dgemm = find(library, "cblas_dgemm");
    blas.cgemm = find(library, "cblas_cgemm");
    blas.zgemm = find(library, "cblas_zgemm");
    blas.sgemv = find(library, "cblas_sgemv");
    blas.dgemv = find(library, "cblas_dgemv");
    td_lapack = (td_lapack_routines){
        .getrf = {find(library, "dgetrf_"), find(library, "zgetrf_")},
        .getrs = {find(library, "dgetrs_"), find(library, "zgetrs_")},
        .potrf = {find(library, "dpotrf_"), find(library, "zpotrf_")},
        .geqrf = {find(library, "dgeqrf_"), find(library, "zgeqrf_")},
        .orgqr = {find(library, "dorgqr_"), find(library, "zungqr_")},
        .dsyevd = find(library, "dsyevd_"),
        .zheevd = find(library, "zheevd_"),
        .dgesdd = find(library, "dgesdd_"),
        .zgesdd = find(library, "zgesdd_"),
    };
    __typeof__(openblas_set_num_threads) *set_threads = find(library, "openblas_set_num_threads");
    __typeof__(openblas_get_corename) *core_name = find(library, "openblas_get_corename");
    if (!set_threads || !core_name)
        return;
    set_threads(1);
    blas.core = core_name();
}

td_status td_blas_load(const char **core, td_error *error) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, load);
    if (blas.failure[0])
        return td_fail(error, TD_NOT_FOUND,
                       "cannot load OpenBLAS: %s. Install it with: apt-get install libopenblas0",
                       blas.failure);
    *core = blas.core;
    return TD_OK;
}

/* out = matrix @ vector, where the matrix is (rows, depth). */
static void multiply_vector(td_dtype dtype, int rows, int depth, td_blas_matrix matrix,
                            const void *vector, int step, void *out, int out_step, float keep) {
    enum CBLAS_ORDER order = matrix.transposed ? CblasColMajor : CblasRowMajor;
    /* Unlike gemm, gemv may multiply what was there by 0, and so keep a NaN. */
    for (int64_t i = 0; keep == 0 && i < rows; i++) {
        if (dtype == TD_FLOAT32)
            ((float *)out)[i * out_step] = 0;
        else
            ((double *)out)[i * out_step] = 0;
    }
    if (dtype == TD_FLOAT32)
        blas.sgemv(order, CblasNoTrans, rows, depth, 1, matrix.data, matrix.pitch, vector, step, 1,
                   out, out_step);
    else
        blas.dgemv(order, CblasNoTrans, rows, depth, 1, matrix.data, matrix.pitch, vector, step, 1,
                   out, out_step);
}

void td_blas_multiply(td_dtype dtype, int m, int n, int k, td_blas_matrix a, td_blas_matrix b,
                      td_blas_matrix c, bool accumulate) {
    enum CBLAS_TRANSPOSE left = a.transposed ? CblasTrans : CblasNoTrans;
    enum CBLAS_TRANSPOSE right = b.transposed ? CblasTrans : CblasNoTrans;
    float keep = accumulate;
    bool real = dtype == TD_FLOAT32 || dtype == TD_FLOAT64;
    if (real && n == 1)
        multiply_vector(dtype, m, k, a, b.data, b.transposed ? 1 : b.pitch, c.data, c.pitch, keep);
    else if (real && m == 1)
        multiply_vector(dtype, n, k, (td_blas_matrix){b.data, b.pitch, !b.transposed}, a.data,
                        a.transposed ? a.pitch : 1, c.data, 1, keep);
    else if (dtype == TD_FLOAT32)
        blas.sgemm(CblasRowMajor, left, right, m, n, k, 1, a.data, a.pitch, b.data, b.pitch, keep,
                   c.data, c.pitch);
    else if (dtype == TD_FLOAT64)
        blas.dgemm(CblasRowMajor, left, right, m, n, k, 1, a.data, a.pitch, b.data, b.pitch, keep,
                   c.data, c.pitch);
    else if (dtype == TD_COMPLEX64)
        blas.cgemm(CblasRowMajor, left, right, m, n, k, (float[]){1, 0}, a.data, a.pitch, b.data,
                   b.pitch, (float[]){keep, 0}, c.data, c.pitch);
    else
        blas.zgemm(CblasRowMajor, left, right, m, n, k, (double[]){1, 0}, a.data, a.pitch, b.data,
                   b.pitch, (double[]){keep, 0}, c.data, c.pitch);
}

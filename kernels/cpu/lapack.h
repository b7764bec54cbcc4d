/* The LAPACK routines in OpenBLAS, which comes without a header for them. Fortran takes everything
 * by address, and then the length of each string. Where a routine for complex numbers has the same
 * parameters as the real one, the two are an array: [0] for float64 and [1] for complex128. */
#ifndef TD_CPU_LAPACK_H
#define TD_CPU_LAPACK_H

#include <stddef.h>

typedef struct td_lapack_routines {
    void (*getrf[2])(const int *m, const int *n, void *a, const int *lda, int *pivots, int *info);
    void (*getrs[2])(const char *transpose, const int *n, const int *columns, const void *a,
                     const int *lda, const int *pivots, void *b, const int *ldb, int *info, size_t);
    void (*potrf[2])(const char *triangle, const int *n, void *a, const int *lda, int *info,
                     size_t);
    void (*geqrf[2])(const int *m, const int *n, void *a, const int *lda, void *tau, void *work,
                     const int *lwork, int *info);
    void (*orgqr[2])(const int *m, const int *n, const int *k, void *a, const int *lda,
                     const void *tau, void *work, const int *lwork, int *info);
    void (*dsyevd)(const char *job, const char *triangle, const int *n, void *a, const int *lda,
                   double *values, void *work, const int *lwork, int *iwork, const int *liwork,
                   int *info, size_t, size_t);
    void (*zheevd)(const char *job, const char *triangle, const int *n, void *a, const int *lda,
                   double *values, void *work, const int *lwork, double *rwork, const int *lrwork,
                   int *iwork, const int *liwork, int *info, size_t, size_t);
    void (*dgesdd)(const char *job, const int *m, const int *n, void *a, const int *lda,
                   double *values, void *u, const int *ldu, void *vt, const int *ldvt, void *work,
                   const int *lwork, int *iwork, int *info, size_t);
    void (*zgesdd)(const char *job, const int *m, const int *n, void *a, const int *lda,
                   double *values, void *u, const int *ldu, void *vt, const int *ldvt, void *work,
                   const int *lwork, double *rwork, int *iwork, int *info, size_t);
} td_lapack_routines;

/* Filled in by td_blas_load. */
extern td_lapack_routines td_lapack;

#endif

/* OpenBLAS, as a library of single-threaded routines for the tasks of our own pool. */
#ifndef TD_CPU_BLAS_H
#define TD_CPU_BLAS_H

#include "runtime/base/dtype.h"
#include "runtime/base/error.h"

/* Loads the library, once for the process, and names the processor that it tuned itself for. */
TD_MUST_USE td_status td_blas_load(const char **core, td_error *error);

/* Rows are `pitch` elements apart and dense, or with `transposed` columns are. */
typedef struct td_blas_matrix {
    void *data;
    int pitch;
    bool transposed;
} td_blas_matrix;

/* c = a @ b, or c += a @ b, for float32, float64 and complex types. `c` is not transposed. */
void td_blas_multiply(td_dtype dtype, int m, int n, int k, td_blas_matrix a, td_blas_matrix b,
                      td_blas_matrix c, bool accumulate);

#endif

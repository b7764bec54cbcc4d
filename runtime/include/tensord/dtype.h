/* The element types of tensors. */
#ifndef TENSORD_DTYPE_H
#define TENSORD_DTYPE_H

#include <stddef.h>
#include <tensord/status.h>

#ifdef __cplusplus
extern "C" {
#endif

#define TD_MAX_RANK 8

/* The numbers are stored in modules. Elements are little-endian; a bool is one byte, 0 or 1. */
typedef enum td_dtype {
    TD_BOOL,
    TD_INT8,
    TD_INT16,
    TD_INT32,
    TD_INT64,
    TD_UINT8,
    TD_UINT16,
    TD_UINT32,
    TD_UINT64,
    TD_FLOAT16,
    TD_BFLOAT16,
    TD_FLOAT32,
    TD_FLOAT64,
    TD_COMPLEX64,
    TD_COMPLEX128,
    TD_DTYPE_COUNT
} td_dtype;

/* NumPy's name for the type, such as "float32". */
TD_PUBLIC const char *td_dtype_name(td_dtype dtype);

/* Bytes in one element. */
TD_PUBLIC size_t td_dtype_size(td_dtype dtype);

#ifdef __cplusplus
}
#endif
#endif

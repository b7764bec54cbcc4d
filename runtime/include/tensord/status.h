/* How every tensord function reports failure. */
#ifndef TENSORD_STATUS_H
#define TENSORD_STATUS_H

#ifdef __cplusplus
extern "C" {
#endif

#define TD_PUBLIC __attribute__((visibility("default")))
#define TD_MUST_USE __attribute__((warn_unused_result))

/* The numbers are fixed: new ones go at the end. */
typedef enum td_status {
    TD_OK,
    TD_INVALID_ARGUMENT, /* a missing argument, or one of the wrong type */
    TD_NOT_FOUND,        /* no such module, function or device */
    TD_IO_ERROR,
    TD_COMPILE_ERROR, /* assembly text or kernel source */
    TD_VERIFY_ERROR,
    TD_SHAPE_ERROR, /* shapes or element types that do not fit an operation */
    TD_TRAP,
    TD_REVERTED,
    TD_LIMIT_EXCEEDED, /* also: out of memory */
    TD_DEADLINE_EXCEEDED,
    TD_CANCELLED,
    TD_STALE_HANDLE,
    TD_PERMISSION_DENIED,
    TD_UNSUPPORTED,
    TD_DEVICE_LOST,
    TD_CONNECTION_LOST,
    TD_PROTOCOL_ERROR,
    TD_INTERNAL_ERROR,
    TD_STATUS_COUNT
} td_status;

/* What a TD_TRAP was about. The numbers are fixed. */
typedef enum td_fault {
    TD_FAULT_NONE,
    TD_FAULT_OVERFLOW,
    TD_FAULT_ZERO_DIVISION,
    TD_FAULT_INDEX,
    TD_FAULT_VALUE, /* outside a function's domain */
    TD_FAULT_ASSERTION,
    TD_FAULT_LINALG, /* a matrix is singular, not positive definite, or does not converge */
    TD_FAULT_KEY,
    TD_FAULT_REFERENCE, /* stale, or without the capability */
    TD_FAULT_COUNT
} td_fault;

/* Filled in by a function that fails, and untouched by one that succeeds. Needs no freeing. */
typedef struct td_error {
    td_status status;
    td_fault fault;
    char message[8192];
} td_error;

/* The names used on the wire, such as "ShapeError" and "zero_division". */
TD_PUBLIC const char *td_status_name(td_status status);
TD_PUBLIC const char *td_fault_name(td_fault fault);

#ifdef __cplusplus
}
#endif
#endif

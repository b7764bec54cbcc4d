/* Filling in a td_error, and the names of statuses. */
#include "runtime/base/error.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

static const char *const status_names[TD_STATUS_COUNT] = {
    [TD_OK] = "Ok",
    [TD_INVALID_ARGUMENT] = "InvalidArgument",
    [TD_NOT_FOUND] = "NotFound",
    [TD_IO_ERROR] = "IoError",
    [TD_COMPILE_ERROR] = "CompileError",
    [TD_VERIFY_ERROR] = "VerifyError",
    [TD_SHAPE_ERROR] = "ShapeError",
    [TD_TRAP] = "Trap",
    [TD_REVERTED] = "Reverted",
    [TD_LIMIT_EXCEEDED] = "LimitExceeded",
    [TD_DEADLINE_EXCEEDED] = "DeadlineExceeded",
    [TD_CANCELLED] = "Cancelled",
    [TD_STALE_HANDLE] = "StaleHandle",
    [TD_PERMISSION_DENIED] = "PermissionDenied",
    [TD_UNSUPPORTED] = "Unsupported",
    [TD_DEVICE_LOST] = "DeviceLost",
    [TD_CONNECTION_LOST] = "ConnectionLost",
    [TD_PROTOCOL_ERROR] = "ProtocolError",
    [TD_INTERNAL_ERROR] = "InternalError",
};

static const char *const fault_names[TD_FAULT_COUNT] = {
    [TD_FAULT_NONE] = "none",
    [TD_FAULT_OVERFLOW] = "overflow",
    [TD_FAULT_ZERO_DIVISION] = "zero_division",
    [TD_FAULT_INDEX] = "index",
    [TD_FAULT_VALUE] = "value",
    [TD_FAULT_ASSERTION] = "assertion",
    [TD_FAULT_LINALG] = "linalg",
    [TD_FAULT_KEY] = "key",
    [TD_FAULT_REFERENCE] = "reference",
};

const char *td_status_name(td_status status) {
    return (unsigned)status < TD_STATUS_COUNT ? status_names[status] : "unknown";
}

const char *td_fault_name(td_fault fault) {
    return (unsigned)fault < TD_FAULT_COUNT ? fault_names[fault] : "unknown";
}

void td_error_set(td_error *error, td_status status, td_fault fault, const char *format, ...) {
    error->status = status;
    error->fault = fault;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(error->message, sizeof error->message, format, arguments);
    va_end(arguments);
}

void td_error_append(td_error *error, const char *format, ...) {
    size_t used = strlen(error->message);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(error->message + used, sizeof error->message - used, format, arguments);
    va_end(arguments);
}

void td_error_prepend(td_error *error, const char *format, ...) {
    char rest[sizeof error->message];
    memcpy(rest, error->message, strlen(error->message) + 1);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(error->message, sizeof error->message, format, arguments);
    va_end(arguments);
    td_error_append(error, "%s", rest);
}

/* What passes between the server and a device program. Both come from one build.
 *
 * Each request is one packet on a socket and gets one reply. Anything larger lies at the start of a
 * window of shared memory. A request's payload is what earlier APPENDs carried, followed by the
 * first `size` bytes of the window. A failed request leaves `size` bytes of message there. */
#ifndef TD_DRIVER_PROTOCOL_H
#define TD_DRIVER_PROTOCOL_H

#include "kernels/driver/driver.h"

/* The program's one argument, so that a program left over from another release declines. */
#define TD_DRIVER_PROTOCOL TD_VERSION "/3"

#define TD_SOCKET_DESCRIPTOR 3
#define TD_WINDOW_DESCRIPTOR 4
#define TD_WINDOW_BYTES ((size_t)2 << 20)
#define TD_SHARED_BYTES (TD_WINDOW_BYTES + sizeof(atomic_uint))
#define TD_PULSE_MILLISECONDS 250
#define TD_MAX_DRIVER_DEVICES 64
#define TD_MAX_SUBMISSION_LAUNCHES 1024

/* After the window lies a count that the program raises this often, however busy its driver is. */
static inline atomic_uint *td_window_pulse(uint8_t *window) {
    return (atomic_uint *)(window + TD_WINDOW_BYTES);
}

typedef enum td_request_kind {
    TD_REQUEST_APPEND,
    TD_REQUEST_LIST,     /* -> value: a count; window: that many td_device_info */
    TD_REQUEST_OPEN,     /* number: the device -> window: td_driver_info */
    TD_REQUEST_CLOSE,    /* the program exits after its reply */
    TD_REQUEST_ALLOCATE, /* number: bytes -> value: a handle */
    TD_REQUEST_CHECK,    /* handle; payload: the offset and size of a transfer, as uint64_t */
    TD_REQUEST_WRITE,    /* handle; number: the offset; payload: the data */
    TD_REQUEST_READ,     /* handle; number: the offset -> window: `size` bytes */
    TD_REQUEST_COMPILE,  /* payload: td_kernel_shape, then text and its zero -> value: a handle */
    TD_REQUEST_RECORD,   /* number: a count; payload: td_launch each, then parameters -> a handle */
    TD_REQUEST_RUN,      /* handle; number: 1 for times; payload: buffer handles -> as RESUME */
    TD_REQUEST_RESUME,   /* one submission -> value: launches run; window: the seconds of each */
    TD_REQUEST_FREE,     /* handle */
    TD_REQUEST_SELECT, /* number: a language; payload: entry, zero, code -> value: 1 if compiled */
    TD_REQUEST_LAUNCH, /* of the selected kernel; payload: td_native_grid, then the arguments */
} td_request_kind;

typedef struct td_kernel_shape {
    uint32_t buffer_count, group_size[3], texel_buffers;
} td_kernel_shape;

typedef struct td_request {
    uint64_t kind, handle, number, size;
} td_request;

typedef struct td_reply {
    uint64_t status, value, size;
} td_reply;

#endif

/* The clock, and the deadline and cancellation that long work polls. */
#ifndef TD_BASE_STOP_H
#define TD_BASE_STOP_H

#include "runtime/base/error.h"

#include <stdatomic.h>

/* Seconds on the monotonic clock. */
double td_now(void);

/* Any thread may set `cancelled`. Zero never stops. */
typedef struct td_stop {
    atomic_bool cancelled;
    double deadline; /* by td_now; 0 for none */
} td_stop;

/* TD_CANCELLED or TD_DEADLINE_EXCEEDED once the work should end. Accepts a NULL `stop`. */
TD_MUST_USE td_status td_stop_check(const td_stop *stop, td_error *error);

#endif

/* The clock, deadlines and cancellation. */
#include "runtime/base/stop.h"

#include <time.h>

double td_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec * 1e-9;
}

td_status td_stop_check(const td_stop *stop, td_error *error) {
    if (!stop)
        return TD_OK;
    if (atomic_load_explicit(&stop->cancelled, memory_order_relaxed))
        return td_fail(error, TD_CANCELLED, "the call was cancelled");
    if (stop->deadline > 0 && td_now() >= stop->deadline)
        return td_fail(error, TD_DEADLINE_EXCEEDED, "the call ran past its timeout");
    return TD_OK;
}

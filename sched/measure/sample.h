/* Timing something again and again. */
#ifndef TD_MEASURE_SAMPLE_H
#define TD_MEASURE_SAMPLE_H

#include "runtime/base/stop.h"

#include <tensord/measure.h>

/* Does the work once. If it has a timer of its own, it sets *seconds, which starts at 0. */
typedef td_status td_trial(void *context, double *seconds, td_error *error);

/* Takes samples for about `seconds`, and at least two, and fills in their count and times. Short
 * trials are averaged in batches. Where their timer shows nothing, the host's clock counts. */
TD_MUST_USE td_status td_take_samples(td_trial *trial, void *context, double seconds,
                                      const td_stop *stop, td_measurement *out, td_error *error);

#endif

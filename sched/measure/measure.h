/* Measuring devices. docs/bench.md describes each probe. */
#ifndef TD_MEASURE_MEASURE_H
#define TD_MEASURE_MEASURE_H

#include "sched/sched.h"

#include <tensord/measure.h>

/* Runs one probe, and may wait for its device. What the device cannot do is TD_UNSUPPORTED, and a
 * wrong result TD_INTERNAL_ERROR. Only if `trusted` may it change where others' work runs. */
TD_MUST_USE td_status td_measure(td_engine *engine, const td_probe *probe, bool trusted,
                                 const td_stop *stop, td_measurement *out, td_error *error);

#endif

/* What the probes share. */
#ifndef TD_MEASURE_PROBES_H
#define TD_MEASURE_PROBES_H

#include "sched/engine/engine.h"
#include "sched/measure/sample.h"

typedef struct td_meter {
    td_device *device;
    double seconds;  /* for the samples of one figure */
    bool host_clock; /* count all that a caller waits for, rather than the kernels' own time */
    const td_stop *stop;
    td_error *error;
} td_meter;

/* Each uses the type and the size only if its figure has one. */
typedef td_status td_prober(const td_meter *meter, td_dtype dtype, int64_t size,
                            td_measurement *out);

/* ---- operands.c ---- */

/* Element `index` of every operand: a whole number from 0 to 3. */
double td_operand_element(int64_t index);
double td_operand_sum(int64_t first, int64_t count);

/* A buffer of `count` such elements, of float32 or float64. */
TD_MUST_USE td_status td_operand_create(const td_meter *meter, td_dtype dtype, int64_t count,
                                        td_buffer **out);

/* Measures with `streamer` on as many bytes as the device gets through in a few hundredths of a
 * second, up to `most`. They are a multiple of TD_PEAK_READ_MULTIPLE. `detail` is passed on. */
typedef td_status td_streamer(const td_meter *meter, int64_t bytes, int64_t detail,
                              td_measurement *out);
TD_MUST_USE td_status td_measure_stream(const td_meter *meter, td_streamer *streamer, int64_t most,
                                        int64_t detail, td_measurement *out);

td_status td_wrong_result(const td_meter *meter, const char *work);

/* ---- peaks.c ---- */

td_prober td_probe_arithmetic, td_probe_bandwidth, td_probe_upload, td_probe_download,
    td_probe_compile;

/* ---- primitives.c ---- */

td_prober td_probe_launch, td_probe_map, td_probe_matmul, td_probe_convolution, td_probe_reduction,
    td_probe_attention;

/* ---- calibrate.c ---- */

/* All that placement needs, in about ten times meter->seconds, and the time to compile. */
TD_MUST_USE td_status td_measure_costs(const td_meter *meter, td_costs *out);

#endif

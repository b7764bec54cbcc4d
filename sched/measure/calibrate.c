/* The figures that placement goes by. Other work may be running, so the best sample counts. */
#include "sched/measure/probes.h"

#include <math.h>

/* Work that takes this long is large: more would go no faster. */
static const double LARGE_SECONDS = 0.004;
enum { CHAINED_STEPS = 33 };

/* The best rate at any size, since on a busy machine only short runs go undisturbed. */
static td_status find_rate(const td_meter *meter, td_prober *prober, td_dtype dtype, int64_t first,
                           int64_t largest, double *out) {
    td_meter brief = *meter;
    brief.seconds /= 3;
    td_measurement found = {0};
    *out = 0;
    for (int64_t size = first; size <= largest && found.best < LARGE_SECONDS; size *= 2) {
        td_status status = prober(&brief, dtype, size, &found);
        if (size > first && (status == TD_UNSUPPORTED || status == TD_LIMIT_EXCEEDED))
            break;
        TD_TRY(status);
        *out = fmax(*out, found.operations / found.best);
    }
    return TD_OK;
}

static td_status find_throughput(const td_meter *meter, td_prober *prober, double *out) {
    td_measurement found;
    TD_TRY(prober(meter, TD_FLOAT32, 0, &found));
    *out = found.bytes / found.best;
    return TD_OK;
}

static td_status find_latencies(const td_meter *meter, td_costs *out) {
    td_meter brief = *meter;
    brief.seconds /= 4;
    td_measurement one, many;
    TD_TRY(td_probe_launch(&brief, TD_FLOAT32, 1, &one));
    TD_TRY(td_probe_launch(&brief, TD_FLOAT32, CHAINED_STEPS, &many));
    out->step = fmin(fmax(many.best - one.best, 0) / (CHAINED_STEPS - 1), one.best);
    out->round_trip = fmax(one.best - out->step, one.best / 2);
    return TD_OK;
}

td_status td_measure_costs(const td_meter *meter, td_costs *out) {
    td_meter waiting = *meter;
    waiting.host_clock = true;
    const td_device_info *info = &meter->device->info;
    bool is_cpu = info->kind == TD_DEVICE_CPU;
    *out = (td_costs){.upload = INFINITY, .download = INFINITY};
    out->shares_cpu = is_cpu || info->software;
    TD_TRY(find_latencies(&waiting, out));
    TD_TRY(find_rate(&waiting, td_probe_matmul, TD_FLOAT32, 128, 4096, &out->matmul));
    TD_TRY(find_rate(&waiting, td_probe_convolution, TD_FLOAT32, 28, 448, &out->convolution));
    TD_TRY(find_rate(&waiting, td_probe_attention, TD_FLOAT32, 128, 4096, &out->attention));
    td_status status = find_rate(&waiting, td_probe_matmul, TD_FLOAT64, 128, 2048, &out->float64);
    if (status == TD_UNSUPPORTED)
        out->float64 = out->matmul / 4; /* for what it may still do with 64-bit integers */
    else
        TD_TRY(status);
    TD_TRY(find_throughput(&waiting, td_probe_map, &out->bandwidth));
    if (is_cpu)
        return TD_OK;
    waiting.seconds /= 2;
    TD_TRY(find_throughput(&waiting, td_probe_upload, &out->upload));
    return find_throughput(&waiting, td_probe_download, &out->download);
}

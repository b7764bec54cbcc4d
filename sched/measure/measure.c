/* The probes, by name. */
#include "sched/measure/measure.h"

#include "sched/measure/probes.h"

#include <inttypes.h>
#include <string.h>

static const double LONGEST_SAMPLING = 10;

static td_status record_device(td_cost_book *book, const td_meter *meter) {
    td_costs costs;
    td_status status = td_measure_costs(meter, &costs);
    if (status == TD_OK)
        td_cost_book_record(book, &meter->device->info, &costs);
    td_buffer_pool_drain(meter->device);
    return status;
}

static td_status record_costs(td_engine *engine, const td_meter *meter) {
    if (td_cost_book_is_given())
        return td_fail(meter->error, TD_UNSUPPORTED, "the server has its own, in TENSORD_COSTS");
    td_cost_book *book = td_engine_costs(engine);
    td_meter cpu = *meter;
    cpu.device = td_engine_cpu(engine);
    td_costs known;
    /* No device should be weighed against a guess. */
    if (meter->device != cpu.device && !td_cost_book_find(book, &cpu.device->info, &known))
        TD_TRY(record_device(book, &cpu));
    return record_device(book, meter);
}

static td_status tune(td_engine *engine, const td_meter *meter) {
    (void)engine;
    td_device *device = meter->device;
    if (!device->calls->tune)
        return td_fail(meter->error, TD_UNSUPPORTED, "this device has nothing to tune");
    return device->calls->tune(device, &(td_search){.stop = meter->stop, .again = true},
                               meter->error);
}

typedef struct probe_row {
    const char *name;
    td_prober *prober;
    td_dtype dtype;
    uint64_t largest; /* size; 0 if it takes none */
    /* In place of a prober: something that changes how all clients' work runs. */
    td_status (*change)(td_engine *engine, const td_meter *meter);
} probe_row;

static const probe_row probes[] = {
    {"float32", td_probe_arithmetic, TD_FLOAT32},
    {"float64", td_probe_arithmetic, TD_FLOAT64},
    {"float16", td_probe_arithmetic, TD_FLOAT16},
    {"int32", td_probe_arithmetic, TD_INT32},
    {"bandwidth", td_probe_bandwidth, TD_FLOAT32},
    {"upload", td_probe_upload, TD_FLOAT32},
    {"download", td_probe_download, TD_FLOAT32},
    {"launch", td_probe_launch, TD_FLOAT32, 256},
    {"compile", td_probe_compile, TD_FLOAT32},
    {"matmul", td_probe_matmul, TD_FLOAT32, 8192},
    {"convolution", td_probe_convolution, TD_FLOAT32, 1024},
    {"reduction", td_probe_reduction, TD_FLOAT32, 1 << 20},
    {"attention", td_probe_attention, TD_FLOAT32, 16384},
    {"costs", .change = record_costs},
    {"tune", .change = tune},
};

static td_status find_probe(const td_probe *probe, const probe_row **out, td_error *error) {
    const probe_row *row = probes, *end = probes + TD_COUNT_OF(probes);
    while (row < end && strcmp(row->name, probe->name) != 0)
        row++;
    if (row == end) {
        td_error_set(error, TD_NOT_FOUND, TD_FAULT_NONE, "there is no probe \"%.40s\"; there are",
                     probe->name);
        for (row = probes; row < end; row++)
            td_error_append(error, "%s %s", row == probes ? "" : ",", row->name);
        return TD_NOT_FOUND;
    }
    if (!row->largest && probe->size)
        return td_fail(error, TD_INVALID_ARGUMENT, "the probe %s takes no size", row->name);
    if (row->largest && (probe->size < 1 || probe->size > row->largest))
        return td_fail(error, TD_INVALID_ARGUMENT, "the probe %s takes a size from 1 to %" PRIu64,
                       row->name, row->largest);
    if (!(probe->seconds >= 0 && probe->seconds <= LONGEST_SAMPLING))
        return td_fail(error, TD_INVALID_ARGUMENT, "a probe takes from 0 to %g seconds of samples",
                       LONGEST_SAMPLING);
    *out = row;
    return TD_OK;
}

td_status td_measure(td_engine *engine, const td_probe *probe, bool trusted, const td_stop *stop,
                     td_measurement *out, td_error *error) {
    const probe_row *row;
    td_device_name name;
    td_meter meter = {.seconds = probe->seconds, .stop = stop, .error = error};
    TD_TRY(find_probe(probe, &row, error));
    TD_TRY(td_device_name_parse(probe->device, &name, error));
    if (name.automatic)
        return td_fail(error, TD_INVALID_ARGUMENT, "a probe needs one device, such as cpu");
    if (row->change && !trusted)
        return td_fail(error, TD_PERMISSION_DENIED,
                       "only the server's owner, or a key with the right `monitor`, may change how "
                       "it runs others' work");
    TD_TRY(td_engine_open(engine, name, &meter.device, error));
    *out = (td_measurement){0};
    if (!row->change)
        return row->prober(&meter, row->dtype, (int64_t)probe->size, out);
    double start = td_now();
    TD_TRY(row->change(engine, &meter));
    out->samples = 1;
    out->best = out->low = out->median = out->high = td_now() - start;
    return TD_OK;
}

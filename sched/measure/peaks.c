/* Probes of the device itself: arithmetic, memory, transfers and its compiler. */
#include "sched/measure/probes.h"

#include <math.h>
#include <string.h>
#include <unistd.h>

enum { MOST_ITEMS = 1 << 20, LARGEST_READ = 256 << 20, LARGEST_TRANSFER = 32 << 20 };
static const double ARITHMETIC_SECONDS = 0.008;

typedef struct peak_trial {
    const td_meter *meter;
    td_peak_run run;
    double sum; /* that the input has */
} peak_trial;

static td_status run_peak(void *context, double *seconds, td_error *error) {
    peak_trial *trial = context;
    td_device *device = trial->meter->device;
    TD_TRY(device->calls->peak(device, &trial->run, error));
    *seconds = trial->run.seconds;
    return trial->run.input && trial->run.sum != trial->sum
               ? td_wrong_result(trial->meter, "reading memory")
               : TD_OK;
}

td_status td_probe_arithmetic(const td_meter *meter, td_dtype dtype, int64_t size,
                              td_measurement *out) {
    (void)size;
    peak_trial trial = {meter, {dtype, TD_PEAK_ITEM_MULTIPLE, .stop = meter->stop}};
    for (;;) {
        TD_TRY(td_take_samples(run_peak, &trial, 0, meter->stop, out, meter->error));
        if (out->best >= ARITHMETIC_SECONDS / 2 || trial.run.items == MOST_ITEMS)
            break;
        int64_t factor = (int64_t)fmin(ARITHMETIC_SECONDS / out->best, 16);
        trial.run.items = TD_MIN(trial.run.items * factor, MOST_ITEMS);
    }
    out->operations = trial.run.operations;
    return td_take_samples(run_peak, &trial, meter->seconds, meter->stop, out, meter->error);
}

static td_status read_memory(const td_meter *meter, int64_t bytes, int64_t detail,
                             td_measurement *out) {
    (void)detail;
    td_buffer *input;
    TD_TRY(td_operand_create(meter, TD_FLOAT32, bytes / 4, &input));
    peak_trial trial = {
        meter, {TD_FLOAT32, .input = input, .stop = meter->stop}, td_operand_sum(0, bytes / 4)};
    out->bytes = (double)bytes;
    td_status status =
        td_take_samples(run_peak, &trial, meter->seconds, meter->stop, out, meter->error);
    td_buffer_release(input);
    return status;
}

td_status td_probe_bandwidth(const td_meter *meter, td_dtype dtype, int64_t size,
                             td_measurement *out) {
    (void)dtype, (void)size;
    return td_measure_stream(meter, read_memory, LARGEST_READ, 0, out);
}

/* Some drivers finish compiling only at the first launch, so that is timed too. */
static td_status compile_afresh(void *context, double *seconds, td_error *error) {
    (void)seconds;
    peak_trial *trial = context;
    uint32_t bits;
    if (getentropy(&bits, sizeof bits))
        return td_fail(error, TD_IO_ERROR, "the system has no random numbers");
    trial->run.salt = bits >> 2;
    double unused;
    return run_peak(trial, &unused, error);
}

td_status td_probe_compile(const td_meter *meter, td_dtype dtype, int64_t size,
                           td_measurement *out) {
    (void)size;
    if (meter->device->info.kind == TD_DEVICE_CPU)
        return td_fail(meter->error, TD_UNSUPPORTED, "the cpu compiles nothing");
    peak_trial trial = {meter, {dtype, TD_PEAK_ITEM_MULTIPLE, .stop = meter->stop}};
    /* Each sample leaves a useless kernel in the caches. */
    return td_take_samples(compile_afresh, &trial, fmin(meter->seconds, 0.5), meter->stop, out,
                           meter->error);
}

/* ---- Transfers ---- */

typedef struct transfer {
    td_buffer *buffer;
    uint32_t *words;
} transfer;

static td_status upload(void *context, double *seconds, td_error *error) {
    (void)seconds;
    const transfer *t = context;
    td_device *device = t->buffer->device;
    return device->calls->write(device, t->buffer, 0, t->words, t->buffer->size, error);
}

static td_status download(void *context, double *seconds, td_error *error) {
    (void)seconds;
    const transfer *t = context;
    td_device *device = t->buffer->device;
    return device->calls->read(device, t->buffer, 0, t->words, t->buffer->size, error);
}

static td_status time_transfer(const td_meter *meter, transfer *t, bool up, td_measurement *out) {
    /* A recycled buffer must not hold these words already. */
    uint32_t count = (uint32_t)(t->buffer->size / 4), first = (uint32_t)t->buffer->id;
    for (uint32_t i = 0; i < count; i++)
        t->words[i] = first + i;
    TD_TRY(upload(t, NULL, meter->error));
    if (up)
        TD_TRY(td_take_samples(upload, t, meter->seconds, meter->stop, out, meter->error));
    memset(t->words, 0, t->buffer->size);
    TD_TRY(up ? download(t, NULL, meter->error)
              : td_take_samples(download, t, meter->seconds, meter->stop, out, meter->error));
    for (uint32_t i = 0; i < count; i++)
        if (t->words[i] != first + i)
            return td_wrong_result(meter, "a transfer");
    return TD_OK;
}

static td_status move_bytes(const td_meter *meter, int64_t bytes, int64_t up, td_measurement *out) {
    if (meter->device->info.kind == TD_DEVICE_CPU)
        return td_fail(meter->error, TD_UNSUPPORTED, "the cpu works in the host's memory");
    transfer t;
    TD_TRY(td_buffer_create(meter->device, (size_t)bytes, &t.buffer, meter->error));
    t.words = td_allocate_aligned((size_t)bytes);
    out->bytes = (double)bytes;
    td_status status = t.words ? time_transfer(meter, &t, up, out) : td_out_of_memory(meter->error);
    td_free(t.words);
    td_buffer_release(t.buffer);
    return status;
}

td_status td_probe_upload(const td_meter *meter, td_dtype dtype, int64_t size,
                          td_measurement *out) {
    (void)dtype, (void)size;
    return td_measure_stream(meter, move_bytes, LARGEST_TRANSFER, true, out);
}

td_status td_probe_download(const td_meter *meter, td_dtype dtype, int64_t size,
                            td_measurement *out) {
    (void)dtype, (void)size;
    return td_measure_stream(meter, move_bytes, LARGEST_TRANSFER, false, out);
}

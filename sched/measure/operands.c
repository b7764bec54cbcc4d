/* The data that probes work on, and how much of it suits a device. */
#include "sched/measure/probes.h"

#include <math.h>

/* A prime, so that no two rows of an operand are alike. */
enum { PERIOD = 262139 };
static const double STREAM_SECONDS = 0.025;

double td_operand_element(int64_t index) {
    uint32_t bits = (uint32_t)(index % PERIOD + 1) * 0x9E3779B1U;
    return (bits ^ bits >> 15) * 0x85EBCA6BU >> 30;
}

double td_operand_sum(int64_t first, int64_t count) {
    int64_t periods = count / PERIOD, rest = count % PERIOD;
    double sum = 0;
    for (int64_t i = 0; i < (periods ? PERIOD : rest); i++)
        sum += td_operand_element(first + i) * (double)(periods + (i < rest));
    return sum;
}

static td_status fill(const td_meter *meter, td_buffer *buffer, td_bytes period) {
    td_device *device = meter->device;
    for (size_t at = 0; at < buffer->size; at += period.size) {
        TD_TRY(td_stop_check(meter->stop, meter->error));
        TD_TRY(device->calls->write(device, buffer, at, period.data,
                                    TD_MIN(period.size, buffer->size - at), meter->error));
    }
    return TD_OK;
}

td_status td_operand_create(const td_meter *meter, td_dtype dtype, int64_t count, td_buffer **out) {
    size_t width = td_dtype_size(dtype), length = (size_t)TD_MIN(count, PERIOD);
    *out = NULL;
    void *period = td_allocate(length, width);
    if (!period)
        return td_out_of_memory(meter->error);
    for (size_t i = 0; i < length; i++) {
        if (dtype == TD_FLOAT64)
            ((double *)period)[i] = td_operand_element((int64_t)i);
        else
            ((float *)period)[i] = (float)td_operand_element((int64_t)i);
    }
    td_status status = td_buffer_create(meter->device, (size_t)count * width, out, meter->error);
    if (status == TD_OK)
        status = fill(meter, *out, (td_bytes){period, length * width});
    td_free(period);
    if (status != TD_OK) {
        td_buffer_release(*out);
        *out = NULL;
    }
    return status;
}

td_status td_measure_stream(const td_meter *meter, td_streamer *streamer, int64_t most,
                            int64_t detail, td_measurement *out) {
    const td_device_info *info = &meter->device->info;
    double room =
        fmin(fmin((double)most, (double)info->max_buffer_bytes), (double)info->memory_bytes / 8);
    td_meter glance = *meter;
    glance.seconds = 0;
    int64_t first = 4L * TD_PEAK_READ_MULTIPLE, bytes = first;
    TD_TRY(streamer(&glance, first, detail, out));
    while (2 * (double)bytes <= fmin(room, (double)first * STREAM_SECONDS / out->best))
        bytes *= 2;
    /* The client may have a limit of its own. */
    td_status status;
    do
        status = streamer(meter, bytes, detail, out);
    while (status == TD_LIMIT_EXCEEDED && (bytes /= 2) >= first);
    return status;
}

td_status td_wrong_result(const td_meter *meter, const char *work) {
    return td_fail(meter->error, TD_INTERNAL_ERROR, "%s gave a wrong result for %s",
                   meter->device->info.id, work);
}

/* Measures the connection, by moving arrays to and from the server's cpu. */
#include "proto/cli/bench.h"
#include "sched/measure/sample.h"

#include <string.h>

enum { FIRST_BYTES = 64 << 10, MOST_BYTES = 16 << 20 };
static const double LONG_ENOUGH = 0.05; /* seconds for one transfer */

typedef struct exchange {
    td_client *client;
    uint8_t *bytes;
    int64_t size;
    uint64_t handle; /* of the last upload */
} exchange;

static td_status drop(exchange *e, td_error *error) {
    uint64_t handle = e->handle;
    e->handle = 0;
    return handle ? td_client_free(e->client, handle, NULL, error) : TD_OK;
}

static td_status send_array(void *context, double *seconds, td_error *error) {
    (void)seconds;
    exchange *e = context;
    td_item tensor = {TD_ITEM_TENSOR, .tensor = {TD_UINT8, 1, &e->size, e->bytes}};
    td_request *request;
    const td_result *result;
    TD_TRY(drop(e, error));
    TD_TRY(td_client_upload(e->client, &tensor, &(td_request_options){"cpu"}, &request, error));
    td_status status = td_request_result(request, &result, error);
    if (status == TD_OK && result->value.kind == TD_ITEM_ARRAY)
        e->handle = result->value.array.handle;
    td_request_release(request);
    return status;
}

static td_status receive_array(void *context, double *seconds, td_error *error) {
    const exchange *e = context;
    td_request *request;
    const td_result *result;
    double start = td_now();
    TD_TRY(td_client_download(e->client, e->handle, &request, error));
    td_status status = td_request_result(request, &result, error);
    *seconds = td_now() - start;
    const td_item *item = status == TD_OK ? &result->value : NULL;
    if (item && (item->kind != TD_ITEM_TENSOR || item->tensor.rank != 1 ||
                 item->tensor.shape[0] != e->size ||
                 memcmp(item->tensor.data, e->bytes, (size_t)e->size) != 0))
        status = td_fail(error, TD_INTERNAL_ERROR, "an array came back from the server changed");
    td_request_release(request);
    return status;
}

static td_status time_size(exchange *e, td_trial *trial, double seconds, td_measurement *out,
                           td_error *error) {
    double unused;
    *out = (td_measurement){.bytes = (double)e->size};
    TD_TRY(send_array(e, &unused, error));
    TD_TRY(td_take_samples(trial, e, seconds, NULL, out, error));
    return receive_array(e, &unused, error);
}

/* The size grows while transfers are short, and the server's limits allow. */
static td_status time_growing(exchange *e, td_trial *trial, double seconds, td_measurement *out,
                              td_error *error) {
    e->size = FIRST_BYTES;
    TD_TRY(time_size(e, trial, 0, out, error));
    while (e->size < MOST_BYTES && out->best < LONG_ENOUGH && !td_interrupt) {
        e->size *= 4;
        td_status status = time_size(e, trial, 0, out, error);
        if (status == TD_LIMIT_EXCEEDED) {
            e->size /= 4;
            break;
        }
        TD_TRY(status);
    }
    return time_size(e, trial, seconds, out, error);
}

td_status td_measure_connection(td_client *client, const td_series *series, double seconds,
                                td_measurement *out, td_error *error) {
    bool latency = series->unit == TD_UNIT_SECONDS;
    exchange e = {client, .size = latency ? 1 : MOST_BYTES};
    e.bytes = td_allocate_aligned((size_t)e.size);
    if (!e.bytes)
        return td_out_of_memory(error);
    /* Something on the way might compress a simpler pattern. */
    uint32_t state = 1;
    for (int64_t i = 0; i < e.size; i++)
        e.bytes[i] = (uint8_t)((state = state * 1664525 + 1013904223) >> 24);
    td_trial *trial = !strcmp(series->probe, "send") ? send_array : receive_array;
    td_status status = (latency ? time_size : time_growing)(&e, trial, seconds, out, error);
    td_free(e.bytes);
    return status == TD_OK ? drop(&e, error) : status;
}

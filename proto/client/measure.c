/* Asking a server to measure a device. */
#include "proto/client/connection.h"

td_status td_client_measure(td_client *client, const td_probe *probe, td_request **out,
                            td_error *error) {
    *out = NULL;
    if (!probe->name || !probe->device)
        return td_fail(error, TD_INVALID_ARGUMENT, "a probe needs a name and a device");
    td_writer writer;
    TD_TRY(td_request_start(client, "measure", out, &writer, error));
    td_put_text(&writer, "probe", probe->name);
    td_put_text(&writer, "device", probe->device);
    td_put_count(&writer, "size", probe->size);
    td_put_real(&writer, "seconds", probe->seconds);
    return td_request_send(out, &writer, error);
}

td_status td_request_measurement(td_request *request, td_measurement *out, td_error *error) {
    TD_TRY(td_request_reply(request, error));
    td_message *reply = &request->reply;
    const td_datum *header = &reply->header;
    pthread_mutex_lock(&request->reading);
    *out = (td_measurement){.operations = td_get_seconds(reply, header, "operations"),
                            .bytes = td_get_seconds(reply, header, "bytes"),
                            .samples = td_get_count(reply, header, "samples"),
                            .best = td_get_seconds(reply, header, "best"),
                            .low = td_get_seconds(reply, header, "low"),
                            .median = td_get_seconds(reply, header, "median"),
                            .high = td_get_seconds(reply, header, "high")};
    td_status status = td_message_check(reply, error);
    pthread_mutex_unlock(&request->reading);
    if (status == TD_OK && !(out->best > 0 && out->low > 0 && out->median > 0 && out->high > 0))
        return td_fail(error, TD_PROTOCOL_ERROR, "the reply holds no measurement");
    return status;
}

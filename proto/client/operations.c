/* What a client can ask of a server. */
#include "proto/client/connection.h"
#include "proto/wire/catalog.h"

#include <string.h>

/* Each of these keeps the reply that its text lives in. */
typedef struct device_list {
    td_remote_devices public;
    td_message reply;
} device_list;

typedef struct status_report {
    td_remote_status public;
    td_message reply;
} status_report;

typedef struct loaded_module {
    td_remote_module public;
    td_message reply;
    td_client *client;
    td_bytes bytes;              /* a copy, for a later session */
    atomic_uint_fast64_t serial; /* of the session that has it */
} loaded_module;

/* Sends a started request, waits, and takes over its reply. */
static td_status exchange(td_request *request, td_writer *writer, td_message *reply,
                          td_error *error) {
    TD_TRY(td_request_send(&request, writer, error));
    td_status status = td_request_reply(request, error);
    if (status == TD_OK) {
        *reply = request->reply;
        request->reply = (td_message){0};
    }
    td_request_release(request);
    return status;
}

static td_status ask(td_client *client, const char *operation, td_message *reply, td_error *error) {
    td_request *request;
    td_writer writer;
    TD_TRY(td_request_start(client, operation, &request, &writer, error));
    return exchange(request, &writer, reply, error);
}

static td_status fetch_devices(td_client *client, device_list *list, td_error *error) {
    TD_TRY(ask(client, "devices", &list->reply, error));
    list->public = td_get_devices(&list->reply);
    return td_message_check(&list->reply, error);
}

td_status td_client_devices(td_client *client, td_remote_devices **out, td_error *error) {
    device_list *list = td_new(device_list, 1);
    td_status status = list ? fetch_devices(client, list, error) : td_out_of_memory(error);
    *out = status == TD_OK ? &list->public : NULL;
    if (status != TD_OK)
        td_remote_devices_free((td_remote_devices *)list);
    return status;
}

void td_remote_devices_free(td_remote_devices *devices) {
    if (devices)
        td_message_free(&((device_list *)devices)->reply);
    td_free(devices);
}

static td_status fetch_status(td_client *client, status_report *report, td_error *error) {
    TD_TRY(ask(client, "status", &report->reply, error));
    report->public = td_get_status(&report->reply);
    return td_message_check(&report->reply, error);
}

td_status td_client_status(td_client *client, td_remote_status **out, td_error *error) {
    status_report *report = td_new(status_report, 1);
    td_status status = report ? fetch_status(client, report, error) : td_out_of_memory(error);
    *out = status == TD_OK ? &report->public : NULL;
    if (status != TD_OK)
        td_remote_status_free((td_remote_status *)report);
    return status;
}

void td_remote_status_free(td_remote_status *status) {
    if (status)
        td_message_free(&((status_report *)status)->reply);
    td_free(status);
}

/* Without `send`, asks for a module that the server has already. */
static td_status request_module(loaded_module *module, const char *hash, bool send,
                                td_message *reply, td_error *error) {
    td_request *request;
    td_writer writer;
    TD_TRY(td_request_start(module->client, "load", &request, &writer, error));
    uint64_t serial = request->serial;
    td_put_text(&writer, "module", hash);
    if (send) {
        td_put_count(&writer, "size", module->bytes.size);
        td_put_span(&writer, module->bytes);
    }
    TD_TRY(exchange(request, &writer, reply, error));
    /* Another thread may have loaded it again too. */
    if (atomic_exchange(&module->serial, serial) == serial)
        return td_client_notify(module->client, "unload", "module", hash, 0, error);
    return TD_OK;
}

static td_status load(loaded_module *module, const char *hash, td_message *reply, td_error *error) {
    td_error missing;
    td_status status = request_module(module, hash, false, reply, &missing);
    if (status == TD_NOT_FOUND)
        return request_module(module, hash, true, reply, error);
    if (status != TD_OK)
        *error = missing;
    return status;
}

static td_status load_first(loaded_module *module, td_bytes bytes, td_error *error) {
    module->bytes = (td_bytes){td_duplicate(bytes.data, bytes.size), bytes.size};
    if (!module->bytes.data)
        return td_out_of_memory(error);
    TD_TRY(
        load(module, td_hash_spell(td_blake3(bytes.data, bytes.size)).text, &module->reply, error));
    module->public = td_get_module(&module->reply);
    return td_message_check(&module->reply, error);
}

static td_status ensure_loaded(loaded_module *module, td_error *error) {
    TD_TRY(td_client_ensure_session(module->client, error));
    if (module->serial == module->client->serial)
        return TD_OK;
    td_message reply = {0};
    td_status status = load(module, module->public.hash, &reply, error);
    td_message_free(&reply);
    return status;
}

td_status td_client_load(td_client *client, const void *bytes, size_t size, td_remote_module **out,
                         td_error *error) {
    *out = NULL;
    if (size > TD_MAX_MODULE_BYTES)
        return td_fail(error, TD_LIMIT_EXCEEDED, "the module has %zu bytes; the limit is %zu", size,
                       TD_MAX_MODULE_BYTES);
    loaded_module *module = td_new(loaded_module, 1);
    if (!module)
        return td_out_of_memory(error);
    module->client = td_client_retain(client);
    td_status status = load_first(module, (td_bytes){bytes, size}, error);
    if (status == TD_OK)
        *out = &module->public;
    else
        td_remote_module_unload(&module->public);
    return status;
}

void td_remote_module_unload(td_remote_module *module) {
    loaded_module *loaded = (loaded_module *)module;
    if (!module)
        return;
    if (module->hash && loaded->serial == loaded->client->serial) {
        td_error ignored; /* the session's end frees the module in any case */
        td_status status =
            td_client_notify(loaded->client, "unload", "module", module->hash, 0, &ignored);
        (void)status;
    }
    td_message_free(&loaded->reply);
    td_client_release(loaded->client);
    td_free((void *)loaded->bytes.data);
    td_free(loaded);
}

const void *td_remote_module_bytes(const td_remote_module *module, size_t *size) {
    *size = ((const loaded_module *)module)->bytes.size;
    return ((const loaded_module *)module)->bytes.data;
}

td_status td_remote_module_find(const td_remote_module *module, const char *name,
                                const td_remote_function **out, td_error *error) {
    for (size_t i = 0; i < module->function_count; i++) {
        if (!strcmp(module->functions[i].name, name)) {
            *out = &module->functions[i];
            return TD_OK;
        }
    }
    *out = NULL;
    td_error_set(error, TD_NOT_FOUND, TD_FAULT_NONE, "the module has no function \"%s\"; it has%s",
                 name, module->function_count ? "" : " none");
    for (size_t i = 0; i < module->function_count; i++)
        td_error_append(error, "%s %s", i ? "," : "", module->functions[i].name);
    return TD_NOT_FOUND;
}

static td_status start(td_client *client, const char *operation, const td_request_options *options,
                       td_request **out, td_writer *writer, td_error *error) {
    TD_TRY(td_request_start(client, operation, out, writer, error));
    if (options)
        td_put_options(writer, options);
    if (options && options->copy)
        writer->loan = NULL;
    return TD_OK;
}

static td_status check_arguments(const char *function, const td_argument *arguments, size_t count,
                                 td_error *error) {
    for (size_t i = 0; i < count; i++) {
        td_status status = td_item_check(&arguments[i].value, error);
        if (status != TD_OK && arguments[i].name)
            td_error_prepend(error, "%s(): argument \"%s\": ", function, arguments[i].name);
        else if (status != TD_OK)
            td_error_prepend(error, "%s(): argument %zu: ", function, i + 1);
        TD_TRY(status);
    }
    return TD_OK;
}

static td_status start_on_module(const td_remote_module *module, const char *operation,
                                 const td_request_options *options, td_request **out,
                                 td_writer *writer, td_error *error) {
    loaded_module *loaded = (loaded_module *)module;
    TD_TRY(ensure_loaded(loaded, error));
    TD_TRY(start(loaded->client, operation, options, out, writer, error));
    if ((*out)->serial != loaded->serial)
        (*out)->serial = UINT64_MAX; /* the session has just changed, and lacks the module */
    td_put_text(writer, "module", module->hash);
    return TD_OK;
}

td_status td_client_submit(const td_remote_module *module, const char *function,
                           const td_argument *arguments, size_t count,
                           const td_request_options *options, td_request **out, td_error *error) {
    *out = NULL;
    td_writer writer;
    TD_TRY(check_arguments(function, arguments, count, error));
    TD_TRY(start_on_module(module, "call", options, out, &writer, error));
    td_put_bool(&writer, "output", true);
    td_put_text(&writer, "function", function);
    td_put_arguments(&writer, arguments, count);
    return td_request_send(out, &writer, error);
}

td_status td_client_job(td_client *client, const td_remote_module *module, const char *action,
                        const td_argument *arguments, size_t count, td_request **out,
                        td_error *error) {
    *out = NULL;
    td_writer writer;
    TD_TRY(check_arguments(action, arguments, count, error));
    TD_TRY(module ? start_on_module(module, "job", NULL, out, &writer, error)
                  : start(client, "job", NULL, out, &writer, error));
    td_put_text(&writer, "action", action);
    td_put_arguments(&writer, arguments, count);
    return td_request_send(out, &writer, error);
}

td_status td_client_upload(td_client *client, const td_item *tensor,
                           const td_request_options *options, td_request **out, td_error *error) {
    *out = NULL;
    if (tensor->kind != TD_ITEM_TENSOR)
        return td_fail(error, TD_INVALID_ARGUMENT, "only a tensor can be uploaded");
    TD_TRY(td_item_check(tensor, error));
    td_writer writer;
    TD_TRY(start(client, "upload", options, out, &writer, error));
    td_put_item(&writer, "tensor", tensor);
    return td_request_send(out, &writer, error);
}

static td_status request_on_array(td_client *client, const char *operation, uint64_t handle,
                                  td_request **out, td_error *error) {
    td_writer writer;
    TD_TRY(td_request_start(client, operation, out, &writer, error));
    td_put_count(&writer, "handle", handle);
    return td_request_send(out, &writer, error);
}

td_status td_client_download(td_client *client, uint64_t handle, td_request **out,
                             td_error *error) {
    return request_on_array(client, "download", handle, out, error);
}

td_status td_client_free(td_client *client, uint64_t handle, td_request **out, td_error *error) {
    return out ? request_on_array(client, "free", handle, out, error)
               : td_client_notify(client, "free", "handle", NULL, handle, error);
}

td_status td_client_revoke(td_client *client, uint64_t handle, td_request **out, td_error *error) {
    return request_on_array(client, "revoke", handle, out, error);
}

td_status td_client_share(td_client *client, uint64_t handle, bool write, td_request **out,
                          td_error *error) {
    td_writer writer;
    TD_TRY(td_request_start(client, "share", out, &writer, error));
    td_put_count(&writer, "handle", handle);
    td_put_bool(&writer, "write", write);
    return td_request_send(out, &writer, error);
}

td_status td_client_open(td_client *client, const char *token, td_request **out, td_error *error) {
    td_writer writer;
    TD_TRY(td_request_start(client, "open", out, &writer, error));
    td_put_text(&writer, "token", token);
    return td_request_send(out, &writer, error);
}

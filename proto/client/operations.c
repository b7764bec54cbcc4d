/* What a client can ask of a server. */
#include "proto/client/connection.h"
#include "proto/wire/catalog.h"

#include <string.h>

/* Each of these keeps the reply that its text lives in. */
typedef struct device_list {
    td_remote_devices public;
    td_message reply;
} device_list;

typedef struct loaded_module {
    td_remote_module public;
    td_message reply;
    td_client *client;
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

static td_status fetch_devices(td_client *client, device_list *list, td_error *error) {
    td_request *request;
    td_writer writer;
    TD_TRY(td_request_start(client, "devices", &request, &writer, error));
    TD_TRY(exchange(request, &writer, &list->reply, error));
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

/* With `bytes` NULL, asks for a module that the server has already. */
static td_status request_module(loaded_module *module, const char *hash, const td_bytes *bytes,
                                td_error *error) {
    td_request *request;
    td_writer writer;
    TD_TRY(td_request_start(module->client, "load", &request, &writer, error));
    td_put_text(&writer, "module", hash);
    if (bytes) {
        td_put_count(&writer, "size", bytes->size);
        td_put_span(&writer, *bytes);
    }
    TD_TRY(exchange(request, &writer, &module->reply, error));
    module->public = td_get_module(&module->reply);
    return td_message_check(&module->reply, error);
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
    td_hash_text hash = td_hash_spell(td_blake3(bytes, size));
    td_error missing;
    td_status status = request_module(module, hash.text, NULL, &missing);
    if (status == TD_NOT_FOUND)
        status = request_module(module, hash.text, &(td_bytes){bytes, size}, error);
    else if (status != TD_OK)
        *error = missing;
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
    if (module->hash) {
        td_error ignored; /* the session's end frees the module in any case */
        td_writer writer = td_client_writer(loaded->client, "unload", 0);
        td_put_text(&writer, "module", module->hash);
        td_status status = td_client_notify(loaded->client, &writer, &ignored);
        (void)status;
    }
    td_message_free(&loaded->reply);
    td_client_release(loaded->client);
    td_free(loaded);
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

td_status td_client_submit(const td_remote_module *module, const char *function,
                           const td_argument *arguments, size_t count,
                           const td_request_options *options, td_request **out, td_error *error) {
    *out = NULL;
    for (size_t i = 0; i < count; i++) {
        td_status status = td_item_check(&arguments[i].value, error);
        if (status != TD_OK && arguments[i].name)
            td_error_prepend(error, "%s(): argument \"%s\": ", function, arguments[i].name);
        else if (status != TD_OK)
            td_error_prepend(error, "%s(): argument %zu: ", function, i + 1);
        TD_TRY(status);
    }
    td_writer writer;
    TD_TRY(start(((const loaded_module *)module)->client, "call", options, out, &writer, error));
    td_put_text(&writer, "module", module->hash);
    td_put_text(&writer, "function", function);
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
    if (out)
        TD_TRY(td_request_start(client, operation, out, &writer, error));
    else
        writer = td_client_writer(client, operation, 0);
    td_put_count(&writer, "handle", handle);
    return out ? td_request_send(out, &writer, error) : td_client_notify(client, &writer, error);
}

td_status td_client_download(td_client *client, uint64_t handle, td_request **out,
                             td_error *error) {
    return request_on_array(client, "download", handle, out, error);
}

td_status td_client_free(td_client *client, uint64_t handle, td_request **out, td_error *error) {
    return request_on_array(client, "free", handle, out, error);
}

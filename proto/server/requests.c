/* The operations of the protocol, as far as the reading thread takes them. */
#include "proto/server/job.h"
#include "proto/wire/catalog.h"

#include <inttypes.h>
#include <math.h>
#include <string.h>

enum { REPLIES_FOR_PARTS = 1 << 16 };

/* Each fills in the reply, or else sets job->kind and leaves the rest to a worker. */
typedef td_status operation(td_job *job, td_writer *reply, td_error *error);

static const char *required_text(td_message *message, const char *key) {
    const char *text = td_get_text(message, &message->header, key, NULL);
    if (!text)
        td_message_reject(message, TD_PROTOCOL_ERROR, "the header lacks \"%s\"", key);
    return text ? text : "";
}

/* Only the owner is known to be on this host, and can open the server's files. */
static bool wants_region(td_job *job) {
    return job->session->user == td_users_find(&job->server->users, TD_OWNER) &&
           td_get_bool(&job->message, &job->message.header, "region");
}

static td_status hello(td_job *job, td_writer *reply, td_error *error) {
    /* ZeroMQ counts each part as a reply. */
    job->session->takes_parts = td_get_bool(&job->message, &job->message.header, "takes_parts") &&
                                job->server->options.unread_replies >= REPLIES_FOR_PARTS;
    td_region_offer offer;
    if (wants_region(job) && (job->session->region = td_region_create(
                                  job->server->options.shared_memory / TD_SLOT_BYTES, &offer)))
        td_put_offer(reply, &offer);
    td_put_bin(reply, "session", job->session->secret, sizeof job->session->secret);
    td_put_real(reply, "lease", job->session->lease);
    td_put_count(reply, "message_size", job->limits.message_size);
    td_put_text(reply, "user", job->session->user->name);
    td_put_text(reply, "server", "tensord " TD_VERSION);
    return td_message_check(&job->message, error);
}

static td_status ping(td_job *job, td_writer *reply, td_error *error) {
    (void)reply;
    double grace = td_get_seconds(&job->message, &job->message.header, "grace");
    job->session->expiry += fmin(grace, job->server->options.longest_lease);
    return td_message_check(&job->message, error);
}

static td_status goodbye(td_job *job, td_writer *reply, td_error *error) {
    (void)reply, (void)error;
    td_session_end(job->session, "left");
    return TD_OK;
}

static td_status cancel(td_job *job, td_writer *reply, td_error *error) {
    (void)reply;
    uint64_t id = td_get_count(&job->message, &job->message.header, "request");
    td_job *target = td_table_get(&job->session->jobs, &id, sizeof id);
    if (target)
        td_job_cancel(target, NULL);
    return td_message_check(&job->message, error);
}

static td_status devices(td_job *job, td_writer *reply, td_error *error) {
    (void)reply, (void)error;
    job->kind = &td_devices_job;
    return TD_OK;
}

static td_status load(td_job *job, td_writer *reply, td_error *error) {
    td_message *message = &job->message;
    if (td_datum_find(&message->header, "size")) {
        uint64_t size = td_get_count(message, &message->header, "size");
        if (size > TD_MAX_MODULE_BYTES)
            return td_fail(error, TD_LIMIT_EXCEEDED,
                           "the module has %" PRIu64 " bytes; the limit is %zu", size,
                           TD_MAX_MODULE_BYTES);
        job->upload = td_get_span(message, size);
        job->kind = &td_load_job;
        return td_message_finish(message, error);
    }
    const char *hash = required_text(message, "module");
    td_instance *instance;
    TD_TRY(td_message_finish(message, error));
    TD_TRY(td_module_hold(job->session, hash, NULL, &instance, error));
    td_put_module(reply, td_instance_module(instance), hash);
    td_status status = td_session_charge_reply(job->session, reply, error);
    if (status != TD_OK)
        td_module_unhold(job->session, hash);
    return status;
}

static td_status unload(td_job *job, td_writer *reply, td_error *error) {
    (void)reply;
    const char *hash = required_text(&job->message, "module");
    td_instance *instance;
    TD_TRY(td_message_check(&job->message, error));
    TD_TRY(td_module_held(job->session, hash, &instance, error));
    td_module_unhold(job->session, hash);
    return TD_OK;
}

static td_status borrow(td_item *array, void *context, td_error *error) {
    td_job *job = context;
    td_borrowing *borrowing = td_arena_new(&job->message.arena, td_borrowing, 1);
    if (!borrowing || !td_vector_reserve(&job->borrowed, 1))
        return td_out_of_memory(error);
    borrowing->job = job;
    TD_TRY(td_array_borrow(job->session, array->array.handle, (uint32_t)job->borrowed.count + 1,
                           borrowing, error));
    array->array.handle = job->borrowed.count;
    job->borrowed.items[job->borrowed.count++] = borrowing;
    return TD_OK;
}

static td_status borrow_arguments(td_job *job, const td_signature *signature, td_error *error) {
    for (size_t i = 0; i < job->argument_count; i++) {
        td_status status =
            td_item_visit(&job->arguments[i].value, TD_ITEM_ARRAY, borrow, job, error);
        const char *name = job->arguments[i].name;
        if (!name && i < signature->parameter_count)
            name = signature->parameters[i].name;
        if (status != TD_OK && name)
            td_error_prepend(error, "%s(): argument \"%s\": ", signature->name, name);
        TD_TRY(status);
    }
    return TD_OK;
}

static td_status call(td_job *job, td_writer *reply, td_error *error) {
    td_message *message = &job->message;
    const char *hash = required_text(message, "module");
    const char *function = required_text(message, "function");
    job->options = td_get_options(message);
    job->services.outbox.room =
        td_get_bool(message, &message->header, "output") ? job->limits.output : 0;
    job->arguments = td_get_arguments(message, &job->argument_count);
    TD_TRY(td_message_finish(message, error));
    td_instance *instance;
    TD_TRY(td_module_held(job->session, hash, &instance, error));
    const td_module *module = td_instance_module(instance);
    TD_TRY(td_module_find(module, function, &job->function, error));
    job->server->counts.calls++;
    uint64_t most = job->limits.budget;
    job->options.budget = job->options.budget ? TD_MIN(job->options.budget, most) : most;
    if (td_call_attempt(job, module))
        return td_call_job.answer(job, reply, error);

    const td_signature *signature = td_module_signature(module, job->function);
    TD_TRY(borrow_arguments(job, signature, error));
    job->options.keep |= job->borrowed.count > 0;
    job->ticket.writes = signature->writes_tensors;
    job->instance = td_instance_retain(instance);
    job->kind = &td_call_job;
    return TD_OK;
}

static td_status upload(td_job *job, td_writer *reply, td_error *error) {
    (void)reply;
    td_message *message = &job->message;
    td_item tensor = td_get_item(message, td_datum_find(&message->header, "tensor"));
    if (tensor.kind != TD_ITEM_TENSOR)
        td_message_reject(message, TD_PROTOCOL_ERROR, "\"tensor\" must be a tensor");
    job->options = td_get_options(message);
    job->options.keep = true;
    job->options.report = false;
    job->result.value = tensor;
    job->kind = &td_upload_job;
    return td_message_finish(message, error);
}

static td_status create_tensor(void *context, const td_item *layout, void **owner, void **data,
                               td_error *error) {
    const td_job *job = context;
    td_tensor *tensor;
    TD_TRY(td_message_check_size(td_item_bytes(layout), job->limits.message_size, error));
    TD_TRY(td_tensor_create(job->server->engine, layout->tensor.dtype, layout->tensor.rank,
                            layout->tensor.shape, &tensor, data, error));
    *owner = tensor;
    return TD_OK;
}

/* It is on the host, so this waits for nothing. */
static void release_tensor(void *owner) {
    td_tensor_release(owner);
}

static td_status part(td_job *job, td_writer *reply, td_error *error) {
    (void)reply;
    td_tensor_home home = {create_tensor, release_tensor, job};
    td_account *before = td_account_switch(job->session->account);
    td_status status = td_parts_accept(&job->session->parts, &job->message, home, error);
    td_account_switch(before);
    return status;
}

static td_status download(td_job *job, td_writer *reply, td_error *error) {
    (void)reply;
    td_message *message = &job->message;
    td_item array = {.array.handle = td_get_count(message, &message->header, "handle")};
    job->options.timeout = td_get_seconds(message, &message->header, "timeout");
    job->kind = &td_download_job;
    TD_TRY(td_message_finish(message, error));
    return borrow(&array, job, error);
}

static td_status read_handle(td_job *job, uint64_t *out, td_error *error) {
    *out = td_get_count(&job->message, &job->message.header, "handle");
    return td_message_check(&job->message, error);
}

static td_status free_array(td_job *job, td_writer *reply, td_error *error) {
    (void)reply;
    uint64_t handle;
    TD_TRY(read_handle(job, &handle, error));
    return td_array_free(job->session, handle, error);
}

static td_status share(td_job *job, td_writer *reply, td_error *error) {
    bool write = td_get_bool(&job->message, &job->message.header, "write");
    uint64_t handle;
    td_token token;
    TD_TRY(read_handle(job, &handle, error));
    TD_TRY(td_array_share(job->session, handle, write, &token, error));
    td_put_text(reply, "result", token.text);
    return TD_OK;
}

static td_status open_array(td_job *job, td_writer *reply, td_error *error) {
    const char *token = required_text(&job->message, "token");
    uint64_t handle;
    const td_tensor *tensor;
    TD_TRY(td_message_check(&job->message, error));
    TD_TRY(td_array_open(job->session, token, &handle, &tensor, error));
    td_tensor_info info = td_tensor_describe(tensor);
    td_item array = {TD_ITEM_ARRAY, .array = {info.dtype, info.rank, info.shape,
                                              td_tensor_device(tensor), handle}};
    td_put_result(reply, &(td_result){array}, false);
    td_status status = td_session_charge_reply(job->session, reply, error);
    td_error unused; /* the handle is fresh, so freeing it cannot fail */
    return status == TD_OK || td_array_free(job->session, handle, &unused) == TD_OK
               ? status
               : TD_INTERNAL_ERROR;
}

static td_status revoke_loans(td_job *job, td_writer *reply, td_error *error) {
    (void)reply;
    uint64_t handle;
    TD_TRY(read_handle(job, &handle, error));
    return td_array_revoke(job->session, handle, error);
}

static td_status report_status(td_job *job, td_writer *reply, td_error *error) {
    td_samples samples = {0};
    td_remote_figure *figures =
        td_server_sample(job->server, job->session->user, &samples)
            ? td_arena_new(&job->message.arena, td_remote_figure, samples.count)
            : NULL;
    for (size_t i = 0; figures && i < samples.count; i++) {
        const td_sample *sample = &samples.items[i];
        figures[i] = (td_remote_figure){sample->metric->name,
                                        sample->metric->label ? sample->of : NULL, sample->value};
    }
    if (figures)
        td_put_status(reply, &(td_remote_status){"tensord " TD_VERSION, samples.count, figures});
    td_free(samples.items);
    return figures ? TD_OK : td_out_of_memory(error);
}

static td_status manage_jobs(td_job *job, td_writer *reply, td_error *error) {
    (void)reply;
    td_message *message = &job->message;
    const char *hash = td_get_text(message, &message->header, "module", NULL);
    job->arguments = td_get_arguments(message, &job->argument_count);
    TD_TRY(td_message_finish(message, error));
    if (hash) {
        td_instance *instance;
        TD_TRY(td_module_held(job->session, hash, &instance, error));
        job->instance = td_instance_retain(instance);
        memcpy(job->hash.text, hash, sizeof job->hash.text);
    }
    job->kind = &td_queue_job;
    return TD_OK;
}

enum { NEEDS_ID = 1, NEW_WORK = 2 };

typedef struct operation_row {
    const char *name;
    operation *start;
    unsigned flags;
} operation_row;

static const operation_row operations[] = {
    {"call", call, NEEDS_ID | NEW_WORK},
    {"upload", upload, NEEDS_ID | NEW_WORK},
    {"part", part},
    {"download", download, NEEDS_ID},
    {"free", free_array},
    {"load", load, NEEDS_ID | NEW_WORK},
    {"unload", unload},
    {"cancel", cancel},
    {"ping", ping},
    {"share", share, NEEDS_ID},
    {"open", open_array, NEEDS_ID},
    {"revoke", revoke_loans, NEEDS_ID},
    {"devices", devices, NEEDS_ID | NEW_WORK},
    {"measure", td_measure_operation, NEEDS_ID | NEW_WORK},
    {"job", manage_jobs, NEEDS_ID | NEW_WORK},
    {"status", report_status, NEEDS_ID},
    {"hello", hello, NEEDS_ID | NEW_WORK},
    {"goodbye", goodbye},
};

static td_status find_operation(td_message *message, const operation_row **out, td_error *error) {
    const char *name = required_text(message, "op");
    TD_TRY(td_message_check(message, error));
    for (size_t i = 0; i < TD_COUNT_OF(operations); i++) {
        if (strcmp(operations[i].name, name) != 0)
            continue;
        if (operations[i].flags & NEEDS_ID && message->id == 0)
            return td_fail(error, TD_PROTOCOL_ERROR, "\"%s\" needs an \"id\" above 0", name);
        *out = &operations[i];
        return TD_OK;
    }
    return td_fail(error, TD_PROTOCOL_ERROR, "tensord " TD_VERSION " has no operation \"%.40s\"",
                   name);
}

/* A ConnectionLost would make the client give up its other requests too. */
static td_status refuse_while_draining(const td_session *session, td_error *error) {
    td_status status = session && session->jobs.count ? TD_CANCELLED : TD_CONNECTION_LOST;
    return td_fail(error, status, "the server is shutting down, and did not start this request");
}

/* Gives the message the bytes that did not come in its frames. */
static td_status attach(td_job *job, const td_peer *peer, td_error *error) {
    td_message *message = &job->message;
    if (!td_datum_find(&message->header, "shared") && !td_datum_find(&message->header, "parts"))
        return TD_OK;
    TD_TRY(td_session_find(job->server, peer, message, &job->session, error));
    size_t framed = message->bytes;
    TD_TRY(td_message_attach(message, job->session->region, error));
    job->server->counts.received_bytes += message->bytes - framed;
    return td_parts_attach(&job->session->parts, message, error);
}

static td_status dispatch(td_job *job, const td_peer *peer, td_writer *reply, td_error *error) {
    td_server *server = job->server;
    td_message *message = &job->message;
    const operation_row *chosen;
    TD_TRY(attach(job, peer, error)); /* first, so that those are freed whatever else is wrong */
    TD_TRY(find_operation(message, &chosen, error));
    if (chosen->start != hello)
        TD_TRY(td_session_find(server, peer, message, &job->session, error));
    if (server->draining && chosen->flags & NEW_WORK)
        return refuse_while_draining(job->session, error);
    if (chosen->start == hello) {
        double lease = td_get_seconds(message, &message->header, "lease");
        TD_TRY(td_message_check(message, error));
        TD_TRY(td_session_open(server, peer, lease, &job->session, error));
    }
    const td_user *user = job->session->user;
    job->limits = user->limits;
    job->rights = user->rights;
    job->foreign = user->foreign;
    memcpy(job->identity, peer->identity, sizeof job->identity);
    reply->region = td_region_retain(job->session->region);
    reply->sends_parts = job->session->takes_parts;
    td_log(&server->options, TD_LOG_DEBUG, "%s asks: %s, %zu bytes", user->name, chosen->name,
           message->bytes);
    TD_TRY(td_message_check_size(message->bytes + message->assembled_bytes,
                                 job->limits.message_size, error));
    if (td_table_get(&job->session->jobs, &message->id, sizeof message->id))
        return td_fail(error, TD_PROTOCOL_ERROR, "the id %" PRIu64 " is still in use", message->id);
    TD_TRY(chosen->start(job, reply, error));
    if (job->kind)
        return td_job_submit(job, error);
    return message->id ? td_server_send(server, &peer->route, reply, error) : TD_OK;
}

td_status td_server_handle(td_server *server, const td_peer *peer, td_message *message,
                           td_error *error) {
    td_job *job = td_new(td_job, 1);
    if (!job)
        return td_out_of_memory(error);
    job->server = server;
    job->message = *message;
    *message = (td_message){0};
    job->reply = td_writer_start(job->message.id);
    td_status status = dispatch(job, peer, &job->reply, error);
    if (status != TD_OK || !job->kind) {
        td_job_return_arrays(job);
        td_job_clear(job); /* never waits: the session still holds all that the job does */
        *message = job->message;
        td_free(job);
    }
    return status;
}

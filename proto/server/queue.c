/* The operation "job": the server's side of the queue of batch jobs. */
#include "proto/server/job.h"
#include "runtime/base/file.h"
#include "runtime/base/utf8.h"

#include <string.h>

/* Bridges the moment between one call of a client's loop and the next. */
static const double BUSY_SECONDS = 0.003;

static bool find_terms(void *context, const char *identity, td_job_terms *out) {
    td_server *server = context;
    pthread_mutex_lock(&server->lock);
    const td_user *user = td_users_find(&server->users, identity);
    if (user) {
        const td_client_limits *limits = &user->limits;
        *out = (td_job_terms){user->account ? user->account : server->account,
                              limits->budget,
                              limits->call_memory,
                              limits->call_depth,
                              limits->disk,
                              limits->timeout,
                              user->rights & TD_RIGHT_NATIVE};
    }
    pthread_mutex_unlock(&server->lock);
    return user;
}

static bool is_busy(void *context) {
    td_server *server = context;
    return server->calls_running > 0 || td_now() < server->last_call + BUSY_SECONDS;
}

td_status td_server_state_folder(const td_server *server, td_text *out, td_error *error) {
    if (!server->options.state)
        return td_state_folder(out, error);
    td_text_print(out, "%s", server->options.state);
    return td_text_check(out, error);
}

td_status td_server_open_queue(td_server *server, td_error *error) {
    td_queue_host host = {find_terms, is_busy, server, server->options.retention};
    td_text folder = {0};
    td_status status = TD_OK;
    td_account *account = td_account_switch(NULL);
    pthread_mutex_lock(&server->opening);
    if (!server->queue && (status = td_server_state_folder(server, &folder, error)) == TD_OK)
        status = td_queue_open(folder.data, server->engine, &host, &server->queue, error);
    pthread_mutex_unlock(&server->opening);
    td_account_switch(account);
    td_text_free(&folder);
    return status;
}

/* ---- Reading a request and building its result ---- */

typedef struct errand {
    td_job *job;
    td_queue *queue;
    const char *user, *id;
    td_arena *arena;
    td_error *error;
} errand;

static const td_item *named(const errand *e, const char *name, td_item_kind kind) {
    for (size_t i = 0; i < e->job->argument_count; i++) {
        const td_argument *argument = &e->job->arguments[i];
        if (!argument->name || strcmp(argument->name, name) != 0 ||
            argument->value.kind == TD_ITEM_UNIT)
            continue;
        if (argument->value.kind == kind)
            return &argument->value;
        td_message_reject(&e->job->message, TD_INVALID_ARGUMENT, "\"%s\" cannot be %s", name,
                          td_item_noun(&argument->value));
    }
    return NULL;
}

static int64_t number_named(const errand *e, const char *name, int64_t usual) {
    const td_item *item = named(e, name, TD_ITEM_INT);
    return item ? item->integer : usual;
}

static const char *text_named(const errand *e, const char *name, const char *usual) {
    const td_item *item = named(e, name, TD_ITEM_STR);
    return item ? item->str.data : usual;
}

/* A message may have been cut short within a character. */
static td_item text(const char *data) {
    size_t size = strlen(data);
    while (!td_utf8_valid(data, size))
        size--;
    return (td_item){TD_ITEM_STR, .str = {data, size}};
}

static td_item number(int64_t value) {
    return (td_item){TD_ITEM_INT, .integer = value};
}

static td_item real(double value) {
    return (td_item){TD_ITEM_FLOAT, .real = value};
}

/* A failure here is left in the message. */
static td_item *make_items(const errand *e, td_item_kind kind, size_t count, td_item *out) {
    td_item *items = td_message_allocate(&e->job->message, count, sizeof *items);
    *out = (td_item){kind, .list = {items, items ? count : 0}};
    return items;
}

static td_item tuple_of(const errand *e, const td_item *fields, size_t count) {
    td_item tuple, *items = make_items(e, TD_ITEM_TUPLE, count, &tuple);
    if (items)
        memcpy(items, fields, count * sizeof *items);
    return tuple;
}

#define TUPLE(e, ...) tuple_of(e, (td_item[]){__VA_ARGS__}, TD_COUNT_OF(((td_item[]){__VA_ARGS__})))

/* ---- The actions ---- */

static td_status read_order(const errand *e, td_job_order *out) {
    const td_job *job = e->job;
    if (!job->instance)
        return td_fail(e->error, TD_INVALID_ARGUMENT, "the request names no module");
    const td_item *strict = named(e, "strict", TD_ITEM_BOOL),
                  *timeout = named(e, "timeout", TD_ITEM_FLOAT);
    *out = (td_job_order){.module = td_instance_module(job->instance),
                          .hash = job->hash.text,
                          .device = text_named(e, "device", "auto"),
                          .strict = strict && strict->boolean,
                          .batch_size = number_named(e, "batch_size", 64),
                          .priority = number_named(e, "priority", 0),
                          .budget = (uint64_t)number_named(e, "budget", 0),
                          .timeout = timeout ? timeout->real : 0};
    TD_TRY(
        td_module_find(out->module, text_named(e, "function", "main"), &out->function, e->error));
    return td_message_check(&job->message, e->error);
}

static td_status begin(const errand *e, td_item *out) {
    td_job_order order;
    td_job_id *id = td_message_allocate(&e->job->message, 1, sizeof *id);
    TD_TRY(read_order(e, &order));
    TD_TRY(td_queue_begin(e->queue, e->user, &order, id, e->error));
    *out = text(id->text);
    return TD_OK;
}

static td_status add(const errand *e, td_item *out) {
    (void)out;
    td_job *job = e->job;
    td_job_order order;
    td_flat_tensor *inputs =
        td_message_allocate(&job->message, job->argument_count, sizeof *inputs);
    TD_TRY(read_order(e, &order));
    size_t count = 0;
    td_status status = TD_OK;
    for (; status == TD_OK && count < job->argument_count && !job->arguments[count].name; count++) {
        const td_item *item = &job->arguments[count].value;
        size_t size = item->kind == TD_ITEM_TENSOR ? td_item_bytes(item) : 0;
        uint8_t *data = td_allocate_aligned(size);
        inputs[count].data = (td_bytes){data, size};
        if (item->kind != TD_ITEM_TENSOR)
            status = td_fail(e->error, TD_INVALID_ARGUMENT, "a job's inputs are tensors, not %s",
                             td_item_noun(item));
        else if (!data)
            status = td_out_of_memory(e->error);
        if (status != TD_OK)
            continue;
        td_received_move(&job->message, item, data);
        inputs[count].dtype = item->tensor.dtype;
        inputs[count].rank = item->tensor.rank;
        for (int axis = 0; axis < item->tensor.rank; axis++)
            inputs[count].shape[axis] = item->tensor.shape[axis];
    }
    if (status == TD_OK)
        status = td_queue_add(e->queue, e->user, e->id, &order, inputs, count, e->error);
    for (size_t i = 0; i < count; i++)
        td_free((void *)inputs[i].data.data);
    return status;
}

static td_item describe(const errand *e, const td_job_record *r) {
#define TEXT(field) TUPLE(e, text(#field), text(r->field))
#define NUMBER(field) TUPLE(e, text(#field), number(r->field))
    td_item fields[] = {TEXT(id),
                        TEXT(state),
                        TEXT(function),
                        TEXT(device),
                        NUMBER(priority),
                        NUMBER(batch_size),
                        NUMBER(total),
                        NUMBER(done),
                        NUMBER(failed),
                        NUMBER(ready),
                        NUMBER(bytes),
                        TEXT(outputs),
                        TEXT(error),
                        TEXT(message),
                        TUPLE(e, text("created"), real(r->created)),
                        TUPLE(e, text("ended"), real(r->ended))};
    return tuple_of(e, fields, TD_COUNT_OF(fields));
}

static td_status list(const errand *e, td_item *out) {
    td_job_records records = {0};
    td_status status =
        td_queue_list(e->queue, e->user, *e->id ? e->id : NULL, e->arena, &records, e->error);
    td_item *items = make_items(e, TD_ITEM_LIST, records.count, out);
    for (size_t i = 0; items && i < records.count; i++)
        items[i] = describe(e, &records.items[i]);
    td_free(records.items);
    return status;
}

static td_status results(const errand *e, td_item *out) {
    td_job_pieces pieces = {0};
    td_status status = td_queue_results(e->queue, e->user, e->id, number_named(e, "start", 0),
                                        e->arena, &pieces, e->error);
    const td_job_piece *kept = td_arena_copy(e->arena, pieces.items, pieces.count, sizeof *kept);
    td_item *items = make_items(e, TD_ITEM_LIST, pieces.count, out);
    for (size_t i = 0; kept && items && i < pieces.count; i++) {
        const td_flat_tensor *t = &kept[i].tensor;
        items[i] = TUPLE(e, number(kept[i].first), number(kept[i].position),
                         {TD_ITEM_TENSOR, .tensor = {t->dtype, t->rank, t->shape, t->data.data}});
    }
    td_free(pieces.items);
    return kept ? status : td_out_of_memory(e->error);
}

static td_status failures(const errand *e, td_item *out) {
    td_job_failures found = {0};
    td_status status = td_queue_list_failures(e->queue, e->user, e->id, number_named(e, "start", 0),
                                              e->arena, &found, e->error);
    td_item *items = make_items(e, TD_ITEM_LIST, found.count, out);
    for (size_t i = 0; items && i < found.count; i++) {
        const td_job_failure *f = &found.items[i];
        items[i] = TUPLE(e, number(f->item), text(f->status), text(f->fault), text(f->message));
    }
    td_free(found.items);
    return status;
}

static td_status act(const errand *e, const char *action, td_item *out) {
    static const struct {
        const char *name;
        td_status (*run)(const errand *e, td_item *out);
    } actions[] = {{"begin", begin},
                   {"add", add},
                   {"list", list},
                   {"results", results},
                   {"failures", failures}};
    for (size_t i = 0; i < TD_COUNT_OF(actions); i++)
        if (!strcmp(actions[i].name, action))
            return actions[i].run(e, out);
    int64_t priority = number_named(e, "priority", 0);
    TD_TRY(td_message_check(&e->job->message, e->error));
    if (!strcmp(action, "commit"))
        return td_queue_commit(e->queue, e->user, e->id, e->error);
    if (!strcmp(action, "cancel"))
        return td_queue_cancel(e->queue, e->user, e->id, e->error);
    if (!strcmp(action, "delete"))
        return td_queue_delete(e->queue, e->user, e->id, e->error);
    if (!strcmp(action, "prioritize"))
        return td_queue_prioritize(e->queue, e->user, e->id, priority, e->error);
    return td_fail(e->error, TD_PROTOCOL_ERROR, "jobs have no action \"%.40s\"", action);
}

static td_status run_errand(td_job *job, bool *finished, td_error *error) {
    *finished = true;
    td_message *message = &job->message;
    TD_TRY(td_server_open_queue(job->server, error));
    errand e = {job, job->server->queue, job->identity, .arena = &message->arena, .error = error};
    e.id = text_named(&e, "id", "");
    TD_TRY(act(&e, td_get_text(message, &message->header, "action", ""), &job->result.value));
    TD_TRY(td_message_check(message, error));
    td_result_write(job);
    return TD_OK;
}

const td_job_kind td_queue_job = {run_errand, td_result_answer};

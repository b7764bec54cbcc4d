/* The life of a request: sent, waited for, answered or lost, read and released. */
#include "proto/client/connection.h"
#include "proto/client/elements.h"
#include "runtime/base/stop.h"

#include <errno.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

enum { SLOWEST_BYTES_PER_SECOND = 256 << 10, LARGE_MESSAGE = 1 << 20 };

static bool is_inherited(const td_request *request) {
    return request->generation != td_process_generation();
}

/* ---- Sending ---- */

td_writer td_client_writer(const td_client *client, const char *operation, uint64_t id) {
    td_writer writer = td_writer_start(id);
    td_put_text(&writer, "op", operation);
    if (client->serial)
        td_put_bin(&writer, "session", client->session, sizeof client->session);
    return writer;
}

/* Renewals queue behind a large message, so the lease must outlast its journey. */
static td_status extend_lease(td_client *client, size_t bytes, td_error *error) {
    td_writer ping = td_client_writer(client, "ping", 0);
    td_put_count(&ping, "grace", bytes / SLOWEST_BYTES_PER_SECOND);
    td_status status = td_connection_send(client, &ping, error);
    td_writer_free(&ping);
    return status;
}

td_status td_connection_send(td_client *client, td_writer *writer, td_error *error) {
    if (!client->socket)
        return td_fail(error, TD_CONNECTION_LOST, "%s", client->ending);
    TD_TRY(td_writer_check(writer, error));
    size_t bytes = writer->header.size + writer->raw_bytes;
    if (client->message_size)
        TD_TRY(td_message_check_size(bytes, client->message_size, error));
    if (bytes > LARGE_MESSAGE && client->lease * SLOWEST_BYTES_PER_SECOND < 0x1p40)
        TD_TRY(extend_lease(client, bytes, error));
    int failure = td_writer_send(writer, client->socket, NULL);
    if (client->has_reader)
        td_bell_relay(&client->bell, client->socket);
    if (failure == ENOMEM)
        return td_out_of_memory(error);
    return failure ? td_fail(error, TD_CONNECTION_LOST, "cannot send to the server at %s: %s",
                             client->endpoint, zmq_strerror(failure))
                   : TD_OK;
}

/* Call it with the lock held. */
static td_status notify(td_client *client, const char *operation, const char *key, const char *text,
                        uint64_t number, td_error *error) {
    if (!client->serial)
        return TD_OK;
    td_writer writer = td_client_writer(client, operation, 0);
    if (text)
        td_put_text(&writer, key, text);
    else
        td_put_count(&writer, key, number);
    td_status status = td_connection_send(client, &writer, error);
    td_writer_free(&writer);
    return status;
}

td_status td_client_notify(td_client *client, const char *operation, const char *key,
                           const char *text, uint64_t number, td_error *error) {
    if (client->generation != td_process_generation())
        return TD_OK;
    pthread_mutex_lock(&client->lock);
    td_status status = notify(client, operation, key, text, number, error);
    pthread_mutex_unlock(&client->lock);
    return status;
}

static void end_loan(td_loan *loan) {
    sem_post(&((td_request *)loan)->returned);
}

/* Waits until ZeroMQ has let go of the caller's memory. */
static void settle(td_request *request) {
    while (!request->settled)
        request->settled = sem_wait(&request->returned) == 0;
}

td_status td_request_start(td_client *client, const char *operation, td_request **out,
                           td_writer *writer, td_error *error) {
    *out = NULL;
    TD_TRY(td_client_ensure_session(client, error));
    return td_request_create(client, operation, out, writer, error);
}

td_status td_request_create(td_client *client, const char *operation, td_request **out,
                            td_writer *writer, td_error *error) {
    td_request *request = *out = td_new(td_request, 1);
    if (!request)
        return td_out_of_memory(error);
    request->loan = (td_loan){1, end_loan};
    request->client = td_client_retain(client);
    request->id = ++client->last_id;
    sem_init(&request->returned, 0, 0);
    pthread_mutex_init(&request->reading, NULL);
    request->generation = td_process_generation();
    pthread_mutex_lock(&client->lock);
    request->serial = client->serial;
    *writer = td_client_writer(client, operation, request->id);
    writer->region = td_region_retain(client->region);
    writer->sends_parts = writer->is_request = true;
    memcpy(writer->session, client->session, sizeof writer->session);
    pthread_mutex_unlock(&client->lock);
    writer->loan = &request->loan;
    return TD_OK;
}

td_status td_request_send(td_request **request, td_writer *writer, td_error *error) {
    td_request *sent = *request;
    td_client *client = sent->client;
    pthread_mutex_lock(&client->lock);
    td_status status;
    if (sent->serial != client->serial) /* its session has ended since, and it is never sent */
        status = td_fail(error, TD_CONNECTION_LOST, "%s", client->ending);
    else if (td_table_put(&client->pending, &sent->id, sizeof sent->id, sent))
        status = td_connection_send(client, writer, error);
    else
        status = td_out_of_memory(error);
    if (status != TD_OK) {
        td_table_remove(&client->pending, &sent->id, sizeof sent->id);
        sent->finished = true;
    }
    td_writer_free(writer);
    td_loan_release(&sent->loan);
    pthread_mutex_unlock(&client->lock);
    if (status != TD_OK) {
        td_request_release(sent);
        *request = NULL;
    }
    return status;
}

/* ---- Receiving ---- */

static void wake_all(td_client *client) {
    pthread_cond_broadcast(&client->changed);
    if (client->has_reader)
        td_bell_ring(&client->bell);
}

static void list_if_watched(td_request *request) {
    request->listed = request->tag && request->finished;
    if (request->listed)
        TAILQ_INSERT_TAIL(&request->client->watched, request, link);
}

void td_connection_end(td_client *client, const char *reason) {
    if (!client->socket)
        return;
    snprintf(client->ending, sizeof client->ending, "the server at %s %s", client->endpoint,
             reason);
    zmq_socket_monitor(client->socket, NULL, 0); /* this event ends the keeper */
    zmq_close(client->socket);
    client->socket = NULL;
    client->serial = 0;
    for (size_t i = 0; i < client->pending.capacity; i++) {
        td_request *request = client->pending.entries[i].value;
        if (client->pending.entries[i].key) {
            settle(request);
            request->finished = true;
            list_if_watched(request);
        }
    }
    td_table_free(&client->pending);
    td_parts_free(&client->parts);
    wake_all(client);
}

static td_status free_array(td_item *array, void *client, td_error *error) {
    return notify(client, "free", "handle", NULL, array->array.handle, error);
}

/* Gives back the arrays of a result that nobody will see. If that fails, the session's end does. */
static void disown(td_client *client, td_message *reply) {
    td_error ignored;
    reply->next_frame = 1;
    td_result result = td_get_result(reply);
    td_status status = td_item_visit(&result.value, TD_ITEM_ARRAY, free_array, client, &ignored);
    (void)status;
}

static td_status create_elements(void *context, const td_item *layout, void **owner, void **data,
                                 td_error *error) {
    (void)context;
    *owner = *data = td_elements_create(td_item_bytes(layout));
    return *data ? TD_OK : td_out_of_memory(error);
}

static void release_elements(void *owner) {
    td_elements_release(owner);
}

static bool is_part(td_message *message) {
    return message->id == 0 && !strcmp(td_get_text(message, &message->header, "op", ""), "part");
}

/* Gives a reply what did not come in its frames. If memory fails, so does only its request. */
static td_status complete(td_client *client, td_message *reply, td_error *error) {
    TD_TRY(td_message_attach(reply, client->region, error));
    td_status status = td_parts_attach(&client->parts, reply, error);
    if (status != TD_OK)
        td_message_reject(reply, status, "%.150s", error->message);
    return TD_OK;
}

/* Output that there is no memory for is dropped. */
static void keep_output(td_request *request, td_message *message) {
    size_t count;
    td_output *entries = td_get_output(message, &count);
    for (size_t i = 0; request && i < count; i++) {
        entries[i].text =
            td_arena_copy(&request->output_texts, entries[i].text, entries[i].size, 1);
        if (!entries[i].text || !td_vector_push(&request->output, entries[i]))
            break;
    }
    td_message_free(message);
}

static void deliver(td_client *client, td_message *reply) {
    td_error error;
    td_status status = td_message_open(reply, &error);
    if (status == TD_OK && is_part(reply)) {
        td_tensor_home home = {create_elements, release_elements};
        status = td_parts_accept(&client->parts, reply, home, &error);
        td_part_store(reply);
        if (status == TD_OK) {
            td_message_free(reply);
            return;
        }
    }
    if (status == TD_OK)
        status = complete(client, reply, &error);
    bool readable = status == TD_OK;
    if (readable)
        status = td_get_error(reply, &error);
    /* Without an id, some request would wait for ever. */
    if (!readable || status == TD_CONNECTION_LOST || reply->id == 0) {
        char reason[320];
        snprintf(reason, sizeof reason, "%s: %.256s",
                 readable ? "ended the connection" : "sent a reply that cannot be read",
                 status == TD_OK ? "its reply has no id" : error.message);
        td_connection_end(client, reason);
    }
    if (readable && td_datum_find(&reply->header, "output")) {
        keep_output(td_table_get(&client->pending, &reply->id, sizeof reply->id), reply);
        return;
    }
    td_request *request = td_table_remove(&client->pending, &reply->id, sizeof reply->id);
    if (request) {
        request->reply = *reply;
        request->finished = request->answered = true;
        list_if_watched(request);
    } else {
        disown(client, reply);
        td_message_free(reply);
    }
}

void td_connection_read(td_client *client) {
    td_message reply;
    bool any = false;
    for (; client->socket && td_message_receive(client->socket, NULL, &reply); any = true)
        deliver(client, &reply);
    if (any)
        wake_all(client);
}

/* ---- Waiting ---- */

/* For NULL, whether td_client_wait_any has its answer. */
static bool is_over(const td_client *client, const td_request *request) {
    return request ? request->finished : !TAILQ_EMPTY(&client->watched) || !client->socket;
}

static void follow(td_client *client, double deadline) {
    if (deadline > 1e15) {
        pthread_cond_wait(&client->changed, &client->lock);
        return;
    }
    struct timespec until = {(time_t)deadline, (long)((deadline - floor(deadline)) * 1e9)};
    pthread_cond_timedwait(&client->changed, &client->lock, &until);
}

/* Call it with the lock held. */
static bool await(td_client *client, const td_request *request, double timeout) {
    double deadline = timeout >= 0 ? td_now() + timeout : INFINITY;
    while (!is_over(client, request)) {
        if (!client->has_reader)
            td_connection_read(client);
        if (is_over(client, request) || (timeout >= 0 && td_now() >= deadline))
            break;
        if (client->has_reader) {
            follow(client, deadline);
            continue;
        }
        client->has_reader = true;
        td_bell bell = client->bell;
        pthread_mutex_unlock(&client->lock);
        td_bell_wait(&bell, deadline);
        pthread_mutex_lock(&client->lock);
        client->has_reader = false;
    }
    if (!client->has_reader)
        pthread_cond_broadcast(&client->changed); /* another waiter takes over the socket */
    return is_over(client, request);
}

bool td_request_wait(td_request *request, double timeout) {
    td_client *client = request->client;
    if (is_inherited(request))
        return true;
    pthread_mutex_lock(&client->lock);
    bool finished = await(client, request, timeout);
    pthread_mutex_unlock(&client->lock);
    return finished;
}

void td_request_watch(td_request *request, void *tag) {
    td_client *client = request->client;
    if (is_inherited(request))
        return;
    pthread_mutex_lock(&client->lock);
    request->tag = tag;
    list_if_watched(request);
    if (request->listed)
        wake_all(client);
    pthread_mutex_unlock(&client->lock);
}

void *td_client_wait_any(td_client *client, double timeout) {
    if (client->generation != td_process_generation())
        return NULL;
    pthread_mutex_lock(&client->lock);
    await(client, NULL, timeout);
    td_request *request = TAILQ_FIRST(&client->watched);
    void *tag = request ? request->tag : NULL;
    if (request) {
        TAILQ_REMOVE(&client->watched, request, link);
        request->listed = false;
    }
    pthread_mutex_unlock(&client->lock);
    return tag;
}

/* ---- Results ---- */

bool td_request_output(td_request *request, td_output *out) {
    if (is_inherited(request))
        return false;
    pthread_mutex_lock(&request->client->lock);
    if (request->output_taken == request->output.count)
        await(request->client, request, 0);
    bool any = request->output_taken < request->output.count;
    if (any)
        *out = request->output.items[request->output_taken++];
    pthread_mutex_unlock(&request->client->lock);
    return any;
}

td_status td_request_reply(td_request *request, td_error *error) {
    if (is_inherited(request))
        return td_fail(error, TD_CONNECTION_LOST,
                       "this request belongs to the process that this one was forked from");
    td_request_wait(request, -1);
    if (!request->answered) {
        pthread_mutex_lock(&request->client->lock);
        td_error_set(error, TD_CONNECTION_LOST, TD_FAULT_NONE, "%s", request->client->ending);
        pthread_mutex_unlock(&request->client->lock);
        return TD_CONNECTION_LOST;
    }
    pthread_mutex_lock(&request->reading);
    td_status status = td_get_error(&request->reply, error);
    pthread_mutex_unlock(&request->reading);
    return status;
}

static td_status gather(td_item *tensor, void *context, td_error *error) {
    td_request *request = context;
    void *adopted = td_received_adopt(&request->reply, tensor);
    void *elements = adopted ? adopted : td_elements_create(td_item_bytes(tensor));
    if (!elements || !td_vector_push(&request->elements, elements)) {
        td_elements_release(elements);
        return td_out_of_memory(error);
    }
    if (!adopted)
        td_received_move(&request->reply, tensor, elements);
    tensor->tensor.data = elements;
    return TD_OK;
}

td_status td_request_result(td_request *request, const td_result **out, td_error *error) {
    *out = NULL;
    TD_TRY(td_request_reply(request, error));
    td_message *reply = &request->reply;
    pthread_mutex_lock(&request->reading);
    if (!request->read && reply->status == TD_OK) {
        request->result = td_get_result(reply);
        request->read =
            td_message_finish(reply, error) == TD_OK &&
            td_item_visit(&request->result.value, TD_ITEM_TENSOR, gather, request, error) == TD_OK;
        if (!request->read)
            td_message_reject(reply, error->status, "%.150s", error->message);
    }
    td_status status = td_message_check(reply, error);
    pthread_mutex_unlock(&request->reading);
    if (status == TD_OK)
        *out = &request->result;
    return status;
}

/* Call it with the lock held. If it fails, the request runs to its end. */
static void send_cancel(td_request *request) {
    td_error ignored;
    td_status status = notify(request->client, "cancel", "request", NULL, request->id, &ignored);
    (void)status;
}

void td_request_cancel(td_request *request) {
    if (is_inherited(request))
        return;
    pthread_mutex_lock(&request->client->lock);
    if (!request->finished)
        send_cancel(request);
    pthread_mutex_unlock(&request->client->lock);
}

void td_request_release(td_request *request) {
    if (!request || is_inherited(request))
        return;
    td_client *client = request->client;
    pthread_mutex_lock(&client->lock);
    if (!request->finished) {
        td_table_remove(&client->pending, &request->id, sizeof request->id);
        send_cancel(request);
    } else if (request->answered && !request->read) {
        disown(client, &request->reply);
    }
    if (request->listed)
        TAILQ_REMOVE(&client->watched, request, link);
    pthread_mutex_unlock(&client->lock);

    settle(request);
    for (size_t i = 0; i < request->elements.count; i++)
        td_elements_release(request->elements.items[i]);
    td_free(request->elements.items);
    td_free(request->output.items);
    td_arena_free(&request->output_texts);
    td_message_free(&request->reply);
    sem_destroy(&request->returned);
    pthread_mutex_destroy(&request->reading);
    td_free(request);
    td_client_release(client);
}

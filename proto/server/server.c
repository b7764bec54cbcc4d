/* The server's life, and the thread that reads its socket. */
#include "proto/server/job.h"

#include <errno.h>
#include <math.h>
#include <sodium.h>
#include <stdio.h>
#include <string.h>

enum { LINGER_MILLISECONDS = 100, DRAINED_LINGER_MILLISECONDS = 3000, FRAME_BYTES = 1 << 30 };
enum { HANDSHAKE_MILLISECONDS = 10000, KEEPALIVE_SECONDS = 60 };
/* A sweep visits every job, so they are kept apart, and to a share of the time. */
static const double SWEEP_SPACING = 0.005, SWEEP_SHARE = 0.2;

td_status td_service_start(td_server *server, td_service *service, int type, const char *endpoint,
                           void *(*run)(void *), td_text *actual, td_error *error) {
    void *socket = zmq_socket(server->context, type);
    if (!socket)
        return td_fail(error, TD_IO_ERROR, "cannot make a socket: %s", zmq_strerror(errno));
    zmq_setsockopt(socket, ZMQ_LINGER, &(int){0}, sizeof(int));
    td_status status = td_bind(socket, endpoint, actual, error);
    service->socket = socket;
    int failure = status == TD_OK ? pthread_create(&service->thread, NULL, run, server) : 0;
    if (failure)
        status = td_fail(error, TD_LIMIT_EXCEEDED, "cannot start a thread: %s", strerror(failure));
    if (status != TD_OK) {
        zmq_close(socket);
        service->socket = NULL;
    }
    return status;
}

static td_status open_socket(td_server *server, td_error *error) {
    server->context = zmq_ctx_new();
    void *socket = server->socket =
        server->context ? zmq_socket(server->context, ZMQ_ROUTER) : NULL;
    /* A ROUTER cannot hang up, so it is left to TCP to drop a peer that has vanished or reads
     * nothing, with the replies queued for it. Heartbeats would also drop one in a large frame. */
    const int options[][2] = {
        {ZMQ_ROUTER_MANDATORY, 1},
        {ZMQ_LINGER, LINGER_MILLISECONDS},
        {ZMQ_SNDHWM, (int)server->options.unread_replies},
        {ZMQ_HANDSHAKE_IVL, HANDSHAKE_MILLISECONDS},
        {ZMQ_TCP_KEEPALIVE, 1},
        {ZMQ_TCP_KEEPALIVE_IDLE, KEEPALIVE_SECONDS},
        {ZMQ_TCP_MAXRT, (int)fmin(fmax(server->options.longest_lease, 1) * 1e3, INT32_MAX)},
    };
    bool ready =
        socket && !zmq_setsockopt(socket, ZMQ_MAXMSGSIZE, &(int64_t){FRAME_BYTES}, sizeof(int64_t));
    for (size_t i = 0; ready && i < TD_COUNT_OF(options); i++)
        ready = !zmq_setsockopt(socket, options[i][0], &options[i][1], sizeof(int));
    if (!ready)
        return td_fail(error, TD_IO_ERROR, "cannot make a socket: %s", zmq_strerror(errno));
    TD_TRY(td_bell_attach_exclusive(&server->listener_bell, socket, error));
    return td_bell_attach_exclusive(&server->bell, socket, error);
}

/* Without the lock. */
static td_status read_users(td_server *server, td_error *error) {
    td_users fresh;
    TD_TRY(td_users_read(&server->options, &fresh, error));
    pthread_mutex_lock(&server->lock);
    td_status status = td_users_update(&server->users, &fresh, server->account, error);
    for (td_session *session = LIST_FIRST(&server->sessions), *later; session; session = later) {
        later = LIST_NEXT(session, link);
        if (!session->user->allowed)
            td_session_end(session, "is no longer allowed");
    }
    pthread_mutex_unlock(&server->lock);
    return status;
}

static td_status start(td_server *server, td_error *error) {
    td_server_options *options = &server->options;
    if (!options->key != !options->allowed_keys || (options->key && options->insecure))
        return td_fail(error, TD_INVALID_ARGUMENT,
                       "give both --key and --allowed-keys, or --insecure, or none of them");
    if (options->key)
        TD_TRY(td_key_read(options->key, TD_KEY_SECRET, &server->secret_key, error));
    if (sodium_init() < 0)
        return td_fail(error, TD_IO_ERROR, "libsodium cannot start");
    randombytes_buf(&server->first_age, sizeof server->first_age);
    TD_TRY(td_engine_create((int)options->threads, &server->engine, error));
    if (!options->total_memory)
        options->total_memory = td_engine_host_memory(server->engine) / 4 * 3;
    if (!options->limits.memory)
        options->limits.memory = options->total_memory / 3 * 2;
    server->account = td_account_open(NULL, options->total_memory, "the server's clients together");
    if (!server->account)
        return td_out_of_memory(error);
    TD_TRY(read_users(server, error));
    TD_TRY(open_socket(server, error));
    TD_TRY(td_gate_start(server, error));
    TD_TRY(td_workers_start(server, error));
    return options->state ? td_server_open_queue(server, error) : TD_OK;
}

static td_status read_trust(td_server *server, td_error *error) {
    const td_server_options *options = &server->options;
    server->trust.required = options->require_signature;
    if (options->trusted_keys)
        return td_trust_read(&server->trust, options->trusted_keys, error);
    return options->require_signature
               ? td_fail(error, TD_INVALID_ARGUMENT, "require_signature needs trusted_keys")
               : TD_OK;
}

td_status td_server_create(const td_server_options *options, td_server **out, td_error *error) {
    *out = NULL;
    td_server *server = td_new(td_server, 1);
    if (!server)
        return td_out_of_memory(error);
    server->options = *options;
    server->started = td_now();
    server->next_sweep = INFINITY;
    pthread_mutex_init(&server->lock, NULL);
    pthread_cond_init(&server->listener_done, NULL);
    TAILQ_INIT(&server->turns);
    td_status status = td_foreign_open(&server->options.foreign, &server->foreign, error);
    if (status == TD_OK)
        status = read_trust(server, error);
    if (status == TD_OK)
        status = start(server, error);
    if (status == TD_OK)
        *out = server;
    else
        td_server_destroy(server);
    return status;
}

td_status td_server_listen(td_server *server, const char *endpoint, td_text *actual,
                           td_error *error) {
    if (!td_vector_reserve(&server->files, 1))
        return td_out_of_memory(error);
    return td_listen(server->socket, endpoint, &server->secret_key, server->options.insecure,
                     &server->files.items[server->files.count++], actual, error);
}

td_status td_server_send(td_server *server, const td_route *route, td_writer *writer,
                         td_error *error) {
    td_session *session = td_table_get(&server->routes, route->bytes, route->size);
    td_status status =
        session ? td_session_charge_reply(session, writer, error) : td_writer_check(writer, error);
    server->counts.sent_bytes += status == TD_OK ? writer->header.size + writer->raw_bytes : 0;
    int failure = status == TD_OK ? td_writer_send(writer, server->socket, route) : 0;
    td_writer_free(writer);
    if (server->polling)
        td_bell_relay(&server->bell, server->socket);
    if (failure == ENOMEM)
        return td_out_of_memory(error);
    if (failure && session)
        td_session_end(session, "has gone, or reads no replies");
    return status;
}

void td_server_send_error(td_server *server, const td_route *route, uint64_t id,
                          const td_error *error) {
    td_writer writer = td_writer_start(id);
    td_put_error(&writer, error);
    server->counts.errors[error->status]++;
    td_log(&server->options, TD_LOG_DEBUG, "%s: %s", td_status_name(error->status), error->message);
    td_error unsent;
    if (td_server_send(server, route, &writer, &unsent) == TD_OK)
        return;
    /* The client must not wait for ever: it hears of this when it next renews its lease. */
    td_session *session = td_table_get(&server->routes, route->bytes, route->size);
    if (session)
        td_session_end(session, "could not be told of an error");
}

void td_server_sweep_by(td_server *server, double time) {
    time = fmax(time, server->sweep_rest);
    if (time < server->next_sweep && server->polling)
        td_bell_ring(&server->bell);
    server->next_sweep = fmin(server->next_sweep, time);
}

static void sweep(td_server *server, double now) {
    double next = INFINITY;
    for (td_session *session = LIST_FIRST(&server->sessions), *later; session; session = later) {
        later = LIST_NEXT(session, link);
        if (!td_session_expired(session, now)) {
            next = fmin(next, fmin(session->expiry, td_jobs_sweep(session, now)));
            continue;
        }
        server->counts.expired_leases++;
        td_session_end(session, "let its lease run out");
    }
    server->sweep_rest = now + fmax(SWEEP_SPACING, (td_now() - now) / SWEEP_SHARE);
    server->next_sweep = fmax(next, server->sweep_rest);
}

/* Takes the lock, and returns with it held. */
static void serve(td_server *server, td_peer *peer, td_message *message) {
    /* The routing frame loses this property, and a connection without it is nobody's. */
    const char *identity =
        message->frames.count ? zmq_msg_gets(message->frames.items, "User-Id") : NULL;
    *stpncpy(peer->identity, identity ? identity : "", sizeof peer->identity - 1) = 0;
    td_error error;
    td_status status = td_message_open(message, &error);
    uint64_t id = message->id;
    bool readable = status == TD_OK;
    pthread_mutex_lock(&server->lock);
    server->counts.received_bytes += message->bytes;
    if (readable)
        status = td_server_handle(server, peer, message, &error);
    if (status != TD_OK &&
        (id || !readable || status == TD_PROTOCOL_ERROR || status == TD_CONNECTION_LOST))
        td_server_send_error(server, &peer->route, id, &error);
    if (message->destination) {
        pthread_mutex_unlock(&server->lock);
        td_part_store(message);
        pthread_mutex_lock(&server->lock);
    }
    td_message_free(message);
}

void td_server_read_one(td_server *server) {
    td_peer peer;
    td_message message;
    if (!td_message_receive(server->socket, &peer.route, &message))
        return;
    server->listener_reads = true;
    pthread_mutex_unlock(&server->lock);
    serve(server, &peer, &message);
    server->listener_reads = false;
    pthread_cond_signal(&server->listener_done);
    td_bell_relay(&server->bell, server->socket);
}

static void remove_files(td_server *server) {
    for (size_t i = 0; i < server->files.count; i++)
        td_socket_file_remove(&server->files.items[i]);
}

static void reload(td_server *server) {
    td_error error;
    pthread_mutex_unlock(&server->lock);
    if (read_users(server, &error) == TD_OK)
        td_log(&server->options, TD_LOG_INFO, "read the allowed keys again");
    else
        td_log(&server->options, TD_LOG_ERROR, "the allowed keys stay as they were: %s",
               error.message);
    pthread_mutex_lock(&server->lock);
}

/* Returns the time by which it must be over. */
static double start_draining(td_server *server) {
    server->draining = true;
    td_log(&server->options, TD_LOG_INFO, "shutting down, with %zu requests to finish",
           server->job_count);
    if (server->job_count) /* their replies may be large */
        zmq_setsockopt(server->socket, ZMQ_LINGER, &(int){DRAINED_LINGER_MILLISECONDS},
                       sizeof(int));
    return td_now() + server->options.drain;
}

void td_server_run(td_server *server) {
    double end = INFINITY;
    pthread_mutex_lock(&server->lock);
    while (!server->stopping) {
        if (server->reload_wanted && atomic_exchange(&server->reload_wanted, false))
            reload(server);
        if (server->drain_wanted && !server->draining)
            end = start_draining(server);
        double now = td_now();
        if (server->draining && (server->job_count == 0 || now >= end))
            break;
        if (now >= server->next_sweep)
            sweep(server, now);
        double next_merge = td_gatherings_review(server, now);
        td_peer peer;
        td_message message;
        bool received = td_message_receive(server->socket, &peer.route, &message);
        double deadline =
            fmin(fmin(server->next_sweep, fmin(end, next_merge)), td_workers_relieve(server, now));
        server->polling = !received;
        pthread_mutex_unlock(&server->lock);
        if (received) {
            serve(server, &peer, &message);
        } else {
            td_bell_wait(&server->bell, deadline);
            pthread_mutex_lock(&server->lock);
            server->polling = false;
            while (server->listener_reads)
                pthread_cond_wait(&server->listener_done, &server->lock);
        }
    }
    pthread_mutex_unlock(&server->lock);
    remove_files(server);
}

void td_server_stop(td_server *server) {
    server->stopping = true;
    td_bell_ring(&server->bell);
}

void td_server_drain(td_server *server) {
    server->drain_wanted = true;
    td_bell_ring(&server->bell);
}

void td_server_reload(td_server *server) {
    server->reload_wanted = true;
    td_bell_ring(&server->bell);
}

void td_server_destroy(td_server *server) {
    if (!server)
        return;
    remove_files(server);
    pthread_mutex_lock(&server->lock);
    while (!LIST_EMPTY(&server->sessions))
        td_session_end(LIST_FIRST(&server->sessions), "was still connected");
    pthread_mutex_unlock(&server->lock);
    /* With no session left nothing is sent, so clients need not wait for the workers to learn it.
     * Unsent replies hold snapshots, which must end before the engine. */
    if (server->socket)
        zmq_close(server->socket);
    while (server->context && zmq_ctx_term(server->context) && errno == EINTR)
        continue;
    if (server->gate.socket)
        pthread_join(server->gate.thread, NULL);
    if (server->metrics.socket)
        pthread_join(server->metrics.thread, NULL);
    td_workers_stop(server);
    td_queue_close(server->queue);
    td_table_free(&server->gatherings_by_key);
    if (server->engine)
        td_engine_destroy(server->engine);
    td_bell_close(&server->bell);
    td_bell_close(&server->listener_bell);
    td_users_free(&server->users);
    td_foreign_close(server->foreign);
    td_free(server->trust.keys.items);
    td_account_close(server->account);
    td_table_free(&server->grants);
    td_table_free(&server->routes);
    td_table_free(&server->modules);
    td_table_free(&server->lines);
    td_free(server->slots.items);
    td_free(server->files.items);
    pthread_cond_destroy(&server->listener_done);
    pthread_mutex_destroy(&server->lock);
    td_free(server);
}

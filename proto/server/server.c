/* The server's life, and the thread that reads its socket. */
#include "proto/server/job.h"

#include <errno.h>
#include <math.h>
#include <unistd.h>

enum { LINGER_MILLISECONDS = 100 };
static const double SWEEP_SPACING = 0.005; /* a sweep visits every job, so they are kept apart */

td_server_limits td_server_default_limits(void) {
    return (td_server_limits){.sessions = 4096,
                              .pending_requests = 1 << 17,
                              .arrays = 1 << 20,
                              .unread_replies = 1 << 18,
                              .frame_bytes = (size_t)1 << 30,
                              .call_heap_bytes = (size_t)1 << 30,
                              .call_depth = 10000,
                              .budget = INT64_MAX,
                              .default_lease = 30,
                              .longest_lease = 3600};
}

static td_status open_socket(td_server *server, td_error *error) {
    const td_server_limits *limits = &server->options.limits;
    server->context = zmq_ctx_new();
    void *socket = server->socket =
        server->context ? zmq_socket(server->context, ZMQ_ROUTER) : NULL;
    int yes = 1, linger = LINGER_MILLISECONDS, unread = (int)limits->unread_replies;
    int64_t frame_bytes = (int64_t)limits->frame_bytes;
    if (!socket || zmq_setsockopt(socket, ZMQ_ROUTER_MANDATORY, &yes, sizeof yes) ||
        zmq_setsockopt(socket, ZMQ_LINGER, &linger, sizeof linger) ||
        zmq_setsockopt(socket, ZMQ_SNDHWM, &unread, sizeof unread) ||
        zmq_setsockopt(socket, ZMQ_MAXMSGSIZE, &frame_bytes, sizeof frame_bytes) ||
        getentropy(&server->epoch, sizeof server->epoch))
        return td_fail(error, TD_IO_ERROR, "cannot make a socket: %s", zmq_strerror(errno));
    server->epoch = server->epoch / 4 + 1;
    return td_bell_open(socket, &server->bell, error);
}

static td_status start(td_server *server, td_error *error) {
    TD_TRY(td_engine_create(server->options.threads, &server->engine, error));
    TD_TRY(open_socket(server, error));
    return td_workers_start(server, error);
}

td_status td_server_create(const td_server_options *options, td_server **out, td_error *error) {
    *out = NULL;
    td_server *server = td_new(td_server, 1);
    if (!server)
        return td_out_of_memory(error);
    server->options = *options;
    server->next_sweep = INFINITY;
    pthread_mutex_init(&server->lock, NULL);
    TAILQ_INIT(&server->turns);
    td_status status = start(server, error);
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
    return td_listen(server->socket, endpoint, server->options.insecure,
                     &server->files.items[server->files.count++], actual, error);
}

td_status td_server_send(td_server *server, const td_route *route, td_writer *writer,
                         td_error *error) {
    td_status status = td_writer_check(writer, error);
    int failure = status == TD_OK ? td_writer_send(writer, server->socket, route) : 0;
    td_writer_free(writer);
    if (server->polling)
        td_bell_relay(&server->bell, server->socket);
    if (failure == ENOMEM)
        return td_out_of_memory(error);
    td_session *session = failure ? td_table_get(&server->routes, route->bytes, route->size) : NULL;
    if (session)
        td_session_end(session);
    return status;
}

void td_server_send_error(td_server *server, const td_route *route, uint64_t id,
                          const td_error *error) {
    td_writer writer = td_writer_start(id);
    td_put_error(&writer, error);
    td_error unsent;
    if (td_server_send(server, route, &writer, &unsent) == TD_OK)
        return;
    /* The client must not wait for ever: it hears of this when it next renews its lease. */
    td_session *session = td_table_get(&server->routes, route->bytes, route->size);
    if (session)
        td_session_end(session);
}

void td_server_sweep_by(td_server *server, double time) {
    server->next_sweep = fmin(server->next_sweep, time);
}

static void sweep(td_server *server, double now) {
    double next = INFINITY;
    for (td_session *session = LIST_FIRST(&server->sessions), *later; session; session = later) {
        later = LIST_NEXT(session, link);
        if (session->expiry <= now)
            td_session_end(session);
        else
            next = fmin(next, fmin(session->expiry, td_jobs_sweep(session, now)));
    }
    server->next_sweep = fmax(next, now + SWEEP_SPACING);
}

/* Takes the lock, and returns with it held. */
static void serve(td_server *server, const td_route *route, td_message *message) {
    td_error error;
    td_status status = td_message_open(message, &error);
    uint64_t id = message->id;
    bool readable = status == TD_OK;
    pthread_mutex_lock(&server->lock);
    if (readable)
        status = td_server_handle(server, route, message, &error);
    if (status != TD_OK &&
        (id || !readable || status == TD_PROTOCOL_ERROR || status == TD_CONNECTION_LOST))
        td_server_send_error(server, route, id, &error);
    td_message_free(message);
}

static void remove_files(td_server *server) {
    for (size_t i = 0; i < server->files.count; i++)
        td_socket_file_remove(&server->files.items[i]);
}

void td_server_run(td_server *server) {
    pthread_mutex_lock(&server->lock);
    while (!server->stopping) {
        double now = td_now();
        if (now >= server->next_sweep)
            sweep(server, now);
        td_route route;
        td_message message;
        bool received = td_message_receive(server->socket, &route, &message);
        double deadline = server->next_sweep;
        server->polling = !received;
        pthread_mutex_unlock(&server->lock);
        if (received) {
            serve(server, &route, &message);
        } else {
            td_bell_wait(&server->bell, deadline);
            pthread_mutex_lock(&server->lock);
            server->polling = false;
        }
    }
    pthread_mutex_unlock(&server->lock);
    remove_files(server);
}

void td_server_stop(td_server *server) {
    server->stopping = true;
    td_bell_ring(&server->bell);
}

void td_server_destroy(td_server *server) {
    if (!server)
        return;
    remove_files(server);
    pthread_mutex_lock(&server->lock);
    sweep(server, INFINITY); /* by then, every lease has run out */
    pthread_mutex_unlock(&server->lock);
    /* With no session left nothing is sent, so clients need not wait for the workers to learn it.
     * Unsent replies hold snapshots, which must end before the engine. */
    if (server->socket)
        zmq_close(server->socket);
    while (server->context && zmq_ctx_term(server->context) && errno == EINTR)
        continue;
    td_workers_stop(server);
    if (server->engine)
        td_engine_destroy(server->engine);
    td_bell_close(&server->bell);
    td_table_free(&server->routes);
    td_table_free(&server->modules);
    td_table_free(&server->lines);
    td_free(server->slots.items);
    td_free(server->files.items);
    pthread_mutex_destroy(&server->lock);
    td_free(server);
}

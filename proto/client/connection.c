/* Opens a connection, keeps it alive and ends it. */
#include "proto/client/connection.h"

#include <errno.h>
#include <math.h>
#include <signal.h>

#include <string.h>
#include <unistd.h>

enum {
    CONNECT_SECONDS = 4,
    PRIVATE_START_SECONDS = 60,
    RENEWAL_SECONDS = 10, /* at most */
    HEARTBEAT_MILLISECONDS = 2000,
    SILENCE_MILLISECONDS = 8000,
    GOODBYE_MILLISECONDS = 500,
    RETRY_MILLISECONDS = 20,
};

static unsigned process_generation;

static void count_fork(void) {
    process_generation++;
}

__attribute__((constructor)) static void watch_forks(void) {
    pthread_atfork(NULL, NULL, count_fork);
}

bool td_client_is_inherited(const td_client *client) {
    return client->generation != process_generation;
}

static void set_option(void *socket, int option, int value) {
    zmq_setsockopt(socket, option, &value, sizeof value);
}

static td_status open_socket(td_client *client, td_error *error) {
    static const char events[] = "inproc://events";
    /* Replies go to whoever has this address, so nobody must be able to guess it. */
    uint8_t address[17] = {1};
    /* A context of its own, since one that existed before a fork is of no use after it. */
    client->context = zmq_ctx_new();
    void *socket = client->socket =
        client->context ? zmq_socket(client->context, ZMQ_DEALER) : NULL;
    client->monitor = socket ? zmq_socket(client->context, ZMQ_PAIR) : NULL;
    if (!client->monitor || getentropy(address + 1, sizeof address - 1) ||
        zmq_socket_monitor(socket, events, ZMQ_EVENT_DISCONNECTED | ZMQ_EVENT_MONITOR_STOPPED) ||
        zmq_connect(client->monitor, events))
        return td_fail(error, TD_IO_ERROR, "cannot make a socket: %s", zmq_strerror(errno));
    TD_TRY(td_bell_open(socket, &client->bell, error));
    zmq_setsockopt(socket, ZMQ_ROUTING_ID, address, sizeof address);
    set_option(socket, ZMQ_LINGER, 0);
    set_option(socket, ZMQ_SNDHWM, 0);
    set_option(socket, ZMQ_RCVHWM, 0);
    set_option(socket, ZMQ_IPV6, strchr(client->endpoint, '[') != NULL);
    set_option(socket, ZMQ_RECONNECT_IVL, RETRY_MILLISECONDS);
    set_option(socket, ZMQ_HEARTBEAT_IVL, HEARTBEAT_MILLISECONDS);
    set_option(socket, ZMQ_HEARTBEAT_TIMEOUT, SILENCE_MILLISECONDS);
    bool known = !strncmp(client->endpoint, "ipc://", 6) || !strncmp(client->endpoint, "tcp://", 6);
    if (!known || zmq_connect(socket, client->endpoint))
        return td_fail(
            error, TD_INVALID_ARGUMENT,
            "cannot connect to \"%s\" (%s): an endpoint is ipc://PATH or tcp://HOST:PORT",
            client->endpoint, zmq_strerror(known ? errno : EPROTONOSUPPORT));
    return TD_OK;
}

static td_status read_greeting(td_client *client, td_request *request, td_error *error) {
    td_message *reply = &request->reply;
    TD_TRY(td_request_reply(request, error));
    const td_datum *session = td_get(reply, &reply->header, "session", TD_DATUM_BIN);
    client->lease = td_get_seconds(reply, &reply->header, "lease");
    if (!session || session->size != sizeof client->session || client->lease <= 0)
        return td_fail(error, TD_PROTOCOL_ERROR, "%s did not answer as a tensord server does",
                       client->endpoint);
    memcpy(client->session, session->data, sizeof client->session);
    return TD_OK;
}

static td_status greet(td_client *client, double timeout, td_error *error) {
    td_request *request;
    td_writer writer;
    TD_TRY(td_request_start(client, "hello", &request, &writer, error));
    /* A private server sees its client end, and must sit out a debugger or a Ctrl-Z. */
    if (client->server.pid)
        td_put_real(&writer, "lease", INFINITY);
    TD_TRY(td_request_send(&request, &writer, error));
    td_status status =
        td_request_wait(request, timeout)
            ? read_greeting(client, request, error)
            : td_fail(error, TD_CONNECTION_LOST,
                      "no server answered at %s within %g s; is `tensord serve` running there?",
                      client->endpoint, timeout);
    td_request_release(request);
    return status;
}

static void *keep(void *argument) {
    td_client *client = argument;
    zmq_pollitem_t event = {.socket = client->monitor, .events = ZMQ_POLLIN};
    long period = (long)ceil(fmin(client->lease / 4, RENEWAL_SECONDS) * 1e3);
    for (bool open = true; open;) {
        bool disconnected = zmq_poll(&event, 1, period) > 0;
        td_error ignored;
        td_writer ping = td_client_writer(client, "ping", 0);
        pthread_mutex_lock(&client->lock);
        td_connection_read(client);
        if (disconnected)
            td_connection_end(client, "has gone, or has stopped answering");
        else if (td_connection_send(client, &ping, &ignored) == TD_LIMIT_EXCEEDED)
            period = TD_MAX(period / 2, 1); /* out of memory: try again within the lease */
        open = client->socket != NULL;
        pthread_mutex_unlock(&client->lock);
        td_writer_free(&ping);
    }
    return NULL;
}

static td_status start_keeper(td_client *client, td_error *error) {
    sigset_t all, before; /* the program's signals are for the program's threads */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int failure = pthread_create(&client->keeper.thread, NULL, keep, client);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    client->keeper.running = !failure;
    return failure
               ? td_fail(error, TD_LIMIT_EXCEEDED, "cannot start a thread: %s", strerror(failure))
               : TD_OK;
}

static td_status open_client(td_client *client, td_client_options options, td_error *error) {
    if (options.threads < 0 || !(options.timeout >= 0))
        return td_fail(error, TD_INVALID_ARGUMENT, "threads and timeout must not be negative");
    if (options.timeout == 0)
        options.timeout = options.endpoint ? CONNECT_SECONDS : PRIVATE_START_SECONDS;
    if (!options.endpoint) {
        TD_TRY(td_private_server_start(&options, &client->server, error));
        options.endpoint = client->server.endpoint;
    }
    client->endpoint = td_duplicate(options.endpoint, strlen(options.endpoint));
    if (!client->endpoint)
        return td_out_of_memory(error);
    TD_TRY(open_socket(client, error));
    TD_TRY(greet(client, options.timeout, error));
    return start_keeper(client, error);
}

td_status td_client_connect(const td_client_options *options, td_client **out, td_error *error) {
    *out = NULL;
    td_client *client = td_new(td_client, 1);
    if (!client)
        return td_out_of_memory(error);
    client->references = 1;
    client->generation = process_generation;
    pthread_mutex_init(&client->lock, NULL);
    pthread_mutex_init(&client->closing, NULL);
    pthread_condattr_t monotonic;
    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_cond_init(&client->changed, &monotonic);
    pthread_condattr_destroy(&monotonic);
    TAILQ_INIT(&client->watched);
    td_status status = open_client(client, options ? *options : (td_client_options){0}, error);
    if (status == TD_OK)
        *out = client;
    else
        td_client_close(client);
    return status;
}

const char *td_client_endpoint(const td_client *client) {
    return client->endpoint;
}

int td_client_server_pid(const td_client *client) {
    return client->server.pid;
}

void td_client_disconnect(td_client *client) {
    if (td_client_is_inherited(client))
        return;
    td_error ignored;
    td_writer goodbye = td_client_writer(client, "goodbye", 0);
    pthread_mutex_lock(&client->closing);
    pthread_mutex_lock(&client->lock);
    if (client->keeper.running && !client->server.pid &&
        td_connection_send(client, &goodbye, &ignored) == TD_OK)
        set_option(client->socket, ZMQ_LINGER, GOODBYE_MILLISECONDS);
    td_connection_end(client, "is no longer connected: the client was closed");
    pthread_mutex_unlock(&client->lock);
    td_writer_free(&goodbye);

    if (client->keeper.running)
        pthread_join(client->keeper.thread, NULL);
    if (client->monitor)
        zmq_close(client->monitor);
    while (client->context && zmq_ctx_term(client->context) && errno == EINTR)
        continue;
    client->keeper.running = false;
    client->monitor = client->context = NULL;
    td_private_server_stop(&client->server);
    pthread_mutex_unlock(&client->closing);
}

td_client *td_client_retain(td_client *client) {
    client->references++;
    return client;
}

void td_client_release(td_client *client) {
    /* In a forked child, other threads may have left the client half changed. */
    if (td_client_is_inherited(client) || --client->references > 0)
        return;
    td_bell_close(&client->bell);
    td_table_free(&client->pending);
    pthread_cond_destroy(&client->changed);
    pthread_mutex_destroy(&client->lock);
    pthread_mutex_destroy(&client->closing);
    td_free(client->endpoint);
    td_free(client);
}

void td_client_close(td_client *client) {
    if (!client)
        return;
    td_client_disconnect(client);
    td_client_release(client);
}

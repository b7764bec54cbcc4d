/* One connection: its socket, its greeting and the thread that keeps it alive. */
#include "proto/client/connection.h"

#include "runtime/base/stop.h"

#include <errno.h>
#include <math.h>
#include <signal.h>
#include <string.h>
#include <unistd.h>

enum {
    RENEWAL_SECONDS = 10, /* at most */
    HEARTBEAT_MILLISECONDS = 2000,
    SILENCE_MILLISECONDS = 8000,
    GOODBYE_MILLISECONDS = 500,
    RETRY_MILLISECONDS = 20,
};

static void set_option(void *socket, int option, int value) {
    zmq_setsockopt(socket, option, &value, sizeof value);
}

static bool is_local(const td_client *client) {
    return !strncmp(client->endpoint, "ipc://", 6);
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
        zmq_socket_monitor(
            socket, events,
            ZMQ_EVENT_DISCONNECTED | ZMQ_EVENT_MONITOR_STOPPED | ZMQ_EVENT_HANDSHAKE_FAILED_AUTH |
                ZMQ_EVENT_HANDSHAKE_FAILED_PROTOCOL | ZMQ_EVENT_HANDSHAKE_FAILED_NO_DETAIL) ||
        zmq_connect(client->monitor, events))
        return td_fail(error, TD_IO_ERROR, "cannot make a socket: %s", zmq_strerror(errno));
    TD_TRY(td_bell_attach(&client->bell, socket, error));
    zmq_setsockopt(socket, ZMQ_ROUTING_ID, address, sizeof address);
    set_option(socket, ZMQ_LINGER, 0);
    set_option(socket, ZMQ_SNDHWM, 0);
    set_option(socket, ZMQ_RCVHWM, 0);
    set_option(socket, ZMQ_IPV6, strchr(client->endpoint, '[') != NULL);
    set_option(socket, ZMQ_RECONNECT_IVL, RETRY_MILLISECONDS);
    set_option(socket, ZMQ_HEARTBEAT_IVL, HEARTBEAT_MILLISECONDS);
    set_option(socket, ZMQ_HEARTBEAT_TIMEOUT, SILENCE_MILLISECONDS);
    td_key public;
    if (*client->key.text &&
        (zmq_curve_public(public.text, client->key.text) ||
         zmq_setsockopt(socket, ZMQ_CURVE_SERVERKEY, &client->server_key, sizeof(td_key)) ||
         zmq_setsockopt(socket, ZMQ_CURVE_PUBLICKEY, &public, sizeof(td_key)) ||
         zmq_setsockopt(socket, ZMQ_CURVE_SECRETKEY, &client->key, sizeof(td_key))))
        return td_fail(error, TD_UNSUPPORTED, "libzmq cannot use keys: %s", zmq_strerror(errno));
    bool known = is_local(client) || !strncmp(client->endpoint, "tcp://", 6);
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
    double lease = td_get_seconds(reply, &reply->header, "lease");
    if (!session || session->size != sizeof client->session || lease <= 0)
        return td_fail(error, TD_PROTOCOL_ERROR, "%s did not answer as a tensord server does",
                       client->endpoint);
    td_region_offer offer;
    bool offered = is_local(client) && td_get_offer(reply, &offer);
    td_region *region = offered ? td_region_join(&offer) : NULL;
    pthread_mutex_lock(&client->lock);
    client->region = region;
    memcpy(client->session, session->data, sizeof client->session);
    client->lease = lease;
    client->message_size = td_get_count(reply, &reply->header, "message_size");
    client->serial = client->socket ? request->id : 0;
    pthread_mutex_unlock(&client->lock);
    /* Any request lets the server close the file that it offered. */
    return offered ? td_client_notify(client, "ping", "grace", NULL, 0, error) : TD_OK;
}

/* Fails if the monitor has seen a handshake go wrong. */
static td_status check_handshake(td_client *client, td_error *error) {
    uint16_t event[3];
    if (zmq_recv(client->monitor, event, sizeof event, ZMQ_DONTWAIT) < 0)
        return TD_OK;
    zmq_recv(client->monitor, NULL, 0, ZMQ_DONTWAIT); /* the endpoint */
    if (*event == ZMQ_EVENT_HANDSHAKE_FAILED_AUTH)
        return td_fail(error, TD_PERMISSION_DENIED,
                       "the server at %s does not allow this key; its operator can add the key's "
                       ".pub line to the allowed keys",
                       client->endpoint);
    if (*client->key.text)
        return td_fail(
            error, TD_PERMISSION_DENIED,
            "the server at %s broke off the handshake: server_key is not its public key, "
            "it takes no keys, or it has no room for a connection",
            client->endpoint);
    if (!strncmp(client->endpoint, "tcp://", 6))
        return td_fail(error, TD_PERMISSION_DENIED,
                       "the server at %s broke off the handshake; it probably needs a key and its "
                       "own server_key, or else has no room for a connection",
                       client->endpoint);
    return td_fail(error, TD_CONNECTION_LOST, "the server at %s closed the connection",
                   client->endpoint);
}

static td_status await_greeting(td_client *client, td_request *request, double timeout,
                                td_error *error) {
    for (double end = td_now() + timeout; !td_request_wait(request, RETRY_MILLISECONDS * 1e-3);) {
        TD_TRY(check_handshake(client, error));
        if (td_now() >= end)
            return td_fail(
                error, TD_CONNECTION_LOST,
                "no server answered at %s within %g s; is `tensord serve` running there?",
                client->endpoint, timeout);
    }
    return read_greeting(client, request, error);
}

static td_status greet(td_client *client, double timeout, td_error *error) {
    td_request *request;
    td_writer writer;
    TD_TRY(td_request_create(client, "hello", &request, &writer, error));
    /* A private server sees its client end, and must sit out a debugger or a Ctrl-Z. */
    if (client->server.running)
        td_put_real(&writer, "lease", INFINITY);
    if (is_local(client))
        td_put_bool(&writer, "region", true);
    td_put_bool(&writer, "takes_parts", true);
    TD_TRY(td_request_send(&request, &writer, error));
    td_status status = await_greeting(client, request, timeout, error);
    td_request_release(request);
    return status;
}

static void leave_region(td_client *client) {
    pthread_mutex_lock(&client->lock);
    td_region *region = client->region;
    client->region = NULL;
    pthread_mutex_unlock(&client->lock);
    td_region_release(region);
}

static void *keep(void *argument) {
    td_client *client = argument;
    zmq_pollitem_t event = {.socket = client->monitor, .events = ZMQ_POLLIN};
    long period = (long)ceil(fmin(client->lease / 4, RENEWAL_SECONDS) * 1e3);
    for (bool open = true; open;) {
        bool disconnected = zmq_poll(&event, 1, period) > 0;
        td_error ignored;
        pthread_mutex_lock(&client->lock);
        td_writer ping = td_client_writer(client, "ping", 0);
        td_connection_read(client);
        if (disconnected)
            td_connection_end(client, "has gone, or has stopped answering");
        else if (td_connection_send(client, &ping, &ignored) == TD_LIMIT_EXCEEDED)
            period = TD_MAX(period / 2, 1); /* out of memory: try again within the lease */
        open = client->socket != NULL;
        pthread_mutex_unlock(&client->lock);
        td_writer_free(&ping);
        if (open && client->region)
            td_region_trim(client->region);
    }
    leave_region(client);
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

td_status td_connection_open(td_client *client, double timeout, td_error *error) {
    pthread_mutex_lock(&client->lock);
    td_status status = open_socket(client, error);
    pthread_mutex_unlock(&client->lock);
    TD_TRY(status);
    TD_TRY(greet(client, timeout, error));
    return start_keeper(client, error);
}

void td_connection_close(td_client *client) {
    td_error ignored;
    pthread_mutex_lock(&client->lock);
    td_writer goodbye = td_client_writer(client, "goodbye", 0);
    if (client->serial && !client->server.running &&
        td_connection_send(client, &goodbye, &ignored) == TD_OK)
        set_option(client->socket, ZMQ_LINGER, GOODBYE_MILLISECONDS);
    td_connection_end(client, "is no longer connected: the client was closed");
    pthread_mutex_unlock(&client->lock);
    td_writer_free(&goodbye);

    if (client->keeper.running)
        pthread_join(client->keeper.thread, NULL);
    leave_region(client);
    if (client->monitor)
        zmq_close(client->monitor);
    while (client->context && zmq_ctx_term(client->context) && errno == EINTR)
        continue;
    client->keeper.running = false;
    client->monitor = client->context = NULL;
}

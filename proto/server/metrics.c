/* The HTTP endpoint from which Prometheus collects the server's status. */
#include "proto/server/state.h"

#include <errno.h>
#include <string.h>

enum { MAX_REQUEST_BYTES = 8 << 10, MAX_CONNECTIONS = 64 };

static void print_samples(const td_samples *samples, td_text *out) {
    for (size_t i = 0; i < samples->count; i++) {
        const td_sample *s = &samples->items[i];
        if (i == 0 || s[-1].metric != s->metric)
            td_text_print(out, "# HELP tensord_%s %s\n# TYPE tensord_%s %s\n", s->metric->name,
                          s->metric->help, s->metric->name,
                          strstr(s->metric->name, "_total") ? "counter" : "gauge");
        td_text_print(out, "tensord_%s", s->metric->name);
        if (s->metric->label)
            td_text_print(out, "{%s=\"%s\"}", s->metric->label, s->of);
        td_text_print(out, " %.17g\n", s->value);
    }
}

static void respond(td_server *server, const char *request, td_text *out) {
    static const char wanted[] = "GET /metrics";
    td_text body = {0};
    td_samples samples = {0};
    bool found = !strncmp(request, wanted, strlen(wanted)) && strchr(" ?", request[strlen(wanted)]);
    if (found) {
        pthread_mutex_lock(&server->lock);
        body.failed = !td_server_sample(server, NULL, &samples);
        pthread_mutex_unlock(&server->lock);
        print_samples(&samples, &body);
    } else {
        td_text_print(&body, "The metrics are at /metrics.\n");
    }
    td_text_print(out,
                  "HTTP/1.1 %s\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
                  "Content-Length: %zu\r\nConnection: close\r\n\r\n",
                  found ? "200 OK" : "404 Not Found", body.size);
    td_text_append(out, body.data, body.size);
    out->failed |= body.failed;
    td_text_free(&body);
    td_free(samples.items);
}

/* Sending nothing closes the connection. */
static void send_to(void *socket, const td_route *peer, const void *data, size_t size) {
    if (zmq_send(socket, peer->bytes, peer->size, ZMQ_SNDMORE | ZMQ_DONTWAIT) >= 0)
        zmq_send(socket, data, size, ZMQ_DONTWAIT);
}

typedef struct connection {
    td_route peer; /* of size 0 for a free place */
    uint64_t number;
    td_text request;
} connection;

static void forget(connection *c) {
    td_text_free(&c->request);
    *c = (connection){0};
}

static void hang_up(void *socket, connection *c) {
    if (c->peer.size)
        send_to(socket, &c->peer, "", 0);
    forget(c);
}

/* The peer's, or else a free place, or else the oldest. */
static connection *place_for(connection *all, const td_route *peer, bool *known) {
    connection *oldest = all;
    for (connection *c = all; c < all + MAX_CONNECTIONS; c++) {
        *known = c->peer.size == peer->size && !memcmp(c->peer.bytes, peer->bytes, peer->size);
        if (*known)
            return c;
        oldest = c->number < oldest->number ? c : oldest;
    }
    return oldest;
}

static void take_piece(td_server *server, connection *c, td_bytes piece) {
    td_text *request = &c->request, response = {0};
    td_text_append(request, piece.data, piece.size);
    if (!request->failed && request->size <= MAX_REQUEST_BYTES) {
        if (!strstr(request->data, "\n\r\n") && !strstr(request->data, "\n\n"))
            return;
        respond(server, request->data, &response);
        if (!response.failed)
            send_to(server->metrics.socket, &c->peer, response.data, response.size);
    }
    td_text_free(&response);
    hang_up(server->metrics.socket, c);
}

/* A new connection displaces the oldest, so idle ones cannot use up the server's descriptors. */
static void *serve_metrics(void *argument) {
    td_server *server = argument;
    void *socket = server->metrics.socket;
    connection all[MAX_CONNECTIONS] = {0};
    for (uint64_t number = 1;; number++) {
        td_route peer;
        uint8_t piece[MAX_REQUEST_BYTES];
        int peer_size = zmq_recv(socket, peer.bytes, sizeof peer.bytes, 0);
        int size = peer_size < 0 ? -1 : zmq_recv(socket, piece, sizeof piece, 0);
        if (size < 0 && errno == EINTR)
            continue;
        if (size < 0)
            break;
        peer.size = (uint8_t)peer_size;
        bool known;
        connection *c = place_for(all, &peer, &known);
        /* An empty piece tells of a connection's start or end. */
        if (known && size > 0) {
            take_piece(server, c, (td_bytes){piece, TD_MIN((size_t)size, sizeof piece)});
        } else if (known) {
            forget(c);
        } else if (size == 0) {
            hang_up(socket, c);
            *c = (connection){peer, number};
        }
    }
    for (size_t i = 0; i < MAX_CONNECTIONS; i++)
        forget(&all[i]);
    zmq_close(socket);
    return NULL;
}

td_status td_server_publish_metrics(td_server *server, const char *address, td_text *actual,
                                    td_error *error) {
    td_text endpoint = {0}, bound = {0};
    td_text_print(&endpoint, "tcp://%s", address);
    td_status status = td_text_check(&endpoint, error);
    if (status == TD_OK)
        status = td_service_start(server, &server->metrics, ZMQ_STREAM, endpoint.data,
                                  serve_metrics, &bound, error);
    if (status == TD_OK)
        td_text_print(actual, "http%s/metrics", bound.data + strlen("tcp"));
    else
        td_error_prepend(error, "cannot publish metrics on %s: ", address);
    td_text_free(&endpoint);
    td_text_free(&bound);
    return status;
}

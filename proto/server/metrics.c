/* The HTTP endpoint from which Prometheus collects the server's status. */
#include "proto/server/state.h"

#include <errno.h>
#include <string.h>

enum { MAX_REQUEST_BYTES = 8 << 10, MAX_UNFINISHED = 64 };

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
static void send_to(void *socket, td_bytes peer, const void *data, size_t size) {
    if (zmq_send(socket, peer.data, peer.size, ZMQ_SNDMORE | ZMQ_DONTWAIT) >= 0)
        zmq_send(socket, data, size, ZMQ_DONTWAIT);
}

static void forget(td_table *requests, td_bytes peer) {
    td_text *request = td_table_remove(requests, peer.data, peer.size);
    if (request)
        td_text_free(request);
    td_free(request);
}

/* An empty piece tells of a connection's start or end. */
static void take_piece(td_server *server, td_table *requests, td_bytes peer, td_bytes piece) {
    if (piece.size == 0) {
        forget(requests, peer);
        return;
    }
    td_text *kept = td_table_get(requests, peer.data, peer.size), fresh = {0};
    td_text *request = kept ? kept : &fresh, response = {0};
    td_text_append(request, piece.data, piece.size);
    bool sound = !request->failed && request->size <= MAX_REQUEST_BYTES;
    if (sound && (strstr(request->data, "\n\r\n") || strstr(request->data, "\n\n"))) {
        respond(server, request->data, &response);
        if (!response.failed)
            send_to(server->metrics.socket, peer, response.data, response.size);
    } else if (sound && kept) {
        return;
    } else if (sound && requests->count < MAX_UNFINISHED) {
        kept = td_duplicate(&fresh, sizeof fresh);
        if (kept && td_table_put(requests, peer.data, peer.size, kept))
            return;
        td_free(kept);
    }
    send_to(server->metrics.socket, peer, "", 0);
    td_text_free(&response);
    td_text_free(&fresh);
    forget(requests, peer);
}

static void *serve_metrics(void *argument) {
    td_server *server = argument;
    void *socket = server->metrics.socket;
    td_table requests = {0}; /* that are still arriving, by peer */
    for (;;) {
        uint8_t peer[256], piece[MAX_REQUEST_BYTES];
        int peer_size = zmq_recv(socket, peer, sizeof peer, 0);
        int size = peer_size < 0 ? -1 : zmq_recv(socket, piece, sizeof piece, 0);
        if (size >= 0)
            take_piece(server, &requests, (td_bytes){peer, (size_t)peer_size},
                       (td_bytes){piece, TD_MIN((size_t)size, sizeof piece)});
        else if (errno != EINTR)
            break;
    }
    for (size_t i = 0; i < requests.capacity; i++) {
        if (requests.entries[i].key) {
            td_text_free(requests.entries[i].value);
            td_free(requests.entries[i].value);
        }
    }
    td_table_free(&requests);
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

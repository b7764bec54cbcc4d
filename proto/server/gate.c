/* The thread that ZeroMQ asks about each new connection (ZAP), and that names its identity.
 *
 * Without it ZeroMQ would accept any key. Each endpoint has a domain, which says who can reach it.
 */
#include "proto/server/state.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

enum { VERSION, REQUEST_ID, DOMAIN, ADDRESS, ROUTING_ID, MECHANISM, KEY, FIELD_COUNT };

typedef struct field {
    char text[256];
    size_t size;
} field;

static bool receive(void *socket, field *fields) {
    int more = 1;
    for (size_t i = 0; more; i++) {
        field spare, *into = i < FIELD_COUNT ? &fields[i] : &spare;
        int size;
        while ((size = zmq_recv(socket, into->text, sizeof into->text - 1, 0)) < 0)
            if (errno != EINTR)
                return false;
        into->size = TD_MIN((size_t)size, sizeof into->text - 1);
        zmq_getsockopt(socket, ZMQ_RCVMORE, &more, &(size_t){sizeof more});
    }
    return true;
}

static void answer(td_server *server, const field *fields) {
    td_key key = {0};
    const char *identity = fields[DOMAIN].text;
    if (!strcmp(identity, TD_KEYED_DOMAIN)) {
        if (!strcmp(fields[MECHANISM].text, "CURVE") && fields[KEY].size == 32)
            zmq_z85_encode(key.text, (const uint8_t *)fields[KEY].text, 32);
        identity = key.text;
    }
    pthread_mutex_lock(&server->lock);
    bool allowed = td_users_find(&server->users, identity);
    server->counts.refused_connections += !allowed;
    pthread_mutex_unlock(&server->lock);
    if (!allowed)
        td_log(&server->options, TD_LOG_WARNING, "refused the key %s%s from %s",
               td_key_tag(TD_KEY_PUBLIC), identity, fields[ADDRESS].text);

    const char *texts[] = {allowed ? "200" : "400", allowed ? "OK" : "the key is not allowed",
                           allowed ? identity : "", ""};
    zmq_send(server->gate.socket, "1.0", 3, ZMQ_SNDMORE);
    zmq_send(server->gate.socket, fields[REQUEST_ID].text, fields[REQUEST_ID].size, ZMQ_SNDMORE);
    for (size_t i = 0; i < TD_COUNT_OF(texts); i++)
        zmq_send(server->gate.socket, texts[i], strlen(texts[i]),
                 i + 1 < TD_COUNT_OF(texts) ? ZMQ_SNDMORE : 0);
}

static void *keep_gate(void *argument) {
    td_server *server = argument;
    for (;;) {
        field fields[FIELD_COUNT] = {0};
        if (!receive(server->gate.socket, fields))
            break;
        answer(server, fields);
    }
    zmq_close(server->gate.socket);
    return NULL;
}

td_status td_gate_start(td_server *server, td_error *error) {
    return td_service_start(server, &server->gate, ZMQ_REP, "inproc://zeromq.zap.01", keep_gate,
                            NULL, error);
}

/* A client's session: who may speak for it, and how long it lasts. */
#include "proto/server/job.h"

#include <math.h>
#include <unistd.h>

td_status td_session_open(td_server *server, const td_route *route, double lease, td_session **out,
                          td_error *error) {
    const td_server_limits *limits = &server->options.limits;
    td_session *session = td_table_get(&server->routes, route->bytes, route->size);
    if (session)
        td_session_end(session);
    if (server->routes.count >= limits->sessions)
        return td_fail(error, TD_LIMIT_EXCEEDED, "the server has %zu clients, which is its limit",
                       limits->sessions);
    session = td_new(td_session, 1);
    if (!session || getentropy(session->secret, sizeof session->secret) ||
        !td_table_put(&server->routes, route->bytes, route->size, session)) {
        td_free(session);
        return td_out_of_memory(error);
    }
    session->server = server;
    session->route = *route;
    session->lease = fmin(lease > 0 ? lease : limits->default_lease, limits->longest_lease);
    session->expiry = td_now() + session->lease;
    TAILQ_INIT(&session->ready);
    LIST_INSERT_HEAD(&server->sessions, session, link);
    td_server_sweep_by(server, session->expiry);
    *out = session;
    return TD_OK;
}

/* Takes the same time however many bytes match. */
static bool knows_secret(const td_session *session, const td_datum *claim) {
    if (claim->size != sizeof session->secret)
        return false;
    volatile uint8_t difference = 0;
    for (size_t i = 0; i < sizeof session->secret; i++)
        difference |= session->secret[i] ^ (uint8_t)claim->data[i];
    return difference == 0;
}

td_status td_session_find(td_server *server, const td_route *route, td_message *message,
                          td_session **out, td_error *error) {
    const td_datum *claim = td_get(message, &message->header, "session", TD_DATUM_BIN);
    TD_TRY(td_message_check(message, error));
    if (!claim)
        return td_fail(error, TD_PROTOCOL_ERROR, "the header lacks \"session\"; say hello first");
    td_session *session = td_table_get(&server->routes, route->bytes, route->size);
    if (!session || !knows_secret(session, claim))
        return td_fail(error, TD_CONNECTION_LOST,
                       "the server does not know this session: its lease ran out, or the server "
                       "was restarted; connect again");
    /* An earlier grace may have put the next sweep later than this. */
    session->expiry = td_now() + session->lease;
    td_server_sweep_by(server, session->expiry);
    *out = session;
    return TD_OK;
}

void td_session_end(td_session *session) {
    session->ended = true;
    td_table_remove(&session->server->routes, session->route.bytes, session->route.size);
    LIST_REMOVE(session, link);
    for (size_t i = 0; i < session->jobs.capacity; i++)
        if (session->jobs.entries[i].key)
            td_job_cancel(session->jobs.entries[i].value);
    td_holdings_clear(session);
    td_session_collect(session);
}

void td_session_collect(td_session *session) {
    if (!session->ended || session->jobs.count > 0)
        return;
    td_table_free(&session->jobs);
    td_free(session);
}

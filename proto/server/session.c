/* A client's session: who may speak for it, and how long it lasts. */
#include "proto/server/job.h"

#include <math.h>
#include <sodium.h>

enum { SMALL_REPLY_BYTES = 64 << 10, RESERVE_BYTES = 8 << 20 };

/* The last part of a lease counts from when the server sees that the first is over. So a server
 * that was itself held up has time to read the renewals that are waiting. */
static const double LAST_PART = 0.25;

static void renew(td_session *session) {
    session->overdue = false;
    session->expiry = td_now() + session->lease * (1 - LAST_PART);
    td_server_sweep_by(session->server, session->expiry);
}

bool td_session_expired(td_session *session, double now) {
    if (now < session->expiry)
        return false;
    if (session->overdue)
        return true;
    session->overdue = true;
    session->expiry = now + session->lease * LAST_PART;
    return false;
}

static td_status admit(td_server *server, const td_user *user, td_error *error) {
    if (!user)
        return td_fail(error, TD_PERMISSION_DENIED, "the server does not allow this key");
    if (server->routes.count >= server->options.total_connections)
        return td_fail(error, TD_LIMIT_EXCEEDED, "the server has %zu clients, which is its limit",
                       server->routes.count);
    if (user->account && user->session_count >= user->limits.connections)
        return td_fail(error, TD_LIMIT_EXCEEDED, "this key has %zu clients, which is its limit",
                       user->session_count);
    return TD_OK;
}

static void free_session(td_session *session) {
    if (session->account != session->user->account)
        td_account_close(session->account);
    td_account_close(session->reserve);
    td_table_free(&session->jobs);
    td_free(session);
}

td_status td_session_open(td_server *server, const td_peer *peer, double lease, td_session **out,
                          td_error *error) {
    const td_route *route = &peer->route;
    td_session *session = td_table_get(&server->routes, route->bytes, route->size);
    if (session)
        td_session_end(session, "said hello again");
    td_user *user = td_users_find(&server->users, peer->identity);
    TD_TRY(admit(server, user, error));
    session = td_new(td_session, 1);
    if (!session)
        return td_out_of_memory(error);
    session->user = user;
    session->account = user->account
                           ? user->account
                           : td_account_open(server->account, user->limits.memory, "this client");
    session->reserve = td_account_open(NULL, RESERVE_BYTES, "this client's unread replies");
    if (!session->account || !session->reserve ||
        !td_table_put(&server->routes, route->bytes, route->size, session)) {
        free_session(session);
        return td_out_of_memory(error);
    }
    randombytes_buf(session->secret, sizeof session->secret);
    session->server = server;
    session->route = *route;
    session->lease = fmin(lease > 0 ? lease : server->options.lease, server->options.longest_lease);
    TAILQ_INIT(&session->ready);
    LIST_INSERT_HEAD(&server->sessions, session, link);
    user->session_count++;
    renew(session);
    td_log(&server->options, TD_LOG_INFO, "%s connected", user->name);
    *out = session;
    return TD_OK;
}

static bool speaks_for(const td_session *session, const td_peer *peer, const td_datum *claim) {
    return claim->size == sizeof session->secret &&
           sodium_memcmp(session->secret, claim->data, sizeof session->secret) == 0 &&
           td_users_find(&session->server->users, peer->identity) == session->user;
}

td_status td_session_find(td_server *server, const td_peer *peer, td_message *message,
                          td_session **out, td_error *error) {
    const td_datum *claim = td_get(message, &message->header, "session", TD_DATUM_BIN);
    TD_TRY(td_message_check(message, error));
    if (!claim)
        return td_fail(error, TD_PROTOCOL_ERROR, "the header lacks \"session\"; say hello first");
    td_session *session = td_table_get(&server->routes, peer->route.bytes, peer->route.size);
    if (!session || !speaks_for(session, peer, claim))
        return td_fail(error, TD_CONNECTION_LOST,
                       "the server does not know this session: its lease ran out, its key is no "
                       "longer allowed, or the server was restarted; connect again");
    renew(session);
    td_region_withdraw(session->region);
    *out = session;
    return TD_OK;
}

td_status td_session_charge_reply(td_session *session, td_writer *reply, td_error *error) {
    TD_TRY(td_writer_check(reply, error));
    if (reply->payer || td_writer_charge(reply, session->account))
        return TD_OK;
    /* A client that has no memory left must still be told so, and be able to free some. */
    td_status refusal = td_out_of_memory(error);
    if (td_writer_footprint(reply) > SMALL_REPLY_BYTES)
        return refusal;
    return td_writer_charge(reply, session->reserve) ? TD_OK : td_out_of_memory(error);
}

/* Giving its pages back can take a while. */
static void dispose_of_region(td_session *session) {
    td_litter *litter = session->region ? td_new(td_litter, 1) : NULL;
    if (litter) {
        litter->region = session->region;
        td_workers_dispose(session->server, litter);
    } else {
        td_region_release(session->region);
    }
    session->region = NULL;
}

void td_session_end(td_session *session, const char *reason) {
    td_log(&session->server->options, TD_LOG_INFO, "%s %s", session->user->name, reason);
    session->user->session_count--;
    session->ended = true;
    td_table_remove(&session->server->routes, session->route.bytes, session->route.size);
    LIST_REMOVE(session, link);
    for (size_t i = 0; i < session->jobs.capacity; i++)
        if (session->jobs.entries[i].key)
            td_job_cancel(session->jobs.entries[i].value, NULL);
    td_arrays_clear(session);
    td_modules_clear(session);
    dispose_of_region(session);
    td_parts_free(&session->parts);
    td_session_collect(session);
}

void td_session_collect(td_session *session) {
    if (session->ended && session->jobs.count == 0)
        free_session(session);
}

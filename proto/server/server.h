/* The server: one thread reads requests from all clients, and a pool of workers runs them. */
#ifndef TD_SERVER_SERVER_H
#define TD_SERVER_SERVER_H

#include "proto/server/settings.h"
#include "runtime/base/text.h"

typedef struct td_server td_server;

/* The texts of `options` must outlive the server. It does not listen yet. */
TD_MUST_USE td_status td_server_create(const td_server_options *options, td_server **out,
                                       td_error *error);

/* Call it before td_server_run. Appends the endpoint to `actual`, with the real port for "*". */
TD_MUST_USE td_status td_server_listen(td_server *server, const char *endpoint, td_text *actual,
                                       td_error *error);

/* Serves Prometheus metrics over HTTP at HOST:PORT, and appends their URL to `actual`. */
TD_MUST_USE td_status td_server_publish_metrics(td_server *server, const char *address,
                                                td_text *actual, td_error *error);

/* Serves on this thread until it has been stopped or has drained, then removes its socket files. */
void td_server_run(td_server *server);

/* These three are safe on any thread and in a signal handler. */
void td_server_stop(td_server *server);

/* Takes no new work, and stops once the rest is done or the time to drain is over. */
void td_server_drain(td_server *server);

/* Reads the allowed keys again. If the file has a mistake, the log says so and nothing changes. */
void td_server_reload(td_server *server);

/* Cancels all work and waits for it to end. Accepts NULL. */
void td_server_destroy(td_server *server);

#endif

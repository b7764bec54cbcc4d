/* The server: one thread reads requests from all clients, and a pool of workers runs them. */
#ifndef TD_SERVER_SERVER_H
#define TD_SERVER_SERVER_H

#include "runtime/base/text.h"

/* docs/protocol.md lists the defaults. */
typedef struct td_server_limits {
    size_t sessions;
    size_t pending_requests; /* of one session */
    size_t arrays;           /* of one session */
    size_t unread_replies;   /* of one session, which ends past this */
    size_t frame_bytes;
    size_t call_heap_bytes; /* for a call's strings, lists and frames */
    uint32_t call_depth;
    uint64_t budget; /* exec units of one call */
    double default_lease, longest_lease;
} td_server_limits;

td_server_limits td_server_default_limits(void);

typedef struct td_server_options {
    int threads;   /* of the cpu device; 0 is one for each core */
    bool insecure; /* allows endpoints that anybody can connect to */
    td_server_limits limits;
} td_server_options;

typedef struct td_server td_server;

TD_MUST_USE td_status td_server_create(const td_server_options *options, td_server **out,
                                       td_error *error);

/* Call it before td_server_run. Appends the endpoint to `actual`, with the real port for "*". */
TD_MUST_USE td_status td_server_listen(td_server *server, const char *endpoint, td_text *actual,
                                       td_error *error);

/* Serves on this thread until td_server_stop, then removes its socket files. */
void td_server_run(td_server *server);

/* Safe on any thread and in a signal handler. */
void td_server_stop(td_server *server);

/* Cancels all work and waits for it to end. Accepts NULL. */
void td_server_destroy(td_server *server);

#endif

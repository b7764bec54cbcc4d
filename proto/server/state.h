/* What the files of the server share.
 *
 * One lock guards the socket and everything here, except the parts of a job that are marked as its
 * worker's. Nothing that can wait is done under it. Functions need it held unless they say not. */
#ifndef TD_SERVER_STATE_H
#define TD_SERVER_STATE_H

#include "proto/server/foreign.h"
#include "proto/server/listen.h"
#include "proto/server/log.h"
#include "proto/server/order.h"
#include "proto/server/server.h"
#include "proto/server/signatures.h"
#include "proto/server/users.h"
#include "proto/wire/bell.h"
#include "proto/wire/parts.h"
#include "proto/wire/values.h"
#include "sched/jobs/jobs.h"

#include <pthread.h>

typedef struct td_job td_job;

/* Something whose end may wait for a device, and so is left to a worker. */
typedef struct td_litter {
    td_tensor *tensor;
    td_instance *instance;
    td_region *region;
    SLIST_ENTRY(td_litter) link;
} td_litter;

typedef struct td_session {
    td_server *server;
    td_user *user;
    td_account *account; /* its key's, or else its own */
    td_account *reserve; /* for small replies, when that is full */
    td_route route;
    td_region *region; /* NULL if it has none */
    td_parts parts;
    bool takes_parts;
    uint8_t secret[TD_WIRE_SESSION_BYTES];
    double lease, expiry; /* the latter ends the first part of the lease, or else the last */
    bool overdue;         /* it is in the last part */
    bool ended;           /* it is freed with its last job */

    td_table modules; /* hash to td_holding */
    LIST_HEAD(, td_resident) arrays;
    size_t array_count;

    td_table jobs; /* id to td_job */
    TAILQ_HEAD(, td_job) ready;
    size_t running;
    bool has_turn;
    TAILQ_ENTRY(td_session) turn;
    LIST_ENTRY(td_session) link;
} td_session;

typedef struct td_handle_slot {
    struct td_resident *array; /* NULL while free */
    uint64_t age;
    uint32_t next_free;
} td_handle_slot;

/* A socket with a thread of its own, which closes it when the context ends. */
typedef struct td_service {
    void *socket;
    pthread_t thread;
} td_service;

typedef struct td_server_counts {
    uint64_t calls, merged_calls, received_bytes, sent_bytes, refused_connections, expired_leases;
    uint64_t errors[TD_STATUS_COUNT];
    double work_seconds;
} td_server_counts;

/* The sender of a message. */
typedef struct td_peer {
    td_route route;
    char identity[sizeof(td_key)]; /* as the gate gave it */
} td_peer;

struct td_server {
    td_server_options options;
    td_engine *engine;
    td_foreign_table *foreign;
    td_trust trust; /* never changes, so it needs no lock */
    void *context, *socket;
    td_bell bell, listener_bell;
    TD_VECTOR(td_socket_file) files;
    td_service gate, metrics;
    td_key secret_key;   /* "" for none */
    td_account *account; /* the parent of all clients' */
    double started;
    atomic_bool stopping, drain_wanted, reload_wanted;

    atomic_int calls_running;
    _Atomic double last_call; /* when a worker last ran one */

    pthread_mutex_t opening; /* guards the opening of what is in the state folder */
    td_queue *queue;

    pthread_mutex_t lock;
    bool polling;      /* the reading thread waits for the bell */
    double next_sweep; /* for leases and deadlines */
    double sweep_rest; /* there is none before this time */

    struct td_worker *listener; /* an idle worker that waits for the socket too */
    bool listener_reads;        /* meanwhile the reading thread must not, to keep the order */
    pthread_cond_t listener_done;

    bool draining;
    size_t job_count;
    td_server_counts counts;

    td_users users;
    td_table routes; /* to td_session */
    LIST_HEAD(, td_session) sessions;
    td_table modules; /* hash to td_shared_module */
    TD_VECTOR(td_handle_slot) slots;
    uint32_t first_free; /* a slot's index plus 1, or 0 */
    uint64_t first_age;  /* random, so that another server's handles do not fit */
    td_table grants;     /* token to loan */
    td_table lines;      /* see order.h */

    td_table gatherings_by_key;
    LIST_HEAD(, td_gathering) gatherings;

    TAILQ_HEAD(, td_session) turns; /* of those with a job that may run now */
    SLIST_HEAD(, td_litter) litter;
    struct td_worker *workers, *idle;
    size_t worker_count, usual_workers, max_workers, max_running;
    double last_start; /* of a turn, or of a worker */
    double last_trim;  /* of the heap */
    bool watched;      /* the reading thread will call td_workers_relieve without being asked */
    bool retiring;
};

/* ---- server.c ---- */

/* Has the reading thread look at leases and deadlines no later than `time`. */
void td_server_sweep_by(td_server *server, double time);

/* For the listener, while the reading thread is polling: serves a message if there is one, and
 * leaves any more to that thread. Lets go of the lock meanwhile. */
void td_server_read_one(td_server *server);

/* These two send to a peer without waiting, and end its session if it is gone or reads nothing.
 * The first frees the writer, and fails only for a message that is unsound or cannot be paid for.
 */
TD_MUST_USE td_status td_server_send(td_server *server, const td_route *route, td_writer *writer,
                                     td_error *error);
void td_server_send_error(td_server *server, const td_route *route, uint64_t id,
                          const td_error *error);

/* Binds a new socket and starts `run` with the server as its argument. `actual` may be NULL. */
TD_MUST_USE td_status td_service_start(td_server *server, td_service *service, int type,
                                       const char *endpoint, void *(*run)(void *), td_text *actual,
                                       td_error *error);

/* ---- gate.c ---- */

TD_MUST_USE td_status td_gate_start(td_server *server, td_error *error);

/* ---- queue.c, both without the lock ---- */

TD_MUST_USE td_status td_server_state_folder(const td_server *server, td_text *out,
                                             td_error *error);

/* Sets server->queue, if that is still to do. */
TD_MUST_USE td_status td_server_open_queue(td_server *server, td_error *error);

/* ---- status.c ---- */

typedef struct td_metric {
    const char *name, *label, *help; /* `label` is NULL if it has just one sample */
} td_metric;

typedef struct td_sample {
    const td_metric *metric;
    char of[72]; /* the label's value */
    double value;
} td_sample;

typedef TD_VECTOR(td_sample) td_samples;

/* Appends the samples that `viewer` may see, or all for NULL, by metric. False without memory. */
TD_MUST_USE bool td_server_sample(td_server *server, const td_user *viewer, td_samples *out);

/* ---- requests.c ---- */

/* Answers an opened message or makes a job of it, which takes the message over. */
TD_MUST_USE td_status td_server_handle(td_server *server, const td_peer *peer, td_message *message,
                                       td_error *error);

/* ---- session.c ---- */

/* A `lease` of 0 is the default. Ends the session that had the route before. */
TD_MUST_USE td_status td_session_open(td_server *server, const td_peer *peer, double lease,
                                      td_session **out, td_error *error);

/* Checks the message's secret, and renews the lease. */
TD_MUST_USE td_status td_session_find(td_server *server, const td_peer *peer, td_message *message,
                                      td_session **out, td_error *error);

/* Whether the whole lease has run out. Call it at `expiry`, which it may move. */
bool td_session_expired(td_session *session, double now);

/* Checks a finished reply, and charges it to the session until it has left. Repeatable. */
TD_MUST_USE td_status td_session_charge_reply(td_session *session, td_writer *reply,
                                              td_error *error);

/* Cancels its jobs and lets go of all that it holds. Unless it has jobs, it is freed. `reason` is
 * for the log. */
void td_session_end(td_session *session, const char *reason);

/* Frees it if it has ended and has no jobs. */
void td_session_collect(td_session *session);

/* ---- modules.c: by hash in hexadecimal ---- */

/* Counts one more load by the session. If the server lacks the module, takes over *fresh and sets
 * it to NULL; with no `fresh` that is TD_NOT_FOUND. */
TD_MUST_USE td_status td_module_hold(td_session *session, const char *hash, td_instance **fresh,
                                     td_instance **out, td_error *error);

/* Only a module that the session has loaded. */
TD_MUST_USE td_status td_module_held(td_session *session, const char *hash, td_instance **out,
                                     td_error *error);

/* Undoes one td_module_hold. */
void td_module_unhold(td_session *session, const char *hash);

void td_modules_clear(td_session *session);

#endif

/* What the files of the client library share: the connection and the requests on it.
 *
 * No thread reads replies on others' behalf unless it is waiting itself: the first waiter reads the
 * socket and the rest sleep. A keeper thread only renews the lease and notices a lost server. */
#ifndef TD_CLIENT_CONNECTION_H
#define TD_CLIENT_CONNECTION_H

#include "proto/client/private.h"
#include "proto/wire/bell.h"
#include "proto/wire/keys.h"
#include "proto/wire/parts.h"
#include "proto/wire/values.h"
#include "runtime/base/table.h"

#include <pthread.h>
#include <semaphore.h>
#include <sys/queue.h>

struct td_request {
    td_loan loan; /* of the caller's tensors; first, so that it leads back here */
    sem_t returned;
    td_client *client;
    uint64_t id;
    unsigned generation; /* of the process that made it */
    uint64_t serial;     /* of the session that its header names */

    /* Under the client's lock. */
    bool finished, answered, settled, listed;
    td_message reply;
    TD_VECTOR(td_output) output;
    size_t output_taken;
    td_arena output_texts;
    void *tag;
    TAILQ_ENTRY(td_request) link; /* in `watched`, if listed */

    /* Under `reading`, once finished. */
    pthread_mutex_t reading;
    bool read;
    td_result result;
    TD_VECTOR(void *) elements;
};

struct td_client {
    atomic_size_t references; /* the user's, and one for each module and request */
    atomic_uint_fast64_t last_id;
    atomic_uint generation;    /* of the process whose locks and sockets these are */
    td_client_options options; /* its texts are in `texts` */
    td_key key, server_key;    /* "" for none */

    pthread_mutex_t opening; /* guards these, and is taken before `lock` */
    td_arena texts;
    td_private_server server;
    void *context, *monitor;
    struct {
        pthread_t thread;
        bool running;
    } keeper;
    double failed_at; /* when the last attempt to connect did, with `failure` */
    td_error failure;
    bool closed;

    const char *_Atomic endpoint;
    atomic_int server_pid;
    /* Numbers the session while there is one, and is 0 otherwise. Changes under the lock. */
    atomic_uint_fast64_t serial;

    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t changed;
    td_bell bell;
    void *socket;     /* NULL once the connection has ended */
    char ending[512]; /* why it has */
    uint8_t session[TD_WIRE_SESSION_BYTES];
    double lease;
    uint64_t message_size; /* the most that the server takes */
    td_region *region;     /* NULL if the session has none */
    td_parts parts;
    bool has_reader;
    td_table pending; /* id to td_request */
    TAILQ_HEAD(, td_request) watched;
};

/* ---- client.c ---- */

td_client *td_client_retain(td_client *client);
void td_client_release(td_client *client);

/* Changes in the child of a fork, where inherited locks and sockets must not be touched. */
unsigned td_process_generation(void);

/* Connects, unless there is a session or the client has been closed. */
TD_MUST_USE td_status td_client_ensure_session(td_client *client, td_error *error);

/* ---- connection.c, with `opening` held ---- */

/* Makes a socket and a session at client->endpoint. Close it even after a failure. */
TD_MUST_USE td_status td_connection_open(td_client *client, double timeout, td_error *error);
void td_connection_close(td_client *client);

/* ---- request.c ---- */

/* Sends an operation with no reply and one field, which is `text` or else `number`, if there is a
 * session. Without one there is nothing left to give back. */
TD_MUST_USE td_status td_client_notify(td_client *client, const char *operation, const char *key,
                                       const char *text, uint64_t number, td_error *error);

/* Makes a request and starts its header, connecting first if need be. td_request_send must follow.
 */
TD_MUST_USE td_status td_request_start(td_client *client, const char *operation, td_request **out,
                                       td_writer *writer, td_error *error);

/* The same on the connection as it is. */
TD_MUST_USE td_status td_request_create(td_client *client, const char *operation, td_request **out,
                                        td_writer *writer, td_error *error);

/* Frees the writer. On failure it releases the request too, and sets it to NULL. */
TD_MUST_USE td_status td_request_send(td_request **request, td_writer *writer, td_error *error);

/* Waits for the reply and fails if that is an error. */
TD_MUST_USE td_status td_request_reply(td_request *request, td_error *error);

/* ---- With the lock held ---- */

/* Starts the header of a request. With id 0 it gets no reply. */
td_writer td_client_writer(const td_client *client, const char *operation, uint64_t id);

/* Leaves the writer to the caller. */
TD_MUST_USE td_status td_connection_send(td_client *client, td_writer *writer, td_error *error);

/* Hands the replies that have arrived to their requests. */
void td_connection_read(td_client *client);

/* Closes the socket and fails the pending requests. `reason` follows "the server at ENDPOINT". */
void td_connection_end(td_client *client, const char *reason);

#endif

/* What the files of the client library share: the connection and the requests on it.
 *
 * No thread reads replies on others' behalf unless it is waiting itself: the first waiter reads the
 * socket and the rest sleep. A keeper thread only renews the lease and notices a lost server. */
#ifndef TD_CLIENT_CONNECTION_H
#define TD_CLIENT_CONNECTION_H

#include "proto/client/private.h"
#include "proto/wire/bell.h"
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

    /* Under the client's lock. */
    bool finished, answered, settled, listed;
    td_message reply;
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
    unsigned generation; /* of the process that connected */
    char *endpoint;
    td_private_server server;
    uint8_t session[TD_WIRE_SESSION_BYTES];
    double lease;
    td_bell bell;

    pthread_mutex_t closing; /* guards these three */
    void *context, *monitor;
    struct {
        pthread_t thread;
        bool running;
    } keeper;

    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t changed;
    void *socket;     /* NULL once the connection has ended */
    char ending[512]; /* why it has */
    bool has_reader;
    td_table pending; /* id to td_request */
    TAILQ_HEAD(, td_request) watched;
};

td_client *td_client_retain(td_client *client);
void td_client_release(td_client *client);

/* True in the child of a fork, where the client's locks and sockets must not be touched. */
bool td_client_is_inherited(const td_client *client);

/* Starts the header of a request. With id 0 it gets no reply. */
td_writer td_client_writer(const td_client *client, const char *operation, uint64_t id);

/* Sends a message that gets no reply, and frees the writer. */
TD_MUST_USE td_status td_client_notify(td_client *client, td_writer *writer, td_error *error);

/* Makes a request and starts its header. td_request_send must follow. */
TD_MUST_USE td_status td_request_start(td_client *client, const char *operation, td_request **out,
                                       td_writer *writer, td_error *error);

/* Frees the writer. On failure it releases the request too, and sets it to NULL. */
TD_MUST_USE td_status td_request_send(td_request **request, td_writer *writer, td_error *error);

/* Waits for the reply and fails if that is an error. */
TD_MUST_USE td_status td_request_reply(td_request *request, td_error *error);

/* ---- With the lock held ---- */

/* Leaves the writer to the caller. */
TD_MUST_USE td_status td_connection_send(td_client *client, td_writer *writer, td_error *error);

/* Hands the replies that have arrived to their requests. */
void td_connection_read(td_client *client);

/* Closes the socket and fails the pending requests. `reason` follows "the server at ENDPOINT". */
void td_connection_end(td_client *client, const char *reason);

#endif

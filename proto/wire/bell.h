/* Waiting for a ZeroMQ socket that threads share under a lock.
 *
 * The socket's descriptor signals only a change, and any call on the socket may use that signal up.
 * So whoever touches the socket while another thread waits for it must relay the signal. */
#ifndef TD_WIRE_BELL_H
#define TD_WIRE_BELL_H

#include "runtime/base/error.h"

typedef struct td_bell {
    int socket_fd, event_fd;
    int epoll_fd; /* 0 unless it is exclusive */
} td_bell;

/* Opens a zeroed bell, or moves an open one to another socket. */
TD_MUST_USE td_status td_bell_attach(td_bell *bell, void *socket, td_error *error);

/* Opens a zeroed bell as one of several on a socket. A signal wakes only one waiter, that of the
 * earliest such bell. Whoever it wakes must read the socket or relay the signal. */
TD_MUST_USE td_status td_bell_attach_exclusive(td_bell *bell, void *socket, td_error *error);

/* Accepts a zeroed bell. */
void td_bell_close(td_bell *bell);

/* Safe in a signal handler. */
void td_bell_ring(const td_bell *bell);

/* Rings if the socket has a message. Call it with the lock held. */
void td_bell_relay(const td_bell *bell, void *socket);

/* Call it without the lock, after a receive found nothing. Returns by `deadline`, which is by
 * td_now and may be infinite, or sooner and perhaps for no reason. */
void td_bell_wait(const td_bell *bell, double deadline);

#endif

/* A socket's descriptor and an eventfd, polled together. */
#include "proto/wire/bell.h"

#include "runtime/base/stop.h"

#include <errno.h>
#include <math.h>
#include <poll.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <unistd.h>
#include <zmq.h>

td_status td_bell_attach(td_bell *bell, void *socket, td_error *error) {
    td_bell moved = *bell;
    size_t size = sizeof moved.socket_fd;
    if (zmq_getsockopt(socket, ZMQ_FD, &moved.socket_fd, &size) ||
        (bell->event_fd == bell->socket_fd &&
         (moved.event_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) < 0))
        return td_fail(error, TD_IO_ERROR, "cannot make a descriptor: %s", strerror(errno));
    *bell = moved;
    return TD_OK;
}

static bool watch(const td_bell *bell, int file, uint32_t events) {
    return !epoll_ctl(bell->epoll_fd, EPOLL_CTL_ADD, file,
                      &(struct epoll_event){events, {.fd = file}});
}

td_status td_bell_attach_exclusive(td_bell *bell, void *socket, td_error *error) {
    TD_TRY(td_bell_attach(bell, socket, error));
    bell->epoll_fd = epoll_create1(EPOLL_CLOEXEC);
    if (bell->epoll_fd < 0 || !watch(bell, bell->socket_fd, EPOLLIN | EPOLLEXCLUSIVE) ||
        !watch(bell, bell->event_fd, EPOLLIN))
        return td_fail(error, TD_IO_ERROR, "cannot make a descriptor: %s", strerror(errno));
    return TD_OK;
}

void td_bell_close(td_bell *bell) {
    if (bell->epoll_fd > 0)
        close(bell->epoll_fd);
    if (bell->event_fd != bell->socket_fd)
        close(bell->event_fd);
    *bell = (td_bell){0};
}

void td_bell_ring(const td_bell *bell) {
    eventfd_write(bell->event_fd, 1);
}

void td_bell_relay(const td_bell *bell, void *socket) {
    int events = 0;
    size_t size = sizeof events;
    if (zmq_getsockopt(socket, ZMQ_EVENTS, &events, &size) || events & ZMQ_POLLIN)
        td_bell_ring(bell);
}

/* True if it has been rung. */
static bool wait_for(const td_bell *bell, int milliseconds) {
    if (!bell->epoll_fd) {
        struct pollfd watched[] = {{bell->socket_fd, POLLIN}, {bell->event_fd, POLLIN}};
        return poll(watched, 2, milliseconds) > 0 && watched[1].revents;
    }
    struct epoll_event events[2];
    int count = epoll_wait(bell->epoll_fd, events, 2, milliseconds);
    return count == 2 || (count == 1 && events->data.fd == bell->event_fd);
}

void td_bell_wait(const td_bell *bell, double deadline) {
    int milliseconds = -1;
    if (!isinf(deadline))
        milliseconds = (int)ceil(fmin(fmax(deadline - td_now(), 0), 1e6) * 1e3);
    eventfd_t rings;
    if (wait_for(bell, milliseconds))
        eventfd_read(bell->event_fd, &rings);
}

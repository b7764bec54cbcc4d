/* libzmq would make an ipc socket with the umask's permissions, and would unlink a running server's
 * to do so. So the socket is made here and handed over. */
#include "proto/server/listen.h"

#include "proto/server/users.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>
#include <zmq.h>

enum { BACKLOG = 1024, LOCK_ATTEMPTS = 100, LOCK_PAUSE_MICROSECONDS = 5000 };

static int unix_socket(void) {
    return socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
}

static td_status system_failure(td_error *error) {
    return td_fail(error, TD_IO_ERROR, "%s", zmq_strerror(errno));
}

static td_status remove_stale(const struct sockaddr_un *address, td_error *error) {
    struct stat status;
    if (lstat(address->sun_path, &status))
        return TD_OK;
    if (!S_ISSOCK(status.st_mode))
        return td_fail(error, TD_IO_ERROR, "a file that is no socket is in the way");
    int probe = unix_socket();
    if (probe < 0)
        return system_failure(error);
    int failure = connect(probe, (const struct sockaddr *)address, sizeof *address) ? errno : 0;
    close(probe);
    if (failure == 0 || failure == EAGAIN)
        return td_fail(error, TD_IO_ERROR, "another server is already listening there");
    errno = failure;
    return failure != ECONNREFUSED || unlink(address->sun_path) ? system_failure(error) : TD_OK;
}

/* Two servers that start together must not take each other's socket for a stale one. Anybody can
 * hold this lock, so the wait for it is short. Returns a descriptor to close, or -1. */
static int lock_folder(struct sockaddr_un address) {
    int folder = open(dirname(address.sun_path), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    for (int i = 0; folder >= 0 && i < LOCK_ATTEMPTS && flock(folder, LOCK_EX | LOCK_NB); i++)
        usleep(LOCK_PAUSE_MICROSECONDS);
    return folder;
}

static td_status make_file(int listener, const struct sockaddr_un *address, td_socket_file *file,
                           td_error *error) {
    TD_TRY(remove_stale(address, error));
    /* On Linux the file takes the socket's mode, so it is never open to others. */
    struct stat status;
    if (fchmod(listener, S_IRUSR | S_IWUSR) ||
        bind(listener, (const struct sockaddr *)address, sizeof *address) ||
        lstat(address->sun_path, &status))
        return system_failure(error);
    *file = (td_socket_file){.device = status.st_dev, .inode = status.st_ino};
    memcpy(file->path, address->sun_path, sizeof file->path);
    return listen(listener, BACKLOG) ? system_failure(error) : TD_OK;
}

/* With a `listener` of -1, libzmq makes its own. */
static td_status bind_to(void *socket, const char *endpoint, int listener, td_error *error) {
    int ipv6 = strchr(endpoint, '[') != NULL, backlog = BACKLOG;
    zmq_setsockopt(socket, ZMQ_IPV6, &ipv6, sizeof ipv6);
    zmq_setsockopt(socket, ZMQ_BACKLOG, &backlog, sizeof backlog);
    zmq_setsockopt(socket, ZMQ_USE_FD, &listener, sizeof listener);
    return zmq_bind(socket, endpoint) ? system_failure(error) : TD_OK;
}

static td_status listen_on_file(void *socket, const char *endpoint, td_socket_file *file,
                                td_error *error) {
    const char *path = endpoint + strlen("ipc://");
    struct sockaddr_un address = {AF_UNIX};
    if (!*path || strchr("@*", *path) || strlen(path) >= sizeof address.sun_path)
        return td_fail(error, TD_INVALID_ARGUMENT,
                       "an ipc endpoint needs the path of a file, of at most %zu bytes",
                       sizeof address.sun_path - 1);
    memcpy(address.sun_path, path, strlen(path) + 1);
    int listener = unix_socket();
    if (listener < 0)
        return system_failure(error);
    int folder = lock_folder(address);
    td_status status = make_file(listener, &address, file, error);
    if (folder >= 0)
        close(folder);
    if (status == TD_OK)
        status = bind_to(socket, endpoint, listener, error);
    if (status != TD_OK)
        close(listener);
    return status;
}

static td_status listen_on_port(void *socket, const char *endpoint, td_text *actual,
                                td_error *error) {
    static const char localhost[] = "tcp://localhost:"; /* libzmq resolves no names when binding */
    const char *port = strrchr(endpoint, ':') + 1;
    char *end, name[256];
    unsigned long number = strtoul(port, &end, 10); /* libzmq would wrap it */
    if (strcmp(port, "*") != 0 && (*end || end == port || number > UINT16_MAX))
        return td_fail(error, TD_INVALID_ARGUMENT,
                       "a tcp endpoint ends in a port up to 65535, or * for any");
    if (!strncmp(endpoint, localhost, strlen(localhost))) {
        snprintf(name, sizeof name, "tcp://127.0.0.1:%s", port);
        endpoint = name;
    }
    TD_TRY(bind_to(socket, endpoint, -1, error));
    size_t size = sizeof name;
    if (zmq_getsockopt(socket, ZMQ_LAST_ENDPOINT, name, &size))
        return system_failure(error);
    td_text_print(actual, "%s", name);
    return TD_OK;
}

td_status td_bind(void *socket, const char *endpoint, td_text *actual, td_error *error) {
    if (strncmp(endpoint, "tcp://", 6) != 0)
        return bind_to(socket, endpoint, -1, error);
    TD_TRY(listen_on_port(socket, endpoint, actual, error));
    return td_text_check(actual, error);
}

/* An endpoint keeps the options that the socket had when it was bound. */
static td_status guard(void *socket, const char *domain, const td_key *key, td_error *error) {
    int keyed = key != NULL;
    if (zmq_setsockopt(socket, ZMQ_ZAP_DOMAIN, domain, strlen(domain)) ||
        (key && zmq_setsockopt(socket, ZMQ_CURVE_SECRETKEY, key->text, sizeof key->text)) ||
        zmq_setsockopt(socket, ZMQ_CURVE_SERVER, &keyed, sizeof keyed))
        return system_failure(error);
    return TD_OK;
}

static td_status listen_guarded(void *socket, const char *endpoint, const td_key *key,
                                bool insecure, td_socket_file *file, td_text *actual,
                                td_error *error) {
    if (!strncmp(endpoint, "ipc://", 6)) {
        td_text_print(actual, "%s", endpoint);
        TD_TRY(guard(socket, TD_OWNER, NULL, error));
        return listen_on_file(socket, endpoint, file, error);
    }
    if (strncmp(endpoint, "tcp://", 6) != 0)
        return td_fail(error, TD_INVALID_ARGUMENT, "an endpoint is ipc://PATH or tcp://HOST:PORT");
    if (*key->text)
        TD_TRY(guard(socket, TD_KEYED_DOMAIN, key, error));
    else if (insecure)
        TD_TRY(guard(socket, TD_ANONYMOUS, NULL, error));
    else
        return td_fail(error, TD_PERMISSION_DENIED,
                       "TCP needs keys: make them with `tensord keygen`, and pass --key and "
                       "--allowed-keys. With --insecure, anybody who can reach the port could use "
                       "the server and read its traffic");
    return listen_on_port(socket, endpoint, actual, error);
}

td_status td_listen(void *socket, const char *endpoint, const td_key *key, bool insecure,
                    td_socket_file *file, td_text *actual, td_error *error) {
    *file = (td_socket_file){0};
    td_status status = listen_guarded(socket, endpoint, key, insecure, file, actual, error);
    if (status != TD_OK)
        td_error_prepend(error, "cannot listen on %s: ", endpoint);
    return status == TD_OK ? td_text_check(actual, error) : status;
}

void td_socket_file_remove(td_socket_file *file) {
    struct stat status;
    if (*file->path && !lstat(file->path, &status) && status.st_dev == file->device &&
        status.st_ino == file->inode)
        unlink(file->path);
    *file->path = 0;
}

td_status td_default_endpoint(td_text *out, td_error *error) {
    const char *folder = getenv("XDG_RUNTIME_DIR");
    char fallback[32];
    if (!folder || *folder != '/') {
        snprintf(fallback, sizeof fallback, "/tmp/tensord-%u", geteuid());
        folder = fallback;
        /* Whoever else could write here could put their own server in this one's place. */
        struct stat status;
        if ((mkdir(folder, S_IRWXU) && errno != EEXIST) || lstat(folder, &status) ||
            !S_ISDIR(status.st_mode) || status.st_uid != geteuid() ||
            status.st_mode & (S_IWGRP | S_IWOTH))
            return td_fail(error, TD_PERMISSION_DENIED,
                           "%s is not a folder of this user's alone; pass --listen", folder);
    }
    td_text_print(out, "ipc://%s/tensord.sock", folder);
    return td_text_check(out, error);
}

/* `tensord serve`, also as the private server of a client. */
#include "proto/cli/command.h"
#include "proto/server/listen.h"
#include "proto/server/server.h"

#include <malloc.h>
#include <poll.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { EXIT_SECONDS = 5, SOCKET_FOLDER_BYTES = 90, PARENT_POLL_MILLISECONDS = 200 };
static const double FOR_EVER = 1e9;

static td_server *_Atomic running;
static atomic_bool stop_wanted;

static void stop(int number) {
    (void)number;
    stop_wanted = true;
    td_server *server = running;
    if (server)
        td_server_stop(server);
}

/* PR_SET_PDEATHSIG would fire when the client's thread ends, and a pipe would stay open in its
 * forks. A pidfd follows the process itself. */
static void *watch_parent(void *argument) {
    pid_t parent = *(const pid_t *)argument;
    struct pollfd ended = {(int)syscall(SYS_pidfd_open, parent, 0), POLLIN};
    while (getppid() == parent &&
           poll(&ended, 1, ended.fd < 0 ? PARENT_POLL_MILLISECONDS : -1) <= 0)
        continue;
    kill(getpid(), SIGTERM);
    return NULL;
}

static td_status adopt_parent(pid_t pid, td_text *folder, td_error *error) {
    static pid_t parent;
    parent = pid;
    closefrom(STDERR_FILENO + 1); /* the client's files must close when it closes them */
    pthread_t watcher;
    int failure = pthread_create(&watcher, NULL, watch_parent, &parent);
    if (failure)
        return td_fail(error, TD_LIMIT_EXCEEDED, "cannot start a thread: %s", strerror(failure));
    pthread_detach(watcher);
    return td_temporary_folder(SOCKET_FOLDER_BYTES, folder, error);
}

/* Says nothing until all endpoints are bound. */
static td_status announce(td_server *server, const char *const *endpoints, size_t count,
                          td_error *error) {
    td_text lines = {0};
    td_status status = TD_OK;
    for (size_t i = 0; i < count && status == TD_OK; i++) {
        td_text_print(&lines, "%slistening on ", i ? "\n" : "");
        status = td_server_listen(server, endpoints[i], &lines, error);
    }
    if (status == TD_OK)
        dprintf(STDOUT_FILENO, "%s\n", lines.data);
    td_text_free(&lines);
    return status;
}

static td_status listen_all(td_server *server, const td_command_line *line, const char *folder,
                            td_error *error) {
    if (line->listen.count > 0)
        return announce(server, line->listen.items, line->listen.count, error);
    td_text endpoint = {0};
    if (folder)
        td_text_print(&endpoint, "ipc://%s/socket", folder);
    td_status status =
        folder ? td_text_check(&endpoint, error) : td_default_endpoint(&endpoint, error);
    if (status == TD_OK)
        status = announce(server, &(const char *){endpoint.data}, 1, error);
    td_text_free(&endpoint);
    return status;
}

static void prepare_process(void) {
    struct sigaction action = {.sa_handler = stop, .sa_flags = SA_RESTART};
    sigaction(SIGTERM, &action, NULL);
    sigaction(SIGINT, &action, NULL);
    signal(SIGPIPE, SIG_IGN);
    /* Frames come and go by the megabyte, and memory that goes back to the system returns slowly.
     */
    mallopt(M_MMAP_THRESHOLD, 4 << 20);
    mallopt(M_TRIM_THRESHOLD, 64 << 20);
}

td_status td_serve_command(td_command_line *line, td_error *error) {
    td_server_options options = {(int)line->threads, line->insecure, td_server_default_limits()};
    td_text folder = {0};
    td_server *server = NULL;
    td_status status = TD_OK;
    prepare_process();
    if (line->parent) {
        options.limits.longest_lease = FOR_EVER;
        status = adopt_parent((pid_t)line->parent, &folder, error);
    }
    if (status == TD_OK)
        status = td_server_create(&options, &server, error);
    if (status == TD_OK)
        status = listen_all(server, line, folder.data, error);
    if (line->parent && status != TD_OK)
        dprintf(STDOUT_FILENO, "%s\n", error->message);
    if (line->parent)
        dup2(STDERR_FILENO, STDOUT_FILENO); /* the client reads one line */
    running = server;
    if (status == TD_OK) {
        if (stop_wanted)
            td_server_stop(server);
        td_server_run(server);
    }
    running = NULL;
    if (folder.data)
        rmdir(folder.data);
    alarm(EXIT_SECONDS); /* in case a device never gives its worker back */
    td_server_destroy(server);
    td_text_free(&folder);
    return status;
}

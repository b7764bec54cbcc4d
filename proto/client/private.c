/* Starts and stops a private server. */
#include "proto/client/private.h"

#include "runtime/base/file.h"
#include "runtime/base/stop.h"

#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { EXIT_SECONDS = 3 };

/* Returns 0 or an errno. */
static int spawn(const char *program, int threads, int output, pid_t *out) {
    char parent[16], thread_count[16];
    snprintf(parent, sizeof parent, "%d", getpid());
    snprintf(thread_count, sizeof thread_count, "%d", threads);
    const char *arguments[] = {program, "serve", "--private", parent, "--threads", thread_count, 0};

    posix_spawn_file_actions_t files;
    posix_spawn_file_actions_init(&files);
    int failure = posix_spawn_file_actions_adddup2(&files, output, STDOUT_FILENO);
    if (!failure)
        failure = posix_spawn_file_actions_addopen(&files, STDIN_FILENO, "/dev/null", O_RDONLY, 0);

    /* In a session of its own, the terminal's Ctrl-C does not reach it. */
    posix_spawnattr_t attributes;
    sigset_t none, all;
    sigemptyset(&none);
    sigfillset(&all);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawnattr_setsigdefault(&attributes, &all);
    posix_spawnattr_setflags(&attributes,
                             POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);
    if (!failure)
        failure = posix_spawnp(out, program, &files, &attributes, (char **)arguments, environ);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&files);
    return failure;
}

/* The server's first line says where it listens, or else why it does not. */
static td_status await_endpoint(int input, const char *program, double timeout,
                                td_private_server *server, td_error *error) {
    static const char ready[] = "listening on ipc://";
    char line[1024] = "";
    double deadline = td_now() + timeout;
    for (size_t size = 0; !strchr(line, '\n') && size < sizeof line - 1;) {
        double left = deadline - td_now();
        if (left <= 0)
            return td_fail(error, TD_CONNECTION_LOST, "the server %s did not start within %g s",
                           program, timeout);
        if (poll(&(struct pollfd){input, POLLIN}, 1, (int)ceil(fmin(left, 60) * 1e3)) <= 0)
            continue;
        ssize_t got = read(input, line + size, sizeof line - 1 - size);
        if (got == 0 || (got < 0 && errno != EINTR))
            break;
        size += (size_t)TD_MAX(got, 0);
    }
    line[strcspn(line, "\n")] = 0;
    const char *endpoint = line + strlen("listening on ");
    if (strncmp(line, ready, strlen(ready)) != 0 || strlen(endpoint) >= sizeof server->endpoint)
        return td_fail(error, TD_CONNECTION_LOST, "the server %s did not start: %s", program,
                       *line ? line : "it exited at once");
    memcpy(server->endpoint, endpoint, strlen(endpoint) + 1);
    return TD_OK;
}

static td_status start(const char *program, const td_client_options *options,
                       td_private_server *server, td_error *error) {
    int ends[2];
    if (pipe2(ends, O_CLOEXEC))
        return td_fail(error, TD_IO_ERROR, "cannot make a pipe: %s", strerror(errno));
    int failure = spawn(program, options->threads, ends[1], &server->pid);
    close(ends[1]);
    server->running = !failure;
    td_status status =
        failure ? td_fail(error, TD_CONNECTION_LOST,
                          "cannot start the server %s: %s; install tensord, or give the endpoint "
                          "of a running server",
                          program, strerror(failure))
                : await_endpoint(ends[0], program, options->timeout, server, error);
    close(ends[0]);
    return status;
}

td_status td_private_server_start(const td_client_options *options, td_private_server *out,
                                  td_error *error) {
    td_text beside = {0};
    td_error ignored;
    const char *program = options->program;
    if (!program) {
        bool found = td_program_neighbour("tensord", &beside, &ignored) == TD_OK &&
                     access(beside.data, X_OK) == 0;
        program = found ? beside.data : "tensord";
    }
    td_status status = start(program, options, out, error);
    td_text_free(&beside);
    return status;
}

/* False too if the program reaps its children itself: the id may then be another process's. */
static bool is_alive(pid_t pid) {
    return waitpid(pid, NULL, WNOHANG) == 0;
}

void td_private_server_stop(td_private_server *server) {
    if (!server->running)
        return;
    server->running = false;
    bool alive = is_alive(server->pid) && kill(server->pid, SIGTERM) == 0;
    for (double deadline = td_now() + EXIT_SECONDS; alive; alive = is_alive(server->pid)) {
        if (td_now() > deadline)
            kill(server->pid, SIGKILL);
        usleep(500);
    }
    if (!*server->endpoint)
        return;
    /* A server that was killed has left these behind. */
    char *path = server->endpoint + strlen("ipc://"), *slash = strrchr(path, '/');
    if (unlink(path) == 0 && slash) {
        *slash = 0;
        rmdir(path);
    }
}

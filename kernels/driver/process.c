/* Starting a device program, exchanging packets with it, and ending it. */
#include "kernels/driver/process.h"

#include "runtime/base/file.h"

#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#define DEFAULT_GRACE_SECONDS 20.0
#define EXIT_SECONDS 10.0
#define LEAST_SILENT_SECONDS 3.0
#define POLL_MILLISECONDS 50
#define FIRST_FREE_DESCRIPTOR (TD_WINDOW_DESCRIPTOR + 1)

/* Moves a descriptor clear of the numbers that the child's are given. Passes -1 on. */
static int move_up(int descriptor) {
    if (descriptor < 0 || descriptor >= FIRST_FREE_DESCRIPTOR)
        return descriptor;
    int moved = fcntl(descriptor, F_DUPFD_CLOEXEC, FIRST_FREE_DESCRIPTOR);
    close(descriptor);
    return moved;
}

static bool arrange_descriptors(posix_spawn_file_actions_t *actions, int socket, int window) {
    /* If we were started without standard error, its number may stand for a private file. */
    bool has_stderr = fcntl(STDERR_FILENO, F_GETFD) == 0;
    return !posix_spawn_file_actions_addopen(actions, STDIN_FILENO, "/dev/null", O_RDWR, 0) &&
           (has_stderr ||
            !posix_spawn_file_actions_adddup2(actions, STDIN_FILENO, STDERR_FILENO)) &&
           !posix_spawn_file_actions_adddup2(actions, STDERR_FILENO, STDOUT_FILENO) &&
           !posix_spawn_file_actions_adddup2(actions, socket, TD_SOCKET_DESCRIPTOR) &&
           !posix_spawn_file_actions_adddup2(actions, window, TD_WINDOW_DESCRIPTOR) &&
           !posix_spawn_file_actions_addclosefrom_np(actions, FIRST_FREE_DESCRIPTOR);
}

/* Returns an errno value. A session of its own keeps the terminal's signals from the child. */
static int spawn(char *path, int socket, int window, pid_t *out) {
    posix_spawnattr_t attributes;
    posix_spawnattr_init(&attributes);
    sigset_t signals;
    sigemptyset(&signals);
    posix_spawnattr_setsigmask(&attributes, &signals);
    sigfillset(&signals);
    posix_spawnattr_setsigdefault(&attributes, &signals);
    posix_spawnattr_setflags(&attributes,
                             POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    char *arguments[] = {path, TD_DRIVER_PROTOCOL, NULL};
    int cause = arrange_descriptors(&actions, socket, window)
                    ? posix_spawn(out, path, &actions, &attributes, arguments, environ)
                    : ENOMEM;
    posix_spawn_file_actions_destroy(&actions);
    posix_spawnattr_destroy(&attributes);
    return cause;
}

/* The seals keep the child from making our mapping fault. */
static bool map_window(td_process *process, int file) {
    if (file < 0 || ftruncate(file, TD_SHARED_BYTES) ||
        fcntl(file, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL))
        return false;
    void *window = mmap(NULL, TD_SHARED_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    process->window = window == MAP_FAILED ? NULL : window;
    return process->window;
}

static td_status connect_and_spawn(td_process *process, char *path, td_error *error) {
    int ends[2] = {-1, -1};
    int window = move_up(memfd_create("tensord-window", MFD_CLOEXEC | MFD_ALLOW_SEALING));
    bool ready =
        map_window(process, window) && !socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends);
    process->socket = move_up(ends[0]);
    int theirs = move_up(ends[1]);
    int cause = ready && process->socket >= 0 && theirs >= 0
                    ? spawn(path, theirs, window, &process->id)
                    : errno;
    if (theirs >= 0)
        close(theirs);
    if (window >= 0)
        close(window);
    if (cause == ENOENT)
        return td_fail(error, TD_NOT_FOUND, "%s is missing", path);
    errno = cause;
    return cause ? td_file_fail("start", path, error) : TD_OK;
}

td_status td_process_start(td_process *process, const char *program, td_error *error) {
    *process = (td_process){.program = program, .socket = -1};
    td_text path = {0};
    td_status status = td_program_neighbour(program, &path, error);
    if (!status)
        status = connect_and_spawn(process, path.data, error);
    td_text_free(&path);
    atomic_store(&process->lost, status != TD_OK);
    return status;
}

/* The wait is bounded because a process inside a hung kernel driver outlasts even SIGKILL. */
static bool reap(td_process *process, double seconds) {
    for (double end = td_now() + seconds; process->id; usleep(1000)) {
        if (waitpid(process->id, &process->ending, WNOHANG))
            process->id = 0;
        else if (td_now() >= end)
            return false;
    }
    return true;
}

/* Gives the program `seconds` to exit by itself. Its group includes any linker that it runs. */
static void end(td_process *process, double seconds) {
    atomic_store(&process->lost, true);
    if (!reap(process, seconds) && !process->killed) {
        process->killed = true;
        kill(-process->id, SIGKILL);
        reap(process, EXIT_SECONDS);
    }
}

td_status td_process_abandon(td_process *process, const char *reason, td_error *error) {
    end(process, 0);
    return td_fail(error, TD_DEVICE_LOST, "%s was ended because it %s", process->program, reason);
}

static td_status report_ending(const td_process *process, td_error *error) {
    if (WIFSIGNALED(process->ending))
        return td_fail(error, TD_DEVICE_LOST, "%s ended with signal %d (%s)", process->program,
                       WTERMSIG(process->ending), strsignal(WTERMSIG(process->ending)));
    return td_fail(error, TD_DEVICE_LOST, "%s ended with status %d", process->program,
                   WEXITSTATUS(process->ending));
}

static double grace_seconds(void) {
    const char *text = getenv("TENSORD_DRIVER_GRACE");
    double seconds = text ? strtod(text, NULL) : 0;
    return seconds > 0 ? seconds : DEFAULT_GRACE_SECONDS;
}

static td_status await_reply(td_process *process, double patience, const td_stop *stop,
                             td_error *error) {
    double start = td_now(), grace_end = INFINITY;
    /* Silence is counted in our own waits, since the whole machine may be paused. */
    unsigned pulse = 0, silent_polls = 0;
    struct pollfd watch = {.fd = process->socket, .events = POLLIN};
    for (int ready; (ready = poll(&watch, 1, POLL_MILLISECONDS)) <= 0;) {
        td_error ignored;
        double now = td_now();
        /* A process that it forked may be holding the socket open. */
        if (reap(process, 0))
            break;
        if (now - start > patience)
            return td_process_abandon(process, "did not answer", error);
        unsigned latest = atomic_load(td_window_pulse(process->window));
        silent_polls = latest == pulse ? silent_polls + !ready : 0;
        pulse = latest;
        /* Until its first pulse, the program may be loading large libraries. */
        if (pulse && silent_polls * (POLL_MILLISECONDS / 1000.0) >
                         TD_MAX(grace_seconds(), LEAST_SILENT_SECONDS))
            return td_process_abandon(process, "stopped running", error);
        if (now > grace_end)
            return td_process_abandon(process, "ran on after a deadline or cancellation", error);
        if (isinf(grace_end) && td_stop_check(stop, &ignored))
            grace_end = now + grace_seconds();
    }
    return TD_OK;
}

td_status td_process_check(const td_process *process, td_error *error) {
    if (!atomic_load(&process->lost))
        return TD_OK;
    if (process->ending)
        return report_ending(process, error);
    return td_fail(error, TD_DEVICE_LOST, "%s is no longer running", process->program);
}

td_status td_process_ask(td_process *process, td_request request, double patience,
                         const td_stop *stop, td_reply *reply, td_error *error) {
    TD_TRY(td_process_check(process, error));
    /* With one request in flight, a program that reads its requests never fills the socket. */
    ssize_t size = send(process->socket, &request, sizeof request, MSG_NOSIGNAL | MSG_DONTWAIT);
    if (size > 0) {
        TD_TRY(await_reply(process, patience, stop, error));
        size = recv(process->socket, reply, sizeof *reply, MSG_DONTWAIT | MSG_TRUNC);
    }
    if (size <= 0) {
        end(process, 1);
        return report_ending(process, error);
    }
    if (size != sizeof *reply || reply->status >= TD_STATUS_COUNT || reply->size > TD_WINDOW_BYTES)
        return td_process_abandon(process, "sent a malformed reply", error);
    if (!reply->status)
        return TD_OK;
    char message[sizeof error->message];
    size_t length = TD_MIN(reply->size, sizeof message - 1);
    memcpy(message, process->window, length);
    message[length] = 0;
    if (reply->status == TD_DEVICE_LOST)
        end(process, 0);
    return td_fail(error, (td_status)reply->status, "%s", message);
}

td_status td_process_finish(td_process *process, td_error *error) {
    td_reply reply;
    td_status status =
        td_process_ask(process, (td_request){TD_REQUEST_CLOSE}, EXIT_SECONDS, NULL, &reply, error);
    end(process, status ? 0 : EXIT_SECONDS);
    return !status && process->ending ? report_ending(process, error) : status;
}

bool td_process_lost(const td_process *process) {
    struct pollfd watch = {.fd = process->socket};
    return atomic_load(&process->lost) || poll(&watch, 1, 0) > 0;
}

bool td_process_lacked_library(const td_process *process) {
    return WIFEXITED(process->ending) && WEXITSTATUS(process->ending) == 127;
}

void td_process_free(td_process *process) {
    end(process, 0);
    if (process->socket >= 0)
        close(process->socket);
    if (process->window)
        munmap(process->window, TD_SHARED_BYTES);
    process->socket = -1;
    process->window = NULL;
}

/* `tensord serve`, also as the private server of a client. */
#include "proto/cli/command.h"
#include "proto/cli/descriptors.h"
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

/* A second signal does not wait for the work in hand. */
static void stop(int number) {
    (void)number;
    bool again = atomic_exchange(&stop_wanted, true);
    td_server *server = running;
    if (server && again)
        td_server_stop(server);
    else if (server)
        td_server_drain(server);
}

static void reload(int number) {
    (void)number;
    td_server *server = running;
    if (server)
        td_server_reload(server);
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
static td_status announce(td_server *server, const td_server_options *options, td_error *error) {
    td_text lines = {0};
    td_status status = TD_OK;
    for (size_t i = 0; i < options->listen.count && status == TD_OK; i++) {
        td_text_print(&lines, "%slistening on ", i ? "\n" : "");
        status = td_server_listen(server, options->listen.items[i], &lines, error);
    }
    if (status == TD_OK && options->metrics) {
        td_text_print(&lines, "\nmetrics at ");
        status = td_server_publish_metrics(server, options->metrics, &lines, error);
    }
    running = server; /* whoever reads the lines may signal at once */
    if (status == TD_OK)
        dprintf(STDOUT_FILENO, "%s\n", lines.data);
    td_text_free(&lines);
    return status;
}

static td_status listen_by_default(td_server_options *options, const char *folder,
                                   td_error *error) {
    td_text endpoint = {0};
    if (folder)
        td_text_print(&endpoint, "ipc://%s/socket", folder);
    td_status status =
        folder ? td_text_check(&endpoint, error) : td_default_endpoint(&endpoint, error);
    if (status == TD_OK)
        status = td_server_option_set(options, "listen", endpoint.data, NULL, error);
    td_text_free(&endpoint);
    return status;
}

static td_status configure(td_command_line *line, const char *folder, td_server_options *options,
                           td_error *error) {
    if (line->config)
        TD_TRY(td_server_options_read(options, line->config, error));
    if (line->listen.count > 0)
        options->listen.count = 0;
    for (size_t i = 0; i < line->listen.count; i++)
        TD_TRY(td_server_option_set(options, "listen", line->listen.items[i], NULL, error));
    const char *texts[][2] = {{"key", line->key},
                              {"state", line->state},
                              {"allowed_keys", line->allowed_keys},
                              {"metrics", line->metrics},
                              {"log_level", line->log_level}};
    line->misused = true;
    for (size_t i = 0; i < TD_COUNT_OF(texts); i++)
        if (texts[i][1])
            TD_TRY(td_server_option_set(options, texts[i][0], texts[i][1], NULL, error));
    line->misused = false;
    options->insecure |= line->insecure;
    options->threads = line->threads ? line->threads : options->threads;
    return options->listen.count ? TD_OK : listen_by_default(options, folder, error);
}

static void prepare_process(void) {
    struct sigaction action = {.sa_handler = stop, .sa_flags = SA_RESTART};
    sigaction(SIGTERM, &action, NULL);
    sigaction(SIGINT, &action, NULL);
    action.sa_handler = reload;
    sigaction(SIGHUP, &action, NULL);
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN); /* a write past the limit on files then fails as on a full disk */
    td_descriptors_prepare();
    /* Frames come and go by the megabyte, and memory that goes back to the system returns slowly.
     */
    mallopt(M_MMAP_THRESHOLD, 4 << 20);
    mallopt(M_TRIM_THRESHOLD, 64 << 20);
}

td_status td_serve_command(td_command_line *line, td_error *error) {
    td_server_options options = td_server_defaults();
    td_text folder = {0};
    td_server *server = NULL;
    td_status status = TD_OK;
    prepare_process();
    if (line->parent) {
        options.longest_lease = FOR_EVER;
        options.limits.memory = INT64_MAX; /* there is nobody to leave room for */
        options.log_level = TD_LOG_ERROR;
        options.drain = 0;
        status = adopt_parent((pid_t)line->parent, &folder, error);
    }
    if (status == TD_OK)
        status = configure(line, folder.data, &options, error);
    if (status == TD_OK)
        status = td_server_create(&options, &server, error);
    if (status == TD_OK)
        status = announce(server, &options, error);
    if (line->parent && status != TD_OK)
        dprintf(STDOUT_FILENO, "%s\n", error->message);
    if (line->parent)
        dup2(STDERR_FILENO, STDOUT_FILENO); /* the client reads one line */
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
    td_server_options_free(&options);
    td_text_free(&folder);
    return status;
}

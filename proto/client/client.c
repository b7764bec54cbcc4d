/* A client outlasts its connections: it makes a new one when the last was lost or inherited. */
#include "proto/client/connection.h"
#include "runtime/base/stop.h"

#include <signal.h>
#include <stdlib.h>
#include <string.h>

enum { CONNECT_SECONDS = 4, PRIVATE_START_SECONDS = 60 };

static unsigned process_generation;
static pthread_mutex_t adopting = PTHREAD_MUTEX_INITIALIZER;

static void count_fork(void) {
    process_generation++;
    pthread_mutex_init(&adopting, NULL);
}

__attribute__((constructor)) static void watch_forks(void) {
    pthread_atfork(NULL, NULL, count_fork);
}

unsigned td_process_generation(void) {
    return process_generation;
}

static void make_locks(td_client *client) {
    pthread_mutex_init(&client->lock, NULL);
    pthread_mutex_init(&client->opening, NULL);
    pthread_condattr_t monotonic;
    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_cond_init(&client->changed, &monotonic);
    pthread_condattr_destroy(&monotonic);
    TAILQ_INIT(&client->watched);
    client->generation = process_generation;
}

/* The parent's threads may have left anything half changed, so it is all abandoned, not freed. */
static void adopt(td_client *client) {
    pthread_mutex_lock(&adopting);
    if (client->generation != process_generation) {
        client->context = client->monitor = client->socket = NULL;
        client->keeper.running = client->server.running = client->has_reader = false;
        client->serial = 0;
        client->region = NULL; /* a fork leaves it out */
        client->texts = (td_arena){0};
        client->pending = (td_table){0};
        client->parts = (td_parts){0};
        client->bell = (td_bell){0};
        make_locks(client);
    }
    pthread_mutex_unlock(&adopting);
}

static td_status keep_text(td_client *client, const char *text, const char **out, td_error *error) {
    *out = text ? td_arena_copy(&client->texts, text, strlen(text), 1) : NULL;
    return text && !*out ? td_out_of_memory(error) : TD_OK;
}

/* The child of a fork uses its parent's for as long as that runs. */
static td_status provide_private_server(td_client *client, td_error *error) {
    if (client->server.pid && !client->server.running && kill(client->server.pid, 0) == 0 &&
        client->failed_at == 0)
        return TD_OK;
    td_private_server_stop(&client->server);
    client->server = (td_private_server){0};
    const char *endpoint;
    TD_TRY(td_private_server_start(&client->options, &client->server, error));
    TD_TRY(keep_text(client, client->server.endpoint, &endpoint, error));
    client->endpoint = endpoint;
    client->server_pid = client->server.pid;
    return TD_OK;
}

static td_status reconnect(td_client *client, td_error *error) {
    td_connection_close(client);
    if (!client->options.endpoint)
        TD_TRY(provide_private_server(client, error));
    double timeout = client->options.timeout;
    td_status status = td_connection_open(
        client, client->server.pid && !client->server.running ? CONNECT_SECONDS : timeout, error);
    if (status != TD_OK)
        td_connection_close(client);
    return status;
}

td_status td_client_ensure_session(td_client *client, td_error *error) {
    if (client->generation != process_generation)
        adopt(client);
    if (client->serial)
        return TD_OK;
    double asked_at = td_now();
    td_status status = TD_OK;
    pthread_mutex_lock(&client->opening);
    if (client->closed) {
        status = td_fail(error, TD_CONNECTION_LOST,
                         "the server at %s is no longer connected: the client was closed",
                         client->endpoint);
    } else if (!client->serial && client->failed_at > asked_at) {
        *error = client->failure; /* threads that queued behind an attempt share its outcome */
        status = error->status;
    } else if (!client->serial && (status = reconnect(client, error)) != TD_OK) {
        client->failure = *error;
        client->failed_at = td_now();
    }
    pthread_mutex_unlock(&client->opening);
    return status;
}

static const char *or_variable(const char *given, const char *name) {
    given = given ? given : getenv(name);
    return given && *given ? given : NULL;
}

static td_status read_keys(td_client *client, const td_client_options *options, td_error *error) {
    const char *key = or_variable(options->key, "TENSORD_KEY");
    const char *server_key = or_variable(options->server_key, "TENSORD_SERVER_KEY");
    if (!options->endpoint || strncmp(options->endpoint, "tcp://", 6) != 0 || (!key && !server_key))
        return TD_OK;
    if (!key || !server_key)
        return td_fail(error, TD_INVALID_ARGUMENT,
                       "give both the client's key (NAME.key) and the server_key (the server's "
                       "NAME.pub), or neither");
    TD_TRY(td_key_read(key, TD_KEY_SECRET, &client->key, error));
    return td_key_read(server_key, TD_KEY_PUBLIC, &client->server_key, error);
}

static td_status open_client(td_client *client, td_client_options given, td_error *error) {
    if (given.threads < 0 || !(given.timeout >= 0))
        return td_fail(error, TD_INVALID_ARGUMENT, "threads and timeout must not be negative");
    double usual = given.endpoint ? CONNECT_SECONDS : PRIVATE_START_SECONDS;
    client->options = (td_client_options){.threads = given.threads,
                                          .timeout = given.timeout > 0 ? given.timeout : usual};
    TD_TRY(keep_text(client, given.endpoint, &client->options.endpoint, error));
    TD_TRY(keep_text(client, given.program, &client->options.program, error));
    TD_TRY(read_keys(client, &given, error));
    client->endpoint = client->options.endpoint;
    return td_client_ensure_session(client, error);
}

td_status td_client_connect(const td_client_options *options, td_client **out, td_error *error) {
    *out = NULL;
    td_client *client = td_new(td_client, 1);
    if (!client)
        return td_out_of_memory(error);
    client->references = 1;
    make_locks(client);
    td_status status = open_client(client, options ? *options : (td_client_options){0}, error);
    if (status == TD_OK)
        *out = client;
    else
        td_client_close(client);
    return status;
}

const char *td_client_endpoint(const td_client *client) {
    return client->endpoint;
}

int td_client_server_pid(const td_client *client) {
    return client->server_pid;
}

void td_client_disconnect(td_client *client) {
    adopt(client);
    pthread_mutex_lock(&client->opening);
    client->closed = true;
    td_connection_close(client);
    td_private_server_stop(&client->server);
    pthread_mutex_unlock(&client->opening);
}

td_client *td_client_retain(td_client *client) {
    client->references++;
    return client;
}

void td_client_release(td_client *client) {
    if (--client->references > 0 || client->generation != process_generation)
        return;
    td_bell_close(&client->bell);
    td_table_free(&client->pending);
    td_arena_free(&client->texts);
    pthread_cond_destroy(&client->changed);
    pthread_mutex_destroy(&client->lock);
    pthread_mutex_destroy(&client->opening);
    td_free(client);
}

void td_client_close(td_client *client) {
    if (!client)
        return;
    td_client_disconnect(client);
    td_client_release(client);
}

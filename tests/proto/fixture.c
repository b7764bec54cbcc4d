/* A server on a thread of the test. */
#include "tests/proto/fixture.h"

#include "proto/cli/command.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

_Thread_local td_error error;
const char *test_folder;

void assert_outcome(td_status got, td_status wanted, const char *words, const char *file,
                    int line) {
    if (got == wanted && (got == TD_OK || strstr(error.message, words)))
        return;
    print_error("got %s: %s\n", td_status_name(got), got == TD_OK ? "" : error.message);
    _fail(file, line);
    abort();
}

peer peer_connect(const char *endpoint) {
    char path[4096];
    td_text bytes = {0};
    peer p;
    snprintf(path, sizeof path, "%s/functions.vasm", test_folder);
    OK(td_read_module(path, &bytes, &error));
    OK(td_client_connect(&(td_client_options){.endpoint = endpoint}, &p.client, &error));
    OK(td_client_load(p.client, bytes.data, bytes.size, &p.module, &error));
    td_text_free(&bytes);
    return p;
}

void peer_close(peer *p) {
    td_client_close(p->client);
    td_remote_module_unload(p->module);
    *p = (peer){0};
}

td_request *submit(const peer *p, const char *function, const td_argument *arguments, size_t count,
                   td_request_options options) {
    td_request *request;
    OK(td_client_submit(p->module, function, arguments, count, &options, &request, &error));
    return request;
}

td_status finish(td_request *request, td_item *out) {
    const td_result *result;
    td_status status = td_request_result(request, &result, &error);
    if (out)
        *out = status == TD_OK ? result->value : (td_item){0};
    td_request_release(request);
    return status;
}

static void *serve(void *server) {
    td_server_run(server);
    return NULL;
}

fixture *fixture_start(td_server_options options) {
    fixture *f = td_new(fixture, 1);
    assert_non_null(f);
    *f = (fixture){.folder = "/tmp/tensord-test-XXXXXX"};
    assert_non_null(mkdtemp(f->folder));
    char endpoint[64];
    snprintf(endpoint, sizeof endpoint, "ipc://%s/socket", f->folder);
    options.threads = 2;
    options.insecure = true;
    options.log_level = TD_LOG_ERROR;
    OK(td_server_create(&options, &f->server, &error));
    OK(td_server_listen(f->server, endpoint, &f->ipc, &error));
    OK(td_server_listen(f->server, "tcp://127.0.0.1:*", &f->tcp, &error));
    assert_int_equal(pthread_create(&f->thread, NULL, serve, f->server), 0);
    f->peer = peer_connect(f->ipc.data);
    return f;
}

void fixture_stop_server(fixture *f) {
    if (!f->server)
        return;
    td_server_stop(f->server);
    pthread_join(f->thread, NULL);
    td_server_destroy(f->server);
    f->server = NULL;
}

void fixture_end(fixture *f) {
    peer_close(&f->peer);
    fixture_stop_server(f);
    assert_int_equal(rmdir(f->folder), 0); /* so the socket has gone */
    td_text_free(&f->ipc);
    td_text_free(&f->tcp);
    td_free(f);
}

int fixture_setup(void **state) {
    *state = fixture_start(td_server_defaults());
    return 0;
}

int fixture_teardown(void **state) {
    fixture_end(*state);
    return 0;
}

/* How connections and private servers begin and end. */
#include "runtime/base/stop.h"
#include "tests/proto/fixture.h"

#include <libgen.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

static const td_request_options plain;

static bool folder_exists(const char *endpoint) {
    char path[128];
    snprintf(path, sizeof path, "%s", endpoint + strlen("ipc://"));
    return access(dirname(path), F_OK) == 0;
}

static void connecting_to_nothing_fails(void **state) {
    char endpoint[64];
    snprintf(endpoint, sizeof endpoint, "ipc://%s/absent", ((fixture *)*state)->folder);
    td_client *client;
    FAILS(td_client_connect(&(td_client_options){endpoint, .timeout = 0.05}, &client, &error),
          TD_CONNECTION_LOST, endpoint);
    FAILS(td_client_connect(&(td_client_options){"nonsense"}, &client, &error), TD_INVALID_ARGUMENT,
          "ipc://PATH");
    FAILS(td_client_connect(&(td_client_options){.program = endpoint + 6}, &client, &error),
          TD_CONNECTION_LOST, "cannot start");
    FAILS(td_client_connect(&(td_client_options){.program = "false"}, &client, &error),
          TD_CONNECTION_LOST, "did not start");
}

static void a_server_that_stops_fails_the_calls_in_flight(void **state) {
    fixture *f = *state;
    td_request *request = submit(&f->peer, "spin", NO_ARGUMENTS, plain);
    fixture_stop_server(f);
    FAILS(finish(request, NULL), TD_CONNECTION_LOST, f->ipc.data);
    FAILS(td_client_download(f->peer.client, 1, &request, &error), TD_CONNECTION_LOST, "no server");
}

static void the_lease_is_renewed_unasked(void **state) {
    (void)state;
    td_server_options options = td_server_defaults();
    options.lease = 1.5;
    fixture *f = fixture_start(options);
    sleep(2);
    OK(finish(submit(&f->peer, "nothing", NO_ARGUMENTS, plain), NULL));
    fixture_end(f);
}

static void goodbye_ends_the_session(void **state) {
    (void)state;
    td_server_options options = td_server_defaults();
    options.total_connections = 1;
    options.lease = 1000;
    fixture *f = fixture_start(options);
    td_client *client;
    td_client_options second = {f->ipc.data};
    FAILS(td_client_connect(&second, &client, &error), TD_LIMIT_EXCEEDED, "clients");
    peer_close(&f->peer);
    for (double end = td_now() + 20; td_client_connect(&second, &client, &error) != TD_OK;)
        assert_true(td_now() < end);
    td_client_close(client);
    fixture_end(f);
}

static void *connect_privately(void *out) {
    *(peer *)out = peer_connect(NULL);
    return NULL;
}

static void a_private_server_outlives_threads_and_forks_but_not_its_client(void **state) {
    (void)state;
    peer p;
    pthread_t thread;
    pthread_create(&thread, NULL, connect_privately, &p);
    pthread_join(thread, NULL);
    pid_t server = td_client_server_pid(p.client), child = fork();
    if (child == 0) {
        td_request *request;
        td_status status =
            td_client_submit(p.module, "nothing", NO_ARGUMENTS, NULL, &request, &error);
        status = status == TD_OK ? finish(request, NULL) : status;
        bool same_server = td_client_server_pid(p.client) == server;
        peer_close(&p);
        _exit(status != TD_OK || !same_server);
    }
    int status;
    waitpid(child, &status, 0);
    assert_int_equal(status, 0);
    assert_int_equal(getsid(server), server);
    OK(finish(submit(&p, "nothing", NO_ARGUMENTS, plain), NULL));
    td_client_disconnect(p.client);
    assert_int_equal(kill(server, 0), -1);
    assert_false(folder_exists(td_client_endpoint(p.client)));
    peer_close(&p);
}

static void a_killed_private_server_is_noticed_cleared_away_and_replaced(void **state) {
    (void)state;
    peer p = peer_connect(NULL);
    pid_t server = td_client_server_pid(p.client);
    kill(server, SIGSTOP); /* so that the tensor is still being sent */
    static uint8_t zeros[8 << 20];
    td_item large = {TD_ITEM_TENSOR, .tensor = {TD_UINT8, 1, (int64_t[]){sizeof zeros}, zeros}};
    td_request *request = submit(&p, "identity", ARGUMENTS({NULL, large}), plain);
    kill(server, SIGKILL);
    FAILS(finish(request, NULL), TD_CONNECTION_LOST, "has gone");
    const char *first = td_client_endpoint(p.client);
    OK(finish(submit(&p, "nothing", NO_ARGUMENTS, plain), NULL));
    assert_int_not_equal(td_client_server_pid(p.client), server);
    assert_false(folder_exists(first));
    td_client_disconnect(p.client);
    assert_false(folder_exists(td_client_endpoint(p.client)));
    peer_close(&p);
}

typedef struct orphans {
    pid_t server, fork;
    char endpoint[128];
} orphans;

static _Noreturn void be_a_killed_client(int output) {
    peer p = peer_connect(NULL);
    submit(&p, "spin", NO_ARGUMENTS, plain);
    orphans left = {td_client_server_pid(p.client), fork()};
    if (left.fork == 0) {
        sleep(60); /* with all of the client's descriptors */
        _exit(0);
    }
    snprintf(left.endpoint, sizeof left.endpoint, "%s", td_client_endpoint(p.client));
    if (write(output, &left, sizeof left) > 0)
        raise(SIGKILL);
    _exit(1);
}

static void a_private_server_ends_with_a_killed_client(void **state) {
    (void)state;
    int ends[2], status;
    assert_int_equal(pipe(ends), 0);
    assert_int_equal(prctl(PR_SET_CHILD_SUBREAPER, 1), 0);
    pid_t client = fork();
    if (client == 0)
        be_a_killed_client(ends[1]);
    close(ends[1]);
    orphans left;
    assert_int_equal(read(ends[0], &left, sizeof left), sizeof left);
    close(ends[0]);
    waitpid(client, NULL, 0);
    assert_int_equal(waitpid(left.server, &status, 0), left.server);
    assert_int_equal(status, 0);
    assert_false(folder_exists(left.endpoint));
    assert_int_equal(waitpid(left.fork, NULL, WNOHANG), 0);
    kill(left.fork, SIGKILL);
    waitpid(left.fork, NULL, 0);
}

int main(void) {
    test_folder = TD_TEST_FOLDER;
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_private_server_ends_with_a_killed_client),
        cmocka_unit_test(a_private_server_outlives_threads_and_forks_but_not_its_client),
        cmocka_unit_test(a_killed_private_server_is_noticed_cleared_away_and_replaced),
        SERVER_TEST(connecting_to_nothing_fails),
        SERVER_TEST(a_server_that_stops_fails_the_calls_in_flight),
        cmocka_unit_test(the_lease_is_renewed_unasked),
        cmocka_unit_test(goodbye_ends_the_session),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

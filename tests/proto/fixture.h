/* A server on a thread of the test, and short ways to call it. */
#ifndef TD_TESTS_PROTO_FIXTURE_H
#define TD_TESTS_PROTO_FIXTURE_H

#include "proto/server/server.h"

#include <pthread.h>
#include <tensord/tensord.h>

// clang-format off
#include <setjmp.h>
#include <stdarg.h>
#include <cmocka.h>
// clang-format on

extern _Thread_local td_error error;
extern const char *test_folder; /* set it first */

#define OK(call) assert_outcome(call, TD_OK, "", __FILE__, __LINE__)
#define FAILS(call, status, words) assert_outcome(call, status, words, __FILE__, __LINE__)
void assert_outcome(td_status got, td_status wanted, const char *words, const char *file, int line);

#define INT(n) ((td_item){TD_ITEM_INT, .integer = (n)})
#define ARGUMENTS(...)                                                                             \
    (td_argument[]){__VA_ARGS__}, sizeof((td_argument[]){__VA_ARGS__}) / sizeof(td_argument)
#define NO_ARGUMENTS NULL, 0

/* A client with functions.vasm loaded. */
typedef struct peer {
    td_client *client;
    td_remote_module *module;
} peer;

/* A NULL endpoint starts a private server. */
peer peer_connect(const char *endpoint);
void peer_close(peer *p);

td_request *submit(const peer *p, const char *function, const td_argument *arguments, size_t count,
                   td_request_options options);

/* Waits for the request and releases it. Only the item's own fields are left to look at. */
td_status finish(td_request *request, td_item *out);

typedef struct fixture {
    td_server *server;
    pthread_t thread;
    char folder[32];
    td_text ipc, tcp;
    peer peer; /* over ipc */
} fixture;

fixture *fixture_start(td_server_options options);
void fixture_stop_server(fixture *f);
void fixture_end(fixture *f);

/* For cmocka, with the default limits. */
int fixture_setup(void **state);
int fixture_teardown(void **state);
#define SERVER_TEST(test) cmocka_unit_test_setup_teardown(test, fixture_setup, fixture_teardown)

#endif

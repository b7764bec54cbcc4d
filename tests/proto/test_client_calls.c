/* Calls, their values and errors, and resident arrays, through a real socket. */
#include "tests/proto/fixture.h"

#include <stdlib.h>
#include <string.h>

static const td_request_options plain;
static const float six[] = {1, 2, 3, 4, 5, 6};
#define MATRIX(rows, columns)                                                                      \
    ((td_item){TD_ITEM_TENSOR, .tensor = {TD_FLOAT32, 2, (int64_t[]){rows, columns}, six}})

static td_item upload_zero(const peer *p) {
    td_item zero = {TD_ITEM_TENSOR, .tensor = {TD_INT64, 0, NULL, &(int64_t){0}}}, array;
    td_request *request;
    OK(td_client_upload(p->client, &zero, NULL, &request, &error));
    OK(finish(request, &array));
    return (td_item){TD_ITEM_ARRAY, .array.handle = array.array.handle};
}

static td_request *download(const peer *p, uint64_t handle) {
    td_request *request;
    OK(td_client_download(p->client, handle, &request, &error));
    return request;
}

static int64_t element(td_request *request) {
    const td_result *result;
    OK(td_request_result(request, &result, &error));
    int64_t value = *(const int64_t *)result->value.tensor.data;
    td_request_release(request);
    return value;
}

static void signatures_and_metadata_come_with_a_module(void **state) {
    const td_remote_module *module = ((fixture *)*state)->peer.module;
    const td_remote_function *f;
    assert_string_equal(module->name, "functions");
    assert_string_equal(module->metadata[0].value, "tests");
    OK(td_remote_module_find(module, "scale", &f, &error));
    assert_int_equal(f->parameters[0].dtype, TD_FLOAT32);
    assert_int_equal(f->parameters[0].shape[0], -1);
    assert_int_equal(f->parameters[0].shape[1], 3);
    assert_string_equal(f->parameters[0].axis_names[0], "batch");
    assert_string_equal(f->parameters[1].type, "float");
    assert_string_equal(f->results[1].name, "rows");
    FAILS(td_remote_module_find(module, "absent", &f, &error), TD_NOT_FOUND, "divide, halve");
}

static void arguments_go_by_position_or_name(void **state) {
    const peer *p = &((fixture *)*state)->peer;
    td_item got;
    OK(finish(submit(p, "divide", ARGUMENTS({"b", INT(2)}, {NULL, INT(-7)}), plain), &got));
    assert_int_equal(got.integer, -4);
    OK(finish(submit(p, "halve", ARGUMENTS({"x", INT(3)}), plain), &got));
    assert_true(got.kind == TD_ITEM_FLOAT && got.real == 1.5);
}

static void errors_name_their_cause(void **state) {
    const peer *p = &((fixture *)*state)->peer;
    const struct {
        const char *function;
        td_argument arguments[3];
        size_t count;
        td_status status;
        const char *words;
    } cases[] = {
        {"absent", {{0}}, 0, TD_NOT_FOUND, "absent"},
        {"divide", {{NULL, INT(1)}}, 1, TD_INVALID_ARGUMENT, "missing argument \"b\""},
        {"divide", {{"c", INT(1)}}, 1, TD_INVALID_ARGUMENT, "no parameter \"c\""},
        {"divide", {{NULL, INT(1)}, {"a", INT(1)}}, 2, TD_INVALID_ARGUMENT, "\"a\" is given twice"},
        {"halve", {{NULL, INT(1)}, {NULL, INT(1)}}, 2, TD_INVALID_ARGUMENT, "too many"},
        {"count", {{NULL, MATRIX(1, 1)}}, 1, TD_INVALID_ARGUMENT, "\"n\": expected int, got a ten"},
        {"bytes", {{NULL, INT(256)}}, 1, TD_INVALID_ARGUMENT, "256 does not fit in uint8"},
        {"scale", {{NULL, MATRIX(3, 2)}, {NULL, INT(1)}}, 2, TD_SHAPE_ERROR, "(3, 2)"},
        {"matmul", {{NULL, MATRIX(2, 3)}, {NULL, MATRIX(2, 3)}}, 2, TD_SHAPE_ERROR, "(2, 3)"},
        {"unfold", {{NULL, INT(10000)}}, 1, TD_LIMIT_EXCEEDED, "too large"},
        {"divide", {{NULL, INT(1)}, {NULL, INT(0)}}, 2, TD_TRAP, "sums.py:7"},
    };
    for (size_t i = 0; i < TD_COUNT_OF(cases); i++)
        FAILS(finish(submit(p, cases[i].function, cases[i].arguments, cases[i].count, plain), NULL),
              cases[i].status, cases[i].words);
    assert_int_equal(error.fault, TD_FAULT_ZERO_DIVISION);
    FAILS(finish(submit(p, "nothing", NO_ARGUMENTS, (td_request_options){"abacus"}), NULL),
          TD_NOT_FOUND, "abacus");
    td_request *request;
    td_item unknown = {TD_ITEM_TENSOR, .tensor = {TD_DTYPE_COUNT, 0, NULL, six}};
    FAILS(td_client_upload(p->client, &unknown, NULL, &request, &error), TD_INVALID_ARGUMENT,
          "no element type");
    td_remote_module *module;
    FAILS(td_client_load(p->client, "junk", 4, &module, &error), TD_VERIFY_ERROR, "");
    OK(finish(submit(p, "nothing", NO_ARGUMENTS, plain), NULL));
}

static void a_report_lists_the_steps(void **state) {
    static float ones[300 * 300];
    td_item square = {TD_ITEM_TENSOR, .tensor = {TD_FLOAT32, 2, (int64_t[]){300, 300}, ones}};
    td_request *request =
        submit(&((fixture *)*state)->peer, "matmul", ARGUMENTS({NULL, square}, {NULL, square}),
               (td_request_options){.device = "cpu", .report = true});
    const td_result *result;
    OK(td_request_result(request, &result, &error));
    assert_true(result->units > 0 && result->step_count > 0);
    assert_string_equal(result->steps[0].device, "cpu");
    assert_non_null(strstr(result->steps[0].operations, "matmul"));
    td_request_release(request);
}

static void large_tensors_cross_tcp_into_recycled_memory(void **state) {
    enum { SIZE = (5 << 20) + 3 };
    peer p = peer_connect(((fixture *)*state)->tcp.data);
    uint8_t *sent = malloc(SIZE), *kept = NULL;
    for (size_t i = 0; i < SIZE; i++)
        sent[i] = (uint8_t)(i % 251);
    td_item tensor = {TD_ITEM_TENSOR, .tensor = {TD_UINT8, 1, (int64_t[]){SIZE}, sent}};
    for (int round = 0; round < 2; round++) {
        td_elements_release(kept);
        td_request *request =
            submit(&p, "identity", ARGUMENTS({NULL, tensor}), (td_request_options){.copy = round});
        const td_result *result;
        OK(td_request_result(request, &result, &error));
        assert_true(round == 0 || result->value.tensor.data == kept);
        kept = td_elements_retain(result->value.tensor.data);
        td_request_release(request);
    }
    peer_close(&p);
    assert_int_equal((uintptr_t)kept % 64, 0);
    assert_int_equal(memcmp(kept, sent, SIZE), 0);
    td_elements_release(kept);
    free(sent);
}

static void results_stay_resident_after_a_resident_argument(void **state) {
    const peer *p = &((fixture *)*state)->peer;
    td_item array;
    OK(finish(submit(p, "identity", ARGUMENTS({NULL, INT(5)}), (td_request_options){.keep = true}),
              &array));
    uint64_t first = array.array.handle;
    OK(finish(submit(p, "identity", ARGUMENTS({NULL, array}), plain), &array));
    assert_true(array.kind == TD_ITEM_ARRAY && array.array.handle != first);
    OK(td_client_free(p->client, first, NULL, &error));
    assert_int_equal(element(download(p, array.array.handle)), 5);
}

static void handles_are_checked_by_generation_and_owner(void **state) {
    fixture *f = *state;
    peer *p = &f->peer, other = peer_connect(f->ipc.data);
    uint64_t old = upload_zero(p).array.handle;
    FAILS(finish(download(&other, old), NULL), TD_PERMISSION_DENIED, "another client");
    OK(td_client_free(p->client, old, NULL, &error));
    uint64_t recycled = upload_zero(p).array.handle;
    assert_int_equal(recycled % (1 << 24), old % (1 << 24)); /* the same slot */
    FAILS(finish(download(p, old), NULL), TD_STALE_HANDLE, "freed");
    FAILS(finish(download(p, 0), NULL), TD_STALE_HANDLE, "");
    assert_int_equal(element(download(p, recycled)), 0);
    peer_close(&other);
}

static void writes_and_reads_of_an_array_keep_their_order(void **state) {
    const peer *p = &((fixture *)*state)->peer;
    td_item x = upload_zero(p);
    td_request *writes[9], *reads[9];
    for (int i = 0; i < 9; i++) {
        writes[i] = submit(
            p, "push_digit",
            ARGUMENTS({NULL, x}, {NULL, INT(i + 1)}, {NULL, INT(i % 2 ? 0 : 500000)}), plain);
        reads[i] = download(p, x.array.handle);
    }
    OK(td_client_free(p->client, x.array.handle, NULL, &error));
    for (int64_t i = 0, wanted = 1; i < 9; i++, wanted = wanted * 10 + i + 1) {
        assert_int_equal(element(reads[i]), wanted);
        OK(finish(writes[i], NULL));
    }
}

static void readers_share_an_array_and_a_waiting_writer_can_be_stopped(void **state) {
    const peer *p = &((fixture *)*state)->peer;
    td_item x = upload_zero(p);
    td_argument push[] = {{NULL, x}, {NULL, INT(7)}, {NULL, INT(0)}};
    td_request *reader = submit(p, "read_for_ever", push, 1, plain);
    assert_int_equal(element(download(p, x.array.handle)), 0);
    FAILS(finish(submit(p, "push_digit", push, 3, (td_request_options){.timeout = 0.02}), NULL),
          TD_DEADLINE_EXCEEDED, "");
    td_request *cancelled = submit(p, "push_digit", push, 3, plain);
    td_request *writer = submit(p, "push_digit", push, 3, plain);
    td_request_cancel(cancelled);
    FAILS(finish(cancelled, NULL), TD_CANCELLED, "");
    assert_false(td_request_wait(writer, 0.02));
    td_request_release(reader);
    OK(finish(writer, NULL));
    assert_int_equal(element(download(p, x.array.handle)), 7);
}

static void endless_loops_hold_up_nobody(void **state) {
    fixture *f = *state;
    peer *p = &f->peer, other = peer_connect(f->ipc.data);
    td_request *loops[40];
    for (size_t i = 0; i < TD_COUNT_OF(loops); i++)
        loops[i] = submit(p, "spin", NO_ARGUMENTS, plain);
    OK(finish(submit(&other, "identity", ARGUMENTS({NULL, INT(1)}), plain), NULL));
    OK(finish(submit(p, "identity", ARGUMENTS({NULL, INT(1)}), plain), NULL));
    FAILS(finish(submit(&other, "spin", NO_ARGUMENTS, (td_request_options){.timeout = 0.01}), NULL),
          TD_DEADLINE_EXCEEDED, "");
    FAILS(finish(submit(&other, "spin", NO_ARGUMENTS, (td_request_options){.budget = 100}), NULL),
          TD_LIMIT_EXCEEDED, "budget of 100");
    for (size_t i = 0; i < TD_COUNT_OF(loops); i++) {
        td_request_cancel(loops[i]);
        FAILS(finish(loops[i], NULL), TD_CANCELLED, "");
    }
    peer_close(&other);
}

static void wait_any_gives_each_watched_request_once(void **state) {
    const peer *p = &((fixture *)*state)->peer;
    td_request *slow = submit(p, "spin", NO_ARGUMENTS, plain);
    td_request *quick = submit(p, "nothing", NO_ARGUMENTS, plain);
    assert_true(td_request_wait(quick, -1));
    td_request_watch(slow, slow);
    td_request_watch(quick, quick);
    assert_ptr_equal(td_client_wait_any(p->client, -1), quick);
    assert_null(td_client_wait_any(p->client, 0.01));
    td_client_disconnect(p->client);
    assert_ptr_equal(td_client_wait_any(p->client, -1), slow);
    assert_null(td_client_wait_any(p->client, -1));
    FAILS(finish(slow, NULL), TD_CONNECTION_LOST, "closed");
    OK(finish(quick, NULL));
}

/* Returns NULL if all went well. */
static void *count_often(void *argument) {
    for (int64_t i = 0; i < 300; i++) {
        td_item got;
        int64_t n = i % 3 ? i : 5000 + i;
        if (finish(submit(argument, "count", ARGUMENTS({NULL, INT(n)}), plain), &got) != TD_OK ||
            got.integer != n)
            return argument;
    }
    return NULL;
}

static void threads_share_a_connection(void **state) {
    pthread_t threads[6];
    for (size_t i = 0; i < TD_COUNT_OF(threads); i++)
        pthread_create(&threads[i], NULL, count_often, &((fixture *)*state)->peer);
    for (size_t i = 0; i < TD_COUNT_OF(threads); i++) {
        void *failed;
        pthread_join(threads[i], &failed);
        assert_null(failed);
    }
}

static void arrays_that_nobody_saw_are_freed(void **state) {
    (void)state;
    td_server_options options = td_server_defaults();
    options.limits.arrays = 1;
    fixture *f = fixture_start(options);
    td_request_options keep = {.keep = true};
    td_request *unread = submit(&f->peer, "identity", ARGUMENTS({NULL, INT(1)}), keep);
    assert_true(td_request_wait(unread, -1));
    td_request_release(unread);
    FAILS(finish(submit(&f->peer, "awkward_names", ARGUMENTS({NULL, INT(1)}), keep), NULL),
          TD_LIMIT_EXCEEDED, "free some");
    upload_zero(&f->peer);
    fixture_end(f);
}

int main(void) {
    test_folder = TD_TEST_FOLDER;
    const struct CMUnitTest tests[] = {
        SERVER_TEST(signatures_and_metadata_come_with_a_module),
        SERVER_TEST(arguments_go_by_position_or_name),
        SERVER_TEST(errors_name_their_cause),
        SERVER_TEST(a_report_lists_the_steps),
        SERVER_TEST(large_tensors_cross_tcp_into_recycled_memory),
        SERVER_TEST(results_stay_resident_after_a_resident_argument),
        SERVER_TEST(handles_are_checked_by_generation_and_owner),
        SERVER_TEST(writes_and_reads_of_an_array_keep_their_order),
        SERVER_TEST(readers_share_an_array_and_a_waiting_writer_can_be_stopped),
        SERVER_TEST(endless_loops_hold_up_nobody),
        SERVER_TEST(wait_any_gives_each_watched_request_once),
        SERVER_TEST(threads_share_a_connection),
        cmocka_unit_test(arrays_that_nobody_saw_are_freed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

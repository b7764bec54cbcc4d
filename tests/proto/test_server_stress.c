/* A real server while allocations fail, and while all its threads are busy. It is the sanitizers
 * that judge much of this. */
#include "runtime/asm/assembly.h"
#include "runtime/base/stop.h"
#include "tests/proto/fixture.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum { SIDE = 96, VISITORS = 6, VISITS = 12 };

/* Everything that one visit holds, so that it can end at any step. */
typedef struct visit {
    td_client *lender, *borrower;
    td_remote_module *module;
    td_request *request, *endless;
    const td_result *result; /* of `request` */
} visit;

static void end_visit(visit *v) {
    td_request_release(v->request);
    td_client_close(v->borrower);
    td_client_close(v->lender);
    td_request_release(v->endless);
    td_remote_module_unload(v->module);
}

/* Modules differ by `variant`, so that the server must load and plan each. */
static td_text make_module(long variant) {
    char source[512];
    int size = snprintf(source, sizeof source,
                        ".module \"m%ld\"\n"
                        ".func square(x: tensor, y: tensor)\n"
                        "TensorMatmul y, x, y\nTensorBinop y, add, y, 1\nTensorAssign x, y\n"
                        "RetV\n.end\n"
                        ".func spin(x: tensor)\nagain:\nJmp again\n.end\n",
                        variant);
    td_text bytes = {0};
    OK(td_assemble(&(td_assembly){{(const uint8_t *)source, (size_t)size}, "m"}, &bytes, &error));
    return bytes;
}

static td_request **next_request(visit *v) {
    td_request_release(v->request);
    v->request = NULL;
    return &v->request;
}

static td_status await_result(visit *v) {
    return td_request_result(v->request, &v->result, &error);
}

static td_item array_of(const visit *v) {
    return (td_item){TD_ITEM_ARRAY, .array.handle = v->result->value.array.handle};
}

/* A wrong result is a TD_INTERNAL_ERROR. */
static td_status pay_visit(visit *v, const char *endpoint, const td_text *code, bool busily) {
    float twos[SIDE * SIDE];
    for (size_t i = 0; i < TD_COUNT_OF(twos); i++)
        twos[i] = 2;
    td_item matrix = {TD_ITEM_TENSOR, .tensor = {TD_FLOAT32, 2, (int64_t[]){SIDE, SIDE}, twos}};
    td_request_options copied = {.copy = true, .report = true};
    td_client_options where = {endpoint, .timeout = 60};
    TD_TRY(td_client_connect(&where, &v->lender, &error));
    TD_TRY(td_client_load(v->lender, code->data, code->size, &v->module, &error));
    TD_TRY(td_client_upload(v->lender, &matrix, &copied, next_request(v), &error));
    TD_TRY(await_result(v));
    td_item array = array_of(v);
    TD_TRY(td_client_submit(v->module, "square", ARGUMENTS({NULL, array}, {NULL, matrix}), &copied,
                            next_request(v), &error));
    TD_TRY(await_result(v));
    if (busily)
        TD_TRY(td_client_submit(v->module, "spin", ARGUMENTS({NULL, array}),
                                &(td_request_options){.timeout = 0.02}, &v->endless, &error));
    TD_TRY(td_client_share(v->lender, array.array.handle, false, next_request(v), &error));
    TD_TRY(await_result(v));
    char token[64];
    snprintf(token, sizeof token, "%s", v->result->value.str.data);
    TD_TRY(td_client_connect(&where, &v->borrower, &error));
    TD_TRY(td_client_open(v->borrower, token, next_request(v), &error));
    TD_TRY(await_result(v));
    uint64_t borrowed = array_of(v).array.handle;
    TD_TRY(td_client_download(v->borrower, borrowed, next_request(v), &error));
    TD_TRY(await_result(v));
    const float *got = v->result->value.tensor.data;
    for (size_t i = 0; i < TD_COUNT_OF(twos); i++)
        if (got[i] != 4 * SIDE + 1)
            return td_fail(&error, TD_INTERNAL_ERROR, "element %zu is %g", i, got[i]);
    td_remote_status *status;
    TD_TRY(td_client_status(v->lender, &status, &error));
    td_remote_status_free(status);
    return TD_OK;
}

static double figure(const fixture *f, const char *name) {
    td_remote_status *status;
    OK(td_client_status(f->peer.client, &status, &error));
    double sum = 0;
    for (size_t i = 0; i < status->count; i++)
        sum += strcmp(status->figures[i].name, name) ? 0 : status->figures[i].value;
    td_remote_status_free(status);
    return sum;
}

static void await_figure(const fixture *f, const char *name, double wanted) {
    for (double end = td_now() + 60; figure(f, name) != wanted; usleep(10000))
        if (td_now() > end)
            fail_msg("%s stays at %g, not %g", name, figure(f, name), wanted);
}

static void assert_all_was_given_back(fixture *f) {
    td_remote_module_unload(f->peer.module);
    f->peer.module = NULL;
    await_figure(f, "clients", 1);
    await_figure(f, "modules", 0);
    await_figure(f, "user_memory_bytes", 0);
    await_figure(f, "memory_bytes", 1); /* the open account of the client that asks */
    await_figure(f, "device_memory_bytes", 0);
}

/* Client and server share the allocator here, so both take their turns at failing. */
static void any_allocation_of_a_visit_may_fail(void **state) {
    (void)state;
    td_server_options options = td_server_defaults();
    options.lease = 3; /* for when it is the goodbye that fails */
    fixture *f = fixture_start(options);
    long failures = 0;
    for (long n = 1, left = 0; left == 0; n++) {
        td_text code = make_module(n);
        visit v = {0};
        td_fail_allocation(n);
        td_status status = pay_visit(&v, f->ipc.data, &code, false);
        td_error cause = error;
        end_visit(&v);
        left = td_fail_allocation(0);
        td_text_free(&code);
        bool excused = !left && (status == TD_LIMIT_EXCEEDED || status == TD_CONNECTION_LOST);
        if (status != TD_OK && !excused)
            fail_msg("allocation %ld: %s: %s", n, td_status_name(status), cause.message);
        failures += status != TD_OK;
    }
    assert_true(failures > 100);
    assert_all_was_given_back(f);
    fixture_end(f);
}

typedef struct visitor {
    pthread_t thread;
    const char *endpoint;
    const td_text *modules; /* two, which the visitors share */
    td_status status;
    td_error error;
} visitor;

static void *visit_often(void *argument) {
    visitor *self = argument;
    for (int i = 0; i < VISITS && self->status == TD_OK; i++) {
        visit v = {0};
        self->status = pay_visit(&v, self->endpoint, &self->modules[i % 2], true);
        self->error = error;
        if (v.endless && i % 3 == 1)
            td_request_cancel(v.endless);
        if (v.endless && i % 3 > 0)
            td_request_wait(v.endless, -1);
        end_visit(&v);
    }
    return NULL;
}

static void many_clients_come_work_and_leave_at_once(void **state) {
    fixture *f = *state;
    td_text modules[] = {make_module(0), make_module(1)};
    visitor visitors[VISITORS];
    for (int i = 0; i < VISITORS; i++) {
        visitors[i] = (visitor){.endpoint = i % 2 ? f->ipc.data : f->tcp.data, .modules = modules};
        assert_int_equal(pthread_create(&visitors[i].thread, NULL, visit_often, &visitors[i]), 0);
    }
    for (int i = 0; i < VISITORS; i++) {
        td_server_reload(f->server);
        assert_true(figure(f, "clients") >= 1);
        pthread_join(visitors[i].thread, NULL);
    }
    for (int i = 0; i < VISITORS; i++) {
        error = visitors[i].error;
        OK(visitors[i].status);
    }
    assert_all_was_given_back(f);
    td_text_free(&modules[0]);
    td_text_free(&modules[1]);
}

int main(void) {
    test_folder = TD_TEST_FOLDER;
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(any_allocation_of_a_visit_may_fail),
        SERVER_TEST(many_clients_come_work_and_leave_at_once),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

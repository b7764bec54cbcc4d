/* Work and memory that must not escape a call's budget, its deadline or its account. */
#include "runtime/base/account.h"
#include "tests/sched/harness.h"

#include <string.h>

static void assert_over_budget(outcome result) {
    assert_int_equal(result.status, TD_LIMIT_EXCEEDED);
    assert_non_null(strstr(result.error.message, "budget"));
}

/* A folded result would stay with the module. */
static void constants_are_not_folded_beyond_the_budget(void **state) {
    (void)state;
    td_instance *instance = load(".func main() -> tensor\n"
                                 ".reg x: tensor\n"
                                 "TensorFull x, float32, [1, 1, 16000], 1.0\n"
                                 "TensorPool x, sum, x, [8000], [], [], [], false, false\n"
                                 "Ret x\n"
                                 ".end\n");
    td_device_usage before[TD_MAX_DEVICES], after[TD_MAX_DEVICES];
    td_engine_usage(engine, before);
    assert_over_budget(call(instance, (td_task_options){.budget = 1000}, 0, NULL));
    td_engine_usage(engine, after);
    assert_int_equal(after[0].bytes, before[0].bytes);
    td_instance_release(instance);
}

static void an_update_pays_for_a_copy_only_if_it_needs_one(void **state) {
    (void)state;
    enum { SIZE = 80000 };
    td_instance *copying = load(".func main(x: tensor) -> tensor\n"
                                ".reg at, y: tensor\n"
                                "TensorIota at, 1\n"
                                "TensorScatter y, last, x, at, at, 0\n"
                                "Ret y\n"
                                ".end\n");
    td_instance *in_place = load(".func main(x: tensor)\n"
                                 "TensorSelect x, x, 0, 0\n"
                                 "TensorAssign x, 1\n"
                                 "RetV\n"
                                 ".end\n");
    td_tensor *x = counting(1, (int64_t[]){SIZE});
    td_task_options small = {.budget = 1000};
    assert_over_budget(call(copying, small, 1, &x));
    assert_int_equal(call(in_place, small, 1, &x).status, TD_OK);
    outcome result = call(copying, (td_task_options){0}, 1, &x);
    assert_in_range(result.units, SIZE / 8, SIZE / 8 + 100);
    td_tensor_release(result.tensor);
    td_tensor_release(x);
    td_instance_release(copying);
    td_instance_release(in_place);
}

/* No deadline can interrupt the planning of one part. */
static void a_long_concatenation_is_planned_in_parts(void **state) {
    (void)state;
    enum { PIECES = 10000 };
    td_instance *instance = load(".func main(x: tensor) -> tensor\n"
                                 ".reg n: int\n"
                                 ".reg pieces: list<tensor>\n"
                                 "LoadI n, 10000\n"
                                 "NewArray pieces, n, x\n"
                                 "TensorConcat x, pieces, 0\n"
                                 "Ret x\n"
                                 ".end\n");
    td_tensor *x = counting(1, (int64_t[]){2});
    outcome result = call(instance, (td_task_options){0}, 1, &x);
    assert_int_equal(result.status, TD_OK);
    assert_true(result.planned > 1);
    static float expected[2 * PIECES];
    for (int i = 0; i < PIECES; i++)
        expected[2 * i + 1] = 1;
    assert_elements(result.tensor, TD_COUNT_OF(expected), expected);
    td_tensor_release(result.tensor);
    td_tensor_release(x);
    td_instance_release(instance);
}

static void packed_weights_leave_nothing_on_the_account(void **state) {
    (void)state;
    td_account *account = td_account_open(NULL, 1 << 20, "this test");
    td_account_switch(account);
    td_instance *instance = load(".const $w float32[2, 2] 1 2 3 4\n"
                                 ".func main(x: tensor) -> tensor\n"
                                 "TensorMatmul x, x, $w\n"
                                 "Ret x\n"
                                 ".end\n");
    td_tensor *x = counting(2, (int64_t[]){1, 2});
    td_tensor *y = call(instance, (td_task_options){0}, 1, &x).tensor;
    assert_elements(y, 2, (float[]){3, 4});
    td_tensor_release(y);
    td_tensor_release(x);
    td_instance_release(instance);
    td_account_switch(NULL);
    assert_int_equal(td_account_used(account), 0);
    td_account_close(account);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(constants_are_not_folded_beyond_the_budget),
        cmocka_unit_test(an_update_pays_for_a_copy_only_if_it_needs_one),
        cmocka_unit_test(a_long_concatenation_is_planned_in_parts),
        cmocka_unit_test(packed_weights_leave_nothing_on_the_account),
    };
    return cmocka_run_group_tests(tests, start_engine, stop_engine);
}

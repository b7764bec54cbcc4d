/* Plans, their cache, writes in place, and what failures leave behind. */
#include "tests/sched/harness.h"

#include <string.h>

static const td_task_options usual;

static const char layer[] = ".const $w float32[2, 2] 1 0 0 -1\n"
                            ".const $bias float32[2] 5 1\n"
                            ".func main(x: tensor<float32>[?, 2]) -> tensor\n"
                            ".reg y, b: tensor\n"
                            "TensorMatmul y, x, $w\n"
                            "TensorBinop b, multiply, $bias, 2.0\n"
                            "TensorBinop y, add, y, b\n"
                            "TensorUnop y, relu, y\n"
                            "Ret y\n"
                            ".end\n";

static void a_layer_is_one_step_and_is_planned_once_for_each_shape(void **state) {
    (void)state;
    td_instance *instance = load(layer);
    uint64_t units[2];
    for (int round = 0; round < 4; round++) {
        int64_t rows = 1 + round % 2;
        td_tensor *x = counting(2, (int64_t[]){rows, 2});
        outcome result = call(instance, usual, 1, &x);
        assert_string_equal(result.steps, "matmul add maximum");
        assert_int_equal(result.planned, round < 2);
        if (round >= 2)
            assert_int_equal(result.units, units[round % 2]);
        units[round % 2] = result.units;
        assert_elements(result.tensor, (size_t)rows * 2, (float[]){10, 1, 12, 0});
        td_tensor_release(result.tensor);
        td_tensor_release(x);
    }
    td_instance_release(instance);
}

static void a_wrong_shape_is_named(void **state) {
    (void)state;
    td_instance *instance = load(layer);
    td_tensor *x = counting(2, (int64_t[]){2, 3});
    outcome result = call(instance, usual, 1, &x);
    assert_int_equal(result.status, TD_SHAPE_ERROR);
    assert_string_equal(result.error.message, "main(): 'x' must have the shape (?, 2), not (2, 3)");
    td_tensor_release(x);
    td_instance_release(instance);
}

static void a_long_loop_reuses_its_plans(void **state) {
    (void)state;
    td_instance *instance = load(".func main(x: tensor) -> tensor\n"
                                 ".reg i, zero: int\n"
                                 "LoadI i, 10000\n"
                                 "LoadI zero, 0\n"
                                 "again:\n"
                                 "TensorBinop x, subtract, i, x\n"
                                 "Dec i, i\n"
                                 "JmpGt i, zero, again\n"
                                 "Ret x\n"
                                 ".end\n");
    td_tensor *x = counting(1, (int64_t[]){2});
    outcome result = call(instance, usual, 1, &x);
    assert_elements(result.tensor, 2, (float[]){-5000, -4999});
    assert_in_range(result.planned, 1, 2);
    td_tensor_release(result.tensor);
    td_tensor_release(x);
    td_instance_release(instance);
}

static const char writer[] = ".func main(x: tensor, indices: tensor) -> tensor\n"
                             ".reg first, picked: tensor\n"
                             "TensorSelect first, x, 0, 0\n"
                             "TensorAssign first, 7.0\n"
                             "TensorCast indices, indices, int32\n"
                             ".line 3 \"pick.py\"\n"
                             "TensorTake picked, x, indices, 0\n"
                             ".line 4\n"
                             "TensorBinop picked, add, picked, 1.0\n"
                             "Ret picked\n"
                             ".end\n";

static void a_write_is_in_place_unless_a_snapshot_has_the_elements(void **state) {
    (void)state;
    td_instance *instance = load(writer);
    td_tensor *x[] = {counting(1, (int64_t[]){3}), counting(1, (int64_t[]){2})};
    td_error error;
    td_snapshot before;
    assert_int_equal(td_tensor_read(x[0], &before, &error), TD_OK);
    for (int round = 0; round < 2; round++) {
        outcome result = call(instance, usual, 2, x);
        assert_int_equal(strstr(result.steps, "copy") != NULL, round == 0);
        assert_elements(result.tensor, 2, (float[]){8, 2});
        assert_elements(x[0], 3, (float[]){7, 1, 2});
        td_tensor_release(result.tensor);
    }
    assert_float_equal(((const float *)before.bytes.data)[0], 0, 0);
    td_snapshot_release(before.owner);
    td_tensor_release(x[0]);
    td_tensor_release(x[1]);
    td_instance_release(instance);
}

static void a_late_trap_names_its_own_line_and_leaves_arguments_readable(void **state) {
    (void)state;
    td_instance *instance = load(writer);
    td_tensor *x[] = {counting(1, (int64_t[]){3}), counting(1, (int64_t[]){4})};
    outcome result = call(instance, usual, 2, x);
    assert_int_equal(result.status, TD_TRAP);
    assert_int_equal(result.error.fault, TD_FAULT_INDEX);
    assert_non_null(strstr(result.error.message, "pick.py:3"));
    assert_elements(x[0], 3, (float[]){7, 1, 2});
    td_tensor_release(x[0]);
    td_tensor_release(x[1]);
    td_instance_release(instance);
}

static void a_write_before_a_trap_stays_and_one_in_a_cancelled_call_does_not(void **state) {
    (void)state;
    td_instance *instance = load(".func main(x: tensor)\n"
                                 "TensorAssign x, 4.0\n"
                                 "Unreachable\n"
                                 ".end\n");
    td_instance *doubler = load(".func main(x: tensor)\n"
                                ".reg y: tensor\n"
                                "TensorBinop y, add, x, x\n"
                                "TensorAssign x, y\n"
                                "RetV\n"
                                ".end\n");
    td_tensor *x = counting(1, (int64_t[]){2});
    td_stop stop = {.cancelled = true};
    assert_int_equal(call(doubler, (td_task_options){.stop = &stop}, 1, &x).status, TD_CANCELLED);
    assert_elements(x, 2, (float[]){0, 1});
    assert_int_equal(call(instance, usual, 1, &x).status, TD_TRAP);
    assert_elements(x, 2, (float[]){4, 4});
    td_tensor_release(x);
    td_instance_release(doubler);
    td_instance_release(instance);
}

static void tensor_work_is_charged_before_it_is_done(void **state) {
    (void)state;
    td_instance *instance = load(".func main() -> tensor\n"
                                 ".reg x: tensor\n"
                                 "TensorFull x, float32, [1000000, 1000000], 1.0\n"
                                 "TensorMatmul x, x, x\n"
                                 "Ret x\n"
                                 ".end\n");
    outcome result = call(instance, usual, 0, NULL);
    assert_int_equal(result.status, TD_LIMIT_EXCEEDED);
    assert_non_null(strstr(result.error.message, "budget"));
    td_instance_release(instance);
}

static void a_constant_outlives_its_instance_and_cannot_be_changed(void **state) {
    (void)state;
    td_instance *instance = load(".const $w float32[3] 1 2 3\n"
                                 ".func main() -> tensor\n"
                                 ".reg w: tensor\n"
                                 "LoadK w, $w\n"
                                 "Ret w\n"
                                 ".end\n");
    td_tensor *x[] = {call(instance, usual, 0, NULL).tensor, counting(1, (int64_t[]){1})};
    td_instance *changer = load(writer);
    td_tensor_release(call(changer, usual, 2, x).tensor);
    td_tensor *again = call(instance, usual, 0, NULL).tensor;
    td_instance_release(instance);
    td_instance_release(changer);
    assert_elements(x[0], 3, (float[]){7, 2, 3});
    assert_elements(again, 3, (float[]){1, 2, 3});
    td_tensor_release(again);
    td_tensor_release(x[0]);
    td_tensor_release(x[1]);
}

static void every_allocation_may_fail(void **state) {
    (void)state;
    const char *sources[] = {layer, writer};
    for (size_t which = 0; which < 2; which++) {
        bool failed = true;
        for (long n = 1; failed; n++) {
            td_instance *instance = load(sources[which]);
            td_tensor *x[] = {counting(2, (int64_t[]){2, 2}), counting(0, NULL)};
            td_fail_allocation(n);
            outcome result = call(instance, usual, which + 1, x);
            failed = td_fail_allocation(0) == 0;
            if (result.status != TD_OK) {
                assert_int_equal(result.status, TD_LIMIT_EXCEEDED);
                result = call(instance, usual, which + 1, x);
            }
            assert_elements(result.tensor, which ? 2 : 4,
                            which ? (float[]){8, 8} : (float[]){10, 1, 12, 0});
            td_tensor_release(result.tensor);
            td_tensor_release(x[0]);
            td_tensor_release(x[1]);
            td_instance_release(instance);
        }
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_layer_is_one_step_and_is_planned_once_for_each_shape),
        cmocka_unit_test(a_wrong_shape_is_named),
        cmocka_unit_test(a_long_loop_reuses_its_plans),
        cmocka_unit_test(a_write_is_in_place_unless_a_snapshot_has_the_elements),
        cmocka_unit_test(a_late_trap_names_its_own_line_and_leaves_arguments_readable),
        cmocka_unit_test(a_write_before_a_trap_stays_and_one_in_a_cancelled_call_does_not),
        cmocka_unit_test(tensor_work_is_charged_before_it_is_done),
        cmocka_unit_test(a_constant_outlives_its_instance_and_cannot_be_changed),
        cmocka_unit_test(every_allocation_may_fail),
    };
    return cmocka_run_group_tests(tests, start_engine, stop_engine);
}

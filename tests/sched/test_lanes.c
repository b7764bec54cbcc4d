/* Tasks whose devices compute side by side. `auto` and `cpu` are two lanes that need no driver. */
#include "tests/sched/harness.h"

#include <string.h>

#define TWO_TASKS(first, second)                                                                   \
    ".func main(x: tensor) -> tensor\n.reg a, b: future<tensor>\n.reg y: tensor\n.reg s: str\n"    \
    "Spawn a, one, x\nSpawn b, other, x\nLoadK s, \"auto\"\nTaskDevice b, s\n"                     \
    "Await y, a\nAwait x, b\nTensorBinop x, add, x, y\nRet x\n.end\n"                              \
    ".private one(x: tensor) -> tensor\n.reg y: tensor\n.reg f: float\n" first "\nRet y\n.end\n"   \
    ".private other(x: tensor) -> tensor\n.reg y: tensor\n.reg f: float\n" second                  \
    "\nRet y\n.end\n"

#define INCREMENT "TensorBinop y, add, x, 1.0\nTensorAssign x, y\n"
#define READ "TensorReduce y, sum, x, [], false\nTensorItem f, y\nTensorBinop y, add, x, f\n"

static const td_task_options on_cpu = {.device = "cpu"};

static void check(const char *assembly, const float *result, const float *argument) {
    td_instance *instance = load(assembly);
    uint64_t units = 0;
    for (int round = 0; round < 20; round++) {
        td_tensor *x = counting(1, (int64_t[]){2});
        outcome got = call(instance, on_cpu, 1, &x);
        assert_int_equal(got.status, TD_OK);
        assert_true(!round || got.units == units);
        units = got.units;
        assert_elements(got.tensor, 2, result);
        assert_elements(x, 2, argument);
        td_tensor_release(got.tensor);
        td_tensor_release(x);
    }
    td_instance_release(instance);
}

static void lanes_share_their_inputs(void **state) {
    (void)state;
    check(TWO_TASKS(READ, READ), (float[]){2, 4}, (float[]){0, 1});
}

static void a_write_follows_another_lanes_earlier_read(void **state) {
    (void)state;
    check(TWO_TASKS("TensorBinop y, multiply, x, 10.0", INCREMENT), (float[]){1, 12},
          (float[]){1, 2});
}

static void lanes_take_turns_at_writing_one_tensor(void **state) {
    (void)state;
    check(TWO_TASKS(INCREMENT "AsyncYield\n" INCREMENT, INCREMENT "AsyncYield\n" INCREMENT),
          (float[]){7, 9}, (float[]){4, 5});
}

static void a_fault_in_one_lane_is_located(void **state) {
    (void)state;
    td_instance *instance = load(TWO_TASKS(
        READ, "TensorBinop y, add, x, 7.0\nTensorCast y, y, int64\nTensorTake y, x, y, 0"));
    td_tensor *x = counting(1, (int64_t[]){2});
    outcome got = call(instance, on_cpu, 1, &x);
    assert_int_equal(got.status, TD_TRAP);
    assert_non_null(strstr(got.error.message, "in other()"));
    td_tensor_release(x);
    td_instance_release(instance);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(lanes_share_their_inputs),
        cmocka_unit_test(a_write_follows_another_lanes_earlier_read),
        cmocka_unit_test(lanes_take_turns_at_writing_one_tensor),
        cmocka_unit_test(a_fault_in_one_lane_is_located),
    };
    return cmocka_run_group_tests(tests, start_engine, stop_engine);
}

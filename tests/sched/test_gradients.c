/* Gradients when memory runs out, and the lifetime of long histories. */
#include "runtime/base/memory.h"
#include "tests/sched/harness.h"

#define BEGIN                                                                                      \
    ".func main(x: tensor) -> tensor\n"                                                            \
    ".reg y: tensor\n.reg z: tensor\n.reg g: list<tensor>\n.reg i: int\n.reg j: int\n"             \
    "NewList g, x\nGradBegin g, g\nLoadI j, 0\nGetE x, g, j\n"
#define END "TensorReduce y, sum, y, [], false\nGradEnd g, g, y\nGetE x, g, j\nRet x\n.end\n"

static const td_task_options usual;

static void every_allocation_may_fail(void **state) {
    (void)state;
    /* Of x = [[0, 1], [2, 3]]. */
    const struct {
        const char *source;
        float expected[4];
    } cases[] = {
        {BEGIN "GradCheckpoint y, x, true\nTensorMatmul y, y, y\nTensorUnop y, relu, y\n"
               "GradCheckpoint y, y, false\nTensorSelect z, y, 0, 0\nTensorAssign z, 0\n" END,
         {2, 2, 4, 8}},
        {BEGIN "TensorReshape y, x, [1, 1, 4]\nTensorConv y, y, y, [2], [0, 0], [], 1\n" END,
         {0, 2, 4, 6}},
        {BEGIN "TensorReshape y, x, [1, 1, 4]\n"
               "TensorPool y, max, y, [2], [1], [1, 0], [], false, false\n"
               "TensorScan y, max, y, 2\n" END,
         {1, 1, 1, 1}},
        {BEGIN "TensorNew z, float32, [2, 2]\nTensorAttention y, z, x, x, z, 1.0, true\n" END,
         {1.5F, 1.5F, 0.5F, 0.5F}},
    };
    for (size_t which = 0; which < sizeof cases / sizeof *cases; which++) {
        bool failed = true;
        for (long n = 1; failed; n++) {
            td_instance *instance = load(cases[which].source);
            td_tensor *x = counting(2, (int64_t[]){2, 2});
            td_fail_allocation(n);
            outcome result = call(instance, usual, 1, &x);
            failed = td_fail_allocation(0) == 0;
            if (result.status == TD_OK)
                assert_elements(result.tensor, 4, cases[which].expected);
            else
                assert_int_equal(result.status, TD_LIMIT_EXCEEDED);
            assert_true(failed || result.status == TD_OK);
            td_tensor_release(result.tensor);
            td_tensor_release(x);
            td_instance_release(instance);
        }
    }
}

static void a_long_history_is_freed_without_recursion(void **state) {
    (void)state;
    td_instance *instance = load(BEGIN "LoadI i, 50000\n"
                                       "again:\nTensorUnop x, abs, x\nDec i, i\nJmpGt i, j, again\n"
                                       "Ret x\n.end\n");
    td_tensor *x = counting(1, (int64_t[]){2});
    outcome result = call(instance, usual, 1, &x);
    assert_elements(result.tensor, 2, (float[]){0, 1});
    td_tensor_release(result.tensor);
    td_tensor_release(x);
    td_instance_release(instance);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_allocation_may_fail),
        cmocka_unit_test(a_long_history_is_freed_without_recursion),
    };
    return cmocka_run_group_tests(tests, start_engine, stop_engine);
}

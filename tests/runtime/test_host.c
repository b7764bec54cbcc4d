/* What the host is asked, and when tensors are let go. */
#include "tests/runtime/support.h"

/* Runs a function of the tensor 1 and the bool `flag`. `alive` has a digit for each tensor
 * instruction: how many tensors existed when it began. */
static void check(const char *body, bool flag, const char *result, const char *alive) {
    td_text text = {0};
    td_text_print(&text,
                  ".const $k float32[] 0\n"
                  ".func f(x: tensor, flag: bool) -> tensor\n"
                  ".reg y, z: tensor\n.reg i, n: int\n.reg all: list<tensor>\n"
                  ".reg pair: tuple<tensor, tensor>\n%s\n.end\n"
                  ".private twice(a: tensor) -> tensor\n"
                  "TensorCopy a, a\nTensorCopy a, a\nRet a\n.end\n"
                  ".private second(a: tensor, b: tensor) -> tensor\nTensorCopy b, b\nRet b\n.end",
                  body);
    for (uint64_t slice = 0; slice < 2; slice++) {
        mock_host host = mock_host_make();
        run r = {{mock_tensor_make(&host, 1), {flag}}, &host, .slice = slice};
        run_text(text.data, &r);
        assert_string_equal(r.result, result);
        assert_string_equal(host.log, alive);
    }
    td_text_free(&text);
}

TEST(a_tensor_goes_after_its_last_use) {
    check("TensorCopy y, x\nTensorCopy z, y\nTensorCopy x, z\nRet x", false, "<1>", "111");
    check("TensorCopy y, x\nTensorBinop z, add, x, y\nTensorCopy z, z\nRet z", false, "<2>", "121");
    check("TensorBinop x, add, x, x\nTensorCopy y, x\nRet y", false, "<2>", "11");
    check("Mov y, x\nMov y, y\nTensorCopy z, y\nTensorCopy z, z\nRet z", false, "<1>", "11");
}

TEST(a_tensor_that_nothing_reads_goes_at_once) {
    check("TensorCopy y, x\nMov y, x\nTensorCopy z, x\nRet z", false, "<1>", "11");
    check("TensorNew y, bool, []\nRet y", false, "<0>", "0");
    check("Call y, twice, x\nTensorNew y, bool, []\nRet y", false, "<0>", "110");
}

TEST(a_tensor_goes_on_the_edge_where_it_dies) {
    const char *body = "TensorBinop y, add, x, 1\nJmpIf flag, other\nTensorCopy z, x\nRet z\n"
                       "other: TensorCopy z, y\nRet z";
    check(body, false, "<1>", "11");
    check(body, true, "<2>", "11");
}

TEST(a_loop_keeps_what_its_next_turn_needs) {
    check("LoadI i, 0\nLoadI n, 3\nMov y, x\n"
          "again: TensorBinop y, add, y, x\nInc i, i\nJmpLt i, n, again\nTensorCopy y, y\nRet y",
          false, "<4>", "1221");
}

TEST(arguments_move_into_the_callee) {
    check("Call y, twice, x\nRet y", false, "<1>", "11");
    check("Call y, twice, x\nTensorBinop y, add, x, y\nRet y", false, "<2>", "122");
    check("Call x, second, x, x\nTensorCopy x, x\nRet x", false, "<1>", "11");
    check("TensorCopy y, x\nCall y, second, x, y\nRet y", false, "<1>", "11");
}

TEST(lists_and_tuples_of_tensors_go_too) {
    check("NewList all, x, x\nTensorConcat y, all, 0\nTensorCopy y, y\nRet y", false, "<0>", "11");
    check("TensorCopy y, x\nPack pair, x, y\nUnpack x, y, pair\nTensorCopy y, y\nRet y", false,
          "<1>", "11");
    check("TensorBinop y, add, x, 1\nPack pair, x, y\nUnpack z, z, pair\nTensorCopy z, z\nRet z",
          false, "<2>", "11");
    check("TensorCopy y, x\nPack pair, x, y\nGetF z, pair, 0\nTensorCopy z, z\nRet z", false, "<1>",
          "11");
}

TEST(a_constant_tensor_lasts_one_instruction) {
    check("TensorMatmul y, x, $k\nTensorCopy y, y\nRet y", false, "<101>", "21");
    check("LoadK y, $k\nTensorCopy y, y\nRet y", false, "<100>", "1");
}

static const char reducing[] = ".func f(x: tensor) -> tensor\n.line 7 \"m.py\"\n"
                               "TensorReduce x, mean, x, [2, -1], true\nRet x\n.end";

TEST(the_request_has_the_operands_in_order) {
    td_module *module = load_text(reducing);
    mock_host host = mock_host_make();
    host.units = 30;
    run r = {{mock_tensor_make(&host, 1)}, &host, .budget = 100};
    run_module(module, &r);
    const td_host_operand *operands = host.last.operands;
    assert_int_equal(host.last.opcode, TD_OP_TENSOR_REDUCE);
    assert_int_equal(host.last.units, 100 - 8);
    assert_int_equal(host.last.result_type->kind, TD_KIND_TENSOR);
    assert_true(!operands[0].type && operands[0].value.i == 6);
    assert_true(operands[1].type->kind == TD_KIND_TENSOR && !operands[1].literal);
    assert_true(operands[2].literal && operands[2].value.list->items[1].i == -1);
    assert_int_equal(operands[2].value.list->cell.object.references, 1);
    assert_true(operands[3].type->kind == TD_KIND_BOOL && operands[3].value.i == 1);
    assert_int_equal(r.units, 8 + 30 + 1 + 1);
    td_module_release(module);
}

TEST(the_hosts_units_count_against_the_budget) {
    mock_host host = mock_host_make();
    host.units = UINT64_MAX;
    run r = {{mock_tensor_make(&host, 1)}, &host, .budget = 100};
    run_text(reducing, &r);
    assert_int_equal(r.status, TD_LIMIT_EXCEEDED);
}

TEST(a_failure_names_its_place_once) {
    for (int locates = 0; locates < 2; locates++) {
        mock_host host = mock_host_make();
        host.refusal = TD_SHAPE_ERROR;
        host.locates = locates;
        run r = {{mock_tensor_make(&host, 1)}, &host};
        run_text(reducing, &r);
        assert_int_equal(r.status, TD_SHAPE_ERROR);
        assert_string_equal(r.error.message, locates ? "refused" : "refused, in f() at m.py:7");
    }
}

TEST(without_a_host_tensor_instructions_are_unsupported) {
    run r = {0};
    run_text(".func f() -> tensor\n.reg x: tensor\nTensorIota x, 3\nRet x\n.end", &r);
    assert_int_equal(r.status, TD_UNSUPPORTED);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_tensor_goes_after_its_last_use),
        cmocka_unit_test(a_tensor_that_nothing_reads_goes_at_once),
        cmocka_unit_test(a_tensor_goes_on_the_edge_where_it_dies),
        cmocka_unit_test(a_loop_keeps_what_its_next_turn_needs),
        cmocka_unit_test(arguments_move_into_the_callee),
        cmocka_unit_test(lists_and_tuples_of_tensors_go_too),
        cmocka_unit_test(a_constant_tensor_lasts_one_instruction),
        cmocka_unit_test(the_request_has_the_operands_in_order),
        cmocka_unit_test(the_hosts_units_count_against_the_budget),
        cmocka_unit_test(a_failure_names_its_place_once),
        cmocka_unit_test(without_a_host_tensor_instructions_are_unsupported),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

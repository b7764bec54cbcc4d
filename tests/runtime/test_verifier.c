/* Each defect that assembly text can have, and large functions. */
#include "tests/runtime/support.h"

static td_error refusal_of(const char *text) {
    td_module *module;
    td_error error;
    assert_int_equal(try_load(text, &module, &error), TD_VERIFY_ERROR);
    assert_null(module);
    return error;
}

TEST(each_defect_is_named) {
    static const char *const cases[][2] = {
        {"AddI i, i, x", "instruction 0 (AddI): operand 3 (register 1) is float, but must be int"},
        {"AddF i, x, x", "must be float"},
        {"Not b, i", "must be bool"},
        {"LoadUnit i", "must be unit"},
        {"Assert b, i", "must be str"},
        {"Mov i, x", "is float, but must be int"},
        {"LoadK i, 1.5", "(constant 0) is float, but must be int"},
        {"GetE x, l, i", "is float, but must be int"},
        {"ListPop x, l", "must be a list of the other operands' type"},
        {"SetE l, i, x", "must be int"},
        {"ListPop i, p", "must be a list"},
        {"NewList l, i, x", "operand 3"},
        {"NewList i, i", "must be a list"},
        {"Len i, p", "a list or a str"},
        {"Concat i, i, i", "a list or a str"},
        {"EqG b, p, p", "a type without tensors"},
        {"Pack p, i", "has 2 fields, not 1"},
        {"Pack p, t, t", "operand 2"},
        {"Pack l, i", "must be a tuple"},
        {"Unpack i, i, p", "must be tensor"},
        {"GetF i, p, 2", "no field 2"},
        {"GetF i, p, -1", "no field -1"},
        {"GetF i, p, 1", "must be tensor"},
        {"GetF i, l, 0", "must be a tuple"},
        {"Call i, g", "g() takes 1 arguments, not 0"},
        {"Call i, g, x", "operand 3"},
        {"Call x, g, i", "operand 1"},
        {"Ret x", "must be int"},
        {"RetV", "must return a value"},
        {"TensorUnop t, add, t", "use TensorBinop"},
        {"TensorBinop t, exp, t, t", "use TensorUnop"},
        {"TensorBinop t, add, t, l", "bool, int, float or tensor"},
        {"TensorItem t, t", "must be bool, int or float"},
        {"TensorCopy t, 1", "must be tensor"},
        {"TensorReshape t, t, [1.5]", "must be list<int>"},
        {"TensorConcat t, l, 0", "must be list<tensor>"},
        {"TensorToList p, t", "a list of bool, int or float"},
        {"Inc late, late", "instruction 0 (Inc): register 6 may be read before it is written"},
        {"JmpIf b, skip\nMov late, i\nskip: Mov i, late", "instruction 2 (Mov): register 6 may"},
        {"top: JmpIf b, set\nMov i, late\nset: Mov late, i\nJmp top", "instruction 1 (Mov)"},
        {".reg s: str\nToString s, t", "must be bool, int or float"},
        {"Jmp end", "lands outside the function"},
    };
    for (size_t n = 0; n < TD_COUNT_OF(cases); n++) {
        td_text text = {0};
        td_text_print(&text,
                      ".func f(i: int, x: float, b: bool, l: list<int>, t: tensor, "
                      "p: tuple<int, tensor>) -> int\n.reg late: int\n%s\nRet i\nend:\n.end\n"
                      ".private g(n: int) -> int\nRet n\n.end",
                      cases[n][0]);
        td_error error = refusal_of(text.data);
        assert_contains(error.message, "has 1 defect:\n1. in f(), ");
        assert_contains(error.message, cases[n][1]);
        td_text_free(&text);
    }
}

TEST(all_defects_are_numbered) {
    td_error error = refusal_of(".func f(x: float)\n.reg i: int\n.line 3 \"a.py\"\nInc i, x\n.end\n"
                                ".func g()\n.end");
    assert_string_equal(
        error.message,
        "the module has 3 defects:\n"
        "1. in f(), instruction 0 (Inc) at a.py:3: operand 2 (register 0) is float, but must be "
        "int\n"
        "2. in f(), instruction 0 (Inc) at a.py:3: execution runs off the end of the function\n"
        "3. in g(): the function has no instructions");
}

TEST(defects_that_do_not_fit_are_counted) {
    td_text text = {0};
    td_text_print(&text, ".func f(x: float)\n");
    for (int i = 0; i < 1000; i++)
        td_text_print(&text, "LoadI x, 1\n");
    td_text_print(&text, "RetV\n.end");
    td_error error = refusal_of(text.data);
    assert_contains(error.message, "has 1000 defects");
    assert_string_equal(error.message + strlen(error.message) - 5, " more");
    td_text_free(&text);
}

TEST(code_that_cannot_run_may_read_anything_and_need_not_end) {
    td_module_release(load_text(".func f()\n.reg i: int\nRetV\nInc i, i\n.end"));
}

TEST(writing_a_tensor_marks_every_caller) {
    td_module *module = load_text(".func a(x: tensor)\n.reg u: unit\nCall u, b, x\nRetV\n.end\n"
                                  ".func b(x: tensor)\n.reg u: unit\nCall u, a, x\nCall u, c, x\n"
                                  "Call u, d, x\nRetV\n.end\n"
                                  ".func c(x: tensor)\nTensorAssign x, 0\nRetV\n.end\n"
                                  ".func d(x: tensor)\nRetV\n.end");
    for (uint32_t f = 0; f < 4; f++)
        assert_int_equal(td_module_signature(module, f)->writes_tensors, f < 3);
    td_module_release(module);
}

/* Sets every register, branches `branches` times, and then sums the registers. */
static td_text wide_function(int registers, int branches) {
    td_text text = {0};
    td_text_print(&text, ".func f(sum: int) -> int\n");
    for (int r = 0; r < registers; r++)
        td_text_print(&text, ".reg r%d: int\nLoadI r%d, %d\n", r, r, r);
    for (int i = 0; i < branches; i++)
        td_text_print(&text, "JmpLt sum, r0, l%d\nInc sum, sum\nl%d:\n", i, i);
    for (int r = 0; r < registers; r++)
        td_text_print(&text, "AddI sum, sum, r%d\n", r);
    td_text_print(&text, "Ret sum\n.end");
    return text;
}

TEST(a_function_with_every_register_and_many_branches_runs) {
    td_text text = wide_function(16383, 35000);
    run r = {0};
    run_text(text.data, &r);
    assert_string_equal(r.result, "134228153"); /* 35000 + 16382 * 16383 / 2 */
    td_text_free(&text);
}

TEST(the_analysis_of_a_module_is_bounded) {
    td_text text = wide_function(16383, 120000);
    assert_contains(refusal_of(text.data).message, "flow_steps");
    td_text_free(&text);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_defect_is_named),
        cmocka_unit_test(all_defects_are_numbered),
        cmocka_unit_test(defects_that_do_not_fit_are_counted),
        cmocka_unit_test(code_that_cannot_run_may_read_anything_and_need_not_end),
        cmocka_unit_test(writing_a_tensor_marks_every_caller),
        cmocka_unit_test(a_function_with_every_register_and_many_branches_runs),
        cmocka_unit_test(the_analysis_of_a_module_is_bounded),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

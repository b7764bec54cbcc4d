/* What the verifier asks of kernels, and what it tells of them. */
#include "runtime/module/kernel.h"
#include "tests/runtime/support.h"

/* Fails unless the text loads or, if `defect` is given, is refused with that. */
static void check(const char *text, const char *defect) {
    if (!defect) {
        td_module_release(load_text(text));
        return;
    }
    td_module *module;
    td_error error;
    if (try_load(text, &module, &error) == TD_OK)
        fail_msg("this was accepted:\n%s", text);
    assert_contains(error.message, defect);
}

/* In the body, n is the same for all items and id is not. */
static void check_body(const char *body, const char *defect) {
    td_text text = {0};
    td_text_print(
        &text,
        ".kernel float32 k(n: int, f: float, x: array<float32, 1>, m: array<int32, 2>)\n"
        ".reg id, i, j: int\n.reg b: bool\n.reg s: str\n.reg u: unit\n.reg t: array<int8, 1>\n"
        "LocalId id, 0\nLoadI i, 0\nLoadI j, 0\nLoadK s, \"no\"\n%s\nout: RetV\n.end\n"
        ".device float32 sync()\nBarrier\nRetV\n.end\n"
        ".device float32 sync_if(a: int, b: int)\nJmpLt a, b, out\nBarrier\nout: RetV\n.end\n"
        ".device float32 first(a: int, b: int) -> int\nRet a\n.end\n"
        ".device float32 pick(a: int, b: int) -> int\nJmpLt a, b, out\nRet b\nout: Ret b\n.end\n"
        ".device float64 wide()\nRetV\n.end\n.private plain()\nRetV\n.end",
        body);
    check(text.data, defect);
    td_text_free(&text);
}

TEST(each_misuse_in_a_kernel_is_named) {
    static const char *const cases[][2] = {
        {".reg l: list<int>", "type list, which no kernel can have"},
        {".reg l: tensor", "type tensor, which no kernel can have"},
        {".reg l: list<array<int8, 1>>", "a list cannot hold an array"},
        {".reg l: array<complex64, 1>", "cannot hold complex64"},
        {".reg l: array<int8, 9>", "test.vasm:"},
        {"GpuSync 0", "a kernel cannot use this instruction"},
        {"EqG b, x, x", "a kernel cannot use"},
        {"RoundTo f, f, i", "a kernel cannot use"},
        {"Len i, s", "a kernel cannot use"},
        {"Mov s, s", "a kernel cannot use"},
        {"ToString s, i", "a kernel cannot use"},
        {"Mov x, x", "written by one SharedArray alone"},
        {"SharedArray x, [4]", "written by one SharedArray alone"},
        {"SharedArray t, [4]\nSharedArray t, [4]", "written by one SharedArray alone"},
        {"ArrayDim i, t, 0", "may be read before it is written"},
        {"SharedArray i, [4]", "must be an array"},
        {"SharedArray t, 4", "must be list<int>"},
        {"SharedArray t, [4, 4]", "rank 1 needs as many sizes, not 2"},
        {"SharedArray t, [0]", "cannot have the shape (0,)"},
        {"SharedArray t, [-1]", "cannot have the shape"},
        {"SharedArray t, [9223372036854775807]", "cannot have the shape"},
        {"SharedArray t, [49152]", NULL},
        {".reg o: array<bool, 0>\nSharedArray o, []\nSharedArray t, [49145]", "shared_bytes is"},
        {"GlobalId i, 3", "no axis 3"},
        {"GroupCount i, -1", "no axis -1"},
        {"ArrayDim i, m, 2", "no axis 2"},
        {"ArrayDim i, i, 0", "must be an array"},
        {"ArrayLoad i, x, i", "is int, but must be float"},
        {"ArrayLoad f, x, f", "is float, but must be int"},
        {"ArrayLoad i, m, i", "rank 2 needs as many indices, not 1"},
        {"ArrayLoad i, i", "must be an array"},
        {"ArrayStore m, f, i, i", "operand 2"},
        {"ArrayAtomicCas i, m, i, f, i, i", "operand 4"},
        {"ArrayAtomicAnd f, x, f, i", "needs integers of 32 or 64 bits, not float32"},
        {"SharedArray t, [4]\nArrayAtomicAdd i, t, i, i", "or floats of 32 or 64 bits, not int8"},
        {"Call u, k, n, f, x, m", "k() is a kernel"},
        {"Call u, plain", "plain() is not a device function"},
        {"Call u, wide", "another precision"},
        {"JmpLt i, n, b\na: Inc i, i\n.line 9 \"k.py\"\nb: JmpLt i, n, a", "irreducible"},
    };
    for (size_t i = 0; i < TD_COUNT_OF(cases); i++)
        check_body(cases[i][0], cases[i][1]);
}

TEST(each_kind_of_function_keeps_to_its_own) {
#define K "\nRetV\n.end\n.kernel float32 k(a: float, x: array<int8, 1>)\nRetV\n.end"
    static const char *const cases[][2] = {
        {".func f(x: array<int8, 1>)" K, "which only a kernel can have"},
        {".func f() -> array<int8, 1>\nUnreachable" K, "cannot return an array"},
        {".func f()\nBarrier" K, "only for kernels"},
        {".func f(u: unit)\nCall u, d\nRetV\n.end\n.device float32 d()" K, "for kernels alone"},
        {".func f(u: unit)\nCall u, d\nRetV\n.end\n.kernel float32 d()" K, "never called"},
        {".func f(u: unit)\nGpuLaunch f, [1], [], u, 0" K, "f() is not a kernel"},
        {".func f(u: unit)\nGpuLaunch k, [1], [], u, 0" K, "k() takes 2 arguments, not 0"},
        {".func f(u: int)\nGpuLaunch k, [1], [], u, 0" K, "must be a tuple or unit"},
        {".func f(u: tuple<int, tensor>)\nGpuLaunch k, [1], [], u, 0" K, "1 is int, but must be"},
        {".func f(u: tuple<float, int>)\nGpuLaunch k, [1], [], u, 0" K, "must be tensor"},
        {".func f(u: tuple<float, tensor>)\nGpuLaunch k, [1], [], u, 0" K, NULL},
        {".func f(t: tensor, u: tuple<bool, int, float, tensor>)\n"
         "GpuLaunchNative \"glsl\", \"main\", t, [1], [], u, 0" K,
         NULL},
        {".func f(t: tensor, u: tuple<str>)\nGpuLaunchNative \"\", \"\", t, [1], [], u, 0" K,
         "1 is str, but must be bool, int, float or tensor"},
        {".kernel f()" K, "float32 or float64"},
        {".kernel float32 f(n: int) -> int\nRet n" K, "a kernel returns nothing"},
        {".kernel float32 f(s: str)" K, "the parameter s must be"},
        {".kernel float32 f(u: unit)" K, "the parameter u must be"},
        {".device float32 f() -> str\nUnreachable" K, "one bool, int or float"},
        {".device float32 f()\n.reg t: array<int8, 0>\nSharedArray t, []" K, "only a kernel can"},
        {".device float32 f(u: unit)\nCall u, g, u\nRetV\n.end\n"
         ".device float32 g(u: unit)\n.line 4 \"k.py\"\nCall u, f, u" K,
         "at k.py:4: this call is recursive"},
    };
#undef K
    for (size_t i = 0; i < TD_COUNT_OF(cases); i++)
        check(cases[i][0], cases[i][1]);
}

TEST(a_client_cannot_call_a_kernel) {
    td_module *module = load_text(".kernel float32 k()\nRetV\n.end");
    run r = {0};
    uint32_t function;
    assert_int_equal(td_module_find(module, "k", &function, &r.error), TD_NOT_FOUND);
    run_module(module, &r);
    assert_int_equal(r.status, TD_INVALID_ARGUMENT);
    td_module_release(module);
}

TEST(the_host_gets_a_launched_kernels_number) {
    mock_host host = mock_host_make();
    run r = {.host = &host};
    run_text(".func f(u: unit)\nGpuLaunch k, [4], [], u, 7\nRetV\n.end\n"
             ".device float32 d()\nRetV\n.end\n.kernel float32 k()\nRetV\n.end",
             &r);
    assert_int_equal(host.last.opcode, TD_OP_GPU_LAUNCH);
    assert_int_equal(host.last.operands[0].value.i, 2);
    assert_int_equal(host.last.operands[4].value.i, 7);
}

TEST(barriers_that_a_whole_group_reaches_are_accepted) {
    static const char *const bodies[] = {
        "JmpLt id, n, a\nInc j, j\na: Barrier",
        "top: JmpGe i, n, out\nJmpLt id, i, a\nInc j, j\na: Barrier\nInc i, i\nJmp top",
        "top: Barrier\nMov j, id\nin: Inc j, j\nJmpLt j, n, in\nBarrier\nInc i, i\nJmpLt i, n, top",
        "top: Inc i, i\nJmpGe i, n, out\nBarrier\nJmpLt id, i, top\nInc j, j\nJmp top",
        "GroupId i, 0\nArrayDim j, x, 0\nJmpGe i, j, out\nBarrier",
        "Mov i, id\nArrayLoad f, x, i\nGroupSize i, 0\nJmpGe i, n, out\nBarrier",
        "JmpLt id, n, a\nInc i, i\na: LoadI i, 3\nJmpGe i, n, out\nBarrier",
        "Barrier\nJmpLt id, n, out\nInc i, i",
        "LtI b, id, n\nAssert b, s\nBarrier",
        "in: Inc j, j\nJmpLt j, id, in\ntop: JmpLt id, n, a\nInc j, j\na: Barrier\nJmp top",
        "Call u, sync_if, i, n",
        "Call i, first, n, id\nCall j, first, id, n\nCall u, sync_if, i, n",
        "Jmp out\nJmpLt id, n, out\nBarrier",
    };
    for (size_t i = 0; i < TD_COUNT_OF(bodies); i++)
        check_body(bodies[i], NULL);
}

TEST(barriers_that_some_items_might_miss_are_refused) {
    static const char *const bodies[] = {
        "JmpLt id, n, out\nBarrier",
        "JmpLt id, n, a\nRetV\na: Barrier",
        "JmpLt id, n, a\nPanic s\na: Barrier",
        "JmpLt id, n, a\nBarrier\nRetV\na: Barrier",
        "JmpLt id, n, a\nspin: Jmp spin\na: Barrier",
        "JmpLt id, n, out\nJmpLt i, n, out\nBarrier",
        "GlobalId i, 1\nJmpLt i, n, out\nBarrier",
        "ArrayLoad i, m, j, j\nJmpLt i, n, out\nBarrier",
        "ArrayAtomicAdd i, m, j, j, j\nJmpLt i, n, out\nBarrier",
        "JmpLt id, n, a\nLoadI i, 1\na: JmpLt i, n, out\nBarrier",
        "in: Inc i, i\nJmpLt i, id, in\nJmpLt i, n, out\nBarrier",
        "top: Barrier\nInc i, i\nJmpEq i, id, out\nJmpLt i, n, top",
        "top: JmpGe i, n, out\nBarrier\nMov i, j\nMov j, id\nJmp top",
        "top: Inc i, i\nJmpLt i, id, top\nBarrier\nLoadI j, 0\nJmpLt j, n, top",
        "JmpLt id, n, out\nCall u, sync",
        "Call u, sync_if, i, n\nCall u, sync_if, id, n",
        "Call i, first, id, n\nJmpLt i, n, out\nBarrier",
        "Call i, pick, id, n\nJmpLt i, n, out\nBarrier",
    };
    for (size_t i = 0; i < TD_COUNT_OF(bodies); i++)
        check_body(bodies[i], "not all of a group's items may reach");
    check_body(".line 3 \"k.py\"\nJmpLt id, n, out\n.line 5\nBarrier",
               "at k.py:5: not all of a group's items may reach this barrier together: the "
               "condition at k.py:3 can differ between them");
}

TEST(the_facts_include_the_helpers) {
    td_module *module = load_text(
        ".kernel float64 k(a: array<int32, 0>, b: array<int32, 0>, c: array<int32, 0>, "
        "d: array<int32, 0>)\n.reg i: int\n.reg s: array<int8, 1>\n.reg t: array<float32, 2>\n"
        "SharedArray s, [3]\nSharedArray t, [2, 5]\nArrayLoad i, a\nCall i, h, c, b\nRetV\n"
        "ArrayStore d, i\n.end\n"
        ".device float64 h(p: array<int32, 0>, q: array<int32, 0>) -> int\n.reg i: int\n"
        "LoadI i, 1\nArrayStore q, i\nArrayAtomicOr i, p, i\nBarrier\nRet i\n.end\n"
        ".kernel float32 alone()\n.reg i: int\ntop: GlobalId i, 0\nGlobalSize i, 0\nJmp top\n.end\n"
        ".func f()\nRetV\n.end");
    const td_kernel_facts *k = td_module_kernel(module, 0), *alone = td_module_kernel(module, 2);
    const uint8_t uses[] = {TD_ARRAY_READ, TD_ARRAY_WRITTEN,
                            TD_ARRAY_READ | TD_ARRAY_WRITTEN | TD_ARRAY_ATOMIC, 0};
    assert_memory_equal(k->uses, uses, sizeof uses);
    assert_true(k->sees_groups && k->has_barriers && !k->has_loops);
    assert_true(!alone->sees_groups && !alone->has_barriers && alone->has_loops);
    assert_true(k->shared_count == 2 && k->shared[1].offset == 8 && k->shared_bytes == 48);
    assert_true(k->inlined_instructions == 10 && k->depth == 2 && k->nested_registers == 10);
    assert_int_equal(td_module_signature(module, 0)->precision, TD_FLOAT64);
    assert_int_equal(td_module_signature(module, 2)->precision, TD_FLOAT32);
    assert_null(td_module_kernel(module, 3));
    td_module_release(module);
}

/* Each of `count` functions calls the next `calls` times. */
static void check_chain(int count, int calls, int registers, bool callers_first,
                        const char *defect) {
    td_text text = {0};
    for (int i = 0; i < count; i++) {
        int f = callers_first ? i : count - 1 - i;
        td_text_print(&text, ".%s float32 f%d()\n", f ? "device" : "kernel", f);
        for (int r = 0; r < registers; r++)
            td_text_print(&text, ".reg r%d: unit\n", r);
        for (int c = 0; c < calls && f + 1 < count; c++)
            td_text_print(&text, "Call r0, f%d\n", f + 1);
        td_text_print(&text, "Barrier\nRetV\n.end\n");
    }
    check(text.data, defect);
    td_text_free(&text);
}

TEST(a_kernels_size_is_bounded_with_its_helpers) {
    for (int order = 0; order < 2; order++) {
        check_chain(32, 1, 128, order, NULL);
        check_chain(33, 1, 1, order, "helper_depth");
        check_chain(2000, 1, 1, order, "helper_depth");
        check_chain(32, 1, 129, order, "nested_registers");
        check_chain(14, 2, 1, order, NULL);
        check_chain(32, 2, 1, order, "inlined_instructions");
    }
}

TEST(a_kernel_that_takes_too_long_to_prove_is_refused) {
    enum { LOOPS = 20000 };
    td_text text = {0};
    td_text_print(&text, ".kernel float32 k(b: bool)\n");
    for (int i = 0; i < 2 * LOOPS; i++)
        td_text_print(&text, i < LOOPS ? "l%d: Nop\n" : "JmpIf b, l%d\n",
                      i < LOOPS ? i : 2 * LOOPS - 1 - i);
    td_text_print(&text, "RetV\n.end");
    check(text.data, "flow_steps");
    td_text_free(&text);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_misuse_in_a_kernel_is_named),
        cmocka_unit_test(each_kind_of_function_keeps_to_its_own),
        cmocka_unit_test(a_client_cannot_call_a_kernel),
        cmocka_unit_test(the_host_gets_a_launched_kernels_number),
        cmocka_unit_test(barriers_that_a_whole_group_reaches_are_accepted),
        cmocka_unit_test(barriers_that_some_items_might_miss_are_refused),
        cmocka_unit_test(the_facts_include_the_helpers),
        cmocka_unit_test(a_kernels_size_is_bounded_with_its_helpers),
        cmocka_unit_test(a_kernel_that_takes_too_long_to_prove_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Lists, tuples, strings, calls, and the limits on a call. */
#include "tests/runtime/support.h"

#include <pthread.h>
#include <stdio.h>

/* Runs `body`, which leaves its result in the register `result`, of that type. */
static void run_body(const char *type, const char *body, run *r) {
    td_text text = {0};
    td_text_print(&text,
                  ".func f() -> %s\n.reg result: %s\n.reg i, j, k: int\n.reg yes: bool\n"
                  ".reg s, t: str\n.reg a, b: list<int>\n.reg rows: list<list<int>>\n"
                  ".reg p, q: tuple<int, str>\n.reg x, y: list<float>\n"
                  "LoadK a, [1, 2, 3]\nLoadK s, \"né\"\n%s\nRet result\n.end",
                  type, type, body);
    run_text(text.data, r);
    td_text_free(&text);
}

static void check(const char *type, const char *body, const char *wanted) {
    run r = {0};
    run_body(type, body, &r);
    assert_string_equal(r.result, wanted);
}

TEST(numbers_are_written_as_python_writes_them) {
    static const char *const floats[] = {"0.0",
                                         "-0.0",
                                         "1.0",
                                         "100.0",
                                         "0.1",
                                         "-123.456",
                                         "0.3333333333333333",
                                         "0.30000000000000004",
                                         "1000000000000000.0",
                                         "1e+16",
                                         "1.5e+16",
                                         "0.0001",
                                         "1e-05",
                                         "5.684341886080802e-14",
                                         "5e-324",
                                         "1e+23",
                                         "1.7976931348623157e+308",
                                         "-inf",
                                         "nan"};
    for (size_t i = 0; i < TD_COUNT_OF(floats); i++) {
        char body[100], wanted[40];
        snprintf(body, sizeof body, ".reg v: float\nLoadF v, %s\nToString result, v", floats[i]);
        snprintf(wanted, sizeof wanted, "'%s'", floats[i]);
        check("str", body, wanted);
    }
    check("str", "LoadI i, -9223372036854775808\nToString result, i", "'-9223372036854775808'");
    check("str", "LoadFalse yes\nToString result, yes", "'False'");
}

TEST(text_is_sliced_and_taken_apart_by_characters) {
    check("str", "LoadK s, \"aé€😀z\"\nLoadI i, 1\nLoadI j, -1\nStrSlice result, s, i, j", "'é€😀'");
    check("str", "LoadI i, -9\nLoadI j, 9\nStrSlice s, s, i, j\nMov result, s", "'né'");
    check("str", "LoadI i, 2\nLoadI j, 1\nStrSlice result, s, i, j", "''");
    check("list<int>", "LoadK s, \"aé€😀\"\nStrCodes result, s", "[97, 233, 8364, 128512]");
    check("str", "LoadK a, [97, 233, 8364, 128512]\nStrFromCodes result, a", "'aé€😀'");
    check("str", "LoadK a, []\nStrFromCodes result, a", "''");
    check("str", "LoadK a, [97, 55296]\nStrFromCodes result, a", "value");
    check("str", "LoadK a, [-1]\nStrFromCodes result, a", "value");
    check("str", "LoadK a, [1114112]\nStrFromCodes result, a", "value");
}

TEST(loads_and_moves) {
    check("int", "LoadSmallI i, -128\nMov result, i", "-128");
    check("unit", "LoadUnit result", "None");
    check("unit", "RetV", "None");
    check("float", "LoadF result, 3", "3");
    check("list<float>", "LoadK result, [1, 2]", "[1, 2]");
    check("list<bool>", "LoadK result, [true, false]", "[True, False]");
    check("list<str>", "LoadK result, []", "[]");
    check("list<int>", "Mov result, a\nListPop i, a", "[1, 2]");
    check("list<int>", "ListPop i, a\nLoadK result, [1, 2, 3]", "[1, 2, 3]");
}

TEST(list_items) {
    check("int", "LoadI i, -3\nGetE result, a, i", "1");
    check("int", "LoadI i, -4\nGetE result, a, i", "index");
    check("int", "LoadI i, 3\nGetE result, a, i", "index");
    check("list<int>", "LoadI i, -1\nSetE a, i, i\nInc i, i\nSetE a, i, i\nMov result, a",
          "[0, 2, -1]");
    check("unit", "LoadI i, 3\nSetE a, i, i\nRetV", "index");
    check("list<int>", "NewList rows, a\nLoadI i, -1\nGetE result, rows, i", "[1, 2, 3]");
    check("list<int>", "NewList rows, a\nLoadI i, 0\nGetE a, rows, i\nMov result, a", "[1, 2, 3]");
    check("list<str>", "LoadK t, \"\"\nNewList result, s, s\nLoadI i, 1\nSetE result, i, t",
          "['né', '']");
}

TEST(lists_grow_and_shrink) {
    check("list<int>", "NewList result\nLen i, a\nListPush result, i\nListPush result, i",
          "[3, 3]");
    check("str", "NewList rows\nListPush rows, a\nListPop a, rows\nListPop a, rows\nMov result, s",
          "index");
    check("list<list<int>>", "LoadI i, 2\nNewArray result, i, a\nListPop i, a", "[[1, 2], [1, 2]]");
    check("list<int>", "LoadI i, -2\nNewArray result, i, i", "[]");
    check("list<int>", "LoadI i, 0x7FFFFFFFFFFFFFFF\nNewArray result, i, i", "LimitExceeded");
    check("list<int>", "Clone result, a\nListPop i, a", "[1, 2, 3]");
    check("list<int>", "Concat a, a, a\nMov result, a", "[1, 2, 3, 1, 2, 3]");
}

TEST(slices_are_pythons) {
    static const char *const cases[][4] = {
        {"1", "99", "1", "[2, 3]"},
        {"-99", "-1", "1", "[1, 2]"},
        {"99", "-99", "-2", "[3, 1]"},
        {"2", "1", "1", "[]"},
        {"0", "3", "9223372036854775807", "[1]"},
        {"-1", "-9223372036854775808", "-9223372036854775808", "[3]"},
        {"0", "3", "0", "value"},
    };
    for (size_t n = 0; n < TD_COUNT_OF(cases); n++) {
        td_text body = {0};
        td_text_print(&body, "LoadI i, %s\nLoadI j, %s\nLoadI k, %s\nListSlice result, a, i, j, k",
                      cases[n][0], cases[n][1], cases[n][2]);
        check("list<int>", body.data, cases[n][3]);
        td_text_free(&body);
    }
}

TEST(tuples_and_strings) {
    check("tuple<int, str>", "Len i, s\nPack p, i, s\nUnpack j, t, p\nPack result, j, t",
          "(2, 'né')");
    check("str", "Len i, s\nPack p, i, s\nGetF t, p, 1\nConcat result, t, s", "'néné'");
    check("int", "Len i, s\nPack p, i, s\nGetF result, p, 0", "2");
    check("tuple<>", "Pack result", "()");
}

TEST(values_compare_item_by_item) {
    check("bool", "Clone b, a\nEqG result, a, b", "True");
    check("int", "LoadK b, [1, 2]\nCmpG result, a, b", "1");
    check("int", "LoadK b, [2]\nCmpG result, a, b", "-1");
    check("int", "LoadK t, \"nz\"\nLoadI i, 0\nPack p, i, s\nPack q, i, t\nCmpG result, p, q", "1");
    check("int", "LoadK x, [1, nan]\nLoadK y, [1, 2]\nCmpG result, x, y", "2");
    check("bool", "LoadK x, [0.0]\nLoadK y, [-0.0]\nEqG result, x, y", "True");
}

TEST(traps_name_their_cause_and_place) {
    run r = {0};
    run_body("unit",
             ".line 4 \"a.py\"\nLoadTrue yes\nAssert yes, s\nNot yes, yes\n.line 5\n"
             "Assert yes, s\nRetV",
             &r);
    assert_string_equal(r.result, "assertion");
    assert_string_equal(r.error.message, "né, in f() at a.py:5");
    run_body("unit", ".line 0 \"node 3\"\nPanic s", &r);
    assert_string_equal(r.error.message, "né, in f() at node 3");
    run_body("unit", "Unreachable", &r);
    assert_string_equal(r.error.message, "reached unreachable code, in f() at instruction 2");
}

static const char fibonacci[] = ".func fib(n: int) -> int\n.reg k, a, b: int\n"
                                "LoadSmallI k, 2\nJmpGe n, k, more\nRet n\n"
                                "more: Dec n, n\nCall a, fib, n\nDec n, n\nCall b, fib, n\n"
                                "AddI a, a, b\nRet a\n.end";

TEST(units_follow_the_table_however_a_call_is_sliced) {
    /* fib(20) makes 10946 calls that return at once, and 10945 that make two more. */
    uint64_t units = 10946 * (1 + 3 + 1) + 10945 * (1 + 3 + 2 * (2 + 2 + 1) + 2 + 1);
    for (uint64_t slice = 0; slice < 5000; slice = slice * 7 + 1) {
        run r = {{{20}}, .slice = slice, .budget = units};
        run_text(fibonacci, &r);
        assert_string_equal(r.result, "6765");
        assert_int_equal(r.units, units);
        assert_true(slice ? r.slices >= units / (slice + 20) : r.slices == 1);
    }
    run short_of_one = {{{20}}, .budget = units - 1};
    run_text(fibonacci, &short_of_one);
    assert_contains(short_of_one.error.message, "budget");
    run whole = {{{20}}, .budget = 1000}, sliced = {{{20}}, .budget = 1000, .slice = 3};
    run_text(fibonacci, &whole);
    run_text(fibonacci, &sliced);
    assert_int_equal(whole.units, sliced.units);
    assert_in_range(whole.units, 1000, 1020);
}

TEST(work_is_charged_by_size) {
    run r = {.budget = 5000};
    run_body("list<int>", "LoadI i, 3000\nNewArray a, i, i\nMov result, a", &r);
    assert_in_range(r.units, 3000, 3050);
    run_body("list<int>", "LoadI i, 3000\nNewArray a, i, i\nClone result, a", &r);
    assert_contains(r.error.message, "budget");
}

static const char descent[] = ".func down(n: int) -> str\n.reg s: str\nLoadK s, \"x\"\n"
                              "Call s, deeper, s, n\nRet s\n.end\n"
                              ".private deeper(s: str, n: int) -> str\n.reg zero: int\n"
                              "LoadI zero, 0\nJmpEq n, zero, done\nDec n, n\n"
                              "Call s, deeper, s, n\ndone: Ret s\n.end";

TEST(depth_is_limited_by_the_options_and_not_by_the_c_stack) {
    run r = {{{299999}}, .max_depth = 300000};
    run_text(descent, &r);
    assert_string_equal(r.result, "'x'");
    r.arguments[0].i++;
    run_text(descent, &r);
    assert_contains(r.error.message, "depth limit of 300000");
    r.memory = 100000;
    run_text(descent, &r);
    assert_contains(r.error.message, "100000 bytes of memory");
}

TEST(a_paused_call_can_be_dropped_anywhere) {
    td_module *module = load_text(descent);
    td_heap heap = {.limit = SIZE_MAX};
    td_call_options options = {&heap, .budget = UINT64_MAX, .max_depth = 10};
    td_value result = {0};
    bool finished = false;
    for (int slices = 0; !finished; slices++) {
        td_call *call;
        td_error error;
        assert_int_equal(heap.used, 0);
        assert_ok(td_call_create(module, 0, &(td_value){3}, &options, &call, &error), &error);
        for (int i = 0; i < slices; i++)
            assert_ok(td_call_run(call, 0, &finished, &result, &error), &error);
        td_call_destroy(call);
    }
    td_object_release(result.object);
    assert_int_equal(heap.used, 0);
    td_module_release(module);
}

static void *cancel(void *stop) {
    atomic_store(&((td_stop *)stop)->cancelled, true);
    return NULL;
}

TEST(endless_work_can_be_stopped) {
    td_stop stop = {.deadline = td_now() + 0.02};
    run r = {.stop = &stop};
    run_body("unit", "again: Jmp again", &r);
    assert_int_equal(r.status, TD_DEADLINE_EXCEEDED);

    /* One comparison of 10^15 items, most of them shared. */
    stop.deadline = td_now() + 0.02;
    run_body("bool",
             ".reg cube: list<list<list<int>>>\nLoadI i, 100000\nNewArray a, i, i\n"
             "NewArray rows, i, a\nNewArray cube, i, rows\nEqG result, cube, cube",
             &r);
    assert_int_equal(r.status, TD_DEADLINE_EXCEEDED);

    stop.deadline = 0;
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, cancel, &stop), 0);
    run_body("unit", "again: Jmp again", &r);
    pthread_join(thread, NULL);
    assert_int_equal(r.status, TD_CANCELLED);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(numbers_are_written_as_python_writes_them),
        cmocka_unit_test(text_is_sliced_and_taken_apart_by_characters),
        cmocka_unit_test(loads_and_moves),
        cmocka_unit_test(list_items),
        cmocka_unit_test(lists_grow_and_shrink),
        cmocka_unit_test(slices_are_pythons),
        cmocka_unit_test(tuples_and_strings),
        cmocka_unit_test(values_compare_item_by_item),
        cmocka_unit_test(traps_name_their_cause_and_place),
        cmocka_unit_test(units_follow_the_table_however_a_call_is_sliced),
        cmocka_unit_test(work_is_charged_by_size),
        cmocka_unit_test(depth_is_limited_by_the_options_and_not_by_the_c_stack),
        cmocka_unit_test(a_paused_call_can_be_dropped_anywhere),
        cmocka_unit_test(endless_work_can_be_stopped),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

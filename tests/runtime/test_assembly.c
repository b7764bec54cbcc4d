/* What the assembler accepts and refuses. load_text also checks each round trip. */
#include "runtime/base/file.h"
#include "tests/runtime/support.h"

#include <stdlib.h>

static void assert_same_module(const char *text, const char *other) {
    td_text one = assemble_text(text), two = assemble_text(other);
    assert_int_equal(one.size, two.size);
    assert_memory_equal(one.data, two.data, one.size);
    td_text_free(&one);
    td_text_free(&two);
}

TEST(the_manuals_example_loads) {
    td_text page = {0};
    td_error error;
    assert_ok(td_file_read(TD_TEST_FOLDER "/../../docs/assembly.md", SIZE_MAX, &page, &error),
              &error);
    char *start = strstr(page.data, "```vasm") + strlen("```vasm");
    *strstr(start, "```") = 0;
    td_module_release(load_text(start));
    td_text_free(&page);
}

TEST(text_may_be_typed_in_many_ways) {
    const char *plain = ".func f(x: int) -> int\ntop:\nInc x, x\nRet x\n.end\n";
    assert_same_module(
        plain, "\xEF\xBB\xBF.FUNC f(x:Int)->(INT)\r\n\r\ntop:\tinc\tx,x ; \"\r\nRET x\r\n.End");
    assert_same_module(plain,
                       "\r.func \"f\"(\"x\": int) -> int\rInc\xC2\xA0x, \"x\"\rRet x\r.end ;");
    td_error error;
    assert_int_equal(try_assemble("", &(td_text){0}, &error), TD_COMPILE_ERROR);
    assert_string_equal(error.message, "test.vasm:1: the text is empty");
}

TEST(mistakes_are_reported_with_their_line) {
    static const char *const cases[][2] = {
        {"Frob x", "expected an instruction, but found 'Frob'"},
        {".frob", "expected a directive"},
        {"Inc x", "Inc takes 2 operands, not 1"},
        {"Inc x, y", "a register that .reg declares, but found 'y'"},
        {"Inc x, 1", "load a literal into one first"},
        {"Inc x, x x", "expected the end of the line"},
        {"LoadI x, 1.5", "expected an integer"},
        {"LoadI x, --1", "expected an integer"},
        {"LoadI x, 9223372036854775808", "outside the range"},
        {"LoadSmallI x, 128", "-128 to 127"},
        {"LoadK x, $none", "a constant that .const defines"},
        {"LoadK x, [1, true]", "cannot mix"},
        {"LoadK x, [1 2]", "',' or ']'"},
        {"LoadK x, \"open", "no closing quote"},
        {"LoadK x, \"\\q\"", "unknown escape"},
        {"LoadK x, \"\\ud800\"", "surrogate"},
        {"LoadK x, \"\xE9\"", "UTF-8"},
        {"\xFF\xFEI", "UTF-8"},
        {"Jmp nowhere", "no label nowhere"},
        {"a: a:", "the label a is already defined"},
        {"Call x, g", "a function of this module"},
        {"TensorUnop x, frob, x", "an elementwise operation"},
        {".reg x: int", "the register x is already defined, on line 1"},
        {".reg y: list<int, int>", "expected '>'"},
        {".reg y: number", "expected a type"},
        {".func f()", "the function f is already defined"},
        {".func g()", "has no .end"},
        {".const $a $a", "a constant that .const defines"},
        {".const $a int8[2] 1", "needs 2 numbers, but there are fewer"},
        {".const $a int8[1] 1 2", "there are more"},
        {".const $a int8[99999999999] 1", "there are fewer"},
        {".const $a uint8[] 256", "0 to 255"},
        {".const $a int16[1] hex \"00\"", "needs 2 bytes, not 1"},
        {".const $a bool[1] hex \"02\"", "0 or 1"},
        {".const $a int8[1] blob 0", "no blob 0"},
        {".const $a int8[1, 1, 1, 1, 1, 1, 1, 1, 1] 0", "at most 8 axes"},
        {".module \"a\\u0000\"", "none of them zero"},
    };
    for (size_t i = 0; i < TD_COUNT_OF(cases); i++) {
        td_text text = {0}, out = {0};
        td_error error;
        td_text_print(&text, ".func f(x: int)\r\n\r\n%s\nRetV\n.end\n", cases[i][0]);
        assert_int_equal(try_assemble(text.data, &out, &error), TD_COMPILE_ERROR);
        assert_contains(error.message, "test.vasm:3: ");
        assert_contains(error.message, cases[i][1]);
        assert_int_equal(out.size, 0);
        td_text_free(&text);
    }
}

TEST(equal_constants_are_stored_once) {
    td_module *module = load_text(".const $a int8[2] 1 2\n.const $b int8[2] hex \"0102\"\n"
                                  ".const $c uint8[2] 1 2\n.const $one 1\n"
                                  ".func f(t: tensor)\n.reg x: float\nTensorSoftmax t, $b, 1\n"
                                  "LoadK x, $one\nLoadK x, 1.0\nLoadK x, $late\nRetV\n.end\n"
                                  ".const $late 1e0");
    assert_int_equal(td_module_constant_count(module), 4);
    td_module_release(module);
}

TEST(tensor_elements_have_their_types_bits) {
    assert_same_module(".const $a float16[2] 1 -2\n.const $b bfloat16[] 1\n"
                       ".const $c complex64[1] 1, 2\n.const $d uint64[1] 18446744073709551615",
                       ".const $a float16[2] hex \"003C00c0\"\n.const $b bfloat16[] hex \"803f\"\n"
                       ".const $c complex64[1] hex \"0000803f00000040\"\n"
                       ".const $d uint64[1] hex \"ffffffffffffffff\"");
}

TEST(odd_values_and_names_round_trip) {
    td_module_release(load_text(
        ".const $empty float32[0, 5]\n.const $nan float32[2] hex \"0100807f00000080\"\n"
        ".func \"a b\"(\"true\": tensor, \"inf\": tensor[\"7\", \"n m\", 0], r4: int, \"\": str)"
        " -> (\"x:0\": unit)\n"
        ".reg x: float\n.reg l: list<float>\n.reg n: list<tuple<>>\n"
        ".line 0 \"\\t\\\\\"\nLoadF x, -nan.1\nLoadF x, nan\nLoadK x, -0.0\nLoadK x, 5e-324\n"
        "LoadK l, [0.1, 1e22, -inf, nan.fffffffffffff]\nLoadK l, []\nLoadK n, []\n"
        ".line 4294967295 \"\"\nLoadK \"\", \"\\u0000;\\\"\\r\\n\"\nLoadI r4, "
        "-9223372036854775808\n"
        "TensorWhere \"inf\", \"true\", true, inf\nTensorCast \"true\", \"inf\", 99\nRetV\n.end"));
}

TEST(tensors_of_any_bits_round_trip) {
    static uint8_t noise[16 * 20000];
    unsigned short seed[3] = {4, 5, 6};
    for (size_t i = 0; i < sizeof noise; i++)
        noise[i] = (uint8_t)nrand48(seed);
    td_bytes blobs[2 * TD_DTYPE_COUNT] = {0};
    td_text text = {0}, bytes = {0}, listing = {0};
    for (int i = 2; i < 2 * TD_DTYPE_COUNT; i++) {
        size_t count = i % 2 ? 20000 : 20;
        blobs[i] = (td_bytes){noise, count * td_dtype_size(i / 2)};
        td_text_print(&text, ".const $k%d %s[%zu] blob %d\n", i, td_dtype_name(i / 2), count, i);
    }
    td_error error;
    td_module *module;
    td_assembly source = {td_text_bytes(&text), "blobs", blobs, TD_COUNT_OF(blobs)};
    assert_ok(td_assemble(&source, &bytes, &error), &error);
    assert_ok(td_module_load(td_text_bytes(&bytes), &module, &error), &error);
    assert_ok(td_disassemble(module, &listing, &error), &error);
    td_module_release(module);
    module = load_text(listing.data);
    for (uint32_t i = 2; i < 2 * TD_DTYPE_COUNT; i++)
        assert_memory_equal(td_module_tensor(module, i - 2)->data.data, noise, blobs[i].size);
    td_module_release(module);
    td_text_free(&text);
    td_text_free(&bytes);
    td_text_free(&listing);
}

TEST(jumps_land_at_every_distance_where_their_size_changes) {
    for (int nops = 55; nops < 8200; nops += nops == 70 ? 8110 : 1) {
        td_text text = {0};
        td_text_print(&text, ".func f(n: int) -> int\nJmp far\nback: Ret n\n");
        for (int i = 0; i < nops; i++)
            td_text_print(&text, "Nop\n");
        td_text_print(&text, "Unreachable\nfar: Inc n, n\nJmp back\n.end");
        run r = {0};
        run_text(text.data, &r);
        assert_string_equal(r.result, "1");
        td_text_free(&text);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_manuals_example_loads),
        cmocka_unit_test(text_may_be_typed_in_many_ways),
        cmocka_unit_test(mistakes_are_reported_with_their_line),
        cmocka_unit_test(equal_constants_are_stored_once),
        cmocka_unit_test(tensor_elements_have_their_types_bits),
        cmocka_unit_test(odd_values_and_names_round_trip),
        cmocka_unit_test(tensors_of_any_bits_round_trip),
        cmocka_unit_test(jumps_land_at_every_distance_where_their_size_changes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

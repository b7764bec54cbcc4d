/* What the verifier refuses of the text, SIMD, meta and foreign instructions. */
#include "tests/runtime/support.h"

#include <stdio.h>

static void assert_refused(const char *code, const char *complaint) {
    char text[1024];
    td_module *module;
    td_error error;
    snprintf(text, sizeof text,
             ".func f(f4: vector<float32, 4>, f8: vector<float32, 8>, i4: vector<int32, 4>, "
             "m4: vector<bool, 4>, m16: vector<bool, 16>, n: int, x: float, s: str, t: tensor, "
             "ns: list<int>)\n%s\nRetV\n.end\n",
             code);
    assert_int_not_equal(try_load(text, &module, &error), TD_OK);
    assert_contains(error.message, complaint);
}

TEST(operands_of_the_wrong_type_are_refused) {
    static const char *const cases[][2] = {
        {"SimdAdd n, n, n", "a vector of integers or floats"},
        {"SimdAdd m4, m4, m4", "a vector of integers or floats"},
        {"SimdAdd f4, f4, f8", "the same vector"},
        {"SimdSqrt i4, i4", "a vector of floats"},
        {"SimdSplat f4, n", "must be float"},
        {"SimdFromScalars f4, x, x", "4 lanes, not 2"},
        {"SimdFromScalars f4, x, x, x, s", "must be float"},
        {"SimdCmpEq m4, f8, f8", "a mask of as many lanes"},
        {"SimdLoadUnaligned f4, ns, n", "the vector's kind of number"},
        {"SimdPermute f8, f8, i4", "as many integers"},
        {"SimdConcat f4, f4, f4", "twice as many"},
        {"SimdCast f8, i4", "as many lanes"},
        {"SimdBitcast f4, m16", "no mask"},
        {"SimdBitcast m16, f4", "integers or floats"},
        {"SimdConvertF32ToF64 f4, f4", "float64"},
        {".reg v: vector<float64, 16>", "at most 64 bytes"},
        {".reg v: vector<int8, 3>", "lanes"},
        {".reg v: vector<float16, 4>", "cannot hold float16"},
        {"StrSplit ns, s, s, n", "list<str>"},
        {"StrJoin s, s, ns", "list<str>"},
        {"StrPartition s, s, s", "tuple<str, str, str>"},
        {"Format s, ns, s", "bool, int, float or str"},
        {"MetaSplice t, s", "made of unit"},
        {"MetaReflect ns, s", "list<str>"},
        {"FfiCall n, 3", "must be str"},
        {"FfiCall n, \"f\", t", "a list of numbers"},
        {"FfiCall ns, \"f\"", "unit, bool"},
        {"FfiCall n, \"f\", n, n, n, n, n, n, n, n, n, n, n, n, n, n, n, n, n", "at most 16"},
        {"MemFill ns, n, n, s", "must be int"},
    };
    for (size_t i = 0; i < TD_COUNT_OF(cases); i++)
        assert_refused(cases[i][0], cases[i][1]);
}

TEST(vectors_survive_disassembly_and_serve_as_keys) {
    run r = {.arguments = {{7}}};
    run_text(
        ".func f(n: int) -> int\n.reg a, b: vector<uint8, 64>\n.reg all: set<vector<uint8, 64>>\n"
        "SimdSplat a, n\nSimdSplat b, n\nNewSet all, a, b\nSimdAdd b, a, a\n"
        "SetInsert all, b\nLen n, all\nRet n\n.end\n",
        &r);
    assert_string_equal(r.result, "2");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(operands_of_the_wrong_type_are_refused),
        cmocka_unit_test(vectors_survive_disassembly_and_serve_as_keys),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Reading .npy files, sound and damaged. tests/python/test_cli.py compares with NumPy's own. */
#include "proto/cli/npy.h"
#include "tests/proto/fixture.h"

#include <string.h>

static td_arena arena;
static td_item item;

static td_status decode(const char *dict, const char *elements, size_t size) {
    td_text file = {0};
    td_text_print(&file, "\x93NUMPY\1%c%c%c%s", 0, (int)strlen(dict), 0, dict);
    td_text_append(&file, elements, size);
    td_status status = td_npy_decode(td_text_bytes(&file), &arena, &item, &error);
    td_text_free(&file);
    return status;
}

static void fortran_order_and_big_endian_are_undone(void **state) {
    (void)state;
    OK(decode("{\"shape\":(2L,3L),'fortran_order':True,'descr':'>i2'}", "\0\1\0\4\0\2\0\5\0\3\0\6",
              12));
    assert_int_equal(item.tensor.dtype, TD_INT16);
    assert_memory_equal(item.tensor.data, ((int16_t[]){1, 2, 3, 4, 5, 6}), 12);
}

static void refusals_name_the_cause(void **state) {
    (void)state;
    static const char *const cases[][2] = {
        {"{'descr': '|O', 'fortran_order': False, 'shape': ()}", "Python objects"},
        {"{'descr': '', 'fortran_order': False, 'shape': ()}", "unknown type"},
        {"{'descr': '<f4', 'fortran_order': False}", "lacks 'shape'"},
        {"{'descr': '<f4', 'fortran_order': False, 'shape': (-1,)}", "damaged"},
        {"{'descr': '<f4', 'fortran_order': False, 'shape': (2,)}", "truncated"},
        {"{'descr': '|u1', 'fortran_order': False, 'shape': ()}", "more than one array"},
        {"{'descr': '<f4', 'fortran_order': False, 'shape': (1,1,1,1,1,1,1,1,1)}", "8 axes"},
        {"{'descr': '<f4', 'fortran_order': False, 'shape': (99999999999999999999,)}", "too large"},
    };
    for (size_t i = 0; i < TD_COUNT_OF(cases); i++)
        FAILS(decode(cases[i][0], "abcd", 4), TD_INVALID_ARGUMENT, cases[i][1]);
}

static void every_truncation_is_refused(void **state) {
    (void)state;
    td_item halves = {TD_ITEM_TENSOR,
                      .tensor = {TD_BFLOAT16, 1, (int64_t[]){2}, (uint16_t[]){0x3F80, 0xC000}}};
    td_text file = {0};
    td_npy_encode(&halves, &file);
    OK(td_npy_decode(td_text_bytes(&file), &arena, &item, &error));
    assert_memory_equal(item.tensor.data, ((float[]){1, -2}), 8);
    for (size_t size = 0; size < file.size; size++) {
        uint8_t *start = td_duplicate(file.data, size);
        FAILS(td_npy_decode((td_bytes){start, size}, &arena, &item, &error), TD_INVALID_ARGUMENT,
              size < 8 ? "not a .npy" : "truncated");
        td_free(start);
    }
    td_text_free(&file);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(fortran_order_and_big_endian_are_undone),
        cmocka_unit_test(refusals_name_the_cause),
        cmocka_unit_test(every_truncation_is_refused),
    };
    int failed = cmocka_run_group_tests(tests, NULL, NULL);
    td_arena_free(&arena);
    return failed;
}

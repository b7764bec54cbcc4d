/* The utilities of runtime/base. */
#include "runtime/base/arena.h"
#include "runtime/base/file.h"
#include "runtime/base/table.h"
#include "runtime/base/utf8.h"
#include "tests/runtime/support.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

TEST(blake3_agrees_with_b3sum) {
    static const size_t sizes[] = {0,     1,     64,    65,     1024,   1025,   2048,   5000,
                                   16384, 16385, 65536, 100000, 262144, 262145, 524288, 1234567};
    static uint8_t data[1 + 1234567];
    for (size_t i = 0; i < sizeof data; i++)
        data[i] = (uint8_t)(i % 251);
    char path[] = P_tmpdir "/tensord-hash-XXXXXX", command[128];
    close(mkstemp(path));
    snprintf(command, sizeof command, "b3sum %s", path);
    for (size_t i = 0; i < TD_COUNT_OF(sizes); i++) {
        td_error error;
        char wanted[65] = "";
        assert_ok(td_file_write(path, (td_bytes){data + 1, sizes[i]}, &error), &error);
        FILE *pipe = popen(command, "r");
        assert_non_null(fgets(wanted, sizeof wanted, pipe));
        pclose(pipe);
        assert_string_equal(td_hash_spell(td_blake3(data + 1, sizes[i])).text, wanted);
    }
    unlink(path);
}

TEST(a_table_keeps_what_is_not_removed) {
    static int values[3000];
    td_table table = {0};
    for (int i = 0; i < 3000; i++)
        assert_true(td_table_put(&table, &i, sizeof i, &values[i]));
    for (int i = 0; i < 3000; i += 3)
        assert_ptr_equal(td_table_remove(&table, &i, sizeof i), &values[i]);
    for (int i = 0; i < 3000; i++)
        assert_ptr_equal(td_table_get(&table, &i, sizeof i), i % 3 ? &values[i] : NULL);
    assert_true(td_table_put(&table, "", 0, values) && td_table_put(&table, "", 0, values + 1));
    assert_ptr_equal(td_table_get(&table, "", 0), values + 1);
    assert_int_equal(table.count, 2001);
    td_table_free(&table);
}

TEST(half_floats_round_once_to_even) {
    for (unsigned bits = 0; bits < 0x7BFF; bits++) {
        double low = td_float16_widen(bits), high = td_float16_widen(bits + 1);
        assert_int_equal(td_float16_narrow(-low), bits | 0x8000);
        assert_int_equal(td_float16_narrow((low + high) / 2), bits + bits % 2);
        assert_int_equal(td_float16_narrow(nextafter((low + high) / 2, high)), bits + 1);
        assert_int_equal(td_bfloat16_narrow(td_bfloat16_widen(bits)), bits);
    }
    assert_true(td_float16_widen(0x7BFF) == 65504);
    assert_int_equal(td_float16_narrow(65520), 0x7C00);
    assert_true(isnan(td_bfloat16_widen(td_bfloat16_narrow(NAN))));
}

TEST(shapes_are_measured_and_spelled) {
    size_t bytes;
    td_dtype dtype;
    assert_true(td_dtype_parse("Complex64!", 9, &dtype) && dtype == TD_COMPLEX64);
    assert_true(td_shape_bytes(dtype, 2, (int64_t[]){3, 4}, &bytes) && bytes == 96);
    assert_false(td_shape_bytes(dtype, 1, (int64_t[]){-1}, &bytes));
    assert_false(td_shape_bytes(dtype, 3, (int64_t[]){0, 1 << 30, 1 << 30}, &bytes));
    assert_string_equal(td_shape_spell(1, (int64_t[]){3}).text, "(3,)");
}

TEST(text_grows_and_remembers_a_failure) {
    td_text text = {0};
    td_error error;
    td_text_print(&text, "%1000d", 7);
    td_text_append(&text, "!", 1);
    assert_string_equal(text.data + 999, "7!");
    td_fail_allocation(1);
    td_text_print(&text, "%9000d", 7);
    td_text_append(&text, "!", 1);
    assert_int_equal(td_text_check(&text, &error), TD_LIMIT_EXCEEDED);
    assert_int_equal(strlen(text.data), 1001);
    td_text_free(&text);
}

TEST(utf8_has_one_form_for_each_character) {
    static const char *const bad[] = {"\x80",         "\xC1\xBF",         "\xE0\x9F\xBF",
                                      "\xED\xA0\x80", "\xF4\x90\x80\x80", "\xE2\x82",
                                      "\xC3("};
    for (size_t i = 0; i < TD_COUNT_OF(bad); i++)
        assert_false(td_utf8_valid(bad[i], strlen(bad[i])));
    assert_true(td_utf8_valid("aé€😀", 10));
    assert_int_equal(td_utf8_length("aé€😀", 10), 4);
    assert_int_equal(td_utf8_clip("aé€😀", 10, 5), 3);
}

TEST(an_arena_keeps_to_its_limit) {
    td_arena arena = {.limit = 100000};
    assert_non_null(td_arena_allocate(&arena, 1000, 60));
    assert_int_equal((uintptr_t)td_arena_allocate(&arena, 1, 3) % 8, 0);
    assert_false(arena.over_limit);
    assert_null(td_arena_allocate(&arena, 1000, 60));
    assert_null(td_arena_allocate(&arena, SIZE_MAX, 2));
    assert_true(arena.over_limit);
    td_arena_free(&arena);
}

TEST(files_are_replaced_whole_and_read_within_a_limit) {
    char root[] = P_tmpdir "/tensord-files-XXXXXX";
    assert_non_null(mkdtemp(root));
    setenv("TENSORD_CACHE", root, 1);
    td_text path = {0}, read = {0};
    td_error error;
    assert_ok(td_cache_folder("a", &path, &error), &error);
    td_text_print(&path, "/file");
    assert_ok(td_file_write(path.data, (td_bytes){(const uint8_t *)"first", 5}, &error), &error);
    chmod(path.data, 0600);
    assert_ok(td_file_write(path.data, (td_bytes){(const uint8_t *)"next", 4}, &error), &error);
    struct stat facts;
    assert_true(!stat(path.data, &facts) && (facts.st_mode & 0777) == 0600);
    assert_ok(td_file_read(path.data, 4, &read, &error), &error);
    assert_int_equal(td_file_read(path.data, 3, &read, &error), TD_LIMIT_EXCEEDED);
    assert_int_equal(td_file_read("/dev/zero", 9999, &read, &error), TD_LIMIT_EXCEEDED);
    assert_int_equal(td_file_read(root, SIZE_MAX, &read, &error), TD_IO_ERROR);
    assert_string_equal(read.data, "next");
    assert_int_equal(td_folder_create(path.data, 0700, &error), TD_IO_ERROR);
    for (int level = 0; level < 3; level++) {
        assert_int_equal(remove(path.data), 0);
        *strrchr(path.data, '/') = 0;
    }
    td_text_free(&path);
    td_text_free(&read);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(blake3_agrees_with_b3sum),
        cmocka_unit_test(a_table_keeps_what_is_not_removed),
        cmocka_unit_test(half_floats_round_once_to_even),
        cmocka_unit_test(shapes_are_measured_and_spelled),
        cmocka_unit_test(text_grows_and_remembers_a_failure),
        cmocka_unit_test(utf8_has_one_form_for_each_character),
        cmocka_unit_test(an_arena_keeps_to_its_limit),
        cmocka_unit_test(files_are_replaced_whole_and_read_within_a_limit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

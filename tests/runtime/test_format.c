/* Stored modules: whole, damaged, and written by hand from docs/module-format.md. */
#include "runtime/base/file.h"
#include "runtime/module/format.h"
#include "tests/runtime/support.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static td_text tour_text(void) {
    td_text text = {0};
    td_error error;
    assert_ok(td_file_read(TD_TEST_FOLDER "/tour.vasm", SIZE_MAX, &text, &error), &error);
    return text;
}

static td_text tour(void) {
    td_text text = tour_text(), bytes = assemble_text(text.data);
    td_text_free(&text);
    return bytes;
}

static void assert_refused(td_bytes bytes, const char *cause) {
    td_module *module;
    td_error error;
    if (td_module_load(bytes, &module, &error) != TD_VERIFY_ERROR)
        fail_msg("not refused: %s", cause);
    assert_null(module);
    assert_contains(error.message, cause);
}

TEST(a_module_tells_what_it_holds) {
    td_text text = tour_text();
    td_module *module = load_text(text.data);
    const char *key, *value;
    assert_string_equal(td_module_name(module), "tour");
    assert_true(td_module_metadata(module, 0, &key, &value));
    assert_string_equal(value, "tests: naïve \"quotes\" 😀");
    assert_false(td_module_metadata(module, 1, &key, &value));

    uint32_t index;
    td_error error;
    assert_ok(td_module_find(module, "main", &index, &error), &error);
    const td_parameter *y = td_module_signature(module, index)->results;
    assert_true(y->dtype == TD_FLOAT32 && y->rank == 3 && y->shape[0] == -1 && y->shape[1] == 3);
    assert_string_equal(y->axis_names[0], "batch");
    assert_null(y->axis_names[2]);
    assert_int_equal(td_module_find(module, "step", &index, &error), TD_NOT_FOUND);
    assert_string_equal(error.message, "the module has no function step; it has main");

    mock_host host = mock_host_make();
    run r = {.host = &host};
    run_module(module, &r);
    assert_string_equal(r.result, "(<320.5>, 38, ['éé', 'éé', 'éé'])");
    td_module_release(module);
    td_text_free(&text);
}

TEST(a_mapped_modules_tensors_are_aligned_in_the_file) {
    char path[] = P_tmpdir "/tensord-module-XXXXXX";
    close(mkstemp(path));
    td_module *module;
    td_error error;
    assert_int_equal(td_module_map(path, &module, &error), TD_VERIFY_ERROR);
    td_text bytes = tour();
    assert_ok(td_file_write(path, td_text_bytes(&bytes), &error), &error);
    assert_ok(td_module_map(path, &module, &error), &error);
    unlink(path);
    const uint8_t *weights = td_module_tensor(module, 0)->data.data;
    assert_int_equal((uintptr_t)weights % 64, 0);
    assert_true(((const float *)weights)[1] == 2.5F);
    assert_ptr_equal(td_module_tensor(module, 1)->data.data, weights + 64);
    assert_ptr_equal(td_module_bytes(module).data + bytes.size, weights + 64 + 3);
    assert_null(td_module_tensor(module, 2));
    td_module_release(module);
    assert_int_equal(td_module_map(path, &module, &error), TD_IO_ERROR);
    assert_contains(error.message, path);
    td_text_free(&bytes);
}

TEST(every_truncation_and_every_flipped_bit_is_refused) {
    td_text bytes = tour();
    for (size_t size = 0; size < bytes.size; size++)
        assert_refused((td_bytes){(uint8_t *)bytes.data, size}, "truncated");
    for (size_t bit = 0; bit < 8 * bytes.size; bit++) {
        bytes.data[bit / 8] ^= (char)(1 << bit % 8);
        assert_refused(td_text_bytes(&bytes), bit < 8 * 4    ? "not a module"
                                              : bit < 8 * 8  ? "format version"
                                              : bit < 8 * 56 ? ""
                                                             : "content hash");
        bytes.data[bit / 8] ^= (char)(1 << bit % 8);
    }
    td_text_free(&bytes);
}

TEST(the_header_is_checked_under_a_right_hash) {
    static const struct {
        int offset; /* from the end if negative */
        char change;
        const char *cause;
    } cases[] = {
        {6, 1, "1.1.0, newer than the 1.0.0"},
        {40, 2, "flags has unknown bits"},
        {40, 1, "tables_size"},
        {48, 1, "do not decompress"},
        {51, 0x7F, "tables_size is"},
        {56, 1, "dependency hash"},
        {-1, 2, "other than 0 or 1"},
    };
    for (size_t i = 0; i < TD_COUNT_OF(cases); i++) {
        td_text bytes = tour();
        bytes.data[(bytes.size + cases[i].offset) % bytes.size] ^= cases[i].change;
        restamp(&bytes);
        assert_refused(td_text_bytes(&bytes), cases[i].cause);
        td_text_free(&bytes);
    }
}

/* An uncompressed module with no dependencies. */
static td_text wrap(td_bytes tables) {
    td_module_header header = {"VBC", 1, .stored_size = tables.size, .tables_size = tables.size};
    memcpy(header.dependency_hash, td_blake3("", 0).bytes, sizeof header.dependency_hash);
    td_text bytes = {0};
    td_text_append(&bytes, &header, sizeof header);
    td_text_append(&bytes, tables.data, tables.size);
    while (bytes.size % 64)
        td_write_byte(&bytes, 0);
    restamp(&bytes);
    return bytes;
}

/* Appends bytes given in hexadecimal. Those in parentheses are preceded by their count. */
static const char *unhex(const char *text, td_text *out) {
    while (*text && *text != ')') {
        td_text inner = {0};
        char *end;
        if (*text == ' ') {
            text++;
        } else if (*text == '(') {
            text = unhex(text + 1, &inner) + 1;
            td_write_sized(out, td_text_bytes(&inner));
            td_text_free(&inner);
        } else {
            td_write_byte(out, (unsigned)strtoul(text, &end, 16));
            text = end;
        }
    }
    return text;
}

static td_text by_hand(const char *hex) {
    td_text tables = {0};
    unhex(hex, &tables);
    td_text bytes = wrap(td_text_bytes(&tables));
    td_text_free(&tables);
    return bytes;
}

/* The string "f"; the types int and tensor; the function f() -> int with one register of each. */
#define BASE "1 (1 (66)) 2 (2 2 5) "
#define BODY(code, lines) "0 1 0 1 0 0 2 0 1 (" code ") (" lines ")"
#define CODE(code) BASE "4 (1 " BODY(code, "") ")"

TEST(a_module_written_by_hand_runs) {
    /* The reserved opcode, LoadI -300, a jump over Unreachable, Ret; and an optional section. */
    td_text bytes = by_hand(CODE("1F 0 (AA BB) 2 0 D7 4 50 2 D8 59 0") " 40 (1 2 3)");
    td_module *module;
    td_error error;
    assert_ok(td_module_load(td_text_bytes(&bytes), &module, &error), &error);
    run r = {0};
    run_module(module, &r);
    assert_string_equal(r.result, "-300");
    td_module_release(module);
    td_text_free(&bytes);
}

TEST(malformed_tables_and_code_are_refused_by_name) {
    static const char *const cases[][2] = {
        {"1 (81 80 40)", "string_table_count is 1048577, over the limit of 1048576"},
        {"2 (81 80 40)", "type_table_count"},
        {"3 (81 80 40)", "constant_pool_count"},
        {"4 (81 80 40)", "function_table_count"},
        {"4 (80 80 40)", "only 0 bytes follow"},
        {"6 (81 20)", "dependency_count is 4097"},
        {"7 (81 80 40)", "certificate_count"},
        {"2 (1 6 81 20)", "field_count is 4097"},
        {BASE "4 (1 0 1 81 2)", "parameter_count is 257"},
        {BASE "4 (1 0 1 0 81 20)", "result_count"},
        {BASE "4 (1 0 1 0 0 81 80 1)", "register_count is 16385"},
        {BASE "4 (1 0 11)", "function_flags"},
        {BASE "4 (1 1)", "function_name is string 1"},
        {"1 (1 (0)) 5 (0 0)", "module_name has a zero byte"},
        {"1 (80 0)", "shortest form"},
        {"1 (FF FF FF FF FF FF FF FF FF 2)", "overflows 64 bits"},
        {"1 (FF FF FF FF FF FF FF FF FF 1)", "is 18446744073709551615"},
        {"1 (1 (C0 80))", "not UTF-8"},
        {"1 (2 (61) (61))", "repeats"},
        {"1 (0 0)", "left over"},
        {"2 (0) 1 (0)", "out of order"},
        {"3F ()", "section 63 is unknown"},
        {"2 (1 3F)", "unknown kind"},
        {"2 (1 7 0)", "refers to entry 0"},
        {"2 (1 1) 3 (1 0 2)", "a bool constant is 2"},
        {"2 (2 4 7 0) 3 (1 1 1 0)", "cannot hold a str"},
        {BASE "3 (1 1 F 0)", "dtype is 15"},
        {BASE "3 (1 1 0 9)", "rank is 9"},
        {BASE "3 (1 1 0 1 1)", "does not fit in data_size"},
        {CODE("37"), "the opcode 0x37 is unknown"},
        {CODE("E0 0"), "SyscallLinux is never open to a client"},
        {CODE("29 FF (1 2) 59 9"), "0x29FF is unknown\n2. in f(), instruction 1 (Ret)"},
        {CODE("2 0"), "cut short"},
        {CODE("BD 0 (0 0 0 0)"), "left over"},
        {CODE("59 2"), "there is no register 2"},
        {CODE("59 80 0"), "shortest form"},
        {CODE("59 C0 0"), "does not start a register"},
        {CODE("FC 0 (C0 0 0)"), "does not start a register"},
        {CODE("1 0 0 59 0"), "there is no constant 0"},
        {CODE("5B 0 1 0 59 0"), "there is no function 1"},
        {CODE("F2 1 7F 1 D8"), "there is no elementwise operation 127"},
        {CODE("FC 36 (1 7F 1 0) D8"), "there is no reduction 127"},
        {CODE("50 2 59 0"), "lands inside instruction 1"},
        {CODE("50 5"), "lands outside"},
        {CODE("50 FE FF FF FF FF FF FF FF FF 1"), "lands outside"},
        {BASE "4 (1 " BODY("D8", "2 1 0") ")", "a line's run"},
        {BASE "4 (2 " BODY("D8", "") BODY("D8", "") ")", "the same name"},
        {BASE "4 (1 0 1 2 0 0 0 0 0 0 (D8) ())", "two parameters are named f"},
    };
    for (size_t i = 0; i < TD_COUNT_OF(cases); i++) {
        td_text bytes = by_hand(cases[i][0]);
        assert_refused(td_text_bytes(&bytes), cases[i][1]);
        td_text_free(&bytes);
    }
}

TEST(types_cannot_grow_without_bound) {
    for (int tuples = 0; tuples < 2; tuples++) {
        td_text hex = {0};
        td_text_print(&hex, "2 (41 2");
        for (int i = 0; i < 64; i++) {
            if (tuples)
                td_text_print(&hex, " 6 2 %x %x", i, i);
            else
                td_text_print(&hex, " 7 %x", i);
        }
        td_text_print(&hex, ")");
        td_text bytes = by_hand(hex.data);
        assert_refused(td_text_bytes(&bytes), tuples ? "type_parts" : "type_depth");
        td_text_free(&bytes);
        td_text_free(&hex);
    }
}

TEST(an_altered_module_is_refused_or_runs_safely) {
    td_text bytes = tour();
    td_module *module;
    td_error error;
    assert_ok(td_module_load(td_text_bytes(&bytes), &module, &error), &error);
    /* Changes to compressed bytes seldom survive, so most go into a copy that is not compressed. */
    td_module_header header;
    memcpy(&header, bytes.data, sizeof header);
    td_text plain = wrap(module->tables);
    td_text_append(&plain, bytes.data + bytes.size - header.data_size, header.data_size);
    memcpy(plain.data + 52, bytes.data + 52, 12);
    td_module_release(module);

    unsigned short seed[3] = {1, 2, 3};
    int accepted = 0;
    for (int i = 0; i < 10000; i++) {
        const td_text *original = i % 4 ? &plain : &bytes;
        td_text altered = {0}, listing = {0};
        td_text_append(&altered, original->data, original->size);
        for (long changes = 1 + nrand48(seed) % 3; changes; changes--) {
            long value = nrand48(seed);
            altered.data[40 + (size_t)nrand48(seed) % (altered.size - 40)] =
                (char)(value & 256 ? value : value % 12);
        }
        restamp(&altered);
        td_status status = td_module_load(td_text_bytes(&altered), &module, &error);
        assert_true(status == TD_OK || status == TD_VERIFY_ERROR);
        if (!status && module->function_count && !td_module_signature(module, 0)->parameter_count) {
            mock_host host = mock_host_make();
            run_module(module, &(run){.host = &host, .budget = 3000, .slice = 7});
            assert_ok(td_disassemble(module, &listing, &error), &error);
            accepted++;
        }
        td_module_release(module);
        td_text_free(&altered);
        td_text_free(&listing);
    }
    assert_true(accepted > 250);
    td_text_free(&plain);
    td_text_free(&bytes);
}

TEST(any_allocation_may_fail) {
    td_text text = tour_text();
    for (long n = 1, left = 0; !left; n++) {
        td_module *module;
        td_text listing = {0};
        mock_host host = mock_host_make();
        run r = {.host = &host};
        td_fail_allocation(n);
        r.status = try_load(text.data, &module, &r.error);
        if (!r.status)
            r.status = td_disassemble(module, &listing, &r.error);
        if (!r.status)
            run_module(module, &r);
        left = td_fail_allocation(0);
        assert_int_equal(r.status, left ? TD_OK : TD_LIMIT_EXCEEDED);
        td_module_release(module);
        td_text_free(&listing);
    }
    td_text_free(&text);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_module_tells_what_it_holds),
        cmocka_unit_test(a_mapped_modules_tensors_are_aligned_in_the_file),
        cmocka_unit_test(every_truncation_and_every_flipped_bit_is_refused),
        cmocka_unit_test(the_header_is_checked_under_a_right_hash),
        cmocka_unit_test(a_module_written_by_hand_runs),
        cmocka_unit_test(malformed_tables_and_code_are_refused_by_name),
        cmocka_unit_test(types_cannot_grow_without_bound),
        cmocka_unit_test(an_altered_module_is_refused_or_runs_safely),
        cmocka_unit_test(any_allocation_may_fail),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Archives: linking, what is refused, and running out of memory. */
#include "runtime/module/archive.h"
#include "tests/runtime/support.h"

#include <stdlib.h>

#define LIBRARY                                                                                    \
    ".module library\n.record Box(item: int)\n.global total: int\n"                                \
    ".func wrap(n: int) -> Box\n.reg box: Box\n.reg more: int\nLoadK more, 100\n"                  \
    "AddI n, n, more\nSetGlobal total, n\nNew box, n\nRet box\n.end\n"
#define USER_OF(import)                                                                            \
    ".module user\n.global total: str\n" import                                                    \
    ".func main(n: int) -> (int, str)\n.reg box: Box\n.reg s: str\n.reg both: tuple<int, str>\n"   \
    "LoadK s, \"mine\"\nSetGlobal total, s\nCall box, library.wrap, n\nGetF n, box, 0\n"           \
    "GetGlobal s, total\nPack both, n, s\nRet both\n.end\n"
#define USER USER_OF(".record Box(item: int)\n.import library.wrap(n: int) -> Box\n")

static td_error error;

static td_status pack(const char *first, const char *second, td_text *out) {
    td_archive archive = {0};
    td_status status = TD_OK;
    for (int i = 0; i < 2 && !status; i++) {
        td_text bytes = assemble_text(i ? second : first);
        status = td_archive_add(&archive, i ? "second" : "first", td_text_bytes(&bytes), &error);
        td_text_free(&bytes);
    }
    if (!status)
        status = td_archive_write(&archive, out, &error);
    td_archive_free(&archive);
    return status;
}

static td_text good_archive(void) {
    td_text bytes = {0};
    assert_ok(pack(USER, LIBRARY, &bytes), &error);
    if (!bytes.data)
        abort();
    return bytes;
}

static void assert_refused(td_status status, td_text *bytes, const char *complaint) {
    td_module *module;
    assert_int_equal(status ? status : td_module_load(td_text_bytes(bytes), &module, &error),
                     TD_VERIFY_ERROR);
    assert_contains(error.message, complaint);
    td_text_free(bytes);
}

TEST(modules_share_types_and_keep_their_constants_and_globals) {
    td_text bytes = good_archive();
    td_module *module;
    uint32_t function;
    td_module_release(load_text(USER));
    assert_ok(td_module_load(td_text_bytes(&bytes), &module, &error), &error);
    assert_string_equal(td_module_name(module), "user");
    assert_ok(td_module_find(module, "library.wrap", &function, &error), &error);
    run r = {.arguments = {{5}}};
    run_module(module, &r);
    assert_string_equal(r.result, "(105, 'mine')");
    td_module_release(module);
    td_text_free(&bytes);
}

TEST(generics_and_implementations_survive_linking) {
    static const char library[] =
        ".module library\n.record Box<T>(item: T)\n.protocol P(twice: function<-> int>)\n"
        ".impl int: P(twice)\n.private twice(n: int) -> int\nAddI n, n, n\nRet n\n.end\n"
        ".private open<T: P>(b: Box<T>) -> int\n.reg x: T\n.reg n: int\nGetF x, b, item\n"
        "CallM n, \"twice\", x\nRet n\n.end\n.func f(b: Box<int>) -> int\nTailCall open, b\n.end\n";
    static const char user[] =
        ".module user\n.record Box<T>(item: T)\n.import library.f(b: Box<int>) -> int\n"
        ".func main(n: int) -> int\n.reg b: Box<int>\nNewG b, n\nTailCall library.f, b\n.end\n";
    td_text bytes = {0};
    td_module *module;
    run r = {.arguments = {{21}}};
    assert_ok(pack(user, library, &bytes), &error);
    assert_ok(td_module_load(td_text_bytes(&bytes), &module, &error), &error);
    assert_ok(td_module_find(module, "main", &r.function, &error), &error);
    run_module(module, &r);
    assert_string_equal(r.result, "42");
    td_module_release(module);
    td_text_free(&bytes);
}

TEST(modules_that_do_not_fit_are_refused) {
    static const char *const cases[][2] = {
        {".import other.f()\n", "needs the module other"},
        {".import library.nothing()\n", "has no function nothing"},
        {".import library.wrap(n: int) -> int\n", "has other types"},
        {".record Box(item: str)\n.global box: Box\n", "defines the type Box differently"},
        {".module library\n", "two modules are named library"},
        {".depends library \"0000000000000000000000000000000000000000000000000000000000000000\"\n",
         "another version of library"},
    };
    for (size_t i = 0; i < TD_COUNT_OF(cases); i++) {
        td_text bytes = {0};
        assert_refused(pack(cases[i][0], LIBRARY, &bytes), &bytes, cases[i][1]);
    }
}

TEST(the_header_and_the_index_are_checked) {
    static const struct {
        size_t offset;
        const char *bytes, *complaint;
    } cases[] = {
        {4, "\2", "format version 2"},
        {40, "\1", "flags"},
        {44, "\1\1\1", "module_count is 65793"},
        {48, "\377\377\377\377", "index_size"},
        {56, "changed", "dependency hash"},
        {64, "\201\200\1", "module_name's size is 16385"},
        {65, "U", "the index does not match"},
        {69, "\201\40", "dependency_count is 4097"},
        {71, "\201\200\200\200\4", "module_size is 1073741825"},
    };
    for (size_t i = 0; i < TD_COUNT_OF(cases); i++) {
        td_text bytes = good_archive();
        memcpy(bytes.data + cases[i].offset, cases[i].bytes, strlen(cases[i].bytes));
        restamp(&bytes);
        assert_refused(TD_OK, &bytes, cases[i].complaint);
    }
}

TEST(any_damage_or_want_of_memory_is_an_error) {
    td_text bytes = good_archive();
    td_module *module;
    for (size_t size = 0; size < bytes.size; size++) {
        assert_int_equal(td_module_load((td_bytes){(uint8_t *)bytes.data, size}, &module, &error),
                         TD_VERIFY_ERROR);
        bytes.data[size] ^= 2;
        assert_int_equal(td_module_load(td_text_bytes(&bytes), &module, &error), TD_VERIFY_ERROR);
        bytes.data[size] ^= 2;
    }
    for (long n = 1, left = 0; !left; n++) {
        td_fail_allocation(n);
        td_status status = td_module_load(td_text_bytes(&bytes), &module, &error);
        left = td_fail_allocation(0);
        assert_int_equal(status, left ? TD_OK : TD_LIMIT_EXCEEDED);
        td_module_release(module);
    }
    td_text_free(&bytes);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(modules_share_types_and_keep_their_constants_and_globals),
        cmocka_unit_test(generics_and_implementations_survive_linking),
        cmocka_unit_test(modules_that_do_not_fit_are_refused),
        cmocka_unit_test(the_header_and_the_index_are_checked),
        cmocka_unit_test(any_damage_or_want_of_memory_is_an_error),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

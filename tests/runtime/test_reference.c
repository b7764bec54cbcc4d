/* docs/opcodes.md is what the opcode table says. TENSORD_UPDATE_DOCS=1 rewrites it. */
#include "runtime/base/file.h"
#include "tests/runtime/support.h"

#include <stdlib.h>

TEST(the_page_matches_the_table) {
    const char *path = TD_TEST_FOLDER "/../../docs/opcodes.md";
    td_text wanted = {0}, page = {0};
    td_error error;
    td_opcode_reference(&wanted);
    if (getenv("TENSORD_UPDATE_DOCS"))
        assert_ok(td_file_write(path, td_text_bytes(&wanted), &error), &error);
    assert_ok(td_file_read(path, SIZE_MAX, &page, &error), &error);
    if (strcmp(page.data, wanted.data) != 0)
        fail_msg("docs/opcodes.md is out of date: run this test with TENSORD_UPDATE_DOCS=1");
    td_text_free(&wanted);
    td_text_free(&page);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_page_matches_the_table),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* libFuzzer's entry points, the checks that every target makes, and the files that a run needs. */
#include "tests/fuzz/fuzz.h"

#include "runtime/base/account.h"
#include "runtime/base/file.h"
#include "runtime/module/format.h"

#include <stdio.h>
#include <stdlib.h>

enum { ACCOUNT_BYTES = 8 << 20 };

td_error error;

static const char *folder;
static td_text dictionary;

void broken(const char *condition, const char *file, int line) {
    fprintf(stderr, "%s:%d: %s is false. The last error: %s\n", file, line, condition,
            error.message);
    abort();
}

bool worked(td_status status) {
    REQUIRE(status == TD_OK || (status == error.status && error.message[0]));
    REQUIRE(status != TD_INTERNAL_ERROR);
    return status == TD_OK;
}

bool same_bytes(td_bytes a, td_bytes b) {
    return a.size == b.size && (a.size == 0 || !memcmp(a.data, b.data, a.size));
}

static void write_file(const char *name, td_bytes bytes) {
    td_text path = {0};
    td_text_print(&path, "%s/%s", folder, name);
    FILE *file = fopen(path.data, "wb");
    REQUIRE(file && fwrite(bytes.data, 1, bytes.size, file) == bytes.size && !fclose(file));
    td_text_free(&path);
}

void add_seed(td_bytes seed) {
    static int count;
    char name[32];
    snprintf(name, sizeof name, "corpus/seed-%d", count++);
    write_file(name, seed);
}

void add_word(const void *data, size_t size) {
    td_text_print(&dictionary, "\"");
    for (size_t i = 0; i < size; i++)
        td_text_print(&dictionary, "\\x%02X", ((const uint8_t *)data)[i]);
    td_text_print(&dictionary, "\"\n");
}

void add_words(const char *words) {
    while (*words) {
        size_t size = strcspn(words, " ");
        add_word(words, size);
        words += size + (words[size] != 0);
    }
}

td_module *load_restamped(td_bytes bytes) {
    uint8_t *copy = td_allocate_aligned(bytes.size);
    if (!copy)
        return NULL;
    memcpy(copy, bytes.data, bytes.size);
    if (bytes.size >= sizeof(td_module_header))
        ((td_module_header *)copy)->content_hash = td_module_content_hash(bytes);
    td_module *module;
    return worked(td_module_adopt(copy, bytes.size, &module, &error)) ? module : NULL;
}

int LLVMFuzzerInitialize(int *count, char ***arguments) {
    (void)count;
    (void)arguments;
    prepare();
    folder = getenv("FUZZ_FOLDER");
    if (folder) {
        add_words("0");
        sow();
        write_file("dictionary", td_text_bytes(&dictionary));
        td_text_free(&dictionary);
    }
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    td_account *account = td_account_open(NULL, ACCOUNT_BYTES, "the fuzzer");
    REQUIRE(account);
    error.message[0] = 0;
    td_account_switch(account);
    try_input((td_bytes){data, size});
    td_account_switch(NULL);
    REQUIRE(td_account_used(account) == 0);
    td_account_close(account);
    return 0;
}

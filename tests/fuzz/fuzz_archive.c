/* Any bytes are loaded as an archive or refused, and what is linked can be disassembled. */
#include "runtime/asm/assembly.h"
#include "runtime/module/archive.h"
#include "tests/fuzz/fuzz.h"

static const char library[] =
    ".module library\n.record Point(x: int)\n.global total: int\n"
    ".func square(n: int) -> int\nMulI n, n, n\nSetGlobal total, n\nRet n\n.end\n";
static const char user[] = ".module user\n.import library.square(n: int) -> int\n"
                           ".func main(n: int) -> int\nCall n, library.square, n\nRet n\n.end\n";

void prepare(void) {
}

static bool add(td_archive *archive, const char *name, td_bytes text) {
    td_text bytes = {0};
    bool added = td_assemble(&(td_assembly){text, name}, &bytes, &error) == TD_OK &&
                 td_archive_add(archive, name, td_text_bytes(&bytes), &error) == TD_OK;
    td_text_free(&bytes);
    return added;
}

static void add_program(td_bytes text) {
    td_archive archive = {0};
    td_text bytes = {0};
    REQUIRE(add(&archive, "library", (td_bytes){(const uint8_t *)library, strlen(library)}));
    REQUIRE(add(&archive, "user", (td_bytes){(const uint8_t *)user, strlen(user)}));
    if (add(&archive, "seed", text) && td_archive_write(&archive, &bytes, &error) == TD_OK)
        add_seed(td_text_bytes(&bytes));
    td_archive_free(&archive);
    td_text_free(&bytes);
}

void sow(void) {
    each_program(add_program);
    add_words(TD_ARCHIVE_MAGIC " library user \xFF\x7F \xFF\xFF\xFF\xFF\x0F");
}

/* Writes the archive again with one module edited, so that its hashes are right. */
static size_t edit_member(uint8_t *data, size_t size, size_t most, unsigned seed) {
    td_archive given = {0}, made = {0};
    td_text bytes = {0};
    bool good = td_archive_read(&given, (td_bytes){data, size}, &error) == TD_OK;
    for (size_t i = 0; good && i < given.members.count; i++) {
        td_bytes module = td_module_bytes(given.members.items[i].module);
        memcpy(data, module.data, module.size);
        size_t edited = i == seed % given.members.count
                            ? mutate_module(data, module.size, most, seed, true)
                            : 0;
        good = td_archive_add(&made, given.members.items[i].name,
                              edited ? (td_bytes){data, edited} : module, &error) == TD_OK;
    }
    good = good && td_archive_write(&made, &bytes, &error) == TD_OK && bytes.size <= most;
    if (good)
        memcpy(data, bytes.data, size = bytes.size);
    td_archive_free(&given);
    td_archive_free(&made);
    td_text_free(&bytes);
    return size;
}

static void restamp(uint8_t *data, size_t size) {
    if (size < sizeof(td_archive_header))
        return;
    td_hash hash = td_module_content_hash((td_bytes){data, size});
    memcpy(data + offsetof(td_archive_header, content_hash), &hash, sizeof hash);
}

size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size, size_t most, unsigned seed) {
    size = seed % 2 ? edit_member(data, size, most, seed / 2) : LLVMFuzzerMutate(data, size, most);
    restamp(data, size);
    return size;
}

void try_input(td_bytes input) {
    td_module *module;
    if (!worked(td_module_load(input, &module, &error)))
        return;
    td_text text = {0};
    worked(td_disassemble(module, &text, &error));
    td_text_free(&text);
    td_module_release(module);
}

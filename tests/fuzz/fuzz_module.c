/* Any bytes are loaded or refused, and what is loaded can be described and disassembled. */
#include "proto/wire/catalog.h"
#include "runtime/asm/assembly.h"
#include "runtime/module/format.h"
#include "tests/fuzz/fuzz.h"

void prepare(void) {
}

/* Appends the module without compression, where a changed byte changes one thing. */
static void expand(const td_module *module, td_text *out) {
    static const uint8_t zeros[TD_DATA_ALIGNMENT];
    td_module_header header;
    memcpy(&header, module->bytes.data, sizeof header);
    header.flags = 0;
    header.stored_size = header.tables_size;
    td_text_append(out, &header, sizeof header);
    td_text_append(out, module->tables.data, module->tables.size);
    td_text_append(out, zeros, -out->size % TD_DATA_ALIGNMENT);
    td_text_append(out, module->bytes.data + module->bytes.size - header.data_size,
                   header.data_size);
}

static void add_program(td_bytes text) {
    td_text bytes = {0};
    if (td_assemble(&(td_assembly){text, "seed"}, &bytes, &error) == TD_OK)
        add_seed(td_text_bytes(&bytes));
    td_text_free(&bytes);
}

void sow(void) {
    each_program(add_program);
    for (size_t i = 0; i < td_opcode_count; i++) {
        uint8_t bytes[] = {td_opcodes[i].opcode >> 8, td_opcodes[i].opcode & 0xFF};
        add_word(bytes + !bytes[0], bytes[0] ? 2 : 1);
    }
    add_words("\xFF\x7F \xFF\xFF\xFF\xFF\x0F \xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x01");
}

/* Edits the decoded tables, or the bytes as they are, or the bytes of the expanded tables. */
size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size, size_t most, unsigned seed) {
    size_t edited = seed % 4 == 0 ? mutate_module(data, size, most, seed, false) : 0;
    if (edited)
        return edited;
    td_module *module = seed % 4 > 1 ? load_restamped((td_bytes){data, size}) : NULL;
    td_text plain = {0};
    if (module)
        expand(module, &plain);
    if (module && plain.size <= most) {
        memcpy(data, plain.data, edited = plain.size);
        LLVMFuzzerMutate(data + sizeof(td_module_header), module->tables.size, module->tables.size);
    }
    td_text_free(&plain);
    td_module_release(module);
    return edited ? edited : LLVMFuzzerMutate(data, size, most);
}

void try_input(td_bytes input) {
    td_module *module = load_restamped(input);
    if (!module)
        return;
    td_text text = {0};
    worked(td_disassemble(module, &text, &error));
    td_text_free(&text);
    td_writer writer = td_writer_start(1);
    td_put_module(&writer, module, "");
    td_writer_free(&writer);
    td_module_release(module);
}

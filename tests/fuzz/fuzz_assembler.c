/* Any text is assembled or refused, and a module's disassembly assembles to the same bytes. */
#include "runtime/asm/assembly.h"
#include "runtime/isa/elementwise.h"
#include "runtime/isa/opcodes.h"
#include "tests/fuzz/fuzz.h"

void prepare(void) {
}

void sow(void) {
    each_program(add_seed);
    for (size_t i = 0; i < td_opcode_count; i++)
        add_words(td_opcodes[i].name);
    for (unsigned i = 0; i < TD_ELEMENTWISE_END; i++)
        add_words(td_elementwise_describe(i) ? td_elementwise_describe(i)->name : "");
    for (td_reduction i = 0; i < TD_REDUCTION_COUNT; i++)
        add_words(td_reduction_name(i));
    for (td_dtype i = 0; i < TD_DTYPE_COUNT; i++)
        add_words(td_dtype_name(i));
    add_words(
        ".import vector .module .meta .depends .certificate .const .func .private .kernel .device "
        ".end .reg "
        ".line -> list< tuple< array< tensor< unit str hex blob true false inf -inf nan nan.1 "
        "-0.0 1e309 5e-324 \\u0000 \\ud83d [] ? \r\n 9223372036854775807 "
        "-9223372036854775808 18446744073709551615 4294967296");
}

void try_input(td_bytes input) {
    td_bytes blob = {(const uint8_t *)"\1\0\1\0\0\0\1\1", 8};
    td_text first = {0}, text = {0}, second = {0};
    td_module *module = NULL;
    if (worked(td_assemble(&(td_assembly){input, "input", &blob, 1}, &first, &error)) &&
        worked(td_module_load(td_text_bytes(&first), &module, &error)) &&
        worked(td_disassemble(module, &text, &error))) {
        td_status status =
            td_assemble(&(td_assembly){td_text_bytes(&text), "disassembly"}, &second, &error);
        REQUIRE(status == TD_OK || status == TD_LIMIT_EXCEEDED);
        REQUIRE(status != TD_OK || same_bytes(td_text_bytes(&first), td_text_bytes(&second)));
    }
    td_module_release(module);
    td_text_free(&first);
    td_text_free(&text);
    td_text_free(&second);
}

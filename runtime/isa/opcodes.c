/* The rows of opcodes.def, and finding one by its number. */
#include "runtime/isa/opcodes.h"

#define SECTION(title)

const td_opcode_info td_opcodes[] = {
#define OPCODE(constant, number, ...) {constant, __VA_ARGS__},
#include "runtime/isa/opcodes.def"
#undef OPCODE
};

const size_t td_opcode_count = sizeof td_opcodes / sizeof td_opcodes[0];

enum {
#define OPCODE(constant, ...) ROW_##constant,
#include "runtime/isa/opcodes.def"
#undef OPCODE
};

const td_opcode_info *td_opcode_describe(unsigned number) {
    switch (number) {
#define OPCODE(constant, ...)                                                                      \
    case constant:                                                                                 \
        return &td_opcodes[ROW_##constant];
#include "runtime/isa/opcodes.def"
#undef OPCODE
    default: return NULL;
    }
}

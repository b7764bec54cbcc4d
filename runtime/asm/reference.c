/* The opcode reference, docs/opcodes.md, made from the tables that define the instructions. */
#include "runtime/asm/assembly.h"
#include "runtime/isa/elementwise.h"
#include "runtime/module/tables.h"

static const char introduction[] =
    "# Opcodes\n\n"
    "This page is made from `runtime/isa/opcodes.def` and `elementwise.def`. After changing them,\n"
    "run `TENSORD_UPDATE_DOCS=1 build/bin/test_reference`.\n\n"
    "Operands are called a, b, c and so on, and those in bold are written. T is any one type, a\n"
    "number is a bool, int or float, and a dtype is an int that numbers an element type. A tensor\n"
    "or GPU instruction may read a constant in place of any register.\n\n"
    "Units are the exec units that an instruction costs. It costs one more for each register in a\n"
    "list of operands, and for each item or 8 bytes of text that it copies or compares. A return\n"
    "costs one more for each of the function's registers that can hold an object. The\n"
    "scheduler adds the cost of tensor work. Text that is worked on character by character costs "
    "up\n"
    "to 4 a byte, and 24 more for each character that is normalised or, beyond ASCII, changes "
    "case.\n"
    "Output costs 1 a byte, and SIMD up to 2 a lane.\n";

static const char families[] =
    "\n## Families\n\n"
    "These opcodes of VBC are followed by a sub-op, and are listed above by their members' "
    "names.\n\n"
    "| Hex | Name | Holds |\n|---|---|---|\n"
    "| 1F | `Extended` | What fits no other. `1F 00` is read as `Nop`, and never written |\n"
    "| 29 | `MathExtended` | Maths |\n"
    "| 2A | `SimdExtended` | SIMD, under VBC's names with `Simd` before them |\n"
    "| 2B | `CharExtended` | Characters |\n"
    "| 4F | `CmpExtended` | Comparison |\n"
    "| 78 | `CbgrExtended` | References and slices |\n"
    "| 79 | `TextExtended` | Text. `StrBytes` is VBC's `AsBytes` |\n"
    "| BC | `FfiExtended` | `FfiCall` |\n"
    "| BD | `ArithExtended` | Arithmetic |\n"
    "| BE | `LogExtended` | Output |\n"
    "| BF | `MemExtended` | Memory |\n"
    "| DE | `CubicalExtended` | Cubical |\n"
    "| F8 | `GpuExtended` | GPU and kernels |\n"
    "| FC | `TensorExtended` | Tensors |\n"
    "| FD | `MlExtended` | Nothing: networks are among the tensor instructions |\n";

static const char *describe_letter(char letter) {
    static const char *const descriptions[128] = {
        ['u'] = "unit",
        ['b'] = "bool",
        ['i'] = "int",
        ['f'] = "float",
        ['s'] = "str",
        ['t'] = "tensor",
        ['m'] = "array",
        ['e'] = "dtype",
        ['d'] = "list of int",
        ['g'] = "list of tensor",
        ['n'] = "list of number",
        ['v'] = "number or tensor",
        ['a'] = "T",
        ['l'] = "list of T",
        ['x'] = "register",
        ['#'] = "integer literal",
        ['+'] = "literal from -128 to 127",
        ['%'] = "float literal",
        ['k'] = "constant",
        ['p'] = "function",
        ['j'] = "label",
        ['@' | 0x20] = "global",
        ['o'] = "operation",
        ['r'] = "reduction",
        ['*'] = "registers…",
        ['&'] = "registers…",
    };
    return letter == 'V' ? "number" : descriptions[letter | 0x20];
}

/* Escapes what Markdown would take for its own. */
static void print_prose(td_text *out, const char *text) {
    for (; *text; text++)
        td_text_print(out, "%s%c", strchr("*|<[_~", *text) ? "\\" : "", *text);
}

static void print_opcode(td_text *out, const td_opcode_info *info) {
    if (info->opcode > 0xFF)
        td_text_print(out, "| %02X %02X", info->opcode >> 8, info->opcode & 0xFF);
    else
        td_text_print(out, "| %02X", info->opcode);
    td_text_print(out, " | `%s` |", info->name);
    for (const char *letter = info->operands; *letter; letter++) {
        const char *bold = td_letter_role(*letter) == TD_ROLE_WRITE ? "**" : "";
        td_text_print(out, " %s%s%s%s", bold, describe_letter(*letter), bold, letter[1] ? "," : "");
    }
    td_text_print(out, " | %u | ", info->cost);
    print_prose(out, info->meaning);
    td_text_print(out, " |\n");
}

/* A title is a heading, perhaps followed by a full stop and a remark. */
static void print_section(td_text *out, const char *title) {
    size_t size = strcspn(title, ".");
    td_text_print(out, "\n## %.*s\n\n", (int)size, title);
    if (title[size]) {
        print_prose(out, title + size + 2);
        td_text_print(out, ".\n\n");
    }
    td_text_print(out, "| Hex | Mnemonic | Operands | Units | Meaning |\n|---|---|---|---|---|\n");
}

static void print_operations(td_text *out) {
    static const char *const classes[] = {"bool", "signed", "unsigned", "float", "complex"};
    td_text_print(out, "\n## Elementwise operations\n\n"
                       "`TensorUnop` takes those of x alone and `TensorBinop` those of x and y. "
                       "Operands of other types\nare promoted first.\n\n"
                       "| Hex | Name | Of | Computes in | Meaning |\n|---|---|---|---|---|\n");
    for (unsigned number = 0; number < TD_ELEMENTWISE_END; number++) {
        const td_elementwise_info *operation = td_elementwise_describe(number);
        if (!operation)
            continue;
        td_text_print(out, "| %02X | `%s` | %s |", number, operation->name,
                      operation->arity == 1 ? "x" : "x, y");
        for (unsigned bit = 0; bit < TD_COUNT_OF(classes); bit++)
            if (operation->classes >> bit & 1)
                td_text_print(out, " %s%s", classes[bit], operation->classes >> bit > 1 ? "," : "");
        td_text_print(out, " | ");
        print_prose(out, operation->meaning);
        td_text_print(out, " |\n");
    }
}

void td_opcode_reference(td_text *out) {
    static const struct {
        const char *title;
        td_opcode opcode;
    } rows[] = {
#define SECTION(title) {title},
#define OPCODE(constant, ...) {NULL, constant},
#include "runtime/isa/opcodes.def"
#undef OPCODE
#undef SECTION
    };
    td_text_print(out, "%s", introduction);
    for (size_t i = 0; i < TD_COUNT_OF(rows); i++) {
        if (rows[i].title)
            print_section(out, rows[i].title);
        else
            print_opcode(out, td_opcode_describe(rows[i].opcode));
    }
    td_text_print(out, "%s", families);
    print_operations(out);
    td_text_print(out, "\n## Reductions\n\n| Hex | Name |\n|---|---|\n");
    for (unsigned number = 0; number < TD_REDUCTION_COUNT; number++)
        td_text_print(out, "| %02X | `%s` |\n", number, td_reduction_name(number));
    td_text_print(out, "\n## Element types\n\n| Number | Name |\n|---|---|\n");
    for (td_dtype dtype = 0; dtype < TD_DTYPE_COUNT; dtype++)
        td_text_print(out, "| %d | `%s` |\n", (int)dtype, td_dtype_name(dtype));
}

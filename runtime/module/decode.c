/* The one decoder: stored code to td_instructions, by the operand letters of opcodes.def. */
#include "runtime/isa/elementwise.h"
#include "runtime/module/format.h"
#include "runtime/module/verifier.h"

#include <inttypes.h>

typedef struct decoder {
    td_verifier *verifier;
    td_reader in;
    TD_VECTOR(td_operand) operands; /* of the current instruction */
    TD_VECTOR(td_instruction) instructions;
    TD_VECTOR(uint32_t) starts; /* each instruction's offset, and then the code's size */
    bool whole;
} decoder;

static bool is_family(unsigned opcode) {
    static const uint8_t families[] = {0x1F, 0x29, 0x2A, 0x2B, 0x4F, 0x78, 0x79, 0xBC,
                                       0xBD, 0xBE, 0xBF, 0xDE, 0xF8, 0xFC, 0xFD};
    return memchr(families, (int)opcode, sizeof families) != NULL;
}

static void read_register(td_reader *in, td_operand *operand, bool hosted) {
    unsigned first = td_read_byte(in, "a register");
    if (first < TD_WIDE_REGISTER) {
        operand->value = first;
    } else if (first < TD_CONSTANT_MARK) {
        operand->value = (first - TD_WIDE_REGISTER) << 8 | td_read_byte(in, "a register");
        if (operand->value < TD_WIDE_REGISTER)
            td_reader_fail(in, "a register is not in its shortest form");
    } else if (first == TD_CONSTANT_MARK && hosted && operand->role == TD_ROLE_READ) {
        operand->role = TD_ROLE_CONSTANT;
        operand->value = (int64_t)td_read_varint(in, "a constant");
    } else {
        td_reader_fail(in, "the byte 0x%02X does not start a register", first);
    }
}

static td_operand read_operand(td_reader *in, char letter, bool hosted) {
    td_operand operand = {.role = td_letter_role(letter), .letter = letter};
    if (td_operand_is_register(&operand))
        read_register(in, &operand, hosted);
    else if (letter == '#' || letter == 'j')
        operand.value = td_read_signed(in, "an operand");
    else if (letter == '+')
        operand.value = (td_read_byte(in, "an operand") ^ 0x80) - 0x80;
    else if (letter == '%')
        td_read_fixed(in, &operand.value, sizeof operand.value, "an operand");
    else
        operand.value = (int64_t)td_read_varint(in, "an operand");
    return operand;
}

/* Returns the instruction's row, and leaves its operands in d->operands. */
static const td_opcode_info *read_instruction(decoder *d) {
    td_reader *in = &d->in;
    const uint8_t *end = in->end;
    unsigned opcode = td_read_byte(in, "an opcode");
    td_bytes body = {0};
    if (is_family(opcode)) {
        opcode = opcode << 8 | td_read_byte(in, "a sub-op");
        body = td_read_sized(in, "an operand block");
    }
    const td_opcode_info *info = td_opcode_describe(opcode);
    d->operands.count = 0;
    if (!info) {
        if (!body.data) {
            td_reader_fail(in, "the opcode 0x%02X is unknown", opcode);
        } else if (opcode != TD_RESERVED_OPCODE && !in->status) {
            td_defect(d->verifier, (uint32_t)d->instructions.count, "the opcode 0x%04X is unknown",
                      opcode);
            d->whole = false;
        }
        return td_opcode_describe(TD_OP_NOP);
    }
    if (body.data) {
        in->end = in->at;
        in->at = body.data;
    }
    for (const char *letter = info->operands; *letter && !in->status; letter++) {
        uint32_t count = *letter == '*' || *letter == '&'
                             ? td_read_count(in, TD_MAX_TABLE_ENTRIES, "operand_count")
                             : 1;
        while (count-- && !in->status)
            if (!td_vector_push(&d->operands, read_operand(in, *letter, info->flags & TD_HOSTED)))
                in->status = td_out_of_memory(in->error);
    }
    if (body.data && td_reader_left(in))
        td_reader_fail(in, "the operand block of %s has bytes left over", info->name);
    in->end = end;
    return info;
}

static void read_code(decoder *d) {
    td_arena *arena = &d->verifier->module->arena;
    for (const uint8_t *start = d->in.at; !d->in.status;) {
        if (!td_vector_push(&d->starts, (uint32_t)(d->in.at - start)))
            d->in.status = td_out_of_memory(d->in.error);
        if (!td_reader_left(&d->in))
            return;
        td_instruction instruction = {read_instruction(d), .file = ""};
        if (d->instructions.count == TD_MAX_INSTRUCTIONS)
            td_reader_fail(&d->in, "instruction_count is over the limit of %d",
                           TD_MAX_INSTRUCTIONS);
        if (d->in.status)
            return;
        instruction.count = (uint32_t)d->operands.count;
        instruction.operands =
            td_arena_copy(arena, d->operands.items, d->operands.count, sizeof(td_operand));
        if (!instruction.operands || !td_vector_push(&d->instructions, instruction))
            d->in.status = td_out_of_memory(d->in.error);
    }
}

static void read_lines(td_verifier *verifier, td_error *error) {
    td_function *function = verifier->function;
    td_reader in = {function->lines.data, function->lines.data + function->lines.size, error};
    for (uint32_t at = 0; td_reader_left(&in);) {
        uint64_t run = td_read_bounded(&in, function->instruction_count - at, "a line's run");
        uint32_t line = (uint32_t)td_read_bounded(&in, UINT32_MAX, "a line's number");
        const char *file = td_read_name(&in, verifier->module, "file_name");
        for (; run; run--, at++) {
            function->instructions[at].line = line;
            function->instructions[at].file = file;
        }
    }
    if (in.status)
        td_defect(verifier, TD_NO_INSTRUCTION, "%s", error->message);
}

/* Turns a distance in bytes into an instruction's index. */
static bool resolve_jump(decoder *d, uint32_t index, td_operand *operand) {
    const uint32_t *starts = d->starts.items;
    size_t low = 0, high = d->instructions.count;
    int64_t offset;
    if (__builtin_add_overflow(operand->value, starts[index + 1], &offset) || offset < 0 ||
        offset >= (int64_t)d->verifier->function->code.size) {
        td_defect(d->verifier, index, "the jump lands outside the function");
        return false;
    }
    if (offset >= starts[high])
        return false; /* in code that did not decode, which is reported already */
    while (high - low > 1) {
        size_t middle = (low + high) / 2;
        *(starts[middle] <= offset ? &low : &high) = middle;
    }
    operand->value = (int64_t)low;
    if (starts[low] != offset)
        td_defect(d->verifier, index, "the jump lands inside instruction %zu", low);
    return starts[low] == offset;
}

static bool resolve(decoder *d, uint32_t index, td_operand *operand) {
    const td_module *module = d->verifier->module;
    uint64_t value = (uint64_t)operand->value;
    const char *missing = NULL;
    if (operand->role == TD_ROLE_TARGET) {
        bool landed = resolve_jump(d, index, operand);
        d->whole &= landed;
        return landed;
    }
    if (td_operand_is_register(operand) && value >= d->verifier->function->register_count)
        missing = "register";
    else if (operand->role == TD_ROLE_CONSTANT && value >= module->constant_count)
        missing = "constant";
    else if (operand->letter == 'p' && value >= td_stored_function_count(module))
        missing = "function";
    else if (operand->letter == '@' && value >= module->globals.count)
        missing = "global";
    else if (operand->letter == 'o' && !td_elementwise_describe(value))
        missing = "elementwise operation";
    else if (operand->letter == 'r' && !td_reduction_name(value))
        missing = "reduction";
    if (missing)
        td_defect(d->verifier, index, "there is no %s %" PRIu64, missing, value);
    return !missing;
}

static td_status decode(decoder *d, td_error *error) {
    td_function *function = d->verifier->function;
    read_code(d);
    if (d->in.status == TD_LIMIT_EXCEEDED)
        return td_out_of_memory(error);
    function->instructions = td_arena_copy(&d->verifier->module->arena, d->instructions.items,
                                           d->instructions.count, sizeof(td_instruction));
    if (!function->instructions)
        return td_out_of_memory(error);
    function->instruction_count = (uint32_t)d->instructions.count;
    if (d->in.status) {
        td_defect(d->verifier, function->instruction_count, "%s", d->in.error->message);
        d->whole = false;
    } else {
        read_lines(d->verifier, d->in.error);
    }
    for (uint32_t i = 0; i < function->instruction_count; i++) {
        const td_instruction *instruction = &function->instructions[i];
        for (uint32_t k = 0; k < instruction->count; k++)
            if (!resolve(d, i, &instruction->operands[k]))
                instruction->operands[k].role = TD_ROLE_INVALID;
    }
    return TD_OK;
}

td_status td_function_decode(td_verifier *verifier, bool *whole, td_error *error) {
    td_bytes code = verifier->function->code;
    td_error problem;
    decoder d = {verifier, {code.data, code.data + code.size, &problem}, .whole = true};
    td_status status = decode(&d, error);
    *whole = d.whole;
    td_free(d.operands.items);
    td_free(d.instructions.items);
    td_free(d.starts.items);
    return status;
}

/* Instructions to their compact stored form. */
#include "runtime/module/format.h"

/* Real code settles in a few passes. The limit keeps contrived code from taking quadratic time. */
enum { MAX_PASSES = 256 };

static void write_operand(td_text *out, const td_operand *operand) {
    uint64_t value = (uint64_t)operand->value;
    if (td_operand_is_register(operand)) {
        if (value >= TD_WIDE_REGISTER)
            td_write_byte(out, TD_WIDE_REGISTER | value >> 8);
        td_write_byte(out, value & 0xFF);
        return;
    }
    switch (operand->letter) {
    case 'j': break;
    case '#': td_write_signed(out, operand->value); break;
    case '+': td_write_byte(out, value & 0xFF); break;
    case '%': td_text_append(out, &value, sizeof value); break;
    default:
        if (td_letter_role(operand->letter) == TD_ROLE_READ)
            td_write_byte(out, TD_CONSTANT_MARK);
        td_write_varint(out, value);
    }
}

/* Writes all of an instruction but its jump. */
static void write_instruction(td_text *out, td_text *body, const td_instruction *instruction) {
    const td_opcode_info *info = instruction->info;
    const td_operand *operand = instruction->operands;
    body->size = 0;
    for (const char *letter = info->operands; *letter; letter++) {
        size_t count = 1;
        if (*letter == '*' || *letter == '&') {
            count = instruction->count + 1 - strlen(info->operands);
            td_write_varint(body, count);
        }
        while (count--)
            write_operand(body, operand++);
    }
    if (info->opcode > 0xFF)
        td_write_byte(out, info->opcode >> 8);
    td_write_byte(out, info->opcode & 0xFF);
    if (info->opcode > 0xFF)
        td_write_varint(out, body->size);
    td_text_append(out, body->data, body->size);
    out->failed |= body->failed;
}

typedef struct place {
    size_t fixed_start; /* in the code without its jumps */
    int64_t start;
    size_t jump_size;
} place;

/* A jump's size depends on the sizes of those it passes. Sizes only grow, so they settle, and
 * then each is the shortest for its distance. */
static bool settle_jumps(const td_function *function, place *places) {
    for (int pass = 0; pass < MAX_PASSES; pass++) {
        size_t jumps = 0;
        for (uint32_t i = 0; i <= function->instruction_count; i++) {
            places[i].start = (int64_t)(places[i].fixed_start + jumps);
            jumps += places[i].jump_size;
        }
        bool settled = true;
        for (uint32_t i = 0; i < function->instruction_count; i++) {
            const td_operand *target = td_instruction_target(&function->instructions[i]);
            size_t size =
                target ? td_signed_size(places[target->value].start - places[i + 1].start) : 0;
            settled &= size == places[i].jump_size;
            places[i].jump_size = size;
        }
        if (settled)
            return true;
    }
    return false;
}

td_status td_function_encode(const td_function *function, td_text *out, td_error *error) {
    place *places = td_new(place, function->instruction_count + 1);
    if (!places)
        return td_out_of_memory(error);
    td_text fixed = {0}, body = {0};
    for (uint32_t i = 0; i < function->instruction_count; i++) {
        write_instruction(&fixed, &body, &function->instructions[i]);
        places[i + 1].fixed_start = fixed.size;
    }
    td_status status = td_text_check(&fixed, error);
    if (!status && !settle_jumps(function, places))
        status = td_fail(error, TD_COMPILE_ERROR, "the jumps of %s() are too entangled to encode",
                         function->signature.name);
    for (uint32_t i = 0; i < function->instruction_count && !status; i++) {
        td_text_append(out, fixed.data + places[i].fixed_start,
                       places[i + 1].fixed_start - places[i].fixed_start);
        const td_operand *target = td_instruction_target(&function->instructions[i]);
        if (target)
            td_write_signed(out, places[target->value].start - places[i + 1].start);
    }
    td_text_free(&fixed);
    td_text_free(&body);
    td_free(places);
    return status;
}

/* Reading one instruction, by the operand letters of its row in opcodes.def. */
#include "runtime/asm/parser.h"
#include "runtime/isa/elementwise.h"

#include <ctype.h>

enum { LONGEST_MNEMONIC = 32 };

static void fold_case(const char *text, size_t size, char *out) {
    for (size_t i = 0; i < size; i++)
        out[i] = (char)tolower((unsigned char)text[i]);
}

static td_status parse_mnemonic(td_parser *parser, const td_opcode_info **out) {
    char key[LONGEST_MNEMONIC];
    for (size_t i = parser->mnemonics.count; i < td_opcode_count; i++) {
        size_t size = strlen(td_opcodes[i].name);
        fold_case(td_opcodes[i].name, size, key);
        TD_TRY(td_parser_need(parser,
                              td_table_put(&parser->mnemonics, key, size, (void *)&td_opcodes[i])));
    }
    td_token token = parser->lexer.token;
    size_t size = TD_MIN(token.size, sizeof key);
    fold_case(token.text, size, key);
    *out = token.kind == TD_TOKEN_WORD ? td_table_get(&parser->mnemonics, key, size) : NULL;
    if (!*out)
        return td_unexpected(&parser->lexer, "an instruction");
    td_lexer_take(&parser->lexer);
    return TD_OK;
}

/* The operands on the rest of the line, going by the commas outside brackets. */
static size_t count_operands(td_lexer lexer) {
    size_t count = lexer.token.kind != TD_TOKEN_END;
    for (bool inside = false; lexer.token.kind != TD_TOKEN_END;) {
        td_token token = td_lexer_take(&lexer);
        if (token.kind == TD_TOKEN_MARK) {
            inside = *token.text == '[' || (inside && *token.text != ']');
            count += !inside && *token.text == ',';
        }
    }
    return count;
}

static td_status parse_operation(td_parser *parser, bool reduction, int64_t *out) {
    for (uint64_t number = 0; number < TD_ELEMENTWISE_END; number++) {
        const td_elementwise_info *operation = td_elementwise_describe(number);
        const char *name = reduction   ? td_reduction_name(number)
                           : operation ? operation->name
                                       : NULL;
        if (name && td_lexer_accept(&parser->lexer, name)) {
            *out = (int64_t)number;
            return TD_OK;
        }
    }
    return td_unexpected(&parser->lexer, reduction ? "a reduction" : "an elementwise operation");
}

static td_status parse_literal_operand(td_parser *parser, td_operand *operand) {
    const td_type *wanted = NULL;
    td_error *error = parser->lexer.error;
    if (operand->letter == 'k')
        wanted = parser->registers.items[parser->operands.items[0].value];
    if (operand->letter == 'f')
        TD_TRY(td_type_intern(&parser->module, TD_KIND_FLOAT, NULL, 0, &wanted, error));
    uint32_t index;
    TD_TRY(td_parse_constant(parser, wanted, &index));
    operand->role = TD_ROLE_CONSTANT;
    operand->value = index;
    return TD_OK;
}

static td_status parse_register(td_parser *parser, bool hosted, td_operand *operand) {
    td_token token = parser->lexer.token;
    td_symbol *symbol;
    TD_TRY(td_parser_look_up(parser, &parser->register_names, &symbol));
    if (hosted && operand->role == TD_ROLE_READ) {
        /* A register hides a literal of its name, unless the literal must be what is meant. */
        bool yields =
            !symbol || symbol->quoted ||
            (operand->letter == 'e' && parser->registers.items[symbol->index]->kind != TD_KIND_INT);
        if (td_token_is(token, "[") || (yields && td_token_is_literal(token)) ||
            (!symbol && token.kind == TD_TOKEN_STRING && operand->letter == 's'))
            return parse_literal_operand(parser, operand);
    }
    if (!symbol)
        return td_unexpected(&parser->lexer, td_token_is_literal(token)
                                                 ? "a register (load a literal into one first)"
                                                 : "a register that .reg declares");
    operand->value = symbol->index;
    td_lexer_take(&parser->lexer);
    return TD_OK;
}

static td_status parse_operand(td_parser *parser, bool hosted, td_operand *operand) {
    td_symbol *symbol;
    td_value real;
    switch (operand->letter) {
    case '#': return td_parse_member(parser, &operand->value);
    case '+': return td_parse_integer(parser, INT8_MIN, INT8_MAX, &operand->value);
    case '%':
        TD_TRY(td_parse_float(parser, &real.f));
        operand->value = real.i;
        return TD_OK;
    case 'k': return parse_literal_operand(parser, operand);
    case 'o':
    case 'r': return parse_operation(parser, operand->letter == 'r', &operand->value);
    case 'p':
        TD_TRY(td_parser_look_up(parser, &parser->function_names, &symbol));
        if (!symbol)
            return td_unexpected(&parser->lexer, "a function of this module");
        operand->value = symbol->index;
        td_lexer_take(&parser->lexer);
        return TD_OK;
    case '@':
        TD_TRY(td_parser_look_up(parser, &parser->global_names, &symbol));
        if (!symbol)
            return td_unexpected(&parser->lexer, "a global of this module");
        operand->value = symbol->index;
        td_lexer_take(&parser->lexer);
        return TD_OK;
    case 'j': {
        TD_TRY(td_parse_symbol(parser, &parser->labels, "a label", &symbol));
        td_label_use use = {(uint32_t)parser->instructions.count, symbol};
        return td_parser_need(parser, td_vector_push(&parser->label_uses, use));
    }
    default: return parse_register(parser, hosted, operand);
    }
}

td_status td_parse_instruction(td_parser *parser) {
    td_lexer *lexer = &parser->lexer;
    const td_opcode_info *info;
    TD_TRY(parse_mnemonic(parser, &info));
    bool has_list = strpbrk(info->operands, "*&") != NULL;
    size_t fixed = strlen(info->operands) - has_list, given = count_operands(*lexer);
    if (has_list ? given < fixed : given != fixed)
        return td_syntax_error(lexer, "%s takes %s%zu operand%s, not %zu: %s", info->name,
                               has_list ? "at least " : "", fixed, fixed == 1 ? "" : "s", given,
                               info->meaning);
    parser->operands.count = 0;
    for (const char *letter = info->operands; *letter; letter++) {
        for (size_t count = *letter == '*' || *letter == '&' ? given - fixed : 1; count; count--) {
            if (parser->operands.count)
                TD_TRY(td_lexer_expect(lexer, ","));
            td_operand operand = {.role = td_letter_role(*letter), .letter = *letter};
            TD_TRY(parse_operand(parser, info->flags & TD_HOSTED, &operand));
            TD_TRY(td_parser_need(parser, td_vector_push(&parser->operands, operand)));
        }
    }
    td_instruction instruction = {
        info,
        td_arena_copy(&parser->module.arena, parser->operands.items, given, sizeof(td_operand)),
        (uint32_t)given, parser->line, parser->file};
    return td_parser_need(parser, instruction.operands &&
                                      td_vector_push(&parser->instructions, instruction));
}

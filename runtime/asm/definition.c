/* Reading the definitions of named types and globals, and the names of their members. */
#include "runtime/asm/parser.h"

static td_status parse_name(td_parser *parser, const char **out) {
    return td_parse_text(parser, "a name", TD_MAX_NAME_BYTES, out);
}

static td_status parse_bounds(td_parser *parser, uint32_t parameter) {
    do {
        td_bound bound = {parameter};
        TD_TRY(td_parse_type(parser, &bound.protocol));
        TD_TRY(td_parser_need(parser, td_vector_push(&parser->bounds, bound)));
    } while (td_lexer_accept(&parser->lexer, "+"));
    return TD_OK;
}

td_status td_parse_type_parameters(td_parser *parser, bool bounded) {
    td_lexer *lexer = &parser->lexer;
    td_table_free(&parser->type_parameters);
    parser->bounds.count = 0;
    if (!td_lexer_accept(lexer, "<"))
        return TD_OK;
    do {
        td_symbol *symbol;
        size_t number = parser->type_parameters.count;
        if (number == TD_MAX_TYPE_PARAMETERS)
            return td_syntax_error(lexer, "type_parameter_count is over the limit of %zu", number);
        TD_TRY(td_parse_definition(parser, &parser->type_parameters, "type parameter", number,
                                   &symbol));
        if (bounded && td_lexer_accept(lexer, ":"))
            TD_TRY(parse_bounds(parser, symbol->index));
    } while (td_lexer_accept(lexer, ","));
    return td_lexer_expect(lexer, ">");
}

static td_status declare_type(td_parser *parser, td_kind kind) {
    const char *name;
    td_type *type;
    TD_TRY(parse_name(parser, &name));
    TD_TRY(td_type_declare(&parser->module, kind, name, &type, parser->lexer.error));
    if (kind == TD_KIND_PROTOCOL)
        return td_lexer_expect(&parser->lexer, "(");
    TD_TRY(td_parse_type_parameters(parser, false));
    ((td_type_entry *)type)->argument_count = (uint32_t)parser->type_parameters.count;
    td_table_free(&parser->type_parameters);
    return TD_OK;
}

td_status td_declare_protocol(td_parser *parser) {
    return declare_type(parser, TD_KIND_PROTOCOL);
}

td_status td_declare_record(td_parser *parser) {
    return declare_type(parser, TD_KIND_RECORD);
}

td_status td_declare_variant(td_parser *parser) {
    return declare_type(parser, TD_KIND_VARIANT);
}

static td_status add_member(td_parser *parser, td_members *members, const char *label,
                            const td_type *item) {
    return td_parser_need(parser, td_vector_push(&members->labels, label) &&
                                      td_vector_push(&members->items, item));
}

static td_status parse_field(td_parser *parser, td_members *members) {
    const char *label;
    const td_type *item;
    TD_TRY(parse_name(parser, &label));
    TD_TRY(td_lexer_expect(&parser->lexer, ":"));
    TD_TRY(td_parse_type(parser, &item));
    return add_member(parser, members, label, item);
}

static td_status parse_definition(td_parser *parser, td_type *type);

static td_status parse_case(td_parser *parser, td_members *members) {
    const char *label;
    TD_TRY(parse_name(parser, &label));
    td_type *item = td_case_create(&parser->module, label, (uint32_t)members->items.count);
    TD_TRY(td_parser_need(parser, item));
    if (td_token_is(parser->lexer.token, "("))
        TD_TRY(parse_definition(parser, item));
    return add_member(parser, members, label, item);
}

static td_status parse_members(td_parser *parser, td_type *type, td_members *members) {
    td_lexer *lexer = &parser->lexer;
    TD_TRY(td_lexer_expect(lexer, "("));
    while (!td_lexer_accept(lexer, ")")) {
        if (members->items.count && !td_lexer_accept(lexer, ","))
            return td_unexpected(lexer, "',' or ')'");
        TD_TRY(type->kind == TD_KIND_VARIANT ? parse_case(parser, members)
                                             : parse_field(parser, members));
    }
    td_arena *arena = &parser->module.arena;
    size_t count = members->items.count;
    const td_type **items = td_arena_copy(arena, members->items.items, count, sizeof *items);
    const char **labels = td_arena_copy(arena, members->labels.items, count, sizeof *labels);
    TD_TRY(td_parser_need(parser, items && labels));
    return td_type_define(type, items, labels, (uint32_t)count, lexer->error);
}

static td_status parse_definition(td_parser *parser, td_type *type) {
    td_members members = {0};
    td_status status = parse_members(parser, type, &members);
    td_free(members.items.items);
    td_free(members.labels.items);
    return status;
}

td_status td_define_type(td_parser *parser) {
    const char *name;
    TD_TRY(parse_name(parser, &name));
    if (parser->function)
        return td_syntax_error(&parser->lexer, "a type must be defined outside functions");
    TD_TRY(td_parse_type_parameters(parser, false));
    TD_TRY(parse_definition(parser, td_type_find(&parser->module, name, strlen(name))));
    td_table_free(&parser->type_parameters);
    return TD_OK;
}

td_status td_define_implementation(td_parser *parser) {
    td_lexer *lexer = &parser->lexer;
    td_implementation made;
    TD_TRY(td_parse_type(parser, &made.type));
    TD_TRY(td_lexer_expect(lexer, ":"));
    TD_TRY(td_parse_type(parser, &made.protocol));
    TD_TRY(td_lexer_expect(lexer, "("));
    for (parser->methods.count = 0; !td_lexer_accept(lexer, ")"); td_lexer_take(lexer)) {
        td_symbol *symbol;
        if (parser->methods.count)
            TD_TRY(td_lexer_expect(lexer, ","));
        TD_TRY(td_parser_look_up(parser, &parser->function_names, &symbol));
        if (!symbol)
            return td_unexpected(lexer, "a function of this module");
        TD_TRY(td_parser_need(parser, td_vector_push(&parser->methods, symbol->index)));
    }
    made.count = (uint32_t)parser->methods.count;
    made.methods =
        td_arena_copy(&parser->module.arena, parser->methods.items, made.count, sizeof(uint32_t));
    return td_parser_need(parser, made.methods && td_vector_push(&parser->implementations, made));
}

td_status td_declare_global(td_parser *parser) {
    td_symbol *symbol;
    return td_parse_definition(parser, &parser->global_names, "global", parser->global_names.count,
                               &symbol);
}

td_status td_define_global(td_parser *parser) {
    return parse_field(parser, &parser->globals);
}

/* The type that defines the members of a register, or of what it refers to. */
static const td_type *members_of(const td_parser *parser, const td_operand *operand) {
    const td_type *type = parser->registers.items[operand->value];
    type = type->kind == TD_KIND_REF ? type->items[0] : type;
    return td_entry_of(type)->generic ? td_entry_of(type)->generic : type;
}

/* The type whose members the next operand numbers, going by those before it; or NULL. */
static const td_type *owner_of_member(const td_parser *parser) {
    size_t count = parser->operands.count;
    const td_operand *last = count ? &parser->operands.items[count - 1] : NULL;
    if (last && td_operand_is_register(last))
        return members_of(parser, last);
    if (!last || count < 2 || !td_operand_is_register(last - 1))
        return NULL;
    const td_type *variant = members_of(parser, last - 1);
    return variant->kind == TD_KIND_VARIANT && (uint64_t)last->value < variant->count
               ? variant->items[last->value]
               : NULL;
}

td_status td_parse_member(td_parser *parser, int64_t *out) {
    static const char *const cases[] = {"nil", "some"};
    static const td_type optional = {.count = TD_COUNT_OF(cases), .labels = cases};
    td_token token = parser->lexer.token;
    const td_type *owner = owner_of_member(parser);
    if (owner && owner->kind == TD_KIND_OPTIONAL)
        owner = &optional;
    for (*out = 0; owner && owner->labels && *out < owner->count; ++*out) {
        const char *label = owner->labels[*out];
        if (strlen(label) == token.size && !memcmp(label, token.text, token.size)) {
            td_lexer_take(&parser->lexer);
            return TD_OK;
        }
    }
    if (owner && (owner->name || owner == &optional) && token.size && *token.text > '9')
        return td_unexpected(&parser->lexer, "a field or case of a type defined above");
    return td_parse_integer(parser, INT64_MIN, INT64_MAX, out);
}

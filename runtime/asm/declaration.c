/* Reading names, types and signatures. */
#include "runtime/asm/parser.h"

static bool is_name(td_token token) {
    return token.kind == TD_TOKEN_WORD || token.kind == TD_TOKEN_STRING;
}

td_status td_parse_text(td_parser *parser, const char *wanted, size_t limit, const char **out) {
    td_lexer *lexer = &parser->lexer;
    const td_text *text = &parser->spelling;
    if (!is_name(lexer->token))
        return td_unexpected(lexer, wanted);
    TD_TRY(td_lexer_spell(lexer, &parser->spelling));
    if (text->size > limit || strlen(text->data) != text->size)
        return td_syntax_error(lexer, "%s can have at most %zu bytes, none of them zero", wanted,
                               limit);
    td_lexer_take(lexer);
    *out = td_arena_copy(&parser->module.arena, text->data, text->size, 1);
    return td_parser_need(parser, *out);
}

td_status td_parser_look_up(td_parser *parser, const td_table *table, td_symbol **out) {
    *out = NULL;
    if (!is_name(parser->lexer.token))
        return TD_OK;
    TD_TRY(td_lexer_spell(&parser->lexer, &parser->spelling));
    *out = td_table_get(table, parser->spelling.data, parser->spelling.size);
    return TD_OK;
}

td_status td_parse_symbol(td_parser *parser, td_table *table, const char *wanted, td_symbol **out) {
    td_symbol symbol = {.quoted = parser->lexer.token.kind == TD_TOKEN_STRING,
                        .line = parser->lexer.line};
    TD_TRY(td_parse_text(parser, wanted, TD_MAX_NAME_BYTES, &symbol.name));
    size_t size = strlen(symbol.name);
    *out = td_table_get(table, symbol.name, size);
    if (*out)
        return TD_OK;
    *out = td_arena_copy(&parser->module.arena, &symbol, 1, sizeof symbol);
    return td_parser_need(parser, *out && td_table_put(table, symbol.name, size, *out));
}

td_status td_parse_definition(td_parser *parser, td_table *table, const char *what, size_t index,
                              td_symbol **out) {
    TD_TRY(td_parse_symbol(parser, table, "a name", out));
    td_symbol *symbol = *out;
    if (symbol->defined)
        return td_syntax_error(&parser->lexer, "the %s %.*s is already defined, on line %zu", what,
                               td_name_clip(symbol->name), symbol->name, symbol->line);
    symbol->defined = true;
    symbol->index = (uint32_t)index;
    symbol->line = parser->lexer.line;
    return TD_OK;
}

static td_status parse_element_type(td_lexer *lexer, td_dtype *out) {
    if (!td_dtype_parse(lexer->token.text, lexer->token.size, out))
        return td_unexpected(lexer, "an element type");
    td_lexer_take(lexer);
    return TD_OK;
}

static td_status parse_array_type(td_parser *parser, bool vector, const td_type **out) {
    td_lexer *lexer = &parser->lexer;
    td_dtype dtype;
    int64_t rank;
    TD_TRY(td_lexer_expect(lexer, "<"));
    TD_TRY(parse_element_type(lexer, &dtype));
    TD_TRY(td_lexer_expect(lexer, ","));
    TD_TRY(td_parse_integer(parser, 0, vector ? TD_VECTOR_BYTES : TD_MAX_RANK, &rank));
    TD_TRY(td_lexer_expect(lexer, ">"));
    return (vector ? td_vector_type_intern : td_array_type_intern)(&parser->module, dtype,
                                                                   (int)rank, out, lexer->error);
}

static td_status parse_nested_type(td_parser *parser, int depth, const td_type **out);

static td_status parse_item(td_parser *parser, int depth) {
    const td_type *item;
    TD_TRY(parse_nested_type(parser, depth + 1, &item));
    return td_parser_need(parser, td_vector_push(&parser->fields, item));
}

/* Appends what stands between the angle brackets to parser->fields. */
static td_status parse_items(td_parser *parser, td_kind kind, int depth) {
    td_lexer *lexer = &parser->lexer;
    int arity = td_kind_arity(kind), count = 0;
    TD_TRY(td_lexer_expect(lexer, "<"));
    for (; count < arity; count++) {
        if (count)
            TD_TRY(td_lexer_expect(lexer, ","));
        TD_TRY(parse_item(parser, depth));
    }
    const char *end = kind == TD_KIND_FUNCTION ? "->" : ">";
    for (bool more = arity == TD_ANY_ARITY && !td_token_is(lexer->token, end); more;) {
        TD_TRY(parse_item(parser, depth));
        more = td_lexer_accept(lexer, ",");
    }
    if (kind == TD_KIND_FUNCTION) {
        TD_TRY(td_lexer_expect(lexer, "->"));
        TD_TRY(parse_item(parser, depth));
    }
    return td_lexer_expect(lexer, ">");
}

/* Replaces the generic type in *type. */
static td_status parse_instance(td_parser *parser, int depth, const td_type **type) {
    size_t first = parser->fields.count;
    TD_TRY(parse_items(parser, TD_KIND_TUPLE, depth));
    uint32_t count = (uint32_t)(parser->fields.count - first);
    parser->fields.count = first;
    return td_instance_intern(&parser->module, *type, count ? parser->fields.items + first : NULL,
                              count, type, parser->lexer.error);
}

static td_status parse_nested_type(td_parser *parser, int depth, const td_type **out) {
    td_lexer *lexer = &parser->lexer;
    if (depth > TD_MAX_TYPE_DEPTH)
        return td_syntax_error(lexer, "type_depth is over the limit of %d", TD_MAX_TYPE_DEPTH);
    td_symbol *symbol;
    TD_TRY(td_parser_look_up(parser, &parser->type_parameters, &symbol));
    if (symbol) {
        td_lexer_take(lexer);
        return td_parameter_intern(&parser->module, symbol->index, out, lexer->error);
    }
    *out = td_type_find(&parser->module, lexer->token.text, lexer->token.size);
    if (*out) {
        td_lexer_take(lexer);
        return td_entry_of(*out)->argument_count ? parse_instance(parser, depth, out) : TD_OK;
    }
    td_kind kind = 0;
    while (td_kind_name(kind) &&
           (td_kind_arity(kind) == TD_NAMED || !td_lexer_accept(lexer, td_kind_name(kind))))
        kind++;
    if (!td_kind_name(kind))
        return td_unexpected(lexer, "a type");
    if (td_kind_has_dtype(kind))
        return parse_array_type(parser, kind == TD_KIND_VECTOR, out);
    size_t first = parser->fields.count;
    if (td_kind_arity(kind))
        TD_TRY(parse_items(parser, kind, depth));
    uint32_t count = (uint32_t)(parser->fields.count - first);
    parser->fields.count = first;
    return td_type_intern(&parser->module, kind, count ? parser->fields.items + first : NULL, count,
                          out, lexer->error);
}

td_status td_parse_type(td_parser *parser, const td_type **out) {
    return parse_nested_type(parser, 1, out);
}

static td_status parse_axis(td_parser *parser, td_parameter *parameter) {
    td_lexer *lexer = &parser->lexer;
    int axis = parameter->rank++;
    if (axis == TD_MAX_RANK)
        return td_syntax_error(lexer, "a tensor has at most %d axes", TD_MAX_RANK);
    parameter->shape[axis] = -1;
    if (td_lexer_accept(lexer, "?"))
        return TD_OK;
    if (lexer->token.kind == TD_TOKEN_WORD && strchr("+-0123456789", lexer->token.text[0]))
        return td_parse_integer(parser, 0, INT64_MAX - 1, &parameter->shape[axis]);
    return td_parse_text(parser, "a size, a name or ?", TD_MAX_NAME_BYTES,
                         &parameter->axis_names[axis]);
}

/* Reads a type, with what a tensor may add to it, and appends it to parser->parameters. */
static td_status parse_parameter(td_parser *parser, const char *name) {
    td_lexer *lexer = &parser->lexer;
    td_parameter parameter = {name, .dtype = -1, .rank = -1};
    TD_TRY(td_parse_type(parser, &parameter.type));
    if (parameter.type->kind == TD_KIND_TENSOR && td_lexer_accept(lexer, "<")) {
        td_dtype dtype;
        TD_TRY(parse_element_type(lexer, &dtype));
        parameter.dtype = (int)dtype;
        TD_TRY(td_lexer_expect(lexer, ">"));
    }
    if (parameter.type->kind == TD_KIND_TENSOR && td_lexer_accept(lexer, "[")) {
        for (parameter.rank = 0; !td_lexer_accept(lexer, "]");) {
            if (parameter.rank)
                TD_TRY(td_lexer_expect(lexer, ","));
            TD_TRY(parse_axis(parser, &parameter));
        }
    }
    return td_parser_need(parser, td_vector_push(&parser->parameters, parameter));
}

/* Reads up to and past the closing parenthesis. */
static td_status parse_parameters(td_parser *parser, bool results) {
    td_lexer *lexer = &parser->lexer;
    size_t limit = results ? TD_MAX_FIELDS : TD_MAX_PARAMETERS;
    for (size_t count = 0; !td_lexer_accept(lexer, ")"); count++) {
        if (count && !td_lexer_accept(lexer, ","))
            return td_unexpected(lexer, "',' or ')'");
        if (count == limit)
            return td_syntax_error(lexer, "%s_count is over the limit of %zu",
                                   results ? "result" : "parameter", limit);
        const char *name = "";
        if (!results) {
            td_symbol *symbol;
            TD_TRY(
                td_parse_definition(parser, &parser->register_names, "parameter", count, &symbol));
            name = symbol->name;
            TD_TRY(td_lexer_expect(lexer, ":"));
        } else if (td_lexer_precedes(lexer, ":")) {
            TD_TRY(td_parse_text(parser, "a name", TD_MAX_NAME_BYTES, &name));
            td_lexer_take(lexer);
        }
        TD_TRY(parse_parameter(parser, name));
    }
    return TD_OK;
}

td_status td_parse_signature(td_parser *parser, td_signature *signature) {
    td_lexer *lexer = &parser->lexer;
    parser->parameters.count = 0;
    TD_TRY(td_lexer_expect(lexer, "("));
    TD_TRY(parse_parameters(parser, false));
    signature->parameter_count = (uint32_t)parser->parameters.count;
    if (td_lexer_accept(lexer, "->"))
        TD_TRY(td_lexer_accept(lexer, "(") ? parse_parameters(parser, true)
                                           : parse_parameter(parser, ""));
    signature->result_count = (uint32_t)parser->parameters.count - signature->parameter_count;
    signature->parameters = td_arena_copy(&parser->module.arena, parser->parameters.items,
                                          parser->parameters.count, sizeof(td_parameter));
    TD_TRY(td_parser_need(parser, signature->parameters));
    signature->results = signature->parameters + signature->parameter_count;
    for (uint32_t i = 0; i < signature->parameter_count; i++)
        TD_TRY(td_parser_need(parser,
                              td_vector_push(&parser->registers, signature->parameters[i].type)));
    return TD_OK;
}

/* The assembler's directives. A first pass over the text finds the constants and functions, so that
 * the second can use them wherever they stand. */
#include "runtime/asm/parser.h"
#include "runtime/base/utf8.h"
#include "runtime/module/format.h"

#include <locale.h>

static td_status parse_name(td_parser *parser, const char **out) {
    return td_parse_text(parser, "a name", TD_MAX_NAME_BYTES, out);
}

static td_status parse_hash(td_parser *parser, td_hash *out) {
    td_bytes bytes;
    TD_TRY(td_parse_hex(parser, &bytes));
    if (bytes.size != sizeof *out)
        return td_syntax_error(&parser->lexer, "a hash has 64 hexadecimal digits");
    memcpy(out, bytes.data, sizeof *out);
    return TD_OK;
}

static td_status parse_module(td_parser *parser) {
    if (parser->module.name)
        return td_syntax_error(&parser->lexer, "the module already has a name");
    return parse_name(parser, &parser->module.name);
}

static td_status parse_meta(td_parser *parser) {
    td_attribute attribute;
    TD_TRY(parse_name(parser, &attribute.key));
    TD_TRY(td_parse_text(parser, "a value", TD_MAX_MODULE_BYTES, &attribute.value));
    return td_parser_need(parser, td_vector_push(&parser->attributes, attribute));
}

static td_status parse_dependency(td_parser *parser) {
    td_dependency dependency;
    TD_TRY(parse_name(parser, &dependency.name));
    TD_TRY(parse_hash(parser, &dependency.hash));
    return td_parser_need(parser, td_vector_push(&parser->dependencies, dependency));
}

static td_status parse_certificate(td_parser *parser) {
    td_certificate certificate;
    TD_TRY(parse_hash(parser, &certificate.obligation));
    TD_TRY(parse_name(parser, &certificate.verifier));
    TD_TRY(parse_name(parser, &certificate.signer));
    TD_TRY(td_parse_hex(parser, &certificate.proof));
    return td_parser_need(parser, td_vector_push(&parser->certificates, certificate));
}

static td_status parse_const(td_parser *parser) {
    td_token token = parser->lexer.token;
    if (token.kind != TD_TOKEN_WORD || token.text[0] != '$')
        return td_unexpected(&parser->lexer, "a name that starts with $");
    td_symbol *symbol;
    TD_TRY(td_parse_definition(parser, &parser->constant_names, "constant", UINT32_MAX, &symbol));
    return td_parse_constant(parser, NULL, &symbol->index);
}

static td_status declare_function(td_parser *parser, td_signature signature) {
    td_symbol *symbol;
    TD_TRY(td_parse_definition(parser, &parser->function_names, "function", parser->functions.count,
                               &symbol));
    signature.name = symbol->name;
    td_function function = {signature};
    return td_parser_need(parser, td_vector_push(&parser->functions, function));
}

static td_status declare_exported(td_parser *parser) {
    return declare_function(parser, (td_signature){.exported = true});
}

static td_status declare_private(td_parser *parser) {
    return declare_function(parser, (td_signature){0});
}

static td_status declare_generator(td_parser *parser) {
    return declare_function(parser, (td_signature){.generates = true});
}

static td_status declare_with_precision(td_parser *parser, td_function_kind kind) {
    bool wide = td_lexer_accept(&parser->lexer, "float64");
    if (!wide && !td_lexer_accept(&parser->lexer, "float32"))
        return td_unexpected(&parser->lexer, "the precision, float32 or float64");
    return declare_function(
        parser, (td_signature){.kind = kind, .precision = wide ? TD_FLOAT64 : TD_FLOAT32});
}

static td_status declare_kernel(td_parser *parser) {
    return declare_with_precision(parser, TD_FUNCTION_KERNEL);
}

static td_status declare_device(td_parser *parser) {
    return declare_with_precision(parser, TD_FUNCTION_DEVICE);
}

static td_status begin_function(td_parser *parser) {
    if (parser->function)
        return td_syntax_error(&parser->lexer, "the function before this one has no .end");
    td_symbol *symbol;
    TD_TRY(td_parse_symbol(parser, &parser->function_names, "a name", &symbol));
    parser->function = &parser->functions.items[symbol->index];
    parser->line = 0;
    parser->file = "";
    td_function *function = parser->function;
    if (!function->signature.exported && function->signature.kind == TD_FUNCTION_ORDINARY) {
        TD_TRY(td_parse_type_parameters(parser, true));
        function->type_parameter_count = (uint32_t)parser->type_parameters.count;
        function->bound_count = (uint32_t)parser->bounds.count;
        function->bounds = td_arena_copy(&parser->module.arena, parser->bounds.items,
                                         parser->bounds.count, sizeof(td_bound));
        TD_TRY(td_parser_need(parser, function->bounds));
    }
    return td_parse_signature(parser, &function->signature);
}

static td_status begin_with_precision(td_parser *parser) {
    td_lexer_take(&parser->lexer);
    return begin_function(parser);
}

static td_status end_function(td_parser *parser) {
    for (size_t i = 0; i < parser->label_uses.count; i++) {
        const td_label_use *use = &parser->label_uses.items[i];
        if (!use->label->defined) {
            parser->lexer.line = use->label->line;
            return td_syntax_error(&parser->lexer, "the function has no label %.*s",
                                   td_name_clip(use->label->name), use->label->name);
        }
        td_instruction_target(&parser->instructions.items[use->instruction])->value =
            use->label->index;
    }
    td_function *function = parser->function;
    td_arena *arena = &parser->module.arena;
    function->register_count = (uint32_t)parser->registers.count;
    function->registers =
        td_arena_copy(arena, parser->registers.items, parser->registers.count, sizeof(td_type *));
    function->instruction_count = (uint32_t)parser->instructions.count;
    function->instructions = td_arena_copy(arena, parser->instructions.items,
                                           parser->instructions.count, sizeof(td_instruction));
    parser->function = NULL;
    parser->registers.count = parser->instructions.count = parser->label_uses.count = 0;
    td_table_free(&parser->register_names);
    td_table_free(&parser->labels);
    td_table_free(&parser->type_parameters);
    return td_parser_need(parser, function->registers && function->instructions);
}

static td_status declare_import(td_parser *parser) {
    TD_TRY(declare_function(parser, (td_signature){.imported = true}));
    if (!strchr(parser->functions.items[parser->functions.count - 1].signature.name, '.'))
        return td_syntax_error(&parser->lexer, "an import's name is MODULE.FUNCTION");
    return TD_OK;
}

/* Its body is never run, but makes it a function like any other until it is linked. */
static td_status define_import(td_parser *parser) {
    TD_TRY(begin_function(parser));
    td_instruction body = {td_opcode_describe(TD_OP_UNREACHABLE), .file = ""};
    TD_TRY(td_parser_need(parser, td_vector_push(&parser->instructions, body)));
    return end_function(parser);
}

static td_status parse_registers(td_parser *parser) {
    size_t end = parser->registers.count;
    do {
        td_symbol *symbol;
        if (end == TD_MAX_REGISTERS)
            return td_syntax_error(&parser->lexer, "register_count is over the limit of %d",
                                   TD_MAX_REGISTERS);
        TD_TRY(td_parse_definition(parser, &parser->register_names, "register", end++, &symbol));
    } while (td_lexer_accept(&parser->lexer, ","));
    const td_type *type;
    TD_TRY(td_lexer_expect(&parser->lexer, ":"));
    TD_TRY(td_parse_type(parser, &type));
    while (parser->registers.count < end)
        TD_TRY(td_parser_need(parser, td_vector_push(&parser->registers, type)));
    return TD_OK;
}

static td_status parse_line(td_parser *parser) {
    int64_t line;
    TD_TRY(td_parse_integer(parser, 0, UINT32_MAX, &line));
    if (parser->lexer.token.kind != TD_TOKEN_END)
        TD_TRY(parse_name(parser, &parser->last_file));
    parser->line = (uint32_t)line;
    parser->file = parser->last_file;
    return TD_OK;
}

typedef enum pass { DECLARATIONS, CODE, PASS_COUNT } pass;

static const struct directive {
    const char *name;
    td_status (*parse[PASS_COUNT])(td_parser *parser);
    bool needs_function;
} directives[] = {
    {".reg", {NULL, parse_registers}, true},
    {".line", {NULL, parse_line}, true},
    {".const", {parse_const}},
    {".func", {declare_exported, begin_function}},
    {".private", {declare_private, begin_function}},
    {".generator", {declare_generator, begin_function}},
    {".record", {td_declare_record, td_define_type}},
    {".variant", {td_declare_variant, td_define_type}},
    {".protocol", {td_declare_protocol, td_define_type}},
    {".impl", {NULL, td_define_implementation}},
    {".global", {td_declare_global, td_define_global}},
    {".kernel", {declare_kernel, begin_with_precision}},
    {".device", {declare_device, begin_with_precision}},
    {".import", {declare_import, define_import}},
    {".end", {NULL, end_function}, true},
    {".module", {parse_module}},
    {".meta", {parse_meta}},
    {".depends", {parse_dependency}},
    {".certificate", {parse_certificate}},
};

static td_status expect_end(td_lexer *lexer) {
    return lexer->token.kind == TD_TOKEN_END ? TD_OK : td_unexpected(lexer, "the end of the line");
}

static td_status parse_directive(td_parser *parser, pass now) {
    td_lexer *lexer = &parser->lexer;
    for (const struct directive *d = directives; d < directives + TD_COUNT_OF(directives); d++) {
        if (!td_lexer_accept(lexer, d->name))
            continue;
        if (!d->parse[now])
            return TD_OK;
        if (d->needs_function && !parser->function)
            return td_syntax_error(lexer, "%s must be inside a function", d->name);
        TD_TRY(d->parse[now](parser));
        return now == DECLARATIONS && d->parse[CODE] ? TD_OK : expect_end(lexer);
    }
    return now == CODE ? td_unexpected(lexer, "a directive") : TD_OK;
}

static td_status parse_statement(td_parser *parser, pass now) {
    td_lexer *lexer = &parser->lexer;
    if (lexer->token.kind == TD_TOKEN_END)
        return TD_OK;
    if (lexer->token.kind == TD_TOKEN_WORD && lexer->token.text[0] == '.')
        return parse_directive(parser, now);
    if (now == DECLARATIONS)
        return TD_OK;
    if (!parser->function)
        return td_unexpected(lexer, "a directive such as .func");
    while (td_lexer_precedes(lexer, ":")) {
        td_symbol *label;
        TD_TRY(td_parse_definition(parser, &parser->labels, "label", parser->instructions.count,
                                   &label));
        td_lexer_take(lexer);
    }
    if (lexer->token.kind != TD_TOKEN_END)
        TD_TRY(td_parse_instruction(parser));
    return expect_end(lexer);
}

static td_status parse_source(td_parser *parser, td_error *error) {
    for (pass now = 0; now < PASS_COUNT; now++) {
        parser->lexer = td_lexer_start(parser->source->text, error);
        while (td_lexer_next_line(&parser->lexer))
            TD_TRY(parse_statement(parser, now));
    }
    if (!parser->lexer.line) {
        parser->lexer.line = 1;
        return td_syntax_error(&parser->lexer, "the text is empty");
    }
    if (parser->function) {
        const char *name = parser->function->signature.name;
        return td_syntax_error(&parser->lexer, "the function %.*s has no .end", td_name_clip(name),
                               name);
    }
    return TD_OK;
}

static td_status assemble(td_parser *parser, td_text *out, td_error *error) {
    td_status status = parse_source(parser, error);
    if (status == TD_COMPILE_ERROR || status == TD_VERIFY_ERROR) {
        td_error_prepend(error,
                         "%s:%zu: ", parser->source->name ? parser->source->name : "assembly",
                         parser->lexer.line);
        status = error->status = TD_COMPILE_ERROR;
    }
    TD_TRY(status);
    td_module *module = &parser->module;
    module->constants = parser->constants.items;
    module->constant_count = (uint32_t)parser->constants.count;
    module->functions = parser->functions.items;
    module->function_count = (uint32_t)parser->functions.count;
    module->attributes = parser->attributes.items;
    module->attribute_count = (uint32_t)parser->attributes.count;
    module->dependencies = parser->dependencies.items;
    module->dependency_count = (uint32_t)parser->dependencies.count;
    module->certificates = parser->certificates.items;
    module->certificate_count = (uint32_t)parser->certificates.count;
    module->implementations = parser->implementations.items;
    module->implementation_count = (uint32_t)parser->implementations.count;
    module->globals.count = (uint32_t)parser->globals.items.count;
    module->globals.items = parser->globals.items.items;
    module->globals.labels = parser->globals.labels.items;
    return td_module_write(module, out, error);
}

static void free_parser(td_parser *p) {
    td_table *tables[] = {&p->mnemonics,       &p->function_names, &p->constant_names,
                          &p->constant_values, &p->register_names, &p->labels,
                          &p->global_names,    &p->type_parameters};
    void *vectors[] = {p->constants.items,       p->functions.items,      p->attributes.items,
                       p->dependencies.items,    p->certificates.items,   p->items.items,
                       p->parameters.items,      p->fields.items,         p->registers.items,
                       p->instructions.items,    p->operands.items,       p->label_uses.items,
                       p->globals.items.items,   p->globals.labels.items, p->bounds.items,
                       p->implementations.items, p->methods.items};
    for (size_t i = 0; i < TD_COUNT_OF(tables); i++)
        td_table_free(tables[i]);
    for (size_t i = 0; i < TD_COUNT_OF(vectors); i++)
        td_free(vectors[i]);
    td_text_free(&p->spelling);
    td_module_clear(&p->module);
}

td_status td_assemble(const td_assembly *source, td_text *out, td_error *error) {
    /* The program around us may have a locale with a decimal comma. */
    locale_t plain = newlocale(LC_ALL_MASK, "C", (locale_t)0);
    if (!plain)
        return td_out_of_memory(error);
    locale_t previous = uselocale(plain);
    td_assembly decoded = *source;
    td_text converted = {0};
    if (td_utf8_from_utf16(source->text, &converted) && converted.size > 0)
        decoded.text = td_text_bytes(&converted);
    td_parser parser = {&decoded, .last_file = ""};
    td_status status = converted.failed ? td_out_of_memory(error) : assemble(&parser, out, error);
    free_parser(&parser);
    td_text_free(&converted);
    uselocale(previous);
    freelocale(plain);
    return status;
}

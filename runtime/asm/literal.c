/* Reading numbers, strings, lists and tensors, and keeping one constant for each value. */
#include "runtime/asm/parser.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <strings.h>

/* A literal number of any size. */
typedef struct number {
    td_kind kind;
    bool too_large;   /* an integer past 64 bits, for which only `real` holds */
    __int128 integer; /* unless it is a float */
    double real;
} number;

/* nan.HEX gives the 52 bits of a NaN's fraction. */
static bool read_nan(const char *digits, bool negative, double *out) {
    char *end;
    uint64_t fraction = strtoull(digits, &end, 16);
    uint64_t bits = (uint64_t)negative << 63 | UINT64_C(0x7FF) << 52 | fraction;
    memcpy(out, &bits, sizeof bits);
    return !*end && fraction && fraction < UINT64_C(1) << 52;
}

static bool read_word(td_token token, const char *text, number *out) {
    td_dtype dtype = 0;
    bool negative = *text == '-', truth = td_token_is(token, "true");
    const char *digits = text + (negative || *text == '+');
    if (*text > '9' && (truth || td_token_is(token, "false"))) {
        *out = (number){TD_KIND_BOOL, false, truth, truth};
        return true;
    }
    if (*text > '9' && td_dtype_parse(token.text, token.size, &dtype)) {
        *out = (number){TD_KIND_INT, false, dtype, dtype};
        return true;
    }
    *out = (number){TD_KIND_FLOAT};
    if (!strncasecmp(digits, "nan.", 4))
        return read_nan(digits + 4, negative, &out->real);
    char *end;
    out->real = strtod(text, &end);
    if (*end)
        return false;
    errno = 0;
    __int128 size = strtoull(digits, &end, strncasecmp(digits, "0x", 2) ? 10 : 16);
    if (!*end)
        *out = (number){TD_KIND_INT, errno == ERANGE, negative ? -size : size, out->real};
    return true;
}

/* Does not move on, so that the caller can still complain about the token. */
static td_status peek_number(td_parser *parser, const char *wanted, number *out) {
    td_lexer *lexer = &parser->lexer;
    if (lexer->token.kind != TD_TOKEN_WORD)
        return td_unexpected(lexer, wanted);
    TD_TRY(td_lexer_spell(lexer, &parser->spelling));
    return read_word(lexer->token, parser->spelling.data, out) ? TD_OK
                                                               : td_unexpected(lexer, wanted);
}

static td_status parse_whole(td_parser *parser, int64_t least, uint64_t most, int64_t *out) {
    td_lexer *lexer = &parser->lexer;
    number n;
    TD_TRY(peek_number(parser, "an integer", &n));
    if (n.kind == TD_KIND_FLOAT)
        return td_unexpected(lexer, "an integer");
    if (n.too_large || n.integer < least || n.integer > most)
        return td_syntax_error(lexer, "%.60s is outside the range %" PRId64 " to %" PRIu64,
                               parser->spelling.data, least, most);
    *out = (int64_t)n.integer;
    td_lexer_take(lexer);
    return TD_OK;
}

td_status td_parse_integer(td_parser *parser, int64_t least, int64_t most, int64_t *out) {
    return parse_whole(parser, least, (uint64_t)most, out);
}

td_status td_parse_float(td_parser *parser, double *out) {
    number n;
    TD_TRY(peek_number(parser, "a number", &n));
    *out = n.real;
    td_lexer_take(&parser->lexer);
    return TD_OK;
}

td_status td_parse_hex(td_parser *parser, td_bytes *out) {
    td_token token = parser->lexer.token;
    if (token.kind != TD_TOKEN_STRING || token.size % 2)
        return td_unexpected(&parser->lexer, "a string of pairs of hexadecimal digits");
    uint8_t *bytes = td_arena_new(&parser->module.arena, uint8_t, token.size / 2);
    TD_TRY(td_parser_need(parser, bytes));
    for (size_t i = 0; i < token.size / 2; i++) {
        int high = td_hex_digit(token.text[2 * i]), low = td_hex_digit(token.text[2 * i + 1]);
        if (high < 0 || low < 0)
            return td_unexpected(&parser->lexer, "only hexadecimal digits");
        bytes[i] = (uint8_t)(high * 16 + low);
    }
    *out = (td_bytes){bytes, token.size / 2};
    td_lexer_take(&parser->lexer);
    return TD_OK;
}

bool td_token_is_literal(td_token token) {
    static const char *const words[] = {"true", "false", "inf", "infinity", "nan"};
    td_dtype dtype;
    if (token.kind != TD_TOKEN_WORD)
        return false;
    for (size_t i = 0; i < TD_COUNT_OF(words); i++)
        if (td_token_is(token, words[i]))
            return true;
    return strchr("$+-.0123456789", token.text[0]) ||
           (token.size > 4 && !strncasecmp(token.text, "nan.", 4)) ||
           td_dtype_parse(token.text, token.size, &dtype);
}

/* One element of a tensor, or half of a complex one. */
static td_status parse_part(td_parser *parser, td_dtype dtype, size_t size, uint8_t *out) {
    union {
        int64_t integer;
        uint16_t half;
        float single;
        double real;
    } part;
    if (td_dtype_is(dtype, TD_CLASS_BITS)) {
        bool is_signed = td_dtype_is(dtype, TD_CLASS_SIGNED);
        uint64_t most = dtype == TD_BOOL ? 1 : UINT64_MAX >> (64 - 8 * size + is_signed);
        TD_TRY(parse_whole(parser, is_signed ? -(int64_t)most - 1 : 0, most, &part.integer));
    } else {
        double real;
        TD_TRY(td_parse_float(parser, &real));
        if (size == 2)
            part.half = dtype == TD_FLOAT16 ? td_float16_narrow(real) : td_bfloat16_narrow(real);
        else if (size == 4)
            part.single = (float)real;
        else
            part.real = real;
    }
    memcpy(out, &part, size);
    return TD_OK;
}

static td_status parse_numbers(td_parser *parser, td_tensor_constant *tensor) {
    td_lexer *lexer = &parser->lexer;
    size_t size = td_dtype_size(tensor->dtype) >> td_dtype_is(tensor->dtype, TD_CLASS_COMPLEX);
    size_t wanted = tensor->data.size / size, count = 0;
    /* The line's length bounds the numbers on it, whatever the shape claims. */
    size_t room = TD_MIN(wanted, (size_t)(lexer->line_end - lexer->token.text) + 1);
    uint8_t *data = td_arena_allocate(&parser->module.arena, room, size);
    TD_TRY(td_parser_need(parser, data));
    for (; count < room && lexer->token.kind != TD_TOKEN_END; count++) {
        TD_TRY(parse_part(parser, tensor->dtype, size, data + count * size));
        td_lexer_accept(lexer, ",");
    }
    if (count < wanted || lexer->token.kind != TD_TOKEN_END)
        return td_syntax_error(lexer, "the shape %s needs %zu numbers, but there are %s",
                               td_shape_spell(tensor->rank, tensor->shape).text, wanted,
                               count < wanted ? "fewer" : "more");
    tensor->data.data = data;
    return TD_OK;
}

static td_status parse_elements(td_parser *parser, td_tensor_constant *tensor) {
    td_lexer *lexer = &parser->lexer;
    td_bytes given;
    if (td_lexer_accept(lexer, "hex")) {
        TD_TRY(td_parse_hex(parser, &given));
    } else if (td_lexer_accept(lexer, "blob")) {
        int64_t index;
        TD_TRY(td_parse_integer(parser, 0, INT64_MAX, &index));
        if ((size_t)index >= parser->source->blob_count)
            return td_syntax_error(lexer, "there is no blob %" PRId64, index);
        given = parser->source->blobs[index];
    } else {
        return parse_numbers(parser, tensor);
    }
    if (given.size != tensor->data.size)
        return td_syntax_error(
            lexer, "%s of shape %s needs %zu bytes, not %zu", td_dtype_name(tensor->dtype),
            td_shape_spell(tensor->rank, tensor->shape).text, tensor->data.size, given.size);
    tensor->data = given;
    return td_tensor_constant_valid(tensor)
               ? TD_OK
               : td_syntax_error(lexer, "the bytes of a bool tensor must be 0 or 1");
}

static td_status parse_tensor(td_parser *parser, td_tensor_constant **out) {
    td_lexer *lexer = &parser->lexer;
    td_tensor_constant *tensor = *out = td_arena_new(&parser->module.arena, td_tensor_constant, 1);
    TD_TRY(td_parser_need(parser, tensor));
    if (!td_dtype_parse(lexer->token.text, lexer->token.size, &tensor->dtype))
        return td_unexpected(lexer, "an element type");
    td_lexer_take(lexer);
    for (td_lexer_take(lexer); !td_lexer_accept(lexer, "]"); tensor->rank++) {
        if (tensor->rank)
            TD_TRY(td_lexer_expect(lexer, ","));
        if (tensor->rank == TD_MAX_RANK)
            return td_syntax_error(lexer, "a tensor has at most %d axes", TD_MAX_RANK);
        TD_TRY(td_parse_integer(parser, 0, INT64_MAX, &tensor->shape[tensor->rank]));
    }
    if (!td_shape_bytes(tensor->dtype, tensor->rank, tensor->shape, &tensor->data.size))
        return td_syntax_error(lexer, "the shape %s is too large",
                               td_shape_spell(tensor->rank, tensor->shape).text);
    return parse_elements(parser, tensor);
}

static td_status plain_type(td_parser *parser, td_kind kind, const td_type **out) {
    return td_type_intern(&parser->module, kind, NULL, 0, out, parser->lexer.error);
}

static td_status parse_number(td_parser *parser, td_kind kind, td_value *out) {
    return kind == TD_KIND_FLOAT ? td_parse_float(parser, &out->f)
                                 : td_parse_integer(parser, INT64_MIN, INT64_MAX, &out->i);
}

/* Reads a list's items as `kind`, or without storing them if that is unit. Adds the kinds that
 * they have to the mask `seen`. */
static td_status parse_items(td_parser *parser, td_kind kind, unsigned *seen) {
    td_lexer *lexer = &parser->lexer;
    parser->items.count = 0;
    for (td_lexer_take(lexer); !td_lexer_accept(lexer, "]");) {
        number n;
        td_value item;
        TD_TRY(peek_number(parser, "a number or ']'", &n));
        *seen |= 1U << n.kind;
        if (kind == TD_KIND_UNIT) {
            td_lexer_take(lexer);
        } else {
            TD_TRY(parse_number(parser, kind, &item));
            TD_TRY(td_parser_need(parser, td_vector_push(&parser->items, item)));
        }
        if (!td_lexer_accept(lexer, ",") && !td_token_is(lexer->token, "]"))
            return td_unexpected(lexer, "',' or ']'");
    }
    return TD_OK;
}

static bool wants_floats(const td_type *wanted) {
    return wanted && wanted->kind == TD_KIND_LIST && wanted->items[0]->kind == TD_KIND_FLOAT;
}

static td_status parse_list(td_parser *parser, const td_type *wanted, td_constant *out) {
    td_lexer start = parser->lexer;
    unsigned seen = 0;
    TD_TRY(parse_items(parser, TD_KIND_UNIT, &seen));
    if (seen & 1U << TD_KIND_BOOL && seen != 1U << TD_KIND_BOOL)
        return td_syntax_error(&start, "a list cannot mix true and false with numbers");
    td_kind kind = seen == 1U << TD_KIND_BOOL                           ? TD_KIND_BOOL
                   : seen & 1U << TD_KIND_FLOAT || wants_floats(wanted) ? TD_KIND_FLOAT
                                                                        : TD_KIND_INT;
    parser->lexer = start;
    TD_TRY(parse_items(parser, kind, &seen));
    const td_type *item;
    TD_TRY(plain_type(parser, kind, &item));
    TD_TRY(td_type_intern(&parser->module, TD_KIND_LIST, &item, 1, &out->type, start.error));
    out->value.list = td_module_new_list(&parser->module, out->type, parser->items.count);
    TD_TRY(td_parser_need(parser, out->value.list));
    for (size_t i = 0; i < parser->items.count; i++)
        out->value.list->items[i] = parser->items.items[i];
    return TD_OK;
}

static td_status parse_literal(td_parser *parser, const td_type *wanted, td_constant *out) {
    td_lexer *lexer = &parser->lexer;
    if (td_token_is(lexer->token, "["))
        return parse_list(parser, wanted, out);
    if (lexer->token.kind == TD_TOKEN_STRING) {
        TD_TRY(td_lexer_spell(lexer, &parser->spelling));
        td_lexer_take(lexer);
        out->value.string =
            td_module_new_string(&parser->module, parser->spelling.data, parser->spelling.size);
        TD_TRY(td_parser_need(parser, out->value.string));
        return plain_type(parser, TD_KIND_STR, &out->type);
    }
    if (!parser->function && td_lexer_precedes(lexer, "[")) {
        TD_TRY(parse_tensor(parser, &out->tensor));
        return plain_type(parser, TD_KIND_TENSOR, &out->type);
    }
    number n;
    TD_TRY(peek_number(parser, "a literal", &n));
    if (n.kind == TD_KIND_INT && wanted && wanted->kind == TD_KIND_FLOAT)
        n.kind = TD_KIND_FLOAT;
    TD_TRY(parse_number(parser, n.kind, &out->value));
    return plain_type(parser, n.kind, &out->type);
}

static td_status intern(td_parser *parser, const td_constant *constant, uint32_t *out) {
    struct {
        const td_type *type;
        int64_t dtype, rank, shape[TD_MAX_RANK];
        td_hash contents;
    } key = {constant->type};
    const td_tensor_constant *tensor = constant->tensor;
    td_value value = constant->value;
    if (tensor) {
        key.dtype = tensor->dtype;
        key.rank = tensor->rank;
        memcpy(key.shape, tensor->shape, sizeof key.shape);
        key.contents = td_blake3(tensor->data.data, tensor->data.size);
    } else if (constant->type->kind == TD_KIND_STR) {
        key.contents = td_blake3(value.string->data, value.string->size);
    } else if (constant->type->kind == TD_KIND_LIST) {
        key.contents = td_blake3(value.list->items, value.list->count * sizeof value);
    } else {
        memcpy(&key.contents, &value, sizeof value);
    }
    uint32_t *index = td_table_get(&parser->constant_values, &key, sizeof key);
    if (!index) {
        index = td_arena_new(&parser->module.arena, uint32_t, 1);
        TD_TRY(td_parser_need(parser,
                              index && td_vector_push(&parser->constants, *constant) &&
                                  td_table_put(&parser->constant_values, &key, sizeof key, index)));
        *index = (uint32_t)parser->constants.count - 1;
    }
    *out = *index;
    return TD_OK;
}

/* Gives an integer, a list of integers or an empty list the type that is wanted, if it can. */
static td_status adapt(td_parser *parser, const td_type *wanted, td_constant *constant) {
    const td_type *type = constant->type;
    if (!wanted || type == wanted)
        return TD_OK;
    if (type->kind == TD_KIND_INT && wanted->kind == TD_KIND_FLOAT) {
        *constant = (td_constant){wanted, {.f = (double)constant->value.i}};
    } else if (type->kind == TD_KIND_LIST && wanted->kind == TD_KIND_LIST) {
        const td_list *list = constant->value.list;
        if (list->count && !(type->items[0]->kind == TD_KIND_INT && wants_floats(wanted)))
            return TD_OK;
        td_list *adapted = td_module_new_list(&parser->module, wanted, list->count);
        TD_TRY(td_parser_need(parser, adapted));
        for (size_t i = 0; i < list->count; i++)
            adapted->items[i].f = (double)list->items[i].i;
        *constant = (td_constant){wanted, {.list = adapted}};
    }
    return TD_OK;
}

td_status td_parse_constant(td_parser *parser, const td_type *wanted, uint32_t *out) {
    td_lexer *lexer = &parser->lexer;
    td_constant constant = {0};
    const td_type *named_type = NULL;
    if (lexer->token.kind == TD_TOKEN_WORD && lexer->token.text[0] == '$') {
        td_symbol *symbol;
        TD_TRY(td_parser_look_up(parser, &parser->constant_names, &symbol));
        if (!symbol || symbol->index >= parser->constants.count)
            return td_unexpected(lexer, "a constant that .const defines");
        td_lexer_take(lexer);
        *out = symbol->index;
        constant = parser->constants.items[symbol->index];
        named_type = constant.type;
    } else {
        TD_TRY(parse_literal(parser, wanted, &constant));
    }
    TD_TRY(adapt(parser, wanted, &constant));
    return constant.type == named_type ? TD_OK : intern(parser, &constant, out);
}

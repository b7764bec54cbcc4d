/* Reads an argument from the command line, by the spelling of its parameter's type. */
#include "proto/cli/command.h"
#include "proto/cli/npy.h"
#include "proto/wire/items.h"
#include "runtime/base/file.h"

#include <ctype.h>
#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

typedef struct parser {
    const char *at;
    int depth; /* of brackets; outside them, a word is all the rest of the text */
    td_arena *arena;
    td_error *error;
} parser;

typedef TD_VECTOR(td_item) item_vector;

static bool starts(const char *text, const char *prefix) {
    return !strncmp(text, prefix, strlen(prefix));
}

/* Skips spaces, then one of the characters if it is there. */
static bool accept(parser *p, const char *characters) {
    p->at += strspn(p->at, " \t\n");
    bool found = *p->at && strchr(characters, *p->at);
    p->at += found;
    return found;
}

static td_status expected(parser *p, const char *what, const char *found) {
    return td_fail(p->error, TD_INVALID_ARGUMENT, "expected %s, got \"%.200s\"", what, found);
}

/* Within brackets a word ends at a comma or a bracket, unless it is in quotes. */
static td_status read_word(parser *p, const char **out) {
    const char *start = p->at;
    size_t size = strlen(start);
    if (p->depth == 0) {
        p->at += size;
    } else if (accept(p, "'\"")) {
        const char *end = strchr(start = p->at, p->at[-1]);
        if (!end)
            return expected(p, "a closing quote", start - 1);
        size = (size_t)(end - start);
        p->at = end + 1;
    } else {
        size = strcspn(start = p->at, ",])");
        p->at += size;
        while (size > 0 && isspace((unsigned char)start[size - 1]))
            size--;
    }
    *out = td_arena_copy(p->arena, start, size, 1);
    return *out ? TD_OK : td_out_of_memory(p->error);
}

static bool to_bool(const char *word, td_item *out) {
    *out = (td_item){TD_ITEM_BOOL, .boolean = !strcasecmp(word, "true")};
    return out->boolean || !strcasecmp(word, "false");
}

static bool to_int(const char *word, td_item *out) {
    char *end;
    errno = 0;
    int base = strcasestr(word, "0x") ? 16 : 10;
    *out = (td_item){TD_ITEM_INT, .integer = strtoll(word, &end, base)};
    return !errno && !*end && end != word;
}

static bool to_float(const char *word, td_item *out) {
    char *end;
    errno = 0;
    *out = (td_item){TD_ITEM_FLOAT, .real = strtod(word, &end)};
    return !(errno && isinf(out->real)) && !*end && end != word;
}

static bool to_number(const char *word, td_item *out) {
    return to_bool(word, out) || to_int(word, out) || to_float(word, out);
}

static td_status read_npy(parser *p, const char *path, td_item *out) {
    td_text file = {0};
    td_status status = td_file_read(path, SIZE_MAX / 4, &file, p->error);
    if (status == TD_OK &&
        (status = td_npy_decode(td_text_bytes(&file), p->arena, out, p->error)) != TD_OK)
        td_error_prepend(p->error, "%s: ", path);
    td_text_free(&file);
    return status;
}

/* ---- A tensor written out, as in [[1, 2], [3, 4]] ---- */

typedef struct rows {
    item_vector numbers;
    int rank; /* -1 until the first number or empty row */
    int64_t *shape;
} rows;

static td_status read_rows(parser *p, int axis, rows *all) {
    bool is_row = accept(p, "[");
    if (all->rank >= 0 && is_row != (axis < all->rank))
        return expected(p, is_row ? "a number" : "a row in brackets", p->at - is_row);
    if (!is_row) {
        const char *word;
        td_item number;
        all->rank = axis;
        TD_TRY(read_word(p, &word));
        if (!to_number(word, &number))
            return expected(p, "a number", word);
        return td_vector_push(&all->numbers, number) ? TD_OK : td_out_of_memory(p->error);
    }
    if (axis == TD_MAX_RANK)
        return td_fail(p->error, TD_LIMIT_EXCEEDED, "a tensor has at most %d axes", TD_MAX_RANK);
    int64_t count = 0;
    for (p->depth++; !accept(p, "]"); count++) {
        TD_TRY(read_rows(p, axis + 1, all));
        if (!accept(p, ",") && *p->at != ']')
            return expected(p, "a comma or ]", p->at);
    }
    p->depth--;
    if (all->shape[axis] >= 0 && all->shape[axis] != count)
        return td_fail(p->error, TD_SHAPE_ERROR, "the rows differ in length");
    all->shape[axis] = count;
    all->rank = all->rank < 0 ? axis + 1 : all->rank;
    return TD_OK;
}

static td_status pack_rows(parser *p, const rows *all, int declared, td_item *out) {
    size_t count = all->numbers.count;
    td_dtype dtype = count ? TD_BOOL : TD_FLOAT64;
    for (size_t i = 0; i < count; i++)
        dtype = TD_MAX(dtype, td_number_dtype(&all->numbers.items[i]));
    dtype = declared >= 0 ? (td_dtype)declared : dtype;
    char *data = td_arena_allocate(p->arena, count, td_dtype_size(dtype));
    if (!data)
        return td_out_of_memory(p->error);
    for (size_t i = 0; i < count; i++)
        TD_TRY(td_number_store(&all->numbers.items[i], dtype, data + i * td_dtype_size(dtype),
                               p->error));
    *out = (td_item){TD_ITEM_TENSOR, .tensor = {dtype, all->rank, all->shape, data}};
    return TD_OK;
}

static td_status read_tensor_rows(parser *p, int declared, td_item *out) {
    rows all = {.rank = -1, .shape = td_arena_new(p->arena, int64_t, TD_MAX_RANK)};
    if (!all.shape)
        return td_out_of_memory(p->error);
    memset(all.shape, -1, TD_MAX_RANK * sizeof *all.shape);
    td_status status = read_rows(p, 0, &all);
    if (status == TD_OK)
        status = pack_rows(p, &all, declared, out);
    td_free(all.numbers.items);
    return status;
}

/* ---- Any value ---- */

static td_status read_value(parser *p, const char *type, int dtype, td_item *out);

/* The spelling of a tuple's next field, or NULL after its last. */
static const char *next_field(const char *type) {
    for (int depth = 0; *type && depth >= 0; type++) {
        depth += (*type == '<') - (*type == '>');
        if (*type == ',' && depth == 0)
            return type + 1 + strspn(type + 1, " ");
    }
    return NULL;
}

/* The outermost brackets may be left out. */
static td_status read_items(parser *p, const char *type, item_vector *items) {
    bool bracketed = accept(p, "[("), is_tuple = starts(type, "tuple");
    if (p->depth++ > 0 && !bracketed)
        return expected(p, "a list in brackets", p->at);
    if (p->depth > TD_MAX_NESTING)
        return expected(p, "less nesting", p->at);
    const char *item_type = type + strlen(is_tuple ? "tuple<" : "list<");
    while (bracketed ? !accept(p, "])") : *p->at) {
        td_item item;
        if (!item_type || !*p->at)
            return expected(p, bracketed ? "a closing bracket" : "no more fields", p->at);
        TD_TRY(read_value(p, item_type, -1, &item));
        if (!td_vector_push(items, item))
            return td_out_of_memory(p->error);
        if (!accept(p, ",") && *p->at && !(bracketed && strchr("])", *p->at)))
            return expected(p, "a comma", p->at);
        item_type = is_tuple ? next_field(item_type) : item_type;
    }
    p->depth--;
    return TD_OK;
}

static td_status read_list(parser *p, const char *type, td_item *out) {
    item_vector items = {0};
    td_status status = read_items(p, type, &items);
    *out = (td_item){TD_ITEM_LIST, .list.count = items.count};
    out->list.items = td_arena_copy(p->arena, items.items, items.count, sizeof *items.items);
    td_free(items.items);
    return out->list.items ? status : td_out_of_memory(p->error);
}

static td_status read_value(parser *p, const char *type, int dtype, td_item *out) {
    if (starts(type, "list<") || starts(type, "tuple<"))
        return read_list(p, type, out);
    if (starts(type, "tensor") && p->at[strspn(p->at, " ")] == '[')
        return read_tensor_rows(p, dtype, out);
    const char *word;
    TD_TRY(read_word(p, &word));
    if (starts(type, "tensor"))
        return to_number(word, out) ? TD_OK : read_npy(p, word, out);
    if (starts(type, "int"))
        return to_int(word, out) ? TD_OK : expected(p, "an int of 64 bits", word);
    if (starts(type, "float"))
        return to_float(word, out) ? TD_OK : expected(p, "a float", word);
    if (starts(type, "bool")) {
        word = !strcmp(word, "1") ? "true" : !strcmp(word, "0") ? "false" : word;
        return to_bool(word, out) ? TD_OK : expected(p, "true or false", word);
    }
    if (starts(type, "str")) {
        *out = (td_item){TD_ITEM_STR, .str = {word, strlen(word)}};
        return TD_OK;
    }
    *out = (td_item){TD_ITEM_UNIT};
    return !strcasecmp(word, "none") ? TD_OK : expected(p, "none", word);
}

td_status td_parse_argument(const char *text, const td_remote_parameter *parameter, td_arena *arena,
                            td_item *out, td_error *error) {
    parser p = {text, 0, arena, error};
    TD_TRY(read_value(&p, parameter->type, parameter->dtype, out));
    accept(&p, "");
    return *p.at ? expected(&p, "nothing more", p.at) : TD_OK;
}

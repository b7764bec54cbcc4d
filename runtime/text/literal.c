/* Values as Python's literals and back, and types as text: the meta instructions. */
#include "runtime/module/kernel.h"
#include "runtime/text/text.h"
#include "runtime/vm/decimal.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

enum { ITEM_UNITS = 32, FLOAT_UNITS = 200 };

static const char escaped[] = "\\\n\r\t'\"", escapes[] = "\\nrt'\"";

/* ---- Writing ---- */

static void build_str(td_builder *out, const td_string *string) {
    td_chars text = {string->data, string->data + string->size};
    char quote = memchr(text.start, '\'', string->size) && !memchr(text.start, '"', string->size)
                     ? '"'
                     : '\'';
    out->status = td_pay(out->t, 2 * string->size);
    td_build(out, &quote, 1);
    while (text.start < text.end && !out->status) {
        uint32_t code = td_utf8_take(&text.start);
        const char *known = code && code < 0x80 ? strchr(escaped, (int)code) : NULL;
        char escape[16];
        if (known && (*known == quote || !strchr("'\"", *known))) {
            td_build(out, (char[]){'\\', escapes[known - escaped]}, 2);
        } else if (td_code_is_printable(code)) {
            td_build_code(out, code);
        } else {
            snprintf(escape, sizeof escape,
                     code < 0x100     ? "\\x%02x"
                     : code < 0x10000 ? "\\u%04x"
                                      : "\\U%08x",
                     code);
            td_build_word(out, escape);
        }
    }
    td_build(out, &quote, 1);
}

static void build_items(td_builder *out, const td_type *type, const td_list *list) {
    bool tuple = type->kind == TD_KIND_TUPLE;
    td_build_word(out, tuple ? "(" : "[");
    for (size_t i = 0; i < list->count && !out->status; i++) {
        td_build_word(out, i ? ", " : "");
        td_build_literal(out, td_type_item(type, i), list->items[i]);
    }
    td_build_word(out, !tuple ? "]" : list->count == 1 ? ",)" : ")");
}

static void build_entries(td_builder *out, const td_type *type, td_value map) {
    bool set = type->kind == TD_KIND_SET;
    size_t position = 0, count = 0;
    for (const td_value *key; !out->status && (key = td_map_next(map.map, &position));) {
        td_build_word(out, count++ ? ", " : "{");
        td_build_literal(out, type->items[0], key[0]);
        if (!set) {
            td_build_word(out, ": ");
            td_build_literal(out, type->items[1], key[1]);
        }
    }
    td_build_word(out, count ? "}" : set ? "set()" : "{}");
}

static void build_lanes(td_builder *out, const td_type *type, const td_vector *vector) {
    const td_type element = {td_element_kind(type->dtype)};
    for (int i = 0; i < type->rank; i++) {
        td_build_word(out, i ? ", " : "<");
        td_build_literal(out, &element, td_vector_lane(type, vector->bytes, i));
    }
    td_build_word(out, ">");
}

/* The recursion is no deeper than the type. */
void td_build_literal(td_builder *out, const td_type *type, td_value value) {
    char text[64];
    if (out->status ||
        (out->status = td_pay(out->t, type->kind == TD_KIND_FLOAT ? FLOAT_UNITS : ITEM_UNITS)))
        return;
    switch (type->kind) {
    case TD_KIND_UNIT: td_build_word(out, "None"); return;
    case TD_KIND_BOOL: td_build_word(out, value.i ? "True" : "False"); return;
    case TD_KIND_FLOAT: td_build_word(out, td_float_spell(value.f).text); return;
    case TD_KIND_STR: build_str(out, value.string); return;
    case TD_KIND_TUPLE:
    case TD_KIND_LIST: build_items(out, type, value.list); return;
    case TD_KIND_VECTOR: build_lanes(out, type, value.vector); return;
    case TD_KIND_OPTIONAL:
        if (value.object)
            td_build_literal(out, type->items[0], td_optional_item(type, value));
        else
            td_build_word(out, "None");
        return;
    case TD_KIND_MAP:
    case TD_KIND_SET: build_entries(out, type, value); return;
    case TD_KIND_INT: snprintf(text, sizeof text, "%" PRId64, value.i); break;
    default: snprintf(text, sizeof text, "<%s>", td_kind_name(type->kind));
    }
    td_build_word(out, text);
}

/* ---- Reading ---- */

typedef struct reader {
    const task *t;
    td_chars text; /* what is left; a zero byte follows it */
} reader;

static bool accept(reader *r, const char *word) {
    r->text.start += strspn(r->text.start, " \t\r\n");
    bool found = !strncmp(r->text.start, word, strlen(word));
    r->text.start += found ? strlen(word) : 0;
    return found;
}

static td_status expected(const reader *r, const char *what) {
    return td_trap(r->t->error, TD_FAULT_VALUE, "expected %s, but the literal goes on with '%.*s'",
                   what, td_utf8_clip(r->text.start, td_chars_size(r->text), 40), r->text.start);
}

static td_status read_escape(reader *r, uint32_t *out) {
    char kind = *r->text.start, digits[9] = {0};
    const char *known = kind ? strchr(escapes, kind) : NULL;
    size_t count = kind == 'x' ? 2 : kind == 'u' ? 4 : kind == 'U' ? 8 : 0;
    if (!known && !count)
        return expected(r, "an escape");
    for (size_t i = 0; i < count; i++)
        if (!isxdigit((uint8_t)(digits[i] = r->text.start[1 + i])))
            return expected(r, "hexadecimal digits");
    r->text.start += 1 + count;
    *out = known ? (uint32_t)escaped[known - escapes] : (uint32_t)strtoul(digits, NULL, 16);
    return td_code_check(*out, r->t->error);
}

static td_status read_str(reader *r, td_value *out) {
    if (!accept(r, "'") && !accept(r, "\""))
        return expected(r, "a str");
    td_builder made = {r->t};
    td_build_word(&made, "");
    for (uint32_t quote = (uint32_t)r->text.start[-1], code; !made.status;) {
        if (r->text.start == r->text.end) {
            made.status = expected(r, "a closing quote");
        } else if ((code = td_utf8_take(&r->text.start)) == quote) {
            break;
        } else {
            made.status = code == '\\' ? read_escape(r, &code) : TD_OK;
            td_build_code(&made, code);
        }
    }
    if (!made.status)
        made.status =
            td_chars_copy(r->t, (td_chars){made.text.data, made.text.data + made.text.size}, out);
    td_text_free(&made.text);
    return made.status;
}

static td_status read_value(reader *r, const td_type *type, td_value *out);

static td_status read_items(reader *r, const td_type *type, td_value *out) {
    bool tuple = type->kind == TD_KIND_TUPLE;
    if (!accept(r, tuple ? "(" : "["))
        return expected(r, tuple ? "a tuple" : "a list");
    TD_TRY(
        td_list_create(r->t->call->options.heap, type, tuple ? type->count : 0, out, r->t->error));
    td_list *list = out->list;
    bool separated = true;
    for (size_t i = 0; tuple ? i < type->count : !accept(r, "]"); i++) {
        if (!separated)
            return expected(r, "a comma");
        if (!tuple && i == list->capacity)
            TD_TRY(td_list_reserve(list, i + i / 2 + 4, r->t->error));
        if (!tuple)
            list->items[list->count++] = (td_value){0};
        TD_TRY(read_value(r, td_type_item(type, i), &list->items[i]));
        separated = accept(r, ",");
    }
    return !tuple || accept(r, ")") ? TD_OK : expected(r, "the tuple's end");
}

/* *out starts as zero, and is the caller's to release even after a failure. */
static td_status read_value(reader *r, const td_type *type, td_value *out) {
    TD_TRY(td_pay(r->t, ITEM_UNITS));
    if (type->kind == TD_KIND_INT || type->kind == TD_KIND_FLOAT) {
        td_chars word = {r->text.start, r->text.start + strcspn(r->text.start, ",])")};
        r->text.start = word.end;
        return type->kind == TD_KIND_INT ? td_parse_int_text(r->t, word, 0, &out->i)
                                         : td_parse_float_text(r->t, word, &out->f);
    }
    switch (type->kind) {
    case TD_KIND_UNIT: return accept(r, "None") ? TD_OK : expected(r, "None");
    case TD_KIND_BOOL:
        out->i = accept(r, "True");
        return out->i || accept(r, "False") ? TD_OK : expected(r, "True or False");
    case TD_KIND_STR: return read_str(r, out);
    default: return read_items(r, type, out);
    }
}

static td_status splice(const task *t) {
    reader r = {t, td_chars_of(t, 1)};
    td_value result = {0};
    TD_TRY(td_pay(t, 2 * td_chars_size(r.text)));
    td_status status = read_value(&r, type_of(t, 0), &result);
    if (!status && accept(&r, "") && r.text.start < r.text.end)
        status = expected(&r, "the end");
    return td_store_made(t, result, status);
}

/* ---- Types ---- */

static td_status spell_type(const task *t, const td_type *type, td_value *out) {
    td_text text = {0};
    td_type_spell(type, &text);
    td_status status = text.failed ? td_out_of_memory(t->error) : td_pay(t, 8 * text.size);
    if (!status)
        status = td_chars_copy(t, (td_chars){text.data, text.data + text.size}, out);
    td_text_free(&text);
    return status;
}

static td_status reflect(const task *t) {
    const td_type *type = type_of(t, 1);
    const char *kind = td_kind_name(type->kind);
    td_value result;
    TD_TRY(
        td_list_create(t->call->options.heap, type_of(t, 0), 1 + type->count, &result, t->error));
    td_status status = td_chars_copy(t, (td_chars){kind, kind + strlen(kind)}, result.list->items);
    for (uint32_t i = 0; i < type->count && !status; i++)
        status = spell_type(t, type->items[i], &result.list->items[1 + i]);
    return td_store_made(t, result, status);
}

td_status td_execute_meta(const task *t) {
    td_opcode opcode = t->instruction->info->opcode;
    if (opcode != TD_OP_META_QUOTE)
        return opcode == TD_OP_META_SPLICE ? splice(t) : reflect(t);
    td_builder out = {t};
    td_build_literal(&out, type_of(t, 1), *place(t, 1));
    return td_build_finish(&out);
}

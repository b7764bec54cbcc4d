/* What the handlers of text and character instructions share. All their text is valid UTF-8. */
#ifndef TD_TEXT_TEXT_H
#define TD_TEXT_TEXT_H

#include "runtime/base/utf8.h"
#include "runtime/vm/families.h"

/* A part of some text. */
typedef struct td_chars {
    const char *start, *end;
} td_chars;

static inline size_t td_chars_size(td_chars chars) {
    return (size_t)(chars.end - chars.start);
}

static inline td_chars td_chars_of(const task *t, uint32_t operand) {
    const td_string *string = place(t, operand)->string;
    return (td_chars){string->data, string->data + string->size};
}

/* ---- builder.c ---- */

/* Text that is paid for as it grows, and stays within the call's memory. The first failure is kept,
 * and nothing is added after it. */
typedef struct td_builder {
    const task *t;
    td_text text;
    size_t paid;
    td_status status;
} td_builder;

void td_build(td_builder *builder, const char *text, size_t size);
void td_build_chars(td_builder *builder, td_chars chars);
void td_build_word(td_builder *builder, const char *word);
void td_build_code(td_builder *builder, uint32_t code);
void td_build_repeat(td_builder *builder, td_chars chars, int64_t count);

/* Stores the text as the result unless the builder has failed, and frees the builder. */
TD_MUST_USE td_status td_build_finish(td_builder *builder);

/* Pays for going through so many bytes many at a time. */
TD_MUST_USE td_status td_pay_bytes(const task *t, size_t bytes);

/* A paid copy, and the same stored as the result. */
TD_MUST_USE td_status td_chars_copy(const task *t, td_chars chars, td_value *out);
TD_MUST_USE td_status td_store_chars(const task *t, td_chars chars);

/* ---- index.c ---- */

/* The characters of the str in `operand`. Only the first use of a str goes through it. */
TD_MUST_USE td_status td_text_length(const task *t, uint32_t operand, int64_t *out);

/* Where character `index`, from 0 to the length, starts. Ask for the length first. */
const char *td_text_seek(const td_string *string, int64_t index);

/* Traps unless `code` is a character's. */
TD_MUST_USE td_status td_code_check(int64_t code, td_error *error);

/* ---- unicode.c ---- */

bool td_code_is_space(uint32_t code);
bool td_code_is_printable(uint32_t code);

/* From 0 to 9, or -1. */
int td_code_decimal(uint32_t code);

/* ---- literal.c ---- */

/* As Python's repr. What has no literal is written as its kind, such as <tensor>. */
void td_build_literal(td_builder *builder, const td_type *type, td_value value);

/* ---- parse.c ---- */

/* As Python's int and float. */
TD_MUST_USE td_status td_parse_int_text(const task *t, td_chars text, int64_t base, int64_t *out);
TD_MUST_USE td_status td_parse_float_text(const task *t, td_chars text, double *out);

/* The handlers, each for the opcodes of one part of the table. */
td_handler td_execute_index, td_execute_search, td_execute_pieces, td_execute_case,
    td_execute_class, td_execute_character, td_execute_format;

#endif

/* Assembly text as tokens, one line at a time. */
#ifndef TD_ASM_LEXER_H
#define TD_ASM_LEXER_H

#include "runtime/base/text.h"

typedef enum td_token_kind {
    TD_TOKEN_END,    /* of the line */
    TD_TOKEN_WORD,   /* a name, number, directive or $constant */
    TD_TOKEN_STRING, /* `text` is what stands between the quotes */
    TD_TOKEN_MARK,   /* one other character, or -> */
    TD_TOKEN_UNCLOSED_STRING,
} td_token_kind;

typedef struct td_token {
    td_token_kind kind;
    const char *text;
    size_t size;
} td_token;

/* A copy can read ahead without disturbing the original. */
typedef struct td_lexer {
    td_token token;
    const char *at, *line_end, *end;
    size_t line;
    td_error *error;
} td_lexer;

/* The caller adds the file and line. */
#define td_syntax_error(lexer, ...) td_fail((lexer)->error, TD_COMPILE_ERROR, __VA_ARGS__)

/* Stands before the first line. */
td_lexer td_lexer_start(td_bytes text, td_error *error);

/* Moves to the first token of the next line. False at the end of the text. */
bool td_lexer_next_line(td_lexer *lexer);

/* Returns the current token and moves past it. */
td_token td_lexer_take(td_lexer *lexer);

/* Whether a word or mark is `text`, in any letter case. */
bool td_token_is(td_token token, const char *text);

/* Moves past the current token if it is `text`. */
bool td_lexer_accept(td_lexer *lexer, const char *text);
TD_MUST_USE td_status td_lexer_expect(td_lexer *lexer, const char *text);

/* Whether the token after the current one is `text`. */
bool td_lexer_precedes(const td_lexer *lexer, const char *text);

/* "expected <wanted>, but found <the current token>" */
void td_lexer_complain(const td_lexer *lexer, const char *wanted);
#define td_unexpected(lexer, wanted) (td_lexer_complain(lexer, wanted), TD_COMPILE_ERROR)

/* Replaces `out` with the current word, or with the current string less its escapes. */
TD_MUST_USE td_status td_lexer_spell(const td_lexer *lexer, td_text *out);

/* The value of a hexadecimal digit, or -1. */
int td_hex_digit(char character);

#endif

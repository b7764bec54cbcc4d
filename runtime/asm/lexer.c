/* Assembly text as tokens, one line at a time. */
#include "runtime/asm/lexer.h"

#include "runtime/base/utf8.h"

#include <string.h>
#include <strings.h>

td_lexer td_lexer_start(td_bytes text, td_error *error) {
    const char *start = text.size ? (const char *)text.data : "", *end = start + text.size;
    if (text.size >= 3 && !memcmp(start, "\xEF\xBB\xBF", 3))
        start += 3;
    return (td_lexer){.at = start, .line_end = start, .end = end, .error = error};
}

static bool starts(const char *at, const char *end, const char *pair) {
    return end - at >= 2 && at[0] == pair[0] && at[1] == pair[1];
}

/* Text pasted from a web page has no-break spaces. */
static size_t space_at(const char *at, const char *end) {
    return *at == ' ' || *at == '\t' || *at == '\f' ? 1 : starts(at, end, "\xC2\xA0") ? 2 : 0;
}

static bool word_at(const char *at, const char *end) {
    unsigned char c = (unsigned char)*at;
    return ((c | 0x20) >= 'a' && (c | 0x20) <= 'z') || (c >= '0' && c <= '9') || c == '_' ||
           c == '.' || c == '$' || c == '+' || (c == '-' && !starts(at, end, "->")) ||
           (c >= 0x80 && !space_at(at, end));
}

/* A quote ends the string unless an odd number of backslashes precedes it. */
static const char *closing_quote(const char *start, const char *end) {
    for (const char *at = start; (at = memchr(at, '"', (size_t)(end - at))); at++) {
        const char *run = at;
        while (run > start && run[-1] == '\\')
            run--;
        if ((at - run) % 2 == 0)
            return at;
    }
    return NULL;
}

td_token td_lexer_take(td_lexer *lexer) {
    td_token taken = lexer->token;
    const char *at = lexer->at, *end = lexer->line_end;
    while (at < end && space_at(at, end))
        at += space_at(at, end);
    const char *start = at;
    if (at == end || *at == ';') {
        lexer->token = (td_token){TD_TOKEN_END, start, 0};
    } else if (*at == '"') {
        const char *quote = closing_quote(start + 1, end);
        lexer->token = quote ? (td_token){TD_TOKEN_STRING, start + 1, (size_t)(quote - start - 1)}
                             : (td_token){TD_TOKEN_UNCLOSED_STRING, start, 0};
        at = quote ? quote + 1 : end;
    } else {
        while (at < end && word_at(at, end))
            at++;
        td_token_kind kind = at > start ? TD_TOKEN_WORD : TD_TOKEN_MARK;
        if (kind == TD_TOKEN_MARK)
            at += starts(at, end, "->") ? 2 : 1;
        lexer->token = (td_token){kind, start, (size_t)(at - start)};
    }
    lexer->at = at;
    return taken;
}

bool td_lexer_next_line(td_lexer *lexer) {
    const char *at = lexer->line_end;
    if (at == lexer->end)
        return false;
    if (lexer->line++)
        at += starts(at, lexer->end, "\r\n") ? 2 : 1;
    lexer->at = at;
    while (at < lexer->end && *at != '\n' && *at != '\r')
        at++;
    lexer->line_end = at;
    td_lexer_take(lexer);
    return true;
}

bool td_token_is(td_token token, const char *text) {
    return (token.kind == TD_TOKEN_WORD || token.kind == TD_TOKEN_MARK) &&
           token.size == strlen(text) && !strncasecmp(token.text, text, token.size);
}

bool td_lexer_accept(td_lexer *lexer, const char *text) {
    if (!td_token_is(lexer->token, text))
        return false;
    td_lexer_take(lexer);
    return true;
}

td_status td_lexer_expect(td_lexer *lexer, const char *text) {
    if (td_lexer_accept(lexer, text))
        return TD_OK;
    char quoted[] = {'\'', text[0], '\'', 0};
    return td_unexpected(lexer, text[1] ? text : quoted);
}

bool td_lexer_precedes(const td_lexer *lexer, const char *text) {
    td_lexer ahead = *lexer;
    td_lexer_take(&ahead);
    return td_token_is(ahead.token, text);
}

void td_lexer_complain(const td_lexer *lexer, const char *wanted) {
    td_token token = lexer->token;
    td_error *error = lexer->error;
    int shown = td_utf8_clip(token.text, token.size, 60);
    td_error_set(error, TD_COMPILE_ERROR, TD_FAULT_NONE, "expected %s, but found ", wanted);
    if (token.kind == TD_TOKEN_END)
        td_error_append(error, "the end of the line");
    else if (token.kind == TD_TOKEN_UNCLOSED_STRING)
        td_error_append(error, "a string with no closing quote");
    else if ((token.kind == TD_TOKEN_MARK && *token.text < ' ') ||
             !td_utf8_valid(token.text, token.size))
        td_error_append(error, "bytes that are not text: save the file as UTF-8");
    else if (token.kind == TD_TOKEN_STRING)
        td_error_append(error, "\"%.*s\"", shown, token.text);
    else
        td_error_append(error, "'%.*s'", shown, token.text);
}

int td_hex_digit(char character) {
    if (character >= '0' && character <= '9')
        return character - '0';
    return (character | 0x20) >= 'a' && (character | 0x20) <= 'f' ? (character | 0x20) - 'a' + 10
                                                                  : -1;
}

/* Reads \uXXXX. Gives -1 if that is not what follows. */
static int32_t read_unit(const char **at, const char *end) {
    if (end - *at < 6 || !starts(*at, end, "\\u"))
        return -1;
    int32_t unit = 0;
    for (int i = 2; i < 6; i++) {
        if (td_hex_digit((*at)[i]) < 0)
            return -1;
        unit = unit * 16 + td_hex_digit((*at)[i]);
    }
    *at += 6;
    return unit;
}

static td_status read_escape(const td_lexer *lexer, const char **at, const char *end,
                             td_text *out) {
    static const char letters[] = "\"\\/bfnrt", meanings[] = "\"\\/\b\f\n\r\t";
    const char *letter = memchr(letters, (*at)[1], sizeof letters - 1);
    if (letter) {
        td_text_append(out, &meanings[letter - letters], 1);
        *at += 2;
        return TD_OK;
    }
    int32_t code = read_unit(at, end);
    if (code < 0)
        return td_syntax_error(lexer, "a string has an unknown escape: write \\\\ for a backslash");
    if (code >= 0xD800 && code < 0xE000) {
        int32_t low = read_unit(at, end);
        if (code >= 0xDC00 || low < 0xDC00 || low >= 0xE000)
            return td_syntax_error(lexer, "a string has half of a surrogate pair");
        code = 0x10000 + ((code - 0xD800) << 10) + (low - 0xDC00);
    }
    td_utf8_append(out, (uint32_t)code);
    return TD_OK;
}

td_status td_lexer_spell(const td_lexer *lexer, td_text *out) {
    const char *at = lexer->token.text, *end = at + lexer->token.size;
    if (!td_utf8_valid(at, lexer->token.size))
        return td_syntax_error(lexer, "the text is not UTF-8: save the file as UTF-8");
    out->size = 0;
    for (const char *escape; (escape = memchr(at, '\\', (size_t)(end - at)));) {
        td_text_append(out, at, (size_t)(escape - at));
        at = escape;
        TD_TRY(read_escape(lexer, &at, end, out));
    }
    td_text_append(out, at, (size_t)(end - at));
    return td_text_check(out, lexer->error);
}

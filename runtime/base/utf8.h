/* Checking, counting and writing UTF-8. */
#ifndef TD_BASE_UTF8_H
#define TD_BASE_UTF8_H

#include "runtime/base/text.h"

/* Refuses overlong forms, surrogates and anything past U+10FFFF. */
bool td_utf8_valid(const void *text, size_t size);

/* The code points in valid text. */
size_t td_utf8_length(const char *text, size_t size);

/* The size of the longest start of valid text that has whole characters and at most `limit` bytes.
 * Suits the precision of "%.*s". */
int td_utf8_clip(const char *text, size_t size, int limit);

/* The size of the first `count` characters of valid text, which has at least that many. */
size_t td_utf8_skip(const char *text, size_t size, size_t count);

/* The code point at *text, in valid text. Moves *text past it. */
uint32_t td_utf8_take(const char **text);

enum { TD_UTF8_MOST_BYTES = 4 };

/* Returns the number of bytes. */
size_t td_utf8_encode(uint32_t code_point, char out[TD_UTF8_MOST_BYTES]);

void td_utf8_append(td_text *out, uint32_t code_point);

/* If `bytes` are UTF-16 with a byte-order mark, as Windows saves "Unicode", appends them as UTF-8
 * without the mark. False if they are anything else, and then `out` is still the caller's to free.
 */
bool td_utf8_from_utf16(td_bytes bytes, td_text *out);

#endif

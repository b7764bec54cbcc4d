/* Checking, counting and writing UTF-8. */
#include "runtime/base/utf8.h"

static bool continues(uint8_t byte) {
    return (byte & 0xC0) == 0x80;
}

bool td_utf8_valid(const void *text, size_t size) {
    static const uint32_t least[] = {0, 0x80, 0x800, 0x10000};
    const uint8_t *bytes = text;
    for (size_t at = 0; at < size;) {
        uint32_t code = bytes[at++];
        if (code < 0x80)
            continue;
        size_t more = code >= 0xF0 ? 3 : code >= 0xE0 ? 2 : 1;
        if (code < 0xC0 || code >= 0xF8 || size - at < more)
            return false;
        code &= 0x3FU >> more;
        for (size_t i = 0; i < more; i++) {
            if (!continues(bytes[at]))
                return false;
            code = code << 6 | (bytes[at++] & 0x3F);
        }
        if (code < least[more] || code > 0x10FFFF || (code >= 0xD800 && code < 0xE000))
            return false;
    }
    return true;
}

size_t td_utf8_length(const char *text, size_t size) {
    size_t length = 0;
    for (size_t at = 0; at < size; at++)
        length += !continues((uint8_t)text[at]);
    return length;
}

int td_utf8_clip(const char *text, size_t size, int limit) {
    if (size <= (size_t)limit)
        return (int)size;
    while (limit > 0 && continues((uint8_t)text[limit]))
        limit--;
    return limit;
}

size_t td_utf8_skip(const char *text, size_t size, size_t count) {
    size_t at = 0;
    while (at < size && (continues((uint8_t)text[at]) || count--))
        at++;
    return at;
}

uint32_t td_utf8_take(const char **text) {
    uint32_t code = (uint8_t) * (*text)++;
    int more = (code >= 0xC0) + (code >= 0xE0) + (code >= 0xF0);
    code &= more ? 0x3FU >> more : 0x7F;
    while (more--)
        code = code << 6 | (*(*text)++ & 0x3F);
    return code;
}

size_t td_utf8_encode(uint32_t code_point, char out[TD_UTF8_MOST_BYTES]) {
    static const uint8_t lead[] = {0, 0xC0, 0xE0, 0xF0};
    int more = (code_point >= 0x80) + (code_point >= 0x800) + (code_point >= 0x10000);
    uint8_t *bytes = (uint8_t *)out;
    for (int i = more; i > 0; i--, code_point >>= 6)
        bytes[i] = 0x80 | (code_point & 0x3F);
    bytes[0] = (uint8_t)(lead[more] | code_point);
    return (size_t)more + 1;
}

void td_utf8_append(td_text *out, uint32_t code_point) {
    char bytes[TD_UTF8_MOST_BYTES];
    td_text_append(out, bytes, td_utf8_encode(code_point, bytes));
}

bool td_utf8_from_utf16(td_bytes bytes, td_text *out) {
    const uint8_t *data = bytes.data;
    int high = bytes.size >= 2 && data[0] == 0xFF; /* which byte of a unit that is */
    if (bytes.size < 2 || bytes.size % 2 || data[high] != 0xFE || data[!high] != 0xFF)
        return false;
    uint32_t first = 0; /* of a pair of surrogates */
    for (size_t at = 2; at < bytes.size; at += 2) {
        uint32_t unit = (uint32_t)data[at + high] << 8 | data[at + !high];
        if ((first != 0) != (unit >> 10 == 0xDC00 >> 10))
            return false;
        uint32_t code = first ? 0x10000 + ((first & 0x3FF) << 10 | (unit & 0x3FF)) : unit;
        first = unit >> 10 == 0xD800 >> 10 ? unit : 0;
        if (!first)
            td_utf8_append(out, code);
    }
    return !first;
}

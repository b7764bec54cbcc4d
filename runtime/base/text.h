/* A growing run of text or bytes. Running out of memory is remembered and checked once. */
#ifndef TD_BASE_TEXT_H
#define TD_BASE_TEXT_H

#include "runtime/base/error.h"
#include "runtime/base/memory.h"

/* Zero is empty. Once anything is added, a zero byte follows the `size` bytes of `data`. */
typedef struct td_text {
    char *data;
    size_t size, capacity;
    bool failed;
} td_text;

void td_text_append(td_text *text, const void *data, size_t size);
TD_PRINTF(2, 3) void td_text_print(td_text *text, const char *format, ...);

/* Fails if any addition did. */
TD_MUST_USE td_status td_text_check(const td_text *text, td_error *error);

/* Leaves `text` empty and usable. */
void td_text_free(td_text *text);

static inline td_bytes td_text_bytes(const td_text *text) {
    return (td_bytes){(const uint8_t *)text->data, text->size};
}

#endif

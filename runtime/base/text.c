/* A growing run of text or bytes. */
#include "runtime/base/text.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

static bool make_room(td_text *text, size_t size) {
    if (!text->failed && text->capacity - text->size <= size)
        text->failed = size == SIZE_MAX ||
                       !td_vector_grow(&text->data, &text->capacity, text->size, size + 1, 1);
    return !text->failed;
}

void td_text_append(td_text *text, const void *data, size_t size) {
    if (!make_room(text, size))
        return;
    if (size)
        memcpy(text->data + text->size, data, size);
    text->size += size;
    text->data[text->size] = 0;
}

void td_text_print(td_text *text, const char *format, ...) {
    for (size_t wanted = 64; make_room(text, wanted);) {
        size_t room = text->capacity - text->size;
        va_list arguments;
        va_start(arguments, format);
        int size = vsnprintf(text->data + text->size, room, format, arguments);
        va_end(arguments);
        if (size >= 0 && (size_t)size < room) {
            text->size += (size_t)size;
            return;
        }
        text->data[text->size] = 0;
        text->failed = size < 0;
        wanted = (size_t)size;
    }
}

td_status td_text_check(const td_text *text, td_error *error) {
    return text->failed ? td_out_of_memory(error) : TD_OK;
}

void td_text_free(td_text *text) {
    td_free(text->data);
    *text = (td_text){0};
}

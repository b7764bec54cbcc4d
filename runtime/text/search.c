/* Searching in strs. A match of valid UTF-8 always starts at a character, so bytes are compared. */
#include "runtime/text/search.h"

/* The C library has no search from the end. This one can be quadratic, so it pays for each try. */
static td_status find_last(const task *t, td_chars text, td_chars part, const char **out) {
    size_t size = td_chars_size(part), starts = td_chars_size(text) - size + 1;
    while ((*out = memrchr(text.start, *part.start, starts))) {
        size_t at = (size_t)(*out - text.start);
        TD_TRY(td_pay_bytes(t, starts - at + size + sizeof(td_value)));
        if (!memcmp(*out, part.start, size))
            return TD_OK;
        starts = at;
    }
    return td_pay_bytes(t, starts);
}

td_status td_chars_find(const task *t, td_chars text, td_chars part, bool backwards,
                        const char **out) {
    size_t size = td_chars_size(part);
    if (size > td_chars_size(text) || !size) {
        *out = size ? NULL : backwards ? text.end : text.start;
        return TD_OK;
    }
    if (backwards)
        return find_last(t, text, part, out);
    *out = memmem(text.start, td_chars_size(text), part.start, size);
    return td_pay_bytes(t, (size_t)((*out ? *out : text.end) - text.start) + 2 * size +
                               sizeof(td_value));
}

/* The characters from `first` to `end` of the str that is searched. */
typedef struct window {
    int64_t first, end;
    td_chars text; /* unless first > end, where not even "" is found */
} window;

static td_status open_window(const task *t, window *out) {
    int64_t length, first = place(t, 3)->i, end = place(t, 4)->i;
    TD_TRY(td_text_length(t, 1, &length));
    *out = (window){first < 0 ? TD_MAX(first + length, 0) : first,
                    end < 0 ? TD_MAX(end + length, 0) : TD_MIN(end, length)};
    const td_string *string = place(t, 1)->string;
    if (out->first <= out->end)
        out->text = (td_chars){td_text_seek(string, out->first), td_text_seek(string, out->end)};
    return TD_OK;
}

static td_status find(const task *t, const window *w, bool backwards) {
    const td_string *string = place(t, 1)->string;
    const char *found;
    TD_TRY(td_chars_find(t, w->text, td_chars_of(t, 2), backwards, &found));
    if (!found || string->length == string->size)
        return td_store_int(t, found ? found - string->data : -1);
    if (backwards)
        return td_store_int(t, w->end - (int64_t)td_utf8_length(found, w->text.end - found));
    return td_store_int(t,
                        w->first + (int64_t)td_utf8_length(w->text.start, found - w->text.start));
}

static td_status count(const task *t, const window *w) {
    td_chars text = w->text, part = td_chars_of(t, 2);
    if (part.start == part.end)
        return td_store_int(t, w->end - w->first + 1);
    for (int64_t total = 0;; total++) {
        const char *found;
        TD_TRY(td_chars_find(t, text, part, false, &found));
        if (!found)
            return td_store_int(t, total);
        text.start = found + td_chars_size(part);
    }
}

static td_status match_end(const task *t, td_chars text, bool last) {
    td_chars part = td_chars_of(t, 2);
    size_t size = td_chars_size(part);
    TD_TRY(td_pay_bytes(t, size));
    return td_store_int(t, size <= td_chars_size(text) &&
                               !memcmp(last ? text.end - size : text.start, part.start, size));
}

td_status td_execute_search(const task *t) {
    td_opcode opcode = t->instruction->info->opcode;
    if (opcode == TD_OP_STR_CONTAINS) {
        const char *found;
        TD_TRY(td_chars_find(t, td_chars_of(t, 1), td_chars_of(t, 2), false, &found));
        return td_store_int(t, found != NULL);
    }
    window w;
    TD_TRY(open_window(t, &w));
    bool finds = opcode == TD_OP_STR_FIND || opcode == TD_OP_STR_RFIND;
    if (w.first > w.end)
        return td_store_int(t, finds ? -1 : 0);
    if (finds)
        return find(t, &w, opcode == TD_OP_STR_RFIND);
    return opcode == TD_OP_STR_COUNT ? count(t, &w)
                                     : match_end(t, w.text, opcode == TD_OP_STR_ENDS_WITH);
}

/* Strs by position: lengths, characters, slices, code points and bytes. */
#include "runtime/text/text.h"

#include <inttypes.h>

static td_status mark(const task *t, td_string *string, size_t length) {
    void *memory;
    TD_TRY(td_heap_resize(string->heap, NULL, 0, td_string_marks_size(length), &memory, t->error));
    string->marks = memory;
    for (size_t i = 0, at = 0; i <= length / TD_MARK_SPACING; i++) {
        string->marks[i] = at;
        at += td_utf8_skip(string->data + at, string->size - at, TD_MARK_SPACING);
    }
    return TD_OK;
}

td_status td_text_length(const task *t, uint32_t operand, int64_t *out) {
    td_string *string = place(t, operand)->string;
    if (!string->length && string->size) {
        TD_TRY(td_pay_bytes(t, string->size));
        size_t length = td_utf8_length(string->data, string->size);
        if (length != string->size && length > TD_MARK_SPACING)
            TD_TRY(mark(t, string, length));
        string->length = length;
    }
    *out = (int64_t)string->length;
    return TD_OK;
}

const char *td_text_seek(const td_string *string, int64_t index) {
    if (string->length == string->size)
        return string->data + index;
    size_t at = string->marks ? string->marks[index / TD_MARK_SPACING] : 0;
    size_t more = (size_t)(string->marks ? index % TD_MARK_SPACING : index);
    return string->data + at + td_utf8_skip(string->data + at, string->size - at, more);
}

td_status td_code_check(int64_t code, td_error *error) {
    if (code < 0 || code > 0x10FFFF || (code >= 0xD800 && code < 0xE000))
        return td_trap(error, TD_FAULT_VALUE, "%" PRId64 " is no character's code", code);
    return TD_OK;
}

static td_status take_character(const task *t, bool as_code) {
    int64_t length, index = place(t, 2)->i;
    TD_TRY(td_text_length(t, 1, &length));
    if (index < -length || index >= length)
        return td_trap(t->error, TD_FAULT_INDEX,
                       "index %" PRId64 " is out of range for a str of %" PRId64, index, length);
    const char *start = td_text_seek(place(t, 1)->string, index < 0 ? index + length : index);
    const char *end = start;
    uint32_t code = td_utf8_take(&end);
    return as_code ? td_store_int(t, code) : td_store_chars(t, (td_chars){start, end});
}

static int64_t clamp_bound(int64_t bound, int64_t length, bool backwards) {
    bound += bound < 0 ? length : 0;
    return TD_MIN(TD_MAX(bound, -(int64_t)backwards), length - backwards);
}

static td_status slice(const task *t, int64_t step) {
    const td_string *string = place(t, 1)->string;
    int64_t length;
    if (!step)
        return td_trap(t->error, TD_FAULT_VALUE, "a slice's step cannot be zero");
    TD_TRY(td_text_length(t, 1, &length));
    int64_t first = clamp_bound(place(t, 2)->i, length, step < 0);
    int64_t end = clamp_bound(place(t, 3)->i, length, step < 0);
    if (step == 1)
        return td_store_chars(
            t, (td_chars){td_text_seek(string, first), td_text_seek(string, TD_MAX(first, end))});
    int64_t span = step < 0 ? first - end : end - first;
    int64_t count = span > 0 ? (span - 1) / imaxabs(step) + 1 : 0;
    TD_TRY(td_pay(t, 4 * (uint64_t)count));
    td_builder out = {t};
    for (int64_t i = 0; i < count && !out.status; i++) {
        const char *at = td_text_seek(string, first + i * step);
        td_build_code(&out, td_utf8_take(&at));
    }
    return td_build_finish(&out);
}

static td_status list_numbers(const task *t, bool bytes) {
    td_chars text = td_chars_of(t, 1);
    size_t count = bytes ? td_chars_size(text) : td_utf8_length(text.start, td_chars_size(text));
    td_value result;
    TD_TRY(td_pay(t, count));
    TD_TRY(td_list_create(t->call->options.heap, type_of(t, 0), count, &result, t->error));
    for (size_t i = 0; i < count; i++)
        result.list->items[i].i = bytes ? (uint8_t)text.start[i] : td_utf8_take(&text.start);
    return store(t, 0, result);
}

static td_status join_numbers(const task *t, bool bytes) {
    const td_list *list = place(t, 1)->list;
    td_builder out = {t, .status = td_pay(t, list->count)};
    for (size_t i = 0; i < list->count && !out.status; i++) {
        int64_t number = list->items[i].i;
        if (bytes && (uint64_t)number > UINT8_MAX)
            out.status = td_trap(t->error, TD_FAULT_VALUE, "%" PRId64 " is not a byte", number);
        else if (bytes)
            td_build(&out, &(char){(char)number}, 1);
        else if (!(out.status = td_code_check(number, t->error)))
            td_build_code(&out, (uint32_t)number);
    }
    if (bytes && !out.status && !td_utf8_valid(out.text.data, out.text.size))
        out.status = td_trap(t->error, TD_FAULT_VALUE, "the bytes are not UTF-8");
    return td_build_finish(&out);
}

td_status td_execute_index(const task *t) {
    td_builder out = {t};
    switch (t->instruction->info->opcode) {
    case TD_OP_STR_AT: return take_character(t, false);
    case TD_OP_STR_CODE_AT: return take_character(t, true);
    case TD_OP_STR_SLICE: return slice(t, 1);
    case TD_OP_STR_STEP: return slice(t, TD_MAX(place(t, 4)->i, -INT64_MAX));
    case TD_OP_STR_CODES: return list_numbers(t, false);
    case TD_OP_STR_BYTES: return list_numbers(t, true);
    case TD_OP_STR_FROM_CODES: return join_numbers(t, false);
    case TD_OP_STR_FROM_BYTES: return join_numbers(t, true);
    default: td_build_repeat(&out, td_chars_of(t, 1), place(t, 2)->i); return td_build_finish(&out);
    }
}

/* Taking strs apart and putting them together: splitting, joining, replacing and padding. */
#include "runtime/text/search.h"

enum { PIECE_UNITS = 16 };

/* The code point at one end of text that is not empty. Moves that end past it. */
static uint32_t take(td_chars *text, bool backwards) {
    if (!backwards)
        return td_utf8_take(&text->start);
    while ((*--text->end & 0xC0) == 0x80)
        continue;
    const char *at = text->end;
    return td_utf8_take(&at);
}

/* Moves one end past the characters that are whitespace, or else past those that are not. */
static td_status skip(const task *t, td_chars *text, bool backwards, bool spaces) {
    td_chars rest = *text;
    size_t size = td_chars_size(rest);
    while (rest.start < rest.end && td_code_is_space(take(&rest, backwards)) == spaces)
        *text = rest;
    return td_pay(t, size - td_chars_size(*text));
}

/* ---- Splitting ---- */

static td_status add_piece(const task *t, td_list *list, td_chars piece) {
    TD_TRY(td_pay(t, PIECE_UNITS));
    if (list->count == list->capacity)
        TD_TRY(td_list_reserve(list, list->capacity + list->capacity / 2 + 4, t->error));
    TD_TRY(td_chars_copy(t, piece, &list->items[list->count]));
    list->count++;
    return TD_OK;
}

static td_status check_separator(const task *t) {
    return place(t, 2)->string->size ? TD_OK : td_trap(t->error, TD_FAULT_VALUE, "empty separator");
}

static td_status split_at(const task *t, td_list *list, bool backwards) {
    td_chars text = td_chars_of(t, 1), separator = td_chars_of(t, 2);
    TD_TRY(check_separator(t));
    for (uint64_t left = (uint64_t)place(t, 3)->i; left; left--) {
        const char *found;
        TD_TRY(td_chars_find(t, text, separator, backwards, &found));
        if (!found)
            break;
        td_chars before = {text.start, found}, after = {found + td_chars_size(separator), text.end};
        TD_TRY(add_piece(t, list, backwards ? after : before));
        text = backwards ? before : after;
    }
    return add_piece(t, list, text);
}

static td_status split_words(const task *t, td_list *list, bool backwards) {
    td_chars text = td_chars_of(t, 1);
    for (uint64_t left = (uint64_t)place(t, 2)->i;; left--) {
        TD_TRY(skip(t, &text, backwards, true));
        if (text.start == text.end)
            return TD_OK;
        if (!left)
            return add_piece(t, list, text);
        td_chars all = text;
        TD_TRY(skip(t, &text, backwards, false));
        TD_TRY(add_piece(t, list,
                         backwards ? (td_chars){text.end, all.end}
                                   : (td_chars){all.start, text.start}));
    }
}

static bool ends_line(uint32_t code) {
    return (code >= '\n' && code <= '\r') || (code >= 0x1C && code <= 0x1E) || code == 0x85 ||
           code == 0x2028 || code == 0x2029;
}

static td_status split_lines(const task *t, td_list *list, bool keep_ends) {
    td_chars text = td_chars_of(t, 1);
    TD_TRY(td_pay(t, td_chars_size(text)));
    while (text.start < text.end) {
        td_chars line = {text.start, text.start};
        while (text.start < text.end && !ends_line(take(&text, false)))
            line.end = text.start;
        text.start += line.end[0] == '\r' && line.end[1] == '\n';
        TD_TRY(add_piece(t, list, (td_chars){line.start, keep_ends ? text.start : line.end}));
    }
    return TD_OK;
}

static td_status split(const task *t, td_status (*how)(const task *, td_list *, bool),
                       bool choice) {
    td_value result;
    TD_TRY(td_list_create(t->call->options.heap, type_of(t, 0), 0, &result, t->error));
    td_status status = how(t, result.list, choice);
    if (!status && choice && how != split_lines)
        td_values_reverse(result.list->items, result.list->count);
    return td_store_made(t, result, status);
}

static td_status partition(const task *t, bool backwards) {
    td_chars text = td_chars_of(t, 1), separator = td_chars_of(t, 2);
    const char *found;
    TD_TRY(check_separator(t));
    TD_TRY(td_chars_find(t, text, separator, backwards, &found));
    const char *cut = found ? found : backwards ? text.start : text.end;
    const char *bounds[] = {text.start, cut, found ? cut + td_chars_size(separator) : cut,
                            text.end};
    td_value result;
    TD_TRY(td_list_create(t->call->options.heap, type_of(t, 0), 3, &result, t->error));
    td_status status = TD_OK;
    for (int i = 0; i < 3 && !status; i++)
        status = td_chars_copy(t, (td_chars){bounds[i], bounds[i + 1]}, &result.list->items[i]);
    return td_store_made(t, result, status);
}

/* ---- Joining ---- */

static td_status join(const task *t) {
    const td_list *list = place(t, 2)->list;
    td_builder out = {t, .status = td_pay(t, 4 * list->count)};
    for (size_t i = 0; i < list->count && !out.status; i++) {
        if (i)
            td_build_chars(&out, td_chars_of(t, 1));
        td_build(&out, list->items[i].string->data, list->items[i].string->size);
    }
    return td_build_finish(&out);
}

static td_status replace(const task *t) {
    td_chars text = td_chars_of(t, 1), old = td_chars_of(t, 2);
    td_builder out = {t};
    for (uint64_t left = (uint64_t)place(t, 4)->i; left && !out.status; left--) {
        const char *found;
        if ((out.status = td_pay(t, 4)) ||
            (out.status = td_chars_find(t, text, old, false, &found)) || !found)
            break;
        td_build_chars(&out, (td_chars){text.start, found});
        td_build_chars(&out, td_chars_of(t, 3));
        text.start = found + td_chars_size(old);
        if (old.start < old.end)
            continue;
        if (text.start == text.end)
            break;
        td_build_code(&out, take(&text, false));
    }
    td_build_chars(&out, text);
    return td_build_finish(&out);
}

/* ---- The ends ---- */

static td_status skip_listed(const task *t, td_chars *text, bool backwards) {
    for (td_chars rest = *text; rest.start < rest.end; *text = rest) {
        char bytes[TD_UTF8_MOST_BYTES];
        td_chars character = {bytes, bytes + td_utf8_encode(take(&rest, backwards), bytes)};
        const char *found;
        TD_TRY(td_chars_find(t, td_chars_of(t, 2), character, false, &found));
        if (!found)
            break;
    }
    return TD_OK;
}

static td_status strip(const task *t, bool left, bool right) {
    td_chars text = td_chars_of(t, 1);
    for (int backwards = !left; backwards <= right; backwards++)
        TD_TRY(t->instruction->count > 2 ? skip_listed(t, &text, backwards)
                                         : skip(t, &text, backwards, true));
    return td_store_chars(t, text);
}

static td_status pad(const task *t, td_opcode opcode) {
    static const char zero[] = "0";
    bool zeros = opcode == TD_OP_STR_ZFILL;
    td_chars text = td_chars_of(t, 1),
             fill = zeros ? (td_chars){zero, zero + 1} : td_chars_of(t, 3);
    int64_t length, fill_length = 1, width = place(t, 2)->i;
    TD_TRY(td_text_length(t, 1, &length));
    if (!zeros)
        TD_TRY(td_text_length(t, 3, &fill_length));
    if (fill_length != 1)
        return td_trap(t->error, TD_FAULT_VALUE, "the fill must be exactly one character");
    int64_t spare = TD_MAX(width, length) - length;
    int64_t before = opcode == TD_OP_STR_LJUST    ? 0
                     : opcode == TD_OP_STR_CENTER ? spare / 2 + (spare & width & 1)
                                                  : spare;
    td_builder out = {t};
    if (zeros && (*text.start == '+' || *text.start == '-'))
        td_build(&out, text.start++, 1);
    td_build_repeat(&out, fill, before);
    td_build_chars(&out, text);
    td_build_repeat(&out, fill, spare - before);
    return td_build_finish(&out);
}

td_status td_execute_pieces(const task *t) {
    td_opcode opcode = t->instruction->info->opcode;
    switch (opcode) {
    case TD_OP_STR_SPLIT:
    case TD_OP_STR_RSPLIT: return split(t, split_at, opcode == TD_OP_STR_RSPLIT);
    case TD_OP_STR_WORDS:
    case TD_OP_STR_RWORDS: return split(t, split_words, opcode == TD_OP_STR_RWORDS);
    case TD_OP_STR_LINES: return split(t, split_lines, place(t, 2)->i);
    case TD_OP_STR_PARTITION:
    case TD_OP_STR_RPARTITION: return partition(t, opcode == TD_OP_STR_RPARTITION);
    case TD_OP_STR_JOIN: return join(t);
    case TD_OP_STR_REPLACE: return replace(t);
    case TD_OP_STR_STRIP:
    case TD_OP_STR_TRIM: return strip(t, true, true);
    case TD_OP_STR_LSTRIP:
    case TD_OP_STR_LTRIM: return strip(t, true, false);
    case TD_OP_STR_RSTRIP:
    case TD_OP_STR_RTRIM: return strip(t, false, true);
    default: return pad(t, opcode);
    }
}

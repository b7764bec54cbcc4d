/* What needs Unicode's tables, which libunistring has: classes, cases and normal forms. */
#include "runtime/text/text.h"

#include <unicase.h>
#include <unictype.h>
#include <uninorm.h>

enum { MAPPING_UNITS = 24 }; /* for each character beyond ASCII */

/* ---- Classes, as CPython derives them ---- */

bool td_code_is_space(uint32_t code) {
    if (code < 0x80)
        return (code >= '\t' && code <= '\r') || (code >= 0x1C && code <= ' ');
    return code == 0x85 || uc_is_general_category_withtable(code, UC_CATEGORY_MASK_Z);
}

bool td_code_is_printable(uint32_t code) {
    return code == ' ' ||
           !uc_is_general_category_withtable(code, UC_CATEGORY_MASK_C | UC_CATEGORY_MASK_Z);
}

int td_code_decimal(uint32_t code) {
    return uc_decimal_value(code);
}

static bool is_alpha(uint32_t code) {
    return uc_is_general_category_withtable(code, UC_CATEGORY_MASK_L);
}

static bool is_decimal(uint32_t code) {
    return uc_decimal_value(code) >= 0;
}

static bool is_digit(uint32_t code) {
    return uc_digit_value(code) >= 0;
}

static bool is_numeric(uint32_t code) {
    /* Their values are in the Unihan database, which the library leaves out. */
    static const uint32_t ideographs[] = {
        0x3405,  0x3483,  0x382A,  0x3B4D,  0x4E00,  0x4E03,  0x4E07,  0x4E09,  0x4E5D,  0x4E8C,
        0x4E94,  0x4E96,  0x4EBF,  0x4EC0,  0x4EDF,  0x4EE8,  0x4F0D,  0x4F70,  0x5104,  0x5146,
        0x5169,  0x516B,  0x516D,  0x5341,  0x5343,  0x5344,  0x5345,  0x534C,  0x53C1,  0x53C2,
        0x53C3,  0x53C4,  0x56DB,  0x58F1,  0x58F9,  0x5E7A,  0x5EFE,  0x5EFF,  0x5F0C,  0x5F0D,
        0x5F0E,  0x5F10,  0x62FE,  0x634C,  0x67D2,  0x6F06,  0x7396,  0x767E,  0x8086,  0x842C,
        0x8CAE,  0x8CB3,  0x8D30,  0x9621,  0x9646,  0x964C,  0x9678,  0x96F6,  0x20001, 0x20064,
        0x200E2, 0x20121, 0x2092A, 0x20983, 0x2098C, 0x2099C, 0x20AEA, 0x20AFD, 0x20B19, 0x22390,
        0x22998, 0x23B1B, 0x2626D};
    for (size_t i = 0; i < TD_COUNT_OF(ideographs) && ideographs[i] <= code; i++)
        if (ideographs[i] == code)
            return true;
    return uc_numeric_value(code).denominator != 0;
}

static bool is_alnum(uint32_t code) {
    return is_alpha(code) || is_numeric(code);
}

static bool is_ascii(uint32_t code) {
    return code < 0x80;
}

static bool is_title(uint32_t code) {
    return uc_is_general_category_withtable(code, UC_CATEGORY_MASK_Lt);
}

static bool all_are(td_chars text, bool (*test)(uint32_t)) {
    while (text.start < text.end)
        if (!test(td_utf8_take(&text.start)))
            return false;
    return true;
}

static bool has_case(td_chars text, td_opcode opcode) {
    bool any = false;
    for (bool inside_word = false; text.start < text.end;) {
        uint32_t code = td_utf8_take(&text.start);
        bool lower = uc_is_property_lowercase(code), upper = uc_is_property_uppercase(code);
        bool cased = lower || upper || is_title(code);
        bool fits = opcode == TD_OP_STR_IS_LOWER   ? lower
                    : opcode == TD_OP_STR_IS_UPPER ? upper
                                                   : lower == inside_word;
        if (cased && !fits)
            return false;
        any |= cased;
        inside_word = cased;
    }
    return any;
}

static bool is_in_class(td_chars text, td_opcode opcode) {
    bool any = text.start < text.end;
    switch (opcode) {
    case TD_OP_STR_IS_ALPHA: return any && all_are(text, is_alpha);
    case TD_OP_STR_IS_ALNUM: return any && all_are(text, is_alnum);
    case TD_OP_STR_IS_DECIMAL: return any && all_are(text, is_decimal);
    case TD_OP_STR_IS_DIGIT: return any && all_are(text, is_digit);
    case TD_OP_STR_IS_NUMERIC: return any && all_are(text, is_numeric);
    case TD_OP_STR_IS_SPACE: return any && all_are(text, td_code_is_space);
    case TD_OP_STR_IS_ASCII: return all_are(text, is_ascii);
    case TD_OP_STR_IS_PRINTABLE: return all_are(text, td_code_is_printable);
    case TD_OP_STR_IS_IDENTIFIER: {
        uint32_t first = any ? td_utf8_take(&text.start) : 0;
        return (first == '_' || uc_is_property_xid_start(first)) &&
               all_are(text, uc_is_property_xid_continue);
    }
    default: return has_case(text, opcode);
    }
}

td_status td_execute_class(const task *t) {
    td_chars text = td_chars_of(t, 1);
    TD_TRY(td_pay(t, 2 * td_chars_size(text)));
    return td_store_int(t, is_in_class(text, t->instruction->info->opcode));
}

/* ---- Cases ---- */

typedef enum letter_case { KEPT, LOWER, UPPER, TITLE, FOLDED } letter_case;

/* Whether the nearest character after `at`, or before it, that casing does not ignore is cased. */
static bool borders_cased(td_chars text, const char *at, bool after) {
    while (after ? at < text.end : at > text.start) {
        while (!after && (*--at & 0xC0) == 0x80)
            continue;
        const char *next = at;
        uint32_t code = td_utf8_take(&next);
        if (!uc_is_property_case_ignorable(code))
            return uc_is_property_cased(code);
        at = after ? next : at;
    }
    return false;
}

/* Maps the character that starts at `at`. Only the sigma depends on its neighbours. */
static void map_character(td_builder *out, td_chars text, const char *at, letter_case wanted) {
    enum { SIGMA = 0x3A3, FINAL_SIGMA = 0x3C2, YPOGEGRAMMENI = 0x345 };
    const char *next = at;
    uint32_t code = td_utf8_take(&next), mapped[8] = {code};
    size_t count = 1;
    if (code < 0x80 && wanted != KEPT) {
        bool letter = (code | 0x20) >= 'a' && (code | 0x20) <= 'z';
        *mapped = !letter ? code : wanted == UPPER || wanted == TITLE ? code & ~0x20 : code | 0x20;
    } else if (code == SIGMA && wanted == LOWER && borders_cased(text, at, false) &&
               !borders_cased(text, next, true)) {
        *mapped = FINAL_SIGMA;
    } else if (wanted != KEPT && !(out->status = td_pay(out->t, MAPPING_UNITS))) {
        count = TD_COUNT_OF(mapped); /* a character maps to at most three */
        if (wanted == LOWER)
            u32_tolower(&code, 1, NULL, NULL, mapped, &count);
        else if (wanted == FOLDED)
            u32_casefold(&code, 1, NULL, NULL, mapped, &count);
        else if (wanted == UPPER || code == YPOGEGRAMMENI) /* which starts no word */
            u32_toupper(&code, 1, NULL, NULL, mapped, &count);
        else
            u32_totitle(&code, 1, NULL, NULL, mapped, &count);
    }
    for (size_t i = 0; i < count; i++)
        td_build_code(out, mapped[i]);
}

static letter_case choose_case(td_opcode opcode, uint32_t code, uint32_t previous, bool first) {
    switch (opcode) {
    case TD_OP_STR_LOWER: return LOWER;
    case TD_OP_STR_UPPER: return UPPER;
    case TD_OP_STR_CASE_FOLD: return FOLDED;
    case TD_OP_STR_CAPITALIZE: return first ? TITLE : LOWER;
    case TD_OP_STR_TITLE: return uc_is_property_cased(previous) ? LOWER : TITLE;
    default:
        return uc_is_property_uppercase(code)   ? LOWER
               : uc_is_property_lowercase(code) ? UPPER
                                                : KEPT;
    }
}

static td_status change_case(const task *t, td_opcode opcode) {
    td_chars text = td_chars_of(t, 1);
    td_builder out = {t, .status = td_pay(t, 4 * td_chars_size(text))};
    uint32_t previous = 0;
    for (const char *at = text.start, *next = at; at < text.end && !out.status; at = next) {
        uint32_t code = td_utf8_take(&next);
        map_character(&out, text, at, choose_case(opcode, code, previous, at == text.start));
        previous = code;
    }
    return td_build_finish(&out);
}

/* ---- Normal forms ---- */

static int take_normalized(void *builder, ucs4_t code) {
    td_build_code(builder, code);
    return 0;
}

static td_status normalize(const task *t) {
    /* The library sorts each run of combining marks in memory that no account sees. */
    enum { LONGEST_RUN = 1 << 16 };
    static const char *const names[] = {"NFC", "NFD", "NFKC", "NFKD"};
    const uninorm_t forms[] = {UNINORM_NFC, UNINORM_NFD, UNINORM_NFKC, UNINORM_NFKD};
    const td_string *name = place(t, 1)->string;
    size_t form = 0;
    while (form < TD_COUNT_OF(names) &&
           (name->size != strlen(names[form]) || strcmp(name->data, names[form]) != 0))
        form++;
    if (form == TD_COUNT_OF(names))
        return td_trap(t->error, TD_FAULT_VALUE, "invalid normalization form");
    td_chars text = td_chars_of(t, 2);
    TD_TRY(td_pay(t, td_chars_size(text)));
    if (all_are(text, is_ascii))
        return td_store_chars(t, text);
    td_builder out = {t};
    struct uninorm_filter *filter = uninorm_filter_create(forms[form], take_normalized, &out);
    if (!filter)
        return td_out_of_memory(t->error);
    for (size_t run = 0; text.start < text.end && !out.status;) {
        size_t before = out.text.size;
        out.status = td_pay(t, MAPPING_UNITS);
        if (uninorm_filter_write(filter, td_utf8_take(&text.start)) < 0)
            out.status = td_out_of_memory(t->error);
        run = out.text.size == before ? run + 1 : 0;
        if (run > LONGEST_RUN)
            out.status = td_fail(t->error, TD_LIMIT_EXCEEDED,
                                 "the text has over %d combining marks in a row", LONGEST_RUN);
    }
    if (uninorm_filter_flush(filter) < 0)
        out.status = td_out_of_memory(t->error);
    uninorm_filter_free(filter);
    return td_build_finish(&out);
}

td_status td_execute_case(const task *t) {
    td_opcode opcode = t->instruction->info->opcode;
    return opcode == TD_OP_STR_NORMALIZE ? normalize(t) : change_case(t, opcode);
}

/* ---- Single characters ---- */

static td_status take_code(const task *t) {
    td_chars text = td_chars_of(t, 1);
    bool any = text.start < text.end;
    uint32_t code = any ? td_utf8_take(&text.start) : 0;
    if (!any || text.start < text.end)
        return td_trap(t->error, TD_FAULT_VALUE, "the str must be exactly one character");
    return td_store_int(t, code);
}

td_status td_execute_character(const task *t) {
    td_opcode opcode = t->instruction->info->opcode;
    if (opcode == TD_OP_CVT_CI)
        return take_code(t);
    TD_TRY(td_code_check(place(t, 1)->i, t->error));
    uint32_t code = (uint32_t)place(t, 1)->i;
    char bytes[TD_UTF8_MOST_BYTES];
    size_t size = td_utf8_encode(code, bytes);
    switch (opcode) {
    case TD_OP_CHAR_TO_STR: return td_store_chars(t, (td_chars){bytes, bytes + size});
    case TD_OP_CHAR_CATEGORY: {
        const char *name = uc_general_category_name(uc_general_category(code));
        return td_store_chars(t, (td_chars){name, name + strlen(name)});
    }
    case TD_OP_CHAR_COMBINING: return td_store_int(t, uc_combining_class(code));
    case TD_OP_CHAR_DECIMAL: return td_store_int(t, uc_decimal_value(code));
    case TD_OP_CHAR_SIZE: return td_store_int(t, (int64_t)size);
    case TD_OP_CHAR_IS_ALPHA: return td_store_int(t, is_alpha(code));
    case TD_OP_CHAR_IS_ALNUM: return td_store_int(t, is_alnum(code));
    case TD_OP_CHAR_IS_SPACE: return td_store_int(t, td_code_is_space(code));
    case TD_OP_CHAR_IS_LOWER: return td_store_int(t, uc_is_property_lowercase(code));
    case TD_OP_CHAR_IS_UPPER: return td_store_int(t, uc_is_property_uppercase(code));
    case TD_OP_CHAR_LOWER: return td_store_int(t, uc_tolower(code));
    case TD_OP_CHAR_UPPER: return td_store_int(t, uc_toupper(code));
    default: return td_store_int(t, code);
    }
}

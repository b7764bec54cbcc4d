/* Finds directives that read files. OpenCL has no switch that turns them off. */
#include "kernels/driver/child/includes.h"

#include <ctype.h>
#include <string.h>

/* Goes between the # and the directive's name, which ends the sentence. */
#define REFUSAL "error a kernel is not allowed to "

/* Compilers differ on where lines are joined, so the source is read in each way. */
enum { TRIGRAPHS = 1, SPACES_BEFORE_NEWLINE = 2, READINGS = 4 };

static bool starts_with(const char *text, const char *prefix) {
    return !strncmp(text, prefix, strlen(prefix));
}

/* Leaves out each backslash that ends a line, with the line's end. Notes where the rest was. */
static void join_lines(const char *text, unsigned reading, char *joined, size_t *origins) {
    for (const char *at = text; *at;) {
        size_t mark = *at == '\\' ? 1 : (reading & TRIGRAPHS) && starts_with(at, "?\?/") ? 3 : 0;
        const char *end = at + mark;
        if (mark && (reading & SPACES_BEFORE_NEWLINE))
            end += strspn(end, " \t\v\f");
        if (mark && (*end == '\n' || *end == '\r')) {
            at = end + (starts_with(end, "\r\n") || starts_with(end, "\n\r") ? 2 : 1);
        } else {
            *origins++ = (size_t)(at - text);
            *joined++ = *at++;
        }
    }
    *joined = 0;
}

/* Skips comments and all that a compiler might take for a space, escaped Unicode included. */
static const char *directive_name(const char *at) {
    for (;;) {
        size_t escape = *at == '\\' ? 1 : starts_with(at, "?\?/") ? 3 : 0;
        if (starts_with(at, "/*")) {
            const char *end = strstr(at + 2, "*/");
            at = end ? end + 2 : "";
        } else if (escape && (at[escape] == 'u' || at[escape] == 'U')) {
            at += escape;
            at += at[1] == '{' ? strcspn(at, "}") : strnlen(at, *at == 'u' ? 4 : 8);
            at += *at != 0;
        } else if (escape && at[escape] == 'N') {
            at += strcspn(at, "}");
            at += *at != 0;
        } else if (*at && *at != '\n' && !isgraph((unsigned char)*at)) {
            at++;
        } else {
            return at;
        }
    }
}

static bool reads_a_file(const char *name) {
    static const char *const names[] = {"include", "include_next", "__include_macros", "import",
                                        "embed"};
    size_t length = 0;
    while (isalnum((unsigned char)name[length]) || name[length] == '_')
        length++;
    for (size_t i = 0; i < TD_COUNT_OF(names); i++)
        if (length == strlen(names[i]) && starts_with(name, names[i]))
            return true;
    return false;
}

static void mark_directives(const char *joined, const size_t *origins, bool *marked) {
    for (const char *at = joined; *at; at++) {
        size_t mark = *at == '#' ? 1 : starts_with(at, "%:") ? 2 : starts_with(at, "?\?=") ? 3 : 0;
        const char *name = mark ? directive_name(at + mark) : NULL;
        if (name && reads_a_file(name))
            marked[origins[name - joined]] = true;
    }
}

td_status td_includes_disarm(td_bytes source, td_text *out, td_error *error) {
    char *text = td_duplicate(source.data, source.size), *joined = td_new(char, source.size + 1);
    size_t *origins = td_new(size_t, source.size), copied = 0;
    bool *marked = td_new(bool, source.size);
    bool ready = text && joined && origins && marked;
    for (unsigned reading = 0; ready && reading < READINGS; reading++) {
        join_lines(text, reading, joined, origins);
        mark_directives(joined, origins, marked);
    }
    for (size_t i = 0; ready && i < source.size; i++) {
        if (marked[i]) {
            td_text_append(out, text + copied, i - copied);
            td_text_print(out, REFUSAL);
            copied = i;
        }
    }
    td_text_append(out, source.data + copied, source.size - copied);
    td_free(text);
    td_free(joined);
    td_free(origins);
    td_free(marked);
    return ready ? td_text_check(out, error) : td_out_of_memory(error);
}

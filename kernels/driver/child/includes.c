/* Finds directives that read files. OpenCL has no switch that turns them off. */
#include "kernels/driver/child/includes.h"

#include "runtime/base/memory.h"

#include <ctype.h>
#include <string.h>

static bool starts_with(const char *text, const char *prefix) {
    return !strncmp(text, prefix, strlen(prefix));
}

/* Removes each backslash, or its trigraph, that ends a line, with the line's end. */
static void join_lines(char *text) {
    char *to = text;
    for (const char *at = text; *at;) {
        size_t mark = *at == '\\' ? 1 : starts_with(at, "?\?/") ? 3 : 0;
        const char *end = mark ? at + mark + strspn(at + mark, " \t\v\f") : at;
        if (mark && (*end == '\n' || *end == '\r'))
            at = end + (starts_with(end, "\r\n") || starts_with(end, "\n\r") ? 2 : 1);
        else
            *to++ = *at++;
    }
    *to = 0;
}

/* Skips comments and all that a compiler might take for a space, escaped Unicode included. */
static const char *directive_name(const char *at) {
    for (;;) {
        if (starts_with(at, "/*")) {
            const char *end = strstr(at + 2, "*/");
            at = end ? end + 2 : "";
        } else if (starts_with(at, "\\u") || starts_with(at, "\\U")) {
            at += strnlen(at, at[1] == 'u' ? 6 : 10);
        } else if (*at && *at != '\n' && !isgraph((unsigned char)*at)) {
            at++;
        } else {
            return at;
        }
    }
}

static bool reads_files(const char *text) {
    for (const char *at = text; *at; at++) {
        size_t mark = *at == '#' ? 1 : starts_with(at, "%:") ? 2 : starts_with(at, "?\?=") ? 3 : 0;
        const char *name = mark ? directive_name(at + mark) : "";
        if (starts_with(name, "include") || starts_with(name, "import") ||
            starts_with(name, "embed") || starts_with(name, "__include"))
            return true;
    }
    return false;
}

td_status td_includes_refuse(const char *text, td_error *error) {
    char *joined = td_duplicate(text, strlen(text));
    if (!joined)
        return td_out_of_memory(error);
    join_lines(joined);
    bool refused = reads_files(joined);
    td_free(joined);
    if (refused)
        return td_fail(error, TD_COMPILE_ERROR,
                       "#include is not allowed in a kernel: put the text itself in the source");
    return TD_OK;
}

/* Makes PoCL compile faster. It spends most of a small kernel's build on parsing opencl-c.h, which
 * declares some 14,000 overloads. We turn that header off and put a copy before the source, without
 * the functions that the source does not name. Overloads of one name stay or go together, so a
 * kernel either means the same or does not compile; the caller then builds it the plain way. */
#include "kernels/driver/opencl/opencl.h"
#include "runtime/base/file.h"
#include "runtime/base/table.h"

#include <ctype.h>
#include <dlfcn.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MAX_HEADER_BYTES ((size_t)16 << 20)
#define GUARD "_OPENCL_H_"

static char folder[PATH_MAX + 64];
static td_text header;

/* The headers are in share/ under the library's prefix. An OpenCL object starts with a pointer to
 * its driver's dispatch table, which tells which library that is. */
static void read_header(void) {
    Dl_info library;
    char prefix[PATH_MAX];
    if (!dladdr(*(void **)td_opencl.device, &library) || !realpath(library.dli_fname, prefix) ||
        strpbrk(prefix, " \t\""))
        return;
    for (char *slash; !header.size && (slash = strrchr(prefix, '/'));) {
        *slash = 0;
        char path[sizeof folder + 16];
        snprintf(folder, sizeof folder, "%s/share/pocl/include", prefix);
        snprintf(path, sizeof path, "%s/opencl-c.h", folder);
        td_error ignored;
        if (td_file_read(path, MAX_HEADER_BYTES, &header, &ignored))
            td_text_free(&header);
    }
}

static bool in_name(char letter) {
    return isalnum((unsigned char)letter) || letter == '_';
}

/* A name up to its first digit, since macros often paste a vector's width onto the rest. */
static size_t stem_length(const char *name) {
    size_t length = 0;
    while (isalpha((unsigned char)name[length]) || name[length] == '_')
        length++;
    return length;
}

static bool collect_stems(const char *source, td_table *stems) {
    for (const char *at = source; *at; at++)
        if (stem_length(at) && (at == source || !in_name(at[-1])) &&
            !td_table_put(stems, at, stem_length(at), stems))
            return false;
    return true;
}

/* The function's name, if the line is one whole declaration and nothing else. */
static const char *declared_name(const char *line, size_t length) {
    const char *open = memchr(line, '(', length);
    if (!open || !islower((unsigned char)*line) || memcmp(line + length - 2, ");", 2) != 0 ||
        memchr(line, '/', length) || !memmem(line, open - line, " __ovld ", 8))
        return NULL;
    while (in_name(open[-1]))
        open--;
    return stem_length(open) ? open : NULL;
}

/* A lone convert_ in the source is about to have a type pasted on. */
static bool is_named(const td_table *stems, const char *name) {
    static const char convert[] = "convert_";
    size_t length = sizeof convert - 1;
    if (!strncmp(name, convert, length) && name[length + strcspn(name + length, "_(")] == '(' &&
        td_table_get(stems, convert, length))
        return true;
    return td_table_get(stems, name, stem_length(name));
}

bool td_pocl_abridge(const char *source, td_text *text, td_text *options) {
    static bool searched;
    if (!searched)
        read_header();
    searched = true;
    td_table stems = {0};
    /* PoCL changes these two constants after it has read the header. */
    bool usable = header.size && !strstr(source, "FP_ILOGB") && collect_stems(source, &stems);
    td_text_print(text, "#undef " GUARD "\n");
    for (const char *line = header.data; usable && *line;) {
        size_t length = strcspn(line, "\n"), whole = length + (line[length] != 0);
        const char *name = declared_name(line, length);
        if (!name || is_named(&stems, name))
            td_text_append(text, line, whole);
        line += whole;
    }
    td_table_free(&stems);
    td_text_print(text, "\n#line 1\n%s", source);
    td_text_print(options, " -D" GUARD " -I%s", folder);
    return usable && !text->failed && !options->failed;
}

/* Finds seeds in the docs and the tests, so that what is written there is also fuzzed. */
#include "runtime/base/file.h"
#include "tests/fuzz/fuzz.h"

#include <glob.h>
#include <string.h>

typedef struct search {
    const char *mark;
    example_visitor *visit;
} search;

static void offer(const search *s, const char *text, size_t size) {
    if (size && memmem(text, size, s->mark, strlen(s->mark)))
        s->visit((td_bytes){(const uint8_t *)text, size});
}

/* What stands between pairs of fences, from the line after the first. */
static void scan_fenced(const search *s, const char *text, const char *fence) {
    for (const char *start, *end;
         (start = strstr(text, fence)) && (end = strstr(start + strlen(fence), fence));
         text = end + strlen(fence)) {
        const char *line = memchr(start, '\n', (size_t)(end - start));
        if (line)
            offer(s, line + 1, (size_t)(end - line - 1));
    }
}

/* C's string literals, joined where they are neighbours. */
static void scan_literals(const search *s, const char *text) {
    while ((text = strchr(text, '"'))) {
        td_text joined = {0};
        while (*text == '"') {
            for (text++; *text && *text != '"' && *text != '\n'; text++) {
                bool escaped = *text == '\\' && text[1];
                text += escaped;
                td_text_append(&joined, escaped && *text == 'n' ? "\n" : text, 1);
            }
            text += *text != 0;
            text += strspn(text, " \n");
        }
        offer(s, joined.data, joined.size);
        td_text_free(&joined);
    }
}

void each_example(const char *mark, example_visitor *visit) {
    search s = {mark, visit};
    glob_t found;
    REQUIRE(!glob(TD_SOURCE_FOLDER "/{docs/*.md,tests/{*,*/*}/{*.vasm,test_*.c,test_*.py}}",
                  GLOB_BRACE, NULL, &found));
    for (size_t i = 0; i < found.gl_pathc; i++) {
        const char *path = found.gl_pathv[i], *ending = strrchr(path, '.');
        td_text file = {0};
        REQUIRE(td_file_read(path, SIZE_MAX / 2, &file, &error) == TD_OK);
        if (!file.size || !strcmp(ending, ".vasm"))
            offer(&s, file.data, file.size);
        else if (!strcmp(ending, ".c"))
            scan_literals(&s, file.data);
        else
            scan_fenced(&s, file.data, strcmp(ending, ".md") ? "\"\"\"" : "```");
        td_text_free(&file);
    }
    globfree(&found);
}

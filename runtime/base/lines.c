/* Lines and words. */
#include "runtime/base/lines.h"

#include "runtime/base/file.h"
#include "runtime/base/utf8.h"

#include <string.h>

enum { MAX_FILE_BYTES = 16 << 20 };
static const char SPACE[] = " \t\f\v", BYTE_ORDER_MARK[] = "\xEF\xBB\xBF";

char *td_trim(char *text) {
    text += strspn(text, SPACE);
    for (size_t size = strlen(text); size > 0 && strchr(SPACE, text[size - 1]); size--)
        text[size - 1] = 0;
    return text;
}

char *td_next_word(char **line) {
    char *word = *line + strspn(*line, SPACE), *end = word + strcspn(word, SPACE);
    *line = *end ? end + 1 : end;
    *end = 0;
    return *word ? word : NULL;
}

/* They come with text that was copied from a web page. */
static void replace_no_break_spaces(char *line) {
    char *to = line;
    for (const char *from = line; *from; from++, to++) {
        *to = *from;
        if (!strncmp(from, "\xC2\xA0", 2)) {
            *to = ' ';
            from++;
        }
    }
    *to = 0;
}

static void cut_comment(char *line) {
    char *mark = strchr(line, '#');
    while (mark && mark > line && !strchr(SPACE, mark[-1]))
        mark = strchr(mark + 1, '#');
    if (mark)
        *mark = 0;
}

static td_status read_text(const char *path, char *text, td_line_reader *reader, void *context,
                           td_error *error) {
    for (int number = 1; *text; number++) {
        char *line = text, *end = text + strcspn(text, "\r\n");
        text = end + (*end != 0) + (end[0] == '\r' && end[1] == '\n');
        *end = 0;
        /* Files that were joined may have a mark on any line. */
        if (!strncmp(line, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)))
            line += strlen(BYTE_ORDER_MARK);
        replace_no_break_spaces(line);
        cut_comment(line);
        line = td_trim(line);
        td_status status = *line ? reader(line, context, error) : TD_OK;
        if (status != TD_OK) {
            td_error_prepend(error, "%s:%d: ", path, number);
            return status;
        }
    }
    return TD_OK;
}

td_status td_read_lines(const char *path, td_line_reader *reader, void *context, td_error *error) {
    td_text text = {0};
    td_status status = td_file_read(path, MAX_FILE_BYTES, &text, error);
    td_text converted = {0};
    if (status == TD_OK && td_utf8_from_utf16(td_text_bytes(&text), &converted)) {
        td_text_free(&text);
        text = converted;
        status = td_text_check(&text, error);
    } else {
        td_text_free(&converted);
    }
    if (status == TD_OK && text.size > 0)
        status = memchr(text.data, 0, text.size)
                     ? td_fail(error, TD_INVALID_ARGUMENT, "%s is not text in UTF-8", path)
                     : read_text(path, text.data, reader, context, error);
    td_text_free(&text);
    return status;
}

/* Lines and words. */
#include "runtime/base/lines.h"

#include "runtime/base/file.h"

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
    if (status == TD_OK && text.size > 0)
        status = memchr(text.data, 0, text.size)
                     ? td_fail(error, TD_INVALID_ARGUMENT, "%s is not text in UTF-8", path)
                     : read_text(path, text.data, reader, context, error);
    td_text_free(&text);
    return status;
}

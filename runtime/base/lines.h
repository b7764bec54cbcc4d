/* Reading the files that people type: lines of words, with comments from a # that starts a word.
 * A byte-order mark, any line endings, tabs and a missing last newline make no difference. */
#ifndef TD_BASE_LINES_H
#define TD_BASE_LINES_H

#include "runtime/base/error.h"

/* Gets a line that it may change, without its comment and the space round it, and never empty. */
typedef td_status td_line_reader(char *line, void *context, td_error *error);

/* A failure of `reader` ends the reading, and its message gets the path and the line's number. */
TD_MUST_USE td_status td_read_lines(const char *path, td_line_reader *reader, void *context,
                                    td_error *error);

/* Ends the first word of *line with a zero byte and moves past it. NULL if there is none. */
char *td_next_word(char **line);

/* Removes the space at both ends. */
char *td_trim(char *text);

#endif

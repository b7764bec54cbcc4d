/* Drawing the progress bar. */
#include "proto/cli/progress.h"

#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { BAR_WIDTH = 24 };

static bool on_terminal(void) {
    const char *terminal = getenv("TERM");
    return isatty(STDERR_FILENO) && !(terminal && !strcmp(terminal, "dumb"));
}

void td_progress_show(double share, const char *text) {
    char bar[BAR_WIDTH + 1] = "";
    for (int i = 0; i < BAR_WIDTH; i++)
        bar[i] = i + 1 <= share * BAR_WIDTH ? '#' : '.';
    if (on_terminal())
        fprintf(stderr, "\r[%s] %3d%% %s\033[K", bar, (int)(share * 100), text);
}

void td_progress_end(void) {
    if (on_terminal())
        fputs("\r\033[K", stderr);
}

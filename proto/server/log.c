/* Formatting the lines of the log. */
#include "proto/server/log.h"

#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

const char *const td_log_level_names[] = {"error", "warning", "info", "debug"};

void td_log(const td_server_options *options, td_log_level level, const char *format, ...) {
    if (level > options->log_level)
        return;
    char line[1024];
    struct tm parts;
    size_t size = strftime(line, sizeof line, "%FT%TZ ", gmtime_r(&(time_t){time(NULL)}, &parts));
    size += (size_t)snprintf(line + size, sizeof line - size, "%s: ", td_log_level_names[level]);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line + size, sizeof line - size, format, arguments);
    va_end(arguments);
    for (; line[size]; size++)
        if ((unsigned char)line[size] < ' ' || line[size] == 0x7F)
            line[size] = ' ';
    line[size++] = '\n';
    struct pollfd output = {STDERR_FILENO, POLLOUT};
    if (poll(&output, 1, 0) > 0 && write(STDERR_FILENO, line, size) < 0)
        return; /* there is nowhere else to say so */
}

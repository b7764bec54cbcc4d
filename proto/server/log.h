/* The server's log, on standard error. */
#ifndef TD_SERVER_LOG_H
#define TD_SERVER_LOG_H

#include "proto/server/settings.h"

extern const char *const td_log_level_names[];

/* Writes one line, unless the options' level leaves it out or standard error would make it wait.
 * Control characters become spaces, so that a client's text cannot forge a line. */
TD_PRINTF(3, 4)
void td_log(const td_server_options *options, td_log_level level, const char *format, ...);

#endif

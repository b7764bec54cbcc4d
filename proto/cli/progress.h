/* A progress bar on standard error, if that is a terminal. */
#ifndef TD_CLI_PROGRESS_H
#define TD_CLI_PROGRESS_H

/* `share` is from 0 to 1. */
void td_progress_show(double share, const char *text);

/* Clears the bar's line. */
void td_progress_end(void);

#endif

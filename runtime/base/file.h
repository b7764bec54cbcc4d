/* Whole files, and the places where tensord keeps its own. Errors name the path. */
#ifndef TD_BASE_FILE_H
#define TD_BASE_FILE_H

#include "runtime/base/text.h"

/* A TD_IO_ERROR from errno: "cannot <verb> <path>: <cause>". */
td_status td_file_fail(const char *verb, const char *path, td_error *error);

/* Appends the file to `out`. A file of more than `limit` bytes is TD_LIMIT_EXCEEDED. */
TD_MUST_USE td_status td_file_read(const char *path, size_t limit, td_text *out, td_error *error);

/* Writes beside `path` and renames, so that a failure leaves the old file. Devices and pipes are
 * written directly. */
TD_MUST_USE td_status td_file_write(const char *path, td_bytes bytes, td_error *error);

/* Makes the folder and its parents where they are missing. */
TD_MUST_USE td_status td_folder_create(const char *path, unsigned mode, td_error *error);

/* Makes the folder `name` in $TENSORD_CACHE, else $XDG_CACHE_HOME/tensord, else ~/.cache/tensord,
 * and appends its path to `out`. */
TD_MUST_USE td_status td_cache_folder(const char *name, td_text *out, td_error *error);

/* Appends $TENSORD_STATE, else $XDG_STATE_HOME/tensord, else ~/.local/state/tensord. */
TD_MUST_USE td_status td_state_folder(td_text *out, td_error *error);

/* Appends the path of the file `name` in the running program's folder. */
TD_MUST_USE td_status td_program_neighbour(const char *name, td_text *out, td_error *error);

#endif

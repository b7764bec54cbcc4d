/* What the commands of the tensord program share. */
#ifndef TD_CLI_COMMAND_H
#define TD_CLI_COMMAND_H

#include "proto/server/settings.h"
#include "runtime/base/table.h"
#include "runtime/base/text.h"

#include <signal.h>
#include <tensord/client.h>

/* A parsed command line. An option that was not given is zero. */
typedef struct td_command_line {
    td_words operands, listen, inputs;
    const char *server, *output, *trace, *device, *key, *server_key, *html;
    const char *config, *state, *allowed_keys, *metrics, *log_level;
    int64_t priority;
    uint64_t batch_size, threads, parent, budget;
    double timeout;
    bool identity, signing, partial, insecure, json, explain, strict, quick, tune, compare, help;
    bool misused; /* a command sets this when it fails over its usage */
} td_command_line;

typedef td_status td_command(td_command_line *line, td_error *error);
td_command td_serve_command, td_run_command, td_devices_command, td_asm_command, td_dis_command,
    td_verify_command, td_pack_command, td_sign_command, td_import_command, td_job_command,
    td_keygen_command, td_status_command, td_bench_command;

/* ---- connect.c ---- */

/* The signal that asked the program to end, once td_catch_interrupts has been called. */
extern volatile sig_atomic_t td_interrupt;
void td_catch_interrupts(void);

/* To --server, else $TENSORD_SERVER, else a private server. */
TD_MUST_USE td_status td_connect(const td_command_line *line, td_client **out, td_error *error);

/* Makes a private folder in $TMPDIR or, if its path would have over `room` bytes, in /tmp. */
TD_MUST_USE td_status td_temporary_folder(size_t room, td_text *out, td_error *error);

/* ---- modules.c ---- */

/* The bytes of a module, from a .vasm file, an .onnx file or else a .vbc or .vbca file. */
TD_MUST_USE td_status td_read_module(const char *path, td_text *out, td_error *error);

/* Fails unless -o is given, and is none of the operands. */
TD_MUST_USE td_status td_check_output(td_command_line *line, td_error *error);

/* ---- names.c ---- */

/* With no `name`, the module's only function, or else `main`. */
TD_MUST_USE td_status td_choose_function(const td_remote_module *module, const char *name,
                                         const td_remote_function **out, td_error *error);

enum { TD_STEM_BYTES = 200 }; /* leaves room for suffixes within a file name */

typedef struct td_stem {
    char text[TD_STEM_BYTES + 1];
} td_stem;

/* Its own name, or else one from its place among the results. */
td_stem td_result_name(const char *name, size_t position, size_t count);

/* Appends the path of a .npy file in the folder. `stems` remembers those given out. */
TD_MUST_USE td_status td_result_path(const char *folder, const char *name, td_table *stems,
                                     td_text *path, td_error *error);

/* ---- literal.c ---- */

/* Reads `text` as a value for the parameter. All that the item points to is in the arena. */
TD_MUST_USE td_status td_parse_argument(const char *text, const td_remote_parameter *parameter,
                                        td_arena *arena, td_item *out, td_error *error);

/* ---- report.c ---- */

void td_print_report(const td_result *result);

/* In the format of Chrome's tracing page and of Perfetto. */
TD_MUST_USE td_status td_write_trace(const td_result *result, const char *path, td_error *error);

/* ---- print.c ---- */

/* As Python would, with the middle of a large tensor left out. */
void td_print_item(const td_item *item);
void td_print_json_string(const char *text, size_t size);
void td_json_string(const char *text, size_t size, td_text *out);

#endif

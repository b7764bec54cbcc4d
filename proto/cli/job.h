/* What the files of `tensord job` share. */
#ifndef TD_CLI_JOB_H
#define TD_CLI_JOB_H

#include "proto/cli/command.h"

typedef struct td_job_desk {
    td_command_line *line;
    td_client *client;
    td_remote_module *module;
    const char *id;
    td_request *request; /* the last, to which `result` belongs */
    const td_item *result;
} td_job_desk;

#define TD_TEXT_ITEM(text) ((td_item){TD_ITEM_STR, .str = {text, strlen(text)}})
#define TD_INT_ITEM(number) ((td_item){TD_ITEM_INT, .integer = (int64_t)(number)})

/* Sends the arguments, with the job's id if there is one, and waits for `result`. */
TD_MUST_USE td_status td_job_ask(td_job_desk *desk, const char *action,
                                 const td_argument *arguments, size_t count, td_error *error);

/* Asks for the job's record, and makes that `result`. */
TD_MUST_USE td_status td_job_refresh(td_job_desk *desk, td_error *error);

/* Of a record. What is missing reads as 0 or "". */
int64_t td_record_number(const td_item *record, const char *name);
const char *td_record_text(const td_item *record, const char *name);

/* job_files.c */
TD_MUST_USE td_status td_job_submit_files(td_job_desk *desk, td_error *error);
TD_MUST_USE td_status td_job_fetch_files(td_job_desk *desk, td_error *error);

#endif

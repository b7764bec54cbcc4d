/* `tensord job`: listing, watching and ending jobs. */
#include "proto/cli/job.h"

#include "proto/cli/progress.h"
#include "runtime/base/stop.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum { SHOWN_FAILURES = 20, POLL_MICROSECONDS = 100000 };

td_status td_job_ask(td_job_desk *desk, const char *action, const td_argument *arguments,
                     size_t count, td_error *error) {
    td_argument *all = td_new(td_argument, count + 1);
    if (!all)
        return td_out_of_memory(error);
    for (size_t i = 0; i < count; i++)
        all[i] = arguments[i];
    if (desk->id)
        all[count++] = (td_argument){"id", TD_TEXT_ITEM(desk->id)};
    td_request_release(desk->request);
    td_status status =
        td_client_job(desk->client, desk->module, action, all, count, &desk->request, error);
    td_free(all);
    TD_TRY(status);
    const td_result *result;
    TD_TRY(td_request_result(desk->request, &result, error));
    desk->result = &result->value;
    return TD_OK;
}

td_status td_job_refresh(td_job_desk *desk, td_error *error) {
    TD_TRY(td_job_ask(desk, "list", NULL, 0, error));
    if (desk->result->kind != TD_ITEM_LIST || desk->result->list.count != 1)
        return td_fail(error, TD_NOT_FOUND, "you have no job \"%s\"", desk->id);
    desk->result = desk->result->list.items;
    return TD_OK;
}

static size_t length_of(const td_item *item) {
    return item->kind == TD_ITEM_LIST || item->kind == TD_ITEM_TUPLE ? item->list.count : 0;
}

static const td_item *field_of(const td_item *record, const char *name, td_item_kind kind) {
    for (size_t i = 0; i < length_of(record); i++) {
        const td_item *pair = record->list.items[i].list.items;
        if (length_of(&record->list.items[i]) == 2 && pair[0].kind == TD_ITEM_STR &&
            !strcmp(pair[0].str.data, name) && pair[1].kind == kind)
            return &pair[1];
    }
    return NULL;
}

int64_t td_record_number(const td_item *record, const char *name) {
    const td_item *field = field_of(record, name, TD_ITEM_INT);
    return field ? field->integer : 0;
}

const char *td_record_text(const td_item *record, const char *name) {
    const td_item *field = field_of(record, name, TD_ITEM_STR);
    return field ? field->str.data : "";
}

static void print_json_fields(const td_item *record) {
    for (size_t i = 0; i < length_of(record); i++) {
        if (length_of(&record->list.items[i]) != 2)
            continue;
        printf(i ? ", " : "{");
        td_print_item(&record->list.items[i].list.items[0]);
        printf(": ");
        td_print_item(&record->list.items[i].list.items[1]);
    }
}

static void print_row(const td_item *record) {
    printf("%-15s%-11s%10" PRId64 "%10" PRId64 "%8" PRId64 "%9" PRId64 "%10.1f  %s\n",
           td_record_text(record, "id"), td_record_text(record, "state"),
           td_record_number(record, "done"), td_record_number(record, "total"),
           td_record_number(record, "failed"), td_record_number(record, "priority"),
           (double)td_record_number(record, "bytes") / (1 << 20),
           td_record_text(record, "function"));
    if (*td_record_text(record, "message"))
        printf("  %s: %s\n", td_record_text(record, "error"), td_record_text(record, "message"));
}

static void print_heading(void) {
    printf("%-15s%-11s%10s%10s%8s%9s%10s  %s\n", "id", "state", "done", "total", "failed",
           "priority", "MiB", "function");
}

static td_status list(td_job_desk *desk, td_error *error) {
    TD_TRY(td_job_ask(desk, "list", NULL, 0, error));
    if (desk->line->json)
        printf("[");
    else
        print_heading();
    for (size_t i = 0; i < length_of(desk->result); i++) {
        if (desk->line->json) {
            printf(i ? ",\n  " : "\n  ");
            print_json_fields(&desk->result->list.items[i]);
            printf("}");
        } else {
            print_row(&desk->result->list.items[i]);
        }
    }
    printf("%s", desk->line->json ? "\n]\n" : "");
    return TD_OK;
}

static td_status print_failures(td_job_desk *desk, bool json, FILE *out, td_error *error) {
    for (int64_t start = 0, shown = 0;;) {
        TD_TRY(td_job_ask(desk, "failures", &(td_argument){"start", TD_INT_ITEM(start)}, 1, error));
        if (length_of(desk->result) == 0)
            return TD_OK;
        for (size_t i = 0; i < length_of(desk->result); i++, shown++) {
            const td_item *row = &desk->result->list.items[i], *f = row->list.items;
            if (length_of(row) < 4 || f[1].kind != TD_ITEM_STR || f[3].kind != TD_ITEM_STR ||
                f[0].integer < start)
                return td_fail(error, TD_PROTOCOL_ERROR,
                               "the server's list of failures is malformed");
            start = f[0].integer + 1;
            if (json) {
                printf("%s{\"index\": %" PRId64 ", \"error\": ", shown ? ", " : "", f[0].integer);
                td_print_item(&f[1]);
                printf(", \"message\": ");
                td_print_item(&f[3]);
                printf("}");
            } else if (shown < SHOWN_FAILURES) {
                fprintf(out, "item %" PRId64 " failed: %s: %s\n", f[0].integer, f[1].str.data,
                        f[3].str.data);
            } else {
                fprintf(out, "`tensord job show %s --json` lists the other failures.\n", desk->id);
                return TD_OK;
            }
        }
    }
}

static td_status show(td_job_desk *desk, td_error *error) {
    bool json = desk->line->json;
    TD_TRY(td_job_refresh(desk, error));
    if (json) {
        print_json_fields(desk->result);
        printf(", \"failures\": [");
    } else {
        print_heading();
        print_row(desk->result);
    }
    TD_TRY(print_failures(desk, json, stdout, error));
    printf("%s", json ? "]}\n" : "");
    return TD_OK;
}

static td_status follow(td_job_desk *desk, td_error *error) {
    double start = td_now();
    bool told = false;
    for (int64_t first = -1;; usleep(POLL_MICROSECONDS)) {
        TD_TRY(td_job_refresh(desk, error));
        const char *state = td_record_text(desk->result, "state");
        int64_t done = td_record_number(desk->result, "done"),
                total = td_record_number(desk->result, "total");
        bool paused = !strcmp(state, "paused");
        if (!paused && strcmp(state, "queued") != 0 && strcmp(state, "running") != 0)
            return TD_OK;
        if (desk->line->timeout && td_now() - start > desk->line->timeout)
            return td_fail(error, TD_DEADLINE_EXCEEDED, "the job is still %s", state);
        if (paused && !told) {
            td_progress_end();
            fprintf(stderr, "The job is paused: %s\n", td_record_text(desk->result, "message"));
        }
        told = paused;
        first = first < 0 ? done : first;
        double rate = (double)(done - first) / (td_now() - start);
        char text[128];
        int size = snprintf(text, sizeof text, "%" PRId64 "/%" PRId64 " %s", done, total, state);
        if (rate > 0)
            snprintf(text + size, sizeof text - (size_t)size, ", %.0f items/s, %.0f s left", rate,
                     (double)(total - done) / rate);
        td_progress_show((double)done / (double)TD_MAX(total, 1), text);
    }
}

static td_status await_end(td_job_desk *desk, td_error *error) {
    td_status status = follow(desk, error);
    td_progress_end();
    TD_TRY(status);
    const char *state = td_record_text(desk->result, "state");
    if (!strcmp(state, "cancelled"))
        return td_fail(error, TD_CANCELLED, "the job was cancelled");
    if (strcmp(state, "done") != 0)
        return td_fail(error, TD_TRAP, "the job failed: %s: %s",
                       td_record_text(desk->result, "error"),
                       td_record_text(desk->result, "message"));
    printf("%s: %" PRId64 " items done, of which %" PRId64 " failed\n", desk->id,
           td_record_number(desk->result, "done"), td_record_number(desk->result, "failed"));
    return print_failures(desk, false, stderr, error);
}

static td_status fetch(td_job_desk *desk, td_error *error) {
    if (!desk->line->partial)
        TD_TRY(await_end(desk, error));
    return td_job_fetch_files(desk, error);
}

static td_status act(td_job_desk *desk, const char *action, td_error *error) {
    if (!strcmp(action, "submit"))
        return td_job_submit_files(desk, error);
    if (!strcmp(action, "list"))
        return list(desk, error);
    desk->id = desk->line->operands.items[1];
    if (!strcmp(action, "show"))
        return show(desk, error);
    if (!strcmp(action, "wait"))
        return await_end(desk, error);
    if (!strcmp(action, "fetch"))
        return fetch(desk, error);
    return td_job_ask(desk, action, &(td_argument){"priority", TD_INT_ITEM(desk->line->priority)},
                      1, error);
}

static td_status check_usage(const td_command_line *line, td_error *error) {
    static const char *const with_id[] = {"show",   "wait",   "fetch",
                                          "cancel", "delete", "prioritize"};
    const char *action = line->operands.items[0];
    size_t count = line->operands.count - 1;
    if (!strcmp(action, "submit"))
        return count ? TD_OK : td_fail(error, TD_INVALID_ARGUMENT, "submit needs a module");
    if (!strcmp(action, "list"))
        return count ? td_fail(error, TD_INVALID_ARGUMENT, "list takes no argument") : TD_OK;
    for (size_t i = 0; i < TD_COUNT_OF(with_id); i++)
        if (!strcmp(action, with_id[i]))
            return count == 1
                       ? TD_OK
                       : td_fail(error, TD_INVALID_ARGUMENT, "%s takes one job's id", action);
    return td_fail(error, TD_INVALID_ARGUMENT, "there is no action \"%s\"", action);
}

td_status td_job_command(td_command_line *line, td_error *error) {
    line->misused = check_usage(line, error) != TD_OK;
    if (line->misused)
        return TD_INVALID_ARGUMENT;
    td_job_desk desk = {line};
    TD_TRY(td_connect(line, &desk.client, error));
    td_status status = act(&desk, line->operands.items[0], error);
    td_request_release(desk.request);
    td_remote_module_unload(desk.module);
    td_client_close(desk.client);
    return status;
}

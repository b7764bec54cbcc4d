/* `tensord bench`: runs the probes one by one, and shows how far it has got. */
#include "proto/cli/bench.h"

#include "proto/cli/progress.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { SECOND_CHANCES = 3 };
static const double POLL_SECONDS = 0.1;

typedef struct effort {
    double sampling;    /* seconds for each figure */
    double longest_run; /* a size that would take longer is left out */
} effort;

static const effort QUICK = {0.05, 0.06}, FULL = {0.5, 1};

typedef struct bench {
    const td_command_line *line;
    td_client *client;
    effort effort;
    json_t *run;
    size_t done, total, failures;
    td_error *error;
} bench;

static void show_progress(const bench *b, const char *owner, const char *doing) {
    char text[128];
    snprintf(text, sizeof text, "%.15s: %s", owner, doing);
    td_progress_show((double)b->done / (double)b->total, text);
}

static td_status ask(const bench *b, const td_probe *probe, td_measurement *out) {
    td_request *request;
    TD_TRY(td_client_measure(b->client, probe, &request, b->error));
    while (!td_interrupt && !td_request_wait(request, POLL_SECONDS))
        continue;
    td_status status = td_interrupt ? td_fail(b->error, TD_CANCELLED, "interrupted")
                                    : td_request_measurement(request, out, b->error);
    td_request_release(request);
    return status;
}

/* The rest of a run goes on after a probe that was refused or went wrong. */
static td_status note_outcome(bench *b, td_status status, json_t *object) {
    if (status == TD_CANCELLED || status == TD_CONNECTION_LOST || status == TD_PROTOCOL_ERROR)
        return status;
    bool refused = status == TD_UNSUPPORTED || status == TD_LIMIT_EXCEEDED ||
                   status == TD_PERMISSION_DENIED || status == TD_DEADLINE_EXCEEDED;
    b->failures += status != TD_OK && !refused;
    if (!object || (status != TD_OK && json_object_set_new(object, refused ? "skipped" : "failed",
                                                           json_string(b->error->message))))
        return td_out_of_memory(b->error);
    return TD_OK;
}

static td_status add_figure(bench *b, json_t *owner, const td_series *series, uint64_t size,
                            td_status status, const td_measurement *found) {
    json_t *figure = status == TD_OK
                         ? td_figure_create(series, size, found)
                         : json_pack("{ss sI}", "probe", series->probe, "size", (json_int_t)size);
    if (json_array_append_new(json_object_get(owner, "figures"), figure))
        return td_out_of_memory(b->error);
    return note_outcome(b, status, figure);
}

static td_status measure_series(bench *b, json_t *device, const td_series *series) {
    td_probe probe = {series->probe, td_json_text(device, "id"), .seconds = b->effort.sampling};
    for (int i = 0; i < series->size_count; i++) {
        probe.size = series->sizes[i];
        show_progress(b, probe.device, td_spell_row(series, probe.size).text);
        td_measurement found = {0};
        td_status status = ask(b, &probe, &found);
        TD_TRY(add_figure(b, device, series, probe.size, status, &found));
        if (status != TD_OK || i + 1 == series->size_count)
            break;
        double growth = pow((double)series->sizes[i + 1] / (double)probe.size, series->power);
        /* The first size is too small to say much about the next. */
        if (i > 0 && found.best * growth > b->effort.longest_run)
            break;
    }
    b->done++;
    return TD_OK;
}

/* A peak that real work has beaten was measured while the machine was busy. */
static td_status confirm_peak(bench *b, json_t *device, const td_series *series) {
    td_probe probe = {series->probe, td_json_text(device, "id"), .seconds = FULL.sampling};
    for (int i = 0; i < SECOND_CHANCES && td_figure_above(device, series->probe); i++) {
        td_measurement found;
        TD_TRY(ask(b, &probe, &found));
        json_t *old = td_figure_find(device, series->probe, 0);
        json_t *fresh = td_figure_create(series, 0, &found);
        bool failed = !fresh || (td_json_number(fresh, "value") > td_json_number(old, "value") &&
                                 json_object_update(old, fresh));
        json_decref(fresh);
        if (failed)
            return td_out_of_memory(b->error);
    }
    return TD_OK;
}

/* Runs a probe that changes the server, and notes under its name whether it did. */
static td_status apply(bench *b, json_t *device, const char *name, const char *doing) {
    td_probe probe = {name, td_json_text(device, "id"), .seconds = b->effort.sampling};
    show_progress(b, probe.device, doing);
    td_measurement unused;
    td_status status = ask(b, &probe, &unused);
    json_t *outcome = json_pack("{sb}", "done", status == TD_OK);
    if (json_object_set_new(device, name, outcome))
        return td_out_of_memory(b->error);
    b->done++;
    return note_outcome(b, status, outcome);
}

static td_status measure_device(bench *b, json_t *device) {
    if (b->line->tune)
        TD_TRY(apply(b, device, "tune", "searching for tile sizes"));
    for (const td_series *series = td_device_series; series->probe; series++)
        TD_TRY(measure_series(b, device, series));
    for (const td_series *series = td_device_series; series->probe; series++)
        if (series->is_peak)
            TD_TRY(confirm_peak(b, device, series));
    return apply(b, device, "costs", "costs for placement");
}

static td_status measure_connection(bench *b) {
    for (const td_series *series = td_connection_series; series->probe; series++, b->done++) {
        show_progress(b, "connection", series->label);
        td_measurement found;
        td_status status =
            td_interrupt
                ? td_fail(b->error, TD_CANCELLED, "interrupted")
                : td_measure_connection(b->client, series, b->effort.sampling, &found, b->error);
        TD_TRY(add_figure(b, json_object_get(b->run, "connection"), series, 0, status, &found));
    }
    return TD_OK;
}

/* "opencl" is short for "opencl:0", and "cpu:0" long for "cpu". */
static bool is_named(const char *id, const char *name) {
    size_t common = TD_MIN(strlen(id), strlen(name));
    const char *rest = id[common] ? id + common : name + common;
    return !strncmp(id, name, common) && (!*rest || !strcmp(rest, ":0"));
}

static td_status choose_devices(bench *b, const td_remote_devices *list) {
    const char *wanted = b->line->device ? b->line->device : "auto";
    bool all = !strcmp(wanted, "auto");
    for (size_t i = 0; i < list->count; i++) {
        const td_remote_device *device = &list->devices[i];
        bool chosen = all || is_named(device->id, wanted);
        if (chosen && !td_run_add_device(b->run, device))
            return td_out_of_memory(b->error);
    }
    bool found = json_array_size(json_object_get(b->run, "devices"));
    for (size_t i = 0; i < list->note_count && (all || !found); i++)
        fprintf(stderr, "%s\n", list->notes[i]);
    return found ? TD_OK
                 : td_fail(b->error, TD_NOT_FOUND,
                           "the server has no device %s; `tensord devices` lists those that it has",
                           wanted);
}

static td_status describe_server(bench *b) {
    td_remote_devices *list;
    td_remote_status *server;
    TD_TRY(td_client_devices(b->client, &list, b->error));
    td_status status = choose_devices(b, list);
    td_remote_devices_free(list);
    TD_TRY(status);
    TD_TRY(td_client_status(b->client, &server, b->error));
    const char *endpoint =
        td_client_server_pid(b->client) ? "private" : td_client_endpoint(b->client);
    bool failed = json_object_set_new(b->run, "server", json_string(server->server));
    /* A path need not be UTF-8, and is then left out. */
    json_object_set_new(json_object_get(b->run, "connection"), "endpoint", json_string(endpoint));
    td_remote_status_free(server);
    return failed ? td_out_of_memory(b->error) : TD_OK;
}

static size_t count_series(const td_series *series) {
    size_t count = 0;
    while (series[count].probe)
        count++;
    return count;
}

static td_status measure_all(bench *b) {
    TD_TRY(td_connect(b->line, &b->client, b->error));
    TD_TRY(describe_server(b));
    const json_t *devices = json_object_get(b->run, "devices");
    b->total = count_series(td_connection_series) +
               json_array_size(devices) * (count_series(td_device_series) + 1 + b->line->tune);
    for (size_t i = 0; i < json_array_size(devices); i++)
        TD_TRY(measure_device(b, json_array_get(devices, i)));
    return measure_connection(b);
}

static td_status present(const bench *b) {
    if (b->line->json) {
        json_dumpf(b->run, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(6));
        putchar('\n');
    } else {
        td_print_run(b->run);
    }
    fflush(stdout);
    if (b->line->html)
        TD_TRY(td_write_page(b->run, b->line->html, b->error));
    return b->failures
               ? td_fail(b->error, TD_INTERNAL_ERROR, "%zu of the probes failed", b->failures)
               : TD_OK;
}

static td_status compare(char const *const *paths, td_error *error) {
    json_t *before, *after;
    TD_TRY(td_run_read(paths[0], &before, error));
    td_status status = td_run_read(paths[1], &after, error);
    if (status == TD_OK)
        td_print_comparison(before, after);
    json_decref(before);
    json_decref(after);
    return status;
}

static const char *find_misuse(const td_command_line *line) {
    if (!line->compare)
        return line->operands.count ? "files are for --compare" : NULL;
    if (line->operands.count != 2)
        return "--compare takes two files from --json";
    return line->json || line->html || line->device || line->quick || line->tune
               ? "--compare measures nothing, and takes no other option"
               : NULL;
}

td_status td_bench_command(td_command_line *line, td_error *error) {
    const char *misuse = find_misuse(line);
    line->misused = misuse != NULL;
    if (misuse)
        return td_fail(error, TD_INVALID_ARGUMENT, "%s", misuse);
    if (line->compare)
        return compare(line->operands.items, error);
    bench b = {line, .effort = line->quick ? QUICK : FULL, .run = td_run_create(line->quick),
               .error = error};
    td_catch_interrupts();
    td_status status = b.run ? measure_all(&b) : td_out_of_memory(error);
    td_progress_end();
    if (status == TD_OK)
        status = present(&b);
    td_client_close(b.client);
    json_decref(b.run);
    return status;
}

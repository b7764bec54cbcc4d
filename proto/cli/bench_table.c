/* A run, or the difference between two, for a terminal. */
#include "proto/cli/bench.h"

#include <math.h>
#include <stdio.h>
#include <string.h>

enum { LABEL_WIDTH = 20, CELL_WIDTH = 20, COLUMNS = 4 };

/* Text from a server or a file must not steer the terminal. */
static void print_plain(const char *text) {
    for (const unsigned char *at = (const unsigned char *)text; *at; at++) {
        bool wide_control = at[0] == 0xC2 && at[1] >= 0x80 && at[1] < 0xA0;
        at += wide_control;
        putchar(wide_control || *at < ' ' || *at == 0x7F ? '?' : *at);
    }
}

static void print_device(const char *label, const json_t *device) {
    print_plain(label);
    printf("%*s", (int)(10 - TD_MIN(strlen(label), 9)), "");
    print_plain(td_json_text(device, "name"));
    printf("%s\n%10s",
           json_is_true(json_object_get(device, "software")) ? " (software, on the CPU)" : "", "");
    print_plain(td_json_text(device, "driver"));
    putchar('\n');
}

static void print_cell(const json_t *figure, td_unit unit) {
    double value = td_json_number(figure, "value");
    if (value > 0)
        printf("%13s ±%3.0f%% ", td_spell_value(value, unit).text,
               fmin(100 * td_figure_spread(figure), 999));
    else
        printf("%13s%7s", *td_json_text(figure, "failed") ? "FAILED" : "-", "");
}

static void print_rows(const td_series *series, const json_t *owners, size_t first, size_t end) {
    for (; series->probe; series++) {
        if (series->heading) {
            printf("\n%-*s", LABEL_WIDTH, series->heading);
            for (size_t i = first; i < end; i++) {
                const char *id = td_json_text(json_array_get(owners, i), "id");
                printf("%*s",
                       (int)(13 - TD_MIN(strlen(id), 13)) + (i > first ? CELL_WIDTH - 13 : 0), "");
                print_plain(id);
            }
            putchar('\n');
        }
        for (const uint64_t *size = series->sizes; size < series->sizes + series->size_count;
             size++) {
            if (!td_row_is_used(owners, series->probe, *size))
                continue;
            printf("  %-*s", LABEL_WIDTH - 2, td_spell_row(series, *size).text);
            for (size_t i = first; i < end; i++)
                print_cell(td_figure_find(json_array_get(owners, i), series->probe, *size),
                           series->unit);
            putchar('\n');
        }
    }
}

static void print_reason(const char *owner, const char *what, const json_t *outcome) {
    const char *failed = td_json_text(outcome, "failed");
    const char *reason = *failed ? failed : td_json_text(outcome, "skipped");
    if (!*reason)
        return;
    print_plain(owner);
    printf(", %s: %s", what, *failed ? "FAILED: " : "");
    print_plain(reason);
    putchar('\n');
}

static void print_reasons(const char *name, const td_series *series, const json_t *owner) {
    for (; series->probe; series++) {
        for (int i = 0; i < series->size_count; i++)
            print_reason(name, td_spell_row(series, series->sizes[i]).text,
                         td_figure_find(owner, series->probe, series->sizes[i]));
        if (series->is_peak && td_figure_above(owner, series->probe)) {
            print_plain(name);
            printf(", %s: real work beat this peak, so the machine was busy\n", series->label);
        }
    }
}

void td_print_run(const json_t *run) {
    const json_t *devices = json_object_get(run, "devices");
    json_t *connection = json_object_get(run, "connection"), *alone = json_pack("[O]", connection);
    size_t count = json_array_size(devices), recorded = 0;
    for (size_t i = 0; i < count; i++)
        print_device(td_json_text(json_array_get(devices, i), "id"), json_array_get(devices, i));
    for (size_t first = 0; first < count; first += COLUMNS)
        print_rows(td_device_series, devices, first, TD_MIN(first + COLUMNS, count));
    print_rows(td_connection_series, alone, 0, 1);
    json_decref(alone);
    puts("\nPeaks are the best sample, the rest the median; ± is half the range of the middle "
         "half.");
    for (size_t i = 0; i < count; i++) {
        const json_t *device = json_array_get(devices, i),
                     *costs = json_object_get(device, "costs");
        const char *id = td_json_text(device, "id");
        print_reasons(id, td_device_series, device);
        print_reason(id, "tuning", json_object_get(device, "tune"));
        print_reason(id, "costs for placement", costs);
        recorded += json_is_true(json_object_get(costs, "done"));
    }
    print_reasons("connection", td_connection_series, connection);
    if (recorded == count)
        puts("The device `auto` now places work by what was measured.");
}

/* ---- Two runs ---- */

static void print_change(const json_t *before, const json_t *after, td_unit unit) {
    double old = td_json_number(before, "value"), fresh = td_json_number(after, "value");
    print_cell(before, unit);
    print_cell(after, unit);
    if (old > 0 && fresh > 0) {
        double gain = unit == TD_UNIT_SECONDS ? old / fresh : fresh / old;
        double noise = fmax(td_figure_spread(before) + td_figure_spread(after), 0.02);
        printf("%7.2fx%s", gain, fabs(log(gain)) <= noise ? "" : gain > 1 ? " faster" : " slower");
    }
    putchar('\n');
}

static void print_changes(const td_series *series, const json_t *before, const json_t *after) {
    printf("%*s%13s%*s%15s\n", LABEL_WIDTH, "", "before", CELL_WIDTH, "after", "speed");
    for (; series->probe; series++) {
        for (int i = 0; i < series->size_count; i++) {
            const json_t *old = td_figure_find(before, series->probe, series->sizes[i]);
            const json_t *fresh = td_figure_find(after, series->probe, series->sizes[i]);
            if (!(old && !*td_json_text(old, "skipped")) &&
                !(fresh && !*td_json_text(fresh, "skipped")))
                continue;
            printf("  %-*s", LABEL_WIDTH - 2, td_spell_row(series, series->sizes[i]).text);
            print_change(old, fresh, series->unit);
        }
    }
}

/* Runs of one device each are compared whatever those are. */
static const json_t *find_partner(const json_t *device, const json_t *own, const json_t *others) {
    if (json_array_size(own) == 1 && json_array_size(others) == 1)
        return json_array_get(others, 0);
    for (size_t i = 0; i < json_array_size(others); i++)
        if (!strcmp(td_json_text(json_array_get(others, i), "id"), td_json_text(device, "id")))
            return json_array_get(others, i);
    return NULL;
}

static void print_unmatched(const json_t *own, const json_t *others, const char *which) {
    for (size_t i = 0; i < json_array_size(own); i++) {
        if (find_partner(json_array_get(own, i), own, others))
            continue;
        print_plain(td_json_text(json_array_get(own, i), "id"));
        printf(" is only in the %s run.\n", which);
    }
}

void td_print_comparison(const json_t *before, const json_t *after) {
    const json_t *olds = json_object_get(before, "devices");
    const json_t *news = json_object_get(after, "devices");
    for (size_t i = 0; i < json_array_size(news); i++) {
        const json_t *fresh = json_array_get(news, i), *old = find_partner(fresh, news, olds);
        if (!old)
            continue;
        print_device(td_json_text(old, "id"), old);
        if (strcmp(td_json_text(old, "name"), td_json_text(fresh, "name")) != 0 ||
            strcmp(td_json_text(old, "driver"), td_json_text(fresh, "driver")) != 0)
            print_device("after:", fresh);
        print_changes(td_device_series, old, fresh);
        putchar('\n');
    }
    puts("Connection");
    print_changes(td_connection_series, json_object_get(before, "connection"),
                  json_object_get(after, "connection"));
    puts("\nA change is called faster or slower only if it exceeds the two spreads together.");
    print_unmatched(olds, news, "first");
    print_unmatched(news, olds, "second");
}

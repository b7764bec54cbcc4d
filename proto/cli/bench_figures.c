/* Which figures a run has, and their form in JSON. */
#include "proto/cli/bench.h"
#include "runtime/base/file.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

static const char FORMAT[] = "tensord-bench";
enum { VERSION = 1, LARGEST_FILE = 16 << 20 };

#define ONCE .size_count = 1
#define SIZES(...) .size_count = TD_COUNT_OF(((int[]){__VA_ARGS__})), .sizes = {__VA_ARGS__}

const td_series td_device_series[] = {
    {"float32", "Peaks", "float32", TD_UNIT_OPERATIONS, true, ONCE},
    {"float64", NULL, "float64", TD_UNIT_OPERATIONS, true, ONCE},
    {"float16", NULL, "float16", TD_UNIT_OPERATIONS, true, ONCE},
    {"int32", NULL, "int32", TD_UNIT_OPERATIONS, true, ONCE},
    {"bandwidth", NULL, "memory bandwidth", TD_UNIT_BYTES, true, ONCE},
    {"upload", "Overheads", "host to device", TD_UNIT_BYTES, ONCE},
    {"download", NULL, "device to host", TD_UNIT_BYTES, ONCE},
    {"launch", NULL, "launch latency", TD_UNIT_SECONDS, SIZES(1)},
    {"compile", NULL, "compile time", TD_UNIT_SECONDS, ONCE},
    {"matmul", "Achieved in float32", "matmul", TD_UNIT_OPERATIONS, false, "float32", 3,
     SIZES(64, 256, 512, 1024, 2048, 4096, 8192)},
    {"convolution", NULL, "convolution", TD_UNIT_OPERATIONS, false, "float32", 2,
     SIZES(14, 56, 224, 896)},
    {"attention", NULL, "attention", TD_UNIT_OPERATIONS, false, "float32", 2,
     SIZES(128, 512, 2048, 8192)},
    {"reduction", NULL, "sums of", TD_UNIT_BYTES, false, "bandwidth", 0, SIZES(1024, 1048576)},
    {NULL},
};

const td_series td_connection_series[] = {
    {"latency", "Connection", "round trip", TD_UNIT_SECONDS, ONCE},
    {"send", NULL, "to the server", TD_UNIT_BYTES, ONCE},
    {"receive", NULL, "from the server", TD_UNIT_BYTES, ONCE},
    {NULL},
};

static const char *const unit_names[] = {
    [TD_UNIT_OPERATIONS] = "op/s", [TD_UNIT_BYTES] = "B/s", [TD_UNIT_SECONDS] = "s"};

json_t *td_run_create(bool quick) {
    char date[32];
    struct tm parts;
    strftime(date, sizeof date, "%FT%TZ", gmtime_r(&(time_t){time(NULL)}, &parts));
    return json_pack("{ss si ss sb s[] s{s[]}}", "format", FORMAT, "version", VERSION, "date", date,
                     "quick", quick, "devices", "connection", "figures");
}

json_t *td_run_add_device(json_t *run, const td_remote_device *device) {
    json_t *made = json_pack("{ss ss ss ss sb sI sI s[]}", "id", device->id, "kind", device->kind,
                             "name", device->name, "driver", device->driver, "software",
                             device->software, "compute_units", (json_int_t)device->compute_units,
                             "memory_bytes", (json_int_t)device->memory_bytes, "figures");
    return json_array_append_new(json_object_get(run, "devices"), made) ? NULL : made;
}

static double in_unit(const td_measurement *found, double seconds, td_unit unit) {
    return unit == TD_UNIT_SECONDS
               ? seconds
               : (unit == TD_UNIT_BYTES ? found->bytes : found->operations) / seconds;
}

json_t *td_figure_create(const td_series *series, uint64_t size, const td_measurement *found) {
    td_unit unit = series->unit;
    double low = in_unit(found, found->low, unit), high = in_unit(found, found->high, unit);
    return json_pack("{ss sI ss sf sf sf sf sI sf sf}", "probe", series->probe, "size",
                     (json_int_t)size, "unit", unit_names[unit], "value",
                     in_unit(found, series->is_peak ? found->best : found->median, unit), "low",
                     fmin(low, high), "median", in_unit(found, found->median, unit), "high",
                     fmax(low, high), "samples", (json_int_t)found->samples, "operations",
                     found->operations, "bytes", found->bytes);
}

static td_status check_run(const json_t *run, const char *path, td_error *error) {
    if (strcmp(td_json_text(run, "format"), FORMAT) != 0 ||
        !json_is_number(json_object_get(run, "version")))
        return td_fail(error, TD_INVALID_ARGUMENT, "%s is not from `tensord bench --json`", path);
    if (td_json_number(run, "version") > VERSION)
        return td_fail(error, TD_UNSUPPORTED, "%s has version %.0f, and needs a newer tensord",
                       path, td_json_number(run, "version"));
    const json_t *devices = json_object_get(run, "devices");
    bool sound = json_is_array(devices);
    for (size_t i = 0; sound && i < json_array_size(devices); i++)
        sound = *td_json_text(json_array_get(devices, i), "id") &&
                json_is_array(json_object_get(json_array_get(devices, i), "figures"));
    return sound ? TD_OK
                 : td_fail(error, TD_INVALID_ARGUMENT,
                           "%s is damaged: it needs \"devices\", each with \"id\" and \"figures\"",
                           path);
}

td_status td_run_read(const char *path, json_t **out, td_error *error) {
    static const char byte_order_mark[] = "\xEF\xBB\xBF";
    td_text text = {0};
    json_error_t problem;
    *out = NULL;
    td_status status = td_file_read(path, LARGEST_FILE, &text, error);
    if (status == TD_OK) {
        const char *data = text.data ? text.data : "";
        size_t skipped = strncmp(data, byte_order_mark, 3) ? 0 : 3;
        *out = json_loadb(data + skipped, text.size - skipped, 0, &problem);
        status = *out ? check_run(*out, path, error)
                      : td_fail(error, TD_INVALID_ARGUMENT, "%s:%d: this is not JSON: %s", path,
                                problem.line, problem.text);
    }
    td_text_free(&text);
    if (status != TD_OK) {
        json_decref(*out);
        *out = NULL;
    }
    return status;
}

const char *td_json_text(const json_t *object, const char *key) {
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : "";
}

double td_json_number(const json_t *object, const char *key) {
    return json_number_value(json_object_get(object, key));
}

json_t *td_figure_find(const json_t *owner, const char *probe, uint64_t size) {
    const json_t *figures = json_object_get(owner, "figures");
    for (size_t i = 0; i < json_array_size(figures); i++) {
        json_t *figure = json_array_get(figures, i);
        if (!strcmp(td_json_text(figure, "probe"), probe) &&
            td_json_number(figure, "size") == (double)size)
            return figure;
    }
    return NULL;
}

double td_figure_spread(const json_t *figure) {
    double median = td_json_number(figure, "median");
    return median > 0
               ? (td_json_number(figure, "high") - td_json_number(figure, "low")) / 2 / median
               : 0;
}

const json_t *td_figure_above(const json_t *device, const char *peak) {
    const json_t *highest = NULL;
    double most = td_json_number(td_figure_find(device, peak, 0), "value");
    for (const td_series *series = td_device_series; most > 0 && series->probe; series++) {
        for (int i = 0; series->bound && !strcmp(series->bound, peak) && i < series->size_count;
             i++) {
            const json_t *figure = td_figure_find(device, series->probe, series->sizes[i]);
            if (td_json_number(figure, "value") > most) {
                most = td_json_number(figure, "value");
                highest = figure;
            }
        }
    }
    return highest;
}

bool td_row_is_used(const json_t *owners, const char *probe, uint64_t size) {
    for (size_t i = 0; i < json_array_size(owners); i++)
        if (td_figure_find(json_array_get(owners, i), probe, size))
            return true;
    return false;
}

td_phrase td_spell_row(const td_series *series, uint64_t size) {
    td_phrase out;
    if (series->size_count > 1)
        snprintf(out.text, sizeof out.text, "%s %" PRIu64, series->label, size);
    else
        snprintf(out.text, sizeof out.text, "%s", series->label);
    return out;
}

td_phrase td_spell_value(double value, td_unit unit) {
    static const char *const prefixes[] = {"n", "u", "m", "", "k", "M", "G", "T", "P"};
    size_t step = 0;
    for (value *= 1e9; value >= 999.5 && step + 1 < TD_COUNT_OF(prefixes); step++)
        value /= 1000;
    td_phrase out;
    snprintf(out.text, sizeof out.text, "%.3g %s%s", value, prefixes[step], unit_names[unit]);
    return out;
}

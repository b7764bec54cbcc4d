/* A run as one web page, which loads nothing and runs no script. */
#include "proto/cli/bench.h"
#include "runtime/base/file.h"

#include <math.h>

static const char HEAD[] =
    "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n"
    "<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n"
    "<meta http-equiv=\"Content-Security-Policy\" "
    "content=\"default-src 'none'; style-src 'unsafe-inline'\">\n"
    "<title>tensord bench</title>\n<style>\n"
    ":root { color-scheme: light dark; --faint: #8884; --quiet: #777 }\n"
    "body { font: 15px/1.4 system-ui, sans-serif; max-width: 62em; margin: 2em auto; "
    "padding: 0 1em }\n"
    "h1 { margin-bottom: 0 } h2 { margin: 1.5em 0 .3em } p, small { color: var(--quiet) }\n"
    ".d0 { --own: #2f7ed8 } .d1 { --own: #e07b00 } .d2 { --own: #1a9e77 }\n"
    ".d3 { --own: #c750a0 } .d4 { --own: #8a6fd1 } .d5 { --own: #a08a1e }\n"
    ".devices { display: flex; flex-wrap: wrap; gap: 1em }\n"
    ".devices div { flex: 1 1 14em; border-top: 4px solid var(--own); padding-top: .4em; "
    "overflow-wrap: anywhere }\n"
    "mark { background: var(--faint); color: inherit; border-radius: .3em; padding: 0 .4em; "
    "font-size: 85% }\n"
    ".wide { overflow-x: auto } table { border-collapse: collapse; width: 100% }\n"
    "th, td { text-align: left; padding: .3em 1.2em .3em 0; white-space: nowrap; "
    "font-variant-numeric: tabular-nums }\n"
    "th[scope=row] { font-weight: normal; width: 11em }\n"
    "th[scope=col] { color: var(--own); padding-top: 1em; border-bottom: 1px solid var(--faint) }\n"
    "td { width: 15em } td:only-of-type { width: auto }\n"
    "td i { display: block; height: 4px; background: var(--own) }\n"
    "td.none { white-space: normal }\n"
    "svg { width: 100%; font-size: 13px } svg text { fill: currentColor }\n"
    "svg .grid { stroke: var(--faint) } svg .roof { fill: none; stroke: var(--own); "
    "stroke-width: 2.5 }\n"
    "svg .point { fill: var(--own, currentColor); fill-opacity: .75 } "
    "svg .name { fill: var(--own); font-weight: bold }\n"
    "</style>\n</head>\n<body>\n<h1>tensord bench</h1>\n";

void td_html_escape(const char *text, td_text *out) {
    for (const unsigned char *at = (const unsigned char *)text; *at; at++) {
        if (*at == '<' || *at == '>' || *at == '&' || *at == '"' || *at == '\'')
            td_text_print(out, "&#%d;", *at);
        else
            td_text_append(out, *at < ' ' ? (const void *)" " : at, 1);
    }
}

static void add_field(td_text *out, const char *before, const json_t *object, const char *key) {
    td_text_print(out, "%s", before);
    td_html_escape(td_json_text(object, key), out);
}

static void add_devices(td_text *out, const json_t *devices) {
    td_text_print(out, "<div class=\"devices\">\n");
    for (size_t i = 0; i < json_array_size(devices); i++) {
        const json_t *device = json_array_get(devices, i);
        td_text_print(out, "<div class=\"d%zu\">", i % TD_PAGE_COLOURS);
        add_field(out, "<b>", device, "id");
        td_text_print(out, "</b>%s",
                      json_is_true(json_object_get(device, "software"))
                          ? " <mark>software, on the CPU</mark>"
                          : "");
        add_field(out, "<br>", device, "name");
        add_field(out, "<br><small>", device, "driver");
        td_text_print(out, "; %.0f compute units, %.1f GiB</small></div>\n",
                      td_json_number(device, "compute_units"),
                      td_json_number(device, "memory_bytes") / (1 << 30));
    }
    td_text_print(out, "</div>\n");
}

static void add_row(td_text *out, const td_series *series, uint64_t size, const json_t *owners) {
    size_t count = json_array_size(owners);
    double most = 0;
    for (size_t i = 0; i < count; i++)
        most = fmax(most,
                    td_json_number(td_figure_find(json_array_get(owners, i), series->probe, size),
                                   "value"));
    td_text_print(out, "<tr><th scope=\"row\">%s</th>", td_spell_row(series, size).text);
    for (size_t i = 0; i < count; i++) {
        const json_t *figure = td_figure_find(json_array_get(owners, i), series->probe, size);
        double value = td_json_number(figure, "value");
        if (!(value > 0)) {
            bool failed = *td_json_text(figure, "failed");
            add_field(out,
                      failed ? "<td class=\"none\"><b>Failed</b> <small>"
                             : "<td class=\"none\"><small>",
                      figure, failed ? "failed" : "skipped");
            td_text_print(out, "%s</small></td>", figure ? "" : "too long to run");
            continue;
        }
        td_text_print(out, "<td class=\"d%zu\">%s <small>±%.0f%%</small>", i % TD_PAGE_COLOURS,
                      td_spell_value(value, series->unit).text, 100 * td_figure_spread(figure));
        if (count > 1)
            td_text_print(out, "<i style=\"width: %.1f%%\"></i>", fmax(100 * value / most, 0.5));
        td_text_print(out, "</td>");
    }
    td_text_print(out, "</tr>\n");
}

static void add_table(td_text *out, const td_series *series, const json_t *owners) {
    td_text_print(out, "<div class=\"wide\"><table>\n");
    for (; series->probe; series++) {
        if (series->heading) {
            td_text_print(out, "<tr><th scope=\"col\">%s</th>", series->heading);
            for (size_t i = 0; i < json_array_size(owners); i++) {
                td_text_print(out, "<th scope=\"col\" class=\"d%zu\">", i % TD_PAGE_COLOURS);
                add_field(out, "", json_array_get(owners, i), "id");
                td_text_print(out, "</th>");
            }
            td_text_print(out, "</tr>\n");
        }
        for (int i = 0; i < series->size_count; i++)
            if (td_row_is_used(owners, series->probe, series->sizes[i]))
                add_row(out, series, series->sizes[i], owners);
    }
    td_text_print(out, "</table></div>\n");
}

td_status td_write_page(const json_t *run, const char *path, td_error *error) {
    const json_t *devices = json_object_get(run, "devices");
    json_t *connection = json_object_get(run, "connection"), *alone = json_pack("[O]", connection);
    td_text page = {.failed = !alone};
    td_text_print(&page, "%s", HEAD);
    add_field(&page, "<p>", run, "server");
    add_field(&page, " (", connection, "endpoint");
    add_field(&page, "), ", run, "date");
    td_text_print(&page, "%s</p>\n", json_is_true(json_object_get(run, "quick")) ? ", quick" : "");
    add_devices(&page, devices);
    td_text_print(&page, "<h2>Roofline</h2>\n<p>Each line is the most that a device's memory and "
                         "float32 arithmetic allow, though work that fits a cache may pass "
                         "the slope. Point at a mark for its figure.</p>\n");
    td_draw_roofline(devices, &page);
    td_text_print(&page,
                  "<h2>Figures</h2>\n<p>Peaks are the best sample, the rest the median; ± is "
                  "half the range of the middle half. Bars compare along a row.</p>\n");
    add_table(&page, td_device_series, devices);
    add_table(&page, td_connection_series, alone);
    td_text_print(&page, "</body>\n</html>\n");
    td_status status = td_text_check(&page, error);
    if (status == TD_OK)
        status = td_file_write(path, td_text_bytes(&page), error);
    td_text_free(&page);
    json_decref(alone);
    return status;
}

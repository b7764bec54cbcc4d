/* The roofline plot: speed against operations for each byte, both on logarithmic axes. */
#include "proto/cli/bench.h"

#include <math.h>

enum { WIDTH = 900, HEIGHT = 480, LEFT = 84, RIGHT = 815, TOP = 40, BOTTOM = 430, LINE = 15 };
enum { FIRST_X = -1, LAST_X = 4 }; /* powers of ten */

/* Paths round a mark's centre, for each series of achieved work in turn. */
static const char *const marks[] = {"m-5 0a5 5 0 1 0 10 0a5 5 0 1 0-10 0", "m-4.5-4.5h9v9h-9z",
                                    "m0-6l6 10h-12z", "m0-6l6 6l-6 6l-6-6z"};

typedef struct plot {
    td_text *out;
    int first_y, last_y; /* powers of ten */
} plot;

static double x_of(double intensity) {
    return LEFT + (log10(intensity) - FIRST_X) / (LAST_X - FIRST_X) * (RIGHT - LEFT);
}

static double y_of(const plot *p, double rate) {
    return BOTTOM - (log10(rate) - p->first_y) / (p->last_y - p->first_y) * (BOTTOM - TOP);
}

static double peak_of(const json_t *device, const char *probe) {
    return td_json_number(td_figure_find(device, probe, 0), "value");
}

/* Operations a second, also of a figure that is given in bytes. 0 if it has none. */
static double rate_of(const json_t *figure, td_unit unit) {
    double bytes = td_json_number(figure, "bytes"), value = td_json_number(figure, "value");
    if (!(bytes > 0))
        return 0;
    return unit == TD_UNIT_BYTES ? value * td_json_number(figure, "operations") / bytes : value;
}

static void include_rate(double rate, double *least, double *most) {
    if (rate > 0 && isfinite(rate)) {
        *least = fmin(*least, rate);
        *most = fmax(*most, rate);
    }
}

static plot fit(const json_t *devices, td_text *out) {
    double least = 1e9, most = 1e10;
    for (size_t d = 0; d < json_array_size(devices); d++) {
        const json_t *device = json_array_get(devices, d);
        include_rate(peak_of(device, "float32"), &least, &most);
        include_rate(peak_of(device, "bandwidth") * pow(10, FIRST_X), &least, &most);
        for (const td_series *s = td_device_series; s->probe; s++)
            for (int i = 0; s->bound && i < s->size_count; i++)
                include_rate(rate_of(td_figure_find(device, s->probe, s->sizes[i]), s->unit),
                             &least, &most);
    }
    return (plot){out, (int)floor(log10(least)), (int)ceil(log10(most))};
}

static void draw_axes(const plot *p) {
    for (int power = FIRST_X; power <= LAST_X; power++) {
        double x = x_of(pow(10, power));
        td_text_print(p->out,
                      "<path class=\"grid\" d=\"M%.1f %dV%d\"/>"
                      "<text x=\"%.1f\" y=\"%d\" text-anchor=\"middle\">%g</text>\n",
                      x, TOP, BOTTOM, x, BOTTOM + 18, pow(10, power));
    }
    for (int power = p->first_y; power <= p->last_y; power++) {
        double y = y_of(p, pow(10, power));
        td_text_print(p->out,
                      "<path class=\"grid\" d=\"M%d %.1fH%d\"/>"
                      "<text x=\"%d\" y=\"%.1f\" text-anchor=\"end\">%s</text>\n",
                      LEFT, y, RIGHT, LEFT - 6, y + 4,
                      td_spell_value(pow(10, power), TD_UNIT_OPERATIONS).text);
    }
    td_text_print(p->out,
                  "<text x=\"%d\" y=\"%d\" text-anchor=\"middle\">operations for each byte of "
                  "inputs and results</text>\n",
                  (LEFT + RIGHT) / 2, HEIGHT - 8);
    size_t mark = 0;
    for (const td_series *s = td_device_series; s->probe; s++) {
        if (!s->bound)
            continue;
        size_t x = LEFT + 6 + 130 * mark;
        td_text_print(p->out,
                      "<path class=\"point\" d=\"M%zu 16%s\"/><text x=\"%zu\" y=\"20\">%s</text>\n",
                      x, marks[mark++ % TD_COUNT_OF(marks)], x + 12, s->probe);
    }
}

/* Beside its roof, but below the names of faster devices. */
static double name_height(const plot *p, const json_t *devices, size_t index) {
    double own = peak_of(json_array_get(devices, index), "float32"), y = y_of(p, own);
    for (size_t i = 0; i < json_array_size(devices); i++) {
        double other = peak_of(json_array_get(devices, i), "float32");
        if (!(other > own || (other == own && i < index)))
            continue;
        size_t between = 0;
        for (size_t j = 0; j < json_array_size(devices); j++) {
            double third = peak_of(json_array_get(devices, j), "float32");
            between += third > own && third < other;
        }
        y = fmax(y, y_of(p, other) + LINE * (double)(between + 1));
    }
    return y + 4;
}

static void draw_roof(const plot *p, const json_t *devices, size_t index) {
    const json_t *device = json_array_get(devices, index);
    double peak = peak_of(device, "float32"), bandwidth = peak_of(device, "bandwidth");
    if (!(peak > 0 && bandwidth > 0))
        return;
    double first = pow(10, FIRST_X), ridge = fmin(fmax(peak / bandwidth, first), pow(10, LAST_X));
    td_text_print(p->out,
                  "<path class=\"roof\" d=\"M%d %.1fL%.1f %.1fH%d\"/>"
                  "<text class=\"name\" x=\"%d\" y=\"%.1f\">",
                  LEFT, y_of(p, fmin(bandwidth * first, peak)), x_of(ridge), y_of(p, peak), RIGHT,
                  RIGHT + 6, name_height(p, devices, index));
    td_html_escape(td_json_text(device, "id"), p->out);
    td_text_print(p->out, "</text>\n");
}

static void draw_points(const plot *p, const json_t *device) {
    size_t mark = 0;
    for (const td_series *s = td_device_series; s->probe; mark += s->bound != NULL, s++) {
        for (int i = 0; s->bound && i < s->size_count; i++) {
            const json_t *figure = td_figure_find(device, s->probe, s->sizes[i]);
            double rate = rate_of(figure, s->unit);
            if (!(rate > 0))
                continue;
            td_text_print(
                p->out, "<path class=\"point\" d=\"M%.1f %.1f%s\"><title>",
                x_of(td_json_number(figure, "operations") / td_json_number(figure, "bytes")),
                y_of(p, rate), marks[mark % TD_COUNT_OF(marks)]);
            td_html_escape(td_json_text(device, "id"), p->out);
            td_text_print(p->out, ", %s: %s</title></path>\n", td_spell_row(s, s->sizes[i]).text,
                          td_spell_value(td_json_number(figure, "value"), s->unit).text);
        }
    }
}

void td_draw_roofline(const json_t *devices, td_text *out) {
    plot p = fit(devices, out);
    td_text_print(out, "<svg viewBox=\"0 0 %d %d\" role=\"img\" aria-label=\"Roofline plot\">\n",
                  WIDTH, HEIGHT);
    draw_axes(&p);
    for (size_t i = 0; i < json_array_size(devices); i++) {
        td_text_print(out, "<g class=\"d%zu\">\n", i % TD_PAGE_COLOURS);
        draw_roof(&p, devices, i);
        draw_points(&p, json_array_get(devices, i));
        td_text_print(out, "</g>\n");
    }
    td_text_print(out, "</svg>\n");
}

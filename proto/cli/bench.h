/* What the files of `tensord bench` share. A run is held as the JSON that docs/bench.md describes,
 * whether it is fresh or was saved. */
#ifndef TD_CLI_BENCH_H
#define TD_CLI_BENCH_H

#include "proto/cli/command.h"

#include <jansson.h>

typedef enum td_unit { TD_UNIT_OPERATIONS, TD_UNIT_BYTES, TD_UNIT_SECONDS } td_unit;

/* A probe, and the sizes that it is run at. */
typedef struct td_series {
    const char *probe;
    const char *heading; /* if a group starts here */
    const char *label;
    td_unit unit;
    bool is_peak;      /* its figure is the best sample, not the median */
    const char *bound; /* the probe whose figure it cannot exceed */
    int power;         /* of the size, with which its time grows */
    int size_count;
    uint64_t sizes[7];
} td_series;

/* ---- bench_figures.c ---- */

/* Each ends with a NULL probe. */
extern const td_series td_device_series[], td_connection_series[];

/* These three give NULL without memory. `figures` and `devices` start empty. */
json_t *td_run_create(bool quick);
json_t *td_run_add_device(json_t *run, const td_remote_device *device);
json_t *td_figure_create(const td_series *series, uint64_t size, const td_measurement *found);

/* Checks the file's format and version. */
TD_MUST_USE td_status td_run_read(const char *path, json_t **out, td_error *error);

/* Of a device or of the connection, or NULL. All of these accept NULL. */
json_t *td_figure_find(const json_t *owner, const char *probe, uint64_t size);
const char *td_json_text(const json_t *object, const char *key); /* "" if there is none */
double td_json_number(const json_t *object, const char *key);    /* 0 if there is none */

/* Half the distance between the quartiles, as a share of the median. */
double td_figure_spread(const json_t *figure);

/* The highest figure of `device` that exceeds what the probe `peak` found, or NULL. */
const json_t *td_figure_above(const json_t *device, const char *peak);

typedef struct td_phrase {
    char text[48];
} td_phrase;

td_phrase td_spell_row(const td_series *series, uint64_t size); /* "matmul 512" */
td_phrase td_spell_value(double value, td_unit unit);           /* "12.3 GB/s" */

/* Whether any of an array of devices has a figure, or a reason for having none. */
bool td_row_is_used(const json_t *owners, const char *probe, uint64_t size);

/* ---- bench_connection.c ---- */

TD_MUST_USE td_status td_measure_connection(td_client *client, const td_series *series,
                                            double seconds, td_measurement *out, td_error *error);

/* ---- bench_table.c ---- */

void td_print_run(const json_t *run);
void td_print_comparison(const json_t *before, const json_t *after);

/* ---- bench_page.c, bench_roofline.c ---- */

TD_MUST_USE td_status td_write_page(const json_t *run, const char *path, td_error *error);
void td_html_escape(const char *text, td_text *out);

/* Appends an SVG element. Device i has the class `d<i % TD_PAGE_COLOURS>`. */
enum { TD_PAGE_COLOURS = 6 };
void td_draw_roofline(const json_t *devices, td_text *out);

#endif

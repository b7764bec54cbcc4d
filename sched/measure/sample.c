/* Samples and their quartiles. */
#include "sched/measure/sample.h"

#include <math.h>
#include <stdlib.h>

enum { FEWEST_SAMPLES = 2, MOST_SAMPLES = 256 };
static const double SHORTEST_SAMPLE = 1e-3;

static td_status take_one(td_trial *trial, void *context, double length, const td_stop *stop,
                          double *out, td_error *error) {
    double start = td_now(), elapsed, timed = 0, runs = 0;
    do {
        double seconds = 0;
        TD_TRY(td_stop_check(stop, error));
        TD_TRY(trial(context, &seconds, error));
        timed += seconds;
        runs++;
        elapsed = td_now() - start;
    } while (elapsed < length);
    *out = (timed > 0 ? timed : elapsed) / runs;
    return TD_OK;
}

static int compare(const void *a, const void *b) {
    double x = *(const double *)a, y = *(const double *)b;
    return (x > y) - (x < y);
}

static double quantile(const double *sorted, size_t count, double share) {
    double place = share * (double)(count - 1);
    size_t below = (size_t)place;
    return sorted[below] + (place - (double)below) * (sorted[below + 1] - sorted[below]);
}

td_status td_take_samples(td_trial *trial, void *context, double seconds, const td_stop *stop,
                          td_measurement *out, td_error *error) {
    double times[MOST_SAMPLES], end = td_now() + seconds;
    double length = fmax(SHORTEST_SAMPLE, seconds / MOST_SAMPLES);
    size_t count = 0;
    while (count < FEWEST_SAMPLES || (count < MOST_SAMPLES && td_now() < end))
        TD_TRY(take_one(trial, context, length, stop, &times[count++], error));
    qsort(times, count, sizeof *times, compare);
    out->samples = count;
    out->best = times[0];
    out->low = quantile(times, count, 0.25);
    out->median = quantile(times, count, 0.5);
    out->high = quantile(times, count, 0.75);
    return TD_OK;
}

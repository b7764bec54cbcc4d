/* Candidates take turns, so that a change in the device's clock or load meets them all. */
#include "kernels/gpu/tuning/race.h"

#include "kernels/gpu/tuning/samples.h"

#include <math.h>

enum { FIRST_ROUNDS = 3, LEAST_ROUNDS = 7, MOST_ROUNDS = 50 };
#define TIMING_SECONDS 0.5
#define HUNG_SECONDS 60.0
#define CLEAR_GAIN 1.05
/* Every candidate runs in the first rounds. After them, only the default and those that are within
 * this factor of the best. */
#define HOPELESS 2.0

/* All that is lost with the driver's process. */
typedef struct track {
    td_race *race;
    td_gpu *twin;
    td_sample samples[TD_SAMPLE_COUNT];
    td_program *programs[TD_MAX_CANDIDATES]; /* of the timed sample */
    bool crashed;                            /* by a candidate, which is now discarded */
    td_error *error;
} track;

static td_status proceed(const track *t, size_t checked) {
    const td_race *race = t->race;
    if (race->proceed && !race->proceed(race->context, checked))
        return td_fail(t->error, TD_CANCELLED, "the search gave way to a call");
    return td_stop_check(race->stop, t->error);
}

/* Discards the candidate if `status` is its fault. Fails if the race cannot go on as it is. */
static td_status judge(track *t, size_t candidate, td_status status) {
    if (status == TD_OK || status == TD_LIMIT_EXCEEDED)
        return status;
    t->race->seconds[candidate] = INFINITY;
    t->crashed = td_driver_lost(t->twin->driver);
    return t->crashed ? status : TD_OK;
}

static td_status check(track *t, size_t candidate, int number) {
    td_program *program;
    t->twin->tiles[t->race->shape] = t->race->tiles[candidate];
    td_status status = td_sample_prepare(&t->samples[number], &program, t->error);
    /* A kernel may be too large for the driver. */
    if (status == TD_LIMIT_EXCEEDED && number != TD_TIMED_SAMPLE)
        return TD_UNSUPPORTED;
    TD_TRY(status);
    td_stop hung = {.deadline = td_now() + HUNG_SECONDS};
    status = td_sample_check(&t->samples[number], program, &hung, t->error);
    if (number == TD_TIMED_SAMPLE)
        t->programs[candidate] = program;
    else
        td_gpu_discard(&t->twin->device, program);
    return status;
}

static td_status time_once(track *t, size_t candidate) {
    double seconds = 0, start = td_now(), *least = &t->race->seconds[candidate];
    td_stop hung = {.deadline = start + HUNG_SECONDS};
    td_run run = {t->samples[TD_TIMED_SAMPLE].slots, &hung, &seconds};
    TD_TRY(td_gpu_run(&t->twin->device, t->programs[candidate], &run, t->error));
    *least = fmin(*least, seconds > 0 ? seconds : td_now() - start);
    return TD_OK;
}

static size_t fastest(const td_race *race) {
    size_t best = 0;
    for (size_t i = 1; i < race->count; i++)
        best = race->seconds[i] < race->seconds[best] ? i : best;
    return best;
}

static td_status run_race(track *t) {
    td_race *race = t->race;
    for (int number = 0; number < TD_SAMPLE_COUNT; number++)
        TD_TRY(td_sample_create(t->twin, race->shape, number, &t->samples[number], t->error));
    for (size_t i = 0; i < race->count; i++)
        for (int number = TD_SAMPLE_COUNT - 1; number >= 0 && !isinf(race->seconds[i]); number--) {
            TD_TRY(proceed(t, i));
            TD_TRY(judge(t, i, check(t, i, number)));
        }
    double end = td_now() + TIMING_SECONDS;
    for (int round = 0; round < (td_now() < end ? MOST_ROUNDS : LEAST_ROUNDS); round++)
        for (size_t i = 0; i < race->count; i++) {
            TD_TRY(proceed(t, race->count));
            if (!isinf(race->seconds[i]) &&
                (round < FIRST_ROUNDS || i == 0 ||
                 race->seconds[i] < HOPELESS * race->seconds[fastest(race)]))
                TD_TRY(judge(t, i, time_once(t, i)));
        }
    return TD_OK;
}

td_status td_race_hold(const td_gpu *gpu, td_race *race, td_error *error) {
    for (size_t i = 0; i < race->count; i++)
        race->seconds[i] = HUNG_SECONDS;
    for (;;) {
        track t = {.race = race, .error = error};
        TD_TRY(proceed(&t, 0));
        TD_TRY(td_gpu_open_twin(gpu, &t.twin, error));
        td_status status = run_race(&t);
        for (size_t i = 0; i < race->count; i++)
            td_gpu_discard(&t.twin->device, t.programs[i]);
        for (int number = 0; number < TD_SAMPLE_COUNT; number++)
            td_sample_free(&t.samples[number]);
        td_device_close(&t.twin->device);
        if (!t.crashed)
            return status;
    }
}

size_t td_race_winner(const td_race *race) {
    size_t best = fastest(race);
    return race->seconds[best] * CLEAR_GAIN < race->seconds[0] ? best : 0;
}

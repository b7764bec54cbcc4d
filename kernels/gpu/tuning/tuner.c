/* The thread that searches an idle device starts with the first class that needs it, and sleeps
 * for good once none is left. */
#include "kernels/gpu/tuning/tuner.h"

#include "kernels/gpu/tuning/race.h"
#include "kernels/gpu/tuning/winners.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

/* The device must have been idle this long. Each interruption doubles it, up to the second. */
#define FIRST_PATIENCE_SECONDS 2.0
#define LAST_PATIENCE_SECONDS 600.0

typedef enum mode { WHEN_IDLE, WHEN_ASKED, NEVER } mode;

struct td_tuner {
    td_gpu *gpu;
    mode mode;
    td_stop closing;
    atomic_uint settled;  /* the classes that have a winner */
    atomic_int requests;  /* searches that were asked for and have not ended */
    double started;       /* the thread's present race */
    pthread_mutex_t disk; /* so that two searches do not undo each other's lines */
    pthread_mutex_t lock; /* guards what follows */
    pthread_cond_t changed;
    unsigned wanted, failed;
    bool has_thread;
    pthread_t thread;
};

static td_status read_mode(const td_gpu *gpu, mode *out, td_error *error) {
    static const char *const names[] = {
        [WHEN_IDLE] = "idle", [WHEN_ASKED] = "asked", [NEVER] = "off"};
    const char *text = getenv("TENSORD_GPU_TUNING");
    /* A software device is never idle as long as the cpu has work. */
    *out = gpu->device.info.software ? WHEN_ASKED : WHEN_IDLE;
    if (!text || !*text)
        return TD_OK;
    for (*out = 0; *out < TD_COUNT_OF(names); ++*out)
        if (!strcmp(text, names[*out]))
            return TD_OK;
    return td_fail(error, TD_INVALID_ARGUMENT,
                   "TENSORD_GPU_TUNING is '%s', but must be 'idle', 'asked' or 'off'", text);
}

td_status td_tuner_open(td_gpu *gpu, td_error *error) {
    mode chosen;
    TD_TRY(read_mode(gpu, &chosen, error));
    td_tuner *tuner = gpu->tuner = td_new(td_tuner, 1);
    if (!tuner)
        return td_out_of_memory(error);
    tuner->gpu = gpu;
    tuner->mode = chosen;
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(&tuner->changed, &attributes);
    pthread_condattr_destroy(&attributes);
    td_winners winners = chosen == NEVER ? (td_winners){0} : td_winners_load(gpu);
    tuner->settled = winners.known;
    for (td_shape_class shape = 0; shape < TD_SHAPE_CLASS_COUNT; shape++)
        if (winners.known >> shape & 1)
            gpu->tiles[shape] = winners.tiles[shape];
    return TD_OK;
}

void td_tuner_close(td_tuner *tuner) {
    if (!tuner)
        return;
    pthread_mutex_lock(&tuner->lock);
    tuner->closing.cancelled = true;
    pthread_cond_signal(&tuner->changed);
    pthread_mutex_unlock(&tuner->lock);
    if (tuner->has_thread)
        pthread_join(tuner->thread, NULL);
    pthread_cond_destroy(&tuner->changed);
    td_free(tuner);
}

static void summarise(const td_race *race, size_t winner, td_text *out) {
    size_t discarded = 0;
    for (size_t i = 0; i < race->count; i++)
        discarded += isinf(race->seconds[i]) != 0;
    td_tile tile = race->tiles[winner];
    td_text_print(out, "%s: ", td_shape_class_name(race->shape));
    if (race->shape == TD_SHAPE_MAP)
        td_text_print(out, "groups of %d", tile.group);
    else
        td_text_print(out, "%s", td_tile_spell(tile).text);
    if (winner == 0)
        td_text_print(out, ", the default");
    else if (!isinf(race->seconds[0]))
        td_text_print(out, ", %.2f times as fast as the default",
                      race->seconds[0] / race->seconds[winner]);
    td_text_print(out, " (%zu tried, %zu discarded%s)\n", race->count, discarded,
                  isinf(race->seconds[0]) ? ", the default among them" : "");
}

/* The winner serves this process even if it cannot be stored, which is then the failure. */
static td_status settle(td_tuner *tuner, td_race *race, td_text *summary, td_error *error) {
    if (race->count > 1)
        TD_TRY(td_race_hold(tuner->gpu, race, error));
    size_t winner = td_race_winner(race);
    tuner->gpu->tiles[race->shape] = race->tiles[winner];
    tuner->settled |= 1u << race->shape;
    if (summary && race->count > 1)
        summarise(race, winner, summary);
    pthread_mutex_lock(&tuner->disk);
    td_status status = td_winners_store(tuner->gpu, race->shape, race->tiles[winner], error);
    pthread_mutex_unlock(&tuner->disk);
    return status;
}

static double idle_seconds(td_tuner *tuner) {
    return tuner->requests ? 0 : td_driver_idle_seconds(tuner->gpu->driver);
}

static bool is_undisturbed(void *context, size_t checked) {
    (void)checked;
    td_tuner *tuner = context;
    double elapsed = td_now() - tuner->started;
    return idle_seconds(tuner) > elapsed;
}

static void doze(td_tuner *tuner, double seconds) {
    double end = td_now() + seconds;
    struct timespec until = {(time_t)end, (long)((end - floor(end)) * 1e9)};
    pthread_cond_timedwait(&tuner->changed, &tuner->lock, &until);
}

static void *search_when_idle(void *context) {
    td_tuner *tuner = context;
    double patience = FIRST_PATIENCE_SECONDS;
    pthread_mutex_lock(&tuner->lock);
    while (!tuner->closing.cancelled && !td_driver_lost(tuner->gpu->driver)) {
        unsigned left = tuner->wanted & ~tuner->settled & ~tuner->failed;
        double idle = idle_seconds(tuner);
        if (!left) {
            pthread_cond_wait(&tuner->changed, &tuner->lock);
        } else if (idle < patience) {
            doze(tuner, patience - idle);
        } else {
            pthread_mutex_unlock(&tuner->lock);
            td_race race = {__builtin_ctz(left), .stop = &tuner->closing, .proceed = is_undisturbed,
                            .context = tuner};
            race.count = td_tile_candidates(tuner->gpu, race.shape, race.tiles);
            tuner->started = td_now();
            td_error ignored;
            td_status status = settle(tuner, &race, NULL, &ignored);
            pthread_mutex_lock(&tuner->lock);
            if (status == TD_CANCELLED)
                patience = fmin(2 * patience, LAST_PATIENCE_SECONDS);
            else if (status != TD_OK)
                tuner->failed |= 1u << race.shape;
        }
    }
    pthread_mutex_unlock(&tuner->lock);
    return NULL;
}

void td_tuner_note(td_tuner *tuner, unsigned shapes) {
    if (!tuner || tuner->mode != WHEN_IDLE || !(shapes & ~tuner->settled))
        return;
    pthread_mutex_lock(&tuner->lock);
    tuner->wanted |= shapes;
    if (!tuner->has_thread)
        tuner->has_thread = !pthread_create(&tuner->thread, NULL, search_when_idle, tuner);
    pthread_cond_signal(&tuner->changed);
    pthread_mutex_unlock(&tuner->lock);
}

/* Each candidate counts as one step, and so does the timing of each class. */
typedef struct progress {
    const td_search *search;
    uint32_t before, done, total; /* `before` the present class */
} progress;

static bool report(void *context, size_t checked) {
    progress *p = context;
    if (p->before + checked > p->done) {
        p->done = p->before + (uint32_t)checked;
        if (p->search->progress)
            p->search->progress(p->search->context, p->done, p->total);
    }
    return true;
}

static td_status search_all(td_tuner *tuner, const td_search *search, td_error *error) {
    progress p = {search};
    td_race races[TD_SHAPE_CLASS_COUNT];
    size_t count = 0;
    for (td_shape_class shape = 0; shape < TD_SHAPE_CLASS_COUNT; shape++) {
        if (!search->again && tuner->settled >> shape & 1)
            continue;
        td_race *race = &races[count++];
        *race = (td_race){shape, .stop = search->stop, .proceed = report, .context = &p};
        race->count = td_tile_candidates(tuner->gpu, shape, race->tiles);
        p.total += race->count + 1;
    }
    if (search->progress)
        search->progress(search->context, 0, p.total);
    for (td_race *race = races; race < races + count; race++) {
        TD_TRY(settle(tuner, race, search->summary, error));
        p.before += race->count + 1;
        report(&p, 0);
    }
    return TD_OK;
}

td_status td_gpu_tune(td_device *device, const td_search *search, td_error *error) {
    td_tuner *tuner = ((td_gpu *)device)->tuner;
    if (tuner->mode == NEVER)
        return td_fail(error, TD_UNSUPPORTED,
                       "%s cannot be tuned, because the server has TENSORD_GPU_TUNING=off",
                       device->info.id);
    td_account *account = td_account_switch(NULL); /* the winners serve everybody */
    tuner->requests++;
    td_status status = search_all(tuner, search, error);
    tuner->requests--;
    td_account_switch(account);
    return status;
}

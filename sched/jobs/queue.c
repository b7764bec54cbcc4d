/* The queue's life, and which batch each of its lanes runs next. */
#include "sched/jobs/queue.h"

#include "runtime/base/file.h"
#include "sched/engine/engine.h"

#include <fcntl.h>
#include <math.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum { LANES_FOR_A_DEVICE = 2, RETRY_SECONDS = 2, SWEEP_SECONDS = 3600 };

bool td_queue_lock_job(td_queue *queue, int64_t job, bool take) {
    struct flock byte = {.l_type = take ? F_WRLCK : F_UNLCK, .l_start = job, .l_len = 1};
    return fcntl(queue->locks, F_OFD_SETLK, &byte) == 0;
}

td_hold *td_queue_hold_of(td_queue *queue, int64_t job) {
    for (size_t i = 0; i < queue->holds.count; i++)
        if (queue->holds.items[i].job == job)
            return &queue->holds.items[i];
    return NULL;
}

static void lift_hold(td_queue *queue, int64_t job) {
    td_hold *hold = td_queue_hold_of(queue, job);
    if (hold)
        *hold = queue->holds.items[--queue->holds.count];
}

static void hold_job(td_queue *queue, int64_t job, const td_error *cause) {
    td_hold hold = {job, td_now() + RETRY_SECONDS, cause->status};
    snprintf(hold.message, sizeof hold.message, "%.511s", cause->message);
    lift_hold(queue, job);
    if (!td_vector_push(&queue->holds, hold))
        usleep(100000); /* it cannot be held, but must not spin */
}

void td_queue_notify(td_queue *queue, int64_t ended) {
    pthread_mutex_lock(&queue->lock);
    for (size_t i = 0; i < queue->lane_count; i++)
        if (ended && queue->lanes[i].job == ended)
            queue->lanes[i].stop.cancelled = true;
    if (ended)
        td_queue_lock_job(queue, ended, false);
    lift_hold(queue, ended);
    for (size_t i = 0; i < queue->holds.count; i++)
        queue->holds.items[i].until = 0;
    pthread_cond_broadcast(&queue->changed);
    pthread_mutex_unlock(&queue->lock);
}

/* Finds the job's first batch that no lane has. */
static bool claim_batch(td_lane *lane, int64_t job, bool any_device) {
    td_queue *queue = lane->queue;
    sqlite3_stmt *query = td_query(
        queue->database, "SELECT first, count FROM batches WHERE job = ? ORDER BY first", "i", job);
    for (size_t taken = 0;
         (any_device || taken < LANES_FOR_A_DEVICE) && td_query_next(queue->database, query);
         taken++) {
        lane->first = sqlite3_column_int64(query, 0);
        lane->count = sqlite3_column_int64(query, 1);
        bool available = true;
        for (const td_lane *other = queue->lanes; other < queue->lanes + queue->lane_count; other++)
            available &= other->job != job || other->first != lane->first;
        if (available)
            return true;
    }
    return false;
}

/* Users take turns, and each one's jobs go by priority and then by age. Returns when to look again
 * if there was nothing to claim. */
static double claim(td_lane *lane) {
    td_queue *queue = lane->queue;
    td_error ignored;
    double now = td_now(), again = queue->next_sweep;
    td_database_begin(queue->database, TD_READING, &ignored);
    sqlite3_stmt *query =
        td_query(queue->database,
                 "SELECT number, user, device = 'auto' FROM jobs WHERE state = 'active'"
                 " ORDER BY user <= ?, user, priority DESC, number",
                 "s", queue->last_user);
    while (!lane->job && td_query_next(queue->database, query)) {
        int64_t job = sqlite3_column_int64(query, 0);
        const td_hold *hold = td_queue_hold_of(queue, job);
        if ((hold && hold->until > now) || !td_queue_lock_job(queue, job, true)) {
            again = fmin(again, now + RETRY_SECONDS / 4.0);
        } else if (claim_batch(lane, job, sqlite3_column_int(query, 2))) {
            lane->job = job;
            snprintf(lane->user, sizeof lane->user, "%s", td_query_text(query, 1));
        }
    }
    if (td_database_end(queue->database, TD_OK) != TD_OK)
        again = now + RETRY_SECONDS;
    if (lane->job)
        memcpy(queue->last_user, lane->user, sizeof lane->user);
    return again;
}

/* Lanes share a job's module, and let go of it when they move on. Returns what to release. */
static td_instance *change_instance(td_lane *lane) {
    td_queue *queue = lane->queue;
    if (lane->loaded_for == lane->job)
        return NULL;
    td_instance *before = lane->instance;
    lane->instance = NULL;
    for (td_lane *other = queue->lanes; other < queue->lanes + queue->lane_count; other++)
        if (!lane->instance && other->instance && other->loaded_for == lane->job)
            lane->instance = td_instance_retain(other->instance);
    lane->loaded_for = lane->job;
    return before;
}

static void wait_until(td_queue *queue, double time) {
    struct timespec until = {(time_t)time, (long)((time - floor(time)) * 1e9)};
    pthread_cond_clockwait(&queue->changed, &queue->lock, CLOCK_MONOTONIC, &until);
}

static void *work(void *argument) {
    td_lane *lane = argument;
    td_queue *queue = lane->queue;
    pthread_mutex_lock(&queue->lock);
    while (!queue->closing) {
        if (td_now() >= queue->next_sweep) {
            td_queue_sweep(queue);
            queue->next_sweep = td_now() + fmin(queue->host.retention / 2, SWEEP_SECONDS);
        }
        double again = claim(lane);
        td_instance *before = change_instance(lane);
        if (!lane->job && !before) {
            wait_until(queue, again);
            continue;
        }
        lane->stop.cancelled = false;
        pthread_mutex_unlock(&queue->lock);
        td_instance_release(before);
        td_error error;
        td_status status = lane->job ? td_lane_run(lane, &error) : TD_OK;
        pthread_mutex_lock(&queue->lock);
        if (status == TD_OK)
            lift_hold(queue, lane->job);
        else if (!lane->stop.cancelled)
            hold_job(queue, lane->job, &error);
        lane->job = 0;
    }
    pthread_mutex_unlock(&queue->lock);
    td_instance_release(lane->instance);
    return NULL;
}

static size_t count_lanes(td_engine *engine) {
    char ids[TD_MAX_DEVICES][16];
    size_t lanes = LANES_FOR_A_DEVICE;
    td_costs costs;
    for (size_t i = td_cost_book_list(td_engine_costs(engine), ids); i-- > 0;)
        lanes += td_cost_book_peek(td_engine_costs(engine), ids[i], &costs) && !costs.shares_cpu;
    return lanes;
}

static td_status start(td_queue *queue, const char *folder, td_error *error) {
    TD_TRY(td_database_open(folder, "jobs.sqlite", td_job_migrations, &queue->database, error));
    td_text path = {0};
    td_text_print(&path, "%s/jobs.locks", folder);
    queue->locks = path.failed ? -1 : open(path.data, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    td_text_free(&path);
    if (queue->locks < 0)
        return td_file_fail("make a file in", folder, error);
    td_queue_sweep(queue);
    size_t lanes = count_lanes(queue->engine);
    int failure = 0;
    pthread_mutex_lock(&queue->lock);
    while (queue->lane_count < lanes && !failure) {
        td_lane *lane = &queue->lanes[queue->lane_count];
        lane->queue = queue;
        failure = pthread_create(&lane->thread, NULL, work, lane);
        queue->lane_count += !failure;
    }
    pthread_mutex_unlock(&queue->lock);
    return failure
               ? td_fail(error, TD_LIMIT_EXCEEDED, "cannot start a thread: %s", strerror(failure))
               : TD_OK;
}

td_status td_queue_open(const char *folder, td_engine *engine, const td_queue_host *host,
                        td_queue **out, td_error *error) {
    td_queue *queue = *out = td_new(td_queue, 1);
    if (!queue)
        return td_out_of_memory(error);
    *queue = (td_queue){engine, *host, .locks = -1};
    td_status status = start(queue, folder, error);
    if (status != TD_OK) {
        td_queue_close(queue);
        *out = NULL;
    }
    return status;
}

void td_queue_close(td_queue *queue) {
    if (!queue)
        return;
    pthread_mutex_lock(&queue->lock);
    queue->closing = true;
    for (size_t i = 0; i < queue->lane_count; i++)
        queue->lanes[i].stop.cancelled = true;
    pthread_cond_broadcast(&queue->changed);
    pthread_mutex_unlock(&queue->lock);
    for (size_t i = 0; i < queue->lane_count; i++)
        pthread_join(queue->lanes[i].thread, NULL);
    td_database_close(queue->database);
    if (queue->locks >= 0)
        close(queue->locks);
    td_free(queue->holds.items);
    td_free(queue);
}

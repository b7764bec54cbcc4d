/* Running one batch of a job. One that fails is halved until the items at fault stand alone. */
#include "runtime/module/tables.h"
#include "sched/jobs/queue.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum {
    SLICE_UNITS = 1 << 20,
    DEVICE_ATTEMPTS = 3,
    MESSAGE_BYTES = 1000,
    PAUSE_MICROSECONDS = 1000
};
/* While there are calls to serve, a job waits this many times as long as it last worked. */
static const double DEFERENCE = 20, LEAST_WAIT = 0.02;

typedef struct batch {
    td_lane *lane;
    td_database *database;
    td_job_terms terms;
    td_task_options options;
    char device[16];
    uint32_t function;
    const td_signature *signature;
    bool first_of_all; /* no item of the job has succeeded yet */

    td_arena arena;
    TD_VECTOR(td_job_piece) pieces;
    TD_VECTOR(void *) snapshots;
    TD_VECTOR(td_job_failure) failures;
    size_t misfits; /* failures that the items' values have no part in */
    td_error *error;
    bool doomed; /* `error` ends the job */
} batch;

/* ---- Getting ready ---- */

static td_status read_module(batch *b, td_module **out) {
    int64_t job = b->lane->job;
    size_t size = (size_t)td_execute(
        b->database,
        "SELECT sum(length(m.bytes)) FROM modules m JOIN jobs ON hash = module WHERE number = ?",
        "i", job);
    uint8_t *bytes = td_allocate_aligned(size);
    if (!bytes)
        return td_out_of_memory(b->error);
    sqlite3_stmt *query = td_query(b->database,
                                   "SELECT bytes FROM modules WHERE hash = (SELECT module FROM "
                                   "jobs WHERE number = ?) ORDER BY part",
                                   "i", job);
    size_t at = 0;
    while (td_query_next(b->database, query)) {
        td_bytes part = td_query_bytes(query, 0);
        memcpy(bytes + at, part.data, TD_MIN(part.size, size - at));
        at += TD_MIN(part.size, size - at);
    }
    if (td_database_status(b->database) == TD_OK)
        return td_module_adopt(bytes, at, out, b->error);
    td_free(bytes);
    return td_database_status(b->database);
}

static td_status read_job(batch *b, td_module **module) {
    td_lane *lane = b->lane;
    if (!lane->instance)
        TD_TRY(read_module(b, module));
    sqlite3_stmt *query = td_query(b->database,
                                   "SELECT function, device, strict, budget, timeout, done = "
                                   "failed FROM jobs WHERE number = ?",
                                   "i", lane->job);
    if (!td_query_next(b->database, query))
        return td_database_status(b->database)
                   ? b->error->status
                   : td_fail(b->error, TD_CANCELLED, "the job has gone");
    const td_module *code = *module ? *module : td_instance_module(lane->instance);
    TD_TRY(td_module_find(code, td_query_text(query, 0), &b->function, b->error));
    b->signature = td_module_signature(code, b->function);
    snprintf(b->device, sizeof b->device, "%s", td_query_text(query, 1));
    uint64_t budget = (uint64_t)sqlite3_column_int64(query, 3);
    double timeout = sqlite3_column_double(query, 4);
    if (timeout > 0 && (b->terms.timeout == 0 || timeout < b->terms.timeout))
        b->terms.timeout = timeout;
    b->options =
        (td_task_options){.device = b->device,
                          .strict = sqlite3_column_int(query, 2),
                          .native = b->terms.native,
                          .budget = budget ? TD_MIN(budget, b->terms.budget) : b->terms.budget,
                          .max_depth = (uint32_t)b->terms.call_depth,
                          .stop = &lane->stop};
    b->first_of_all = sqlite3_column_int(query, 5);
    return TD_OK;
}

static td_status prepare(batch *b) {
    td_queue *queue = b->lane->queue;
    td_module *module = NULL;
    td_database_begin(b->database, TD_READING, b->error);
    td_status status = td_database_end(b->database, read_job(b, &module));
    b->doomed = status == TD_VERIFY_ERROR || status == TD_NOT_FOUND;
    td_instance *instance;
    if (status == TD_OK && module &&
        (status = td_instance_create(queue->engine, module, &instance, b->error)) == TD_OK) {
        pthread_mutex_lock(&queue->lock);
        b->lane->instance = instance;
        pthread_mutex_unlock(&queue->lock);
    }
    td_module_release(module);
    return status;
}

/* ---- Running some items ---- */

static td_status read_inputs(batch *b, int64_t first, int64_t count, td_value *values) {
    const td_lane *lane = b->lane;
    sqlite3_stmt *query = td_query(b->database,
                                   "SELECT dtype, shape, elements FROM tensors"
                                   " WHERE job = ? AND role = 0 AND first = ? ORDER BY position",
                                   "ii", lane->job, lane->first);
    for (uint32_t i = 0; i < b->signature->parameter_count; i++) {
        td_flat_tensor stored = {0};
        if (td_query_next(b->database, query))
            TD_TRY(td_query_tensor(query, 0, &stored, b->error));
        TD_TRY(td_database_status(b->database));
        if (stored.rank == 0 || stored.shape[0] != lane->count)
            return td_fail(b->error, TD_CANCELLED, "the inputs of a batch have gone");
        stored = td_flat_rows(stored, first - lane->first, count);
        td_tensor *tensor;
        void *data;
        TD_TRY(td_tensor_create(lane->queue->engine, stored.dtype, stored.rank, stored.shape,
                                &tensor, &data, b->error));
        memcpy(data, stored.data.data, stored.data.size);
        values[i].object = (td_object *)tensor;
    }
    return TD_OK;
}

static td_status take_results(batch *b, int64_t first, int64_t count, td_value result) {
    uint32_t results = b->signature->result_count;
    if (!td_vector_reserve(&b->pieces, results) || !td_vector_reserve(&b->snapshots, results))
        return td_out_of_memory(b->error);
    for (uint32_t i = 0; i < results; i++) {
        td_tensor *tensor = (td_tensor *)(results > 1 ? result.list->items[i] : result).object;
        td_tensor_info info = td_tensor_describe(tensor);
        if (info.rank == 0 || info.shape[0] != count) {
            b->doomed = true;
            return td_fail(
                b->error, TD_SHAPE_ERROR,
                "the first axis of a job's results must count the items, but for %" PRId64
                " items %s() returned the shape %s",
                count, b->signature->name, td_shape_spell(info.rank, info.shape).text);
        }
        td_snapshot snapshot;
        TD_TRY(td_tensor_read(tensor, &snapshot, b->error));
        b->snapshots.items[b->snapshots.count++] = snapshot.owner;
        td_job_piece *piece = &b->pieces.items[b->pieces.count + i];
        *piece = (td_job_piece){first, i, {info.dtype, info.rank, .data = snapshot.bytes}};
        memcpy(piece->tensor.shape, info.shape, sizeof info.shape);
    }
    b->pieces.count += results;
    return TD_OK;
}

/* A batch's time limit does not count the waiting. */
static void give_way(td_lane *lane) {
    const td_queue_host *host = &lane->queue->host;
    double start = td_now(), end = start + fmax(LEAST_WAIT, DEFERENCE * lane->last_slice);
    while (host->is_busy(host->context) && td_now() < end && !lane->stop.cancelled)
        usleep(PAUSE_MICROSECONDS);
    lane->stop.deadline += lane->stop.deadline ? td_now() - start : 0;
}

static td_status run_task(batch *b, td_task *task, int64_t first, int64_t count) {
    td_lane *lane = b->lane;
    td_value result;
    lane->stop.deadline = b->terms.timeout ? td_now() + b->terms.timeout : 0;
    for (bool finished = false; !finished;) {
        give_way(lane);
        double start = td_now();
        TD_TRY(td_stop_check(&lane->stop, b->error));
        TD_TRY(td_task_run(task, SLICE_UNITS, &finished, &result, b->error));
        lane->last_slice = td_now() - start;
    }
    td_status status = take_results(b, first, count, result);
    td_value_release(b->signature->returns, result);
    return status;
}

static td_status attempt(batch *b, int64_t first, int64_t count) {
    td_value arguments[TD_MAX_PARAMETERS] = {0};
    td_database_begin(b->database, TD_READING, b->error);
    td_status status = td_database_end(b->database, read_inputs(b, first, count, arguments));
    for (uint32_t i = 0; status != TD_OK && i < b->signature->parameter_count; i++)
        td_object_release(arguments[i].object);
    TD_TRY(status);
    td_heap heap = {.limit = b->terms.call_memory};
    td_task_options options = b->options;
    options.heap = &heap;
    td_task *task;
    TD_TRY(td_task_create(b->lane->instance, b->function, arguments, &options, &task, b->error));
    status = run_task(b, task, first, count);
    td_task_destroy(task);
    return status;
}

static td_status note_failure(batch *b, int64_t item) {
    const td_error *error = b->error;
    td_job_failure failure = {
        item, td_status_name(error->status), td_fault_name(error->fault),
        td_arena_copy(&b->arena, error->message, strnlen(error->message, MESSAGE_BYTES), 1)};
    b->misfits += error->status == TD_SHAPE_ERROR || error->status == TD_UNSUPPORTED ||
                  error->status == TD_PERMISSION_DENIED || error->status == TD_NOT_FOUND;
    return failure.message && td_vector_push(&b->failures, failure) ? TD_OK
                                                                    : td_out_of_memory(b->error);
}

static td_status run_items(batch *b, int64_t first, int64_t count) {
    td_status status = TD_DEVICE_LOST;
    for (int i = 0; i < DEVICE_ATTEMPTS && status == TD_DEVICE_LOST; i++)
        status = attempt(b, first, count);
    if (status == TD_OK || status == TD_CANCELLED || status == TD_IO_ERROR || b->doomed)
        return status;
    if (count == 1)
        return note_failure(b, first);
    TD_TRY(run_items(b, first, count / 2));
    return run_items(b, first + count / 2, count - count / 2);
}

/* ---- Recording the outcome ---- */

static td_status record(batch *b) {
    td_database *database = b->database;
    int64_t job = b->lane->job, first = b->lane->first;
    if (!td_execute(database, "DELETE FROM batches WHERE job = ? AND first = ? RETURNING 1", "ii",
                    job, first))
        return TD_OK; /* the job was ended meanwhile */
    int64_t bytes = -td_execute(
        database,
        "SELECT sum(length(elements)) FROM tensors WHERE job = ? AND role = 0 AND first = ?", "ii",
        job, first);
    td_execute(database, "DELETE FROM tensors WHERE job = ? AND role = 0 AND first = ?", "ii", job,
               first);
    for (size_t i = 0; i < b->pieces.count; i++) {
        td_job_store_tensor(database, job, TD_ROLE_OF_RESULT, &b->pieces.items[i]);
        bytes += (int64_t)b->pieces.items[i].tensor.data.size;
    }
    for (size_t i = 0; i < b->failures.count; i++) {
        const td_job_failure *failure = &b->failures.items[i];
        td_execute(database, "INSERT INTO failures VALUES (?, ?, ?, ?, ?)", "iisss", job,
                   failure->item, failure->status, failure->fault, failure->message);
        bytes += (int64_t)strlen(failure->message);
    }
    TD_TRY(td_job_count_bytes(database, job, bytes, b->terms.disk, b->error));
    if (td_execute(database,
                   "UPDATE jobs SET done = done + ?2, failed = failed + ?3,"
                   " ready = coalesce((SELECT min(first) FROM batches WHERE job = ?1), total)"
                   " WHERE number = ?1 RETURNING done = total",
                   "iii", job, b->lane->count, (int64_t)b->failures.count))
        td_job_conclude(database, job, "done", NULL);
    return TD_OK;
}

static td_status run_and_record(batch *b) {
    td_lane *lane = b->lane;
    td_status status = prepare(b);
    if (status == TD_OK)
        status = run_items(b, lane->first, lane->count);
    /* Then the function does not fit the job at all, and every other batch would fail too. */
    b->doomed |=
        status == TD_OK && b->first_of_all && lane->count > 1 && b->misfits == (size_t)lane->count;
    if (!b->doomed)
        TD_TRY(status);
    td_error cause = b->doomed ? *b->error : (td_error){0};
    td_database_begin(b->database, TD_WRITING, b->error);
    if (b->doomed)
        td_job_conclude(b->database, lane->job, "failed", &cause);
    return td_database_end(b->database, b->doomed ? TD_OK : record(b));
}

td_status td_lane_run(td_lane *lane, td_error *error) {
    const td_queue_host *host = &lane->queue->host;
    batch b = {lane, lane->queue->database, .error = error};
    if (!host->find_terms(host->context, lane->user, &b.terms))
        return td_fail(error, TD_PERMISSION_DENIED, "the job's user is not allowed on this server");
    td_account_switch(b.terms.account);
    td_status status = run_and_record(&b);
    td_account_switch(NULL);
    for (size_t i = 0; i < b.snapshots.count; i++)
        td_snapshot_release(b.snapshots.items[i]);
    td_free(b.snapshots.items);
    td_free(b.pieces.items);
    td_free(b.failures.items);
    td_arena_free(&b.arena);
    return status;
}

/* The jobs' tables, and submitting and managing jobs in them. */
#include "sched/engine/engine.h"
#include "sched/jobs/queue.h"
#include "sched/task/task.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { MODULE_PART_BYTES = 16 << 20, ROW_BYTES = 100, ABANDONED_SECONDS = 86400 };

/* A batch is in `batches`, with its inputs in `tensors`, until one transaction replaces them with
 * its results and failures. That is why each item is counted exactly once. */
const char *const td_job_migrations[] = {
    "CREATE TABLE modules (hash TEXT, part INTEGER, bytes BLOB, PRIMARY KEY (hash, part));"
    "CREATE TABLE jobs (number INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT UNIQUE, user TEXT,"
    " state TEXT, module TEXT, function TEXT, outputs TEXT, device TEXT, strict INTEGER,"
    " budget INTEGER, timeout REAL, priority INTEGER, batch_size INTEGER, created REAL, ended REAL,"
    " total INTEGER DEFAULT 0, done INTEGER DEFAULT 0, failed INTEGER DEFAULT 0,"
    " ready INTEGER DEFAULT 0, bytes INTEGER DEFAULT 0, error TEXT, message TEXT);"
    "CREATE INDEX jobs_by_state ON jobs (state);"
    "CREATE INDEX jobs_by_user ON jobs (user);"
    "CREATE TABLE batches (job INTEGER REFERENCES jobs ON DELETE CASCADE, first INTEGER,"
    " count INTEGER, PRIMARY KEY (job, first)) WITHOUT ROWID;"
    "CREATE TABLE tensors (job INTEGER REFERENCES jobs ON DELETE CASCADE, role INTEGER,"
    " first INTEGER, position INTEGER, dtype TEXT, shape TEXT, elements BLOB,"
    " UNIQUE (job, role, first, position));"
    "CREATE TABLE failures (job INTEGER REFERENCES jobs ON DELETE CASCADE, item INTEGER,"
    " status TEXT, fault TEXT, message TEXT, PRIMARY KEY (job, item)) WITHOUT ROWID",
    NULL};

double td_wall_clock(void) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return (double)now.tv_sec + (double)now.tv_nsec * 1e-9;
}

td_status td_job_find(td_database *database, const char *user, const char *id, bool submitting,
                      int64_t *out, td_error *error) {
    *out = td_execute(
        database,
        "SELECT number FROM jobs WHERE id = ? AND user = ? AND (state = 'submitting') = ?", "ssi",
        id, user, (int64_t)submitting);
    if (*out)
        return TD_OK;
    TD_TRY(td_database_status(database));
    return td_fail(error, TD_NOT_FOUND, "you have no job \"%.40s\"%s", id,
                   submitting ? " that is being submitted" : "; `tensord job list` shows yours");
}

void td_job_store_tensor(td_database *database, int64_t job, int role, const td_job_piece *piece) {
    const td_flat_tensor *tensor = &piece->tensor;
    td_execute(database, "INSERT INTO tensors VALUES (?, ?, ?, ?, ?, ?, ?)", "iiiissb", job,
               (int64_t)role, piece->first, piece->position, td_dtype_name(tensor->dtype),
               td_shape_spell(tensor->rank, tensor->shape).text, tensor->data);
}

td_status td_job_count_bytes(td_database *database, int64_t job, int64_t added, uint64_t quota,
                             td_error *error) {
    td_execute(database, "UPDATE jobs SET bytes = bytes + ? WHERE number = ?", "ii", added, job);
    if (added <= 0)
        return TD_OK;
    int64_t used = td_execute(
        database,
        "SELECT sum(bytes) FROM jobs WHERE user = (SELECT user FROM jobs WHERE number = ?)", "i",
        job);
    if ((uint64_t)used <= quota)
        return TD_OK;
    return td_fail(error, TD_LIMIT_EXCEEDED,
                   "your jobs would take %" PRId64 " bytes of disk, and your quota is %" PRIu64
                   "; delete some",
                   used, quota);
}

void td_job_conclude(td_database *database, int64_t job, const char *state, const td_error *cause) {
    td_execute(database,
               "UPDATE jobs SET state = ?2, error = ?3, message = ?4, ended = ?5, bytes = bytes -"
               " (SELECT total(length(elements)) FROM tensors WHERE job = ?1 AND role = 0)"
               " WHERE number = ?1 AND state = 'active'",
               "isssf", job, state, cause ? td_status_name(cause->status) : "",
               cause ? cause->message : "", td_wall_clock());
    td_execute(database, "DELETE FROM batches WHERE job = ?", "i", job);
    td_execute(database, "DELETE FROM tensors WHERE job = ? AND role = 0", "i", job);
}

static void reclaim(td_database *database) {
    td_execute(database,
               "DELETE FROM modules WHERE hash NOT IN"
               " (SELECT module FROM jobs WHERE state IN ('submitting', 'active'))",
               "");
    td_execute(database, "PRAGMA incremental_vacuum", "");
}

void td_queue_sweep(td_queue *queue) {
    td_database *database = queue->database;
    td_error ignored; /* the next sweep tries again */
    double now = td_wall_clock();
    td_database_begin(database, TD_WRITING, &ignored);
    td_execute(database,
               "DELETE FROM jobs WHERE ended < ? OR (state = 'submitting' AND created < ?)", "ff",
               now - queue->host.retention, now - ABANDONED_SECONDS);
    /* Before its lanes start, this process has no submission of its own. */
    sqlite3_stmt *query =
        td_query(database, "SELECT number FROM jobs WHERE state = 'submitting'", "");
    while (queue->lane_count == 0 && td_query_next(database, query)) {
        int64_t job = sqlite3_column_int64(query, 0);
        if (td_queue_lock_job(queue, job, true))
            td_execute(database, "DELETE FROM jobs WHERE number = ?", "i", job);
    }
    sqlite3_reset(query);
    reclaim(database);
    td_status status = td_database_end(database, TD_OK);
    (void)status;
}

/* ---- Submitting ---- */

static td_status check_order(const td_job_order *order, td_text *outputs, td_error *error) {
    const td_signature *signature = td_module_signature(order->module, order->function);
    bool fits = signature->parameter_count > 0 && signature->result_count > 0;
    for (uint32_t i = 0; i < signature->parameter_count; i++)
        fits &= signature->parameters[i].type->kind == TD_KIND_TENSOR;
    for (uint32_t i = 0; i < signature->result_count; i++) {
        const char *name = signature->results[i].name;
        fits &= signature->results[i].type->kind == TD_KIND_TENSOR;
        td_text_print(outputs, "%.*s\n", (int)strcspn(name, "\n"), name);
    }
    if (!fits)
        return td_fail(
            error, TD_INVALID_ARGUMENT,
            "a job's function takes tensors and returns tensors, which %.200s() does not",
            signature->name);
    if (order->batch_size < 1)
        return td_fail(error, TD_INVALID_ARGUMENT, "the batch size must be at least 1");
    td_device_name unused;
    TD_TRY(td_device_name_parse(order->device, &unused, error));
    return td_text_check(outputs, error);
}

static void store_module(td_database *database, const td_job_order *order) {
    td_bytes bytes = td_module_bytes(order->module);
    if (td_execute(database, "SELECT 1 FROM modules WHERE hash = ? AND part = 0", "s", order->hash))
        return;
    for (size_t at = 0; at < bytes.size; at += MODULE_PART_BYTES)
        td_execute(database, "INSERT INTO modules VALUES (?, ?, ?)", "sib", order->hash,
                   (int64_t)(at / MODULE_PART_BYTES),
                   (td_bytes){bytes.data + at, TD_MIN(bytes.size - at, MODULE_PART_BYTES)});
}

static uint64_t quota_of(td_queue *queue, const char *user) {
    td_job_terms terms;
    return queue->host.find_terms(queue->host.context, user, &terms) ? terms.disk : 0;
}

static td_status insert_job(td_queue *queue, const char *user, const td_job_order *order,
                            const char *outputs, td_job_id *out, td_error *error) {
    uint64_t random, quota = quota_of(queue, user);
    if (getentropy(&random, sizeof random))
        return td_fail(error, TD_IO_ERROR, "the system gives no random numbers");
    snprintf(out->text, sizeof out->text, "j%012" PRIx64, random >> 16);
    td_database *database = queue->database;
    td_database_begin(database, TD_WRITING, error);
    int64_t job = td_execute(
        database,
        "INSERT INTO jobs (id, user, state, module, function, outputs, device, strict, budget, "
        "timeout,"
        " priority, batch_size, created) VALUES (?, ?, 'submitting', ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
        " RETURNING number",
        "ssssssiifiif", out->text, user, order->hash,
        td_module_signature(order->module, order->function)->name, outputs, order->device,
        (int64_t)order->strict, (int64_t)order->budget, order->timeout, order->priority,
        order->batch_size, td_wall_clock());
    td_queue_lock_job(queue, job, true);
    td_status status = td_job_count_bytes(
        database, job, (int64_t)td_module_bytes(order->module).size + ROW_BYTES, quota, error);
    if (status == TD_OK)
        store_module(database, order);
    return td_database_end(database, status);
}

td_status td_queue_begin(td_queue *queue, const char *user, const td_job_order *order,
                         td_job_id *out, td_error *error) {
    td_text outputs = {0};
    td_status status = check_order(order, &outputs, error);
    if (status == TD_OK)
        status = insert_job(queue, user, order, outputs.data, out, error);
    td_text_free(&outputs);
    return status;
}

static td_status check_inputs(const td_signature *signature, const td_flat_tensor *inputs,
                              size_t count, int64_t batch_size, td_error *error) {
    if (count != signature->parameter_count)
        return td_fail(error, TD_INVALID_ARGUMENT,
                       "%s() needs %u arrays, one for each parameter, not %zu", signature->name,
                       signature->parameter_count, count);
    for (size_t i = 0; i < count; i++) {
        if (inputs[i].rank == 0 || inputs[i].shape[0] != inputs[0].shape[0])
            return td_fail(
                error, TD_SHAPE_ERROR,
                "the first axis counts the items, so the arrays %s and %s do not fit a job",
                td_shape_spell(inputs[0].rank, inputs[0].shape).text,
                td_shape_spell(inputs[i].rank, inputs[i].shape).text);
        td_view batch = td_view_dense(inputs[i].rank, inputs[i].shape);
        batch.shape[0] = TD_MIN(batch.shape[0], batch_size);
        TD_TRY(td_argument_check(signature, i, inputs[i].dtype, &batch, error));
    }
    return TD_OK;
}

static td_status add_batches(td_database *database, int64_t job, const td_job_order *order,
                             const td_flat_tensor *inputs, size_t count, uint64_t quota,
                             td_error *error) {
    const td_signature *signature = td_module_signature(order->module, order->function);
    sqlite3_stmt *query = td_query(
        database,
        "SELECT total, batch_size FROM jobs WHERE number = ? AND module = ? AND function = ?",
        "iss", job, order->hash, signature->name);
    if (!td_query_next(database, query)) {
        TD_TRY(td_database_status(database));
        return td_fail(error, TD_INVALID_ARGUMENT, "the job was begun with another function");
    }
    int64_t total = sqlite3_column_int64(query, 0), size = sqlite3_column_int64(query, 1);
    TD_TRY(check_inputs(signature, inputs, count, size, error));
    /* Items may have no elements, so each batch's rows count too. */
    int64_t items = inputs[0].shape[0];
    int64_t batches = (items - 1) / size + 1;
    double bytes = (double)batches * ROW_BYTES * (double)count;
    for (size_t i = 0; i < count; i++)
        bytes += (double)inputs[i].data.size;
    TD_TRY(td_job_count_bytes(database, job, (int64_t)TD_MIN(bytes, 0x1p62), quota, error));
    for (int64_t first = 0, rows; first < items && td_database_status(database) == TD_OK;
         first += rows) {
        rows = TD_MIN(size, items - first);
        td_execute(database, "INSERT INTO batches VALUES (?, ?, ?)", "iii", job, total + first,
                   rows);
        for (size_t i = 0; i < count; i++)
            td_job_store_tensor(
                database, job, TD_ROLE_OF_INPUT,
                &(td_job_piece){total + first, (int64_t)i, td_flat_rows(inputs[i], first, rows)});
    }
    td_execute(database, "UPDATE jobs SET total = total + ?, created = ? WHERE number = ?", "ifi",
               items, td_wall_clock(), job);
    return TD_OK;
}

td_status td_queue_add(td_queue *queue, const char *user, const char *id, const td_job_order *order,
                       const td_flat_tensor *inputs, size_t count, td_error *error) {
    int64_t job;
    uint64_t quota = quota_of(queue, user);
    td_database_begin(queue->database, TD_WRITING, error);
    td_status status = td_job_find(queue->database, user, id, true, &job, error);
    if (status == TD_OK)
        status = add_batches(queue->database, job, order, inputs, count, quota, error);
    return td_database_end(queue->database, status);
}

/* ---- Changes that are acknowledged, and so durable ---- */

typedef enum change { COMMIT, CANCEL, DELETE, PRIORITIZE } change;

static void apply(td_database *database, int64_t job, change what, int64_t priority) {
    switch (what) {
    case COMMIT:
        td_execute(database, "UPDATE jobs SET state = 'active' WHERE number = ?", "i", job);
        if (td_execute(database, "SELECT total = 0 FROM jobs WHERE number = ?", "i", job))
            td_job_conclude(database, job, "done", NULL);
        break;
    case CANCEL: td_job_conclude(database, job, "cancelled", NULL); break;
    case DELETE:
        td_execute(database, "DELETE FROM jobs WHERE number = ?", "i", job);
        reclaim(database);
        break;
    case PRIORITIZE:
        td_execute(database, "UPDATE jobs SET priority = ? WHERE number = ?", "ii", priority, job);
        break;
    }
}

static td_status make_change(td_queue *queue, const char *user, const char *id, change what,
                             int64_t priority, td_error *error) {
    td_database *database = queue->database;
    int64_t job;
    td_database_begin(database, TD_DURABLE, error);
    td_status status = td_job_find(database, user, id, what == COMMIT, &job, error);
    if (status == TD_NOT_FOUND && what == DELETE &&
        td_job_find(database, user, id, true, &job, &(td_error){0}) == TD_OK)
        status = TD_OK;
    if (status == TD_OK)
        apply(database, job, what, priority);
    TD_TRY(td_database_end(database, status));
    td_queue_notify(queue, what == CANCEL || what == DELETE ? job : 0);
    return TD_OK;
}

td_status td_queue_commit(td_queue *queue, const char *user, const char *id, td_error *error) {
    return make_change(queue, user, id, COMMIT, 0, error);
}

td_status td_queue_cancel(td_queue *queue, const char *user, const char *id, td_error *error) {
    return make_change(queue, user, id, CANCEL, 0, error);
}

td_status td_queue_delete(td_queue *queue, const char *user, const char *id, td_error *error) {
    return make_change(queue, user, id, DELETE, 0, error);
}

td_status td_queue_prioritize(td_queue *queue, const char *user, const char *id, int64_t priority,
                              td_error *error) {
    return make_change(queue, user, id, PRIORITIZE, priority, error);
}

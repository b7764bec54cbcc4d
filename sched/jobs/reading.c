/* What users can read of their jobs. */
#include "sched/jobs/queue.h"

#include <string.h>

enum { RESULT_BYTES = 16 << 20, RESULT_PIECES = 8192 };

/* Copies what a row holds out of it. */
typedef struct copier {
    td_arena *arena;
    sqlite3_stmt *query;
    bool failed;
} copier;

static const void *keep(copier *c, const void *data, size_t size) {
    const void *copy = td_arena_copy(c->arena, data, size, 1);
    c->failed |= !copy;
    return copy ? copy : "";
}

static const char *text_at(copier *c, int column) {
    const char *text = td_query_text(c->query, column);
    return keep(c, text, strlen(text));
}

static int64_t number_at(const copier *c, int column) {
    return sqlite3_column_int64(c->query, column);
}

static void describe_active(td_queue *queue, copier *c, int64_t job, td_job_record *record) {
    const td_hold *hold = td_queue_hold_of(queue, job);
    bool running = record->done > 0;
    for (size_t i = 0; i < queue->lane_count; i++)
        running |= queue->lanes[i].job == job;
    record->state = hold ? "paused" : running ? "running" : "queued";
    if (hold) {
        record->error = td_status_name(hold->status);
        record->message = keep(c, hold->message, strlen(hold->message));
    }
}

td_status td_queue_list(td_queue *queue, const char *user, const char *id, td_arena *arena,
                        td_job_records *out, td_error *error) {
    td_database *database = queue->database;
    pthread_mutex_lock(&queue->lock);
    td_database_begin(database, TD_READING, error);
    int64_t job = 0;
    td_status status = id ? td_job_find(database, user, id, false, &job, error) : TD_OK;
    copier c = {arena,
                td_query(database,
                         "SELECT id, function, device, outputs, state, error, message, priority,"
                         " batch_size, total, done, failed, bytes, ready, created, ended, number"
                         " FROM jobs WHERE user = ? AND number BETWEEN ? AND ?"
                         " AND state != 'submitting' ORDER BY number",
                         "sii", user, job, id ? job : INT64_MAX)};
    while (!c.failed && td_query_next(database, c.query)) {
        td_job_record record = {text_at(&c, 0),
                                text_at(&c, 1),
                                text_at(&c, 2),
                                text_at(&c, 3),
                                text_at(&c, 4),
                                text_at(&c, 5),
                                text_at(&c, 6),
                                number_at(&c, 7),
                                number_at(&c, 8),
                                number_at(&c, 9),
                                number_at(&c, 10),
                                number_at(&c, 11),
                                number_at(&c, 12),
                                number_at(&c, 13),
                                sqlite3_column_double(c.query, 14),
                                sqlite3_column_double(c.query, 15)};
        if (!strcmp(record.state, "active"))
            describe_active(queue, &c, number_at(&c, 16), &record);
        c.failed |= !td_vector_push(out, record);
    }
    status = td_database_end(database, c.failed ? td_out_of_memory(error) : status);
    pthread_mutex_unlock(&queue->lock);
    return status;
}

static td_status read_pieces(td_database *database, int64_t job, int64_t start, td_arena *arena,
                             td_job_pieces *out, td_error *error) {
    copier c = {arena,
                td_query(database,
                         "SELECT first, position, dtype, shape, elements FROM tensors"
                         " WHERE job = ?1 AND role = 1 AND first >= (SELECT coalesce(max(first), 0)"
                         "  FROM tensors WHERE job = ?1 AND role = 1 AND first <= ?2)"
                         " AND first < (SELECT ready FROM jobs WHERE number = ?1)"
                         " ORDER BY first, position",
                         "ii", job, start)};
    for (size_t bytes = 0; td_query_next(database, c.query);) {
        td_job_piece piece = {number_at(&c, 0), number_at(&c, 1)};
        if (piece.position == 0 && (bytes > RESULT_BYTES || out->count > RESULT_PIECES))
            break;
        TD_TRY(td_query_tensor(c.query, 2, &piece.tensor, error));
        if (piece.first + piece.tensor.shape[0] <= start)
            continue;
        piece.tensor.data.data = keep(&c, piece.tensor.data.data, piece.tensor.data.size);
        bytes += piece.tensor.data.size;
        if (c.failed || !td_vector_push(out, piece))
            return td_out_of_memory(error);
    }
    return TD_OK;
}

td_status td_queue_results(td_queue *queue, const char *user, const char *id, int64_t start,
                           td_arena *arena, td_job_pieces *out, td_error *error) {
    int64_t job;
    td_database_begin(queue->database, TD_READING, error);
    td_status status = td_job_find(queue->database, user, id, false, &job, error);
    if (status == TD_OK)
        status = read_pieces(queue->database, job, start, arena, out, error);
    return td_database_end(queue->database, status);
}

td_status td_queue_list_failures(td_queue *queue, const char *user, const char *id, int64_t start,
                                 td_arena *arena, td_job_failures *out, td_error *error) {
    td_database *database = queue->database;
    int64_t job;
    td_database_begin(database, TD_READING, error);
    td_status status = td_job_find(database, user, id, false, &job, error);
    copier c = {arena, td_query(database,
                                "SELECT item, status, fault, message FROM failures"
                                " WHERE job = ? AND item >= ? ORDER BY item LIMIT 4096",
                                "ii", job, start)};
    while (!c.failed && td_query_next(database, c.query)) {
        td_job_failure failure = {number_at(&c, 0), text_at(&c, 1), text_at(&c, 2), text_at(&c, 3)};
        c.failed |= !td_vector_push(out, failure);
    }
    return td_database_end(database, c.failed ? td_out_of_memory(error) : status);
}

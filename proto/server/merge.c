/* Dynamic batching: calls that allow it, and differ only in the rows of their tensors, run as one.
 *
 * Such calls wait in a gathering. One of them then leads: its worker takes the others along, and
 * answers them. If the merged call fails or is slow, each runs again by itself. */
#include "proto/server/job.h"

#include <math.h>
#include <string.h>

enum { MOST_CALLS = 1024, MOST_SLICES = 64, MOST_BYTES = 1 << 20 };

typedef struct td_gathering {
    td_text key;
    TAILQ_HEAD(, td_job) waiting;
    int64_t rows, size;
    td_job *leader; /* has been given a turn, and has not taken it yet */
    size_t running; /* merged calls */
    LIST_ENTRY(td_gathering) link;
} td_gathering;

/* The common first size of the arguments' tensors, or 0 if the call cannot be merged. */
static int64_t rows_of(const td_job *job) {
    int64_t rows = 0;
    for (size_t i = 0; i < job->argument_count; i++) {
        const td_item *item = &job->arguments[i].value;
        if (item->kind < TD_ITEM_LIST)
            continue;
        if (item->kind != TD_ITEM_TENSOR || item->tensor.rank == 0 || item->tensor.shape[0] == 0 ||
            (rows && item->tensor.shape[0] != rows) || td_item_bytes(item) > MOST_BYTES)
            return 0;
        rows = item->tensor.shape[0];
    }
    return rows;
}

static void write_key(const td_job *job, td_text *key) {
    const td_request_options *options = &job->options;
    /* A user's limits hold for the merged call, and another's rows must not show in its errors. */
    td_text_print(key, "%p %p %u %d %llu %llu %s", (void *)job->instance,
                  (void *)job->session->user, job->function, options->strict,
                  (unsigned long long)options->budget, (unsigned long long)options->batch,
                  options->device);
    for (size_t i = 0; i < job->argument_count; i++) {
        const char *name = job->arguments[i].name ? job->arguments[i].name : "";
        const td_item *item = &job->arguments[i].value;
        td_text_print(key, "|%zu %s %d ", strlen(name), name, item->kind);
        if (item->kind == TD_ITEM_TENSOR)
            td_text_print(key, "%d%s", item->tensor.dtype,
                          td_shape_spell(item->tensor.rank - 1, item->tensor.shape + 1).text);
        else if (item->kind == TD_ITEM_STR)
            td_text_print(key, "%zu ", item->str.size),
                td_text_append(key, item->str.data, item->str.size);
        else if (item->kind != TD_ITEM_UNIT)
            td_text_print(key, "%lld",
                          item->kind == TD_ITEM_BOOL ? item->boolean : (long long)item->integer);
    }
}

/* Gives a leader its turn if the time has come, or frees the gathering if it is over. */
static void review(td_server *server, td_gathering *gathering, double now) {
    td_job *first = TAILQ_FIRST(&gathering->waiting);
    if (first && !gathering->running && now < first->due && server->polling)
        td_bell_ring(&server->bell); /* the reading thread keeps the time */
    if (!first && !gathering->running) {
        td_table_remove(&server->gatherings_by_key, gathering->key.data, gathering->key.size);
        LIST_REMOVE(gathering, link);
        td_text_free(&gathering->key);
        td_free(gathering);
    } else if (first && !gathering->leader && !first->doomed &&
               (gathering->rows >= gathering->size || (!gathering->running && now >= first->due))) {
        gathering->leader = first;
        td_job_unblock(first);
    }
}

bool td_gathering_join(td_job *job) {
    td_server *server = job->server;
    int64_t rows =
        job->options.batch && !job->options.keep && !job->options.trace ? rows_of(job) : 0;
    if (job->kind != &td_call_job || rows == 0 || (uint64_t)rows >= job->options.batch)
        return false;
    td_text key = {0};
    write_key(job, &key);
    td_gathering *gathering =
        key.failed ? NULL : td_table_get(&server->gatherings_by_key, key.data, key.size);
    if (gathering || key.failed) {
        td_text_free(&key);
    } else if ((gathering = td_new(td_gathering, 1)) &&
               td_table_put(&server->gatherings_by_key, key.data, key.size, gathering)) {
        *gathering = (td_gathering){key, .size = (int64_t)job->options.batch};
        TAILQ_INIT(&gathering->waiting);
        LIST_INSERT_HEAD(&server->gatherings, gathering, link);
    } else {
        td_free(gathering);
        td_text_free(&key);
        return false;
    }
    if (!gathering)
        return false;
    double now = td_now();
    job->kind = &td_merged_job;
    job->gathering = gathering;
    job->due = now + job->options.batch_delay;
    gathering->rows += rows;
    TAILQ_INSERT_TAIL(&gathering->waiting, job, fellow);
    review(server, gathering, now);
    return true;
}

static void take_out(td_job *job) {
    td_gathering *gathering = job->gathering;
    TAILQ_REMOVE(&gathering->waiting, job, fellow);
    gathering->rows -= rows_of(job);
    gathering->leader = gathering->leader == job ? NULL : gathering->leader;
    job->gathering = NULL;
    job->kind = &td_call_job;
}

void td_gathering_leave(td_job *job) {
    td_gathering *gathering = job->gathering;
    if (gathering) {
        take_out(job);
        review(job->server, gathering, td_now());
    }
}

double td_gatherings_review(td_server *server, double now) {
    double next = INFINITY;
    for (td_gathering *at = LIST_FIRST(&server->gatherings), *later; at; at = later) {
        later = LIST_NEXT(at, link);
        const td_job *first = TAILQ_FIRST(&at->waiting);
        if (first && first->due > now)
            next = fmin(next, first->due);
        review(server, at, now);
    }
    return next;
}

/* ---- The merged call, which works on a job of its own ---- */

typedef struct merger {
    td_job *members[MOST_CALLS]; /* the leader first */
    size_t count;
    int64_t rows;
    td_job whole;
} merger;

static void collect(merger *m, td_job *leader, td_gathering *gathering) {
    m->members[m->count++] = leader;
    m->rows = rows_of(leader);
    take_out(leader);
    for (td_job *job = TAILQ_FIRST(&gathering->waiting), *later; job && m->count < MOST_CALLS;
         job = later) {
        later = TAILQ_NEXT(job, fellow);
        if (job->state != TD_JOB_BLOCKED)
            continue;
        if (m->rows + rows_of(job) > gathering->size)
            break;
        m->rows += rows_of(job);
        m->members[m->count++] = job;
        take_out(job);
        job->state = TD_JOB_RUNNING;
    }
}

/* The members keep their frames, in case they have to run alone. */
static td_status join_rows(merger *m, size_t position, td_error *error) {
    td_job *whole = &m->whole;
    td_item *item = &whole->arguments[position].value;
    int64_t shape[TD_MAX_RANK];
    memcpy(shape, item->tensor.shape, (size_t)item->tensor.rank * sizeof *shape);
    shape[0] = m->rows;
    td_borrowing *joined = td_arena_new(&whole->message.arena, td_borrowing, 1);
    if (!joined || !td_vector_reserve(&whole->borrowed, 1))
        return td_out_of_memory(error);
    void *data;
    TD_TRY(td_tensor_create(whole->server->engine, item->tensor.dtype, item->tensor.rank, shape,
                            &joined->tensor, &data, error));
    *item = (td_item){TD_ITEM_ARRAY, .array.handle = whole->borrowed.count};
    whole->borrowed.items[whole->borrowed.count++] = joined;
    for (size_t i = 0; i < m->count; i++) {
        const td_item *part = &m->members[i]->arguments[position].value;
        td_received_copy(&m->members[i]->message, part, data);
        data = (char *)data + td_item_bytes(part);
    }
    return TD_OK;
}

static td_status run_whole(merger *m, td_error *error) {
    td_job *leader = m->members[0], *whole = &m->whole;
    *whole = (td_job){.server = leader->server,
                      .limits = leader->limits,
                      .rights = leader->rights,
                      .options = leader->options,
                      .argument_count = leader->argument_count,
                      .instance = td_instance_retain(leader->instance),
                      .function = leader->function,
                      .services = {{.room = 1}}};
    whole->arguments = td_arena_copy(&whole->message.arena, leader->arguments,
                                     leader->argument_count, sizeof *whole->arguments);
    if (!whole->arguments)
        return td_out_of_memory(error);
    for (size_t i = 0; i < whole->argument_count; i++)
        if (whole->arguments[i].value.kind == TD_ITEM_TENSOR)
            TD_TRY(join_rows(m, i, error));
    for (size_t i = 0; i < m->count; i++)
        whole->options.report |= m->members[i]->options.report;
    bool finished = false;
    for (int slice = 0; !finished; slice++) {
        if (slice == MOST_SLICES)
            return td_fail(error, TD_LIMIT_EXCEEDED, "the merged call is slow");
        TD_TRY(td_call_advance(whole, &leader->stop, &finished, error));
    }
    return whole->services.outbox.cut
               ? td_fail(error, TD_UNSUPPORTED, "each caller must have its own output")
               : TD_OK;
}

/* Narrows a copy of the merged result to some rows. False if it is not all in rows. */
static bool cut_rows(td_item *item, td_arena *arena, int64_t all, int64_t first, int64_t count) {
    if (item->kind == TD_ITEM_LIST || item->kind == TD_ITEM_TUPLE) {
        td_item *items = td_arena_copy(arena, item->list.items, item->list.count, sizeof *items);
        item->list.items = items;
        bool cut = items != NULL;
        for (size_t i = 0; cut && i < item->list.count; i++)
            cut = cut_rows(&items[i], arena, all, first, count);
        return cut;
    }
    if (item->kind != TD_ITEM_TENSOR || item->tensor.rank == 0 || item->tensor.shape[0] != all)
        return false;
    int64_t *shape =
        td_arena_copy(arena, item->tensor.shape, (size_t)item->tensor.rank, sizeof *shape);
    if (!shape)
        return false;
    item->tensor.data =
        (const char *)item->tensor.data + td_item_bytes(item) / (size_t)all * (size_t)first;
    item->tensor.shape = shape;
    shape[0] = count;
    return true;
}

/* Writes every member's reply, or none. */
static bool share_result(merger *m) {
    int64_t first = 0;
    for (size_t i = 0; i < m->count; i++) {
        td_job *job = m->members[i];
        job->result = m->whole.result;
        if (!cut_rows(&job->result.value, &m->whole.message.arena, m->rows, first, rows_of(job)))
            return false;
        first += rows_of(job);
    }
    for (size_t i = 0; i < m->count; i++) {
        td_job *job = m->members[i];
        job->snapshots = m->whole.snapshots;
        if (job->snapshots)
            td_result_loan(job)->references++;
        td_result_write(job);
    }
    return true;
}

static td_status lead(td_job *leader, bool *finished, td_error *error) {
    td_server *server = leader->server;
    merger *m = td_new(merger, 1);
    if (!m)
        return td_out_of_memory(error);
    td_account *account = td_account_switch(NULL);
    pthread_mutex_lock(&server->lock);
    td_gathering *gathering = leader->gathering;
    collect(m, leader, gathering);
    gathering->running++;
    review(server, gathering, td_now());
    pthread_mutex_unlock(&server->lock);
    td_account_switch(account);

    td_status status = m->count == 1 ? td_call_job.run(leader, finished, error) : TD_OK;
    if (m->count > 1) {
        *finished = run_whole(m, error) == TD_OK && share_result(m);
        td_job_clear(&m->whole);
        td_message_free(&m->whole.message);
    }

    td_account_switch(NULL);
    pthread_mutex_lock(&server->lock);
    server->counts.merged_calls += m->count > 1 && *finished ? m->count : 0;
    for (size_t i = 0; i < m->count && !*finished; i++)
        m->members[i]->result = (td_result){0};
    for (size_t i = 1; i < m->count; i++)
        td_job_hand_back(m->members[i], *finished);
    gathering->running--;
    review(server, gathering, td_now());
    pthread_mutex_unlock(&server->lock);
    td_account_switch(account);
    td_free(m);
    return status;
}

const td_job_kind td_merged_job = {lead, td_result_answer};

/* Batch jobs, which are kept on disk and run in the background. Safe across threads.
 *
 * A `user` is any text that stands for one; another's job is TD_NOT_FOUND. Every call may wait for
 * the disk. */
#ifndef TD_JOBS_JOBS_H
#define TD_JOBS_JOBS_H

#include "runtime/base/account.h"
#include "runtime/base/arena.h"
#include "sched/sched.h"
#include "sched/store/tensors.h"

typedef struct td_queue td_queue;

/* What a user's jobs may take. */
typedef struct td_job_terms {
    td_account *account; /* outlasts the queue */
    uint64_t budget, call_memory, call_depth, disk;
    double timeout; /* of one batch; 0 for none */
    bool native;
} td_job_terms;

/* The queue's threads call these. */
typedef struct td_queue_host {
    bool (*find_terms)(void *context, const char *user, td_job_terms *out); /* false to hold it */
    bool (*is_busy)(void *context); /* with calls that someone is waiting for */
    void *context;
    double retention; /* seconds for which a job is kept once it has ended */
} td_queue_host;

/* Resumes the unfinished jobs, but for those that another process is running. */
TD_MUST_USE td_status td_queue_open(const char *folder, td_engine *engine,
                                    const td_queue_host *host, td_queue **out, td_error *error);

/* Abandons the batches in hand. Accepts NULL. */
void td_queue_close(td_queue *queue);

/* ---- Submitting: begin, add any number of times, commit ---- */

typedef struct td_job_id {
    char text[17];
} td_job_id;

typedef struct td_job_order {
    const td_module *module;
    const char *hash;
    uint32_t function;
    const char *device;
    bool strict;
    int64_t batch_size, priority;
    uint64_t budget; /* these two are for each batch; 0 for the user's own */
    double timeout;
} td_job_order;

TD_MUST_USE td_status td_queue_begin(td_queue *queue, const char *user, const td_job_order *order,
                                     td_job_id *out, td_error *error);

/* One tensor for each parameter of the job's function, whose module `order` gives again. */
TD_MUST_USE td_status td_queue_add(td_queue *queue, const char *user, const char *id,
                                   const td_job_order *order, const td_flat_tensor *inputs,
                                   size_t count, td_error *error);

/* Once this returns, the job is safe. Until then nobody sees it, and a crash removes it. */
TD_MUST_USE td_status td_queue_commit(td_queue *queue, const char *user, const char *id,
                                      td_error *error);

/* ---- Managing ---- */

TD_MUST_USE td_status td_queue_cancel(td_queue *queue, const char *user, const char *id,
                                      td_error *error);
TD_MUST_USE td_status td_queue_delete(td_queue *queue, const char *user, const char *id,
                                      td_error *error);
TD_MUST_USE td_status td_queue_prioritize(td_queue *queue, const char *user, const char *id,
                                          int64_t priority, td_error *error);

/* ---- Reading. The texts and elements are in the arena; the caller frees the vector. ---- */

typedef struct td_job_record {
    const char *id, *function, *device, *outputs; /* the last has a line for each result's name */
    const char *state;           /* queued, running, paused, done, failed or cancelled */
    const char *error, *message; /* of a job that is paused or has failed */
    int64_t priority, batch_size, total, done, failed, bytes;
    int64_t ready;         /* all items before this one are done */
    double created, ended; /* since 1970; 0 if it has not */
} td_job_record;

typedef TD_VECTOR(td_job_record) td_job_records;

/* With `id` NULL, all of the user's, oldest first. */
TD_MUST_USE td_status td_queue_list(td_queue *queue, const char *user, const char *id,
                                    td_arena *arena, td_job_records *out, td_error *error);

/* One of the function's results, for the items from `first` on. */
typedef struct td_job_piece {
    int64_t first, position;
    td_flat_tensor tensor;
} td_job_piece;

typedef TD_VECTOR(td_job_piece) td_job_pieces;

/* Some megabytes of what is ready, in order, from the piece that has item `start` or comes next.
 * Failed items have none. */
TD_MUST_USE td_status td_queue_results(td_queue *queue, const char *user, const char *id,
                                       int64_t start, td_arena *arena, td_job_pieces *out,
                                       td_error *error);

typedef struct td_job_failure {
    int64_t item;
    const char *status, *fault, *message;
} td_job_failure;

typedef TD_VECTOR(td_job_failure) td_job_failures;

/* Some of those from item `start` on, in order; none once there are no more. */
TD_MUST_USE td_status td_queue_list_failures(td_queue *queue, const char *user, const char *id,
                                             int64_t start, td_arena *arena, td_job_failures *out,
                                             td_error *error);

#endif

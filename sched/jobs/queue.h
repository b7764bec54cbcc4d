/* The insides of the queue of jobs. Its lock is taken before the database's. */
#ifndef TD_JOBS_QUEUE_H
#define TD_JOBS_QUEUE_H

#include "sched/jobs/jobs.h"

#include <pthread.h>

enum { TD_ROLE_OF_INPUT, TD_ROLE_OF_RESULT };
enum { TD_MAX_LANES_OF_QUEUE = 2 + TD_MAX_DEVICES };

/* A thread that runs one batch at a time. Two keep a device busy while one waits for the disk. */
typedef struct td_lane {
    td_queue *queue;
    pthread_t thread;
    int64_t job, first, count; /* what it has claimed; job 0 for nothing */
    char user[64];
    td_stop stop;
    double last_slice;  /* seconds */
    int64_t loaded_for; /* the job whose module `instance` is */
    td_instance *instance;
} td_lane;

/* A job that cannot go on for now. A full disk could not record that, so it is known only here. */
typedef struct td_hold {
    int64_t job;
    double until;
    td_status status;
    char message[512];
} td_hold;

struct td_queue {
    td_engine *engine;
    td_queue_host host;
    td_database *database;
    int locks; /* a file in which the process that has a job locks the byte of its number */

    pthread_mutex_t lock;
    pthread_cond_t changed;
    bool closing;
    char last_user[64]; /* users take turns */
    double next_sweep;
    TD_VECTOR(td_hold) holds;
    size_t lane_count;
    td_lane lanes[TD_MAX_LANES_OF_QUEUE];
};

/* ---- queue.c ---- */

/* Takes a job for this process, unless another has it; or gives it up. */
bool td_queue_lock_job(td_queue *queue, int64_t job, bool take);

/* Has the lanes look for work again, held jobs too, and stop their batches of the job `ended`. */
void td_queue_notify(td_queue *queue, int64_t ended);

/* With the lock: NULL unless the job's last batch could not be finished. */
td_hold *td_queue_hold_of(td_queue *queue, int64_t job);

/* ---- records.c, within a transaction ---- */

extern const char *const td_job_migrations[];

/* Seconds since 1970. */
double td_wall_clock(void);

/* Finds a job that has been committed, or else with `submitting` one that has not. */
TD_MUST_USE td_status td_job_find(td_database *database, const char *user, const char *id,
                                  bool submitting, int64_t *out, td_error *error);

void td_job_store_tensor(td_database *database, int64_t job, int role, const td_job_piece *piece);

/* Adds to the job's bytes, and fails if that takes its user further past the quota. */
TD_MUST_USE td_status td_job_count_bytes(td_database *database, int64_t job, int64_t added,
                                         uint64_t quota, td_error *error);

/* Ends an active job in this state, and drops its remaining inputs. `cause` may be NULL. */
void td_job_conclude(td_database *database, int64_t job, const char *state, const td_error *cause);

/* Has its own transaction: removes old jobs and abandoned submissions. */
void td_queue_sweep(td_queue *queue);

/* ---- batch.c ---- */

/* Runs what the lane has claimed and records the outcome. After a failure the batch is still to do.
 */
TD_MUST_USE td_status td_lane_run(td_lane *lane, td_error *error);

#endif

/* A request that a worker runs, and the pool of workers. */
#ifndef TD_SERVER_JOB_H
#define TD_SERVER_JOB_H

#include "proto/server/arrays.h"

#include <tensord/measure.h>

typedef struct td_job_kind {
    /* Without the lock: works for a while, or to the end. */
    td_status (*run)(td_job *job, bool *finished, td_error *error);
    /* With the lock, after success: gives the session what the job made, and ends the reply. */
    td_status (*answer)(td_job *job, td_writer *reply, td_error *error);
} td_job_kind;

typedef enum td_job_state { TD_JOB_BLOCKED, TD_JOB_READY, TD_JOB_RUNNING } td_job_state;

/* A tensor that stays on the server, and the item that will carry its handle. */
typedef struct td_kept {
    td_tensor *tensor;
    td_item *item;
    const td_borrowing *source; /* of which it is a view, if any */
} td_kept;

struct td_job {
    const td_job_kind *kind;
    td_server *server;
    td_session *session;
    td_job_state state;
    bool doomed; /* it will fail as soon as a worker looks at it, so it waits for nothing */
    TAILQ_ENTRY(td_job) link;
    td_ticket ticket;
    td_stop stop;
    td_status (*explain_cancel)(td_error *error); /* NULL if its client cancelled it */
    struct td_gathering *gathering; /* of calls to merge, while it waits there until `due` */
    TAILQ_ENTRY(td_job) fellow;
    double due;

    /* The rest is its worker's. */
    td_message message;      /* its arena holds the result too */
    td_client_limits limits; /* these two as they were when it arrived */
    unsigned rights;
    char identity[sizeof(td_key)];
    uint64_t foreign; /* the functions that it may call */
    size_t deposit;   /* charged for its message while it waits */
    td_request_options options;
    td_argument *arguments; /* the handle of an array in them is an index into `borrowed` */
    size_t argument_count;
    TD_VECTOR(td_borrowing *) borrowed; /* only their tensors are its worker's */

    td_instance *instance; /* retained */
    uint32_t function;
    td_heap heap;
    td_task *task;
    td_services services;
    double output_sent; /* when some last was */

    td_span upload; /* a module's bytes */
    td_hash_text hash;
    const td_device_list *devices;
    td_probe probe;
    td_measurement measurement;

    td_writer reply; /* started */
    td_result result;
    TD_VECTOR(td_kept) kept;
    struct td_snapshots *snapshots; /* that the result's tensors point into */
};

/* ---- workers.c ---- */

/* Starts the first worker. More start when there is work for them. */
TD_MUST_USE td_status td_workers_start(td_server *server, td_error *error);

/* Starts a spare worker if work waits and all are held up. Returns when to call it again. */
double td_workers_relieve(td_server *server, double now);

/* Without the lock, after all sessions have ended: waits for the jobs and the litter. */
void td_workers_stop(td_server *server);

/* Takes over an allocation that begins with the litter. */
void td_workers_dispose(td_server *server, td_litter *litter);

/* Takes over the job unless it fails, and runs it when its turn at `borrowed` has come. */
TD_MUST_USE td_status td_job_submit(td_job *job, td_error *error);

/* Gives a blocked job its turn. */
void td_job_unblock(td_job *job);

/* For a job that another's worker took along: answers it, or else has it run by itself. */
void td_job_hand_back(td_job *job, bool finished);

/* Makes the job end soon, also if it is waiting for its turn. `explain` may be NULL. */
void td_job_cancel(td_job *job, td_status (*explain)(td_error *error));

/* Ends its borrowings. Call it before td_job_clear. */
void td_job_return_arrays(td_job *job);

/* Ends the waiting jobs whose deadline has passed, and returns the next such deadline. */
double td_jobs_sweep(td_session *session, double now);

/* Without the lock, or else for a job that was never submitted. Leaves its message alone. */
void td_job_clear(td_job *job);

/* ---- work.c ---- */

extern const td_job_kind td_call_job, td_upload_job, td_download_job, td_load_job, td_devices_job;

/* Runs a call here and now, if it needs no device and next to no time. If not, returns false and
 * has had no effect. */
bool td_call_attempt(td_job *job, const td_module *module);

/* ---- measure.c ---- */

/* Reads the request, and sets job->kind. */
TD_MUST_USE td_status td_measure_operation(td_job *job, td_writer *reply, td_error *error);

/* Without the lock: runs a slice of a call, and at its end makes job->result. */
TD_MUST_USE td_status td_call_advance(td_job *job, const td_stop *stop, bool *finished,
                                      td_error *error);

/* The first is for `run`, once job->result is made, and the second is the `answer` to go with it.
 */
void td_result_write(td_job *job);
TD_MUST_USE td_status td_result_answer(td_job *job, td_writer *reply, td_error *error);

/* ---- merge.c ---- */

extern const td_job_kind td_merged_job;

/* Keeps a call blocked until it is merged with others. False if it cannot be. */
bool td_gathering_join(td_job *job);
void td_gathering_leave(td_job *job);

/* Starts those whose delay is over, and returns when the next one's will be. */
double td_gatherings_review(td_server *server, double now);

/* ---- queue.c ---- */

extern const td_job_kind td_queue_job;

/* ---- convert.c, all without the lock ---- */

/* The job's arguments as values of the function's parameter types. Tensors can be taken once. */
TD_MUST_USE td_status td_arguments_import(td_job *job, const td_signature *signature,
                                          td_value **out, td_error *error);

/* A tensor from a TD_ITEM_TENSOR of the job's message. */
TD_MUST_USE td_status td_tensor_import(td_job *job, const td_item *item, td_tensor **out,
                                       td_error *error);

/* Makes job->result.value, of at most `room` bytes besides the elements of tensors. */
TD_MUST_USE td_status td_result_export(td_job *job, const td_type *type, td_value value,
                                       size_t room, td_error *error);

/* Keeps the tensor resident or reads it, as job->options.keep says. */
TD_MUST_USE td_status td_tensor_export(td_job *job, td_tensor *tensor, td_item *out,
                                       td_error *error);

/* The loan of the snapshots, or NULL if there are none. */
td_loan *td_result_loan(td_job *job);

#endif

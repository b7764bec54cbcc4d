/* The pool of workers, and whose job runs next.
 *
 * Sessions take turns, and so do the jobs of one session. A turn can hold its worker for any length
 * of time, while a module is verified or a device compiles or computes. When that stops the queue,
 * spare workers start, and the system shares out the cores.
 *
 * Waking a thread takes longer than a small call. So a worker sends its own reply, and one idle
 * worker listens at the socket, to run what it reads. While that one works, or if requests come in
 * a burst, the reading thread has them. */
#include "proto/server/job.h"

#include <malloc.h>
#include <math.h>
#include <sched.h>
#include <string.h>

/* It takes this many sessions to occupy the usual workers, and the spare ones too. */
enum { USUAL_SHARES = 4, MOST_SHARES = 256 };
static const double STALL_SECONDS = 0.004, TRIM_SECONDS = 2, OUTPUT_SECONDS = 0.02;

typedef struct td_worker {
    td_server *server;
    pthread_t thread;
    pthread_cond_t wake;
    bool asleep;
    struct td_worker *next_idle;
} td_worker;

static void *work(void *argument);

static int hire(td_server *server) {
    td_worker *worker = &server->workers[server->worker_count];
    *worker = (td_worker){.server = server};
    pthread_cond_init(&worker->wake, NULL);
    int failure = pthread_create(&worker->thread, NULL, work, worker);
    server->worker_count += !failure;
    server->last_start = td_now();
    return failure;
}

/* The one that slept last, whose caches are warm. */
static void wake_one(td_server *server) {
    td_worker *worker = server->idle;
    if (worker) {
        server->idle = worker->next_idle;
        worker->asleep = false;
        if (worker != server->listener)
            pthread_cond_signal(&worker->wake);
        else if (!server->listener_reads)
            td_bell_ring(&server->listener_bell);
    } else if (server->retiring) {
        return;
    } else if ((server->worker_count >= server->usual_workers || hire(server)) && server->polling &&
               !server->watched) {
        server->watched = true;
        td_bell_ring(&server->bell);
    }
}

double td_workers_relieve(td_server *server, double now) {
    bool waiting = !TAILQ_EMPTY(&server->turns) || !SLIST_EMPTY(&server->litter);
    server->watched = waiting && !server->idle && server->worker_count < server->max_workers;
    if (!server->watched)
        return INFINITY;
    if (now >= server->last_start + STALL_SECONDS)
        hire(server); /* if that fails, it is tried again */
    return server->last_start + STALL_SECONDS;
}

/* True if the session now waits for a worker. */
static bool offer_turn(td_session *session) {
    td_server *server = session->server;
    const td_job *next = TAILQ_FIRST(&session->ready);
    if (!session->has_turn && next && (next->doomed || session->running < server->max_running)) {
        session->has_turn = true;
        TAILQ_INSERT_TAIL(&server->turns, session, turn);
    }
    return session->has_turn;
}

static void enqueue(td_job *job) {
    job->state = TD_JOB_READY;
    if (job->doomed)
        TAILQ_INSERT_HEAD(&job->session->ready, job, link);
    else
        TAILQ_INSERT_TAIL(&job->session->ready, job, link);
}

static void unblock(void *owner) {
    td_job *job = owner;
    if (job->state != TD_JOB_BLOCKED)
        return;
    enqueue(job);
    if (offer_turn(job->session))
        wake_one(job->server);
}

void td_job_unblock(td_job *job) {
    unblock(job);
}

static void hurry(td_job *job) {
    job->doomed = true;
    if (job->state == TD_JOB_RUNNING)
        return;
    if (job->state == TD_JOB_READY)
        TAILQ_REMOVE(&job->session->ready, job, link);
    enqueue(job);
    if (offer_turn(job->session))
        wake_one(job->server);
}

void td_job_cancel(td_job *job, td_status (*explain)(td_error *error)) {
    job->explain_cancel = explain;
    job->stop.cancelled = true;
    hurry(job);
}

double td_jobs_sweep(td_session *session, double now) {
    double next = INFINITY;
    for (size_t i = 0; i < session->jobs.capacity; i++) {
        td_job *job = session->jobs.entries[i].key ? session->jobs.entries[i].value : NULL;
        if (!job || job->stop.deadline == 0)
            continue;
        if (job->stop.deadline < now)
            hurry(job);
        else
            next = fmin(next, job->stop.deadline);
    }
    return next;
}

static bool claim_storages(td_job *job) {
    job->ticket.owner = job;
    job->ticket.claims = td_arena_new(&job->message.arena, td_claim, job->borrowed.count);
    bool claimed = job->ticket.claims != NULL;
    for (size_t i = 0; claimed && i < job->borrowed.count; i++)
        claimed = td_ticket_claim(&job->server->lines, &job->ticket,
                                  td_tensor_describe(job->borrowed.items[i]->tensor).storage);
    return claimed;
}

td_status td_job_submit(td_job *job, td_error *error) {
    td_session *session = job->session;
    td_server *server = job->server;
    uint64_t id = job->message.id;
    if (session->jobs.count >= job->limits.pending_requests)
        return td_fail(error, TD_LIMIT_EXCEEDED,
                       "this client has %zu unfinished requests, which is the limit",
                       session->jobs.count);
    job->deposit = sizeof *job + td_message_footprint(&job->message);
    if (!td_account_charge(session->account, job->deposit))
        return td_out_of_memory(error);
    if (!claim_storages(job) || !td_table_put(&session->jobs, &id, sizeof id, job)) {
        td_account_refund(session->account, job->deposit);
        td_ticket_return(&server->lines, &job->ticket, unblock);
        return td_out_of_memory(error);
    }
    server->job_count++;
    if (job->limits.timeout > 0 &&
        !(job->options.timeout > 0 && job->options.timeout < job->limits.timeout))
        job->options.timeout = job->limits.timeout;
    if (job->options.timeout > 0) {
        job->stop.deadline = td_now() + job->options.timeout;
        td_server_sweep_by(server, job->stop.deadline);
    }
    if (job->ticket.waiting == 0 && !td_gathering_join(job))
        unblock(job);
    return TD_OK;
}

static void end_task(td_job *job) {
    td_task_destroy(job->task);
    job->task = NULL;
}

void td_job_return_arrays(td_job *job) {
    for (size_t i = 0; i < job->borrowed.count; i++)
        td_borrowing_end(job->borrowed.items[i]);
}

void td_job_clear(td_job *job) {
    end_task(job);
    td_writer_free(&job->reply);
    td_outbox_clear(&job->services.outbox);
    for (size_t i = 0; i < job->borrowed.count; i++)
        td_tensor_release(job->borrowed.items[i]->tensor);
    for (size_t i = 0; i < job->kept.count; i++)
        td_tensor_release(job->kept.items[i].tensor);
    if (job->snapshots)
        td_loan_release(td_result_loan(job));
    td_instance_release(job->instance);
    td_free(job->borrowed.items);
    td_free(job->kept.items);
}

static td_status answer(td_job *job, td_error *error) {
    TD_TRY(job->kind->answer(job, &job->reply, error));
    return td_server_send(job->server, &job->session->route, &job->reply, error);
}

static void finish(td_job *job, td_status status, td_error *error) {
    td_session *session = job->session;
    td_server *server = job->server;
    if (status == TD_CANCELLED && job->explain_cancel)
        status = job->explain_cancel(error);
    if (status == TD_DEVICE_LOST || status == TD_INTERNAL_ERROR)
        td_log(&server->options, TD_LOG_WARNING, "%s", error->message);
    if (!session->ended && status == TD_OK)
        status = answer(job, error);
    if (!session->ended && status != TD_OK)
        td_server_send_error(server, &session->route, job->message.id, error);
    td_gathering_leave(job);
    td_ticket_return(&server->lines, &job->ticket, unblock);
    td_table_remove(&session->jobs, &job->message.id, sizeof job->message.id);
    td_job_return_arrays(job);
    td_account_refund(session->account, job->deposit);
    offer_turn(session);
    td_session_collect(session);
    if (--server->job_count == 0 && server->draining)
        td_bell_ring(&server->bell);
    pthread_mutex_unlock(&server->lock);
    td_job_clear(job);
    td_message_free(&job->message);
    td_free(job);
    pthread_mutex_lock(&server->lock);
}

void td_job_hand_back(td_job *job, bool finished) {
    td_error error;
    job->state = finished ? TD_JOB_RUNNING : TD_JOB_BLOCKED;
    if (finished)
        finish(job, TD_OK, &error);
    else
        unblock(job);
}

/* Without the lock: puts what the call has written into a message, unless one has only just gone.
 */
static bool pack_output(td_job *job, bool finished, td_writer *out) {
    td_outbox *outbox = &job->services.outbox;
    if (!outbox->entries.count || (!finished && td_now() < job->output_sent + OUTPUT_SECONDS))
        return false;
    job->output_sent = td_now();
    const char *text = outbox->text.data;
    for (size_t i = 0; i < outbox->entries.count; text += outbox->entries.items[i++].size)
        outbox->entries.items[i].text = text ? text : "";
    *out = td_writer_start(job->message.id);
    td_put_output(out, outbox->entries.items, outbox->entries.count);
    td_outbox_clear(outbox);
    return true;
}

static td_status explain_lost_output(td_error *error) {
    return td_fail(error, TD_LIMIT_EXCEEDED, "the client has no memory left for the call's output");
}

/* Output that cannot be sent fails a call that has not failed yet. */
static td_status send_output(td_job *job, td_writer *output, td_status status, td_error *error) {
    td_error ignored;
    td_status sent = job->session->ended ? TD_OK
                                         : td_server_send(job->server, &job->session->route, output,
                                                          status ? &ignored : error);
    td_writer_free(output);
    return status ? status : sent;
}

static void run_next(td_server *server) {
    td_session *session = TAILQ_FIRST(&server->turns);
    td_job *job = TAILQ_FIRST(&session->ready);
    TAILQ_REMOVE(&server->turns, session, turn);
    TAILQ_REMOVE(&session->ready, job, link);
    session->has_turn = false;
    session->running++;
    job->state = TD_JOB_RUNNING;
    double start = server->last_start = td_now();
    offer_turn(session);
    if (!TAILQ_EMPTY(&server->turns))
        wake_one(server);
    pthread_mutex_unlock(&server->lock);

    td_error error;
    bool finished = false;
    /* The message's tensors are about to move into memory that is charged in its turn. */
    size_t moving = TD_MIN(job->message.bytes, job->deposit);
    td_account_refund(session->account, moving);
    job->deposit -= moving;
    job->message.bytes = 0;
    td_account_switch(session->account);
    td_status status = td_stop_check(&job->stop, &error);
    if (status == TD_OK)
        status = job->kind->run(job, &finished, &error);
    finished |= status != TD_OK;
    if (finished)
        end_task(job); /* it has its storages until then */
    td_account_switch(NULL);
    td_writer output;
    bool has_output = pack_output(job, finished, &output);
    double seconds = td_now() - start;

    pthread_mutex_lock(&server->lock);
    if (has_output && (status = send_output(job, &output, status, &error)) != TD_OK && !finished) {
        status = TD_OK;
        td_job_cancel(job, explain_lost_output);
    }
    server->counts.work_seconds += seconds;
    session->running--;
    if (finished) {
        finish(job, status, &error);
    } else {
        enqueue(job);
        offer_turn(session);
    }
}

void td_workers_dispose(td_server *server, td_litter *litter) {
    if (SLIST_EMPTY(&server->litter))
        wake_one(server);
    SLIST_INSERT_HEAD(&server->litter, litter, link);
}

static void clear_litter(td_server *server) {
    td_litter *litter = SLIST_FIRST(&server->litter);
    SLIST_INIT(&server->litter);
    if (!TAILQ_EMPTY(&server->turns))
        wake_one(server);
    pthread_mutex_unlock(&server->lock);
    for (td_litter *next; litter; litter = next) {
        next = SLIST_NEXT(litter, link);
        td_tensor_release(litter->tensor);
        td_instance_release(litter->instance);
        td_region_release(litter->region);
        td_free(litter);
    }
    pthread_mutex_lock(&server->lock);
}

/* Left alone, each of the allocator's arenas keeps the most that it ever held. */
static void trim_heap(td_server *server) {
    server->last_trim = server->last_start;
    if (!TAILQ_EMPTY(&server->turns))
        wake_one(server);
    pthread_mutex_unlock(&server->lock);
    malloc_trim(0);
    pthread_mutex_lock(&server->lock);
}

static void wake_first(td_server *server, td_worker *worker) {
    td_worker **place = &server->idle;
    while (*place != worker)
        place = &(*place)->next_idle;
    *place = worker->next_idle;
    worker->next_idle = server->idle;
    server->idle = worker;
}

/* Until it has work, or finds that the reading thread is at the socket itself. */
static void listen_for_work(td_server *server, td_worker *worker) {
    server->listener = worker;
    do {
        pthread_mutex_unlock(&server->lock);
        td_bell_wait(&server->listener_bell, INFINITY);
        pthread_mutex_lock(&server->lock);
        if (server->polling && worker->asleep) {
            wake_first(server, worker);
            td_server_read_one(server);
        } else if (server->polling) {
            td_bell_relay(&server->bell, server->socket);
        }
    } while (server->polling && worker->asleep);
    server->listener = NULL;
}

static void rest(td_server *server, td_worker *worker) {
    worker->next_idle = server->idle;
    server->idle = worker;
    worker->asleep = true;
    if (server->polling && !server->listener)
        listen_for_work(server, worker);
    while (worker->asleep)
        pthread_cond_wait(&worker->wake, &server->lock);
}

static void *work(void *argument) {
    td_worker *worker = argument;
    td_server *server = worker->server;
    pthread_mutex_lock(&server->lock);
    for (;;) {
        if (!SLIST_EMPTY(&server->litter)) {
            clear_litter(server);
        } else if (server->last_start > server->last_trim + TRIM_SECONDS) {
            trim_heap(server);
        } else if (!TAILQ_EMPTY(&server->turns)) {
            run_next(server);
        } else if (server->retiring) {
            break;
        } else {
            rest(server, worker);
        }
    }
    pthread_mutex_unlock(&server->lock);
    return NULL;
}

td_status td_workers_start(td_server *server, td_error *error) {
    cpu_set_t cores;
    int count = sched_getaffinity(0, sizeof cores, &cores) ? 1 : CPU_COUNT(&cores);
    server->max_running = (size_t)count + 1;
    server->usual_workers = USUAL_SHARES * server->max_running;
    server->max_workers = MOST_SHARES * server->max_running;
    server->workers = td_new(td_worker, server->max_workers);
    if (!server->workers)
        return td_out_of_memory(error);
    pthread_mutex_lock(&server->lock);
    int failure = hire(server);
    pthread_mutex_unlock(&server->lock);
    return failure
               ? td_fail(error, TD_LIMIT_EXCEEDED, "cannot start a thread: %s", strerror(failure))
               : TD_OK;
}

void td_workers_stop(td_server *server) {
    pthread_mutex_lock(&server->lock);
    server->retiring = true;
    while (server->idle)
        wake_one(server);
    pthread_mutex_unlock(&server->lock);
    for (size_t i = 0; i < server->worker_count; i++) {
        pthread_join(server->workers[i].thread, NULL);
        pthread_cond_destroy(&server->workers[i].wake);
    }
    td_free(server->workers);
}

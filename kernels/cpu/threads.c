/* The thread pool. */
#include "kernels/cpu/threads.h"

#include "runtime/base/account.h"
#include "runtime/base/memory.h"

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <string.h>

enum { MAX_SHARES = 16 };

/* In nanoseconds: work that is not worth sharing, and the bounds of what is claimed at once. */
static const double small_job = 12e3, shortest_chunk = 3e3, longest_chunk = 200e3;

/* Long enough to bridge the gaps between the commands of a program. */
static const double spin_seconds = 200e-6;

/* A thread starts on its own share of every job, so that what it wrote in one command is still in
 * its cache for the next. Then it helps with the other shares. */
typedef struct share {
    _Alignas(64) atomic_int_fast64_t next;
    int64_t end;
} share;

typedef struct open_job {
    td_task *task;
    void *job;
    const td_stop *stop;
    int64_t chunk;
    int share_count;
    atomic_int helpers;
    struct open_job *next;
    share shares[MAX_SHARES];
} open_job;

typedef struct worker {
    td_threads *threads;
    pthread_t thread;
    char *scratch;
} worker;

struct td_threads {
    pthread_mutex_t lock;
    pthread_cond_t posted, finished;
    _Atomic(open_job *) jobs; /* that may have items left; changed under the lock */
    atomic_bool closing;
    char *idle_scratch; /* each starts with a pointer to the next */
    int worker_count;
    worker workers[];
};

/* Pauses, and tells whether to go on spinning. `until` starts as 0. */
static bool spin(double *until) {
    for (int i = 0; i < 8; i++) {
#ifdef __x86_64__
        __builtin_ia32_pause();
#elif defined(__aarch64__)
        __asm__ volatile("yield");
#endif
    }
    double now = td_now();
    if (*until == 0)
        *until = now + spin_seconds;
    /* On a busy machine, the thread that we wait for may be queued behind this one. */
    if (*until - now < spin_seconds * 0.75)
        sched_yield();
    return now < *until;
}

static void work_on(open_job *job, int seat, char *scratch) {
    for (int i = 0; i < job->share_count; i++) {
        share *part = &job->shares[(seat + i) % job->share_count];
        for (;;) {
            int64_t begin =
                atomic_fetch_add_explicit(&part->next, job->chunk, memory_order_relaxed);
            if (begin >= part->end || td_cpu_should_stop(job->stop))
                break;
            job->task(job->job, begin, TD_MIN(begin + job->chunk, part->end), scratch);
        }
    }
}

/* Under the lock. */
static void withdraw(td_threads *threads, open_job *job) {
    if (threads->jobs == job)
        threads->jobs = job->next;
    for (open_job *other = threads->jobs; other; other = other->next)
        if (other->next == job)
            other->next = job->next;
}

static void *serve(void *argument) {
    worker *self = argument;
    td_threads *threads = self->threads;
    while (!threads->closing) {
        double until = 0;
        bool eager = true;
        while (eager && !threads->jobs && !threads->closing)
            eager = spin(&until);
        pthread_mutex_lock(&threads->lock);
        if (!eager && !threads->jobs && !threads->closing)
            pthread_cond_wait(&threads->posted, &threads->lock);
        open_job *job = threads->jobs;
        if (job)
            job->helpers++;
        pthread_mutex_unlock(&threads->lock);
        if (!job)
            continue;
        work_on(job, (int)(self - threads->workers) + 1, self->scratch);
        pthread_mutex_lock(&threads->lock);
        withdraw(threads, job);
        if (--job->helpers == 0)
            pthread_cond_broadcast(&threads->finished);
        pthread_mutex_unlock(&threads->lock);
    }
    return NULL;
}

void td_threads_run(td_threads *threads, td_task *task, void *job, int64_t count, double cost,
                    const td_stop *stop, char *scratch) {
    cost = TD_MAX(cost, 1);
    double total = cost * (double)count;
    if (total < small_job || count == 1) {
        task(job, 0, count, scratch);
        return;
    }
    int shares = (int)TD_MIN(TD_MIN(threads->worker_count + 1, MAX_SHARES), count);
    double chunk = TD_MIN(total / (16 * (threads->worker_count + 1)), longest_chunk);
    open_job open = {task, job, stop, (int64_t)(TD_MAX(chunk, shortest_chunk) / cost), shares};
    open.chunk = TD_MAX(open.chunk, 1);
    for (int i = 0; i < shares; i++) {
        atomic_init(&open.shares[i].next, count * i / shares);
        open.shares[i].end = count * (i + 1) / shares;
    }
    pthread_mutex_lock(&threads->lock);
    open.next = threads->jobs;
    threads->jobs = &open;
    pthread_mutex_unlock(&threads->lock);
    pthread_cond_broadcast(&threads->posted);

    work_on(&open, 0, scratch);

    pthread_mutex_lock(&threads->lock);
    withdraw(threads, &open);
    pthread_mutex_unlock(&threads->lock);
    double until = 0;
    while (open.helpers && spin(&until))
        continue;
    if (!open.helpers)
        return;
    pthread_mutex_lock(&threads->lock);
    while (open.helpers)
        pthread_cond_wait(&threads->finished, &threads->lock);
    pthread_mutex_unlock(&threads->lock);
}

char *td_threads_borrow(td_threads *threads) {
    pthread_mutex_lock(&threads->lock);
    char *scratch = threads->idle_scratch;
    if (scratch)
        threads->idle_scratch = *(char **)scratch;
    pthread_mutex_unlock(&threads->lock);
    if (scratch)
        return scratch;
    td_account *account = td_account_switch(NULL); /* it stays for later callers */
    scratch = td_allocate_aligned(TD_SCRATCH_BYTES);
    td_account_switch(account);
    return scratch;
}

void td_threads_give_back(td_threads *threads, char *scratch) {
    pthread_mutex_lock(&threads->lock);
    *(char **)scratch = threads->idle_scratch;
    threads->idle_scratch = scratch;
    pthread_mutex_unlock(&threads->lock);
}

static td_status start_worker(td_threads *threads, td_error *error) {
    worker *self = &threads->workers[threads->worker_count];
    *self = (worker){.threads = threads, .scratch = td_allocate_aligned(TD_SCRATCH_BYTES)};
    if (!self->scratch)
        return td_out_of_memory(error);
    /* Signals are for the program's own threads. */
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int failure = pthread_create(&self->thread, NULL, serve, self);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (failure) {
        td_free(self->scratch);
        return td_fail(error, TD_LIMIT_EXCEEDED, "cannot start a thread: %s", strerror(failure));
    }
    pthread_setname_np(self->thread, "tensord-cpu");
    threads->worker_count++;
    return TD_OK;
}

td_status td_threads_create(int count, td_threads **out, td_error *error) {
    *out = NULL;
    td_threads *threads = td_allocate(1, sizeof *threads + (size_t)count * sizeof(worker));
    if (!threads)
        return td_out_of_memory(error);
    /* The lock is held for moments, so it is better to spin for it than to sleep. */
    threads->lock = (pthread_mutex_t)PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP;
    pthread_cond_init(&threads->posted, NULL);
    pthread_cond_init(&threads->finished, NULL);
    td_status status = TD_OK;
    while (status == TD_OK && threads->worker_count < count - 1)
        status = start_worker(threads, error);
    if (status == TD_OK)
        *out = threads;
    else
        td_threads_destroy(threads);
    return status;
}

void td_threads_destroy(td_threads *threads) {
    if (!threads)
        return;
    pthread_mutex_lock(&threads->lock);
    threads->closing = true;
    pthread_cond_broadcast(&threads->posted);
    pthread_mutex_unlock(&threads->lock);
    for (int i = 0; i < threads->worker_count; i++) {
        pthread_join(threads->workers[i].thread, NULL);
        td_free(threads->workers[i].scratch);
    }
    while (threads->idle_scratch)
        td_free(td_threads_borrow(threads));
    td_free(threads);
}

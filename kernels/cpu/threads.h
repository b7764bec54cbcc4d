/* The thread pool. Any number of callers share it, and each works on its own job. */
#ifndef TD_CPU_THREADS_H
#define TD_CPU_THREADS_H

#include "runtime/base/stop.h"

#include <stdint.h>

/* Each thread has this much scratch memory, aligned to 64. Pages cost nothing until touched. */
enum { TD_SCRATCH_BYTES = 4 << 20 };

typedef struct td_threads td_threads;

/* Does items `begin` to `end` - 1. */
typedef void td_task(void *job, int64_t begin, int64_t end, char *scratch);

/* `count` includes one caller. */
TD_MUST_USE td_status td_threads_create(int count, td_threads **out, td_error *error);

/* Accepts NULL. */
void td_threads_destroy(td_threads *threads);

/* Scratch memory for a caller, or NULL. It is recycled once given back. */
char *td_threads_borrow(td_threads *threads);
void td_threads_give_back(td_threads *threads, char *scratch);

/* Does `count` items, each taking roughly `cost` nanoseconds, and returns when they are done or
 * `stop` has cut them short. */
void td_threads_run(td_threads *threads, td_task *task, void *job, int64_t count, double cost,
                    const td_stop *stop, char *scratch);

/* Whether long work should give up. Accepts NULL. */
static inline bool td_cpu_should_stop(const td_stop *stop) {
    return stop && (stop->cancelled || (stop->deadline != 0 && td_now() >= stop->deadline));
}

#endif

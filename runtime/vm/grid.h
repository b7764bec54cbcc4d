/* Interpreting a kernel over a grid of work-items, on as many threads as care to join in. */
#ifndef TD_VM_GRID_H
#define TD_VM_GRID_H

#include "runtime/base/stop.h"
#include "runtime/module/kernel.h"
#include "runtime/vm/array.h"

#include <pthread.h>

/* Fill in the first part, leave the rest zero, and call td_grid_begin. */
typedef struct td_grid {
    const td_module *module;
    uint32_t function;
    const td_value *arguments; /* of the parameters' types */
    int64_t items[3];          /* from 1 to 2^62 in all */
    int64_t group[3];          /* divides `items`; ignored if the kernel cannot tell */
    int threads;               /* about how many will work */
    uint64_t budget;
    const td_stop *stop; /* may be NULL */
    td_error *error;

    size_t memory_bytes; /* that each thread needs */
    /* Work comes in pieces: groups if the kernel can tell them apart, else items. */
    int64_t pieces, pieces_at_once;
    atomic_int_fast64_t next, failed_at;
    atomic_uint_fast64_t units;
    pthread_mutex_t lock; /* of `status` and `error` */
    td_status status;
} td_grid;

void td_grid_begin(td_grid *grid);

/* Runs pieces, in order, until none is left or one has failed. `memory` has grid->memory_bytes and
 * is aligned to 8; NULL fails the run for want of it. */
void td_grid_work(td_grid *grid, void *memory);

/* After all work has returned. Of several traps it gives the one that a single thread would meet.
 * Unless the items race, a run that succeeds always spends the same units. */
TD_MUST_USE td_status td_grid_end(td_grid *grid, uint64_t *units);

#endif

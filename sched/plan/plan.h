/* A plan runs every graph that has one key. It is built once, and threads may share it. */
#ifndef TD_PLAN_PLAN_H
#define TD_PLAN_PLAN_H

#include "sched/graph/graph.h"

/* A plan uses the cpu and at most one other device. These index arrays of both. */
typedef enum td_side { TD_ON_CPU, TD_ON_TARGET, TD_SIDES } td_side;

typedef struct td_placement {
    td_device *devices[TD_SIDES]; /* the target may be the cpu too */
    bool strict;
} td_placement;

#define TD_NO_VALUE UINT32_MAX

/* A buffer that each run needs. */
typedef struct td_slot {
    td_side side;
    size_t bytes;
    uint32_t leaf;       /* whose elements it starts with, or TD_NO_VALUE */
    uint32_t result;     /* the wanted value that it ends with, or TD_NO_VALUE */
    bool overwrites;     /* it is the first copy of the leaf that an update writes to */
    td_buffer *constant; /* if the leaf is a constant */
} td_slot;

/* Steps that follow each other on one device, or else a copy of one slot to another. */
typedef struct td_stage {
    td_side side;
    td_program *program;
    size_t first_step, step_count;
    uint32_t from, to;
    size_t bytes;
} td_stage;

typedef struct td_step_summary {
    td_side side;
    char *operations;
    const char *declined; /* why the target does not run it, or NULL */
    uint32_t value;       /* to blame for a failure */
} td_step_summary;

typedef struct td_plan {
    atomic_long references;
    uint64_t id;
    td_placement placement;
    TD_VECTOR(td_slot) slots;
    TD_VECTOR(td_stage) stages;
    TD_VECTOR(td_step_summary) steps;
    uint32_t compiled;
} td_plan;

/* On failure, *blamed is the value at fault or TD_NO_VALUE. */
TD_MUST_USE td_status td_plan_build(const td_graph *graph, const td_placement *placement,
                                    td_plan **out, uint32_t *blamed, td_error *error);

/* Accepts NULL. */
void td_plan_release(td_plan *plan);

/* Settles the graph's wanted values, which frees the others. `seconds` is NULL or has room for the
 * time of each step. A failure leaves the graph pending, and sets *blamed as above. */
TD_MUST_USE td_status td_plan_run(const td_plan *plan, const td_graph *graph, const td_stop *stop,
                                  double *seconds, uint32_t *blamed, td_error *error);

/* The plans used most recently, by key. Zero is empty. */
typedef struct td_plan_cache {
    pthread_mutex_t lock;
    td_table entries;
    uint64_t clock;
    size_t step_count;
} td_plan_cache;

/* A new reference, or NULL. */
td_plan *td_plan_cache_find(td_plan_cache *cache, td_bytes key);

/* Out of memory, does nothing. */
void td_plan_cache_add(td_plan_cache *cache, td_bytes key, td_plan *plan);

void td_plan_cache_free(td_plan_cache *cache);

#endif

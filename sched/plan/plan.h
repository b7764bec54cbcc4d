/* A plan runs every graph that has one key. It is built once, and threads may share it. */
#ifndef TD_PLAN_PLAN_H
#define TD_PLAN_PLAN_H

#include "sched/engine/costs.h"
#include "sched/graph/graph.h"

/* A plan calls the devices that it may use its sides. The first is the cpu. */
enum { TD_ON_CPU, TD_MAX_SIDES = 8 };
typedef uint8_t td_sides; /* a bit for each */

typedef struct td_placement {
    td_device *devices[TD_MAX_SIDES];
    int count;
    bool strict;
    bool by_cost; /* if not, the last side is the target, and gets every step that it can run */

    /* By cost: */
    bool to_host;     /* the results are about to be fetched */
    uint64_t edition; /* of the figures */
    td_costs costs[TD_MAX_SIDES];
} td_placement;

/* The sides that have a node's elements, as far as placement is to count on that. */
td_sides td_placement_holders(const td_placement *placement, td_node *node);

#define TD_NO_VALUE UINT32_MAX

/* A buffer that each run needs. */
typedef struct td_slot {
    int side;
    size_t bytes;
    uint32_t leaf;       /* whose elements it starts with, or TD_NO_VALUE */
    uint32_t result;     /* the wanted value that it ends with, or TD_NO_VALUE */
    bool overwrites;     /* it is the first copy of the leaf that an update writes to */
    td_buffer *constant; /* if the leaf is a constant */
} td_slot;

/* Steps that follow each other on one device, or else a copy of one slot to another. */
typedef struct td_stage {
    int side;
    td_program *program;
    size_t first_step, step_count;
    uint32_t from, to;
    size_t bytes;
} td_stage;

typedef struct td_step_summary {
    int side;
    char *operations;
    const char *declined; /* why the target, or the rival, does not run it; or NULL */
    uint32_t value;       /* to blame for a failure */
    size_t bytes;         /* that it writes */
    int rival;            /* by cost: the best of the other sides */
    double estimate, rival_estimate;
} td_step_summary;

typedef struct td_plan {
    atomic_long references;
    uint64_t id;
    td_placement placement;
    TD_VECTOR(td_slot) slots;
    TD_VECTOR(td_stage) stages;
    TD_VECTOR(td_step_summary) steps;
    uint32_t compiled;
    size_t bytes;  /* of all its slots */
    double copied; /* elements, by updates that cannot be in place */

    /* By cost, the estimated seconds: of a run, of its steps on each side, and of a run with each
     * side as the target. */
    double estimate, work[TD_MAX_SIDES], alone[TD_MAX_SIDES];
} td_plan;

/* What a run measures. Its events start by td_now. */
typedef struct td_timing {
    td_report_event fetched; /* the transfers of its leaves */
    td_report_event *stages; /* with room for each */
    double *steps;           /* likewise */
} td_timing;

/* On failure, *blamed is the value at fault or TD_NO_VALUE. */
TD_MUST_USE td_status td_plan_build(const td_graph *graph, const td_placement *placement,
                                    td_plan **out, uint32_t *blamed, td_error *error);

/* Accepts NULL. */
void td_plan_release(td_plan *plan);

/* Settles the graph's wanted values, which frees the others. `timing` may be NULL. A failure leaves
 * the graph pending and sets *blamed as above; *spoiled says if it may have overwritten a leaf. */
TD_MUST_USE td_status td_plan_run(const td_plan *plan, const td_graph *graph, const td_stop *stop,
                                  td_timing *timing, uint32_t *blamed, bool *spoiled,
                                  td_error *error);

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

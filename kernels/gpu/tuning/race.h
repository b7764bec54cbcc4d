/* Checks and times the candidates for one class of shape. They run in a driver process of their
 * own, so that no call waits for their compiling, and one that crashes the driver harms nobody. */
#ifndef TD_TUNING_RACE_H
#define TD_TUNING_RACE_H

#include "kernels/gpu/state.h"

typedef struct td_race {
    td_shape_class shape;
    size_t count;
    td_tile tiles[TD_MAX_CANDIDATES];
    const td_stop *stop; /* may be NULL */
    /* If not NULL, called between steps, with the number of candidates that have been checked.
     * Returning false ends the race with TD_CANCELLED. */
    bool (*proceed)(void *context, size_t checked);
    void *context;
    /* Out: the least time of each; infinite for one that failed or gave a wrong result. */
    double seconds[TD_MAX_CANDIDATES];
} td_race;

TD_MUST_USE td_status td_race_hold(const td_gpu *gpu, td_race *race, td_error *error);

/* The first candidate, unless another was clearly faster. */
size_t td_race_winner(const td_race *race);

#endif

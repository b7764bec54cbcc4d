/* The winners of searches, on disk. A file that is damaged or cannot be used holds none. */
#ifndef TD_TUNING_WINNERS_H
#define TD_TUNING_WINNERS_H

#include "kernels/gpu/state.h"

typedef struct td_winners {
    unsigned known; /* a bit for each class of shape */
    td_tile tiles[TD_SHAPE_CLASS_COUNT];
} td_winners;

/* Gives only tiles that are among the device's candidates. */
td_winners td_winners_load(const td_gpu *gpu);

/* Keeps those of the other classes. */
TD_MUST_USE td_status td_winners_store(const td_gpu *gpu, td_shape_class shape, td_tile tile,
                                       td_error *error);

#endif

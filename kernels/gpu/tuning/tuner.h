/* When a device's tiles are searched: on request, or while it is idle. Safe across threads. */
#ifndef TD_TUNING_TUNER_H
#define TD_TUNING_TUNER_H

#include "kernels/gpu/state.h"

/* Reads TENSORD_GPU_TUNING, sets gpu->tuner, and gives the device the winners that are on disk. */
TD_MUST_USE td_status td_tuner_open(td_gpu *gpu, td_error *error);

/* Accepts NULL. Ends a search that is under way. */
void td_tuner_close(td_tuner *tuner);

/* A program has used these classes of shape, a bit for each. Never waits. Accepts NULL. */
void td_tuner_note(td_tuner *tuner, unsigned shapes);

td_status td_gpu_tune(td_device *device, const td_search *search, td_error *error);

#endif

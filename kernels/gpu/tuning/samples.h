/* Commands with known results, on which tiles are checked and timed. */
#ifndef TD_TUNING_SAMPLES_H
#define TD_TUNING_SAMPLES_H

#include "kernels/gpu/state.h"

/* The first is long enough to time. The others are small, with sizes that fit no tile. */
enum { TD_TIMED_SAMPLE, TD_SAMPLE_COUNT = 3 };

enum { TD_SAMPLE_SLOTS = 4 };

typedef struct td_sample {
    td_gpu *gpu;
    td_command command;
    td_buffer *slots[TD_SAMPLE_SLOTS]; /* the output, then the inputs */
    float *values[TD_SAMPLE_SLOTS];    /* the same on the host */
} td_sample;

/* Call td_sample_free even after a failure. */
TD_MUST_USE td_status td_sample_create(td_gpu *gpu, td_shape_class shape, int number,
                                       td_sample *out, td_error *error);

/* With the tiles that the device has now. */
TD_MUST_USE td_status td_sample_prepare(td_sample *sample, td_program **out, td_error *error);

/* Runs the program. A wrong result is TD_INTERNAL_ERROR. */
TD_MUST_USE td_status td_sample_check(td_sample *sample, td_program *program, const td_stop *stop,
                                      td_error *error);

/* Accepts one that is all zero, and leaves it so. */
void td_sample_free(td_sample *sample);

#endif

/* Finding the costs of devices that nobody has measured, while calls go on. */
#ifndef TD_MEASURE_BACKGROUND_H
#define TD_MEASURE_BACKGROUND_H

#include "sched/sched.h"

#include <pthread.h>

/* Zero but for `engine` has not begun. */
typedef struct td_calibration {
    td_engine *engine;
    _Atomic int64_t nanoseconds; /* of work so far */
    atomic_bool begun;
    bool has_thread;
    pthread_t thread;
    td_stop stop;
} td_calibration;

/* Counts work whose device was left to `auto`, and begins once there has been enough for another
 * device to matter. Never waits. Safe across threads. */
void td_calibration_note_work(td_calibration *calibration, double seconds);

/* Cancels it and waits for its thread. No more work may be noted. */
void td_calibration_end(td_calibration *calibration);

#endif

/* Runs functions written in assembly on an engine, with float32 tensors. */
#ifndef TD_TESTS_SCHED_HARNESS_H
#define TD_TESTS_SCHED_HARNESS_H

#include "sched/sched.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

extern td_engine *engine;

typedef struct outcome {
    td_status status;
    td_error error;
    td_tensor *tensor; /* the result, if that is a tensor */
    uint32_t planned;
    uint64_t units;
    char steps[1024]; /* the operations of each step, with " | " between steps */
} outcome;

int start_engine(void **state);
int stop_engine(void **state);

td_instance *load(const char *assembly);

/* Holds 0, 1, 2 and so on. */
td_tensor *counting(int rank, const int64_t *shape);

/* Calls `main` with aliases of the tensors. Zero options get usual values. */
outcome call(td_instance *instance, td_task_options options, size_t count,
             td_tensor *const *tensors);

void assert_elements(td_tensor *tensor, size_t count, const float *expected);

#endif

/* Asking for one measurement of a device, and the answer. docs/bench.md lists the probes. */
#ifndef TENSORD_MEASURE_H
#define TENSORD_MEASURE_H

#include <stdint.h>

typedef struct td_probe {
    const char *name;   /* "float32", "matmul" */
    const char *device; /* "cpu", "opencl:0" */
    uint64_t size;      /* 0 for a probe that takes none */
    double seconds;     /* to spend on samples, at most 10; a few are taken however long they are */
} td_probe;

typedef struct td_measurement {
    double operations, bytes; /* of one run; a multiply-add counts two */
    uint64_t samples;
    double best, low, median, high; /* seconds for one run, above 0: the least, and the quartiles */
} td_measurement;

#endif

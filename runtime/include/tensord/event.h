/* One stretch of time in a traced call. */
#ifndef TENSORD_EVENT_H
#define TENSORD_EVENT_H

#include <stdint.h>

#define TD_TRANSFER UINT64_MAX

typedef struct td_report_event {
    uint64_t step;         /* the index of the step that ran, or TD_TRANSFER */
    double start, seconds; /* of the call's running time */
    uint64_t bytes;        /* of a transfer */
} td_report_event;

#endif

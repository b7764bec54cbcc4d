/* How a grid is cut into groups and into slices, each short enough for one submission. */
#ifndef TD_BYTECODE_SCHEDULE_H
#define TD_BYTECODE_SCHEDULE_H

#include "kernels/gpu/bytecode/print.h"
#include "kernels/gpu/state.h"

/* The sizes are along the device's axes. */
typedef struct td_schedule {
    const char *declined;
    td_form form;
    int64_t items[3], groups[3];
    int64_t slice[3];    /* groups */
    int64_t group_items; /* in one group */
    size_t state_bytes;
    /* If it is metered: */
    double slice_units;    /* that all items of a submission may spend together */
    double item_units;     /* that any one of them may */
    double lockstep_units; /* that the items which share a driver's count of iterations may */
    int lanes;             /* items that run in lockstep, at most */
} td_schedule;

td_schedule td_schedule_launch(const td_gpu *gpu, const td_flow *flow,
                               const td_kernel_launch *launch, const td_costs *costs);

/* The fuel for each item of a slice of `items`, of which `running` have not finished. */
uint32_t td_schedule_fuel(const td_schedule *schedule, int64_t items, int64_t running);

#endif

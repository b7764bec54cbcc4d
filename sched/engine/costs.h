/* What work costs on each device, as measured. Safe across
 * threads. The figures are kept on disk, by the device's name and driver. */
#ifndef TD_ENGINE_COSTS_H
#define TD_ENGINE_COSTS_H

#include "kernels/device/info.h"
#include "kernels/primitive/command.h"
#include "sched/sched.h"

/* Rates are those that large work achieves, in operations or bytes a second. */
typedef struct td_costs {
    double matmul, convolution, attention; /* in float32 */
    double float64;                        /* matmul */
    double bandwidth;                      /* of a map, reads and writes together */
    double upload, download;
    double step;       /* seconds that each step adds, however small */
    double round_trip; /* seconds to have the device do anything: a run of steps, or a transfer */
    double shares_cpu; /* 1 if it works on the cpu's cores, so that nothing is won by using both */
} td_costs;

double td_costs_of_command(const td_costs *costs, const td_command *command);

typedef struct td_cost_book td_cost_book;

td_cost_book *td_cost_book_create(void);
void td_cost_book_destroy(td_cost_book *book);

/* False if this device, with this driver, has not been measured. The cpu then gets a rough guess.
 */
bool td_cost_book_find(td_cost_book *book, const td_device_info *device, td_costs *out);

/* The same without starting the device, so the figures may be another's that had its id. */
bool td_cost_book_peek(td_cost_book *book, const char *id, td_costs *out);

/* The ids of all that it has figures for, at most TD_MAX_DEVICES. Returns how many. */
size_t td_cost_book_list(td_cost_book *book, char (*ids)[16]);

/* Whether the operator has given figures, which no measurement replaces. */
bool td_cost_book_is_given(void);

/* Takes effect at once. A failure to write the file only loses the figures for later servers. */
void td_cost_book_record(td_cost_book *book, const td_device_info *device, const td_costs *costs);

/* Changes whenever any figure does. */
uint64_t td_cost_book_edition(td_cost_book *book);

#endif

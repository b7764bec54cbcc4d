/* Compiled kernels, found by their source. Safe across threads. */
#ifndef TD_GPU_CACHE_H
#define TD_GPU_CACHE_H

#include "kernels/driver/driver.h"
#include "runtime/base/table.h"

#include <pthread.h>

typedef struct td_kernel {
    uint64_t handle; /* the driver's */
    uint64_t last_use;
    size_t holders;
} td_kernel;

/* Zero but for `driver` and `limit` is empty. */
typedef struct td_kernel_cache {
    td_driver *driver;
    size_t limit; /* past this many, kernels that nobody holds go, the longest unused first */
    pthread_mutex_t lock;
    td_table kernels;
    uint64_t clock;
} td_kernel_cache;

/* Holds the kernel until td_kernel_release. Adds 1 to `*misses` if it had to be compiled. */
TD_MUST_USE td_status td_kernel_acquire(td_kernel_cache *cache, const td_kernel_source *source,
                                        uint32_t *misses, td_kernel **out, td_error *error);

void td_kernel_release(td_kernel_cache *cache, td_kernel *kernel);

/* Leaves the kernels themselves to td_driver_close. */
void td_kernel_cache_free(td_kernel_cache *cache);

#endif

/* Compiled kernels, found by their source. Safe across threads. */
#ifndef TD_GPU_CACHE_H
#define TD_GPU_CACHE_H

#include "kernels/driver/driver.h"
#include "kernels/gpu/shelf.h"

typedef struct td_kernel {
    td_shelved shelved;
    uint64_t handle; /* the driver's */
    char source[];
} td_kernel;

/* An empty cache, which td_shelf_free ends. */
td_shelf td_kernel_cache(td_driver *driver, size_t limit);

/* Holds the kernel until td_kernel_release. Adds 1 to `*misses` if it had to be compiled. */
TD_MUST_USE td_status td_kernel_acquire(td_shelf *cache, const td_kernel_source *source,
                                        uint32_t *misses, td_kernel **out, td_error *error);

/* Accepts NULL. */
static inline void td_kernel_release(td_shelf *cache, td_kernel *kernel) {
    td_shelf_release(cache, (td_shelved *)kernel);
}

#endif

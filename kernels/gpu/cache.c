/* The cache of compiled kernels. */
#include "kernels/gpu/cache.h"

#include <string.h>

typedef struct request {
    td_driver *driver;
    const td_kernel_source *source;
    uint32_t misses;
} request;

static void destroy(void *driver, td_shelved *kernel) {
    td_driver_free(driver, ((td_kernel *)kernel)->handle);
    td_free(kernel);
}

static td_status compile(void *context, td_shelved **out, td_error *error) {
    request *wanted = context;
    wanted->misses++;
    size_t size = strlen(wanted->source->text) + 1;
    td_kernel *kernel = td_allocate(1, sizeof *kernel + size);
    if (!kernel)
        return td_out_of_memory(error);
    memcpy(kernel->source, wanted->source->text, size);
    td_status status = td_driver_compile(wanted->driver, wanted->source, &kernel->handle, error);
    if (status == TD_OK)
        *out = &kernel->shelved;
    else
        td_free(kernel);
    return status;
}

td_shelf td_kernel_cache(td_driver *driver, size_t limit) {
    return (td_shelf){.limit = limit, .destroy = destroy, .owner = driver};
}

td_status td_kernel_acquire(td_shelf *cache, const td_kernel_source *source, uint32_t *misses,
                            td_kernel **out, td_error *error) {
    request wanted = {cache->owner, source};
    td_bytes key = {(const uint8_t *)source->text, strlen(source->text)};
    td_shelved *kernel;
    td_status status = td_shelf_acquire(cache, key, compile, &wanted, &kernel, error);
    *misses += wanted.misses;
    *out = (td_kernel *)kernel;
    return status;
}

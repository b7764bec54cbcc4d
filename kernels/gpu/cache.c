/* The cache of compiled kernels. */
#include "kernels/gpu/cache.h"

#include <string.h>

static void make_room(td_kernel_cache *cache) {
    while (cache->kernels.count >= cache->limit) {
        const td_table_entry *oldest = NULL;
        uint64_t oldest_use = UINT64_MAX;
        for (size_t i = 0; i < cache->kernels.capacity; i++) {
            const td_table_entry *entry = &cache->kernels.entries[i];
            const td_kernel *kernel = entry->value;
            if (entry->key && !kernel->holders && kernel->last_use < oldest_use) {
                oldest = entry;
                oldest_use = kernel->last_use;
            }
        }
        if (!oldest)
            return;
        td_kernel *kernel = td_table_remove(&cache->kernels, oldest->key, oldest->key_size);
        td_driver_free(cache->driver, kernel->handle);
        td_free(kernel);
    }
}

static td_status compile(td_kernel_cache *cache, const td_kernel_source *source, td_kernel **out,
                         td_error *error) {
    make_room(cache);
    uint64_t handle;
    TD_TRY(td_driver_compile(cache->driver, source, &handle, error));
    td_kernel *kernel = td_new(td_kernel, 1);
    if (!kernel || !td_table_put(&cache->kernels, source->text, strlen(source->text), kernel)) {
        td_driver_free(cache->driver, handle);
        td_free(kernel);
        return td_out_of_memory(error);
    }
    kernel->handle = handle;
    *out = kernel;
    return TD_OK;
}

td_status td_kernel_acquire(td_kernel_cache *cache, const td_kernel_source *source,
                            uint32_t *misses, td_kernel **out, td_error *error) {
    td_status status = TD_OK;
    pthread_mutex_lock(&cache->lock);
    *out = td_table_get(&cache->kernels, source->text, strlen(source->text));
    if (!*out) {
        status = compile(cache, source, out, error);
        ++*misses;
    }
    if (status == TD_OK)
        (*out)->holders++;
    pthread_mutex_unlock(&cache->lock);
    return status;
}

void td_kernel_release(td_kernel_cache *cache, td_kernel *kernel) {
    pthread_mutex_lock(&cache->lock);
    kernel->holders--;
    kernel->last_use = ++cache->clock;
    pthread_mutex_unlock(&cache->lock);
}

void td_kernel_cache_free(td_kernel_cache *cache) {
    for (size_t i = 0; i < cache->kernels.capacity; i++)
        if (cache->kernels.entries[i].key)
            td_free(cache->kernels.entries[i].value);
    td_table_free(&cache->kernels);
}

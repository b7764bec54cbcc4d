/* The C library's allocator, with a way for tests to make it fail. */
#include "runtime/base/memory.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

static atomic_long until_failure;

long td_fail_allocation(long n) {
    long left = atomic_exchange(&until_failure, n);
    return TD_MAX(left, 0);
}

static bool must_fail(void) {
    return atomic_load_explicit(&until_failure, memory_order_relaxed) > 0 &&
           atomic_fetch_sub(&until_failure, 1) == 1;
}

void *td_allocate(size_t count, size_t size) {
    return must_fail() ? NULL : calloc(TD_MAX(count, 1), TD_MAX(size, 1));
}

void *td_allocate_aligned(size_t size) {
    void *memory;
    return must_fail() || posix_memalign(&memory, 64, TD_MAX(size, 1)) ? NULL : memory;
}

void *td_reallocate(void *memory, size_t count, size_t size) {
    return must_fail() ? NULL : reallocarray(memory, TD_MAX(count, 1), TD_MAX(size, 1));
}

void *td_duplicate(const void *data, size_t size) {
    void *copy = size < SIZE_MAX ? td_allocate(size + 1, 1) : NULL;
    return copy && size ? memcpy(copy, data, size) : copy;
}

void td_free(void *memory) {
    free(memory);
}

bool td_vector_grow(void *items_address, size_t *capacity, size_t count, size_t extra,
                    size_t size) {
    size_t needed;
    if (__builtin_add_overflow(count, extra, &needed))
        return false;
    size_t wanted = TD_MAX(needed, *capacity + *capacity / 2 + 4);
    void *items;
    memcpy(&items, items_address, sizeof items);
    items = td_reallocate(items, wanted, size);
    if (!items)
        return false;
    memcpy(items_address, &items, sizeof items);
    *capacity = wanted;
    return true;
}

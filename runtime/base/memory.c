/* The C library's allocator, with accounts, and with a way for tests to make it fail. */
#include "runtime/base/memory.h"

#include "runtime/base/account.h"
#include "runtime/base/sanitizer.h"

#include <malloc.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

/* Ends each block, where it leaves the block's alignment alone. */
typedef struct receipt {
    td_account *account;
    size_t bytes;
} receipt;

static atomic_long until_failure;

long td_fail_allocation(long n) {
    long left = atomic_exchange(&until_failure, n);
    return TD_MAX(left, 0);
}

static bool must_fail(void) {
    return atomic_load_explicit(&until_failure, memory_order_relaxed) > 0 &&
           atomic_fetch_sub(&until_failure, 1) == 1;
}

__attribute__((noinline)) static char *receipt_place(void *memory) {
    return (char *)memory + malloc_usable_size(memory) - sizeof(receipt);
}

static receipt read_receipt(void *memory) {
    receipt found = {0};
    if (memory) {
        char *place = receipt_place(memory);
        ASAN_UNPOISON_MEMORY_REGION(place, sizeof found);
        memcpy(&found, place, sizeof found);
    }
    return found;
}

static bool pay(size_t count, size_t size, receipt *out) {
    out->account = td_account_current();
    return !must_fail() && !__builtin_mul_overflow(count, size, &out->bytes) &&
           !__builtin_add_overflow(out->bytes, sizeof *out, &out->bytes) &&
           td_account_charge(out->account, out->bytes);
}

static void *deliver(void *memory, receipt paid) {
    if (!memory) {
        td_account_refund(paid.account, paid.bytes);
        return NULL;
    }
    char *place = receipt_place(memory);
    memcpy(place, &paid, sizeof paid);
    ASAN_POISON_MEMORY_REGION(place, sizeof paid);
    return memory;
}

void *td_allocate(size_t count, size_t size) {
    receipt paid;
    return pay(count, size, &paid) ? deliver(calloc(1, paid.bytes), paid) : NULL;
}

void *td_allocate_aligned(size_t size) {
    receipt paid;
    void *memory;
    if (!pay(size, 1, &paid))
        return NULL;
    return deliver(posix_memalign(&memory, 64, paid.bytes) ? NULL : memory, paid);
}

void *td_reallocate(void *memory, size_t count, size_t size) {
    receipt paid;
    if (!pay(count, size, &paid))
        return NULL;
    receipt before = read_receipt(memory);
    void *moved = realloc(memory, paid.bytes);
    if (moved)
        td_account_refund(before.account, before.bytes);
    return deliver(moved, paid);
}

void *td_duplicate(const void *data, size_t size) {
    void *copy = size < SIZE_MAX ? td_allocate(size + 1, 1) : NULL;
    return copy && size ? memcpy(copy, data, size) : copy;
}

void td_free(void *memory) {
    receipt paid = read_receipt(memory);
    free(memory);
    td_account_refund(paid.account, paid.bytes);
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

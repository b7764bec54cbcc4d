/* Counted blocks of memory, and one pool of idle ones for the whole process. */
#include "proto/client/elements.h"

#include "runtime/base/memory.h"

#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/mman.h>

enum { POOLED_BYTES = 32 << 10, MAX_IDLE = 32, PAGE = 4 << 10, HUGE_PAGE = 2 << 20 };
#define MAX_IDLE_BYTES ((size_t)1 << 30)

typedef struct block {
    _Alignas(64) atomic_size_t references;
    size_t capacity;
} block;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static block *idle[MAX_IDLE]; /* oldest first */
static size_t idle_count, idle_bytes;

static void lock_pool(void) {
    pthread_mutex_lock(&lock);
}

static void unlock_pool(void) {
    pthread_mutex_unlock(&lock);
}

__attribute__((constructor)) static void survive_forks(void) {
    pthread_atfork(lock_pool, unlock_pool, unlock_pool);
}

static block *take(size_t index) {
    block *taken = idle[index];
    memmove(&idle[index], &idle[index + 1], (--idle_count - index) * sizeof *idle);
    idle_bytes -= taken->capacity;
    return taken;
}

/* On a miss, idle blocks of as many bytes go, so that the pool follows the sizes in use. */
static block *recycle(size_t size) {
    block *found = NULL;
    lock_pool();
    for (size_t i = idle_count; i-- > 0 && !found;)
        if (idle[i]->capacity >= size && idle[i]->capacity / 2 < size)
            found = take(i);
    for (size_t freed = 0; !found && freed < size && idle_bytes > MAX_IDLE_BYTES / 16;) {
        freed += idle[0]->capacity;
        td_free(take(0));
    }
    unlock_pool();
    return found;
}

void *td_elements_create(size_t size) {
    block *made = size >= POOLED_BYTES ? recycle(size) : NULL;
    if (!made) {
        made = td_allocate_aligned(sizeof *made + size);
        if (!made)
            return NULL;
        if (size >= 2 * (size_t)HUGE_PAGE)
            madvise((char *)made + -(uintptr_t)made % PAGE, size - PAGE, MADV_HUGEPAGE);
        made->capacity = size;
    }
    atomic_init(&made->references, 1);
    return made + 1;
}

void *td_elements_retain(const void *data) {
    ((block *)data - 1)->references++;
    return (void *)data;
}

void td_elements_release(const void *data) {
    block *ended = data ? (block *)data - 1 : NULL;
    if (!ended || --ended->references > 0)
        return;
    if (ended->capacity < POOLED_BYTES || ended->capacity > MAX_IDLE_BYTES) {
        td_free(ended);
        return;
    }
    lock_pool();
    while (idle_count == MAX_IDLE || idle_bytes + ended->capacity > MAX_IDLE_BYTES)
        td_free(take(0));
    idle[idle_count++] = ended;
    idle_bytes += ended->capacity;
    unlock_pool();
}

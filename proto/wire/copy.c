/* A copy in two halves. */
#include "proto/wire/copy.h"

#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#ifdef __SSE2__
#include <emmintrin.h>
#endif

enum { LONG_COPY_BYTES = 8 << 20, UNCACHED_BYTES = 32 << 20, PAGE = 4096, LINE = 64 };

/* Copies a first part with stores that bypass the cache, and returns its size. The C library does
 * that only past a share of the last cache, which a virtual machine overstates. Going through
 * several pages at once keeps as many prefetchers busy. */
static size_t stream(char *to, const char *from, size_t size) {
    size_t done = 0;
#ifdef __SSE2__
    enum { BLOCK = 4 * PAGE };
    if (size < UNCACHED_BYTES || (uintptr_t)to % LINE)
        return 0;
    for (; size - done >= BLOCK; done += BLOCK)
        for (size_t line = done; line < done + PAGE; line += LINE)
            for (size_t at = line; at < done + BLOCK; at += PAGE) {
                __builtin_prefetch(from + at + 2 * (size_t)LINE);
#pragma GCC unroll 4
                for (size_t i = 0; i < LINE; i += sizeof(__m128i))
                    _mm_stream_si128((__m128i *)(to + at + i),
                                     _mm_loadu_si128((const __m128i *)(from + at + i)));
            }
    _mm_sfence();
#else
    (void)to, (void)from, (void)size;
#endif
    return done;
}

typedef struct half {
    char *to;
    const char *from;
    size_t size;
} half;

static void *copy_half(void *argument) {
    const half *part = argument;
    size_t done = stream(part->to, part->from, part->size);
    return memcpy(part->to + done, part->from + done, part->size - done);
}

static bool start_helper(half *part, pthread_t *out) {
    sigset_t all, before; /* the program's signals are for the program's threads */
    sigfillset(&all);
    sigdelset(&all, SIGSEGV);
    sigdelset(&all, SIGBUS);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int failure = pthread_create(out, NULL, copy_half, part);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return !failure;
}

void td_elements_copy(void *to, const void *from, size_t size) {
    size_t middle = size / 2 / PAGE * PAGE;
    half second = {(char *)to + middle, (const char *)from + middle, size - middle};
    pthread_t helper;
    bool helped = size >= LONG_COPY_BYTES && start_helper(&second, &helper);
    copy_half(&(half){to, from, helped ? middle : size});
    if (helped)
        pthread_join(helper, NULL);
}

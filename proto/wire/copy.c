/* Long copies: on two threads, and past the caches. */
#include "proto/wire/copy.h"

#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#ifdef __SSE2__
#include <emmintrin.h>
#endif

enum { LONG_COPY_BYTES = 8 << 20, UNCACHED_BYTES = 64 << 20, PAGE = 4096, LINE = 64 };

/* Copies a first part with stores that bypass the cache, and returns its size. The C library does
 * that only past a share of the last cache, which a virtual machine overstates. Going through
 * several pages at once keeps as many prefetchers busy. */
static size_t stream(char *to, const char *from, size_t size) {
    size_t done = 0;
#ifdef __SSE2__
    enum { BLOCK = 4 * PAGE };
    if ((uintptr_t)to % LINE)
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

void td_copy_part(void *to, const void *from, size_t size, size_t total) {
    size_t done = total >= UNCACHED_BYTES ? stream(to, from, size) : 0;
    memcpy((char *)to + done, (const char *)from + done, size - done);
}

typedef struct half {
    td_copy_task *task;
    void *context;
    size_t begin, end;
} half;

static void *do_half(void *argument) {
    const half *part = argument;
    part->task(part->context, part->begin, part->end);
    return NULL;
}

static bool start_helper(half *part, pthread_t *out) {
    sigset_t all, before; /* the program's signals are for the program's threads */
    sigfillset(&all);
    sigdelset(&all, SIGSEGV);
    sigdelset(&all, SIGBUS);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int failure = pthread_create(out, NULL, do_half, part);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return !failure;
}

void td_copy_in_halves(td_copy_task *task, void *context, size_t size) {
    half second = {task, context, size / 2 / PAGE * PAGE, size};
    pthread_t helper;
    bool helped = size >= LONG_COPY_BYTES && start_helper(&second, &helper);
    task(context, 0, helped ? second.begin : size);
    if (helped)
        pthread_join(helper, NULL);
}

typedef struct plain_copy {
    char *to;
    const char *from;
    size_t size;
} plain_copy;

static void copy_plainly(void *context, size_t begin, size_t end) {
    const plain_copy *copy = context;
    td_copy_part(copy->to + begin, copy->from + begin, end - begin, copy->size);
}

void td_elements_copy(void *to, const void *from, size_t size) {
    td_copy_in_halves(copy_plainly, &(plain_copy){to, from, size}, size);
}

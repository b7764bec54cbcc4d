/* The allocator that all of tensord uses, and growable arrays. Failure returns NULL or false.
 * Memory is charged to the thread's current account. */
#ifndef TD_BASE_MEMORY_H
#define TD_BASE_MEMORY_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <tensord/status.h>

#define TD_MIN(a, b) ((a) < (b) ? (a) : (b))
#define TD_MAX(a, b) ((a) > (b) ? (a) : (b))
#define TD_DIVIDE_UP(a, b) (((a) + (b)-1) / (b))
#define TD_ROUND_UP(a, b) (TD_DIVIDE_UP(a, b) * (b))

/* Bytes that someone else owns. */
typedef struct td_bytes {
    const uint8_t *data;
    size_t size;
} td_bytes;

/* Zeroed. A count of 0 is no failure. */
TD_MUST_USE void *td_allocate(size_t count, size_t size);
#define td_new(type, count) ((type *)td_allocate(count, sizeof(type)))

/* Not zeroed; aligned to 64 bytes. */
TD_MUST_USE void *td_allocate_aligned(size_t size);

/* As realloc, for memory from td_allocate. */
TD_MUST_USE void *td_reallocate(void *memory, size_t count, size_t size);

/* A copy of `size` bytes with a zero byte after them. */
TD_MUST_USE void *td_duplicate(const void *data, size_t size);

void td_free(void *memory);

/* For tests: the nth allocation from now fails; 0 for none. Returns what was left of the last n. */
long td_fail_allocation(long n);

/* A growable array. Zero is empty; td_free(vector.items) ends it. */
#define TD_VECTOR(type)                                                                            \
    struct {                                                                                       \
        type *items; /* NOLINT(bugprone-macro-parentheses) */                                      \
        size_t count, capacity;                                                                    \
    }

/* Makes room for `extra` more items. */
#define td_vector_reserve(vector, extra)                                                           \
    ((vector)->capacity - (vector)->count >= (size_t)(extra) ||                                    \
     td_vector_grow(&(vector)->items, &(vector)->capacity, (vector)->count, extra,                 \
                    sizeof *(vector)->items))

#define td_vector_push(vector, ...)                                                                \
    (td_vector_reserve(vector, 1) && ((vector)->items[(vector)->count++] = (__VA_ARGS__), true))

TD_MUST_USE bool td_vector_grow(void *items_address, size_t *capacity, size_t count, size_t extra,
                                size_t size);

#endif

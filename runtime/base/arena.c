/* Bump allocation from a list of chunks. */
#include "runtime/base/arena.h"

#include <string.h>

enum { SMALLEST_CHUNK = 2048, LARGEST_CHUNK = 1 << 20 };

struct td_arena_chunk {
    struct td_arena_chunk *next;
    uint8_t data[];
};

void *td_arena_allocate(td_arena *arena, size_t count, size_t size) {
    size_t bytes, left = (arena->limit ? arena->limit : SIZE_MAX / 2) - arena->used;
    if (__builtin_mul_overflow(count, size, &bytes) || bytes >= left / 8 * 8) {
        arena->over_limit = true;
        return NULL;
    }
    bytes = TD_ROUND_UP(TD_MAX(bytes, 1), 8);
    if (bytes > arena->room) {
        size_t usual = TD_MIN(SMALLEST_CHUNK + arena->used / 2, LARGEST_CHUNK);
        bool alone = bytes > usual / 4;
        struct td_arena_chunk *chunk = td_allocate(1, sizeof *chunk + (alone ? bytes : usual));
        if (!chunk)
            return NULL;
        chunk->next = arena->chunks;
        arena->chunks = chunk;
        if (alone) {
            arena->used += bytes;
            return chunk->data;
        }
        arena->next = chunk->data;
        arena->room = usual;
    }
    arena->used += bytes;
    arena->room -= bytes;
    arena->next += bytes;
    return arena->next - bytes;
}

void *td_arena_copy(td_arena *arena, const void *items, size_t count, size_t size) {
    void *copy = td_arena_allocate(arena, count * size + 1, 1);
    return copy && count ? memcpy(copy, items, count * size) : copy;
}

void td_arena_free(td_arena *arena) {
    while (arena->chunks) {
        struct td_arena_chunk *chunk = arena->chunks;
        arena->chunks = chunk->next;
        td_free(chunk);
    }
    *arena = (td_arena){0};
}

/* Memory that is handed out piece by piece and freed all at once. */
#ifndef TD_BASE_ARENA_H
#define TD_BASE_ARENA_H

#include "runtime/base/memory.h"

/* Zero is empty and has no limit. */
typedef struct td_arena {
    size_t limit, used;
    bool over_limit; /* a request was refused because of `limit` */
    struct td_arena_chunk *chunks;
    uint8_t *next;
    size_t room;
} td_arena;

/* Zeroed, and aligned to 8 bytes. */
TD_MUST_USE void *td_arena_allocate(td_arena *arena, size_t count, size_t size);
#define td_arena_new(arena, type, count) ((type *)td_arena_allocate(arena, count, sizeof(type)))

/* A copy of `count` items with a zero byte after them. */
TD_MUST_USE void *td_arena_copy(td_arena *arena, const void *items, size_t count, size_t size);

void td_arena_free(td_arena *arena);

#endif

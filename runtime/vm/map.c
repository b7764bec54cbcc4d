/* Maps and sets: entries in the order of insertion, found by linear probing in a table of slots.
 * The hashes are keyed with a secret, so a client can neither lengthen the probes nor see them. */
#include "runtime/vm/objects.h"
#include "runtime/vm/task.h"

/* Unequal keys with one hash are records that were changed after they went in. */
enum { MOST_ALIKE = 8 };

#define LIVE (UINT64_C(1) << 63)

static size_t entry_length(const td_map *map) {
    return 1 + map->list.cell.type->count;
}

static td_value *key_at(const td_map *map, size_t number) {
    return map->list.items + number * entry_length(map) + 1;
}

static uint64_t hash_of(const td_value *key) {
    return (uint64_t)key[-1].i;
}

static size_t slot_mask(const td_map *map) {
    return 2 * map->list.capacity - 1;
}

static size_t bytes_for(const td_map *map, size_t capacity) {
    return capacity * (entry_length(map) * sizeof(td_value) + 2 * sizeof *map->slots);
}

size_t td_map_bytes(const td_map *map) {
    return bytes_for(map, map->list.capacity);
}

td_status td_map_create(td_heap *heap, const td_type *type, td_value *out, td_error *error) {
    return td_cell_create(heap, type, sizeof(td_map), out, error);
}

const td_value *td_map_next(const td_map *map, size_t *position) {
    while (*position < map->end) {
        const td_value *key = key_at(map, (*position)++);
        if (hash_of(key))
            return key;
    }
    return NULL;
}

const td_value *td_map_last(const td_map *map) {
    return map->end ? key_at(map, map->end - 1) : NULL;
}

/* The next key with this hash in the run of slots from *at on. */
static inline td_value *candidate(const td_map *map, uint64_t hash, size_t *at) {
    for (uint32_t slot; map->slots && (slot = map->slots[(*at)++ & slot_mask(map)]);)
        if (hash_of(key_at(map, slot - 1)) == hash)
            return key_at(map, slot - 1);
    return NULL;
}

td_value *td_map_find_simple(const td_map *map, td_value key) {
    bool text = map->list.cell.type->items[0]->kind == TD_KIND_STR;
    uint64_t hash = LIVE | td_hash_word(0, text ? td_hash_bytes(key.string->data, key.string->size)
                                                : (uint64_t)key.i);
    size_t at = hash;
    td_value *found;
    while ((found = candidate(map, hash, &at)))
        if (found->i == key.i || (text && found->string->size == key.string->size &&
                                  !memcmp(found->string->data, key.string->data, key.string->size)))
            break;
    return found;
}

static td_status find(td_walk *walk, const td_map *map, td_value key, uint64_t *hash,
                      td_value **out) {
    const td_type *type = map->list.cell.type->items[0];
    TD_TRY(td_value_hash(walk, type, key, hash));
    *hash |= LIVE;
    size_t at = *hash;
    for (int alike = 0; (*out = candidate(map, *hash, &at)); alike++) {
        if (alike == MOST_ALIKE)
            return td_raise(walk->error, "RuntimeError", "keys were changed while in a %s",
                            td_kind_name(map->list.cell.type->kind));
        int64_t order;
        walk->as_keys = true;
        td_status status = td_value_compare(walk, type, **out, key, &order);
        walk->as_keys = false;
        if (status || !order)
            return status;
    }
    return TD_OK;
}

td_status td_map_find(td_walk *walk, const td_map *map, td_value key, td_value **out) {
    uint64_t hash;
    return find(walk, map, key, &hash, out);
}

/* Takes over the key and the value. There is room. */
static void append(td_map *map, uint64_t hash, const td_value *key) {
    td_value *entry = key_at(map, map->end);
    entry[-1].i = (int64_t)hash;
    for (size_t i = 0; i + 1 < entry_length(map); i++)
        entry[i] = key[i];
    size_t at = hash;
    while (map->slots[at & slot_mask(map)])
        at++;
    map->slots[at & slot_mask(map)] = (uint32_t)++map->end;
    map->list.count++;
}

/* Gives `map` new memory, with the entries of `source` and room for half as many again. */
static td_status rebuild(td_map *map, const td_map *source, td_error *error) {
    size_t capacity = 4;
    while (capacity <= source->list.count + source->list.count / 2)
        capacity *= 2;
    if (capacity > INT32_MAX)
        return td_fail(error, TD_LIMIT_EXCEEDED, "a map or a set cannot grow further");
    void *memory;
    TD_TRY(td_heap_resize(map->list.cell.heap, NULL, 0, bytes_for(map, capacity), &memory, error));
    td_map old = *map, from = *source;
    map->list.items = memory;
    map->list.capacity = capacity;
    map->list.count = map->end = 0;
    map->slots = (uint32_t *)(map->list.items + capacity * entry_length(map));
    memset(map->slots, 0, 2 * capacity * sizeof *map->slots);
    const td_value *key;
    for (size_t at = 0; (key = td_map_next(&from, &at));)
        append(map, hash_of(key), key);
    td_heap_free(map->list.cell.heap, old.list.items, td_map_bytes(&old));
    return TD_OK;
}

td_status td_map_copy(td_map *map, const td_map *source, td_error *error) {
    const td_type *type = map->list.cell.type;
    TD_TRY(rebuild(map, source, error));
    for (size_t number = 0; number < map->end; number++)
        for (uint32_t i = 0; i < type->count; i++)
            td_value_retain(type->items[i], key_at(map, number)[i]);
    return TD_OK;
}

td_status td_map_insert(td_walk *walk, td_map *map, td_value key, td_value value) {
    const td_type *type = map->list.cell.type;
    uint64_t hash;
    td_value *found, entry[] = {key, value};
    TD_TRY(find(walk, map, key, &hash, &found));
    if (!found && map->end == map->list.capacity)
        TD_TRY(rebuild(map, map, walk->error));
    if (type->kind == TD_KIND_MAP)
        td_value_retain(type->items[1], value);
    if (!found) {
        td_value_retain(type->items[0], key);
        append(map, hash, entry);
        map->changes++;
    } else if (type->kind == TD_KIND_MAP) {
        td_value_replace(type->items[1], &found[1], value);
    }
    return TD_OK;
}

td_status td_map_put(td_map *map, td_value key, td_value value, td_error *error) {
    return td_map_insert(&(td_walk){NULL, map->list.cell.heap, error}, map, key, value);
}

/* Later slots of the run move back into the gap, so that removal leaves no trace among them. */
void td_map_remove(td_map *map, td_value *key) {
    size_t mask = slot_mask(map), gap = hash_of(key) & mask;
    while (key_at(map, map->slots[gap] - 1) != key)
        gap = (gap + 1) & mask;
    for (size_t at = (gap + 1) & mask; map->slots[at]; at = (at + 1) & mask) {
        size_t home = hash_of(key_at(map, map->slots[at] - 1));
        if (((at - home) & mask) >= ((at - gap) & mask)) {
            map->slots[gap] = map->slots[at];
            gap = at;
        }
    }
    map->slots[gap] = 0;
    key[-1].i = 0;
    while (map->end && !hash_of(key_at(map, map->end - 1)))
        map->end--;
    map->list.count--;
    map->changes++;
}

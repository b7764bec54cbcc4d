/* The layouts of the objects that only the interpreter looks into, and what it does with them. */
#ifndef TD_VM_OBJECTS_H
#define TD_VM_OBJECTS_H

#include "runtime/vm/machine.h"

/* A ring, whose first item is at `head`. */
typedef struct td_deque {
    td_list list;
    size_t head;
    uint64_t changes; /* of its length, so that iterators can tell */
} td_deque;

static inline td_value *td_deque_item(const td_deque *deque, size_t index) {
    size_t at = deque->head + index;
    return &deque->list.items[at < deque->list.capacity ? at : at - deque->list.capacity];
}

/* `list.items` has room for `list.capacity` entries, in the order of insertion: a hash, which is 0
 * once the entry is removed, a key, and a value unless it is a set. Twice as many slots follow. */
typedef struct td_map {
    td_list list;
    size_t end;      /* of the entries */
    uint32_t *slots; /* one more than an entry's number, or 0 */
    uint64_t changes;
} td_map;

typedef struct td_progression {
    td_list list;
    int64_t start, step;
} td_progression;

static inline int64_t td_range_item(const td_progression *range, size_t index) {
    return (int64_t)((uint64_t)range->start + index * (uint64_t)range->step);
}

typedef struct td_iterator {
    td_cell cell;
    const td_type *source_type;
    td_value source; /* NULL once it has run out */
    size_t position;
    uint64_t changes; /* the source's, at the start */
    bool values;      /* of a map, in place of its keys */
} td_iterator;

typedef struct td_closure {
    td_cell cell;
    const td_routine *routine;
    uint32_t count;
    td_value captured[]; /* its last arguments */
} td_closure;

/* A value of a protocol. */
typedef struct td_dynamic {
    td_cell cell;
    const td_implementation *implementation;
    td_value value;
} td_dynamic;

/* A shallow copy of a list, deque, map, set, record or variant, paid for by its size. */
TD_MUST_USE td_status td_cell_copy(td_call *call, td_value source, td_value *out, td_error *error);

/* Fills in *out only once it has read the registers. */
TD_MUST_USE td_status td_record_build(td_heap *heap, const td_blueprint *blueprint,
                                      const td_value *registers, td_value *out, td_error *error);

/* Hands a frame over to `routine`, and gives the units that releasing its registers costs. */
uint32_t td_frame_replace(td_value *registers, const td_routine *routine,
                          const td_value *arguments);

/* Work that follows objects' items. Objects may be shared, so it can be far longer than they are
 * large: it pays as it goes, and polls the td_stop. */
typedef struct td_walk {
    td_call *call; /* NULL if nobody pays */
    td_heap *heap;
    td_error *error;
    uint64_t unpolled;
    bool as_keys; /* a NaN equals a NaN */
} td_walk;

static inline td_walk td_walk_start(td_call *call, td_error *error) {
    return (td_walk){call, call->options.heap, error};
}

TD_MUST_USE td_status td_walk_pay(td_walk *walk, uint64_t units);

/* As CmpG. Both of these raise RecursionError where they would go round a cycle for ever. */
TD_MUST_USE td_status td_value_compare(td_walk *walk, const td_type *type, td_value a, td_value b,
                                       int64_t *out);
TD_MUST_USE td_status td_value_hash(td_walk *walk, const td_type *type, td_value value,
                                    uint64_t *out);

/* *out is the key in the map, which its value follows, or NULL. */
TD_MUST_USE td_status td_map_find(td_walk *walk, const td_map *map, td_value key, td_value **out);

/* The same for keys that are ints or strs, at the cost of td_key_units. */
td_value *td_map_find_simple(const td_map *map, td_value key);

static inline int64_t td_key_units(const td_map *map, td_value key) {
    bool text = map->list.cell.type->items[0]->kind == TD_KIND_STR;
    return text ? (int64_t)(key.string->size / sizeof(td_value)) : 0;
}

/* As td_map_put. */
TD_MUST_USE td_status td_map_insert(td_walk *walk, td_map *map, td_value key, td_value value);

/* The caller takes over the key and the value of what td_map_find gave, and reads them first. */
void td_map_remove(td_map *map, td_value *key);

/* NULL if it is empty. */
const td_value *td_map_last(const td_map *map);

/* Gives an empty map the contents of another. */
TD_MUST_USE td_status td_map_copy(td_map *map, const td_map *source, td_error *error);

/* Of the memory at `list.items`. */
size_t td_map_bytes(const td_map *map);

#endif

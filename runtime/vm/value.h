/* What registers hold. Values carry no tag: the verifier has proved their types. */
#ifndef TD_VM_VALUE_H
#define TD_VM_VALUE_H

#include "runtime/module/module.h"

enum { TD_SIZE_CLASSES = 20 };

/* The memory of one call's objects and frames. It must outlive them, and one thread uses it at a
 * time. Its owner sets `limit`, and perhaps `stress`, and leaves the rest zero. */
typedef struct td_heap {
    size_t used, limit;
    bool stress; /* reclaims at every allocation and jump, to bring out mistakes of ours */
    bool may_cycle, releasing;
    size_t holds;     /* cells in use, and calls; at none the pages are freed */
    size_t threshold; /* for `used`, past which cycles are looked for */
    size_t allocated; /* bytes, since they last were */
    size_t charged;   /* the least that the account has had since then */
    struct td_page *pages;
    struct td_cell *dying, *free[TD_SIZE_CLASSES];
} td_heap;

typedef struct td_object {
    uint64_t references;
    void (*destroy)(struct td_object *object);
} td_object;

typedef union td_value {
    int64_t i; /* also a bool, 0 or 1, and unit, 0 */
    double f;
    td_object *object; /* a tensor is an object of the host's */
    struct td_string *string;
    struct td_list *list; /* also a tuple */
    const struct td_kernel_array *array;
    struct td_cell *cell;     /* any object but a str or a tensor; NULL is nil */
    struct td_fields *record; /* also a variant, and an optional that is boxed */
    struct td_deque *deque;
    struct td_map *map; /* also a set */
    struct td_progression *range;
    struct td_iterator *iterator;
    struct td_closure *closure;
    struct td_coroutine *coroutine;
    struct td_exception *exception;
    struct td_fiber *fiber; /* a future */
    struct td_nursery *nursery;
    struct td_channel *channel;
    struct td_vector *vector;
    struct td_reference *reference; /* also a slice */
    struct td_dynamic *dynamic;
} td_value;

/* Valid UTF-8, with a zero byte after it. */
typedef struct td_string {
    td_object object;
    td_heap *heap;
    size_t size;
    /* Filled in when it is first indexed: its characters and, unless it is short or ASCII, the
     * offset of every TD_MARK_SPACING'th. */
    size_t length, *marks;
    char data[];
} td_string;

enum { TD_MARK_SPACING = 32 };

static inline size_t td_string_marks_size(size_t length) {
    return (length / TD_MARK_SPACING + 1) * sizeof(size_t);
}

/* How every object that can hold others starts: a header of 32 bytes, which outlasts the object
 * so that references to it can be checked, and a type. It owns its items, and one that is a NULL
 * object is skipped. */
typedef struct td_cell {
    td_object object;
    union {
        td_heap *heap;
        struct td_cell *next; /* while it is free, dying or being traced */
    };
    uint32_t generation; /* counts the objects that have died in this slot */
    uint16_t epoch;      /* counts the times that `generation` has wrapped */
    uint8_t capabilities;
    uint8_t size_class : 5;
    bool in_use : 1, traced : 1, watched : 1; /* the last if a reference was ever taken */
    const td_type *type;                      /* of a variant, that of its case */
} td_cell;

_Static_assert(offsetof(td_cell, type) == 32, "the header has 32 bytes");

/* A list or a tuple. Deques, maps and ranges start like one, with their length in `count`. */
typedef struct td_list {
    td_cell cell;
    size_t count, capacity;
    td_value *items;
} td_list;

typedef struct td_fields {
    td_cell cell;
    td_value fields[];
} td_fields;

static inline bool td_type_is_object(const td_type *type) {
    return type->kind >= TD_KIND_STR && type->kind != TD_KIND_ARRAY && type->kind != TD_KIND_TYPE;
}

/* An optional that is not nil is its item, unless that could be mistaken for nil. */
static inline bool td_optional_is_boxed(const td_type *type) {
    return !td_type_is_object(type->items[0]) || type->items[0]->kind == TD_KIND_OPTIONAL;
}

static inline td_value td_optional_item(const td_type *type, td_value value) {
    return td_optional_is_boxed(type) ? value.record->fields[0] : value;
}

/* The type of a list's or a tuple's item. */
static inline const td_type *td_type_item(const td_type *type, size_t index) {
    return type->items[type->kind == TD_KIND_TUPLE ? index : 0];
}

/* Accepts NULL. */
static inline void td_object_release(td_object *object) {
    if (object && --object->references == 0)
        object->destroy(object);
}

static inline void td_value_release(const td_type *type, td_value value) {
    if (td_type_is_object(type))
        td_object_release(value.object);
}

/* Text that is not UTF-8 is TD_INVALID_ARGUMENT. */
TD_MUST_USE td_status td_string_create(td_heap *heap, const char *data, size_t size, td_value *out,
                                       td_error *error);

/* A list or tuple of `count` zero items, for the caller to fill in. */
TD_MUST_USE td_status td_list_create(td_heap *heap, const td_type *type, size_t count,
                                     td_value *out, td_error *error);

/* Likewise a record, a variant (`type` is then its case) or a boxed optional. */
TD_MUST_USE td_status td_record_create(td_heap *heap, const td_type *type, td_value *out,
                                       td_error *error);

/* Likewise a deque, whose items are in order in out->list. */
TD_MUST_USE td_status td_deque_create(td_heap *heap, const td_type *type, size_t count,
                                      td_value *out, td_error *error);

/* An empty map or set. */
TD_MUST_USE td_status td_map_create(td_heap *heap, const td_type *type, td_value *out,
                                    td_error *error);

/* Borrows the key and, unless it is a set, the value. */
TD_MUST_USE td_status td_map_put(struct td_map *map, td_value key, td_value value, td_error *error);

/* The key, followed by its value, of the first entry from *position on, which is moved past it.
 * NULL after the last. */
const td_value *td_map_next(const struct td_map *map, size_t *position);

/* The items of a tuple, list, deque, record, variant or boxed optional. */
size_t td_cell_count(const td_cell *cell);
td_value *td_cell_item(const td_cell *cell, size_t index, const td_type **type);

/* Shows `visit` each tensor that a value holds, however its objects share or hold each other. */
void td_value_visit_tensors(const td_type *type, td_value value,
                            void (*visit)(td_object *tensor, void *context), void *context);

#endif

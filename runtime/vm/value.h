/* What registers hold. Values carry no tag: the verifier has proved their types. */
#ifndef TD_VM_VALUE_H
#define TD_VM_VALUE_H

#include "runtime/module/module.h"

/* The memory of one call's objects and frames. It must outlive them, and one thread uses it at a
 * time. */
typedef struct td_heap {
    size_t used, limit;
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
} td_value;

/* Valid UTF-8, with a zero byte after it. */
typedef struct td_string {
    td_object object;
    td_heap *heap;
    size_t size;
    char data[];
} td_string;

/* A list or a tuple. It owns its items, and an item that is a NULL object is skipped. */
typedef struct td_list {
    td_object object;
    td_heap *heap;
    const td_type *type;
    size_t count, capacity;
    td_value *items;
} td_list;

static inline bool td_type_is_object(const td_type *type) {
    return type->kind >= TD_KIND_STR && type->kind <= TD_KIND_LIST;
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

#endif

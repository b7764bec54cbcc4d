/* What the interpreter needs of a td_heap beyond value.h. */
#ifndef TD_VM_HEAP_H
#define TD_VM_HEAP_H

#include "runtime/vm/value.h"

/* Grows `memory`, which may be NULL, within the heap's limit. A failure leaves it as it was. */
TD_MUST_USE td_status td_heap_resize(td_heap *heap, void *memory, size_t size, size_t new_size,
                                     void **out, td_error *error);
void td_heap_free(td_heap *heap, void *memory, size_t size);

/* A string of two runs of valid UTF-8. */
TD_MUST_USE td_status td_string_join(td_heap *heap, const char *head, size_t head_size,
                                     const char *tail, size_t tail_size, td_value *out,
                                     td_error *error);

/* Raises the capacity of a list that is no tuple. */
TD_MUST_USE td_status td_list_reserve(td_list *list, size_t capacity, td_error *error);

static inline td_value td_value_retain(const td_type *type, td_value value) {
    if (td_type_is_object(type))
        value.object->references++;
    return value;
}

/* Takes over `value`, and releases what was in its place. */
static inline void td_value_replace(const td_type *type, td_value *place, td_value value) {
    td_value old = *place;
    *place = value;
    td_value_release(type, old);
}

#endif

/* What the interpreter needs of a td_heap beyond value.h. */
#ifndef TD_VM_HEAP_H
#define TD_VM_HEAP_H

#include "runtime/base/sanitizer.h"
#include "runtime/vm/value.h"

/* Fails if the heap could not take so many bytes even if it were empty. */
TD_MUST_USE td_status td_heap_check(td_heap *heap, size_t size, td_error *error);

/* Grows `memory`, which may be NULL, within the heap's limit. A failure leaves it as it was. */
TD_MUST_USE td_status td_heap_resize(td_heap *heap, void *memory, size_t size, size_t new_size,
                                     void **out, td_error *error);
void td_heap_free(td_heap *heap, void *memory, size_t size);

/* Frees the objects that only each other hold, and the pages that are then empty. Any allocation
 * may do this, so every cell must be fit to be traced whenever another is made. */
void td_heap_collect(td_heap *heap);

/* Collects if tensors, which the heap does not count, have taken much more memory. */
void td_heap_relieve(td_heap *heap);

/* Undoes `heap->holds++`. */
void td_heap_let_go(td_heap *heap);

/* Slots have 64, 96, 128, 192 bytes and so on. */
static inline unsigned td_size_class(size_t size) {
    if (size <= 64)
        return 0;
    unsigned top = 63 - (unsigned)__builtin_clzll(size - 1);
    return 2 * (top - 6) + 1 + (unsigned)((size - 1) >> (top - 1) & 1);
}

static inline size_t td_class_size(unsigned size_class) {
    return (size_t)(size_class & 1 ? 96 : 64) << size_class / 2;
}

/* Sees to it that there is a free slot of this class. */
TD_MUST_USE td_status td_heap_refill(td_heap *heap, unsigned size_class, td_error *error);

enum { TD_ALL_CAPABILITIES = 0xFF };

/* A cell of `size` bytes in all, with one reference and nothing after its type filled in. */
TD_MUST_USE static inline td_status td_cell_take(td_heap *heap, const td_type *type, size_t size,
                                                 td_value *out, td_error *error) {
    unsigned size_class = td_size_class(size);
    if (__builtin_expect(!heap->free[size_class] || heap->stress, 0))
        TD_TRY(td_heap_refill(heap, size_class, error));
    td_cell *cell = out->cell = heap->free[size_class];
    ASAN_UNPOISON_MEMORY_REGION(cell, size);
    heap->free[size_class] = cell->next;
    heap->holds++;
    heap->allocated += size;
    cell->object.references = 1;
    cell->heap = heap;
    cell->capabilities = TD_ALL_CAPABILITIES;
    cell->in_use = true;
    cell->type = type;
    return TD_OK;
}

/* The same, filled with zeros. */
TD_MUST_USE td_status td_cell_create(td_heap *heap, const td_type *type, size_t size, td_value *out,
                                     td_error *error);

/* A string of two runs of valid UTF-8. */
TD_MUST_USE td_status td_string_join(td_heap *heap, const char *head, size_t head_size,
                                     const char *tail, size_t tail_size, td_value *out,
                                     td_error *error);

/* Raises the capacity of a list that is no tuple. */
TD_MUST_USE td_status td_list_reserve(td_list *list, size_t capacity, td_error *error);

/* Accepts NULL. */
static inline void td_object_retain(td_object *object) {
    if (object)
        object->references++;
}

static inline td_value td_value_retain(const td_type *type, td_value value) {
    if (td_type_is_object(type))
        td_object_retain(value.object);
    return value;
}

/* Takes over `value`, and releases what was in its place. */
static inline void td_value_replace(const td_type *type, td_value *place, td_value value) {
    td_value old = *place;
    *place = value;
    td_value_release(type, old);
}

#endif

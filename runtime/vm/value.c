/* Strings, lists and tuples on a td_heap. */
#include "runtime/base/utf8.h"
#include "runtime/vm/heap.h"

#include <string.h>

td_status td_heap_resize(td_heap *heap, void *memory, size_t size, size_t new_size, void **out,
                         td_error *error) {
    if (heap->used > heap->limit || new_size - size > heap->limit - heap->used)
        return td_fail(error, TD_LIMIT_EXCEEDED, "the call needs more than its %zu bytes of memory",
                       heap->limit);
    *out = td_reallocate(memory, new_size, 1);
    if (!*out)
        return td_out_of_memory(error);
    heap->used += new_size - size;
    return TD_OK;
}

void td_heap_free(td_heap *heap, void *memory, size_t size) {
    heap->used -= size;
    td_free(memory);
}

/* Saturates, at a size that no heap allows. */
static size_t values_size(size_t count) {
    return TD_MIN(count, SIZE_MAX / 2 / sizeof(td_value)) * sizeof(td_value);
}

static void destroy_string(td_object *object) {
    td_string *string = (td_string *)object;
    td_heap_free(string->heap, string, sizeof *string + string->size + 1);
}

td_status td_string_join(td_heap *heap, const char *head, size_t head_size, const char *tail,
                         size_t tail_size, td_value *out, td_error *error) {
    size_t size = head_size + tail_size;
    void *memory;
    TD_TRY(td_heap_resize(heap, NULL, 0, sizeof(td_string) + size + 1, &memory, error));
    td_string *string = memory;
    *string = (td_string){{1, destroy_string}, heap, size};
    if (head_size)
        memcpy(string->data, head, head_size);
    if (tail_size)
        memcpy(string->data + head_size, tail, tail_size);
    string->data[size] = 0;
    out->string = string;
    return TD_OK;
}

td_status td_string_create(td_heap *heap, const char *data, size_t size, td_value *out,
                           td_error *error) {
    if (!td_utf8_valid(data, size))
        return td_fail(error, TD_INVALID_ARGUMENT, "the text is not UTF-8");
    return td_string_join(heap, data, size, NULL, 0, out, error);
}

/* A tuple never grows, so its items follow it in the same allocation. */
static size_t inline_size(const td_type *type, size_t count) {
    return sizeof(td_list) + (type->kind == TD_KIND_TUPLE ? values_size(count) : 0);
}

/* The recursion is no deeper than the type, which is at most 64. */
static void destroy_list(td_object *object) {
    td_list *list = (td_list *)object;
    const td_type *type = list->type;
    if (type->kind == TD_KIND_TUPLE || td_type_is_object(type->items[0]))
        for (size_t i = 0; i < list->count; i++)
            td_value_release(td_type_item(type, i), list->items[i]);
    if (type->kind == TD_KIND_LIST)
        td_heap_free(list->heap, list->items, values_size(list->capacity));
    td_heap_free(list->heap, list, inline_size(type, list->capacity));
}

td_status td_list_reserve(td_list *list, size_t capacity, td_error *error) {
    void *items;
    TD_TRY(td_heap_resize(list->heap, list->items, values_size(list->capacity),
                          values_size(capacity), &items, error));
    list->items = items;
    list->capacity = capacity;
    return TD_OK;
}

td_status td_list_create(td_heap *heap, const td_type *type, size_t count, td_value *out,
                         td_error *error) {
    void *memory;
    TD_TRY(td_heap_resize(heap, NULL, 0, inline_size(type, count), &memory, error));
    td_list *list = memory;
    *list = (td_list){{1, destroy_list}, heap, type};
    if (type->kind == TD_KIND_TUPLE) {
        list->items = (td_value *)(list + 1);
        list->capacity = count;
    } else {
        td_status status = td_list_reserve(list, count, error);
        if (status) {
            destroy_list(&list->object);
            return status;
        }
    }
    list->count = count;
    memset(list->items, 0, count * sizeof *list->items);
    out->list = list;
    return TD_OK;
}

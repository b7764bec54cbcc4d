/* Strings, lists, tuples, deques and records on a td_heap. */
#include "runtime/base/utf8.h"
#include "runtime/vm/objects.h"

#include <string.h>

/* Saturates, at a size that no heap allows. */
static size_t values_size(size_t count) {
    return TD_MIN(count, SIZE_MAX / 2 / sizeof(td_value)) * sizeof(td_value);
}

static void destroy_string(td_object *object) {
    td_string *string = (td_string *)object;
    if (string->marks)
        td_heap_free(string->heap, string->marks, td_string_marks_size(string->length));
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

td_status td_list_reserve(td_list *list, size_t capacity, td_error *error) {
    void *items;
    TD_TRY(td_heap_resize(list->cell.heap, list->items, values_size(list->capacity),
                          values_size(capacity), &items, error));
    list->items = items;
    list->capacity = capacity;
    return TD_OK;
}

static td_status create_growing(td_heap *heap, const td_type *type, size_t size, size_t count,
                                td_value *out, td_error *error) {
    td_value made;
    TD_TRY(td_cell_create(heap, type, size, &made, error));
    td_status status = td_list_reserve(made.list, count, error);
    if (status) {
        td_object_release(made.object);
        return status;
    }
    made.list->count = count;
    memset(made.list->items, 0, count * sizeof(td_value));
    *out = made;
    return TD_OK;
}

td_status td_list_create(td_heap *heap, const td_type *type, size_t count, td_value *out,
                         td_error *error) {
    if (type->kind == TD_KIND_LIST)
        return create_growing(heap, type, sizeof(td_list), count, out, error);
    /* A tuple never grows, so its items follow it in its cell. */
    TD_TRY(td_cell_create(heap, type, sizeof(td_list) + values_size(count), out, error));
    out->list->items = (td_value *)(out->list + 1);
    out->list->count = out->list->capacity = count;
    return TD_OK;
}

td_status td_deque_create(td_heap *heap, const td_type *type, size_t count, td_value *out,
                          td_error *error) {
    return create_growing(heap, type, sizeof(td_deque), count, out, error);
}

td_status td_record_create(td_heap *heap, const td_type *type, td_value *out, td_error *error) {
    return td_cell_create(heap, type, sizeof(td_fields) + values_size(type->count), out, error);
}

static bool has_fields(const td_cell *cell) {
    return cell->type->kind == TD_KIND_RECORD || cell->type->kind == TD_KIND_OPTIONAL;
}

size_t td_cell_count(const td_cell *cell) {
    return has_fields(cell) ? cell->type->count : ((const td_list *)cell)->count;
}

td_value *td_cell_item(const td_cell *cell, size_t index, const td_type **type) {
    if (has_fields(cell)) {
        *type = cell->type->items[index];
        return &((td_fields *)cell)->fields[index];
    }
    *type = td_type_item(cell->type, index);
    return cell->type->kind == TD_KIND_DEQUE ? td_deque_item((const td_deque *)cell, index)
                                             : &((const td_list *)cell)->items[index];
}

/* Checks, walks and converts items. */
#include "proto/wire/items.h"

#include "runtime/base/dtype.h"

#include <inttypes.h>
#include <string.h>

static bool has_items(const td_item *item) {
    return item->kind == TD_ITEM_LIST || item->kind == TD_ITEM_TUPLE || item->kind == TD_ITEM_MAP ||
           item->kind == TD_ITEM_SET;
}

static td_status check_tensor(const td_item *item, td_error *error) {
    int rank = item->tensor.rank;
    size_t size;
    if ((unsigned)item->tensor.dtype >= TD_DTYPE_COUNT)
        return td_fail(error, TD_INVALID_ARGUMENT, "%d is no element type", item->tensor.dtype);
    if (rank < 0 || rank > TD_MAX_RANK)
        return td_fail(error, TD_LIMIT_EXCEEDED, "a tensor has 0 to %d axes, not %d", TD_MAX_RANK,
                       rank);
    if (rank > 0 && !item->tensor.shape)
        return td_fail(error, TD_INVALID_ARGUMENT, "the tensor's shape is NULL");
    if (!td_shape_bytes(item->tensor.dtype, rank, item->tensor.shape, &size))
        return td_fail(error, TD_SHAPE_ERROR, "no tensor can have the shape %s",
                       td_shape_spell(rank, item->tensor.shape).text);
    if (size > 0 && !item->tensor.data)
        return td_fail(error, TD_INVALID_ARGUMENT, "the tensor's data is NULL");
    return TD_OK;
}

static td_status check(const td_item *item, int depth, td_error *error) {
    if ((unsigned)item->kind > TD_ITEM_SET)
        return td_fail(error, TD_INVALID_ARGUMENT, "%d is no kind of item", item->kind);
    if (has_items(item) && depth == TD_MAX_NESTING)
        return td_fail(error, TD_LIMIT_EXCEEDED, "lists and tuples nest more than %d deep",
                       TD_MAX_NESTING);
    for (size_t i = 0; has_items(item) && i < item->list.count; i++)
        TD_TRY(check(&item->list.items[i], depth + 1, error));
    return item->kind == TD_ITEM_TENSOR ? check_tensor(item, error) : TD_OK;
}

td_status td_item_check(const td_item *item, td_error *error) {
    return check(item, 0, error);
}

td_status td_item_visit(td_item *item, td_item_kind kind, td_item_visitor *visit, void *context,
                        td_error *error) {
    for (size_t i = 0; has_items(item) && i < item->list.count; i++)
        TD_TRY(td_item_visit((td_item *)&item->list.items[i], kind, visit, context, error));
    return item->kind == kind ? visit(item, context, error) : TD_OK;
}

const char *td_item_noun(const td_item *item) {
    static const char *const nouns[] = {"unit",     "a bool", "an int",  "a float",
                                        "a str",    "a list", "a tuple", "a tensor",
                                        "an array", "a map",  "a set"};
    return nouns[item->kind];
}

td_dtype td_number_dtype(const td_item *number) {
    return number->kind == TD_ITEM_FLOAT ? TD_FLOAT64
           : number->kind == TD_ITEM_INT ? TD_INT64
                                         : TD_BOOL;
}

static bool fits(int64_t value, td_dtype dtype) {
    int bits = 8 * (int)td_dtype_size(dtype);
    if (td_dtype_is(dtype, TD_CLASS_UNSIGNED))
        return value >= 0 && (bits == 64 || value >> bits == 0);
    return value >> (bits - 1) == 0 || value >> (bits - 1) == -1;
}

td_status td_number_store(const td_item *number, td_dtype dtype, void *out, td_error *error) {
    bool is_float = number->kind == TD_ITEM_FLOAT, is_bool = number->kind == TD_ITEM_BOOL;
    int64_t integer = is_bool ? number->boolean : number->integer;
    double real = is_float ? number->real : (double)integer;
    if ((dtype == TD_BOOL && !is_bool) || (is_float && td_dtype_is(dtype, TD_CLASS_INTEGER)))
        return td_fail(error, TD_INVALID_ARGUMENT, "expected a tensor of %s, got %s",
                       td_dtype_name(dtype), td_item_noun(number));
    if (td_dtype_is(dtype, TD_CLASS_INTEGER) && !fits(integer, dtype))
        return td_fail(error, TD_INVALID_ARGUMENT, "%" PRId64 " does not fit in %s", integer,
                       td_dtype_name(dtype));
    union {
        double wide[2];
        float narrow[2];
        uint16_t half;
        int64_t integer; /* little-endian, so its first bytes are any narrower integer */
    } element = {{0, 0}};
    switch (dtype) {
    case TD_FLOAT16: element.half = td_float16_narrow(real); break;
    case TD_BFLOAT16: element.half = td_bfloat16_narrow(real); break;
    case TD_FLOAT32:
    case TD_COMPLEX64: element.narrow[0] = (float)real; break;
    case TD_FLOAT64:
    case TD_COMPLEX128: element.wide[0] = real; break;
    default: element.integer = integer;
    }
    memcpy(out, &element, td_dtype_size(dtype));
    return TD_OK;
}

size_t td_item_bytes(const td_item *tensor) {
    size_t size = 0;
    td_shape_bytes(tensor->tensor.dtype, tensor->tensor.rank, tensor->tensor.shape, &size);
    return size;
}

/* A .npy file is a magic string, a version, a length, a Python dict and the elements. */
#include "proto/cli/npy.h"

#include "proto/wire/items.h"
#include "runtime/base/dtype.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define refuse(...) td_fail(error, TD_INVALID_ARGUMENT, __VA_ARGS__)

static const char magic[] = "\x93NUMPY";
enum { MAGIC_BYTES = sizeof magic - 1, HEADER_ALIGNMENT = 64 };

typedef struct layout {
    td_dtype dtype;
    bool big_endian, fortran;
    int rank;
    int64_t shape[TD_MAX_RANK];
} layout;

static char kind_letter(td_dtype dtype) {
    switch (td_dtype_class(dtype)) {
    case TD_CLASS_BOOL: return 'b';
    case TD_CLASS_SIGNED: return 'i';
    case TD_CLASS_UNSIGNED: return 'u';
    case TD_CLASS_FLOAT: return 'f';
    default: return 'c';
    }
}

/* ---- The dict ---- */

static bool accept(const char **at, const char *word) {
    while (isspace((unsigned char)**at))
        ++*at;
    bool found = !strncmp(*at, word, strlen(word));
    *at += found ? strlen(word) : 0;
    return found;
}

static bool read_string(const char **at, char *out, size_t room) {
    if (!accept(at, "'") && !accept(at, "\""))
        return false;
    const char *end = strchr(*at, (*at)[-1]);
    if (!end)
        return false;
    snprintf(out, room, "%.*s", (int)TD_MIN((size_t)(end - *at), room), *at);
    *at = end + 1;
    return true;
}

static td_status damaged(const char *at, td_error *error) {
    return refuse("the .npy header is damaged at \"%.*s\"", (int)TD_MIN(strcspn(at, "\n"), 20), at);
}

static const char *foreign_kind(char letter) {
    switch (letter) {
    case 'O': return "Python objects";
    case 'U':
    case 'S': return "strings";
    case 'M':
    case 'm': return "dates or durations";
    case 'V': return "raw records";
    case 'f':
    case 'c': return "long doubles";
    default: return "of an unknown type";
    }
}

static td_status read_descr(const char **at, layout *out, td_error *error) {
    char descr[32], wanted[8];
    if (accept(at, "["))
        return refuse(
            "the elements are structured records; save each field as an array of its own");
    if (!read_string(at, descr, sizeof descr))
        return damaged(*at, error);
    out->big_endian = *descr == '>';
    const char *code = descr + (*descr && strchr("<>|=", *descr));
    for (out->dtype = 0; out->dtype < TD_DTYPE_COUNT; out->dtype++) {
        snprintf(wanted, sizeof wanted, "%c%zu", kind_letter(out->dtype),
                 td_dtype_size(out->dtype));
        if (out->dtype != TD_BFLOAT16 && !strcmp(code, wanted))
            return TD_OK;
    }
    return refuse(
        "the elements are %s ('%s'); convert them to numbers of up to 64 bits with astype",
        foreign_kind(*code), descr);
}

static td_status read_shape(const char **at, layout *out, td_error *error) {
    if (!accept(at, "("))
        return damaged(*at, error);
    for (out->rank = 0; !accept(at, ")"); accept(at, ",")) {
        if (!isdigit((unsigned char)**at))
            return damaged(*at, error);
        if (out->rank == TD_MAX_RANK)
            return refuse("the array has more than %d axes, which is the limit", TD_MAX_RANK);
        char *end;
        out->shape[out->rank++] = strtoll(*at, &end, 10);
        *at = end + (*end == 'L'); /* as Python 2 wrote them */
    }
    return TD_OK;
}

static td_status read_dict(const char *at, layout *out, td_error *error) {
    bool has_descr = false, has_order = false, has_shape = false;
    if (!accept(&at, "{"))
        return damaged(at, error);
    for (char key[16]; !accept(&at, "}"); accept(&at, ",")) {
        if (!read_string(&at, key, sizeof key) || !accept(&at, ":"))
            return damaged(at, error);
        if (!strcmp(key, "descr")) {
            TD_TRY(read_descr(&at, out, error));
            has_descr = true;
        } else if (!strcmp(key, "shape")) {
            TD_TRY(read_shape(&at, out, error));
            has_shape = true;
        } else {
            out->fortran = accept(&at, "True");
            has_order = !strcmp(key, "fortran_order") && (out->fortran || accept(&at, "False"));
            if (!has_order)
                return damaged(at, error);
        }
    }
    if (!has_descr || !has_order || !has_shape)
        return refuse("the .npy header lacks '%s'", !has_descr   ? "descr"
                                                    : !has_shape ? "shape"
                                                                 : "fortran_order");
    return TD_OK;
}

/* Leaves the elements in *file. */
static td_status read_header(td_bytes *file, td_arena *arena, layout *out, td_error *error) {
    const uint8_t *data = file->data;
    if (file->size >= 4 && !memcmp(data, "PK\3\4", 4))
        return refuse("this is a .npz archive; save each array with numpy.save instead");
    if (file->size < MAGIC_BYTES + 2 || memcmp(data, magic, MAGIC_BYTES) != 0)
        return refuse("this is not a .npy file%s", file->size ? "" : ": it is empty");
    int version = data[MAGIC_BYTES];
    if (version < 1 || version > 3)
        return refuse("the file has .npy version %d, and only 1 to 3 are known", version);
    size_t width = version == 1 ? 2 : 4, start = MAGIC_BYTES + 2 + width, length = 0;
    for (size_t i = 1; i <= width && file->size >= start; i++)
        length = length << 8 | data[start - i];
    if (file->size < start || length > file->size - start)
        return refuse("the file is truncated: it ends within its header");
    const char *dict = td_arena_copy(arena, data + start, length, 1);
    if (!dict)
        return td_out_of_memory(error);
    *file = (td_bytes){data + start + length, file->size - start - length};
    return read_dict(dict, out, error);
}

/* ---- The elements ---- */

/* Walks the target in C order, following the source's strides. */
static void transpose(const layout *l, const uint8_t *source, size_t size, uint8_t *target) {
    size_t item = td_dtype_size(l->dtype), strides[TD_MAX_RANK] = {0}, from = 0;
    int64_t index[TD_MAX_RANK] = {0};
    for (int axis = 0; axis < l->rank; axis++)
        strides[axis] = axis ? strides[axis - 1] * (size_t)l->shape[axis - 1] : item;
    for (size_t to = 0; to < size; to += item) {
        memcpy(target + to, source + from, item);
        for (int axis = l->rank - 1; axis >= 0; axis--) {
            from += strides[axis];
            if (++index[axis] < l->shape[axis])
                break;
            from -= strides[axis] * (size_t)l->shape[axis];
            index[axis] = 0;
        }
    }
}

static void swap_bytes(td_dtype dtype, uint8_t *data, size_t size) {
    size_t width = td_dtype_size(dtype) / (td_dtype_is(dtype, TD_CLASS_COMPLEX) ? 2 : 1);
    for (size_t at = 0; at < size; at += width) {
        for (size_t low = at, high = at + width - 1; low < high; low++, high--) {
            uint8_t byte = data[low];
            data[low] = data[high];
            data[high] = byte;
        }
    }
}

static td_status decode(td_bytes file, bool may_borrow, td_arena *arena, td_item *out,
                        td_error *error) {
    layout *l = td_arena_new(arena, layout, 1);
    if (!l)
        return td_out_of_memory(error);
    TD_TRY(read_header(&file, arena, l, error));
    size_t size;
    if (!td_shape_bytes(l->dtype, l->rank, l->shape, &size))
        return refuse("the shape %s is too large", td_shape_spell(l->rank, l->shape).text);
    if (file.size != size)
        return refuse("the file %s: %s of shape %s takes %zu bytes, and it has %zu",
                      file.size < size ? "is truncated" : "holds more than one array",
                      td_dtype_name(l->dtype), td_shape_spell(l->rank, l->shape).text, size,
                      file.size);
    *out = (td_item){TD_ITEM_TENSOR, .tensor = {l->dtype, l->rank, l->shape, file.data}};
    if (may_borrow && !l->fortran && !l->big_endian)
        return TD_OK;
    uint8_t *data = td_arena_allocate(arena, size, 1);
    if (!data)
        return td_out_of_memory(error);
    if (l->fortran)
        transpose(l, file.data, size, data);
    else
        memcpy(data, file.data, size);
    if (l->big_endian)
        swap_bytes(l->dtype, data, size);
    out->tensor.data = data;
    return TD_OK;
}

td_status td_npy_decode(td_bytes file, td_arena *arena, td_item *out, td_error *error) {
    return decode(file, false, arena, out, error);
}

td_status td_npy_view(td_bytes file, td_arena *arena, td_item *out, td_error *error) {
    return decode(file, true, arena, out, error);
}

void td_npy_encode_header(const td_item *tensor, td_text *out) {
    td_dtype dtype = tensor->tensor.dtype == TD_BFLOAT16 ? TD_FLOAT32 : tensor->tensor.dtype;
    char dict[320];
    int used =
        snprintf(dict, sizeof dict, "{'descr': '%c%c%zu', 'fortran_order': False, 'shape': %s}",
                 td_dtype_size(dtype) == 1 ? '|' : '<', kind_letter(dtype), td_dtype_size(dtype),
                 td_shape_spell(tensor->tensor.rank, tensor->tensor.shape).text);
    int start = MAGIC_BYTES + 4, length = TD_ROUND_UP(start + used + 1, HEADER_ALIGNMENT) - start;
    td_text_append(out, magic, MAGIC_BYTES);
    td_text_append(out, (uint8_t[]){1, 0, length & 0xFF, length >> 8}, 4);
    td_text_print(out, "%-*s\n", length - 1, dict);
}

void td_npy_encode_elements(const td_item *tensor, td_text *out) {
    bool widen = tensor->tensor.dtype == TD_BFLOAT16;
    size_t size = td_item_bytes(tensor);
    if (!widen && size > 0)
        td_text_append(out, tensor->tensor.data, size);
    for (size_t i = 0; widen && i < size / 2; i++)
        td_text_append(out, &(float){td_bfloat16_widen(((const uint16_t *)tensor->tensor.data)[i])},
                       sizeof(float));
}

void td_npy_encode(const td_item *tensor, td_text *out) {
    td_npy_encode_header(tensor, out);
    td_npy_encode_elements(tensor, out);
}

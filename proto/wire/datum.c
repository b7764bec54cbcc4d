/* Decodes MessagePack within fixed bounds of depth and memory. */
#include "proto/wire/datum.h"

#include <string.h>

typedef struct decoder {
    const uint8_t *at, *end;
    size_t values_left; /* every value takes a byte, so there cannot be more than bytes */
    td_arena *arena;
    td_error *error;
} decoder;

/* The tags from 0xC0 to 0xDF: what follows each is a big-endian number of `width` bytes. */
enum { FIRST_TAG = 0xC0, UNUSED_TAG = 0xC1, TRUE_TAG = 0xC3, SIGNED_TAG = 0xD0, FIXEXT_TAG = 0xD4 };
static const struct {
    uint8_t kind, width;
} tags[32] = {
    {TD_DATUM_NIL, 0},       {TD_DATUM_NIL, 0},       {TD_DATUM_BOOL, 0},
    {TD_DATUM_BOOL, 0},      {TD_DATUM_BIN, 1},       {TD_DATUM_BIN, 2},
    {TD_DATUM_BIN, 4},       {TD_DATUM_EXTENSION, 1}, {TD_DATUM_EXTENSION, 2},
    {TD_DATUM_EXTENSION, 4}, {TD_DATUM_FLOAT, 4},     {TD_DATUM_FLOAT, 8},
    {TD_DATUM_INT, 1},       {TD_DATUM_INT, 2},       {TD_DATUM_INT, 4},
    {TD_DATUM_INT, 8},       {TD_DATUM_INT, 1},       {TD_DATUM_INT, 2},
    {TD_DATUM_INT, 4},       {TD_DATUM_INT, 8},       {TD_DATUM_EXTENSION, 0},
    {TD_DATUM_EXTENSION, 0}, {TD_DATUM_EXTENSION, 0}, {TD_DATUM_EXTENSION, 0},
    {TD_DATUM_EXTENSION, 0}, {TD_DATUM_STR, 1},       {TD_DATUM_STR, 2},
    {TD_DATUM_STR, 4},       {TD_DATUM_ARRAY, 2},     {TD_DATUM_ARRAY, 4},
    {TD_DATUM_MAP, 2},       {TD_DATUM_MAP, 4},
};

static td_status cut_short(decoder *d) {
    return td_fail(d->error, TD_PROTOCOL_ERROR, "the header is not MessagePack: it ends too soon");
}

static double real_from_bits(uint64_t bits, unsigned width) {
    union {
        uint32_t bits;
        float value;
    } narrow = {(uint32_t)bits};
    union {
        uint64_t bits;
        double value;
    } wide = {bits};
    return width == 4 ? narrow.value : wide.value;
}

static td_status decode_long_form(decoder *d, unsigned tag, td_datum *out) {
    unsigned width = tags[tag - FIRST_TAG].width;
    if (tag == UNUSED_TAG)
        return td_fail(d->error, TD_PROTOCOL_ERROR, "the header is not MessagePack: byte 0xC1");
    if ((size_t)(d->end - d->at) < width)
        return cut_short(d);
    bool is_signed = tag >= SIGNED_TAG && tag < FIXEXT_TAG;
    uint64_t number = is_signed && *d->at >= 0x80 ? UINT64_MAX : 0;
    for (unsigned i = 0; i < width; i++)
        number = number << 8 | *d->at++;
    *out = (td_datum){.kind = tags[tag - FIRST_TAG].kind};
    switch (out->kind) {
    case TD_DATUM_BOOL: out->integer = tag == TRUE_TAG; break;
    case TD_DATUM_FLOAT: out->real = real_from_bits(number, width); break;
    case TD_DATUM_INT:
        out->integer = (int64_t)number;
        out->kind = !is_signed && number > INT64_MAX ? TD_DATUM_LARGE : TD_DATUM_INT;
        break;
    case TD_DATUM_EXTENSION: out->size = width ? (uint32_t)number : 1u << (tag - FIXEXT_TAG); break;
    default: out->size = (uint32_t)number;
    }
    return TD_OK;
}

/* The kind, with a number's value or a container's size. */
static td_status decode_head(decoder *d, td_datum *out) {
    if (d->at == d->end)
        return cut_short(d);
    int tag = *d->at++;
    if (tag < 0x80 || tag >= 0xE0)
        *out = (td_datum){TD_DATUM_INT, .integer = tag < 0x80 ? tag : tag - 256};
    else if (tag < 0xA0)
        *out = (td_datum){tag < 0x90 ? TD_DATUM_MAP : TD_DATUM_ARRAY, tag & 15};
    else if (tag < FIRST_TAG)
        *out = (td_datum){TD_DATUM_STR, tag & 31};
    else
        return decode_long_form(d, tag, out);
    return TD_OK;
}

static td_status decode(decoder *d, int depth, td_datum *out) {
    TD_TRY(decode_head(d, out));
    size_t left = (size_t)(d->end - d->at);
    if (out->kind == TD_DATUM_ARRAY || out->kind == TD_DATUM_MAP) {
        size_t count = (size_t)out->size * (out->kind == TD_DATUM_MAP ? 2 : 1);
        if (count > left)
            return cut_short(d);
        if (count > d->values_left)
            return td_fail(d->error, TD_LIMIT_EXCEEDED,
                           "the header declares more values than it holds, or more than %d",
                           TD_WIRE_MAX_VALUES);
        if (depth == TD_WIRE_MAX_DEPTH)
            return td_fail(d->error, TD_LIMIT_EXCEEDED, "the header nests more than %d deep",
                           TD_WIRE_MAX_DEPTH);
        d->values_left -= count;
        td_datum *items = td_arena_new(d->arena, td_datum, count);
        if (!items)
            return td_out_of_memory(d->error);
        out->items = items;
        for (size_t i = 0; i < count; i++)
            TD_TRY(decode(d, depth + 1, &items[i]));
    } else if (out->kind >= TD_DATUM_STR) {
        size_t size = (size_t)out->size + (out->kind == TD_DATUM_EXTENSION);
        if (size > left)
            return cut_short(d);
        out->data = td_arena_copy(d->arena, d->at, size, 1);
        if (!out->data)
            return td_out_of_memory(d->error);
        d->at += size;
    }
    return TD_OK;
}

td_status td_datum_decode(td_bytes bytes, td_arena *arena, td_datum *out, td_error *error) {
    if (bytes.size > TD_WIRE_MAX_HEADER)
        return td_fail(error, TD_LIMIT_EXCEEDED, "the header has %zu bytes; the limit is %d",
                       bytes.size, TD_WIRE_MAX_HEADER);
    decoder d = {bytes.data, bytes.data + bytes.size, TD_MIN(bytes.size, TD_WIRE_MAX_VALUES), arena,
                 error};
    td_datum root;
    TD_TRY(decode(&d, 0, &root));
    if (d.at != d.end)
        return td_fail(error, TD_PROTOCOL_ERROR,
                       "the header is not one MessagePack value: %td bytes follow", d.end - d.at);
    *out = root;
    return TD_OK;
}

const td_datum *td_datum_find(const td_datum *map, const char *key) {
    size_t size = strlen(key);
    for (size_t i = 0; map && map->kind == TD_DATUM_MAP && i < map->size; i++) {
        const td_datum *pair = &map->items[2 * i];
        if (pair->kind == TD_DATUM_STR && pair->size == size && !memcmp(pair->data, key, size))
            return pair[1].kind == TD_DATUM_NIL ? NULL : &pair[1];
    }
    return NULL;
}

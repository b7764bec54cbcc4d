/* MessagePack from a stranger, as a tree.
 *
 * msgpack-c's own decoder allocates whatever count a message declares, and stops at 32 levels.
 * This one allocates only for values that the bytes can hold. */
#ifndef TD_WIRE_DATUM_H
#define TD_WIRE_DATUM_H

#include "runtime/base/arena.h"
#include "runtime/base/error.h"

#include <tensord/item.h>

enum {
    TD_WIRE_MAX_HEADER = 64 << 20,              /* bytes */
    TD_WIRE_MAX_VALUES = 4 << 20,               /* in a header, keys included */
    TD_WIRE_MAX_DEPTH = 2 * TD_MAX_NESTING + 8, /* a tuple is a map and an array */
};

typedef enum td_datum_kind {
    TD_DATUM_NIL,
    TD_DATUM_BOOL,
    TD_DATUM_INT,
    TD_DATUM_LARGE, /* an integer of 2^63 or more */
    TD_DATUM_FLOAT,
    TD_DATUM_STR,
    TD_DATUM_BIN,
    TD_DATUM_EXTENSION,
    TD_DATUM_ARRAY,
    TD_DATUM_MAP,
} td_datum_kind;

typedef struct td_datum {
    td_datum_kind kind;
    uint32_t size; /* bytes, items or pairs */
    union {
        int64_t integer; /* also a bool */
        double real;
        const char *data;             /* a copy, with a zero byte after it */
        const struct td_datum *items; /* of a map: key, value, key, value */
    };
} td_datum;

/* Decodes exactly one value. Fails with TD_PROTOCOL_ERROR or TD_LIMIT_EXCEEDED. */
TD_MUST_USE td_status td_datum_decode(td_bytes bytes, td_arena *arena, td_datum *out,
                                      td_error *error);

/* NULL if `map` is NULL or no map, or if the key is absent or its value nil. */
const td_datum *td_datum_find(const td_datum *map, const char *key);

#endif

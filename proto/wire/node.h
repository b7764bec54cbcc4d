/* MessagePack from a stranger, as a tree.
 *
 * msgpack-c's own decoder allocates whatever count a message declares, and stops at 32 levels.
 * This one allocates only for values that the bytes can hold. */
#ifndef TD_WIRE_NODE_H
#define TD_WIRE_NODE_H

#include "runtime/base/arena.h"
#include "runtime/base/error.h"

#include <tensord/item.h>

enum {
    TD_WIRE_MAX_HEADER = 64 << 20,              /* bytes */
    TD_WIRE_MAX_VALUES = 4 << 20,               /* in a header, keys included */
    TD_WIRE_MAX_DEPTH = 2 * TD_MAX_NESTING + 8, /* a tuple is a map and an array */
};

typedef enum td_node_kind {
    TD_NODE_NIL,
    TD_NODE_BOOL,
    TD_NODE_INT,
    TD_NODE_LARGE, /* an integer of 2^63 or more */
    TD_NODE_FLOAT,
    TD_NODE_STR,
    TD_NODE_BIN,
    TD_NODE_EXTENSION,
    TD_NODE_ARRAY,
    TD_NODE_MAP,
} td_node_kind;

typedef struct td_node {
    td_node_kind kind;
    uint32_t size; /* bytes, items or pairs */
    union {
        int64_t integer; /* also a bool */
        double real;
        const char *data;            /* a copy, with a zero byte after it */
        const struct td_node *items; /* of a map: key, value, key, value */
    };
} td_node;

/* Decodes exactly one value. Fails with TD_PROTOCOL_ERROR or TD_LIMIT_EXCEEDED. */
TD_MUST_USE td_status td_node_decode(td_bytes bytes, td_arena *arena, td_node *out,
                                     td_error *error);

/* NULL if `map` is NULL or no map, or if the key is absent or its value nil. */
const td_node *td_node_find(const td_node *map, const char *key);

#endif

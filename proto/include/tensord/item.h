/* The values that go to a server as arguments and come back as results. */
#ifndef TENSORD_ITEM_H
#define TENSORD_ITEM_H

#include <stdbool.h>
#include <stdint.h>
#include <tensord/dtype.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Lists, tuples, maps and sets nest at most this deep. */
#define TD_MAX_NESTING 64

typedef enum td_item_kind {
    TD_ITEM_UNIT,
    TD_ITEM_BOOL,
    TD_ITEM_INT,
    TD_ITEM_FLOAT,
    TD_ITEM_STR,
    TD_ITEM_LIST,
    TD_ITEM_TUPLE,
    TD_ITEM_TENSOR, /* its elements travel with the message */
    TD_ITEM_ARRAY,  /* a tensor that is resident on the server */
    TD_ITEM_MAP,    /* its keys and values, in turn */
    TD_ITEM_SET,
} td_item_kind;

/* An item owns nothing. The caller builds arguments wherever it likes, and a result belongs to its
 * request. Zero is unit. */
typedef struct td_item {
    td_item_kind kind;
    union {
        bool boolean;
        int64_t integer;
        double real;
        struct {
            const char *data; /* UTF-8; in a result, a zero byte follows it */
            size_t size;
        } str;
        struct {
            const struct td_item *items;
            size_t count;
        } list; /* also a tuple, a map and a set */
        struct {
            td_dtype dtype;
            int rank;
            const int64_t *shape;
            const void *data; /* C order, little-endian, without gaps */
        } tensor;
        struct {
            td_dtype dtype;
            int rank;
            const int64_t *shape;
            const char *device;
            uint64_t handle; /* never 0; all that an argument needs */
        } array;
    };
} td_item;

/* The `tensor.data` of a result is never NULL, is aligned to 64 bytes, and is shared with nothing.
 * Retaining it gives the same address as writable memory that outlives the request and the client.
 * Releasing it, from any thread, recycles it for later results. Release accepts NULL. */
TD_PUBLIC void *td_elements_retain(const void *data);
TD_PUBLIC void td_elements_release(const void *data);

#ifdef __cplusplus
}
#endif
#endif

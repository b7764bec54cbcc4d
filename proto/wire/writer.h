/* Writing a message. A failure on the way is remembered, and reported when it is sent. */
#ifndef TD_WIRE_WRITER_H
#define TD_WIRE_WRITER_H

#include "proto/wire/message.h"
#include "runtime/base/account.h"
#include "runtime/base/text.h"

#include <stdatomic.h>

/* Memory that frames point into. It starts with one reference, its maker's. */
typedef struct td_loan {
    atomic_size_t references;
    void (*end)(struct td_loan *loan); /* called once, on any thread */
} td_loan;

void td_loan_release(td_loan *loan);

/* An empty frame that stands for bytes in a region. */
typedef struct td_stand_in {
    size_t frame;
    td_extent extent;
} td_stand_in;

typedef struct td_writer {
    td_text header;
    td_frames frames;
    td_loan *loan;         /* of all the raw bytes; while NULL they are copied */
    size_t raw_bytes;      /* in the frames */
    size_t copied_bytes;   /* those of them that are not lent */
    td_account *payer;     /* see td_writer_charge */
    size_t value_count;    /* in the header */
    size_t map;            /* the offset of the innermost open map */
    bool describes_arrays; /* as replies do; a request gives only their handles */
    td_region *region;     /* for the elements of tensors; a reference, or NULL */
    TD_VECTOR(td_stand_in) shared;
    bool sends_parts, is_request;
    uint8_t session[TD_WIRE_SESSION_BYTES]; /* for the parts of a request */
    TD_VECTOR(struct td_writer) parts;
    size_t parted_tensors;
    bool complete;
} td_writer;

/* Opens the header's map, with the version and, unless it is 0, the id. */
td_writer td_writer_start(uint64_t id);

/* Completes the message. Fails if a part is missing, or its reader would refuse it. Repeatable. */
TD_MUST_USE td_status td_writer_check(td_writer *writer, td_error *error);

/* The memory that the message takes, but for what is lent to it. */
size_t td_writer_footprint(const td_writer *writer);

/* Charges that to the account, once nothing more will be added, until ZeroMQ has sent the header or
 * the writer is freed unsent. False if the account refuses. */
TD_MUST_USE bool td_writer_charge(td_writer *writer, td_account *account);

/* Sends a checked message without waiting, after which the writer can only be freed. Returns 0 or
 * an errno. `route` is as for receiving. */
int td_writer_send(td_writer *writer, void *socket, const td_route *route);

void td_writer_free(td_writer *writer);

/* Each adds a field to the innermost open map or, with a NULL key, the next item of an array. */
void td_put_nil(td_writer *writer, const char *key);
void td_put_bool(td_writer *writer, const char *key, bool value);
void td_put_int(td_writer *writer, const char *key, int64_t value);
void td_put_count(td_writer *writer, const char *key, uint64_t value); /* at most 2^63 - 1 */
void td_put_real(td_writer *writer, const char *key, double value);
void td_put_str(td_writer *writer, const char *key, const char *data, size_t size);
void td_put_bin(td_writer *writer, const char *key, const void *data, size_t size);

/* As td_put_str, with "?" for each byte that is not UTF-8, since decoders refuse those. */
void td_put_text(td_writer *writer, const char *key, const char *text);

/* Exactly `count` items must follow. */
void td_put_array(td_writer *writer, const char *key, size_t count);

/* Exactly `count` keys and values must follow, in turn, each as an item. */
void td_put_pairs(td_writer *writer, const char *key, size_t count);

/* Opens a map of at most 15 fields. Closing it takes what opening returned. */
size_t td_put_open(td_writer *writer, const char *key);
void td_put_close(td_writer *writer, size_t outer);

/* Adds frames with these bytes. */
void td_put_span(td_writer *writer, td_bytes bytes);

/* The same, but what is worth it and fits goes through the region. */
void td_put_elements(td_writer *writer, td_bytes bytes);

#endif

/* Large tensors that travel ahead of their message, as many small ones.
 *
 * ZeroMQ hands over a message only when it is whole. Parts are copied to their place while the next
 * ones arrive, and the same few frames of memory serve them all. */
#ifndef TD_WIRE_PARTS_H
#define TD_WIRE_PARTS_H

#include "proto/wire/writer.h"

#include <tensord/item.h>

/* Where a receiver keeps tensors. `create` gives an owner, and the memory that it owns. */
typedef struct td_tensor_home {
    td_status (*create)(void *context, const td_item *layout, void **owner, void **data,
                        td_error *error);
    void (*release)(void *owner);
    void *context;
} td_tensor_home;

/* What has come ahead of a connection's next message. Zero is nothing. */
typedef struct td_parts {
    TD_VECTOR(struct td_assembly *) tensors;
    td_status refusal; /* of memory for one of them */
    char reason[240];
} td_parts;

void td_parts_free(td_parts *parts);

/* Adds the elements of a tensor: in parts if they are many and the reader takes those. */
void td_put_tensor_data(td_writer *writer, const td_item *tensor);

/* Finds the place of an opened part. Whatever the outcome, td_part_store must follow before the
 * connection's next message is read; that one needs no access to `parts`. */
TD_MUST_USE td_status td_parts_accept(td_parts *parts, td_message *part, td_tensor_home home,
                                      td_error *error);
void td_part_store(td_message *part);

/* If the message has had parts, makes frames of their tensors and empties `parts`. */
TD_MUST_USE td_status td_parts_attach(td_parts *parts, td_message *message, td_error *error);

/* In place of td_received_move: takes over the owner of a tensor that came in parts, else NULL. */
void *td_received_adopt(td_message *message, const td_item *tensor);

#endif

/* Items, arguments, results and errors on the wire, each written and read in one place. */
#ifndef TD_WIRE_VALUES_H
#define TD_WIRE_VALUES_H

#include "proto/wire/items.h"
#include "proto/wire/writer.h"

#include <tensord/client.h>

/* The item must be one that td_item_check accepts. */
void td_put_item(td_writer *writer, const char *key, const td_item *item);

/* A NULL datum is unit. The elements of a tensor stay in the frames: its `data` is only for
 * td_received_move, until the caller replaces it. */
td_item td_get_item(td_message *message, const td_datum *datum);

/* Both make each bool 0 or 1. The second frees the frames, so it works once. */
void td_received_copy(const td_message *message, const td_item *tensor, void *out);
void td_received_move(td_message *message, const td_item *tensor, void *out);

/* Makes each bool 0 or 1, in elements that were received in another way. */
void td_received_normalize(const td_item *tensor, uint8_t *elements);

/* "dtype" and "shape". They are read as a tensor without data, of `size` bytes, or else as unit. */
void td_put_layout(td_writer *writer, td_dtype dtype, int rank, const int64_t *shape);
td_item td_get_layout(td_message *message, const td_datum *map, size_t *size);

/* Those without a name are read first. */
void td_put_arguments(td_writer *writer, const td_argument *arguments, size_t count);
td_argument *td_get_arguments(td_message *message, size_t *count);

void td_put_options(td_writer *writer, const td_request_options *options);
td_request_options td_get_options(td_message *message);

void td_put_result(td_writer *writer, const td_result *result, bool report);
td_result td_get_result(td_message *message);

/* The second is false if the message offers no region. */
void td_put_offer(td_writer *writer, const td_region_offer *offer);
bool td_get_offer(td_message *message, td_region_offer *out);

/* Entries that are malformed are left out. */
void td_put_output(td_writer *writer, const td_output *entries, size_t count);
td_output *td_get_output(td_message *message, size_t *count);

void td_put_error(td_writer *writer, const td_error *error);

/* TD_OK if the message is no error. */
TD_MUST_USE td_status td_get_error(td_message *message, td_error *error);

/* An element type by its name, or -1 if the map has none. */
int td_get_dtype(td_message *message, const td_datum *map);

#endif

/* What client, server and command line all do with items. */
#ifndef TD_WIRE_ITEMS_H
#define TD_WIRE_ITEMS_H

#include "runtime/base/error.h"

#include <tensord/item.h>

/* Checks an item that a user built: kinds, nesting, element types and shapes. */
TD_MUST_USE td_status td_item_check(const td_item *item, td_error *error);

/* Calls `visit` on each item of one kind within `item`, in order, until it fails. */
typedef td_status td_item_visitor(td_item *item, void *context, td_error *error);
TD_MUST_USE td_status td_item_visit(td_item *item, td_item_kind kind, td_item_visitor *visit,
                                    void *context, td_error *error);

/* For messages: "an int". */
const char *td_item_noun(const td_item *item);

/* Of the elements of a tensor that td_item_check accepts. */
size_t td_item_bytes(const td_item *tensor);

/* The element type that holds a bool, int or float item exactly. */
td_dtype td_number_dtype(const td_item *number);

/* Stores such an item as one element, unless that would lose more than rounding does. */
TD_MUST_USE td_status td_number_store(const td_item *number, td_dtype dtype, void *out,
                                      td_error *error);

#endif

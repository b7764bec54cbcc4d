/* NumPy's .npy files. */
#ifndef TD_CLI_NPY_H
#define TD_CLI_NPY_H

#include "runtime/base/arena.h"
#include "runtime/base/text.h"

#include <tensord/item.h>

/* Gives a tensor in C order, little-endian, that lives in the arena. Takes versions 1 to 3, either
 * order and either byte order. */
TD_MUST_USE td_status td_npy_decode(td_bytes file, td_arena *arena, td_item *out, td_error *error);

/* The same, but elements that need no reordering stay in `file`, perhaps unaligned. */
TD_MUST_USE td_status td_npy_view(td_bytes file, td_arena *arena, td_item *out, td_error *error);

/* Appends the file, or one of its two parts. NumPy has no bfloat16, so that becomes float32. */
void td_npy_encode(const td_item *tensor, td_text *out);
void td_npy_encode_header(const td_item *tensor, td_text *out);
void td_npy_encode_elements(const td_item *tensor, td_text *out);

#endif

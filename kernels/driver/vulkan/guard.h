/* Wrapping a user's shader in a new entry, which does what Vulkan or the driver does not. */
#ifndef TD_VULKAN_GUARD_H
#define TD_VULKAN_GUARD_H

#include "kernels/driver/vulkan/spirv.h"

/* The storage buffer through which the host and the new entry talk. */
typedef struct td_guard_words {
    uint32_t items[3];
    uint32_t rounds; /* of the test loop: a few, but the compiler must not know */
    uint32_t cut;    /* out: not 0 if the driver ended some item's loops early */
} td_guard_words;

typedef struct td_guard {
    uint32_t binding;  /* of td_guard_words, in set 0 */
    bool skips_extra;  /* items past `items` do nothing */
    bool detects_cuts; /* sets `cut` */
} td_guard;

/* Appends the wrapped module to `out`. */
TD_MUST_USE td_status td_guard_wrap(const td_spirv *module, td_guard guard, td_text *out,
                                    td_error *error);

#endif

/* Compiled kernels on disk. A folder that cannot be used, or a damaged entry, is only a miss. */
#ifndef TD_CHILD_CACHE_H
#define TD_CHILD_CACHE_H

#include "kernels/driver/driver.h"
#include "runtime/base/blake3.h"
#include "runtime/base/text.h"

/* `recipe` names the kind of entry and all that shapes it besides the device and the source. */
td_hash td_cache_key(const td_driver_info *info, const char *recipe, const char *source);

/* `out` must be empty, and is so after a miss. */
bool td_cache_load(td_hash key, td_text *out);
void td_cache_store(td_hash key, td_bytes bytes);

#endif

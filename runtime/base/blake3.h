/* The BLAKE3 hash, unkeyed, with 32 bytes of output. */
#ifndef TD_BASE_BLAKE3_H
#define TD_BASE_BLAKE3_H

#include "runtime/base/memory.h"

typedef struct td_hash {
    uint8_t bytes[32];
} td_hash;

typedef struct td_hash_text {
    char text[65];
} td_hash_text;

td_hash td_blake3(const void *data, size_t size);

/* Lower-case hexadecimal. */
td_hash_text td_hash_spell(td_hash hash);

#endif

/* BLAKE3. Whole chunks and their parents are compressed sixteen at a time, one in each lane. */
#include "runtime/base/blake3.h"

#include "runtime/base/sanitizer.h"

#include <string.h>

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "words are read in the host's order");

enum { BLOCK = 64, CHUNK = 1024, LANES = 16, BATCH_CHUNKS = 256 };
enum { CHUNK_START = 1, CHUNK_END = 2, PARENT = 4, ROOT = 8 };

typedef uint32_t lanes __attribute__((vector_size(4 * LANES)));

static const uint32_t initial[8] = {0x6A09E667, 0xBB67AE85, 0x3C6EF372, 0xA54FF53A,
                                    0x510E527F, 0x9B05688C, 0x1F83D9AB, 0x5BE0CD19};

/* The order in which each round takes the message words. */
static const uint8_t schedule[7][16] = {
    {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15},
    {2, 6, 3, 10, 7, 0, 4, 13, 1, 11, 12, 5, 9, 14, 15, 8},
    {3, 4, 10, 12, 13, 2, 7, 14, 6, 5, 9, 0, 11, 15, 8, 1},
    {10, 7, 12, 9, 14, 3, 13, 15, 4, 0, 11, 2, 5, 8, 1, 6},
    {12, 13, 9, 11, 15, 10, 14, 8, 7, 2, 5, 3, 0, 1, 6, 4},
    {9, 14, 11, 5, 8, 12, 15, 1, 13, 3, 0, 10, 2, 6, 4, 7},
    {11, 15, 5, 0, 1, 9, 8, 6, 14, 10, 2, 12, 3, 4, 7, 13},
};

/* Macros, because they serve both single words and vectors of them. */
#define ROTATE(x, n) ((x) >> (n) | (x) << (32 - (n)))
#define HALF_MIX(v, a, b, c, d, word, first, second)                                               \
    ((v)[a] += (v)[b] + (word), (v)[d] = ROTATE((v)[d] ^ (v)[a], first), (v)[c] += (v)[d],         \
     (v)[b] = ROTATE((v)[b] ^ (v)[c], second))
#define MIX(v, a, b, c, d, m, order)                                                               \
    (HALF_MIX(v, a, b, c, d, (m)[(order)[0]], 16, 12),                                             \
     HALF_MIX(v, a, b, c, d, (m)[(order)[1]], 8, 7))
#define ROUND(v, m, order)                                                                         \
    (MIX(v, 0, 4, 8, 12, m, order), MIX(v, 1, 5, 9, 13, m, (order) + 2),                           \
     MIX(v, 2, 6, 10, 14, m, (order) + 4), MIX(v, 3, 7, 11, 15, m, (order) + 6),                   \
     MIX(v, 0, 5, 10, 15, m, (order) + 8), MIX(v, 1, 6, 11, 12, m, (order) + 10),                  \
     MIX(v, 2, 7, 8, 13, m, (order) + 12), MIX(v, 3, 4, 9, 14, m, (order) + 14))

/* Hashes one chunk, or the two halves of a parent. */
static td_hash hash_one(const uint8_t *data, size_t size, uint64_t counter, uint32_t flags) {
    uint32_t v[16];
    memcpy(v, initial, sizeof initial);
    for (size_t at = 0; at == 0 || at < size; at += BLOCK) {
        uint32_t m[16] = {0}, length = (uint32_t)TD_MIN(size - at, BLOCK);
        if (length)
            memcpy(m, data + at, length);
        memcpy(v + 8, initial, 16);
        v[12] = (uint32_t)counter;
        v[13] = (uint32_t)(counter >> 32);
        v[14] = length;
        v[15] = flags & PARENT
                    ? flags
                    : (at ? 0 : CHUNK_START) | (at + BLOCK < size ? 0 : CHUNK_END | flags);
        TD_UNROLLED for (int round = 0; round < 7; round++) ROUND(v, m, schedule[round]);
        for (int i = 0; i < 8; i++)
            v[i] ^= v[i + 8];
    }
    td_hash hash;
    memcpy(&hash, v, sizeof hash);
    return hash;
}

/* Interleaving the two halves of the rows four times transposes a 16 by 16 matrix. */
TD_INLINE void transpose(lanes rows[LANES]) {
    TD_UNROLLED for (int pass = 0; pass < 4; pass++) {
        lanes mixed[LANES];
        TD_UNROLLED for (int i = 0; i < 8; i++) {
            mixed[2 * i] = __builtin_shufflevector(rows[i], rows[i + 8], 0, 16, 1, 17, 2, 18, 3, 19,
                                                   4, 20, 5, 21, 6, 22, 7, 23);
            mixed[2 * i + 1] = __builtin_shufflevector(rows[i], rows[i + 8], 8, 24, 9, 25, 10, 26,
                                                       11, 27, 12, 28, 13, 29, 14, 30, 15, 31);
        }
        TD_UNROLLED for (int i = 0; i < LANES; i++) rows[i] = mixed[i];
    }
}

/* Hashes LANES consecutive inputs: chunks if `size` is CHUNK, parents if it is BLOCK. `counter` is
 * a multiple of LANES. `out` may overlap `data`. */
TD_INLINE void hash_lanes(const uint8_t *data, size_t size, uint64_t counter, td_hash *out,
                          bool can_shuffle) {
    const lanes zero = {0}, index = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    lanes v[16] = {0}, m[16];
    for (int i = 0; i < 8; i++)
        v[i] = zero + initial[i];
    for (size_t at = 0; at < size; at += BLOCK) {
        if (can_shuffle) {
            TD_UNROLLED for (int lane = 0; lane < LANES; lane++) {
                memcpy(&m[lane], data + lane * size + at, BLOCK);
                __builtin_prefetch(data + lane * size + at + 4 * BLOCK);
            }
            transpose(m);
        } else {
            uint32_t words[16][LANES];
            for (int word = 0; word < 16; word++)
                for (int lane = 0; lane < LANES; lane++)
                    memcpy(&words[word][lane], data + lane * size + at + 4 * word, 4);
            memcpy(m, words, sizeof m);
        }
        TD_UNROLLED for (int i = 0; i < 4; i++) v[i + 8] = zero + initial[i];
        uint32_t chunk_flags = (at ? 0 : CHUNK_START) | (at + BLOCK < size ? 0 : CHUNK_END);
        v[12] = size == CHUNK ? index + (uint32_t)counter : zero;
        v[13] = zero + (uint32_t)(counter >> 32);
        v[14] = zero + BLOCK;
        v[15] = zero + (size == CHUNK ? chunk_flags : PARENT);
        TD_UNROLLED for (int round = 0; round < 7; round++) ROUND(v, m, schedule[round]);
        TD_UNROLLED for (int i = 0; i < 8; i++) v[i] ^= v[i + 8];
    }
    uint32_t words[8][LANES];
    for (int i = 0; i < 8; i++) {
        lanes row = v[i];
        memcpy(words[i], &row, sizeof row);
    }
    for (int lane = 0; lane < LANES; lane++)
        for (int i = 0; i < 8; i++)
            memcpy(out[lane].bytes + 4 * i, &words[i][lane], 4);
}

#ifdef __x86_64__
__attribute__((target("avx512f"))) static void hash_avx512(const uint8_t *data, size_t size,
                                                           uint64_t counter, td_hash *out) {
    hash_lanes(data, size, counter, out, true);
}

__attribute__((target("avx2"))) static void hash_avx2(const uint8_t *data, size_t size,
                                                      uint64_t counter, td_hash *out) {
    hash_lanes(data, size, counter, out, false);
}
#endif

static void hash_many(const uint8_t *data, size_t size, uint64_t counter, td_hash *out) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512f"))
        hash_avx512(data, size, counter, out);
    else if (__builtin_cpu_supports("avx2"))
        hash_avx2(data, size, counter, out);
    else
#endif
        hash_lanes(data, size, counter, out, false);
}

/* A full subtree of `count` chunks: a power of two from LANES to BATCH_CHUNKS. */
static td_hash hash_batch(const uint8_t *data, size_t count, uint64_t counter, uint32_t root) {
    td_hash level[BATCH_CHUNKS] = {0};
    for (size_t i = 0; i < count; i += LANES)
        hash_many(data + i * CHUNK, CHUNK, counter + i, level + i);
    /* The top levels fill only some of the lanes, which is still quicker than one by one. */
    for (; count > 2; count /= 2)
        for (size_t i = 0; i < count / 2; i += LANES)
            hash_many((const uint8_t *)(level + 2 * i), BLOCK, 0, level + i);
    return hash_one((const uint8_t *)level, BLOCK, 0, PARENT | root);
}

static td_hash hash_tree(const uint8_t *data, size_t size, uint64_t counter, uint32_t root) {
    if (size <= CHUNK)
        return hash_one(data, size, counter, root);
    if (size >= LANES * CHUNK && size <= BATCH_CHUNKS * CHUNK && !(size & (size - 1)))
        return hash_batch(data, size / CHUNK, counter, root);
    size_t left = (size_t)1 << (63 - __builtin_clzll(size - 1));
    td_hash halves[2];
    halves[0] = hash_tree(data, left, counter, 0);
    halves[1] = hash_tree(data + left, size - left, counter + left / CHUNK, 0);
    return hash_one((const uint8_t *)halves, BLOCK, 0, PARENT | root);
}

td_hash td_blake3(const void *data, size_t size) {
    return hash_tree(data, size, 0, ROOT);
}

td_hash_text td_hash_spell(td_hash hash) {
    td_hash_text result = {{0}};
    for (int i = 0; i < 64; i++)
        result.text[i] = "0123456789abcdef"[hash.bytes[i / 2] >> (i % 2 ? 0 : 4) & 15];
    return result;
}

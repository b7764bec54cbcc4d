/* Open addressing with linear probing. */
#include "runtime/base/table.h"

#include <string.h>
#include <sys/auxv.h>

static uint64_t fold(uint64_t a, uint64_t b) {
    unsigned __int128 product = (unsigned __int128)a * b;
    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

static uint64_t seed[2];

/* Clients choose many of the keys, so the hash is seeded differently in each process. */
__attribute__((constructor)) static void choose_seed(void) {
    memcpy(seed, (void *)getauxval(AT_RANDOM), sizeof seed); // NOLINT(performance-no-int-to-ptr)
}

uint64_t td_hash_word(uint64_t so_far, uint64_t word) {
    return fold(fold(so_far ^ seed[0], word ^ seed[1]), UINT64_C(0x9E3779B97F4A7C15));
}

uint64_t td_hash_bytes(const void *data, size_t size) {
    const uint8_t *key = data;
    uint64_t hash = seed[0] ^ size, words[2];
    for (; size >= sizeof words; key += sizeof words, size -= sizeof words) {
        memcpy(words, key, sizeof words);
        hash = fold(words[0] ^ hash, words[1] ^ seed[1]);
    }
    words[0] = words[1] = 0;
    if (size)
        memcpy(words, key, size);
    return fold(fold(words[0] ^ hash, words[1] ^ seed[1]), UINT64_C(0x9E3779B97F4A7C15));
}

/* The entry that has the key, or the unused one where it belongs. */
static td_table_entry *find(const td_table *table, uint64_t hash, const void *key, size_t size) {
    for (size_t at = hash;; at++) {
        td_table_entry *entry = &table->entries[at & (table->capacity - 1)];
        if (!entry->key || (entry->hash == hash && entry->key_size == size &&
                            (!size || !memcmp(entry->key, key, size))))
            return entry;
    }
}

static bool grow(td_table *table) {
    td_table larger = {.count = table->count, .capacity = TD_MAX(table->capacity * 2, 16)};
    larger.entries = td_new(td_table_entry, larger.capacity);
    if (!larger.entries)
        return false;
    for (size_t i = 0; i < table->capacity; i++) {
        const td_table_entry *entry = &table->entries[i];
        if (entry->key)
            *find(&larger, entry->hash, entry->key, entry->key_size) = *entry;
    }
    td_free(table->entries);
    *table = larger;
    return true;
}

void *td_table_get(const td_table *table, const void *key, size_t key_size) {
    return table->count ? find(table, td_hash_bytes(key, key_size), key, key_size)->value : NULL;
}

bool td_table_put(td_table *table, const void *key, size_t key_size, void *value) {
    if (table->count * 2 >= table->capacity && !grow(table))
        return false;
    uint64_t hash = td_hash_bytes(key, key_size);
    td_table_entry *entry = find(table, hash, key, key_size);
    if (!entry->key) {
        void *copy = td_duplicate(key, key_size);
        if (!copy)
            return false;
        *entry = (td_table_entry){hash, copy, key_size};
        table->count++;
    }
    entry->value = value;
    return true;
}

void *td_table_remove(td_table *table, const void *key, size_t key_size) {
    td_table_entry *entry =
        table->count ? find(table, td_hash_bytes(key, key_size), key, key_size) : NULL;
    if (!entry || !entry->key)
        return NULL;
    void *value = entry->value;
    td_free(entry->key);
    table->count--;
    /* Later entries that probed past the gap move back into it. */
    size_t mask = table->capacity - 1, gap = (size_t)(entry - table->entries);
    for (size_t at = (gap + 1) & mask; table->entries[at].key; at = (at + 1) & mask) {
        if (((at - table->entries[at].hash) & mask) >= ((at - gap) & mask)) {
            table->entries[gap] = table->entries[at];
            gap = at;
        }
    }
    table->entries[gap] = (td_table_entry){0};
    return value;
}

void td_table_free(td_table *table) {
    for (size_t i = 0; i < table->capacity; i++)
        td_free(table->entries[i].key);
    td_free(table->entries);
    *table = (td_table){0};
}

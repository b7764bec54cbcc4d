/* A hash table from byte strings to pointers. Not for use by two threads at once. */
#ifndef TD_BASE_TABLE_H
#define TD_BASE_TABLE_H

#include "runtime/base/memory.h"

typedef struct td_table_entry {
    uint64_t hash;
    void *key; /* the table's own copy; NULL in an unused entry */
    size_t key_size;
    void *value;
} td_table_entry;

/* Zero is empty. To visit everything, walk the `capacity` entries and skip the unused ones. */
typedef struct td_table {
    td_table_entry *entries;
    size_t count, capacity;
} td_table;

/* NULL if the key is absent. */
void *td_table_get(const td_table *table, const void *key, size_t key_size);

/* Adds or replaces. Out of memory, returns false and changes nothing. */
TD_MUST_USE bool td_table_put(td_table *table, const void *key, size_t key_size, void *value);

/* Returns the value that was there. Other entries may move. */
void *td_table_remove(td_table *table, const void *key, size_t key_size);

/* Frees the keys, not the values, and leaves the table empty and usable. */
void td_table_free(td_table *table);

/* Hashes that are keyed afresh in each process, so that nobody can choose keys that collide. */
uint64_t td_hash_bytes(const void *data, size_t size);
uint64_t td_hash_word(uint64_t so_far, uint64_t word);

#endif

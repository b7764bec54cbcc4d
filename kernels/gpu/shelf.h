/* Things that are slow to make, found by a key and kept while there is room. Safe across threads.
 */
#ifndef TD_GPU_SHELF_H
#define TD_GPU_SHELF_H

#include "runtime/base/error.h"
#include "runtime/base/table.h"

#include <pthread.h>

/* Each thing's own struct starts with this one. */
typedef struct td_shelved {
    uint64_t last_use;
    size_t holders;
} td_shelved;

/* Zero but for the first three is empty. */
typedef struct td_shelf {
    size_t limit; /* past this many, things that nobody holds go, the longest unused first */
    void (*destroy)(void *owner, td_shelved *thing);
    void *owner;
    pthread_mutex_t lock;
    td_table things;
    uint64_t clock;
} td_shelf;

typedef td_status td_shelf_maker(void *request, td_shelved **out, td_error *error);

/* Holds the thing until td_shelf_release. If it is missing, it is made with the shelf locked, and
 * at no client's expense. */
TD_MUST_USE td_status td_shelf_acquire(td_shelf *shelf, td_bytes key, td_shelf_maker *make,
                                       void *request, td_shelved **out, td_error *error);

/* Accepts NULL. */
void td_shelf_release(td_shelf *shelf, td_shelved *thing);

/* Destroys what nobody holds, unless the shelf is busy. */
void td_shelf_sweep(td_shelf *shelf);

/* Destroys everything. */
void td_shelf_free(td_shelf *shelf);

#endif

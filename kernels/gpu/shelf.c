/* A bounded cache whose entries can be held. */
#include "kernels/gpu/shelf.h"

#include "runtime/base/account.h"

static void make_room(td_shelf *shelf, size_t limit) {
    while (shelf->things.count >= limit) {
        const td_table_entry *oldest = NULL;
        uint64_t oldest_use = UINT64_MAX;
        for (size_t i = 0; i < shelf->things.capacity; i++) {
            const td_table_entry *entry = &shelf->things.entries[i];
            const td_shelved *thing = entry->value;
            if (entry->key && !thing->holders && thing->last_use < oldest_use) {
                oldest = entry;
                oldest_use = thing->last_use;
            }
        }
        if (!oldest)
            return;
        shelf->destroy(shelf->owner,
                       td_table_remove(&shelf->things, oldest->key, oldest->key_size));
    }
}

static td_status add(td_shelf *shelf, td_bytes key, td_shelf_maker *make, void *request,
                     td_shelved **out, td_error *error) {
    make_room(shelf, shelf->limit);
    td_shelved *thing;
    TD_TRY(make(request, &thing, error));
    if (!td_table_put(&shelf->things, key.data, key.size, thing)) {
        shelf->destroy(shelf->owner, thing);
        return td_out_of_memory(error);
    }
    *out = thing;
    return TD_OK;
}

td_status td_shelf_acquire(td_shelf *shelf, td_bytes key, td_shelf_maker *make, void *request,
                           td_shelved **out, td_error *error) {
    pthread_mutex_lock(&shelf->lock);
    *out = td_table_get(&shelf->things, key.data, key.size);
    td_account *account = td_account_switch(NULL);
    td_status status = *out ? TD_OK : add(shelf, key, make, request, out, error);
    td_account_switch(account);
    if (status == TD_OK)
        (*out)->holders++;
    pthread_mutex_unlock(&shelf->lock);
    return status;
}

void td_shelf_release(td_shelf *shelf, td_shelved *thing) {
    if (!thing)
        return;
    pthread_mutex_lock(&shelf->lock);
    thing->holders--;
    thing->last_use = ++shelf->clock;
    pthread_mutex_unlock(&shelf->lock);
}

void td_shelf_sweep(td_shelf *shelf) {
    if (pthread_mutex_trylock(&shelf->lock))
        return;
    make_room(shelf, 1);
    pthread_mutex_unlock(&shelf->lock);
}

void td_shelf_free(td_shelf *shelf) {
    for (size_t i = 0; i < shelf->things.capacity; i++)
        if (shelf->things.entries[i].key)
            shelf->destroy(shelf->owner, shelf->things.entries[i].value);
    td_table_free(&shelf->things);
}

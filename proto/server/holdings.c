/* What sessions hold: modules, which they share, and resident arrays, which they own. */
#include "proto/server/job.h"

#include <inttypes.h>
#include <string.h>

typedef struct td_shared_module {
    td_litter litter;
    size_t holders;
} td_shared_module;

typedef struct td_holding {
    td_shared_module *module;
    size_t loads;
} td_holding;

/* A handle is its slot's generation, below 2^31, above the slot's index. */
typedef struct td_resident {
    td_litter litter;
    td_session *owner;
    uint32_t index;
    LIST_ENTRY(td_resident) link;
} td_resident;

static td_status share(td_server *server, const char *hash, td_instance **fresh,
                       td_shared_module **out, td_error *error) {
    td_shared_module *module = td_table_get(&server->modules, hash, strlen(hash));
    if (!module && !fresh)
        return td_fail(error, TD_NOT_FOUND, "the server lacks the module %.64s; send its bytes",
                       hash);
    if (!module) {
        module = td_new(td_shared_module, 1);
        if (!module || !td_table_put(&server->modules, hash, strlen(hash), module)) {
            td_free(module);
            return td_out_of_memory(error);
        }
        module->litter.instance = *fresh;
        *fresh = NULL;
    }
    module->holders++;
    *out = module;
    return TD_OK;
}

static void unshare_module(td_server *server, td_shared_module *module, const void *hash,
                           size_t size) {
    if (--module->holders > 0)
        return;
    td_table_remove(&server->modules, hash, size);
    td_workers_dispose(server, &module->litter);
}

td_status td_module_hold(td_session *session, const char *hash, td_instance **fresh,
                         td_instance **out, td_error *error) {
    td_holding *holding = td_table_get(&session->modules, hash, strlen(hash));
    if (!holding) {
        td_shared_module *module;
        TD_TRY(share(session->server, hash, fresh, &module, error));
        holding = td_new(td_holding, 1);
        if (!holding || !td_table_put(&session->modules, hash, strlen(hash), holding)) {
            td_free(holding);
            unshare_module(session->server, module, hash, strlen(hash));
            return td_out_of_memory(error);
        }
        holding->module = module;
    }
    holding->loads++;
    *out = holding->module->litter.instance;
    return TD_OK;
}

td_status td_module_held(td_session *session, const char *hash, td_instance **out,
                         td_error *error) {
    td_holding *holding = td_table_get(&session->modules, hash, strlen(hash));
    if (!holding)
        return td_fail(error, TD_NOT_FOUND, "this client has not loaded the module \"%.64s\"",
                       hash);
    *out = holding->module->litter.instance;
    return TD_OK;
}

void td_module_unhold(td_session *session, const char *hash) {
    td_holding *holding = td_table_get(&session->modules, hash, strlen(hash));
    if (--holding->loads > 0)
        return;
    unshare_module(session->server, holding->module, hash, strlen(hash));
    td_free(td_table_remove(&session->modules, hash, strlen(hash)));
}

td_status td_array_add(td_session *session, td_tensor *tensor, uint64_t *handle, td_error *error) {
    td_server *server = session->server;
    if (session->array_count >= server->options.limits.arrays)
        return td_fail(error, TD_LIMIT_EXCEEDED,
                       "this client holds %zu arrays, which is the limit; free some",
                       session->array_count);
    if (!server->first_free) {
        if (server->slots.count == UINT32_MAX ||
            !td_vector_push(&server->slots, (td_handle_slot){.generation = server->epoch}))
            return td_out_of_memory(error);
        server->first_free = (uint32_t)server->slots.count;
    }
    td_resident *array = td_new(td_resident, 1);
    if (!array)
        return td_out_of_memory(error);
    *array = (td_resident){{.tensor = tensor}, session, server->first_free - 1};
    td_handle_slot *slot = &server->slots.items[array->index];
    server->first_free = slot->next_free;
    slot->array = array;
    LIST_INSERT_HEAD(&session->arrays, array, link);
    session->array_count++;
    *handle = (uint64_t)slot->generation << 32 | array->index;
    return TD_OK;
}

td_status td_array_find(td_session *session, uint64_t handle, const td_tensor **out,
                        td_error *error) {
    td_server *server = session->server;
    uint32_t index = (uint32_t)handle;
    const td_handle_slot *slot = index < server->slots.count ? &server->slots.items[index] : NULL;
    if (!slot || !slot->array || slot->generation != handle >> 32)
        return td_fail(error, TD_STALE_HANDLE,
                       "the array %#" PRIx64 " has been freed, or was never on this server",
                       handle);
    if (slot->array->owner != session)
        return td_fail(error, TD_PERMISSION_DENIED,
                       "the array %#" PRIx64 " belongs to another client", handle);
    *out = slot->array->litter.tensor;
    return TD_OK;
}

void td_array_remove(td_session *session, uint64_t handle) {
    td_server *server = session->server;
    td_handle_slot *slot = &server->slots.items[(uint32_t)handle];
    td_resident *array = slot->array;
    LIST_REMOVE(array, link);
    session->array_count--;
    slot->array = NULL;
    /* A slot that has run out of generations is never used again, so no handle is either. */
    if (++slot->generation < INT32_MAX) {
        slot->next_free = server->first_free;
        server->first_free = array->index + 1;
    }
    td_workers_dispose(server, &array->litter);
}

void td_holdings_clear(td_session *session) {
    while (!LIST_EMPTY(&session->arrays))
        td_array_remove(session, LIST_FIRST(&session->arrays)->index);
    for (size_t i = 0; i < session->modules.capacity; i++) {
        const td_table_entry *entry = &session->modules.entries[i];
        if (!entry->key)
            continue;
        td_holding *holding = entry->value;
        unshare_module(session->server, holding->module, entry->key, entry->key_size);
        td_free(holding);
    }
    td_table_free(&session->modules);
}

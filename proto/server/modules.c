/* The modules that sessions have loaded, and share. */
#include "proto/server/job.h"

#include <string.h>

typedef struct td_shared_module {
    td_litter litter;
    size_t holders;
} td_shared_module;

typedef struct td_holding {
    td_shared_module *module;
    size_t loads;
} td_holding;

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

void td_modules_clear(td_session *session) {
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

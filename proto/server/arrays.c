/* The slots behind handles, and the tree of loans. */
#include "proto/server/job.h"

#include <inttypes.h>
#include <sodium.h>
#include <string.h>

/* From the lowest bit: the slot, an 18-bit generation, a 16-bit epoch, the capabilities. The
 * generation carries into the epoch, so together they are one count, the slot's age. */
enum { SLOT_BITS = 24, AGE_BITS = 34, MAX_SLOTS = 1 << SLOT_BITS };
static const uint64_t OLDEST = ((uint64_t)1 << AGE_BITS) - 1;

typedef struct td_resident {
    td_litter litter;
    td_session *owner;
    uint32_t slot;
    unsigned capabilities;
    struct td_grant *source;   /* the loan that it came by, or NULL */
    struct td_grant *loans[2]; /* made of it, without and with the right to write */
    LIST_ENTRY(td_resident) link, sibling;
} td_resident;

typedef struct td_grant {
    td_token token;
    td_resident *lender;
    unsigned capabilities;
    LIST_HEAD(, td_resident) borrowers;
    LIST_HEAD(, td_borrowing) users;
    struct td_grant *next_ending;
} td_grant;

/* The server's tables serve everybody, so only these two allocate on a session's account. */
static void *allocate_for(const td_session *session, size_t size) {
    td_account *before = td_account_switch(session->account);
    void *memory = td_allocate(1, size);
    td_account_switch(before);
    return memory;
}

static td_status alias_for(const td_session *session, const td_resident *array, td_tensor **out,
                           td_error *error) {
    td_account *before = td_account_switch(session->account);
    td_status status = td_tensor_alias(array->litter.tensor, out, error);
    td_account_switch(before);
    return status;
}

static td_status check_count(const td_session *session, td_error *error) {
    if (session->array_count >= session->user->limits.arrays)
        return td_fail(error, TD_LIMIT_EXCEEDED,
                       "this client holds %zu arrays and loans, which is the limit; free some",
                       session->array_count);
    return TD_OK;
}

static td_status ensure_free_slot(td_server *server, td_error *error) {
    if (server->first_free)
        return TD_OK;
    if (server->slots.count == MAX_SLOTS)
        return td_fail(error, TD_LIMIT_EXCEEDED, "the server holds %d arrays, which is its limit",
                       MAX_SLOTS);
    if (!td_vector_push(&server->slots,
                        (td_handle_slot){.age = server->first_age % (OLDEST / 2) + 1}))
        return td_out_of_memory(error);
    server->first_free = (uint32_t)server->slots.count;
    return TD_OK;
}

static td_status loan_ended(td_error *error) {
    return td_fail(error, TD_STALE_HANDLE, "the loan of an array that the request uses has ended");
}

td_status td_array_add(td_session *session, td_tensor *tensor, const td_borrowing *source,
                       uint64_t *handle, td_error *error) {
    td_server *server = session->server;
    if (source && source->revoked)
        return loan_ended(error);
    TD_TRY(check_count(session, error));
    TD_TRY(ensure_free_slot(server, error));
    td_resident *array = allocate_for(session, sizeof *array);
    if (!array)
        return td_out_of_memory(error);
    *array = (td_resident){{.tensor = tensor},
                           session,
                           server->first_free - 1,
                           source ? source->capabilities : TD_CAN_ALL,
                           source ? source->grant : NULL};
    td_handle_slot *slot = &server->slots.items[array->slot];
    server->first_free = slot->next_free;
    slot->array = array;
    LIST_INSERT_HEAD(&session->arrays, array, link);
    if (array->source)
        LIST_INSERT_HEAD(&array->source->borrowers, array, sibling);
    session->array_count++;
    *handle = ((uint64_t)array->capabilities << AGE_BITS | slot->age) << SLOT_BITS | array->slot;
    return TD_OK;
}

/* A client may clear capabilities in a handle, but not set any. */
static unsigned capabilities_of(uint64_t handle) {
    return (unsigned)(handle >> (SLOT_BITS + AGE_BITS));
}

static td_status find(td_session *session, uint64_t handle, td_resident **out, td_error *error) {
    td_server *server = session->server;
    size_t index = handle % MAX_SLOTS;
    const td_handle_slot *slot = index < server->slots.count ? &server->slots.items[index] : NULL;
    if (!slot || !slot->array || slot->age != (handle >> SLOT_BITS & OLDEST))
        return td_fail(error, TD_STALE_HANDLE,
                       "the array %#" PRIx64
                       " has been freed or revoked, or was never on this server",
                       handle);
    *out = slot->array;
    if (slot->array->owner != session)
        return td_fail(error, TD_PERMISSION_DENIED,
                       "the array %#" PRIx64 " belongs to another client", handle);
    if (capabilities_of(handle) & ~slot->array->capabilities)
        return td_fail(error, TD_PERMISSION_DENIED,
                       "the handle %#" PRIx64 " claims rights that it was not given", handle);
    return TD_OK;
}

static td_status require(uint64_t handle, unsigned capability, const char *action,
                         td_error *error) {
    if (capabilities_of(handle) & capability)
        return TD_OK;
    return td_fail(error, TD_PERMISSION_DENIED, "this client may not %s the array %#" PRIx64,
                   action, handle);
}

/* Chains of loans may be too long for recursion, so those that end wait in a list. */
static void detach_loans(td_resident *array, td_grant **ending) {
    for (size_t i = 0; i < TD_COUNT_OF(array->loans); i++) {
        if (!array->loans[i])
            continue;
        array->loans[i]->next_ending = *ending;
        *ending = array->loans[i];
        array->loans[i] = NULL;
        array->owner->array_count--;
    }
}

static void remove_array(td_resident *array, td_grant **ending) {
    td_server *server = array->owner->server;
    td_handle_slot *slot = &server->slots.items[array->slot];
    detach_loans(array, ending);
    LIST_REMOVE(array, link);
    if (array->source)
        LIST_REMOVE(array, sibling);
    array->owner->array_count--;
    slot->array = NULL;
    /* A slot that cannot age further is never used again, so no handle is either. */
    if (++slot->age <= OLDEST) {
        slot->next_free = server->first_free;
        server->first_free = array->slot + 1;
    }
    td_workers_dispose(server, &array->litter);
}

static void end_loans(td_server *server, td_grant *ending) {
    while (ending) {
        td_grant *grant = ending;
        ending = grant->next_ending;
        while (!LIST_EMPTY(&grant->borrowers))
            remove_array(LIST_FIRST(&grant->borrowers), &ending);
        for (td_borrowing *user = LIST_FIRST(&grant->users); user; user = LIST_NEXT(user, link)) {
            user->grant = NULL;
            user->revoked = true;
            td_job_cancel(user->job, loan_ended);
        }
        td_table_remove(&server->grants, &grant->token, sizeof grant->token);
        td_free(grant);
    }
}

static void end_array(td_resident *array) {
    td_server *server = array->owner->server;
    td_grant *ending = NULL;
    remove_array(array, &ending);
    end_loans(server, ending);
}

td_status td_array_free(td_session *session, uint64_t handle, td_error *error) {
    td_resident *array;
    TD_TRY(find(session, handle, &array, error));
    end_array(array);
    return TD_OK;
}

void td_arrays_clear(td_session *session) {
    while (!LIST_EMPTY(&session->arrays))
        end_array(LIST_FIRST(&session->arrays));
}

td_status td_array_borrow(td_session *session, uint64_t handle, uint32_t mark, td_borrowing *out,
                          td_error *error) {
    td_resident *array;
    TD_TRY(find(session, handle, &array, error));
    TD_TRY(require(handle, TD_CAN_READ, "read", error));
    TD_TRY(alias_for(session, array, &out->tensor, error));
    out->capabilities = capabilities_of(handle);
    out->grant = array->source;
    td_tensor_restrict(out->tensor, mark, !(out->capabilities & TD_CAN_WRITE));
    if (out->grant)
        LIST_INSERT_HEAD(&out->grant->users, out, link);
    return TD_OK;
}

void td_borrowing_end(td_borrowing *borrowing) {
    if (borrowing->grant)
        LIST_REMOVE(borrowing, link);
    borrowing->grant = NULL;
}

td_status td_array_share(td_session *session, uint64_t handle, bool write, td_token *out,
                         td_error *error) {
    td_resident *array;
    TD_TRY(find(session, handle, &array, error));
    TD_TRY(require(handle, TD_CAN_READ, "read", error));
    TD_TRY(require(handle, TD_CAN_SHARE, "lend", error));
    if (write)
        TD_TRY(require(handle, TD_CAN_WRITE, "write, or let others write,", error));
    if (!array->loans[write]) {
        TD_TRY(check_count(session, error));
        td_grant *grant = allocate_for(session, sizeof *grant);
        if (!grant)
            return td_out_of_memory(error);
        uint8_t secret[sizeof(td_token) / 2];
        randombytes_buf(secret, sizeof secret);
        sodium_bin2hex(grant->token.text, sizeof grant->token.text, secret, sizeof secret);
        if (!td_table_put(&session->server->grants, &grant->token, sizeof grant->token, grant)) {
            td_free(grant);
            return td_out_of_memory(error);
        }
        grant->lender = array;
        grant->capabilities = TD_CAN_READ | TD_CAN_SHARE | (write ? TD_CAN_WRITE : 0);
        array->loans[write] = grant;
        session->array_count++;
    }
    *out = array->loans[write]->token;
    return TD_OK;
}

td_status td_array_open(td_session *session, const char *token, uint64_t *handle,
                        const td_tensor **tensor, td_error *error) {
    td_grant *grant = td_table_get(&session->server->grants, token, strlen(token) + 1);
    if (!grant)
        return td_fail(error, TD_STALE_HANDLE,
                       "the token names no array: its lender has revoked or freed it, or has left");
    td_tensor *alias;
    TD_TRY(alias_for(session, grant->lender, &alias, error));
    td_borrowing source = {.capabilities = grant->capabilities, .grant = grant};
    td_status status = td_array_add(session, alias, &source, handle, error);
    if (status != TD_OK)
        td_tensor_release(alias); /* never waits, since the lender has the storage too */
    *tensor = status == TD_OK ? alias : NULL;
    return status;
}

td_status td_array_revoke(td_session *session, uint64_t handle, td_error *error) {
    td_resident *array;
    TD_TRY(find(session, handle, &array, error));
    TD_TRY(require(handle, TD_CAN_REVOKE, "revoke the loans of", error));
    td_grant *ending = NULL;
    detach_loans(array, &ending);
    end_loans(session->server, ending);
    return TD_OK;
}

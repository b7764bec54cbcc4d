/* Counting memory against limits. */
#include "runtime/base/account.h"

#include "runtime/base/memory.h"

#include <stdatomic.h>

/* An open account holds one byte itself, so it ends when `held` reaches 0. */
struct td_account {
    atomic_size_t held, limit;
    td_account *parent;
    const char *holder;
};

static _Thread_local td_account *current;
static _Thread_local struct {
    const char *holder;
    size_t limit, used, wanted;
} refusal;

td_account *td_account_open(td_account *parent, size_t limit, const char *holder) {
    td_account *before = td_account_switch(NULL), *account = td_new(td_account, 1);
    td_account_switch(before);
    if (account)
        *account = (td_account){1, limit, parent, holder};
    for (; account && parent; parent = parent->parent)
        parent->held++;
    return account;
}

void td_account_close(td_account *account) {
    td_account_refund(account, 1);
}

void td_account_set_limit(td_account *account, size_t limit) {
    account->limit = limit;
}

size_t td_account_used(const td_account *account) {
    return account->held - 1;
}

td_account *td_account_switch(td_account *account) {
    td_account *before = current;
    current = account;
    return before;
}

td_account *td_account_current(void) {
    return current;
}

bool td_account_charge(td_account *account, size_t bytes) {
    for (td_account *at = account; at; at = at->parent) {
        size_t limit = at->limit, held = at->held;
        bool fits;
        do
            fits = bytes <= limit && held - 1 <= limit - bytes;
        while (fits && !atomic_compare_exchange_weak(&at->held, &held, held + bytes));
        if (fits)
            continue;
        refusal = (typeof(refusal)){at->holder, limit, held - 1, bytes};
        for (; account != at; account = account->parent)
            account->held -= bytes;
        return false;
    }
    return true;
}

void td_account_refund(td_account *account, size_t bytes) {
    for (td_account *parent; account && bytes; account = parent) {
        parent = account->parent;
        if (atomic_fetch_sub(&account->held, bytes) == bytes)
            td_free(account);
    }
}

void td_error_out_of_memory(td_error *error) {
    td_error_set(error, TD_LIMIT_EXCEEDED, TD_FAULT_NONE, "out of memory");
    if (refusal.holder)
        td_error_append(error, ": %s may use %zu bytes, has %zu and needs %zu more", refusal.holder,
                        refusal.limit, refusal.used, refusal.wanted);
    refusal.holder = NULL;
}

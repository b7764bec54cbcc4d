/* Accounts bound the memory that work for one client may take. Safe across threads.
 *
 * What a thread allocates is charged to its current account, and to that one's parents, until it
 * is freed, whoever frees it. */
#ifndef TD_BASE_ACCOUNT_H
#define TD_BASE_ACCOUNT_H

#include "runtime/base/error.h"

#include <stddef.h>

typedef struct td_account td_account;

/* `holder` is a lasting phrase for errors, such as "this client". `parent` may be NULL. */
TD_MUST_USE td_account *td_account_open(td_account *parent, size_t limit, const char *holder);

/* Accepts NULL. The account lasts until nothing is charged to it. */
void td_account_close(td_account *account);

void td_account_set_limit(td_account *account, size_t limit);
size_t td_account_used(const td_account *account);

/* NULL, the default, charges nobody. Returns the account that was current. */
td_account *td_account_switch(td_account *account);
td_account *td_account_current(void);

/* Both accept a NULL account. After a refusal, this thread's td_out_of_memory names the limit. */
TD_MUST_USE bool td_account_charge(td_account *account, size_t bytes);
void td_account_refund(td_account *account, size_t bytes);

#endif

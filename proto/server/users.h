/* Who may use the server, with what rights and limits. */
#ifndef TD_SERVER_USERS_H
#define TD_SERVER_USERS_H

#include "proto/server/settings.h"
#include "runtime/base/account.h"
#include "runtime/base/table.h"

/* The identities of those who come without a key. That of a key is its Z85. */
#define TD_OWNER "owner"
#define TD_ANONYMOUS "anonymous"

enum { TD_RIGHT_NATIVE = 1, TD_RIGHT_MONITOR = 2 };

typedef struct td_user {
    char name[65];
    bool allowed; /* false once its key has left the file */
    unsigned rights;
    uint64_t foreign; /* the set of foreign functions that it may call */
    td_client_limits limits;
    td_account *account; /* that a key's sessions share; NULL for the others, which have one each */
    size_t session_count;
} td_user;

/* Zero is empty. A user lasts as long as the table. */
typedef struct td_users {
    td_table table; /* by identity */
} td_users;

/* The owner, anybody if the server is insecure, and those in the file of allowed keys. */
TD_MUST_USE td_status td_users_read(const td_server_options *options, td_users *out,
                                    td_error *error);

/* Makes `users` allow just those of `fresh`, which it empties. A failure changes no one's rights.
 */
TD_MUST_USE td_status td_users_update(td_users *users, td_users *fresh, td_account *total,
                                      td_error *error);

/* NULL unless it is allowed. */
td_user *td_users_find(const td_users *users, const char *identity);

void td_users_free(td_users *users);

/* Letters, digits and `._-@`, at most 64 of them. */
TD_MUST_USE td_status td_user_name_check(const char *name, td_error *error);

#endif

/* The file of allowed keys, whose lines are `NAME KEY [RIGHT]... [LIMIT=VALUE]...`. */
#include "proto/server/users.h"

#include "proto/server/foreign.h"
#include "proto/wire/keys.h"
#include "runtime/base/lines.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>

typedef struct reader {
    const td_server_options *options;
    td_users *users;
    td_table names;
} reader;

td_status td_user_name_check(const char *name, td_error *error) {
    size_t size = 0;
    while (name[size] && (isalnum((unsigned char)name[size]) || strchr("._-@", name[size])))
        size++;
    if (name[size] || size == 0 || size >= sizeof((td_user *)0)->name)
        return td_fail(error, TD_INVALID_ARGUMENT,
                       "a key's name has 1 to 64 characters: letters, digits, and any of . _ - @");
    if (!strcmp(name, TD_OWNER) || !strcmp(name, TD_ANONYMOUS))
        return td_fail(error, TD_INVALID_ARGUMENT,
                       "the name \"%s\" is kept for clients without a key", name);
    return TD_OK;
}

static td_status add(reader *r, const char *identity, const char *name, td_user **out,
                     td_error *error) {
    if (td_users_find(r->users, identity) || td_table_get(&r->names, name, strlen(name)))
        return td_fail(error, TD_INVALID_ARGUMENT, "an earlier line has the same name or key");
    td_user *user = *out = td_new(td_user, 1);
    if (!user || !td_table_put(&r->names, name, strlen(name), user) ||
        !td_table_put(&r->users->table, identity, strlen(identity), user)) {
        td_free(user);
        return td_out_of_memory(error);
    }
    *user = (td_user){.allowed = true, .limits = r->options->limits};
    snprintf(user->name, sizeof user->name, "%s", name);
    return TD_OK;
}

static td_status grant_foreign(const reader *r, td_user *user, const char *name, td_error *error) {
    uint64_t bit = td_foreign_bit(&r->options->foreign, name);
    user->foreign |= bit;
    return bit ? TD_OK
               : td_fail(error, TD_INVALID_ARGUMENT,
                         "the settings have no foreign function \"%.60s\"", name);
}

static td_status grant(const reader *r, td_user *user, char *word, td_error *error) {
    static const char foreign[] = "foreign:";
    if (!strncasecmp(word, foreign, strlen(foreign)))
        return grant_foreign(r, user, word + strlen(foreign), error);
    char *equals = strchr(word, '=');
    if (equals) {
        *equals = 0;
        return td_client_limit_set(&user->limits, word, equals + 1, error);
    }
    unsigned right = !strcasecmp(word, "native")    ? TD_RIGHT_NATIVE
                     : !strcasecmp(word, "monitor") ? TD_RIGHT_MONITOR
                                                    : 0;
    if (!right)
        return td_fail(
            error, TD_INVALID_ARGUMENT,
            "\"%.40s\" is neither a right (native, monitor, foreign:NAME) nor a limit such as "
            "memory=8GiB, which has no spaces",
            word);
    user->rights |= right;
    return TD_OK;
}

static td_status read_line(char *line, void *context, td_error *error) {
    const char *name = td_next_word(&line), *spelt = td_next_word(&line);
    if (!spelt)
        return td_fail(error, TD_INVALID_ARGUMENT,
                       "a line starts with a name and a key, as in the file NAME.pub");
    td_key key;
    td_user *user;
    TD_TRY(td_user_name_check(name, error));
    TD_TRY(td_key_parse(spelt, TD_KEY_PUBLIC, &key, error));
    TD_TRY(add(context, key.text, name, &user, error));
    for (char *word; (word = td_next_word(&line));)
        TD_TRY(grant(context, user, word, error));
    return TD_OK;
}

static td_status read_all(reader *r, td_error *error) {
    td_user *user;
    TD_TRY(add(r, TD_OWNER, TD_OWNER, &user, error));
    user->rights = ~0U;
    user->foreign = UINT64_MAX;
    if (r->options->insecure)
        TD_TRY(add(r, TD_ANONYMOUS, TD_ANONYMOUS, &user, error));
    const char *path = r->options->allowed_keys;
    return path ? td_read_lines(path, read_line, r, error) : TD_OK;
}

td_status td_users_read(const td_server_options *options, td_users *out, td_error *error) {
    *out = (td_users){0};
    reader r = {options, out};
    td_status status = read_all(&r, error);
    td_table_free(&r.names);
    if (status != TD_OK)
        td_users_free(out);
    return status;
}

/* Adds a user who is not allowed yet, unless the identity has one. */
static bool make_room(td_users *users, const td_table_entry *entry, td_account *total) {
    if (td_table_get(&users->table, entry->key, entry->key_size))
        return true;
    bool has_key = entry->key_size == sizeof(td_key) - 1;
    td_user *user = td_new(td_user, 1);
    td_account *account = has_key ? td_account_open(total, 0, "this key") : NULL;
    if (!user || (has_key && !account) ||
        !td_table_put(&users->table, entry->key, entry->key_size, user)) {
        td_account_close(account);
        td_free(user);
        return false;
    }
    user->account = account;
    return true;
}

td_status td_users_update(td_users *users, td_users *fresh, td_account *total, td_error *error) {
    bool fits = true;
    for (size_t i = 0; fits && i < fresh->table.capacity; i++)
        fits = !fresh->table.entries[i].key || make_room(users, &fresh->table.entries[i], total);
    for (size_t i = 0; fits && i < users->table.capacity; i++) {
        const td_table_entry *entry = &users->table.entries[i];
        if (!entry->key)
            continue;
        td_user *user = entry->value,
                *now = td_table_get(&fresh->table, entry->key, entry->key_size);
        user->allowed = now != NULL;
        if (!now)
            continue;
        now->account = user->account;
        now->session_count = user->session_count;
        *user = *now;
        now->account = NULL;
        if (user->account)
            td_account_set_limit(user->account, user->limits.memory);
    }
    td_users_free(fresh);
    return fits ? TD_OK : td_out_of_memory(error);
}

td_user *td_users_find(const td_users *users, const char *identity) {
    td_user *user = td_table_get(&users->table, identity, strlen(identity));
    return user && user->allowed ? user : NULL;
}

void td_users_free(td_users *users) {
    for (size_t i = 0; i < users->table.capacity; i++) {
        td_user *user = users->table.entries[i].key ? users->table.entries[i].value : NULL;
        if (user)
            td_account_close(user->account);
        td_free(user);
    }
    td_table_free(&users->table);
}

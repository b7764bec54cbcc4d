/* Reading keys. */
#include "proto/wire/keys.h"

#include "runtime/base/lines.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>
#include <zmq.h>

static const struct {
    const char *name, *tag, *file;
} kinds[] = {
    [TD_KEY_PUBLIC] = {"public", "curve:", "NAME.pub"},
    [TD_KEY_SECRET] = {"secret", "curve-secret:", "NAME.key"},
    [TD_KEY_SIGNER] = {"public signing", "ed25519:", "NAME.pub, from `tensord keygen --signing`"},
    [TD_KEY_SIGNING] = {"secret signing",
                        "ed25519-secret:", "NAME.key, from `tensord keygen --signing`"},
};

const char *td_key_tag(td_key_kind kind) {
    return kinds[kind].tag;
}

static bool has_tag(const char *word, td_key_kind kind) {
    return !strncasecmp(word, kinds[kind].tag, strlen(kinds[kind].tag));
}

td_status td_key_parse(const char *word, td_key_kind kind, td_key *out, td_error *error) {
    for (td_key_kind other = 0; other < TD_COUNT_OF(kinds); other++)
        if (other != kind && has_tag(word, other))
            return td_fail(error, TD_INVALID_ARGUMENT, "this is a %s key; the %s one is in %s",
                           kinds[other].name, kinds[kind].name, kinds[kind].file);
    word += has_tag(word, kind) ? strlen(kinds[kind].tag) : 0;
    uint8_t bytes[32];
    if (strlen(word) != sizeof out->text - 1 || !zmq_z85_decode(bytes, word))
        return td_fail(error, TD_INVALID_ARGUMENT,
                       "a %s key is \"%s\" and 40 characters of Z85, as `tensord keygen` writes it",
                       kinds[kind].name, kinds[kind].tag);
    memcpy(out->text, word, sizeof out->text);
    return TD_OK;
}

typedef struct search {
    td_key_kind kind;
    td_key *key;
} search;

static td_status read_line(char *line, void *context, td_error *error) {
    const search *wanted = context;
    if (*wanted->key->text)
        return td_fail(error, TD_INVALID_ARGUMENT, "there is more than one key");
    const char *first = td_next_word(&line), *second = td_next_word(&line);
    return td_key_parse(second ? second : first ? first : "", wanted->kind, wanted->key, error);
}

td_status td_key_read(const char *given, td_key_kind kind, td_key *out, td_error *error) {
    search wanted = {kind, out};
    *out = (td_key){0};
    if (access(given, F_OK) == 0) {
        TD_TRY(td_read_lines(given, read_line, &wanted, error));
        return *out->text ? TD_OK : td_fail(error, TD_INVALID_ARGUMENT, "%s holds no key", given);
    }
    char line[256];
    snprintf(line, sizeof line, "%.*s", (int)strcspn(given, "\r\n"), given);
    td_status status = read_line(line, &wanted, error);
    if (status != TD_OK && !strstr(given, "curve") && !strstr(given, "ed25519") &&
        strlen(given) != sizeof out->text - 1)
        return td_fail(error, TD_INVALID_ARGUMENT, "the %s key's file %s does not exist",
                       kinds[kind].name, given);
    return status;
}

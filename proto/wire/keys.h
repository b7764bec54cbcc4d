/* Keys as people hold them: in Z85 after a tag that names their kind and format. */
#ifndef TD_WIRE_KEYS_H
#define TD_WIRE_KEYS_H

#include "runtime/base/error.h"

/* The last two are the public and the secret key for signing modules. */
typedef enum td_key_kind {
    TD_KEY_PUBLIC,
    TD_KEY_SECRET,
    TD_KEY_SIGNER,
    TD_KEY_SIGNING
} td_key_kind;

const char *td_key_tag(td_key_kind kind);

/* In Z85, as ZeroMQ's socket options take it. */
typedef struct td_key {
    char text[41];
} td_key;

/* One word, with or without its tag. No error shows the word, which may be a secret. */
TD_MUST_USE td_status td_key_parse(const char *word, td_key_kind kind, td_key *out,
                                   td_error *error);

/* `given` is the path of a file that `tensord keygen` wrote, or that file's text, or its key. */
TD_MUST_USE td_status td_key_read(const char *given, td_key_kind kind, td_key *out,
                                  td_error *error);

#endif

/* Signatures on modules, and whose a server trusts. They say who made a module, and never that it
 * is safe: every module is verified. */
#ifndef TD_SERVER_SIGNATURES_H
#define TD_SERVER_SIGNATURES_H

#include "proto/wire/keys.h"
#include "runtime/module/module.h"

/* A new pair of keys, of the kinds TD_KEY_SIGNER and TD_KEY_SIGNING. */
TD_MUST_USE td_status td_signing_keys_create(td_key *signer, td_key *secret, td_error *error);

/* Appends the module with a signature, which replaces an earlier one by the same key. */
TD_MUST_USE td_status td_module_sign(const td_module *module, const td_key *secret, td_text *out,
                                     td_error *error);

/* Zero trusts nobody. td_free(keys.items) ends it. */
typedef struct td_trust {
    TD_VECTOR(td_key) keys;
    bool required; /* a module must be signed by one of them */
} td_trust;

/* Adds the keys in a file of lines such as those of `tensord keygen --signing`. */
TD_MUST_USE td_status td_trust_read(td_trust *trust, const char *path, td_error *error);

/* A td_module_inspector for a td_trust. A false signature is a TD_VERIFY_ERROR, whoever's it is. */
TD_MUST_USE td_status td_trust_inspect(const td_module *module, void *trust, td_error *error);

#endif

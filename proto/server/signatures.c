/* Ed25519 signatures, carried as certificates whose obligation is the module's identity. */
#include "proto/server/signatures.h"

#include "runtime/base/lines.h"
#include "runtime/module/format.h"

#include <sodium.h>
#include <zmq.h>

enum { KEY_BYTES = 32, MOST_SIGNATURES = 64 };

static const char scheme[] = "ed25519";

/* What is signed. Its label keeps a signature from serving any other purpose. */
typedef struct statement {
    char label[32];
    td_hash identity;
} statement;

static statement statement_of(const td_module *module) {
    return (statement){"tensord module signature 1", td_module_identity(module)};
}

static td_status expand(const td_key *secret, td_key *signer, uint8_t *full, td_error *error) {
    uint8_t seed[KEY_BYTES], public[KEY_BYTES];
    if (sodium_init() < 0 || !zmq_z85_decode(seed, secret->text) ||
        crypto_sign_seed_keypair(public, full, seed))
        return td_fail(error, TD_UNSUPPORTED, "libsodium cannot make a signing key");
    zmq_z85_encode(signer->text, public, sizeof public);
    return TD_OK;
}

td_status td_signing_keys_create(td_key *signer, td_key *secret, td_error *error) {
    uint8_t seed[KEY_BYTES], full[crypto_sign_SECRETKEYBYTES];
    randombytes_buf(seed, sizeof seed);
    zmq_z85_encode(secret->text, seed, sizeof seed);
    return expand(secret, signer, full, error);
}

static td_status write_with(const td_module *module, td_certificate added, td_text *out,
                            td_error *error) {
    td_certificate *all = td_new(td_certificate, module->certificate_count + 1);
    if (!all)
        return td_out_of_memory(error);
    td_module copy = *module;
    copy.certificates = all;
    copy.certificate_count = 0;
    for (uint32_t i = 0; i < module->certificate_count; i++)
        if (strcmp(module->certificates[i].signer, added.signer) != 0)
            all[copy.certificate_count++] = module->certificates[i];
    all[copy.certificate_count++] = added;
    td_status status = td_module_write(&copy, out, error);
    td_free(all);
    return status;
}

td_status td_module_sign(const td_module *module, const td_key *secret, td_text *out,
                         td_error *error) {
    uint8_t full[crypto_sign_SECRETKEYBYTES], signature[crypto_sign_BYTES];
    td_key signer;
    TD_TRY(expand(secret, &signer, full, error));
    /* The signature must be of the module as this writer writes it. */
    td_text bytes = {0};
    td_module *rewritten = NULL;
    td_status status = td_module_write(module, &bytes, error);
    if (status == TD_OK)
        status = td_module_load(td_text_bytes(&bytes), &rewritten, error);
    td_text_free(&bytes);
    TD_TRY(status);
    statement said = statement_of(rewritten);
    crypto_sign_detached(signature, NULL, (const uint8_t *)&said, sizeof said, full);
    td_certificate certificate = {
        said.identity, scheme, signer.text, {signature, sizeof signature}};
    status = write_with(rewritten, certificate, out, error);
    td_module_release(rewritten);
    return status;
}

static td_status read_line(char *line, void *context, td_error *error) {
    td_trust *trust = context;
    const char *first = td_next_word(&line), *second = td_next_word(&line);
    td_key key;
    TD_TRY(td_key_parse(second ? second : first, TD_KEY_SIGNER, &key, error));
    return td_vector_push(&trust->keys, key) ? TD_OK : td_out_of_memory(error);
}

td_status td_trust_read(td_trust *trust, const char *path, td_error *error) {
    return td_read_lines(path, read_line, trust, error);
}

static bool is_genuine(const td_certificate *certificate, const statement *said) {
    uint8_t public[KEY_BYTES];
    return strlen(certificate->signer) == sizeof(td_key) - 1 &&
           zmq_z85_decode(public, certificate->signer) &&
           certificate->proof.size == crypto_sign_BYTES &&
           !memcmp(&certificate->obligation, &said->identity, sizeof said->identity) &&
           !crypto_sign_verify_detached(certificate->proof.data, (const uint8_t *)said,
                                        sizeof *said, public);
}

td_status td_trust_inspect(const td_module *module, void *context, td_error *error) {
    const td_trust *trust = context;
    statement said = module->certificate_count ? statement_of(module) : (statement){0};
    bool trusted = false;
    for (uint32_t i = 0, count = 0; i < module->certificate_count; i++) {
        const td_certificate *certificate = &module->certificates[i];
        if (strcmp(certificate->verifier, scheme) != 0)
            continue;
        if (++count > MOST_SIGNATURES)
            return td_fail(error, TD_VERIFY_ERROR, "signature_count is over the limit of %d",
                           MOST_SIGNATURES);
        if (!is_genuine(certificate, &said))
            return td_fail(
                error, TD_VERIFY_ERROR,
                "a signature does not match: the module was changed after it was signed");
        for (size_t k = 0; k < trust->keys.count; k++)
            trusted |= !strcmp(trust->keys.items[k].text, certificate->signer);
    }
    if (trust->required && !trusted)
        return td_fail(
            error, TD_PERMISSION_DENIED,
            "the server loads only modules signed by a key that it trusts; see `tensord sign`");
    return TD_OK;
}

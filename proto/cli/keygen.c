/* `tensord keygen`. */
#include "proto/cli/command.h"
#include "proto/server/signatures.h"
#include "proto/server/users.h"
#include "proto/wire/keys.h"
#include "runtime/base/file.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>
#include <zmq.h>

/* Never replaces a file. */
static td_status write_key(const char *path, mode_t mode, const char *name, const char *tag,
                           const td_key *key, td_error *error) {
    int file = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode);
    if (file < 0)
        return td_file_fail("create", path, error);
    bool written = dprintf(file, "%s %s%s\n", name, tag, key->text) > 0 && fsync(file) == 0;
    td_status status = written ? TD_OK : td_file_fail("write", path, error);
    close(file);
    if (!written)
        unlink(path);
    return status;
}

static td_status write_pair(const char *name, bool signing, const char *secret_path,
                            const char *public_path, td_error *error) {
    td_key public, secret;
    const char *public_tag = td_key_tag(signing ? TD_KEY_SIGNER : TD_KEY_PUBLIC);
    if (signing)
        TD_TRY(td_signing_keys_create(&public, &secret, error));
    else if (zmq_curve_keypair(public.text, secret.text))
        return td_fail(error, TD_UNSUPPORTED, "libzmq cannot make keys: %s", zmq_strerror(errno));
    TD_TRY(write_key(secret_path, 0600, name, td_key_tag(signing ? TD_KEY_SIGNING : TD_KEY_SECRET),
                     &secret, error));
    td_status status = write_key(public_path, 0644, name, public_tag, &public, error);
    if (status != TD_OK) {
        unlink(secret_path);
        return status;
    }
    printf("%s %s%s\n", name, public_tag, public.text);
    fprintf(stderr, "Wrote %s, which must stay secret, and %s, which is to hand out.\n",
            secret_path, public_path);
    return TD_OK;
}

td_status td_keygen_command(td_command_line *line, td_error *error) {
    const char *path = line->operands.items[0], *slash = strrchr(path, '/');
    const char *name = slash ? slash + 1 : path;
    TD_TRY(td_user_name_check(name, error));
    td_text secret = {0}, public = {0};
    td_text_print(&secret, "%s.key", path);
    td_text_print(&public, "%s.pub", path);
    td_status status = secret.failed || public.failed
                           ? td_out_of_memory(error)
                           : write_pair(name, line->signing, secret.data, public.data, error);
    td_text_free(&secret);
    td_text_free(&public);
    return status;
}

/* Any text is read or refused, both as a configuration file and as a file of allowed keys. */
#include "proto/server/users.h"
#include "tests/fuzz/fuzz.h"

#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

static int file;
static char path[32];

void prepare(void) {
    file = memfd_create("settings", MFD_CLOEXEC);
    REQUIRE(file >= 0);
    snprintf(path, sizeof path, "/proc/self/fd/%d", file);
}

void sow(void) {
    each_example("listen =", add_seed);
    each_example(" curve:", add_seed);
    add_words("insecure log_level threads total_memory total_connections unread_replies lease "
              "shared_memory output foreign foreign: trusted_keys require_signature "
              "longest_lease drain connections budget call_depth call_memory pending_requests "
              "arrays message_size timeout TiB kB ms min 1e308 nan inf -1 18446744073709551615 "
              "\r\n \xEF\xBB\xBF");
}

void try_input(td_bytes input) {
    REQUIRE(!ftruncate(file, 0) && pwrite(file, input.data, input.size, 0) == (ssize_t)input.size);
    td_server_options options = td_server_defaults();
    worked(td_server_options_read(&options, path, &error));
    td_server_options_free(&options);

    options = td_server_defaults();
    options.allowed_keys = path;
    td_users users = {0}, fresh;
    if (worked(td_users_read(&options, &fresh, &error)))
        worked(td_users_update(&users, &fresh, NULL, &error));
    td_users_free(&users);
    td_server_options_free(&options);
}

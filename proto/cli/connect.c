/* How commands reach a server, and tidy up when interrupted. */
#include "proto/cli/command.h"
#include "runtime/base/file.h"

#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

volatile sig_atomic_t td_interrupt;

static void note_interrupt(int number) {
    td_interrupt = number;
}

void td_catch_interrupts(void) {
    /* Only once: a second signal ends the program wherever it is. */
    struct sigaction action = {.sa_handler = note_interrupt, .sa_flags = SA_RESETHAND};
    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
}

td_status td_connect(const td_command_line *line, td_client **out, td_error *error) {
    const char *endpoint = line->server ? line->server : getenv("TENSORD_SERVER");
    char self[PATH_MAX] = "";
    td_client_options options = {
        .endpoint = endpoint && *endpoint ? endpoint : NULL,
        .program = readlink("/proc/self/exe", self, sizeof self - 1) > 0 ? self : NULL,
        .threads = (int)line->threads,
        .key = line->key,
        .server_key = line->server_key};
    return td_client_connect(&options, out, error);
}

td_status td_temporary_folder(size_t room, td_text *out, td_error *error) {
    static const char name[] = "/tensord-XXXXXX";
    const char *parent = getenv("TMPDIR");
    if (!parent || *parent != '/' || strlen(parent) + strlen(name) > room ||
        access(parent, W_OK | X_OK))
        parent = "/tmp";
    td_text_print(out, "%s%s", parent, name);
    TD_TRY(td_text_check(out, error));
    return mkdtemp(out->data) ? TD_OK : td_file_fail("make a folder in", parent, error);
}

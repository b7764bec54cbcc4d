/* Binding a socket to an endpoint, safely. */
#ifndef TD_SERVER_LISTEN_H
#define TD_SERVER_LISTEN_H

#include "proto/wire/keys.h"
#include "runtime/base/text.h"

#include <sys/types.h>

/* A socket file that this process made. */
typedef struct td_socket_file {
    char path[108];
    dev_t device;
    ino_t inode;
} td_socket_file;

/* The ZAP domain of endpoints that take keys. That of any other is its clients' identity. */
#define TD_KEYED_DOMAIN "keyed"

/* Only the owner can connect to an ipc endpoint; any other needs a `key` that is not "", or else
 * `insecure`. Appends the endpoint to `actual`. Even on failure, `file` is for
 * td_socket_file_remove. */
TD_MUST_USE td_status td_listen(void *socket, const char *endpoint, const td_key *key,
                                bool insecure, td_socket_file *file, td_text *actual,
                                td_error *error);

/* Binds a socket that is no server's own to a tcp or inproc endpoint. `actual` is for the first. */
TD_MUST_USE td_status td_bind(void *socket, const char *endpoint, td_text *actual, td_error *error);

/* Leaves alone a file that has been replaced. */
void td_socket_file_remove(td_socket_file *file);

/* Appends an ipc endpoint in a folder of this user's, which it makes if need be. */
TD_MUST_USE td_status td_default_endpoint(td_text *out, td_error *error);

#endif

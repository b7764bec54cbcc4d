/* A server that is a child of this process. Its side of the bargain is in cli/serve.c. */
#ifndef TD_CLIENT_PRIVATE_H
#define TD_CLIENT_PRIVATE_H

#include <sys/types.h>
#include <tensord/client.h>

/* Zero is none. */
typedef struct td_private_server {
    pid_t pid;
    bool running;
    char endpoint[128];
} td_private_server;

/* Returns once the server listens, or after options->timeout. Stop it even after a failure. */
TD_MUST_USE td_status td_private_server_start(const td_client_options *options,
                                              td_private_server *out, td_error *error);

/* Returns once the process and its folder are gone. */
void td_private_server_stop(td_private_server *server);

#endif

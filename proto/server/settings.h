/* What an operator can set, and the configuration file. docs/server.md describes each setting. */
#ifndef TD_SERVER_SETTINGS_H
#define TD_SERVER_SETTINGS_H

#include "runtime/base/arena.h"
#include "runtime/base/error.h"

typedef enum td_log_level { TD_LOG_ERROR, TD_LOG_WARNING, TD_LOG_INFO, TD_LOG_DEBUG } td_log_level;

/* Of one client. A key's line may change any of them. */
typedef struct td_client_limits {
    uint64_t memory;      /* of all of a key's sessions together; 0 is two thirds of the total */
    uint64_t connections; /* of one key */
    uint64_t budget, call_depth;
    uint64_t call_memory; /* for a call's strings, lists and frames */
    uint64_t pending_requests, arrays;
    uint64_t message_size;
    uint64_t output; /* that one call prints and logs */
    uint64_t disk;   /* for all of a user's jobs */
    double timeout;  /* of one request; 0 for none */
} td_client_limits;

typedef TD_VECTOR(const char *) td_words;

typedef struct td_server_options {
    td_words listen, foreign;
    const char *key, *allowed_keys; /* paths */
    bool insecure;                  /* allows TCP without keys */
    const char *trusted_keys;       /* a path */
    bool require_signature;
    const char *metrics; /* HOST:PORT */
    td_log_level log_level;
    uint64_t threads;      /* of the cpu device; 0 is one for each core */
    uint64_t total_memory; /* 0 is three quarters of the machine's */
    uint64_t total_connections;
    uint64_t shared_memory;  /* with each of the owner's sessions that asks */
    uint64_t unread_replies; /* of one session, which ends past this */
    double lease, longest_lease;
    double drain;
    const char *state; /* a folder */
    double retention;  /* of jobs that have ended */
    td_client_limits limits;
    td_arena arena; /* holds the texts */
} td_server_options;

td_server_options td_server_defaults(void);
void td_server_options_free(td_server_options *options);

/* Sets one, by its name. A relative path starts from `folder`, which may be NULL. */
TD_MUST_USE td_status td_server_option_set(td_server_options *options, const char *name,
                                           const char *value, const char *folder, td_error *error);

TD_MUST_USE td_status td_client_limit_set(td_client_limits *limits, const char *name,
                                          const char *value, td_error *error);

/* Applies a file of `name = value` lines. */
TD_MUST_USE td_status td_server_options_read(td_server_options *options, const char *path,
                                             td_error *error);

#endif

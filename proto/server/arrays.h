/* Resident arrays: their handles, the loans made of them, and the jobs that use them.
 *
 * A handle is a checked reference: a slot, that slot's generation and epoch, and capabilities. It
 * works only for the session that it was issued to. All of this needs the server's lock. */
#ifndef TD_SERVER_ARRAYS_H
#define TD_SERVER_ARRAYS_H

#include "proto/server/state.h"

enum {
    TD_CAN_READ = 1,
    TD_CAN_WRITE = 2,
    TD_CAN_SHARE = 8,
    TD_CAN_REVOKE = 16,
    TD_CAN_ALL = TD_CAN_READ | TD_CAN_WRITE | TD_CAN_SHARE | TD_CAN_REVOKE,
};

typedef struct td_token {
    char text[33];
} td_token;

/* A job's use of an array. It has a tensor of its own, so the handle may be freed while it runs. */
typedef struct td_borrowing {
    td_job *job;
    td_tensor *tensor;
    unsigned capabilities;
    struct td_grant *grant; /* the loan that the array came by, while that lasts */
    bool revoked;
    LIST_ENTRY(td_borrowing) link;
} td_borrowing;

/* Takes over the tensor, unless it fails. A view of a borrowed array has no more rights than that,
 * and ends with its loan; `source` is NULL for any other tensor. */
TD_MUST_USE td_status td_array_add(td_session *session, td_tensor *tensor,
                                   const td_borrowing *source, uint64_t *handle, td_error *error);

/* Ends the handle and the loans made of it. */
TD_MUST_USE td_status td_array_free(td_session *session, uint64_t handle, td_error *error);
void td_arrays_clear(td_session *session);

/* Fills in all but the job. The tensor's views carry `mark`. End it with td_borrowing_end. */
TD_MUST_USE td_status td_array_borrow(td_session *session, uint64_t handle, uint32_t mark,
                                      td_borrowing *out, td_error *error);

/* Leaves the tensor for the job to release. */
void td_borrowing_end(td_borrowing *borrowing);

TD_MUST_USE td_status td_array_share(td_session *session, uint64_t handle, bool write,
                                     td_token *out, td_error *error);

/* *tensor is the new array's, and lasts while the lock is held. */
TD_MUST_USE td_status td_array_open(td_session *session, const char *token, uint64_t *handle,
                                    const td_tensor **tensor, td_error *error);

/* Ends the loans made of the handle, those made of them in turn, and the jobs that use any. */
TD_MUST_USE td_status td_array_revoke(td_session *session, uint64_t handle, td_error *error);

#endif

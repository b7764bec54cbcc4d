/* Counted references to device memory, and the pool that recycles it. Safe across threads. */
#ifndef TD_DEVICE_BUFFER_H
#define TD_DEVICE_BUFFER_H

#include "runtime/base/account.h"
#include "runtime/base/memory.h"

#include <pthread.h>
#include <stdatomic.h>

typedef struct td_device td_device;

typedef struct td_buffer {
    td_device *device;
    uint64_t id;           /* never used twice in a process, even when memory is recycled */
    size_t size, capacity; /* bytes asked for, and bytes there are */
    void *host;            /* on the cpu: the bytes, aligned to 64 */
    uint64_t handle;       /* on other devices */
    td_account *account;   /* that pays for it */
    atomic_long references;
    bool borrowed; /* `host` is someone else's, and is never written */
    struct td_buffer *newer, *older;
} td_buffer;

/* Idle buffers, newest first. Zero is an empty pool. */
typedef struct td_buffer_pool {
    pthread_mutex_t lock;
    td_buffer *newest, *oldest;
    size_t idle_count, idle_bytes, busy_bytes, peak_bytes;
    size_t earlier_peak_bytes; /* of the period before */
    double period_end;
} td_buffer_pool;

/* The contents are whatever was there before, perhaps another client's: write before reading. */
TD_MUST_USE td_status td_buffer_create(td_device *device, size_t size, td_buffer **out,
                                       td_error *error);

/* Whether this thread's last td_buffer_create failed for want of room on a device other than the
 * cpu, and not at an account's limit. Asking forgets it. */
bool td_device_was_full(void);

/* A cpu buffer over memory, aligned to 64, that outlives it. */
TD_MUST_USE td_status td_buffer_borrow(td_device *cpu, td_bytes bytes, td_buffer **out,
                                       td_error *error);

td_buffer *td_buffer_retain(td_buffer *buffer);

/* Accepts NULL. */
void td_buffer_release(td_buffer *buffer);

/* The bytes of the buffers that are not idle. */
size_t td_buffer_pool_used(td_device *device);

/* Gives all idle buffers back to the device. */
void td_buffer_pool_drain(td_device *device);

#endif

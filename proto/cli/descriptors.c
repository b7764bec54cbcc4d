/* libzmq accepts connections without limit. With no descriptor left it spins on a TCP listener and
 * aborts on an ipc one, and no device could restart. It has no hook, so the program gives it an
 * accept4 of its own. */
#include "proto/cli/descriptors.h"

#include "runtime/base/memory.h"

#include <errno.h>
#include <limits.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { RESERVED = 64, MOST = 1 << 16 };

static long first_reserved = LONG_MAX;

void td_descriptors_prepare(void) {
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit))
        return;
    struct rlimit raised = {TD_MAX(limit.rlim_cur, TD_MIN(limit.rlim_max, MOST)), limit.rlim_max};
    if (setrlimit(RLIMIT_NOFILE, &raised) == 0)
        limit = raised;
    long count = (long)TD_MIN(limit.rlim_cur, INT_MAX);
    first_reserved = count - TD_MIN(RESERVED, count / 2);
}

/* Declared here, since the C library's declaration has a type of its own for `address`. */
__attribute__((visibility("default"))) int accept4(int listener, void *address, void *size,
                                                   int flags);

/* A new descriptor is the lowest that is free, so its number says how many are left. */
int accept4(int listener, void *address, void *size, int flags) {
    long connection = syscall(SYS_accept4, listener, address, size, flags);
    if (connection >= first_reserved)
        close((int)connection);
    else if (connection >= 0 || (errno != EMFILE && errno != ENOBUFS && errno != ENOMEM))
        return (int)connection;
    errno = ECONNABORTED;
    return -1;
}

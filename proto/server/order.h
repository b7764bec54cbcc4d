/* Keeps jobs that use the same storage in order of arrival, if either of them writes. */
#ifndef TD_SERVER_ORDER_H
#define TD_SERVER_ORDER_H

#include "runtime/base/table.h"

#include <sys/queue.h>

/* A job's place in the line for one storage. */
typedef struct td_claim {
    struct td_line *line;
    struct td_ticket *ticket;
    bool granted;
    TAILQ_ENTRY(td_claim) link;
} td_claim;

/* All of one job's claims. */
typedef struct td_ticket {
    void *owner;
    bool writes;
    size_t waiting; /* claims not granted yet; the job may run at 0 */
    size_t count;
    td_claim *claims; /* the owner provides room for all that it will make */
} td_ticket;

/* `lines` maps each storage in use to its line. Make all of a ticket's claims before the next
 * ticket's. False when out of memory. */
TD_MUST_USE bool td_ticket_claim(td_table *lines, td_ticket *ticket, const void *storage);

/* Gives up the claims, granted or not, and calls `ready` with the owners that may now run. */
void td_ticket_return(td_table *lines, td_ticket *ticket, void (*ready)(void *owner));

#endif

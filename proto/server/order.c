/* A fair readers-writer lock for each storage, which never blocks a thread. Every line is in order
 * of arrival, so the oldest job can always run and there is no deadlock. */
#include "proto/server/order.h"

typedef struct td_line {
    const void *storage;
    size_t holders;
    bool writing;
    const td_ticket *newest;
    TAILQ_HEAD(, td_claim) waiting;
} td_line;

static bool grant(td_line *line, td_claim *claim) {
    claim->granted = line->holders == 0 || (!line->writing && !claim->ticket->writes);
    if (claim->granted) {
        line->holders++;
        line->writing = claim->ticket->writes;
    }
    return claim->granted;
}

bool td_ticket_claim(td_table *lines, td_ticket *ticket, const void *storage) {
    td_line *line = td_table_get(lines, &storage, sizeof storage);
    if (!line) {
        line = td_new(td_line, 1);
        if (!line || !td_table_put(lines, &storage, sizeof storage, line)) {
            td_free(line);
            return false;
        }
        line->storage = storage;
        TAILQ_INIT(&line->waiting);
    }
    if (line->newest == ticket)
        return true; /* it would wait for itself */
    line->newest = ticket;
    td_claim *claim = &ticket->claims[ticket->count++];
    *claim = (td_claim){.line = line, .ticket = ticket};
    if (!TAILQ_EMPTY(&line->waiting) || !grant(line, claim)) {
        TAILQ_INSERT_TAIL(&line->waiting, claim, link);
        ticket->waiting++;
    }
    return true;
}

void td_ticket_return(td_table *lines, td_ticket *ticket, void (*ready)(void *owner)) {
    for (size_t i = 0; i < ticket->count; i++) {
        td_claim *claim = &ticket->claims[i];
        td_line *line = claim->line;
        if (claim->granted)
            line->holders--;
        else
            TAILQ_REMOVE(&line->waiting, claim, link);
        if (line->newest == ticket)
            line->newest = NULL;
        while ((claim = TAILQ_FIRST(&line->waiting)) && grant(line, claim)) {
            TAILQ_REMOVE(&line->waiting, claim, link);
            if (--claim->ticket->waiting == 0)
                ready(claim->ticket->owner);
        }
        if (line->holders == 0)
            td_free(td_table_remove(lines, &line->storage, sizeof line->storage));
    }
    ticket->count = ticket->waiting = 0;
}

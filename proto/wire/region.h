/* Memory that a server shares with one client on its host. docs/protocol.md has the layout.
 *
 * A sender takes free slots and fills them, and the receiver frees them. The peer can change any
 * byte at any time, so nothing in the region is trusted. Safe across threads. */
#ifndef TD_WIRE_REGION_H
#define TD_WIRE_REGION_H

#include "runtime/base/error.h"

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { TD_SLOT_BYTES = 256 << 10, TD_MAX_SLOTS = TD_SLOT_BYTES };

typedef struct td_region td_region;

/* How a client finds a region: as a file that the server has open. */
typedef struct td_region_offer {
    uint64_t process, descriptor, slots;
    char name[48];
} td_region_offer;

/* For the server, and for the client. Each gives NULL if the system will not have it. */
td_region *td_region_create(size_t slots, td_region_offer *offer);
td_region *td_region_join(const td_region_offer *offer);

/* Closes the file, after which nobody can join. These three accept NULL. */
void td_region_withdraw(td_region *region);
td_region *td_region_retain(td_region *region);
void td_region_release(td_region *region);

/* Gives the free slots' memory back to the system, if none was used since the last call. */
void td_region_trim(td_region *region);

/* Bytes from the start of a slot on. */
typedef struct td_extent {
    size_t slot, size;
} td_extent;

/* Takes the first run of free slots, for at most `size` bytes. Its size is 0 if there is none. */
td_extent td_region_take(td_region *region, size_t size);

/* NULL unless all of the extent is in the region. */
void *td_region_locate(td_region *region, td_extent extent);

void td_region_vacate(td_region *region, td_extent extent);

#endif

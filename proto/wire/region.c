/* A sealed memory file: one slot's worth of states, and then the slots. */
#include "proto/wire/region.h"

#include "runtime/base/memory.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

/* A new file is zeros, so the server finds no slot until a client has joined. */
enum { TAKEN, FREE };

/* With its size fixed, no access to the mapping can raise SIGBUS. */
enum { SEALS = F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL };

struct td_region {
    atomic_size_t references;
    atomic_uchar *states;
    size_t slots;
    int file;
    atomic_bool used, dirty; /* since the last td_region_trim, and since one had an effect */
};

static size_t file_size(size_t slots) {
    return (slots + 1) * TD_SLOT_BYTES;
}

static size_t slots_for(size_t size) {
    return size / TD_SLOT_BYTES + (size % TD_SLOT_BYTES != 0);
}

static void *slot_address(const td_region *region, size_t slot) {
    return (char *)region->states + file_size(slot);
}

static td_region *map(int file, size_t slots) {
    td_region *region = td_new(td_region, 1);
    void *memory = mmap(NULL, file_size(slots), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    /* The child of a fork would keep it alive, and a core dump would fill it. */
    if (region && memory != MAP_FAILED && !madvise(memory, file_size(slots), MADV_DONTFORK) &&
        !madvise(memory, file_size(slots), MADV_DONTDUMP)) {
        *region = (td_region){1, memory, slots, -1};
        return region;
    }
    if (memory != MAP_FAILED)
        munmap(memory, file_size(slots));
    td_free(region);
    return NULL;
}

/* A limit on files' sizes, and a strict one on memory, are enforced with signals. */
static bool is_allowed(size_t size) {
    struct rlimit limit;
    char overcommit = 0;
    int file = open("/proc/sys/vm/overcommit_memory", O_RDONLY | O_CLOEXEC);
    bool lenient = file >= 0 && read(file, &overcommit, 1) == 1 && overcommit != '2';
    if (file >= 0)
        close(file);
    return lenient && !getrlimit(RLIMIT_FSIZE, &limit) && size <= limit.rlim_cur;
}

td_region *td_region_create(size_t slots, td_region_offer *offer) {
    uint64_t random[2];
    if (slots == 0 || slots > TD_MAX_SLOTS || !is_allowed(file_size(slots)) ||
        getentropy(random, sizeof random))
        return NULL;
    *offer = (td_region_offer){.process = (uint64_t)getpid(), .slots = slots};
    snprintf(offer->name, sizeof offer->name, "tensord-%016" PRIx64 "%016" PRIx64, random[0],
             random[1]);
    int file = memfd_create(offer->name, MFD_CLOEXEC | MFD_ALLOW_SEALING);
    if (file < 0)
        return NULL;
    bool ready = !fchmod(file, S_IRUSR | S_IWUSR) && !ftruncate(file, (off_t)file_size(slots)) &&
                 !fcntl(file, F_ADD_SEALS, SEALS);
    td_region *region = ready ? map(file, slots) : NULL;
    if (region)
        region->file = file;
    else
        close(file);
    offer->descriptor = (uint64_t)file;
    return region;
}

/* From another container or through a tunnel, the numbers name some other process's file. So it is
 * not opened for use before its name is known. */
static int open_offered(const td_region_offer *offer) {
    char path[64], wanted[80], found[80] = "";
    snprintf(path, sizeof path, "/proc/%" PRIu64 "/fd/%" PRIu64, offer->process, offer->descriptor);
    int handle = open(path, O_PATH | O_CLOEXEC);
    if (handle < 0)
        return -1;
    snprintf(path, sizeof path, "/proc/self/fd/%d", handle);
    snprintf(wanted, sizeof wanted, "/memfd:%s (deleted)", offer->name);
    bool right = readlink(path, found, sizeof found - 1) > 0 && !strcmp(found, wanted);
    int file = right ? open(path, O_RDWR | O_CLOEXEC) : -1;
    close(handle);
    return file;
}

td_region *td_region_join(const td_region_offer *offer) {
    int file = offer->slots <= TD_MAX_SLOTS ? open_offered(offer) : -1;
    if (file < 0)
        return NULL;
    struct stat status;
    int seals = fcntl(file, F_GET_SEALS);
    bool sound = seals >= 0 && (seals & SEALS) == SEALS && !fstat(file, &status) &&
                 (size_t)status.st_size == file_size(offer->slots);
    td_region *region = sound ? map(file, offer->slots) : NULL;
    close(file);
    if (region)
        td_region_vacate(region, (td_extent){0, region->slots * TD_SLOT_BYTES});
    return region;
}

void td_region_withdraw(td_region *region) {
    if (region && region->file >= 0) {
        close(region->file);
        region->file = -1;
    }
}

td_region *td_region_retain(td_region *region) {
    if (region)
        region->references++;
    return region;
}

void td_region_release(td_region *region) {
    if (!region || --region->references > 0)
        return;
    td_region_withdraw(region);
    munmap(region->states, file_size(region->slots));
    td_free(region);
}

static bool take_slot(td_region *region, size_t slot) {
    return region->states[slot] == FREE && atomic_exchange(&region->states[slot], TAKEN) == FREE;
}

static td_extent take_from(td_region *region, size_t first, size_t size) {
    while (first < region->slots && !take_slot(region, first))
        first++;
    size_t count = first < region->slots, most = TD_MIN(slots_for(size), region->slots - first);
    while (count < most && take_slot(region, first + count))
        count++;
    return (td_extent){first, TD_MIN(size, count * TD_SLOT_BYTES)};
}

td_extent td_region_take(td_region *region, size_t size) {
    return size ? take_from(region, 0, size) : (td_extent){0};
}

void *td_region_locate(td_region *region, td_extent extent) {
    if (extent.slot >= region->slots || slots_for(extent.size) > region->slots - extent.slot)
        return NULL;
    region->used = region->dirty = true;
    return slot_address(region, extent.slot);
}

void td_region_vacate(td_region *region, td_extent extent) {
    for (size_t i = 0; i < slots_for(extent.size); i++)
        atomic_store_explicit(&region->states[extent.slot + i], FREE, memory_order_release);
}

void td_region_trim(td_region *region) {
    enum { PIECE_BYTES = 64 * TD_SLOT_BYTES }; /* the rest stays free meanwhile */
    if (atomic_exchange(&region->used, false) || !atomic_exchange(&region->dirty, false))
        return;
    size_t emptied = 0;
    for (td_extent run = {0}; (run = take_from(region, run.slot, PIECE_BYTES)).size;) {
        madvise(slot_address(region, run.slot), run.size, MADV_REMOVE);
        td_region_vacate(region, run);
        run.slot += slots_for(run.size);
        emptied += slots_for(run.size);
    }
    if (emptied < region->slots)
        region->dirty = true;
}

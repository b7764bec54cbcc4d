/* Archives of modules that import from each other. docs/archives.md describes the stored form. */
#ifndef TD_MODULE_ARCHIVE_H
#define TD_MODULE_ARCHIVE_H

#include "runtime/module/format.h"

#define TD_ARCHIVE_MAGIC "VBCA"

enum { TD_ARCHIVE_VERSION = 1, TD_MAX_ARCHIVE_MODULES = 65536 };

typedef struct td_archive_header {
    char magic[4];
    uint32_t version;
    td_hash content_hash; /* as a module's */
    uint32_t flags, module_count, index_size, reserved;
    uint8_t dependency_hash[8];
} td_archive_header;

_Static_assert(sizeof(td_archive_header) == sizeof(td_module_header), "stored as it is laid out");

typedef struct td_member {
    const char *name;
    td_module *module; /* verified, but its imports are not resolved */
    td_hash identity;
    TD_VECTOR(uint32_t) needs; /* the members that it imports from or depends on, in rising order */
    bool needed;
} td_member;

/* Zero is empty. Free it even after a failure. */
typedef struct td_archive {
    TD_VECTOR(td_member) members;
    td_table names; /* to one more than a member's index */
    td_arena arena;
    size_t stored, decoded; /* the bytes of the members, and the memory that they take */
    bool renames;           /* a member takes the name that it is added with, not its own */
} td_archive;

bool td_is_archive(td_bytes bytes);

/* Verifies a copy of one module and adds it. `name` is for a module that has none of its own. */
TD_MUST_USE td_status td_archive_add(td_archive *archive, const char *name, td_bytes bytes,
                                     td_error *error);

/* Adds the modules of a stored archive to an empty one. */
TD_MUST_USE td_status td_archive_read(td_archive *archive, td_bytes bytes, td_error *error);

/* Appends the stored form. Fails if a module needs one that is not there. */
TD_MUST_USE td_status td_archive_write(td_archive *archive, td_text *out, td_error *error);

/* For an archive that has been read: appends one module, not yet verified, with the functions of
 * all. The members are then fit only to be freed. */
TD_MUST_USE td_status td_archive_link(td_archive *archive, td_text *out, td_error *error);

void td_archive_free(td_archive *archive);

/* The module of this name, or NULL. */
td_member *td_archive_find(const td_archive *archive, const char *name, size_t size);

/* As td_module_load, for a module alone: td_module_load takes archives too. */
TD_MUST_USE td_status td_member_load(td_bytes bytes, td_module **out, td_error *error);

/* The memory that modules of so many stored bytes may take. */
size_t td_decoded_limit(size_t stored);

#endif

/* The stored form of a module, which docs/module-format.md describes, and its primitive encodings.
 */
#ifndef TD_MODULE_FORMAT_H
#define TD_MODULE_FORMAT_H

#include "runtime/module/tables.h"

#define TD_MODULE_MAGIC "VBC"

enum { TD_FORMAT_MAJOR = 1, TD_FORMAT_MINOR = 0, TD_FORMAT_PATCH = 0 };
enum { TD_DATA_ALIGNMENT = 64 };
enum { TD_MODULE_COMPRESSED = 1 };
/* A function has at most one of the first three flags, and the last only as a kernel or helper. */
enum { TD_FLAG_EXPORTED = 1, TD_FLAG_KERNEL = 2, TD_FLAG_DEVICE = 4, TD_FLAG_FLOAT64 = 8 };
enum { TD_FLAG_GENERATOR = 16, TD_FLAG_GENERIC = 32 }; /* with no other but each other */

enum { TD_FLAG_IMPORTED = 64 }; /* with no other */

/* A register's first byte is below TD_WIDE_REGISTER, or has that bit and the top six of 14. */
enum { TD_WIDE_REGISTER = 0x80, TD_CONSTANT_MARK = 0xC0 };

/* Never written, and read as a Nop. */
enum { TD_RESERVED_OPCODE = 0x1F00 };

typedef enum td_section {
    TD_SECTION_STRINGS = 1,
    TD_SECTION_TYPES,
    TD_SECTION_CONSTANTS,
    TD_SECTION_FUNCTIONS,
    TD_SECTION_METADATA,
    TD_SECTION_DEPENDENCIES,
    TD_SECTION_CERTIFICATES,
    TD_SECTION_DEFINITIONS,
    TD_SECTION_GLOBALS,
    TD_SECTION_IMPLEMENTATIONS,
    TD_SECTION_END,
    TD_SECTION_OPTIONAL = 64, /* from here on, a reader skips the sections it does not know */
} td_section;

typedef struct td_module_header {
    char magic[4];
    uint16_t major;
    uint8_t minor, patch;
    td_hash content_hash; /* of every byte after it */
    uint32_t flags, stored_size, tables_size, data_size;
    uint8_t dependency_hash[8];
} td_module_header;

_Static_assert(sizeof(td_module_header) == 64, "the header is stored as it is laid out");

/* The content hash that a module of at least a header's size should have. */
td_hash td_module_content_hash(td_bytes bytes);

/* The first eight bytes are the header's dependency hash. */
TD_MUST_USE td_status td_module_dependency_hash(const td_module *module, td_hash *out,
                                                td_error *error);

/* The first failure is kept; every read after it gives zero. */
typedef struct td_reader {
    const uint8_t *at, *end;
    td_error *error;
    td_status status;
} td_reader;

#define td_reader_fail(reader, ...)                                                                \
    ((void)((reader)->status ||                                                                    \
            ((reader)->status = td_fail((reader)->error, TD_VERIFY_ERROR, __VA_ARGS__))))

static inline size_t td_reader_left(const td_reader *reader) {
    return reader->status ? 0 : (size_t)(reader->end - reader->at);
}

/* `field` names what is read, for the error. */
td_bytes td_read_bytes(td_reader *reader, uint64_t size, const char *field);
void td_read_fixed(td_reader *reader, void *out, size_t size, const char *field);
uint8_t td_read_byte(td_reader *reader, const char *field);
uint64_t td_read_varint(td_reader *reader, const char *field);
int64_t td_read_signed(td_reader *reader, const char *field);
uint64_t td_read_bounded(td_reader *reader, uint64_t limit, const char *field);

/* The number of things that follow, each of at least one byte. */
uint32_t td_read_count(td_reader *reader, uint32_t limit, const char *field);

/* A size, then that many bytes. */
td_bytes td_read_sized(td_reader *reader, const char *field);

/* A reference to a string that has no zero byte and is short enough for a name. */
const char *td_read_name(td_reader *reader, const td_module *module, const char *field);

void td_write_byte(td_text *out, unsigned byte);
void td_write_varint(td_text *out, uint64_t value);
void td_write_signed(td_text *out, int64_t value);
void td_write_sized(td_text *out, td_bytes bytes);
size_t td_signed_size(int64_t value);

/* Checks the header and hashes of module->bytes and fills in the tables, but not instructions. */
TD_MUST_USE td_status td_module_read(td_module *module, td_error *error);

/* Appends a function's code. */
TD_MUST_USE td_status td_function_encode(const td_function *function, td_text *out,
                                         td_error *error);

/* Appends the stored form. Strings and types are numbered as they are met, so modules with the
 * same contents have the same bytes. */
TD_MUST_USE td_status td_module_write(const td_module *module, td_text *out, td_error *error);

#endif

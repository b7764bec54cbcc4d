/* A verified module. It never changes, so any number of threads may use it at once. */
#ifndef TD_MODULE_MODULE_H
#define TD_MODULE_MODULE_H

#include "runtime/base/blake3.h"
#include "runtime/base/dtype.h"
#include "runtime/base/text.h"

/* The numbers are stored in modules. docs/objects.md describes the types. */
typedef enum td_kind {
    TD_KIND_UNIT,
    TD_KIND_BOOL,
    TD_KIND_INT,
    TD_KIND_FLOAT,
    TD_KIND_STR,
    TD_KIND_TENSOR,
    TD_KIND_TUPLE,
    TD_KIND_LIST,
    TD_KIND_ARRAY, /* a kernel's view of memory; never an item of another type */
    TD_KIND_MAP,   /* items: key, value */
    TD_KIND_SET,
    TD_KIND_DEQUE,
    TD_KIND_OPTIONAL,
    TD_KIND_RECORD,   /* items: the fields */
    TD_KIND_VARIANT,  /* items: the cases, each a record that no register has as its type */
    TD_KIND_FUNCTION, /* items: the parameters, then the result */
    TD_KIND_RANGE,
    TD_KIND_ITERATOR,
    TD_KIND_GENERATOR, /* items: what it yields, is sent and returns */
    TD_KIND_EXCEPTION,
    TD_KIND_FUTURE,
    TD_KIND_NURSERY,
    TD_KIND_CHANNEL,
    TD_KIND_VECTOR, /* for SIMD: `rank` lanes of `dtype` */
    TD_KIND_REF,
    TD_KIND_SLICE,
    TD_KIND_TYPE,      /* stands for its item, and has one value */
    TD_KIND_PROTOCOL,  /* items: its methods, as functions without their receiver */
    TD_KIND_PARAMETER, /* of a generic function or type; `rank` numbers it */
    TD_KIND_INSTANCE,  /* only as stored: a generic type with its arguments */
} td_kind;

/* Within a module, equal types are the same pointer. Types nest at most 64 deep, not counting
 * the items of a named one, which may lead back to it. */
typedef struct td_type {
    td_kind kind;
    bool holds_tensor; /* among its items or theirs; those of a function do not count */
    uint32_t count;
    const struct td_type *const *items;
    td_dtype dtype;            /* of an array; never complex */
    int rank;                  /* likewise */
    bool holds_collection;     /* likewise a list, map, set or deque, so it cannot be a key */
    uint32_t tag;              /* a case's number in its variant */
    const char *name;          /* of a record, variant, case or protocol; else NULL */
    const char *const *labels; /* the names of its items, if it has a name */
} td_type;

/* Appends the type as assembly spells it, such as list<int>. */
void td_type_spell(const td_type *type, td_text *out);

/* A function's parameter or result. For a tensor it may say more, which is checked when a client
 * calls the function; of results it is only a description. */
typedef struct td_parameter {
    const char *name; /* "" for a result without one */
    const td_type *type;
    int dtype;                           /* a td_dtype, or -1 for any */
    int rank;                            /* -1 for any */
    int64_t shape[TD_MAX_RANK];          /* -1 for any */
    const char *axis_names[TD_MAX_RANK]; /* a label for an axis of any size, or NULL */
} td_parameter;

typedef enum td_function_kind {
    TD_FUNCTION_ORDINARY,
    TD_FUNCTION_KERNEL, /* run by GpuLaunch; see kernel.h */
    TD_FUNCTION_DEVICE, /* called by kernels and other device functions */
} td_function_kind;

typedef struct td_signature {
    const char *name;
    bool exported; /* only ever an ordinary function */
    td_function_kind kind;
    td_dtype precision; /* unless it is ordinary: TD_FLOAT32 or TD_FLOAT64, for all its floats */
    uint32_t parameter_count, result_count;
    const td_parameter *parameters, *results;
    const td_type *returns; /* unit, the only result's type, or a tuple of several results */
    bool writes_tensors;    /* it, or a function it calls, may run a TD_WRITES_TENSOR instruction */
    bool generates;         /* GenCreate runs it, and `returns` is its only result's last item */
    bool imported; /* it is named MODULE.FUNCTION, and stands for that until an archive is linked */
} td_signature;

/* Elements in C order, aligned to 64 bytes, that live as long as the module. */
typedef struct td_tensor_constant {
    td_dtype dtype;
    int rank;
    int64_t shape[TD_MAX_RANK];
    td_bytes data;
} td_tensor_constant;

/* One instruction of a module, for error messages. */
typedef struct td_site {
    uint32_t function, instruction;
} td_site;

typedef struct td_module td_module;

#define TD_MAX_MODULE_BYTES ((size_t)1 << 30)

/* Each of these verifies. On failure *out is NULL, and a TD_VERIFY_ERROR numbers the defects.
 * The bytes may be an archive's, whose modules are linked into one. */

/* Copies `bytes`. */
TD_MUST_USE td_status td_module_load(td_bytes bytes, td_module **out, td_error *error);

/* Takes over memory from td_allocate_aligned, even on failure. */
TD_MUST_USE td_status td_module_adopt(void *bytes, size_t size, td_module **out, td_error *error);

/* Sees a verified module, or each of an archive's, and may refuse it. */
typedef td_status td_module_inspector(const td_module *module, void *context, td_error *error);

/* As td_module_adopt, for a module that is to run: it must import nothing. */
TD_MUST_USE td_status td_module_admit(void *bytes, size_t size, td_module_inspector *inspect,
                                      void *context, td_module **out, td_error *error);

/* Maps the file, so that its tensors are not copied. The file must not change while it is mapped.
 */
TD_MUST_USE td_status td_module_map(const char *path, td_module **out, td_error *error);

td_module *td_module_retain(td_module *module);

/* Accepts NULL. */
void td_module_release(td_module *module);

/* A hash of all but its certificates and its compression. Dependencies and signatures name this. */
td_hash td_module_identity(const td_module *module);

/* The module as it was given, or as it was linked. */
td_bytes td_module_bytes(const td_module *module);

const char *td_module_name(const td_module *module);

/* False past the last entry. */
bool td_module_metadata(const td_module *module, uint32_t index, const char **key,
                        const char **value);

uint32_t td_module_function_count(const td_module *module);
const td_signature *td_module_signature(const td_module *module, uint32_t function);

/* Finds an exported function. The TD_NOT_FOUND lists those that there are. */
TD_MUST_USE td_status td_module_find(const td_module *module, const char *name, uint32_t *out,
                                     td_error *error);

uint32_t td_module_constant_count(const td_module *module);

/* NULL if the constant is no tensor. */
const td_tensor_constant *td_module_tensor(const td_module *module, uint32_t constant);

/* Ends the message with the place, such as ", in solve() at model.py:12". */
void td_module_locate(const td_module *module, td_site site, td_error *error);

#endif

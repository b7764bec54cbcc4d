/* Making a module's types, and what they say of their values. */
#ifndef TD_MODULE_TYPES_H
#define TD_MODULE_TYPES_H

#include "runtime/module/module.h"

/* Every type is the start of one of these. A module chains them in the order of their making. */
typedef struct td_type_entry {
    td_type type;
    uint32_t number, depth, parts;
    bool is_case;
    uint32_t open;           /* one more than the highest type parameter in its spelling, or 0 */
    uint32_t argument_count; /* that a generic type takes, or an instance was given */
    const td_type *generic;  /* that it is an instance of, or NULL */
    const td_type *const *arguments; /* of an instance */
    struct td_type_entry *next;
} td_type_entry;

static inline const td_type_entry *td_entry_of(const td_type *type) {
    return (const td_type_entry *)type;
}

enum { TD_ANY_ARITY = -1, TD_NAMED = -2 };

/* NULL past the last kind. */
const char *td_kind_name(uint64_t kind);

/* The number of items that a type of this kind has, or one of the two above. */
int td_kind_arity(td_kind kind);

/* The module's one type of this kind and items. A type past the limits is a TD_VERIFY_ERROR. */
TD_MUST_USE td_status td_type_intern(td_module *module, td_kind kind, const td_type *const *items,
                                     uint32_t count, const td_type **out, td_error *error);

/* Likewise for an array, whose rank is from 0 to TD_MAX_RANK. */
TD_MUST_USE td_status td_array_type_intern(td_module *module, td_dtype dtype, int rank,
                                           const td_type **out, td_error *error);

enum { TD_VECTOR_BYTES = 64 };

/* Likewise for a vector. */
TD_MUST_USE td_status td_vector_type_intern(td_module *module, td_dtype dtype, int lanes,
                                            const td_type **out, td_error *error);

static inline bool td_kind_has_dtype(uint64_t kind) {
    return kind == TD_KIND_ARRAY || kind == TD_KIND_VECTOR;
}

/* A named type is declared first and defined later, so that types can refer to each other. What
 * these are given must last as long as the module. */
TD_MUST_USE td_status td_type_declare(td_module *module, td_kind kind, const char *name,
                                      td_type **out, td_error *error);
TD_MUST_USE td_status td_type_define(td_type *type, const td_type *const *items,
                                     const char *const *labels, uint32_t count, td_error *error);

/* A case of a variant, to be defined like a record. NULL if there is no room. */
td_type *td_case_create(td_module *module, const char *name, uint32_t tag);

/* Likewise the type parameter of this number, and an instance of a generic record or variant. */
TD_MUST_USE td_status td_parameter_intern(td_module *module, uint32_t number, const td_type **out,
                                          td_error *error);
TD_MUST_USE td_status td_instance_intern(td_module *module, const td_type *generic,
                                         const td_type *const *arguments, uint32_t count,
                                         const td_type **out, td_error *error);

/* The type with each of the first `count` type parameters replaced by its argument. */
TD_MUST_USE td_status td_type_substitute(td_module *module, const td_type *type,
                                         const td_type *const *arguments, uint32_t count,
                                         const td_type **out, td_error *error);

/* Counts work on generics, which is a TD_VERIFY_ERROR past its limit. */
TD_MUST_USE td_status td_generics_spend(td_module *module, size_t steps, td_error *error);

/* The type declared with this name, or NULL. */
td_type *td_type_find(const td_module *module, const char *name, size_t size);

/* For the types made since it last ran, once all are defined: gives instances their items, works
 * out what each type holds, and checks the types of keys. */
TD_MUST_USE td_status td_types_complete(td_module *module, td_error *error);

static inline bool td_type_is_number(const td_type *type) {
    return type->kind == TD_KIND_BOOL || type->kind == TD_KIND_INT || type->kind == TD_KIND_FLOAT;
}

static inline bool td_type_is_collection(const td_type *type) {
    return type->kind == TD_KIND_LIST || type->kind == TD_KIND_MAP || type->kind == TD_KIND_SET ||
           type->kind == TD_KIND_DEQUE;
}

#endif

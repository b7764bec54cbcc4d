/* Making a module's types, and what they say of their values. */
#include "runtime/module/tables.h"

static const struct {
    const char *name;
    int arity;
} kinds[] = {
    [TD_KIND_UNIT] = {"unit"},
    [TD_KIND_BOOL] = {"bool"},
    [TD_KIND_INT] = {"int"},
    [TD_KIND_FLOAT] = {"float"},
    [TD_KIND_STR] = {"str"},
    [TD_KIND_TENSOR] = {"tensor"},
    [TD_KIND_TUPLE] = {"tuple", TD_ANY_ARITY},
    [TD_KIND_LIST] = {"list", 1},
    [TD_KIND_ARRAY] = {"array"},
    [TD_KIND_MAP] = {"map", 2},
    [TD_KIND_SET] = {"set", 1},
    [TD_KIND_DEQUE] = {"deque", 1},
    [TD_KIND_OPTIONAL] = {"optional", 1},
    [TD_KIND_RECORD] = {"record", TD_NAMED},
    [TD_KIND_VARIANT] = {"variant", TD_NAMED},
    [TD_KIND_FUNCTION] = {"function", TD_ANY_ARITY},
    [TD_KIND_RANGE] = {"range"},
    [TD_KIND_ITERATOR] = {"iterator", 1},
    [TD_KIND_GENERATOR] = {"generator", 3},
    [TD_KIND_EXCEPTION] = {"exception"},
    [TD_KIND_FUTURE] = {"future", 1},
    [TD_KIND_NURSERY] = {"nursery"},
    [TD_KIND_CHANNEL] = {"channel", 1},
    [TD_KIND_VECTOR] = {"vector"},
};

const char *td_kind_name(uint64_t kind) {
    return kind < TD_COUNT_OF(kinds) ? kinds[kind].name : NULL;
}

int td_kind_arity(td_kind kind) {
    return kinds[kind].arity;
}

void td_type_spell(const td_type *type, td_text *out) {
    td_text_print(out, "%s", type->name ? type->name : td_kind_name(type->kind));
    if (td_kind_has_dtype(type->kind))
        td_text_print(out, "<%s, %d>", td_dtype_name(type->dtype), type->rank);
    if (type->name || !td_kind_arity(type->kind))
        return;
    td_text_append(out, "<", 1);
    for (uint32_t i = 0; i < type->count; i++) {
        if (type->kind == TD_KIND_FUNCTION && i + 1 == type->count)
            td_text_print(out, i ? " -> " : "-> ");
        else if (i)
            td_text_append(out, ", ", 2);
        td_type_spell(type->items[i], out);
    }
    td_text_append(out, ">", 1);
}

static td_type *enter(td_module *module, td_type_entry made) {
    td_type_entry *entry = td_arena_copy(&module->arena, &made, 1, sizeof made);
    if (!entry)
        return NULL;
    entry->number = module->last_type ? module->last_type->number + 1 : 0;
    *(module->last_type ? &module->last_type->next : &module->first_type) = entry;
    module->last_type = entry;
    module->may_cycle |= made.type.kind > TD_KIND_ARRAY;
    return &entry->type;
}

/* True if `type` learned something from its item. */
static bool inherit(td_type *type, const td_type *item) {
    if (type->kind == TD_KIND_FUNCTION)
        return false;
    bool news =
        item->holds_tensor > type->holds_tensor || item->holds_collection > type->holds_collection;
    type->holds_tensor |= item->holds_tensor;
    type->holds_collection |= item->holds_collection;
    return news;
}

static td_status refuse_arrays(const td_type *type, td_error *error) {
    for (uint32_t i = 0; i < type->count; i++)
        if (type->items[i]->kind == TD_KIND_ARRAY)
            return td_fail(error, TD_VERIFY_ERROR, "a %s cannot hold an array",
                           type->kind ? td_kind_name(type->kind) : "global");
    return TD_OK;
}

static td_status add_type(td_module *module, td_type wanted, const td_type **out, td_error *error) {
    td_type_entry made = {wanted, .depth = 1, .parts = 1};
    TD_TRY(refuse_arrays(&wanted, error));
    made.type.holds_tensor = wanted.kind == TD_KIND_TENSOR;
    made.type.holds_collection = td_type_is_collection(&wanted);
    for (uint32_t i = 0; i < wanted.count; i++) {
        const td_type_entry *item = (const td_type_entry *)wanted.items[i];
        inherit(&made.type, &item->type);
        made.depth = TD_MAX(made.depth, item->depth + 1);
        made.parts += item->parts;
    }
    if (made.depth > TD_MAX_TYPE_DEPTH)
        return td_fail(error, TD_VERIFY_ERROR, "type_depth is over the limit of %d",
                       TD_MAX_TYPE_DEPTH);
    /* Types share their parts, so a short table could otherwise spell an enormous one. */
    if (made.parts > TD_MAX_TYPE_PARTS)
        return td_fail(error, TD_VERIFY_ERROR, "type_parts is %u, over the limit of %d", made.parts,
                       TD_MAX_TYPE_PARTS);
    made.type.items =
        td_arena_copy(&module->arena, wanted.items, wanted.count, sizeof *wanted.items);
    *out = made.type.items ? enter(module, made) : NULL;
    return *out ? TD_OK : td_out_of_memory(error);
}

/* The table's keys are these words and the names of types. Only these have a zero byte. */
static td_status intern(td_module *module, td_type wanted, const td_type **out, td_error *error) {
    uint32_t count = wanted.count;
    if (count > TD_MAX_FIELDS)
        return td_fail(error, TD_VERIFY_ERROR, "field_count is %u, over the limit of %d", count,
                       TD_MAX_FIELDS);
    uintptr_t key[1 + TD_MAX_FIELDS];
    key[0] = wanted.kind | wanted.dtype << 8 | (unsigned)wanted.rank << 16;
    for (uint32_t i = 0; i < count; i++)
        key[1 + i] = (uintptr_t)wanted.items[i];
    size_t size = (1 + count) * sizeof *key;
    const td_type *type = td_table_get(&module->types, key, size);
    if (!type) {
        TD_TRY(add_type(module, wanted, &type, error));
        if (!td_table_put(&module->types, key, size, (void *)type))
            return td_out_of_memory(error);
    }
    *out = type;
    return TD_OK;
}

td_status td_type_intern(td_module *module, td_kind kind, const td_type *const *items,
                         uint32_t count, const td_type **out, td_error *error) {
    if (kind == TD_KIND_FUNCTION && (!count || count > TD_MAX_PARAMETERS + 1))
        return td_fail(error, TD_VERIFY_ERROR,
                       "a function type has a result, and a parameter_count of at most %d",
                       TD_MAX_PARAMETERS);
    return intern(module, (td_type){kind, .count = count, items}, out, error);
}

td_status td_array_type_intern(td_module *module, td_dtype dtype, int rank, const td_type **out,
                               td_error *error) {
    if (td_dtype_is(dtype, TD_CLASS_COMPLEX))
        return td_fail(error, TD_VERIFY_ERROR, "a kernel's array cannot hold %s",
                       td_dtype_name(dtype));
    return intern(module, (td_type){TD_KIND_ARRAY, .dtype = dtype, .rank = rank}, out, error);
}

td_status td_vector_type_intern(td_module *module, td_dtype dtype, int lanes, const td_type **out,
                                td_error *error) {
    if (!td_dtype_is(dtype, TD_CLASS_BITS) && dtype != TD_FLOAT32 && dtype != TD_FLOAT64)
        return td_fail(error, TD_VERIFY_ERROR, "a vector cannot hold %s", td_dtype_name(dtype));
    if (lanes < 2 || lanes & (lanes - 1) || (size_t)lanes * td_dtype_size(dtype) > TD_VECTOR_BYTES)
        return td_fail(error, TD_VERIFY_ERROR,
                       "a vector has 2, 4, 8, 16, 32 or 64 lanes, in at most %d bytes",
                       TD_VECTOR_BYTES);
    return intern(module, (td_type){TD_KIND_VECTOR, .dtype = dtype, .rank = lanes}, out, error);
}

static td_status check_identifier(const char *name, td_error *error) {
    static const char letters[] = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_";
    if (*name > '9' && !name[strspn(name, letters)])
        return TD_OK;
    return td_fail(error, TD_VERIFY_ERROR,
                   "\"%.*s\" must be ASCII letters, digits and underscores, with no digit first",
                   td_name_clip(name), name);
}

td_type *td_type_find(const td_module *module, const char *name, size_t size) {
    return memchr(name, 0, size) ? NULL : td_table_get(&module->types, name, size);
}

td_status td_type_declare(td_module *module, td_kind kind, const char *name, td_type **out,
                          td_error *error) {
    enum { BYTES_A_PART = 16 };
    TD_TRY(check_identifier(name, error));
    size_t size = strlen(name);
    bool taken = td_type_find(module, name, size) != NULL;
    for (size_t i = 0; i < TD_COUNT_OF(kinds); i++)
        taken |= !strcmp(name, kinds[i].name);
    if (taken)
        return td_fail(error, TD_VERIFY_ERROR, "there is already a type named %.*s",
                       td_name_clip(name), name);
    *out = enter(module, (td_type_entry){{kind, .name = name},
                                         .depth = 1,
                                         .parts = 1 + (uint32_t)size / BYTES_A_PART});
    return *out && td_table_put(&module->types, name, size, *out) ? TD_OK : td_out_of_memory(error);
}

td_type *td_case_create(td_module *module, const char *name, uint32_t tag) {
    return enter(module,
                 (td_type_entry){{TD_KIND_RECORD, .tag = tag, .name = name}, .is_case = true});
}

td_status td_type_define(td_type *type, const td_type *const *items, const char *const *labels,
                         uint32_t count, td_error *error) {
    type->items = items;
    type->labels = labels;
    type->count = count;
    td_status status = refuse_arrays(type, error);
    td_table seen = {0};
    for (uint32_t i = 0; i < count && !status; i++) {
        size_t size = strlen(labels[i]);
        if (td_table_get(&seen, labels[i], size))
            status = td_fail(error, TD_VERIFY_ERROR, "the name %.*s is used twice",
                             td_name_clip(labels[i]), labels[i]);
        else if (!td_table_put(&seen, labels[i], size, type))
            status = td_out_of_memory(error);
        else
            status = check_identifier(labels[i], error);
    }
    td_table_free(&seen);
    return status;
}

/* That `holder` has a certain type as an item. */
typedef struct use {
    td_type_entry *holder;
    const struct use *next;
} use;

/* A type can learn something twice, so it is pending at most three times. */
static bool spread_holdings(td_module *module, td_arena *scratch) {
    size_t count = module->last_type->number + 1, pending_count = 0;
    const use **uses = td_arena_new(scratch, const use *, count);
    td_type_entry **pending = td_arena_new(scratch, td_type_entry *, 3 * count);
    if (!uses || !pending)
        return false;
    for (td_type_entry *entry = module->first_type; entry; entry = entry->next) {
        pending[pending_count++] = entry;
        for (uint32_t i = 0; i < entry->type.count; i++) {
            const use **list = &uses[((const td_type_entry *)entry->type.items[i])->number];
            *list = td_arena_copy(scratch, &(use){entry, *list}, 1, sizeof(use));
            if (!*list)
                return false;
        }
    }
    while (pending_count) {
        const td_type_entry *item = pending[--pending_count];
        for (const use *each = uses[item->number]; each; each = each->next)
            if (inherit(&each->holder->type, &item->type))
                pending[pending_count++] = each->holder;
    }
    return true;
}

td_status td_types_complete(td_module *module, td_error *error) {
    if (!module->may_cycle)
        return TD_OK;
    td_arena scratch = {0};
    bool spread = spread_holdings(module, &scratch);
    td_arena_free(&scratch);
    if (!spread)
        return td_out_of_memory(error);
    for (const td_type_entry *entry = module->first_type; entry; entry = entry->next) {
        const td_type *type = &entry->type;
        if (type->name && !type->items)
            return td_fail(error, TD_VERIFY_ERROR, "the type %.*s has no definition",
                           td_name_clip(type->name), type->name);
        if ((type->kind == TD_KIND_MAP || type->kind == TD_KIND_SET) &&
            (type->items[0]->holds_tensor || type->items[0]->holds_collection))
            return td_fail(error, TD_VERIFY_ERROR,
                           "a %s's keys cannot be or hold tensors, lists, maps, sets or deques",
                           td_kind_name(type->kind));
    }
    return TD_OK;
}

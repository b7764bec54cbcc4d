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
    [TD_KIND_REF] = {"ref", 1},
    [TD_KIND_SLICE] = {"slice", 1},
    [TD_KIND_TYPE] = {"type", 1},
    [TD_KIND_PROTOCOL] = {"protocol", TD_NAMED},
    [TD_KIND_PARAMETER] = {"parameter", TD_NAMED},
    [TD_KIND_INSTANCE] = {"instance", TD_NAMED},
};

const char *td_kind_name(uint64_t kind) {
    return kind < TD_COUNT_OF(kinds) ? kinds[kind].name : NULL;
}

int td_kind_arity(td_kind kind) {
    return kinds[kind].arity;
}

void td_type_spell(const td_type *type, td_text *out) {
    if (type->kind == TD_KIND_PARAMETER) {
        td_text_print(out, "$%d", type->rank);
        return;
    }
    td_text_print(out, "%s", type->name ? type->name : td_kind_name(type->kind));
    if (td_kind_has_dtype(type->kind))
        td_text_print(out, "<%s, %d>", td_dtype_name(type->dtype), type->rank);
    if (type->name && td_entry_of(type)->generic) {
        for (uint32_t i = 0; i < td_entry_of(type)->argument_count; i++) {
            td_text_print(out, i ? ", " : "<");
            td_type_spell(td_entry_of(type)->arguments[i], out);
        }
        td_text_append(out, ">", 1);
    }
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
    if (type->kind == TD_KIND_FUNCTION || type->kind == TD_KIND_REF ||
        type->kind == TD_KIND_SLICE || type->kind == TD_KIND_TYPE)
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
    made.open = wanted.kind == TD_KIND_PARAMETER ? (uint32_t)wanted.rank + 1 : 0;
    made.type.holds_tensor = wanted.kind == TD_KIND_TENSOR;
    made.type.holds_collection = td_type_is_collection(&wanted);
    for (uint32_t i = 0; i < wanted.count; i++) {
        const td_type_entry *item = (const td_type_entry *)wanted.items[i];
        inherit(&made.type, &item->type);
        made.depth = TD_MAX(made.depth, item->depth + 1);
        made.parts += item->parts;
        if (i || wanted.kind != TD_KIND_INSTANCE)
            made.open = TD_MAX(made.open, item->open);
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
    if (made.type.items && wanted.kind == TD_KIND_INSTANCE) {
        /* It was asked for with the generic type and then the arguments as its items. */
        made.generic = wanted.items[0];
        made.arguments = made.type.items + 1;
        made.argument_count = wanted.count - 1;
        made.type = (td_type){made.generic->kind, .name = made.generic->name};
    }
    *out = made.type.items || made.generic ? enter(module, made) : NULL;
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

td_status td_parameter_intern(td_module *module, uint32_t number, const td_type **out,
                              td_error *error) {
    return intern(module, (td_type){TD_KIND_PARAMETER, .rank = (int)number}, out, error);
}

td_status td_instance_intern(td_module *module, const td_type *generic,
                             const td_type *const *arguments, uint32_t count, const td_type **out,
                             td_error *error) {
    const td_type *items[1 + TD_MAX_TYPE_PARAMETERS] = {generic};
    uint32_t wanted = td_entry_of(generic)->generic ? 0 : td_entry_of(generic)->argument_count;
    if (!count || count != wanted)
        return td_fail(error, TD_VERIFY_ERROR, "%.200s takes %u type arguments, not %u",
                       generic->name ? generic->name : td_kind_name(generic->kind), wanted, count);
    memcpy(items + 1, arguments, count * sizeof *arguments);
    return intern(module, (td_type){TD_KIND_INSTANCE, .count = 1 + count, items}, out, error);
}

td_status td_generics_spend(td_module *module, size_t steps, td_error *error) {
    enum { MOST_STEPS = 1 << 22 };
    module->generic_steps += steps;
    return module->generic_steps > MOST_STEPS
               ? td_fail(error, TD_VERIFY_ERROR, "generic_steps is over the limit of %d",
                         MOST_STEPS)
               : TD_OK;
}

td_status td_type_substitute(td_module *module, const td_type *type,
                             const td_type *const *arguments, uint32_t count, const td_type **out,
                             td_error *error) {
    const td_type_entry *entry = td_entry_of(type);
    TD_TRY(td_generics_spend(module, 1, error));
    if (!entry->open || type->kind == TD_KIND_PARAMETER) {
        *out = entry->open && (uint32_t)type->rank < count ? arguments[type->rank] : type;
        return TD_OK;
    }
    uint32_t length = entry->generic ? entry->argument_count : type->count;
    const td_type **items = td_new(const td_type *, length);
    td_status status = items ? TD_OK : td_out_of_memory(error);
    for (uint32_t i = 0; i < length && !status; i++)
        status = td_type_substitute(module, entry->generic ? entry->arguments[i] : type->items[i],
                                    arguments, count, &items[i], error);
    if (!status)
        status = entry->generic
                     ? td_instance_intern(module, entry->generic, items, length, out, error)
                     : td_type_intern(module, type->kind, items, length, out, error);
    td_free(items);
    return status;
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
    for (uint32_t i = 0; type->kind == TD_KIND_PROTOCOL && i < count; i++)
        if (items[i]->kind != TD_KIND_FUNCTION)
            return td_fail(error, TD_VERIFY_ERROR, "the method %.*s must have a function type",
                           td_name_clip(labels[i]), labels[i]);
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

/* Defines `type`, which is the instance or one of its cases, after `pattern`. */
static td_status expand(td_module *module, const td_type_entry *instance, const td_type *pattern,
                        td_type *type, td_error *error) {
    const td_type **items = td_arena_new(&module->arena, const td_type *, pattern->count);
    if (!items)
        return td_out_of_memory(error);
    TD_TRY(td_generics_spend(module, 16, error));
    for (uint32_t i = 0; i < pattern->count; i++) {
        if (pattern->kind != TD_KIND_VARIANT) {
            TD_TRY(td_type_substitute(module, pattern->items[i], instance->arguments,
                                      instance->argument_count, &items[i], error));
            continue;
        }
        td_type *each = td_case_create(module, pattern->labels[i], i);
        TD_TRY(each ? expand(module, instance, pattern->items[i], each, error)
                    : td_out_of_memory(error));
        items[i] = each;
    }
    type->items = items;
    type->labels = pattern->labels;
    type->count = pattern->count;
    return TD_OK;
}

/* That `holder` has a certain type as an item. */
typedef struct use {
    td_type_entry *holder;
    const struct use *next;
} use;

/* A type can learn something twice, so it is pending at most three times. */
static bool spread_holdings(td_module *module, td_type_entry *first, td_arena *scratch) {
    size_t count = module->last_type->number + 1 - first->number, pending_count = 0;
    const use **uses = td_arena_new(scratch, const use *, count);
    td_type_entry **pending = td_arena_new(scratch, td_type_entry *, 3 * count);
    if (!uses || !pending)
        return false;
    for (td_type_entry *entry = first; entry; entry = entry->next) {
        pending[pending_count++] = entry;
        for (uint32_t i = 0; i < entry->type.count; i++) {
            const td_type_entry *item = td_entry_of(entry->type.items[i]);
            inherit(&entry->type, &item->type);
            if (item->number < first->number)
                continue;
            const use **list = &uses[item->number - first->number];
            *list = td_arena_copy(scratch, &(use){entry, *list}, 1, sizeof(use));
            if (!*list)
                return false;
        }
    }
    while (pending_count) {
        const td_type_entry *item = pending[--pending_count];
        for (const use *each = uses[item->number - first->number]; each; each = each->next)
            if (inherit(&each->holder->type, &item->type))
                pending[pending_count++] = each->holder;
    }
    return true;
}

td_status td_types_complete(td_module *module, td_error *error) {
    td_type_entry *first =
        module->completed_type ? module->completed_type->next : module->first_type;
    if (!first || !module->may_cycle)
        return TD_OK;
    for (td_type_entry *entry = first; entry; entry = entry->next)
        if (entry->generic && entry->open <= TD_MAX_TYPE_PARAMETERS)
            TD_TRY(expand(module, entry, entry->generic, &entry->type, error));
    module->completed_type = module->last_type;
    td_arena scratch = {0};
    bool spread = spread_holdings(module, first, &scratch);
    td_arena_free(&scratch);
    if (!spread)
        return td_out_of_memory(error);
    for (const td_type_entry *entry = first; entry; entry = entry->next) {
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

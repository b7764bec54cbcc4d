/* Joining an archive's modules into one. That is verified like any other, so safety does not rest
 * on this file. The writer takes named types of the same name for one. */
#include "runtime/module/archive.h"

#include <stdio.h>

enum { MAX_STEPS = 1 << 27 };

typedef struct linker {
    td_archive *archive;
    td_module whole;
    TD_VECTOR(td_function) functions;
    TD_VECTOR(td_constant) constants;
    TD_VECTOR(const td_type *) globals;
    TD_VECTOR(const char *) global_names;
    TD_VECTOR(td_implementation) implementations;
    uint32_t **numbers; /* for each member, each function's place in the whole */
    td_table exports, types;
    size_t steps; /* of comparing types, which share their parts and so can be vast */
    td_error *error;
} linker;

#define need(l, obtained) ((obtained) ? TD_OK : td_out_of_memory((l)->error))

static const char *qualify(linker *l, const td_member *member, const char *name) {
    char *out = td_arena_new(&l->whole.arena, char, strlen(member->name) + strlen(name) + 2);
    if (out)
        stpcpy(stpcpy(stpcpy(out, member->name), "."), name);
    return out;
}

/* Its place in the whole keeps a global apart from others of its name. */
static const char *number_global(linker *l, const char *name) {
    size_t size = strlen(name) + 24;
    char *out = td_arena_new(&l->whole.arena, char, size);
    if (out)
        snprintf(out, size, "%s_%zu", name, l->globals.count);
    return out;
}

/* ---- What modules must agree on ---- */

/* Of types in two modules. A named one is compared by its name, unless `deep`. */
static bool same_type(linker *l, const td_type *a, const td_type *b, bool deep) {
    l->steps += 1 + (a->name ? strlen(a->name) : 0);
    if (l->steps > MAX_STEPS || a->kind != b->kind || !a->name != !b->name ||
        (a->name && strcmp(a->name, b->name) != 0))
        return false;
    const td_type_entry *left = td_entry_of(a), *right = td_entry_of(b);
    if (left->argument_count != right->argument_count || !left->generic != !right->generic)
        return false;
    for (uint32_t i = 0; left->generic && i < left->argument_count; i++)
        if (!same_type(l, left->arguments[i], right->arguments[i], false))
            return false;
    if (a->name && !deep)
        return true;
    bool same = a->count == b->count && a->dtype == b->dtype && a->rank == b->rank;
    for (uint32_t i = 0; same && i < a->count; i++)
        same = (!a->name || !strcmp(a->labels[i], b->labels[i])) &&
               same_type(l, a->items[i], b->items[i], a->kind == TD_KIND_VARIANT);
    return same;
}

static td_status agree_on_types(linker *l, const td_member *member) {
    for (td_type_entry *entry = member->module->first_type; entry; entry = entry->next) {
        const char *name = entry->type.name;
        if (!name || entry->is_case || entry->generic)
            continue;
        const td_type *earlier = td_table_get(&l->types, name, strlen(name));
        if (earlier && !same_type(l, earlier, &entry->type, true))
            return td_fail(l->error, TD_VERIFY_ERROR,
                           "%.*s defines the type %.*s differently from an earlier module",
                           td_name_clip(member->name), member->name, td_name_clip(name), name);
        TD_TRY(need(l, td_table_put(&l->types, name, strlen(name), &entry->type)));
    }
    return TD_OK;
}

static td_status resolve(linker *l, const td_member *member, const td_signature *import,
                         uint32_t *out) {
    const char *name = strrchr(import->name, '.') + 1;
    const td_member *source =
        td_archive_find(l->archive, import->name, (size_t)(name - import->name - 1));
    uint32_t function;
    td_status status = td_module_find(source->module, name, &function, l->error);
    if (!status) {
        const td_signature *found = &source->module->functions[function].signature;
        bool same = found->parameter_count == import->parameter_count &&
                    same_type(l, found->returns, import->returns, false);
        for (uint32_t i = 0; same && i < found->parameter_count; i++)
            same = same_type(l, found->parameters[i].type, import->parameters[i].type, false);
        *out = l->numbers[source - l->archive->members.items][function];
        if (same)
            return TD_OK;
        td_error_set(l->error, TD_VERIFY_ERROR, TD_FAULT_NONE, "that function has other types");
    }
    td_error_prepend(l->error, "%.*s imports %.*s, but ", td_name_clip(member->name), member->name,
                     td_name_clip(import->name), import->name);
    return l->error->status = TD_VERIFY_ERROR;
}

/* ---- Joining ---- */

/* What a module that no other needs exports keeps its plain name, unless that is taken. */
static td_status place_functions(linker *l, const td_member *member, bool plain,
                                 uint32_t **numbers) {
    const td_module *module = member->module;
    TD_TRY(need(l, *numbers = td_arena_new(&l->whole.arena, uint32_t, module->function_count)));
    for (uint32_t f = 0; f < td_stored_function_count(module); f++) {
        td_function function = module->functions[f];
        const char *name = function.signature.name;
        if (function.signature.imported)
            continue;
        if (plain && function.signature.exported && !td_table_get(&l->exports, name, strlen(name)))
            TD_TRY(need(l, td_table_put(&l->exports, name, strlen(name), l)));
        else
            TD_TRY(need(l, function.signature.name = qualify(l, member, name)));
        (*numbers)[f] = (uint32_t)l->functions.count;
        TD_TRY(need(l, td_vector_push(&l->functions, function)));
    }
    return TD_OK;
}

static void renumber(const linker *l, const td_function *function, const uint32_t *numbers) {
    for (uint32_t i = 0; i < function->instruction_count; i++) {
        for (uint32_t k = 0; k < function->instructions[i].count; k++) {
            td_operand *operand = &function->instructions[i].operands[k];
            if (operand->role == TD_ROLE_CONSTANT)
                operand->value += (int64_t)l->constants.count;
            else if (operand->letter == '@')
                operand->value += (int64_t)l->globals.count;
            else if (operand->letter == 'p')
                operand->value = numbers[operand->value];
        }
    }
}

static td_status join(linker *l, const td_member *member, uint32_t *numbers) {
    const td_module *module = member->module;
    TD_TRY(agree_on_types(l, member));
    for (uint32_t f = 0; f < td_stored_function_count(module); f++)
        if (module->functions[f].signature.imported)
            TD_TRY(resolve(l, member, &module->functions[f].signature, &numbers[f]));
    for (uint32_t f = 0; f < td_stored_function_count(module); f++)
        renumber(l, &module->functions[f], numbers);
    for (uint32_t i = 0; i < module->implementation_count; i++) {
        td_implementation each = module->implementations[i];
        uint32_t *methods = td_arena_new(&l->whole.arena, uint32_t, each.count);
        for (uint32_t m = 0; methods && m < each.count; m++)
            methods[m] = numbers[each.methods[m]];
        each.methods = methods;
        TD_TRY(need(l, methods && td_vector_push(&l->implementations, each)));
    }
    for (uint32_t i = 0; i < module->constant_count; i++)
        TD_TRY(need(l, td_vector_push(&l->constants, module->constants[i])));
    for (uint32_t i = 0; i < module->globals.count; i++) {
        const char *name = number_global(l, module->globals.labels[i]);
        TD_TRY(need(l, name && td_vector_push(&l->global_names, name) &&
                           td_vector_push(&l->globals, module->globals.items[i])));
    }
    return TD_OK;
}

static td_status link_members(linker *l, td_text *out) {
    const td_member *members = l->archive->members.items, *chief = members;
    size_t count = l->archive->members.count;
    for (size_t i = count; i--;)
        chief = members[i].needed ? chief : &members[i];
    TD_TRY(need(l, l->numbers = td_arena_new(&l->whole.arena, uint32_t *, count)));
    for (size_t i = 0; i < count; i++)
        TD_TRY(place_functions(l, &members[i], &members[i] == chief || !members[i].needed,
                               &l->numbers[i]));
    for (size_t i = 0; i < count; i++)
        TD_TRY(join(l, &members[i], l->numbers[i]));
    td_module *whole = &l->whole;
    whole->name = chief->name;
    whole->attributes = chief->module->attributes;
    whole->attribute_count = chief->module->attribute_count;
    whole->functions = l->functions.items;
    whole->function_count = (uint32_t)l->functions.count;
    whole->constants = l->constants.items;
    whole->constant_count = (uint32_t)l->constants.count;
    whole->implementations = l->implementations.items;
    whole->implementation_count = (uint32_t)l->implementations.count;
    whole->globals.items = l->globals.items;
    whole->globals.labels = l->global_names.items;
    whole->globals.count = (uint32_t)l->globals.count;
    return td_module_write(whole, out, l->error);
}

td_status td_archive_link(td_archive *archive, td_text *out, td_error *error) {
    linker l = {archive, .whole.arena.limit = td_decoded_limit(archive->stored), .error = error};
    td_status status = link_members(&l, out);
    if (l.steps > MAX_STEPS)
        status = td_fail(error, TD_VERIFY_ERROR, "link_steps is over the limit of %d", MAX_STEPS);
    td_free(l.functions.items);
    td_free(l.constants.items);
    td_free(l.globals.items);
    td_free(l.implementations.items);
    td_free(l.global_names.items);
    td_table_free(&l.exports);
    td_table_free(&l.types);
    td_module_clear(&l.whole);
    return status;
}

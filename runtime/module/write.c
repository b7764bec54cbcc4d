/* Writing a module's header, tables and tensors. */
#include "runtime/module/format.h"

#include <lz4.h>
#include <string.h>

/* A table whose entries are numbered as they are first met. */
typedef struct pool {
    td_table numbers; /* each one more than the entry's index */
    td_text entries;
} pool;

typedef struct writer {
    pool strings, types;
    td_text sections[TD_SECTION_END];
    size_t data_size;
    TD_VECTOR(const td_type *) named; /* in the order of the type table */
} writer;

/* True if the key is new, and so the caller must append its entry. */
static bool number(pool *p, const void *key, size_t size, uintptr_t *index) {
    uintptr_t known = (uintptr_t)td_table_get(&p->numbers, key, size);
    *index = known ? known - 1 : p->numbers.count;
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    if (!known && !td_table_put(&p->numbers, key, size, (void *)(*index + 1)))
        p->entries.failed = true;
    return !known;
}

static void write_string(writer *w, td_text *out, const char *text, size_t size) {
    uintptr_t index;
    if (number(&w->strings, text, size, &index))
        td_write_sized(&w->strings.entries, (td_bytes){(const uint8_t *)text, size});
    td_write_varint(out, index);
}

static void write_name(writer *w, td_text *out, const char *name) {
    write_string(w, out, name ? name : "", name ? strlen(name) : 0);
}

static uintptr_t type_index(writer *w, const td_type *type);

static uintptr_t instance_index(writer *w, const td_type_entry *instance) {
    uintptr_t index, generic = type_index(w, instance->generic);
    for (uint32_t i = 0; i < instance->argument_count; i++)
        type_index(w, instance->arguments[i]);
    number(&w->types, &instance, sizeof instance, &index);
    td_write_varint(&w->types.entries, TD_KIND_INSTANCE);
    td_write_varint(&w->types.entries, generic);
    td_write_varint(&w->types.entries, instance->argument_count);
    for (uint32_t i = 0; i < instance->argument_count; i++)
        td_write_varint(&w->types.entries, type_index(w, instance->arguments[i]));
    return index;
}

static uintptr_t type_index(writer *w, const td_type *type) {
    /* By name if it has one, so that linked modules share it. An address has a zero byte. */
    const td_type_entry *entry = td_entry_of(type);
    bool named = type->name && !entry->generic;
    const void *key = named ? (const void *)type->name : &type;
    size_t size = named ? strlen(type->name) : sizeof type;
    uintptr_t index = (uintptr_t)td_table_get(&w->types.numbers, key, size);
    if (index || w->types.entries.failed)
        return index - 1;
    if (entry->generic)
        return instance_index(w, entry);
    for (uint32_t i = 0; !type->name && i < type->count; i++)
        type_index(w, type->items[i]);
    number(&w->types, key, size, &index);
    td_write_varint(&w->types.entries, type->kind);
    if (type->name) {
        write_name(w, &w->types.entries, type->name);
        if (type->kind != TD_KIND_PROTOCOL)
            td_write_varint(&w->types.entries, entry->argument_count);
        w->types.entries.failed |= !td_vector_push(&w->named, type);
        return index;
    }
    if (type->kind == TD_KIND_PARAMETER)
        td_write_varint(&w->types.entries, (uint64_t)type->rank);
    if (td_kind_has_dtype(type->kind)) {
        td_write_varint(&w->types.entries, type->dtype);
        td_write_varint(&w->types.entries, (uint64_t)type->rank);
    }
    if (td_kind_arity(type->kind) == TD_ANY_ARITY)
        td_write_varint(&w->types.entries, type->count);
    for (uint32_t i = 0; i < type->count; i++)
        td_write_varint(&w->types.entries, type_index(w, type->items[i]));
    return index;
}

static void write_members(writer *w, td_text *out, const td_type *type) {
    td_write_varint(out, type->count);
    for (uint32_t i = 0; i < type->count; i++) {
        write_name(w, out, type->labels[i]);
        if (type->kind == TD_KIND_VARIANT)
            write_members(w, out, type->items[i]);
        else
            td_write_varint(out, type_index(w, type->items[i]));
    }
}

static void write_implementations(writer *w, td_text *out, const td_module *module) {
    td_write_varint(out, module->implementation_count);
    for (uint32_t i = 0; i < module->implementation_count; i++) {
        const td_implementation *each = &module->implementations[i];
        td_write_varint(out, type_index(w, each->type));
        td_write_varint(out, type_index(w, each->protocol));
        td_write_varint(out, each->count);
        for (uint32_t m = 0; m < each->count; m++)
            td_write_varint(out, each->methods[m]);
    }
}

static void write_type_parameters(writer *w, td_text *out, const td_function *function) {
    td_write_varint(out, function->type_parameter_count);
    for (uint32_t i = 0, at = 0; i < function->type_parameter_count; i++) {
        uint32_t end = at;
        while (end < function->bound_count && function->bounds[end].parameter == i)
            end++;
        td_write_varint(out, end - at);
        for (; at < end; at++)
            td_write_varint(out, type_index(w, function->bounds[at].protocol));
    }
}

/* Comes last, as a definition may bring in more types to define. */
static void write_definitions(writer *w) {
    for (size_t i = 0; i < w->named.count; i++)
        write_members(w, &w->sections[TD_SECTION_DEFINITIONS], w->named.items[i]);
    td_free(w->named.items);
}

static void write_number(td_text *out, const td_type *type, td_value value) {
    if (type->kind == TD_KIND_FLOAT)
        td_text_append(out, &value, sizeof value);
    else if (type->kind == TD_KIND_INT)
        td_write_signed(out, value.i);
    else
        td_write_varint(out, (uint64_t)value.i);
}

static void write_constant(writer *w, td_text *out, const td_constant *constant) {
    td_write_varint(out, type_index(w, constant->type));
    if (constant->tensor) {
        const td_tensor_constant *tensor = constant->tensor;
        td_write_varint(out, tensor->dtype);
        td_write_varint(out, (uint64_t)tensor->rank);
        for (int axis = 0; axis < tensor->rank; axis++)
            td_write_varint(out, (uint64_t)tensor->shape[axis]);
        w->data_size = TD_ROUND_UP(w->data_size, TD_DATA_ALIGNMENT) + tensor->data.size;
    } else if (constant->type->kind == TD_KIND_STR) {
        write_string(w, out, constant->value.string->data, constant->value.string->size);
    } else if (constant->type->kind == TD_KIND_LIST) {
        td_write_varint(out, constant->value.list->count);
        for (size_t i = 0; i < constant->value.list->count; i++)
            write_number(out, constant->type->items[0], constant->value.list->items[i]);
    } else {
        write_number(out, constant->type, constant->value);
    }
}

static void write_parameters(writer *w, td_text *out, const td_parameter *all, uint32_t count) {
    td_write_varint(out, count);
    for (uint32_t i = 0; i < count; i++) {
        const td_parameter *parameter = &all[i];
        write_name(w, out, parameter->name);
        td_write_varint(out, type_index(w, parameter->type));
        if (parameter->type->kind != TD_KIND_TENSOR)
            continue;
        td_write_varint(out, (uint64_t)parameter->dtype + 1);
        td_write_varint(out, (uint64_t)parameter->rank + 1);
        for (int axis = 0; axis < parameter->rank; axis++) {
            td_write_varint(out, (uint64_t)parameter->shape[axis] + 1);
            if (parameter->shape[axis] < 0)
                write_name(w, out, parameter->axis_names[axis]);
        }
    }
}

/* Moves `part` to the end of `out`, after its size. */
static void nest(td_text *out, td_text *part) {
    td_write_sized(out, td_text_bytes(part));
    out->failed |= part->failed;
    td_text_free(part);
}

static unsigned function_flags(const td_signature *signature) {
    if (signature->imported)
        return TD_FLAG_IMPORTED;
    if (signature->generates)
        return TD_FLAG_GENERATOR;
    if (signature->kind == TD_FUNCTION_ORDINARY)
        return signature->exported ? TD_FLAG_EXPORTED : 0;
    return (signature->kind == TD_FUNCTION_KERNEL ? TD_FLAG_KERNEL : TD_FLAG_DEVICE) |
           (signature->precision == TD_FLOAT64 ? TD_FLAG_FLOAT64 : 0);
}

static td_status write_function(writer *w, td_text *out, const td_function *function,
                                td_error *error) {
    const td_signature *signature = &function->signature;
    write_name(w, out, signature->name);
    bool generic = function->type_parameter_count > 0;
    td_write_varint(out, function_flags(signature) | (generic ? TD_FLAG_GENERIC : 0));
    if (generic)
        write_type_parameters(w, out, function);
    write_parameters(w, out, signature->parameters, signature->parameter_count);
    write_parameters(w, out, signature->results, signature->result_count);
    td_write_varint(out, function->register_count - signature->parameter_count);
    for (uint32_t r = signature->parameter_count; r < function->register_count; r++)
        td_write_varint(out, type_index(w, function->registers[r]));

    td_text part = {0};
    td_status status = td_function_encode(function, &part, error);
    nest(out, &part);
    for (uint32_t i = 0, end; i < function->instruction_count; i = end) {
        const td_instruction *first = &function->instructions[i];
        for (end = i + 1; end < function->instruction_count; end++)
            if (!td_same_source(&function->instructions[end], first))
                break;
        td_write_varint(&part, end - i);
        td_write_varint(&part, first->line);
        write_name(w, &part, first->file);
    }
    nest(out, &part);
    return status;
}

static void write_descriptions(writer *w, const td_module *module) {
    td_text *out = &w->sections[TD_SECTION_METADATA];
    write_name(w, out, module->name);
    td_write_varint(out, module->attribute_count);
    for (uint32_t i = 0; i < module->attribute_count; i++) {
        write_name(w, out, module->attributes[i].key);
        write_name(w, out, module->attributes[i].value);
    }
    out = &w->sections[TD_SECTION_DEPENDENCIES];
    td_write_varint(out, module->dependency_count);
    for (uint32_t i = 0; i < module->dependency_count; i++) {
        write_name(w, out, module->dependencies[i].name);
        td_text_append(out, &module->dependencies[i].hash, sizeof(td_hash));
    }
    out = &w->sections[TD_SECTION_CERTIFICATES];
    td_write_varint(out, module->certificate_count);
    for (uint32_t i = 0; i < module->certificate_count; i++) {
        const td_certificate *certificate = &module->certificates[i];
        td_text_append(out, &certificate->obligation, sizeof(td_hash));
        td_write_sized(
            out, (td_bytes){(const uint8_t *)certificate->verifier, strlen(certificate->verifier)});
        td_write_sized(
            out, (td_bytes){(const uint8_t *)certificate->signer, strlen(certificate->signer)});
        td_write_sized(out, certificate->proof);
    }
}

static void finish_pool(pool *p, td_text *out) {
    td_write_varint(out, p->numbers.count);
    td_text_append(out, p->entries.data, p->entries.size);
    out->failed |= p->entries.failed;
    td_table_free(&p->numbers);
    td_text_free(&p->entries);
}

static td_status write_tables(const td_module *module, td_text *out, size_t *data_size,
                              td_error *error) {
    writer w = {0};
    td_write_varint(&w.sections[TD_SECTION_CONSTANTS], module->constant_count);
    for (uint32_t i = 0; i < module->constant_count; i++)
        write_constant(&w, &w.sections[TD_SECTION_CONSTANTS], &module->constants[i]);
    td_status status = TD_OK;
    td_write_varint(&w.sections[TD_SECTION_FUNCTIONS], td_stored_function_count(module));
    for (uint32_t i = 0; i < td_stored_function_count(module) && !status; i++)
        status =
            write_function(&w, &w.sections[TD_SECTION_FUNCTIONS], &module->functions[i], error);
    write_descriptions(&w, module);
    write_members(&w, &w.sections[TD_SECTION_GLOBALS], &module->globals);
    write_implementations(&w, &w.sections[TD_SECTION_IMPLEMENTATIONS], module);
    write_definitions(&w);
    finish_pool(&w.strings, &w.sections[TD_SECTION_STRINGS]);
    finish_pool(&w.types, &w.sections[TD_SECTION_TYPES]);
    for (td_section id = TD_SECTION_STRINGS; id < TD_SECTION_END; id++) {
        td_write_varint(out, id);
        nest(out, &w.sections[id]);
    }
    *data_size = w.data_size;
    return status ? status : td_text_check(out, error);
}

/* Pads with zeros to the alignment, counting from `start`. */
static void align(td_text *out, size_t start) {
    static const uint8_t zeros[TD_DATA_ALIGNMENT];
    td_text_append(out, zeros, (start - out->size) % TD_DATA_ALIGNMENT);
}

static td_status write_whole(const td_module *module, td_bytes tables, size_t data_size,
                             td_text *out, td_error *error) {
    td_module_header header = {TD_MODULE_MAGIC, TD_FORMAT_MAJOR, TD_FORMAT_MINOR, TD_FORMAT_PATCH};
    size_t most = sizeof header + tables.size + TD_DATA_ALIGNMENT + data_size, start = out->size;
    if (most > TD_MAX_MODULE_BYTES)
        return td_fail(error, TD_LIMIT_EXCEEDED, "module_size is %zu, over the limit of %zu", most,
                       TD_MAX_MODULE_BYTES);
    td_hash hash;
    TD_TRY(td_module_dependency_hash(module, &hash, error));
    memcpy(header.dependency_hash, &hash, sizeof header.dependency_hash);
    if (out->failed || !td_vector_grow(&out->data, &out->capacity, start, most + 1, 1))
        return td_out_of_memory(error);

    char *stored = out->data + start + sizeof header;
    int packed = LZ4_compress_default((const char *)tables.data, stored, (int)tables.size,
                                      (int)tables.size - 1);
    if (!packed)
        memcpy(stored, tables.data, tables.size);
    header.flags = packed ? TD_MODULE_COMPRESSED : 0;
    header.tables_size = (uint32_t)tables.size;
    header.stored_size = packed ? (uint32_t)packed : header.tables_size;
    header.data_size = (uint32_t)data_size;
    memcpy(out->data + start, &header, sizeof header);
    out->size += sizeof header + header.stored_size;
    align(out, start);
    for (uint32_t i = 0; i < module->constant_count; i++) {
        const td_tensor_constant *tensor = module->constants[i].tensor;
        if (tensor) {
            align(out, start);
            td_text_append(out, tensor->data.data, tensor->data.size);
        }
    }
    hash = td_module_content_hash((td_bytes){(uint8_t *)out->data + start, out->size - start});
    memcpy(out->data + start + offsetof(td_module_header, content_hash), &hash, sizeof hash);
    return TD_OK;
}

td_status td_module_write(const td_module *module, td_text *out, td_error *error) {
    td_text tables = {0};
    size_t data_size;
    td_status status = write_tables(module, &tables, &data_size, error);
    if (!status)
        status = write_whole(module, td_text_bytes(&tables), data_size, out, error);
    td_text_free(&tables);
    return status;
}

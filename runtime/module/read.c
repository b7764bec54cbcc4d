/* Reading a module's header and tables. The first defect ends it, as nothing after can be trusted.
 */
#include "runtime/base/utf8.h"
#include "runtime/module/format.h"

#include <inttypes.h>
#include <lz4.h>
#include <string.h>

/* How open a generic type is without its arguments: more than any scope but the table's own. */
enum { UNAPPLIED = TD_MAX_TYPE_PARAMETERS + 1 };

typedef struct loader {
    td_reader in;
    td_module *module;
    const td_type **types;
    uint32_t type_count;
    uint32_t scope;   /* the type parameters that a type may mention here */
    td_bytes data;    /* the tensors' elements */
    size_t data_used; /* by the tensors read so far */
} loader;

/* Passes `memory` on, and fails the reader if it is NULL. */
static void *obtained(loader *l, void *memory) {
    if (!memory && !l->in.status)
        l->in.status = td_out_of_memory(l->in.error);
    return memory;
}

/* Reads a table's count and makes room for it. The count is 0 on failure. */
static void *read_table(loader *l, uint32_t limit, const char *field, size_t size,
                        uint32_t *count) {
    uint32_t wanted = td_read_count(&l->in, limit, field);
    void *items = obtained(l, td_arena_allocate(&l->module->arena, wanted, size));
    *count = items ? wanted : 0;
    return items;
}

/* False on failure. */
static bool read_index(loader *l, uint32_t count, const char *field, uint32_t *out) {
    uint64_t index = td_read_varint(&l->in, field);
    if (index >= count)
        td_reader_fail(&l->in, "%s refers to entry %" PRIu64 " of a table of %u", field, index,
                       count);
    *out = (uint32_t)index;
    return !l->in.status;
}

static const td_type *read_type(loader *l, const char *field) {
    static const td_type placeholder = {TD_KIND_UNIT};
    uint32_t index;
    if (read_index(l, l->type_count, field, &index) &&
        td_entry_of(l->types[index])->open > l->scope)
        td_reader_fail(&l->in, "%s lacks type arguments, or has a type parameter out of scope",
                       field);
    return l->in.status ? &placeholder : l->types[index];
}

static void read_strings(loader *l) {
    td_module *module = l->module;
    module->strings = read_table(l, TD_MAX_TABLE_ENTRIES, "string_table_count",
                                 sizeof *module->strings, &module->string_count);
    module->string_has_zero = obtained(l, td_arena_new(&module->arena, bool, module->string_count));
    td_table seen = {0};
    for (uint32_t i = 0; i < module->string_count && !l->in.status; i++) {
        td_bytes text = td_read_sized(&l->in, "a string");
        if (!td_utf8_valid(text.data, text.size))
            td_reader_fail(&l->in, "string %u is not UTF-8", i);
        /* So that equal names are equal pointers. */
        if (td_table_get(&seen, text.data, text.size))
            td_reader_fail(&l->in, "string %u repeats an earlier one", i);
        obtained(l, td_table_put(&seen, text.data, text.size, l) ? l : NULL);
        module->strings[i] = obtained(l, td_module_new_string(module, text.data, text.size));
        module->string_has_zero[i] = memchr(text.data, 0, text.size) != NULL;
    }
    td_table_free(&seen);
}

static void read_array_type(loader *l, bool vector) {
    td_dtype dtype = (td_dtype)td_read_bounded(&l->in, TD_DTYPE_COUNT - 1, "dtype");
    int rank = (int)td_read_bounded(&l->in, vector ? TD_VECTOR_BYTES : TD_MAX_RANK,
                                    vector ? "lane_count" : "rank");
    if (!l->in.status)
        l->in.status = (vector ? td_vector_type_intern : td_array_type_intern)(
            l->module, dtype, rank, &l->types[l->type_count], l->in.error);
}

static void read_named_type(loader *l, td_kind kind) {
    const char *name = td_read_name(&l->in, l->module, "type_name");
    td_type *type = NULL;
    if (!l->in.status)
        l->in.status = td_type_declare(l->module, kind, name, &type, l->in.error);
    l->types[l->type_count] = type;
    if (!type || kind == TD_KIND_PROTOCOL)
        return;
    td_type_entry *entry = (td_type_entry *)type;
    entry->argument_count =
        (uint32_t)td_read_bounded(&l->in, TD_MAX_TYPE_PARAMETERS, "type_parameter_count");
    entry->open = entry->argument_count ? UNAPPLIED : 0;
}

static void read_type_parameter(loader *l) {
    uint64_t number = td_read_bounded(&l->in, TD_MAX_TYPE_PARAMETERS - 1, "a type parameter");
    if (!l->in.status)
        l->in.status =
            td_parameter_intern(l->module, (uint32_t)number, &l->types[l->type_count], l->in.error);
}

static void read_instance(loader *l) {
    const td_type *generic = read_type(l, "a generic type"), *arguments[TD_MAX_TYPE_PARAMETERS];
    uint32_t count = td_read_count(&l->in, TD_MAX_TYPE_PARAMETERS, "type_argument_count");
    for (uint32_t i = 0; i < count; i++)
        arguments[i] = read_type(l, "a type argument");
    if (!l->in.status)
        l->in.status = td_instance_intern(l->module, generic, arguments, count,
                                          &l->types[l->type_count], l->in.error);
}

static void read_composed_type(loader *l, td_kind kind) {
    int arity = td_kind_arity(kind);
    uint32_t count = arity == TD_ANY_ARITY ? td_read_count(&l->in, TD_MAX_FIELDS, "field_count")
                                           : (uint32_t)arity;
    const td_type **items = obtained(l, td_arena_new(&l->module->arena, const td_type *, count));
    for (uint32_t i = 0; items && i < count; i++)
        items[i] = read_type(l, "a type's item");
    if (!l->in.status)
        l->in.status =
            td_type_intern(l->module, kind, items, count, &l->types[l->type_count], l->in.error);
}

static void read_types(loader *l) {
    uint32_t total;
    l->types = read_table(l, TD_MAX_TABLE_ENTRIES, "type_table_count", sizeof *l->types, &total);
    l->scope = UNAPPLIED;
    for (; l->type_count < total && !l->in.status; l->type_count++) {
        uint64_t kind = td_read_varint(&l->in, "a type's kind");
        if (!td_kind_name(kind))
            td_reader_fail(&l->in, "type %u has the unknown kind %" PRIu64, l->type_count, kind);
        else if (td_kind_has_dtype(kind))
            read_array_type(l, kind == TD_KIND_VECTOR);
        else if (kind == TD_KIND_PARAMETER)
            read_type_parameter(l);
        else if (kind == TD_KIND_INSTANCE)
            read_instance(l);
        else if (td_kind_arity((td_kind)kind) == TD_NAMED)
            read_named_type(l, (td_kind)kind);
        else
            read_composed_type(l, (td_kind)kind);
    }
}

static void read_fields(loader *l, td_type *record, uint32_t limit, const char *field) {
    uint32_t count;
    const td_type **items = read_table(l, limit, field, sizeof *items, &count);
    const char **labels = obtained(l, td_arena_new(&l->module->arena, const char *, count));
    for (uint32_t i = 0; i < count && !l->in.status; i++) {
        labels[i] = td_read_name(&l->in, l->module, "field_name");
        items[i] = read_type(l, "a field's type");
    }
    if (!l->in.status)
        l->in.status = td_type_define(record, items, labels, count, l->in.error);
}

static void read_cases(loader *l, td_type *variant) {
    uint32_t count;
    const td_type **cases = read_table(l, TD_MAX_CASES, "variant_count", sizeof *cases, &count);
    const char **labels = obtained(l, td_arena_new(&l->module->arena, const char *, count));
    for (uint32_t i = 0; i < count && !l->in.status; i++) {
        labels[i] = td_read_name(&l->in, l->module, "variant_name");
        td_type *each = obtained(l, td_case_create(l->module, labels[i], i));
        if (each)
            read_fields(l, each, TD_MAX_CASE_FIELDS, "variant_field_count");
        cases[i] = each;
    }
    if (!l->in.status)
        l->in.status = td_type_define(variant, cases, labels, count, l->in.error);
}

static void read_definitions(loader *l) {
    for (uint32_t i = 0; i < l->type_count && !l->in.status; i++) {
        td_type *type = (td_type *)l->types[i];
        l->scope = td_entry_of(type)->argument_count;
        if (td_entry_of(type)->generic)
            continue;
        if (type->kind == TD_KIND_VARIANT)
            read_cases(l, type);
        else if (type->kind == TD_KIND_PROTOCOL)
            read_fields(l, type, TD_MAX_METHODS, "method_count");
        else if (type->name)
            read_fields(l, type, TD_MAX_FIELDS, "field_count");
    }
}

static void read_globals(loader *l) {
    read_fields(l, &l->module->globals, TD_MAX_FIELDS, "global_count");
}

static void read_implementations(loader *l) {
    td_module *module = l->module;
    module->implementations = read_table(l, TD_MAX_TABLE_ENTRIES, "implementation_count",
                                         sizeof(td_implementation), &module->implementation_count);
    for (uint32_t i = 0; i < module->implementation_count && !l->in.status; i++) {
        td_implementation *each = &module->implementations[i];
        each->type = read_type(l, "an implementation's type");
        each->protocol = read_type(l, "an implementation's protocol");
        uint32_t *methods =
            read_table(l, TD_MAX_METHODS, "method_count", sizeof *methods, &each->count);
        for (uint32_t m = 0; m < each->count; m++)
            read_index(l, module->function_count, "a method", &methods[m]);
        each->methods = methods;
    }
}

static td_value read_number(loader *l, const td_type *type) {
    td_value value = {0};
    if (type->kind == TD_KIND_BOOL)
        value.i = (int64_t)td_read_bounded(&l->in, 1, "a bool constant");
    else if (type->kind == TD_KIND_INT)
        value.i = td_read_signed(&l->in, "an int constant");
    else if (type->kind == TD_KIND_FLOAT)
        td_read_fixed(&l->in, &value, sizeof value, "a float constant");
    else
        td_reader_fail(&l->in, "a constant cannot hold a %s", td_kind_name(type->kind));
    return value;
}

static td_list *read_list(loader *l, const td_type *type) {
    uint32_t count = td_read_count(&l->in, UINT32_MAX, "item_count");
    td_list *list = obtained(l, td_module_new_list(l->module, type, count));
    for (uint32_t i = 0; list && i < count && !l->in.status; i++)
        list->items[i] = read_number(l, type->items[0]);
    return list;
}

static td_tensor_constant *read_tensor(loader *l, uint32_t index) {
    td_tensor_constant tensor = {(td_dtype)td_read_bounded(&l->in, TD_DTYPE_COUNT - 1, "dtype")};
    tensor.rank = (int)td_read_bounded(&l->in, TD_MAX_RANK, "rank");
    for (int axis = 0; axis < tensor.rank; axis++)
        tensor.shape[axis] = (int64_t)td_read_bounded(&l->in, INT64_MAX, "axis_size");
    size_t start = TD_ROUND_UP(l->data_used, TD_DATA_ALIGNMENT);
    if (!td_shape_bytes(tensor.dtype, tensor.rank, tensor.shape, &tensor.data.size) ||
        start + tensor.data.size > l->data.size) {
        td_reader_fail(&l->in, "constant %u, of shape %s, does not fit in data_size", index,
                       td_shape_spell(tensor.rank, tensor.shape).text);
        return NULL;
    }
    tensor.data.data = l->data.data + start;
    l->data_used = start + tensor.data.size;
    if (!td_tensor_constant_valid(&tensor))
        td_reader_fail(&l->in, "constant %u is a bool tensor with a byte other than 0 or 1", index);
    return obtained(l, td_arena_copy(&l->module->arena, &tensor, 1, sizeof tensor));
}

static void read_constants(loader *l) {
    td_module *module = l->module;
    module->constants = read_table(l, TD_MAX_TABLE_ENTRIES, "constant_pool_count",
                                   sizeof *module->constants, &module->constant_count);
    for (uint32_t i = 0, string; i < module->constant_count && !l->in.status; i++) {
        td_constant *constant = &module->constants[i];
        constant->type = read_type(l, "a constant's type");
        switch (constant->type->kind) {
        case TD_KIND_STR:
            if (read_index(l, module->string_count, "a str constant", &string))
                constant->value.string = module->strings[string];
            break;
        case TD_KIND_LIST: constant->value.list = read_list(l, constant->type); break;
        case TD_KIND_TENSOR: constant->tensor = read_tensor(l, i); break;
        default: constant->value = read_number(l, constant->type);
        }
    }
}

static td_parameter *read_parameters(loader *l, uint32_t limit, const char *field,
                                     uint32_t *count) {
    td_parameter *parameters = read_table(l, limit, field, sizeof *parameters, count);
    for (uint32_t i = 0; i < *count && !l->in.status; i++) {
        td_parameter *parameter = &parameters[i];
        parameter->name = td_read_name(&l->in, l->module, "parameter_name");
        parameter->type = read_type(l, "a parameter's type");
        parameter->dtype = parameter->rank = -1;
        if (parameter->type->kind != TD_KIND_TENSOR)
            continue;
        parameter->dtype += (int)td_read_bounded(&l->in, TD_DTYPE_COUNT, "dtype");
        parameter->rank += (int)td_read_bounded(&l->in, TD_MAX_RANK + 1, "rank");
        for (int axis = 0; axis < parameter->rank; axis++) {
            parameter->shape[axis] = (int64_t)td_read_bounded(&l->in, INT64_MAX, "axis_size") - 1;
            const char *name =
                parameter->shape[axis] < 0 ? td_read_name(&l->in, l->module, "axis_name") : "";
            parameter->axis_names[axis] = *name ? name : NULL;
        }
    }
    return parameters;
}

static void read_type_parameters(loader *l, td_function *function) {
    l->scope = function->type_parameter_count =
        td_read_count(&l->in, TD_MAX_TYPE_PARAMETERS, "type_parameter_count");
    TD_VECTOR(td_bound) bounds = {0};
    for (uint32_t i = 0; i < function->type_parameter_count; i++) {
        for (uint32_t n = td_read_count(&l->in, TD_MAX_BOUNDS, "bound_count"); n; n--) {
            td_bound bound = {i, read_type(l, "a bound")};
            if (bound.protocol->kind != TD_KIND_PROTOCOL)
                td_reader_fail(&l->in, "a bound must be a protocol");
            obtained(l, td_vector_push(&bounds, bound) ? l : NULL);
        }
    }
    function->bound_count = (uint32_t)bounds.count;
    function->bounds =
        obtained(l, td_arena_copy(&l->module->arena, bounds.items, bounds.count, sizeof(td_bound)));
    td_free(bounds.items);
}

static void read_signature(loader *l, td_function *function) {
    td_signature *signature = &function->signature;
    l->scope = 0;
    signature->name = td_read_name(&l->in, l->module, "function_name");
    uint64_t flags = td_read_varint(&l->in, "function_flags");
    uint64_t kind = flags & ~(uint64_t)TD_FLAG_FLOAT64;
    if (kind == TD_FLAG_KERNEL || kind == TD_FLAG_DEVICE) {
        signature->kind = kind == TD_FLAG_KERNEL ? TD_FUNCTION_KERNEL : TD_FUNCTION_DEVICE;
        signature->precision = flags & TD_FLAG_FLOAT64 ? TD_FLOAT64 : TD_FLOAT32;
    } else if (flags == TD_FLAG_IMPORTED) {
        signature->imported = true;
        if (!strchr(signature->name, '.'))
            td_reader_fail(&l->in, "an import's name must be MODULE.FUNCTION");
    } else if (!(flags & ~(uint64_t)(TD_FLAG_GENERATOR | TD_FLAG_GENERIC))) {
        signature->generates = flags & TD_FLAG_GENERATOR;
        if (flags & TD_FLAG_GENERIC)
            read_type_parameters(l, function);
    } else if (flags > TD_FLAG_EXPORTED) {
        td_reader_fail(&l->in, "function_flags has unknown or clashing bits: 0x%" PRIX64, flags);
    }
    signature->exported = flags == TD_FLAG_EXPORTED;
    signature->parameters =
        read_parameters(l, TD_MAX_PARAMETERS, "parameter_count", &signature->parameter_count);
    signature->results =
        read_parameters(l, TD_MAX_FIELDS, "result_count", &signature->result_count);
    if (!l->in.status)
        l->in.status = td_signature_complete(l->module, signature, l->in.error);
}

static void read_functions(loader *l) {
    td_module *module = l->module;
    module->functions = read_table(l, TD_MAX_TABLE_ENTRIES, "function_table_count",
                                   sizeof *module->functions, &module->function_count);
    for (uint32_t i = 0; i < module->function_count && !l->in.status; i++) {
        td_function *function = &module->functions[i];
        read_signature(l, function);
        uint32_t given = function->signature.parameter_count;
        function->register_count =
            given + td_read_count(&l->in, TD_MAX_REGISTERS - given, "register_count");
        function->registers =
            obtained(l, td_arena_new(&module->arena, const td_type *, function->register_count));
        for (uint32_t r = 0; r < function->register_count && !l->in.status; r++)
            function->registers[r] = r < given ? function->signature.parameters[r].type
                                               : read_type(l, "a register's type");
        function->code = td_read_sized(&l->in, "a function's code");
        function->lines = td_read_sized(&l->in, "a function's line table");
    }
}

static void read_metadata(loader *l) {
    td_module *module = l->module;
    module->name = td_read_name(&l->in, module, "module_name");
    module->attributes = read_table(l, TD_MAX_TABLE_ENTRIES, "metadata_count",
                                    sizeof *module->attributes, &module->attribute_count);
    for (uint32_t i = 0, value; i < module->attribute_count; i++) {
        module->attributes[i].key = td_read_name(&l->in, module, "metadata_key");
        if (!read_index(l, module->string_count, "metadata_value", &value))
            return;
        if (module->string_has_zero[value])
            td_reader_fail(&l->in, "metadata_value has a zero byte");
        module->attributes[i].value = module->strings[value]->data;
    }
}

static void read_dependencies(loader *l) {
    td_module *module = l->module;
    module->dependencies = read_table(l, TD_MAX_DEPENDENCIES, "dependency_count",
                                      sizeof *module->dependencies, &module->dependency_count);
    for (uint32_t i = 0; i < module->dependency_count; i++) {
        module->dependencies[i].name = td_read_name(&l->in, module, "dependency_name");
        td_read_fixed(&l->in, &module->dependencies[i].hash, sizeof(td_hash), "a dependency");
    }
}

/* Not among the strings, so that adding a certificate changes no other section. */
static const char *read_own_name(loader *l, const char *field) {
    td_bytes name = td_read_bytes(&l->in, td_read_bounded(&l->in, TD_MAX_NAME_BYTES, field), field);
    if (!td_utf8_valid(name.data, name.size) || memchr(name.data, 0, name.size))
        td_reader_fail(&l->in, "%s is not UTF-8 without zero bytes", field);
    return obtained(l, td_arena_copy(&l->module->arena, name.data, name.size, 1));
}

static void read_certificates(loader *l) {
    td_module *module = l->module;
    module->certificates = read_table(l, TD_MAX_TABLE_ENTRIES, "certificate_count",
                                      sizeof *module->certificates, &module->certificate_count);
    for (uint32_t i = 0; i < module->certificate_count; i++) {
        td_certificate *certificate = &module->certificates[i];
        td_read_fixed(&l->in, &certificate->obligation, sizeof(td_hash), "a certificate");
        certificate->verifier = read_own_name(l, "verifier_name");
        certificate->signer = read_own_name(l, "signer_name");
        certificate->proof = td_read_sized(&l->in, "a proof");
    }
}

static void read_sections(loader *l) {
    static void (*const readers[TD_SECTION_END])(loader *) = {
        [TD_SECTION_STRINGS] = read_strings,
        [TD_SECTION_TYPES] = read_types,
        [TD_SECTION_CONSTANTS] = read_constants,
        [TD_SECTION_FUNCTIONS] = read_functions,
        [TD_SECTION_METADATA] = read_metadata,
        [TD_SECTION_DEPENDENCIES] = read_dependencies,
        [TD_SECTION_CERTIFICATES] = read_certificates,
        [TD_SECTION_DEFINITIONS] = read_definitions,
        [TD_SECTION_GLOBALS] = read_globals,
        [TD_SECTION_IMPLEMENTATIONS] = read_implementations,
    };
    const uint8_t *end = l->in.end;
    for (uint64_t previous = 0, id; td_reader_left(&l->in); previous = id) {
        id = td_read_varint(&l->in, "a section's number");
        td_bytes body = td_read_sized(&l->in, "a section");
        if (id <= previous)
            td_reader_fail(&l->in, "section %" PRIu64 " is out of order", id);
        else if (id >= TD_SECTION_END && id < TD_SECTION_OPTIONAL)
            td_reader_fail(&l->in, "section %" PRIu64 " is unknown", id);
        if (l->in.status || id >= TD_SECTION_END)
            continue;
        l->in.at = body.data;
        l->in.end = body.data + body.size;
        l->scope = 0;
        readers[id](l);
        if (td_reader_left(&l->in))
            td_reader_fail(&l->in, "section %" PRIu64 " has bytes left over", id);
        l->in.end = end;
    }
    if (l->data_used != l->data.size)
        td_reader_fail(&l->in, "data_size is %zu, but the tensors take %zu", l->data.size,
                       l->data_used);
}

static td_status read_header(td_bytes bytes, td_module_header *header, td_error *error) {
    if (bytes.size && memcmp(bytes.data, TD_MODULE_MAGIC, TD_MIN(bytes.size, 4)) != 0)
        return td_fail(error, TD_VERIFY_ERROR, "this is not a module: its magic is not VBC");
    if (bytes.size < sizeof *header)
        return td_fail(error, TD_VERIFY_ERROR, "the module is truncated: %zu bytes hold no header",
                       bytes.size);
    memcpy(header, bytes.data, sizeof *header);
    int64_t age = (header->major - TD_FORMAT_MAJOR) * INT64_C(65536) +
                  (header->minor - TD_FORMAT_MINOR) * 256 + (header->patch - TD_FORMAT_PATCH);
    if (age > 0 || !header->major)
        return td_fail(error, TD_VERIFY_ERROR,
                       "the module has format version %d.%d.%d, %s than the %d.%d.%d that this "
                       "tensord reads: %s",
                       header->major, header->minor, header->patch, age > 0 ? "newer" : "older",
                       TD_FORMAT_MAJOR, TD_FORMAT_MINOR, TD_FORMAT_PATCH,
                       age > 0 ? "upgrade tensord" : "tensord did not write it");
    size_t size =
        TD_ROUND_UP(sizeof *header + header->stored_size, TD_DATA_ALIGNMENT) + header->data_size;
    if (size != bytes.size)
        return td_fail(error, TD_VERIFY_ERROR,
                       "the module is %s: it has %zu bytes, but stored_size and data_size make %zu",
                       size > bytes.size ? "truncated" : "too long", bytes.size, size);
    td_hash hash = td_module_content_hash(bytes);
    if (memcmp(&hash, &header->content_hash, sizeof hash) != 0)
        return td_fail(error, TD_VERIFY_ERROR,
                       "the content hash does not match: the module was altered or damaged");
    if (header->flags & ~(uint32_t)TD_MODULE_COMPRESSED)
        return td_fail(error, TD_VERIFY_ERROR, "flags has unknown bits: 0x%X", header->flags);
    /* No byte of an LZ4 block stands for more than 255. */
    bool compressed = header->flags & TD_MODULE_COMPRESSED;
    size_t limit =
        TD_MIN((size_t)header->stored_size * (compressed ? 255 : 1), TD_MAX_MODULE_BYTES);
    if (header->tables_size > limit)
        return td_fail(error, TD_VERIFY_ERROR, "tables_size is %u, over the limit of %zu",
                       header->tables_size, limit);
    if (!compressed && header->tables_size != header->stored_size)
        return td_fail(error, TD_VERIFY_ERROR, "tables_size differs from stored_size");
    return TD_OK;
}

td_status td_module_read(td_module *module, td_error *error) {
    td_module_header header;
    TD_TRY(read_header(module->bytes, &header, error));
    const uint8_t *tables = module->bytes.data + sizeof header;
    if (header.flags & TD_MODULE_COMPRESSED) {
        char *expanded = td_arena_allocate(&module->arena, header.tables_size, 1);
        if (!expanded)
            return td_out_of_memory(error);
        if (LZ4_decompress_safe((const char *)tables, expanded, (int)header.stored_size,
                                (int)header.tables_size) != (int)header.tables_size)
            return td_fail(error, TD_VERIFY_ERROR, "the tables do not decompress to tables_size");
        tables = (const uint8_t *)expanded;
    }
    loader l = {{tables, tables + header.tables_size, error}, module};
    l.data.data = module->bytes.data + module->bytes.size - header.data_size;
    l.data.size = header.data_size;
    module->tables = (td_bytes){tables, header.tables_size};
    module->name = "";
    read_sections(&l);
    TD_TRY(l.in.status);
    TD_TRY(td_types_complete(module, error));
    td_hash hash;
    TD_TRY(td_module_dependency_hash(module, &hash, error));
    if (memcmp(&hash, header.dependency_hash, sizeof header.dependency_hash) != 0)
        return td_fail(error, TD_VERIFY_ERROR, "the dependency hash does not match");
    return TD_OK;
}

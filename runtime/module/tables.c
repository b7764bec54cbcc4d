/* Types, and the other pieces that both the reader and the assembler put into a module. */
#include "runtime/module/tables.h"

#include "runtime/base/utf8.h"

typedef struct measured_type {
    td_type type;
    uint32_t depth, parts;
} measured_type;

int td_name_clip(const char *name) {
    enum { LONGEST = 200 };
    return td_utf8_clip(name, strnlen(name, LONGEST + 1), LONGEST);
}

const char *td_kind_name(uint64_t kind) {
    static const char *const names[] = {"unit",   "bool",  "int",  "float", "str",
                                        "tensor", "tuple", "list", "array"};
    return kind < TD_COUNT_OF(names) ? names[kind] : NULL;
}

void td_type_spell(const td_type *type, td_text *out) {
    td_text_print(out, "%s", td_kind_name(type->kind));
    if (type->kind == TD_KIND_ARRAY)
        td_text_print(out, "<%s, %d>", td_dtype_name(type->dtype), type->rank);
    if (type->kind != TD_KIND_TUPLE && type->kind != TD_KIND_LIST)
        return;
    td_text_append(out, "<", 1);
    for (uint32_t i = 0; i < type->count; i++) {
        if (i)
            td_text_append(out, ", ", 2);
        td_type_spell(type->items[i], out);
    }
    td_text_append(out, ">", 1);
}

static td_status add_type(td_module *module, td_type wanted, const td_type **out, td_error *error) {
    measured_type made = {wanted, 1, 1};
    for (uint32_t i = 0; i < wanted.count; i++) {
        const measured_type *item = (const measured_type *)wanted.items[i];
        if (item->type.kind == TD_KIND_ARRAY)
            return td_fail(error, TD_VERIFY_ERROR, "a %s cannot hold an array",
                           td_kind_name(wanted.kind));
        made.type.holds_tensor |= item->type.holds_tensor;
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
    *out = made.type.items ? td_arena_copy(&module->arena, &made, 1, sizeof made) : NULL;
    return *out ? TD_OK : td_out_of_memory(error);
}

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
    return intern(module, (td_type){kind, kind == TD_KIND_TENSOR, count, items}, out, error);
}

td_status td_array_type_intern(td_module *module, td_dtype dtype, int rank, const td_type **out,
                               td_error *error) {
    if (td_dtype_is(dtype, TD_CLASS_COMPLEX))
        return td_fail(error, TD_VERIFY_ERROR, "a kernel's array cannot hold %s",
                       td_dtype_name(dtype));
    return intern(module, (td_type){TD_KIND_ARRAY, .dtype = dtype, .rank = rank}, out, error);
}

td_status td_signature_complete(td_module *module, td_signature *signature, td_error *error) {
    uint32_t count = signature->result_count;
    if (count == 1) {
        signature->returns = signature->results[0].type;
        return TD_OK;
    }
    const td_type **fields = td_arena_new(&module->arena, const td_type *, count);
    if (!fields)
        return td_out_of_memory(error);
    for (uint32_t i = 0; i < count; i++)
        fields[i] = signature->results[i].type;
    return td_type_intern(module, count ? TD_KIND_TUPLE : TD_KIND_UNIT, fields, count,
                          &signature->returns, error);
}

const td_type *td_operand_type(const td_module *module, const td_function *function,
                               const td_operand *operand) {
    if (td_operand_is_register(operand))
        return function->registers[operand->value];
    return operand->role == TD_ROLE_CONSTANT ? module->constants[operand->value].type : NULL;
}

void td_instruction_locate(const td_instruction *instruction, td_text *out) {
    const char *file = instruction->file;
    if (*file)
        td_text_print(out, " at %.*s", td_name_clip(file), file);
    if (instruction->line)
        td_text_print(out, "%s%u", *file ? ":" : " at line ", instruction->line);
}

td_role td_letter_role(char letter) {
    switch (letter) {
    case '#':
    case '+':
    case '%':
    case 'p':
    case 'o':
    case 'r': return TD_ROLE_IMMEDIATE;
    case 'k': return TD_ROLE_CONSTANT;
    case 'j': return TD_ROLE_TARGET;
    case '&': return TD_ROLE_WRITE;
    default: return letter >= 'A' && letter <= 'Z' ? TD_ROLE_WRITE : TD_ROLE_READ;
    }
}

td_string *td_module_new_string(td_module *module, const void *data, size_t size) {
    td_string *string = td_arena_allocate(&module->arena, sizeof *string + size + 1, 1);
    if (!string)
        return NULL;
    string->object.references = 1;
    string->size = size;
    if (size)
        memcpy(string->data, data, size);
    return string;
}

td_list *td_module_new_list(td_module *module, const td_type *type, size_t count) {
    td_list *list = td_arena_allocate(&module->arena, sizeof *list + count * sizeof(td_value), 1);
    if (list)
        *list = (td_list){{1}, NULL, type, count, count, (td_value *)(list + 1)};
    return list;
}

bool td_tensor_constant_valid(const td_tensor_constant *tensor) {
    uint8_t bits = 0;
    if (tensor->dtype == TD_BOOL)
        for (size_t i = 0; i < tensor->data.size; i++)
            bits |= tensor->data.data[i];
    return bits <= 1;
}

void td_module_clear(td_module *module) {
    td_table_free(&module->types);
    td_table_free(&module->exports);
    td_arena_free(&module->arena);
}

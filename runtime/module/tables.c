/* The pieces other than types that both the reader and the assembler put into a module. */
#include "runtime/module/tables.h"

#include "runtime/base/utf8.h"

int td_name_clip(const char *name) {
    enum { LONGEST = 200 };
    return td_utf8_clip(name, strnlen(name, LONGEST + 1), LONGEST);
}

td_status td_signature_complete(td_module *module, td_signature *signature, td_error *error) {
    uint32_t count = signature->result_count;
    if (signature->generates) {
        if (count != 1 || signature->results[0].type->kind != TD_KIND_GENERATOR)
            return td_fail(error, TD_VERIFY_ERROR, "the result of the generator %.*s() must be %s",
                           td_name_clip(signature->name), signature->name,
                           "generator<YIELDED, SENT, RETURNED>");
        signature->returns = signature->results[0].type->items[2];
        return TD_OK;
    }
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
    case '@':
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
        *list = (td_list){{{1}, .type = type}, count, count, (td_value *)(list + 1)};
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

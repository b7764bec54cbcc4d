/* A verified module as assembly text. */
#include "runtime/asm/parser.h"
#include "runtime/isa/elementwise.h"

#include <inttypes.h>
#include <locale.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

enum { MOST_ELEMENTS_AS_NUMBERS = 64, REGISTERS_PER_LINE = 12 };

typedef struct printer {
    const td_module *module;
    td_text *out;
    uint32_t named_count; /* constants from here on are written where they are used */
    const td_function *function;
} printer;

static void put(td_text *out, const char *text) {
    td_text_append(out, text, strlen(text));
}

static void print_string(td_text *out, const char *text, size_t size) {
    put(out, "\"");
    for (size_t i = 0; i < size; i++) {
        unsigned char c = (unsigned char)text[i];
        if (c == '"' || c == '\\' || c == '\n')
            td_text_print(out, "\\%c", c == '\n' ? 'n' : c);
        else if (c < 0x20 || c == 0x7F)
            td_text_print(out, "\\u%04x", c);
        else
            td_text_append(out, &c, 1);
    }
    put(out, "\"");
}

static void print_quoted(td_text *out, const char *before, const char *text) {
    put(out, before);
    print_string(out, text, strlen(text));
}

static void print_name(td_text *out, const char *name) {
    size_t size = strspn(name, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_");
    if (size && !name[size] && !td_token_is_literal((td_token){TD_TOKEN_WORD, name, size}))
        put(out, name);
    else
        print_quoted(out, "", name);
}

static void print_hex(td_text *out, const void *data, size_t size) {
    const uint8_t *bytes = data;
    put(out, " \"");
    char digits[4096];
    for (size_t at = 0; at < size;) {
        size_t used = 0;
        for (; at < size && used < sizeof digits; at++) {
            digits[used++] = "0123456789abcdef"[bytes[at] >> 4];
            digits[used++] = "0123456789abcdef"[bytes[at] & 15];
        }
        td_text_append(out, digits, used);
    }
    put(out, "\"");
}

/* With as few digits as give the value back, as a float32 if `single`. */
static void print_float(td_text *out, td_value value, bool single) {
    uint64_t fraction = (uint64_t)value.i & ((UINT64_C(1) << 52) - 1);
    if (isnan(value.f)) {
        put(out, value.i < 0 ? "-nan" : "nan");
        if (fraction != UINT64_C(1) << 51)
            td_text_print(out, ".%" PRIx64, fraction);
        return;
    }
    char text[32];
    for (int digits = single ? 6 : 15; digits <= 17; digits++) {
        snprintf(text, sizeof text, "%.*g", digits, value.f);
        double back = strtod(text, NULL);
        if ((single ? (float)back : back) == value.f)
            break;
    }
    td_text_print(out, "%s%s", text, strpbrk(text, ".en") ? "" : ".0");
}

static void print_value(td_text *out, const td_type *type, td_value value) {
    switch (type->kind) {
    case TD_KIND_BOOL: put(out, value.i ? "true" : "false"); break;
    case TD_KIND_INT: td_text_print(out, "%" PRId64, value.i); break;
    case TD_KIND_FLOAT: print_float(out, value, false); break;
    case TD_KIND_STR: print_string(out, value.string->data, value.string->size); break;
    default:
        put(out, "[");
        for (size_t i = 0; i < value.list->count; i++) {
            put(out, i ? ", " : "");
            print_value(out, type->items[0], value.list->items[i]);
        }
        put(out, "]");
    }
}

/* False for a NaN, whose bits only hexadecimal keeps. */
static bool print_element(td_text *out, td_dtype dtype, const uint8_t *element) {
    size_t size = td_dtype_size(dtype), spare = 64 - 8 * size;
    union {
        uint64_t bits;
        uint16_t half;
        float single;
        double real;
    } raw = {0};
    memcpy(&raw, element, size);
    put(out, " ");
    if (td_dtype_is(dtype, TD_CLASS_SIGNED)) {
        td_text_print(out, "%" PRId64, (int64_t)(raw.bits << spare) >> spare);
    } else if (td_dtype_is(dtype, TD_CLASS_BITS)) {
        td_text_print(out, "%" PRIu64, raw.bits);
    } else {
        td_value value = {.f = dtype == TD_FLOAT16    ? td_float16_widen(raw.half)
                               : dtype == TD_BFLOAT16 ? td_bfloat16_widen(raw.half)
                               : dtype == TD_FLOAT32  ? raw.single
                                                      : raw.real};
        print_float(out, value, dtype != TD_FLOAT64);
        return !isnan(value.f);
    }
    return true;
}

static void print_tensor(td_text *out, const td_tensor_constant *tensor) {
    td_text_print(out, "%s[", td_dtype_name(tensor->dtype));
    for (int axis = 0; axis < tensor->rank; axis++)
        td_text_print(out, "%s%" PRId64, axis ? ", " : "", tensor->shape[axis]);
    put(out, "]");
    size_t start = out->size, size = td_dtype_size(tensor->dtype);
    bool as_numbers = tensor->data.size <= MOST_ELEMENTS_AS_NUMBERS * size &&
                      !td_dtype_is(tensor->dtype, TD_CLASS_COMPLEX);
    for (size_t at = 0; as_numbers && at < tensor->data.size; at += size)
        as_numbers = print_element(out, tensor->dtype, tensor->data.data + at);
    if (as_numbers)
        return;
    out->size = start;
    put(out, " hex");
    print_hex(out, tensor->data.data, tensor->data.size);
}

/* The assembler numbers named constants first and literals as it meets them. So the constants at
 * the table's end can be literals again for as long as they are in the order of their first use. */
static bool count_named(printer *p) {
    const td_module *module = p->module;
    size_t *first_use = td_new(size_t, module->constant_count), uses = 0;
    if (!first_use)
        return false;
    for (uint32_t f = 0; f < module->function_count; f++) {
        for (uint32_t i = 0; i < module->functions[f].instruction_count; i++) {
            const td_instruction *instruction = &module->functions[f].instructions[i];
            for (uint32_t k = 0; k < instruction->count; k++) {
                const td_operand *operand = &instruction->operands[k];
                if (operand->role == TD_ROLE_CONSTANT && !first_use[operand->value])
                    first_use[operand->value] = ++uses;
            }
        }
    }
    uint32_t count = module->constant_count;
    while (count && !module->constants[count - 1].tensor && first_use[count - 1] &&
           (count == module->constant_count || first_use[count - 1] < first_use[count]))
        count--;
    p->named_count = count;
    td_free(first_use);
    return true;
}

static void print_parameters(td_text *out, const td_parameter *all, uint32_t count, bool results) {
    put(out, "(");
    for (uint32_t i = 0; i < count; i++) {
        const td_parameter *parameter = &all[i];
        put(out, i ? ", " : "");
        if (!results || *parameter->name) {
            print_name(out, parameter->name);
            put(out, ": ");
        }
        td_type_spell(parameter->type, out);
        if (parameter->dtype >= 0)
            td_text_print(out, "<%s>", td_dtype_name((td_dtype)parameter->dtype));
        if (parameter->rank < 0)
            continue;
        put(out, "[");
        for (int axis = 0; axis < parameter->rank; axis++) {
            put(out, axis ? ", " : "");
            if (parameter->shape[axis] >= 0)
                td_text_print(out, "%" PRId64, parameter->shape[axis]);
            else if (parameter->axis_names[axis])
                print_name(out, parameter->axis_names[axis]);
            else
                put(out, "?");
        }
        put(out, "]");
    }
    put(out, ")");
}

/* Register 7 is r7, with as many underscores after it as keep it apart from the parameters. */
static void print_register(const printer *p, uint32_t index) {
    const td_signature *signature = &p->function->signature;
    if (index < signature->parameter_count) {
        print_name(p->out, signature->parameters[index].name);
        return;
    }
    char name[16 + TD_MAX_PARAMETERS] = {0};
    int size = snprintf(name, sizeof name, "r%u", index);
    for (uint32_t i = 0; i < signature->parameter_count;) {
        if (!strcmp(name, signature->parameters[i++].name)) {
            name[size++] = '_';
            i = 0;
        }
    }
    put(p->out, name);
}

static void print_operand(const printer *p, const td_operand *operand) {
    td_text *out = p->out;
    int64_t value = operand->value;
    if (td_operand_is_register(operand)) {
        print_register(p, (uint32_t)value);
    } else if (operand->role == TD_ROLE_CONSTANT) {
        const td_constant *constant = &p->module->constants[value];
        if (value < p->named_count)
            td_text_print(out, "$k%" PRId64, value);
        else if (operand->letter == 'e' && (uint64_t)constant->value.i < TD_DTYPE_COUNT)
            put(out, td_dtype_name((td_dtype)constant->value.i));
        else
            print_value(out, constant->type, constant->value);
    } else {
        switch (operand->letter) {
        case 'j': td_text_print(out, "at%" PRId64, value); break;
        case '%': print_float(out, (td_value){value}, false); break;
        case 'p': print_name(out, p->module->functions[value].signature.name); break;
        case '@': put(out, p->module->globals.labels[value]); break;
        case 'o': put(out, td_elementwise_describe((uint64_t)value)->name); break;
        case 'r': put(out, td_reduction_name((uint64_t)value)); break;
        default: td_text_print(out, "%" PRId64, value);
        }
    }
}

static void print_registers(const printer *p) {
    const td_function *function = p->function;
    uint32_t listed = 0;
    for (uint32_t r = function->signature.parameter_count; r < function->register_count; r++) {
        put(p->out, listed++ ? ", " : "    .reg ");
        print_register(p, r);
        if (listed < REGISTERS_PER_LINE && r + 1 < function->register_count &&
            function->registers[r + 1] == function->registers[r])
            continue;
        put(p->out, ": ");
        td_type_spell(function->registers[r], p->out);
        put(p->out, "\n");
        listed = 0;
    }
}

static void print_instruction(const printer *p, uint32_t index) {
    static const td_instruction nowhere = {.file = ""};
    const td_instruction *instruction = &p->function->instructions[index];
    if (!td_same_source(instruction, index ? instruction - 1 : &nowhere)) {
        td_text_print(p->out, "    .line %u", instruction->line);
        print_quoted(p->out, " ", instruction->file);
        put(p->out, "\n");
    }
    td_text_print(p->out, "    %s", instruction->info->name);
    for (uint32_t k = 0; k < instruction->count; k++) {
        put(p->out, k ? ", " : " ");
        print_operand(p, &instruction->operands[k]);
    }
    put(p->out, "\n");
}

static void print_type_parameters(td_text *out, uint32_t count, const td_bound *bounds,
                                  uint32_t bound_count) {
    for (uint32_t i = 0, at = 0; i < count; i++) {
        td_text_print(out, "%s$%u", i ? ", " : "<", i);
        for (uint32_t first = at; at < bound_count && bounds[at].parameter == i; at++)
            td_text_print(out, "%s%s", at > first ? " + " : ": ", bounds[at].protocol->name);
    }
    put(out, count ? ">" : "");
}

static void print_function(const printer *p) {
    const td_function *function = p->function;
    const td_signature *signature = &function->signature;
    if (signature->imported)
        put(p->out, "\n.import ");
    else if (signature->generates)
        put(p->out, "\n.generator ");
    else if (signature->kind == TD_FUNCTION_ORDINARY)
        put(p->out, signature->exported ? "\n.func " : "\n.private ");
    else
        td_text_print(p->out, "\n.%s %s ",
                      signature->kind == TD_FUNCTION_KERNEL ? "kernel" : "device",
                      td_dtype_name(signature->precision));
    print_name(p->out, signature->name);
    print_type_parameters(p->out, function->type_parameter_count, function->bounds,
                          function->bound_count);
    print_parameters(p->out, signature->parameters, signature->parameter_count, false);
    if (signature->result_count) {
        put(p->out, " -> ");
        print_parameters(p->out, signature->results, signature->result_count, true);
    }
    put(p->out, "\n");
    if (signature->imported)
        return;
    print_registers(p);
    for (uint32_t b = 0; b < function->block_count && !p->out->failed; b++) {
        const td_basic_block *block = &function->blocks[b];
        bool jumped_to = false;
        for (uint32_t i = 0; i < block->previous_count; i++)
            jumped_to |= function->blocks[block->previous[i]].next[TD_EDGE_JUMP] == b;
        if (jumped_to)
            td_text_print(p->out, "at%u:\n", block->first);
        for (uint32_t i = block->first; i < block->end; i++)
            print_instruction(p, i);
    }
    put(p->out, ".end\n");
}

static void print_members(td_text *out, const td_type *type) {
    put(out, "(");
    for (uint32_t i = 0; i < type->count; i++) {
        td_text_print(out, "%s%s", i ? ", " : "", type->labels[i]);
        if (type->kind == TD_KIND_VARIANT) {
            print_members(out, type->items[i]);
        } else {
            put(out, ": ");
            td_type_spell(type->items[i], out);
        }
    }
    put(out, ")");
}

static void print_definitions(const td_module *module, td_text *out) {
    for (const td_type_entry *entry = module->first_type; entry; entry = entry->next) {
        if (!entry->type.name || entry->is_case || entry->generic)
            continue;
        td_text_print(out, "\n.%s %s", td_kind_name(entry->type.kind), entry->type.name);
        print_type_parameters(out, entry->argument_count, NULL, 0);
        print_members(out, &entry->type);
    }
    for (uint32_t i = 0; i < module->implementation_count; i++) {
        const td_implementation *each = &module->implementations[i];
        put(out, "\n.impl ");
        td_type_spell(each->type, out);
        td_text_print(out, ": %s(", each->protocol->name);
        for (uint32_t m = 0; m < each->count; m++) {
            put(out, m ? ", " : "");
            print_name(out, module->functions[each->methods[m]].signature.name);
        }
        put(out, ")");
    }
    for (uint32_t i = 0; i < module->globals.count; i++) {
        td_text_print(out, "\n.global %s: ", module->globals.labels[i]);
        td_type_spell(module->globals.items[i], out);
    }
}

static void print_module(printer *p) {
    const td_module *module = p->module;
    td_text *out = p->out;
    print_quoted(out, ".module ", module->name);
    for (uint32_t i = 0; i < module->attribute_count; i++) {
        print_quoted(out, "\n.meta ", module->attributes[i].key);
        print_quoted(out, " ", module->attributes[i].value);
    }
    for (uint32_t i = 0; i < module->dependency_count; i++) {
        print_quoted(out, "\n.depends ", module->dependencies[i].name);
        print_hex(out, &module->dependencies[i].hash, sizeof(td_hash));
    }
    for (uint32_t i = 0; i < module->certificate_count; i++) {
        const td_certificate *certificate = &module->certificates[i];
        put(out, "\n.certificate");
        print_hex(out, &certificate->obligation, sizeof(td_hash));
        print_quoted(out, " ", certificate->verifier);
        print_quoted(out, " ", certificate->signer);
        print_hex(out, certificate->proof.data, certificate->proof.size);
    }
    print_definitions(module, out);
    put(out, p->named_count ? "\n\n" : "\n");
    for (uint32_t i = 0; i < p->named_count; i++) {
        const td_constant *constant = &module->constants[i];
        td_text_print(out, ".const $k%u ", i);
        if (constant->tensor)
            print_tensor(out, constant->tensor);
        else
            print_value(out, constant->type, constant->value);
        put(out, "\n");
    }
    for (uint32_t f = 0; f < td_stored_function_count(module); f++) {
        p->function = &module->functions[f];
        print_function(p);
    }
}

td_status td_disassemble(const td_module *module, td_text *out, td_error *error) {
    printer p = {module, out};
    locale_t plain = count_named(&p) ? newlocale(LC_ALL_MASK, "C", (locale_t)0) : (locale_t)0;
    if (!plain)
        return td_out_of_memory(error);
    locale_t previous = uselocale(plain);
    print_module(&p);
    uselocale(previous);
    freelocale(plain);
    return td_text_check(out, error);
}

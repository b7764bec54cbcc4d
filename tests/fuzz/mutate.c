/* Edits a module's decoded tables, so that most results verify and their numbers are awkward. */
#include "runtime/isa/elementwise.h"
#include "runtime/module/format.h"
#include "tests/fuzz/fuzz.h"

#include <float.h>
#include <math.h>
#include <stdlib.h>

enum { ATTEMPTS = 8, MOST_EDITS = 3 };

typedef struct editor {
    td_module *module;
    td_function *function;
    uint32_t at; /* an instruction of it */
    unsigned random;
} editor;

static uint32_t below(editor *e, size_t limit) {
    return (uint32_t)((size_t)rand_r(&e->random) % TD_MAX(limit, 1));
}

#define ONE_OF(e, array) ((array)[below(e, TD_COUNT_OF(array))])

static int64_t some_int(editor *e) {
    static const int powers[] = {4, 5, 6, 7, 8, 9, 10, 12, 16, 20, 28, 30, 31, 32, 53, 56, 62, 63};
    if (below(e, 2))
        return below(e, 4) ? (int64_t)below(e, 5) : (int64_t)below(e, 24) - 4;
    uint64_t edge = (UINT64_C(1) << ONE_OF(e, powers)) + below(e, 3) - 1;
    return (int64_t)(below(e, 6) ? edge : -edge);
}

static td_value some_number(editor *e, td_kind kind) {
    static const double edges[] = {0, 0.5, 1e-45, 65520, FLT_MAX, DBL_MIN, DBL_MAX, INFINITY, NAN};
    if (kind != TD_KIND_FLOAT)
        return (td_value){kind == TD_KIND_BOOL ? below(e, 2) : some_int(e)};
    double value = below(e, 2) ? ONE_OF(e, edges) : (double)some_int(e);
    return (td_value){.f = below(e, 3) ? value : -value};
}

/* A copy in the module's arena, with a gap at `at`. */
static void *widen(editor *e, const void *items, size_t count, size_t size, size_t at) {
    char *copy = td_arena_allocate(&e->module->arena, count + 1, size);
    REQUIRE(copy);
    if (count) {
        memcpy(copy, items, at * size);
        memcpy(copy + (at + 1) * size, (const char *)items + at * size, (count - at) * size);
    }
    return copy;
}

static const td_type *type_of(editor *e, td_kind kind, const td_type *item) {
    const td_type *type;
    REQUIRE(td_type_intern(e->module, kind, &item, item != NULL, &type, &error) == TD_OK);
    return type;
}

/* ---- Constants ---- */

static td_list *changed_list(editor *e, const td_type *type, const td_list *old) {
    size_t kept = old ? old->count : 0, count = old && below(e, 5) ? kept : below(e, 10);
    td_list *list = td_module_new_list(e->module, type, count);
    REQUIRE(list);
    td_value fresh = some_number(e, type->items[0]->kind);
    size_t changed = below(e, count + 1); /* past the end for all of them */
    for (size_t i = 0; i < count; i++)
        list->items[i] = i == changed || changed == count ? fresh
                         : i < kept                       ? old->items[i]
                                                          : some_number(e, TD_KIND_BOOL);
    return list;
}

/* Points the operand at a new number or list, which resembles `old` unless that is NULL. */
static void give_constant(editor *e, td_operand *operand, const td_type *type, const td_list *old) {
    td_module *m = e->module;
    td_constant constant = {type};
    if (type->kind == TD_KIND_LIST)
        constant.value.list = changed_list(e, type, old);
    else if (operand->letter == 'e')
        constant.value.i = below(e, TD_DTYPE_COUNT + 1);
    else
        constant.value = some_number(e, type->kind);
    /* One that nothing else uses is replaced, so that modules do not only grow. */
    size_t uses = 0;
    for (uint32_t f = 0; operand->role == TD_ROLE_CONSTANT && f < m->function_count; f++)
        for (uint32_t i = 0; i < m->functions[f].instruction_count; i++)
            for (uint32_t k = 0; k < m->functions[f].instructions[i].count; k++) {
                const td_operand *other = &m->functions[f].instructions[i].operands[k];
                uses += other->role == TD_ROLE_CONSTANT && other->value == operand->value;
            }
    if (uses != 1) {
        m->constants =
            widen(e, m->constants, m->constant_count, sizeof constant, m->constant_count);
        operand->value = m->constant_count++;
    }
    operand->role = TD_ROLE_CONSTANT;
    m->constants[operand->value] = constant;
}

/* Changes, adds or removes a character of a str, taking it from elsewhere in the str. */
static bool change_text(editor *e, td_constant *constant) {
    const td_string *old = constant->value.string;
    uint32_t at = below(e, old->size), removed = below(e, 2), added = !removed || below(e, 2);
    if (old->size == 0)
        return false;
    td_text text = {0};
    td_text_append(&text, old->data, at);
    td_text_append(&text, old->data + below(e, old->size), added);
    td_text_append(&text, old->data + at + removed, old->size - at - removed);
    constant->value.string = td_module_new_string(e->module, text.data, text.size);
    REQUIRE(constant->value.string);
    td_text_free(&text);
    return true;
}

static bool can_be_made(const td_type *type) {
    return td_type_is_number(type->kind == TD_KIND_LIST ? type->items[0] : type);
}

/* ---- Operands ---- */

static bool is_written_earlier(const editor *e, uint32_t index) {
    for (uint32_t i = 0; i < e->at; i++)
        for (uint32_t k = 0; k < e->function->instructions[i].count; k++) {
            const td_operand *operand = &e->function->instructions[i].operands[k];
            if (operand->role == TD_ROLE_WRITE && operand->value == index)
                return true;
        }
    return index < e->function->signature.parameter_count;
}

/* False if there is nothing of the type to read. */
static bool choose_register(editor *e, td_operand *operand, const td_type *type) {
    td_function *f = e->function;
    td_role role = td_letter_role(operand->letter);
    uint32_t found = 0;
    for (uint32_t r = 0; r < f->register_count; r++)
        if (f->registers[r] == type && is_written_earlier(e, r) && below(e, ++found) == 0)
            *operand = (td_operand){r, role, operand->letter};
    if (role == TD_ROLE_WRITE && (!found || below(e, 8) == 0)) {
        f->registers = widen(e, f->registers, f->register_count, sizeof type, f->register_count);
        f->registers[f->register_count] = type;
        *operand = (td_operand){f->register_count++, role, operand->letter};
    }
    return found || role == TD_ROLE_WRITE;
}

/* A type that suits the letter. `any` is what the instruction's a and l stand for. */
static const td_type *type_for(editor *e, char letter, const td_type *any) {
    static const char plain[] = "ubifst"; /* in the order of td_kind */
    const td_type *number = type_of(e, TD_KIND_BOOL + below(e, 3), NULL);
    const td_type *tensor = type_of(e, TD_KIND_TENSOR, NULL);
    const char *kind = strchr(plain, letter | 0x20);
    switch (letter | 0x20) {
    case 'e': return type_of(e, TD_KIND_INT, NULL);
    case 'd': return type_of(e, TD_KIND_LIST, type_of(e, TD_KIND_INT, NULL));
    case 'g': return type_of(e, TD_KIND_LIST, tensor);
    case 'n': return type_of(e, TD_KIND_LIST, number);
    case 'v': return letter == 'v' && below(e, 2) ? tensor : number;
    case 'a': return any;
    case 'l': return any->count ? any : type_of(e, TD_KIND_LIST, any);
    default:
        return kind ? type_of(e, (td_kind)(kind - plain), NULL)
                    : e->function->registers[below(e, e->function->register_count)];
    }
}

static void choose_immediate(editor *e, const td_instruction *in, td_operand *operand) {
    const td_elementwise_info *info;
    switch (operand->letter) {
    case '#': operand->value = in->info->flags & TD_OBJECTS ? below(e, 3) : some_int(e); break;
    case '@': operand->value = below(e, e->module->globals.count); break;
    case '+': operand->value = below(e, 4) ? below(e, 3) : below(e, 256); break;
    case '%': operand->value = some_number(e, TD_KIND_FLOAT).i; break;
    case 'p': operand->value = below(e, e->module->function_count); break;
    case 'j': operand->value = below(e, e->function->instruction_count); break;
    case 'r': operand->value = below(e, TD_REDUCTION_COUNT); break;
    default:
        do
            info = td_elementwise_describe(operand->value = below(e, TD_ELEMENTWISE_END));
        while (!info || info->arity != (int)strlen(in->info->operands) - 2);
    }
}

/* `type` is for a register or a constant. */
static bool choose_operand(editor *e, const td_instruction *in, td_operand *operand,
                           const td_type *type) {
    td_role role = td_letter_role(operand->letter);
    if (role == TD_ROLE_IMMEDIATE || role == TD_ROLE_TARGET) {
        choose_immediate(e, in, operand);
        return true;
    }
    bool constant = can_be_made(type) && (role == TD_ROLE_CONSTANT ||
                                          (role == TD_ROLE_READ && in->info->flags & TD_HOSTED));
    if (role != TD_ROLE_CONSTANT && (!constant || below(e, 6) == 0) &&
        choose_register(e, operand, type))
        return true;
    bool was_list = operand->role == TD_ROLE_CONSTANT && type->kind == TD_KIND_LIST;
    if (constant)
        give_constant(e, operand, type,
                      was_list ? e->module->constants[operand->value].value.list : NULL);
    return constant;
}

/* ---- Edits. Each is false if it found nothing to do. ---- */

static bool change_operand(editor *e) {
    const td_instruction *in = &e->function->instructions[e->at];
    if (in->count == 0)
        return false;
    td_operand *operand = &in->operands[below(e, in->count)];
    const td_type *type = td_operand_type(e->module, e->function, operand);
    if (operand->role == TD_ROLE_CONSTANT && type->kind == TD_KIND_STR)
        return change_text(e, &e->module->constants[operand->value]);
    return choose_operand(e, in, operand, type);
}

static bool change_opcode(editor *e) {
    td_instruction *in = &e->function->instructions[e->at];
    const td_opcode_info *old = in->info;
    for (size_t i = 0, found = 0; i < td_opcode_count; i++)
        if (&td_opcodes[i] != old && !strcmp(td_opcodes[i].operands, old->operands) &&
            td_opcodes[i].flags == old->flags && below(e, ++found) == 0)
            in->info = &td_opcodes[i];
    return in->info != old;
}

/* Moves the targets after the current instruction. */
static void shift_jumps(editor *e, int by) {
    for (uint32_t i = 0; i < e->function->instruction_count; i++) {
        td_operand *target = td_instruction_target(&e->function->instructions[i]);
        if (target && target->value > e->at)
            target->value += by;
    }
}

static void insert(editor *e, td_instruction in) {
    td_function *f = e->function;
    f->instructions = widen(e, f->instructions, f->instruction_count++, sizeof in, e->at);
    f->instructions[e->at] = in;
    shift_jumps(e, 1);
}

static bool add_instruction(editor *e) {
    td_function *f = e->function;
    if (!f->register_count)
        return false;
    bool kernel = f->signature.kind != TD_FUNCTION_ORDINARY;
    unsigned barred = kernel ? TD_HOSTED | TD_NOT_IN_KERNEL | TD_OBJECTS : TD_KERNEL_ONLY;
    unsigned wanted = kernel || !below(e, 3) ? 0 : e->module->may_cycle ? TD_OBJECTS : TD_HOSTED;
    td_instruction in = {.file = ""};
    do
        in.info = &td_opcodes[below(e, td_opcode_count)];
    while (in.info->flags & barred || (in.info->flags & wanted) != wanted);
    in.operands = td_arena_new(&e->module->arena, td_operand, TD_MAX_OPERANDS + 3);
    REQUIRE(in.operands);
    const td_type *any = f->registers[below(e, f->register_count)];
    if (any->kind == TD_KIND_ARRAY)
        return false;
    for (const char *letter = in.info->operands; *letter; letter++) {
        for (uint32_t n = *letter == '*' || *letter == '&' ? below(e, 4) : 1; n > 0; n--) {
            td_operand *operand = &in.operands[in.count++];
            td_role role = td_letter_role(*letter);
            *operand = (td_operand){0, role == TD_ROLE_CONSTANT ? TD_ROLE_INVALID : role, *letter};
            if (!choose_operand(e, &in, operand, type_for(e, *letter, any)))
                return false;
        }
    }
    insert(e, in);
    return true;
}

static bool repeat_instruction(editor *e) {
    td_instruction in = e->function->instructions[below(e, e->function->instruction_count)];
    in.operands = widen(e, in.operands, in.count, sizeof *in.operands, in.count);
    insert(e, in);
    return true;
}

static bool remove_instruction(editor *e) {
    td_function *f = e->function;
    if (e->at + 1 == f->instruction_count)
        return false;
    shift_jumps(e, -1);
    memmove(&f->instructions[e->at], &f->instructions[e->at + 1],
            (--f->instruction_count - e->at) * sizeof *f->instructions);
    return true;
}

/* Arguments are made up to fit what the parameters declare. NULL if it is no tensor. */
static td_parameter *some_parameter(editor *e) {
    const td_signature *signature = &e->function->signature;
    const td_parameter *parameter = &signature->parameters[below(e, signature->parameter_count)];
    bool fits = signature->parameter_count && parameter->type->kind == TD_KIND_TENSOR;
    return fits ? (td_parameter *)parameter : NULL;
}

static bool change_parameter(editor *e) {
    td_parameter *parameter = some_parameter(e);
    if (!parameter)
        return false;
    if (below(e, 4) == 0)
        parameter->dtype = (int)below(e, TD_DTYPE_COUNT);
    else if (parameter->rank > 0 && below(e, 4))
        parameter->shape[below(e, (size_t)parameter->rank)] = some_int(e) & INT64_MAX;
    else
        for (int axis = parameter->rank = (int)below(e, TD_MAX_RANK + 1); axis-- > 0;)
            parameter->shape[axis] = parameter->shape[axis] > 0 ? parameter->shape[axis] : 1;
    return true;
}

/* Changes a size wherever it stands, so that shapes that fitted each other still do. */
static bool change_size(editor *e) {
    int64_t old = 1 + below(e, 9), fresh = some_int(e) & INT64_MAX;
    const td_parameter *chosen = some_parameter(e);
    if (chosen && chosen->rank > 0)
        old = chosen->shape[below(e, (size_t)chosen->rank)];
    const td_signature *signature = &e->function->signature;
    for (uint32_t i = 0; i < signature->parameter_count; i++)
        for (int axis = 0; axis < TD_MAX_RANK; axis++)
            if (signature->parameters[i].shape[axis] == old)
                ((td_parameter *)signature->parameters)[i].shape[axis] = fresh;
    for (uint32_t i = 0, everywhere = below(e, 2); everywhere && i < e->module->constant_count;
         i++) {
        td_constant *constant = &e->module->constants[i];
        if (constant->type->kind == TD_KIND_INT && constant->value.i == old)
            constant->value.i = fresh;
        for (size_t k = 0; constant->type->kind == TD_KIND_LIST && k < constant->value.list->count;
             k++)
            if (constant->value.list->items[k].i == old)
                constant->value.list->items[k].i = fresh;
    }
    return true;
}

/* Likewise for an element type, in the parameters and the kernels' arrays. */
static bool change_dtype(editor *e) {
    const td_parameter *chosen = some_parameter(e);
    if (!chosen)
        return false;
    int old = chosen->dtype, fresh = (int)below(e, TD_DTYPE_COUNT);
    for (uint32_t index = 0; index < e->module->function_count; index++) {
        td_function *f = &e->module->functions[index];
        for (uint32_t r = 0; r < f->register_count; r++) {
            const td_type **type = &f->registers[r];
            if ((*type)->kind == TD_KIND_ARRAY && (int)(*type)->dtype == old &&
                td_array_type_intern(e->module, fresh, (*type)->rank, type, &error) != TD_OK)
                return false;
            if (r < f->signature.parameter_count) {
                td_parameter *parameter = (td_parameter *)&f->signature.parameters[r];
                parameter->type = *type;
                parameter->dtype = parameter->dtype == old ? fresh : parameter->dtype;
            }
        }
    }
    return true;
}

/* A tensor in place of a parameter is known in advance, so it is folded and packed. */
static bool change_to_constant(editor *e) {
    const td_parameter *parameter = some_parameter(e);
    if (!parameter || parameter->dtype < 0 || parameter->rank < 0)
        return false;
    const td_type *integer = type_of(e, TD_KIND_INT, NULL);
    td_operand *operands = td_arena_new(&e->module->arena, td_operand, 5);
    td_list *shape = td_module_new_list(e->module, type_for(e, 'd', NULL), (size_t)parameter->rank);
    REQUIRE(operands && shape);
    memcpy(shape->items, parameter->shape, shape->count * sizeof *shape->items);
    operands[0] = (td_operand){parameter - e->function->signature.parameters, TD_ROLE_WRITE, 'T'};
    for (int i = 1; i < 5; i++) {
        operands[i] = (td_operand){0, TD_ROLE_READ, "Tedii"[i]};
        give_constant(e, &operands[i], i == 2 ? shape->cell.type : integer, NULL);
    }
    e->module->constants[operands[1].value].value.i = parameter->dtype;
    e->module->constants[operands[2].value].value.list = shape;
    e->at = 0;
    insert(e, (td_instruction){td_opcode_describe(TD_OP_TENSOR_RANDOM), operands, 5, 0, ""});
    return true;
}

static void edit(editor *e) {
    static bool (*const edits[])(editor *) = {
        change_operand,     change_operand,   change_operand,  change_operand,
        change_operand,     change_operand,   change_opcode,   add_instruction,
        add_instruction,    add_instruction,  add_instruction, repeat_instruction,
        remove_instruction, change_size,      change_size,     change_size,
        change_parameter,   change_parameter, change_dtype,    change_to_constant};
    for (uint32_t left = 1 + below(e, MOST_EDITS), tries = 0; left > 0 && tries < 32; tries++) {
        e->function = &e->module->functions[below(e, e->module->function_count)];
        e->at = below(e, e->function->instruction_count);
        left -= ONE_OF(e, edits)(e);
    }
}

size_t mutate_module(uint8_t *data, size_t size, size_t most, unsigned seed, bool verified) {
    editor e = {.random = seed};
    size_t result = 0;
    for (int attempt = 0; attempt < ATTEMPTS && !result; attempt++) {
        e.module = load_restamped((td_bytes){data, size});
        if (!e.module)
            break;
        if (e.module->function_count)
            edit(&e);
        td_text out = {0};
        td_module *check = NULL;
        if (td_module_write(e.module, &out, &error) == TD_OK && out.size <= most &&
            (!verified || td_module_load(td_text_bytes(&out), &check, &error) == TD_OK))
            memcpy(data, out.data, result = out.size);
        td_module_release(check);
        td_module_release(e.module);
        td_text_free(&out);
    }
    return result;
}

/* The types that each instruction asks of its operands. */
#include "runtime/isa/elementwise.h"
#include "runtime/module/checker.h"

#include <inttypes.h>

static void spell_briefly(const td_type *type, td_text *out) {
    enum { LONGEST = 200 };
    size_t start = out->size;
    td_type_spell(type, out);
    if (out->size > start + LONGEST) {
        out->size = start + LONGEST;
        td_text_print(out, "...");
    }
}

void td_operand_mismatch(const checker *c, uint32_t operand, const char *wanted,
                         const td_type *exact) {
    td_text text = {0};
    if (!td_defects_full(c->verifier)) {
        const td_operand *given = &c->instruction->operands[operand];
        td_text_print(&text, "operand %u (%s %" PRId64 ") is ", operand + 1,
                      given->role == TD_ROLE_CONSTANT ? "constant" : "register", given->value);
        spell_briefly(type_of(c, operand), &text);
        td_text_print(&text, ", but must be %s", exact ? "" : wanted);
        if (exact)
            spell_briefly(exact, &text);
    }
    td_defect(c->verifier, c->index, "%s", text.data ? text.data : "an operand has the wrong type");
    td_text_free(&text);
}

static bool is_list_of(const td_type *type, td_kind kind) {
    return type->kind == TD_KIND_LIST && type->items[0]->kind == kind;
}

/* `any` is the type that the letters a and l stand for, once an operand has shown it. */
static void check_letter(const checker *c, uint32_t operand, const td_type **any) {
    const td_operand *given = &c->instruction->operands[operand];
    const td_type *type = type_of(c, operand);
    if (!type)
        return;
    td_kind kind = type->kind;
    switch (given->letter | 0x20) {
    case 'u': require(c, operand, kind == TD_KIND_UNIT, "unit"); break;
    case 'b': require(c, operand, kind == TD_KIND_BOOL, "bool"); break;
    case 'e':
    case 'i': require(c, operand, kind == TD_KIND_INT, "int"); break;
    case 'f': require(c, operand, kind == TD_KIND_FLOAT, "float"); break;
    case 's': require(c, operand, kind == TD_KIND_STR, "str"); break;
    case 't': require(c, operand, kind == TD_KIND_TENSOR, "tensor"); break;
    case 'm': require(c, operand, kind == TD_KIND_ARRAY, "an array"); break;
    case 'd': require(c, operand, is_list_of(type, TD_KIND_INT), "list<int>"); break;
    case 'g': require(c, operand, is_list_of(type, TD_KIND_TENSOR), "list<tensor>"); break;
    case 'n':
        require(c, operand, kind == TD_KIND_LIST && td_type_is_number(type->items[0]),
                "a list of bool, int or float");
        break;
    case 'v':
        if (given->role == TD_ROLE_WRITE)
            require(c, operand, td_type_is_number(type), "bool, int or float");
        else
            require(c, operand, td_type_is_number(type) || kind == TD_KIND_TENSOR,
                    "bool, int, float or tensor");
        break;
    case 'l':
        if (require(c, operand, kind == TD_KIND_LIST, "a list") && !*any)
            *any = type->items[0];
        else if (kind == TD_KIND_LIST)
            require(c, operand, type->items[0] == *any, "a list of the other operands' type");
        break;
    case 'a':
        if (*any)
            expect(c, operand, *any);
        else
            *any = type;
        break;
    default: break;
    }
}

/* The registers from `first` on must be the fields of the tuple in operand `whole`. */
static void check_fields(const checker *c, uint32_t whole, uint32_t first) {
    const td_type *tuple = type_of(c, whole);
    uint32_t count = c->instruction->count - 1;
    if (!require(c, whole, tuple->kind == TD_KIND_TUPLE, "a tuple"))
        return;
    if (tuple->count != count)
        td_defect(c->verifier, c->index, "the tuple has %u fields, not %u", tuple->count, count);
    else
        for (uint32_t i = 0; i < count; i++)
            expect(c, first + i, tuple->items[i]);
}

static void check_operation(const checker *c, int arity) {
    const td_elementwise_info *operation =
        td_elementwise_describe((uint64_t)c->instruction->operands[1].value);
    if (operation->arity != arity)
        td_defect(c->verifier, c->index, "%s takes %s", operation->name,
                  arity == 1 ? "two operands: use TensorBinop" : "one operand: use TensorUnop");
}

/* The tuple in `operand` has the arguments of `kernel`, or of a native kernel if that is NULL. */
static void check_launch(const checker *c, uint32_t operand, const td_signature *kernel) {
    const td_type *tuple = type_of(c, operand);
    if (!require(c, operand, tuple->kind == TD_KIND_TUPLE || tuple->kind == TD_KIND_UNIT,
                 "a tuple or unit"))
        return;
    if (kernel && kernel->parameter_count != tuple->count) {
        td_defect(c->verifier, c->index, "%.*s() takes %u arguments, not %u",
                  td_name_clip(kernel->name), kernel->name, kernel->parameter_count, tuple->count);
        return;
    }
    if (tuple->count > TD_MAX_PARAMETERS) {
        td_defect(c->verifier, c->index, "a kernel takes at most %d arguments", TD_MAX_PARAMETERS);
        return;
    }
    for (uint32_t i = 0; i < tuple->count; i++) {
        td_kind given = tuple->items[i]->kind;
        td_kind wanted = kernel ? kernel->parameters[i].type->kind : TD_KIND_ARRAY;
        wanted = wanted == TD_KIND_ARRAY ? TD_KIND_TENSOR : wanted;
        if (given != wanted && (kernel || !td_type_is_number(tuple->items[i])))
            td_defect(c->verifier, c->index, "the kernel's argument %u is %s, but must be %s",
                      i + 1, td_kind_name(given),
                      kernel ? td_kind_name(wanted) : "bool, int, float or tensor");
    }
}

static void check_axis(const checker *c, uint32_t operand, int count) {
    int64_t axis = c->instruction->operands[operand].value;
    if (axis < 0 || axis >= count)
        td_defect(c->verifier, c->index, "there is no axis %" PRId64 " among %d", axis, count);
}

static void check_shared(const checker *c) {
    const td_type *array = type_of(c, 0);
    if (array->kind != TD_KIND_ARRAY ||
        !require(c, 1, is_list_of(type_of(c, 1), TD_KIND_INT), "list<int>"))
        return;
    size_t count =
        c->verifier->module->constants[c->instruction->operands[1].value].value.list->count;
    if (count != (size_t)array->rank)
        td_defect(c->verifier, c->index, "an array of rank %d needs as many sizes, not %zu",
                  array->rank, count);
}

/* A load, a store or an atomic: the array, the elements' registers round it, then the indices. */
static void check_access(const checker *c) {
    const td_opcode_info *info = c->instruction->info;
    uint32_t holder = info->opcode != TD_OP_ARRAY_STORE,
             first = (uint32_t)strlen(info->operands) - 1;
    const td_type *array = type_of(c, holder);
    if (array->kind != TD_KIND_ARRAY)
        return;
    for (uint32_t i = 0; i < c->instruction->count; i++) {
        td_kind kind = i < first ? td_element_kind(array->dtype) : TD_KIND_INT;
        if (i != holder)
            require(c, i, type_of(c, i)->kind == kind, td_kind_name(kind));
    }
    if (c->instruction->count - first != (uint32_t)array->rank)
        td_defect(c->verifier, c->index, "an array of rank %d needs as many indices, not %u",
                  array->rank, c->instruction->count - first);
    bool floats = info->opcode <= TD_OP_ARRAY_ATOMIC_EXCHANGE;
    if (td_opcode_is_atomic(info->opcode) &&
        (td_dtype_size(array->dtype) < 4 ||
         !td_dtype_is(array->dtype, floats ? TD_CLASS_REAL : TD_CLASS_INTEGER)))
        td_defect(c->verifier, c->index, "this atomic needs integers%s of 32 or 64 bits, not %s",
                  floats ? " or floats" : "", td_dtype_name(array->dtype));
}

static void check_kernel_instruction(const checker *c) {
    td_opcode opcode = c->instruction->info->opcode;
    if (opcode <= TD_OP_GROUP_COUNT)
        check_axis(c, 1, 3);
    else if (opcode == TD_OP_SHARED_ARRAY)
        check_shared(c);
    else if (opcode == TD_OP_ARRAY_DIM && type_of(c, 1)->kind == TD_KIND_ARRAY)
        check_axis(c, 2, type_of(c, 1)->rank);
    else if (opcode >= TD_OP_ARRAY_LOAD)
        check_access(c);
}

/* What the letters cannot say. */
static void check_meaning(const checker *c, const td_type *any) {
    const td_type *returns = c->verifier->function->signature.returns;
    switch (c->instruction->info->opcode) {
    case TD_OP_LOAD_K: expect(c, 1, type_of(c, 0)); break;
    case TD_OP_EQ_G:
    case TD_OP_CMP_G: require(c, 1, !type_of(c, 1)->holds_tensor, "a type without tensors"); break;
    case TD_OP_RET: expect(c, 0, returns); break;
    case TD_OP_RET_V:
        if (returns->kind != TD_KIND_UNIT)
            td_defect(c->verifier, c->index, "the function must return a value");
        break;
    case TD_OP_PACK: check_fields(c, 0, 1); break;
    case TD_OP_UNPACK: check_fields(c, c->instruction->count - 1, 0); break;
    case TD_OP_CALL:
    case TD_OP_GET_F:
    case TD_OP_GET_E:
    case TD_OP_SET_E:
    case TD_OP_LEN:
    case TD_OP_CLONE: td_check_objects(c); break;
    case TD_OP_NEW_LIST:
        for (uint32_t i = 1; any && i < c->instruction->count; i++)
            expect(c, i, any);
        break;
    case TD_OP_CONCAT:
        require(c, 1, type_of(c, 1)->kind == TD_KIND_LIST || type_of(c, 1)->kind == TD_KIND_STR,
                "a list or a str");
        break;
    case TD_OP_TO_STRING:
        require(c, 1, type_of(c, 1)->kind != TD_KIND_TENSOR, "bool, int or float");
        break;
    case TD_OP_TENSOR_UNOP: check_operation(c, 1); break;
    case TD_OP_TENSOR_BINOP: check_operation(c, 2); break;
    case TD_OP_GPU_LAUNCH:
        check_launch(c, 3,
                     &c->verifier->module->functions[c->instruction->operands[0].value].signature);
        break;
    case TD_OP_GPU_LAUNCH_NATIVE: check_launch(c, 5, NULL); break;
    default:
        if (c->instruction->info->flags & TD_KERNEL_ONLY)
            check_kernel_instruction(c);
        else if (c->instruction->info->flags & TD_CONCURRENT)
            td_check_concurrent(c);
        else if (c->instruction->info->flags & TD_OBJECTS)
            td_check_objects(c);
    }
}

void td_instruction_check(td_verifier *verifier, uint32_t index) {
    checker c = {verifier, index, &verifier->function->instructions[index]};
    const td_type *any = NULL;
    bool resolved = true;
    for (uint32_t i = 0; i < c.instruction->count; i++) {
        resolved &= c.instruction->operands[i].role != TD_ROLE_INVALID;
        check_letter(&c, i, &any);
    }
    if (!resolved || !td_resolve_callee(&c))
        return;
    check_meaning(&c, any);
    td_check_families(&c);
}

/* What kernels and their helpers may contain, and the facts that follow from their code. */
#include "runtime/module/kernel.h"

#include "runtime/module/verifier.h"

static void check_registers(td_verifier *verifier) {
    const td_function *function = verifier->function;
    const td_signature *signature = &function->signature;
    bool ordinary = signature->kind == TD_FUNCTION_ORDINARY;
    for (uint32_t r = 0; r < function->register_count; r++) {
        td_kind kind = function->registers[r]->kind;
        if (ordinary ? kind == TD_KIND_ARRAY : kind > TD_KIND_STR && kind != TD_KIND_ARRAY)
            td_defect(verifier, TD_NO_INSTRUCTION, "register %u is of type %s, which %s can have",
                      r, td_kind_name(kind), ordinary ? "only a kernel" : "no kernel");
        else if (!ordinary && r < signature->parameter_count &&
                 (kind == TD_KIND_STR ||
                  (kind == TD_KIND_UNIT && signature->kind == TD_FUNCTION_KERNEL)))
            td_defect(verifier, TD_NO_INSTRUCTION,
                      "the parameter %.*s must be a bool, an int, a float or an array",
                      td_name_clip(signature->parameters[r].name), signature->parameters[r].name);
    }
}

static void check_result(td_verifier *verifier) {
    const td_signature *signature = &verifier->function->signature;
    td_kind kind = signature->returns->kind;
    if (signature->kind == TD_FUNCTION_KERNEL && kind != TD_KIND_UNIT)
        td_defect(verifier, TD_NO_INSTRUCTION, "a kernel returns nothing: store into an array");
    else if (signature->kind == TD_FUNCTION_DEVICE && kind > TD_KIND_FLOAT)
        td_defect(verifier, TD_NO_INSTRUCTION,
                  "a device function returns nothing, or one bool, int or float");
    else if (kind == TD_KIND_ARRAY)
        td_defect(verifier, TD_NO_INSTRUCTION, "a function cannot return an array");
}

static void check_callee(td_verifier *verifier, uint32_t index, const td_operand *operand) {
    const td_signature *caller = &verifier->function->signature;
    const td_signature *callee = &verifier->module->functions[operand->value].signature;
    const char *problem = NULL;
    td_opcode opcode = verifier->function->instructions[index].info->opcode;
    if (opcode == TD_OP_GPU_LAUNCH)
        problem = callee->kind == TD_FUNCTION_KERNEL ? NULL : "is not a kernel";
    else if (callee->generates != (opcode == TD_OP_GEN_CREATE))
        problem = callee->generates ? "is a generator, which GenCreate runs" : "is not a generator";
    else if (callee->kind == TD_FUNCTION_KERNEL)
        problem = "is a kernel, which is launched and never called";
    else if (caller->kind == TD_FUNCTION_ORDINARY)
        problem = callee->kind == caller->kind ? NULL : "is a device function, for kernels alone";
    else if (callee->kind == TD_FUNCTION_ORDINARY)
        problem = "is not a device function, so no kernel can call it";
    else if (callee->precision != caller->precision)
        problem = "has another precision than its caller";
    if (problem)
        td_defect(verifier, index, "%.*s() %s", td_name_clip(callee->name), callee->name, problem);
}

static bool suits_kernel(const td_verifier *verifier, const td_instruction *instruction) {
    td_opcode opcode = instruction->info->opcode;
    if (instruction->info->flags & (TD_HOSTED | TD_NOT_IN_KERNEL | TD_OBJECTS))
        return false;
    for (uint32_t k = 0; k < instruction->count; k++) {
        const td_operand *operand = &instruction->operands[k];
        const td_type *type = td_operand_type(verifier->module, verifier->function, operand);
        if (type && type->kind == TD_KIND_STR && opcode != TD_OP_LOAD_K && opcode != TD_OP_ASSERT &&
            opcode != TD_OP_PANIC)
            return false;
    }
    return true;
}

/* `placed` says which array registers have their memory already. */
static void check_instruction(td_verifier *verifier, uint32_t index, bool *placed) {
    const td_function *function = verifier->function;
    const td_instruction *instruction = &function->instructions[index];
    bool ordinary = function->signature.kind == TD_FUNCTION_ORDINARY;
    bool shares = instruction->info->opcode == TD_OP_SHARED_ARRAY;
    if (ordinary && instruction->info->flags & TD_KERNEL_ONLY)
        td_defect(verifier, index, "this instruction is only for kernels");
    else if (!ordinary && !suits_kernel(verifier, instruction))
        td_defect(verifier, index, "a kernel cannot use this instruction");
    else if (shares && function->signature.kind != TD_FUNCTION_KERNEL)
        td_defect(verifier, index, "only a kernel can make a shared array: pass it to the helper");
    for (uint32_t k = 0; k < instruction->count; k++) {
        const td_operand *operand = &instruction->operands[k];
        if (operand->letter == 'p' && operand->role != TD_ROLE_INVALID)
            check_callee(verifier, index, operand);
        if (ordinary || operand->role != TD_ROLE_WRITE ||
            function->registers[operand->value]->kind != TD_KIND_ARRAY)
            continue;
        if (!shares || placed[operand->value] ||
            operand->value < function->signature.parameter_count)
            td_defect(verifier, index,
                      "an array register is a parameter, or is written by one SharedArray alone");
        placed[operand->value] = true;
    }
}

td_status td_function_check_kind(td_verifier *verifier, td_error *error) {
    bool *placed = td_new(bool, verifier->function->register_count);
    if (!placed)
        return td_out_of_memory(error);
    check_registers(verifier);
    check_result(verifier);
    for (uint32_t i = 0; i < verifier->function->instruction_count; i++)
        check_instruction(verifier, i, placed);
    td_free(placed);
    return TD_OK;
}

/* One function whose facts are being gathered. */
typedef struct survey {
    td_verifier *verifier;
    const struct survey *caller;
    td_function *function;
    uint32_t level; /* 1 if it has no caller */
    td_kernel_facts *facts;
    uint8_t *uses;
    td_shared_array *shared;
} survey;

static td_status gather(td_verifier *verifier, const survey *caller, td_function *function,
                        td_error *error);

static void add_shared(survey *s, uint32_t index) {
    const td_operand *operands = s->function->instructions[index].operands;
    const td_type *type = s->function->registers[operands[0].value];
    const td_list *sizes = s->verifier->module->constants[operands[1].value].value.list;
    td_shared_array *array = &s->shared[s->facts->shared_count++];
    *array = (td_shared_array){(uint32_t)operands[0].value, .offset = s->facts->shared_bytes};
    for (int axis = 0; axis < type->rank; axis++)
        array->shape[axis] = sizes->items[axis].i;
    if (!td_shape_bytes(type->dtype, type->rank, array->shape, &array->bytes) || !array->bytes)
        td_defect(s->verifier, index, "a shared array cannot have the shape %s",
                  td_shape_spell(type->rank, array->shape).text);
    else if (array->offset + array->bytes > TD_MAX_SHARED_BYTES)
        td_defect(s->verifier, index, "shared_bytes is %zu, over the limit of %d",
                  array->offset + array->bytes, TD_MAX_SHARED_BYTES);
    else
        s->facts->shared_bytes += TD_ROUND_UP(array->bytes, 8);
}

static td_status add_call(survey *s, uint32_t index, td_error *error) {
    const td_instruction *call = &s->function->instructions[index];
    td_function *callee = &s->verifier->module->functions[call->operands[1].value];
    for (const survey *active = s; active; active = active->caller) {
        if (active->function == callee) {
            td_defect(s->verifier, index, "this call is recursive, which a kernel's cannot be");
            return TD_OK;
        }
    }
    if (!callee->kernel && s->level < TD_MAX_HELPER_DEPTH)
        TD_TRY(gather(s->verifier, s, callee, error));
    s->verifier->function = s->function;
    const td_kernel_facts *inner = callee->kernel;
    if (!inner || inner->depth >= TD_MAX_HELPER_DEPTH) {
        td_defect(s->verifier, index, "helper_depth is over the limit of %d", TD_MAX_HELPER_DEPTH);
        return TD_OK;
    }
    td_kernel_facts *facts = s->facts;
    facts->sees_groups |= inner->sees_groups;
    facts->has_barriers |= inner->has_barriers;
    facts->has_loops |= inner->has_loops;
    facts->inlined_instructions += inner->inlined_instructions;
    facts->depth = TD_MAX(facts->depth, inner->depth + 1);
    facts->nested_registers =
        TD_MAX(facts->nested_registers, s->function->register_count + inner->nested_registers);
    for (uint32_t k = 2; k < call->count; k++)
        s->uses[call->operands[k].value] |= inner->uses[k - 2];
    return TD_OK;
}

static td_status add_instruction(survey *s, uint32_t index, td_error *error) {
    const td_instruction *instruction = &s->function->instructions[index];
    td_opcode opcode = instruction->info->opcode;
    s->facts->inlined_instructions++;
    s->facts->has_barriers |= opcode == TD_OP_BARRIER;
    switch (opcode) {
    case TD_OP_CALL: return add_call(s, index, error);
    case TD_OP_ARRAY_LOAD: s->uses[instruction->operands[1].value] |= TD_ARRAY_READ; break;
    case TD_OP_ARRAY_STORE: s->uses[instruction->operands[0].value] |= TD_ARRAY_WRITTEN; break;
    case TD_OP_SHARED_ARRAY: add_shared(s, index); __attribute__((fallthrough));
    case TD_OP_BARRIER:
    case TD_OP_LOCAL_ID:
    case TD_OP_GROUP_ID:
    case TD_OP_GROUP_SIZE:
    case TD_OP_GROUP_COUNT: s->facts->sees_groups = true; break;
    default:
        if (td_opcode_is_atomic(opcode))
            s->uses[instruction->operands[1].value] |=
                TD_ARRAY_READ | TD_ARRAY_WRITTEN | TD_ARRAY_ATOMIC;
    }
    return TD_OK;
}

/* A function past a limit counts as empty, so that its callers are not reported too. */
static td_status add_code(survey *s, td_error *error) {
    td_kernel_facts *facts = s->facts;
    for (uint32_t b = 0; b < s->function->block_count; b++) {
        const td_basic_block *block = &s->function->blocks[b];
        for (uint32_t i = block->first; block->reachable && i < block->end; i++) {
            TD_TRY(add_instruction(s, i, error));
            if (facts->inlined_instructions > TD_MAX_INLINED_INSTRUCTIONS)
                td_defect(s->verifier, i, "inlined_instructions is over the limit of %d",
                          TD_MAX_INLINED_INSTRUCTIONS);
            else if (facts->nested_registers > TD_MAX_NESTED_REGISTERS)
                td_defect(s->verifier, i, "nested_registers is %u, over the limit of %d",
                          facts->nested_registers, TD_MAX_NESTED_REGISTERS);
            else
                continue;
            facts->inlined_instructions = facts->nested_registers = 0;
            return TD_OK;
        }
    }
    return td_kernel_find_loops(s->verifier, facts, error);
}

static td_status gather(td_verifier *verifier, const survey *caller, td_function *function,
                        td_error *error) {
    td_arena *arena = &verifier->module->arena;
    size_t shared_count = 0;
    for (uint32_t i = 0; i < function->instruction_count; i++)
        shared_count += function->instructions[i].info->opcode == TD_OP_SHARED_ARRAY;
    survey s = {verifier,
                caller,
                function,
                caller ? caller->level + 1 : 1,
                td_arena_new(arena, td_kernel_facts, 1),
                td_arena_new(arena, uint8_t, function->register_count),
                td_arena_new(arena, td_shared_array, shared_count)};
    if (!s.facts || !s.uses || !s.shared)
        return td_out_of_memory(error);
    *s.facts = (td_kernel_facts){s.uses, .depth = 1, .nested_registers = function->register_count,
                                 .shared = s.shared};
    function->kernel = s.facts;
    verifier->function = function;
    return add_code(&s, error);
}

td_status td_kernels_analyse(td_verifier *verifier, td_error *error) {
    td_module *module = verifier->module;
    for (uint32_t f = 0; f < module->function_count && verifier->steps_left >= 0; f++)
        if (module->functions[f].signature.kind != TD_FUNCTION_ORDINARY &&
            !module->functions[f].kernel)
            TD_TRY(gather(verifier, NULL, &module->functions[f], error));
    if (!verifier->defect_count && verifier->steps_left >= 0)
        TD_TRY(td_kernels_check_barriers(verifier, error));
    if (verifier->steps_left < 0)
        td_defect(verifier, TD_NO_INSTRUCTION,
                  "flow_steps is over its limit: make the control flow simpler");
    return TD_OK;
}

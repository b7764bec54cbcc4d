/* Verified instructions to steps: fusing neighbours, and releasing tensors after their last use. */
#include "runtime/vm/array.h"
#include "runtime/vm/selection.h"

/* A jump whose distance is filled in once every block has its place. */
typedef struct pending_jump {
    uint32_t step, target, units;
    const td_register_list *dying;
} pending_jump;

typedef struct translator {
    td_module *module;
    const td_function *function;
    TD_VECTOR(td_step) steps;
    TD_VECTOR(td_step_origin) origins;
    TD_VECTOR(pending_jump) jumps;
    const td_basic_block *block;
    td_step_origin origin; /* of the steps being emitted */
    uint32_t units;        /* of the code up to and including the instructions being translated */
    bool failed;
} translator;

static void emit(translator *t, td_step step) {
    if (!td_vector_push(&t->steps, step) || !td_vector_push(&t->origins, t->origin))
        t->failed = true;
    t->origin.units_before = t->units;
}

static void emit_jump(translator *t, td_step step) {
    pending_jump jump = {(uint32_t)t->steps.count, t->block->next[TD_EDGE_JUMP], t->units,
                         t->block->dying[TD_EDGE_JUMP]};
    t->failed |= !td_vector_push(&t->jumps, jump);
    emit(t, step);
}

static void emit_releases(translator *t, const td_register_list *list) {
    for (; list; list = list->next)
        emit(t, (td_step){TD_STEP_RELEASE, (uint16_t)list->index});
}

static uint16_t reg(const td_instruction *instruction, uint32_t operand) {
    return operand < instruction->count && td_operand_is_register(&instruction->operands[operand])
               ? (uint16_t)instruction->operands[operand].value
               : 0;
}

static const td_type *type_of(const translator *t, const td_instruction *instruction,
                              uint32_t operand) {
    return t->function->registers[reg(instruction, operand)];
}

/* Counts an instruction's cost, and names it as the source of the next steps. */
static void take(translator *t, const td_instruction *instruction) {
    t->origin.instruction = (uint32_t)(instruction - t->function->instructions);
    t->units += instruction->info->cost;
    if (strpbrk(instruction->info->operands, "*&"))
        t->units += instruction->count + 1 - (uint32_t)strlen(instruction->info->operands);
}

/* The next instruction of the same block, or NULL. */
static const td_instruction *following(const translator *t, const td_instruction *instruction) {
    return instruction + 1 < t->function->instructions + t->block->end ? instruction + 1 : NULL;
}

/* True if `operand` is the final read of the register that `source` writes. */
static bool consumes(const td_operand *operand, const td_instruction *source) {
    return operand->role == TD_ROLE_READ && operand->last && operand->value == reg(source, 0);
}

static bool in_single_precision(const translator *t) {
    return t->function->kernel && t->function->signature.precision == TD_FLOAT32;
}

/* A kernel's strs count too: it only borrows them from the module. */
static bool loads_plain_value(const translator *t, const td_instruction *instruction,
                              td_value *out) {
    switch (instruction->info->opcode) {
    case TD_OP_LOAD_I:
    case TD_OP_LOAD_SMALL_I:
    case TD_OP_LOAD_F: out->i = instruction->operands[1].value; return true;
    case TD_OP_LOAD_TRUE: out->i = 1; return true;
    case TD_OP_LOAD_FALSE:
    case TD_OP_LOAD_UNIT: out->i = 0; return true;
    case TD_OP_LOAD_K:
        *out = t->module->constants[instruction->operands[1].value].value;
        return td_type_is_number(type_of(t, instruction, 0)) || t->function->kernel;
    default: return false;
    }
}

static bool loads_number(const translator *t, const td_instruction *instruction, td_value *out) {
    if (!loads_plain_value(t, instruction, out))
        return false;
    if (in_single_precision(t) && type_of(t, instruction, 0)->kind == TD_KIND_FLOAT)
        out->f = td_round_single(out->f);
    return true;
}

/* The step that does the work of `kind` in the function's precision. In a kernel, none traps on a
 * float. */
static td_step_kind precise_form(const translator *t, td_step_kind kind) {
    if (t->function->kernel && kind == TD_STEP_K_DIV_F)
        return TD_STEP_GENERAL;
    if (!in_single_precision(t))
        return t->function->kernel && kind == TD_STEP_DIV_F ? TD_STEP_DIV_DOUBLE : kind;
    switch (kind) {
    case TD_STEP_ADD_F: return TD_STEP_ADD_SINGLE;
    case TD_STEP_SUB_F: return TD_STEP_SUB_SINGLE;
    case TD_STEP_MUL_F: return TD_STEP_MUL_SINGLE;
    case TD_STEP_DIV_F: return TD_STEP_DIV_SINGLE;
    case TD_STEP_ADD_F_K: return TD_STEP_ADD_SINGLE_K;
    case TD_STEP_SUB_F_K: return TD_STEP_SUB_SINGLE_K;
    case TD_STEP_MUL_F_K: return TD_STEP_MUL_SINGLE_K;
    case TD_STEP_DIV_F_K: return TD_STEP_DIV_SINGLE_K;
    case TD_STEP_SQRT: return TD_STEP_SQRT_SINGLE;
    case TD_STEP_CVT_IF: return TD_STEP_CVT_SINGLE;
    case TD_STEP_RATIO_I: return TD_STEP_GENERAL;
    default: return kind;
    }
}

/* The step for `b op k`, or for `k op b` if `swapped`. It may change k. */
static td_step_kind immediate_form(td_opcode opcode, bool swapped, td_value *k) {
    switch (opcode) {
    case TD_OP_ADD_I: return TD_STEP_ADD_I_K;
    case TD_OP_MUL_I: return TD_STEP_MUL_I_K;
    case TD_OP_BAND: return TD_STEP_BAND_K;
    case TD_OP_ADD_F: return TD_STEP_ADD_F_K;
    case TD_OP_MUL_F: return TD_STEP_MUL_F_K;
    case TD_OP_SUB_F: return swapped ? TD_STEP_GENERAL : TD_STEP_SUB_F_K;
    case TD_OP_DIV_F: return swapped ? TD_STEP_K_DIV_F : k->f ? TD_STEP_DIV_F_K : TD_STEP_GENERAL;
    case TD_OP_SHR: return !swapped && k->i >= 0 && k->i < 64 ? TD_STEP_SHR_K : TD_STEP_GENERAL;
    case TD_OP_SUB_I:
        if (swapped || k->i == INT64_MIN)
            return TD_STEP_GENERAL;
        k->i = -k->i;
        return TD_STEP_ADD_I_K;
    case TD_OP_DIV_I:
    case TD_OP_MOD_I:
        if (swapped || k->i <= 0)
            return TD_STEP_GENERAL;
        if (k->i & (k->i - 1))
            return opcode == TD_OP_DIV_I ? TD_STEP_DIV_I_K : TD_STEP_MOD_I_K;
        k->i = opcode == TD_OP_DIV_I ? __builtin_ctzll((uint64_t)k->i) : k->i - 1;
        return opcode == TD_OP_DIV_I ? TD_STEP_SHR_K : TD_STEP_BAND_K;
    default: return TD_STEP_GENERAL;
    }
}

/* In the order of the comparing opcodes and steps. */
typedef enum relation { EQ, NE, LT, LE, GT, GE } relation;

/* A conditional jump on two registers: one instruction, or a comparison and the jump on it. */
typedef struct branch {
    const td_operand *left, *right;
    relation holds;
    bool floats, negated;
    const td_instruction *jump;
} branch;

static bool match_branch(const translator *t, const td_instruction *first, branch *out) {
    td_opcode opcode = first->info->opcode;
    const td_operand *operands = first->operands;
    if (opcode >= TD_OP_JMP_EQ && opcode <= TD_OP_JMP_GE) {
        *out = (branch){&operands[0], &operands[1], opcode - TD_OP_JMP_EQ, .jump = first};
        return true;
    }
    const td_instruction *jump = following(t, first);
    if (opcode < TD_OP_EQ_I || opcode > TD_OP_GE_F || !jump ||
        (jump->info->opcode != TD_OP_JMP_IF && jump->info->opcode != TD_OP_JMP_NOT) ||
        !consumes(&jump->operands[0], first))
        return false;
    bool floats = opcode >= TD_OP_EQ_F;
    *out = (branch){&operands[1],
                    &operands[2],
                    opcode - (floats ? TD_OP_EQ_F : TD_OP_EQ_I),
                    floats,
                    jump->info->opcode == TD_OP_JMP_NOT,
                    jump};
    /* With a NaN, "not less" is not "greater or equal". */
    if (out->negated && (!floats || out->holds <= NE)) {
        out->holds = (relation[]){NE, EQ, GE, GT, LE, LT}[out->holds];
        out->negated = false;
    }
    return true;
}

static td_step branch_step(const branch *b) {
    bool mirrored = b->floats && b->holds >= GT;
    td_step step = {.a = (uint16_t)(mirrored ? b->right : b->left)->value,
                    .b = (uint16_t)(mirrored ? b->left : b->right)->value};
    relation holds = mirrored ? b->holds - (GT - LT) : b->holds;
    step.kind = b->negated  ? TD_STEP_JMP_NOT_LT_F + (holds - LT)
                : b->floats ? TD_STEP_JMP_EQ_F + holds
                            : TD_STEP_JMP_EQ + holds;
    return step;
}

/* Emits one step for the instructions from `first` to the end of a branch, if it can. */
static bool fuse_branch(translator *t, const td_instruction *first) {
    const td_instruction *next = following(t, first);
    branch b;
    td_value k;
    td_step step;
    if (match_branch(t, first, &b)) {
        step = branch_step(&b);
    } else {
        if (!next || !match_branch(t, next, &b) || b.floats || b.left->value == b.right->value)
            return false;
        step = branch_step(&b);
        if (loads_number(t, first, &k) && consumes(b.right, first) && k.i == (int32_t)k.i) {
            step.kind = TD_STEP_JMP_EQ_K + b.holds;
            step.small = (int32_t)k.i;
        } else if (first->info->opcode == TD_OP_INC && reg(first, 0) == reg(first, 1) &&
                   step.a == reg(first, 0) && (b.holds == LT || b.holds == LE)) {
            step.kind = TD_STEP_INC_JMP_LT + (b.holds - LT);
        } else {
            return false;
        }
    }
    /* Backwards, to name the first as the source: only an increment can trap. */
    for (const td_instruction *each = b.jump + 1; each > first;)
        take(t, --each);
    emit_jump(t, step);
    return true;
}

/* Emits one step for a load and the arithmetic that uses it up, if it can. */
static bool fuse_immediate(translator *t, const td_instruction *load) {
    const td_instruction *next = following(t, load);
    td_value k;
    if (!next || next->count != 3 || !loads_number(t, load, &k) || reg(next, 1) == reg(next, 2))
        return false;
    bool swapped = consumes(&next->operands[1], load);
    if (!swapped && !consumes(&next->operands[2], load))
        return false;
    td_step_kind kind = precise_form(t, immediate_form(next->info->opcode, swapped, &k));
    if (kind == TD_STEP_GENERAL)
        return false;
    take(t, load);
    take(t, next);
    emit(t, (td_step){kind, reg(next, 0), .b = reg(next, swapped ? 2 : 1), .k = k});
    return true;
}

static uint16_t next_frame(const translator *t) {
    return (uint16_t)(t->function->register_count + TD_FRAME_SLOTS);
}

/* Arguments go straight into the callee's registers, which follow the caller's. They are the
 * operands from `first` on, less the first `skipped` of those. */
static void emit_arguments(translator *t, const td_instruction *call, uint32_t first,
                           uint32_t skipped, bool indirect) {
    for (uint32_t i = first + skipped; i < call->count; i++) {
        td_step step = {TD_STEP_MOV, (uint16_t)(next_frame(t) + i - first), .b = reg(call, i)};
        /* What is called must still be there after it has been passed to itself. */
        bool moved = call->operands[i].last && !(indirect && step.b == reg(call, 1));
        if (td_type_is_object(type_of(t, call, i)))
            step.kind = moved ? TD_STEP_MOVE_ARGUMENT : TD_STEP_COPY_ARGUMENT;
        emit(t, step);
    }
}

/* GENERAL if the instruction is no call that returns here. */
static td_step_kind call_step(td_opcode opcode) {
    switch (opcode) {
    case TD_OP_CALL:
    case TD_OP_CALL_G:
    case TD_OP_CALL_M: return TD_STEP_CALL;
    case TD_OP_CALL_CLOSURE:
    case TD_OP_CALL_R: return TD_STEP_CALL_CLOSURE;
    case TD_OP_CALL_V:
    case TD_OP_CALL_C: return TD_STEP_CALL_METHOD;
    default: return TD_STEP_GENERAL;
    }
}

static void emit_call(translator *t, const td_instruction *call) {
    uint16_t frame = next_frame(t);
    bool object = td_type_is_object(type_of(t, call, 0)), skips = true;
    td_step step = {call_step(call->info->opcode), object ? frame : reg(call, 0), .b = frame,
                    .c = reg(call, 1)};
    if (step.kind == TD_STEP_CALL) {
        skips = call->count > 2 && !td_type_is_object(type_of(t, call, 2));
        step.c = skips ? reg(call, 2) : frame;
        step.to = (int32_t)call->callee;
    } else if (step.kind == TD_STEP_CALL_CLOSURE) {
        skips = false;
        step.to = (int32_t)type_of(t, call, 1)->count - 1;
    } else {
        step.to = (int32_t)call->operands[2].value;
    }
    if (call->info->opcode == TD_OP_CALL_R) {
        t->units += (uint32_t)step.to;
        emit(t, (td_step){TD_STEP_SPREAD, frame, .b = reg(call, 2)});
    } else {
        emit_arguments(t, call, 2, skips, step.kind != TD_STEP_CALL);
    }
    step.cost = (int32_t)t->units;
    emit(t, step);
    if (object)
        emit(t, (td_step){TD_STEP_RECEIVE, reg(call, 0), .b = frame});
}

static void emit_tail_call(translator *t, const td_instruction *call) {
    emit_arguments(t, call, 1, 0, false);
    emit(t, (td_step){TD_STEP_TAIL_CALL, .b = next_frame(t), .to = (int32_t)call->callee,
                      .cost = (int32_t)t->units});
}

static void emit_return(translator *t, const td_instruction *instruction, bool has_objects) {
    /* Unit has no register to come from, so it uses the slot past the last. */
    uint16_t spare = (uint16_t)t->function->register_count;
    td_step step = {has_objects ? TD_STEP_LEAVE : TD_STEP_RETURN, reg(instruction, 0),
                    .cost = (int32_t)t->units};
    if (!instruction->count)
        emit(t, (td_step){TD_STEP_LOAD, step.a = spare});
    else
        step.b = td_type_is_object(type_of(t, instruction, 0));
    emit(t, step);
}

static td_step_kind same_step(td_opcode opcode) {
    switch (opcode) {
#define STEP(name)
#define SAME(name)                                                                                 \
    case TD_OP_##name:                                                                             \
        return TD_STEP_##name;
#include "runtime/vm/steps.def"
#undef SAME
#undef STEP
    case TD_OP_CVT_BI: return TD_STEP_MOV;
    case TD_OP_AND: return TD_STEP_BAND;
    case TD_OP_OR: return TD_STEP_BOR;
    case TD_OP_XOR: return TD_STEP_BXOR;
    default: return TD_STEP_GENERAL;
    }
}

static td_step choose_step(translator *t, const td_instruction *in) {
    td_opcode opcode = in->info->opcode;
    td_step step = {precise_form(t, same_step(opcode)), reg(in, 0), .b = reg(in, 1),
                    .c = reg(in, 2), .instruction = in};
    td_value k;
    if (td_is_object_instruction(t->function, in)) {
        t->failed |= !td_select_object_step(&t->module->arena, t->function, in, &step);
        return step;
    }
    if (loads_number(t, in, &k))
        return (td_step){TD_STEP_LOAD, step.a, .k = k};
    switch (opcode) {
    case TD_OP_INC:
    case TD_OP_DEC:
        return (td_step){TD_STEP_ADD_I_K, step.a, .b = step.b, .k.i = opcode == TD_OP_INC ? 1 : -1};
    case TD_OP_MOV:
        if (td_type_is_object(type_of(t, in, 0)))
            step.kind = in->operands[1].last ? TD_STEP_MOVE_OBJECT : TD_STEP_COPY_OBJECT;
        break;
    case TD_OP_GET_E:
        if (td_type_is_object(type_of(t, in, 0)))
            step.kind = TD_STEP_GET_OBJECT;
        break;
    case TD_OP_GET_F:
        step.c = (uint16_t)in->operands[2].value;
        if (!td_type_is_object(type_of(t, in, 0)))
            step.kind = TD_STEP_GET_FIELD;
        break;
    case TD_OP_SET_E:
        if (td_type_is_object(type_of(t, in, 2)))
            step.kind = TD_STEP_SET_OBJECT;
        break;
    case TD_OP_LIST_PUSH:
    case TD_OP_LIST_POP:
        if (td_type_is_object(type_of(t, in, opcode == TD_OP_LIST_PUSH)))
            step.kind = TD_STEP_GENERAL;
        break;
    case TD_OP_LEN:
        if (type_of(t, in, 1)->kind == TD_KIND_STR)
            step.kind = TD_STEP_GENERAL;
        break;
    default: break;
    }
    return step;
}

static void emit_access(translator *t, const td_instruction *in) {
    bool loads = in->info->opcode == TD_OP_ARRAY_LOAD;
    const td_type *array = type_of(t, in, loads);
    if (array->rank < 1 || array->rank > 3) {
        emit(t, choose_step(t, in));
        return;
    }
    emit(t, (td_step){(loads ? TD_STEP_READ_1 : TD_STEP_WRITE_1) + array->rank - 1, reg(in, !loads),
                      .b = reg(in, loads), .c = reg(in, 2), .indices = {reg(in, 3), reg(in, 4)}});
    if (loads && array->dtype == TD_FLOAT64 && in_single_precision(t))
        emit(t, (td_step){TD_STEP_ROUND_SINGLE, reg(in, 0)});
}

/* SharedArray has no step, as its register is set before the item starts. */
static void emit_kernel_instruction(translator *t, const td_instruction *in) {
    td_opcode opcode = in->info->opcode;
    if (opcode <= TD_OP_GROUP_COUNT)
        emit(t, (td_step){TD_STEP_ID, reg(in, 0), .b = opcode - TD_OP_GLOBAL_ID,
                          .c = (uint16_t)in->operands[1].value});
    else if (opcode == TD_OP_ARRAY_DIM)
        emit(t, (td_step){TD_STEP_DIM, reg(in, 0), .b = reg(in, 1),
                          .c = (uint16_t)in->operands[2].value});
    else if (opcode == TD_OP_ARRAY_LOAD || opcode == TD_OP_ARRAY_STORE)
        emit_access(t, in);
    else if (opcode != TD_OP_SHARED_ARRAY)
        emit(t, choose_step(t, in));
}

static bool writes(const td_instruction *in, uint16_t number) {
    for (uint32_t i = 0; i < in->count && in->operands[i].role == TD_ROLE_WRITE; i++)
        if (reg(in, i) == number)
            return true;
    return false;
}

/* A register that the instruction both reads and writes lost its old value in the write. */
static void release_dead(translator *t, const td_instruction *in) {
    bool moved = in->info->opcode == TD_OP_CALL || in->info->opcode == TD_OP_MOV;
    for (uint32_t i = 0; i < in->count; i++) {
        const td_operand *operand = &in->operands[i];
        if (!operand->last || !type_of(t, in, i)->holds_tensor)
            continue;
        if (operand->role == TD_ROLE_WRITE || !(moved || writes(in, reg(in, i))))
            emit(t, (td_step){TD_STEP_RELEASE, reg(in, i)});
    }
}

static void translate_block(translator *t, bool has_objects) {
    for (uint32_t i = t->block->first; i < t->block->end; i++) {
        const td_instruction *in = &t->function->instructions[i];
        td_opcode opcode = in->info->opcode;
        if (fuse_branch(t, in))
            break;
        if (fuse_immediate(t, in)) {
            i++;
            continue;
        }
        take(t, in);
        if (opcode == TD_OP_RET || opcode == TD_OP_RET_V) {
            emit_return(t, in, has_objects);
            break;
        }
        if (opcode == TD_OP_TAIL_CALL) {
            emit_tail_call(t, in);
            break;
        }
        if (opcode == TD_OP_TRY_BEGIN || opcode == TD_OP_TRY_END || opcode == TD_OP_SPEC)
            continue;
        if (call_step(opcode) != TD_STEP_GENERAL)
            emit_call(t, in);
        else if (in->info->flags & TD_KERNEL_ONLY)
            emit_kernel_instruction(t, in);
        else if (td_instruction_target(in))
            emit_jump(t, choose_step(t, in));
        else if (opcode != TD_OP_NOP)
            emit(t, choose_step(t, in));
        release_dead(t, in);
    }
    t->origin.units_before = t->units;
    /* A Switch counts on its Cases being one step apart. */
    const td_instruction *next = &t->function->instructions[t->block->end];
    if (t->block->next[TD_EDGE_FALL] != TD_NO_BLOCK && next->info->opcode != TD_OP_CASE)
        emit_releases(t, t->block->dying[TD_EDGE_FALL]);
}

static void aim(translator *t, size_t from, size_t to, int64_t cost) {
    if (t->failed)
        return;
    t->steps.items[from].to = (int32_t)(((int64_t)to - (int64_t)from) * (int64_t)sizeof(td_step));
    t->steps.items[from].cost = (int32_t)cost;
}

/* A jump on which tensors die goes by way of their releases, placed after the function. */
static void link_jumps(translator *t, const td_block_start *starts) {
    for (size_t i = 0; i < t->jumps.count; i++) {
        const pending_jump *jump = &t->jumps.items[i];
        td_block_start target = starts[jump->target];
        size_t landing = jump->dying ? t->steps.count : target.step;
        aim(t, jump->step, landing, (int64_t)jump->units - target.units);
        if (!jump->dying)
            continue;
        t->units = target.units;
        t->origin = (td_step_origin){t->function->blocks[jump->target].first, target.units};
        emit_releases(t, jump->dying);
        emit(t, (td_step){TD_STEP_JMP});
        aim(t, t->steps.count - 1, target.step, 0);
    }
}

/* The second of a pair stays as it is, so a jump may land on it and a trap can name it. */
static void pair_steps(td_step *steps, size_t count) {
    static const struct {
        td_step_kind first, second, both;
    } pairs[] = {{TD_STEP_MUL_I, TD_STEP_ADD_I, TD_STEP_MUL_ADD_I},
                 {TD_STEP_MUL_F, TD_STEP_ADD_F, TD_STEP_MUL_ADD_F},
                 {TD_STEP_MUL_F, TD_STEP_SUB_F, TD_STEP_MUL_SUB_F},
                 {TD_STEP_GET_E, TD_STEP_GET_E, TD_STEP_GET_GET}};
    for (size_t i = 1; i < count; i++)
        for (size_t p = 0; p < TD_COUNT_OF(pairs); p++)
            if (steps[i - 1].kind == pairs[p].first && steps[i].kind == pairs[p].second)
                steps[i - 1].kind = pairs[p].both;
}

static bool list_objects(td_arena *arena, const td_function *function, td_routine *routine) {
    uint16_t *objects = td_arena_new(arena, uint16_t, function->register_count);
    for (uint32_t r = 0; objects && r < function->register_count; r++) {
        if (td_type_is_object(function->registers[r]) && !function->kernel) {
            objects[routine->object_count++] = (uint16_t)r;
            routine->object_parameter_count += r < function->signature.parameter_count;
        }
    }
    routine->objects = objects;
    return objects != NULL;
}

static bool translate(translator *t, td_arena *arena, td_routine *routine) {
    const td_function *function = t->function;
    *routine = (td_routine){.register_count = function->register_count, .function = function};
    if (!list_objects(arena, function, routine))
        return false;
    td_block_start *starts = td_arena_new(arena, td_block_start, function->block_count);
    routine->starts = starts;
    if (!starts)
        return false;
    emit_releases(t, function->unread);
    for (uint32_t b = 0; b < function->block_count; b++) {
        t->block = &function->blocks[b];
        starts[b] = (td_block_start){(uint32_t)t->steps.count, t->units};
        if (t->block->reachable)
            translate_block(t, routine->object_count > 0);
    }
    /* Never reached. Its origin says what the step before it costs. */
    emit(t, (td_step){TD_STEP_FINISH});
    link_jumps(t, starts);
    if (t->failed)
        return false;
    pair_steps(t->steps.items, t->steps.count);
    routine->steps = td_arena_copy(arena, t->steps.items, t->steps.count, sizeof(td_step));
    routine->origins =
        td_arena_copy(arena, t->origins.items, t->steps.count, sizeof(td_step_origin));
    return routine->steps && routine->origins;
}

td_status td_module_translate(td_module *module, td_error *error) {
    module->routines = td_arena_new(&module->arena, td_routine, module->function_count);
    bool done = module->routines != NULL;
    for (uint32_t f = 0; done && f < module->function_count; f++) {
        if (module->functions[f].type_parameter_count)
            continue;
        translator t = {module, &module->functions[f]};
        done = translate(&t, &module->arena, &module->routines[f]);
        td_free(t.steps.items);
        td_free(t.origins.items);
        td_free(t.jumps.items);
    }
    return done ? TD_OK : td_out_of_memory(error);
}

/* Choosing the steps for instructions on objects. Those without a fast one run as OBJECT. */
#include "runtime/vm/selection.h"

static const td_type *type_of(const td_function *function, const td_instruction *in,
                              uint32_t operand) {
    return function->registers[in->operands[operand].value];
}

bool td_is_object_instruction(const td_function *function, const td_instruction *in) {
    switch (in->info->opcode) {
    case TD_OP_GET_F: return type_of(function, in, 1)->kind != TD_KIND_TUPLE;
    case TD_OP_GET_E:
    case TD_OP_CLONE: return type_of(function, in, 1)->kind != TD_KIND_LIST;
    case TD_OP_SET_E: return type_of(function, in, 0)->kind != TD_KIND_LIST;
    default: return in->info->flags & (TD_OBJECTS | TD_CONCURRENT);
    }
}

/* The fields are the instruction's last operands. */
static bool build(td_arena *arena, const td_instruction *in, const td_type *type, td_step *step) {
    td_blueprint *blueprint =
        td_arena_allocate(arena, sizeof *blueprint + type->count * sizeof *blueprint->fields, 1);
    if (!blueprint)
        return false;
    blueprint->type = type;
    for (uint32_t i = 0; i < type->count; i++)
        blueprint->fields[i] = (uint16_t)in->operands[in->count - type->count + i].value;
    step->kind = TD_STEP_BUILD;
    step->blueprint = blueprint;
    return true;
}

static bool make_variant(td_arena *arena, const td_instruction *in, const td_type *type,
                         td_step *step) {
    int64_t tag = in->operands[1].value;
    if (type->kind == TD_KIND_VARIANT)
        return build(arena, in, type->items[tag], step);
    if (tag && td_optional_is_boxed(type))
        return build(arena, in, type, step);
    step->kind = tag ? TD_STEP_COPY_OBJECT : TD_STEP_RELEASE;
    step->b = step->c;
    return true;
}

static td_step_kind read_case(const td_function *function, const td_instruction *in) {
    const td_type *type = type_of(function, in, 1);
    if (type->kind == TD_KIND_OPTIONAL)
        return td_optional_is_boxed(type) ? TD_STEP_OBJECT : TD_STEP_UNWRAP;
    return td_type_is_object(type_of(function, in, 0)) ? TD_STEP_GET_CASE_OBJECT : TD_STEP_GET_CASE;
}

/* `fast` if the keys are ints or strs, and no object has to be moved. */
static td_step_kind look_up(const td_type *map, td_step_kind fast) {
    td_kind key = map->items[0]->kind;
    bool simple = (key == TD_KIND_INT || key == TD_KIND_STR) &&
                  (fast == TD_STEP_HAS_KEY || !td_type_is_object(map->items[1]));
    return simple ? fast : TD_STEP_OBJECT;
}

static int64_t count_cases(const td_function *function, const td_instruction *in) {
    const td_instruction *next = in + 1;
    while (next < function->instructions + function->instruction_count &&
           next->info->opcode == TD_OP_CASE)
        next++;
    return next - in - 1;
}

static td_step_kind select_kind(const td_function *function, const td_instruction *in,
                                td_step *step) {
    switch (in->info->opcode) {
    case TD_OP_GET_F:
        step->c = (uint16_t)in->operands[2].value;
        return td_type_is_object(type_of(function, in, 0)) ? TD_STEP_GET_MEMBER_OBJECT
                                                           : TD_STEP_GET_MEMBER;
    case TD_OP_SET_F:
        step->b = (uint16_t)in->operands[1].value;
        return td_type_is_object(type_of(function, in, 2)) ? TD_STEP_SET_MEMBER_OBJECT
                                                           : TD_STEP_SET_MEMBER;
    case TD_OP_GET_TAG:
        return type_of(function, in, 1)->kind == TD_KIND_VARIANT ? TD_STEP_TAG : TD_STEP_OBJECT;
    case TD_OP_IS_VAR:
        step->c = (uint16_t)in->operands[2].value;
        return type_of(function, in, 1)->kind == TD_KIND_VARIANT ? TD_STEP_HAS_TAG : TD_STEP_OBJECT;
    case TD_OP_AS_VAR: return in->count == 3 ? read_case(function, in) : TD_STEP_OBJECT;
    case TD_OP_GET_VARIANT_DATA:
        step->c = (uint16_t)in->operands[3].value;
        return read_case(function, in);
    case TD_OP_DEREF:
        return td_type_is_object(type_of(function, in, 0)) ? TD_STEP_DEREF_OBJECT : TD_STEP_DEREF;
    case TD_OP_DEREF_MUT:
        return td_type_is_object(type_of(function, in, 1)) ? TD_STEP_OBJECT : TD_STEP_DEREF_MUT;
    case TD_OP_ADD_G:
    case TD_OP_SUB_G:
    case TD_OP_MUL_G:
        return (type_of(function, in, 0)->kind == TD_KIND_INT ? TD_STEP_ADD_I : TD_STEP_ADD_F) +
               (in->info->opcode - TD_OP_ADD_G);
    case TD_OP_MAKE_PI: return TD_STEP_COPY_OBJECT;
    case TD_OP_EQ_REF: return TD_STEP_EQ_I;
    case TD_OP_LOAD_NIL: return TD_STEP_RELEASE;
    case TD_OP_JMP_NIL:
    case TD_OP_MATCH_GUARD: return TD_STEP_JMP_NOT;
    case TD_OP_JMP_SOME: return TD_STEP_JMP_IF;
    case TD_OP_CASE: return TD_STEP_JMP;
    case TD_OP_SWITCH: step->k.i = count_cases(function, in); return TD_STEP_SWITCH;
    case TD_OP_MAP_GET: return look_up(type_of(function, in, 1), TD_STEP_FIND);
    case TD_OP_MAP_SET: return look_up(type_of(function, in, 0), TD_STEP_OVERWRITE);
    case TD_OP_MAP_CONTAINS:
    case TD_OP_SET_CONTAINS: return look_up(type_of(function, in, 1), TD_STEP_HAS_KEY);
    case TD_OP_MAP_GET_OR:
        if (look_up(type_of(function, in, 1), TD_STEP_FIND_OR) == TD_STEP_OBJECT)
            return TD_STEP_OBJECT;
        step->indices[0] = (uint16_t)in->operands[3].value;
        return TD_STEP_FIND_OR;
    default: return TD_STEP_OBJECT;
    }
}

bool td_select_object_step(td_arena *arena, const td_function *function, const td_instruction *in,
                           td_step *step) {
    if (in->info->opcode == TD_OP_NEW || in->info->opcode == TD_OP_NEW_G)
        return build(arena, in, type_of(function, in, 0), step);
    if (in->info->opcode == TD_OP_MAKE_VARIANT)
        return make_variant(arena, in, type_of(function, in, 0), step);
    step->kind = select_kind(function, in, step);
    return true;
}

/* The types that calls and the instructions on objects ask of their operands. */
#include "runtime/module/checker.h"

#include <inttypes.h>

static int64_t immediate(const checker *c, uint32_t operand) {
    return c->instruction->operands[operand].value;
}

/* The operand `whole` is of this kind, and `operand` has the type of its item number `item`. */
static void expect_item(const checker *c, uint32_t whole, td_kind kind, uint32_t operand,
                        uint32_t item) {
    const td_type *type = of_kind(c, whole, kind, td_kind_name(kind));
    if (type)
        expect(c, operand, type->items[item]);
}

/* The `count` operands from `first` on have these types. */
static void expect_all(const checker *c, uint32_t first, uint32_t count,
                       const td_type *const *types, uint32_t wanted, const char *what) {
    if (count != wanted)
        td_defect(c->verifier, c->index, "there must be %u %s, not %u", wanted, what, count);
    for (uint32_t i = 0; count == wanted && i < count; i++)
        expect(c, first + i, types[i]);
}

/* ---- Records and variants ---- */

/* The operand `value` has the type of the field whose number is the operand `field`. */
static void expect_field(const checker *c, const td_type *whole, uint32_t field, uint32_t value) {
    int64_t number = immediate(c, field);
    if (number < 0 || number >= whole->count)
        td_defect(c->verifier, c->index, "a %s of %u has no field %" PRId64,
                  td_kind_name(whole->kind), whole->count, number);
    else
        expect(c, value, whole->items[number]);
}

static bool has_cases(const checker *c, uint32_t operand) {
    td_kind kind = type_of(c, operand)->kind;
    return require(c, operand, kind == TD_KIND_VARIANT || kind == TD_KIND_OPTIONAL,
                   "a variant or an optional");
}

/* The fields of the case whose number follows the operand, or NULL. */
static const td_type *case_of(const checker *c, uint32_t operand) {
    static const td_type nil = {TD_KIND_OPTIONAL};
    const td_type *type = type_of(c, operand);
    int64_t tag = immediate(c, operand + 1);
    if (!has_cases(c, operand))
        return NULL;
    if (tag < 0 || tag >= (type->kind == TD_KIND_OPTIONAL ? 2 : type->count)) {
        td_defect(c->verifier, c->index, "there is no case %" PRId64, tag);
        return NULL;
    }
    return type->kind == TD_KIND_VARIANT ? type->items[tag] : tag ? type : &nil;
}

static void check_case_order(const checker *c) {
    td_opcode before = c->index ? c->instruction[-1].info->opcode : TD_OP_NOP;
    if (before != TD_OP_SWITCH && before != TD_OP_CASE)
        td_defect(c->verifier, c->index, "a Case must follow a Switch or another Case");
}

static bool check_records(const checker *c) {
    uint32_t count = c->instruction->count;
    const td_type *type;
    switch (c->instruction->info->opcode) {
    case TD_OP_NEW:
    case TD_OP_NEW_G:
        type = of_kind(c, 0, TD_KIND_RECORD, "a record");
        if (type)
            expect_all(c, 1, count - 1, type->items, type->count, "fields");
        break;
    case TD_OP_GET_F:
        type = type_of(c, 1);
        if (require(c, 1, type->kind == TD_KIND_TUPLE || type->kind == TD_KIND_RECORD,
                    "a tuple or a record"))
            expect_field(c, type, 2, 0);
        break;
    case TD_OP_SET_F:
        if (of_kind(c, 0, TD_KIND_RECORD, "a record"))
            expect_field(c, type_of(c, 0), 1, 2);
        break;
    case TD_OP_EQ_REF: require(c, 1, td_type_is_object(type_of(c, 1)), "an object"); break;
    case TD_OP_LOAD_NIL:
    case TD_OP_JMP_NIL:
    case TD_OP_JMP_SOME: of_kind(c, 0, TD_KIND_OPTIONAL, "an optional"); break;
    case TD_OP_MAKE_VARIANT:
        type = case_of(c, 0);
        if (type)
            expect_all(c, 2, count - 2, type->items, type->count, "fields");
        break;
    case TD_OP_AS_VAR:
        type = case_of(c, count - 2);
        if (type)
            expect_all(c, 0, count - 2, type->items, type->count, "fields");
        break;
    case TD_OP_GET_TAG: has_cases(c, 1); break;
    case TD_OP_IS_VAR: case_of(c, 1); break;
    case TD_OP_GUARD: case_of(c, 0); break;
    case TD_OP_GET_VARIANT_DATA:
        type = case_of(c, 1);
        if (type)
            expect_field(c, type, 3, 0);
        break;
    case TD_OP_SET_VARIANT_DATA:
        type = of_kind(c, 0, TD_KIND_VARIANT, "a variant") ? case_of(c, 0) : NULL;
        if (type)
            expect_field(c, type, 2, 3);
        break;
    case TD_OP_CASE: check_case_order(c); break;
    default: return false;
    }
    return true;
}

/* ---- Collections ---- */

/* The operands after the first are the items of its type, in turn. */
static void check_contents(const checker *c, td_kind kind) {
    const td_type *type = of_kind(c, 0, kind, td_kind_name(kind));
    if (type && (c->instruction->count - 1) % type->count)
        td_defect(c->verifier, c->index, "the last key has no value");
    for (uint32_t i = 1; type && i < c->instruction->count; i++)
        expect(c, i, type->items[(i - 1) % type->count]);
}

static void check_entry(const checker *c, uint32_t map, uint32_t value) {
    if (!of_kind(c, map, TD_KIND_MAP, "a map"))
        return;
    expect(c, map + 1, type_of(c, map)->items[0]);
    expect(c, value, type_of(c, map)->items[1]);
}

static void check_element(const checker *c, uint32_t whole, uint32_t value) {
    const td_type *type = type_of(c, whole);
    if (type->kind == TD_KIND_RANGE && whole)
        of_kind(c, value, TD_KIND_INT, "int");
    else if (require(c, whole, type->kind == TD_KIND_LIST || type->kind == TD_KIND_DEQUE,
                     "a list or a deque"))
        expect(c, value, type->items[0]);
}

static bool check_collections(const checker *c) {
    const td_type *type = c->instruction->count > 1 ? type_of(c, 1) : NULL;
    td_kind kind = type ? type->kind : TD_KIND_UNIT;
    bool collection = type && td_type_is_collection(type);
    switch (c->instruction->info->opcode) {
    case TD_OP_GET_E: check_element(c, 1, 0); break;
    case TD_OP_SET_E: check_element(c, 0, 2); break;
    case TD_OP_LEN:
        require(c, 1, collection || kind == TD_KIND_STR || kind == TD_KIND_RANGE,
                "a list or a str, or a map, set, deque or range");
        break;
    case TD_OP_CLONE:
        require(c, 1, collection || kind == TD_KIND_RECORD || kind == TD_KIND_VARIANT,
                "a list, map, set, deque, record or variant");
        break;
    case TD_OP_CLEAR:
        require(c, 0, td_type_is_collection(type_of(c, 0)), "a list, map, set or deque");
        break;
    case TD_OP_NEW_MAP: check_contents(c, TD_KIND_MAP); break;
    case TD_OP_NEW_SET: check_contents(c, TD_KIND_SET); break;
    case TD_OP_NEW_DEQUE: check_contents(c, TD_KIND_DEQUE); break;
    case TD_OP_MAP_GET_OR: expect(c, 3, type_of(c, 0)); /* fall through */
    case TD_OP_MAP_GET:
    case TD_OP_MAP_REMOVE: check_entry(c, 1, 0); break;
    case TD_OP_MAP_SET: check_entry(c, 0, 2); break;
    case TD_OP_MAP_CONTAINS: expect_item(c, 1, TD_KIND_MAP, 2, 0); break;
    case TD_OP_LAST_KEY: expect_item(c, 1, kind == TD_KIND_SET ? kind : TD_KIND_MAP, 0, 0); break;
    case TD_OP_SET_INSERT:
    case TD_OP_SET_REMOVE: expect_item(c, 0, TD_KIND_SET, 1, 0); break;
    case TD_OP_SET_CONTAINS: expect_item(c, 1, TD_KIND_SET, 2, 0); break;
    case TD_OP_PUSH:
    case TD_OP_PUSH_FRONT: expect_item(c, 0, TD_KIND_DEQUE, 1, 0); break;
    case TD_OP_POP:
    case TD_OP_POP_FRONT: expect_item(c, 1, TD_KIND_DEQUE, 0, 0); break;
    default: return false;
    }
    return true;
}

/* ---- Calls ---- */

static const td_signature *callee_of(const checker *c) {
    return &c->verifier->module->functions[c->instruction->callee].signature;
}

bool td_check_arguments(const checker *c, uint32_t function, uint32_t skipped) {
    const td_signature *callee = callee_of(c);
    uint32_t count = skipped + c->instruction->count - function - 1;
    if (callee->parameter_count != count) {
        td_defect(c->verifier, c->index, "%.*s() takes %u arguments, not %u",
                  td_name_clip(callee->name), callee->name, callee->parameter_count, count);
        return false;
    }
    for (uint32_t i = skipped; i < count; i++)
        expect(c, function + 1 + i - skipped, callee->parameters[i].type);
    return true;
}

static void check_closure(const checker *c) {
    const td_type *type = of_kind(c, 0, TD_KIND_FUNCTION, "a function");
    const td_signature *callee = callee_of(c);
    if (!type || !td_check_arguments(c, 1, type->count - 1))
        return;
    bool fits = type->items[type->count - 1] == callee->returns;
    for (uint32_t i = 0; i + 1 < type->count; i++)
        fits &= type->items[i] == callee->parameters[i].type;
    require(c, 0, fits, "a function with the callee's first parameters and its result");
}

static void check_closure_call(const checker *c, bool packed) {
    const td_type *type = of_kind(c, 1, TD_KIND_FUNCTION, "a function");
    if (!type)
        return;
    uint32_t count = type->count - 1;
    expect(c, 0, type->items[count]);
    if (!packed) {
        expect_all(c, 2, c->instruction->count - 2, type->items, count, "arguments");
        return;
    }
    const td_type *tuple = type_of(c, 2);
    require(c, 2,
            tuple->kind == TD_KIND_TUPLE && tuple->count == count &&
                !memcmp(tuple->items, type->items, count * sizeof *type->items),
            "a tuple of the function's parameters");
}

static void check_method_call(const checker *c) {
    const td_type *protocol = of_kind(c, 1, TD_KIND_PROTOCOL, "a protocol");
    if (protocol && (uint64_t)immediate(c, 2) >= protocol->count) {
        td_defect(c->verifier, c->index, "there is no method %" PRId64, immediate(c, 2));
    } else if (protocol) {
        const td_type *method = protocol->items[immediate(c, 2)];
        expect(c, 0, method->items[method->count - 1]);
        expect_all(c, 3, c->instruction->count - 3, method->items, method->count - 1, "arguments");
        /* No function could implement it, and its arguments would not fit in a frame. */
        require(c, 1, method->count <= TD_MAX_PARAMETERS, "a protocol that can be implemented");
    }
}

static bool check_calls(const checker *c) {
    const td_type *globals = &c->verifier->module->globals;
    switch (c->instruction->info->opcode) {
    case TD_OP_CALL:
    case TD_OP_CALL_G:
    case TD_OP_CALL_M:
        expect(c, 0, callee_of(c)->returns);
        td_check_arguments(c, 1, 0);
        break;
    case TD_OP_TAIL_CALL:
        if (callee_of(c)->returns != c->verifier->function->signature.returns)
            td_defect(c->verifier, c->index, "the callee must return what this function does");
        td_check_arguments(c, 0, 0);
        break;
    case TD_OP_INSTANTIATE:
    case TD_OP_NEW_CLOSURE: check_closure(c); break;
    case TD_OP_CALL_V:
    case TD_OP_CALL_C: check_method_call(c); break;
    case TD_OP_CALL_CLOSURE: check_closure_call(c, false); break;
    case TD_OP_CALL_R: check_closure_call(c, true); break;
    case TD_OP_GET_GLOBAL: expect(c, 0, globals->items[immediate(c, 1)]); break;
    case TD_OP_SET_GLOBAL: expect(c, 1, globals->items[immediate(c, 0)]); break;
    default: return false;
    }
    return true;
}

/* ---- Iterators, generators and exceptions ---- */

static void check_iterator(const checker *c, bool values) {
    const td_type *iterator = of_kind(c, 0, TD_KIND_ITERATOR, "an iterator");
    const td_type *source = type_of(c, 1);
    if (!iterator)
        return;
    const td_type *item = iterator->items[0];
    bool fits = false;
    if (values)
        fits = source->kind == TD_KIND_MAP && source->items[1] == item;
    else if (source->kind == TD_KIND_RANGE)
        fits = item->kind == TD_KIND_INT;
    else if (source->kind == TD_KIND_STR)
        fits = item == source;
    else if (td_type_is_collection(source) || source->kind == TD_KIND_GENERATOR ||
             source->kind == TD_KIND_ITERATOR)
        fits = source->items[0] == item;
    require(c, 1, fits, "something that gives the iterator's items");
}

static void check_yield(const checker *c) {
    const td_signature *signature = &c->verifier->function->signature;
    if (!signature->generates) {
        td_defect(c->verifier, c->index, "only a .generator can yield");
        return;
    }
    expect(c, 0, signature->results[0].type->items[1]);
    expect(c, 1, signature->results[0].type->items[0]);
}

static void check_control(const checker *c) {
    switch (c->instruction->info->opcode) {
    case TD_OP_NEW_RANGE: of_kind(c, 0, TD_KIND_RANGE, "range"); break;
    case TD_OP_ITER_NEW: check_iterator(c, false); break;
    case TD_OP_ITER_VALUES: check_iterator(c, true); break;
    case TD_OP_ITER_HAS_NEXT: of_kind(c, 1, TD_KIND_ITERATOR, "iterator"); break;
    case TD_OP_ITER_NEXT: expect_item(c, 1, TD_KIND_ITERATOR, 0, 0); break;
    case TD_OP_GEN_CREATE:
        if (callee_of(c)->generates)
            expect(c, 0, callee_of(c)->results[0].type);
        td_check_arguments(c, 1, 0);
        break;
    case TD_OP_YIELD: check_yield(c); break;
    case TD_OP_GEN_HAS_NEXT: of_kind(c, 1, TD_KIND_GENERATOR, "generator"); break;
    case TD_OP_GEN_NEXT: expect_item(c, 1, TD_KIND_GENERATOR, 0, 0); break;
    case TD_OP_GEN_SEND: expect_item(c, 0, TD_KIND_GENERATOR, 1, 1); break;
    case TD_OP_GEN_RESULT: expect_item(c, 1, TD_KIND_GENERATOR, 0, 2); break;
    case TD_OP_GEN_THROW: of_kind(c, 1, TD_KIND_EXCEPTION, "exception"); /* fall through */
    case TD_OP_GEN_CLOSE: of_kind(c, 0, TD_KIND_GENERATOR, "generator"); break;
    case TD_OP_GET_EXCEPTION:
    case TD_OP_THROW:
    case TD_OP_NEW_EXCEPTION: of_kind(c, 0, TD_KIND_EXCEPTION, "exception"); break;
    case TD_OP_EXCEPTION_IS:
    case TD_OP_EXCEPTION_NAME:
    case TD_OP_EXCEPTION_TEXT:
    case TD_OP_EXCEPTION_DATA: of_kind(c, 1, TD_KIND_EXCEPTION, "exception"); break;
    default: break;
    }
}

void td_check_objects(const checker *c) {
    if (!check_records(c) && !check_collections(c) && !check_calls(c) && !td_check_generics(c) &&
        !td_check_references(c))
        check_control(c);
}

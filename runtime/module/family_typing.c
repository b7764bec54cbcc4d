/* The typing rules of the text, meta and foreign instructions, beyond their operands' letters. */
#include "runtime/module/checker.h"
#include "runtime/vm/services.h"

static bool holds_strs(const td_type *type, td_kind kind, uint32_t count) {
    bool fits = type->kind == kind && type->count == count;
    for (uint32_t i = 0; fits && i < count; i++)
        fits = type->items[i]->kind == TD_KIND_STR;
    return fits;
}

static void require_strs(const checker *c, uint32_t operand) {
    require(c, operand, holds_strs(type_of(c, operand), TD_KIND_LIST, 1), "list<str>");
}

static bool is_simple(const td_type *type) {
    return td_type_is_number(type) || type->kind == TD_KIND_STR;
}

static bool has_literal(td_verifier *verifier, const td_type *type) {
    bool fits = type->kind == TD_KIND_LIST || type->kind == TD_KIND_TUPLE;
    for (uint32_t i = 0; fits && i < type->count; i++)
        fits = verifier->steps_left-- > 0 && has_literal(verifier, type->items[i]);
    return fits || is_simple(type) || type->kind == TD_KIND_UNIT;
}

static void check_foreign(const checker *c) {
    require(c, 0, is_simple(type_of(c, 0)) || type_of(c, 0)->kind == TD_KIND_UNIT,
            "unit, bool, int, float or str");
    require(c, 1, type_of(c, 1)->kind == TD_KIND_STR, "str");
    if (c->instruction->count - 2 > TD_MAX_FOREIGN_ARGUMENTS)
        td_defect(c->verifier, c->index, "a foreign function takes at most %d arguments",
                  TD_MAX_FOREIGN_ARGUMENTS);
    for (uint32_t i = 2; i < c->instruction->count; i++) {
        const td_type *type = type_of(c, i);
        require(c, i,
                is_simple(type) ||
                    (type->kind == TD_KIND_LIST && td_type_is_number(type->items[0])),
                "a number, a str or a list of numbers");
    }
}

void td_check_families(const checker *c) {
    const td_opcode_info *info = c->instruction->info;
    if (info->flags & TD_FORBIDDEN)
        td_defect(c->verifier, c->index, "%s is never open to a client", info->name);
    switch ((unsigned)info->opcode) {
    case TD_OP_META_REFLECT:
    case TD_OP_STR_SPLIT ... TD_OP_STR_LINES: require_strs(c, 0); break;
    case TD_OP_STR_JOIN: require_strs(c, 2); break;
    case TD_OP_STR_PARTITION:
    case TD_OP_STR_RPARTITION:
        require(c, 0, holds_strs(type_of(c, 0), TD_KIND_TUPLE, 3), "tuple<str, str, str>");
        break;
    case TD_OP_FORMAT: require(c, 1, is_simple(type_of(c, 1)), "bool, int, float or str"); break;
    case TD_OP_META_SPLICE:
        require(c, 0, has_literal(c->verifier, type_of(c, 0)),
                "made of unit, numbers, strs, lists and tuples");
        break;
    case 0x2A00 ... 0x2AFF: td_check_vectors(c); break;
    case TD_OP_FFI_CALL: check_foreign(c); break;
    default: break;
    }
}

/* The types that the instructions on references and slices ask of their operands. */
#include "runtime/module/checker.h"

/* The operand is a ref or a slice, as `kind` says, of `item`. */
static void expect_to(const checker *c, uint32_t operand, td_kind kind, const td_type *item) {
    const td_type *type = type_of(c, operand);
    require(c, operand, type->kind == kind && type->items[0] == item,
            kind == TD_KIND_REF ? "a ref to the other operand's type or item"
                                : "a slice of the other operand's type or item");
}

/* The type of the second operand, or of what that refers to, if it is of this kind. */
static const td_type *base_of(const checker *c, td_kind kind, const char *wanted) {
    const td_type *type = type_of(c, 1);
    type = type->kind == TD_KIND_REF ? type->items[0] : type;
    return require(c, 1, type->kind == kind, wanted) ? type : NULL;
}

static const td_type *member(const checker *c, const td_type *whole, uint32_t operand) {
    uint64_t number = (uint64_t)c->instruction->operands[operand].value;
    if (whole && number >= whole->count)
        td_defect(c->verifier, c->index, "%.200s has only %u members", whole->name, whole->count);
    return whole && number < whole->count ? whole->items[number] : NULL;
}

static void check_whole(const checker *c) {
    const td_type *type = type_of(c, 1);
    if (require(c, 1,
                td_type_is_collection(type) || type->kind == TD_KIND_RECORD ||
                    type->kind == TD_KIND_VARIANT || type->kind == TD_KIND_TUPLE ||
                    type->kind == TD_KIND_FUNCTION,
                "a record, variant, tuple, collection or function"))
        expect_to(c, 0, TD_KIND_REF, type);
}

static void check_any(const checker *c, uint32_t operand) {
    td_kind kind = type_of(c, operand)->kind;
    require(c, operand, kind == TD_KIND_REF || kind == TD_KIND_SLICE, "a ref or a slice");
}

/* The first operand is of this kind, and reaches the items of the second. */
static void check_items(const checker *c, td_kind kind, const td_type *base) {
    if (base)
        expect_to(c, 0, kind, base->items[0]);
}

static void check_field(const checker *c, const td_type *field) {
    if (field)
        expect_to(c, 0, TD_KIND_REF, field);
}

bool td_check_references(const checker *c) {
    switch (c->instruction->info->opcode) {
    case TD_OP_REF:
    case TD_OP_REF_MUT:
    case TD_OP_REF_CHECKED:
    case TD_OP_REF_UNSAFE:
    case TD_OP_REF_OBJ: check_whole(c); break;
    case TD_OP_REF_LOCAL: expect_to(c, 0, TD_KIND_REF, type_of(c, 2)); break;
    case TD_OP_REF_INTERIOR:
        check_field(c, member(c, base_of(c, TD_KIND_RECORD, "a record or a ref to one"), 2));
        break;
    case TD_OP_GET_VARIANT_DATA_REF:
        check_field(
            c,
            member(c, member(c, base_of(c, TD_KIND_VARIANT, "a variant or a ref to one"), 2), 3));
        break;
    case TD_OP_REF_ARRAY_ELEMENT:
        check_items(c, TD_KIND_REF,
                    type_of(c, 1)->kind == TD_KIND_SLICE
                        ? type_of(c, 1)
                        : base_of(c, TD_KIND_LIST, "a slice, a list or a ref to a list"));
        break;
    case TD_OP_REF_SLICE:
        check_items(c, TD_KIND_SLICE, base_of(c, TD_KIND_LIST, "a list or a ref to one"));
        break;
    case TD_OP_REF_SLICE_RAW:
        check_items(c, TD_KIND_SLICE, of_kind(c, 1, TD_KIND_REF, "a ref"));
        break;
    case TD_OP_UNSLICE: check_items(c, TD_KIND_REF, of_kind(c, 1, TD_KIND_SLICE, "a slice")); break;
    case TD_OP_SLICE_SUBSLICE:
        check_items(c, TD_KIND_SLICE, of_kind(c, 1, TD_KIND_SLICE, "a slice"));
        break;
    case TD_OP_SLICE_SPLIT_AT:
        of_kind(c, 2, TD_KIND_SLICE, "a slice");
        expect(c, 0, type_of(c, 2));
        expect(c, 1, type_of(c, 2));
        break;
    case TD_OP_SLICE_LEN: of_kind(c, 1, TD_KIND_SLICE, "a slice"); break;
    case TD_OP_SLICE_GET:
    case TD_OP_SLICE_GET_UNCHECKED: expect_to(c, 1, TD_KIND_SLICE, type_of(c, 0)); break;
    case TD_OP_SLICE_SET: expect_to(c, 0, TD_KIND_SLICE, type_of(c, 2)); break;
    case TD_OP_DEREF: expect_to(c, 1, TD_KIND_REF, type_of(c, 0)); break;
    case TD_OP_DEREF_MUT: expect_to(c, 0, TD_KIND_REF, type_of(c, 1)); break;
    case TD_OP_HAS_CAPABILITY: check_any(c, 1); break;
    case TD_OP_CHK_REF:
    case TD_OP_DROP_REF:
    case TD_OP_ATTENUATE:
    case TD_OP_REQUIRE_CAPABILITY:
    case TD_OP_REVOKE:
    case TD_OP_RESTRICT: check_any(c, 0); break;
    default: return false;
    }
    return true;
}

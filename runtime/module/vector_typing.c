/* The typing rules of the SIMD instructions. */
#include "runtime/module/checker.h"

/* The first V is a vector whose elements are in `classes`, and says what the others are:
 *   V the same type   E its element   L a list of those   D twice its lanes   S as many bytes
 * and, with as many lanes:
 *   M a mask   I integers   N any vector   8 float64, where V has float32
 * The table's letter says all about a dot. The last one here goes for the rest of a list. */
static const struct rule {
    const char *roles;
    unsigned classes;
} rules[256] = {
    [TD_OP_SIMD_SPLAT & 0xFF] = {"VE", TD_CLASS_ANY},
    [TD_OP_SIMD_EXTRACT & 0xFF] = {"EV.", TD_CLASS_ANY},
    [TD_OP_SIMD_INSERT & 0xFF] = {"VV.E", TD_CLASS_ANY},
    [TD_OP_SIMD_FROM_SCALARS & 0xFF] = {"VE", TD_CLASS_ANY},
    [TD_OP_SIMD_ADD & 0xFF] = {"VVV", TD_CLASS_REAL},
    [TD_OP_SIMD_SUB & 0xFF] = {"VVV", TD_CLASS_REAL},
    [TD_OP_SIMD_MUL & 0xFF] = {"VVV", TD_CLASS_REAL},
    [TD_OP_SIMD_DIV & 0xFF] = {"VVV", TD_CLASS_REAL},
    [TD_OP_SIMD_NEG & 0xFF] = {"VV", TD_CLASS_REAL},
    [TD_OP_SIMD_ABS & 0xFF] = {"VV", TD_CLASS_REAL},
    [TD_OP_SIMD_SQRT & 0xFF] = {"VV", TD_CLASS_FLOAT},
    [TD_OP_SIMD_FMA & 0xFF] = {"VVVV", TD_CLASS_FLOAT},
    [TD_OP_SIMD_MIN & 0xFF] = {"VVV", TD_CLASS_REAL},
    [TD_OP_SIMD_MAX & 0xFF] = {"VVV", TD_CLASS_REAL},
    [TD_OP_SIMD_REM & 0xFF] = {"VVV", TD_CLASS_REAL},
    [TD_OP_SIMD_RECIP & 0xFF] = {"VV", TD_CLASS_FLOAT},
    [TD_OP_SIMD_RSQRT & 0xFF] = {"VV", TD_CLASS_FLOAT},
    [TD_OP_SIMD_REDUCE_ADD & 0xFF] = {"EV", TD_CLASS_REAL},
    [TD_OP_SIMD_REDUCE_MUL & 0xFF] = {"EV", TD_CLASS_REAL},
    [TD_OP_SIMD_REDUCE_MIN & 0xFF] = {"EV", TD_CLASS_REAL},
    [TD_OP_SIMD_REDUCE_MAX & 0xFF] = {"EV", TD_CLASS_REAL},
    [TD_OP_SIMD_REDUCE_AND & 0xFF] = {"EV", TD_CLASS_BITS},
    [TD_OP_SIMD_REDUCE_OR & 0xFF] = {"EV", TD_CLASS_BITS},
    [TD_OP_SIMD_REDUCE_XOR & 0xFF] = {"EV", TD_CLASS_BITS},
    [TD_OP_SIMD_CMP_EQ & 0xFF] = {"MVV", TD_CLASS_ANY},
    [TD_OP_SIMD_CMP_NE & 0xFF] = {"MVV", TD_CLASS_ANY},
    [TD_OP_SIMD_CMP_LT & 0xFF] = {"MVV", TD_CLASS_ANY},
    [TD_OP_SIMD_CMP_LE & 0xFF] = {"MVV", TD_CLASS_ANY},
    [TD_OP_SIMD_CMP_GT & 0xFF] = {"MVV", TD_CLASS_ANY},
    [TD_OP_SIMD_CMP_GE & 0xFF] = {"MVV", TD_CLASS_ANY},
    [TD_OP_SIMD_SELECT & 0xFF] = {"VMVV", TD_CLASS_ANY},
    [TD_OP_SIMD_LOAD_ALIGNED & 0xFF] = {"VL.", TD_CLASS_ANY},
    [TD_OP_SIMD_LOAD_UNALIGNED & 0xFF] = {"VL.", TD_CLASS_ANY},
    [TD_OP_SIMD_STORE_ALIGNED & 0xFF] = {"L.V", TD_CLASS_ANY},
    [TD_OP_SIMD_STORE_UNALIGNED & 0xFF] = {"L.V", TD_CLASS_ANY},
    [TD_OP_SIMD_MASKED_LOAD & 0xFF] = {"VL.M", TD_CLASS_ANY},
    [TD_OP_SIMD_MASKED_STORE & 0xFF] = {"L.VM", TD_CLASS_ANY},
    [TD_OP_SIMD_GATHER & 0xFF] = {"VLI", TD_CLASS_ANY},
    [TD_OP_SIMD_SCATTER & 0xFF] = {"LIV", TD_CLASS_ANY},
    [TD_OP_SIMD_SHUFFLE & 0xFF] = {"VVVI", TD_CLASS_ANY},
    [TD_OP_SIMD_PERMUTE & 0xFF] = {"VVI", TD_CLASS_ANY},
    [TD_OP_SIMD_REVERSE & 0xFF] = {"VV", TD_CLASS_ANY},
    [TD_OP_SIMD_ROTATE & 0xFF] = {"VV.", TD_CLASS_ANY},
    [TD_OP_SIMD_INTERLEAVE_LOW & 0xFF] = {"VVV", TD_CLASS_ANY},
    [TD_OP_SIMD_INTERLEAVE_HIGH & 0xFF] = {"VVV", TD_CLASS_ANY},
    [TD_OP_SIMD_CONCAT & 0xFF] = {"DVV", TD_CLASS_ANY},
    [TD_OP_SIMD_BITWISE_AND & 0xFF] = {"VVV", TD_CLASS_BITS},
    [TD_OP_SIMD_BITWISE_OR & 0xFF] = {"VVV", TD_CLASS_BITS},
    [TD_OP_SIMD_BITWISE_XOR & 0xFF] = {"VVV", TD_CLASS_BITS},
    [TD_OP_SIMD_BITWISE_NOT & 0xFF] = {"VV", TD_CLASS_BITS},
    [TD_OP_SIMD_SHIFT_LEFT & 0xFF] = {"VV.", TD_CLASS_INTEGER},
    [TD_OP_SIMD_SHIFT_RIGHT & 0xFF] = {"VV.", TD_CLASS_INTEGER},
    [TD_OP_SIMD_SHIFT_RIGHT_ARITH & 0xFF] = {"VV.", TD_CLASS_INTEGER},
    [TD_OP_SIMD_AND_NOT & 0xFF] = {"VVV", TD_CLASS_BITS},
    [TD_OP_SIMD_MASK_ALL & 0xFF] = {".V", TD_CLASS_BOOL},
    [TD_OP_SIMD_MASK_NONE & 0xFF] = {".V", TD_CLASS_BOOL},
    [TD_OP_SIMD_MASK_ANY & 0xFF] = {".V", TD_CLASS_BOOL},
    [TD_OP_SIMD_MASK_COUNT & 0xFF] = {".V", TD_CLASS_BOOL},
    [TD_OP_SIMD_MASK_FIRST_TRUE & 0xFF] = {".V", TD_CLASS_BOOL},
    [TD_OP_SIMD_COMPRESS & 0xFF] = {"VVM", TD_CLASS_ANY},
    [TD_OP_SIMD_EXPAND & 0xFF] = {"VVM", TD_CLASS_ANY},
    [TD_OP_SIMD_CAST & 0xFF] = {"NV", TD_CLASS_ANY},
    [TD_OP_SIMD_CONVERT_F32_TO_F64 & 0xFF] = {"8V", TD_CLASS_FLOAT},
    [TD_OP_SIMD_CONVERT_F64_TO_F32 & 0xFF] = {"V8", TD_CLASS_FLOAT},
    [TD_OP_SIMD_CONVERT_INT_TO_FLOAT & 0xFF] = {"VI", TD_CLASS_FLOAT},
    [TD_OP_SIMD_CONVERT_FLOAT_TO_INT & 0xFF] = {"IV", TD_CLASS_FLOAT},
    [TD_OP_SIMD_BITCAST & 0xFF] = {"VS", TD_CLASS_REAL},
};

static const char *describe_classes(unsigned classes) {
    switch (classes) {
    case TD_CLASS_BOOL: return "a mask, which is a vector of bool";
    case TD_CLASS_FLOAT: return "a vector of floats";
    case TD_CLASS_INTEGER: return "a vector of integers";
    case TD_CLASS_BITS: return "a vector of integers or bool";
    case TD_CLASS_REAL: return "a vector of integers or floats";
    default: return "a vector";
    }
}

static size_t bytes_of(const td_type *vector) {
    return (size_t)vector->rank * td_dtype_size(vector->dtype);
}

/* NULL if the type fits its role, else what it should be. */
static const char *misfit(char role, const td_type *type, const td_type *model) {
    td_kind element = td_element_kind(model->dtype);
    bool vector = type->kind == TD_KIND_VECTOR, as_long = vector && type->rank == model->rank;
    switch (role) {
    case 'V': return type == model ? NULL : "the same vector as the others";
    case 'E': return type->kind == element ? NULL : td_kind_name(element);
    case 'L':
        return type->kind == TD_KIND_LIST && type->items[0]->kind == element
                   ? NULL
                   : "a list of the vector's kind of number";
    case 'D':
        return vector && type->dtype == model->dtype && type->rank == 2 * model->rank
                   ? NULL
                   : "a vector of twice as many such lanes";
    case 'S':
        return vector && type->dtype != TD_BOOL && bytes_of(type) == bytes_of(model)
                   ? NULL
                   : "a vector of as many bytes that is no mask";
    case 'M': return as_long && type->dtype == TD_BOOL ? NULL : "a mask of as many lanes";
    case 'I':
        return as_long && td_dtype_is(type->dtype, TD_CLASS_INTEGER)
                   ? NULL
                   : "a vector of as many integers";
    case 'N': return as_long ? NULL : "a vector of as many lanes";
    case '8':
        return as_long && type->dtype == TD_FLOAT64 && model->dtype == TD_FLOAT32
                   ? NULL
                   : "a vector of float64, beside one of as many float32";
    default: return NULL;
    }
}

void td_check_vectors(const checker *c) {
    const td_instruction *instruction = c->instruction;
    const struct rule *rule = &rules[instruction->info->opcode & 0xFF];
    uint32_t first = (uint32_t)strcspn(rule->roles, "V"), last = (uint32_t)strlen(rule->roles) - 1;
    const td_type *model = type_of(c, first);
    if (model->kind != TD_KIND_VECTOR || !td_dtype_is(model->dtype, rule->classes)) {
        td_operand_mismatch(c, first, describe_classes(rule->classes), NULL);
        return;
    }
    if (instruction->info->opcode == TD_OP_SIMD_FROM_SCALARS &&
        instruction->count - 1 != (uint32_t)model->rank)
        td_defect(c->verifier, c->index, "the vector has %d lanes, not %u", model->rank,
                  instruction->count - 1);
    for (uint32_t i = 0; i < instruction->count; i++) {
        const char *wanted = misfit(rule->roles[TD_MIN(i, last)], type_of(c, i), model);
        if (wanted)
            td_operand_mismatch(c, i, wanted, NULL);
    }
}

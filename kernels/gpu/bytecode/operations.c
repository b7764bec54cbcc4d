/* The dialect's spelling of each node, and of the condition on which it traps. */
#include "kernels/gpu/bytecode/print.h"

#include <stdio.h>

#define print(p, ...) td_source_print((p)->source, __VA_ARGS__)

/* In a pattern, X and Y are the operands, # is the type that they are brought to, @ its unsigned
 * twin, ` its highest bit's number and $ the kernel's float. */
typedef struct spelling {
    uint32_t opcode;
    const char *plain;   /* where the node neither faults nor is awkward */
    const char *fault;   /* the condition */
    const char *awkward; /* if that differs */
    bool long_if_in_doubt;
} spelling;

#define LEAST_LONG "~0x7FFFFFFFFFFFFFFFL"
#define SUM "long(ulong(X) + ulong(Y))"
#define DIFFERENCE "long(ulong(X) - ulong(Y))"
#define SHIFTED "(Y < 64L ? long(ulong(X) << shift_count_long(Y, 63L)) : 0L)"

static const spelling spellings[] = {
    {TD_OP_CVT_IF, "$(X)"},
    {TD_OP_CVT_FI, "long(X)", "!fits_long_$(X)"},
    {TD_OP_CVT_BI, "int(X)"},
    {TD_OP_ADD_I, "X + Y", "((X ^ " SUM ") & (Y ^ " SUM ")) < 0L"},
    {TD_OP_SUB_I, "X - Y", "((X ^ Y) & (X ^ " DIFFERENCE ")) < 0L"},
    {TD_OP_MUL_I, "X * Y", "product_overflows(X, Y)"},
    {TD_OP_DIV_I, "@(X) / max(@(Y), @(1))",
     "Y == #(0) || (` == 63 && Y == #(-1) && @(X) == @(1) << `)", "floor_divide_#(X, Y)"},
    {TD_OP_MOD_I, "@(X) % max(@(Y), @(1))", "Y == #(0)", "remainder_#(X, Y)"},
    {TD_OP_UDIV_I, "@(X) / max(@(Y), @(1))", "Y == #(0)"},
    {TD_OP_UMOD_I, "@(X) % max(@(Y), @(1))", "Y == #(0)"},
    {TD_OP_RATIO_I, "$(X) / $(Y)", "Y == #(0)", "double(X) / double(Y)"},
    {TD_OP_NEG_I, "-X", "X == " LEAST_LONG},
    {TD_OP_ABS_I, "X < #(0) ? -X : X", "X == " LEAST_LONG},
    {TD_OP_POW_I, "power_#(X, Y)", "Y < 0L || power_overflows(X, Y)", .long_if_in_doubt = true},
    {TD_OP_MIN_I, "X < Y ? X : Y"},
    {TD_OP_MAX_I, "X > Y ? X : Y"},
    {TD_OP_BAND, "X & Y"},
    {TD_OP_BOR, "X | Y"},
    {TD_OP_BXOR, "X ^ Y"},
    {TD_OP_BNOT, "~X"},
    {TD_OP_SHL, "@(X) << shift_count_#(Y, #(`))",
     "Y < 0L || " SHIFTED " >> shift_count_long(Y, 63L) != X", .long_if_in_doubt = true},
    {TD_OP_SHR, "X >> shift_count_#(Y, #(`))", "Y < #(0)"},
    {TD_OP_USHR, "X >> shift_count_#(Y, #(`))", "Y < #(0)",
     "Y < 64L ? ulong(X) >> shift_count_long(Y, 63L) : 0UL", true},
    {TD_OP_AND, "X && Y"},
    {TD_OP_OR, "X || Y"},
    {TD_OP_XOR, "X != Y"},
    {TD_OP_NOT, "!X"},
    {TD_OP_EQ_I, "X == Y"},
    {TD_OP_NE_I, "X != Y"},
    {TD_OP_LT_I, "X < Y"},
    {TD_OP_LE_I, "X <= Y"},
    {TD_OP_CMP_IF, "order_$($(X), Y)", NULL, "order_exactly_$(X, Y)", true},
    {TD_OP_MIN_F, "Y < X ? Y : X"},
    {TD_OP_MAX_F, "Y > X ? Y : X"},
    {TD_OP_IS_FINITE, "!isnan_$(X) && !isinf_$(X)"},
    {TD_OP_ASSERT, NULL, "!X"},
};

/* The float opcodes that tensors have too. */
static const struct {
    uint32_t opcode;
    td_elementwise operation;
} elementwise[] = {
    {TD_OP_ADD_F, TD_ADD},       {TD_OP_SUB_F, TD_SUBTRACT},  {TD_OP_MUL_F, TD_MULTIPLY},
    {TD_OP_DIV_F, TD_DIVIDE},    {TD_OP_MOD_F, TD_REMAINDER}, {TD_OP_NEG_F, TD_NEGATIVE},
    {TD_OP_ABS_F, TD_ABS},       {TD_OP_POW_F, TD_POW},       {TD_OP_FLOOR_DIV_F, TD_FLOOR_DIVIDE},
    {TD_OP_SQRT, TD_SQRT},       {TD_OP_EXP, TD_EXP},         {TD_OP_EXPM1, TD_EXPM1},
    {TD_OP_LOG, TD_LOG},         {TD_OP_LOG2, TD_LOG2},       {TD_OP_LOG10, TD_LOG10},
    {TD_OP_LOG1P, TD_LOG1P},     {TD_OP_SIN, TD_SIN},         {TD_OP_COS, TD_COS},
    {TD_OP_TAN, TD_TAN},         {TD_OP_ASIN, TD_ASIN},       {TD_OP_ACOS, TD_ACOS},
    {TD_OP_ATAN, TD_ATAN},       {TD_OP_SINH, TD_SINH},       {TD_OP_COSH, TD_COSH},
    {TD_OP_TANH, TD_TANH},       {TD_OP_ASINH, TD_ASINH},     {TD_OP_ACOSH, TD_ACOSH},
    {TD_OP_ATANH, TD_ATANH},     {TD_OP_ERF, TD_ERF},         {TD_OP_FLOOR, TD_FLOOR},
    {TD_OP_CEIL, TD_CEIL},       {TD_OP_TRUNC, TD_TRUNC},     {TD_OP_ROUND, TD_ROUND},
    {TD_OP_ATAN2, TD_ATAN2},     {TD_OP_HYPOT, TD_HYPOT},     {TD_OP_COPYSIGN, TD_COPYSIGN},
    {TD_OP_FMOD, TD_FMOD},       {TD_OP_IS_NAN, TD_ISNAN},    {TD_OP_IS_INF, TD_ISINF},
    {TD_OP_EQ_F, TD_EQUAL},      {TD_OP_NE_F, TD_NOT_EQUAL},  {TD_OP_LT_F, TD_LESS},
    {TD_OP_LE_F, TD_LESS_EQUAL},
};

/* The other float functions. Those for GLSL take only float32. */
static const struct {
    uint32_t opcode;
    const char *opencl, *glsl;
} functions[] = {
    {TD_OP_CBRT, "cbrt", "cbrt_float"},
    {TD_OP_EXP2, "exp2", "exp2_float"},
    {TD_OP_ERFC, "erfc"},
    {TD_OP_GAMMA, "tgamma"},
    {TD_OP_LGAMMA, "lgamma"},
};

/* In the order of their opcodes. */
static const struct {
    const char *opencl, *glsl;
} atomics[] = {
    {"add", "Add"}, {"min", "Min"}, {"max", "Max"}, {"xchg", "Exchange"},
    {"and", "And"}, {"or", "Or"},   {"xor", "Xor"}, {"cmpxchg", "CompSwap"},
};

typedef struct name {
    char text[48];
} name;

static const td_flow_node *node_of(const td_printer *p, uint32_t value) {
    return &p->flow->nodes.items[value];
}

td_dtype td_value_type(const td_printer *p, uint32_t value) {
    td_kind kind = node_of(p, value)->kind;
    return kind == TD_KIND_BOOL                ? TD_BOOL
           : kind == TD_KIND_FLOAT             ? p->flow->precision
           : p->doubts[value] & TD_MAY_BE_WIDE ? TD_INT64
                                               : TD_INT32;
}

static const char *type_name(const td_printer *p, uint32_t value) {
    return td_source_type(p->source, td_value_type(p, value));
}

/* An int is converted to `integers`. */
static name operand(const td_printer *p, uint32_t value, td_dtype integers) {
    name out;
    if (node_of(p, value)->kind == TD_KIND_INT && td_value_type(p, value) != integers)
        snprintf(out.text, sizeof out.text, "%s(v%u)", integers == TD_INT64 ? "extend_int" : "int",
                 value);
    else
        snprintf(out.text, sizeof out.text, "v%u", value);
    return out;
}

static const spelling *find_spelling(uint32_t opcode) {
    for (size_t i = 0; i < TD_COUNT_OF(spellings); i++)
        if (spellings[i].opcode == opcode)
            return &spellings[i];
    return NULL;
}

static bool is_division(uint32_t opcode) {
    return opcode == TD_OP_DIV_I || opcode == TD_OP_MOD_I || opcode == TD_OP_UDIV_I ||
           opcode == TD_OP_UMOD_I;
}

static void print_pattern(const td_printer *p, uint32_t value, const char *pattern) {
    const td_flow_node *node = node_of(p, value);
    uint8_t doubts = p->doubts[value];
    bool wide = (doubts | p->doubts[node->in[0]] | p->doubts[node->in[1]]) & TD_MAY_BE_WIDE ||
                (doubts && find_spelling(node->operation)->long_if_in_doubt);
    td_dtype integers = wide ? TD_INT64 : TD_INT32;
    const char *type = td_source_type(p->source, integers);
    /* lavapipe divides 64-bit integers by a constant wrongly. */
    bool hidden = wide && !td_source_is_opencl(p->source) && is_division(node->operation);
    if (strstr(pattern, "double"))
        td_source_type(p->source, TD_FLOAT64);
    for (; *pattern; pattern++) {
        switch (*pattern) {
        case 'X': print(p, "%s", operand(p, node->in[0], integers).text); break;
        case 'Y':
            print(p, hidden ? "(%s | long(WORD(%d)))" : "%s",
                  operand(p, node->in[1], integers).text, TD_WORD_ZERO);
            break;
        case '#': print(p, "%s", type); break;
        case '@': print(p, "u%s", type); break;
        case '`': print(p, "%d", wide ? 63 : 31); break;
        case '$': print(p, "%s", td_source_type(p->source, p->flow->precision)); break;
        default: td_text_append(&p->source->definitions, pattern, 1);
        }
    }
}

static void print_float_function(const td_printer *p, const td_flow_node *node) {
    name x = operand(p, node->in[0], TD_INT32), y = operand(p, node->in[1], TD_INT32);
    for (size_t i = 0; i < TD_COUNT_OF(elementwise); i++)
        if (elementwise[i].opcode == node->operation) {
            td_print_operation(p->source, elementwise[i].operation, p->flow->precision, x.text,
                               y.text);
            return;
        }
    for (size_t i = 0; i < TD_COUNT_OF(functions); i++) {
        const char *function = td_source_is_opencl(p->source)     ? functions[i].opencl
                               : p->flow->precision == TD_FLOAT32 ? functions[i].glsl
                                                                  : NULL;
        if (functions[i].opcode == node->operation && function) {
            print(p, "%s(%s)", function, x.text);
            return;
        }
    }
    td_source_decline(p->source, "the device lacks one of the kernel's maths functions");
}

void td_print_check(const td_printer *p, uint32_t value) {
    const td_flow_node *node = node_of(p, value);
    print(p, "if (");
    if (node->operation == TD_NODE_INDEX) {
        const char *type = td_value_type(p, node->in[0]) == TD_INT64 ? "extend_int" : "";
        print(p, "v%u < -%s(size%u_%d) || v%u >= %s(size%u_%d)", node->in[0], type, node->array,
              (int)node->number, node->in[0], type, node->array, (int)node->number);
    } else {
        print_pattern(p, value, find_spelling(node->operation)->fault);
    }
    print(p, ") { go%u = false; fault = %u;", node->block, value);
    for (int i = 0; i < (node->operation == TD_NODE_INDEX ? 1 : 2); i++) {
        uint32_t from = node->in[i];
        if (from && node_of(p, from)->kind != TD_KIND_BOOL)
            print(p, " low%d = low_%s(v%u); high%d = high_%s(v%u);", i, type_name(p, from), from, i,
                  type_name(p, from), from);
    }
    print(p, " } \\\n");
}

static name position(const td_flow_node *node, uint32_t value) {
    name out;
    snprintf(out.text, sizeof out.text, value ? "v%u" : "offset%u", value ? value : node->array);
    return out;
}

static void print_index(const td_printer *p, uint32_t value) {
    const td_flow_node *node = node_of(p, value);
    name index = operand(p, node->in[0], TD_INT32);
    print(p, "%s + (%s", position(node, node->in[1]).text, index.text);
    if (p->doubts[value] & TD_MAY_BE_AWKWARD)
        print(p, " + (%s < 0 ? size%u_%d : 0)", index.text, node->array, (int)node->number);
    print(p, ")");
    if (p->doubts[value] & TD_MAY_BE_STRIDED)
        print(p, " * stride%u_%d", node->array, (int)node->number);
}

static void print_element(const td_printer *p, uint32_t value, td_dtype dtype) {
    td_dtype from = td_value_type(p, value);
    td_print_cast(p->source, from, dtype, operand(p, value, from).text);
}

static void print_atomic(const td_printer *p, const td_flow_node *node, td_dtype stored) {
    bool wide = td_dtype_size(stored) == 8;
    if (wide && !(p->source->driver->features & TD_FEATURE_ATOMIC64))
        td_source_decline(p->source, "the device has no 64-bit atomics");
    p->source->features |= wide ? TD_FEATURE_ATOMIC64 : 0;
    size_t row = node->operation - TD_OP_ARRAY_ATOMIC_ADD;
    if (td_source_is_opencl(p->source))
        print(p, "%s_%s(&", wide ? "atom" : "atomic", atomics[row].opencl);
    else
        print(p, "atomic%s(", atomics[row].glsl);
    print(p, "buffer_a%u[%s]", node->array, position(node, node->in[0]).text);
    for (int i = 1; i < 3 && node->in[i]; i++) {
        print(p, ", ");
        print_element(p, node->in[i], stored);
    }
    print(p, ")");
}

static void print_combination(const td_printer *p, const td_flow_node *node,
                              const td_flow_array *array) {
    const char *real = td_source_type(p->source, array->dtype);
    const char *bits = td_source_type(p->source, array->stored);
    char old[48], new[48];
    snprintf(old, sizeof old, "bits_to_%s(u%s(v%u))", real, bits, node->in[0]);
    snprintf(new, sizeof new, "bits_to_%s(u%s(v%u))", real, bits, node->in[1]);
    if (node->number == TD_OP_ARRAY_ATOMIC_ADD)
        print(p, "bits_of_%s(%s + %s)", real, old, new);
    else
        print(p, "%s %c %s ? %s(v%u) : %s(v%u)", new,
              node->number == TD_OP_ARRAY_ATOMIC_MIN ? '<' : '>', old, bits, node->in[1], bits,
              node->in[0]);
}

static void print_array_expression(const td_printer *p, uint32_t value) {
    const td_flow_node *node = node_of(p, value);
    const td_flow_array *array = &p->flow->arrays.items[node->array];
    switch (node->operation) {
    case TD_NODE_INDEX: print_index(p, value); break;
    case TD_NODE_COMBINE: print_combination(p, node, array); break;
    case TD_NODE_DECODE:
        td_print_bitcast(p->source, array->stored, array->dtype,
                         operand(p, node->in[0], array->stored).text);
        break;
    case TD_NODE_ENCODE:
        print(p, "bits_of_%s(", td_source_type(p->source, array->dtype));
        print_element(p, node->in[0], array->dtype);
        print(p, ")");
        break;
    case TD_OP_ARRAY_LOAD:
        print(p, "load_a%u(%s)", node->array, position(node, node->in[0]).text);
        break;
    default: print_atomic(p, node, array->stored);
    }
}

static void print_store(const td_printer *p, const td_flow_node *node) {
    td_dtype stored = p->flow->arrays.items[node->array].stored;
    print(p, "{ %s element = ", td_source_type(p->source, stored));
    if (stored == TD_BOOL)
        print(p, "v%u", node->in[1]);
    else
        print_element(p, node->in[1], stored);
    print(p, "; store_a%u(%s, element); } \\\n", node->array, position(node, node->in[0]).text);
}

void td_print_node(const td_printer *p, uint32_t value) {
    const td_flow_node *node = node_of(p, value);
    const spelling *known = find_spelling(node->operation);
    if (node->operation == TD_OP_ARRAY_STORE)
        print_store(p, node);
    if (node->kind == TD_KIND_UNIT)
        return;
    print(p, "v%u = %s(", value, type_name(p, value));
    if (node->operation >= TD_NODE_INDEX || td_node_touches_memory(node))
        print_array_expression(p, value);
    else if (!known)
        print_float_function(p, node);
    else
        print_pattern(p, value,
                      known->awkward && p->doubts[value] & TD_MAY_BE_AWKWARD ? known->awkward
                                                                             : known->plain);
    print(p, "); \\\n");
}

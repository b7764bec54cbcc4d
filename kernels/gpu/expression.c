/* The dialect's spelling of each operation. */
#include "kernels/gpu/expression.h"

#include <stdio.h>
#include <string.h>

/* In a pattern, X and Y are the operands, $ is their type, U its unsigned twin, W the bits in an
 * element and N the operation's name. Signed arithmetic goes through U, since OpenCL C leaves its
 * overflow undefined. */
#define UNARY "N_$(X)"
#define BINARY "N_$(X, Y)"

/* With no pattern, an operation on floats is a function of OpenCL C or of glsl_math.kernel. */
static const struct {
    const char *floats, *integers, *bools;
    int loops; /* iterations in its helper, at most */
} spellings[TD_ELEMENTWISE_END] = {
    [TD_NEGATIVE] = {UNARY, "$(U(0) - U(X))"},
    [TD_ABS] = {"fabs(X)", "(X < $(0) ? $(U(0) - U(X)) : X)", "X"},
    [TD_SIGN] = {UNARY, "($(X > $(0)) - $(X < $(0)))"},
    [TD_INVERT] = {NULL, "~X", "!X"},
    [TD_FLOOR] = {"floor(X)"},
    [TD_CEIL] = {"ceil(X)"},
    [TD_ROUND] = {"rint(X)"},
    [TD_TRUNC] = {"trunc(X)"},
    [TD_SQRT] = {"sqrt(X)"},
    [TD_EXP] = {UNARY},
    [TD_TANH] = {UNARY},
    [TD_ERF] = {UNARY},
    [TD_SIGMOID] = {UNARY},
    [TD_ISNAN] = {UNARY},
    [TD_ISINF] = {UNARY},
    [TD_SIGNBIT] = {UNARY},
    [TD_ADD] = {"(X + Y)", "$(U(X) + U(Y))", "(X || Y)"},
    [TD_SUBTRACT] = {"(X - Y)", "$(U(X) - U(Y))"},
    [TD_MULTIPLY] = {"(X * Y)", "$(U(X) * U(Y))", "(X && Y)"},
    [TD_DIVIDE] = {"(X / Y)"},
    [TD_FLOOR_DIVIDE] = {BINARY, BINARY, NULL, 36},
    [TD_TRUNC_DIVIDE] = {NULL, BINARY},
    [TD_REMAINDER] = {BINARY, BINARY, NULL, 36},
    [TD_FMOD] = {BINARY, BINARY, NULL, 36},
    [TD_POW] = {NULL, "power_$(X, Y)", NULL, 66},
    [TD_MAXIMUM] = {BINARY, "max(X, Y)", "(X || Y)"},
    [TD_MINIMUM] = {BINARY, "min(X, Y)", "(X && Y)"},
    [TD_COPYSIGN] = {BINARY},
    [TD_AND] = {NULL, "(X & Y)", "(X && Y)"},
    [TD_OR] = {NULL, "(X | Y)", "(X || Y)"},
    [TD_XOR] = {NULL, "(X ^ Y)", "(X != Y)"},
    [TD_LEFT_SHIFT] = {NULL, "(U(Y) < U(W) ? $(U(X) << uint(Y)) : $(0))"},
    [TD_RIGHT_SHIFT] = {NULL, "(U(Y) < U(W) ? X >> uint(Y) : X >> (W - 1) >> 1)"},
    [TD_EQUAL] = {"(X == Y)", "(X == Y)", "(X == Y)"},
    [TD_NOT_EQUAL] = {"(X != Y)", "(X != Y)", "(X != Y)"},
    [TD_LESS] = {"(X < Y)", "(X < Y)", "(!X && Y)"},
    [TD_LESS_EQUAL] = {"(X <= Y)", "(X <= Y)", "(!X || Y)"},
    [TD_THREEFRY] = {NULL, "threefry(X, Y)", NULL, 21},
};

static const char *unsigned_twin(td_dtype dtype) {
    return td_dtype_size(dtype) == 8 ? "ulong" : "uint";
}

/* Opens a call that wraps or rounds a value to `dtype`, or just a bracket. */
static void open_narrowing(td_source *source, td_dtype dtype) {
    bool narrow = dtype != TD_BOOL && td_dtype_size(dtype) < 4;
    td_source_print(source, "%s%s(", narrow ? "wrap_" : "", narrow ? td_dtype_name(dtype) : "");
}

static bool needs_math_library(td_elementwise operation) {
    return !spellings[operation].floats || spellings[operation].loops || operation == TD_EXP ||
           operation == TD_TANH || operation == TD_ERF || operation == TD_SIGMOID;
}

static const char *choose_pattern(td_source *source, td_elementwise operation, td_dtype dtype) {
    bool opencl = td_source_is_opencl(source);
    if (dtype == TD_BOOL)
        return spellings[operation].bools;
    if (!td_dtype_is(dtype, TD_CLASS_FLOAT))
        return spellings[operation].integers;
    if (dtype == TD_FLOAT64 && !opencl && needs_math_library(operation))
        td_source_decline(source, "Vulkan has no float64 transcendental functions or remainders");
    if (spellings[operation].floats)
        return spellings[operation].floats;
    if (td_elementwise_describe(operation)->arity == 1)
        return opencl ? "N(X)" : UNARY;
    return opencl ? "N(X, Y)" : BINARY;
}

void td_print_operation(td_source *source, td_elementwise operation, td_dtype dtype, const char *x,
                        const char *y) {
    const char *type = td_source_type(source, dtype);
    const char *pattern = choose_pattern(source, operation, dtype);
    td_dtype result = td_elementwise_result(operation, dtype);
    td_source_type(source, result);
    if (!pattern) {
        td_source_decline(source, "the device lacks this operation for this element type");
        return;
    }
    if (operation != TD_POW || !td_dtype_is(dtype, TD_CLASS_FLOAT))
        source->helper_loops += spellings[operation].loops;
    open_narrowing(source, result);
    while (*pattern) {
        size_t plain = strcspn(pattern, "XY$UWN");
        td_text_append(&source->definitions, pattern, plain);
        pattern += plain;
        switch (*pattern) {
        case 'X': td_source_print(source, "%s", x); break;
        case 'Y': td_source_print(source, "%s", y); break;
        case '$': td_source_print(source, "%s", type); break;
        case 'U': td_source_print(source, "%s", unsigned_twin(dtype)); break;
        case 'W': td_source_print(source, "%zu", 8 * td_dtype_size(dtype)); break;
        case 'N': td_source_print(source, "%s", td_elementwise_describe(operation)->name); break;
        default: continue;
        }
        pattern++;
    }
    td_source_print(source, ")");
}

void td_print_cast(td_source *source, td_dtype from, td_dtype to, const char *x) {
    const char *from_type = td_source_type(source, from), *to_type = td_source_type(source, to);
    int bits = 8 * (int)td_dtype_size(to);
    if (to == TD_BOOL) {
        td_source_print(source, "(%s != %s(0))", x, from_type);
    } else if (td_dtype_is(from, TD_CLASS_FLOAT) && td_dtype_is(to, TD_CLASS_INTEGER)) {
        td_source_print(source, "saturate_%s_%s(%s, %d)", to_type, from_type, x, bits);
    } else if (td_dtype_is(from, TD_CLASS_SIGNED) && td_dtype_size(from) < 8 &&
               (to == TD_INT64 || to == TD_UINT64)) {
        td_source_print(source, "%s(extend_int(%s))", to_type, x);
    } else {
        open_narrowing(source, to);
        if (bits == 16 && from == TD_FLOAT64)
            td_source_print(source, "round_to_odd(%s))", x);
        else
            td_source_print(source, "%s(%s))", to_type, x);
    }
}

void td_print_bitcast(td_source *source, td_dtype from, td_dtype to, const char *x) {
    const char *from_type = td_source_type(source, from), *to_type = td_source_type(source, to);
    bool half = td_dtype_size(to) == 2;
    if (!td_dtype_is(to, TD_CLASS_FLOAT)) {
        open_narrowing(source, to);
        td_source_print(source, "%s(", to_type);
    } else {
        td_source_print(source, "%s_%s((", half ? "widen" : "bits_to",
                        half ? td_dtype_name(to) : to_type);
    }
    if (td_dtype_is(from, TD_CLASS_FLOAT))
        td_source_print(source, "%s_%s(%s)))", half ? "narrow" : "bits_of",
                        half ? td_dtype_name(from) : from_type, x);
    else
        td_source_print(source, "%s(%s)))", unsigned_twin(from), x);
}

void td_print_constant(td_source *source, td_dtype dtype, td_scalar value) {
    const char *type = td_source_type(source, dtype);
    if (dtype == TD_FLOAT16)
        value.f32 = td_float16_widen((uint16_t)value.bits);
    else if (dtype == TD_BFLOAT16)
        value.f32 = td_bfloat16_widen((uint16_t)value.bits);
    else if (dtype == TD_INT8 || dtype == TD_INT16)
        value.bits = (uint64_t)(dtype == TD_INT8 ? (int8_t)value.bits : (int16_t)value.bits);
    td_source_print(source, "%s%s(", td_dtype_is(dtype, TD_CLASS_FLOAT) ? "bits_to_" : "", type);
    uint32_t low = td_source_word(source, (uint32_t)value.bits);
    if (td_dtype_size(dtype) == 8)
        td_source_print(source, "ulong(WORD(%u)) << 32 | ulong(WORD(%u)))",
                        td_source_word(source, (uint32_t)(value.bits >> 32)), low);
    else
        td_source_print(source, "WORD(%u))", low);
}

td_dtype td_accumulator_type(td_dtype dtype) {
    return dtype == TD_FLOAT16 || dtype == TD_BFLOAT16 ? TD_FLOAT32 : dtype;
}

td_scalar td_scalar_of(td_dtype dtype, double value) {
    td_scalar scalar = {0};
    switch (dtype) {
    case TD_FLOAT16: scalar.bits = td_float16_narrow(value); break;
    case TD_BFLOAT16: scalar.bits = td_bfloat16_narrow(value); break;
    case TD_FLOAT32: scalar.f32 = (float)value; break;
    case TD_FLOAT64: scalar.f64 = value; break;
    default: scalar.bits = value != 0;
    }
    return scalar;
}

void td_define_number(td_source *source, const char *name, td_dtype dtype, double value) {
    td_source_print(source, "#define %s ", name);
    td_print_constant(source, dtype, td_scalar_of(dtype, value));
    td_source_print(source, "\n");
}

void td_define_element(td_source *source, td_dtype dtype) {
    const char *type = td_source_type(source, dtype);
    td_source_print(source, "#define element %s\n", type);
    if (td_dtype_is(dtype, TD_CLASS_FLOAT))
        td_source_print(source, "#define is_nan(x) isnan_%s(x)\n", type);
    else
        td_source_print(source, "#define is_nan(x) false\n");
    td_source_print(source, "#define is_less(x, y) ");
    td_print_operation(source, TD_LESS, dtype, "x", "y");
    td_source_print(source, "\n");
}

void td_define_combine(td_source *source, td_reduction reduction, td_dtype dtype) {
    static const td_elementwise steps[TD_REDUCTION_COUNT] = {
        [TD_SUM] = TD_ADD,         [TD_MEAN] = TD_ADD,         [TD_PROD] = TD_MULTIPLY,
        [TD_LARGEST] = TD_MAXIMUM, [TD_SMALLEST] = TD_MINIMUM,
    };
    td_source_print(source, "#define combine(x, y) ");
    if (reduction == TD_LAST)
        td_source_print(source, "y");
    else
        td_print_operation(source, steps[reduction], dtype, "x", "y");
    td_source_print(source, "\n");
}

static void print_term(td_source *source, const td_expression *expression, const td_term *term,
                       int first) {
    char names[3][8];
    for (int i = 0; i < 3; i++)
        snprintf(names[i], sizeof names[i], "t%d", term->arguments[i]);
    td_dtype operand = td_term_arity(term) ? expression->terms[term->arguments[0]].dtype : 0;
    int place = 1 + term->arguments[0] - first;
    switch ((td_term_kind)term->kind) {
    case TD_TERM_INPUT:
        td_source_print(source, "load_input%d(at[%d] + (step) * STEP%d)", place, place, place);
        break;
    case TD_TERM_RESULT:
        open_narrowing(source, term->dtype);
        td_source_print(source, "result)");
        break;
    case TD_TERM_CONSTANT: td_print_constant(source, term->dtype, term->constant); break;
    case TD_TERM_APPLY:
        td_print_operation(source, term->operation, operand, names[0], names[1]);
        break;
    case TD_TERM_WHERE:
        td_source_print(source, "%s ? %s : %s", names[0], names[1], names[2]);
        break;
    case TD_TERM_CAST: td_print_cast(source, operand, term->dtype, names[0]); break;
    case TD_TERM_BITCAST: td_print_bitcast(source, operand, term->dtype, names[0]); break;
    }
}

void td_define_expression(td_source *source, const td_command *command, int first) {
    td_source_define(source, "OPERANDS", 1 + command->input_count - first);
    for (int i = first; i < command->input_count; i++) {
        const td_access *input = &command->inputs[i];
        char name[24];
        snprintf(name, sizeof name, "input%d", 1 + i - first);
        if (input->slot == TD_SLOT_IOTA)
            td_source_print(source, "#define load_%s(at) %s(at)\n", name,
                            td_source_type(source, input->dtype));
        else
            td_source_buffer(source, name, input->slot, input->dtype, false);
    }
    const td_expression *expression = &command->expression;
    td_source_print(source, "#define VALUE t%d\n#define EVALUATE(at, step, result)",
                    expression->count - 1);
    for (int i = 0; i < expression->count; i++) {
        const td_term *term = &expression->terms[i];
        td_source_print(source, " \\\n PRECISE %s t%d = ", td_source_type(source, term->dtype), i);
        print_term(source, expression, term, first);
        td_source_print(source, ";");
    }
    td_source_print(source, "\n");
}

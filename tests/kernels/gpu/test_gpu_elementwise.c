/* Every operation and cast gives the cpu's result on OpenCL and Vulkan, at the edges too. */
#include "tests/kernels/gpu/compare.h"

#include <math.h>
#include <string.h>

static const double floats[] = {
    0,          -0.0,  1,     -1,     2,    -2,   0.5,   -0.5,  1.5,      2.5,       -3.5,
    3,          1e-6,  -1e-6, 1e-20,  0.01, 0.33, 0.35,  0.75,  0.999,    -0.99999,  1.001,
    3.14159274, -7.25, 10,    20.625, 80,   -80,  88.5,  127.5, -129,     300,       1000,
    65520,      1e8,   -1e8,  3e9,    -3e9, 1e19, -1e30, 3e38,  INFINITY, -INFINITY, NAN};

static const int64_t integers[] = {
    0,  1,  -1, 2,   -2,   3,   7,     -7,     8,         15,        16,        31,
    32, 63, 64, 127, -128, 255, 32767, -32768, INT32_MAX, INT32_MIN, INT64_MAX, INT64_MIN};

static int64_t edge_count(td_dtype dtype) {
    return td_dtype_is(dtype, TD_CLASS_FLOAT) ? TD_COUNT_OF(floats) : TD_COUNT_OF(integers);
}

static int add_edges(trial *t, td_dtype dtype, int axis) {
    uint8_t *data = add_input(t, dtype, along(t->command.output.view, axis));
    for (int64_t i = 0; i < edge_count(dtype); i++)
        if (td_dtype_is(dtype, TD_CLASS_FLOAT))
            put(dtype, data, i, floats[i]);
        else if (dtype != TD_BOOL)
            memcpy(data + i * td_dtype_size(dtype), &integers[i], td_dtype_size(dtype));
    return term_input(t, t->command.input_count - 1);
}

/* Several values share a kernel: `value` is the result where the first axis has index `turn`. */
static int take_turn(trial *t, int selector, int turn, int value, int others) {
    td_dtype dtype = t->command.output.dtype;
    if (t->command.expression.terms[value].dtype != dtype)
        value = term_convert(t, TD_TERM_CAST, dtype, value);
    int chosen = term_apply(t, TD_EQUAL, selector, term_constant(t, TD_INT64, turn));
    return term_where(t, chosen, value, others);
}

static bool is_rounded(td_elementwise operation) {
    return (operation >= TD_SQRT && operation <= TD_SIGMOID) || operation == TD_DIVIDE ||
           operation == TD_POW || operation == TD_ATAN2 || operation == TD_HYPOT ||
           operation == TD_FLOOR_DIVIDE || operation == TD_MAXIMUM || operation == TD_MINIMUM;
}

static void compare_operations(td_dtype dtype, const td_elementwise *operations, int count,
                               double relative, unsigned targets) {
    trial t = trial_of(TD_MAP, dtype, SHAPE(count, edge_count(dtype), edge_count(dtype)));
    int x = add_edges(&t, dtype, 1), y = add_edges(&t, dtype, 2), value = x;
    add_iota(&t, along(t.command.output.view, 0));
    int selector = term_input(&t, 2);
    for (int i = 0; i < count; i++)
        value = take_turn(&t, selector, i, term_apply(&t, operations[i], x, y), value);
    t.name = td_elementwise_describe(operations[0])->name;
    t.relative = relative;
    t.absolute = relative > 0 ? 2e-38 : 0; /* devices may flush subnormal results */
    compare(&t, targets);
}

/* With no tolerance, the operations that are exact; else those that round. */
static void compare_all(td_dtype dtype, double relative, unsigned targets) {
    td_elementwise batch[12];
    int count = 0;
    for (td_elementwise operation = 0; operation < TD_ELEMENTWISE_END; operation++) {
        const td_elementwise_info *info = td_elementwise_describe(operation);
        bool real = td_dtype_is(dtype, TD_CLASS_FLOAT);
        if (!info || info->composed || !td_dtype_is(dtype, info->classes) ||
            operation == TD_COMPLEX || (operation == TD_THREEFRY && dtype != TD_UINT64) ||
            (real && is_rounded(operation) != (relative > 0)))
            continue;
        batch[count++] = operation;
        if (count == TD_COUNT_OF(batch)) {
            compare_operations(dtype, batch, count, relative, targets);
            count = 0;
        }
    }
    if (count)
        compare_operations(dtype, batch, count, relative, targets);
}

static void exact_float_operations(void **state) {
    (void)state;
    compare_all(TD_FLOAT32, 0, BOTH);
    compare_all(TD_FLOAT16, 0, VULKAN);
}

static void float_functions_are_within_a_millionth(void **state) {
    (void)state;
    compare_all(TD_FLOAT32, 1e-6, BOTH);
}

static void float64_arithmetic(void **state) {
    (void)state;
    td_elementwise exact[] = {TD_ADD,   TD_MULTIPLY, TD_DIVIDE, TD_SQRT,     TD_ROUND, TD_FLOOR,
                              TD_ISNAN, TD_ISINF,    TD_SIGN,   TD_COPYSIGN, TD_LESS,  TD_NEGATIVE};
    compare_operations(TD_FLOAT64, exact, TD_COUNT_OF(exact), 0, VULKAN);
    td_elementwise rounded[] = {TD_EXP, TD_SIGMOID, TD_REMAINDER, TD_FLOOR_DIVIDE, TD_MAXIMUM};
    compare_operations(TD_FLOAT64, rounded, TD_COUNT_OF(rounded), 1e-14, OPENCL);
}

static void integer_operations(void **state) {
    (void)state;
    for (td_dtype dtype = TD_BOOL; dtype <= TD_UINT64; dtype++)
        compare_all(dtype, 0, dtype == TD_INT32 ? BOTH : VULKAN);
}

static void casts_round_once_and_saturate(void **state) {
    (void)state;
    const td_dtype sources[] = {TD_BOOL,     TD_INT8,    TD_INT64,  TD_UINT32,
                                TD_BFLOAT16, TD_FLOAT32, TD_FLOAT64};
    for (size_t i = 0; i < TD_COUNT_OF(sources); i++) {
        td_dtype from = sources[i];
        trial t = trial_of(TD_MAP, TD_FLOAT64, SHAPE(TD_FLOAT64, edge_count(from)));
        add_iota(&t, along(t.command.output.view, 0));
        int selector = term_input(&t, 0), x = add_edges(&t, from, 1);
        int value = term_convert(&t, TD_TERM_CAST, TD_FLOAT64, x);
        for (td_dtype to = TD_BOOL; to < TD_FLOAT64; to++)
            value = take_turn(&t, selector, to, term_convert(&t, TD_TERM_CAST, to, x), value);
        t.name = td_dtype_name(from);
        compare(&t, from == TD_FLOAT32 ? BOTH : VULKAN);
    }
}

static void a_widened_int_keeps_its_sign(void **state) {
    (void)state;
    trial t = trial_of(TD_MAP, TD_INT64, SHAPE(edge_count(TD_INT32)));
    int wide = term_convert(&t, TD_TERM_CAST, TD_INT64, add_edges(&t, TD_INT32, 0));
    term_apply(&t, TD_SIGN, wide, 0);
    compare(&t, VULKAN);
}

static void bitcasts_keep_every_bit(void **state) {
    (void)state;
    const td_dtype pairs[][2] = {{TD_INT16, TD_FLOAT16},
                                 {TD_UINT16, TD_BFLOAT16},
                                 {TD_INT8, TD_UINT8},
                                 {TD_INT32, TD_FLOAT32},
                                 {TD_INT64, TD_FLOAT64}};
    for (size_t i = 0; i < TD_COUNT_OF(pairs); i++) {
        trial t = trial_of(TD_MAP, pairs[i][0], SHAPE(9001));
        add_input(&t, pairs[i][0], SHAPE(9001));
        int other = term_convert(&t, TD_TERM_BITCAST, pairs[i][1], term_input(&t, 0));
        term_convert(&t, TD_TERM_BITCAST, pairs[i][0], other);
        compare(&t, i < 3 ? VULKAN | VULKAN_WEAK : VULKAN);
    }
}

static trial scaled_sum(td_view shape, double scale) {
    trial t = trial_of(TD_MAP, TD_FLOAT32, shape);
    add_input(&t, TD_FLOAT32, reversed(shape, 0));
    add_input(&t, TD_FLOAT32, transposed(shape));
    int sum = term_apply(&t, TD_ADD, term_input(&t, 0), term_input(&t, 1));
    term_apply(&t, TD_MULTIPLY, sum, term_constant(&t, TD_FLOAT32, scale));
    return t;
}

static void a_new_shape_or_constant_compiles_nothing(void **state) {
    (void)state;
    trial t = scaled_sum(SHAPE(3, 2500), 2);
    assert_true(compare(&t, BOTH | VULKAN_WEAK) > 0);
    t = scaled_sum(SHAPE(2, 3, 5, 7), -0.25);
    assert_int_equal(compare(&t, BOTH | VULKAN_WEAK), 0);
}

static void more_groups_than_one_axis_holds(void **state) {
    (void)state;
    trial t = trial_of(TD_MAP, TD_UINT8, SHAPE(65536 * 64 + 1));
    add_input(&t, TD_UINT8, t.command.output.view);
    term_apply(&t, TD_INVERT, term_input(&t, 0), 0);
    compare(&t, VULKAN_WEAK);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(exact_float_operations),
        cmocka_unit_test(float_functions_are_within_a_millionth),
        cmocka_unit_test(float64_arithmetic),
        cmocka_unit_test(integer_operations),
        cmocka_unit_test(casts_round_once_and_saturate),
        cmocka_unit_test(a_widened_int_keeps_its_sign),
        cmocka_unit_test(bitcasts_keep_every_bit),
        cmocka_unit_test(a_new_shape_or_constant_compiles_nothing),
        cmocka_unit_test(more_groups_than_one_axis_holds),
    };
    return cmocka_run_group_tests(tests, NULL, close_devices);
}

/* What is proved of bytecode kernels, and their launch when memory runs out. The comparisons with
 * the cpu are in tests/python. */
#include "kernels/gpu/bytecode/proof.h"
#include "runtime/asm/assembly.h"
#include "runtime/vm/scalar.h"
#include "tests/kernels/gpu/compare.h"

#include <math.h>

static td_error error;

static td_module *load(const char *text) {
    td_text bytes = {0};
    td_module *module = NULL;
    if (td_assemble(&(td_assembly){{(const uint8_t *)text, strlen(text)}}, &bytes, &error) ||
        td_module_load(td_text_bytes(&bytes), &module, &error))
        fail_msg("%s", error.message);
    td_text_free(&bytes);
    return module;
}

/* False if it traps. */
static bool compute(td_opcode opcode, int64_t x, int64_t y, int64_t *out) {
    switch (opcode) {
    case TD_OP_ADD_I: return !__builtin_add_overflow(x, y, out);
    case TD_OP_SUB_I: return !__builtin_sub_overflow(x, y, out);
    case TD_OP_MUL_I: return !__builtin_mul_overflow(x, y, out);
    case TD_OP_NEG_I: return !__builtin_sub_overflow(0, x, out);
    case TD_OP_BAND: *out = x & y; return true;
    case TD_OP_BOR: *out = x | y; return true;
    case TD_OP_BXOR: *out = x ^ y; return true;
    default: break;
    }
    td_value result = {0};
    td_status status = td_scalar_compute(opcode, (td_value){x}, (td_value){y}, &result, &error);
    assert_true(status == TD_OK || status == TD_TRAP);
    *out = result.i;
    return status == TD_OK;
}

static const int64_t edges[] = {INT64_MIN, INT32_MIN, -7, -1, 0,          1,
                                2,         5,         63, 64, UINT32_MAX, INT64_MAX};
#define EDGES ((int)TD_COUNT_OF(edges))

static void check_ranges(td_opcode opcode, int x_low, int x_high, int y_low, int y_high) {
    uint8_t doubts = 0;
    td_range range = td_range_apply(opcode, (td_range){edges[x_low], edges[x_high]},
                                    (td_range){edges[y_low], edges[y_high]}, &doubts);
    for (int x = x_low; x <= x_high; x++)
        for (int y = y_low; y <= y_high; y++) {
            int64_t result;
            if (compute(opcode, edges[x], edges[y], &result)
                    ? result < range.low || result > range.high
                    : !(doubts & TD_MAY_FAULT))
                fail_msg("%s of %jd and %jd", td_opcode_describe(opcode)->name, (intmax_t)edges[x],
                         (intmax_t)edges[y]);
        }
}

static void ranges_hold_every_result_and_foresee_every_trap(void **state) {
    (void)state;
    const td_opcode opcodes[] = {TD_OP_ADD_I, TD_OP_SUB_I,  TD_OP_MUL_I,  TD_OP_DIV_I,
                                 TD_OP_MOD_I, TD_OP_UDIV_I, TD_OP_UMOD_I, TD_OP_NEG_I,
                                 TD_OP_ABS_I, TD_OP_POW_I,  TD_OP_BAND,   TD_OP_BOR,
                                 TD_OP_BXOR,  TD_OP_SHL,    TD_OP_SHR,    TD_OP_USHR};
    for (size_t i = 0; i < TD_COUNT_OF(opcodes); i++)
        for (int x = 0; x < EDGES * EDGES; x++)
            for (int y = 0; y < EDGES * EDGES; y++)
                if (x / EDGES <= x % EDGES && y / EDGES <= y % EDGES)
                    check_ranges(opcodes[i], x / EDGES, x % EDGES, y / EDGES, y % EDGES);
}

/* if 0 < i and i + 1 < n: for j in range(i): x[i] ^= x[j] ^ x[i + 1] */
static const char guarded[] =
    ".device float32 mix(x: array<int32, 1>, to: int, from: int)\n.reg a, b: int\n"
    "ArrayLoad a, x, to\nArrayLoad b, x, from\nBxor a, a, b\nArrayStore x, a, to\nRetV\n.end\n"
    ".kernel float32 k(n: int, x: array<int32, 1>)\n.reg i, j, t: int\n.reg b: bool\n.reg u: unit\n"
    "GlobalId i, 0\nLoadI j, 0\nLtI b, j, i\nJmpNot b, decided\nInc t, i\nLtI b, t, n\n"
    "decided: JmpNot b, end\n"
    "again: JmpGe j, i, end\nCall u, mix, x, i, j\nInc t, i\nCall u, mix, x, i, t\nInc j, j\n"
    "Jmp again\nend: RetV\n.end";

static td_kernel_launch launch_of(const td_module *module, td_launch_argument *arguments, int64_t n,
                                  int64_t size) {
    arguments[0] = (td_launch_argument){TD_KIND_INT, {n}};
    arguments[1] = (td_launch_argument){TD_KIND_TENSOR, .dtype = TD_INT32, .view = SHAPE(size)};
    return (td_kernel_launch){.module = module,
                              .function = 1,
                              .dimensions = 1,
                              .items = {1000, 1, 1},
                              .argument_count = 2,
                              .arguments = arguments,
                              .budget = UINT64_MAX};
}

/* All the doubts together, and the most rounds of any loop. */
static unsigned prove(const td_flow *flow, const td_kernel_launch *launch, double *most_rounds) {
    uint8_t doubts[256] = {0}, all = 0;
    double rounds[64] = {0};
    assert_true(flow->nodes.count <= sizeof doubts && flow->blocks.count <= TD_COUNT_OF(rounds));
    assert_true(td_flow_prove(flow, launch, doubts, rounds));
    *most_rounds = 0;
    for (size_t i = 0; i < sizeof doubts; i++)
        all |= doubts[i];
    for (size_t i = 0; i < TD_COUNT_OF(rounds); i++)
        *most_rounds = fmax(*most_rounds, rounds[i]);
    return all;
}

static void conditions_remove_just_the_checks_that_they_cover(void **state) {
    (void)state;
    td_module *module = load(guarded);
    td_flow flow = {0};
    assert_true(td_flow_inline(&flow, module, 1) && td_flow_order(&flow) &&
                td_flow_name_values(&flow) && td_flow_find_uses(&flow));
    td_launch_argument arguments[2];
    double rounds;
    td_kernel_launch launch = launch_of(module, arguments, 100, 100);
    assert_int_equal(prove(&flow, &launch, &rounds), 0);
    assert_true(rounds == 99);
    launch = launch_of(module, arguments, 101, 100);
    assert_int_equal(prove(&flow, &launch, &rounds), TD_MAY_FAULT);
    launch = launch_of(module, arguments, (int64_t)1 << 40, 1001);
    assert_int_equal(prove(&flow, &launch, &rounds), TD_MAY_BE_WIDE);
    td_flow_free(&flow);
    td_module_release(module);
}

static void a_launch_survives_the_failure_of_any_allocation(void **state) {
    (void)state;
    td_device *device = target_device(VULKAN);
    td_module *module = load(guarded);
    td_launch_argument arguments[2];
    td_kernel_launch launch = launch_of(module, arguments, 101, 100);
    assert_int_equal(td_buffer_create(device, 400, &arguments[1].buffer, &error), TD_OK);
    for (long n = 1, left = 0; !left; n++) {
        td_fail_allocation(n);
        td_status status = device->calls->launch(device, &launch, &error);
        left = td_fail_allocation(0);
        if (left || status == TD_TRAP)
            assert_string_equal(strtok(error.message, ","),
                                "index 100 is out of range for axis 0 of x");
        else
            assert_true(status == TD_LIMIT_EXCEEDED || launch.declined);
    }
    td_buffer_release(arguments[1].buffer);
    td_module_release(module);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(ranges_hold_every_result_and_foresee_every_trap),
        cmocka_unit_test(conditions_remove_just_the_checks_that_they_cover),
        cmocka_unit_test(a_launch_survives_the_failure_of_any_allocation),
    };
    return cmocka_run_group_tests(tests, NULL, close_devices);
}

/* Users' own kernels, under the validation layer and with the weakest limits too. The rest of what
 * users see is in tests/python/test_native_kernels.py. */
#include "tests/kernels/driver/fixture.h"

#include "runtime/base/dtype.h"

#include <stdio.h>

#define COUNT_ARGUMENTS(...)                                                                       \
    (sizeof((td_native_argument[]){__VA_ARGS__}) / sizeof(td_native_argument))
#define run(source, items, group, ...)                                                             \
    run_native(source, items, group, (td_native_argument[]){__VA_ARGS__},                          \
               COUNT_ARGUMENTS(__VA_ARGS__))
#define GLSL "#version 450\n"
#define OUTPUT "layout(set = 3, binding = 900) buffer Y { uint y[]; };\n"

static uint32_t compiled;

static td_status run_native(const char *source, uint64_t items, uint64_t group,
                            const td_native_argument *arguments, size_t count) {
    td_native_kernel kernel = {kind == TD_DEVICE_OPENCL ? TD_LANGUAGE_OPENCL : TD_LANGUAGE_GLSL,
                               "",
                               {(const uint8_t *)source, strlen(source)}};
    td_native_grid grid = {1, {items, 1, 1}, {group, group != 0, group != 0}};
    return td_driver_run_native(driver, &kernel, &grid, arguments, count, NULL, &compiled, &error);
}

static td_native_argument array(uint64_t buffer, size_t count) {
    return (td_native_argument){TD_NATIVE_ARRAY, TD_UINT32, .buffer = buffer, .size = 4 * count};
}

static td_native_argument integer(int64_t value) {
    return (td_native_argument){TD_NATIVE_INTEGER, .integer = value};
}

static uint32_t element(uint64_t buffer, size_t index) {
    uint32_t value;
    assert_ok(td_driver_read(driver, buffer, 4 * index, &value, 4, &error));
    return value;
}

static void opencl_sees_through_typedefs(void **state) {
    (void)state;
    const char *source =
        "typedef float real; typedef ushort2 pair;\n"
        "kernel void f(real a, pair b, global uint *y, local uint *room) {\n"
        "room[0] = b.x; y[get_global_id(0)] = a * get_global_id(0) + room[0] * b.y; }";
    uint64_t y = counting_buffer(0);
    assert_ok(run(source, 8, 1, integer(3), integer(2), integer(40000), array(y, 8), integer(4)));
    assert_sequence(y, 80000, 3);
    assert_fails(run(source, 8, 1, integer(3), integer(2), integer(-1), array(y, 8), integer(4)),
                 TD_INVALID_ARGUMENT, "uint16");
    assert_fails(
        run(source, 8, 1, integer(3), integer(2), integer(1), array(y, 8), integer(1 << 30)),
        TD_LIMIT_EXCEEDED, "shared memory");
}

static void binds_push_constants_blocks_and_constants(void **state) {
    (void)state;
    const char *source =
        GLSL OUTPUT "layout(local_size_x_id = 7) in;\n"
                    "layout(constant_id = 2) const uint C = 1000;\n"
                    "layout(binding = 5) uniform U { uint b[2]; layout(row_major) mat2 m; };\n"
                    "layout(push_constant) uniform P { layout(offset = 16) uint a; };\n"
                    "void main() { y[gl_GlobalInvocationID.x] = C + b[1] * uint(m[0][1])\n"
                    "    + a * gl_GlobalInvocationID.x * gl_WorkGroupSize.x; }";
    uint64_t y = counting_buffer(0);
    td_native_argument arguments[] = {array(y, 8), integer(3), integer(0), integer(5),   integer(0),
                                      integer(7),  integer(0), integer(0), integer(2000)};
    assert_ok(run_native(source, 8, 0, arguments, 8));
    assert_sequence(y, 1035, 3);
    assert_ok(run_native(source, 8, 4, arguments, 9));
    assert_sequence(y, 2035, 12);
    assert_fails(run_native(source, 8, 4, arguments, 7), TD_INVALID_ARGUMENT, "(a, b, m)");
}

static void takes_a_shader_written_for_opengl(void **state) {
    (void)state;
    const char *source =
        "#version 430\nlayout(local_size_x = 8) in;\n"
        "uniform uint z; uniform float unused; uniform uint a;\n"
        "layout(std430) buffer X { uint x[]; }; layout(std430) buffer Y { uint y[]; };\n"
        "void main() { uint i = gl_GlobalInvocationID.x; y[i] = a * x[i] + z; }";
    uint64_t y = counting_buffer(0);
    assert_ok(run(source, 8, 0, integer(5), integer(0), integer(2), array(counting_buffer(1), 8),
                  array(y, 8)));
    assert_sequence(y, 7, 2);
}

static void runs_exactly_the_items_asked_for(void **state) {
    (void)state;
    const char *source =
        GLSL OUTPUT "layout(local_size_x = 4, local_size_y = 2) in;\n"
                    "layout(binding = 0) buffer E { uint empty[]; };\n"
                    "void main() { atomicAdd(y[0], y.length() + empty.length()); }";
    uint64_t y = counting_buffer(0);
    assert_ok(run(source, 7, 0, array(0, 0), array(y, 3)));
    assert_int_equal(element(y, 0), 7 * 3);
}

static void never_hides_that_loops_were_cut(void **state) {
    (void)state;
    const char *source = GLSL OUTPUT "layout(push_constant) uniform P { uint n; };\n"
                                     "layout(local_size_x = 2) in;\n"
                                     "void main() { if (gl_LocalInvocationID.x == 0) return;\n"
                                     "for (uint j = 0; j < 2; j++)\n"
                                     "    for (uint i = 0; i < n; i++) atomicAdd(y[0], 1); }";
    for (int64_t n = 30000; n < 36000; n += 1000) {
        uint64_t y = counting_buffer(0);
        td_status status = run(source, 2, 0, array(y, 8), integer(n));
        if (n > 32767 && td_driver_describe(driver)->max_iterations) {
            assert_fails(status, TD_LIMIT_EXCEEDED, "65535 iterations");
        } else {
            assert_ok(status);
            assert_int_equal(element(y, 0), 2 * n);
        }
    }
}

static void counts_specialised_and_padded_shared_memory(void **state) {
    (void)state;
    const char *source = GLSL OUTPUT "layout(constant_id = 0) const uint N = 1;\n"
                                     "shared uvec3 tile[2 * N];\n"
                                     "void main() { tile[y[0]].x = 9; y[1] = tile[y[0]].x; }";
    int64_t most = td_driver_describe(driver)->shared_bytes / 32;
    uint64_t y = counting_buffer(0);
    assert_ok(run(source, 1, 0, array(y, 8), integer(most)));
    assert_int_equal(element(y, 1), 9);
    assert_fails(run(source, 1, 0, array(y, 8), integer(most + 1)), TD_LIMIT_EXCEEDED, "shared");
}

static void keeps_the_latest_kernels(void **state) {
    (void)state;
    uint64_t y = counting_buffer(0);
    const char *favourite = GLSL OUTPUT "void main() { y[1]++; }";
    compiled = 0;
    for (uint32_t i = 0; i < 70; i++) {
        char source[256];
        snprintf(source, sizeof source, GLSL OUTPUT "void main() { y[0] = 5; } // %u", i % 69);
        assert_ok(run(source, 1, 0, array(y, 8)));
        assert_ok(run(favourite, 1, 0, array(y, 8)));
    }
    assert_int_equal(compiled, 71);
    assert_int_equal(element(y, 1), 71);
}

static void ends_cleanly(void **state) {
    close_driver(state);
}

int main(void) {
    const struct CMUnitTest opencl[] = {
        cmocka_unit_test(opencl_sees_through_typedefs),
        cmocka_unit_test(ends_cleanly),
    };
    const struct CMUnitTest vulkan[] = {
        cmocka_unit_test(binds_push_constants_blocks_and_constants),
        cmocka_unit_test(takes_a_shader_written_for_opengl),
        cmocka_unit_test(runs_exactly_the_items_asked_for),
        cmocka_unit_test(never_hides_that_loops_were_cut),
        cmocka_unit_test(counts_specialised_and_padded_shared_memory),
        cmocka_unit_test(keeps_the_latest_kernels),
        cmocka_unit_test(ends_cleanly),
    };
    scratch_folder();
    kind = TD_DEVICE_OPENCL;
    int failures = cmocka_run_group_tests_name("opencl", opencl, open_driver, NULL);
    kind = TD_DEVICE_VULKAN;
    setenv("TENSORD_VULKAN_VALIDATE", "1", 1);
    failures += cmocka_run_group_tests_name("vulkan", vulkan, open_driver, NULL);
    setenv("TENSORD_WEAK_DEVICE", "1", 1);
    return failures + cmocka_run_group_tests_name("weak vulkan", vulkan, open_driver, NULL) != 0;
}

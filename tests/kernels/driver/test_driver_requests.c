/* Buffers, kernels and batches on both drivers, in each of their modes. */
#include "tests/kernels/driver/fixture.h"

#include "kernels/driver/protocol.h"
#include "runtime/base/file.h"

#include <math.h>
#include <stdio.h>

static bool weak;

static void describes_the_device(void **state) {
    (void)state;
    td_device_info *devices = td_new(td_device_info, TD_MAX_DRIVER_DEVICES);
    size_t count;
    assert_ok(td_driver_list(kind, devices, TD_MAX_DRIVER_DEVICES, &count, &error));
    const td_driver_info *info = td_driver_describe(driver);
    assert_string_equal(info->device.id, kind == TD_DEVICE_OPENCL ? "opencl:0" : "vulkan:0");
    assert_string_equal(info->device.name, devices[0].name);
    for (size_t i = 1; i < count; i++)
        assert_true(devices[i - 1].software <= devices[i].software);
    td_free(devices);
    assert_int_equal(info->max_iterations, strstr(info->device.name, "llvmpipe") ? 65535 : 0);
    if (weak) {
        assert_int_equal(info->features & ~TD_FEATURE_NAN, 0);
        assert_int_equal(info->max_group_items, 128);
        assert_int_equal(info->max_groups[0], 65535);
        assert_int_equal(info->shared_bytes, 16384);
        assert_int_equal(info->device.max_buffers, 4);
        assert_int_equal(info->device.max_buffer_bytes, 128 << 20);
    }
}

static void transfers_any_range(void **state) {
    (void)state;
    size_t size = 2 * TD_WINDOW_BYTES + 1000;
    uint8_t *expected = td_allocate(size, 1), *got = td_allocate(size, 1);
    for (size_t i = 0; i < size; i++)
        expected[i] = (uint8_t)(i % 251);
    uint64_t buffer;
    assert_ok(td_driver_allocate(driver, size, &buffer, &error));
    assert_ok(td_driver_write(driver, buffer, 0, got, size, &error));
    assert_ok(td_driver_write(driver, buffer, 3, expected + 3, size - 8, &error));
    assert_ok(td_driver_write(driver, buffer, size, NULL, 0, &error));
    assert_fails(td_driver_write(driver, buffer, 1, expected, size, &error), TD_INVALID_ARGUMENT,
                 "do not fit");
    assert_status(td_driver_read(driver, buffer, SIZE_MAX - 3, got, 4, &error),
                  TD_INVALID_ARGUMENT);
    memset(expected, 0, 3);
    memset(expected + size - 5, 0, 5);
    assert_ok(td_driver_read(driver, buffer, 1, got, size - 1, &error));
    assert_memory_equal(got, expected + 1, size - 1);
    td_driver_free(driver, buffer);
    td_free(expected);
    td_free(got);
}

static void keeps_more_buffers_apart_than_vulkan_has_allocations(void **state) {
    (void)state;
    static uint64_t buffers[4200];
    for (uint32_t i = 0; i < TD_COUNT_OF(buffers); i++)
        buffers[i] = counting_buffer(i);
    for (uint32_t i = 0; i < TD_COUNT_OF(buffers); i += 70) {
        td_driver_free(driver, buffers[i]);
        buffers[i] = counting_buffer(i);
    }
    for (uint32_t i = 0; i < TD_COUNT_OF(buffers); i++) {
        if (i % 70 < 2 || i % 70 == 69)
            assert_sequence(buffers[i], i, 1);
        td_driver_free(driver, buffers[i]);
    }
}

static void a_new_buffer_shows_nothing_of_an_old_one(void **state) {
    (void)state;
    static uint8_t bytes[300000], zeros[sizeof bytes];
    for (size_t size = 4; size <= sizeof bytes; size *= 16) {
        for (int round = 0; round < 3; round++) {
            uint64_t buffer;
            assert_ok(td_driver_allocate(driver, size, &buffer, &error));
            assert_ok(td_driver_read(driver, buffer, 0, bytes, size, &error));
            assert_memory_equal(bytes, zeros, size);
            memset(bytes, 0xa5, size);
            assert_ok(td_driver_write(driver, buffer, 0, bytes, size, &error));
            td_driver_free(driver, buffer);
        }
    }
}

static void chains_launches_across_submissions(void **state) {
    (void)state;
    enum { COUNT = TD_MAX_SUBMISSION_LAUNCHES + 6 };
    static td_launch launches[COUNT];
    static double seconds[COUNT];
    /* More than the window holds, with the last launches' parameters at the far end. */
    size_t size = TD_WINDOW_BYTES + 64;
    uint32_t *parameters = td_allocate(size, 1), first = 1, step = 1;
    uint64_t kernel = compile_affine(), batch;
    for (uint32_t i = 0; i < COUNT; i++) {
        uint32_t word = size / 4 - 3 * (COUNT - i);
        parameters[word] = 3;
        parameters[word + 1] = i;
        launches[i] = (td_launch){kernel, {1, 1, 1}, {i % 2, 1 - i % 2}, word * 4, 8};
        first = 3 * first + i;
        step *= 3;
    }
    launches[3].work = 1e15;
    td_bytes bytes = {(const uint8_t *)parameters, size};
    assert_ok(td_driver_record(driver, launches, COUNT, bytes, &batch, &error));
    td_free(parameters);
    for (int round = 0; round < 2; round++) {
        uint64_t buffers[] = {counting_buffer(1), counting_buffer(0)};
        seconds[COUNT - 1] = -1;
        assert_ok(td_driver_run(driver, batch, buffers, 2, NULL, round ? seconds : NULL, &error));
        assert_sequence(buffers[0], first, step);
        td_driver_free(driver, buffers[0]);
        td_driver_free(driver, buffers[1]);
    }
    double total = 0;
    for (size_t i = 0; i < COUNT; i++) {
        assert_true(seconds[i] >= 0);
        total += seconds[i];
    }
    assert_true(total > 0 && isfinite(total));
}

static void replays_with_one_buffer_in_two_slots(void **state) {
    (void)state;
    uint64_t batch = record_one(compile_affine(), 2, 1), buffer = counting_buffer(0);
    for (int round = 0; round < 3; round++)
        assert_ok(
            td_driver_run(driver, batch, (uint64_t[]){buffer, buffer}, 2, NULL, NULL, &error));
    assert_sequence(buffer, 7, 8);
}

static void accepts_empty_things(void **state) {
    (void)state;
    uint64_t batch, buffer;
    assert_ok(td_driver_allocate(driver, 0, &buffer, &error));
    assert_ok(td_driver_record(driver, NULL, 0, (td_bytes){0}, &batch, &error));
    assert_ok(td_driver_run(driver, batch, NULL, 0, NULL, NULL, &error));
    td_driver_free(driver, 0);
}

static void reports_the_compilers_log(void **state) {
    (void)state;
    uint64_t kernel;
    assert_fails(compile_kernel("", "y[i] = nowhere;", &kernel), TD_COMPILE_ERROR, "nowhere");
    assert_int_equal(kernel, 0);
    assert_computes();
}

static void refuses_includes(void **state) {
    (void)state;
    static const char *const spellings[] = {"#include",      " # include",      "#/* \n */include",
                                            "#inc\\\nlude",  "#inc\\ \r\nlude", "%:include",
                                            "?\?=include",   "#in?\?/\nclude",  "#import",
                                            "#include_next", "#embed",          "#\xc2\xa0include"};
    char path[128];
    snprintf(path, sizeof path, "%s/private.h", scratch_folder());
    assert_ok(td_file_write(path, (td_bytes){(const uint8_t *)"#error leaked\n", 14}, &error));
    td_text lines = {0};
    if (kind == TD_DEVICE_VULKAN)
        td_text_print(&lines, "#extension GL_GOOGLE_include_directive : require\n");
    size_t start = lines.size;
    for (size_t i = 0; i < TD_COUNT_OF(spellings); i++) {
        /* glslang gives up at the first error, and OpenCL's compilers are slow but carry on. */
        if (kind == TD_DEVICE_VULKAN)
            lines.size = start;
        td_text_print(&lines, "%s \"%s\"\n", spellings[i], path);
        if (kind == TD_DEVICE_OPENCL && i + 1 < TD_COUNT_OF(spellings))
            continue;
        uint64_t kernel;
        assert_status(compile_kernel(lines.data, "", &kernel), TD_COMPILE_ERROR);
        assert_null(strstr(error.message, "leaked"));
        if (kind == TD_DEVICE_OPENCL || i == 0)
            assert_non_null(strstr(error.message, "is not allowed"));
    }
    td_text_free(&lines);
    uint64_t kernel;
    assert_ok(compile_kernel("// #include <a>\n#if 0\n#include <b>\n#endif", "", &kernel));
}

static void refuses_what_is_past_the_limits(void **state) {
    (void)state;
    const td_driver_info *info = td_driver_describe(driver);
    uint64_t handle, kernel = compile_affine();
    assert_status(td_driver_allocate(driver, info->device.max_buffer_bytes + 4, &handle, &error),
                  TD_LIMIT_EXCEEDED);
    assert_status(td_driver_allocate(driver, 6, &handle, &error), TD_INVALID_ARGUMENT);
    td_kernel_source sources[] = {{"", info->device.max_buffers + 1, {1, 1, 1}},
                                  {"", 1, {info->max_group_items, 2, 1}}};
    for (size_t i = 0; i < TD_COUNT_OF(sources); i++)
        assert_status(td_driver_compile(driver, &sources[i], &handle, &error), TD_LIMIT_EXCEEDED);
    struct {
        td_launch launch;
        td_status status;
    } cases[] = {{{kernel, {1, info->max_groups[1] + 1, 1}}, TD_LIMIT_EXCEEDED},
                 {{kernel, {1, 1, 0}}, TD_INVALID_ARGUMENT},
                 {{kernel, {1, 1, 1}, {0}, 0xfffffffc, 4}, TD_INVALID_ARGUMENT},
                 {{kernel, {1, 1, 1}, {0}, 0, TD_MAX_PARAMETER_BYTES + 4}, TD_LIMIT_EXCEEDED},
                 {{0, {1, 1, 1}}, TD_STALE_HANDLE}};
    for (size_t i = 0; i < TD_COUNT_OF(cases); i++)
        assert_status(td_driver_record(driver, &cases[i].launch, 1, (td_bytes){0}, &handle, &error),
                      cases[i].status);
}

static void refuses_too_much_shared_memory(void **state) {
    (void)state;
    char tile[64], body[256];
    bool opencl = kind == TD_DEVICE_OPENCL;
    snprintf(tile, sizeof tile, "%s uint tile[%u];", opencl ? "local" : "shared",
             td_driver_describe(driver)->shared_bytes / 4 + 1);
    snprintf(body, sizeof body, "%s tile[x[i]] = i; y[i] = tile[a];", opencl ? tile : "");
    uint64_t kernel;
    assert_fails(compile_kernel(opencl ? "" : tile, body, &kernel), TD_LIMIT_EXCEEDED, "shared");
}

static void refuses_stale_handles_and_missing_slots(void **state) {
    (void)state;
    uint64_t kernel = compile_affine(), batch = record_one(kernel, 1, 1);
    uint64_t buffers[] = {counting_buffer(0), counting_buffer(0)};
    assert_ok(td_driver_run(driver, batch, buffers, 2, NULL, NULL, &error));
    assert_status(td_driver_run(driver, batch, buffers, 1, NULL, NULL, &error),
                  TD_INVALID_ARGUMENT);
    assert_status(td_driver_run(driver, kernel, buffers, 2, NULL, NULL, &error), TD_STALE_HANDLE);
    assert_status(td_driver_write(driver, batch, 0, "x", 1, &error), TD_STALE_HANDLE);
    td_driver_free(driver, buffers[1]);
    assert_status(td_driver_run(driver, batch, buffers, 2, NULL, NULL, &error), TD_STALE_HANDLE);
}

static void opencl_finds_a_function_whose_name_is_pasted_together(void **state) {
    open_driver(state);
    uint64_t kernel, buffers[] = {counting_buffer(1), counting_buffer(0)};
    assert_ok(compile_kernel("#define J(a, b) a##b", "y[i] = J(ma, d24)(x[i], a, b);", &kernel));
    assert_ok(td_driver_run(driver, record_one(kernel, 5, 2), buffers, 2, NULL, NULL, &error));
    assert_sequence(buffers[1], 7, 5);
    close_driver(state);
}

static void vulkan_features_are_usable_or_refused(void **state) {
    (void)state;
    static const struct {
        unsigned feature;
        const char *type;
    } cases[] = {{TD_FEATURE_INT8, "uint8_t"},
                 {TD_FEATURE_INT16, "uint16_t"},
                 {TD_FEATURE_INT64, "uint64_t"},
                 {TD_FEATURE_FLOAT64, "double"}};
    for (size_t i = 0; i < TD_COUNT_OF(cases); i++) {
        char text[512];
        snprintf(text, sizeof text,
                 "#version 450\n#extension GL_EXT_shader_explicit_arithmetic_types : require\n"
                 "layout(local_size_x = 1) in; layout(binding = 1) buffer X { %s x[]; };\n"
                 "void main() { x[0] *= x[1]; }",
                 cases[i].type);
        uint64_t kernel;
        bool offered = td_driver_describe(driver)->features & cases[i].feature;
        assert_status(
            td_driver_compile(driver, &(td_kernel_source){text, 1, {1, 1, 1}}, &kernel, &error),
            offered ? TD_OK : TD_UNSUPPORTED);
    }
}

static void vulkan_refuses_a_shader_that_does_not_fit_its_layout(void **state) {
    (void)state;
    static const char *const declarations[] = {
        "layout(binding = 3) buffer Z { uint z; };", "layout(push_constant) uniform Z { uint z; };",
        "layout(set = 1, binding = 1) buffer Z { uint z; };"};
    uint64_t kernel;
    for (size_t i = 0; i < TD_COUNT_OF(declarations); i++)
        assert_fails(compile_kernel(declarations[i], "y[i] = z;", &kernel), TD_COMPILE_ERROR,
                     "binding 0");
    assert_fails(compile_kernel("layout(local_size_y = 2) in;", "", &kernel), TD_COMPILE_ERROR,
                 "group size");
}

static void vulkan_keeps_nan(void **state) {
    (void)state;
    uint64_t kernel, buffers[] = {counting_buffer(0x7fc00000), counting_buffer(0)};
    assert_ok(compile_kernel("", "y[i] = uint(isnan(uintBitsToFloat(x[i]) * 2.0));", &kernel));
    assert_ok(td_driver_run(driver, record_one(kernel, 0, 0), buffers, 2, NULL, NULL, &error));
    if (td_driver_describe(driver)->features & TD_FEATURE_NAN)
        assert_sequence(buffers[1], 1, 0);
}

/* A test of its own, since cmocka does not count a failure in a group's tear-down. */
static void ends_cleanly(void **state) {
    close_driver(state);
}

int main(void) {
    const struct CMUnitTest common[] = {
        cmocka_unit_test(describes_the_device),
        cmocka_unit_test(transfers_any_range),
        cmocka_unit_test(keeps_more_buffers_apart_than_vulkan_has_allocations),
        cmocka_unit_test(a_new_buffer_shows_nothing_of_an_old_one),
        cmocka_unit_test(chains_launches_across_submissions),
        cmocka_unit_test(replays_with_one_buffer_in_two_slots),
        cmocka_unit_test(accepts_empty_things),
        cmocka_unit_test(reports_the_compilers_log),
        cmocka_unit_test(refuses_includes),
        cmocka_unit_test(refuses_what_is_past_the_limits),
        cmocka_unit_test(refuses_too_much_shared_memory),
        cmocka_unit_test(refuses_stale_handles_and_missing_slots),
        cmocka_unit_test(ends_cleanly),
    };
    const struct CMUnitTest opencl[] = {
        cmocka_unit_test(opencl_finds_a_function_whose_name_is_pasted_together),
    };
    const struct CMUnitTest vulkan[] = {
        cmocka_unit_test(vulkan_features_are_usable_or_refused),
        cmocka_unit_test(vulkan_refuses_a_shader_that_does_not_fit_its_layout),
        cmocka_unit_test(vulkan_keeps_nan),
        cmocka_unit_test(ends_cleanly),
    };
    static const struct {
        const char *name;
        td_device_kind kind;
        bool weak, validate;
    } modes[] = {{"opencl", TD_DEVICE_OPENCL},
                 {"weak opencl", TD_DEVICE_OPENCL, true},
                 {"vulkan", TD_DEVICE_VULKAN},
                 {"validated vulkan", TD_DEVICE_VULKAN, false, true},
                 {"weak validated vulkan", TD_DEVICE_VULKAN, true, true}};
    scratch_folder();
    int failures = 0;
    for (size_t i = 0; i < TD_COUNT_OF(modes); i++) {
        print_message("%s\n", modes[i].name);
        kind = modes[i].kind;
        weak = modes[i].weak;
        setenv("TENSORD_WEAK_DEVICE", weak ? "1" : "0", 1);
        setenv("TENSORD_VULKAN_VALIDATE", modes[i].validate ? "1" : "0", 1);
        failures += cmocka_run_group_tests_name(modes[i].name, common, open_driver, NULL);
        if (kind == TD_DEVICE_VULKAN)
            failures += cmocka_run_group_tests_name(modes[i].name, vulkan, open_driver, NULL);
        else if (!weak)
            failures += cmocka_run_group_tests_name(modes[i].name, opencl, NULL, NULL);
    }
    return failures != 0;
}

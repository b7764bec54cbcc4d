/* What the device declines, how it traps, and what its programs share. */
#include "tests/kernels/gpu/compare.h"

#include "kernels/gpu/gpu.h"
#include "kernels/gpu/state.h"

#include <stdlib.h>
#include <string.h>

static td_error error;

static void expect_declined(trial *t, const char *cause) {
    td_device *device = target_device(VULKAN);
    const char *reason = device->calls->declines(device, &t->command);
    assert_non_null(reason);
    assert_non_null(strstr(reason, cause));
    td_program *program;
    td_command_list list = {&t->command, 1, 3};
    assert_int_equal(device->calls->prepare(device, &list, &program, &error), TD_UNSUPPORTED);
    assert_non_null(strstr(error.message, cause));
    trial_free(t);
}

static void declines_what_it_would_get_wrong(void **state) {
    (void)state;
    const td_dtype dtypes[] = {TD_COMPLEX64, TD_FLOAT64};
    for (int i = 0; i < 2; i++) {
        trial t = trial_of(TD_MAP, dtypes[i], SHAPE(4));
        add_input(&t, dtypes[i], SHAPE(4));
        term_apply(&t, TD_EXP, term_input(&t, 0), 0);
        expect_declined(&t, td_dtype_is(dtypes[i], TD_CLASS_COMPLEX) ? "complex" : "float64");
    }
    trial t = trial_of(TD_MAP, TD_INT64, SHAPE(4));
    add_iota(&t, (td_view){1, (int64_t)1 << 32, {4}, {1}});
    term_input(&t, 0);
    expect_declined(&t, "32-bit");
}

static void a_bad_index_traps_and_names_its_command(void **state) {
    (void)state;
    trial t = trial_of(TD_GATHER, TD_INT32, SHAPE(3));
    add_input(&t, TD_INT32, SHAPE(5));
    memcpy(add_input(&t, TD_INT64, SHAPE(3)), (int64_t[]){4, -5, (int64_t)1 << 32}, 24);
    td_command commands[2] = {t.command, t.command};
    commands[0].output.view.shape[0] = commands[0].inputs[1].view.shape[0] = 2;
    td_device *device = target_device(VULKAN);
    td_buffer *slots[1 + TD_MAX_INPUTS];
    upload(&t, device, slots);
    for (size_t count = 2; count > 0; count--) {
        td_program *program;
        td_command_list list = {commands, count, 3};
        assert_int_equal(device->calls->prepare(device, &list, &program, &error), TD_OK);
        double seconds[2] = {-1, -1};
        td_run run = {.slots = slots, .seconds = seconds};
        assert_int_equal(device->calls->run(device, program, &run, &error),
                         count == 2 ? TD_TRAP : TD_OK);
        assert_int_equal(run.failed, count - 1);
        assert_true(seconds[count - 1] >= 0);
        device->calls->discard(device, program);
    }
    assert_int_equal(error.fault, TD_FAULT_INDEX);
    release_all(slots);
    trial_free(&t);
}

static void programs_share_packed_weights_and_survive_failed_allocations(void **state) {
    (void)state;
    trial t = trial_of(TD_MATMUL, TD_FLOAT32, SHAPE(4, 32));
    add_input(&t, TD_FLOAT32, SHAPE(4, 8));
    add_input(&t, TD_FLOAT32, SHAPE(8, 32));
    term_result(&t);
    td_device *device = target_device(VULKAN);
    td_buffer *slots[1 + TD_MAX_INPUTS];
    upload(&t, device, slots);
    td_command_list list = {&t.command, 1, 3, (td_buffer *[]){NULL, NULL, slots[2]}};
    size_t unpacked = device->pool.busy_bytes;
    td_program *first, *second;
    assert_int_equal(device->calls->prepare(device, &list, &first, &error), TD_OK);
    size_t packed = device->pool.busy_bytes;
    assert_true(packed > unpacked);
    td_status status = TD_LIMIT_EXCEEDED;
    for (long n = 1; status == TD_LIMIT_EXCEEDED; n++) {
        td_fail_allocation(n);
        status = device->calls->prepare(device, &list, &second, &error);
        td_fail_allocation(0);
        assert_int_equal(device->pool.busy_bytes, packed);
    }
    assert_int_equal(status, TD_OK);
    device->calls->discard(device, first);
    assert_int_equal(device->calls->run(device, second, &(td_run){.slots = slots}, &error), TD_OK);
    device->calls->discard(device, second);
    assert_int_equal(device->pool.busy_bytes, unpacked);
    release_all(slots);
    trial_free(&t);
}

/* Returns the number of misses, and leaves the kernel held if `held` is not NULL. */
static uint32_t use_kernel(td_shelf *cache, char name, td_kernel **held) {
    char text[] = "#version 450\nlayout(local_size_x = 1) in;\nvoid main() {} // ?";
    text[sizeof text - 2] = name;
    uint32_t misses = 0;
    td_kernel *kernel;
    td_kernel_source source = {text, 0, {1, 1, 1}};
    assert_int_equal(td_kernel_acquire(cache, &source, &misses, &kernel, &error), TD_OK);
    if (held)
        *held = kernel;
    else
        td_kernel_release(cache, kernel);
    return misses;
}

static void a_full_cache_drops_the_longest_unused_kernel(void **state) {
    (void)state;
    td_shelf cache = td_kernel_cache(((td_gpu *)target_device(VULKAN))->driver, 3);
    td_kernel *held;
    assert_int_equal(use_kernel(&cache, 'a', &held), 1);
    const char *uses = "bcbdabc", *misses = "1101001";
    for (int i = 0; uses[i]; i++)
        assert_int_equal(use_kernel(&cache, uses[i], NULL), misses[i] - '0');
    assert_int_equal(cache.things.count, 3);
    td_kernel_release(&cache, held);
    td_shelf_free(&cache);
}

static void a_misspelt_setting_is_an_error(void **state) {
    (void)state;
    td_device *device;
    setenv("TENSORD_GPU_TILES", "register", 1);
    assert_int_equal(td_gpu_open(TD_DEVICE_VULKAN, 0, &device, &error), TD_INVALID_ARGUMENT);
    assert_non_null(strstr(error.message, "'registers'"));
    unsetenv("TENSORD_GPU_TILES");
    setenv("TENSORD_GPU_FUEL", "4o", 1);
    assert_int_equal(td_gpu_open(TD_DEVICE_VULKAN, 0, &device, &error), TD_INVALID_ARGUMENT);
    assert_non_null(strstr(error.message, "TENSORD_GPU_FUEL"));
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(declines_what_it_would_get_wrong),
        cmocka_unit_test(a_bad_index_traps_and_names_its_command),
        cmocka_unit_test(programs_share_packed_weights_and_survive_failed_allocations),
        cmocka_unit_test(a_full_cache_drops_the_longest_unused_kernel),
        cmocka_unit_test(a_misspelt_setting_is_an_error),
    };
    return cmocka_run_group_tests(tests, NULL, close_devices);
}

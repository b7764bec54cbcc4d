/* Probes, on a cpu device that is made to misbehave. */
#include "sched/measure/measure.h"
#include "sched/measure/probes.h"
#include "tests/sched/harness.h"

#include <math.h>

static const td_device_calls *honest;
static td_error error;

static td_status probe_with(td_device_calls calls, const char *name, uint64_t size,
                            td_measurement *out) {
    td_device *cpu = td_engine_cpu(engine);
    cpu->calls = &calls;
    td_status status = td_measure(engine, &(td_probe){name, "cpu", size}, false, NULL, out, &error);
    cpu->calls = honest;
    return status;
}

static td_device_calls usual_calls(void) {
    honest = td_engine_cpu(engine)->calls;
    return *honest;
}

static td_status run_nothing(td_device *device, td_program *program, td_run *run, td_error *out) {
    (void)device, (void)program, (void)run, (void)out;
    return TD_OK;
}

static td_status read_too_little(td_device *device, td_peak_run *run, td_error *out) {
    td_status status = honest->peak(device, run, out);
    run->sum--;
    return status;
}

static void a_device_that_skips_work_gets_no_figure(void **state) {
    (void)state;
    td_device_calls lazy = usual_calls();
    lazy.run = run_nothing;
    lazy.peak = read_too_little;
    td_measurement found;
    const char *names[] = {"launch", "matmul", "convolution", "attention"};
    for (size_t i = 0; i < TD_COUNT_OF(names); i++) {
        /* This leaves the right answer in the pool. */
        assert_int_equal(probe_with(usual_calls(), names[i], 9, &found), TD_OK);
        assert_int_equal(probe_with(lazy, names[i], 9, &found), TD_INTERNAL_ERROR);
    }
    assert_int_equal(probe_with(lazy, "reduction", 1000, &found), TD_INTERNAL_ERROR);
    assert_int_equal(probe_with(lazy, "bandwidth", 0, &found), TD_INTERNAL_ERROR);
}

static td_status run_untimed(td_device *device, td_program *program, td_run *run, td_error *out) {
    td_status status = honest->run(device, program, run, out);
    run->seconds[0] = 0;
    return status;
}

static void work_shorter_than_a_tick_has_a_finite_rate(void **state) {
    (void)state;
    td_device_calls coarse = usual_calls();
    coarse.run = run_untimed;
    td_measurement found;
    assert_int_equal(probe_with(coarse, "matmul", 2, &found), TD_OK);
    assert_true(found.operations == 16 && isfinite(found.operations / found.best));
}

static void any_allocation_may_fail(void **state) {
    (void)state;
    td_measurement found;
    td_status status = TD_LIMIT_EXCEEDED;
    for (long n = 1; status != TD_OK; n++) {
        assert_int_equal(status, TD_LIMIT_EXCEEDED);
        td_fail_allocation(n);
        status = probe_with(usual_calls(), "convolution", 3, &found);
        td_fail_allocation(0);
        assert_int_equal(td_buffer_pool_used(td_engine_cpu(engine)), 0);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_device_that_skips_work_gets_no_figure),
        cmocka_unit_test(work_shorter_than_a_tick_has_a_finite_rate),
        cmocka_unit_test(any_allocation_may_fail),
    };
    return cmocka_run_group_tests(tests, start_engine, stop_engine);
}

/* Programs, threads and memory of the cpu device. */
#include "tests/kernels/cpu/trial.h"

#include <dirent.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

static trial product(int64_t m, int64_t k, int64_t n, bool constant_weights) {
    trial t = {{TD_MATMUL}, .constant_weights = constant_weights};
    add_input(&t, TD_FLOAT32, &(td_view){2, .shape = {m, k}}, DENSE);
    add_input(&t, TD_FLOAT32, &(td_view){2, .shape = {k, n}}, DENSE);
    term(&t, TD_TERM_RESULT, TD_FLOAT32, 0);
    add_output(&t, TD_FLOAT32, &(td_view){2, .shape = {m, n}}, DENSE);
    return t;
}

static void programs_share_packed_weights(void **state) {
    (void)state;
    td_device *cpu = devices[0];
    trial t = product(8, 64, 64, true);
    td_program *first = prepare_trial(&t, cpu);
    size_t packed = cpu->pool.busy_bytes;
    assert_true(packed >= sizeof(float) * 64 * 64);
    t.command.inputs[0].view.shape[0] = t.command.output.view.shape[0] = 3;
    td_program *second = prepare_trial(&t, cpu);
    cpu->calls->discard(cpu, first);
    assert_int_equal(cpu->pool.busy_bytes, packed);
    cpu->calls->discard(cpu, second);
    assert_int_equal(cpu->pool.busy_bytes, 0);
    end_trial(&t);
}

/* The size of the image decides how the same filters are packed. */
static void each_form_of_weights_is_packed_apart(void **state) {
    (void)state;
    td_device *cpu = devices[0];
    trial t = {{TD_CONVOLVE, {.groups = 1, .window = {{3, 3}, {1, 1}, {1, 1}, {1, 1}, {1, 1}}}},
               .constant_weights = true};
    add_input(&t, TD_FLOAT32, &(td_view){4, .shape = {1, 32, 24, 24}}, DENSE);
    add_input(&t, TD_FLOAT32, &(td_view){4, .shape = {16, 32, 3, 3}}, DENSE);
    term(&t, TD_TERM_RESULT, TD_FLOAT32, 0);
    add_output(&t, TD_FLOAT32, &(td_view){4, .shape = {1, 16, 24, 24}}, DENSE);
    static const size_t sides[] = {24, 12, 4}, matrices[] = {36, 16, 9};
    td_program *programs[3];
    for (int i = 0; i < 3; i++) {
        for (int axis = 2; axis < 4; axis++)
            t.command.inputs[0].view.shape[axis] = t.command.output.view.shape[axis] =
                (int64_t)sides[i];
        size_t before = cpu->pool.busy_bytes;
        td_buffer_pool_drain(cpu);
        programs[i] = prepare_trial(&t, cpu);
        assert_int_equal(cpu->pool.busy_bytes - before, matrices[i] * 32 * 16 * sizeof(float));
    }
    for (int i = 0; i < 3; i++)
        cpu->calls->discard(cpu, programs[i]);
    end_trial(&t);
}

static void a_warm_run_allocates_nothing(void **state) {
    (void)state;
    td_device *cpu = devices[1];
    trial t = product(100, 70, 90, false);
    td_program *program = prepare_trial(&t, cpu);
    td_error error;
    assert_int_equal(cpu->calls->run(cpu, program, &(td_run){t.slots}, &error), TD_OK);
    td_fail_allocation(1);
    assert_int_equal(cpu->calls->run(cpu, program, &(td_run){t.slots}, &error), TD_OK);
    assert_int_equal(td_fail_allocation(0), 1);
    cpu->calls->discard(cpu, program);
    end_trial(&t);
}

static void any_allocation_may_fail(void **state) {
    (void)state;
    trial t = product(8, 8, 8, true);
    td_command_list list = {&t.command, 1, 3, (td_buffer *[]){NULL, NULL, t.slots[2]}};
    for (long n = 1, left = 0; left == 0; n++) {
        td_device *cpu;
        td_program *program = NULL;
        td_error error;
        td_fail_allocation(n);
        td_status status = td_cpu_open(2, &cpu, &error);
        if (status == TD_OK)
            status = cpu->calls->prepare(cpu, &list, &program, &error);
        left = td_fail_allocation(0);
        assert_true(status == TD_OK || (status == TD_LIMIT_EXCEEDED && left == 0));
        if (program)
            cpu->calls->discard(cpu, program);
        td_device_close(cpu);
    }
    end_trial(&t);
}

static void *run_often(void *argument) {
    trial *t = argument;
    td_error error;
    void *slots[] = {t->slots[0]->host, t->slots[1]->host, t->slots[2]->host};
    for (int i = 0; i < 30; i++)
        if (td_cpu_execute(devices[device_count - 1], &t->command, slots, &error) != TD_OK)
            return t;
    return NULL;
}

static void callers_share_the_threads(void **state) {
    (void)state;
    static trial trials[4];
    pthread_t callers[4];
    for (int i = 0; i < 4; i++)
        trials[i] = product(200, 40, 70 + i, false);
    for (int i = 0; i < 4; i++)
        assert_int_equal(pthread_create(&callers[i], NULL, run_often, &trials[i]), 0);
    for (int i = 0; i < 4; i++) {
        void *failed;
        pthread_join(callers[i], &failed);
        assert_null(failed);
        for (int64_t j = 0; j < td_view_count(&trials[i].command.output.view); j++)
            assert_true(fabs(get(&trials[i], -1, j) - reference(&trials[i], j)) < 1e-4);
        end_trial(&trials[i]);
    }
}

static int count_threads(void) {
    DIR *folder = opendir("/proc/self/task");
    int count = 0;
    while (folder && readdir(folder))
        count++;
    if (folder)
        closedir(folder);
    return count - 2;
}

static void openblas_multiplies_without_threads_of_its_own(void **state) {
    (void)state;
    trial t = product(520, 530, 540, false);
    td_error error;
    assert_int_equal(run_trial(&t, devices[1], &error), TD_OK);
    for (int64_t i = 0; i < td_view_count(&t.command.output.view); i += 257)
        assert_true(fabs(get(&t, -1, i) - reference(&t, i)) < 1e-3);
    /* Every other device has two workers. */
    assert_int_equal(count_threads(), 1 + device_count);
    end_trial(&t);
}

static void a_deadline_ends_a_long_command(void **state) {
    (void)state;
    td_device *cpu = devices[1];
    trial t = {{TD_REDUCE, {TD_SUM, 1}, {1, .shape = {INT64_C(1) << 50}}}};
    constant(&t, TD_FLOAT32, 1);
    add_output(&t, TD_FLOAT32, &(td_view){1, .shape = {1}}, DENSE);
    td_program *program = prepare_trial(&t, cpu);
    td_stop stop = {.deadline = td_now() + 0.02};
    td_error error;
    assert_int_equal(cpu->calls->run(cpu, program, &(td_run){t.slots, &stop}, &error),
                     TD_DEADLINE_EXCEEDED);
    cpu->calls->discard(cpu, program);
    end_trial(&t);
}

static void bad_settings_are_explained(void **state) {
    (void)state;
    td_device *cpu;
    td_error error;
    assert_int_equal(td_cpu_open(-1, &cpu, &error), TD_INVALID_ARGUMENT);
    setenv("TENSORD_ISA", "mmx", 1);
    assert_int_equal(td_cpu_open(1, &cpu, &error), TD_UNSUPPORTED);
    unsetenv("TENSORD_ISA");
    assert_non_null(strstr(error.message, "'mmx', but this processor offers only baseline"));
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(openblas_multiplies_without_threads_of_its_own),
        cmocka_unit_test(programs_share_packed_weights),
        cmocka_unit_test(each_form_of_weights_is_packed_apart),
        cmocka_unit_test(a_warm_run_allocates_nothing),
        cmocka_unit_test(any_allocation_may_fail),
        cmocka_unit_test(callers_share_the_threads),
        cmocka_unit_test(a_deadline_ends_a_long_command),
        cmocka_unit_test(bad_settings_are_explained),
    };
    return cmocka_run_group_tests(tests, open_devices, close_devices);
}

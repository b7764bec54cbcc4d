/* The device programs as processes: starting, dying, hanging, and taking turns. */
#include "tests/kernels/driver/fixture.h"

#include "kernels/driver/process.h"
#include "runtime/base/file.h"

#include <fcntl.h>
#include <glob.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define PATIENCE_MILLISECONDS 30000

/* The only child of the calling thread; 0 if it has none, not even one waiting to be reaped. */
static pid_t child_process(void) {
    td_text text = {0};
    assert_ok(td_file_read("/proc/thread-self/children", 4096, &text, &error));
    pid_t child = (pid_t)strtol(text.data, NULL, 10);
    td_text_free(&text);
    return child;
}

static void says_what_to_install(void **state) {
    (void)state;
    static const char *const variables[] = {"OCL_ICD_VENDORS", "VK_ICD_FILENAMES"};
    const char *variable = variables[kind == TD_DEVICE_VULKAN];
    const char *package = kind == TD_DEVICE_OPENCL ? "pocl-opencl-icd" : "mesa-vulkan-drivers";
    assert_fails(td_driver_open(kind, 99, &driver, &error), TD_NOT_FOUND, "device 99");
    const char *value = getenv(variable);
    char *before = value ? strdup(value) : NULL;
    setenv(variable, scratch_folder(), 1);
    td_device_info info;
    size_t count;
    td_status listed = td_driver_list(kind, &info, 1, &count, &error);
    td_status opened = td_driver_open(kind, 0, &driver, &error);
    before ? setenv(variable, before, 1) : unsetenv(variable);
    free(before);
    assert_int_equal(listed, TD_NOT_FOUND);
    assert_int_equal(count, 0);
    assert_fails(opened, TD_NOT_FOUND, package);
    assert_int_equal(child_process(), 0);
}

static void outlives_a_killed_child(void **state) {
    open_driver(state);
    uint64_t buffer = counting_buffer(0);
    pid_t child = child_process();
    assert_true(child > 0);
    assert_false(td_driver_lost(driver));
    kill(child, SIGKILL);
    assert_fails(td_driver_write(driver, buffer, 0, "x", 1, &error), TD_DEVICE_LOST, "signal 9");
    assert_true(td_driver_lost(driver));
    assert_status(td_driver_allocate(driver, 4, &buffer, &error), TD_DEVICE_LOST);
    td_driver_free(driver, 1);
    td_driver_close(driver);
    assert_int_equal(child_process(), 0);
}

static size_t count_descriptors_and_windows(void) {
    glob_t found;
    assert_int_equal(glob("/proc/self/fd/*", 0, NULL, &found), 0);
    size_t count = found.gl_pathc;
    globfree(&found);
    td_text maps = {0};
    assert_ok(td_file_read("/proc/self/maps", 1 << 24, &maps, &error));
    for (const char *at = maps.data; (at = strstr(at, "tensord-window")); at++)
        count++;
    td_text_free(&maps);
    return count;
}

/* A server cannot close a lost device while arrays still point to it. */
static void lost_drivers_hold_nothing_while_they_stay_open(void **state) {
    size_t before = count_descriptors_and_windows();
    td_driver *lost[4];
    for (size_t i = 0; i < TD_COUNT_OF(lost); i++) {
        open_driver(state);
        lost[i] = driver;
        uint64_t buffer = counting_buffer(5);
        assert_sequence(buffer, 5, 1);
        kill(child_process(), SIGKILL);
        if (i % 2)
            assert_status(td_driver_write(driver, buffer, 0, "x", 1, &error), TD_DEVICE_LOST);
        for (int wait = 0; wait < PATIENCE_MILLISECONDS && !td_driver_lost(driver); wait++)
            usleep(1000);
        assert_int_equal(child_process(), 0);
        assert_int_equal(count_descriptors_and_windows(), before);
        assert_fails(td_driver_write(driver, buffer, 0, "x", 1, &error), TD_DEVICE_LOST,
                     "signal 9");
        assert_status(compile_kernel("", "", &buffer), TD_DEVICE_LOST);
    }
    for (size_t i = 0; i < TD_COUNT_OF(lost); i++)
        td_driver_close(lost[i]);
}

static void notices_a_frozen_child_without_a_deadline(void **state) {
    open_driver(state);
    uint64_t batch = record_one(compile_affine(), 1, 1);
    uint64_t buffers[] = {counting_buffer(1), counting_buffer(1)};
    kill(child_process(), SIGSTOP);
    setenv("TENSORD_DRIVER_GRACE", "0.1", 1);
    td_status status = td_driver_run(driver, batch, buffers, 2, NULL, NULL, &error);
    unsetenv("TENSORD_DRIVER_GRACE");
    assert_fails(status, TD_DEVICE_LOST, "stopped running");
    assert_int_equal(child_process(), 0);
    td_driver_close(driver);
}

static void child_inherits_no_descriptor_or_terminal(void **state) {
    int ends[2];
    assert_int_equal(pipe(ends), 0);
    open_driver(state);
    close(ends[1]);
    struct pollfd watch = {.fd = ends[0]};
    assert_int_equal(poll(&watch, 1, 0), 1);
    close(ends[0]);
    assert_int_equal(getsid(child_process()), child_process());
    close_driver(state);
    assert_int_equal(child_process(), 0);
}

static void *open_and_return(void *status) {
    *(td_status *)status = td_driver_open(kind, 0, &driver, &error);
    return NULL;
}

static void child_outlives_the_thread_that_started_it(void **state) {
    pthread_t thread;
    td_status status;
    assert_int_equal(pthread_create(&thread, NULL, open_and_return, &status), 0);
    pthread_join(thread, NULL);
    assert_ok(status);
    assert_sequence(counting_buffer(3), 3, 1);
    close_driver(state);
}

typedef struct background_run {
    uint64_t batch, buffers[2];
    td_stop stop;
    td_error error;
    atomic_bool returned;
} background_run;

static void *run_in_background(void *context) {
    background_run *run = context;
    if (!td_driver_run(driver, run->batch, run->buffers, 2, &run->stop, NULL, &run->error))
        run->error.status = TD_OK;
    atomic_store(&run->returned, true);
    return NULL;
}

/* Returns once the run holds the turn: a call with a stop then fails before its handle is seen. */
static pthread_t start_run(background_run *run) {
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, run_in_background, run), 0);
    td_status status;
    do {
        td_stop soon = {.deadline = td_now() + 0.2};
        status = td_driver_run(driver, 0, NULL, 0, &soon, NULL, &error);
    } while (status == TD_STALE_HANDLE && !atomic_load(&run->returned));
    assert_status(status, TD_DEADLINE_EXCEEDED);
    return thread;
}

static void stops_between_submissions_and_frees_meanwhile(void **state) {
    open_driver(state);
    td_launch launch = {compile_affine(), {1, 1, 1}, {0, 1}, 0, 8, 1e15};
    td_launch launches[] = {launch, launch};
    td_bytes parameters = {(const uint8_t *)(uint32_t[]){1, 1}, 8};
    static background_run run;
    memset(&run, 0, sizeof run);
    assert_ok(td_driver_record(driver, launches, 2, parameters, &run.batch, &error));
    uint64_t spare = counting_buffer(0);
    run.buffers[0] = counting_buffer(1);
    run.buffers[1] = counting_buffer(1);
    /* A stopped child holds the run in its first submission for as long as we like. */
    pid_t child = child_process();
    kill(child, SIGSTOP);
    pthread_t thread = start_run(&run);
    td_driver_free(driver, spare);
    atomic_store(&run.stop.cancelled, true);
    kill(child, SIGCONT);
    pthread_join(thread, NULL);
    assert_int_equal(run.error.status, TD_CANCELLED);
    assert_status(td_driver_write(driver, spare, 0, "x", 1, &error), TD_STALE_HANDLE);
    assert_sequence(run.buffers[1], 2, 1);
    close_driver(state);
}

static void kills_a_child_that_ignores_a_deadline(void **state) {
    open_driver(state);
    uint64_t batch = record_one(compile_affine(), 0, 0);
    uint64_t buffers[] = {counting_buffer(1), counting_buffer(1)};
    /* No loop is endless on a driver that cuts loops off. */
    if (td_driver_describe(driver)->max_iterations)
        kill(child_process(), SIGSTOP);
    setenv("TENSORD_DRIVER_GRACE", "0.1", 1);
    td_stop stop = {.deadline = td_now() + 0.5};
    td_status status = td_driver_run(driver, batch, buffers, 2, &stop, NULL, &error);
    unsetenv("TENSORD_DRIVER_GRACE");
    assert_fails(status, TD_DEVICE_LOST, "deadline");
    assert_int_equal(child_process(), 0);
    td_driver_close(driver);
}

static void serve_an_endless_kernel(int report) {
    open_driver(NULL);
    static background_run run;
    run.batch = record_one(compile_affine(), 0, 0);
    run.buffers[0] = counting_buffer(1);
    run.buffers[1] = counting_buffer(1);
    pid_t child = child_process();
    if (!td_driver_describe(driver)->max_iterations)
        pthread_detach(start_run(&run));
    else if (!kill(child, SIGSTOP))
        waitpid(child, NULL, WUNTRACED);
    if (write(report, &child, sizeof child) == sizeof child)
        raise(SIGKILL);
}

static void child_ends_with_a_killed_server(void **state) {
    (void)state;
    int ends[2];
    assert_int_equal(pipe2(ends, O_CLOEXEC), 0);
    assert_int_equal(prctl(PR_SET_CHILD_SUBREAPER, 1), 0);
    pid_t server = fork(), child = 0, ended = 0;
    if (!server) {
        setenv("CMOCKA_TEST_ABORT", "1", 1);
        serve_an_endless_kernel(ends[1]);
        _exit(1);
    }
    close(ends[1]);
    assert_int_equal(read(ends[0], &child, sizeof child), sizeof child);
    close(ends[0]);
    assert_true(child > 0);
    waitpid(server, NULL, 0);
    for (int i = 0; i < PATIENCE_MILLISECONDS && !(ended = waitpid(child, NULL, WNOHANG)); i++)
        usleep(1000);
    if (!ended)
        kill(child, SIGKILL);
    prctl(PR_SET_CHILD_SUBREAPER, 0);
    while (waitpid(-1, NULL, 0) > 0)
        continue;
    assert_int_equal(ended, child);
}

/* Makes one request of a shell script that stands in for a device program. */
static td_status ask_script(const char *script, double patience) {
    td_text text = {0}, folder = {0}, name = {0};
    td_text_print(&text, "#!/bin/sh\n%s\n", script);
    assert_ok(td_program_neighbour("", &folder, &error));
    for (const char *at = folder.data; (at = strchr(at, '/')); at++)
        td_text_print(&name, "../");
    size_t root = name.size;
    td_text_print(&name, "%s/program", scratch_folder());
    assert_ok(td_file_write(name.data + root, td_text_bytes(&text), &error));
    assert_int_equal(chmod(name.data + root, 0700), 0);
    td_process process;
    td_reply reply;
    assert_ok(td_process_start(&process, name.data, &error));
    td_status status = td_process_ask(&process, (td_request){0}, patience, NULL, &reply, &error);
    td_process_free(&process);
    td_text_free(&text);
    td_text_free(&folder);
    td_text_free(&name);
    return status;
}

static void survives_a_missing_or_broken_program(void **state) {
    (void)state;
    td_process process;
    assert_fails(td_process_start(&process, "tensord-absent", &error), TD_NOT_FOUND, "missing");
    td_process_free(&process);
    assert_fails(ask_script("exit 3", 30), TD_DEVICE_LOST, "status 3");
    assert_fails(ask_script("exec sleep 60", 0.1), TD_DEVICE_LOST, "did not answer");
    assert_fails(ask_script("printf short >&3; exec sleep 60", 30), TD_DEVICE_LOST, "malformed");
    assert_fails(ask_script("printf %024d 0 >&3; exec sleep 60", 30), TD_DEVICE_LOST, "malformed");
    assert_int_equal(child_process(), 0);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(says_what_to_install),
        cmocka_unit_test(survives_a_missing_or_broken_program),
        cmocka_unit_test(outlives_a_killed_child),
        cmocka_unit_test(lost_drivers_hold_nothing_while_they_stay_open),
        cmocka_unit_test(notices_a_frozen_child_without_a_deadline),
        cmocka_unit_test(child_inherits_no_descriptor_or_terminal),
        cmocka_unit_test(child_outlives_the_thread_that_started_it),
        cmocka_unit_test(stops_between_submissions_and_frees_meanwhile),
        cmocka_unit_test(kills_a_child_that_ignores_a_deadline),
        cmocka_unit_test(child_ends_with_a_killed_server),
    };
    scratch_folder();
    kind = TD_DEVICE_OPENCL;
    int failures = cmocka_run_group_tests_name("opencl", tests, NULL, NULL);
    kind = TD_DEVICE_VULKAN;
    return failures + cmocka_run_group_tests_name("vulkan", tests, NULL, NULL) != 0;
}

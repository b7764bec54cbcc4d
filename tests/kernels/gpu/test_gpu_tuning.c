/* Searching for tiles: which are discarded, when a search runs, and what is kept of it. */
#include "tests/kernels/gpu/compare.h"

#include "kernels/gpu/gpu.h"
#include "kernels/gpu/tuning/race.h"
#include "kernels/gpu/tuning/samples.h"
#include "kernels/gpu/tuning/winners.h"
#include "runtime/base/file.h"

#include <ftw.h>
#include <glob.h>
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static td_error error;
static char folder[64];

#define MUST(call)                                                                                 \
    if ((call) != TD_OK)                                                                           \
    fail_msg("%s", error.message)

static int make_cache(void **state) {
    (void)state;
    strcpy(folder, "/tmp/tensord-tuning-XXXXXX");
    return !mkdtemp(folder) || setenv("TENSORD_CACHE", folder, 1);
}

static int remove_one(const char *path, const struct stat *facts, int kind, struct FTW *place) {
    (void)facts, (void)kind, (void)place;
    return remove(path);
}

static int remove_cache(void **state) {
    (void)state;
    return nftw(folder, remove_one, 8, FTW_DEPTH | FTW_PHYS);
}

static td_gpu *open_gpu(td_device_kind kind, const char *mode, const char *tiles) {
    setenv("TENSORD_GPU_TUNING", mode, 1);
    setenv("TENSORD_GPU_TILES", tiles, 1);
    td_device *device;
    MUST(td_gpu_open(kind, 0, &device, &error));
    return (td_gpu *)device;
}

static td_gpu *open_vulkan(const char *mode) {
    return open_gpu(TD_DEVICE_VULKAN, mode, "");
}

static td_tile candidate(const td_gpu *gpu, td_shape_class shape, size_t number) {
    td_tile tiles[TD_MAX_CANDIDATES];
    assert_true(number < td_tile_candidates(gpu, shape, tiles));
    return tiles[number];
}

/* Runs a map, checks its result, and returns the group size in its source. */
static long run_map(td_gpu *gpu) {
    td_sample sample;
    td_program *program;
    td_text source = {0};
    MUST(td_sample_create(gpu, TD_SHAPE_MAP, 1, &sample, &error));
    MUST(td_sample_prepare(&sample, &program, &error));
    MUST(td_sample_check(&sample, program, NULL, &error));
    td_gpu_print_source(&gpu->device, program, 0, &source);
    long group =
        strtol(strstr(source.data, "#define GROUP_X ") + strlen("#define GROUP_X "), NULL, 10);
    td_text_free(&source);
    td_gpu_discard(&gpu->device, program);
    td_sample_free(&sample);
    return group;
}

static long group_after_opening(const char *mode, const char *tiles) {
    td_gpu *gpu = open_gpu(TD_DEVICE_VULKAN, mode, tiles);
    long group = run_map(gpu);
    td_device_close(&gpu->device);
    return group;
}

static void wrong_candidates_are_discarded(void **state) {
    (void)state;
    td_gpu *gpu = open_vulkan("");
    /* The first team is too small a group to compute all of its tile. The second cannot compile. */
    td_race race = {
        TD_SHAPE_FEW_ROWS,
        3,
        {{1, 1, 4, 4, 8, false, 16}, {1, 1, 5, 1, 1, false, 32}, {1, 1, 4, 1, 1, true, 32}}};
    MUST(td_race_hold(gpu, &race, &error));
    assert_true(isinf(race.seconds[0]) && isinf(race.seconds[1]));
    assert_true(race.seconds[2] > 0 && race.seconds[2] < 10);
    assert_int_equal(td_race_winner(&race), 2);
    td_device_close(&gpu->device);
}

/* This thread's children are listed in the order of their start. */
static bool kill_twin_once(void *context, size_t checked) {
    bool *killed = context;
    if (checked != 1 || *killed)
        return true;
    td_text children = {0};
    MUST(td_file_read("/proc/thread-self/children", 4096, &children, &error));
    char *rest;
    long device = strtol(children.data, &rest, 10), twin = strtol(rest, NULL, 10);
    assert_true(device > 0 && twin > 0);
    *killed = !kill((pid_t)twin, SIGKILL);
    td_text_free(&children);
    return true;
}

static void a_crash_costs_only_its_candidate(void **state) {
    (void)state;
    td_gpu *gpu = open_vulkan("");
    bool killed = false;
    td_race race = {TD_SHAPE_MAP, 3, .proceed = kill_twin_once, .context = &killed};
    for (size_t i = 0; i < race.count; i++)
        race.tiles[i] = candidate(gpu, TD_SHAPE_MAP, i);
    MUST(td_race_hold(gpu, &race, &error));
    assert_true(race.seconds[0] < 10 && isinf(race.seconds[1]) && race.seconds[2] < 10);
    run_map(gpu);
    td_device_close(&gpu->device);
}

static void only_a_clear_gain_replaces_the_default(void **state) {
    (void)state;
    assert_int_equal(td_race_winner(&(td_race){.count = 3, .seconds = {1, 0.98, 2}}), 0);
    assert_int_equal(td_race_winner(&(td_race){.count = 3, .seconds = {1, 0.9, 0.8}}), 2);
    assert_int_equal(td_race_winner(&(td_race){.count = 2, .seconds = {INFINITY, INFINITY}}), 0);
}

static void winners_outlast_the_process_unless_damaged(void **state) {
    (void)state;
    td_gpu *gpu = open_vulkan("");
    td_tile winner = candidate(gpu, TD_SHAPE_MAP, 2);
    long usual = run_map(gpu);
    assert_int_not_equal(usual, winner.group);
    MUST(td_winners_store(gpu, TD_SHAPE_MAP, winner, &error));
    assert_int_equal(group_after_opening("", ""), winner.group);
    assert_int_equal(group_after_opening("off", ""), usual);

    td_driver_info newer = *gpu->limits;
    newer.device.driver[0] ^= 1;
    assert_int_equal(td_winners_load(&(td_gpu){.limits = &newer}).known, 0);

    char pattern[128];
    snprintf(pattern, sizeof pattern, "%s/tuning/*", folder);
    glob_t found;
    assert_int_equal(glob(pattern, 0, NULL, &found), 0);
    assert_int_equal(found.gl_pathc, 1);
    td_text file = {0};
    MUST(td_file_read(found.gl_pathv[0], 4096, &file, &error));
    for (size_t i = 0; i < file.size; i += 7) {
        MUST(td_file_write(found.gl_pathv[0], (td_bytes){(uint8_t *)file.data, i}, &error));
        assert_int_equal(td_winners_load(gpu).known, 0);
        file.data[i / 2] ^= 1;
        MUST(td_file_write(found.gl_pathv[0], td_text_bytes(&file), &error));
        assert_int_equal(td_winners_load(gpu).known, 0);
        file.data[i / 2] ^= 1;
    }
    assert_int_equal(group_after_opening("", ""), usual);
    MUST(td_winners_store(gpu, TD_SHAPE_MAP, winner, &error));
    assert_int_equal(td_winners_load(gpu).known, 1 << TD_SHAPE_MAP);

    winner.group = 7; /* no candidate */
    MUST(td_winners_store(gpu, TD_SHAPE_MAP, winner, &error));
    assert_int_equal(td_winners_load(gpu).known, 0);
    globfree(&found);
    td_text_free(&file);
    td_device_close(&gpu->device);
}

typedef struct watch {
    td_gpu *gpu;
    uint32_t calls, done, total;
    td_stop *to_cancel;
} watch;

static void on_progress(void *context, uint32_t done, uint32_t total) {
    watch *w = context;
    assert_true(done <= total && (w->calls++ ? done > w->done : done == 0));
    w->done = done;
    w->total = total;
    run_map(w->gpu); /* a call is served in the midst of the search */
    if (w->to_cancel && done)
        w->to_cancel->cancelled = true;
}

static void a_search_reports_stops_and_goes_on(void **state) {
    (void)state;
    td_gpu *gpu = open_vulkan("");
    for (td_shape_class shape = 0; shape < TD_SHAPE_MAP; shape++)
        MUST(td_winners_store(gpu, shape, candidate(gpu, shape, 0), &error));
    td_device_close(&gpu->device);
    gpu = open_vulkan("");

    td_stop stop = {0};
    td_text summary = {0};
    watch w = {gpu, .to_cancel = &stop};
    td_search search = {&stop, .progress = on_progress, .context = &w, .summary = &summary};
    assert_int_equal(gpu->device.calls->tune(&gpu->device, &search, &error), TD_CANCELLED);
    assert_false(td_winners_load(gpu).known >> TD_SHAPE_MAP & 1);

    w = (watch){gpu};
    search.stop = NULL;
    MUST(gpu->device.calls->tune(&gpu->device, &search, &error));
    assert_true(w.total > 2 && w.done == w.total);
    assert_non_null(strstr(summary.data, "map: groups of "));
    assert_non_null(strstr(summary.data, " 0 discarded"));
    td_winners winners = td_winners_load(gpu);
    assert_int_equal(winners.known, (1 << TD_SHAPE_CLASS_COUNT) - 1);
    assert_int_equal(run_map(gpu), winners.tiles[TD_SHAPE_MAP].group);

    w = (watch){gpu};
    MUST(gpu->device.calls->tune(&gpu->device, &search, &error));
    assert_int_equal(w.total, 0);
    td_text_free(&summary);
    td_device_close(&gpu->device);
}

static void an_idle_device_searches_what_it_has_used(void **state) {
    (void)state;
    /* It is a software device, and has a file of its own, for the other kind of tile. */
    td_gpu *unasked = open_gpu(TD_DEVICE_VULKAN, "", "shared"), *gpu = open_vulkan("idle");
    run_map(unasked);
    run_map(gpu);
    for (int i = 0; i < 1200 && !td_winners_load(gpu).known; i++)
        usleep(100000);
    assert_int_equal(td_winners_load(gpu).known, 1 << TD_SHAPE_MAP);
    assert_int_equal(td_winners_load(unasked).known, 0);
    td_device_close(&unasked->device);
    td_device_close(&gpu->device);
}

static void the_setting_is_checked(void **state) {
    (void)state;
    td_gpu *gpu = open_vulkan("off");
    assert_int_equal(gpu->device.calls->tune(&gpu->device, &(td_search){0}, &error),
                     TD_UNSUPPORTED);
    td_device_close(&gpu->device);
    setenv("TENSORD_GPU_TUNING", "yes", 1);
    td_device *device;
    assert_int_equal(td_gpu_open(TD_DEVICE_VULKAN, 0, &device, &error), TD_INVALID_ARGUMENT);
    assert_non_null(strstr(error.message, "'idle', 'asked' or 'off'"));
}

/* Takes minutes. */
static void every_candidate_is_right(void **state) {
    (void)state;
    for (int i = 0; i < 3; i++) {
        td_gpu *gpu = open_gpu(i ? TD_DEVICE_VULKAN : TD_DEVICE_OPENCL, "", i == 2 ? "shared" : "");
        td_text summary = {0};
        MUST(gpu->device.calls->tune(&gpu->device, &(td_search){.summary = &summary}, &error));
        printf("%s\n%s", gpu->device.info.id, summary.data);
        fflush(stdout);
        for (const char *at = summary.data; (at = strstr(at, " discarded")); at++)
            assert_memory_equal(at - 2, " 0", 2);
        td_text_free(&summary);
        td_device_close(&gpu->device);
    }
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, make_cache, remove_cache)

int main(void) {
    const struct CMUnitTest tests[] = {
        TEST(wrong_candidates_are_discarded),
        TEST(a_crash_costs_only_its_candidate),
        TEST(only_a_clear_gain_replaces_the_default),
        TEST(winners_outlast_the_process_unless_damaged),
        TEST(a_search_reports_stops_and_goes_on),
        TEST(an_idle_device_searches_what_it_has_used),
        TEST(the_setting_is_checked),
    };
    const struct CMUnitTest slow[] = {TEST(every_candidate_is_right)};
    return getenv("TENSORD_TEST_ALL_TILES") ? cmocka_run_group_tests(slow, NULL, NULL)
                                            : cmocka_run_group_tests(tests, NULL, NULL);
}

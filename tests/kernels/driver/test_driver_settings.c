/* The disk cache, the validation layer and Oclgrind. */
#include "tests/kernels/driver/fixture.h"

#include "runtime/base/file.h"

#include <fcntl.h>
#include <glob.h>
#include <limits.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#define OCLGRIND_DRIVER "/usr/lib/oclgrind/liboclgrind-rt-icd.so"

static int reset(void **state) {
    (void)state;
    kind = TD_DEVICE_VULKAN;
    scratch_folder();
    return unsetenv("TENSORD_VULKAN_VALIDATE") | unsetenv("VK_LAYER_PATH") |
           unsetenv("OCL_ICD_VENDORS");
}

static const char *in_scratch(const char *name) {
    static char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", scratch_folder(), name);
    return path;
}

static void compute_once(void) {
    open_driver(NULL);
    assert_computes();
    close_driver(NULL);
}

static ino_t inode(const char *path) {
    struct stat facts;
    assert_int_equal(stat(path, &facts), 0);
    return facts.st_ino;
}

static void assert_cache_is_used_and_mended(const char *name) {
    char folder[PATH_MAX], pattern[PATH_MAX + 16];
    snprintf(folder, sizeof folder, "%s", in_scratch(name));
    snprintf(pattern, sizeof pattern, "%s/kernels/*", folder);
    setenv("TENSORD_CACHE", folder, 1);
    compute_once();
    glob_t entries;
    assert_int_equal(glob(pattern, 0, NULL, &entries), 0);
    const char *entry = entries.gl_pathv[0];
    ino_t written = inode(entry);
    compute_once();
    assert_int_equal(inode(entry), written);
    int file = open(entry, O_WRONLY);
    assert_int_equal(pwrite(file, "damage", 6, 20), 6);
    compute_once();
    assert_int_not_equal(inode(entry), written);
    close(file);
    globfree(&entries);
}

static void caches_spirv(void **state) {
    (void)state;
    assert_cache_is_used_and_mended("spirv");
}

static void runs_under_oclgrind_and_caches_its_binaries(void **state) {
    kind = TD_DEVICE_OPENCL;
    setenv("OCL_ICD_VENDORS", OCLGRIND_DRIVER, 1);
    open_driver(state);
    assert_non_null(strstr(td_driver_describe(driver)->device.name, "Oclgrind"));
    close_driver(state);
    assert_cache_is_used_and_mended("binaries");
}

static void works_without_a_cache_folder(void **state) {
    (void)state;
    char blocked[PATH_MAX];
    snprintf(blocked, sizeof blocked, "%s", in_scratch("a-file"));
    assert_ok(td_file_write(blocked, (td_bytes){0}, &error));
    setenv("TENSORD_CACHE", blocked, 1);
    compute_once();
}

static const char *old_entry(int age) {
    char name[128];
    snprintf(name, sizeof name, "kernels/%064d", age);
    return in_scratch(name);
}

static void drops_the_oldest_entries_of_a_full_cache(void **state) {
    (void)state;
    assert_ok(td_folder_create(in_scratch("kernels"), 0700, &error));
    for (int age = 0; age < 3; age++) {
        int file = open(old_entry(age), O_WRONLY | O_CREAT, 0600);
        assert_int_equal(ftruncate(file, 100 << 20), 0);
        struct timespec times[] = {{1000 - age}, {1000 - age}};
        assert_int_equal(futimens(file, times), 0);
        close(file);
    }
    compute_once();
    for (int age = 0; age < 3; age++)
        assert_int_equal(access(old_entry(age), F_OK), age < 2 ? 0 : -1);
}

static void validation_needs_its_layer(void **state) {
    (void)state;
    setenv("TENSORD_VULKAN_VALIDATE", "1", 1);
    setenv("VK_LAYER_PATH", scratch_folder(), 1);
    assert_fails(td_driver_open(kind, 0, &driver, &error), TD_UNSUPPORTED,
                 "vulkan-validationlayers");
}

static void a_validation_error_fails_the_request(void **state) {
    setenv("TENSORD_VULKAN_VALIDATE", "1", 1);
    setenv("TENSORD_WEAK_DEVICE", "1", 1);
    open_driver(state);
    unsetenv("TENSORD_WEAK_DEVICE");
    /* The scalar layout is a feature that a weak device lacks. */
    const char *block = "#extension GL_EXT_scalar_block_layout : require\n"
                        "layout(binding = 1, scalar) buffer Z { vec3 z[]; };";
    uint64_t kernel;
    assert_fails(compile_kernel(block, "y[i] = uint(z[i].x);", &kernel), TD_INTERNAL_ERROR,
                 "Validation Error");
    close_driver(state);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(caches_spirv, reset),
        cmocka_unit_test_setup(runs_under_oclgrind_and_caches_its_binaries, reset),
        cmocka_unit_test_setup(works_without_a_cache_folder, reset),
        cmocka_unit_test_setup(drops_the_oldest_entries_of_a_full_cache, reset),
        cmocka_unit_test_setup(validation_needs_its_layer, reset),
        cmocka_unit_test_setup(a_validation_error_fails_the_request, reset),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

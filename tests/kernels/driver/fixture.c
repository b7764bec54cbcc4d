/* What the driver tests share. */
#include "tests/kernels/driver/fixture.h"

#include "runtime/base/text.h"

#include <ftw.h>
#include <stdio.h>

td_error error;
td_device_kind kind;
td_driver *driver;

static char scratch[] = "/tmp/tensord-driver-XXXXXX";

static int remove_entry(const char *path, const struct stat *facts, int type, struct FTW *place) {
    (void)facts, (void)type, (void)place;
    return remove(path);
}

static void remove_scratch(void) {
    nftw(scratch, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

const char *scratch_folder(void) {
    static bool made;
    if (!made && (!mkdtemp(scratch) || atexit(remove_scratch)))
        abort();
    made = true;
    setenv("TENSORD_CACHE", scratch, 1);
    return scratch;
}

int open_driver(void **state) {
    (void)state;
    assert_ok(td_driver_open(kind, 0, &driver, &error));
    return 0;
}

int close_driver(void **state) {
    (void)state;
    assert_ok(td_driver_finish(driver, &error));
    td_driver_close(driver);
    return 0;
}

td_status compile_kernel(const char *before, const char *body, uint64_t *out) {
    td_text text = {0};
    if (kind == TD_DEVICE_OPENCL)
        td_text_print(&text,
                      "%s\n__attribute__((reqd_work_group_size(8, 1, 1)))\n"
                      "kernel void td_main(global uint *x, global uint *y, constant uint *p) {\n"
                      "uint i = get_global_id(0), a = p[0], b = p[1];\n%s\n}\n",
                      before, body);
    else
        td_text_print(&text,
                      "#version 450\n%s\nlayout(local_size_x = 8) in;\n"
                      "layout(binding = 0) uniform P { uint a, b; };\n"
                      "layout(binding = 1) buffer X { uint x[]; };\n"
                      "layout(binding = 2) buffer Y { uint y[]; };\n"
                      "void main() {\nuint i = gl_GlobalInvocationID.x;\n%s\n}\n",
                      before, body);
    td_kernel_source source = {text.data, 2, {GROUP_ITEMS, 1, 1}};
    td_status status = td_driver_compile(driver, &source, out, &error);
    td_text_free(&text);
    return status;
}

uint64_t compile_affine(void) {
    uint64_t kernel;
    assert_ok(compile_kernel("",
                             "for (uint n = 0u; a == 0u && b == 0u && (n | 1u) != x[0] * 2u; n++)\n"
                             "    y[i] = y[(i + n) % 8u] * y[i] + n;\n"
                             "y[i] = a * x[i] + b;",
                             &kernel));
    return kernel;
}

uint64_t record_one(uint64_t kernel, uint32_t a, uint32_t b) {
    uint32_t parameters[] = {a, b};
    td_launch launch = {kernel, {1, 1, 1}, {0, 1}, 0, sizeof parameters};
    uint64_t batch;
    td_bytes bytes = {(const uint8_t *)parameters, sizeof parameters};
    assert_ok(td_driver_record(driver, &launch, 1, bytes, &batch, &error));
    return batch;
}

uint64_t counting_buffer(uint32_t first) {
    uint32_t values[GROUP_ITEMS];
    for (uint32_t i = 0; i < GROUP_ITEMS; i++)
        values[i] = first + i;
    uint64_t buffer;
    assert_ok(td_driver_allocate(driver, sizeof values, &buffer, &error));
    assert_ok(td_driver_write(driver, buffer, 0, values, sizeof values, &error));
    return buffer;
}

void assert_sequence(uint64_t buffer, uint32_t first, uint32_t step) {
    uint32_t values[GROUP_ITEMS];
    assert_ok(td_driver_read(driver, buffer, 0, values, sizeof values, &error));
    for (uint32_t i = 0; i < GROUP_ITEMS; i++)
        assert_int_equal(values[i], first + i * step);
}

void assert_computes(void) {
    uint64_t buffers[] = {counting_buffer(1), counting_buffer(0)};
    uint64_t batch = record_one(compile_affine(), 3, 4);
    assert_ok(td_driver_run(driver, batch, buffers, 2, NULL, NULL, &error));
    assert_sequence(buffers[1], 7, 3);
}

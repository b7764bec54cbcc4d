/* The primitives that work along an axis give the cpu's results, however long it is. */
#include "tests/kernels/gpu/compare.h"

#include <math.h>

/* Few values, so that there are ties. */
static void put_ties(td_dtype dtype, void *data, int64_t count, bool with_nan) {
    for (int64_t i = 0; i < count; i++)
        put(dtype, data, i,
            with_nan && i % 701 == 5 ? NAN : (double)(i * i % 23 - 11) * (i % 2 ? 1 : -1));
}

static void reduce(td_reduction reduction, td_dtype dtype, td_view input, unsigned axes,
                   unsigned targets) {
    td_view output = input;
    for (int axis = 0; axis < input.rank; axis++)
        if (axes >> axis & 1)
            output.shape[axis] = 1;
    bool index = reduction == TD_ARGMAX || reduction == TD_ARGMIN;
    trial t =
        trial_of(TD_REDUCE, index ? TD_INT64 : dtype, td_view_dense(output.rank, output.shape));
    t.command.settings = (td_settings){.reduction = reduction, .axes = axes};
    t.command.space = input;
    void *data = add_input(&t, dtype, input);
    if (reduction >= TD_LARGEST && dtype != TD_BOOL)
        put_ties(dtype, data, td_view_count(&input), dtype == TD_FLOAT32);
    term_apply(&t, TD_ABS, term_input(&t, 0), 0);
    t.relative = dtype == TD_FLOAT16 ? 1e-3 : 1e-6;
    compare(&t, targets);
}

static void reductions(void **state) {
    (void)state;
    reduce(TD_SUM, TD_FLOAT32, SHAPE(1000003), 1, ALL_VULKAN | OPENCL);
    reduce(TD_SUM, TD_FLOAT32, channels_last(SHAPE(2, 18, 31, 7)), 12, ALL_VULKAN | OPENCL);
    reduce(TD_SUM, TD_FLOAT32, reversed(SHAPE(9, 4, 11), 2), 5, VULKAN);
    reduce(TD_SUM, TD_FLOAT32, SHAPE(9, 4), 0, VULKAN);
    reduce(TD_SUM, TD_FLOAT16, SHAPE(3, 5000), 2, VULKAN_WEAK);
    reduce(TD_PROD, TD_INT16, SHAPE(3, 0), 2, VULKAN);
    reduce(TD_PROD, TD_INT16, SHAPE(5, 70), 1, VULKAN);
    reduce(TD_LARGEST, TD_FLOAT32, SHAPE(9, 300), 2, VULKAN);
    reduce(TD_SMALLEST, TD_BOOL, SHAPE(3, 40), 1, VULKAN);
}

static void argmax_finds_the_first(void **state) {
    (void)state;
    reduce(TD_ARGMAX, TD_FLOAT32, SHAPE(9, 300), 2, VULKAN | VULKAN_SHARED);
    reduce(TD_ARGMAX, TD_FLOAT32, SHAPE(3000, 3), 1, VULKAN | VULKAN_SHARED);
    reduce(TD_ARGMIN, TD_INT32, SHAPE(2, 70000), 2, VULKAN_SHARED);
}

static void scan(td_reduction reduction, td_dtype dtype, td_view view, unsigned targets) {
    trial t = trial_of(TD_SCAN, dtype, view);
    t.command.settings.reduction = reduction;
    put_ties(dtype, add_input(&t, dtype, reversed(view, 1)), td_view_count(&view),
             reduction == TD_LARGEST);
    compare(&t, targets);
}

static void scans(void **state) {
    (void)state;
    scan(TD_SUM, TD_INT32, SHAPE(2, 70001), BOTH);
    scan(TD_SUM, TD_FLOAT16, transposed(SHAPE(3, 700)), VULKAN_WEAK);
    scan(TD_LARGEST, TD_FLOAT32, SHAPE(3, 600), VULKAN);
}

static void rows(td_primitive primitive, td_settings settings, td_view view, unsigned targets) {
    trial t = trial_of(primitive, TD_FLOAT32, td_view_dense(view.rank, view.shape));
    t.command.settings = settings;
    float *data = add_input(&t, TD_FLOAT32, view);
    if (primitive == TD_NORMALIZE) {
        add_input(&t, TD_FLOAT32, along(view, 1));
        term_apply(&t, TD_MULTIPLY, term_result(&t), term_input(&t, 1));
        t.absolute = 1e-6;
    } else {
        for (int64_t i = 0; i <= view.shape[1]; i++)
            data[i] = -INFINITY;
    }
    t.relative = 3e-6;
    compare(&t, targets);
}

static void softmax_and_normalize(void **state) {
    (void)state;
    const int64_t lengths[] = {2, 40, 6625, 100000};
    for (size_t i = 0; i < TD_COUNT_OF(lengths); i++) {
        td_view view = SHAPE(3, lengths[i]);
        rows(TD_SOFTMAX, (td_settings){0}, view, BOTH | VULKAN_WEAK);
        rows(TD_SOFTMAX, (td_settings){.logarithm = true}, transposed(view), VULKAN);
        rows(TD_NORMALIZE, (td_settings){.centre = i % 2, .epsilon = 1e-5}, view,
             VULKAN | OPENCL_SHARED);
    }
}

static void add_indices(trial *t, td_dtype dtype, td_view view, int64_t size) {
    void *indices = add_input(t, dtype, view);
    for (int64_t i = 0; i < td_view_count(&view); i++)
        put(dtype, indices, i, (double)(i * i % (2 * size) - size));
}

static void gather_and_scatter(void **state) {
    (void)state;
    trial t = trial_of(TD_GATHER, TD_FLOAT16, SHAPE(3, 50, 4));
    t.command.settings.axis = 1;
    add_input(&t, TD_FLOAT16, transposed(SHAPE(3, 7, 4)));
    add_indices(&t, TD_INT32, SHAPE(3, 50, 4), 7);
    compare(&t, BOTH | VULKAN_WEAK);
    const td_reduction reductions[] = {TD_LAST, TD_SUM, TD_SMALLEST};
    for (size_t i = 0; i < TD_COUNT_OF(reductions); i++) {
        t = trial_of(TD_SCATTER, TD_INT16, SHAPE(2, 31));
        t.command.settings = (td_settings){.reduction = reductions[i], .axis = 1};
        add_input(&t, TD_INT16, SHAPE(2, 70000));
        add_indices(&t, TD_INT64, SHAPE(2, 70000), 31);
        compare(&t, i == 1 ? BOTH : VULKAN);
    }
}

static void argsort_is_stable(void **state) {
    (void)state;
    const int64_t lengths[] = {1, 2, 5, 64, 3001};
    for (size_t i = 0; i < 2 * TD_COUNT_OF(lengths); i++) {
        td_view view = SHAPE(3, lengths[i / 2]);
        trial t = trial_of(TD_ARGSORT, TD_INT64, view);
        t.command.settings.descending = i % 2;
        put_ties(TD_FLOAT32, add_input(&t, TD_FLOAT32, transposed(view)), td_view_count(&view),
                 true);
        compare(&t, BOTH);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(reductions),
        cmocka_unit_test(argmax_finds_the_first),
        cmocka_unit_test(scans),
        cmocka_unit_test(softmax_and_normalize),
        cmocka_unit_test(gather_and_scatter),
        cmocka_unit_test(argsort_is_stable),
    };
    return cmocka_run_group_tests(tests, NULL, close_devices);
}

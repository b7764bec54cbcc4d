/* Matmul, convolution, pooling and attention give the cpu's results, with each kind of tile. */
#include "tests/kernels/gpu/compare.h"

#include <math.h>

static trial matmul(td_dtype dtype, td_view left, td_view right) {
    td_view output = left;
    output.shape[left.rank - 1] = right.shape[left.rank - 1];
    trial t = trial_of(TD_MATMUL, dtype, td_view_dense(output.rank, output.shape));
    add_input(&t, dtype, left);
    add_input(&t, dtype, right);
    term_result(&t);
    t.relative = dtype == TD_FLOAT16 ? 2e-3 : 1e-5;
    t.absolute = 3e-7 * (double)left.shape[left.rank - 1];
    return t;
}

/* relu(result + bias) */
static void add_epilogue(trial *t, int axis) {
    td_view bias = along(t->command.output.view, axis);
    bias.offset = 0;
    add_input(t, TD_FLOAT32, bias);
    int sum = term_apply(t, TD_ADD, 0, term_input(t, 2));
    term_apply(t, TD_MAXIMUM, sum, term_constant(t, TD_FLOAT32, 0));
}

static void matmul_of_any_size_uses_one_kernel(void **state) {
    (void)state;
    const int64_t sizes[][3] = {{67, 35, 70}, {1, 1, 4}, {300, 17, 33}, {5, 300, 129}};
    for (size_t i = 0; i < TD_COUNT_OF(sizes); i++) {
        td_view left = SHAPE(3, sizes[i][0], sizes[i][1]),
                right = SHAPE(3, sizes[i][1], sizes[i][2]);
        if (i == 2)
            right.strides[0] = 0;
        trial t = matmul(TD_FLOAT32, i == 3 ? reversed(transposed(left), 2) : left,
                         i ? right : transposed(right));
        add_epilogue(&t, 2);
        t.constants = i % 2 ? 0 : 1 << 2;
        uint32_t compiled = compare(&t, ALL_VULKAN | OPENCL | OPENCL_SHARED);
        assert_int_equal(compiled > 0, i == 0);
    }
}

static void matmul_of_other_types(void **state) {
    (void)state;
    const td_dtype dtypes[] = {TD_FLOAT16, TD_FLOAT64, TD_INT8, TD_INT64};
    for (size_t i = 0; i < TD_COUNT_OF(dtypes); i++) {
        trial t = matmul(dtypes[i], SHAPE(2, 9, 40), SHAPE(2, 40, 21));
        compare(&t, i == 1 ? VULKAN | VULKAN_SHARED : VULKAN);
    }
}

static void matmul_over_no_depth_or_a_great_one(void **state) {
    (void)state;
    const int64_t sizes[][3] = {{4, 0, 4}, {1, 1000000, 1}, {17, 70000, 17}};
    for (size_t i = 0; i < TD_COUNT_OF(sizes); i++) {
        trial t =
            matmul(TD_FLOAT32, SHAPE(sizes[i][0], sizes[i][1]), SHAPE(sizes[i][1], sizes[i][2]));
        t.absolute = 5e-3;
        compare(&t, VULKAN | VULKAN_SHARED);
    }
}

static td_view windows_of(td_view input, int64_t channels, const td_window *window) {
    input.shape[1] = channels;
    for (int i = 0; i < input.rank - 2; i++) {
        int64_t room = input.shape[2 + i] + window->before[i] + window->after[i] -
                       (window->size[i] - 1) * window->dilation[i] - 1;
        input.shape[2 + i] = room / TD_MAX(window->stride[i], 1) + 1;
    }
    return channels_last(td_view_dense(input.rank, input.shape));
}

static td_window cube(int axes, int64_t size, int64_t stride, int64_t dilation, int64_t pad) {
    td_window window = {0};
    for (int i = 0; i < axes; i++) {
        window.size[i] = size;
        window.stride[i] = i ? 1 : stride;
        window.dilation[i] = dilation;
        window.before[i] = pad;
        window.after[i] = i ? pad : pad / 2;
    }
    return window;
}

static void convolve(td_view input, int64_t channels, int64_t groups, td_window window,
                     unsigned targets) {
    trial t = trial_of(TD_CONVOLVE, TD_FLOAT32, windows_of(input, channels, &window));
    t.command.settings = (td_settings){.groups = groups, .window = window};
    int64_t weights[] = {channels, input.shape[1] / groups, window.size[0], window.size[1],
                         window.size[2]};
    add_input(&t, TD_FLOAT32, input);
    add_input(&t, TD_FLOAT32, td_view_dense(input.rank, weights));
    term_result(&t);
    add_epilogue(&t, 1);
    t.constants = 1 << 2;
    t.absolute = 2e-5;
    compare(&t, targets);
}

static void convolutions(void **state) {
    (void)state;
    unsigned all = ALL_VULKAN | OPENCL;
    convolve(SHAPE(2, 3, 13, 11), 18, 1, cube(2, 3, 2, 1, 1), all);
    convolve(channels_last(SHAPE(1, 42, 9, 7)), 70, 2, cube(2, 3, 1, 2, 2), all);
    convolve(channels_last(SHAPE(2, 18, 5, 7)), 42, 1, cube(2, 1, 1, 1, 0), all);
    convolve(SHAPE(2, 5, 30), 8, 1, cube(1, 5, 3, 1, 0), all);
    convolve(SHAPE(1, 2, 5, 4, 6), 5, 1, cube(3, 2, 2, 1, 1), VULKAN);
}

/* Register tiles on Vulkan then read the left side as texels. Two fall short of that. */
static void channels_in_fours(void **state) {
    (void)state;
    td_view shifted = SHAPE(2, 9, 40), spaced = shifted;
    shifted.offset = 2;
    spaced.strides[0] = 400;
    spaced.strides[1] = 42;
    const td_view lefts[] = {SHAPE(2, 67, 36), reversed(SHAPE(2, 9, 4), 1), SHAPE(2, 17, 9000),
                             shifted, spaced};
    for (size_t i = 0; i < TD_COUNT_OF(lefts); i++) {
        td_view left = lefts[i];
        left.offset += 1; /* the guard before it has 19 elements */
        trial t = matmul(TD_FLOAT32, left, SHAPE(2, left.shape[2], 21));
        compare(&t, VULKAN);
    }
    td_view image = channels_last(SHAPE(2, 24, 9, 7));
    image.offset = 1;
    convolve(image, 22, 2, cube(2, 3, 2, 2, 2), VULKAN);
}

static void depthwise_and_narrow_convolutions(void **state) {
    (void)state;
    unsigned all = VULKAN | VULKAN_WEAK | OPENCL;
    convolve(channels_last(SHAPE(2, 42, 9, 7)), 42, 42, cube(2, 5, 2, 1, 2), all);
    convolve(channels_last(SHAPE(1, 3, 9, 7)), 3, 3, cube(2, 3, 1, 1, 1), all);
    convolve(SHAPE(2, 6, 9, 7), 6, 3, cube(2, 3, 2, 2, 2), all);
    convolve(SHAPE(1, 0, 4, 4), 6, 1, cube(2, 3, 1, 1, 1), all);
}

static void pool(td_dtype dtype, td_view input, td_settings settings, unsigned targets) {
    trial t = trial_of(TD_POOL, dtype, windows_of(input, input.shape[1], &settings.window));
    t.command.settings = settings;
    void *data = add_input(&t, dtype, input);
    if (dtype == TD_FLOAT32)
        put(dtype, data, 7, NAN);
    t.absolute = 1e-6;
    compare(&t, targets);
}

static void pooling(void **state) {
    (void)state;
    td_view image = SHAPE(2, 5, 9, 8);
    td_settings largest = {TD_LARGEST, .window = cube(2, 2, 2, 1, 2)};
    pool(TD_FLOAT32, image, largest, VULKAN);
    pool(TD_INT8, channels_last(image), largest, VULKAN_WEAK);
    td_settings mean = {TD_MEAN, .window = cube(2, 3, 2, 2, 2)};
    pool(TD_FLOAT32, image, mean, BOTH);
    mean.count_padding = true;
    pool(TD_FLOAT32, channels_last(image), mean, BOTH);
    mean.window = cube(2, 270, 1, 1, 0);
    pool(TD_FLOAT32, SHAPE(1, 2, 270, 271), mean, VULKAN);
}

static void attend(int64_t queries, int64_t keys, bool masked, bool causal) {
    trial t = trial_of(TD_ATTENTION, TD_FLOAT32, SHAPE(2, queries, 5));
    t.command.settings = (td_settings){.scale = 0.4, .causal = causal};
    add_input(&t, TD_FLOAT32, SHAPE(2, queries, 6));
    add_input(&t, TD_FLOAT32, SHAPE(2, keys, 6));
    add_input(&t, TD_FLOAT32, SHAPE(2, keys, 5));
    if (masked) {
        float *mask = add_input(&t, TD_FLOAT32, SHAPE(2, queries, keys));
        for (int64_t i = 0; i < keys + 3; i++)
            mask[i] = -INFINITY;
    }
    t.absolute = 1e-5;
    compare(&t, VULKAN);
}

static void attention(void **state) {
    (void)state;
    attend(9, 37, true, false);
    attend(3, 0, false, false);
    attend(1500, 1400, false, true); /* takes two blocks of rows */
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(matmul_of_any_size_uses_one_kernel),
        cmocka_unit_test(matmul_of_other_types),
        cmocka_unit_test(matmul_over_no_depth_or_a_great_one),
        cmocka_unit_test(convolutions),
        cmocka_unit_test(channels_in_fours),
        cmocka_unit_test(depthwise_and_narrow_convolutions),
        cmocka_unit_test(pooling),
        cmocka_unit_test(attention),
    };
    return cmocka_run_group_tests(tests, NULL, close_devices);
}

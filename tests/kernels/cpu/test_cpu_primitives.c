/* The primitives agree with their definitions on odd shapes and strides. */
#include "tests/kernels/cpu/trial.h"

#include <math.h>

static layout any_layout(void) {
    return pick(DENSE, SHUFFLED);
}

static td_dtype any_float(void) {
    return PICK(TD_FLOAT32, TD_FLOAT32, TD_FLOAT32, TD_FLOAT64);
}

static double tolerance(td_dtype dtype) {
    return dtype == TD_FLOAT16 ? 1e-3 : dtype == TD_FLOAT32 ? 2e-4 : 1e-11;
}

static td_view any_shape(int rank, int64_t most) {
    for (;;) {
        td_view shape = {.rank = rank};
        double count = 1;
        for (int axis = 0; axis < rank; axis++)
            count *= (double)(shape.shape[axis] = PICK(1, 2, 2, 3, 5, 16, 24, 33, 130, 300, 1100));
        if (count <= (double)most)
            return shape;
    }
}

static void add_epilogue(trial *t, td_dtype dtype, const td_view *shape) {
    term(t, TD_TERM_RESULT, dtype, 0);
    if (dtype == TD_FLOAT32 || dtype == TD_FLOAT64)
        add_random_terms(t, shape, (int)pick(0, 3));
    if (dtype == TD_FLOAT32 && !pick(0, 7))
        term(t, TD_TERM_CAST, TD_FLOAT64, t->command.expression.count - 1);
    add_output(t, t->command.expression.terms[t->command.expression.count - 1].dtype, shape,
               any_layout());
}

static void maps(void **state) {
    (void)state;
    for (int i = 0; i < 400; i++) {
        trial t = {{TD_MAP}};
        td_dtype dtype = any_float();
        td_view shape = any_shape((int)pick(0, 6), i % 20 ? 1500 : 40000);
        term(&t, TD_TERM_INPUT, dtype, add_input(&t, dtype, &shape, pick(DENSE, REPEATING)));
        put(&t, 0, 0, i % 3 ? 0 : NAN);
        add_random_terms(&t, &shape, (int)pick(0, 6));
        add_output(&t, dtype, &shape, any_layout());
        check(&t, tolerance(dtype) / 10);
    }
}

static void reductions(void **state) {
    (void)state;
    for (int i = 0; i < 300; i++) {
        td_reduction reduction =
            PICK(TD_SUM, TD_SUM, TD_LARGEST, TD_SMALLEST, TD_ARGMAX, TD_ARGMIN);
        bool indices = reduction == TD_ARGMAX || reduction == TD_ARGMIN;
        td_dtype dtype = PICK(TD_FLOAT32, TD_FLOAT32, TD_FLOAT64, TD_FLOAT16, TD_INT32);
        td_view space = any_shape((int)pick(1, 4), 8000);
        if (i % 30 == 0)
            space = (td_view){3, .shape = {2, 3001, 24}};
        unsigned axes = indices ? 1U << pick(0, space.rank - 1) : pick(0, (1 << space.rank) - 1);
        trial t = {{TD_REDUCE, {reduction, axes}, space}};
        term(&t, TD_TERM_INPUT, dtype, add_input(&t, dtype, &space, pick(DENSE, REPEATING)));
        if (dtype == TD_FLOAT32 && !pick(0, 3))
            put(&t, 0, pick(0, td_view_count(&space) - 1), NAN);
        if (dtype == TD_FLOAT32 && !indices)
            add_random_terms(&t, &space, (int)pick(0, 1));
        for (int axis = 0; axis < space.rank; axis++)
            space.shape[axis] = axes >> axis & 1 ? 1 : space.shape[axis];
        add_output(&t, indices ? TD_INT64 : dtype, &space, any_layout());
        check(&t, indices ? 0 : tolerance(dtype));
    }
}

static void scans_and_gathers(void **state) {
    (void)state;
    for (int i = 0; i < 80; i++) {
        td_view shape = any_shape((int)pick(1, 3), 4000);
        td_dtype dtype = PICK(TD_FLOAT32, TD_FLOAT64, TD_INT32);
        trial t = {{i % 2 ? TD_SCAN : TD_GATHER}};
        add_input(&t, dtype, &shape, any_layout());
        if (t.command.primitive == TD_SCAN) {
            t.command.settings.reduction = PICK(TD_SUM, TD_LARGEST);
        } else {
            int axis = t.command.settings.axis = (int)pick(0, shape.rank - 1);
            int64_t length = shape.shape[axis];
            shape.shape[axis] = pick(1, 7);
            add_input(&t, PICK(TD_INT32, TD_INT64), &shape, pick(DENSE, REPEATING));
            for (int64_t j = 0; j < td_view_count(&shape); j++)
                put(&t, 1, j, (double)pick(-length, length - 1));
        }
        add_output(&t, dtype, &shape, any_layout());
        check(&t, tolerance(dtype));
    }
}

static void matrix_products(void **state) {
    (void)state;
    for (int done = 0; done < 200;) {
        int64_t batch = PICK(1, 1, 3), m = PICK(1, 2, 5, 7, 13, 49, 131);
        int64_t k = PICK(0, 1, 3, 17, 64, 530, 1100), n = PICK(1, 3, 16, 24, 42, 60, 81, 130, 600);
        if (batch * m * (k + 8) * n > (done % 10 ? 40000 : 500000))
            continue;
        done++;
        td_dtype dtype = pick(0, 5) ? any_float() : PICK(TD_FLOAT16, TD_INT32);
        trial t = {{TD_MATMUL}, .constant_weights = pick(0, 1)};
        add_input(&t, dtype, &(td_view){3, .shape = {batch, m, k}}, pick(DENSE, REPEATING));
        add_input(&t, dtype, &(td_view){3, .shape = {batch, k, n}}, pick(DENSE, REPEATING));
        add_epilogue(&t, dtype, &(td_view){3, .shape = {batch, m, n}});
        check(&t, tolerance(dtype));
    }
}

/* Fills in the spatial axes, and gives the number of taps in all windows of one image. */
static int64_t pick_windows(td_window *window, td_view *in, td_view *out, td_view *weights) {
    int64_t work = 1;
    in->rank = out->rank = weights->rank = (int)PICK(3, 4, 4, 4, 5);
    for (int i = 0; i < in->rank - 2; i++) {
        window->size[i] = weights->shape[i + 2] = PICK(1, 1, 2, 3, 3, 5, 9);
        window->stride[i] = PICK(1, 1, 1, 2, 3);
        window->dilation[i] = PICK(1, 1, 1, 2);
        window->before[i] = PICK(0, window->size[i] / 2, 3);
        window->after[i] = PICK(0, window->size[i] / 2, 3);
        int64_t reach = (window->size[i] - 1) * window->dilation[i] + 1;
        int64_t padding = window->before[i] + window->after[i], length = PICK(1, 4, 9, 23, 120);
        in->shape[i + 2] = TD_MAX(length, reach - padding);
        out->shape[i + 2] = (in->shape[i + 2] + padding - reach) / window->stride[i] + 1;
        work *= out->shape[i + 2] * window->size[i];
    }
    return work;
}

static void convolutions(void **state) {
    (void)state;
    for (int done = 0; done < 240;) {
        bool depthwise = done % 3 == 0;
        int64_t groups = depthwise ? PICK(2, 12, 16, 42, 60, 81) : PICK(1, 1, 1, 3);
        int64_t depth = depthwise ? 1 : PICK(1, 3, 18, 70), batch = pick(1, 2);
        int64_t width = depthwise ? 1 : PICK(1, 6, 24, 42, 64, 150);
        trial t = {{TD_CONVOLVE, {.groups = groups}}, .constant_weights = pick(0, 1)};
        td_view in = {.shape = {batch, groups * depth}}, out = {.shape = {batch, groups * width}};
        td_view weights = {.shape = {groups * width, depth}};
        int64_t work = pick_windows(&t.command.settings.window, &in, &out, &weights);
        if (work * batch * groups * (depth + 2) * width > (done % 8 ? 80000 : 1000000))
            continue;
        done++;
        td_dtype dtype = pick(0, 9) ? any_float() : TD_FLOAT16;
        add_input(&t, dtype, &in, pick(0, 1) ? CHANNELS_LAST : any_layout());
        add_input(&t, dtype, &weights, any_layout());
        add_epilogue(&t, dtype, &out);
        check(&t, tolerance(dtype));
    }
}

/* Large enough for Winograd's method, in each of its forms, with patches that overhang. */
static void convolutions_by_patches(void **state) {
    (void)state;
    static const struct {
        int64_t batch, channels, columns, height, width, tall, wide;
    } cases[] = {
        {1, 33, 17, 22, 23, 3, 3}, {2, 32, 16, 11, 12, 3, 3}, {1, 12, 70, 12, 11, 5, 5},
        {1, 96, 16, 3, 70, 1, 3},  {3, 58, 20, 67, 1, 5, 1},  {1, 32, 16, 24, 24, 3, 3},
    };
    for (size_t i = 0; i < TD_COUNT_OF(cases); i++) {
        int64_t tall = cases[i].tall, wide = cases[i].wide, rise = pick(0, tall / 2);
        td_window window = {
            {tall, wide}, {1, 1}, {1, 1}, {rise, wide / 2}, {tall - 1 - rise, wide / 2}};
        trial t = {{TD_CONVOLVE, {.groups = 1, .window = window}}, .constant_weights = true};
        td_view in = {
            4, .shape = {cases[i].batch, cases[i].channels, cases[i].height, cases[i].width}};
        td_view out = in, weights = {4, .shape = {cases[i].columns, cases[i].channels, tall, wide}};
        out.shape[1] = cases[i].columns;
        td_dtype dtype = i == 1 ? TD_FLOAT16 : TD_FLOAT32;
        add_input(&t, dtype, &in, i % 2 ? any_layout() : CHANNELS_LAST);
        add_input(&t, dtype, &weights, any_layout());
        if (i == TD_COUNT_OF(cases) - 1) {
            /* Each reaches just the windows that hold it. */
            put(&t, 0, 100, INFINITY);
            put(&t, 0, 400, NAN);
            term(&t, TD_TERM_RESULT, dtype, 0);
            add_output(&t, dtype, &out, DENSE);
        } else {
            add_epilogue(&t, dtype, &out);
        }
        check(&t, tolerance(dtype));
    }
}

/* Products of int16 have a kernel of their own, which values just outside that must not reach. */
static void integer_products_at_the_limits(void **state) {
    (void)state;
    static const double values[] = {INT16_MIN, INT16_MAX, INT16_MIN - 1, INT16_MAX + 1};
    for (int i = 0; i < 16; i++) {
        trial t = {{TD_MATMUL}, .constant_weights = i & 8};
        add_input(&t, TD_INT32, &(td_view){2, .shape = {7, 33}}, any_layout());
        add_input(&t, TD_INT32, &(td_view){2, .shape = {33, 70}}, any_layout());
        put(&t, i >> 2 & 1, pick(0, 200), values[i & 3]);
        add_epilogue(&t, TD_INT32, &(td_view){2, .shape = {7, 70}});
        check(&t, 0);
    }
}

static void pools(void **state) {
    (void)state;
    for (int done = 0; done < 100;) {
        trial t = {{TD_POOL, {PICK(TD_LARGEST, TD_SUM, TD_MEAN), .count_padding = pick(0, 1)}}};
        td_view in = {.shape = {pick(1, 2), PICK(1, 3, 24, 70, 1030)}}, out = in, unused;
        if (pick_windows(&t.command.settings.window, &in, &out, &unused) * in.shape[1] > 30000)
            continue;
        done++;
        td_dtype dtype = pick(0, 9) ? any_float() : TD_FLOAT16;
        add_input(&t, dtype, &in, any_layout());
        put(&t, 0, 0, NAN);
        add_output(&t, dtype, &out, any_layout());
        check(&t, tolerance(dtype));
    }
}

static void softmax_and_normalize(void **state) {
    (void)state;
    for (int i = 0; i < 120; i++) {
        td_view shape = any_shape((int)pick(1, 3), 6000);
        td_dtype dtype = pick(0, 9) ? any_float() : TD_FLOAT16;
        trial t = {{i % 2 ? TD_SOFTMAX : TD_NORMALIZE,
                    {.logarithm = pick(0, 1), .centre = pick(0, 1), .epsilon = 0.01}}};
        add_input(&t, dtype, &shape, any_layout());
        if (t.command.primitive == TD_SOFTMAX) {
            put(&t, 0, 0, i % 3 ? -INFINITY : NAN);
            add_output(&t, dtype, &shape, any_layout());
        } else {
            add_epilogue(&t, dtype, &shape);
        }
        check(&t, tolerance(dtype));
    }
}

static void attention(void **state) {
    (void)state;
    for (int i = 0; i < 40; i++) {
        int64_t heads = pick(1, 2), m = PICK(1, 5, 40, 110), n = PICK(0, 1, 7, 40, 200);
        int64_t d = PICK(0, 1, 15, 32), e = PICK(1, 15, 20);
        td_dtype dtype = pick(0, 9) ? any_float() : TD_FLOAT16;
        trial t = {{TD_ATTENTION, {.causal = pick(0, 1), .scale = 0.3}}};
        add_input(&t, dtype, &(td_view){3, .shape = {heads, m, d}}, any_layout());
        add_input(&t, dtype, &(td_view){3, .shape = {heads, n, d}}, pick(DENSE, REPEATING));
        add_input(&t, dtype, &(td_view){3, .shape = {heads, n, e}}, any_layout());
        if (pick(0, 1)) {
            add_input(&t, dtype, &(td_view){3, .shape = {heads, m, n}}, pick(DENSE, REPEATING));
            for (int64_t j = 0; j < TD_MIN(n * 3 / 2, m * n); j++)
                put(&t, 3, j, -INFINITY);
        }
        add_output(&t, dtype, &(td_view){3, .shape = {heads, m, e}}, any_layout());
        check(&t, tolerance(dtype));
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(maps),
        cmocka_unit_test(reductions),
        cmocka_unit_test(scans_and_gathers),
        cmocka_unit_test(matrix_products),
        cmocka_unit_test(convolutions),
        cmocka_unit_test(convolutions_by_patches),
        cmocka_unit_test(integer_products_at_the_limits),
        cmocka_unit_test(pools),
        cmocka_unit_test(softmax_and_normalize),
        cmocka_unit_test(attention),
    };
    return cmocka_run_group_tests(tests, open_devices, close_devices);
}

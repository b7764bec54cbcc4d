/* Results at the edges of the number types. */
#include "tests/kernels/cpu/trial.h"

#include <float.h>
#include <math.h>
#include <string.h>

enum { MANY = 1 << 16 };

/* One term over dense arrays. */
static void compute(td_device *device, td_term last, td_dtype dtype, int64_t count, void *out,
                    const void *a, const void *b) {
    td_view view = td_view_dense(1, &count);
    last.arguments[1] = 1;
    td_command command = {
        TD_MAP, .output = {0, last.dtype, view}, .input_count = 2,
        .inputs = {{1, dtype, view}, {2, dtype, view}},
        .expression = {3, {{TD_TERM_INPUT, 0, dtype, {0}}, {TD_TERM_INPUT, 0, dtype, {1}}, last}}};
    td_error error;
    assert_int_equal(
        td_cpu_execute(device, &command, (void *[]){out, (void *)a, (void *)b}, &error), TD_OK);
}

static double sigmoid(double x) {
    return 1 / (1 + exp(-x));
}

static void own_functions_are_good_to_four_ulp(void **state) {
    (void)state;
    static const struct {
        td_elementwise operation;
        double (*exact)(double);
    } functions[] = {{TD_EXP, exp}, {TD_TANH, tanh}, {TD_ERF, erf}, {TD_SIGMOID, sigmoid}};
    static float in[MANY], out[MANY];
    for (uint32_t i = 0; i < MANY / 2; i++) {
        memcpy(&in[i], &(uint32_t){i << 17}, sizeof(float));
        in[MANY / 2 + i] = (float)pick(-1000000, 1000000) * (i % 2 ? 5e-6f : 1.1e-4f);
    }
    for (int d = 0; d < device_count; d += 2) {
        for (size_t f = 0; f < TD_COUNT_OF(functions); f++) {
            compute(devices[d], (td_term){TD_TERM_APPLY, functions[f].operation, TD_FLOAT32},
                    TD_FLOAT32, MANY, out, in, in);
            for (int i = 0; i < MANY; i++) {
                float exact = (float)functions[f].exact(in[i]), size = fabsf(exact);
                if (out[i] != exact && !(isnan(exact) && isnan(out[i])) &&
                    !(fabsf(out[i] - exact) <= 4 * (nextafterf(size, INFINITY) - size)))
                    fail_msg("%s(%.9g) is %.9g, not %.9g",
                             td_elementwise_describe(functions[f].operation)->name, in[i], out[i],
                             exact);
            }
        }
    }
}

static void a_lone_division_is_exact(void **state) {
    (void)state;
    td_view shape = {1, .shape = {1000}};
    trial t = {{TD_MAP}};
    int x = term(&t, TD_TERM_INPUT, TD_FLOAT32, add_input(&t, TD_FLOAT32, &shape, DENSE));
    put(&t, 0, 0, FLT_MIN);
    apply(&t, TD_DIVIDE, x, constant(&t, TD_FLOAT32, 7));
    add_output(&t, TD_FLOAT32, &shape, DENSE);
    for (int d = 0; d < device_count; d++) {
        td_error error;
        assert_int_equal(run_trial(&t, devices[d], &error), TD_OK);
        for (int i = 0; i < 1000; i++)
            assert_true(get(&t, -1, i) == (float)get(&t, 0, i) / 7);
    }
    end_trial(&t);
}

static void integer_division_is_always_defined(void **state) {
    (void)state;
    static const int64_t x[] = {7, INT64_MIN, -7, 7, -1}, y[] = {0, -1, 2, -2, 65};
    static const struct {
        td_elementwise operation;
        int64_t wanted[5];
    } cases[] = {
        {TD_FLOOR_DIVIDE, {0, INT64_MIN, -4, -4, -1}},
        {TD_TRUNC_DIVIDE, {0, INT64_MIN, -3, -3, 0}},
        {TD_REMAINDER, {0, 0, 1, -1, 64}},
        {TD_FMOD, {0, 0, -1, 1, -1}},
        {TD_POW, {1, 0, 49, 0, -1}},
        {TD_LEFT_SHIFT, {7, 0, -28, 0, 0}},
        {TD_RIGHT_SHIFT, {7, -1, -2, 0, -1}},
    };
    for (size_t i = 0; i < TD_COUNT_OF(cases); i++) {
        int64_t out[5];
        compute(devices[0], (td_term){TD_TERM_APPLY, cases[i].operation, TD_INT64}, TD_INT64, 5,
                out, x, y);
        assert_memory_equal(out, cases[i].wanted, sizeof out);
    }
}

static void floats_saturate_as_integers(void **state) {
    (void)state;
    static const float in[] = {NAN, INFINITY, -1e30f, 0x1p63f, -2.9f};
    int64_t out[5], wanted[] = {0, INT64_MAX, INT64_MIN, INT64_MAX, -2};
    compute(devices[0], (td_term){TD_TERM_CAST, 0, TD_INT64}, TD_FLOAT32, 5, out, in, in);
    assert_memory_equal(out, wanted, sizeof out);
    static const float edges[] = {NAN, INFINITY, -1e30f, 0x1p31f, 0x1p31f - 128, -2.9f};
    for (int d = 0; d < device_count; d++) {
        int32_t got[6], exact[] = {0, INT32_MAX, INT32_MIN, INT32_MAX, INT32_MAX - 127, -2};
        compute(devices[d], (td_term){TD_TERM_CAST, 0, TD_INT32}, TD_FLOAT32, 6, got, edges, edges);
        assert_memory_equal(got, exact, sizeof got);
    }
}

static void quantising_is_exact_on_every_instruction_set(void **state) {
    (void)state;
    static const float in[] = {
        NAN,     INFINITY, -1e30f, -0.4f,          0.5f,        1.5f,        2.5f, -2.9f, 127.5f,
        -128.9f, 255.9f,   256,    0x1p23f - 0.5f, 0x1p23f + 1, 0.49999997f, 200,  -77};
    enum { COUNT = TD_COUNT_OF(in) };
    for (int d = 0; d < device_count; d += 2) {
        float out[COUNT];
        compute(devices[d], (td_term){TD_TERM_APPLY, TD_ROUND, TD_FLOAT32}, TD_FLOAT32, COUNT, out,
                in, in);
        assert_true(isnan(out[0]));
        for (int i = 1; i < COUNT; i++)
            assert_true(out[i] == rintf(in[i]) && !signbit(out[i]) == !signbit(in[i]));
        for (int is_signed = 0; is_signed < 2; is_signed++) {
            td_dtype dtype = is_signed ? TD_INT8 : TD_UINT8;
            float lowest = is_signed ? INT8_MIN : 0;
            uint8_t narrow[COUNT];
            int32_t wide[COUNT];
            compute(devices[d], (td_term){TD_TERM_CAST, 0, dtype}, TD_FLOAT32, COUNT, narrow, in,
                    in);
            compute(devices[d], (td_term){TD_TERM_CAST, 0, TD_FLOAT32}, dtype, COUNT, out, narrow,
                    narrow);
            compute(devices[d], (td_term){TD_TERM_CAST, 0, TD_INT32}, dtype, COUNT, wide, narrow,
                    narrow);
            for (int i = 0; i < COUNT; i++) {
                float wanted = i ? truncf(fminf(fmaxf(in[i], lowest), lowest + 255)) : 0;
                assert_true(out[i] == wanted && wide[i] == (int32_t)wanted);
            }
        }
    }
}

static void half_types_convert_exactly(void **state) {
    (void)state;
    static uint16_t halves[MANY], out[MANY];
    static float wide[MANY];
    for (int i = 0; i < MANY; i++)
        halves[i] = (uint16_t)i;
    for (int d = 0; d < device_count; d++) {
        bool brain = d % 2;
        td_dtype dtype = brain ? TD_BFLOAT16 : TD_FLOAT16;
        compute(devices[d], (td_term){TD_TERM_CAST, 0, TD_FLOAT32}, dtype, MANY, wide, halves,
                halves);
        for (int i = 0; i < MANY; i++) {
            float exact = (brain ? td_bfloat16_widen : td_float16_widen)(halves[i]);
            assert_true(wide[i] == exact || (isnan(exact) && isnan(wide[i])));
        }
        /* Ties between neighbours, and values just past them. */
        for (int i = 0; i + 1 < MANY; i++) {
            float tie = wide[i] / 2 + wide[i + 1] / 2;
            wide[i] = isnan(tie) ? 65520 : i % 3 ? tie : nextafterf(tie, 0);
        }
        compute(devices[d], (td_term){TD_TERM_CAST, 0, dtype}, TD_FLOAT32, MANY, out, wide, wide);
        for (int i = 0; i + 1 < MANY; i++)
            assert_int_equal(out[i], (brain ? td_bfloat16_narrow : td_float16_narrow)(wide[i]));
    }
}

/* The known answer published with the Random123 library. */
static void threefry_matches_its_specification(void **state) {
    (void)state;
    uint64_t counter = 0x85A308D3243F6A88, key = 0x0370734413198A2E, out;
    compute(devices[0], (td_term){TD_TERM_APPLY, TD_THREEFRY, TD_UINT64}, TD_UINT64, 1, &out,
            &counter, &key);
    assert_int_equal(out, 0x483DF7A0C4923A9C);
}

static void long_sums_stay_accurate(void **state) {
    (void)state;
    float tenth = 0.1f, sum;
    td_view space = {1, .shape = {1 << 25}};
    td_command command = {TD_REDUCE,
                          {TD_SUM, 1},
                          space,
                          {0, TD_FLOAT32, {1, .shape = {1}}},
                          1,
                          {{1, TD_FLOAT32, space}},
                          {1, {{TD_TERM_INPUT, 0, TD_FLOAT32}}}};
    td_error error;
    assert_int_equal(td_cpu_execute(devices[1], &command, (void *[]){&sum, &tenth}, &error), TD_OK);
    assert_true(sum == tenth * (1 << 25));
}

static void sorting_is_stable_with_nan_largest(void **state) {
    (void)state;
    for (int i = 0; i < 6; i++) {
        td_view shape = {2, .shape = {2, i < 2 ? 20 : i < 4 ? 1500 : 140000}};
        trial t = {{TD_ARGSORT, {.descending = i % 2}}};
        add_input(&t, TD_FLOAT32, &shape, SHUFFLED);
        for (int j = 0; j < 9; j++)
            put(&t, 0, j, j % 3 == 0 ? NAN : j % 3 == 1 ? 0.0 : -0.0);
        add_output(&t, TD_INT64, &shape, SHUFFLED);
        td_error error;
        assert_int_equal(run_trial(&t, devices[1], &error), TD_OK);
        for (int64_t j = 1; j < shape.shape[1]; j++) {
            int64_t a = (int64_t)get(&t, -1, j - 1), b = (int64_t)get(&t, -1, j);
            double x = fmin(get(&t, 0, a), 9), y = fmin(get(&t, 0, b), 9);
            assert_true(x == y ? a < b : (x > y) == t.command.settings.descending);
        }
        end_trial(&t);
    }
}

static void scatters_go_in_order_and_bad_indices_trap(void **state) {
    (void)state;
    int32_t table[3] = {10, 20, 30}, values[4] = {1, 2, 3, 4}, indices[4] = {2, 0, -1, 0};
    td_view three = {1, 0, {3}, {1}}, four = {1, 0, {4}, {1}};
    td_command command = {TD_SCATTER,
                          {TD_SUM},
                          .output = {0, TD_INT32, three},
                          .input_count = 2,
                          .inputs = {{1, TD_INT32, four}, {2, TD_INT32, four}}};
    void *slots[] = {table, values, indices};
    td_error error;
    assert_int_equal(td_cpu_execute(devices[0], &command, slots, &error), TD_OK);
    assert_memory_equal(table, ((int32_t[]){16, 20, 34}), sizeof table);
    command.settings.reduction = TD_LAST;
    assert_int_equal(td_cpu_execute(devices[0], &command, slots, &error), TD_OK);
    assert_memory_equal(table, ((int32_t[]){4, 20, 3}), sizeof table);
    indices[1] = -4;
    assert_int_equal(td_cpu_execute(devices[0], &command, slots, &error), TD_TRAP);
    assert_int_equal(error.fault, TD_FAULT_INDEX);
    assert_string_equal(error.message, "scatter: index -4 is out of range for an axis of size 3");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(own_functions_are_good_to_four_ulp),
        cmocka_unit_test(a_lone_division_is_exact),
        cmocka_unit_test(integer_division_is_always_defined),
        cmocka_unit_test(floats_saturate_as_integers),
        cmocka_unit_test(quantising_is_exact_on_every_instruction_set),
        cmocka_unit_test(half_types_convert_exactly),
        cmocka_unit_test(threefry_matches_its_specification),
        cmocka_unit_test(long_sums_stay_accurate),
        cmocka_unit_test(sorting_is_stable_with_nan_largest),
        cmocka_unit_test(scatters_go_in_order_and_bad_indices_trap),
    };
    return cmocka_run_group_tests(tests, open_devices, close_devices);
}

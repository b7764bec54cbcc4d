/* Bytecode kernels on the cpu device, against the same work in plain C. */
#include "runtime/asm/assembly.h"
#include "runtime/isa/opcodes.h"
#include "runtime/vm/array.h"
#include "tests/kernels/cpu/trial.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define TEST(name) static void name(__attribute__((unused)) void **state)

/* The device with three threads. */
#define CPU devices[1]

/* A launch of a module's first function. Sizes left at 0 are filled in. */
typedef struct job {
    td_kernel_launch launch;
    td_launch_argument arguments[4];
    td_error error;
} job;

static td_module *load(const char *text) {
    td_text bytes = {0};
    td_module *module = NULL;
    td_error error;
    if (td_assemble(&(td_assembly){{(const uint8_t *)text, strlen(text)}}, &bytes, &error) ||
        td_module_load(td_text_bytes(&bytes), &module, &error))
        fail_msg("%s\n%s", text, error.message);
    td_text_free(&bytes);
    return module;
}

/* Appends a dense array of zeros, and gives its elements. */
static void *add_array(job *j, td_dtype dtype, int rank, const int64_t *shape) {
    td_launch_argument *argument = &j->arguments[j->launch.argument_count++];
    *argument =
        (td_launch_argument){TD_KIND_TENSOR, .dtype = dtype, .view = td_view_dense(rank, shape)};
    size_t size = (size_t)td_view_count(&argument->view) * td_dtype_size(dtype);
    assert_int_equal(td_buffer_create(CPU, size, &argument->buffer, &j->error), TD_OK);
    return memset(argument->buffer->host, 0, size);
}

static void *add_vector(job *j, td_dtype dtype, int64_t size) {
    return add_array(j, dtype, 1, &size);
}

static void add_number(job *j, td_kind kind, td_value value) {
    j->arguments[j->launch.argument_count++] = (td_launch_argument){kind, value};
}

static td_status launch_on(td_device *device, job *j, const td_module *module) {
    td_kernel_launch *launch = &j->launch;
    launch->module = module;
    launch->arguments = j->arguments;
    launch->dimensions = 3;
    launch->budget = launch->budget ? launch->budget : UINT64_MAX;
    for (int axis = 0; axis < 3; axis++) {
        launch->items[axis] = TD_MAX(launch->items[axis], 1);
        launch->group[axis] = TD_MAX(launch->group[axis], launch->group[0] != 0);
    }
    return device->calls->launch(device, launch, &j->error);
}

static td_status try_text(job *j, const char *text) {
    td_module *module = load(text);
    td_status status = launch_on(CPU, j, module);
    td_module_release(module);
    return status;
}

static void run_text(job *j, const char *text) {
    if (try_text(j, text))
        fail_msg("%s\n%s", text, j->error.message);
    assert_null(j->launch.declined);
}

static void end_job(job *j) {
    for (size_t i = 0; i < j->launch.argument_count; i++)
        td_buffer_release(j->arguments[i].buffer);
}

static const char saxpy[] =
    ".kernel float32 saxpy(a: float, x: array<float32, 1>, y: array<float32, 1>)\n"
    ".reg i: int\n.reg u, v: float\n.line 7 \"saxpy.py\"\n"
    "GlobalId i, 0\nArrayLoad u, x, i\nMulF a, a, u\n"
    ".line 8\nArrayLoad v, y, i\nAddF v, a, v\nArrayStore y, v, i\nRetV\n.end";

TEST(float32_rounds_after_each_operation_and_follows_strides) {
    enum { N = 10007 };
    job j = {.launch.items = {N}};
    add_number(&j, TD_KIND_FLOAT, (td_value){.f = 0.1});
    float *x = add_vector(&j, TD_FLOAT32, 2 * (int64_t)N), *y = add_vector(&j, TD_FLOAT32, N + 1);
    j.arguments[1].view = (td_view){1, 2 * N - 1, {N}, {-2}};
    for (int i = 0; i < 2 * N; i++)
        x[i] = y[i / 2] = (float)i / 7;
    run_text(&j, saxpy);
    for (int i = 0; i < N; i++) {
        volatile float product = 0.1F * x[2 * N - 1 - 2 * i];
        assert_true(y[i] == product + x[2 * i + 1]);
    }
    assert_true(y[N] == 0);
    end_job(&j);
}

/* What `code` leaves in a, given b and c. *fault is TD_FAULT_COUNT unless it traps. */
static double evaluate(const char *precision, const char *code, double b, double c,
                       td_fault *fault) {
    td_text text = {0};
    td_text_print(&text,
                  ".kernel %s k(b: float, c: float, out: array<float64, 1>)\n.reg a: float\n"
                  ".reg i, n: int\n.reg t: bool\n.reg s: str\nGlobalId i, 0\n%s\n"
                  "ArrayStore out, a, i\nRetV\n.end",
                  precision, code);
    job j = {0};
    add_number(&j, TD_KIND_FLOAT, (td_value){.f = b});
    add_number(&j, TD_KIND_FLOAT, (td_value){.f = c});
    double *out = add_vector(&j, TD_FLOAT64, 1);
    *out = 0.1;
    *fault = try_text(&j, text.data) == TD_TRAP ? j.error.fault : TD_FAULT_COUNT;
    double result = *out;
    end_job(&j);
    td_text_free(&text);
    return result;
}

TEST(floats_are_ieee_in_the_kernels_precision) {
    static const struct {
        const char *code;
        double b, c, wide;
        float single;
    } cases[] = {
        {"DivF a, b, c", 1, 3, 1.0 / 3, 1.0F / 3},
        {"DivF a, b, c", -1, 0, -INFINITY, -INFINITY},
        {"LoadF a, 2\nDivF a, a, c", 0, 0, INFINITY, INFINITY},
        {"LoadF c, 0\nDivF a, b, c", 0, 0, NAN, NAN},
        {"LoadF c, 0.7\nDivF a, b, c", 1, 0, 1 / 0.7, 1 / 0.7F},
        {"LoadF c, 0.7\nMulF a, b, c", 3, 0, 3 * 0.7, 3 * 0.7F},
        {"LoadK c, 0.7\nSubF a, b, c", 3, 0, 3 - 0.7, 3 - 0.7F},
        {"LoadF c, 1e-9\nAddF a, b, c", 1, 0, 1 + 1e-9, 1},
        {"SubF a, b, c", 1, 1e-9, 1 - 1e-9, 1},
        {"MulF a, b, c", 0x1p100, 0x1p100, 0x1p200, INFINITY},
        {"Mov a, b", 0.1, 0, 0.1, 0.1F},
        {"ArrayLoad a, out, i", 0, 0, 0.1, 0.1F},
        {"Dec n, i\nArrayLoad a, out, n", 0, 0, 0.1, 0.1F},
        {"LoadI n, 16777217\nCvtIF a, n", 0, 0, 16777217, 16777216},
        {"Sqrt a, b", 2, 0, M_SQRT2, (float)M_SQRT2},
        {"Sqrt a, b", -1, 0, NAN, NAN},
        {"Log a, b", 0, 0, -INFINITY, -INFINITY},
        {"Log a, b", 2, 0, M_LN2, (float)M_LN2},
        {"Exp a, b", 1000, 0, INFINITY, INFINITY},
        {"Asin a, b", 2, 0, NAN, NAN},
        {"PowF a, b, c", -1, 0.5, NAN, NAN},
        {"PowF a, b, c", 0, -1, INFINITY, INFINITY},
        {"ModF a, b, c", -1, 3, 2, 2},
        {"ModF a, b, c", 1, 0, NAN, NAN},
        {"Fmod a, b, c", 1, 0, NAN, NAN},
        {"FloorDivF a, b, c", -1, 0, -INFINITY, -INFINITY},
        {"FloorDivF a, b, c", -7, 2, -4, -4},
    };
    for (size_t i = 0; i < 2 * TD_COUNT_OF(cases); i++) {
        td_fault fault;
        double wanted = i % 2 ? cases[i / 2].single : cases[i / 2].wide;
        double got = evaluate(i % 2 ? "float32" : "float64", cases[i / 2].code, cases[i / 2].b,
                              cases[i / 2].c, &fault);
        if (fault != TD_FAULT_COUNT || (got != wanted && !(isnan(got) && isnan(wanted))))
            fail_msg("case %zu, %s, gives %.17g", i, cases[i / 2].code, got);
    }
}

TEST(every_instruction_on_floats_keeps_the_precision_and_never_traps) {
    static const double values[] = {0.3, -1.7, 0, 1e30, INFINITY, NAN};
    for (const td_opcode_info *info = td_opcodes; info < td_opcodes + td_opcode_count; info++) {
        bool binary = !strcmp(info->operands, "Fff");
        if ((!binary && strcmp(info->operands, "Ff") != 0) || info->flags & TD_NOT_IN_KERNEL)
            continue;
        td_text code = {0};
        td_text_print(&code, "%s a, b%s", info->name, binary ? ", c" : "");
        for (size_t i = 0, n = TD_COUNT_OF(values); i < (binary ? n * n : n); i++) {
            td_fault fault;
            double b = (float)values[i % n], c = (float)values[i / n];
            double single = evaluate("float32", code.data, b, c, &fault);
            assert_int_equal(fault, TD_FAULT_COUNT);
            double wide = evaluate("float64", code.data, b, c, &fault);
            assert_int_equal(fault, TD_FAULT_COUNT);
            if (single != (float)wide && !(isnan(single) && isnan(wide)))
                fail_msg("%s of %g and %g gives %.17g", info->name, b, c, single);
        }
        td_text_free(&code);
    }
}

TEST(ints_and_assertions_trap) {
    static const struct {
        const char *code;
        td_fault fault;
    } cases[] = {
        {"DivI n, i, i", TD_FAULT_ZERO_DIVISION},
        {"RatioI a, i, i", TD_FAULT_ZERO_DIVISION},
        {"LoadI n, 9223372036854775807\nInc n, n", TD_FAULT_OVERFLOW},
        {"CvtFI n, b", TD_FAULT_VALUE},
        {"CvtFI n, c", TD_FAULT_OVERFLOW},
        {"LoadK s, \"no\"\nIsNan t, c\nAssert t, s", TD_FAULT_ASSERTION},
        {"LoadK s, \"no\"\nIsNan t, b\nAssert t, s", TD_FAULT_COUNT},
        {"LoadK s, \"no\"\nPanic s", TD_FAULT_ASSERTION},
        {"Unreachable", TD_FAULT_NONE},
    };
    for (size_t i = 0; i < TD_COUNT_OF(cases); i++) {
        td_fault fault;
        td_text code = {0};
        td_text_print(&code, "%s\nMov a, b", cases[i].code);
        evaluate("float32", code.data, NAN, 1e30, &fault);
        assert_int_equal(fault, cases[i].fault);
        td_text_free(&code);
    }
}

TEST(the_first_item_out_of_range_traps_with_its_line_and_writes_nothing) {
    job j = {.launch.items = {50000}};
    add_number(&j, TD_KIND_FLOAT, (td_value){.f = 1});
    float *x = add_vector(&j, TD_FLOAT32, 50000), *y = add_vector(&j, TD_FLOAT32, 50000);
    for (int i = 0; i < 50000; i++)
        x[i] = 1;
    for (int64_t size = 0; size < 50000; size += 9973) {
        j.arguments[2].view.shape[0] = size;
        assert_int_equal(try_text(&j, saxpy), TD_TRAP);
        assert_int_equal(j.error.fault, TD_FAULT_INDEX);
        td_text wanted = {0};
        td_text_print(&wanted,
                      "index %d is out of range for axis 0 of y, of size %d, in saxpy() at "
                      "saxpy.py:8",
                      (int)size, (int)size);
        assert_string_equal(j.error.message, wanted.data);
        td_text_free(&wanted);
        assert_true(y[size] == 0);
    }
    end_job(&j);
}

TEST(every_rank_checks_each_axis_and_counts_negative_indices_from_the_end) {
    static const int64_t shape[TD_MAX_RANK] = {2, 2, 2, 2, 2, 2, 2, 2};
    static const int64_t indices[] = {1, -1, 2, -3, INT64_MIN, INT64_MAX};
    for (int rank = 1; rank <= TD_MAX_RANK; rank++) {
        for (int axis = 0; axis < rank; axis++) {
            td_text at = {0}, text = {0};
            for (int k = 0; k < rank; k++)
                td_text_print(&at, k == axis ? ", i" : ", z");
            td_text_print(&text,
                          ".kernel float32 k(i: int, x: array<int16, %d>)\n.reg z, v: int\n"
                          "LoadI z, 0\nArrayStore x, i%s\nArrayLoad v, x%s\nAddI v, v, v\n"
                          "ArrayStore x, v%s\nRetV\n.end",
                          rank, at.data, at.data, at.data);
            for (size_t n = 0; n < TD_COUNT_OF(indices); n++) {
                job j = {0};
                add_number(&j, TD_KIND_INT, (td_value){indices[n]});
                const int16_t *x = add_array(&j, TD_INT16, rank, shape);
                assert_int_equal(try_text(&j, text.data), n < 2 ? TD_OK : TD_TRAP);
                for (int e = 0; e < 1 << rank; e++)
                    assert_int_equal(x[e],
                                     n < 2 && e == 1 << (rank - 1 - axis) ? 2 * indices[n] : 0);
                end_job(&j);
            }
            td_text_free(&at);
            td_text_free(&text);
        }
    }
}

TEST(stores_wrap_or_round_to_each_element_type) {
    static const td_value wanted[] = {
        [TD_BOOL] = {1},
        [TD_INT8] = {-128},
        [TD_INT16] = {-32640},
        [TD_INT32] = {-2147450752},
        [TD_INT64] = {-6442418048},
        [TD_UINT8] = {0x80},
        [TD_UINT16] = {0x8080},
        [TD_UINT32] = {0x80008080},
        [TD_UINT64] = {-6442418048},
        [TD_FLOAT16] = {.f = 0x1.998p-4},
        [TD_BFLOAT16] = {.f = 0x1.9Ap-4},
        [TD_FLOAT32] = {.f = 0.1F},
        [TD_FLOAT64] = {.f = 0.1},
    };
    for (td_dtype dtype = 0; dtype < TD_COUNT_OF(wanted); dtype++) {
        bool real = dtype >= TD_FLOAT16;
        td_dtype wide = real ? TD_FLOAT64 : dtype ? TD_INT64 : TD_BOOL;
        td_text text = {0};
        td_text_print(&text,
                      ".kernel float64 k(v: %s, x: array<%s, 1>, out: array<%s, 0>)\n.reg i: int\n"
                      "LoadI i, 1\nArrayStore x, v, i\nArrayLoad v, x, i\nArrayStore out, v\n"
                      "RetV\n.end",
                      real    ? "float"
                      : dtype ? "int"
                              : "bool",
                      td_dtype_name(dtype), td_dtype_name(wide));
        job j = {0};
        add_number(&j, real ? TD_KIND_FLOAT : dtype ? TD_KIND_INT : TD_KIND_BOOL, wanted[wide]);
        const char *x = add_vector(&j, dtype, 3), *out = add_array(&j, wide, 0, NULL);
        run_text(&j, text.data);
        size_t size = td_dtype_size(dtype);
        assert_memory_equal(out, &wanted[dtype], td_dtype_size(wide));
        assert_memory_equal(x, &(int64_t){0}, size);
        assert_memory_equal(x + 2 * size, &(int64_t){0}, size);
        end_job(&j);
        td_text_free(&text);
    }
}

TEST(each_item_runs_once_and_knows_its_place) {
    static const char *const questions[] = {"GlobalId",   "LocalId",   "GroupId",
                                            "GlobalSize", "GroupSize", "GroupCount"};
    static const int64_t items[] = {12, 15, 14}, group[] = {4, 3, 2};
    for (int n = 0; n < 3 * (int)TD_COUNT_OF(questions); n++) {
        int axis = n % 3;
        td_text text = {0};
        td_text_print(&text,
                      ".kernel float32 k(out: array<int32, 3>)\n.reg x, y, z, v: int\n"
                      "GlobalId x, 0\nGlobalId y, 1\nGlobalId z, 2\n%s v, %d\nInc v, v\n"
                      "ArrayAtomicAdd v, out, v, x, y, z\nRetV\n.end",
                      questions[n / 3], axis);
        job j = {0};
        memcpy(j.launch.items, items, sizeof items);
        memcpy(j.launch.group, group, sizeof group);
        const int32_t *out = add_array(&j, TD_INT32, 3, items);
        run_text(&j, text.data);
        for (int e = 0; e < 12 * 15 * 14; e++) {
            int64_t id = (int64_t[]){e / 14 / 15, e / 14 % 15, e % 14}[axis], size = group[axis];
            int64_t answers[] = {id, id % size, id / size, items[axis], size, items[axis] / size};
            assert_int_equal(out[e], answers[n / 3] + 1);
        }
        end_job(&j);
        td_text_free(&text);
    }
}

/* The barriers are in a helper's loop, and the shared array is added to, so it must start at 0. */
static const char reduction[] =
    ".kernel float32 sums(x: array<int32, 1>, out: array<int64, 1>)\n"
    ".reg part: array<int64, 1>\n.reg flag: array<bool, 0>\n.reg i, v, g: int\n"
    "SharedArray flag, []\nSharedArray part, [1024]\n"
    "GlobalId i, 0\nArrayLoad v, x, i\nLocalId i, 0\nArrayAtomicAdd v, part, v, i\n"
    "GroupSize g, 0\nCall v, total, part, g\nGroupId g, 0\nArrayStore out, v, g\nRetV\n.end\n"
    ".device float32 total(part: array<int64, 1>, n: int) -> int\n.reg i, k, a, b, zero: int\n"
    "LocalId i, 0\nLoadI zero, 0\n"
    "top: Barrier\nCall n, half, n\nJmpEq n, zero, done\nJmpGe i, n, top\n"
    "AddI k, i, n\nArrayLoad a, part, i\nArrayLoad b, part, k\nAddI a, a, b\n"
    "ArrayStore part, a, i\nJmp top\n"
    "done: ArrayLoad a, part, zero\nRet a\n.end\n"
    ".device float32 half(n: int) -> int\n.reg two: int\nLoadI two, 2\nDivI n, n, two\nRet n\n.end";

TEST(a_tree_reduction_spends_the_same_units_on_any_threads) {
    enum { N = 8192 };
    td_module *module = load(reduction);
    for (int64_t size = 1; size <= TD_MAX_GROUP_ITEMS; size *= 32) {
        job j = {.launch = {.items = {N}, .group = {size}}};
        int32_t *x = add_vector(&j, TD_INT32, N);
        const int64_t *out = add_vector(&j, TD_INT64, N / size);
        for (int i = 0; i < N; i++)
            x[i] = (int32_t)pick(-1000, 1000);
        assert_int_equal(launch_on(CPU, &j, module), TD_OK);
        for (int64_t i = 0, sum = 0; i < N; i++) {
            sum = (i % size ? sum : 0) + x[i];
            if (i % size == size - 1)
                assert_int_equal(out[i / size], sum);
        }
        uint64_t units = j.launch.budget = j.launch.units;
        assert_int_equal(launch_on(devices[0], &j, module), TD_OK);
        assert_int_equal(j.launch.units, units);
        j.launch.budget--;
        assert_int_equal(launch_on(CPU, &j, module), TD_LIMIT_EXCEEDED);
        end_job(&j);
    }
    td_module_release(module);
}

TEST(units_are_the_tables_and_one_for_each_argument) {
    job j = {.launch = {.items = {6000}, .group = {3}}};
    add_number(&j, TD_KIND_INT, (td_value){10});
    run_text(&j, ".kernel float32 k(n: int)\n.reg i: int\nLoadI i, 0\n"
                 "top: Barrier\nInc i, i\nJmpLt i, n, top\nRetV\n.end");
    assert_int_equal(j.launch.units, 6000 * (1 + 2 + 10 * (8 + 2 + 3) + 1));
}

TEST(atomics_lose_no_update) {
    enum { N = 20000 };
    /* Item i offers v = i - 5 or, as a float, f. The element starts as 3. */
    static const struct {
        td_dtype dtype;
        const char *code;
        double wanted;
    } cases[] = {
        {TD_INT64, "ArrayAtomicAdd v, x, v", 3 + N * (N - 11.0) / 2},
        {TD_UINT32, "ArrayAtomicAdd v, x, v", 3 + N * (N - 11.0) / 2},
        {TD_FLOAT64, "ArrayAtomicAdd f, x, f", 3 + N * (N - 11.0) / 2},
        {TD_FLOAT32, "LoadF f, 0.5\nArrayAtomicAdd f, x, f", 3 + N / 2.0},
        {TD_INT32, "ArrayAtomicMin v, x, v", -5},
        {TD_UINT32, "ArrayAtomicMin v, x, v", 0},
        {TD_UINT64, "ArrayAtomicMin v, x, v", 0},
        {TD_FLOAT32, "ArrayAtomicMin f, x, f", -5},
        {TD_INT64, "ArrayAtomicMax v, x, v", N - 6},
        {TD_UINT32, "ArrayAtomicMax v, x, v", UINT32_MAX},
        {TD_FLOAT64, "ArrayAtomicMax f, x, f", N - 6},
        {TD_FLOAT32, "LoadF f, nan\nArrayAtomicMax f, x, f", 3},
        {TD_INT32, "LoadI w, 2\nBor v, v, w\nArrayAtomicAnd v, x, v", 2},
        {TD_INT32, "AbsI v, v\nArrayAtomicOr v, x, v", 32767},
        {TD_INT64, "ArrayAtomicXor w, x, v\nArrayAtomicXor w, x, v", 3},
        {TD_FLOAT32, "LoadF f, 9\nArrayAtomicExchange f, x, f", 9},
        {TD_INT32,
         "ArrayLoad v, x\nagain: Mov old, v\nInc w, v\nArrayAtomicCas v, x, old, w\n"
         "JmpNe v, old, again",
         3 + N},
    };
    for (size_t i = 0; i < TD_COUNT_OF(cases); i++) {
        td_dtype dtype = cases[i].dtype;
        td_text text = {0};
        td_text_print(&text,
                      ".kernel float64 k(x: array<%s, 0>)\n.reg v, w, old: int\n.reg f: float\n"
                      "GlobalId v, 0\nLoadI w, 5\nSubI v, v, w\nCvtIF f, v\n%s\nRetV\n.end",
                      td_dtype_name(dtype), cases[i].code);
        job j = {.launch.items = {N}};
        void *x = add_array(&j, dtype, 0, NULL);
        if (dtype == TD_FLOAT32)
            *(float *)x = 3;
        else if (dtype == TD_FLOAT64)
            *(double *)x = 3;
        else
            *(char *)x = 3;
        run_text(&j, text.data);
        td_value left = td_element_read(dtype, x);
        double got = dtype >= TD_FLOAT32 ? left.f : (double)left.i;
        if (got != cases[i].wanted)
            fail_msg("%s\nleaves %f", text.data, got);
        end_job(&j);
        td_text_free(&text);
    }
}

static void *cancel_soon(void *stop) {
    usleep(2000);
    ((td_stop *)stop)->cancelled = true;
    return NULL;
}

TEST(endless_work_ends_at_the_budget_the_deadline_or_a_cancellation) {
    static const char *const kernels[] = {
        ".kernel float32 k()\ntop: Jmp top\n.end",
        ".kernel float32 k()\ntop: Barrier\nJmp top\n.end",
        ".kernel float32 k()\nRetV\n.end",
    };
    for (size_t i = 0; i < TD_COUNT_OF(kernels); i++) {
        job j = {.launch = {.items = {1 << 30, 1 << 30, 4}, .group = {8}, .budget = 100000}};
        assert_int_equal(try_text(&j, kernels[i]), TD_LIMIT_EXCEEDED);
        assert_non_null(strstr(j.error.message, "budget"));
        td_stop stop = {.deadline = td_now() + 0.002};
        j.launch.budget = 0;
        j.launch.stop = &stop;
        assert_int_equal(try_text(&j, kernels[i]), TD_DEADLINE_EXCEEDED);
        stop.deadline = 0;
        pthread_t thread;
        assert_int_equal(pthread_create(&thread, NULL, cancel_soon, &stop), 0);
        assert_int_equal(try_text(&j, kernels[i]), TD_CANCELLED);
        pthread_join(thread, NULL);
    }
}

TEST(a_trap_ends_the_later_items_endless_loops) {
    job j = {.launch.items = {1000}};
    assert_int_equal(try_text(&j, ".kernel float32 k()\n.reg i, n: int\nGlobalId i, 0\nLoadI n, 0\n"
                                  "top: JmpNe i, n, top\nLoadI n, 1000000\n"
                                  "wait: Inc i, i\nJmpLt i, n, wait\nUnreachable\n.end"),
                     TD_TRAP);
}

TEST(the_deepest_and_widest_stacks_fit_or_run_out_of_memory) {
    td_text text = {0};
    for (int f = 0; f < 32; f++) {
        td_text_print(&text, ".%s float32 f%d(out: array<int32, 1>)\n.reg u: unit\n.reg r0",
                      f ? "device" : "kernel", f);
        for (int r = 1; r < 126; r++)
            td_text_print(&text, ", r%d", r);
        td_text_print(&text, ": int\nGlobalId r125, 0\n");
        if (f < 31)
            td_text_print(&text, "Call u, f%d, out\n", f + 1);
        td_text_print(&text, "Barrier\nArrayAtomicAdd r0, out, r125, r125\nRetV\n.end\n");
    }
    td_module *module = load(text.data);
    job j = {.launch = {.items = {256}, .group = {256}}};
    const int32_t *out = add_vector(&j, TD_INT32, 256);
    for (long n = 1, left = 0; !left; n++) {
        td_fail_allocation(n);
        td_status status = launch_on(CPU, &j, module);
        left = td_fail_allocation(0);
        assert_int_equal(status, left ? TD_OK : TD_LIMIT_EXCEEDED);
        assert_true(n > 1 || !left);
    }
    for (int i = 0; i < 256; i++)
        assert_int_equal(out[i], 32 * i);
    end_job(&j);
    td_module_release(module);
    td_text_free(&text);
}

TEST(native_kernels_are_declined) {
    job j = {.launch.native = &(td_native_source){"opencl", "k"}};
    assert_int_equal(launch_on(CPU, &j, NULL), TD_OK);
    assert_non_null(j.launch.declined);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(float32_rounds_after_each_operation_and_follows_strides),
        cmocka_unit_test(floats_are_ieee_in_the_kernels_precision),
        cmocka_unit_test(every_instruction_on_floats_keeps_the_precision_and_never_traps),
        cmocka_unit_test(ints_and_assertions_trap),
        cmocka_unit_test(the_first_item_out_of_range_traps_with_its_line_and_writes_nothing),
        cmocka_unit_test(every_rank_checks_each_axis_and_counts_negative_indices_from_the_end),
        cmocka_unit_test(stores_wrap_or_round_to_each_element_type),
        cmocka_unit_test(each_item_runs_once_and_knows_its_place),
        cmocka_unit_test(a_tree_reduction_spends_the_same_units_on_any_threads),
        cmocka_unit_test(units_are_the_tables_and_one_for_each_argument),
        cmocka_unit_test(atomics_lose_no_update),
        cmocka_unit_test(endless_work_ends_at_the_budget_the_deadline_or_a_cancellation),
        cmocka_unit_test(a_trap_ends_the_later_items_endless_loops),
        cmocka_unit_test(the_deepest_and_widest_stacks_fit_or_run_out_of_memory),
        cmocka_unit_test(native_kernels_are_declined),
    };
    return cmocka_run_group_tests(tests, open_devices, close_devices);
}

/* Runs the functions of objects/, each of which says in a comment what must come of it:
 *   ;= RESULT         as Python prints it
 *   ;! PART           of the error's message
 *   ;? PART           of the verifier's, for the module from there to the next blank line */
#include "tests/runtime/support.h"

#include "runtime/base/file.h"
#include "runtime/vm/reference.h"

#include <stdio.h>
#include <stdlib.h>

static td_text read_source(const char *name) {
    char path[512];
    td_text text = {0};
    td_error error;
    snprintf(path, sizeof path, "%s/objects/%s.vasm", TD_TEST_FOLDER, name);
    assert_ok(td_file_read(path, 1 << 20, &text, &error), &error);
    return text;
}

static void check_outcome(const run *r, const char *name, char kind, const char *expected) {
    if (kind == '=' ? strcmp(r->result, expected) != 0
                    : !r->status || !strstr(r->error.message, expected))
        fail_msg("%s(): wanted %s, got %s %s", name, expected, r->result,
                 r->status ? r->error.message : "");
}

/* The outcome and the units are the same under stress and in the smallest slices, and a failure
 * of any allocation is reported and leaks nothing. */
static void check_function(const td_module *module, const char *name, char kind,
                           const char *expected) {
    mock_host host = mock_host_make();
    run plain = {.host = &host};
    assert_ok(td_module_find(module, name, &plain.function, &plain.error), &plain.error);
    run stressed = plain, starved = plain;
    stressed.stress = true;
    stressed.slice = 1;
    run_module(module, &plain);
    check_outcome(&plain, name, kind, expected);
    run_module(module, &stressed);
    check_outcome(&stressed, name, kind, expected);
    assert_int_equal(plain.units, stressed.units);
    for (long n = 1, left = 0; !left; n++) {
        td_fail_allocation(n);
        run_module(module, &starved);
        left = td_fail_allocation(0);
        if (!left && starved.status != TD_LIMIT_EXCEEDED)
            assert_int_equal(starved.status, plain.status);
    }
    for (uint64_t budget = 1; budget < plain.units; budget += 1 + budget / 8) {
        starved.budget = budget;
        run_module(module, &starved);
    }
}

static void run_file(void **state) {
    td_text text = read_source(*state);
    td_module *module = load_text(text.data);
    int count = 0;
    for (const char *at = text.data; (at = strstr(at, "\n.func ")); at++, count++) {
        char name[64], kind, expected[256];
        assert_int_equal(sscanf(at, " .func %63[^(]%*[^;];%c %255[^\n]", name, &kind, expected), 3);
        check_function(module, name, kind, expected);
    }
    assert_true(count > 0);
    td_module_release(module);
    td_text_free(&text);
}

TEST(the_verifier_refuses_each_misuse) {
    td_text text = read_source("refused");
    for (char *at = strstr(text.data, ";? "), *end; at; at = end ? strstr(end + 1, ";? ") : NULL) {
        end = strstr(at, "\n\n");
        if (end)
            *end = 0;
        char *source = strchr(at, '\n');
        *source++ = 0;
        td_module *module;
        td_error error;
        if (!try_load(source, &module, &error))
            fail_msg("this was accepted:\n%s", source);
        assert_contains(error.message, at + 3);
    }
    td_text_free(&text);
}

static run run_large(const char *name, int64_t size, run r) {
    td_text text = read_source("large");
    td_module *module = load_text(text.data);
    assert_ok(td_module_find(module, name, &r.function, &r.error), &r.error);
    r.arguments[0].i = size;
    run_module(module, &r);
    td_module_release(module);
    td_text_free(&text);
    return r;
}

TEST(garbage_cycles_do_not_count_against_the_limit) {
    assert_string_equal(run_large("cycles", 100000, (run){.memory = 100000}).result, "None");
}

TEST(long_chains_are_compared_hashed_and_freed_without_recursion) {
    run r = run_large("chains", 200000, (run){0});
    assert_string_equal(r.result, "True");
    assert_true(r.units > 200000 * 20);
}

TEST(comparing_shared_objects_is_metered) {
    assert_string_equal(run_large("shared", 80, (run){.budget = 100000}).result, "LimitExceeded");
}

TEST(tail_calls_take_no_depth) {
    assert_string_equal(run_large("count_down", 100000, (run){.max_depth = 2}).result, "'done'");
}

TEST(a_map_agrees_with_a_list_of_flags) {
    assert_string_equal(run_large("churn", 30000, (run){0}).result, "None");
}

TEST(limits_cannot_be_caught) {
    static const td_stop cancelled = {true}, late = {.deadline = 1e-9};
    assert_string_equal(run_large("stubborn", 0, (run){.budget = 5000}).result, "LimitExceeded");
    assert_string_equal(run_large("stubborn", 1 << 30, (run){0}).result, "LimitExceeded");
    assert_string_equal(run_large("stubborn", 0, (run){.stop = &cancelled}).result, "Cancelled");
    assert_string_equal(run_large("stubborn", 0, (run){.stop = &late}).result, "DeadlineExceeded");
}

TEST(an_uncaught_exception_names_its_callers) {
    assert_string_equal(run_large("outer", 0, (run){0}).error.message,
                        "division by zero, in inner() at t.py:3\n  called from outer() at t.py:9");
}

static td_cell *new_cell(td_heap *heap) {
    static const td_type empty = {TD_KIND_RECORD};
    td_value made;
    td_error error;
    assert_ok(td_record_create(heap, &empty, &made, &error), &error);
    return made.cell;
}

/* Stands for as many deaths in a cell's slot as it takes to reach this generation, and one more. */
static td_cell *replace_at(td_cell *cell, uint32_t generation) {
    td_heap *heap = cell->heap;
    cell->generation = generation;
    td_object_release(&cell->object);
    return new_cell(heap);
}

TEST(a_reference_stays_stale_when_its_generation_comes_round) {
    td_heap heap = {.limit = 1 << 20};
    td_cell *other = new_cell(&heap), *cell = new_cell(&heap);
    td_thin_reference reference = {cell, cell->generation, cell->epoch, TD_CAN_READ};
    assert_true(td_reference_allows(&reference, TD_CAN_READ));
    assert_ptr_equal(replace_at(cell, UINT32_MAX), cell);
    assert_int_equal(cell->generation, reference.generation);
    assert_false(td_reference_allows(&reference, TD_CAN_READ));
    td_object_release(&cell->object);
    td_object_release(&other->object);
}

TEST(a_slot_with_no_epoch_left_is_not_used_again) {
    td_heap heap = {.limit = 1 << 20};
    td_cell *other = new_cell(&heap), *cell = new_cell(&heap);
    cell->epoch = UINT16_MAX;
    td_cell *next = replace_at(cell, UINT32_MAX - 1);
    assert_ptr_not_equal(next, cell);
    td_object_release(&next->object);
    td_object_release(&other->object);
}

#define FILE_TEST(name) ((struct CMUnitTest){name, run_file, .initial_state = (void *)(name)})

int main(void) {
    const struct CMUnitTest tests[] = {
        FILE_TEST("data"),
        FILE_TEST("control"),
        FILE_TEST("generics"),
        FILE_TEST("references"),
        cmocka_unit_test(a_reference_stays_stale_when_its_generation_comes_round),
        cmocka_unit_test(a_slot_with_no_epoch_left_is_not_used_again),
        cmocka_unit_test(the_verifier_refuses_each_misuse),
        cmocka_unit_test(garbage_cycles_do_not_count_against_the_limit),
        cmocka_unit_test(long_chains_are_compared_hashed_and_freed_without_recursion),
        cmocka_unit_test(comparing_shared_objects_is_metered),
        cmocka_unit_test(tail_calls_take_no_depth),
        cmocka_unit_test(a_map_agrees_with_a_list_of_flags),
        cmocka_unit_test(limits_cannot_be_caught),
        cmocka_unit_test(an_uncaught_exception_names_its_callers),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

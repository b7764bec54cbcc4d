/* The algebra of views, against enumerating their elements. */
#include "kernels/primitive/view.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>

#include <cmocka.h>

static unsigned seed = 1;

static int below(int limit) {
    return rand_r(&seed) % limit;
}

static int64_t element(const td_view *view, int64_t number) {
    int64_t position = view->offset;
    for (int axis = view->rank - 1; axis >= 0; axis--) {
        position += number % view->shape[axis] * view->strides[axis];
        number /= view->shape[axis];
    }
    return position;
}

static td_view random_view(void) {
    td_view view = {below(4), below(12)};
    for (int axis = 0; axis < view.rank; axis++) {
        view.shape[axis] = 1 + below(4);
        view.strides[axis] = below(17) - 4;
    }
    return view;
}

/* A view is determined by its first element and one step along each axis. */
static bool composition_exists(const td_view *outer, const td_view *inner) {
    td_view candidate = td_view_dense(outer->rank, outer->shape);
    candidate.offset = element(inner, outer->offset);
    for (int axis = 0; axis < outer->rank; axis++)
        if (outer->shape[axis] > 1)
            candidate.strides[axis] =
                element(inner, outer->offset + outer->strides[axis]) - candidate.offset;
    for (int64_t i = 0; i < td_view_count(outer); i++)
        if (element(&candidate, i) != element(inner, element(outer, i)))
            return false;
    return true;
}

static void composed_views_reach_the_same_elements(void **state) {
    (void)state;
    int composed = 0;
    for (int round = 0; round < 200000; round++) {
        td_view inner = random_view(), outer = random_view(), result;
        int64_t lowest, highest;
        td_view_extent(&outer, &lowest, &highest);
        if (lowest < 0 || highest >= td_view_count(&inner) ||
            !td_view_compose(&outer, &inner, &result))
            continue;
        composed++;
        for (int64_t i = 0; i < td_view_count(&outer); i++)
            assert_int_equal(element(&result, i), element(&inner, element(&outer, i)));
    }
    assert_true(composed > 5000);
}

static void a_reshape_is_a_view_whenever_one_exists(void **state) {
    (void)state;
    for (int round = 0; round < 200000; round++) {
        td_view inner = random_view(), outer = random_view(), result;
        outer = td_view_dense(outer.rank, outer.shape);
        if (td_view_count(&outer) == td_view_count(&inner))
            assert_int_equal(td_view_compose(&outer, &inner, &result),
                             composition_exists(&outer, &inner));
    }
}

static void coalescing_keeps_the_order_of_elements(void **state) {
    (void)state;
    for (int round = 0; round < 20000; round++) {
        td_view view = random_view(), both[] = {view, td_view_dense(view.rank, view.shape)};
        td_view_coalesce(both, 2);
        for (int64_t i = 0; i < td_view_count(&view); i++) {
            assert_int_equal(element(&both[0], i), element(&view, i));
            assert_int_equal(element(&both[1], i), i);
        }
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(composed_views_reach_the_same_elements),
        cmocka_unit_test(a_reshape_is_a_view_whenever_one_exists),
        cmocka_unit_test(coalescing_keeps_the_order_of_elements),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

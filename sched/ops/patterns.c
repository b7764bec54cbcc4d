/* Recognises, by structure alone, primitives that a program spells out in smaller operations.
 *
 * The operation that completes a pattern records the primitive in its place. The earlier nodes are
 * then dropped, unless something else reads them. */
#include "sched/ops/ops.h"

/* Every device takes rows of this length. */
enum { MAX_ROW = 1 << 16 };

/* The recipe of a pending float32 node, if `x` is all of that node in its own shape. */
static const td_recipe *recipe_of(td_edge x, td_primitive primitive) {
    const td_recipe *recipe = x.node && x.dtype == TD_FLOAT32 ? x.node->recipe : NULL;
    return recipe && recipe->primitive == primitive && !recipe->base &&
                   td_view_equal(&x.view, &x.node->whole) &&
                   td_view_equal(&recipe->target, &x.node->whole)
               ? recipe
               : NULL;
}

/* The operands of x, if it is that operation. */
static const td_edge *operands_of(td_edge x, td_elementwise operation) {
    const td_recipe *recipe = recipe_of(x, TD_MAP);
    return recipe && recipe->term == TD_TERM_APPLY && recipe->operation == operation ? recipe->edges
                                                                                     : NULL;
}

static bool is_constant(td_edge x) {
    return x.node->state == TD_NODE_FILLED;
}

static bool same(td_edge a, td_edge b) {
    return a.node == b.node && td_view_equal(&a.view, &b.view);
}

/* What x repeats along its last axis, or no node. */
static td_edge one_per_row(td_edge x) {
    int last = x.view.rank - 1;
    if (last < 0 || x.view.strides[last] != 0)
        return (td_edge){0};
    x.view.shape[last] = 1;
    return x;
}

/* What x is the mean of along the last axis, or no node. */
static td_edge averaged(td_edge x) {
    const td_edge *quotient = operands_of(x, TD_DIVIDE);
    const td_recipe *sum = quotient ? recipe_of(quotient[0], TD_REDUCE) : NULL;
    if (!sum || sum->settings.reduction != TD_SUM || !is_constant(quotient[1]))
        return (td_edge){0};
    td_edge terms = sum->edges[0];
    bool is_mean = sum->settings.axes == 1U << (terms.view.rank - 1) &&
                   quotient[1].node->fill.f32 == (float)td_columns(terms);
    return is_mean ? terms : (td_edge){0};
}

/* x / root, where the root is sqrt(mean(x * x) + epsilon), and x may be a - mean(a). */
static bool normalization(td_recorder *r, td_edge x, td_edge root, td_edge *out) {
    const td_edge *radicand = operands_of(root, TD_SQRT);
    const td_edge *terms = radicand ? operands_of(*radicand, TD_ADD) : NULL;
    if (!terms || is_constant(terms[0]) == is_constant(terms[1]))
        return false;
    bool epsilon_first = is_constant(terms[0]);
    const td_edge *factors = operands_of(averaged(terms[epsilon_first]), TD_MULTIPLY);
    if (!factors || !same(factors[0], x) || !same(factors[1], x) || td_columns(x) > MAX_ROW)
        return false;
    const td_edge *difference = operands_of(x, TD_SUBTRACT);
    bool centre = difference && same(averaged(one_per_row(difference[1])), difference[0]);
    td_settings settings = {.centre = centre, .epsilon = terms[!epsilon_first].node->fill.f32};
    *out = td_record(r, x.dtype, &x.view,
                     (td_recipe){TD_NORMALIZE, .settings = settings, .edge_count = 1,
                                 .edges = {centre ? difference[0] : x}});
    return true;
}

static bool scaled_by_root(td_recorder *r, td_edge x, td_edge factor, td_edge *out) {
    const td_edge *quotient = operands_of(factor, TD_DIVIDE);
    return quotient && is_constant(quotient[0]) && quotient[0].node->fill.f32 == 1 &&
           normalization(r, x, quotient[1], out);
}

bool td_recognize_normalization(td_recorder *r, td_elementwise operation, td_edge x, td_edge y,
                                td_edge *out) {
    if (operation == TD_DIVIDE)
        return normalization(r, x, y, out);
    return operation == TD_MULTIPLY &&
           (scaled_by_root(r, x, y, out) || scaled_by_root(r, y, x, out));
}

/* The product in scores that are a product times a constant, or that alone. */
static const td_recipe *scaled_product(td_edge scores, double *scale) {
    const td_edge *quotient = operands_of(scores, TD_DIVIDE);
    const td_edge *factors = operands_of(scores, TD_MULTIPLY);
    *scale = 1;
    if (quotient && is_constant(quotient[1])) {
        *scale /= quotient[1].node->fill.f32;
        scores = quotient[0];
    } else if (factors && (is_constant(factors[0]) || is_constant(factors[1]))) {
        bool constant_first = is_constant(factors[0]);
        *scale = factors[!constant_first].node->fill.f32;
        scores = factors[constant_first];
    }
    return recipe_of(scores, TD_MATMUL);
}

/* Zero for each query, but NaN for one whose keys are all masked. The primitive gives such a row
 * zeros, where the softmax that it stands for gives NaN. */
static td_edge poison_of(td_recorder *r, td_edge mask) {
    mask = td_distinct(mask);
    td_edge largest = td_reduce(r, TD_LARGEST, mask, 1U << (mask.view.rank - 1));
    return td_apply2(r, TD_SUBTRACT, largest, largest);
}

bool td_recognize_attention(td_recorder *r, td_edge weights, td_edge values, td_edge *out) {
    const td_recipe *softmax = recipe_of(weights, TD_SOFTMAX);
    if (!softmax || softmax->settings.logarithm || values.dtype != weights.dtype ||
        weights.view.rank < 2 || values.view.rank != weights.view.rank ||
        td_columns(weights) != td_rows(values) || td_rows(values) > MAX_ROW)
        return false;
    for (int axis = 0; axis < values.view.rank - 2; axis++)
        if (values.view.shape[axis] != weights.view.shape[axis] && values.view.shape[axis] != 1)
            return false;
    td_recipe recipe = {TD_ATTENTION, .edge_count = 3};
    const td_edge *terms = operands_of(softmax->edges[0], TD_ADD);
    const td_recipe *product =
        terms ? NULL : scaled_product(softmax->edges[0], &recipe.settings.scale);
    for (int i = 0; terms && !product && i < 2; i++) {
        product = scaled_product(terms[i], &recipe.settings.scale);
        recipe.edges[3] = terms[!i];
        recipe.edge_count = 4;
    }
    if (!product || !(recipe.settings.scale > 0 && recipe.settings.scale < 1e30))
        return false;
    recipe.edges[0] = product->edges[0];
    recipe.edges[1] = product->edges[1];
    recipe.edges[1].view = td_axis_last(recipe.edges[1].view, values.view.rank - 2);
    recipe.edges[2] = values;
    td_view shape = td_broadcast_stacks(r, recipe.edges, 3);
    shape.shape[shape.rank - 1] = td_columns(values);
    *out = td_record(r, values.dtype, &shape, recipe);
    if (terms && !td_failed(r))
        *out = td_apply2(r, TD_ADD, *out, poison_of(r, recipe.edges[3]));
    return true;
}

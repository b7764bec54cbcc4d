/* Derivatives of matrix products, of solving, and of attention. */
#include "sched/grad/rules.h"

#include <math.h>
#include <stdlib.h>

enum { BLOCK_SCORES = 1 << 20, MIN_BLOCK_ROWS = 32, MAX_BLOCKS = 256 };

static td_edge transposed(td_edge x) {
    if (x.view.rank >= 2)
        x.view = td_axis_last(x.view, x.view.rank - 2);
    return x;
}

static bool is_one_matrix(const td_view *view) {
    bool one = true;
    for (int axis = 0; axis < view->rank - 2; axis++)
        one &= view->shape[axis] == 1 || view->strides[axis] == 0;
    return one;
}

static td_edge all_rows(td_recorder *r, td_edge x) {
    td_view rows = x.view;
    rows.rank--;
    return td_reshape(r, x, &(td_view){2, .shape = {td_view_count(&rows), td_columns(x)}});
}

/* Gives a.mT @ g to the matrices that `view` picks from an operand. */
static void give_product(td_recorder *r, td_trace *trace, int operand, td_view view, td_edge a,
                         td_edge g) {
    if (td_failed(r))
        return;
    /* One matrix that serves a whole stack gets one long product, instead of a sum of many. */
    if (is_one_matrix(&view)) {
        while (view.rank > 2)
            view = td_remove_axis(view, 0);
        a = all_rows(r, a);
        g = all_rows(r, g);
    }
    /* The result is made in the order in which the operand's elements lie. */
    bool by_columns = llabs(view.strides[view.rank - 2]) < llabs(view.strides[view.rank - 1]);
    td_edge product =
        by_columns ? transposed(td_matmul(r, transposed(g), a)) : td_matmul(r, transposed(a), g);
    td_give_through(r, trace, operand, &view, product);
}

void td_matmul_back(td_recorder *r, td_trace *trace, td_edge g) {
    const td_edge *edges = trace->recipe.edges;
    if (td_wants(trace, 1))
        give_product(r, trace, 1, edges[1].view, td_kept_operand(r, trace, 0), g);
    if (td_wants(trace, 0))
        give_product(r, trace, 0, transposed(edges[0]).view,
                     transposed(td_kept_operand(r, trace, 1)), transposed(g));
}

void td_solve_back(td_recorder *r, td_trace *trace, td_edge g) {
    td_edge a = transposed(td_kept_operand(r, trace, 0));
    g = td_record(r, g.dtype, &g.view, (td_recipe){TD_SOLVE, .edge_count = 2, .edges = {a, g}});
    td_give(r, trace, 1, g);
    if (td_wants(trace, 0))
        give_product(r, trace, 0, trace->recipe.edges[0].view,
                     transposed(td_apply1(r, TD_NEGATIVE, g)),
                     transposed(td_kept_output(r, trace)));
}

enum { QUERIES, KEYS, VALUES, MASK };

/* Some queries, and the keys that they can see. */
typedef struct block {
    int64_t first, count, keys;
} block;

static td_edge part_of(td_edge x, int operand, block b) {
    int rows = x.view.rank - 2;
    if (operand == KEYS || operand == VALUES) {
        x.view.shape[rows] = b.keys;
        return x;
    }
    x.view.offset += b.first * x.view.strides[rows];
    x.view.shape[rows] = b.count;
    if (operand == MASK)
        x.view.shape[rows + 1] = b.keys;
    return x;
}

/* Query i sees key j if j - i is small enough, so the rows are overlapping views of one vector. */
static td_edge causal_mask(td_recorder *r, td_dtype dtype, int64_t queries, int64_t keys) {
    td_edge ahead = td_iota(r, &(td_view){1, .shape = {queries + keys}});
    td_edge hidden = td_apply2(r, TD_LESS, td_number(r, TD_INT64, (double)queries), ahead);
    td_edge mask = td_only(r, hidden, td_number(r, dtype, -INFINITY));
    mask.view = (td_view){2, queries, {queries, keys}, {-1, 1}};
    return mask;
}

static td_edge weights_of(td_recorder *r, const td_recipe *recipe, const td_edge *parts,
                          td_edge causal) {
    td_edge scores = td_matmul(r, parts[QUERIES], transposed(parts[KEYS]));
    scores = td_scaled(r, scores, recipe->settings.scale);
    if (causal.node)
        scores = td_plus(r, scores, causal);
    td_edge blind = {0};
    if (recipe->edge_count > MASK && !td_failed(r)) {
        scores = td_plus(r, scores, parts[MASK]);
        td_edge best = td_reduce(r, TD_LARGEST, scores, 1U << (parts[MASK].view.rank - 1));
        blind = td_equals(r, best, -INFINITY);
        scores = td_except(r, blind, 0, scores);
    }
    td_edge weights = td_record(r, scores.dtype, &scores.view,
                                (td_recipe){TD_SOFTMAX, .edge_count = 1, .edges = {scores}});
    return blind.node ? td_except(r, blind, 0, weights) : weights;
}

/* The weights are computed again, for one block of queries at a time. */
void td_attention_back(td_recorder *r, td_trace *trace, td_edge g) {
    const td_recipe *recipe = &trace->recipe;
    td_edge operands[TD_MAX_EDGES] = {0}, causal = {0};
    for (int i = 0; i < recipe->edge_count; i++)
        operands[i] = td_kept_operand(r, trace, i);
    td_edge expected = td_times(r, g, td_kept_output(r, trace));
    expected = td_reduce(r, TD_SUM, expected, 1U << (g.view.rank - 1));
    int64_t queries = td_rows(g), keys = td_rows(recipe->edges[KEYS]);
    if (recipe->settings.causal)
        causal = causal_mask(r, g.dtype, queries, keys);
    int64_t stack = td_view_count(&g.view) / queries / td_columns(g);
    int64_t rows = TD_MAX(BLOCK_SCORES / stack / keys, queries / MAX_BLOCKS);
    rows = TD_ROUND_UP(rows + 1, MIN_BLOCK_ROWS);

    for (int64_t first = 0; first < queries && !td_failed(r); first += rows) {
        block b = {first, TD_MIN(rows, queries - first), keys};
        if (causal.node)
            b.keys = TD_MIN(keys, first + b.count);
        td_edge parts[TD_MAX_EDGES] = {0}, own = part_of(g, QUERIES, b);
        td_view views[TD_MAX_EDGES] = {0};
        for (int i = 0; i < recipe->edge_count; i++) {
            parts[i] = part_of(operands[i], i, b);
            views[i] = part_of(recipe->edges[i], i, b).view;
        }
        td_edge weights =
            weights_of(r, recipe, parts, causal.node ? part_of(causal, MASK, b) : causal);
        if (td_wants(trace, VALUES))
            give_product(r, trace, VALUES, views[VALUES], weights, own);
        td_edge slope = td_matmul(r, own, transposed(parts[VALUES]));
        slope = td_times(r, weights, td_minus(r, slope, part_of(expected, QUERIES, b)));
        td_give_through(r, trace, MASK, &views[MASK], slope);
        slope = td_scaled(r, slope, recipe->settings.scale);
        if (td_wants(trace, KEYS))
            give_product(r, trace, KEYS, views[KEYS], slope, parts[QUERIES]);
        if (td_wants(trace, QUERIES))
            td_give_through(r, trace, QUERIES, &views[QUERIES], td_matmul(r, slope, parts[KEYS]));
    }
}

/* Matrix products and attention. */
#include "sched/ops/ops.h"

#include <math.h>

/* Broadcasts all but the last two axes against each other, and returns the shape of the first. */
static td_view broadcast_stacks(td_recorder *r, td_edge *matrices, int count) {
    td_edge stacks[TD_MAX_EDGES] = {0};
    for (int i = 0; i < count; i++) {
        stacks[i] = matrices[i];
        stacks[i].view.rank -= 2;
    }
    td_view shape = td_common_shape(r, stacks, count);
    shape.rank += 2;
    for (int i = count - 1; i >= 0; i--) {
        const td_view *own = &matrices[i].view;
        shape.shape[shape.rank - 2] = own->shape[own->rank - 2];
        shape.shape[shape.rank - 1] = own->shape[own->rank - 1];
        matrices[i] = td_broadcast(r, matrices[i], &shape);
    }
    return shape;
}

static int64_t rows(td_edge x) {
    return x.view.shape[x.view.rank - 2];
}

static int64_t columns(td_edge x) {
    return x.view.shape[x.view.rank - 1];
}

td_edge td_tensor_matmul(td_recorder *r, td_operands operands) {
    td_edge a = td_operand_edge(&operands[0]), b = td_operand_edge(&operands[1]);
    if (a.view.rank == 0 || b.view.rank == 0)
        return td_misfit(r, "an operand has no axes, %s @ %s", TD_SHAPE_OF(a), TD_SHAPE_OF(b));
    if (columns(a) != (b.view.rank == 1 ? columns(b) : rows(b)))
        return td_misfit(r, "inner sizes differ, %s @ %s", TD_SHAPE_OF(a), TD_SHAPE_OF(b));
    td_dtype dtype = td_promote(a.dtype, b.dtype), counted = dtype == TD_BOOL ? TD_FLOAT32 : dtype;
    td_recipe recipe = {TD_MATMUL, .edge_count = 2};
    recipe.edges[0] = td_cast(r, a, counted);
    recipe.edges[1] = td_cast(r, b, counted);
    if (td_failed(r))
        return a;
    if (a.view.rank == 1)
        recipe.edges[0].view = td_insert_axis(recipe.edges[0].view, 0);
    if (b.view.rank == 1)
        recipe.edges[1].view = td_insert_axis(recipe.edges[1].view, 1);
    td_view shape = broadcast_stacks(r, recipe.edges, 2);
    shape.shape[shape.rank - 1] = columns(recipe.edges[1]);
    td_edge result = columns(a) == 0 ? td_filled(r, counted, &shape, (td_scalar){0})
                                     : td_record(r, counted, &shape, recipe);
    if (td_failed(r))
        return a;
    if (a.view.rank == 1)
        result.view = td_remove_axis(result.view, result.view.rank - 2);
    if (b.view.rank == 1)
        result.view = td_remove_axis(result.view, result.view.rank - 1);
    return td_cast(r, result, dtype);
}

static td_edge additive_mask(td_recorder *r, td_edge mask, td_dtype dtype) {
    if (mask.dtype == TD_BOOL) {
        td_edge kept = td_number(r, dtype, 0);
        mask = td_where(r, mask, kept, td_number(r, dtype, -INFINITY));
    }
    mask = td_cast(r, mask, dtype);
    while (mask.view.rank < 2)
        mask.view = td_insert_axis(mask.view, 0);
    return mask;
}

td_edge td_tensor_attention(td_recorder *r, td_operands operands) {
    td_edge q = td_operand_edge(&operands[0]), k = td_operand_edge(&operands[1]),
            v = td_operand_edge(&operands[2]);
    if (q.view.rank < 2 || k.view.rank < 2 || v.view.rank < 2 || columns(q) != columns(k) ||
        columns(q) == 0 || rows(k) != rows(v))
        return td_misfit(
            r, "queries %s, keys %s and values %s are not (..., m, d), (..., n, d) and (..., n, e)",
            TD_SHAPE_OF(q), TD_SHAPE_OF(k), TD_SHAPE_OF(v));
    td_dtype dtype = td_promote(td_promote(q.dtype, k.dtype), v.dtype);
    td_check_class(r, dtype, TD_CLASS_FLOAT);
    td_recipe recipe = {TD_ATTENTION,
                        .settings = {.scale = operands[4].value.f, .causal = operands[5].value.i}};
    for (; recipe.edge_count < 3; recipe.edge_count++)
        recipe.edges[recipe.edge_count] = td_operand_as(r, &operands[recipe.edge_count], dtype);
    if (td_operand_is_tensor(&operands[3]))
        recipe.edges[recipe.edge_count++] = additive_mask(r, td_operand_edge(&operands[3]), dtype);
    if (td_failed(r))
        return q;
    td_view shape = broadcast_stacks(r, recipe.edges, recipe.edge_count);
    shape.shape[shape.rank - 1] = rows(k);
    if (recipe.edge_count == 4)
        recipe.edges[3] = td_broadcast(r, recipe.edges[3], &shape);
    shape.shape[shape.rank - 1] = columns(v);
    return rows(k) == 0 ? td_filled(r, dtype, &shape, (td_scalar){0})
                        : td_record(r, dtype, &shape, recipe);
}

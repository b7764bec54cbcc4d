/* Matrix products. */
#include "sched/ops/ops.h"

td_view td_broadcast_stacks(td_recorder *r, td_edge *matrices, int count) {
    td_edge stacks[TD_MAX_STACKS] = {0};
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

td_edge td_matmul(td_recorder *r, td_edge a, td_edge b) {
    if (a.view.rank == 0 || b.view.rank == 0)
        return td_misfit(r, "an operand has no axes, %s @ %s", TD_SHAPE_OF(a), TD_SHAPE_OF(b));
    if (td_columns(a) != (b.view.rank == 1 ? td_columns(b) : td_rows(b)))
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
    td_view shape = td_broadcast_stacks(r, recipe.edges, 2);
    shape.shape[shape.rank - 1] = td_columns(recipe.edges[1]);
    td_edge result = td_columns(a) == 0 ? td_filled(r, counted, &shape, (td_scalar){0})
                                        : td_record(r, counted, &shape, recipe);
    if (td_failed(r))
        return a;
    if (a.view.rank == 1)
        result.view = td_remove_axis(result.view, result.view.rank - 2);
    if (b.view.rank == 1)
        result.view = td_remove_axis(result.view, result.view.rank - 1);
    return td_cast(r, result, dtype);
}

td_edge td_tensor_matmul(td_recorder *r, td_operands operands) {
    td_edge a = td_operand_edge(&operands[0]), b = td_operand_edge(&operands[1]), recognized;
    return td_recognize_attention(r, a, b, &recognized) ? recognized : td_matmul(r, a, b);
}

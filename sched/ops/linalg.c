/* Factorisations of stacks of matrices, and the Fourier transform. */
#include "sched/ops/ops.h"

static bool check_type(td_recorder *r, td_dtype dtype) {
    if (!td_dtype_is(dtype, TD_CLASS_COMPLEX) && dtype != TD_FLOAT32 && dtype != TD_FLOAT64)
        td_misfit(r, "not defined for %s", td_dtype_name(dtype));
    return !td_failed(r);
}

static bool check_matrices(td_recorder *r, td_edge x, bool square) {
    if (x.view.rank < 2)
        td_misfit(r, "the shape %s holds no matrix", TD_SHAPE_OF(x));
    else if (square && td_rows(x) != td_columns(x))
        td_misfit(r, "the matrices of %s are not square", TD_SHAPE_OF(x));
    return check_type(r, x.dtype);
}

static bool fits_lapack(int64_t rows, int64_t columns) {
    return TD_MAX(rows, columns) <= TD_LAPACK_SIDE && rows * columns <= TD_LAPACK_ELEMENTS;
}

/* The result has a matrix of these sizes for each of the first edge. */
static td_edge record_stack(td_recorder *r, td_recipe recipe, int64_t rows, int64_t columns) {
    td_edge x = recipe.edges[0];
    if (!td_failed(r) &&
        !(fits_lapack(td_rows(x), td_columns(x)) && fits_lapack(rows / 3, columns)))
        r->status = td_fail(r->error, TD_LIMIT_EXCEEDED,
                            "%s: the matrices of %s, or their results, are too large for LAPACK",
                            r->name, TD_SHAPE_OF(x));
    if (td_failed(r))
        return x;
    td_view shape = x.view;
    shape.shape[shape.rank - 2] = rows;
    shape.shape[shape.rank - 1] = columns;
    return td_record(r, x.dtype, &shape, recipe);
}

static td_recipe recipe_for(td_primitive primitive, td_edge x) {
    return (td_recipe){primitive, .edge_count = 1, .edges = {x}};
}

td_edge td_tensor_solve(td_recorder *r, td_operands operands) {
    td_edge a = td_operand_edge(&operands[0]), b = td_operand_edge(&operands[1]);
    if (!check_matrices(r, a, true) || !check_matrices(r, b, false))
        return a;
    if (td_rows(a) != td_rows(b))
        return td_misfit(r, "the rows of %s and %s differ", TD_SHAPE_OF(a), TD_SHAPE_OF(b));
    td_dtype dtype = td_promote(a.dtype, b.dtype);
    td_recipe recipe = {TD_SOLVE, .edge_count = 2};
    recipe.edges[0] = td_cast(r, a, dtype);
    recipe.edges[1] = td_cast(r, b, dtype);
    if (td_failed(r))
        return a;
    td_broadcast_stacks(r, recipe.edges, 2);
    return record_stack(r, recipe, td_rows(b), td_columns(b));
}

td_edge td_tensor_cholesky(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]);
    if (!check_matrices(r, x, true))
        return x;
    return record_stack(r, recipe_for(TD_CHOLESKY, x), td_rows(x), td_rows(x));
}

td_edge td_tensor_pivots(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]);
    if (!check_matrices(r, x, true))
        return x;
    td_edge result = record_stack(r, recipe_for(TD_PIVOTS, x), td_rows(x), 1);
    if (!td_failed(r))
        result.view = td_remove_axis(result.view, result.view.rank - 1);
    return result;
}

td_edge td_tensor_qr(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]);
    if (!check_matrices(r, x, false))
        return x;
    int64_t m = td_rows(x), n = td_columns(x);
    return record_stack(r, recipe_for(TD_QR, x), m + n, operands[1].value.i ? m : TD_MIN(m, n));
}

td_edge td_tensor_eigh(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]);
    if (!check_matrices(r, x, true))
        return x;
    int64_t n = td_rows(x);
    return record_stack(r, recipe_for(TD_EIGH, x), operands[1].value.i ? 1 + n : 1, n);
}

td_edge td_tensor_svd(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]);
    if (!check_matrices(r, x, false))
        return x;
    int64_t m = td_rows(x), n = td_columns(x);
    bool vectors = operands[1].value.i, full = vectors && operands[2].value.i;
    return record_stack(r, recipe_for(TD_SVD, x), vectors ? 1 + m + n : 1,
                        full ? TD_MAX(m, n) : TD_MIN(m, n));
}

td_edge td_tensor_fourier(td_recorder *r, td_operands operands) {
    td_edge x = td_operand_edge(&operands[0]);
    if (!check_type(r, x.dtype))
        return x;
    return td_along_axis(r, (td_recipe){operands[2].value.i ? TD_INVERSE_FOURIER : TD_FOURIER},
                         td_promote(x.dtype, TD_COMPLEX64), x, operands[1].value.i);
}

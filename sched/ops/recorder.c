/* Making nodes. */
#include "sched/grad/tape.h"
#include "sched/ops/ops.h"

#include <inttypes.h>
#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

td_status td_recorder_end(td_recorder *r) {
    while (r->held.count)
        td_node_release(r->held.items[--r->held.count]);
    td_status status = r->status;
    r->status = TD_OK;
    return status;
}

TD_PRINTF(4, 0)
static void fail(td_recorder *r, td_status status, td_fault fault, const char *format,
                 va_list arguments) {
    if (td_failed(r))
        return;
    char text[1024];
    vsnprintf(text, sizeof text, format, arguments);
    td_error_set(r->error, status, fault, "%s: %s", r->name, text);
    r->status = status;
}

td_edge td_misfit(td_recorder *r, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    fail(r, TD_SHAPE_ERROR, TD_FAULT_NONE, format, arguments);
    va_end(arguments);
    return (td_edge){0};
}

td_edge td_fault_in(td_recorder *r, td_fault fault, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    fail(r, TD_TRAP, fault, format, arguments);
    va_end(arguments);
    return (td_edge){0};
}

bool td_check_shape(td_recorder *r, td_dtype dtype, const td_view *shape) {
    size_t bytes;
    if (!td_shape_bytes(dtype, shape->rank, shape->shape, &bytes))
        td_misfit(r, "no tensor can have the shape %s",
                  td_shape_spell(shape->rank, shape->shape).text);
    return !td_failed(r);
}

bool td_check_rank(td_recorder *r, size_t rank) {
    if (rank > TD_MAX_RANK)
        td_misfit(r, "a tensor has at most %d axes, not %zu", TD_MAX_RANK, rank);
    return !td_failed(r);
}

bool td_check_axis(td_recorder *r, int64_t axis, int rank, int *out) {
    *out = 0;
    if (axis < -rank || axis >= rank)
        td_misfit(r, "there is no axis %" PRId64 " among %d", axis, rank);
    else
        *out = (int)(axis < 0 ? axis + rank : axis);
    return !td_failed(r);
}

bool td_check_class(td_recorder *r, td_dtype dtype, unsigned classes) {
    if (!td_dtype_is(dtype, classes))
        td_misfit(r, "not defined for %s", td_dtype_name(dtype));
    return !td_failed(r);
}

bool td_check_units(td_recorder *r, uint64_t left) {
    if (!td_failed(r) && r->units > left)
        r->status = td_fail(r->error, TD_LIMIT_EXCEEDED,
                            "%s would exceed the call's budget of exec units", r->name);
    return !td_failed(r);
}

/* Takes over a reference, or NULL for lack of memory. */
static td_node *hold(td_recorder *r, td_node *node) {
    if (node && td_vector_push(&r->held, node))
        return node;
    td_node_release(node);
    r->status = td_out_of_memory(r->error);
    return NULL;
}

void td_recorder_relieve(td_recorder *r, td_edge kept) {
    if (r->recorded < TD_MAX_PENDING || !kept.node || !td_check_units(r, r->allowance))
        return;
    td_node_retain(kept.node)->origin = TD_FROM_DATA;
    td_recorder_end(r);
    if (hold(r, kept.node))
        r->status = r->flush(r);
}

static td_edge create(td_recorder *r, td_node_state state, td_dtype dtype, const td_view *shape) {
    size_t bytes;
    if (!td_check_shape(r, dtype, shape) &&
        !td_shape_bytes(dtype, shape->rank, shape->shape, &bytes))
        return (td_edge){.dtype = dtype};
    td_node *node =
        td_failed(r) ? NULL : hold(r, td_node_create(state, dtype, shape->rank, shape->shape));
    return (td_edge){node, dtype, td_view_dense(shape->rank, shape->shape)};
}

td_edge td_filled(td_recorder *r, td_dtype dtype, const td_view *shape, td_scalar value) {
    td_edge result = create(r, TD_NODE_FILLED, dtype, shape);
    if (result.node)
        result.node->fill = value;
    return result;
}

td_edge td_iota(td_recorder *r, const td_view *shape) {
    return create(r, TD_NODE_IOTA, TD_INT64, shape);
}

td_edge td_stored(td_recorder *r, td_dtype dtype, const td_view *shape, void **data) {
    td_node *node = NULL;
    if (td_check_shape(r, dtype, shape))
        r->status =
            td_node_create_stored(r->cpu, dtype, shape->rank, shape->shape, &node, data, r->error);
    if (!node || !hold(r, node))
        return (td_edge){.dtype = dtype};
    node->origin = TD_FROM_SCALARS;
    return td_node_edge(node);
}

td_edge td_aliased(td_recorder *r, td_edge x) {
    td_node *node = hold(r, td_node_alias(x.node, x.view.rank, x.view.shape));
    return node ? td_node_edge(node) : (td_edge){NULL, x.dtype, x.view};
}

td_scalar td_scalar_from_int(td_dtype dtype, int64_t value) {
    td_scalar scalar = {0};
    if (!td_dtype_is(dtype, TD_CLASS_INTEGER))
        return td_scalar_from_float(dtype, (double)value);
    memcpy(&scalar, &value, td_dtype_size(dtype));
    return scalar;
}

/* As a cast does: toward zero, saturating, and 0 for NaN. */
static td_scalar integer_from_float(td_dtype dtype, double value) {
    int bits = 8 * (int)td_dtype_size(dtype) - td_dtype_is(dtype, TD_CLASS_SIGNED);
    double limit = ldexp(1, bits), lowest = td_dtype_is(dtype, TD_CLASS_SIGNED) ? -limit : 0;
    uint64_t integer = isnan(value)     ? 0
                       : value >= limit ? UINT64_MAX >> (64 - bits)
                       : value >= 0     ? (uint64_t)value
                                        : (uint64_t)(int64_t)fmax(value, lowest);
    return td_scalar_from_int(dtype, (int64_t)integer);
}

td_scalar td_scalar_from_float(td_dtype dtype, double value) {
    td_scalar scalar = {0};
    switch (dtype) {
    case TD_BOOL: scalar.bits = value != 0; break;
    case TD_FLOAT16: scalar.bits = td_float16_narrow(value); break;
    case TD_BFLOAT16: scalar.bits = td_bfloat16_narrow(value); break;
    case TD_FLOAT32:
    case TD_COMPLEX64: scalar.f32 = (float)value; break;
    case TD_FLOAT64:
    case TD_COMPLEX128: scalar.f64 = value; break;
    default: return integer_from_float(dtype, value);
    }
    return scalar;
}

td_edge td_number(td_recorder *r, td_dtype dtype, double value) {
    return td_filled(r, dtype, &(td_view){0}, td_scalar_from_float(dtype, value));
}

static td_node *fold(td_recorder *r, td_node *node) {
    if (td_failed(r) || node->state != TD_NODE_PENDING || node->origin == TD_FROM_DATA)
        return node;
    if (!td_check_units(r, r->allowance))
        return NULL;
    r->status = td_fold(r->folded, r->scratch, r->cpu, r->stop, node, &node, r->error);
    return td_failed(r) ? NULL : hold(r, node);
}

td_edge td_folded_edge(td_recorder *r, td_edge x) {
    x.node = fold(r, x.node);
    return x;
}

static void charge(td_recorder *r, const td_recipe *recipe) {
    const td_view *first = &recipe->edges[0].view, *second = &recipe->edges[1].view;
    double outputs = (double)td_view_count(&recipe->target), products = 0;
    switch (recipe->primitive) {
    case TD_MATMUL: products = outputs * (double)first->shape[first->rank - 1]; break;
    case TD_CONVOLVE:
        products = outputs * (double)td_view_count(second) / (double)second->shape[0];
        break;
    case TD_ATTENTION:
        products =
            (outputs + (double)td_view_count(first)) * (double)second->shape[second->rank - 2];
        break;
    case TD_POOL:
        for (int axis = 0; axis < first->rank - 2; axis++)
            outputs *= (double)recipe->settings.window.size[axis];
        break;
    case TD_SOLVE ... TD_SVD:
        products = td_lapack_products(recipe->primitive, first, &recipe->target);
        break;
    case TD_FOURIER:
    case TD_INVERSE_FOURIER:
    case TD_ARGSORT:
        outputs *= log2((double)first->shape[first->rank - 1] + 1) * TD_ELEMENTS_PER_UNIT;
        break;
    case TD_GATHER: break;
    default: outputs = (double)td_view_count(first); break;
    }
    double units =
        (double)r->units + outputs / TD_ELEMENTS_PER_UNIT + products / TD_PRODUCTS_PER_UNIT;
    r->units = (uint64_t)fmin(units + 1, 0x1p62);
}

/* Work on data reads the results of folding, so everything that it reads is folded now. */
static void trace_origin(td_recorder *r, td_node *node, td_recipe *recipe) {
    node->origin = TD_FROM_CONSTANTS;
    for (int i = 0; i <= recipe->edge_count; i++) {
        const td_node *input = i < recipe->edge_count ? recipe->edges[i].node : recipe->base;
        if (input) {
            node->origin = TD_MAX(node->origin, input->origin);
            node->depth = TD_MAX(node->depth, input->depth + 1);
        }
    }
    if (node->depth > TD_MAX_FOLD_DEPTH) {
        node->origin = TD_FROM_DATA;
        node->depth = TD_MAX_FOLD_DEPTH;
    }
    for (int i = 0; i <= recipe->edge_count; i++) {
        td_node **input = i < recipe->edge_count ? &recipe->edges[i].node : &recipe->base;
        if (*input && node->origin == TD_FROM_DATA)
            *input = fold(r, *input);
    }
}

td_edge td_copy(td_recorder *r, td_edge x) {
    return td_record(r, x.dtype, &x.view,
                     (td_recipe){TD_MAP, TD_TERM_CAST, .edge_count = 1, .edges = {x}});
}

static bool lacks_memory(const td_node *node) {
    return node && (node->state == TD_NODE_FILLED || node->state == TD_NODE_IOTA);
}

static td_edge in_memory(td_recorder *r, td_edge x) {
    if (!lacks_memory(x.node))
        return x;
    /* Only the distinct elements are written out. */
    td_edge distinct = x;
    for (int axis = 0; axis < x.view.rank; axis++)
        if (x.node->state == TD_NODE_FILLED || x.view.strides[axis] == 0)
            distinct.view.shape[axis] = 1;
    return td_broadcast(r, td_copy(r, distinct), &x.view);
}

/* Only expressions read nodes without memory. This comes after folding, which makes such nodes. */
static void give_memory(td_recorder *r, td_recipe *recipe) {
    if (lacks_memory(recipe->base))
        recipe->base = td_copy(r, td_node_edge(recipe->base)).node;
    if (recipe->primitive != TD_MAP && recipe->primitive != TD_REDUCE)
        for (int i = 0; i < recipe->edge_count; i++)
            recipe->edges[i] = in_memory(r, recipe->edges[i]);
}

td_edge td_record(td_recorder *r, td_dtype dtype, const td_view *shape, td_recipe recipe) {
    if (!td_check_shape(r, dtype, shape) || td_view_count(shape) == 0)
        return td_filled(r, dtype, shape, (td_scalar){0});
    td_edge result = create(r, TD_NODE_PENDING, dtype, shape);
    td_node *node = result.node;
    if (!node)
        return result;
    if (recipe.target.rank == 0 && !recipe.base)
        recipe.target = result.view;
    recipe.site = r->site;
    charge(r, &recipe);
    trace_origin(r, node, &recipe);
    give_memory(r, &recipe);
    if (!td_failed(r) && !(node->recipe = td_new(td_recipe, 1)))
        r->status = td_out_of_memory(r->error);
    if (td_failed(r))
        return (td_edge){NULL, dtype, result.view};

    *node->recipe = recipe;
    if (recipe.base)
        td_node_retain(recipe.base);
    for (int i = 0; i < recipe.edge_count; i++)
        td_node_retain(recipe.edges[i].node);
    node->lane = r->lane;
    node->link = (td_ring){r->pending.previous, &r->pending};
    r->pending.previous = r->pending.previous->next = &node->link;
    r->recorded++;
    int64_t open = recipe.base ? recipe.base->unwritten : td_view_count(shape);
    node->unwritten = TD_MAX(open - td_view_count(&recipe.target), 0);
    td_trace_recipe(r, node);
    return result;
}

static td_edge record_term(td_recorder *r, td_dtype dtype, td_recipe recipe) {
    td_view shape = td_common_shape(r, recipe.edges, recipe.edge_count);
    for (int i = 0; i < recipe.edge_count; i++)
        recipe.edges[i] = td_broadcast(r, recipe.edges[i], &shape);
    return td_record(r, dtype, &shape, recipe);
}

td_edge td_apply1(td_recorder *r, td_elementwise operation, td_edge x) {
    return td_record(r, td_elementwise_result(operation, x.dtype), &x.view,
                     (td_recipe){TD_MAP, TD_TERM_APPLY, operation, .edge_count = 1, .edges = {x}});
}

td_edge td_apply2(td_recorder *r, td_elementwise operation, td_edge x, td_edge y) {
    return record_term(
        r, td_elementwise_result(operation, x.dtype),
        (td_recipe){TD_MAP, TD_TERM_APPLY, operation, .edge_count = 2, .edges = {x, y}});
}

td_edge td_where(td_recorder *r, td_edge condition, td_edge x, td_edge y) {
    return record_term(
        r, x.dtype,
        (td_recipe){TD_MAP, TD_TERM_WHERE, .edge_count = 3, .edges = {condition, x, y}});
}

td_edge td_bitcast(td_recorder *r, td_edge x, td_dtype dtype) {
    return x.dtype == dtype
               ? x
               : td_record(r, dtype, &x.view,
                           (td_recipe){TD_MAP, TD_TERM_BITCAST, .edge_count = 1, .edges = {x}});
}

td_edge td_cast(td_recorder *r, td_edge x, td_dtype dtype) {
    return x.dtype == dtype
               ? x
               : td_record(r, dtype, &x.view,
                           (td_recipe){TD_MAP, TD_TERM_CAST, .edge_count = 1, .edges = {x}});
}

td_edge td_whole(td_recorder *r, td_edge x) {
    if (td_failed(r) ||
        (td_view_is_dense(&x.view) && td_view_count(&x.view) == td_view_count(&x.node->whole)))
        return x;
    return x.node->state == TD_NODE_FILLED ? td_filled(r, x.dtype, &x.view, x.node->fill)
                                           : td_copy(r, x);
}

td_edge td_update(td_recorder *r, td_node *base, const td_view *shape, const td_view *target,
                  td_edge value) {
    td_recipe recipe = {TD_MAP,       TD_TERM_CAST,    .target = *target,
                        .base = base, .edge_count = 1, .edges = {value}};
    return td_record(r, value.dtype, shape, recipe);
}

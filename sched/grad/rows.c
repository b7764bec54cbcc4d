/* Derivatives of what works along axes: reductions, scans, indexing, softmax and normalisation. */
#include "sched/grad/rules.h"

/* Up to here, as for a pooling window, one map is quicker than a reduction. */
enum { MAX_ADDED_PARTS = 9 };

static unsigned last_axis(td_edge x) {
    return x.view.rank ? 1U << (x.view.rank - 1) : 0;
}

/* Each element's index along an axis. */
static td_edge positions(td_recorder *r, const td_view *shape, int axis) {
    td_edge line = td_iota(r, &(td_view){1, .shape = {shape->shape[axis]}});
    line.view = *shape;
    line.view.offset = 0;
    for (int i = 0; i < shape->rank; i++)
        line.view.strides[i] = i == axis;
    return line;
}

/* A factor of a product, taken apart so that the product of the others is known even if it is 0. */
typedef struct factor {
    td_edge nonzero; /* 1 in the place of 0 */
    td_edge zeros;   /* how many of those there were */
} factor;

static factor split_factor(td_recorder *r, td_edge x) {
    td_edge zero = td_equals(r, x, 0), nonzero = td_except(r, zero, 1, x);
    return (factor){nonzero, td_cast(r, zero, x.dtype)};
}

static td_edge product_without(td_recorder *r, factor all, factor one) {
    td_edge no_other_zero = td_apply2(r, TD_EQUAL, all.zeros, one.zeros);
    return td_only(r, no_other_zero, td_over(r, all.nonzero, one.nonzero));
}

void td_reduce_back(td_recorder *r, td_trace *trace, td_edge g) {
    unsigned axes = trace->recipe.settings.axes;
    if (trace->recipe.settings.reduction == TD_PROD) {
        factor each = split_factor(r, td_kept_operand(r, trace, 0));
        factor all = {td_reduce(r, TD_PROD, each.nonzero, axes)};
        all.zeros = td_reduce(r, TD_SUM, each.zeros, axes);
        g = td_times(r, g, product_without(r, all, each));
    } else if (trace->recipe.settings.reduction != TD_SUM) {
        td_edge x = td_kept_operand(r, trace, 0);
        g = td_share_among_equals(r, x, td_kept_output(r, trace), axes, g);
    }
    td_give(r, trace, 0, g);
}

static td_edge count_equals(td_recorder *r, td_edge x, td_edge extreme, unsigned axes) {
    td_view rest = td_without_axes(x.view, axes);
    int64_t parts = td_view_count(&x.view) / td_view_count(&rest);
    if (parts > MAX_ADDED_PARTS)
        return td_reduce(r, TD_SUM, td_cast(r, td_apply2(r, TD_EQUAL, x, extreme), x.dtype), axes);
    td_edge count = {0};
    for (int64_t number = 0; number < parts; number++) {
        td_edge part = {x.node, x.dtype, td_nth_part(&x.view, axes, number)};
        part = td_cast(r, td_apply2(r, TD_EQUAL, part, extreme), x.dtype);
        count = number ? td_plus(r, count, part) : part;
    }
    return count;
}

td_edge td_share_among_equals(td_recorder *r, td_edge x, td_edge extreme, unsigned axes,
                              td_edge g) {
    if (td_failed(r))
        return g;
    /* Comparing twice lets each comparison join its reader. */
    g = td_over(r, g, count_equals(r, x, extreme, axes));
    return td_only(r, td_apply2(r, TD_EQUAL, x, extreme), g);
}

static td_edge running(td_recorder *r, td_reduction reduction, td_edge x) {
    return td_record(r, x.dtype, &x.view,
                     (td_recipe){TD_SCAN, .settings = {reduction}, .edge_count = 1, .edges = {x}});
}

static td_edge reversed(td_edge x) {
    int last = TD_MAX(x.view.rank - 1, 0);
    x.view.offset += (x.view.shape[last] - 1) * x.view.strides[last];
    x.view.strides[last] = -x.view.strides[last];
    return x;
}

static td_edge sums_from_end(td_recorder *r, td_edge x) {
    return reversed(running(r, TD_SUM, reversed(x)));
}

/* The first zero of a row cannot be divided out, and hides all the factors after it. */
static td_edge running_product_back(td_recorder *r, td_edge x, td_edge y, td_edge g) {
    factor each = split_factor(r, x);
    td_edge zeros = running(r, TD_SUM, each.zeros);
    td_edge before = td_over(r, sums_from_end(r, td_times(r, g, y)), each.nonzero);
    td_edge first = td_equals(r, td_times(r, zeros, each.zeros), 1);
    td_edge others = running(r, TD_PROD, td_except(r, first, 1, x));
    return td_where(r, first, sums_from_end(r, td_times(r, g, others)), before);
}

void td_scan_back(td_recorder *r, td_trace *trace, td_edge g) {
    td_reduction reduction = trace->recipe.settings.reduction;
    if (reduction == TD_SUM) {
        td_give(r, trace, 0, sums_from_end(r, g));
        return;
    }
    td_edge x = td_kept_operand(r, trace, 0), y = td_kept_output(r, trace);
    if (reduction == TD_PROD) {
        td_give(r, trace, 0, running_product_back(r, x, y, g));
        return;
    }
    int axis = g.view.rank - 1;
    td_edge records = td_apply2(r, TD_EQUAL, x, y);
    td_edge sources = running(r, TD_LARGEST, td_only(r, records, positions(r, &g.view, axis)));
    td_edge zeros = td_filled(r, g.dtype, &g.view, (td_scalar){0});
    td_give(r, trace, 0, td_scatter(r, TD_SUM, zeros, sources, g, axis));
}

void td_gather_back(td_recorder *r, td_trace *trace, td_edge g) {
    td_edge zeros = td_filled(r, g.dtype, &trace->recipe.edges[0].view, (td_scalar){0});
    td_edge indices = td_kept_operand(r, trace, 1);
    td_give(r, trace, 0, td_scatter(r, TD_SUM, zeros, indices, g, trace->recipe.settings.axis));
}

typedef struct scattering {
    td_recorder *r;
    td_edge indices;
    int axis;
} scattering;

static td_edge put(const scattering *s, td_reduction reduction, td_edge x, td_edge values) {
    return td_scatter(s->r, reduction, x, s->indices, values, s->axis);
}

static td_edge fetch(const scattering *s, td_edge x) {
    return td_failed(s->r) ? x : td_gather(s->r, x, s->indices, s->axis, NULL);
}

void td_scatter_back(td_recorder *r, td_trace *trace, td_edge g) {
    scattering s = {r, td_kept_operand(r, trace, 1), trace->recipe.settings.axis};
    td_reduction reduction = trace->recipe.settings.reduction;
    td_edge by_base = g, by_values;
    if (reduction == TD_SUM) {
        by_values = fetch(&s, g);
    } else if (reduction == TD_LAST) {
        td_edge turns = positions(r, &s.indices.view, s.axis);
        td_edge latest = put(&s, TD_LAST, td_filled(r, TD_INT64, &g.view, (td_scalar){0}), turns);
        td_edge stays = td_apply2(r, TD_EQUAL, fetch(&s, latest), turns);
        by_values = td_only(r, stays, fetch(&s, g));
        by_base = put(&s, TD_LAST, g, td_number(r, g.dtype, 0));
    } else if (reduction == TD_PROD) {
        factor base = split_factor(r, td_kept_operand(r, trace, TD_BASE));
        factor values = split_factor(r, td_kept_operand(r, trace, 0)), all, met;
        all.nonzero = td_times(r, g, put(&s, TD_PROD, base.nonzero, values.nonzero));
        all.zeros = put(&s, TD_SUM, base.zeros, values.zeros);
        met.nonzero = fetch(&s, all.nonzero);
        met.zeros = fetch(&s, all.zeros);
        by_base = product_without(r, all, base);
        by_values = product_without(r, met, values);
    } else {
        td_edge y = td_kept_output(r, trace), values = td_kept_operand(r, trace, 0);
        td_edge base_wins = td_apply2(r, TD_EQUAL, td_kept_operand(r, trace, TD_BASE), y);
        td_edge value_wins = td_apply2(r, TD_EQUAL, values, fetch(&s, y));
        td_edge count = td_cast(r, base_wins, g.dtype);
        g = td_over(r, g, put(&s, TD_SUM, count, td_cast(r, value_wins, g.dtype)));
        by_base = td_only(r, base_wins, g);
        by_values = td_only(r, value_wins, fetch(&s, g));
    }
    td_give(r, trace, 0, by_values);
    td_give(r, trace, TD_BASE, by_base);
}

static td_edge row_sums(td_recorder *r, td_edge x) {
    return td_reduce(r, TD_SUM, x, last_axis(x));
}

void td_softmax_back(td_recorder *r, td_trace *trace, td_edge g) {
    td_edge y = td_kept_output(r, trace);
    if (trace->recipe.settings.logarithm) {
        td_edge total = row_sums(r, g);
        g = td_minus(r, g, td_times(r, td_apply1(r, TD_EXP, y), total));
    } else {
        g = td_times(r, y, td_minus(r, g, row_sums(r, td_times(r, g, y))));
    }
    td_give(r, trace, 0, g);
}

void td_normalize_back(td_recorder *r, td_trace *trace, td_edge g) {
    const td_settings *settings = &trace->recipe.settings;
    double share = 1 / (double)td_columns(g);
    td_edge x = td_kept_operand(r, trace, 0), slope = g;
    if (settings->centre) {
        x = td_minus(r, x, td_scaled(r, row_sums(r, x), share));
        slope = td_minus(r, g, td_scaled(r, row_sums(r, g), share));
    }
    td_edge variance = td_scaled(r, row_sums(r, td_times(r, x, x)), share);
    variance = td_plus(r, variance, td_number(r, g.dtype, settings->epsilon));
    td_edge along = td_over(r, td_scaled(r, row_sums(r, td_times(r, g, x)), share), variance);
    slope = td_minus(r, slope, td_times(r, x, along));
    td_give(r, trace, 0, td_over(r, slope, td_apply1(r, TD_SQRT, variance)));
}

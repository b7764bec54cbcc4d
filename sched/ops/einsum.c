/* Einstein sums, as views, reductions and matrix products. */
#include "sched/ops/ops.h"

#include <inttypes.h>
#include <math.h>
#include <string.h>

/* A label is a letter's place in LETTERS, or comes after those for an axis of the ellipsis. */
static const char LETTERS[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
enum { LETTER_COUNT = sizeof LETTERS - 1, LABEL_COUNT = LETTER_COUNT + TD_MAX_RANK };
enum { MAX_FACTORS = 64, MAX_EQUATION = 4096 };

typedef uint64_t label_set;

typedef struct labels {
    int count;
    uint8_t of[2 * TD_MAX_RANK]; /* room for those of two tensors */
} labels;

/* Its axes have distinct labels. None has size 1, so broadcasting needs no further thought. */
typedef struct factor {
    td_edge edge;
    labels axes;
    label_set set;
} factor;

typedef struct einsum {
    int count;
    factor factors[MAX_FACTORS];
    int64_t sizes[LABEL_COUNT];
    label_set seen, repeated;
    labels output;
} einsum;

static label_set bit(int label) {
    return (label_set)1 << label;
}

static label_set set_of(labels list) {
    label_set set = 0;
    for (int i = 0; i < list.count; i++)
        set |= bit(list.of[i]);
    return set;
}

/* `first`, followed by those of `more` that are in the set. */
static labels extended(labels first, labels more, label_set set) {
    for (int i = 0; i < more.count; i++)
        if (set & bit(more.of[i]))
            first.of[first.count++] = more.of[i];
    return first;
}

static double size_of(const einsum *e, label_set set) {
    double size = 1;
    for (; set; set &= set - 1)
        size *= (double)e->sizes[__builtin_ctzll(set)];
    return size;
}

/* ---- Reading the equation ---- */

/* The letters of one operand or of the output, and where among them an ellipsis is, or -1. */
typedef struct subscripts {
    labels letters;
    int ellipsis;
} subscripts;

static const char *read_subscripts(td_recorder *r, const char *text, subscripts *out) {
    *out = (subscripts){.ellipsis = -1};
    for (; *text; text++) {
        const char *letter = strchr(LETTERS, *text);
        if (letter && td_check_rank(r, (size_t)out->letters.count + 1)) {
            out->letters.of[out->letters.count++] = (uint8_t)(letter - LETTERS);
        } else if (out->ellipsis < 0 && strncmp(text, "...", 3) == 0) {
            out->ellipsis = out->letters.count;
            text += 2;
        } else if (*text != ' ') {
            break;
        }
    }
    return text;
}

/* With the ellipsis as `spare` axes, which are aligned at their end. */
static labels spelled_out(subscripts given, int spare) {
    labels all = {0};
    for (int i = 0; i <= given.letters.count; i++) {
        for (int back = spare; i == given.ellipsis && back > 0; back--)
            all.of[all.count++] = (uint8_t)(LABEL_COUNT - back);
        if (i < given.letters.count)
            all.of[all.count++] = given.letters.of[i];
    }
    return all;
}

static void note_size(td_recorder *r, einsum *e, int label, int64_t size) {
    int64_t *known = &e->sizes[label];
    if (!(e->seen & bit(label)) || *known == 1)
        *known = size;
    else if (size != *known && size != 1)
        td_misfit(r, "the axes named %.*s have the sizes %" PRId64 " and %" PRId64,
                  label < LETTER_COUNT ? 1 : 3, label < LETTER_COUNT ? &LETTERS[label] : "...",
                  *known, size);
    e->repeated |= e->seen & bit(label);
    e->seen |= bit(label);
}

static void add_factor(td_recorder *r, einsum *e, td_edge x, subscripts given) {
    int spare = x.view.rank - given.letters.count;
    if (spare < 0 || (spare > 0 && given.ellipsis < 0)) {
        td_misfit(r, "operand %d has %d subscripts for the shape %s", e->count, given.letters.count,
                  TD_SHAPE_OF(x));
        return;
    }
    labels all = spelled_out(given, spare);
    factor *f = &e->factors[e->count++];
    *f = (factor){{x.node, x.dtype, {0, x.view.offset}}};
    for (int axis = 0; axis < all.count; axis++) {
        uint8_t label = all.of[axis];
        int64_t size = x.view.shape[axis];
        const uint8_t *first = memchr(all.of, label, (size_t)all.count);
        if (x.view.shape[first - all.of] != size)
            td_misfit(r, "the axes of a diagonal of %s differ in size", TD_SHAPE_OF(x));
        note_size(r, e, label, size);
        if (size == 1)
            continue;
        if (!(f->set & bit(label))) {
            f->edge.view.shape[f->edge.view.rank++] = size;
            f->axes.of[f->axes.count++] = label;
            f->set |= bit(label);
        }
        /* A diagonal steps along all of its axes at once. */
        for (int place = 0; place < f->axes.count; place++)
            if (f->axes.of[place] == label)
                f->edge.view.strides[place] += x.view.strides[axis];
    }
}

/* Without an arrow, the output has the ellipsis and then the letters that occur once, sorted. */
static const char *read_output(td_recorder *r, einsum *e, const char *text) {
    subscripts given = {0};
    int spare = __builtin_popcountll(e->seen >> LETTER_COUNT);
    if (strncmp(text, "->", 2) == 0) {
        text = read_subscripts(r, text + 2, &given);
    } else {
        for (int label = 0; label < LETTER_COUNT; label++)
            if (e->seen & ~e->repeated & bit(label) &&
                td_check_rank(r, (size_t)given.letters.count + 1))
                given.letters.of[given.letters.count++] = (uint8_t)label;
    }
    e->output = spelled_out(given, spare);
    label_set set = set_of(e->output);
    if (set & ~e->seen || __builtin_popcountll(set) != e->output.count)
        td_misfit(r, "the output must name distinct axes of the operands");
    td_check_rank(r, (size_t)e->output.count);
    return text;
}

static bool read_equation(td_recorder *r, const td_string *equation, const td_list *tensors,
                          einsum *e) {
    const char *text = equation->data;
    for (size_t i = 0; i < tensors->count && !td_failed(r); i++) {
        if (i > 0 && *text != ',')
            break;
        subscripts given;
        text = read_subscripts(r, text + (i > 0), &given);
        add_factor(r, e, td_tensor_edge((const td_tensor *)tensors->items[i].object), given);
    }
    if ((size_t)e->count != tensors->count ||
        read_output(r, e, text) != equation->data + equation->size)
        td_misfit(r, "\"%s\" is not an equation for %zu operands", equation->data, tensors->count);
    return !td_failed(r);
}

/* ---- Contracting ---- */

/* The factor with these axes, which include its own. The others have size 1. */
static td_edge arranged(factor f, labels order) {
    td_edge x = {f.edge.node, f.edge.dtype, {order.count, f.edge.view.offset}};
    for (int axis = 0; axis < order.count; axis++) {
        const uint8_t *own = memchr(f.axes.of, order.of[axis], (size_t)f.axes.count);
        x.view.shape[axis] = own ? f.edge.view.shape[own - f.axes.of] : 1;
        x.view.strides[axis] = own ? f.edge.view.strides[own - f.axes.of] : 0;
    }
    return x;
}

static td_view shape_of(const einsum *e, labels axes) {
    td_view shape = {axes.count};
    for (int axis = 0; axis < axes.count; axis++)
        shape.shape[axis] = e->sizes[axes.of[axis]];
    return shape;
}

/* The elements of x, in C order, as a factor with these axes. */
static factor labelled(td_recorder *r, const einsum *e, td_edge x, labels axes) {
    td_view shape = shape_of(e, axes);
    return (factor){td_reshape(r, x, &shape), axes, set_of(axes)};
}

/* Sums over the axes that are not to be kept. */
static factor summed(td_recorder *r, const einsum *e, factor f, label_set kept) {
    td_recipe recipe = {TD_REDUCE, .settings = {TD_SUM}, .edge_count = 1, .edges = {f.edge}};
    td_view shape = f.edge.view;
    for (int axis = 0; axis < f.axes.count; axis++) {
        if (!(kept & bit(f.axes.of[axis]))) {
            recipe.settings.axes |= 1U << axis;
            shape.shape[axis] = 1;
        }
    }
    if (!recipe.settings.axes)
        return f;
    return labelled(r, e, td_record(r, f.edge.dtype, &shape, recipe),
                    extended((labels){0}, f.axes, kept));
}

/* A stack of matrices, each of whose two axes stands for a group of labels. */
static td_edge matrices(td_recorder *r, const einsum *e, factor f, labels stack, labels rows,
                        labels columns) {
    td_edge x = arranged(f, extended(extended(stack, rows, f.set), columns, f.set));
    td_view shape = shape_of(e, stack), down = shape_of(e, rows), across = shape_of(e, columns);
    shape.shape[shape.rank++] = td_view_count(&down);
    shape.shape[shape.rank++] = td_view_count(&across);
    return td_reshape(r, x, &shape);
}

/* Each label of a and b is in both, or is kept. */
static factor contract(td_recorder *r, const einsum *e, factor a, factor b, label_set kept) {
    labels none = {0}, stack = extended(none, a.axes, b.set & kept);
    labels rows = extended(none, a.axes, ~b.set), columns = extended(none, b.axes, ~a.set);
    labels inner = extended(none, a.axes, ~kept);
    labels result = extended(extended(stack, rows, kept), columns, kept);
    if (!td_check_rank(r, (size_t)result.count))
        return a;
    if (inner.count == 0 || a.set == b.set) { /* the matrices would be single numbers or vectors */
        labels all = extended(a.axes, columns, kept);
        td_edge products = td_apply2(r, TD_MULTIPLY, arranged(a, all), arranged(b, all));
        return summed(r, e, (factor){products, all, a.set | b.set}, kept);
    }
    td_edge left = matrices(r, e, a, stack, rows, inner);
    td_edge product = td_matmul(r, left, matrices(r, e, b, stack, inner, columns));
    return td_failed(r) ? a : labelled(r, e, product, result);
}

/* The labels that outlast factors i and j. */
static label_set needed_after(const einsum *e, int i, int j) {
    label_set set = set_of(e->output);
    for (int other = 0; other < e->count; other++)
        if (other != i && other != j)
            set |= e->factors[other].set;
    return set;
}

/* Greedily: the cheapest pair, among those with a common label if there are any. */
static void contract_best_pair(td_recorder *r, einsum *e) {
    int first = 0, second = 1, least_flaws = 4;
    double least_cost = INFINITY;
    for (int i = 0; i < e->count; i++) {
        for (int j = i + 1; j < e->count; j++) {
            label_set a = e->factors[i].set, b = e->factors[j].set;
            label_set result = (a | b) & needed_after(e, i, j);
            int flaws = 2 * (__builtin_popcountll(result) > TD_MAX_RANK) + !(a & b);
            double cost = size_of(e, a | b) + size_of(e, result);
            if (flaws < least_flaws || (flaws == least_flaws && cost < least_cost)) {
                first = i;
                second = j;
                least_flaws = flaws;
                least_cost = cost;
            }
        }
    }
    r->units += (uint64_t)(e->count * e->count * e->count / 8);
    e->factors[first] =
        contract(r, e, e->factors[first], e->factors[second], needed_after(e, first, second));
    e->factors[second] = e->factors[--e->count];
}

td_edge td_tensor_einsum(td_recorder *r, td_operands operands) {
    const td_string *equation = operands[0].value.string;
    const td_list *tensors = operands[1].value.list;
    if (tensors->count == 0 || tensors->count > MAX_FACTORS || equation->size > MAX_EQUATION)
        return td_misfit(r, "it takes 1 to %d operands and an equation of at most %d bytes",
                         MAX_FACTORS, MAX_EQUATION);
    einsum e = {0};
    if (!read_equation(r, equation, tensors, &e))
        return (td_edge){0};
    td_dtype dtype = TD_BOOL;
    bool empty = false;
    for (int i = 0; i < e.count; i++) {
        dtype = td_promote(dtype, e.factors[i].edge.dtype);
        empty |= td_view_count(&e.factors[i].edge.view) == 0;
    }
    td_view shape = shape_of(&e, e.output);
    if (empty)
        return td_filled(r, dtype, &shape, (td_scalar){0});
    for (int i = 0; i < e.count; i++) {
        factor *f = &e.factors[i];
        f->edge = td_cast(r, f->edge, dtype == TD_BOOL ? TD_FLOAT32 : td_widened(dtype));
        *f = summed(r, &e, *f, needed_after(&e, i, i));
    }
    while (e.count > 1 && !td_failed(r))
        contract_best_pair(r, &e);
    return td_failed(r) ? (td_edge){0} : td_cast(r, arranged(e.factors[0], e.output), dtype);
}

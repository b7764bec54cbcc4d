/* Attention, in memory that is linear in the numbers of queries and keys.
 *
 * The primitive takes one mask, and knows the causal order that starts at the first key. Whatever
 * else hides or changes scores becomes its mask, for one block of queries at a time. */
#include "sched/ops/ops.h"

#include <math.h>
#include <string.h>

enum { BLOCK_SCORES = 1 << 20, MIN_BLOCK_ROWS = 128, MAX_BLOCKS = 1024 };

/* More than any size, and small enough to add up. */
#define FAR (INT64_C(1) << 60)

enum { QUERIES, KEYS, VALUES, MASK, BAND, PART_COUNT };
_Static_assert((int)PART_COUNT <= TD_MAX_STACKS, "the parts are broadcast together");

typedef struct attention {
    td_edge parts[PART_COUNT]; /* the mask and the band are added to scores, if they have a node */
    td_dtype dtype;
    double scale, cap;
    bool causal;
    int64_t low, high; /* query i sees no key outside i + low to i + high */
} attention;

static td_edge narrowed(td_edge x, int back, int64_t first, int64_t count) {
    x.view.offset += first * x.view.strides[x.view.rank - back];
    x.view.shape[x.view.rank - back] = count;
    return x;
}

static td_edge additive(td_recorder *r, td_edge mask, td_dtype dtype) {
    td_edge terms = td_distinct(mask);
    if (mask.dtype == TD_BOOL) {
        td_edge kept = td_number(r, dtype, 0);
        terms = td_where(r, terms, kept, td_number(r, dtype, -INFINITY));
    }
    return td_broadcast(r, td_cast(r, terms, dtype), &mask.view);
}

/* Reads the five operands that both instructions begin with. */
static bool read_attention(td_recorder *r, td_operands operands, attention *a) {
    td_edge q = td_operand_edge(&operands[QUERIES]), k = td_operand_edge(&operands[KEYS]),
            v = td_operand_edge(&operands[VALUES]);
    *a = (attention){.dtype = td_promote(td_promote(q.dtype, k.dtype), v.dtype),
                     .scale = operands[4].value.f};
    if (q.view.rank < 2 || k.view.rank < 2 || v.view.rank < 2 || td_columns(q) != td_columns(k) ||
        td_columns(q) == 0 || td_rows(k) != td_rows(v))
        td_misfit(
            r, "queries %s, keys %s and values %s are not (..., m, d), (..., n, d) and (..., n, e)",
            TD_SHAPE_OF(q), TD_SHAPE_OF(k), TD_SHAPE_OF(v));
    if (!td_check_class(r, a->dtype, TD_CLASS_FLOAT))
        return false;
    for (int part = QUERIES; part <= VALUES; part++)
        a->parts[part] = td_operand_as(r, &operands[part], a->dtype);
    if (td_operand_is_tensor(&operands[MASK])) {
        td_edge mask = additive(r, td_operand_edge(&operands[MASK]), a->dtype);
        while (mask.view.rank < 2)
            mask.view = td_insert_axis(mask.view, 0);
        a->parts[MASK] = mask;
    }
    return !td_failed(r);
}

/* Gives all parts one stack, and the mask and the band a score each. Returns the result's shape. */
static td_view broadcast_parts(td_recorder *r, attention *a) {
    td_edge present[PART_COUNT];
    for (int part = 0; part < PART_COUNT; part++)
        present[part] = a->parts[a->parts[part].node ? part : QUERIES];
    td_view shape = td_broadcast_stacks(r, present, PART_COUNT);
    shape.shape[shape.rank - 1] = td_rows(a->parts[KEYS]);
    for (int part = 0; part < PART_COUNT; part++)
        if (a->parts[part].node)
            a->parts[part] = part < MASK ? present[part] : td_broadcast(r, present[part], &shape);
    shape.shape[shape.rank - 1] = td_columns(a->parts[VALUES]);
    return shape;
}

/* One primitive, which knows nothing of the band and the cap. */
static td_edge attend(td_recorder *r, attention a) {
    td_view shape = broadcast_parts(r, &a);
    if (td_rows(a.parts[KEYS]) == 0)
        return td_filled(r, a.dtype, &shape, (td_scalar){0});
    td_recipe recipe = {TD_ATTENTION, .settings = {.scale = a.scale, .causal = a.causal}};
    for (int part = QUERIES; part <= MASK && a.parts[part].node; part++)
        recipe.edges[recipe.edge_count++] = a.parts[part];
    return td_record(r, a.dtype, &shape, recipe);
}

td_edge td_tensor_attention(td_recorder *r, td_operands operands) {
    attention a;
    if (!read_attention(r, operands, &a))
        return (td_edge){0};
    a.causal = operands[5].value.i;
    return attend(r, a);
}

/* What hides the keys outside each query's window. That depends only on how far the key is ahead
 * of the query, so the rows are overlapping views of one vector. */
static td_edge make_band(td_recorder *r, const attention *a, td_edge offsets, int64_t before,
                         int64_t after) {
    int64_t queries = td_rows(a->parts[QUERIES]), keys = td_rows(a->parts[KEYS]);
    if (!td_check_class(r, offsets.dtype, TD_CLASS_INTEGER) ||
        !td_check_rank(r, (size_t)offsets.view.rank + 2))
        return offsets;
    offsets = td_cast(r, offsets, TD_INT64);
    offsets.view = td_insert_axis(offsets.view, offsets.view.rank);
    /* The count is an input of the plan, so that a new length compiles no new kernel. */
    void *data;
    td_edge count = td_stored(r, TD_INT64, &(td_view){0}, &data);
    if (count.node)
        memcpy(data, &queries, sizeof queries);
    td_edge ahead = td_iota(r, &(td_view){1, .shape = {queries + keys}});
    ahead = td_apply2(r, TD_SUBTRACT, ahead, td_apply2(r, TD_ADD, offsets, count));
    td_edge begun = td_apply2(r, TD_LESS_EQUAL, td_number(r, TD_INT64, (double)-before), ahead);
    td_edge seen = td_apply2(r, TD_LESS_EQUAL, ahead, td_number(r, TD_INT64, (double)after));
    seen = td_apply2(r, TD_AND, begun, seen);
    td_edge band = td_whole(r, additive(r, seen, a->dtype));
    int axis = offsets.view.rank - 1;
    if (td_failed(r))
        return band;
    band.view = td_insert_axis(td_view_dense(band.view.rank, band.view.shape), axis);
    band.view.shape[axis] = queries;
    band.view.strides[axis] = -1;
    return narrowed(band, 1, queries, keys);
}

static void read_window(td_recorder *r, td_operands offset, const td_list *reach, attention *a) {
    if (reach->count != 2 || offset->type->kind == TD_KIND_FLOAT) {
        td_misfit(r, "a window is an integer offset and two counts of keys");
        return;
    }
    int64_t before = reach->items[0].i < 0 ? FAR : TD_MIN(reach->items[0].i, FAR);
    int64_t after = reach->items[1].i < 0 ? FAR : TD_MIN(reach->items[1].i, FAR);
    a->low = -FAR;
    a->high = FAR;
    if (before == FAR && after == FAR)
        return;
    if (td_operand_is_tensor(offset)) {
        a->parts[BAND] = make_band(r, a, td_operand_edge(offset), before, after);
        return;
    }
    int64_t shift = TD_MAX(-FAR / 2, TD_MIN(offset->value.i, FAR / 2));
    a->low = shift - before;
    a->high = shift + after;
    bool from_first = td_rows(a->parts[QUERIES]) - 1 + a->low <= 0;
    bool to_last = a->high >= td_rows(a->parts[KEYS]) - 1;
    a->causal = from_first && a->high == 0 && !(a->cap > 0);
    if (!a->causal && !(from_first && to_last))
        a->parts[BAND] = make_band(r, a, td_operand_as(r, offset, TD_INT64), before, after);
}

static int64_t heads_of(td_edge x) {
    return x.node && x.view.rank > 2 ? x.view.shape[x.view.rank - 3] : 1;
}

/* Splits the heads into those of the keys and the run that shares each, if that is needed. */
static bool group_heads(td_recorder *r, attention *a) {
    int64_t heads = heads_of(a->parts[QUERIES]);
    int64_t groups = TD_MAX(heads_of(a->parts[KEYS]), heads_of(a->parts[VALUES]));
    if (groups <= 1 || heads <= groups || heads % groups)
        return false;
    for (int part = 0; part < PART_COUNT; part++) {
        td_edge *x = &a->parts[part];
        int64_t own = heads_of(*x), expected = part == KEYS || part == VALUES ? groups : heads;
        if (own != 1 && own != expected)
            td_misfit(r, "the shape %s does not fit the heads of the queries", TD_SHAPE_OF(*x));
        if (!x->node || x->view.rank == 2 || !td_check_rank(r, (size_t)x->view.rank + 1))
            continue;
        int axis = x->view.rank - 3;
        x->view = td_insert_axis(x->view, axis + 1);
        if (own == heads) {
            x->view.shape[axis] = groups;
            x->view.shape[axis + 1] = heads / groups;
            x->view.strides[axis + 1] = x->view.strides[axis];
            x->view.strides[axis] *= heads / groups;
        }
    }
    return true;
}

static void add_to_mask(td_recorder *r, attention *a, td_edge terms) {
    td_edge *mask = &a->parts[MASK];
    *mask = mask->node ? td_apply2(r, TD_ADD, td_distinct(*mask), td_distinct(terms)) : terms;
}

/* Moves the capped scores into the mask, and leaves queries and keys whose products are zero. */
static void cap_scores(td_recorder *r, attention *a) {
    td_dtype wide = td_widened(a->dtype);
    td_edge q = td_cast(r, a->parts[QUERIES], wide), k = td_cast(r, a->parts[KEYS], wide);
    if (td_failed(r))
        return;
    k.view = td_axis_last(k.view, k.view.rank - 2);
    td_edge scores = td_matmul(r, q, k);
    scores = td_apply2(r, TD_MULTIPLY, scores, td_number(r, wide, a->scale / a->cap));
    scores = td_apply1(r, TD_TANH, scores);
    scores = td_apply2(r, TD_MULTIPLY, scores, td_number(r, wide, a->cap));
    add_to_mask(r, a, td_cast(r, scores, a->dtype));
    for (int part = QUERIES; part <= KEYS; part++) {
        td_view shape = narrowed(a->parts[part], 1, 0, 1).view;
        a->parts[part] = td_filled(r, a->dtype, &shape, (td_scalar){0});
    }
}

/* The result for some queries, from only the keys that one of them can see. */
static td_edge attend_block(td_recorder *r, attention a, int64_t first, int64_t count) {
    int64_t keys = td_rows(a.parts[KEYS]), start = TD_MAX(0, TD_MIN(first + a.low, keys));
    int64_t seen = TD_MAX(0, TD_MIN(first + count + a.high, keys) - start);
    a.parts[QUERIES] = narrowed(a.parts[QUERIES], 2, first, count);
    for (int part = KEYS; part <= VALUES; part++)
        a.parts[part] = narrowed(a.parts[part], 2, start, seen);
    for (int part = MASK; part <= BAND; part++)
        if (a.parts[part].node)
            a.parts[part] = narrowed(narrowed(a.parts[part], 2, first, count), 1, start, seen);
    if (a.parts[BAND].node)
        add_to_mask(r, &a, a.parts[BAND]);
    if (a.cap > 0)
        cap_scores(r, &a);
    return td_failed(r) ? (td_edge){0} : attend(r, a);
}

static td_edge attend_in_blocks(td_recorder *r, attention a) {
    td_view shape = broadcast_parts(r, &a);
    if (!td_check_shape(r, a.dtype, &shape) || td_view_count(&shape) == 0)
        return td_filled(r, a.dtype, &shape, (td_scalar){0});
    int64_t queries = td_rows(a.parts[QUERIES]);
    int64_t stack = td_view_count(&shape) / queries / td_columns(a.parts[VALUES]);
    int64_t block = BLOCK_SCORES / stack / TD_MAX(td_rows(a.parts[KEYS]), 1);
    block = TD_ROUND_UP(TD_MAX(block, queries / MAX_BLOCKS) + 1, MIN_BLOCK_ROWS);
    if (block >= queries)
        return attend_block(r, a, 0, queries);
    td_edge whole = {.view = td_view_dense(shape.rank, shape.shape)}, result = {0};
    for (int64_t first = 0; first < queries && !td_failed(r); first += block) {
        int64_t count = TD_MIN(block, queries - first);
        td_view target = narrowed(whole, 2, first, count).view;
        result = td_update(r, result.node, &shape, &target, attend_block(r, a, first, count));
    }
    return result;
}

td_edge td_tensor_flash_attention(td_recorder *r, td_operands operands) {
    attention a;
    if (!read_attention(r, operands, &a))
        return (td_edge){0};
    a.cap = operands[5].value.f;
    read_window(r, &operands[6], operands[7].value.list, &a);
    bool grouped = !td_failed(r) && group_heads(r, &a);
    if (td_failed(r))
        return (td_edge){0};
    td_edge result = a.parts[BAND].node || a.cap > 0 ? attend_in_blocks(r, a) : attend(r, a);
    if (!grouped || td_failed(r))
        return result;
    int axis = result.view.rank - 4;
    td_view shape = td_remove_axis(result.view, axis);
    shape.shape[axis] *= result.view.shape[axis];
    return td_reshape(r, result, &shape);
}

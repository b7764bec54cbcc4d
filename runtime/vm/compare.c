/* Comparing and hashing values item by item, with a stack of our own in place of recursion. */
#include "runtime/vm/families.h"
#include "runtime/vm/objects.h"
#include "runtime/vm/scalar.h"
#include "runtime/vm/task.h"

#include <math.h>

#define ORDER(a, b) (((a) > (b)) - ((a) < (b)))

enum { POLL_UNITS = 1 << 16, NEAR_LEVELS = 16 };

/* An object being gone through, or two side by side. */
typedef struct level {
    td_value a, b;
    size_t position;
} level;

typedef struct path {
    level *levels;
    size_t count, capacity;
    level near[NEAR_LEVELS];
} path;

td_status td_walk_pay(td_walk *walk, uint64_t units) {
    if (!walk->call || !units)
        return TD_OK;
    TD_TRY(td_call_charge(walk->call, units, walk->error));
    walk->unpolled += units;
    if (walk->unpolled <= POLL_UNITS)
        return TD_OK;
    walk->unpolled = 0;
    return td_stop_check(walk->call->options.stop, walk->error);
}

static void start_path(path *p) {
    p->levels = p->near;
    p->count = 0;
    p->capacity = NEAR_LEVELS;
}

static void end_path(const td_walk *walk, const path *p) {
    if (p->levels != p->near)
        td_heap_free(walk->heap, p->levels, p->capacity * sizeof(level));
}

static td_status descend(const td_walk *walk, path *p, td_value a, td_value b) {
    if (p->count == p->capacity) {
        /* A path with more levels than there are cells has met one of them twice. */
        if (p->count > walk->heap->holds)
            return td_raise(walk->error, "RecursionError", "the value holds itself");
        void *larger;
        TD_TRY(td_heap_resize(walk->heap, NULL, 0, 2 * p->count * sizeof(level), &larger,
                              walk->error));
        memcpy(larger, p->levels, p->count * sizeof(level));
        end_path(walk, p);
        p->levels = larger;
        p->capacity *= 2;
    }
    p->levels[p->count++] = (level){a, b};
    return TD_OK;
}

static bool has_keys(const td_type *type) {
    return type->kind == TD_KIND_MAP || type->kind == TD_KIND_SET;
}

static bool has_items(const td_type *type) {
    return type->kind == TD_KIND_TUPLE || type->kind == TD_KIND_LIST ||
           type->kind == TD_KIND_DEQUE || type->kind == TD_KIND_RECORD ||
           type->kind == TD_KIND_VARIANT || type->kind == TD_KIND_OPTIONAL;
}

/* Ranges with the same items are alike in these. */
static void describe_range(const td_progression *range, int64_t *words) {
    words[0] = (int64_t)range->list.count;
    words[1] = range->list.count ? range->start : 0;
    words[2] = range->list.count > 1 ? range->step : 0;
}

static int64_t order_floats(const td_walk *walk, double a, double b) {
    if (!__builtin_isunordered(a, b))
        return ORDER(a, b);
    return walk->as_keys && isnan(a) && isnan(b) ? 0 : TD_UNORDERED;
}

static td_status order_strings(td_walk *walk, const td_string *a, const td_string *b,
                               int64_t *out) {
    size_t common = TD_MIN(a->size, b->size);
    TD_TRY(td_walk_pay(walk, common / sizeof(td_value)));
    int bytes = memcmp(a->data, b->data, common);
    *out = bytes ? ORDER(bytes, 0) : ORDER(a->size, b->size);
    return TD_OK;
}

/* Compares two values as far as their items, and adds a level if those must decide. */
static td_status compare_outsides(td_walk *walk, path *p, const td_type *type, td_value a,
                                  td_value b, int64_t *out) {
    *out = 0;
    if (type->kind == TD_KIND_OPTIONAL && (!a.object || !b.object)) {
        *out = ORDER(a.object != NULL, b.object != NULL);
        return TD_OK;
    }
    if (type->kind == TD_KIND_OPTIONAL && !td_optional_is_boxed(type))
        type = type->items[0];
    if (type->kind == TD_KIND_STR)
        return order_strings(walk, a.string, b.string, out);
    if (!td_type_is_object(type)) {
        *out = type->kind == TD_KIND_FLOAT ? order_floats(walk, a.f, b.f) : ORDER(a.i, b.i);
    } else if (type->kind == TD_KIND_RANGE) {
        int64_t left[3], right[3];
        describe_range(a.range, left);
        describe_range(b.range, right);
        *out = memcmp(left, right, sizeof left) ? TD_UNORDERED : 0;
    } else if (type->kind == TD_KIND_VECTOR) {
        *out = td_vector_compare(type, a.vector, b.vector);
    } else if (has_keys(type)) {
        *out = a.list->count == b.list->count ? 0 : TD_UNORDERED;
        TD_TRY(td_walk_pay(walk, *out ? 0 : 4 * a.map->end));
        return *out ? TD_OK : descend(walk, p, a, b);
    } else if (!has_items(type)) {
        *out = a.object == b.object ? 0 : TD_UNORDERED;
    } else if (a.cell->type != b.cell->type) {
        *out = ORDER(a.cell->type->tag, b.cell->type->tag);
    } else if (!type->name || a.object != b.object) {
        TD_TRY(td_walk_pay(walk, TD_MIN(td_cell_count(a.cell), td_cell_count(b.cell))));
        return descend(walk, p, a, b);
    }
    return TD_OK;
}

/* The next two items of the innermost level. *type is NULL if there are none; then *out is what
 * the objects' lengths or keys decide. */
static td_status next_pair(td_walk *walk, level *top, const td_type **type, td_value *a,
                           td_value *b, int64_t *out) {
    const td_type *whole = top->a.cell->type;
    *type = NULL;
    if (!has_keys(whole)) {
        size_t left = td_cell_count(top->a.cell), right = td_cell_count(top->b.cell);
        if (top->position == TD_MIN(left, right)) {
            *out = ORDER(left, right);
            return TD_OK;
        }
        *a = *td_cell_item(top->a.cell, top->position, type);
        *b = *td_cell_item(top->b.cell, top->position++, type);
        return TD_OK;
    }
    /* Keys hold no maps, so the search goes only one comparison deeper in C. */
    for (const td_value *key; !*type && !*out && (key = td_map_next(top->a.map, &top->position));) {
        td_value *found;
        TD_TRY(td_map_find(walk, top->b.map, *key, &found));
        if (!found) {
            *out = TD_UNORDERED;
        } else if (whole->kind == TD_KIND_MAP) {
            *type = whole->items[1];
            *a = key[1];
            *b = found[1];
        }
    }
    return TD_OK;
}

static td_status compare(td_walk *walk, path *p, const td_type *type, td_value a, td_value b,
                         int64_t *out) {
    TD_TRY(compare_outsides(walk, p, type, a, b, out));
    while (p->count && !*out) {
        TD_TRY(next_pair(walk, &p->levels[p->count - 1], &type, &a, &b, out));
        if (type)
            TD_TRY(compare_outsides(walk, p, type, a, b, out));
        else
            p->count--;
    }
    for (size_t i = 0; i < p->count; i++)
        if (has_keys(p->levels[i].a.cell->type))
            *out = TD_UNORDERED;
    return TD_OK;
}

td_status td_value_compare(td_walk *walk, const td_type *type, td_value a, td_value b,
                           int64_t *out) {
    path p;
    start_path(&p);
    td_status status = compare(walk, &p, type, a, b, out);
    end_path(walk, &p);
    return status;
}

/* Adds a value, as far as its items, to the hash. Unequal values add different words. */
static td_status hash_outside(td_walk *walk, path *p, const td_type *type, td_value value,
                              uint64_t *hash) {
    if (type->kind == TD_KIND_OPTIONAL) {
        *hash = td_hash_word(*hash, value.object != NULL);
        if (!value.object)
            return TD_OK;
        type = td_optional_is_boxed(type) ? type : type->items[0];
    }
    if (has_items(type)) {
        *hash = td_hash_word(*hash, value.cell->type->tag);
        TD_TRY(td_walk_pay(walk, td_cell_count(value.cell)));
        return descend(walk, p, value, value);
    }
    if (type->kind == TD_KIND_STR) {
        TD_TRY(td_walk_pay(walk, value.string->size / sizeof(td_value)));
        value.i = (int64_t)td_hash_bytes(value.string->data, value.string->size);
    } else if (type->kind == TD_KIND_FLOAT) {
        value.f = isnan(value.f) ? NAN : value.f + 0.0;
    } else if (type->kind == TD_KIND_RANGE) {
        int64_t words[3];
        describe_range(value.range, words);
        value.i = (int64_t)td_hash_bytes(words, sizeof words);
    } else if (type->kind == TD_KIND_VECTOR) {
        for (int i = 0; i < type->rank; i++) {
            td_value lane = td_vector_lane(type, value.vector->bytes, i);
            bool zero = td_dtype_is(type->dtype, TD_CLASS_FLOAT) && lane.f == 0;
            *hash = td_hash_word(*hash, zero ? 0 : (uint64_t)lane.i);
        }
        return TD_OK;
    }
    *hash = td_hash_word(*hash, (uint64_t)value.i);
    return TD_OK;
}

td_status td_value_hash(td_walk *walk, const td_type *type, td_value value, uint64_t *out) {
    path p;
    start_path(&p);
    *out = 0;
    td_status status = hash_outside(walk, &p, type, value, out);
    while (p.count && !status) {
        level *top = &p.levels[p.count - 1];
        if (top->position == td_cell_count(top->a.cell)) {
            p.count--;
        } else {
            value = *td_cell_item(top->a.cell, top->position++, &type);
            status = hash_outside(walk, &p, type, value, out);
        }
    }
    end_path(walk, &p);
    return status;
}

/* Making traces as nodes are recorded, and their lifetime. */
#include "sched/grad/tape.h"

#include "sched/ops/ops.h"

#include <stdio.h>

enum { TRACE_UNITS = 16 };

td_tape *td_tape_create(void) {
    td_tape *tape = td_new(td_tape, 1);
    if (tape) {
        tape->references = 1;
        tape->owner = td_account_current();
    }
    return tape;
}

void td_tape_release(td_tape *tape) {
    if (tape && atomic_fetch_sub(&tape->references, 1) == 1)
        td_free(tape);
}

bool td_tape_is_running(const td_tape *tape) {
    return !tape->ended && tape->watched > 0 && tape->owner == td_account_current();
}

void td_trace_release(td_trace *trace) {
    /* Histories are too long to free by recursion, and lead through nodes too. */
    static _Thread_local td_trace *dead;
    static _Thread_local bool freeing;
    if (!trace || atomic_fetch_sub(&trace->references, 1) != 1)
        return;
    trace->next_dead = dead;
    dead = trace;
    if (freeing)
        return;
    freeing = true;
    while ((trace = dead)) {
        dead = trace->next_dead;
        td_trace_strip(trace);
        td_tape_release(trace->tape);
        td_free(trace);
    }
    freeing = false;
}

void td_traces_release(td_trace *first) {
    for (td_trace *next; first; first = next) {
        next = first->next;
        td_trace_release(first);
    }
}

void td_trace_unwatch(td_trace *trace) {
    if (trace)
        trace->tape->watched--;
    td_trace_release(trace);
}

void td_trace_strip(td_trace *trace) {
    for (int i = 0; i < TD_OPERAND_COUNT; i++) {
        td_node **node = td_recipe_operand(&trace->recipe, i);
        td_node_release(*node);
        *node = NULL;
        td_trace_release(trace->parents[i]);
        trace->parents[i] = NULL;
    }
}

td_trace *td_trace_on(const td_node *node, const td_tape *tape) {
    td_trace *trace = node ? node->traces : NULL;
    while (trace && trace->tape != tape)
        trace = trace->next;
    return trace;
}

typedef struct tapes {
    int count;
    td_tape *items[TD_MAX_TAPES];
} tapes;

/* Adds the running tapes that the node is on. False if there is no room for them. */
static bool find_tapes(const td_node *node, tapes *found) {
    for (const td_trace *trace = node ? node->traces : NULL; trace; trace = trace->next) {
        int at = 0;
        while (at < found->count && found->items[at] != trace->tape)
            at++;
        if (at < found->count || !td_tape_is_running(trace->tape))
            continue;
        if (at == TD_MAX_TAPES)
            return false;
        found->items[found->count++] = trace->tape;
    }
    return true;
}

static void find_or_fail(td_recorder *r, const td_node *node, tapes *found) {
    if (!find_tapes(node, found) && !td_failed(r))
        r->status =
            td_fail(r->error, TD_LIMIT_EXCEEDED, "gradients nest at most %d deep", TD_MAX_TAPES);
}

bool td_is_traced(const td_node *node) {
    tapes found = {0};
    return !find_tapes(node, &found) || found.count > 0;
}

/* The node has the only reference. */
static td_trace *add_trace(td_recorder *r, td_node *node, td_tape *tape, td_trace_kind kind) {
    td_trace *trace = td_failed(r) ? NULL : td_new(td_trace, 1);
    if (!trace) {
        r->status = td_failed(r) ? r->status : td_out_of_memory(r->error);
        return NULL;
    }
    tape->references++;
    trace->references = 1;
    trace->tape = tape;
    trace->next = node->traces;
    trace->position = tape->length++;
    trace->kind = kind;
    trace->dtype = node->dtype;
    trace->whole = node->whole;
    trace->recipe.site = r->site;
    r->units += TRACE_UNITS;
    return node->traces = trace;
}

void td_trace_opaque(td_recorder *r, td_node *node, const char *name, td_node *const *inputs,
                     size_t count) {
    tapes found = {0};
    for (size_t i = 0; i < count; i++)
        find_or_fail(r, inputs[i], &found);
    if (found.count == 0 || !td_dtype_is(node->dtype, TD_CLASS_INEXACT))
        return;
    td_trace *earlier = node->traces;
    node->traces = NULL;
    for (int i = 0; i < found.count; i++) {
        td_trace *trace = add_trace(r, node, found.items[i], TD_TRACE_OPAQUE);
        if (trace)
            snprintf(trace->name, sizeof trace->name, "%s", name);
    }
    td_traces_release(earlier);
}

/* As td_term_reads. False if the primitive has no derivative. */
static bool find_reads(const td_recipe *recipe, int operand, unsigned *reads) {
    td_reduction reduction = recipe->settings.reduction;
    bool linear = reduction == TD_SUM || reduction == TD_MEAN || reduction == TD_LAST;
    unsigned everything = TD_READS_OUTPUT | (TD_READS_OUTPUT - 1);
    switch (recipe->primitive) {
    case TD_MAP:
        *reads = operand == TD_BASE ? 0 : td_term_reads(recipe, operand);
        return recipe->term != TD_TERM_BITCAST;
    case TD_REDUCE:
    case TD_SCAN:
    case TD_POOL: *reads = linear ? 0 : everything; return true;
    case TD_GATHER:
    case TD_SCATTER: *reads = linear ? 2 : everything; return true;
    case TD_MATMUL:
    case TD_CONVOLVE: *reads = operand ? 1 : 2; return true;
    case TD_SOFTMAX: *reads = TD_READS_OUTPUT; return true;
    case TD_NORMALIZE: *reads = 1; return true;
    case TD_SOLVE:
    case TD_ATTENTION: *reads = everything; return true;
    default: return false;
    }
}

static void link_operands(td_recorder *r, td_trace *trace, td_node *node) {
    td_recipe *recipe = node->recipe;
    unsigned reads = 0;
    trace->recipe = *recipe;
    trace->rectifies = r->rectifying;
    trace->continues = recipe->base && recipe->base->unwritten > 0;
    for (int i = 0; i < TD_OPERAND_COUNT; i++) {
        td_trace *parent = td_trace_on(*td_recipe_operand(recipe, i), trace->tape);
        unsigned own = 0;
        if (!parent)
            continue;
        parent->references++;
        trace->parents[i] = parent;
        trace->level = TD_MAX(trace->level, parent->level);
        find_reads(recipe, i, &own);
        reads |= trace->rectifies ? TD_READS_OUTPUT : own;
    }
    trace->level = TD_MAX(0, trace->level + r->crossing);
    trace->reads_output = reads & TD_READS_OUTPUT;
    for (int i = 0; i < TD_OPERAND_COUNT; i++) {
        const td_trace *parent = trace->parents[i];
        td_node **operand = td_recipe_operand(&trace->recipe, i);
        bool needed = trace->level > 0 || reads >> i & 1 || (parent && parent->reads_output);
        bool kept = *operand && needed && !(parent && parent->level > 0);
        *operand = kept ? td_node_retain(*operand) : NULL;
    }
}

void td_trace_recipe(td_recorder *r, td_node *node) {
    td_recipe *recipe = node->recipe;
    td_node *operands[TD_OPERAND_COUNT];
    bool traced = false, complex = td_dtype_is(node->dtype, TD_CLASS_COMPLEX);
    for (int i = 0; i < TD_OPERAND_COUNT; i++) {
        operands[i] = *td_recipe_operand(recipe, i);
        traced |= operands[i] && operands[i]->traces;
        complex |= operands[i] && td_dtype_is(operands[i]->dtype, TD_CLASS_COMPLEX);
    }
    if (!traced || r->untraced || !td_dtype_is(node->dtype, TD_CLASS_INEXACT) ||
        (recipe->primitive == TD_MAP && !td_term_has_slope(recipe)))
        return;
    bool known = find_reads(recipe, 0, &(unsigned){0});
    if (complex || !known) {
        char name[sizeof node->traces->name];
        snprintf(name, sizeof name, "%s%s", r->name, complex ? " with complex numbers" : "");
        td_trace_opaque(r, node, name, operands, TD_OPERAND_COUNT);
        return;
    }
    tapes found = {0};
    for (int i = 0; i < TD_OPERAND_COUNT; i++)
        find_or_fail(r, operands[i], &found);
    for (int i = 0; i < found.count; i++) {
        td_trace *trace = add_trace(r, node, found.items[i], TD_TRACE_RECIPE);
        if (trace)
            link_operands(r, trace, node);
    }
}

/* x in a node of its own that has no traces, and shares x's memory if it can. */
static td_edge twin(td_recorder *r, td_edge x) {
    bool whole =
        td_view_is_dense(&x.view) && td_view_count(&x.view) == td_view_count(&x.node->whole);
    if (whole && x.node->state == TD_NODE_STORED && x.node->origin != TD_FROM_CONSTANTS)
        return td_aliased(r, x);
    r->untraced = true;
    x = td_copy(r, x);
    r->untraced = false;
    return x;
}

td_edge td_watch(td_recorder *r, td_tape *tape, td_edge x, td_trace **out) {
    *out = NULL;
    x = td_folded_edge(r, x);
    if (td_failed(r))
        return x;
    x = td_is_traced(x.node) ? td_copy(r, x) : twin(r, x);
    if (td_failed(r))
        return x;
    if (x.node->state != TD_NODE_FILLED) /* which has no elements */
        x.node->origin = TD_FROM_DATA;
    if ((*out = add_trace(r, x.node, tape, TD_TRACE_WATCHED))) {
        (*out)->references++;
        tape->watched++;
    }
    return x;
}

td_edge td_untraced(td_recorder *r, td_edge x) {
    return td_is_traced(x.node) ? twin(r, x) : x;
}

td_edge td_cross_checkpoint(td_recorder *r, td_edge x, bool enters) {
    if (!td_is_traced(x.node))
        return x;
    r->crossing = enters ? 1 : -1;
    x = td_copy(r, x);
    r->crossing = 0;
    return x;
}

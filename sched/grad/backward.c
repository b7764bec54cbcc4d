/* The way back: visits traces from the latest to the earliest, and applies each one's rule. */
#include "sched/grad/rules.h"

#include <stdlib.h>

typedef TD_VECTOR(td_trace *) traces;

static td_rule *const rules[TD_PRIMITIVE_COUNT] = {
    [TD_MAP] = td_map_back,
    [TD_REDUCE] = td_reduce_back,
    [TD_SCAN] = td_scan_back,
    [TD_GATHER] = td_gather_back,
    [TD_SCATTER] = td_scatter_back,
    [TD_MATMUL] = td_matmul_back,
    [TD_CONVOLVE] = td_convolve_back,
    [TD_POOL] = td_pool_back,
    [TD_SOFTMAX] = td_softmax_back,
    [TD_NORMALIZE] = td_normalize_back,
    [TD_ATTENTION] = td_attention_back,
    [TD_SOLVE] = td_solve_back,
};

static bool push(td_recorder *r, traces *list, td_trace *trace) {
    if (!td_failed(r) && !td_vector_push(list, trace))
        r->status = td_out_of_memory(r->error);
    return !td_failed(r);
}

/* Only what traces hold lasts beyond this. */
static void relieve(td_recorder *r) {
    if (!td_check_units(r, r->allowance))
        return;
    td_recorder_end(r);
    r->status = td_stop_check(r->stop, r->error);
    if (!td_failed(r) && r->recorded >= TD_MAX_PENDING)
        r->status = r->flush(r);
}

/* ---- Checkpoints ---- */

static td_node *operand_node(td_trace *trace, int operand) {
    td_node *kept = *td_recipe_operand(&trace->recipe, operand);
    return kept || !trace->parents[operand] ? kept : trace->parents[operand]->value;
}

/* A parent inside a checkpoint that has not been computed again yet, or NULL. */
static td_trace *forgotten_parent(const td_trace *trace) {
    for (int i = 0; i < TD_OPERAND_COUNT; i++)
        if (trace->parents[i] && trace->parents[i]->level > 0 && !trace->parents[i]->value)
            return trace->parents[i];
    return NULL;
}

static void repeat(td_recorder *r, td_trace *trace) {
    td_recipe recipe = trace->recipe;
    for (int i = 0; i < TD_OPERAND_COUNT; i++)
        *td_recipe_operand(&recipe, i) = operand_node(trace, i);
    r->site = recipe.site;
    r->rectifying = trace->rectifies;
    td_edge again = td_folded_edge(r, td_record(r, trace->dtype, &trace->whole, recipe));
    r->rectifying = false;
    if (!td_failed(r))
        trace->value = td_node_retain(again.node);
}

/* Records once more the stretch that led to a trace inside a checkpoint. */
static void recall(td_recorder *r, td_trace *last) {
    traces stack = {0};
    push(r, &stack, last);
    while (stack.count && !td_failed(r)) {
        td_trace *trace = stack.items[stack.count - 1], *parent = forgotten_parent(trace);
        if (parent) {
            push(r, &stack, parent);
            continue;
        }
        stack.count--;
        repeat(r, trace);
        relieve(r);
    }
    td_free(stack.items);
}

/* ---- What rules call ---- */

static td_edge widened(td_recorder *r, td_edge x) {
    td_dtype wide = td_widened(x.dtype);
    return wide == x.dtype ? x : td_broadcast(r, td_cast(r, td_distinct(x), wide), &x.view);
}

td_edge td_kept_operand(td_recorder *r, td_trace *trace, int operand) {
    td_edge x = operand == TD_BASE ? (td_edge){NULL, trace->dtype, trace->whole}
                                   : trace->recipe.edges[operand];
    x.node = operand_node(trace, operand);
    return widened(r, x);
}

td_edge td_kept_output(td_recorder *r, td_trace *trace) {
    return widened(r, (td_edge){trace->value, trace->dtype, trace->recipe.target});
}

static void set_adjoint(td_trace *trace, td_edge adjoint) {
    if (adjoint.node)
        td_node_retain(adjoint.node);
    td_node_release(trace->adjoint.node);
    trace->adjoint = adjoint;
}

void td_give_through(td_recorder *r, td_trace *trace, int operand, const td_view *view, td_edge g) {
    td_trace *parent = trace->parents[operand];
    if (!parent || td_failed(r))
        return;
    g = td_broadcast(r, td_cast(r, g, td_widened(parent->dtype)), view);
    g = td_folded_edge(r, td_add_through(r, parent->adjoint, &parent->whole, *view, g));
    if (!td_failed(r))
        set_adjoint(parent, g);
}

void td_give(td_recorder *r, td_trace *trace, int operand, td_edge g) {
    if (!td_wants(trace, operand) || td_failed(r))
        return;
    /* A base may have another shape than its successor, but has the same elements. */
    const td_view *view = operand == TD_BASE ? &trace->whole : &trace->recipe.edges[operand].view;
    td_give_through(r, trace, operand, view, g);
}

/* ---- The walk ---- */

static void reach(td_recorder *r, traces *order, td_trace *trace, td_node *node) {
    if (!trace->reached && push(r, order, trace)) {
        trace->reached = true;
        trace->references++;
    }
    if (trace->reached && trace->reads_output && node && !trace->value)
        trace->value = td_node_retain(node);
}

static int latest_first(const void *a, const void *b) {
    uint64_t first = (*(td_trace *const *)a)->position, second = (*(td_trace *const *)b)->position;
    return (first < second) - (first > second);
}

/* Lists all that the root depends on, with a reference to each. */
static void survey(td_recorder *r, traces *order, td_trace *root, td_node *node) {
    reach(r, order, root, node);
    for (size_t at = 0; at < order->count; at++) {
        td_trace *trace = order->items[at];
        for (int i = 0; i < TD_OPERAND_COUNT; i++)
            if (trace->parents[i])
                reach(r, order, trace->parents[i], *td_recipe_operand(&trace->recipe, i));
    }
    if (order->count)
        qsort(order->items, order->count, sizeof(td_trace *), latest_first);
}

static bool is_plain_copy(const td_trace *trace) {
    return trace->recipe.primitive == TD_MAP && trace->recipe.term == TD_TERM_CAST;
}

static void step_back(td_recorder *r, td_trace *trace) {
    r->site = trace->recipe.site;
    if (trace->kind == TD_TRACE_OPAQUE) {
        r->status = td_fail(r->error, TD_UNSUPPORTED,
                            "%s has no derivative; pass its result through stop_gradient to treat "
                            "it as a constant",
                            trace->name);
        return;
    }
    for (td_trace *parent;
         !is_plain_copy(trace) && !td_failed(r) && (parent = forgotten_parent(trace));)
        recall(r, parent);
    if (trace->reads_output && !trace->value)
        recall(r, trace);
    r->site = trace->recipe.site;
    td_edge g = td_through(r, trace->adjoint, &trace->recipe.target);
    if (!td_failed(r))
        rules[trace->recipe.primitive](r, trace, g);
}

static void finish(td_trace *trace) {
    set_adjoint(trace, (td_edge){0});
    td_node_release(trace->value);
    trace->value = NULL;
    td_trace_strip(trace);
    td_trace_release(trace);
}

static td_edge gradient_of(td_recorder *r, const td_trace *watched) {
    td_edge g = watched->adjoint.node
                    ? td_whole(r, td_cast(r, watched->adjoint, watched->dtype))
                    : td_filled(r, watched->dtype, &watched->whole, (td_scalar){0});
    g = td_folded_edge(r, g);
    g.node = td_failed(r) ? NULL : td_node_retain(g.node);
    return g;
}

void td_differentiate(td_recorder *r, td_edge output, td_trace *const *watched, size_t count,
                      td_edge *gradients) {
    td_site site = r->site;
    traces order = {0};
    td_trace *root = td_trace_on(output.node, watched[0]->tape);
    if (root) {
        survey(r, &order, root, output.node);
        td_edge one = td_broadcast(r, td_number(r, td_widened(output.dtype), 1), &output.view);
        one = td_folded_edge(r, td_add_through(r, (td_edge){0}, &root->whole, output.view, one));
        if (!td_failed(r))
            set_adjoint(root, one);
    }
    size_t waiting = 0;
    bool recalled = false;
    for (size_t i = 0; i < order.count; i++) {
        td_trace *trace = order.items[i];
        if (trace->kind == TD_TRACE_WATCHED) {
            order.items[waiting++] = trace;
            continue;
        }
        if (trace->adjoint.node && !td_failed(r))
            step_back(r, trace);
        recalled |= trace->level > 0;
        finish(trace);
        relieve(r);
    }
    r->site = site;
    for (size_t i = 0; i < count; i++) {
        gradients[i] = gradient_of(r, watched[i]);
        relieve(r);
    }
    while (waiting)
        finish(order.items[--waiting]);
    td_free(order.items);
    /* Fusing a gradient with what reads it, such as an update, would keep its operands till then.
     */
    if (recalled && !td_failed(r))
        r->status = r->flush(r);
}

/* What reverse mode remembers of the forward computation.
 *
 * A node that depends on what a tape watches has a trace for that tape: its recipe, the operands
 * that its derivative reads, and the traces of its operands. Traces hang on nodes, so they outlast
 * flushes and calls, and go with the last value that needs them. A trace never holds its own node.
 *
 * Threads share traces as they do leaves. Only `tape`, `next`, `level` and `reads_output` are read
 * while a tape is running; the rest belongs to the one thread that ends it. */
#ifndef TD_GRAD_TAPE_H
#define TD_GRAD_TAPE_H

#include "runtime/base/account.h"
#include "sched/ops/recorder.h"

/* A recipe's operands are its edges, and then its base. */
enum { TD_BASE = TD_MAX_EDGES, TD_OPERAND_COUNT };

/* The most gradients that one value can be a part of at once, as when they nest. */
enum { TD_MAX_TAPES = 8 };

typedef struct td_tape {
    atomic_long references;
    atomic_long watched; /* storages; without any, nobody can ask for its gradients */
    atomic_bool ended;
    atomic_uint_fast64_t length;
    const td_account *owner; /* the calls of others, such as a borrower's, add nothing to it */
} td_tape;

typedef enum td_trace_kind {
    TD_TRACE_RECIPE,
    TD_TRACE_WATCHED, /* where the way back ends */
    TD_TRACE_OPAQUE,  /* it has no derivative */
} td_trace_kind;

struct td_trace {
    atomic_long references;
    td_tape *tape;
    td_trace *next; /* the same node's, for another tape */
    uint64_t position;
    td_trace_kind kind;
    int level;         /* of checkpoints; inside one, the node is computed again instead of kept */
    bool reads_output; /* its derivative does, so its readers keep its node */
    bool rectifies;    /* it is a relu, whose derivative at 0 is 0 */
    bool continues;    /* it writes a part of a node that its base had not written */
    char name[48];     /* of an opaque one, for the error */

    td_dtype dtype;
    td_view whole;
    td_recipe recipe; /* with NULL for the nodes that are not kept */
    td_trace *parents[TD_OPERAND_COUNT];

    /* On the way back: */
    bool reached;
    td_node *value;
    td_edge adjoint;
    td_trace *next_dead;
};

static inline td_node **td_recipe_operand(td_recipe *recipe, int operand) {
    return operand == TD_BASE ? &recipe->base : &recipe->edges[operand].node;
}

/* A running tape with one reference, or NULL. */
td_tape *td_tape_create(void);
void td_tape_release(td_tape *tape);

/* Whether the current call adds to it. */
bool td_tape_is_running(const td_tape *tape);

/* The node's trace for that tape, or NULL. Accepts a NULL node. */
td_trace *td_trace_on(const td_node *node, const td_tape *tape);

/* Whether the node is on any running tape. */
bool td_is_traced(const td_node *node);

/* Traces a node that td_record has just made, if any of its operands is traced. */
void td_trace_recipe(td_recorder *r, td_node *node);

/* For a node that nobody else has, and whose elements came from `inputs` by other means than
 * primitives: a gradient that reaches it fails, saying that `name` has no derivative. */
void td_trace_opaque(td_recorder *r, td_node *node, const char *name, td_node *const *inputs,
                     size_t count);

/* x in a new node, which the tape watches. *out is a new reference, or NULL on failure. */
td_edge td_watch(td_recorder *r, td_tape *tape, td_edge x, td_trace **out);

/* x, on no tape. */
td_edge td_untraced(td_recorder *r, td_edge x);

/* x, one level of checkpoints further in or out. */
td_edge td_cross_checkpoint(td_recorder *r, td_edge x, bool enters);

/* Accepts NULL. */
void td_trace_release(td_trace *trace);

/* Lets go of the operands and the parents. */
void td_trace_strip(td_trace *trace);

/* elementwise.c: whether the result changes smoothly with any operand. */
bool td_term_has_slope(const td_recipe *recipe);

/* The operands that the derivative by `operand` reads, as bits; TD_READS_OUTPUT is the result. */
enum { TD_READS_OUTPUT = 1 << TD_OPERAND_COUNT };
unsigned td_term_reads(const td_recipe *recipe, int operand);

/* backward.c: ends the tape, and gives the gradient of `output`, which has one element, by each of
 * the watched. Each edge has a reference, or no node after a failure. */
void td_differentiate(td_recorder *r, td_edge output, td_trace *const *watched, size_t count,
                      td_edge *gradients);

#endif

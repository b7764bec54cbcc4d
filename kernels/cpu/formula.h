/* Expressions, evaluated over blocks that fit the first-level cache. The float32 arithmetic that
 * ends an expression runs as one chain, in registers; other terms each take a pass over the block.
 */
#ifndef TD_CPU_FORMULA_H
#define TD_CPU_FORMULA_H

#include "kernels/cpu/plane.h"

enum {
    TD_BLOCK = 1024,                /* the most elements evaluated at once */
    TD_BLOCK_BYTES = TD_BLOCK * 16, /* of the widest type */
    TD_FORMULA_BYTES = (TD_MAX_TERMS + 1) * (TD_BLOCK_BYTES + 64), /* at the start of scratch */
};

typedef struct td_formula {
    const td_isa *isa;
    td_expression expression;      /* with scalar inputs turned into constants */
    uint64_t passes;               /* bit i: term i is needed as a block */
    int offsets[TD_MAX_TERMS];     /* of those blocks in scratch memory */
    int spare;                     /* the offset of one more block */
    td_chain chain;                /* empty if the last term is a pass */
    bool cast;                     /* the last term converts the chain's result */
    uint8_t sources[TD_MAX_TERMS]; /* the terms that the chain reads */
    double cost;                   /* nanoseconds for an element, roughly */
    td_plane output, inputs[TD_MAX_INPUTS];
} td_formula;

/* One thread's use of a formula. Blocks that repeat, such as those of a bias, are made once. */
typedef struct td_evaluator {
    const td_formula *formula;
    char *scratch;
    td_block held[TD_MAX_TERMS]; /* what each term's block holds; `row` is an element offset */
} td_evaluator;

/* Reads scalar inputs. The output and the expression's inputs are taken as planes. */
void td_formula_compile(td_formula *formula, const td_isa *isa, const td_cpu_call *call);

/* Moves as many terms as it can into the chain, and sets `passes` to the others that are needed. */
void td_formula_link(td_formula *formula);

void td_evaluator_start(td_evaluator *evaluator, const td_formula *formula, char *scratch);

/* The values of a block of at most TD_BLOCK elements, dense, and in `target` if that is convenient
 * and not NULL. `result` holds the block's TD_TERM_RESULT, dense. */
const void *td_evaluate(td_evaluator *evaluator, td_block block, const void *result, void *target);

/* Evaluates a block of any size into the output. `size` is that of an element of `result`. */
void td_evaluate_out(td_evaluator *evaluator, const td_block *block, const void *result,
                     int64_t size);

/* A good number of rows to evaluate at once, for at most TD_BLOCK columns. */
int64_t td_block_rows(int64_t columns);

#endif

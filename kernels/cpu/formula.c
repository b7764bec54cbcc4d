/* Evaluates expressions block by block. */
#include "kernels/cpu/formula.h"

#include "runtime/base/sanitizer.h"

#include <string.h>

static int64_t size_of(const td_term *term) {
    return (int64_t)td_dtype_size(term->dtype);
}

static bool is_scalar(const td_plane *plane) {
    return plane->data && plane->column_stride == 0 && plane->rows.rank == 1 &&
           td_plane_step(plane) == 0 && plane->rows.shape[0] > 0;
}

static double cost_of(const td_term *term) {
    if (term->kind != TD_TERM_APPLY)
        return term->kind == TD_TERM_CONSTANT ? 0 : 0.04 * (double)size_of(term);
    int operation = term->operation;
    bool slow = (operation >= TD_SQRT && operation <= TD_SIGMOID) ||
                (operation >= TD_FLOOR_DIVIDE && operation <= TD_POW) || operation == TD_THREEFRY;
    return (slow ? 1 : 0.05) * (term->dtype == TD_FLOAT32 ? 1 : 4);
}

void td_formula_compile(td_formula *formula, const td_isa *isa, const td_cpu_call *call) {
    int count = formula->expression.count = call->expression->count;
    td_term *terms = formula->expression.terms;
    memcpy(terms, call->expression->terms, (size_t)count * sizeof *terms);
    formula->isa = isa;
    formula->output = td_plane_of(&call->output);
    formula->cost = 0.1;
    uint64_t live = UINT64_C(1) << (count - 1);
    for (int i = count - 1; i >= 0; i--) {
        td_term *term = &terms[i];
        if (!(live >> i & 1))
            continue;
        for (int j = 0; j < td_term_arity(term); j++)
            live |= UINT64_C(1) << term->arguments[j];
        if (term->kind == TD_TERM_INPUT) {
            td_plane *input = &formula->inputs[term->arguments[0]];
            *input = td_plane_of(&call->inputs[term->arguments[0]]);
            if (is_scalar(input)) {
                *term = (td_term){TD_TERM_CONSTANT, .dtype = term->dtype};
                memcpy(&term->constant, td_plane_at(input, 0, 0), (size_t)input->size);
            }
        }
        formula->cost += cost_of(term);
    }
    td_formula_link(formula);
    formula->spare = 0;
    for (int i = 0; i < count; i++) {
        formula->offsets[i] = formula->spare;
        /* The extra line keeps blocks from sharing cache sets. */
        if ((formula->passes >> i & 1 && terms[i].kind != TD_TERM_RESULT) ||
            (formula->cast && i == count - 1))
            formula->spare += TD_BLOCK * (int)size_of(&terms[i]) + 64;
    }
}

void td_evaluator_start(td_evaluator *evaluator, const td_formula *formula, char *scratch) {
    evaluator->formula = formula;
    evaluator->scratch = scratch;
    memset(evaluator->held, 0, (size_t)formula->expression.count * sizeof(td_block));
}

TD_INLINE const void *fetch(const td_isa *isa, const td_plane *plane, td_block block,
                            td_block *held, void *buffer) {
    const void *dense = td_plane_dense(plane, block);
    if (dense)
        return dense;
    int64_t run, offset = td_plane_locate(plane, block.row, &run);
    offset += block.column * plane->column_stride;
    if (run >= block.rows && held->row == offset && held->columns == block.columns &&
        held->rows >= block.rows)
        return buffer;
    if (run >= block.rows && plane->data)
        td_cpu_copy(isa, plane->size, buffer, block.columns, 1, plane->data + offset * plane->size,
                    td_plane_step(plane), plane->column_stride, block.rows, block.columns);
    else
        td_plane_load(isa, plane, block, buffer, block.columns);
    *held = (td_block){offset, TD_MIN(run, block.rows), 0, block.columns};
    return buffer;
}

TD_INLINE void put(const td_isa *isa, const td_plane *plane, td_block block, const void *values) {
    int64_t run, offset = td_plane_locate(plane, block.row, &run);
    offset += block.column * plane->column_stride;
    if (run >= block.rows)
        td_cpu_copy(isa, plane->size, plane->data + offset * plane->size, td_plane_step(plane),
                    plane->column_stride, values, block.columns, 1, block.rows, block.columns);
    else
        td_plane_store(isa, plane, block, values);
}

/* NOLINTBEGIN(bugprone-macro-parentheses) */
#define CHOOSE(type)                                                                               \
    for (int64_t i = 0; i < count; i++) {                                                          \
        type x = ((const type *)yes)[i], y = ((const type *)no)[i];                                \
        ((type *)out)[i] = condition[i] ? x : y;                                                   \
    }                                                                                              \
    break
/* NOLINTEND(bugprone-macro-parentheses) */

static void choose(void *out, const uint8_t *condition, const void *yes, const void *no,
                   int64_t count, int64_t size) {
    typedef struct pair {
        uint64_t halves[2];
    } pair;
    switch (size) {
    case 1: CHOOSE(uint8_t);
    case 2: CHOOSE(uint16_t);
    case 4: CHOOSE(uint32_t);
    case 8: CHOOSE(uint64_t);
    default: CHOOSE(pair);
    }
}

static const void *compute(const td_formula *formula, const td_term *term,
                           const void *const *values, void *out, int64_t count) {
    const uint8_t *arguments = term->arguments;
    const void *first = values[arguments[0]];
    td_dtype operand = formula->expression.terms[arguments[0]].dtype;
    switch (term->kind) {
    case TD_TERM_APPLY:
        td_cpu_apply(formula->isa, term->operation, operand, out, first,
                     td_term_arity(term) == 2 ? values[arguments[1]] : NULL, count);
        return out;
    case TD_TERM_WHERE:
        choose(out, first, values[arguments[1]], values[arguments[2]], count, size_of(term));
        return out;
    case TD_TERM_CAST:
        td_cpu_cast_block(formula->isa, term->dtype, out, operand, first, count);
        return out;
    default: return first;
    }
}

/* Inlined so that the block stays in registers. To copy it as an argument, the processor would
 * wait for every earlier store, and those of the last block's output are slow. */
TD_INLINE const void *evaluate(td_evaluator *evaluator, td_block block, const void *result,
                               void *target) {
    const td_formula *formula = evaluator->formula;
    const void *values[TD_MAX_TERMS], *value = NULL;
    int64_t count = block.rows * block.columns;
    for (uint64_t left = formula->passes; left; left &= left - 1) {
        int i = __builtin_ctzll(left);
        const td_term *term = &formula->expression.terms[i];
        td_block *held = &evaluator->held[i];
        char *buffer = evaluator->scratch + formula->offsets[i];
        bool direct = target && i == formula->expression.count - 1;
        if (term->kind == TD_TERM_RESULT) {
            value = result;
        } else if (term->kind == TD_TERM_INPUT) {
            const td_plane *input = &formula->inputs[term->arguments[0]];
            value = direct ? td_plane_fetch(formula->isa, input, block, target)
                           : fetch(formula->isa, input, block, held, buffer);
        } else if (term->kind == TD_TERM_CONSTANT) {
            if (held->columns < count)
                td_cpu_copy(formula->isa, size_of(term), buffer, 0, 1,
                            (const char *)&term->constant, 0, 0, 1, held->columns = count);
            value = buffer;
        } else {
            value = compute(formula, term, values, direct ? target : buffer, count);
        }
        values[i] = value;
    }
    if (formula->chain.count == 0)
        return value;
    const float *sources[TD_MAX_TERMS];
    for (int i = 0; i < formula->chain.source_count; i++)
        sources[i] = values[formula->sources[i]]; /* NOLINT(clang-analyzer-core.*) */
    float *out = target && !formula->cast ? target : evaluator->scratch + formula->spare;
    formula->isa->chain(&formula->chain, sources, out, count);
    if (!formula->cast)
        return out;
    int last = formula->expression.count - 1;
    target = target ? target : evaluator->scratch + formula->offsets[last];
    td_cpu_cast_block(formula->isa, formula->expression.terms[last].dtype, target, TD_FLOAT32, out,
                      count);
    return target;
}

const void *td_evaluate(td_evaluator *evaluator, td_block block, const void *result, void *target) {
    return evaluate(evaluator, block, result, target);
}

int64_t td_block_rows(int64_t columns) {
    /* Chains are quickest on multiples of 128 elements. */
    int rows = TD_BLOCK / (int)columns, unit = 128 >> TD_MIN(__builtin_ctzll(columns), 7);
    return rows < unit ? rows : rows & -unit;
}

void td_evaluate_out(td_evaluator *evaluator, const td_block *block, const void *result,
                     int64_t size) {
    const td_formula *formula = evaluator->formula;
    int64_t columns = TD_MIN(block->columns, TD_BLOCK), rows = td_block_rows(columns);
    for (int64_t r = 0; r < block->rows; r += rows) {
        for (int64_t c = 0; c < block->columns; c += columns) {
            td_block part = {block->row + r, TD_MIN(rows, block->rows - r), block->column + c,
                             TD_MIN(columns, block->columns - c)};
            void *target = td_plane_dense(&formula->output, part);
            const char *own =
                result ? (const char *)result + (r * block->columns + c) * size : NULL;
            const void *values = evaluate(evaluator, part, own, target);
            if (values != target)
                put(formula->isa, &formula->output, part, values);
        }
    }
}

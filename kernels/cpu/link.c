/* Compiles the float32 arithmetic at the end of an expression to a chain. */
#include "kernels/cpu/formula.h"

#include <math.h>

#define BIT(term) (UINT64_C(1) << (term))

typedef struct linker {
    td_formula *formula;
    const td_term *terms;
    uint64_t chained;
    bool exact;               /* the term being linked takes no short cuts */
    int held;                 /* the term in the accumulator, or -1 */
    int uses[TD_MAX_TERMS];   /* by chained terms that are still to come */
    int arrays[TD_MAX_TERMS]; /* where a term's values are, or -1 */
} linker;

/* NaN does not count, so that the links for maximum and minimum need not look for it. */
static bool is_number(const td_term *term) {
    return term->kind == TD_TERM_CONSTANT && !isnan(term->constant.f32);
}

/* The end of a trip from float32 to bytes and back, as between the layers of a quantised model. */
static bool is_round_trip(const td_term *terms, const td_term *term) {
    if (term->kind != TD_TERM_CAST || term->dtype != TD_FLOAT32)
        return false;
    const td_term *narrow = &terms[term->arguments[0]];
    return narrow->kind == TD_TERM_CAST &&
           (narrow->dtype == TD_INT8 || narrow->dtype == TD_UINT8) &&
           terms[narrow->arguments[0]].dtype == TD_FLOAT32;
}

/* What a chained term reads. */
static int operand_of(const td_term *terms, const td_term *term, int which) {
    return (term->kind == TD_TERM_CAST ? &terms[term->arguments[0]] : term)->arguments[which];
}

static bool can_chain(const td_term *terms, const td_term *term, bool exact) {
    if (is_round_trip(terms, term))
        return true;
    if (term->kind != TD_TERM_APPLY || terms[term->arguments[0]].dtype != TD_FLOAT32)
        return false;
    const td_term *exponent = &terms[term->operation == TD_POW ? term->arguments[1] : 0];
    switch (term->operation) {
    case TD_POW:
        return !exact && is_number(exponent) &&
               (exponent->constant.f32 == 2 || exponent->constant.f32 == 3 ||
                exponent->constant.f32 == -1);
    case TD_NEGATIVE:
    case TD_ABS:
    case TD_ROUND:
    case TD_SQRT:
    case TD_EXP:
    case TD_LOG:
    case TD_TANH:
    case TD_ERF:
    case TD_SIGMOID:
    case TD_ADD:
    case TD_SUBTRACT:
    case TD_MULTIPLY:
    case TD_DIVIDE:
    case TD_MAXIMUM:
    case TD_MINIMUM: return true;
    default: return false;
    }
}

/* Makes `last` do the work of `next` too, if there is a link for that. */
static bool merge(td_link *last, td_link next, bool exact) {
    bool array = !exact && next.code == TD_LINK_ADD,
         constant = !exact && next.code == TD_LINK_ADD_C;
    if (last->code == TD_LINK_MULTIPLY && (array || constant))
        last->code = array ? TD_LINK_AFFINE : TD_LINK_AFFINE_D;
    else if (last->code == TD_LINK_MULTIPLY_C && (array || constant))
        last->code = array ? TD_LINK_AFFINE_C : TD_LINK_AFFINE_CD;
    else if (last->code == TD_LINK_AT_LEAST && next.code == TD_LINK_AT_MOST)
        last->code = TD_LINK_CLAMP;
    else
        return false;
    last->b = next.a;
    last->d = next.c;
    return true;
}

static void append(linker *state, td_link link) {
    td_chain *chain = &state->formula->chain;
    if (!chain->count || !merge(&chain->links[chain->count - 1], link, state->exact))
        chain->links[chain->count++] = link;
}

/* x * clamp(x + c) is the core of several activations. As one link, it need not save x. */
static void merge_gate(linker *state, int factor) {
    td_chain *chain = &state->formula->chain;
    if (chain->count < 4 || state->uses[factor] > 0)
        return;
    td_link *links = &chain->links[chain->count - 4];
    if (links[0].code == TD_LINK_SAVE && links[1].code == TD_LINK_ADD_C &&
        links[2].code == TD_LINK_CLAMP && links[3].code == TD_LINK_MULTIPLY &&
        links[3].a == links[0].a) {
        links[0] = (td_link){TD_LINK_GATE, .c = links[1].c, .d = links[2].c, .e = links[2].d};
        chain->count -= 3;
    }
}

static void save(linker *state) {
    if (state->arrays[state->held] >= 0)
        return;
    state->arrays[state->held] = state->formula->chain.array_count++;
    append(state, (td_link){TD_LINK_SAVE, (uint8_t)state->arrays[state->held]});
}

static void hold(linker *state, int term) {
    if (state->held == term)
        return;
    if (is_number(&state->terms[term]))
        append(state, (td_link){TD_LINK_FILL, .c = state->terms[term].constant.f32});
    else
        append(state, (td_link){TD_LINK_LOAD, (uint8_t)state->arrays[term]});
}

/* The accumulator is the left operand, or with `reversed` the right one. */
static void link_constant(linker *state, td_elementwise operation, float c, bool reversed) {
    td_link link = {TD_LINK_ADD_C, .c = c};
    if (operation == TD_SUBTRACT) {
        link = reversed ? (td_link){TD_LINK_AFFINE_CD, .c = -1, .d = c}
                        : (td_link){TD_LINK_ADD_C, .c = -c};
    } else if (operation == TD_DIVIDE) {
        link.code = reversed ? TD_LINK_DIVIDE_INTO_C : TD_LINK_DIVIDE_C;
        if (!reversed && !state->exact && isnormal(c) && isnormal(1 / c))
            link = (td_link){TD_LINK_MULTIPLY_C, .c = 1 / c};
    } else if (operation == TD_POW) {
        link = (td_link){c == 2   ? TD_LINK_SQUARE
                         : c == 3 ? TD_LINK_CUBE
                                  : TD_LINK_DIVIDE_INTO_C,
                         .c = 1};
    } else if (operation != TD_ADD) {
        link.code = operation == TD_MULTIPLY  ? TD_LINK_MULTIPLY_C
                    : operation == TD_MAXIMUM ? TD_LINK_AT_LEAST
                                              : TD_LINK_AT_MOST;
    }
    append(state, link);
}

static td_link_code code_for_array(td_elementwise operation, bool reversed) {
    switch (operation) {
    case TD_ADD: return TD_LINK_ADD;
    case TD_SUBTRACT: return reversed ? TD_LINK_SUBTRACT_FROM : TD_LINK_SUBTRACT;
    case TD_MULTIPLY: return TD_LINK_MULTIPLY;
    case TD_DIVIDE: return reversed ? TD_LINK_DIVIDE_INTO : TD_LINK_DIVIDE;
    case TD_MAXIMUM: return TD_LINK_MAXIMUM;
    default: return TD_LINK_MINIMUM;
    }
}

static void link_term(linker *state, const td_term *term) {
    bool binary = td_term_arity(term) == 2;
    int left = operand_of(state->terms, term, 0), right = binary ? term->arguments[1] : left;
    state->uses[left]--;
    state->uses[right] -= binary;
    bool square = binary && left == right && term->operation == TD_MULTIPLY;
    if (state->held >= 0 && (state->uses[state->held] > 0 || (binary && left == right && !square)))
        save(state);
    bool reversed = left != state->held && !is_number(&state->terms[right]) &&
                    (right == state->held || is_number(&state->terms[left]));
    int other = reversed ? left : right;
    hold(state, reversed ? right : left);
    if (term->kind == TD_TERM_CAST) {
        float lowest = state->terms[term->arguments[0]].dtype == TD_INT8 ? INT8_MIN : 0;
        append(state, (td_link){TD_LINK_TRUNCATE, .c = lowest, .d = lowest + UINT8_MAX});
    } else if (term->operation == TD_ROUND) {
        append(state, (td_link){TD_LINK_ROUND});
    } else if (!binary) {
        append(state, (td_link){TD_LINK_CALL, .e = term->operation});
    } else if (square) {
        append(state, (td_link){TD_LINK_SQUARE});
    } else if (is_number(&state->terms[other])) {
        link_constant(state, term->operation, state->terms[other].constant.f32, reversed);
    } else {
        append(state,
               (td_link){code_for_array(term->operation, reversed), (uint8_t)state->arrays[other]});
        merge_gate(state, other);
    }
}

void td_formula_link(td_formula *formula) {
    int count = formula->expression.count;
    const td_term *terms = formula->expression.terms;
    linker state = {formula, terms, .held = -1};
    td_chain *chain = &formula->chain;
    chain->count = chain->source_count = 0;
    /* A last cast reads the chain's result. Whatever else a pass reads must be a pass too. */
    const td_term *last = &terms[count - 1];
    formula->cast = last->kind == TD_TERM_CAST && !is_round_trip(terms, last) &&
                    can_chain(terms, &terms[last->arguments[0]], true);
    int end = formula->cast ? last->arguments[0] : count - 1;
    /* Casts and `round` would magnify the rounding of a fused link, so they never follow one. */
    uint64_t passes = 0, exact = formula->cast ? BIT(end) : 0;
    for (int i = end; i >= 0; i--) {
        const td_term *term = &terms[i];
        state.arrays[i] = -1;
        if (i < end && !(passes & BIT(i)) && !state.uses[i])
            continue;
        if (!(passes & BIT(i)) && can_chain(terms, term, exact & BIT(i)))
            state.chained |= BIT(i);
        else if (!is_number(term) || !state.uses[i])
            passes |= BIT(i);
        bool rounds = term->kind == TD_TERM_CAST || term->operation == TD_ROUND;
        for (int j = 0; j < td_term_arity(term); j++) {
            if (state.chained & BIT(i)) {
                state.uses[operand_of(terms, term, j)]++;
                exact |= rounds || exact & BIT(i) ? BIT(operand_of(terms, term, j)) : 0;
            } else {
                passes |= BIT(term->arguments[j]);
            }
        }
        if (state.uses[i] && passes & BIT(i) && !is_number(term)) {
            formula->sources[chain->source_count] = (uint8_t)i;
            state.arrays[i] = chain->source_count++;
        }
    }
    formula->passes = passes;
    chain->array_count = chain->source_count;
    for (int i = 0; i < count; i++) {
        if (state.chained & BIT(i)) {
            state.exact = exact & BIT(i) || state.chained == BIT(i);
            link_term(&state, &terms[i]);
            state.held = i;
        }
    }
}

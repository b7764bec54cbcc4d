/* Facts about commands. */
#include "kernels/primitive/command.h"

const char *td_primitive_name(td_primitive primitive) {
    static const char *const names[TD_PRIMITIVE_COUNT] = {
        [TD_MAP] = "map",         [TD_REDUCE] = "reduce",       [TD_SCAN] = "scan",
        [TD_GATHER] = "gather",   [TD_SCATTER] = "scatter",     [TD_ARGSORT] = "argsort",
        [TD_MATMUL] = "matmul",   [TD_CONVOLVE] = "conv",       [TD_POOL] = "pool",
        [TD_SOFTMAX] = "softmax", [TD_NORMALIZE] = "normalize", [TD_ATTENTION] = "attention",
    };
    return names[primitive];
}

int td_term_arity(const td_term *term) {
    switch (term->kind) {
    case TD_TERM_APPLY: return td_elementwise_describe(term->operation)->arity;
    case TD_TERM_WHERE: return 3;
    case TD_TERM_CAST:
    case TD_TERM_BITCAST: return 1;
    default: return 0;
    }
}

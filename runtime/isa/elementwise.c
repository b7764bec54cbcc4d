/* Names and types of elementwise operations and reductions. */
#include "runtime/isa/elementwise.h"

static const td_elementwise_info operations[TD_ELEMENTWISE_END] = {
#define ELEMENTWISE(constant, number, ...) [constant] = {__VA_ARGS__, false},
#define COMPOSED(constant, number, ...) [constant] = {__VA_ARGS__, true},
#include "runtime/isa/elementwise.def"
#undef COMPOSED
#undef ELEMENTWISE
};

const td_elementwise_info *td_elementwise_describe(uint64_t number) {
    return number < TD_ELEMENTWISE_END && operations[number].name ? &operations[number] : NULL;
}

td_dtype td_elementwise_result(td_elementwise operation, td_dtype operand) {
    switch (operations[operation].gives) {
    case TD_GIVES_BOOL: return TD_BOOL;
    case TD_GIVES_COMPLEX: return operand == TD_FLOAT64 ? TD_COMPLEX128 : TD_COMPLEX64;
    case TD_GIVES_REAL:
        return operand == TD_COMPLEX64    ? TD_FLOAT32
               : operand == TD_COMPLEX128 ? TD_FLOAT64
                                          : operand;
    default: return operand;
    }
}

const char *td_reduction_name(uint64_t number) {
    static const char *const names[TD_REDUCTION_COUNT] = {
        [TD_SUM] = "sum",       [TD_PROD] = "prod",     [TD_LARGEST] = "max", [TD_SMALLEST] = "min",
        [TD_ARGMAX] = "argmax", [TD_ARGMIN] = "argmin", [TD_MEAN] = "mean",   [TD_ANY] = "any",
        [TD_ALL] = "all",       [TD_LAST] = "last",
    };
    return number < TD_REDUCTION_COUNT ? names[number] : NULL;
}

/* The elementwise operations and reductions that tensor opcodes name. */
#ifndef TD_ISA_ELEMENTWISE_H
#define TD_ISA_ELEMENTWISE_H

#include "runtime/base/dtype.h"

typedef enum td_elementwise {
#define ELEMENTWISE(constant, number, ...) constant = (number),
#define COMPOSED ELEMENTWISE
#include "runtime/isa/elementwise.def"
#undef COMPOSED
#undef ELEMENTWISE
    TD_ELEMENTWISE_END = 0x80
} td_elementwise;

/* The result's type, given the type computed in. TD_GIVES_REAL changes only complex types. */
typedef enum td_gives { TD_GIVES_SAME, TD_GIVES_BOOL, TD_GIVES_REAL, TD_GIVES_COMPLEX } td_gives;

typedef struct td_elementwise_info {
    const char *name;
    int arity;
    unsigned classes;
    td_gives gives;
    const char *meaning;
    bool composed;
} td_elementwise_info;

/* NULL if no operation has this number. */
const td_elementwise_info *td_elementwise_describe(uint64_t number);

td_dtype td_elementwise_result(td_elementwise operation, td_dtype operand);

/* How several values become one. The numbers are stored in modules. */
typedef enum td_reduction {
    TD_SUM,
    TD_PROD,
    TD_LARGEST,
    TD_SMALLEST,
    TD_ARGMAX,
    TD_ARGMIN,
    TD_MEAN,
    TD_ANY,
    TD_ALL,
    TD_LAST, /* the later value replaces the earlier */
    TD_REDUCTION_COUNT
} td_reduction;

/* NULL if no reduction has this number. */
const char *td_reduction_name(uint64_t number);

#endif

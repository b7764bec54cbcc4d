/* What the files of typing rules share. */
#ifndef TD_MODULE_CHECKER_H
#define TD_MODULE_CHECKER_H

#include "runtime/module/verifier.h"

/* One instruction being checked. */
typedef struct checker {
    td_verifier *verifier;
    uint32_t index;
    const td_instruction *instruction;
} checker;

/* Records that the operand should have the type `exact`, or else what `wanted` describes. */
void td_operand_mismatch(const checker *c, uint32_t operand, const char *wanted,
                         const td_type *exact);

static inline const td_type *type_of(const checker *c, uint32_t operand) {
    return td_operand_type(c->verifier->module, c->verifier->function,
                           &c->instruction->operands[operand]);
}

static inline void expect(const checker *c, uint32_t operand, const td_type *type) {
    if (type_of(c, operand) != type)
        td_operand_mismatch(c, operand, NULL, type);
}

static inline bool require(const checker *c, uint32_t operand, bool fits, const char *wanted) {
    if (!fits)
        td_operand_mismatch(c, operand, wanted, NULL);
    return fits;
}

/* The operand's type if it is of this kind. If not, records that and gives NULL. */
static inline const td_type *of_kind(const checker *c, uint32_t operand, td_kind kind,
                                     const char *wanted) {
    const td_type *type = type_of(c, operand);
    return require(c, operand, type->kind == kind, wanted) ? type : NULL;
}

/* Sets the instruction's `callee`, making an instance if need be. False if there is none to check
 * it against: after a defect, or in a generic function, which leaves that to its instances. */
bool td_resolve_callee(const checker *c);

/* The rules for calls, and for instructions on objects. The first passes on to the others. */
void td_check_objects(const checker *c);
bool td_check_generics(const checker *c);
bool td_check_references(const checker *c);

/* The rules for tasks, nurseries and channels. */
void td_check_concurrent(const checker *c);

/* The operands after the function's are its arguments, but for the first `skipped` ones. */
bool td_check_arguments(const checker *c, uint32_t function, uint32_t skipped);

/* Those for the families of runtime/vm/families.h. The first passes SIMD on to the second. */
void td_check_families(const checker *c);
void td_check_vectors(const checker *c);

#endif

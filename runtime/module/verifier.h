/* The passes that take a module from stored code to proven code, and their list of defects. */
#ifndef TD_MODULE_VERIFIER_H
#define TD_MODULE_VERIFIER_H

#include "runtime/module/kernel.h"

#define TD_NO_INSTRUCTION UINT32_MAX

typedef struct td_verifier {
    td_module *module;
    td_function *function; /* the one being checked */
    size_t defect_count, listed_count;
    td_text defects;
    int64_t steps_left; /* for the flow analysis of the whole module */
    td_table generics;  /* instances, implementations and methods, by what chooses them */
    td_status status;   /* of making instances; a failure is in *error */
    td_error *error;
} td_verifier;

/* Records a defect of the current function. Each pass goes on after one, and fails only when it
 * cannot: for want of memory, or past a limit. */
TD_PRINTF(3, 4)
void td_defect(td_verifier *verifier, uint32_t instruction, const char *format, ...);

/* True once further defects are counted but not listed. */
bool td_defects_full(const td_verifier *verifier);

/* Fills in the instructions and their lines. A reference to something that is not there is a
 * defect and leaves its operand TD_ROLE_INVALID. *whole is false if the flow cannot be known. */
TD_MUST_USE td_status td_function_decode(td_verifier *verifier, bool *whole, td_error *error);

/* Makes room for instances, and checks and indexes the implementations of protocols. */
TD_MUST_USE td_status td_generics_prepare(td_verifier *verifier, td_error *error);

/* Checks the types of one instruction's operands. */
void td_instruction_check(td_verifier *verifier, uint32_t index);

/* Fills in the blocks and where values die, and finds reads of registers not yet written. */
TD_MUST_USE td_status td_function_analyse(td_verifier *verifier, td_error *error);

/* Checks that the function has only the types, instructions and callees that its kind allows. */
TD_MUST_USE td_status td_function_check_kind(td_verifier *verifier, td_error *error);

/* For a module with no other defect: gives each kernel and device function its td_kernel_facts,
 * and checks what rests on them. It runs the next two. */
TD_MUST_USE td_status td_kernels_analyse(td_verifier *verifier, td_error *error);

/* Fills in the current function's order and blocks, and refuses irreducible control flow. */
TD_MUST_USE td_status td_kernel_find_loops(td_verifier *verifier, td_kernel_facts *kernel,
                                           td_error *error);

/* Refuses each kernel with a barrier that only some of a group's items might reach. */
TD_MUST_USE td_status td_kernels_check_barriers(td_verifier *verifier, td_error *error);

/* Runs those passes over every function. A TD_VERIFY_ERROR numbers the defects. */
TD_MUST_USE td_status td_module_verify(td_module *module, td_error *error);

#endif

/* Choosing the steps for instructions on objects. */
#ifndef TD_VM_SELECTION_H
#define TD_VM_SELECTION_H

#include "runtime/vm/routine.h"

/* Also true of the instructions on lists and tuples when they are given other objects. */
bool td_is_object_instruction(const td_function *function, const td_instruction *instruction);

/* `step` comes with the instruction and its first three registers. False if there is no room. */
bool td_select_object_step(td_arena *arena, const td_function *function,
                           const td_instruction *instruction, td_step *step);

#endif

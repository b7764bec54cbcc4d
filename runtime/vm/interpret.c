/* The interpreter's loop. Each handler covers its step's common case and leaves the rest to
 * td_execute_general, so that the loop stays small. */

/* Each handler must keep its own dispatch, for the branch predictor. */
#ifndef __clang__
#pragma GCC optimize("no-gcse", "no-crossjumping")
#endif

#include "runtime/vm/array.h"
#include "runtime/vm/objects.h"
#include "runtime/vm/reference.h"
#include "runtime/vm/scalar.h"

#include <math.h>

#define A registers[step->a]
#define B registers[step->b]
#define C registers[step->c]
#define K step->k
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)

// NOLINTBEGIN(bugprone-macro-parentheses)
#define DISPATCH goto *handlers[step->kind]
#define NEXT goto *handlers[(++step)->kind]
// NOLINTEND(bugprone-macro-parentheses)

/* Every loop and every recursion passes through here. */
#define PAY_AND_GO(units, destination)                                                             \
    do {                                                                                           \
        fuel -= (units);                                                                           \
        step = (destination);                                                                      \
        if (UNLIKELY(fuel < 0))                                                                    \
            goto stop;                                                                             \
        DISPATCH;                                                                                  \
    } while (0)

#define JUMP_IF(condition)                                                                         \
    do {                                                                                           \
        if (condition)                                                                             \
            PAY_AND_GO(step->cost, (const td_step *)((const char *)step + step->to));              \
        NEXT;                                                                                      \
    } while (0)

#define CHECKED(operation, left, right)                                                            \
    do {                                                                                           \
        if (UNLIKELY(__builtin_##operation##_overflow(left, right, &number)))                      \
            goto overflow;                                                                         \
        A.i = number;                                                                              \
    } while (0)

#define UNLESS(condition, label)                                                                   \
    do {                                                                                           \
        if (UNLIKELY(!(condition)))                                                                \
            goto label; /* NOLINT(bugprone-macro-parentheses) */                                   \
    } while (0)

/* Goes back to the step that made the call, and gives it `value`. */
#define POP_FRAME                                                                                  \
    (fuel -= step->cost, step = td_frame_of(registers)->call, fuel += step->cost,                  \
     registers -= step->b, call->depth--, A = value)

/* Moves `element` to `index` along an axis of the array in b. */
#define ALONG(axis, index)                                                                         \
    do {                                                                                           \
        UNLESS((uint64_t)(index) < (uint64_t)B.array->axes[axis].size, other_index);               \
        element += (index)*B.array->axes[axis].stride;                                             \
    } while (0)

#define FIND_ELEMENT(rank)                                                                         \
    do {                                                                                           \
        element = 0;                                                                               \
        ALONG(0, C.i);                                                                             \
        if ((rank) > 1)                                                                            \
            ALONG(1, registers[step->indices[0]].i);                                               \
        if ((rank) > 2)                                                                            \
            ALONG(2, registers[step->indices[1]].i);                                               \
    } while (0)

#define GET_ITEM                                                                                   \
    do {                                                                                           \
        UNLESS((uint64_t)C.i < B.list->count, do_GENERAL);                                         \
        A = B.list->items[C.i];                                                                    \
    } while (0)

/* Puts a new reference to an object in `place`. */
#define SHARE(place, source)                                                                       \
    do {                                                                                           \
        value = (source);                                                                          \
        td_object_retain(value.object);                                                            \
        old = (place).object;                                                                      \
        (place) = value;                                                                           \
        td_object_release(old);                                                                    \
    } while (0)

#define IS_CASE (B.cell->type->tag == step->instruction->operands[2].value)

/* The keys are ints or strs. */
#define LOOK_UP(map, key) (entry = td_map_find_simple(map, key), fuel -= td_key_units(map, key))

#define IS_EXACT_FLOAT(integer) ((uint64_t)(integer) + (UINT64_C(1) << 53) <= UINT64_C(1) << 54)

#define SAVE (call->step = step, call->registers = registers, call->fuel = fuel)

#define GROW                                                                                       \
    do {                                                                                           \
        SAVE;                                                                                      \
        TD_TRY(td_call_make_room(call, routine, error));                                           \
        registers = call->registers;                                                               \
    } while (0)

#define MAKE_ROOM                                                                                  \
    do {                                                                                           \
        if (UNLIKELY(call->depth > call->options.max_depth ||                                      \
                     call->stack_end - &B < routine->register_count + TD_STACK_SLACK))             \
            GROW;                                                                                  \
    } while (0)

/* Starts `routine`, whose arguments are in place from b on. */
#define ENTER                                                                                      \
    do {                                                                                           \
        registers += step->b;                                                                      \
        call->depth++;                                                                             \
        *td_frame_of(registers) = (td_frame){step, routine};                                       \
        for (uint32_t i = routine->object_parameter_count; UNLIKELY(i < routine->object_count);    \
             i++)                                                                                  \
            registers[routine->objects[i]].object = NULL;                                          \
        PAY_AND_GO(step->cost, routine->steps);                                                    \
    } while (0)

td_status td_interpret(td_call *call, td_error *error) {
    static const void *const handlers[] = {
#define STEP(name) &&do_##name,
#define SAME STEP
#include "runtime/vm/steps.def"
#undef SAME
#undef STEP
    };
    const td_step *step = call->step;
    td_value *registers = call->registers;
    int64_t fuel = call->fuel, number, element;
    const td_routine *routine;
    td_value value;
    td_value *entry;
    td_object *old;
    DISPATCH;

    // clang-format off
do_MOV:     A = B; NEXT;
do_LOAD:    A = K; NEXT;
do_CVT_IF:  A.f = (double)B.i; NEXT;
do_CVT_FI:  UNLESS(fabs(B.f) < 0x1p63, do_GENERAL); A.i = (int64_t)B.f; NEXT;

do_ADD_I:   CHECKED(add, B.i, C.i); NEXT;
do_ADD_I_K: CHECKED(add, B.i, K.i); NEXT;
do_SUB_I:   CHECKED(sub, B.i, C.i); NEXT;
do_MUL_I:   CHECKED(mul, B.i, C.i); NEXT;
do_MUL_I_K: CHECKED(mul, B.i, K.i); NEXT;
do_NEG_I:   CHECKED(sub, (int64_t)0, B.i); NEXT;
do_DIV_I:   UNLESS(C.i > 0, do_GENERAL); A.i = B.i / C.i - (B.i % C.i < 0); NEXT;
do_DIV_I_K: A.i = B.i / K.i - (B.i % K.i < 0); NEXT;
do_MOD_I:   UNLESS(C.i > 0, do_GENERAL); number = B.i % C.i; A.i = number + (number >> 63 & C.i); NEXT;
do_MOD_I_K: number = B.i % K.i; A.i = number + (number >> 63 & K.i); NEXT;
do_ABS_I:   UNLESS(B.i != INT64_MIN, overflow); A.i = B.i < 0 ? -B.i : B.i; NEXT;
do_RATIO_I: UNLESS(C.i && IS_EXACT_FLOAT(B.i) && IS_EXACT_FLOAT(C.i), do_GENERAL); A.f = (double)B.i / (double)C.i; NEXT;
do_MIN_I:   A.i = TD_MIN(B.i, C.i); NEXT;
do_MAX_I:   A.i = TD_MAX(B.i, C.i); NEXT;

do_ADD_F:   A.f = B.f + C.f; NEXT;
do_ADD_F_K: A.f = B.f + K.f; NEXT;
do_SUB_F:   A.f = B.f - C.f; NEXT;
do_SUB_F_K: A.f = B.f - K.f; NEXT;
do_MUL_F:   A.f = B.f * C.f; NEXT;
do_MUL_F_K: A.f = B.f * K.f; NEXT;
do_DIV_F:   UNLESS(C.f != 0, zero_division); A.f = B.f / C.f; NEXT;
do_DIV_F_K: A.f = B.f / K.f; NEXT;
do_K_DIV_F: UNLESS(B.f != 0, zero_division); A.f = K.f / B.f; NEXT;
do_NEG_F:   A.f = -B.f; NEXT;
do_ABS_F:   A.f = fabs(B.f); NEXT;
do_MIN_F:   A.f = C.f < B.f ? C.f : B.f; NEXT;
do_MAX_F:   A.f = C.f > B.f ? C.f : B.f; NEXT;
do_SQRT:    UNLESS(B.f >= 0, do_GENERAL); A.f = sqrt(B.f); NEXT;

do_BAND:    A.i = B.i & C.i; NEXT;
do_BAND_K:  A.i = B.i & K.i; NEXT;
do_BOR:     A.i = B.i | C.i; NEXT;
do_BXOR:    A.i = B.i ^ C.i; NEXT;
do_BNOT:    A.i = ~B.i; NEXT;
do_NOT:     A.i = B.i ^ 1; NEXT;
do_SHL:     UNLESS((uint64_t)C.i < 63, do_GENERAL); CHECKED(mul, B.i, INT64_C(1) << C.i); NEXT;
do_SHR:     UNLESS((uint64_t)C.i < 64, do_GENERAL); A.i = B.i >> C.i; NEXT;
do_SHR_K:   A.i = B.i >> K.i; NEXT;

do_EQ_I:    A.i = B.i == C.i; NEXT;
do_NE_I:    A.i = B.i != C.i; NEXT;
do_LT_I:    A.i = B.i < C.i; NEXT;
do_LE_I:    A.i = B.i <= C.i; NEXT;
do_GT_I:    A.i = B.i > C.i; NEXT;
do_GE_I:    A.i = B.i >= C.i; NEXT;
do_EQ_F:    A.i = B.f == C.f; NEXT;
do_NE_F:    A.i = B.f != C.f; NEXT;
do_LT_F:    A.i = B.f < C.f; NEXT;
do_LE_F:    A.i = B.f <= C.f; NEXT;
do_GT_F:    A.i = B.f > C.f; NEXT;
do_GE_F:    A.i = B.f >= C.f; NEXT;

do_JMP:          JUMP_IF(true);
do_JMP_IF:       JUMP_IF(A.i);
do_JMP_NOT:      JUMP_IF(!A.i);
do_JMP_EQ:       JUMP_IF(A.i == B.i);
do_JMP_NE:       JUMP_IF(A.i != B.i);
do_JMP_LT:       JUMP_IF(A.i < B.i);
do_JMP_LE:       JUMP_IF(A.i <= B.i);
do_JMP_GT:       JUMP_IF(A.i > B.i);
do_JMP_GE:       JUMP_IF(A.i >= B.i);
do_JMP_EQ_K:     JUMP_IF(A.i == step->small);
do_JMP_NE_K:     JUMP_IF(A.i != step->small);
do_JMP_LT_K:     JUMP_IF(A.i < step->small);
do_JMP_LE_K:     JUMP_IF(A.i <= step->small);
do_JMP_GT_K:     JUMP_IF(A.i > step->small);
do_JMP_GE_K:     JUMP_IF(A.i >= step->small);
do_JMP_EQ_F:     JUMP_IF(A.f == B.f);
do_JMP_NE_F:     JUMP_IF(A.f != B.f);
do_JMP_LT_F:     JUMP_IF(A.f < B.f);
do_JMP_LE_F:     JUMP_IF(A.f <= B.f);
do_JMP_NOT_LT_F: JUMP_IF(!(A.f < B.f));
do_JMP_NOT_LE_F: JUMP_IF(!(A.f <= B.f));
do_INC_JMP_LT:   CHECKED(add, A.i, 1); JUMP_IF(number < B.i);
do_INC_JMP_LE:   CHECKED(add, A.i, 1); JUMP_IF(number <= B.i);

    /* These are for items that are not objects. */
do_GET_E:     GET_ITEM; NEXT;
do_SET_E:     UNLESS((uint64_t)B.i < A.list->count, do_GENERAL); A.list->items[B.i] = C; NEXT;
do_LIST_PUSH: UNLESS(A.list->count < A.list->capacity, do_GENERAL); A.list->items[A.list->count++] = B; NEXT;
do_LIST_POP:  UNLESS(B.list->count, do_GENERAL); A = B.list->items[--B.list->count]; NEXT;
do_GET_FIELD: A = B.list->items[step->c]; NEXT;
do_LEN:       A.i = (int64_t)B.list->count; NEXT;

    /* These go on into the next step without a dispatch. */
do_MUL_ADD_I: CHECKED(mul, B.i, C.i); step++; CHECKED(add, B.i, C.i); NEXT;
do_MUL_ADD_F: A.f = B.f * C.f; step++; A.f = B.f + C.f; NEXT;
do_MUL_SUB_F: A.f = B.f * C.f; step++; A.f = B.f - C.f; NEXT;
do_GET_GET:   GET_ITEM; step++; GET_ITEM; NEXT;

    /* An argument's place holds nothing to release. */
do_COPY_ARGUMENT: A = B; td_object_retain(A.object); NEXT;
do_MOVE_ARGUMENT: A = B; B.object = NULL; NEXT;
do_COPY_OBJECT:   old = A.object; A = B; td_object_retain(A.object); td_object_release(old); NEXT;
do_MOVE_OBJECT:   value = B; B.object = NULL; old = A.object; A = value; td_object_release(old); NEXT;
do_RELEASE:       old = A.object; A.object = NULL; td_object_release(old); NEXT;
do_ASSERT:        UNLESS(A.i, do_GENERAL); NEXT;

do_GET_MEMBER:        A = B.record->fields[step->c]; NEXT;
do_GET_MEMBER_OBJECT: SHARE(A, B.record->fields[step->c]); NEXT;
do_SET_MEMBER:        A.record->fields[step->b] = C; NEXT;
do_SET_MEMBER_OBJECT: SHARE(A.record->fields[step->b], C); NEXT;
do_TAG:               A.i = B.cell->type->tag; NEXT;
do_HAS_TAG:           A.i = B.cell->type->tag == step->c; NEXT;
do_GET_CASE:          UNLESS(IS_CASE, do_OBJECT); A = B.record->fields[step->c]; NEXT;
do_GET_CASE_OBJECT:   UNLESS(IS_CASE, do_OBJECT); SHARE(A, B.record->fields[step->c]); NEXT;
do_UNWRAP:            UNLESS(B.object, do_OBJECT); SHARE(A, B); NEXT;
do_SWITCH:            step += TD_MIN((uint64_t)A.i, (uint64_t)K.i); NEXT;

do_DEREF:        entry = td_reference_place(B.reference, TD_CAN_READ); UNLESS(entry, do_OBJECT); A = *entry; NEXT;
do_DEREF_OBJECT: entry = td_reference_place(B.reference, TD_CAN_READ); UNLESS(entry, do_OBJECT); SHARE(A, *entry); NEXT;
do_DEREF_MUT:    entry = td_reference_place(A.reference, TD_CAN_WRITE); UNLESS(entry, do_OBJECT); *entry = B; NEXT;

    /* A map's values are not objects here. */
do_HAS_KEY:   LOOK_UP(B.map, C); A.i = entry != NULL; PAY_AND_GO(0, step + 1);
do_FIND:      LOOK_UP(B.map, C); UNLESS(entry, do_OBJECT); A = entry[1]; PAY_AND_GO(0, step + 1);
do_FIND_OR:   LOOK_UP(B.map, C); A = entry ? entry[1] : registers[step->indices[0]]; PAY_AND_GO(0, step + 1);
do_OVERWRITE: LOOK_UP(A.map, B); UNLESS(entry, do_OBJECT); entry[1] = C; PAY_AND_GO(0, step + 1);

    /* The rest of these are for kernels. A float32 is held as a float64, and rounding an exact
     * operand's sum, product, quotient or root twice gives what rounding it once would. */
do_ADD_SINGLE:   A.f = (float)(B.f + C.f); NEXT;
do_ADD_SINGLE_K: A.f = (float)(B.f + K.f); NEXT;
do_SUB_SINGLE:   A.f = (float)(B.f - C.f); NEXT;
do_SUB_SINGLE_K: A.f = (float)(B.f - K.f); NEXT;
do_MUL_SINGLE:   A.f = (float)(B.f * C.f); NEXT;
do_MUL_SINGLE_K: A.f = (float)(B.f * K.f); NEXT;
do_DIV_SINGLE:   A.f = (float)(B.f / C.f); NEXT;
do_DIV_SINGLE_K: A.f = (float)(B.f / K.f); NEXT;
do_SQRT_SINGLE:  A.f = (float)sqrt(B.f); NEXT;
do_CVT_SINGLE:   A.f = (float)B.i; NEXT;
do_ROUND_SINGLE: A.f = (float)A.f; NEXT;
do_DIV_DOUBLE:   A.f = B.f / C.f; NEXT;
do_ID:           A.i = call->ids[step->b][step->c]; NEXT;
do_DIM:          A.i = B.array->axes[step->c].size; NEXT;

do_READ_1:  FIND_ELEMENT(1); A = td_element_read(B.array->dtype, B.array->data + element); NEXT;
do_READ_2:  FIND_ELEMENT(2); A = td_element_read(B.array->dtype, B.array->data + element); NEXT;
do_READ_3:  FIND_ELEMENT(3); A = td_element_read(B.array->dtype, B.array->data + element); NEXT;
do_WRITE_1: FIND_ELEMENT(1); td_element_write(B.array->dtype, B.array->data + element, A); NEXT;
do_WRITE_2: FIND_ELEMENT(2); td_element_write(B.array->dtype, B.array->data + element, A); NEXT;
do_WRITE_3: FIND_ELEMENT(3); td_element_write(B.array->dtype, B.array->data + element, A); NEXT;
    // clang-format on

other_index: /* Negative, or out of range. The step has no room to point to its instruction. */
    SAVE;
    routine = td_frame_of(registers)->routine;
    TD_TRY(td_execute_kernel(
        call, &routine->function->instructions[td_call_origin(call)->instruction], error));
    NEXT;

do_GET_OBJECT:
    UNLESS((uint64_t)C.i < B.list->count, do_GENERAL);
    old = A.object;
    A = B.list->items[C.i];
    td_object_retain(A.object);
    td_object_release(old);
    NEXT;

do_SET_OBJECT:
    UNLESS((uint64_t)B.i < A.list->count, do_GENERAL);
    old = A.list->items[B.i].object;
    A.list->items[B.i] = C;
    td_object_retain(C.object);
    td_object_release(old);
    NEXT;

do_BUILD:
    SAVE;
    old = A.object;
    TD_TRY(td_record_build(call->options.heap, step->blueprint, registers, &A, error));
    td_object_release(old);
    NEXT;

do_SPREAD: /* The fields of the tuple b become the arguments from a on. */
    for (size_t i = 0; i < B.list->count; i++)
        (&A)[i] = td_value_retain(B.cell->type->items[i], B.list->items[i]);
    NEXT;

do_CALL_CLOSURE: /* As CALL, but c is the closure, and `to` arguments are in place. */
    routine = C.closure->routine;
    for (uint32_t i = 0; i < C.closure->count; i++)
        (&B)[step->to + i] =
            td_value_retain(routine->function->registers[step->to + i], C.closure->captured[i]);
    fuel -= C.closure->count;
    MAKE_ROOM;
    ENTER;

do_CALL_METHOD: /* As CALL, for method `to` of the protocol's value in c. */
    routine = &call->module->routines[C.dynamic->implementation->methods[step->to]];
    B = td_value_retain(C.dynamic->implementation->type, C.dynamic->value);
    MAKE_ROOM;
    ENTER;

do_TAIL_CALL: /* The arguments start at b. */
    routine = &call->module->routines[step->to];
    if (UNLIKELY(call->stack_end - registers < routine->register_count + TD_STACK_SLACK))
        GROW;
    fuel -= td_frame_replace(registers, routine, &B);
    PAY_AND_GO(step->cost, routine->steps);

do_CALL: /* The callee's registers start at b. The first comes from c, and its result goes to a. */
    routine = &call->module->routines[step->to];
    MAKE_ROOM;
    B = C;
    ENTER;

do_LEAVE: /* Returns a from a function that has objects. If b is set, a is one of them. */
    value = A;
    if (step->b)
        A.object = NULL;
    routine = td_frame_of(registers)->routine;
    for (uint32_t i = 0; i < routine->object_count; i++)
        td_object_release(registers[routine->objects[i]].object);
    fuel -= routine->object_count;
    if (step->b) {
        /* No stopping before RECEIVE has put the object where unwinding would find it. */
        POP_FRAME;
        NEXT;
    }
do_RETURN:
    value = A;
    POP_FRAME;
    PAY_AND_GO(0, step + 1);

do_RECEIVE: /* Moves the object that a call returned from b to a. */
    old = A.object;
    A = B;
    td_object_release(old);
    PAY_AND_GO(0, step + 1);

do_OBJECT:
    SAVE;
    TD_TRY(td_execute_object(call, step->instruction, error));
    fuel = call->fuel;
    registers = call->registers;
    PAY_AND_GO(0, call->step);

do_GENERAL:
    SAVE;
    TD_TRY(td_execute_general(call, step->instruction, error));
    fuel = call->fuel;
    PAY_AND_GO(0, step + 1);

overflow:
    SAVE;
    return td_integer_overflow(error);
zero_division:
    SAVE;
    return td_division_by_zero(error);
do_BARRIER:
do_FINISH:
stop:
    SAVE;
    return TD_OK;
}

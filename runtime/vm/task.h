/* What the handlers of decoded instructions share. */
#ifndef TD_VM_TASK_H
#define TD_VM_TASK_H

#include "runtime/vm/machine.h"

/* One instruction in its frame. */
typedef struct task {
    td_call *call;
    const td_instruction *instruction;
    const td_type *const *types;
    td_error *error;
} task;

/* A trap that is caught, or reaches the client, as the built-in exception `name`. */
#define td_raise(error, name, ...) td_trap(error, TD_FAULT_ASSERTION, name ": " __VA_ARGS__)

static inline task task_of(td_call *call, const td_instruction *instruction, td_error *error) {
    return (task){call, instruction, td_frame_of(call->registers)->routine->function->registers,
                  error};
}

static inline int64_t immediate(const task *t, uint32_t operand) {
    return t->instruction->operands[operand].value;
}

static inline td_value *place(const task *t, uint32_t operand) {
    return &t->call->registers[immediate(t, operand)];
}

static inline const td_type *type_of(const task *t, uint32_t operand) {
    return t->types[immediate(t, operand)];
}

static inline td_value retained(const task *t, uint32_t operand) {
    return td_value_retain(type_of(t, operand), *place(t, operand));
}

/* Takes over `value`. */
static inline td_status store(const task *t, uint32_t operand, td_value value) {
    td_value_replace(type_of(t, operand), place(t, operand), value);
    return TD_OK;
}

/* Borrows `value`. */
static inline td_status share(const task *t, uint32_t operand, td_value value) {
    return store(t, operand, td_value_retain(type_of(t, operand), value));
}

/* The families that td_execute_object covers. Each passes what is not its own to the next. */
TD_MUST_USE td_status td_execute_iteration(const task *t);
TD_MUST_USE td_status td_execute_collection(const task *t);
TD_MUST_USE td_status td_execute_record(const task *t);
TD_MUST_USE td_status td_execute_reference(const task *t);
TD_MUST_USE td_status td_execute_generic(const task *t);
TD_MUST_USE td_status td_execute_exception(const task *t);

/* Likewise those that are TD_CONCURRENT. */
TD_MUST_USE td_status td_execute_concurrent(const task *t);
TD_MUST_USE td_status td_execute_channel(const task *t);
TD_MUST_USE td_status td_execute_binding(const task *t);

#endif

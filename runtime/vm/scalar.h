/* Arithmetic and maths with CPython's results and faults, on 64-bit integers. */
#ifndef TD_VM_SCALAR_H
#define TD_VM_SCALAR_H

#include "runtime/isa/opcodes.h"
#include "runtime/vm/value.h"

/* What CmpG and CmpIF give when a NaN is involved. */
enum { TD_UNORDERED = 2 };

#define td_integer_overflow(error) td_trap(error, TD_FAULT_OVERFLOW, "integer overflow")
#define td_division_by_zero(error) td_trap(error, TD_FAULT_ZERO_DIVISION, "division by zero")

/* The trap of a Panic or a failed Assert. */
TD_MUST_USE td_status td_panic(const td_string *message, td_error *error);

/* Computes `*out = opcode(b, c)` for the opcodes that the interpreter's loop leaves to it in whole
 * or in part. A failure leaves *out alone. */
TD_MUST_USE td_status td_scalar_compute(td_opcode opcode, td_value b, td_value c, td_value *out,
                                        td_error *error);

/* The same for a kernel, whose float arithmetic gives infinities and NaNs in place of traps. */
TD_MUST_USE td_status td_scalar_compute_ieee(td_opcode opcode, td_value b, td_value c,
                                             td_value *out, td_error *error);

#endif

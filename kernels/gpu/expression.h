/* Printing operations, casts, constants and whole expressions in the dialect.
 *
 * Operands are names of variables, of the types that td_source_type gives. A value of a type that
 * is narrower than its variable is always wrapped or rounded to that type. */
#ifndef TD_GPU_EXPRESSION_H
#define TD_GPU_EXPRESSION_H

#include "kernels/gpu/source.h"

/* `y` is not read if the operation takes one operand. */
void td_print_operation(td_source *source, td_elementwise operation, td_dtype dtype, const char *x,
                        const char *y);
void td_print_cast(td_source *source, td_dtype from, td_dtype to, const char *x);
void td_print_bitcast(td_source *source, td_dtype from, td_dtype to, const char *x);

/* The value is a parameter. */
void td_print_constant(td_source *source, td_dtype dtype, td_scalar value);

/* The type that sums of `dtype` are kept in. */
td_dtype td_accumulator_type(td_dtype dtype);

/* A float of any type from its value, or 0 or 1 of any type. */
td_scalar td_scalar_of(td_dtype dtype, double value);

/* Defines `name` as a float parameter, or as 0 or 1 of any type. */
void td_define_number(td_source *source, const char *name, td_dtype dtype, double value);

/* Defines `element`, the type of values of `dtype`, with is_nan(x) and is_less(x, y). */
void td_define_element(td_source *source, td_dtype dtype);

/* Defines combine(x, y), one step of a sum, prod, largest, smallest or last. */
void td_define_combine(td_source *source, td_reduction reduction, td_dtype dtype);

/* Binds the command's inputs from `first` on. Defines OPERANDS, which counts them and the output,
 * and EVALUATE(at, step, result), which declares VALUE. The i-th of those inputs is read at
 * at[1 + i] + step * STEP<1 + i>. */
void td_define_expression(td_source *source, const td_command *command, int first);

#endif

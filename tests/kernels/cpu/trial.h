/* Seeded commands over oddly laid out memory, checked against a plain reference. */
#ifndef TESTS_CPU_TRIAL_H
#define TESTS_CPU_TRIAL_H

#include "kernels/cpu/cpu.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

typedef enum layout { DENSE, CHANNELS_LAST, SHUFFLED, REPEATING } layout;

/* Slot 0 is the output, and slot i + 1 is input i. */
typedef struct trial {
    td_command command;
    td_buffer *slots[TD_MAX_INPUTS + 1];
    bool constant_weights;
} trial;

/* From `low` to `high`, both included. */
int64_t pick(int64_t low, int64_t high);
#define PICK(...) (((int64_t[]){__VA_ARGS__})[pick(0, TD_COUNT_OF(((int64_t[]){__VA_ARGS__})) - 1)])

/* Fixtures that open a device of one thread and one of three for each instruction set. */
int open_devices(void **state);
int close_devices(void **state);
extern td_device *devices[6];
extern int device_count;

/* Operands end at a page that cannot be read, and have NaN between their elements. Inputs are
 * filled with numbers from -2 to 2, or for integers from -9 to 9. */
int add_input(trial *t, td_dtype dtype, const td_view *shape, layout how);
void add_output(trial *t, td_dtype dtype, const td_view *shape, layout how);

/* Element `number`, in C order, of input `input`, or with -1 of the output. */
double get(const trial *t, int input, int64_t number);
void put(const trial *t, int input, int64_t number, double value);
double read_number(td_dtype dtype, const void *at);

/* Each gives the number of the new term. */
int term(trial *t, td_term_kind kind, td_dtype dtype, int argument);
int constant(trial *t, td_dtype dtype, double value);
int apply(trial *t, td_elementwise operation, int a, int b);

/* Appends arithmetic of every kind, over new inputs of this shape, to the last term. */
void add_random_terms(trial *t, const td_view *shape, int count);

/* What output element `number` should be. */
double reference(const trial *t, int64_t number);

td_program *prepare_trial(const trial *t, td_device *device);
td_status run_trial(trial *t, td_device *device, td_error *error);

/* Runs on every device. The error may be `tolerance` times one more than the value, and the number
 * of threads must change nothing. Then ends the trial. */
void check(trial *t, double tolerance);
void end_trial(trial *t);

#endif

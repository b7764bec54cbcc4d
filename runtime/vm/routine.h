/* A function as the interpreter runs it: fixed-width steps, made when its module loads.
 *
 * Metering costs nothing while execution goes straight on. The units used are always a running
 * balance plus the cost of all the code that precedes the current step in its function, so only a
 * jump that is taken, a call and a return adjust the balance, each by an amount known at load. */
#ifndef TD_VM_ROUTINE_H
#define TD_VM_ROUTINE_H

#include "runtime/module/tables.h"

typedef enum td_step_kind {
#define STEP(name) TD_STEP_##name,
#define SAME STEP
#include "runtime/vm/steps.def"
#undef SAME
#undef STEP
} td_step_kind;

/* How to make a record, a variant or a boxed optional. */
typedef struct td_blueprint {
    const td_type *type;
    uint16_t fields[]; /* registers */
} td_blueprint;

typedef struct td_step {
    uint16_t kind, a;
    union {
        struct {
            uint16_t b, c;
        };
        int32_t small; /* what a jump compares with */
    };
    union {
        td_value k;
        const td_instruction *instruction;
        const td_blueprint *blueprint;
        uint16_t indices[2]; /* the registers of an element's indices after that in c */
        struct {
            int32_t to;   /* a jump's distance in bytes, or the function called */
            int32_t cost; /* what a jump, call or return adds to the balance */
        };
    };
} td_step;

typedef struct td_step_origin {
    uint32_t instruction;
    uint32_t units_before; /* of the code that precedes the step */
} td_step_origin;

typedef struct td_block_start {
    uint32_t step, units;
} td_block_start;

typedef struct td_routine {
    const td_step *steps;
    uint32_t register_count;
    /* The registers that hold an object or NULL, starting with the parameters among them. */
    uint32_t object_count, object_parameter_count;
    const uint16_t *objects;
    const td_step_origin *origins; /* of each step */
    const td_function *function;
    const td_block_start *starts; /* of each block */
} td_routine;

/* What lies just below a frame's registers. A callee's frame follows its caller's registers. */
typedef struct td_frame {
    const td_step *call;
    const td_routine *routine;
} td_frame;

enum { TD_FRAME_SLOTS = sizeof(td_frame) / sizeof(td_value) };

/* Fills in module->routines from verified functions. */
TD_MUST_USE td_status td_module_translate(td_module *module, td_error *error);

#endif

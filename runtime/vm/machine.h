/* The state of a call, and the parts of the interpreter that work on it. */
#ifndef TD_VM_MACHINE_H
#define TD_VM_MACHINE_H

#include "runtime/vm/call.h"
#include "runtime/vm/heap.h"
#include "runtime/vm/routine.h"

/* Room kept past a frame's registers for the next frame and its arguments. */
enum { TD_STACK_SLACK = TD_FRAME_SLOTS + TD_MAX_PARAMETERS };

/* What a work-item may ask along each axis, in the order of the opcodes from GlobalId on. */
enum {
    TD_ID_GLOBAL,
    TD_ID_LOCAL,
    TD_ID_GROUP,
    TD_ID_GLOBAL_SIZE,
    TD_ID_GROUP_SIZE,
    TD_ID_GROUP_COUNT,
    TD_ID_COUNT
};

/* The outermost function's registers start at slot b of the stack. It returns to these steps, and
 * leaves its result in the first slot. */
extern const td_step td_entry_steps[2];

/* A stack of frames: the call's first, or a coroutine's. */
typedef struct td_context {
    td_value *stack, *stack_end;
    td_value *registers;            /* of the innermost frame */
    const td_step *step;            /* the next to run, or the one that failed */
    uint32_t depth;                 /* the number of frames; 0 once the outermost has ended */
    struct td_coroutine *coroutine; /* whose it is, or NULL */
    struct td_exception *caught;    /* for GetException */
} td_context;

typedef struct td_global {
    td_value value;
    bool set;
} td_global;

struct td_call {
    const td_module *module;
    td_call_options options;
    /* The context that is running, whole and by its parts. */
    union {
        td_context context;
        struct {
            td_value *stack, *stack_end, *registers;
            const td_step *step;
            uint32_t depth;
            struct td_coroutine *coroutine;
            struct td_exception *caught;
        };
    };
    struct td_exception *thrown; /* by the step that failed; NULL if the td_error tells */
    const td_type *returns;
    td_global *globals;             /* NULL until one is set */
    struct td_scheduler *scheduler; /* NULL until an instruction needs it */
    uint32_t lane;                  /* of the running task */
    /* The balance of routine.h is `granted - fuel`. The loop stops when `fuel` is negative. */
    int64_t granted, fuel;
    bool located;      /* the error already names its place */
    int64_t (*ids)[3]; /* of the work-item being run; NULL outside a kernel */
};

static inline td_frame *td_frame_of(td_value *registers) {
    return (td_frame *)registers - 1;
}

static inline const td_step_origin *td_call_origin(const td_call *call) {
    const td_routine *routine = td_frame_of(call->registers)->routine;
    return &routine->origins[call->step - routine->steps];
}

/* Forgets the innermost frame, whose registers stay as they are, for the step that called it. */
static inline void td_context_pop(td_context *context) {
    context->step = td_frame_of(context->registers)->call;
    context->registers -= context->step->b;
    context->depth--;
}

/* A context about to run `routine`, with its registers zero. */
TD_MUST_USE td_status td_context_create(td_heap *heap, const td_routine *routine, td_context *out,
                                        td_error *error);

/* Releases the innermost frame's registers, and pops it. */
void td_context_drop_frame(td_context *context);

/* Releases the frames and the stack, and keeps only `coroutine`. */
void td_context_clear(td_heap *heap, td_context *context);

/* Exchanges the running context with another. Each stops before its current step, and starts
 * that again when its turn comes back. */
void td_call_swap(td_call *call, td_context *other);

td_site td_context_site(const td_module *module, const td_context *context);

/* The current instruction. */
td_site td_call_site(const td_call *call);

/* Runs until the fuel is gone, the outermost function has returned, a Barrier is next, or a step
 * fails. */
TD_MUST_USE td_status td_interpret(td_call *call, td_error *error);

/* Checks the depth, and makes room for `routine`, which the current step calls. May move the
 * stack. A failure releases the arguments. */
TD_MUST_USE td_status td_call_make_room(td_call *call, const td_routine *routine, td_error *error);

/* The units that the budget leaves once the current step has had its own. */
uint64_t td_call_units_left(const td_call *call);

/* Charges the current step for work that grows with a value's size, or fails past the budget. */
TD_MUST_USE td_status td_call_charge(td_call *call, uint64_t units, td_error *error);

/* Each carries out an instruction of the current frame from its decoded form: any that has no step
 * of its own, and the rare cases of those that have. The first passes on what is not its own. */
TD_MUST_USE td_status td_execute_general(td_call *call, const td_instruction *instruction,
                                         td_error *error);
TD_MUST_USE td_status td_execute_hosted(td_call *call, const td_instruction *instruction,
                                        td_error *error);
TD_MUST_USE td_status td_execute_kernel(td_call *call, const td_instruction *instruction,
                                        td_error *error);

/* The same for instructions on objects. It leaves call->step at the step to run next, which after
 * a td_call_swap is the other context's. */
TD_MUST_USE td_status td_execute_object(td_call *call, const td_instruction *instruction,
                                        td_error *error);

/* A new reference to a tensor with the elements of a constant. */
TD_MUST_USE td_status td_call_load_tensor(td_call *call, uint32_t constant, td_value *out,
                                          td_error *error);

#endif

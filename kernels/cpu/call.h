/* A command with its memory filled in, and what the primitives share while they carry it out. */
#ifndef TD_CPU_CALL_H
#define TD_CPU_CALL_H

#include "kernels/cpu/loops.h"
#include "kernels/cpu/threads.h"
#include "kernels/device/device.h"

typedef struct td_cpu_array {
    char *data; /* NULL for TD_SLOT_IOTA */
    td_dtype dtype;
    td_view view;
} td_cpu_array;

typedef struct td_cpu_call {
    td_primitive primitive;
    const td_settings *settings;
    const td_view *space;
    const td_expression *expression;
    const float *packed; /* inputs[1] from td_cpu_pack, if that was done ahead */
    td_cpu_array output;
    int input_count;
    td_cpu_array inputs[TD_MAX_INPUTS];
} td_cpu_call;

/* One caller's use of the device. */
typedef struct td_cpu_context {
    td_device *device;
    const td_isa *isa;
    td_threads *threads;
    const td_stop *stop;
    td_error *error;
    char *scratch;
    int temporary_count;
    td_buffer *temporaries[16];
} td_cpu_context;

/* Each leaves the output unfinished, and still succeeds, if the context's `stop` is due. */
typedef td_status td_cpu_primitive(td_cpu_context *context, const td_cpu_call *call);
td_cpu_primitive td_cpu_map, td_cpu_reduce, td_cpu_scan, td_cpu_gather, td_cpu_scatter,
    td_cpu_argsort, td_cpu_matmul, td_cpu_convolve, td_cpu_pool, td_cpu_softmax, td_cpu_normalize,
    td_cpu_attention, td_cpu_fourier, td_cpu_linalg;

/* Runs any primitive, then releases the temporaries that it made. */
td_cpu_primitive td_cpu_dispatch;

static inline void td_cpu_parallel(const td_cpu_context *context, td_task *task, void *job,
                                   int64_t count, double cost) {
    td_threads_run(context->threads, task, job, count, cost, context->stop, context->scratch);
}

/* An array in C order, from the buffer pool, that lasts until the current primitive ends. */
TD_MUST_USE td_status td_cpu_temporary(td_cpu_context *context, td_dtype dtype,
                                       const td_view *shape, td_cpu_array *out);
void td_cpu_release_temporaries(td_cpu_context *context, int keep);

/* Copies between arrays of one shape, converting the type if it differs. */
void td_cpu_convert(td_cpu_context *context, const td_cpu_array *to, const td_cpu_array *from);

/* Replaces `array` by a temporary copy of type `dtype`, in C order. The first `repeating` axes keep
 * a stride of 0 if they have one. */
TD_MUST_USE td_status td_cpu_densify(td_cpu_context *context, td_cpu_array *array, td_dtype dtype,
                                     int repeating);

/* Writes the call's output from what its primitive computed, in any type, through the epilogue if
 * it has one. `result` may be the output itself. */
TD_MUST_USE td_status td_cpu_finish(td_cpu_context *context, const td_cpu_call *call,
                                    td_cpu_array result);

/* Carries out a call by converting the primitive's own inputs to `dtype` and computing in that.
 * Weights that were packed ahead are left as they are. */
TD_MUST_USE td_status td_cpu_detour(td_cpu_context *context, const td_cpu_call *call,
                                    td_dtype dtype);

/* How many of the inputs belong to the primitive rather than to its expression. */
int td_cpu_own_inputs(const td_cpu_call *call);

#endif

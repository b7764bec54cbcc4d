/* The interpreter's host: hands each tensor instruction to its handler, and answers questions. */
#include "sched/grad/tape.h"
#include "sched/ops/ops.h"
#include "sched/task/task.h"

/* A long loop is flushed where it began, so that each stretch of it has the same plan. */
enum { FLUSH_IN_LOOP = 256 };

typedef struct instruction {
    const char *name;
    td_tensor_handler *handler;
    bool aliases; /* a result that is of its first operand's node shares that one's storage */
} instruction;

static instruction instruction_for(td_opcode opcode) {
    switch (opcode) {
    case TD_OP_TENSOR_NEW: return (instruction){"zeros", td_tensor_new};
    case TD_OP_TENSOR_FULL: return (instruction){"full", td_tensor_full};
    case TD_OP_TENSOR_FROM_SLICE: return (instruction){"asarray", td_tensor_from_slice};
    case TD_OP_TENSOR_IOTA: return (instruction){"arange", td_tensor_iota};
    case TD_OP_TENSOR_RANDOM: return (instruction){"random", td_tensor_random};
    case TD_OP_TENSOR_RESHAPE: return (instruction){"reshape", td_tensor_reshape, true};
    case TD_OP_TENSOR_VIEW: return (instruction){"reshape", td_tensor_strict_reshape, true};
    case TD_OP_TENSOR_TRANSPOSE: return (instruction){"transpose", td_tensor_transpose, true};
    case TD_OP_TENSOR_SLICE: return (instruction){"slice", td_tensor_slice, true};
    case TD_OP_TENSOR_SELECT: return (instruction){"index", td_tensor_select, true};
    case TD_OP_TENSOR_BROADCAST: return (instruction){"broadcast", td_tensor_broadcast, true};
    case TD_OP_TENSOR_SQUEEZE: return (instruction){"squeeze", td_tensor_squeeze, true};
    case TD_OP_TENSOR_UNSQUEEZE: return (instruction){"unsqueeze", td_tensor_unsqueeze, true};
    case TD_OP_TENSOR_WINDOWS: return (instruction){"windows", td_tensor_windows, true};
    case TD_OP_TENSOR_BINOP: return (instruction){"", td_tensor_binop};
    case TD_OP_TENSOR_UNOP: return (instruction){"", td_tensor_unop};
    case TD_OP_TENSOR_WHERE: return (instruction){"where", td_tensor_where};
    case TD_OP_TENSOR_CAST: return (instruction){"cast", td_tensor_cast, true};
    case TD_OP_TENSOR_BITCAST: return (instruction){"bitcast", td_tensor_bitcast};
    case TD_OP_TENSOR_COPY: return (instruction){"copy", td_tensor_copy};
    case TD_OP_TENSOR_CONCAT: return (instruction){"concat", td_tensor_concat};
    case TD_OP_TENSOR_PAD: return (instruction){"pad", td_tensor_pad};
    case TD_OP_TENSOR_TAKE: return (instruction){"take", td_tensor_take};
    case TD_OP_TENSOR_GATHER: return (instruction){"gather", td_tensor_gather};
    case TD_OP_TENSOR_SCATTER: return (instruction){"scatter", td_tensor_scatter};
    case TD_OP_TENSOR_ARGSORT: return (instruction){"argsort", td_tensor_argsort};
    case TD_OP_TENSOR_REDUCE: return (instruction){"", td_tensor_reduce};
    case TD_OP_TENSOR_SCAN: return (instruction){"scan", td_tensor_scan};
    case TD_OP_TENSOR_MATMUL: return (instruction){"matmul", td_tensor_matmul};
    case TD_OP_TENSOR_CONV: return (instruction){"conv", td_tensor_conv};
    case TD_OP_TENSOR_CONV_TRANSPOSE:
        return (instruction){"conv_transpose", td_tensor_conv_transpose};
    case TD_OP_TENSOR_POOL: return (instruction){"pool", td_tensor_pool};
    case TD_OP_TENSOR_SOFTMAX: return (instruction){"softmax", td_tensor_softmax};
    case TD_OP_TENSOR_LOG_SOFTMAX: return (instruction){"log_softmax", td_tensor_log_softmax};
    case TD_OP_TENSOR_LAYER_NORM: return (instruction){"layer_norm", td_tensor_layer_norm};
    case TD_OP_TENSOR_RMS_NORM: return (instruction){"rms_norm", td_tensor_rms_norm};
    case TD_OP_TENSOR_BATCH_NORM: return (instruction){"batch_norm", td_tensor_batch_norm};
    case TD_OP_TENSOR_ATTENTION: return (instruction){"attention", td_tensor_attention};
    case TD_OP_TENSOR_FLASH_ATTENTION:
        return (instruction){"flash_attention", td_tensor_flash_attention};
    case TD_OP_TENSOR_EINSUM: return (instruction){"einsum", td_tensor_einsum};
    case TD_OP_TENSOR_SOLVE: return (instruction){"solve", td_tensor_solve};
    case TD_OP_TENSOR_CHOLESKY: return (instruction){"cholesky", td_tensor_cholesky};
    case TD_OP_TENSOR_PIVOTS: return (instruction){"det", td_tensor_pivots};
    case TD_OP_TENSOR_QR: return (instruction){"qr", td_tensor_qr};
    case TD_OP_TENSOR_EIGH: return (instruction){"eigh", td_tensor_eigh};
    case TD_OP_TENSOR_SVD: return (instruction){"svd", td_tensor_svd};
    case TD_OP_TENSOR_FOURIER: return (instruction){"fft", td_tensor_fourier};
    case TD_OP_TENSOR_ASSIGN: return (instruction){"assign", td_assign};
    case TD_OP_GRAD_STOP: return (instruction){"stop_gradient", td_tensor_stop_gradient};
    case TD_OP_GRAD_CHECKPOINT: return (instruction){"checkpoint", td_tensor_checkpoint};
    default: return (instruction){0};
    }
}

static td_status new_tensor(td_task *task, const td_edge *edge, td_value *out, td_error *error) {
    td_tensor *tensor;
    TD_TRY(td_tensor_from_edge(task->instance->engine, task->target, edge, &tensor, error));
    out->object = &tensor->object;
    return TD_OK;
}

td_status td_task_load_tensor(td_host *host, uint32_t constant, td_value *out, td_error *error) {
    td_task *task = (td_task *)host;
    td_edge edge = td_node_edge(task->instance->constants[constant]);
    return new_tensor(task, &edge, out, error);
}

static td_status deliver(td_task *task, td_host_request *request, bool is_view,
                         const td_edge *result, td_error *error) {
    td_tensor *first = (td_tensor *)request->operands[0].value.object, *view;
    if (request->opcode == TD_OP_TENSOR_ASSIGN) {
        TD_TRY(td_tensor_check_writable(first, error));
        TD_TRY(td_task_remember(task, first->storage, error));
        td_node *before = first->storage->node;
        first->storage->node = td_node_retain(result->node);
        td_node_release(before);
        return TD_OK;
    }
    if (!is_view)
        return new_tensor(task, result, &request->result, error);
    TD_TRY(td_tensor_view(first, &result->view, &view, error));
    request->result.object = &view->object;
    return TD_OK;
}

td_recorder *td_task_begin(td_task *task, const char *name, td_site site, td_error *error) {
    td_recorder *r = &task->recorder;
    r->name = name;
    r->site = site;
    r->error = error;
    r->units = 0;
    return r;
}

static td_status record(td_task *task, td_host_request *request, instruction chosen,
                        td_error *error) {
    td_recorder *r = &task->recorder;
    bool looped = request->site.function == task->first_site.function &&
                  request->site.instruction == task->first_site.instruction;
    if (r->recorded >= (looped ? FLUSH_IN_LOOP : TD_MAX_PENDING))
        TD_TRY(td_task_flush(task, error));
    if (r->recorded == 0)
        task->first_site = request->site;

    td_task_begin(task, chosen.name, request->site, error);
    td_edge result = chosen.handler(r, request->operands);
    bool is_view = chosen.aliases && result.node == td_operand_edge(&request->operands[0]).node;
    if (!is_view)
        result = td_folded_edge(r, td_whole(r, result));
    /* Work that is over the budget is not handed on, so it is never done. */
    if (td_check_units(r, request->units))
        r->status = deliver(task, request, is_view, &result, error);
    request->units = TD_MIN(r->units, request->units);
    task->pending_units += request->units;
    return td_recorder_end(r);
}

/* Reads all of a tensor into values of a scalar type. */
static td_status read_values(td_task *task, const td_tensor *tensor, const td_type *type,
                             td_value *values, td_error *error) {
    if (type->kind == TD_KIND_FLOAT && td_is_traced(tensor->storage->node))
        return td_fail(error, TD_UNSUPPORTED,
                       "making a float of a tensor has no derivative; use the tensor functions, "
                       "or pass the tensor through stop_gradient first");
    if (tensor->storage->node->state == TD_NODE_PENDING)
        TD_TRY(td_task_flush(task, error));
    td_edge edge = td_tensor_edge(tensor);
    td_dtype dtype = type->kind == TD_KIND_BOOL  ? TD_BOOL
                     : type->kind == TD_KIND_INT ? TD_INT64
                                                 : TD_FLOAT64;
    TD_TRY(td_edge_read(&edge, task->recorder.cpu, dtype, values, error));
    td_replay_note_read(task, &edge, dtype, values);
    for (int64_t i = td_view_count(&edge.view) - 1; dtype == TD_BOOL && i >= 0; i--)
        values[i].i = ((const uint8_t *)values)[i];
    return TD_OK;
}

static td_status answer(td_task *task, td_host_request *request, td_error *error) {
    const td_tensor *tensor = (const td_tensor *)request->operands[0].value.object;
    const td_view *view = &tensor->view;
    td_value *result = &request->result;
    uint64_t left = request->units, count = (uint64_t)td_view_count(view);
    request->units = 0;
    switch (request->opcode) {
    case TD_OP_TENSOR_RANK: result->i = view->rank; return TD_OK;
    case TD_OP_TENSOR_SIZE: result->i = (int64_t)count; return TD_OK;
    case TD_OP_TENSOR_DTYPE: result->i = tensor->storage->dtype; return TD_OK;
    case TD_OP_TENSOR_DIM: {
        int axis;
        td_recorder *r = td_task_begin(task, "shape", request->site, error);
        td_check_axis(r, request->operands[1].value.i, view->rank, &axis);
        result->i = view->shape[axis];
        return td_recorder_end(r);
    }
    case TD_OP_TENSOR_SHAPE:
        TD_TRY(
            td_list_create(request->heap, request->result_type, (size_t)view->rank, result, error));
        for (int axis = 0; axis < view->rank; axis++)
            result->list->items[axis].i = view->shape[axis];
        return TD_OK;
    case TD_OP_TENSOR_ITEM:
        if (count != 1)
            return td_fail(error, TD_SHAPE_ERROR, "a tensor of shape %s is not one number",
                           td_shape_spell(view->rank, view->shape).text);
        return read_values(task, tensor, request->result_type, result, error);
    case TD_OP_TENSOR_TO_LIST: {
        if (count > left)
            return td_fail(error, TD_LIMIT_EXCEEDED,
                           "tolist would exceed the call's budget of exec units");
        request->units = count;
        TD_TRY(td_list_create(request->heap, request->result_type, count, result, error));
        td_status status =
            read_values(task, tensor, request->result_type->items[0], result->list->items, error);
        if (status != TD_OK)
            td_object_release(result->object);
        return status;
    }
    default:
        return td_fail(error, TD_INTERNAL_ERROR, "%s has no handler",
                       td_opcode_describe(request->opcode)->name);
    }
}

td_status td_task_execute(td_host *host, td_host_request *request, td_error *error) {
    unsigned family = request->opcode > 0xFF ? request->opcode >> 8 : request->opcode;
    if (family >= TD_OP_GPU_LAUNCH >> 8 && family <= TD_OP_GPU_ALLOC)
        return td_task_execute_gpu((td_task *)host, request, error);
    if (family == TD_OP_GRAD_BEGIN || family == TD_OP_GRAD_END || family == TD_OP_GRAD_ACCUMULATE)
        return td_task_execute_gradient((td_task *)host, request, error);
    instruction chosen = instruction_for(request->opcode);
    return chosen.handler ? record((td_task *)host, request, chosen, error)
                          : answer((td_task *)host, request, error);
}

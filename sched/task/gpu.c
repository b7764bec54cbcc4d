/* The GPU instructions for memory, streams, events and devices.
 *
 * A call's work runs in the order issued, which every use of streams allows. An event is the time,
 * in nanoseconds of the call's own running, at which the work before it was done. */
#include "sched/ops/ops.h"
#include "sched/task/task.h"

#include <inttypes.h>
#include <string.h>

static td_status check_stream(const td_task *task, int64_t stream, td_error *error) {
    if (stream < 0 || stream > task->stream_count)
        return td_trap(error, TD_FAULT_VALUE, "this call has no stream %" PRId64, stream);
    return TD_OK;
}

/* Carries out a tensor instruction as a part of `whole`. */
static td_status compose(td_task *task, td_host_request *whole, td_opcode opcode,
                         td_host_operand first, td_host_operand second, td_value *out,
                         td_error *error) {
    td_host_request part = {opcode, whole->site, .operands = {first, second},
                            .units = whole->units};
    TD_TRY(td_task_execute(&task->host, &part, error));
    whole->units -= part.units;
    if (out)
        *out = part.result;
    return TD_OK;
}

static td_host_operand operand_of(td_tensor *tensor) {
    static const td_type type = {.kind = TD_KIND_TENSOR, .holds_tensor = true};
    return (td_host_operand){{.object = &tensor->object}, &type};
}

td_status td_task_copy(td_task *task, td_host_request *request, td_tensor *tensor, td_tensor **out,
                       td_error *error) {
    td_value copy;
    TD_TRY(compose(task, request, TD_OP_TENSOR_COPY, operand_of(tensor), (td_host_operand){0},
                   &copy, error));
    *out = (td_tensor *)copy.object;
    return TD_OK;
}

td_status td_task_assign(td_task *task, td_host_request *request, td_tensor *to, td_tensor *from,
                         td_error *error) {
    return compose(task, request, TD_OP_TENSOR_ASSIGN, operand_of(to), operand_of(from), NULL,
                   error);
}

td_status td_task_materialize(td_task *task, td_host_request *request, td_storage *storage,
                              bool written, td_error *error) {
    td_node *node = storage->node;
    if (node->state == TD_NODE_PENDING || td_view_count(&node->whole) == 0 ||
        (node->state == TD_NODE_STORED && (!written || td_node_is_private(node, 1))))
        return TD_OK;
    TD_TRY(td_task_remember(task, storage, error));
    td_recorder *r = td_task_begin(task, "copy", request->site, error);
    td_edge copy = td_copy(r, td_node_edge(node));
    if (td_check_units(r, request->units)) {
        request->units -= r->units;
        copy.node->origin = TD_FROM_DATA; /* so that it is not folded and shared */
        storage->node = td_node_retain(copy.node);
        td_node_release(node);
    }
    return td_recorder_end(r);
}

static td_status allocate(td_task *task, td_host_request *request, td_error *error) {
    TD_TRY(compose(task, request, TD_OP_TENSOR_NEW, request->operands[0], request->operands[1],
                   &request->result, error));
    td_storage *storage = ((td_tensor *)request->result.object)->storage;
    td_status status = td_task_materialize(task, request, storage, true, error);
    if (status == TD_OK)
        status = td_task_flush(task, error);
    if (status != TD_OK)
        td_object_release(request->result.object);
    return status;
}

static td_status copy_memory(td_task *task, td_host_request *request, td_error *error) {
    td_edge to = td_operand_edge(&request->operands[0]);
    td_edge from = td_operand_edge(&request->operands[1]);
    if (to.dtype != from.dtype || !td_view_same_shape(&to.view, &from.view))
        return td_fail(error, TD_SHAPE_ERROR, "memcpy: %s %s cannot take %s %s",
                       td_dtype_name(to.dtype), TD_SHAPE_OF(to), td_dtype_name(from.dtype),
                       TD_SHAPE_OF(from));
    return compose(task, request, TD_OP_TENSOR_ASSIGN, request->operands[0], request->operands[1],
                   NULL, error);
}

static int64_t nanoseconds_run(const td_task *task) {
    return (int64_t)((task->report.seconds + td_now() - task->resumed) * 1e9);
}

static td_status check_event(const td_task *task, int64_t event, td_error *error) {
    if (event < 0 || event > nanoseconds_run(task))
        return td_trap(error, TD_FAULT_VALUE, "this call has no event %" PRId64, event);
    return TD_OK;
}

static td_status describe(const td_device_info *device, td_host_request *request, td_error *error) {
    const char *name = request->operands[1].value.string->data;
    const struct {
        const char *name, *text;
        uint64_t number;
    } properties[] = {
        {"id", device->id},
        {"kind", td_device_kind_name(device->kind)},
        {"name", device->name},
        {"driver", device->driver},
        {"compute_units", .number = device->compute_units},
        {"memory_bytes", .number = device->memory_bytes},
        {"max_buffer_bytes", .number = device->max_buffer_bytes},
        {"software", .number = device->software},
    };
    bool textual = request->opcode == TD_OP_GPU_DEVICE_TEXT;
    for (size_t i = 0; i < TD_COUNT_OF(properties); i++) {
        const char *text = properties[i].text;
        if (strcmp(properties[i].name, name) != 0 || textual != (text != NULL))
            continue;
        request->result.i = (int64_t)properties[i].number;
        return text ? td_string_create(request->heap, text, strlen(text), &request->result, error)
                    : TD_OK;
    }
    return td_trap(error, TD_FAULT_VALUE, "a device has no %s '%.40s'", textual ? "text" : "number",
                   name);
}

static td_status ask_devices(td_task *task, td_host_request *request, td_error *error) {
    const td_device_list *list = td_engine_devices(task->instance->engine);
    const char *own = task->target->info.id;
    int64_t index = request->operands[0].value.i;
    switch (request->opcode) {
    case TD_OP_GPU_DEVICE_COUNT: request->result.i = (int64_t)list->count; return TD_OK;
    case TD_OP_GPU_DEVICE:
        for (size_t i = 0; i < list->count; i++)
            if (!strcmp(list->devices[i].id, own))
                request->result.i = (int64_t)i;
        return TD_OK;
    default:
        if ((uint64_t)index >= list->count)
            return td_trap(error, TD_FAULT_INDEX, "there is no device %" PRId64 " among %zu", index,
                           list->count);
        return describe(&list->devices[index], request, error);
    }
}

/* Counts request->units down. */
static td_status execute(td_task *task, td_host_request *request, td_error *error) {
    const td_host_operand *operands = request->operands;
    int64_t first = operands[0].value.i, second = operands[1].value.i;
    switch (request->opcode) {
    case TD_OP_GPU_LAUNCH:
    case TD_OP_GPU_LAUNCH_NATIVE:
        TD_TRY(check_stream(task, operands[request->opcode == TD_OP_GPU_LAUNCH ? 4 : 6].value.i,
                            error));
        return td_task_launch(task, request, error);
    case TD_OP_GPU_ALLOC: return allocate(task, request, error);
    case TD_OP_GPU_MEMCPY:
        TD_TRY(check_stream(task, operands[2].value.i, error));
        return copy_memory(task, request, error);
    case TD_OP_GPU_MEMSET:
        TD_TRY(check_stream(task, operands[2].value.i, error));
        return compose(task, request, TD_OP_TENSOR_ASSIGN, operands[0], operands[1], NULL, error);
    case TD_OP_GPU_SYNC:
        TD_TRY(check_stream(task, first == -1 ? 0 : first, error));
        return td_task_flush(task, error);
    case TD_OP_GPU_STREAM_CREATE: request->result.i = ++task->stream_count; return TD_OK;
    case TD_OP_GPU_STREAM_WAIT:
        TD_TRY(check_stream(task, first, error));
        return check_event(task, second, error);
    case TD_OP_GPU_EVENT_RECORD:
        TD_TRY(check_stream(task, first, error));
        TD_TRY(td_task_flush(task, error));
        request->result.i = nanoseconds_run(task);
        return TD_OK;
    case TD_OP_GPU_EVENT_ELAPSED:
        TD_TRY(check_event(task, first, error));
        TD_TRY(check_event(task, second, error));
        request->result.f = (double)(second - first) * 1e-9;
        return TD_OK;
    default: return ask_devices(task, request, error);
    }
}

td_status td_task_execute_gpu(td_task *task, td_host_request *request, td_error *error) {
    uint64_t left = request->units;
    td_status status = execute(task, request, error);
    request->units = left - request->units;
    return status;
}

/* Launching a user's kernel: its grid, its arrays on a device, and the fallback to the cpu. */
#include "runtime/module/kernel.h"
#include "sched/grad/tape.h"
#include "sched/ops/ops.h"
#include "sched/task/task.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

/* The most items in a group that every device must allow. */
enum { CHOSEN_GROUP_ITEMS = 128 };

typedef struct array {
    td_tensor *tensor;   /* NULL for a number */
    td_tensor *original; /* if `tensor` is a dense copy of it, which the launch owns */
    bool written;
} array;

typedef struct launcher {
    td_task *task;
    td_host_request *request;
    const char *name;
    td_kernel_launch launch;
    td_launch_argument *arguments;
    array *arrays; /* for each argument */
    td_text source;
    td_error *error;
} launcher;

static td_status read_sizes(const launcher *l, const td_list *list, const char *what,
                            int64_t *out) {
    if (list->count > 3)
        return td_fail(l->error, TD_SHAPE_ERROR, "%s: %s have at most 3 dimensions, not %zu",
                       l->name, what, list->count);
    for (size_t axis = 0; axis < 3; axis++) {
        out[axis] = axis < list->count ? list->items[axis].i : 1;
        if (out[axis] < 0)
            return td_fail(l->error, TD_SHAPE_ERROR, "%s: %s cannot have the size %" PRId64,
                           l->name, what, out[axis]);
    }
    return TD_OK;
}

static td_status check_group(const launcher *l) {
    const td_kernel_launch *launch = &l->launch;
    td_shape_text group = td_shape_spell(launch->dimensions, launch->group);
    int64_t count = 1;
    for (int axis = 0; axis < 3; axis++) {
        if (launch->group[axis] == 0 || launch->items[axis] % launch->group[axis])
            return td_fail(l->error, TD_SHAPE_ERROR,
                           "%s: the work-items %s are not a multiple of the group size %s", l->name,
                           td_shape_spell(launch->dimensions, launch->items).text, group.text);
        count *= TD_MIN(launch->group[axis], TD_MAX_GROUP_ITEMS + 1);
    }
    if (count > TD_MAX_GROUP_ITEMS)
        return td_fail(l->error, TD_LIMIT_EXCEEDED, "%s: a group has at most %d items, not %s",
                       l->name, TD_MAX_GROUP_ITEMS, group.text);
    return TD_OK;
}

/* The choice does not depend on the device, because the kernel's results may depend on it. */
static void choose_group(td_kernel_launch *launch) {
    int64_t room = CHOSEN_GROUP_ITEMS;
    for (int axis = 0; axis < 3; axis++) {
        int64_t size = room;
        while (launch->items[axis] % size)
            size--;
        launch->group[axis] = size;
        room /= size;
    }
}

static td_status read_grid(launcher *l, td_operands operands, bool sees_groups, bool *empty) {
    td_kernel_launch *launch = &l->launch;
    const td_list *items = operands[0].value.list, *group = operands[1].value.list;
    TD_TRY(read_sizes(l, items, "the work-items", launch->items));
    launch->dimensions = (int)items->count;
    if (items->count == 0 || (group->count && group->count != items->count))
        return td_fail(l->error, TD_SHAPE_ERROR,
                       "%s: give 1 to 3 numbers of work-items, and as many group sizes or none; "
                       "there are %zu and %zu",
                       l->name, items->count, group->count);
    double count = (double)launch->items[0] * (double)launch->items[1] * (double)launch->items[2];
    if (count >= 0x1p62)
        return td_fail(l->error, TD_LIMIT_EXCEEDED, "%s: %s work-items are too many", l->name,
                       td_shape_spell(launch->dimensions, launch->items).text);
    *empty = count == 0;
    if (group->count) {
        TD_TRY(read_sizes(l, group, "groups", launch->group));
        return check_group(l);
    }
    if (sees_groups)
        choose_group(launch);
    return TD_OK;
}

static td_status check_array(const launcher *l, const td_parameter *parameter, const array *given) {
    const td_type *type = parameter->type;
    const td_tensor *tensor = given->tensor;
    if (tensor->storage->dtype != type->dtype || tensor->view.rank != type->rank)
        return td_fail(l->error, TD_SHAPE_ERROR, "%s: '%s' must be %s with %d axes, not %s %s",
                       l->name, parameter->name, td_dtype_name(type->dtype), type->rank,
                       td_dtype_name(tensor->storage->dtype),
                       td_shape_spell(tensor->view.rank, tensor->view.shape).text);
    if (given->written && !td_view_reaches_each_once(&tensor->view))
        return td_trap(l->error, TD_FAULT_VALUE,
                       "%s: '%s' repeats elements, so it cannot be written; copy it first", l->name,
                       parameter->name);
    return given->written ? td_tensor_check_writable(tensor, l->error) : TD_OK;
}

static td_status read_arguments(launcher *l, const td_host_operand *tuple) {
    size_t count = tuple->type->kind == TD_KIND_TUPLE ? tuple->type->count : 0;
    l->launch.arguments = l->arguments = td_new(td_launch_argument, count);
    l->arrays = td_new(array, count);
    if (!l->arguments || !l->arrays)
        return td_out_of_memory(l->error);
    l->launch.argument_count = count;
    for (size_t i = 0; i < count; i++) {
        td_value value = tuple->value.list->items[i];
        l->arguments[i] = (td_launch_argument){tuple->type->items[i]->kind, value};
        if (l->arguments[i].kind == TD_KIND_TENSOR)
            l->arrays[i].tensor = (td_tensor *)value.object;
    }
    return TD_OK;
}

/* A native kernel sees whole buffers, so any other view goes through a copy, as does what it
 * must not change. */
static td_status make_dense(launcher *l, array *given) {
    const td_view *view = &given->tensor->view;
    given->written = true;
    if (!given->tensor->read_only && td_view_is_dense(view) &&
        td_view_count(view) == td_view_count(&given->tensor->storage->node->whole))
        return TD_OK;
    td_tensor *copy;
    TD_TRY(td_task_copy(l->task, l->request, given->tensor, &copy, l->error));
    *given = (array){copy, given->tensor, true};
    return TD_OK;
}

static td_status settle_arrays(launcher *l) {
    TD_TRY(td_task_flush(l->task, l->error));
    for (size_t i = 0; i < l->launch.argument_count; i++)
        if (l->arrays[i].tensor)
            TD_TRY(td_task_materialize(l->task, l->request, l->arrays[i].tensor->storage,
                                       l->arrays[i].written, l->error));
    return td_task_flush(l->task, l->error);
}

/* A gradient cannot pass through what a kernel writes. */
static td_status block_gradients(launcher *l) {
    size_t count = l->launch.argument_count;
    bool traced = false;
    for (size_t i = 0; i < count; i++)
        traced |= l->arrays[i].tensor && l->arrays[i].tensor->storage->node->traces;
    if (!traced)
        return TD_OK;
    td_node **nodes = td_new(td_node *, count);
    if (!nodes)
        return td_out_of_memory(l->error);
    for (size_t i = 0; i < count; i++)
        nodes[i] = l->arrays[i].tensor ? l->arrays[i].tensor->storage->node : NULL;
    char name[64];
    snprintf(name, sizeof name, "the kernel %s", l->name);
    td_recorder *r = td_task_begin(l->task, name, l->request->site, l->error);
    for (size_t i = 0; i < count; i++)
        if (nodes[i] && l->arrays[i].written && nodes[i]->state == TD_NODE_STORED)
            td_trace_opaque(r, nodes[i], name, nodes, count);
    td_free(nodes);
    return td_recorder_end(r);
}

static td_status bind_array(launcher *l, td_device *device, size_t index) {
    const td_tensor *tensor = l->arrays[index].tensor;
    td_node *node = tensor->storage->node;
    td_launch_argument *argument = &l->arguments[index];
    argument->dtype = tensor->storage->dtype;
    argument->view = tensor->view;
    if (node->state != TD_NODE_STORED) /* it has no elements */
        return td_buffer_create(device, 0, &argument->buffer, l->error);
    TD_TRY(td_node_fetch(node, l->task->recorder.cpu, device, &argument->buffer, l->error));
    if (l->arrays[index].written) {
        td_node_keep_only(node, argument->buffer);
        node->origin = TD_FROM_DATA;
    }
    return TD_OK;
}

static td_status run_on(launcher *l, td_device *device) {
    td_kernel_launch *launch = &l->launch;
    launch->declined = NULL;
    for (size_t i = 0; i < launch->argument_count; i++)
        if (l->arrays[i].tensor && device->info.kind != TD_DEVICE_CPU &&
            td_node_bytes(l->arrays[i].tensor->storage->node) > device->info.max_buffer_bytes)
            launch->declined = "a tensor is larger than its largest buffer";
    if (launch->declined)
        return TD_OK;
    td_status status = TD_OK;
    for (size_t i = 0; i < launch->argument_count && status == TD_OK; i++)
        if (l->arrays[i].tensor)
            status = bind_array(l, device, i);
    if (status == TD_LIMIT_EXCEEDED && td_device_was_full()) {
        launch->declined = "it is full";
        status = TD_OK;
    } else if (status == TD_OK) {
        launch->budget = l->request->units;
        launch->units = launch->compiled = 0;
        status = device->calls->launch(device, launch, l->error);
        l->task->host.located = status == TD_TRAP && !launch->native;
        l->task->report.compiled += launch->compiled;
    }
    for (size_t i = 0; i < launch->argument_count; i++) {
        td_buffer_release(l->arguments[i].buffer);
        l->arguments[i].buffer = NULL;
    }
    return status;
}

static td_status run(launcher *l, td_device *target) {
    td_task *task = l->task;
    TD_TRY(settle_arrays(l));
    TD_TRY(block_gradients(l));
    double start = td_now();
    TD_TRY(run_on(l, target));
    const char *declined = l->launch.declined;
    if (declined && l->launch.native)
        return td_fail(l->error, TD_UNSUPPORTED, "%s cannot run the kernel %s: %s", target->info.id,
                       l->name, declined);
    if (declined && task->options.strict)
        return td_fail(
            l->error, TD_UNSUPPORTED,
            "%s cannot run the kernel %s (%s), and strict forbids falling back to the cpu",
            target->info.id, l->name, declined);
    if (declined)
        TD_TRY(run_on(l, task->recorder.cpu));
    size_t bytes = 0;
    l->request->units -= TD_MIN(l->launch.units, l->request->units);
    for (size_t i = 0; i < l->launch.argument_count; i++)
        if (l->arrays[i].written) {
            l->arrays[i].tensor->storage->home = target;
            bytes += td_tensor_describe(l->arrays[i].tensor).bytes;
        }
    if (!task->options.report)
        return TD_OK;
    return td_report_launch(task, l->name, target, declined, &l->source, bytes, start, l->error);
}

static td_status launch_bytecode(launcher *l, td_operands operands) {
    const td_module *module = l->launch.module = l->task->instance->module;
    uint32_t function = l->launch.function = (uint32_t)operands[0].value.i;
    const td_signature *signature = td_module_signature(module, function);
    const td_kernel_facts *facts = td_module_kernel(module, function);
    l->name = signature->name;
    bool empty;
    TD_TRY(read_grid(l, &operands[1], facts->sees_groups, &empty));
    TD_TRY(read_arguments(l, &operands[3]));
    for (size_t i = 0; i < l->launch.argument_count; i++) {
        if (!l->arrays[i].tensor)
            continue;
        l->arrays[i].written = facts->uses[i] & TD_ARRAY_WRITTEN;
        TD_TRY(check_array(l, &signature->parameters[i], &l->arrays[i]));
    }
    return empty ? TD_OK : run(l, l->task->target);
}

/* Under `auto`, the language decides the kind of device. */
static td_status device_for(const launcher *l, const char *language, td_device **out) {
    bool opencl = !strcmp(language, "opencl");
    if (!opencl && strcmp(language, "glsl") != 0 && strcmp(language, "spirv") != 0)
        return td_trap(l->error, TD_FAULT_VALUE,
                       "a native kernel's language is opencl, glsl or spirv, not '%.40s'",
                       language);
    td_device_name wanted = {.kind = opencl ? TD_DEVICE_OPENCL : TD_DEVICE_VULKAN};
    td_device_name asked = l->task->device_name;
    *out = l->task->target;
    if ((*out)->info.kind == wanted.kind)
        return TD_OK;
    if (!asked.automatic && asked.kind != wanted.kind)
        return td_fail(l->error, TD_UNSUPPORTED, "a kernel in %s runs only on %s devices", language,
                       td_device_kind_name(wanted.kind));
    td_status status = td_engine_open(l->task->instance->engine, wanted, out, l->error);
    return status == TD_NOT_FOUND ? (l->error->status = TD_UNSUPPORTED) : status;
}

static td_status run_native(launcher *l, td_device *device) {
    for (size_t i = 0; i < l->launch.argument_count; i++)
        if (l->arrays[i].tensor)
            TD_TRY(make_dense(l, &l->arrays[i]));
    TD_TRY(run(l, device));
    for (const array *a = l->arrays; a < l->arrays + l->launch.argument_count; a++)
        if (a->original && !a->original->read_only && td_view_reaches_each_once(&a->original->view))
            TD_TRY(td_task_assign(l->task, l->request, a->original, a->tensor, l->error));
    return TD_OK;
}

static td_status launch_native(launcher *l, td_operands operands) {
    if (!l->task->options.native)
        return td_fail(
            l->error, TD_PERMISSION_DENIED,
            "native kernels cannot be verified, so only the server's owner and keys with "
            "the right 'native' may run them; a @td.kernel needs no right");
    td_native_source source = {operands[0].value.string->data, operands[1].value.string->data};
    td_tensor *code = (td_tensor *)operands[2].value.object;
    l->name = *source.entry ? source.entry : source.language;
    if (code->storage->dtype != TD_UINT8)
        return td_fail(l->error, TD_SHAPE_ERROR, "%s: the source must be uint8, not %s", l->name,
                       td_dtype_name(code->storage->dtype));
    td_device *device;
    bool empty;
    TD_TRY(device_for(l, source.language, &device));
    TD_TRY(read_grid(l, &operands[3], false, &empty));
    TD_TRY(read_arguments(l, &operands[5]));
    if (empty)
        return TD_OK;
    td_snapshot snapshot;
    TD_TRY(td_task_flush(l->task, l->error));
    TD_TRY(td_tensor_read(code, &snapshot, l->error));
    source.code = snapshot.bytes;
    l->launch.native = &source;
    td_status status = run_native(l, device);
    l->launch.native = NULL;
    td_snapshot_release(snapshot.owner);
    return status;
}

td_status td_task_launch(td_task *task, td_host_request *request, td_error *error) {
    launcher l = {task, request, .launch.stop = task->options.stop, .error = error};
    l.launch.source = task->options.trace ? &l.source : NULL;
    td_status status = request->opcode == TD_OP_GPU_LAUNCH ? launch_bytecode(&l, request->operands)
                                                           : launch_native(&l, request->operands);
    for (size_t i = 0; i < l.launch.argument_count; i++)
        if (l.arrays[i].original)
            td_tensor_release(l.arrays[i].tensor);
    td_text_free(&l.source);
    td_free(l.arguments);
    td_free(l.arrays);
    return status;
}

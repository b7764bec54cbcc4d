/* Taking in a call's arguments, and handing out its result. */
#include "sched/task/task.h"

#include <inttypes.h>

static bool fits(const td_parameter *parameter, const td_view *view) {
    bool same = parameter->rank < 0 || parameter->rank == view->rank;
    for (int axis = 0; same && axis < parameter->rank; axis++)
        same = parameter->shape[axis] < 0 || parameter->shape[axis] == view->shape[axis];
    return same;
}

td_status td_argument_check(const td_signature *signature, size_t index, td_dtype dtype,
                            const td_view *view, td_error *error) {
    const td_parameter *parameter = &signature->parameters[index];
    if (parameter->dtype >= 0 && (td_dtype)parameter->dtype != dtype)
        return td_fail(error, TD_SHAPE_ERROR, "%s(): '%s' must be %s, not %s", signature->name,
                       parameter->name, td_dtype_name((td_dtype)parameter->dtype),
                       td_dtype_name(dtype));
    if (fits(parameter, view))
        return TD_OK;
    td_error_set(error, TD_SHAPE_ERROR, TD_FAULT_NONE, "%s(): '%s' must have the shape (",
                 signature->name, parameter->name);
    for (int axis = 0; axis < parameter->rank; axis++) {
        const char *comma = axis + 1 < parameter->rank ? ", " : axis == 0 ? "," : "";
        if (parameter->shape[axis] < 0)
            td_error_append(error, "?%s", comma);
        else
            td_error_append(error, "%" PRId64 "%s", parameter->shape[axis], comma);
    }
    td_error_append(error, "), not %s", td_shape_spell(view->rank, view->shape).text);
    return TD_SHAPE_ERROR;
}

static void mark(td_object *tensor, void *context) {
    td_task *task = context;
    td_storage *storage = ((td_tensor *)tensor)->storage;
    storage->argument = true;
    if (!task->home && storage->home->info.kind != TD_DEVICE_CPU)
        task->home = storage->home;
}

td_status td_task_admit(td_task *task, const td_signature *signature, const td_value *arguments,
                        td_error *error) {
    for (uint32_t i = 0; i < signature->parameter_count; i++) {
        const td_parameter *parameter = &signature->parameters[i];
        const td_tensor *tensor = (const td_tensor *)arguments[i].object;
        if (parameter->type->kind == TD_KIND_TENSOR)
            TD_TRY(td_argument_check(signature, i, tensor->storage->dtype, &tensor->view, error));
        td_value_visit_tensors(parameter->type, arguments[i], mark, task);
    }
    return TD_OK;
}

static void locate(td_object *tensor, void *context) {
    (void)context;
    td_storage *storage = ((td_tensor *)tensor)->storage;
    td_device *device = storage->argument ? NULL : td_node_home(storage->node);
    if (device)
        storage->home = device;
}

void td_task_locate_result(const td_type *type, td_value value) {
    td_value_visit_tensors(type, value, locate, NULL);
}

/* A module on an engine: its tensor constants as nodes, and what calls leave for later ones. */
#include "sched/task/task.h"

enum { FOLDED_PER_MODULE_BYTE = 16, FOLDED_EXTRA_BYTES = 16 << 20 };

static td_status load_constants(td_instance *instance, td_error *error) {
    for (uint32_t i = 0; i < td_module_constant_count(instance->module); i++) {
        const td_tensor_constant *tensor = td_module_tensor(instance->module, i);
        if (!tensor)
            continue;
        td_buffer *buffer;
        TD_TRY(td_buffer_borrow(td_engine_cpu(instance->engine), tensor->data, &buffer, error));
        td_node *node = instance->constants[i] =
            td_constant_create(buffer, tensor->dtype, tensor->rank, tensor->shape);
        if (!node)
            return td_out_of_memory(error);
        node->module = td_module_retain(instance->module);
    }
    return TD_OK;
}

td_status td_instance_create(td_engine *engine, td_module *module, td_instance **out,
                             td_error *error) {
    td_instance *instance = *out = td_new(td_instance, 1);
    if (!instance)
        return td_out_of_memory(error);
    *instance = (td_instance){1, engine, td_module_retain(module),
                              td_new(td_node *, td_module_constant_count(module))};
    td_scripts_start(&instance->scripts, module);
    instance->folded.room =
        td_module_bytes(module).size * FOLDED_PER_MODULE_BYTE + FOLDED_EXTRA_BYTES;
    td_status status =
        instance->constants ? load_constants(instance, error) : td_out_of_memory(error);
    if (status != TD_OK) {
        td_instance_release(instance);
        *out = NULL;
    }
    return status;
}

td_instance *td_instance_retain(td_instance *instance) {
    instance->references++;
    return instance;
}

void td_instance_release(td_instance *instance) {
    if (!instance || atomic_fetch_sub(&instance->references, 1) != 1)
        return;
    td_scripts_free(&instance->scripts);
    td_plan_cache_free(&instance->plans);
    td_folded_free(&instance->folded);
    for (uint32_t i = 0; instance->constants && i < td_module_constant_count(instance->module); i++)
        td_node_release(instance->constants[i]);
    td_free(instance->constants);
    td_module_release(instance->module);
    td_free(instance);
}

const td_module *td_instance_module(const td_instance *instance) {
    return instance->module;
}

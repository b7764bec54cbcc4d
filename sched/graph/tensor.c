/* Tensors and storages, and moving their elements in and out. */
#include "sched/graph/tensor.h"

#include "sched/engine/engine.h"

void td_storage_release(td_storage *storage) {
    if (atomic_fetch_sub(&storage->references, 1) == 1) {
        td_node_release(storage->node);
        td_trace_unwatch(storage->watched);
        td_free(storage);
    }
}

static void destroy_tensor(td_object *object) {
    td_storage_release(((td_tensor *)object)->storage);
    td_free(object);
}

td_status td_tensor_view(const td_tensor *tensor, const td_view *view, td_tensor **out,
                         td_error *error) {
    *out = td_new(td_tensor, 1);
    if (!*out)
        return td_out_of_memory(error);
    **out =
        (td_tensor){{1, destroy_tensor}, tensor->storage, *view, tensor->mark, tensor->read_only};
    atomic_fetch_add_explicit(&tensor->storage->references, 1, memory_order_relaxed);
    return TD_OK;
}

td_status td_tensor_from_edge(td_engine *engine, td_device *home, const td_edge *edge,
                              td_tensor **out, td_error *error) {
    *out = NULL;
    td_storage *storage = td_new(td_storage, 1);
    if (!storage)
        return td_out_of_memory(error);
    *storage = (td_storage){1, engine, edge->dtype, td_node_retain(edge->node), home};
    td_status status = td_tensor_view(&(td_tensor){.storage = storage}, &edge->view, out, error);
    td_storage_release(storage);
    return status;
}

td_status td_tensor_create(td_engine *engine, td_dtype dtype, int rank, const int64_t *shape,
                           td_tensor **out, void **data, td_error *error) {
    *out = NULL;
    size_t bytes;
    if ((unsigned)dtype >= TD_DTYPE_COUNT)
        return td_fail(error, TD_INVALID_ARGUMENT, "no element type has the number %d", (int)dtype);
    if (rank < 0 || rank > TD_MAX_RANK)
        return td_fail(error, TD_LIMIT_EXCEEDED, "a tensor has at most %d axes, not %d",
                       TD_MAX_RANK, rank);
    if (!td_shape_bytes(dtype, rank, shape, &bytes))
        return td_fail(error, TD_SHAPE_ERROR, "no tensor can have the shape %s",
                       td_shape_spell(rank, shape).text);
    td_node *node;
    td_device *cpu = td_engine_cpu(engine);
    TD_TRY(td_node_create_stored(cpu, dtype, rank, shape, &node, data, error));
    td_edge edge = td_node_edge(node);
    td_status status = td_tensor_from_edge(engine, cpu, &edge, out, error);
    td_node_release(node);
    return status;
}

td_status td_tensor_alias(const td_tensor *tensor, td_tensor **out, td_error *error) {
    return td_tensor_view(tensor, &tensor->view, out, error);
}

void td_tensor_restrict(td_tensor *tensor, uint32_t mark, bool read_only) {
    tensor->mark = mark;
    tensor->read_only = read_only;
}

td_status td_tensor_check_writable(const td_tensor *tensor, td_error *error) {
    if (tensor->read_only)
        return td_fail(error, TD_PERMISSION_DENIED,
                       "the array was lent without the right to write it; write to a copy");
    return TD_OK;
}

void td_tensor_release(td_tensor *tensor) {
    td_object_release((td_object *)tensor);
}

td_tensor_info td_tensor_describe(const td_tensor *tensor) {
    td_tensor_info info = {.dtype = tensor->storage->dtype,
                           .rank = tensor->view.rank,
                           .storage = tensor->storage,
                           .mark = tensor->mark};
    for (int axis = 0; axis < info.rank; axis++)
        info.shape[axis] = tensor->view.shape[axis];
    info.bytes = (size_t)td_view_count(&tensor->view) * td_dtype_size(info.dtype);
    return info;
}

const char *td_tensor_device(const td_tensor *tensor) {
    return tensor->storage->home->info.id;
}

td_status td_tensor_move(td_tensor *tensor, const char *device_name, td_error *error) {
    td_storage *storage = tensor->storage;
    td_device_name name;
    TD_TRY(td_device_name_parse(device_name, &name, error));
    if (name.automatic)
        return TD_OK;
    td_device *device;
    TD_TRY(td_engine_open(storage->engine, name, &device, error));
    /* What the device has no room for waits on the host, where its steps will fall back to. */
    td_node *node = storage->node;
    if (node->state == TD_NODE_STORED && td_node_bytes(node) <= device->info.max_buffer_bytes) {
        td_buffer *copy;
        td_status status =
            td_node_fetch(node, td_engine_cpu(storage->engine), device, &copy, error);
        if (status != TD_OK && !(status == TD_LIMIT_EXCEEDED && td_device_was_full()))
            return status;
        if (copy && node->origin != TD_FROM_CONSTANTS)
            td_node_keep_only(node, copy);
        td_buffer_release(copy);
    }
    storage->home = device;
    return TD_OK;
}

/* A snapshot's owner is a node whose only copy is on the host, and which nobody else has. Plans
 * write in place only to a buffer with one reference, so sharing the buffer keeps it as it is. */
static td_status share_elements(td_node *node, td_device *cpu, td_node **out, td_error *error) {
    *out = td_node_create(TD_NODE_STORED, node->dtype, 0, NULL);
    if (!*out || !td_vector_reserve(&(*out)->copies, 1))
        return td_out_of_memory(error);
    TD_TRY(td_node_fetch(node, cpu, cpu, (*out)->copies.items, error));
    (*out)->copies.count = 1;
    (*out)->module = node->module ? td_module_retain(node->module) : NULL;
    return TD_OK;
}

td_status td_tensor_read(td_tensor *tensor, td_snapshot *out, td_error *error) {
    td_edge edge = td_tensor_edge(tensor);
    td_device *cpu = td_engine_cpu(tensor->storage->engine);
    size_t size = td_tensor_describe(tensor).bytes, skipped = 0;
    td_node *owner;
    td_status status;
    if (edge.node->state == TD_NODE_STORED && td_view_is_dense(&edge.view) &&
        size > td_node_bytes(edge.node) / 2) {
        skipped = (size_t)edge.view.offset * td_dtype_size(edge.dtype);
        status = share_elements(edge.node, cpu, &owner, error);
    } else {
        void *data;
        status = td_node_create_stored(cpu, edge.dtype, edge.view.rank, edge.view.shape, &owner,
                                       &data, error);
        if (status == TD_OK)
            status = td_edge_read(&edge, cpu, edge.dtype, data, error);
    }
    if (status != TD_OK) {
        td_node_release(owner);
        *out = (td_snapshot){0};
        return status;
    }
    *out = (td_snapshot){{(const uint8_t *)owner->copies.items[0]->host + skipped, size}, owner};
    return TD_OK;
}

void td_snapshot_release(void *owner) {
    td_node_release(owner);
}

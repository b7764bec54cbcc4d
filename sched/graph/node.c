/* The lifetime of nodes, and the copies of their elements on devices. */
#include "sched/graph/node.h"

#include "kernels/cpu/cpu.h"
#include "sched/sched.h"

td_node *td_node_create(td_node_state state, td_dtype dtype, int rank, const int64_t *shape) {
    td_node *node = td_new(td_node, 1);
    if (!node)
        return NULL;
    node->references = 1;
    node->state = state;
    node->origin =
        state == TD_NODE_FILLED || state == TD_NODE_IOTA ? TD_FROM_CONSTANTS : TD_FROM_DATA;
    node->dtype = dtype;
    node->whole = td_view_dense(rank, shape);
    return node;
}

td_status td_node_create_stored(td_device *cpu, td_dtype dtype, int rank, const int64_t *shape,
                                td_node **out, void **data, td_error *error) {
    td_node *node = td_node_create(TD_NODE_STORED, dtype, rank, shape);
    td_status status = node && td_vector_reserve(&node->copies, 1)
                           ? td_buffer_create(cpu, td_node_bytes(node), node->copies.items, error)
                           : td_out_of_memory(error);
    if (status != TD_OK) {
        td_node_release(node);
        *out = NULL;
        return status;
    }
    node->copies.count = 1;
    *data = node->copies.items[0]->host;
    *out = node;
    return TD_OK;
}

td_node *td_node_alias(td_node *stored, int rank, const int64_t *shape) {
    td_node *node = td_node_create(TD_NODE_STORED, stored->dtype, rank, shape);
    pthread_mutex_lock(&stored->lock);
    bool made = node && td_vector_reserve(&node->copies, stored->copies.count);
    for (size_t i = 0; made && i < stored->copies.count; i++)
        node->copies.items[node->copies.count++] = td_buffer_retain(stored->copies.items[i]);
    pthread_mutex_unlock(&stored->lock);
    if (!made)
        td_node_release(node);
    return made ? node : NULL;
}

size_t td_node_bytes(const td_node *node) {
    return (size_t)td_view_count(&node->whole) * td_dtype_size(node->dtype);
}

td_node *td_node_retain(td_node *node) {
    atomic_fetch_add_explicit(&node->references, 1, memory_order_relaxed);
    return node;
}

static void unlink_pending(td_node *node) {
    if (node->link.previous) {
        node->link.previous->next = node->link.next;
        node->link.next->previous = node->link.previous;
        node->link = (td_ring){0};
    }
}

/* Chains of nodes are too long to free by recursion, so dead ones wait in a list. */
static void drop(td_node *node, td_ring **dead) {
    if (node && atomic_fetch_sub(&node->references, 1) == 1) {
        unlink_pending(node);
        node->link.next = *dead;
        *dead = &node->link;
    }
}

static void drop_recipe(td_node *node, td_ring **dead) {
    if (!node->recipe)
        return;
    drop(node->recipe->base, dead);
    for (int i = 0; i < node->recipe->edge_count; i++)
        drop(node->recipe->edges[i].node, dead);
    td_free(node->recipe);
    node->recipe = NULL;
}

static void free_dead(td_ring *dead) {
    while (dead) {
        td_node *node = (td_node *)dead;
        dead = dead->next;
        drop_recipe(node, &dead);
        for (size_t i = 0; i < node->copies.count; i++)
            td_buffer_release(node->copies.items[i]);
        td_free(node->copies.items);
        td_module_release(node->module);
        td_traces_release(node->traces);
        td_free(node);
    }
}

void td_node_release(td_node *node) {
    td_ring *dead = NULL;
    drop(node, &dead);
    free_dead(dead);
}

void td_node_settle(td_node *node, td_buffer *buffer) {
    td_ring *dead = NULL;
    unlink_pending(node);
    node->state = TD_NODE_STORED;
    node->copies.items[node->copies.count++] = buffer;
    drop_recipe(node, &dead);
    free_dead(dead);
}

void td_node_make_constant(td_node *node) {
    static atomic_uint_fast64_t last_id;
    node->origin = TD_FROM_CONSTANTS;
    node->id = ++last_id;
}

bool td_node_is_private(const td_node *leaf, long references) {
    if (leaf->origin == TD_FROM_CONSTANTS || leaf->references != references)
        return false;
    for (size_t i = 0; i < leaf->copies.count; i++)
        if (leaf->copies.items[i]->references != 1)
            return false;
    return true;
}

static _Thread_local uint64_t transferred;

uint64_t td_bytes_transferred(void) {
    return transferred;
}

td_status td_buffer_transfer(const td_buffer *from, td_buffer *to, size_t size, td_error *error) {
    if (size == 0)
        return TD_OK;
    transferred += size;
    if (from->device->info.kind == TD_DEVICE_CPU)
        return to->device->calls->write(to->device, to, 0, from->host, size, error);
    return from->device->calls->read(from->device, from, 0, to->host, size, error);
}

/* A new reference to the copy on `device`, else to the one most worth copying from. */
static td_buffer *nearest_copy(td_node *node, const td_device *device) {
    pthread_mutex_lock(&node->lock);
    td_buffer *best = NULL;
    int best_score = -1;
    for (size_t i = 0; i < node->copies.count; i++) {
        td_device *holder = node->copies.items[i]->device;
        int score = holder == device                     ? 3
                    : holder->info.kind == TD_DEVICE_CPU ? 2
                                                         : !holder->calls->lost(holder);
        if (score > best_score) {
            best = node->copies.items[i];
            best_score = score;
        }
    }
    td_buffer_retain(best);
    pthread_mutex_unlock(&node->lock);
    return best;
}

bool td_node_is_on(td_node *node, const td_device *device) {
    pthread_mutex_lock(&node->lock);
    bool found = false;
    for (size_t i = 0; i < node->copies.count; i++)
        found |= node->copies.items[i]->device == device;
    pthread_mutex_unlock(&node->lock);
    return found;
}

td_device *td_node_home(td_node *node) {
    pthread_mutex_lock(&node->lock);
    td_device *device = node->copies.count ? node->copies.items[0]->device : NULL;
    pthread_mutex_unlock(&node->lock);
    return device;
}

/* Takes over `fresh`. If another thread was quicker, its copy is the one that everybody uses. */
static td_status add_copy(td_node *node, td_buffer *fresh, td_buffer **out, td_error *error) {
    pthread_mutex_lock(&node->lock);
    size_t at = 0;
    while (at < node->copies.count && node->copies.items[at]->device != fresh->device)
        at++;
    if (at == node->copies.count && td_vector_push(&node->copies, fresh))
        fresh = NULL;
    *out = at < node->copies.count ? td_buffer_retain(node->copies.items[at]) : NULL;
    pthread_mutex_unlock(&node->lock);
    td_buffer_release(fresh);
    return *out ? TD_OK : td_out_of_memory(error);
}

td_status td_node_fetch(td_node *node, td_device *cpu, td_device *device, td_buffer **out,
                        td_error *error) {
    *out = NULL;
    td_buffer *source = nearest_copy(node, device);
    while (source->device != device) {
        td_buffer *copy;
        size_t size = td_node_bytes(node);
        td_status status =
            td_buffer_create(source->device == cpu ? device : cpu, size, &copy, error);
        if (status == TD_OK)
            status = td_buffer_transfer(source, copy, size, error);
        td_buffer_release(source);
        if (status != TD_OK) {
            td_buffer_release(copy);
            return status;
        }
        TD_TRY(add_copy(node, copy, &source, error));
    }
    *out = source;
    return TD_OK;
}

void td_node_keep_only(td_node *node, const td_buffer *kept) {
    for (;;) {
        pthread_mutex_lock(&node->lock);
        td_buffer **copies = node->copies.items, *dropped = NULL;
        size_t at = 0;
        while (at < node->copies.count && copies[at] != kept)
            at++;
        if (at < node->copies.count && node->copies.count > 1) {
            dropped = copies[at == 0];
            copies[at == 0] = copies[--node->copies.count];
        }
        pthread_mutex_unlock(&node->lock);
        if (!dropped)
            return;
        td_buffer_release(dropped);
    }
}

/* Brings to the host what `view` reaches, and makes it a view of that. */
static td_status fetch_part(td_node *node, td_device *cpu, td_view *view, td_buffer **out,
                            td_error *error) {
    int64_t lowest, highest;
    td_view_extent(view, &lowest, &highest);
    size_t element = td_dtype_size(node->dtype), size = (size_t)(highest - lowest + 1) * element;
    td_buffer *source = nearest_copy(node, cpu);
    td_status status;
    if (source->device == cpu || size > td_node_bytes(node) / 2) {
        status = td_node_fetch(node, cpu, cpu, out, error);
    } else if ((status = td_buffer_create(cpu, size, out, error)) == TD_OK) {
        view->offset -= lowest;
        transferred += size;
        status = source->device->calls->read(source->device, source, (size_t)lowest * element,
                                             (*out)->host, size, error);
    }
    td_buffer_release(source);
    return status;
}

td_status td_edge_read(const td_edge *edge, td_device *cpu, td_dtype dtype, void *out,
                       td_error *error) {
    if (td_view_count(&edge->view) == 0)
        return TD_OK;
    td_node *node = edge->node;
    bool filled = node->state == TD_NODE_FILLED;
    td_command command = {
        .primitive = TD_MAP,
        .output = {0, dtype, td_view_dense(edge->view.rank, edge->view.shape)},
        .input_count = !filled,
        .inputs = {{node->state == TD_NODE_IOTA ? TD_SLOT_IOTA : 1, edge->dtype, edge->view}},
        .expression = {1 + (dtype != edge->dtype),
                       {{filled ? TD_TERM_CONSTANT : TD_TERM_INPUT, .dtype = edge->dtype,
                         .constant = node->fill},
                        {TD_TERM_CAST, .dtype = dtype}}},
    };
    td_buffer *source = NULL;
    td_status status = node->state == TD_NODE_STORED
                           ? fetch_part(node, cpu, &command.inputs[0].view, &source, error)
                           : TD_OK;
    if (status == TD_OK)
        status =
            td_cpu_execute(cpu, &command, (void *[]){out, source ? source->host : NULL}, error);
    td_buffer_release(source);
    return status;
}

/* Writing down the plans that a call runs, and running them again. */
#include "runtime/module/tables.h"
#include "sched/grad/tape.h"
#include "sched/task/task.h"

/* What one script may keep alive. MAX_STEPS also bounds all of an instance's together. */
enum { MAX_SCENES = 1024, MAX_STEPS = 16384, MAX_ROLES = 8192, MAX_FIXED_BYTES = 1024 };
enum { MAX_READ_BYTES = 128 };

/* A node of the call: an argument's, one that is the same in every call, or a plan's result. */
typedef struct role {
    td_node *fixed;
    td_dtype dtype;
    td_view whole;
    size_t last_scene;
} role;

/* The place of a role in a plan's graph. */
typedef struct cue {
    uint32_t role, position;
    bool made;
} cue;

/* Some elements of a role. */
typedef struct part {
    uint32_t role;
    td_view view;
} part;

/* A run of a plan, or without one, a check that a read finds what it did before. */
typedef struct scene {
    td_plan *plan;
    size_t cue_end, value_count;
    uint64_t units;
    part read;
    td_dtype dtype;
    char elements[MAX_READ_BYTES];
} scene;

struct td_script {
    atomic_long references;
    atomic_bool refuted; /* a check has failed, so the function's course depends on its data */
    TD_VECTOR(int64_t) key;
    TD_VECTOR(role) roles;
    TD_VECTOR(cue) cues;
    TD_VECTOR(scene) scenes;
    TD_VECTOR(part) results;
    size_t step_count;
    uint64_t units;
};

static void release_script(td_script *script) {
    if (!script || atomic_fetch_sub(&script->references, 1) != 1)
        return;
    for (size_t i = 0; i < script->roles.count; i++)
        td_node_release(script->roles.items[i].fixed);
    for (size_t i = 0; i < script->scenes.count; i++)
        td_plan_release(script->scenes.items[i].plan);
    td_free(script->key.items);
    td_free(script->roles.items);
    td_free(script->cues.items);
    td_free(script->scenes.items);
    td_free(script->results.items);
    td_free(script);
}

/* What is not listed here is taken to have effects. */
static bool is_pure(unsigned opcode) {
    switch (opcode) {
    case TD_OP_MOV ... TD_OP_CALL:
    case TD_OP_GET_F:
    case TD_OP_GET_E ... TD_OP_LIST_POP:
    case TD_OP_CLONE:
    case TD_OP_UNPACK ... TD_OP_PACK:
    case TD_OP_AND ... TD_OP_NOT:
    case TD_OP_TO_STRING ... TD_OP_CONCAT:
    case TD_OP_ASSERT ... TD_OP_UNREACHABLE:
    case TD_OP_TENSOR_NEW ... TD_OP_TENSOR_SLICE:
    case TD_OP_TENSOR_FULL ... TD_OP_TENSOR_FROM_SLICE:
    case TD_OP_LIST_SLICE:
    case TD_OP_SQRT ... TD_OP_IS_FINITE:
    case TD_OP_CMP_IF:
    case TD_OP_MIN_I ... TD_OP_ROUND_TO:
    case TD_OP_TENSOR_IOTA ... TD_OP_TENSOR_FOURIER: return true;
    default: return false;
    }
}

void td_scripts_start(td_scripts *scripts, const td_module *module) {
    scripts->allowed = module->dependency_count == 0;
    for (uint32_t f = 0; f < module->function_count; f++) {
        const td_function *function = &module->functions[f];
        scripts->allowed &= function->instruction_count > 0;
        for (uint32_t i = 0; scripts->allowed && i < function->instruction_count; i++)
            scripts->allowed = is_pure(function->instructions[i].info->opcode);
    }
}

void td_scripts_free(td_scripts *scripts) {
    for (int i = 0; i < TD_MAX_SCRIPTS; i++)
        release_script(scripts->items[i]);
}

/* A new reference to the script with this one's key, which is now the first. If there is none and
 * `adding`, this one becomes it. */
static td_script *find_script(td_scripts *scripts, td_script *script, bool adding) {
    td_script *found = NULL, *dropped[TD_MAX_SCRIPTS + 1] = {NULL}, **items = scripts->items;
    size_t at = 0, bytes = script->key.count * sizeof(int64_t);
    pthread_mutex_lock(&scripts->lock);
    for (; !found && at < TD_MAX_SCRIPTS; at++)
        if (items[at] && items[at]->key.count == script->key.count &&
            !memcmp(items[at]->key.items, script->key.items, bytes))
            found = items[at];
    if (!found && adding) {
        dropped[TD_MAX_SCRIPTS] = items[at - 1];
        (found = script)->references++;
    }
    if (found) {
        memmove(items + 1, items, (at - 1) * sizeof(td_script *));
        (items[0] = found)->references++;
    }
    for (size_t i = 0, steps = 0; adding && i < TD_MAX_SCRIPTS && items[i]; i++) {
        if ((steps += items[i]->step_count) > MAX_STEPS) {
            dropped[i] = items[i];
            items[i] = NULL;
        }
    }
    pthread_mutex_unlock(&scripts->lock);
    for (size_t i = 0; i < TD_COUNT_OF(dropped); i++)
        release_script(dropped[i]);
    return found;
}

void td_replay_close(td_replay *replay) {
    for (size_t i = replay->argument_count; i < replay->nodes.count; i++)
        td_node_release(replay->nodes.items[i]);
    td_free(replay->nodes.items);
    release_script(replay->written);
    release_script(replay->played);
    *replay = (td_replay){0};
}

/* ---- Writing ---- */

static bool extend_key(td_script *script, const int64_t *words, int count) {
    bool room = true;
    for (int i = 0; room && i < count; i++)
        room = td_vector_push(&script->key, words[i]);
    return room;
}

static uint32_t find_argument(const td_replay *replay, const td_node *node) {
    uint32_t number = 0;
    while (number < replay->nodes.count && replay->nodes.items[number] != node)
        number++;
    return number;
}

static bool key_argument(td_replay *replay, const td_type *type, td_value value) {
    td_script *script = replay->written;
    if (type->kind != TD_KIND_TENSOR)
        return td_type_is_number(type) && extend_key(script, &value.i, 1);
    td_edge x = td_tensor_edge((const td_tensor *)value.object);
    const td_view *whole = &x.node->whole;
    int64_t facts[] = {find_argument(replay, x.node), x.dtype, x.view.offset, x.view.rank,
                       whole->rank};
    /* A replay records no nodes, so a gradient could not pass through it. */
    bool keyed = x.node->state == TD_NODE_STORED && x.node->origin == TD_FROM_DATA &&
                 !td_is_traced(x.node) && extend_key(script, facts, TD_COUNT_OF(facts)) &&
                 extend_key(script, x.view.shape, x.view.rank) &&
                 extend_key(script, x.view.strides, x.view.rank) &&
                 extend_key(script, whole->shape, whole->rank) &&
                 td_vector_push(&script->roles, (role){0}) &&
                 td_vector_push(&replay->nodes, x.node);
    replay->argument_count = replay->nodes.count;
    return keyed;
}

static bool is_tensors(const td_type *type) {
    bool all = type->kind == TD_KIND_TUPLE;
    for (uint32_t i = 0; all && i < type->count; i++)
        all = type->items[i]->kind == TD_KIND_TENSOR;
    return all || type->kind == TD_KIND_TENSOR;
}

void td_replay_open(td_task *task, uint32_t function, const td_value *arguments) {
    static atomic_uint_fast64_t last_serial;
    td_replay *replay = &task->replay;
    td_engine *engine = task->instance->engine;
    if (!task->instance->scripts.allowed || task->options.report || !is_tensors(task->returns) ||
        !(replay->written = td_new(td_script, 1)))
        return;
    replay->written->references = 1;
    replay->serial = ++last_serial;
    /* What `auto` chooses may change with the figures, and with the devices that are running. */
    bool automatic = task->device_name.automatic;
    int64_t facts[] = {function, task->options.max_depth, (int64_t)task->options.heap->limit,
                       automatic ? (int64_t)td_cost_book_edition(td_engine_costs(engine)) : -1,
                       automatic && td_engine_has_started_any(engine)};
    bool keyed = extend_key(replay->written, facts, TD_COUNT_OF(facts));
    const td_signature *signature = td_module_signature(task->instance->module, function);
    for (uint32_t i = 0; keyed && i < signature->parameter_count; i++)
        keyed = key_argument(replay, signature->parameters[i].type, arguments[i]);
    if (!keyed || !replay->argument_count)
        td_replay_close(replay);
}

static bool add_role(td_script *script, role added, uint32_t *number) {
    *number = (uint32_t)script->roles.count;
    added.last_scene = script->scenes.count;
    return script->roles.count < MAX_ROLES && td_vector_push(&script->roles, added);
}

static bool was_made(const td_replay *replay, const td_node *node) {
    return node->made_by == replay->serial;
}

/* Finds the role of a leaf that the next scene uses. */
static bool use_role(td_replay *replay, td_node *node, uint32_t *number) {
    td_script *script = replay->written;
    if (was_made(replay, node)) {
        *number = node->role;
    } else if (node->origin != TD_FROM_DATA) {
        return td_node_bytes(node) <= MAX_FIXED_BYTES && add_role(script, (role){node}, number) &&
               td_node_retain(node);
    } else if ((*number = find_argument(replay, node)) == replay->argument_count) {
        return false;
    }
    script->roles.items[*number].last_scene = script->scenes.count;
    return true;
}

static bool note_slot(td_replay *replay, const td_graph *graph, const td_slot *slot) {
    td_script *script = replay->written;
    if (slot->leaf != TD_NO_VALUE && !slot->constant) {
        td_node *node = graph->values.items[slot->leaf].node;
        cue input = {.position = slot->leaf};
        if ((slot->overwrites && !was_made(replay, node)) || !use_role(replay, node, &input.role) ||
            !td_vector_push(&script->cues, input))
            return false;
    }
    if (slot->result == TD_NO_VALUE)
        return true;
    td_node *node = graph->values.items[slot->result].node;
    node->made_by = replay->serial;
    return add_role(script, (role){NULL, node->dtype, node->whole}, &node->role) &&
           td_vector_push(&script->cues, ((cue){node->role, slot->result, true}));
}

static bool add_scene(td_script *script, scene added) {
    added.cue_end = script->cues.count;
    return script->scenes.count < MAX_SCENES && td_vector_push(&script->scenes, added);
}

void td_replay_note_plan(td_task *task, td_plan *plan) {
    td_script *script = task->replay.written;
    if (!script)
        return;
    bool known = false;
    for (size_t i = script->scenes.count; !known && i-- > 0;)
        known = script->scenes.items[i].plan == plan;
    script->step_count += known ? 0 : plan->steps.count;
    bool noted = plan->placement.count == 1 && script->step_count <= MAX_STEPS;
    for (size_t i = 0; noted && i < plan->slots.count; i++)
        noted = note_slot(&task->replay, &task->graph, &plan->slots.items[i]);
    if (noted && add_scene(script, (scene){plan, 0, task->graph.values.count, task->pending_units}))
        plan->references++;
    else
        td_replay_close(&task->replay);
}

static size_t bytes_read(const scene *check) {
    return (size_t)td_view_count(&check->read.view) * td_dtype_size(check->dtype);
}

void td_replay_note_read(td_task *task, const td_edge *edge, td_dtype dtype, const void *elements) {
    td_replay *replay = &task->replay;
    scene check = {.read.view = edge->view, .dtype = dtype};
    if (!replay->written || edge->node->origin != TD_FROM_DATA || !bytes_read(&check))
        return;
    bool noted = bytes_read(&check) <= MAX_READ_BYTES;
    if (noted)
        memcpy(check.elements, elements, bytes_read(&check));
    if (!noted || !use_role(replay, edge->node, &check.read.role) ||
        !add_scene(replay->written, check))
        td_replay_close(replay);
}

/* A replay gives each result a storage of its own, so none may share one now. */
static bool note_tensor(td_replay *replay, td_value value) {
    const td_tensor *tensor = (const td_tensor *)value.object;
    const td_storage *storage = tensor->storage;
    part result = {.view = tensor->view};
    return tensor->object.references == 1 && storage->references == 1 && !storage->argument &&
           use_role(replay, storage->node, &result.role) &&
           td_vector_push(&replay->written->results, result);
}

void td_replay_note_result(td_task *task, td_value result) {
    td_script *script = task->replay.written;
    if (!script)
        return;
    bool several = task->returns->kind == TD_KIND_TUPLE, noted = script->step_count > 0;
    for (size_t i = 0; noted && i < (several ? task->returns->count : 1); i++)
        noted = note_tensor(&task->replay, several ? result.list->items[i] : result);
    script->units = td_call_units(task->call) + task->owed;
    if (noted)
        release_script(find_script(&task->instance->scripts, script, true));
    td_replay_close(&task->replay);
}

/* ---- Playing ---- */

void td_replay_choose(td_task *task) {
    td_replay *replay = &task->replay;
    if (task->target != task->recorder.cpu)
        td_replay_close(replay);
    if (!replay->written)
        return;
    td_script *script = replay->played =
        find_script(&task->instance->scripts, replay->written, false);
    if (!script)
        return;
    release_script(replay->written);
    replay->written = NULL;
    if (script->refuted || script->units > task->options.budget ||
        !td_vector_reserve(&replay->nodes, script->roles.count)) {
        td_replay_close(replay);
        return;
    }
    while (replay->nodes.count < script->roles.count) {
        td_node *fixed = script->roles.items[replay->nodes.count].fixed;
        replay->nodes.items[replay->nodes.count++] = fixed ? td_node_retain(fixed) : NULL;
    }
}

static td_edge edge_of(const td_replay *replay, const part *of) {
    td_node *node = replay->nodes.items[of->role];
    return (td_edge){node, node->dtype, of->view};
}

static bool play_check(td_task *task, const scene *check, td_error *error) {
    td_edge edge = edge_of(&task->replay, &check->read);
    int64_t elements[MAX_READ_BYTES / sizeof(int64_t)];
    if (td_edge_read(&edge, task->recorder.cpu, check->dtype, elements, error) != TD_OK)
        return false;
    bool same = !memcmp(elements, check->elements, bytes_read(check));
    if (!same)
        task->replay.played->refuted = true;
    return same;
}

static bool play_plan(td_task *task, size_t number, td_error *error) {
    const td_script *script = task->replay.played;
    const scene *run = &script->scenes.items[number];
    const cue *first = script->cues.items + (number ? run[-1].cue_end : 0);
    const cue *end = script->cues.items + run->cue_end;
    td_node **nodes = task->replay.nodes.items;
    if (!td_vector_reserve(&task->graph.values, run->value_count))
        return false;
    for (const cue *at = first; at < end; at++) {
        const role *it = &script->roles.items[at->role];
        if (at->made)
            nodes[at->role] =
                td_node_create(TD_NODE_PENDING, it->dtype, it->whole.rank, it->whole.shape);
        if (!(task->graph.values.items[at->position].node = nodes[at->role]))
            return false;
    }
    double start = td_now();
    if (td_plan_run(run->plan, &task->graph, task->options.stop, NULL, &(uint32_t){0}, &(bool){0},
                    error) != TD_OK)
        return false;
    if (task->device_name.automatic)
        td_engine_note_work(task->instance->engine, td_now() - start);
    for (const cue *at = first; at < end; at++) {
        if (at->role >= task->replay.argument_count &&
            script->roles.items[at->role].last_scene == number) {
            td_node_release(nodes[at->role]);
            nodes[at->role] = NULL;
        }
    }
    return true;
}

static bool play_result(td_task *task, td_value *result, td_error *error) {
    const td_script *script = task->replay.played;
    bool several = task->returns->kind == TD_KIND_TUPLE;
    if (several && td_list_create(task->options.heap, task->returns, script->results.count, result,
                                  error) != TD_OK)
        return false;
    for (size_t i = 0; i < script->results.count; i++) {
        td_edge edge = edge_of(&task->replay, &script->results.items[i]);
        td_tensor *tensor;
        if (td_tensor_from_edge(task->instance->engine, task->target, &edge, &tensor, error) !=
            TD_OK) {
            td_object_release(several ? result->object : NULL);
            return false;
        }
        (several ? &result->list->items[i] : result)->object = &tensor->object;
    }
    task->owed = script->units;
    return true;
}

bool td_replay_run(td_task *task, uint64_t slice, bool *finished, td_value *result) {
    td_replay *replay = &task->replay;
    const td_script *script = replay->played;
    if (!script)
        return false;
    td_error ignored;
    bool going = true;
    for (uint64_t spent = 0; going && replay->next_scene < script->scenes.count;) {
        if (spent > slice)
            return true;
        size_t number = replay->next_scene++;
        const scene *next = &script->scenes.items[number];
        going = next->plan ? play_plan(task, number, &ignored) : play_check(task, next, &ignored);
        spent += next->units;
    }
    *finished = going && play_result(task, result, &ignored);
    td_replay_close(replay);
    return *finished;
}

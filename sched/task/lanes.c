/* The devices that a call's tasks are given, and computing on all of them at once.
 *
 * Each node is recorded in the lane of its task. A flush goes in rounds: every lane takes those of
 * its nodes that need no other lane's, and their plans run side by side. Only td_plan_run is ever
 * on another thread, on nodes that no other plan has, and no thread outlasts its round. */
#include "runtime/base/account.h"
#include "sched/task/task.h"

#include <string.h>

/* One lane's part in a round. */
typedef struct share {
    td_flush flush;
    td_plan *plan; /* NULL if there is nothing to do */
    td_ring nodes;
    td_account *account;
    pthread_t thread;
    bool threaded, full, holding;
    uint64_t transferred;
    td_status status;
    td_error error;
} share;

void td_task_enter_lane(td_task *task, uint32_t number) {
    const td_task_lane *lane = &task->lanes.items[number];
    task->recorder.lane = number;
    task->device_name = lane->name;
    task->target = lane->target;
    memcpy(task->reason, lane->reason, sizeof task->reason);
}

static td_status add_lane(td_task *task, td_error *error) {
    td_task_lane lane = {task->device_name, task->target};
    memcpy(lane.reason, task->reason, sizeof lane.reason);
    return td_vector_push(&task->lanes, lane) ? TD_OK : td_out_of_memory(error);
}

static bool is_same(td_device_name a, td_device_name b) {
    return a.automatic ? b.automatic : !b.automatic && a.kind == b.kind && a.index == b.index;
}

td_status td_task_open_lane(td_host *host, const td_string *device, uint32_t *out,
                            td_error *error) {
    td_task *task = (td_task *)host;
    td_device_name name;
    if (strlen(device->data) != device->size)
        return td_fail(error, TD_INVALID_ARGUMENT, "a device's name has no zero character");
    TD_TRY(td_device_name_parse(device->data, &name, error));
    if (!task->lanes.count)
        TD_TRY(add_lane(task, error));
    uint32_t number = 0;
    while (number < task->lanes.count && !is_same(task->lanes.items[number].name, name))
        number++;
    if (number == task->lanes.count) {
        task->device_name = name;
        td_status status = td_task_choose_target(task, error);
        if (status == TD_OK)
            status = add_lane(task, error);
        td_task_enter_lane(task, task->recorder.lane);
        TD_TRY(status);
    }
    *out = number;
    return TD_OK;
}

static void move_after(td_ring *place, td_ring *link) {
    link->previous->next = link->next;
    link->next->previous = link->previous;
    *link = (td_ring){place, place->next};
    place->next = place->next->previous = link;
}

static bool is_at_hand(const td_graph *graph, const td_node *node) {
    return !node || node->state != TD_NODE_PENDING || td_graph_has(graph, node);
}

/* Moves what the current lane can compute now into task->graph and `nodes`. */
static void gather(td_task *task, td_ring *nodes) {
    td_graph *graph = &task->graph;
    td_ring *pending = &task->recorder.pending;
    td_graph_clear(graph);
    for (td_ring *link = pending->next, *next; link != pending; link = next) {
        td_node *node = (td_node *)link;
        next = link->next;
        bool ready = node->lane == task->recorder.lane && is_at_hand(graph, node->recipe->base);
        for (int i = 0; ready && i < node->recipe->edge_count; i++)
            ready = is_at_hand(graph, node->recipe->edges[i].node);
        if (ready) {
            td_graph_add(graph, node);
            move_after(nodes->previous, link);
        }
    }
}

/* Freeing a node can reach any other through its traces, so none may die while threads run. */
static void hold(share *s, bool holding) {
    const td_graph *graph = s->flush.graph;
    for (size_t i = 0; holding != s->holding && i < graph->values.count; i++) {
        if (holding)
            td_node_retain(graph->values.items[i].node);
        else
            td_node_release(graph->values.items[i].node);
    }
    s->holding = holding;
}

static td_status prepare(td_task *task, uint32_t lane, bool on_cpu, share *s) {
    td_graph *own = &task->lanes.items[lane].graph;
    *s = (share){{task, own, TD_NO_VALUE, .error = &s->error},
                 .nodes = {&s->nodes, &s->nodes},
                 .account = td_account_current()};
    td_task_enter_lane(task, lane);
    gather(task, &s->nodes);
    if (s->nodes.next == &s->nodes)
        return TD_OK;
    TD_TRY(td_task_finish_graph(task, &s->error));
    td_placement placement =
        on_cpu ? td_task_placement_on(task, task->recorder.cpu) : td_task_placement(task);
    task->placed_by_cost |= placement.by_cost;
    td_graph spare = *own;
    *own = task->graph;
    task->graph = spare;
    TD_TRY(td_flush_find_plan(&s->flush, &placement, &s->plan));
    return td_flush_begin(&s->flush, s->plan);
}

static void *run_share(void *context) {
    share *s = context;
    td_account_switch(s->account);
    uint64_t before = td_bytes_transferred();
    s->status = td_flush_run(&s->flush, s->plan);
    s->full = s->status == TD_LIMIT_EXCEEDED && td_device_was_full();
    s->transferred = td_bytes_transferred() - before;
    return NULL;
}

/* The first is this thread's, as is any for which no thread can be had. */
static void run_shares(td_task *task, share *shares) {
    size_t count = task->lanes.count, found = 0;
    for (share *s = shares; s < shares + count; s++)
        if (s->plan && !s->status && found++)
            s->threaded = !pthread_create(&s->thread, NULL, run_share, s);
    for (share *s = shares; s < shares + count; s++)
        if (s->plan && !s->status && !s->threaded)
            run_share(s);
    for (share *s = shares; s < shares + count; s++) {
        if (s->threaded) {
            pthread_join(s->thread, NULL);
            task->report.transferred += s->transferred;
        }
    }
}

/* What a failure left pending goes back, ahead of all that may read it. */
static td_status conclude(td_task *task, share *s, const char *why) {
    while (s->nodes.previous != &s->nodes)
        move_after(&task->recorder.pending, s->nodes.previous);
    td_status status = s->plan ? td_flush_end(&s->flush, s->plan, why, s->status) : s->status;
    td_plan_release(s->plan);
    return status;
}

/* `on_cpu` marks the lanes whose devices have turned out to be full. */
static td_status run_round(td_task *task, share *shares, bool *on_cpu, td_error *error) {
    for (uint32_t i = 0; i < task->lanes.count; i++) {
        shares[i].status = prepare(task, i, on_cpu[i], &shares[i]);
        shares[i].full = shares[i].status == TD_LIMIT_EXCEEDED && td_device_was_full();
    }
    for (uint32_t i = 0; i < task->lanes.count; i++)
        hold(&shares[i], shares[i].plan != NULL);
    run_shares(task, shares);
    td_status status = TD_OK;
    for (uint32_t i = 0; i < task->lanes.count; i++) {
        share *s = &shares[i];
        const char *why = on_cpu[i] ? TD_DEVICE_FULL : task->lanes.items[i].reason;
        td_status outcome = conclude(task, s, why);
        if (s->full && !on_cpu[i] && !s->flush.spoiled && !task->options.strict) {
            on_cpu[i] = true;
        } else if (outcome != TD_OK && status == TD_OK) {
            td_flush_locate(&s->flush);
            *error = s->error;
            status = outcome;
        }
    }
    for (uint32_t i = 0; i < task->lanes.count; i++)
        hold(&shares[i], false);
    return status;
}

td_status td_task_flush_lanes(td_task *task, td_error *error) {
    uint32_t current = task->recorder.lane;
    share *shares = td_new(share, task->lanes.count);
    bool *on_cpu = td_new(bool, task->lanes.count);
    td_status status = shares && on_cpu ? TD_OK : td_out_of_memory(error);
    while (status == TD_OK && task->recorder.pending.next != &task->recorder.pending)
        status = run_round(task, shares, on_cpu, error);
    td_free(shares);
    td_free(on_cpu);
    td_task_enter_lane(task, current);
    return status;
}

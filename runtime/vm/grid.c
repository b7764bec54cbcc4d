/* A thread runs one item at a time through the interpreter's loop. Where there are barriers, each
 * item of the group has its own stack, and they take turns from one barrier to the next. */
#include "runtime/vm/grid.h"

#include "runtime/vm/machine.h"

#include <inttypes.h>

/* The budget and the td_stop are polled this often: every few hundredths of a millisecond. */
enum { POLL_UNITS = 1 << 15 };
enum { CLAIMS_A_THREAD = 64, MOST_ITEMS_AT_ONCE = 4096, SHARED_BYTES_A_UNIT = 64 };

/* An item that waits at a barrier, or with a depth of 0 has returned. */
typedef struct paused_item {
    const td_step *step;
    td_value *registers;
    uint32_t depth;
} paused_item;

typedef struct worker {
    td_call call;
    td_grid *grid;
    const td_routine *routine;
    const td_kernel_facts *facts;
    td_error *error;
    int64_t claim; /* the first of the pieces in hand */
    int64_t ids[TD_ID_COUNT][3];
    uint32_t parameter_count;
    td_value *arguments;
    char *shared;
    td_kernel_array *shared_arrays;
    paused_item *paused; /* NULL without barriers */
    td_value *stacks;
    size_t stack_slots; /* of each item */
} worker;

static int64_t product(const int64_t *sizes) {
    return sizes[0] * sizes[1] * sizes[2];
}

static void *carve(char *memory, size_t *used, size_t count, size_t size) {
    *used += count * size;
    return memory ? memory + *used - count * size : NULL;
}

/* Divides `memory` among the worker's parts, and gives its size. It may be NULL. */
static size_t lay_out(worker *w, td_grid *grid, char *memory) {
    w->grid = grid;
    w->routine = &grid->module->routines[grid->function];
    const td_kernel_facts *facts = w->facts = w->routine->function->kernel;
    w->parameter_count = w->routine->function->signature.parameter_count;
    /* A frame that returns unit uses one slot past its registers. */
    w->stack_slots =
        td_entry_steps->b + facts->nested_registers + facts->depth * TD_FRAME_SLOTS + 1;
    size_t used = 0, stacks = facts->has_barriers ? (size_t)product(grid->group) : 1;
    w->arguments = carve(memory, &used, w->parameter_count, sizeof(td_value));
    w->shared = carve(memory, &used, facts->shared_bytes, 1);
    w->shared_arrays = carve(memory, &used, facts->shared_count, sizeof(td_kernel_array));
    w->paused = facts->has_barriers ? carve(memory, &used, stacks, sizeof(paused_item)) : NULL;
    /* With the slack, no call asks for more room. */
    w->stacks = carve(memory, &used, stacks * w->stack_slots + TD_STACK_SLACK, sizeof(td_value));
    w->call.stack_end = carve(memory, &used, 0, 1);
    return used;
}

static void describe_shared(worker *w) {
    for (uint32_t i = 0; i < w->facts->shared_count; i++) {
        const td_shared_array *shared = &w->facts->shared[i];
        const td_type *type = w->routine->function->registers[shared->holder];
        td_kernel_array *array = &w->shared_arrays[i];
        *array = (td_kernel_array){w->shared + shared->offset, type->dtype};
        int64_t stride = (int64_t)shared->bytes;
        for (int axis = 0; axis < type->rank; axis++) {
            array->axes[axis].size = shared->shape[axis];
            array->axes[axis].stride = stride /= shared->shape[axis];
        }
    }
}

static void set_up(worker *w) {
    const td_grid *grid = w->grid;
    const td_signature *signature = &w->routine->function->signature;
    w->call.module = grid->module;
    w->call.options.max_depth = UINT32_MAX;
    w->call.ids = w->ids;
    w->call.granted = w->call.fuel = POLL_UNITS;
    for (uint32_t i = 0; i < w->parameter_count; i++) {
        w->arguments[i] = grid->arguments[i];
        if (signature->precision == TD_FLOAT32 &&
            signature->parameters[i].type->kind == TD_KIND_FLOAT)
            w->arguments[i].f = td_round_single(w->arguments[i].f);
    }
    describe_shared(w);
    /* For a kernel that cannot tell, the whole grid is one group. */
    for (int axis = 0; axis < 3; axis++) {
        int64_t size = w->facts->sees_groups ? grid->group[axis] : grid->items[axis];
        w->ids[TD_ID_GLOBAL_SIZE][axis] = grid->items[axis];
        w->ids[TD_ID_GROUP_SIZE][axis] = size;
        w->ids[TD_ID_GROUP_COUNT][axis] = grid->items[axis] / size;
    }
}

static td_status over_budget(const td_grid *grid, td_error *error) {
    return td_fail(error, TD_LIMIT_EXCEEDED,
                   "the kernel used up the %" PRIu64 " exec units left of the call's budget",
                   grid->budget);
}

/* Adds what the worker has spent to the grid's units. It is never more than the work has cost. */
static void settle(worker *w) {
    int64_t spent = w->call.granted - w->call.fuel;
    if (spent > 0) {
        w->grid->units += (uint64_t)spent;
        w->call.fuel = w->call.granted;
    }
}

static td_status refuel(worker *w) {
    settle(w);
    if (w->grid->failed_at < w->claim)
        return td_fail(w->error, TD_CANCELLED, "an earlier item failed");
    if (w->grid->units > w->grid->budget)
        return over_budget(w->grid, w->error);
    return td_stop_check(w->grid->stop, w->error);
}

static void start_item(worker *w, td_value *stack) {
    td_value *registers = stack + td_entry_steps->b;
    *td_frame_of(registers) = (td_frame){td_entry_steps, w->routine};
    for (uint32_t i = 0; i < w->parameter_count; i++)
        registers[i] = w->arguments[i];
    for (uint32_t i = 0; i < w->facts->shared_count; i++)
        registers[w->facts->shared[i].holder].array = &w->shared_arrays[i];
    w->call.registers = registers;
    w->call.step = w->routine->steps;
    w->call.depth = 1;
    w->call.fuel -= w->parameter_count + w->facts->shared_count;
}

/* A waiting item has paid for the code up to its barrier, so that long code between barriers is
 * polled too. It gets that back as it resumes, because the interpreter's balance leaves it out. */
static void resume_item(worker *w, const paused_item *item) {
    w->call.step = item->step;
    w->call.registers = item->registers;
    w->call.depth = item->depth;
    w->call.fuel += td_call_origin(&w->call)->units_before;
}

/* Runs the current item to its end, or past its next barrier. */
static td_status run_item(worker *w) {
    td_call *call = &w->call;
    for (bool waiting = false; call->depth && !waiting;) {
        TD_TRY(td_interpret(call, w->error));
        waiting = call->step->kind == TD_STEP_BARRIER;
        if (waiting) {
            call->step++;
            call->fuel -= td_call_origin(call)->units_before;
        }
        if (call->fuel < 0)
            TD_TRY(refuel(w));
    }
    return TD_OK;
}

/* The place of number `index` among `sizes`, where axis 0 changes fastest. */
static void unravel(int64_t index, const int64_t *sizes, int64_t *place) {
    for (int axis = 0; axis < 3; axis++) {
        place[axis] = index % sizes[axis];
        index /= sizes[axis];
    }
}

static void next_item(worker *w) {
    for (int axis = 0; axis < 3; axis++) {
        int64_t size = w->ids[TD_ID_GROUP_SIZE][axis];
        w->ids[TD_ID_GLOBAL][axis]++;
        if (++w->ids[TD_ID_LOCAL][axis] < size)
            return;
        w->ids[TD_ID_GLOBAL][axis] -= size;
        w->ids[TD_ID_LOCAL][axis] = 0;
    }
}

/* Gives `count` items a turn each, from the current one on. After a whole group, the current item
 * is its first again. */
static td_status take_turns(worker *w, int64_t count, bool first_turn, bool *waiting) {
    td_call *call = &w->call;
    *waiting = false;
    for (int64_t i = 0; i < count; i++, next_item(w)) {
        if (first_turn)
            start_item(w, w->stacks + (w->paused ? (size_t)i * w->stack_slots : 0));
        else if (w->paused[i].depth)
            resume_item(w, &w->paused[i]);
        else
            continue;
        TD_TRY(run_item(w));
        if (w->paused) {
            w->paused[i] = (paused_item){call->step, call->registers, call->depth};
            *waiting |= call->depth != 0;
        }
    }
    return TD_OK;
}

static td_status run_items(worker *w, int64_t group, int64_t first, int64_t count) {
    const int64_t *sizes = w->ids[TD_ID_GROUP_SIZE];
    unravel(group, w->ids[TD_ID_GROUP_COUNT], w->ids[TD_ID_GROUP]);
    unravel(first, sizes, w->ids[TD_ID_LOCAL]);
    for (int axis = 0; axis < 3; axis++)
        w->ids[TD_ID_GLOBAL][axis] =
            w->ids[TD_ID_GROUP][axis] * sizes[axis] + w->ids[TD_ID_LOCAL][axis];
    memset(w->shared, 0, w->facts->shared_bytes);
    w->call.fuel -= (int64_t)(w->facts->shared_bytes / SHARED_BYTES_A_UNIT);
    bool waiting;
    TD_TRY(take_turns(w, count, true, &waiting));
    while (waiting)
        TD_TRY(take_turns(w, count, false, &waiting));
    return TD_OK;
}

static td_status run_pieces(worker *w) {
    td_grid *grid = w->grid;
    for (;;) {
        w->claim = atomic_fetch_add(&grid->next, grid->pieces_at_once);
        if (w->claim >= grid->pieces || w->claim > grid->failed_at)
            return TD_OK;
        int64_t count = TD_MIN(grid->pieces_at_once, grid->pieces - w->claim);
        if (!w->facts->sees_groups)
            TD_TRY(run_items(w, 0, w->claim, count));
        for (int64_t i = 0; w->facts->sees_groups && i < count; i++)
            TD_TRY(run_items(w, w->claim + i, 0, product(grid->group)));
    }
}

void td_grid_begin(td_grid *grid) {
    worker w;
    grid->memory_bytes = lay_out(&w, grid, NULL);
    int64_t items = product(grid->items), each = w.facts->sees_groups ? product(grid->group) : 1;
    grid->pieces = items / each;
    int64_t at_once = TD_MIN(items / grid->threads / CLAIMS_A_THREAD, MOST_ITEMS_AT_ONCE);
    grid->pieces_at_once = TD_MAX(at_once / each, 1);
    grid->failed_at = INT64_MAX;
    pthread_mutex_init(&grid->lock, NULL);
}

void td_grid_work(td_grid *grid, void *memory) {
    td_error error;
    worker w = {.error = &error};
    td_status status;
    if (memory) {
        lay_out(&w, grid, memory);
        set_up(&w);
        status = run_pieces(&w);
        settle(&w);
    } else {
        status = td_out_of_memory(&error);
    }
    if (!status)
        return;
    if (w.call.depth)
        td_module_locate(grid->module, td_call_site(&w.call), &error);
    pthread_mutex_lock(&grid->lock);
    if (w.claim < grid->failed_at) {
        grid->failed_at = w.claim;
        grid->status = status;
        *grid->error = error;
    }
    pthread_mutex_unlock(&grid->lock);
}

td_status td_grid_end(td_grid *grid, uint64_t *units) {
    pthread_mutex_destroy(&grid->lock);
    *units = TD_MIN(grid->units, grid->budget);
    TD_TRY(grid->status);
    if (grid->units > grid->budget)
        return over_budget(grid, grid->error);
    return grid->next < grid->pieces ? td_stop_check(grid->stop, grid->error) : TD_OK;
}

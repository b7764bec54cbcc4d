/* Runs a bytecode kernel on an OpenCL or Vulkan device, slice by slice. */
#include "kernels/gpu/bytecode/schedule.h"
#include "kernels/gpu/bytecode/variant.h"
#include "runtime/vm/scalar.h"

#include <inttypes.h>
#include <math.h>

/* No client could wait for this many exec units, so a larger budget needs no exact count. */
#define ENDLESS_BUDGET ((uint64_t)1 << 60)

typedef struct launcher {
    td_gpu *gpu;
    td_kernel_launch *launch;
    td_shelved_flow *held;
    const td_flow *flow;
    td_arena arena;
    uint8_t *doubts;
    uint32_t *slots;   /* for each array */
    uint64_t *buffers; /* for each slot */
    td_costs costs;
    td_schedule schedule;
    td_variant *variants[2]; /* to start, and to resume */
    td_buffer *state;
    td_variant_run run;
    td_error *error;
} launcher;

static void put_pair(launcher *l, uint32_t word, int64_t bits) {
    memcpy(&l->run.parameters[word], &bits, sizeof bits);
}

static bool put_view(uint32_t *words, const td_view *view) {
    int64_t lowest = 0, highest = 0;
    bool empty = td_view_count(view) == 0;
    if (!empty)
        td_view_extent(view, &lowest, &highest);
    words[0] = empty ? 0 : (uint32_t)view->offset;
    for (int axis = 0; axis < view->rank; axis++) {
        words[1 + 2 * axis] = (uint32_t)view->shape[axis];
        words[2 + 2 * axis] = empty || view->shape[axis] == 1 ? 0 : (uint32_t)view->strides[axis];
        highest = TD_MAX(highest, view->shape[axis]);
    }
    return highest <= TD_MAX_POSITION;
}

static const char *put_arguments(launcher *l) {
    uint32_t word = TD_WORD_ARGUMENTS;
    for (size_t i = 0; i < l->launch->argument_count; i++) {
        const td_launch_argument *argument = &l->launch->arguments[i];
        if (word + td_argument_words(argument) > TD_COUNT_OF(l->run.parameters))
            return "the kernel has too many parameters";
        if (argument->kind == TD_KIND_FLOAT)
            put_pair(l, word, (int64_t)td_scalar_of(l->flow->precision, argument->value.f).bits);
        else if (argument->kind != TD_KIND_TENSOR)
            put_pair(l, word, argument->value.i);
        else if (!put_view(&l->run.parameters[word], &argument->view))
            return "a size or position is 2^30 or more, too large for the device's 32-bit indices";
        word += td_argument_words(argument);
    }
    return NULL;
}

/* Arrays in one buffer get one slot, and so one binding, which no compiler can take for two. */
static const char *assign_slots(launcher *l) {
    const td_flow_array *arrays = l->flow->arrays.items;
    for (uint32_t i = 0; i < l->flow->arrays.count && !arrays[i].shared; i++) {
        const td_launch_argument *argument = &l->launch->arguments[arrays[i].argument];
        l->slots[i] = i + 1;
        if (!arrays[i].used || !td_view_count(&argument->view))
            continue;
        l->buffers[i + 1] = argument->buffer->handle;
        for (uint32_t j = 0; j < i; j++) {
            if (l->buffers[j + 1] != l->buffers[i + 1])
                continue;
            if (arrays[j].stored != arrays[i].stored && (arrays[i].written || arrays[j].written))
                return "arrays of different types share memory";
            l->slots[i] = l->slots[j];
        }
    }
    return NULL;
}

static td_status acquire_variant(launcher *l, bool resumes) {
    td_form form = l->schedule.form;
    form.resumes = resumes;
    td_printer wanted = {NULL, l->flow, l->launch, &form, l->doubts, l->slots};
    return td_variant_acquire(l->gpu, &wanted, &l->launch->compiled, &l->variants[resumes],
                              l->error);
}

/* Whatever the device declines, it declines here. */
static td_status prepare(launcher *l) {
    td_kernel_launch *launch = l->launch;
    TD_TRY(td_flow_acquire(l->gpu, launch, &l->held, l->error));
    const td_flow *flow = l->flow = &l->held->flow;
    if ((launch->declined = flow->declined) || (launch->declined = put_arguments(l)))
        return TD_OK;
    l->doubts = td_arena_new(&l->arena, uint8_t, flow->nodes.count);
    l->slots = td_arena_new(&l->arena, uint32_t, flow->arrays.count + 1);
    l->buffers = td_arena_new(&l->arena, uint64_t, flow->arrays.count + 1);
    double *rounds = td_arena_new(&l->arena, double, flow->blocks.count);
    if (!l->doubts || !l->slots || !l->buffers || !rounds ||
        !td_flow_prove(flow, launch, l->doubts, rounds) ||
        !td_flow_cost(flow, rounds, l->gpu->limits->max_iterations, &l->costs))
        return td_out_of_memory(l->error);
    l->schedule = td_schedule_launch(l->gpu, flow, launch, &l->costs);
    if ((launch->declined = l->schedule.declined) || (launch->declined = assign_slots(l)))
        return TD_OK;
    td_status status = acquire_variant(l, false);
    if (status != TD_OK && status != TD_LIMIT_EXCEEDED)
        return status;
    launch->declined = status ? TD_TOO_LARGE : l->variants[0]->declined;
    if (launch->source && !launch->declined)
        td_text_print(launch->source, "%s", l->variants[0]->kernel->source);
    return TD_OK;
}

static td_status describe_index(const launcher *l, const td_flow_node *node, int64_t index) {
    const td_flow_array *array = &l->flow->arrays.items[node->array];
    const td_kernel_launch *launch = l->launch;
    const char *name = array->shared ? "a shared array"
                                     : td_module_signature(launch->module, launch->function)
                                           ->parameters[array->argument]
                                           .name;
    const int64_t *shape =
        array->shared ? array->shape : launch->arguments[array->argument].view.shape;
    return td_trap(l->error, TD_FAULT_INDEX,
                   "index %" PRId64 " is out of range for axis %d of %.*s, of size %" PRId64, index,
                   (int)node->number, td_name_clip(name), name, shape[node->number]);
}

/* Words the trap as the interpreter would, where possible by doing the operation again. */
static td_status describe_fault(const launcher *l, const td_flow_node *node, td_value x,
                                td_value y) {
    const td_module *module = l->launch->module;
    if (node->operation == TD_NODE_INDEX)
        return describe_index(l, node, x.i);
    if (node->operation == TD_OP_ASSERT && !node->in[1])
        return td_trap(l->error, TD_FAULT_NONE, "reached unreachable code");
    if (node->operation == TD_OP_ASSERT && (uint64_t)y.i < module->constant_count &&
        module->constants[y.i].type->kind == TD_KIND_STR)
        return td_panic(module->constants[y.i].value.string, l->error);
    if (node->operation == TD_OP_CVT_FI && l->flow->precision == TD_FLOAT32)
        x.f = (td_scalar){.bits = (uint64_t)x.i}.f32;
    td_value ignored;
    return td_scalar_compute(node->operation, x, y, &ignored, l->error) == TD_TRAP
               ? TD_TRAP
               : td_integer_overflow(l->error);
}

static td_status spend(launcher *l, double units) {
    td_kernel_launch *launch = l->launch;
    uint64_t left = launch->budget - launch->units;
    if (units < (double)left) {
        launch->units += (uint64_t)units;
        return TD_OK;
    }
    launch->units = launch->budget;
    return units == (double)left
               ? TD_OK
               : td_fail(l->error, TD_LIMIT_EXCEEDED,
                         "the kernel used up the %" PRIu64 " exec units left of the call's budget",
                         launch->budget);
}

static td_status submit(launcher *l, td_variant *variant, td_launch_report *report) {
    td_driver *driver = l->gpu->driver;
    *report = (td_launch_report){0};
    TD_TRY(td_stop_check(l->launch->stop, l->error));
    if (variant->reports)
        TD_TRY(td_driver_write(driver, l->state->handle, 0, report, sizeof *report, l->error));
    TD_TRY(td_variant_submit(l->gpu, variant, &l->run, l->buffers, l->flow->arrays.count + 1,
                             l->launch->stop, l->error));
    if (variant->reports)
        TD_TRY(td_driver_read(driver, l->state->handle, 0, report, sizeof *report, l->error));
    if (!report->fault)
        return spend(l, (double)report->spent);
    if (report->fault >= l->flow->nodes.count)
        return td_fail(l->error, TD_INTERNAL_ERROR,
                       "the device reported a fault in no instruction");
    const td_flow_node *node = &l->flow->nodes.items[report->fault];
    td_status status = describe_fault(l, node, report->operands[0], report->operands[1]);
    td_module_locate(l->launch->module, node->site, l->error);
    return status;
}

/* Submits the slice that starts at these groups until none of its items is paused. */
static td_status run_slice(launcher *l, const int64_t *first) {
    const td_schedule *s = &l->schedule;
    int64_t items = s->group_items;
    for (int axis = 0; axis < 3; axis++) {
        put_pair(l, TD_WORD_FIRST_GROUP + 2 * axis, first[axis]);
        l->run.groups[axis] = (uint32_t)TD_MIN(s->slice[axis], s->groups[axis] - first[axis]);
        items *= l->run.groups[axis];
    }
    l->run.parameters[TD_WORD_SLICE_ITEMS] = (uint32_t)items;
    td_launch_report report = {.paused = (uint32_t)items};
    for (bool resumes = false; report.paused; resumes = true) {
        if (!l->variants[resumes])
            TD_TRY(acquire_variant(l, resumes));
        if (s->form.metered)
            l->run.parameters[TD_WORD_FUEL] = td_schedule_fuel(s, items, report.paused);
        TD_TRY(submit(l, l->variants[resumes], &report));
    }
    return TD_OK;
}

static td_status run(launcher *l) {
    const td_schedule *s = &l->schedule;
    td_kernel_launch *launch = l->launch;
    double items = (double)s->items[0] * (double)s->items[1] * (double)s->items[2];
    bool exact = s->form.metered && launch->budget < ENDLESS_BUDGET;
    double least = items * l->costs.least_units;
    if (!exact || least > (double)launch->budget)
        TD_TRY(spend(l, least));
    if (!s->form.metered)
        launch->units = (uint64_t)fmin(items * l->costs.most_units,
                                       (double)TD_MIN(launch->budget, ENDLESS_BUDGET));
    launch->units = TD_MIN(launch->units, launch->budget);
    TD_TRY(td_buffer_create(&l->gpu->device, s->state_bytes, &l->state, l->error));
    /* No index is in range for an empty array, so any buffer will do for it. */
    for (size_t i = 0; i <= l->flow->arrays.count; i++)
        l->buffers[i] = l->buffers[i] ? l->buffers[i] : l->state->handle;
    for (int axis = 0; axis < 3; axis++)
        put_pair(l, TD_WORD_ITEMS + 2 * axis, s->items[axis]);
    l->run.parameters[TD_WORD_COUNTS_ALL] = exact;
    int64_t first[3];
    for (first[2] = 0; first[2] < s->groups[2]; first[2] += s->slice[2])
        for (first[1] = 0; first[1] < s->groups[1]; first[1] += s->slice[1])
            for (first[0] = 0; first[0] < s->groups[0]; first[0] += s->slice[0])
                TD_TRY(run_slice(l, first));
    return TD_OK;
}

td_status td_gpu_launch_bytecode(td_gpu *gpu, td_kernel_launch *launch, td_error *error) {
    launcher l = {.gpu = gpu, .launch = launch, .error = error};
    launch->units = launch->compiled = 0;
    td_status status = prepare(&l);
    if (status == TD_OK && !launch->declined)
        status = run(&l);
    td_buffer_release(l.state);
    for (size_t i = 0; i < TD_COUNT_OF(l.variants); i++)
        td_shelf_release(&gpu->variants, (td_shelved *)l.variants[i]);
    td_shelf_release(&gpu->flows, (td_shelved *)l.held);
    td_arena_free(&l.arena);
    return status;
}

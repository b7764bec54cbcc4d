/* Chooses a launch's groups, slices and fuel. */
#include "kernels/gpu/bytecode/schedule.h"

#include <math.h>

/* The effort of one submission, meant to take a tenth of a second or so, and one item's share. */
#define EFFORT_OF_A_CORE 2.5e8
#define EFFORT_OF_A_SHADER_CORE 4e7 /* a CPU's Vulkan */
#define EFFORT_OF_A_GPU 2e10
#define EFFORT_OF_A_GPU_ITEM 4e6

enum {
    LEAST_FIRST_FUEL = 2048,
    MOST_STATE_BYTES = 32 << 20,
    SHORT_AXIS = 16,
    MANY_LINES = 8192,
    VECTOR_GAIN = 4, /* of a CPU's OpenCL, on items without loops */
    CPU_LANES = 16,
    GPU_LANES = 64,
};

static bool fits(const td_driver_info *limits, const int64_t *group) {
    for (int axis = 0; axis < 3; axis++)
        if (group[axis] > limits->max_group_size[axis])
            return false;
    return group[0] * group[1] * group[2] <= limits->max_group_items;
}

/* Items that follow each other on the device should touch neighbouring elements. The group's shape
 * follows the grid's only where much would be wasted, so that a new size seldom compiles. */
static void choose_groups(const td_gpu *gpu, const td_flow *flow, const td_kernel_launch *launch,
                          td_form *form) {
    const int64_t *items = launch->items;
    int lead = flow->leading_axis < launch->dimensions ? flow->leading_axis : 0;
    for (int axis = 0; axis < launch->dimensions; axis++)
        if (items[lead] < SHORT_AXIS && items[axis] >= SHORT_AXIS * SHORT_AXIS)
            lead = axis;
    for (int axis = 0; axis < 3; axis++)
        form->axes[axis] = axis == lead ? 0 : axis < lead ? axis + 1 : axis;
    uint32_t size = gpu->limits->device.software && flow->has_loops ? 64 : gpu->serial ? 4096 : 256;
    size = TD_MIN(size, gpu->limits->max_group_items);
    uint32_t rows = launch->dimensions == 1 || size < 256 ? 1 : 4;
    double lines = (double)items[0] * (double)items[1] * (double)items[2] / (double)items[lead];
    if (rows > 1 && items[lead] <= size / rows / 4 && lines >= MANY_LINES)
        rows = size / SHORT_AXIS;
    form->group[0] = TD_MIN(size / rows, gpu->limits->max_group_size[0]);
    form->group[1] = TD_MIN(rows, gpu->limits->max_group_size[1]);
    form->group[2] = 1;
    form->padded = true;
}

static void arrange(const td_gpu *gpu, const td_flow *flow, const td_kernel_launch *launch,
                    td_schedule *s) {
    td_form *form = &s->form;
    if (launch->group[0] && fits(gpu->limits, launch->group)) {
        for (int axis = 0; axis < 3; axis++) {
            form->axes[axis] = (uint32_t)axis;
            form->group[axis] = (uint32_t)launch->group[axis];
        }
    } else {
        if (flow->sees_groups)
            s->declined = "its groups are larger than the device's";
        choose_groups(gpu, flow, launch, form);
    }
    s->group_items = (int64_t)form->group[0] * form->group[1] * form->group[2];
    for (int own = 0; own < 3; own++) {
        uint32_t axis = form->axes[own];
        s->items[axis] = launch->items[own];
        s->groups[axis] = TD_DIVIDE_UP(s->items[axis], form->group[axis]);
        form->wide |= s->items[axis] > TD_MAX_POSITION;
    }
}

/* Takes whole rows and planes where it can, and evens out the slices along each axis. */
static int64_t cut(const td_driver_info *limits, double items, td_schedule *s) {
    int64_t room = (int64_t)fmax(fmin(items, TD_MAX_POSITION) / (double)s->group_items, 1),
            count = 1;
    for (int axis = 0; axis < 3; axis++) {
        int64_t most = TD_MIN(room / count, limits->max_groups[axis]);
        int64_t parts = TD_DIVIDE_UP(s->groups[axis], most);
        s->slice[axis] = TD_DIVIDE_UP(s->groups[axis], parts);
        count *= s->slice[axis];
    }
    return count;
}

/* The iterations that a driver which cuts loops short leaves for the kernel's own. Each shared word
 * and ballot may take one at the start, and each word another at the end. */
static double spare_iterations(const td_driver_info *limits, const td_flow *flow,
                               const td_schedule *s) {
    if (!limits->max_iterations)
        return INFINITY;
    double words = 2.0 * (td_flow_common_words(flow) + (double)flow->blocks.count);
    return limits->max_iterations - words / (double)s->group_items -
           4.0 * (double)flow->arrays.count - 8;
}

td_schedule td_schedule_launch(const td_gpu *gpu, const td_flow *flow,
                               const td_kernel_launch *launch, const td_costs *costs) {
    const td_driver_info *limits = gpu->limits;
    bool software = limits->device.software;
    td_schedule s = {.lanes = software ? CPU_LANES : GPU_LANES,
                     .state_bytes = sizeof(td_launch_report)};
    arrange(gpu, flow, launch, &s);
    double core =
        limits->device.kind == TD_DEVICE_OPENCL ? EFFORT_OF_A_CORE : EFFORT_OF_A_SHADER_CORE;
    double effort = software ? core * limits->device.compute_units : EFFORT_OF_A_GPU;
    double item_effort = software ? core / (double)s.group_items : EFFORT_OF_A_GPU_ITEM;
    double items = (double)s.items[0] * (double)s.items[1] * (double)s.items[2];
    double iterations = spare_iterations(limits, flow, &s);
    s.form.metered = flow->has_loops && (gpu->forced_fuel || costs->most_effort > item_effort ||
                                         costs->most_iterations > iterations ||
                                         items * costs->most_units > (double)launch->budget);
    /* An item goes on to the next latch after its fuel has run out, and enters each loop once. */
    iterations -= costs->single_iterations * (s.form.metered ? 2 * s.lanes + 1 : 1);
    if (iterations < 0 && (s.form.metered || !flow->has_loops))
        s.declined = "it has so many loops that this driver might cut them short";
    if (!s.form.metered) {
        cut(limits,
            effort / costs->most_effort * (gpu->serial && !flow->has_loops ? VECTOR_GAIN : 1), &s);
        return s;
    }
    s.slice_units = effort / costs->effort_per_unit;
    s.item_units = (software ? core : item_effort) / costs->effort_per_unit;
    if (gpu->forced_fuel)
        s.item_units = fmin(s.item_units, gpu->forced_fuel);
    s.lockstep_units = iterations / costs->iterations_per_unit;
    double group_bytes =
        4.0 * ((double)s.group_items * td_flow_own_words(flow) + td_flow_common_words(flow));
    double by_time = effort / (costs->single_effort + LEAST_FIRST_FUEL * costs->effort_per_unit);
    int64_t groups =
        cut(limits, fmin(by_time, MOST_STATE_BYTES / group_bytes * (double)s.group_items), &s);
    s.state_bytes += (size_t)((double)groups * group_bytes);
    if (s.state_bytes > limits->device.max_buffer_bytes)
        s.declined = TD_TOO_LARGE;
    return s;
}

uint32_t td_schedule_fuel(const td_schedule *s, int64_t items, int64_t running) {
    double busy = (double)TD_MIN(items, running * s->lanes);
    double fuel = fmin(fmin(s->item_units, s->slice_units / busy),
                       s->lockstep_units / (double)TD_MIN(running, s->lanes));
    return (uint32_t)fmax(fuel, 1);
}

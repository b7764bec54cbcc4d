/* Users' kernels on the cpu device: binding their arguments, and sharing out their grid. */
#include "kernels/cpu/launch.h"

#include "runtime/vm/grid.h"

/* A loop's rounds are not known beforehand, so a kernel with one is taken for a long one. */
static const double instruction_nanoseconds = 2, guessed_rounds = 100;

static td_kernel_array array_of(const td_launch_argument *argument) {
    const td_view *view = &argument->view;
    int64_t size = (int64_t)td_dtype_size(argument->dtype);
    bool empty = !td_view_count(view);
    td_kernel_array array = {empty ? NULL : (char *)argument->buffer->host + view->offset * size,
                             argument->dtype};
    for (int axis = 0; axis < view->rank; axis++) {
        array.axes[axis].size = view->shape[axis];
        array.axes[axis].stride = empty || view->shape[axis] == 1 ? 0 : view->strides[axis] * size;
    }
    return array;
}

static void work(void *job, int64_t begin, int64_t end, char *scratch) {
    (void)begin, (void)end;
    td_grid *grid = job;
    if (grid->next >= grid->pieces)
        return;
    bool large = grid->memory_bytes > TD_SCRATCH_BYTES;
    void *memory = large ? td_allocate_aligned(grid->memory_bytes) : scratch;
    td_grid_work(grid, memory);
    if (large)
        td_free(memory);
}

static td_status run_grid(td_cpu_context *context, td_kernel_launch *launch,
                          const td_value *arguments) {
    const td_kernel_facts *facts = td_module_kernel(launch->module, launch->function);
    td_grid grid = {launch->module,
                    launch->function,
                    arguments,
                    .threads = (int)context->device->info.compute_units,
                    .budget = launch->budget,
                    .stop = launch->stop,
                    .error = context->error};
    double cost = instruction_nanoseconds * facts->inlined_instructions *
                  (facts->has_loops ? guessed_rounds : 1);
    for (int axis = 0; axis < 3; axis++) {
        grid.items[axis] = launch->items[axis];
        grid.group[axis] = TD_MAX(launch->group[axis], 1);
        cost *= (double)launch->items[axis];
    }
    td_grid_begin(&grid);
    /* The pool's items are only places to work in: the grid hands out the work itself. */
    int64_t places = TD_MIN(grid.threads, grid.pieces);
    td_threads_run(context->threads, work, &grid, places, cost / (double)places, launch->stop,
                   context->scratch);
    return td_grid_end(&grid, &launch->units);
}

td_status td_cpu_launch(td_cpu_context *context, td_kernel_launch *launch) {
    launch->units = launch->compiled = 0;
    launch->declined = launch->native ? "the cpu runs only bytecode kernels" : NULL;
    if (launch->declined)
        return TD_OK;
    TD_TRY(td_stop_check(launch->stop, context->error));
    td_value values[TD_MAX_PARAMETERS];
    td_kernel_array arrays[TD_MAX_PARAMETERS];
    for (size_t i = 0; i < launch->argument_count; i++) {
        values[i] = launch->arguments[i].value;
        if (launch->arguments[i].kind == TD_KIND_TENSOR) {
            arrays[i] = array_of(&launch->arguments[i]);
            values[i].array = &arrays[i];
        }
    }
    return run_grid(context, launch, values);
}

/* What the lowerings of all primitives share, and the map. */
#include "kernels/gpu/lower.h"

#include "kernels/gpu/texts.h"

#include <stdio.h>

enum { GROUP = 64, SERIAL_RUN = 1024 };

void td_lower_command(td_lowering *lowering, const td_command *command) {
    static void (*const lowerings[TD_PRIMITIVE_COUNT])(td_lowering *, const td_command *) = {
        [TD_MAP] = td_lower_map,         [TD_REDUCE] = td_lower_reduce,
        [TD_SCAN] = td_lower_scan,       [TD_GATHER] = td_lower_gather,
        [TD_SCATTER] = td_lower_scatter, [TD_ARGSORT] = td_lower_argsort,
        [TD_MATMUL] = td_lower_matmul,   [TD_CONVOLVE] = td_lower_convolve,
        [TD_POOL] = td_lower_window,     [TD_SOFTMAX] = td_lower_rows,
        [TD_NORMALIZE] = td_lower_rows,  [TD_ATTENTION] = td_lower_attention,
    };
    if (lowerings[command->primitive])
        lowerings[command->primitive](lowering, command);
    else
        lowering->declined = "only the cpu has factorisations and Fourier transforms";
}

void td_lower_begin(const td_lowering *lowering, const td_command *command, uint32_t group,
                    td_source *source) {
    const td_driver_info *limits = lowering->gpu->limits;
    while (group > TD_MIN(limits->max_group_items, limits->max_group_size[0]))
        group /= 2;
    *source = (td_source){
        .driver = limits,
        .share_bindings = (uint32_t)command->input_count + 2 > limits->device.max_buffers,
        .group_size = {group},
    };
}

uint32_t td_lower_loop_group(const td_lowering *lowering) {
    return lowering->gpu->serial ? 1 : GROUP;
}

td_tile td_lower_tile(td_lowering *lowering, td_shape_class shape, td_dtype dtype) {
    if (dtype != TD_FLOAT32)
        return td_tile_default(lowering->gpu, shape, dtype);
    lowering->shapes |= 1u << shape;
    return lowering->gpu->tiles[shape];
}

void td_lower_finish(td_lowering *lowering, td_source *source, td_grid grid) {
    td_lower_launch(lowering, source, grid);
    td_text_free(&source->definitions);
}

/* A step may take up to this many iterations, with those of the loops around it. */
enum { LOOPS_PER_STEP = 4 };

int64_t td_lower_span(const td_lowering *lowering) {
    uint32_t limit = lowering->gpu->limits->max_iterations;
    return limit ? TD_MAX(limit / (4 * LOOPS_PER_STEP) / 4, 1) * 4 : 65536;
}

void td_lower_spans(td_lowering *lowering, td_source *source, td_grid grid, int64_t length) {
    int64_t span = TD_MIN(td_lower_span(lowering), length), start = 0;
    uint32_t first = td_source_int(source, "FIRST", 0), last = td_source_int(source, "LAST", 0);
    td_source_int(source, "LENGTH", length);
    grid.loops += span * LOOPS_PER_STEP;
    grid.work *= (double)TD_MAX(span, 1);
    do {
        source->parameters[first] = (uint32_t)start;
        start = TD_MIN(start + span, length);
        source->parameters[last] = (uint32_t)start;
        td_lower_launch(lowering, source, grid);
    } while (start < length && lowering->program && !lowering->declined);
    td_text_free(&source->definitions);
}

void td_lower_carry(td_lowering *lowering, td_source *source, int64_t length, td_dtype dtype,
                    int64_t count) {
    bool carry = length > td_lower_span(lowering);
    td_source_define(source, "CARRY", carry);
    if (carry)
        td_source_buffer(source, "carry", td_lower_scratch(lowering, dtype, count), dtype, true);
}

int td_operand_views(const td_command *command, int first, td_view *views) {
    int count = 0;
    views[count++] = command->output.view;
    for (int i = first; i < command->input_count; i++)
        views[count++] = command->inputs[i].view;
    return count;
}

void td_lower_epilogue(const td_lowering *lowering, td_source *source, const td_command *command,
                       int first, const td_view *views, int axis) {
    for (int i = 0; i < 1 + command->input_count - first; i++) {
        int64_t step = views[i].shape[axis] == 1 ? 1 : views[i].strides[axis];
        char name[16];
        snprintf(name, sizeof name, "STEP%d", i);
        /* A loop becomes vector code only if the compiler knows these. */
        if (lowering->gpu->serial && (step == 0 || step == 1))
            td_source_define(source, name, step);
        else
            td_source_int(source, name, step);
    }
    td_source_buffer(source, "output", command->output.slot, command->output.dtype, true);
    td_define_expression(source, command, first);
    td_source_print(source, "#define FINISH(at, step, result) { EVALUATE(at, step, result) "
                            "store_output(at[0] + (step) * STEP0, VALUE); }\n");
}

td_view td_view_coordinate(const td_view *like, int axis, int64_t step) {
    td_view view = {.rank = like->rank};
    for (int i = 0; i < like->rank; i++) {
        view.shape[i] = like->shape[i];
        view.strides[i] = i == axis ? step : 0;
    }
    return view;
}

void td_views_sort(td_view *views, int count, const td_view *key) {
    int order[TD_MAX_RANK];
    td_view_order(key, order);
    for (int i = 0; i < count; i++)
        views[i] = td_view_permute(&views[i], order);
}

uint8_t td_expression_add(td_expression *expression, td_term term) {
    expression->terms[expression->count] = term;
    return (uint8_t)expression->count++;
}

void td_lower_map(td_lowering *lowering, const td_command *command) {
    td_view views[TD_MAX_WALK_VIEWS];
    int count = td_operand_views(command, 0, views);
    td_views_sort(views, count, &views[0]);
    td_view_coalesce(views, count);
    for (int i = 0; i < count && views[i].rank == 0; i++) {
        views[i].rank = 1;
        views[i].shape[0] = 1;
    }
    int last = views[0].rank - 1;
    int64_t length = views[0].shape[last], run = lowering->gpu->serial ? SERIAL_RUN : 1;
    double work = (double)td_view_count(&views[0]) * command->expression.count;

    td_source source;
    td_lower_begin(lowering, command, td_lower_tile(lowering, TD_SHAPE_MAP, TD_FLOAT32).group,
                   &source);
    td_lower_epilogue(lowering, &source, command, 0, views, last);
    td_source_print(&source, "#define RESULT(at, step) load_input1(at[1] + (step) * STEP1)\n");
    for (int i = 0; i < count; i++) {
        views[i].shape[last] = TD_DIVIDE_UP(length, run);
        views[i].strides[last] *= length > run ? run : 0;
    }
    views[count] = td_view_coordinate(&views[0], last, run);
    td_source_walk(&source, "run", views, count + 1, 4);
    td_source_define(&source, "RUN", run);
    td_source_int(&source, "LENGTH", length);
    int64_t items = td_view_count(&views[0]);
    td_source_int(&source, "ITEMS", items);
    td_lower_finish(lowering, &source,
                    (td_grid){td_text_map, items, run * (1 + source.helper_loops), work});
}

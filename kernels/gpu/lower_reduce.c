/* Lowering the primitives that combine the elements of an axis: reduce, scan, softmax, normalize.
 */
#include "kernels/gpu/lower.h"

#include "kernels/gpu/texts.h"

#include <math.h>
#include <stdlib.h>

/* Each work-item combines a few elements, and further passes combine what those give. Such a tree
 * is as accurate as a pairwise sum, and needs no barrier. */
enum { FAN_IN = 32, MAX_FAN_IN = 2048, MANY_ITEMS = 1 << 22, SCAN_CHUNK = 256, ROW_GROUP = 128 };

static bool is_reduced(const td_command *command, int axis) {
    return command->settings.axes >> axis & 1;
}

/* The input that reaches the most elements: memory is read in its order. */
static td_view leading_view(const td_command *command) {
    td_view best = td_view_dense(command->space.rank, command->space.shape);
    int64_t most = 0;
    for (int i = 0; i < command->input_count; i++) {
        const td_view *view = &command->inputs[i].view;
        int64_t reached = command->inputs[i].slot != TD_SLOT_IOTA;
        for (int axis = 0; axis < view->rank; axis++)
            reached *= view->strides[axis] ? view->shape[axis] : 1;
        if (reached > most) {
            most = reached;
            best = *view;
        }
    }
    return best;
}

static bool reduces_innermost(const td_command *command, const td_view *lead) {
    int innermost = -1;
    for (int axis = 0; axis < lead->rank; axis++)
        if (lead->shape[axis] > 1 && lead->strides[axis] &&
            (innermost < 0 || llabs(lead->strides[axis]) < llabs(lead->strides[innermost])))
            innermost = axis;
    return innermost >= 0 && is_reduced(command, innermost);
}

/* A view of the shape of `key`, without gaps, whose axes lie in the same order in memory. */
static td_view dense_like(const td_view *key) {
    int order[TD_MAX_RANK];
    td_view_order(key, order);
    td_view view = *key;
    view.offset = 0;
    int64_t stride = 1;
    for (int i = key->rank - 1; i >= 0; i--) {
        view.strides[order[i]] = stride;
        stride *= key->shape[order[i]];
    }
    return view;
}

/* Defines the walk over one output element's share of the inputs, and returns its length. */
static int64_t define_reduced_walk(td_source *source, const td_command *command,
                                   const td_view *lead) {
    td_view views[TD_MAX_WALK_VIEWS];
    int count = td_operand_views(command, 0, views);
    views[0] = td_view_coordinate(&command->space, -1, 0);
    for (int i = 0; i < count; i++) {
        views[i].offset = 0;
        for (int axis = 0; axis < lead->rank; axis++)
            views[i].shape[axis] = is_reduced(command, axis) ? command->space.shape[axis] : 1;
        td_source_print(source, "#define STEP%d 0\n", i);
    }
    td_views_sort(views, count, lead);
    td_source_walk(source, "reduced", views, count, 1);
    return td_view_count(&views[0]);
}

/* Defines the walk over work-items, which have the shape and order of `key`. */
static void define_kept_walk(td_source *source, const td_command *command, const td_view *key,
                             int part_axis, const td_view *target, const td_access *candidates) {
    td_view views[TD_MAX_WALK_VIEWS];
    int count = td_operand_views(command, 0, views);
    if (candidates)
        views[count++] = candidates->view;
    for (int i = 1; i < count; i++)
        for (int axis = 0; axis < key->rank; axis++)
            if (is_reduced(command, axis)) {
                views[i].shape[axis] = key->shape[axis];
                views[i].strides[axis] = 0;
            }
    views[0] = *target;
    views[count++] = td_view_coordinate(key, part_axis, 1);
    td_views_sort(views, count, key);
    td_source_walk(source, "kept", views, count, 3);
}

static bool finds_index(const td_command *command) {
    return command->settings.reduction == TD_ARGMAX || command->settings.reduction == TD_ARGMIN;
}

/* Returns where the results went: to the output, or to scratch memory in which the first reduced
 * axis counts the parts. The parts of an argmax are indices, which come back as `candidates`. */
static td_access reduce_once(td_lowering *lowering, const td_command *command,
                             const td_access *candidates) {
    td_reduction reduction = command->settings.reduction;
    const td_expression *expression = &command->expression;
    td_dtype dtype = td_accumulator_type(expression->terms[expression->count - 1].dtype);
    td_view lead = leading_view(command);
    int part_axis = command->settings.axes ? __builtin_ctz(command->settings.axes) : -1;
    bool innermost = reduces_innermost(command, &lead);

    td_source source;
    td_lower_begin(lowering, command, td_lower_loop_group(lowering), &source);
    td_define_element(&source, dtype);
    td_define_expression(&source, command, 0);
    int64_t length = define_reduced_walk(&source, command, &lead);
    td_source_define(&source, "FINDS", finds_index(command) ? reduction == TD_ARGMAX ? 1 : -1 : 0);
    td_source_define(&source, "CANDIDATES", candidates != NULL);
    if (candidates) {
        length = candidates->view.shape[part_axis];
        td_source_buffer(&source, "candidates", candidates->slot, TD_INT32, false);
        td_source_int(&source, "CANDIDATE_STEP", candidates->view.strides[part_axis]);
    } else if (!finds_index(command)) {
        td_define_combine(&source, reduction, dtype);
    }
    td_define_number(&source, "EMPTY", dtype, reduction == TD_PROD);

    int64_t outputs = td_view_count(&command->output.view), fan_in = FAN_IN;
    while (fan_in < TD_MIN(length, MAX_FAN_IN) && length / fan_in > MANY_ITEMS / outputs)
        fan_in *= 2;
    fan_in = TD_MAX(TD_MIN(fan_in, td_lower_span(lowering) / (1 + source.helper_loops)), 2);
    int64_t parts = TD_MAX(TD_DIVIDE_UP(length, fan_in), 1), items = outputs * parts;
    /* On a GPU, neighbouring work-items should read neighbouring elements. */
    bool interleaved = innermost && lowering->gpu->shared_tiles;
    td_source_int(&source, "PART_STEP", interleaved ? 1 : fan_in);
    td_source_int(&source, "INDEX_STEP", interleaved ? parts : 1);
    td_source_int(&source, "PART_REACH", interleaved ? length : fan_in);
    td_source_int(&source, "LENGTH", length);
    td_source_int(&source, "ITEMS", items);

    td_view key = lead;
    for (int axis = 0; axis < key.rank; axis++)
        key.shape[axis] = axis == part_axis ? parts : command->output.view.shape[axis];
    if (part_axis >= 0)
        key.strides[part_axis] = innermost ? 0 : INT64_MAX;
    td_access target = command->output;
    if (parts > 1) {
        target.dtype = finds_index(command) ? TD_INT32 : dtype;
        target.slot = td_lower_scratch(lowering, target.dtype, items);
        target.view = dense_like(&key);
    }
    td_source_buffer(&source, "output", target.slot, target.dtype, true);
    define_kept_walk(&source, command, &key, part_axis, &target.view, candidates);
    td_lower_finish(lowering, &source,
                    (td_grid){td_text_reduce, items, fan_in * (1 + source.helper_loops),
                              (double)items * (double)fan_in * expression->count});
    return target;
}

void td_lower_reduce(td_lowering *lowering, const td_command *command) {
    td_access parts = reduce_once(lowering, command, NULL);
    while (!td_view_same_shape(&parts.view, &command->output.view) && !lowering->declined) {
        if (finds_index(command)) {
            td_access candidates = parts;
            parts = reduce_once(lowering, command, &candidates);
            continue;
        }
        td_command next = {.primitive = TD_REDUCE,
                           .settings = command->settings,
                           .space = parts.view,
                           .output = command->output,
                           .input_count = 1,
                           .inputs = {parts},
                           .expression = {1, {{.kind = TD_TERM_INPUT, .dtype = parts.dtype}}}};
        parts = reduce_once(lowering, &next, NULL);
    }
}

/* Scans each chunk of `input`. With `totals`, `output` gets each chunk's last value only. A chunk
 * starts from the element of `before` that precedes its own, if that is not NULL. */
static void scan_chunks(td_lowering *lowering, const td_command *command, const td_access *input,
                        const td_access *output, const td_access *before, bool totals) {
    int last = input->view.rank - 1;
    int64_t length = input->view.shape[last], chunks = TD_DIVIDE_UP(length, SCAN_CHUNK);
    td_dtype dtype = td_accumulator_type(input->dtype);
    td_source source;
    td_lower_begin(lowering, command, td_lower_loop_group(lowering), &source);
    td_define_element(&source, dtype);
    td_define_combine(&source, command->settings.reduction, dtype);
    td_source_buffer(&source, "input", input->slot, input->dtype, false);
    td_source_buffer(&source, "output", output->slot, output->dtype, true);
    if (before)
        td_source_buffer(&source, "before", before->slot, before->dtype, false);
    td_source_define(&source, "CONTINUES", before != NULL);
    td_source_define(&source, "CHUNK", SCAN_CHUNK);
    td_source_int(&source, "TOTALS", totals);
    td_source_int(&source, "LENGTH", length);
    td_source_int(&source, "INPUT_STEP", length > 1 ? input->view.strides[last] : 0);
    td_source_int(&source, "OUTPUT_STEP", length > 1 ? output->view.strides[last] : 0);
    td_view views[3] = {input->view, output->view};
    for (int i = 0; i < 2; i++) {
        views[i].shape[last] = chunks;
        views[i].strides[last] = 0;
    }
    views[2] = td_view_coordinate(&views[0], last, SCAN_CHUNK);
    td_source_walk(&source, "chunk", views, 3, 3);
    int64_t items = td_view_count(&views[0]);
    td_source_int(&source, "ITEMS", items);
    td_lower_finish(lowering, &source,
                    (td_grid){td_text_scan, items, SCAN_CHUNK, (double)items * SCAN_CHUNK});
}

static void scan(td_lowering *lowering, const td_command *command, const td_access *input,
                 const td_access *output) {
    int last = input->view.rank - 1;
    if (input->view.shape[last] <= SCAN_CHUNK) {
        scan_chunks(lowering, command, input, output, NULL, false);
        return;
    }
    td_view shape = input->view;
    shape.shape[last] = TD_DIVIDE_UP(shape.shape[last], SCAN_CHUNK);
    td_access totals = {0, td_accumulator_type(input->dtype),
                        td_view_dense(shape.rank, shape.shape)};
    td_access running = totals;
    totals.slot = td_lower_scratch(lowering, totals.dtype, td_view_count(&shape));
    running.slot = td_lower_scratch(lowering, totals.dtype, td_view_count(&shape));
    scan_chunks(lowering, command, input, &totals, NULL, true);
    scan(lowering, command, &totals, &running);
    scan_chunks(lowering, command, input, output, &running, false);
}

void td_lower_scan(td_lowering *lowering, const td_command *command) {
    scan(lowering, command, &command->inputs[0], &command->output);
}

static void define_softmax(td_source *source, const td_command *command, td_dtype dtype) {
    td_define_combine(source, TD_LARGEST, dtype);
    td_source_print(source, "#define exponential(x) ");
    td_print_operation(source, TD_EXP, dtype, "x", NULL);
    td_source_print(source, "\n");
    td_source_define(source, "LOGARITHM", command->settings.logarithm);
    if (command->settings.logarithm) {
        td_source_print(source, "#define logarithm(x) ");
        td_print_operation(source, TD_LOG, dtype, "x", NULL);
        td_source_print(source, "\n");
    }
    td_source_int(source, "MASKED_IS_ZERO", command->settings.causal);
    td_define_number(source, "LOWEST", dtype, -INFINITY);
}

void td_lower_rows(td_lowering *lowering, const td_command *command) {
    const td_access *input = &command->inputs[0];
    td_dtype dtype = td_accumulator_type(input->dtype);
    int last = input->view.rank - 1;
    int64_t length = input->view.shape[last], rows = td_view_count(&input->view) / length;
    td_command whole = *command;
    if (command->primitive == TD_SOFTMAX)
        whole.expression =
            (td_expression){1, {{.kind = TD_TERM_RESULT, .dtype = command->output.dtype}}};

    td_source source;
    td_lower_begin(lowering, command, lowering->gpu->serial ? 1 : ROW_GROUP, &source);
    td_define_element(&source, dtype);
    td_source_define(&source, "SOFTMAX", command->primitive == TD_SOFTMAX);
    if (command->primitive == TD_SOFTMAX) {
        define_softmax(&source, command, dtype);
    } else {
        td_source_int(&source, "CENTRE", command->settings.centre);
        td_define_number(&source, "EPSILON", dtype, command->settings.epsilon);
    }
    td_view views[TD_MAX_WALK_VIEWS];
    int count = td_operand_views(command, 1, views);
    td_lower_epilogue(lowering, &source, &whole, 1, views, last);
    td_source_buffer(&source, "row", input->slot, input->dtype, false);
    int64_t step = length > 1 ? input->view.strides[last] : 1;
    if (lowering->gpu->serial && step == 1)
        td_source_define(&source, "ROW_STEP", 1);
    else
        td_source_int(&source, "ROW_STEP", step);
    views[count++] = input->view;
    for (int i = 0; i < count; i++)
        views[i].rank--;
    td_source_walk(&source, "row", views, count, 3);

    int shift = 0; /* 2^shift work-items share a row */
    while (2u << shift <= source.group_size[0] && 16 << shift < length)
        shift++;
    td_source_int(&source, "TEAM_SHIFT", shift);
    td_source_int(&source, "LENGTH", length);
    td_source_int(&source, "ROWS", rows);
    int64_t loops = ((length >> shift) + 16) * (3 + source.helper_loops);
    td_lower_finish(lowering, &source,
                    (td_grid){td_text_rows, rows << shift, loops, 40.0 * (double)(rows * length)});
}

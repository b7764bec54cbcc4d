/* Lowering matmul and convolution to one tiled product, and what does not suit tiles to simpler
 * kernels. Pooling shares one of those. */
#include "kernels/gpu/lower.h"

#include "kernels/gpu/texts.h"

#include <math.h>

/* Narrower products would leave most of each tile empty. */
enum { MIN_COLUMNS = 4, ROW_TILES_IN_BLOCK = 16 };

/* output[batch, row, column] = the sum over taps and channels of
 * left[batch, row, tap, channel] * right[batch, tap, channel, column]. A matmul has one tap. */
typedef struct product {
    int operands;                       /* the output and the epilogue's inputs */
    int padded_axes;                    /* whose coordinates must be checked against `sizes` */
    bool depthwise;                     /* `left` has a column axis in place of its channels */
    td_view batch[TD_MAX_WALK_VIEWS];   /* the operands, then left */
    td_view rows[TD_MAX_WALK_VIEWS];    /* the operands, left, then the coordinates */
    td_view columns[TD_MAX_WALK_VIEWS]; /* the operands */
    td_view taps[1 + TD_MAX_SPATIAL];   /* left, then the coordinates */
    td_view right_batch, right_depth;   /* the depth is the taps, then the channels */
    int64_t channels, channel_step, right_column_step, sizes[TD_MAX_SPATIAL];
} product;

static int64_t panel_width(td_tile shape) {
    return (int64_t)shape.vectors * shape.lanes * shape.across;
}

static void append_axis(td_view *view, int64_t size, int64_t stride) {
    view->shape[view->rank] = size;
    view->strides[view->rank++] = size == 1 ? 0 : stride;
}

/* Where the last panel starts. A depthwise one overlaps its neighbour, so that its vector loads of
 * `left` stay in range. */
static int64_t last_panel_start(const product *p, int64_t width) {
    int64_t columns = p->columns[0].shape[0];
    return p->depthwise ? columns - width : TD_ROUND_UP(columns, width) - width;
}

static uint32_t pack_right(td_lowering *lowering, const td_command *command, const product *p,
                           td_dtype dtype, int64_t width) {
    int64_t columns = p->columns[0].shape[0], panels = TD_DIVIDE_UP(columns, width);
    int64_t depth = td_view_count(&p->right_depth);
    int64_t items = td_view_count(&p->right_batch) * panels * depth;
    td_source source;
    td_lower_begin(lowering, command, td_lower_loop_group(lowering), &source);
    source.share_bindings = false;
    td_define_element(&source, dtype);
    td_source_buffer(&source, "right", command->inputs[1].slot, command->inputs[1].dtype, false);
    td_source_buffer(&source, "packed", 0, dtype, true);
    td_source_walk(&source, "batch", &p->right_batch, 1, 2);
    td_source_walk(&source, "depth", &p->right_depth, 1, 3);
    td_source_divisor(&source, "DEPTH", depth);
    td_source_divisor(&source, "PANELS", panels);
    td_source_int(&source, "WIDTH", width);
    td_source_int(&source, "LAST_START", last_panel_start(p, width));
    td_source_int(&source, "COLUMNS", columns);
    td_source_int(&source, "COLUMN_STEP", p->right_column_step);
    td_source_int(&source, "ITEMS", items);
    td_grid grid = {td_text_pack, items, width, (double)(items * width)};
    uint32_t slot = td_lower_repack(lowering, &source, grid, items * width);
    td_text_free(&source.definitions);
    return slot;
}

static void define_tile(td_source *source, td_tile shape, td_dtype dtype) {
    td_define_element(source, dtype);
    td_source_print(source, "#define vector %s%d\n", td_source_type(source, dtype), shape.lanes);
    td_source_define(source, "TILE_ROWS", shape.rows);
    td_source_define(source, "VECTORS", shape.vectors);
    td_source_define(source, "LANES", shape.lanes);
    td_source_define(source, "DOWN", shape.down);
    td_source_define(source, "ACROSS", shape.across);
}

/* Defines inside(start, shift, first), which tells whether the sums of the coordinates from
 * start[first] and shift[0] on lie within the input. */
static void define_inside(td_source *source, const int64_t *sizes, int axes) {
    td_source_define(source, "AXES", axes);
    td_source_print(source, "#define inside(start, first, shift) (true");
    for (int i = 0; i < axes; i++)
        td_source_print(source, " && uint(start[first + %d] + shift[1 + %d]) < WORD(%u)", i, i,
                        td_source_word(source, (uint32_t)TD_MIN(sizes[i], UINT32_MAX)));
    td_source_print(source, ")\n");
}

/* Whether `left` can be read as texels, each with four channels. */
static bool is_in_quads(const td_lowering *lowering, const td_access *left, const product *p) {
    const td_view *views[] = {&p->batch[p->operands], &p->rows[p->operands], &p->taps[0]};
    int64_t bits = p->channels | left->view.offset, lowest, highest;
    for (size_t i = 0; i < TD_COUNT_OF(views); i++) {
        bits |= views[i]->offset;
        for (int axis = 0; axis < views[i]->rank; axis++)
            bits |= views[i]->strides[axis];
    }
    td_view_extent(&left->view, &lowest, &highest);
    return left->dtype == TD_FLOAT32 && p->channel_step == 1 && bits % 4 == 0 &&
           highest / 4 < lowering->gpu->limits->max_texels;
}

/* Returns false, having done nothing, if the tile does not suit the product. */
static bool lower_with_tile(td_lowering *lowering, const td_command *command, const product *p,
                            td_tile shape) {
    const td_access *left = &command->inputs[0];
    td_dtype dtype = td_accumulator_type(left->dtype);
    int64_t width = panel_width(shape), columns = p->columns[0].shape[0];
    int64_t batches = td_view_count(&p->batch[0]), rows = td_view_count(&p->rows[0]);
    int64_t depth = td_view_count(&p->right_depth), panels = TD_DIVIDE_UP(columns, width);
    double packed = (double)batches * (double)(panels * width) * (double)depth;
    if (columns < (p->depthwise ? width : MIN_COLUMNS) || packed > TD_MAX_POSITION ||
        packed * (double)td_dtype_size(dtype) > (double)lowering->gpu->device.info.max_buffer_bytes)
        return false;
    uint32_t right = pack_right(lowering, command, p, dtype, width);

    int team = shape.down * shape.across;
    td_source source;
    td_lower_begin(lowering, command, shape.group, &source);
    define_tile(&source, shape, dtype);
    td_lower_epilogue(lowering, &source, command, 2, p->columns, 0);
    bool quads = shape.texels && !source.share_bindings && is_in_quads(lowering, left, p);
    td_source_define(&source, "QUADS", quads);
    if (quads)
        td_source_texels(&source, "left", left->slot);
    else
        td_source_buffer(&source, "left", left->slot, left->dtype, false);
    if (shape.texels && packed / 4 <= lowering->gpu->limits->max_texels)
        td_source_texels(&source, "right", right);
    else
        td_source_vectors(&source, "right", right, dtype, shape.lanes,
                          team == 1 && shape.vectors % 2 == 0);
    td_lower_carry(lowering, &source, depth, dtype, batches * rows * columns);
    td_source_walk(&source, "batch", p->batch, p->operands + 1, 2);
    td_source_walk(&source, "row", p->rows, p->operands + 1 + p->padded_axes, 3);
    td_source_walk(&source, "tap", p->taps, 1 + p->padded_axes, 2);
    define_inside(&source, p->sizes, p->padded_axes);
    td_source_define(&source, "DEPTHWISE", p->depthwise);
    td_source_divisor(&source, "CHANNELS", p->channels);
    td_source_int(&source, "CHANNEL_STEP", p->channel_step);
    td_source_int(&source, "LEFT_ORIGIN", left->view.offset);
    td_source_int(&source, "ROWS", rows);
    td_source_int(&source, "COLUMNS", columns);
    td_source_int(&source, "PANELS", panels);
    td_source_int(&source, "LAST_START", last_panel_start(p, width));

    /* A block of row tiles meets each panel in turn, so that both stay in the caches. */
    int64_t height = (int64_t)shape.rows * shape.down, row_tiles = TD_DIVIDE_UP(rows, height);
    int64_t blocks = TD_DIVIDE_UP(row_tiles, p->depthwise ? 1 : ROW_TILES_IN_BLOCK);
    int64_t block = TD_DIVIDE_UP(row_tiles, blocks);
    td_view order = {.rank = 4, .shape = {batches, blocks, panels, block}};
    td_view places[3] = {td_view_coordinate(&order, 0, 1), td_view_coordinate(&order, 2, 1),
                         td_view_coordinate(&order, 3, height)};
    places[2].strides[1] = block * height;
    td_source_walk(&source, "tile", places, 3, 4);
    int64_t tiles = td_view_count(&order);
    td_source_int(&source, "TILES", tiles);
    int64_t loops = shape.rows * (2 + width / shape.across * (2 + source.helper_loops));
    td_grid grid = {td_text_product, tiles * team, loops, 2.0 * (double)(tiles * height * width)};
    td_lower_spans(lowering, &source, grid, depth);
    return true;
}

/* Returns false, having done nothing, if tiles do not suit the product. */
static bool lower_tiled(td_lowering *lowering, const td_command *command, const product *p) {
    td_dtype dtype = td_accumulator_type(command->inputs[0].dtype);
    if (!td_dtype_is(dtype, TD_CLASS_FLOAT) || td_view_count(&command->inputs[0].view) == 0)
        return false;
    td_shape_class shape =
        p->depthwise ? TD_SHAPE_DEPTHWISE
                     : td_classify_product(td_view_count(&p->rows[0]), p->columns[0].shape[0],
                                           td_view_count(&p->taps[0]), p->channels);
    /* A search's winner may have wider panels, for which there is no room. */
    return lower_with_tile(lowering, command, p, td_lower_tile(lowering, shape, dtype)) ||
           lower_with_tile(lowering, command, p, td_tile_default(lowering->gpu, shape, dtype));
}

/* A matmul as a reduce over (.., m, n, k), followed by a map for its epilogue. */
static void lower_as_reduce(td_lowering *lowering, const td_command *command) {
    const td_view *output = &command->output.view;
    int rank = output->rank;
    td_dtype dtype = td_accumulator_type(command->inputs[0].dtype);
    td_access sums = {td_lower_scratch(lowering, dtype, td_view_count(output)), dtype,
                      td_view_dense(rank, output->shape)};
    td_command reduce = {.primitive = TD_REDUCE,
                         .output = {sums.slot, dtype},
                         .input_count = 2,
                         .inputs = {command->inputs[0], command->inputs[1]}};
    const td_view *a = &command->inputs[0].view, *b = &command->inputs[1].view;
    td_view *left = &reduce.inputs[0].view, *right = &reduce.inputs[1].view;
    left->rank = right->rank = 0;
    for (int axis = 0; axis < rank; axis++) {
        int64_t size = output->shape[axis];
        if (size == 1)
            continue;
        append_axis(left, size, axis == rank - 1 ? 0 : a->strides[axis]);
        append_axis(right, size, axis == rank - 2 ? 0 : b->strides[axis]);
        append_axis(&reduce.output.view, size, sums.view.strides[axis]);
    }
    if (left->rank == TD_MAX_RANK) {
        lowering->declined = "this kind of matmul takes at most seven axes longer than 1";
        return;
    }
    reduce.settings.axes = 1u << left->rank;
    append_axis(left, a->shape[rank - 1], a->strides[rank - 1]);
    append_axis(right, a->shape[rank - 1], b->strides[rank - 2]);
    append_axis(&reduce.output.view, 1, 0);
    reduce.space = *left;
    td_term times = {TD_TERM_APPLY, TD_MULTIPLY, dtype};
    for (uint8_t i = 0; i < 2; i++) {
        uint8_t read = td_expression_add(&reduce.expression,
                                         (td_term){TD_TERM_INPUT, 0, reduce.inputs[i].dtype, {i}});
        times.arguments[i] =
            td_expression_add(&reduce.expression, (td_term){TD_TERM_CAST, 0, dtype, {read}});
    }
    td_expression_add(&reduce.expression, times);
    td_lower_reduce(lowering, &reduce);

    td_command map = *command;
    map.inputs[0] = sums;
    map.input_count--;
    for (int i = 1; i < map.input_count; i++)
        map.inputs[i] = command->inputs[i + 1];
    for (int i = 0; i < map.expression.count; i++)
        if (map.expression.terms[i].kind == TD_TERM_INPUT)
            map.expression.terms[i].arguments[0]--;
    td_lower_map(lowering, &map);
}

void td_lower_matmul(td_lowering *lowering, const td_command *command) {
    const td_view *left = &command->inputs[0].view, *right = &command->inputs[1].view;
    int rank = left->rank;
    td_view views[TD_MAX_WALK_VIEWS];
    product p = {.operands = td_operand_views(command, 2, views),
                 .right_batch = {.offset = right->offset},
                 .channels = left->shape[rank - 1]};
    views[p.operands] = *left;
    for (int axis = 0; axis < rank - 1; axis++) {
        /* Batches that share the right matrix are just more rows. */
        bool row = axis == rank - 2 || right->strides[axis] == 0;
        for (int i = 0; i <= p.operands; i++) {
            p.batch[i].offset = views[i].offset;
            append_axis(row ? &p.rows[i] : &p.batch[i], left->shape[axis], views[i].strides[axis]);
        }
        if (!row)
            append_axis(&p.right_batch, left->shape[axis], right->strides[axis]);
    }
    int64_t columns = right->shape[rank - 1];
    for (int i = 0; i < p.operands; i++)
        append_axis(&p.columns[i], columns, views[i].strides[rank - 1]);
    append_axis(&p.right_depth, p.channels, right->strides[rank - 2]);
    p.channel_step = p.channels > 1 ? left->strides[rank - 1] : 0;
    p.right_column_step = right->strides[rank - 1];
    /* Tiles would leave a long sum for few outputs to a few work-items. */
    bool deep = p.channels > td_lower_span(lowering) && td_view_count(&views[0]) <= 256;
    if (deep || !lower_tiled(lowering, command, &p))
        lower_as_reduce(lowering, command);
}

/* Appends the spatial axes of a convolution or pooling. `outputs` has the views of `operands`, the
 * input's and one for each coordinate; `taps` has the input's and the same coordinates. */
static void append_spatial(const td_command *command, const td_view *operands, int count,
                           td_view *outputs, td_view *taps) {
    const td_window *window = &command->settings.window;
    const td_view *input = &command->inputs[0].view;
    int axes = input->rank - 2;
    for (int axis = 0; axis < axes; axis++) {
        int64_t size = operands[0].shape[2 + axis], step = input->strides[2 + axis];
        int64_t width = command->primitive == TD_POOL ? window->size[axis]
                                                      : command->inputs[1].view.shape[2 + axis];
        if (input->shape[2 + axis] <= 1)
            step = 0;
        for (int i = 0; i < count; i++)
            append_axis(&outputs[i], size, operands[i].strides[2 + axis]);
        append_axis(&outputs[count], size, step * window->stride[axis]);
        outputs[count].offset -= step * window->before[axis];
        outputs[count + 1 + axis].offset = -window->before[axis];
        append_axis(&taps[0], width, step * window->dilation[axis]);
        for (int i = 0; i < axes; i++) {
            append_axis(&outputs[count + 1 + i], size, i == axis ? window->stride[axis] : 0);
            append_axis(&taps[1 + i], width, i == axis ? window->dilation[axis] : 0);
        }
    }
}

static bool reaches_padding(const td_view *start, const td_view *shift, int64_t size) {
    int64_t lowest, highest, none, reach;
    td_view_extent(start, &lowest, &highest);
    td_view_extent(shift, &none, &reach);
    return lowest < 0 || highest + reach >= size;
}

void td_lower_convolve(td_lowering *lowering, const td_command *command) {
    const td_view *input = &command->inputs[0].view, *weights = &command->inputs[1].view;
    int axes = input->rank - 2;
    td_view views[TD_MAX_WALK_VIEWS];
    product p = {.operands = td_operand_views(command, 2, views),
                 .right_batch = {.offset = weights->offset},
                 .channels = weights->shape[1],
                 .right_column_step = weights->strides[0]};
    int64_t groups = command->settings.groups, columns = weights->shape[0] / groups;
    p.depthwise = columns == 1 && p.channels == 1 && input->strides[1] == 1 &&
                  td_dtype_size(command->inputs[0].dtype) >= 4;
    if (p.depthwise) {
        columns = groups;
        groups = 1;
    }
    p.channel_step = p.channels > 1 ? input->strides[1] : 0;
    views[p.operands] = *input;
    for (int i = 0; i <= p.operands + axes; i++)
        append_axis(&p.rows[i], input->shape[0], i <= p.operands ? views[i].strides[0] : 0);
    for (int i = 0; i <= p.operands; i++) {
        p.batch[i].offset = views[i].offset;
        append_axis(&p.batch[i], groups,
                    views[i].strides[1] * (i < p.operands ? columns : p.channels));
        append_axis(&p.columns[i], columns, views[i].strides[1]);
    }
    append_spatial(command, views, p.operands, p.rows, p.taps);
    append_axis(&p.right_batch, groups, weights->strides[0] * columns);
    for (int axis = 0; axis < axes; axis++) {
        append_axis(&p.right_depth, weights->shape[2 + axis], weights->strides[2 + axis]);
        p.sizes[axis] = input->shape[2 + axis];
        if (reaches_padding(&p.rows[p.operands + 1 + axis], &p.taps[1 + axis], p.sizes[axis]))
            p.padded_axes = axes;
    }
    append_axis(&p.right_depth, p.channels, weights->strides[1]);
    if (!lower_tiled(lowering, command, &p))
        td_lower_window(lowering, command);
}

static td_scalar lowest_value(td_dtype dtype) {
    if (td_dtype_is(dtype, TD_CLASS_FLOAT))
        return td_scalar_of(dtype, -INFINITY);
    td_scalar lowest = {0};
    if (td_dtype_is(dtype, TD_CLASS_SIGNED))
        lowest.bytes[td_dtype_size(dtype) - 1] = 0x80;
    return lowest;
}

static void define_pooling(td_source *source, const td_command *command, td_dtype dtype) {
    const td_settings *settings = &command->settings;
    const td_window *window = &settings->window;
    const td_view *input = &command->inputs[0].view;
    td_define_combine(source, settings->reduction, dtype);
    td_source_print(source, "#define NEUTRAL ");
    td_print_constant(source, dtype,
                      settings->reduction == TD_LARGEST ? lowest_value(dtype) : (td_scalar){0});
    td_source_print(source, "\n");
    if (settings->reduction != TD_MEAN)
        return;
    td_source_print(source, "#define COUNTED(start, first) (1");
    for (int axis = 0; axis < input->rank - 2; axis++) {
        int64_t arguments[] = {window->size[axis], window->dilation[axis],
                               settings->count_padding ? -window->before[axis] : 0,
                               input->shape[2 + axis] +
                                   (settings->count_padding ? window->after[axis] : 0)};
        td_source_print(source, " * taps_between(start[first + %d]", axis);
        for (size_t i = 0; i < TD_COUNT_OF(arguments); i++)
            td_source_print(
                source, ", INT(%u)",
                td_source_word(source, (uint32_t)TD_MIN(arguments[i], TD_MAX_POSITION)));
        td_source_print(source, ")");
    }
    td_source_print(source, ")\n");
}

void td_lower_window(td_lowering *lowering, const td_command *command) {
    bool pool = command->primitive == TD_POOL;
    const td_access *input = &command->inputs[0], *weights = &command->inputs[!pool];
    td_dtype dtype = td_accumulator_type(input->dtype);
    int axes = input->view.rank - 2, first = pool ? 1 : 2;
    td_command whole = *command;
    if (pool)
        whole.expression = (td_expression){1, {{.kind = TD_TERM_RESULT, .dtype = input->dtype}}};
    td_view views[TD_MAX_WALK_VIEWS], outputs[TD_MAX_WALK_VIEWS] = {0};
    td_view taps[2 + TD_MAX_SPATIAL] = {0};
    int count = td_operand_views(command, first, views);
    int64_t groups = pool ? views[0].shape[1] : command->settings.groups;
    int64_t columns = views[0].shape[1] / groups, channels = input->view.shape[1] / groups;

    /* Over (batch, group, column, spatial..): the operands, the input, coordinates, the weights. */
    int filter = count + 1 + axes;
    for (int i = 0; i <= filter; i++) {
        int64_t steps[3] = {0};
        if (i <= count) {
            const td_view *view = i < count ? &views[i] : &input->view;
            outputs[i].offset = view->offset;
            steps[0] = view->strides[0];
            steps[1] = view->strides[1] * (i < count ? columns : channels);
            steps[2] = i < count ? view->strides[1] : 0;
        } else if (i == filter && !pool) {
            outputs[i].offset = weights->view.offset;
            steps[1] = weights->view.strides[0] * columns;
            steps[2] = weights->view.strides[0];
        }
        append_axis(&outputs[i], views[0].shape[0], steps[0]);
        append_axis(&outputs[i], groups, steps[1]);
        append_axis(&outputs[i], columns, steps[2]);
    }
    append_spatial(command, views, count, outputs, taps);
    for (int axis = 0; axis < axes; axis++) {
        append_axis(&outputs[filter], views[0].shape[2 + axis], 0);
        append_axis(&taps[1 + axes], taps[0].shape[axis],
                    pool ? 0 : weights->view.strides[2 + axis]);
    }
    for (int i = 0; i <= 1 + axes; i++)
        append_axis(&taps[i], channels,
                    i == 0     ? input->view.strides[1]
                    : i > axes ? weights->view.strides[1]
                               : 0);
    td_views_sort(outputs, filter + 1, &outputs[0]);

    td_source source;
    td_lower_begin(lowering, command, td_lower_loop_group(lowering), &source);
    td_define_element(&source, dtype);
    td_lower_epilogue(lowering, &source, &whole, first, views, 1);
    td_source_buffer(&source, "image", input->slot, input->dtype, false);
    td_source_define(&source, "POOL", pool);
    if (pool)
        define_pooling(&source, command, dtype);
    else
        td_source_buffer(&source, "weights", weights->slot, weights->dtype, false);
    define_inside(&source, &input->view.shape[2], axes);
    td_source_walk(&source, "output", outputs, filter + 1, 4);
    td_source_walk(&source, "tap", taps, 2 + axes, 2);
    int64_t items = td_view_count(&outputs[0]), length = td_view_count(&taps[0]);
    td_source_int(&source, "ITEMS", items);
    td_lower_carry(lowering, &source, length, dtype, items);
    td_lower_spans(lowering, &source,
                   (td_grid){td_text_window, items, source.helper_loops, 16.0 * (double)items},
                   length);
}

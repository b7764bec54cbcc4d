/* Attention, as two tiled products and a softmax over a bounded block of rows at a time. */
#include "kernels/gpu/lower.h"

#include <math.h>

enum { BLOCK_SCORES = 1 << 22 };

static td_access rows_of(td_access operand, int64_t first, int64_t count) {
    int axis = operand.view.rank - 2;
    operand.view.offset += first * operand.view.strides[axis];
    operand.view.shape[axis] = count;
    return operand;
}

static uint8_t add_constant(td_command *command, td_dtype dtype, double value) {
    return td_expression_add(
        &command->expression,
        (td_term){TD_TERM_CONSTANT, 0, dtype, {0}, td_scalar_of(dtype, value)});
}

static uint8_t add_input(td_command *command, td_access input) {
    uint8_t place = (uint8_t)command->input_count++;
    command->inputs[place] = input;
    return td_expression_add(&command->expression,
                             (td_term){TD_TERM_INPUT, 0, input.dtype, {place}});
}

/* scores = q @ k.mT * scale + mask, for the rows from `first` on, with -inf for keys not seen. */
static void lower_scores(td_lowering *lowering, const td_command *attention,
                         const td_access *scores, int64_t first) {
    int last = scores->view.rank - 1;
    int64_t rows = scores->view.shape[last - 1];
    td_dtype dtype = scores->dtype;
    td_command product = {.primitive = TD_MATMUL,
                          .output = *scores,
                          .input_count = 2,
                          .inputs = {rows_of(attention->inputs[0], first, rows)}};
    int order[TD_MAX_RANK];
    for (int axis = 0; axis <= last; axis++)
        order[axis] = axis < last - 1 ? axis : 2 * last - 1 - axis;
    product.inputs[1] = attention->inputs[1];
    product.inputs[1].view = td_view_permute(&attention->inputs[1].view, order);

    td_expression *terms = &product.expression;
    uint8_t value = td_expression_add(terms, (td_term){TD_TERM_RESULT, 0, dtype});
    uint8_t scale = add_constant(&product, dtype, attention->settings.scale);
    value = td_expression_add(terms, (td_term){TD_TERM_APPLY, TD_MULTIPLY, dtype, {value, scale}});
    if (attention->input_count > 3) {
        uint8_t mask = add_input(&product, rows_of(attention->inputs[3], first, rows));
        mask = td_expression_add(terms, (td_term){TD_TERM_CAST, 0, dtype, {mask}});
        value = td_expression_add(terms, (td_term){TD_TERM_APPLY, TD_ADD, dtype, {value, mask}});
    }
    if (attention->settings.causal) {
        td_access index = {TD_SLOT_IOTA, TD_INT32, td_view_coordinate(&scores->view, last, 1)};
        uint8_t key = add_input(&product, index);
        index.view = td_view_coordinate(&scores->view, last - 1, 1);
        index.view.offset = first;
        uint8_t row = add_input(&product, index), hidden = add_constant(&product, dtype, -INFINITY);
        uint8_t seen =
            td_expression_add(terms, (td_term){TD_TERM_APPLY, TD_LESS_EQUAL, TD_BOOL, {key, row}});
        td_expression_add(terms, (td_term){TD_TERM_WHERE, 0, dtype, {seen, value, hidden}});
    }
    td_lower_matmul(lowering, &product);
}

void td_lower_attention(td_lowering *lowering, const td_command *command) {
    td_view shape = command->output.view;
    int last = shape.rank - 1;
    int64_t rows = shape.shape[last - 1], keys = command->inputs[1].view.shape[last - 1];
    shape.shape[last - 1] = 1;
    shape.shape[last] = keys;
    int64_t per_row = TD_MAX(td_view_count(&shape), 1);
    int64_t block = TD_MIN(TD_MAX(BLOCK_SCORES / per_row, 1), rows);
    td_dtype dtype = td_accumulator_type(command->output.dtype);
    /* The softmax works in place: each work-item writes only elements that it alone reads. */
    td_access scores = {td_lower_scratch(lowering, dtype, per_row * block), dtype};
    uint32_t scratch_count = lowering->scratch_count;
    for (int64_t first = 0; first < rows && !lowering->declined; first += block) {
        lowering->scratch_count = scratch_count;
        shape.shape[last - 1] = TD_MIN(block, rows - first);
        scores.view = td_view_dense(shape.rank, shape.shape);
        if (keys > 0) {
            lower_scores(lowering, command, &scores, first);
            td_lower_rows(lowering, &(td_command){.primitive = TD_SOFTMAX,
                                                  .settings = {.causal = true},
                                                  .output = scores,
                                                  .input_count = 1,
                                                  .inputs = {scores}});
        }
        td_command mix = {.primitive = TD_MATMUL,
                          .output = rows_of(command->output, first, shape.shape[last - 1]),
                          .input_count = 2,
                          .inputs = {scores, command->inputs[2]},
                          .expression = {1, {{TD_TERM_RESULT, 0, command->output.dtype}}}};
        td_lower_matmul(lowering, &mix);
    }
}

/* Lowering the primitives that read or make indices: gather, scatter and argsort. */
#include "kernels/gpu/lower.h"

#include "kernels/gpu/texts.h"

enum { GROUP = 64 };

/* Starts a gather or a scatter, in which the indices pick along an axis of `indexed`. Fills `views`
 * with those of the output, the input and the indices, all in the shape of the indices. */
static void begin_indexing(td_lowering *lowering, const td_command *command, uint32_t group,
                           int indexed, td_source *source, td_view *views) {
    int axis = command->settings.axis;
    td_operand_views(command, 0, views);
    int64_t size = views[indexed].shape[axis];
    td_lower_begin(lowering, command, group, source);
    td_define_element(source, command->output.dtype);
    td_source_buffer(source, "output", command->output.slot, command->output.dtype, true);
    td_source_buffer(source, "input", command->inputs[0].slot, command->inputs[0].dtype, false);
    td_source_buffer(source, "indices", command->inputs[1].slot, command->inputs[1].dtype, false);
    td_source_print(source, "#define index_type %s\n",
                    td_source_type(source, command->inputs[1].dtype));
    td_lower_index_check(lowering, source, size);
    td_source_int(source, "SIZE", size);
    td_source_int(source, "INDEXED_STEP", size > 1 ? views[indexed].strides[axis] : 0);
    views[indexed].shape[axis] = views[2].shape[axis];
    views[indexed].strides[axis] = 0;
}

void td_lower_gather(td_lowering *lowering, const td_command *command) {
    td_source source;
    td_view views[3];
    begin_indexing(lowering, command, GROUP, 1, &source, views);
    td_views_sort(views, 3, &views[0]);
    td_source_walk(&source, "element", views, 3, 4);
    int64_t items = td_view_count(&views[0]);
    td_source_int(&source, "ITEMS", items);
    td_lower_finish(lowering, &source, (td_grid){td_text_gather, items, 0, 8.0 * (double)items});
}

void td_lower_scatter(td_lowering *lowering, const td_command *command) {
    td_source source;
    td_view views[3];
    begin_indexing(lowering, command, td_lower_loop_group(lowering), 0, &source, views);
    int axis = command->settings.axis;
    int64_t length = td_view_count(&views[2]) ? views[2].shape[axis] : 0;
    td_define_combine(&source, command->settings.reduction, command->output.dtype);
    td_source_int(&source, "INPUT_STEP", length > 1 ? views[1].strides[axis] : 0);
    td_source_int(&source, "INDICES_STEP", length > 1 ? views[2].strides[axis] : 0);
    for (int i = 0; i < 3; i++)
        views[i].shape[axis] = 1;
    td_views_sort(views, 3, &views[0]);
    td_source_walk(&source, "line", views, 3, 3);
    int64_t items = td_view_count(&views[2]);
    td_source_int(&source, "ITEMS", items);
    td_lower_spans(lowering, &source, (td_grid){td_text_scatter, items, 0, 8.0 * (double)items},
                   length);
}

/* A merge sort, with a launch for each doubling of the sorted runs. */
void td_lower_argsort(td_lowering *lowering, const td_command *command) {
    const td_access *input = &command->inputs[0];
    int last = input->view.rank - 1;
    int64_t length = input->view.shape[last], items = td_view_count(&input->view);
    uint32_t orders[2];
    for (int i = 0; i < 2; i++)
        orders[i] = td_lower_scratch(lowering, TD_INT32, items);
    td_view views[2] = {command->output.view, input->view};
    for (int i = 0; i < 2; i++)
        views[i].rank--;
    int pass = 0;
    for (int64_t run = 1; run == 1 || run < length; run *= 2, pass++) {
        td_source source;
        td_lower_begin(lowering, command, td_lower_loop_group(lowering), &source);
        td_define_element(&source, input->dtype);
        td_source_buffer(&source, "output", command->output.slot, TD_INT64, true);
        td_source_buffer(&source, "input", input->slot, input->dtype, false);
        td_source_buffer(&source, "order", orders[pass % 2], TD_INT32, false);
        td_source_buffer(&source, "merged", orders[1 - pass % 2], TD_INT32, true);
        td_source_walk(&source, "row", views, 2, 3);
        td_source_int(&source, "OUTPUT_STEP", length > 1 ? views[0].strides[last] : 0);
        td_source_int(&source, "INPUT_STEP", length > 1 ? views[1].strides[last] : 0);
        td_source_int(&source, "DESCENDING", command->settings.descending);
        td_source_int(&source, "RUN", run);
        td_source_divisor(&source, "LENGTH", length);
        td_source_int(&source, "ITEMS", items);
        td_lower_finish(lowering, &source,
                        (td_grid){td_text_merge, items, 32, 8.0 * (double)items * (pass + 1)});
    }
}

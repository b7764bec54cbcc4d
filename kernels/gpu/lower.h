/* Lowering commands to launches. The same code decides what the device declines: it runs with no
 * program to add to. Failures are remembered in the td_lowering and checked once. */
#ifndef TD_GPU_LOWER_H
#define TD_GPU_LOWER_H

#include "kernels/gpu/expression.h"
#include "kernels/gpu/state.h"

typedef struct td_gpu_program td_gpu_program;

/* Of one command. */
typedef struct td_lowering {
    const td_gpu *gpu;
    td_gpu_program *program; /* NULL when only asking whether the command is declined */
    const td_command_list *list;
    size_t command;
    uint32_t scratch_count;
    unsigned shapes; /* a bit for each class whose tile was used */
    const char *declined;
    td_status status;
    td_error *error;
} td_lowering;

/* A kernel with the size of its launch. */
typedef struct td_grid {
    const char *skeleton;
    int64_t items;
    int64_t loops; /* iterations of one work-item, at most */
    double work;
} td_grid;

/* program.c */

/* A slot for `count` elements, which lasts until the command ends. */
uint32_t td_lower_scratch(td_lowering *lowering, td_dtype dtype, int64_t count);

/* Defines report_bad_index(), which makes the run trap. `size` is that of the indexed axis. */
void td_lower_index_check(td_lowering *lowering, td_source *source, int64_t size);

/* Adds a launch. `source` may be launched again with other parameters. */
void td_lower_launch(td_lowering *lowering, td_source *source, td_grid grid);

/* For a kernel that reads its first binding and writes `count` elements to its second, whose slot
 * is left open. Returns a slot that holds them: made now if the input is constant, else in each
 * run. */
uint32_t td_lower_repack(td_lowering *lowering, td_source *source, td_grid grid, int64_t count);

/* lower.c */

void td_lower_command(td_lowering *lowering, const td_command *command);

/* An empty kernel for `command`, in groups of `group` items or as many as the device allows. */
void td_lower_begin(const td_lowering *lowering, const td_command *command, uint32_t group,
                    td_source *source);

/* The group size for work-items that loop. */
uint32_t td_lower_loop_group(const td_lowering *lowering);

/* The device's best tile so far, for sums of `dtype`. */
td_tile td_lower_tile(td_lowering *lowering, td_shape_class shape, td_dtype dtype);

/* td_lower_launch, and frees the source. */
void td_lower_finish(td_lowering *lowering, td_source *source, td_grid grid);

/* The most steps of one long loop that a launch should take. A multiple of 4. */
int64_t td_lower_span(const td_lowering *lowering);

/* Launches once for each span of `length` steps, from FIRST to before LAST, and frees the source.
 * `grid` has the work of one step, and the loops apart from the steps' own. */
void td_lower_spans(td_lowering *lowering, td_source *source, td_grid grid, int64_t length);

/* If `length` takes several spans, defines CARRY as 1, with a buffer `carry` of `count` totals. */
void td_lower_carry(td_lowering *lowering, td_source *source, int64_t length, td_dtype dtype,
                    int64_t count);

/* Copies the views of the output and of the inputs from `first` on. Returns how many there are. */
int td_operand_views(const td_command *command, int first, td_view *views);

/* Defines the output, the expression over the inputs from `first` on, and FINISH(at, step, result),
 * which stores its value. A step moves along `axis` of the `views` of td_operand_views. */
void td_lower_epilogue(const td_lowering *lowering, td_source *source, const td_command *command,
                       int first, const td_view *views, int axis);

/* A view of the same shape whose position is an element's index along `axis`, times `step`. */
td_view td_view_coordinate(const td_view *like, int axis, int64_t step);

/* Puts the axes of all views in the order that `key`, which may be one of them, has in memory. */
void td_views_sort(td_view *views, int count, const td_view *key);

/* Appends a term and returns its number. */
uint8_t td_expression_add(td_expression *expression, td_term term);

/* One for each kind of primitive. */
void td_lower_map(td_lowering *lowering, const td_command *command);
void td_lower_reduce(td_lowering *lowering, const td_command *command);
void td_lower_scan(td_lowering *lowering, const td_command *command);
void td_lower_gather(td_lowering *lowering, const td_command *command);
void td_lower_scatter(td_lowering *lowering, const td_command *command);
void td_lower_argsort(td_lowering *lowering, const td_command *command);
void td_lower_matmul(td_lowering *lowering, const td_command *command);
void td_lower_convolve(td_lowering *lowering, const td_command *command);
void td_lower_attention(td_lowering *lowering, const td_command *command);

/* Pooling, or a convolution with one work-item for each output element. */
void td_lower_window(td_lowering *lowering, const td_command *command);

/* Softmax and normalize. With settings.causal, a softmax gives zeros for a row of -inf. */
void td_lower_rows(td_lowering *lowering, const td_command *command);

#endif

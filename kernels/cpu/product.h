/* The loops round the register tile, which serve float32 matmul and convolution alike. A tile reads
 * its left operand where that lies, as a pointer for each row plus an offset for each step of the
 * depth, so neither strides nor windows need a copy. */
#ifndef TD_CPU_PRODUCT_H
#define TD_CPU_PRODUCT_H

#include "kernels/cpu/pack.h"
#include "kernels/cpu/window.h"

/* `groups` products of (rows, depth) by (depth, columns). */
typedef struct td_product {
    int64_t groups, rows, depth, columns;
    /* What the next group adds to rows (of `origins` and the output), to the output's columns and
     * to offsets in the input. */
    int64_t group_rows, group_columns, group_offset;
    const float *input, *packed;
    td_plane origins, steps;   /* their rows give the offsets of rows and of steps of the depth */
    td_plane matrices;         /* its rows give the number of each group's packed matrix */
    const td_windows *padding; /* if the rows are windows, and some reach outside the input */
    bool pairs;                /* the operands are words for td_isa.multiply_pairs */
} td_product;

/* `epilogue` is the call, with its output and its expression's inputs as planes of columns. */
void td_product_run(td_cpu_context *context, const td_product *product,
                    const td_cpu_call *epilogue);

/* A plane whose rows are the elements of a view of rank 7 at most. */
td_plane td_plane_of_offsets(td_view view);

/* Gives a product with nothing to sum. */
TD_MUST_USE td_status td_product_of_nothing(td_cpu_context *context, const td_cpu_call *call);

#endif

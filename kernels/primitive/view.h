/* A view: where the elements of a many-dimensional array lie in a flat run of elements. */
#ifndef TD_PRIMITIVE_VIEW_H
#define TD_PRIMITIVE_VIEW_H

#include "runtime/base/dtype.h"

/* Element (i, j, ...) is at offset + i * strides[0] + j * strides[1] + ..., counted in elements.
 * A stride may be negative, or 0 to repeat. That of an axis of size 1 means nothing. */
typedef struct td_view {
    int rank;
    int64_t offset;
    int64_t shape[TD_MAX_RANK], strides[TD_MAX_RANK];
} td_view;

/* C order, from offset 0. */
td_view td_view_dense(int rank, const int64_t *shape);

int64_t td_view_count(const td_view *view);

/* The elements follow each other in C order, from any offset. */
bool td_view_is_dense(const td_view *view);

/* True for the views that slicing, transposing and reshaping give, so not for a broadcast. */
bool td_view_reaches_each_once(const td_view *view);

bool td_view_same_shape(const td_view *a, const td_view *b);

/* Both have one shape and reach the same elements in the same order. */
bool td_view_equal(const td_view *a, const td_view *b);

/* The lowest and highest element that a view with any elements reaches. */
void td_view_extent(const td_view *view, int64_t *lowest, int64_t *highest);

/* Axis i of the result is axis order[i] of the view. */
td_view td_view_permute(const td_view *view, const int *order);

/* Fills `order` with the axes from the longest stride to the shortest; ties keep their order. */
void td_view_order(const td_view *view, int *order);

/* `outer` picks among the elements of `inner`, numbered in C order. Finds the one view that does
 * both, if there is one. With a dense `outer`, this is a reshape. `out` may be either input. */
bool td_view_compose(const td_view *outer, const td_view *inner, td_view *out);

/* Drops axes of size 1 from views of one shape, and merges neighbouring axes wherever all of the
 * views allow. The order of the elements stays. The rank may become 0. */
void td_view_coalesce(td_view *views, int count);

#endif

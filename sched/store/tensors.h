/* Tensors as rows of a database: the element type's name, the sizes as text, and the elements. */
#ifndef TD_STORE_TENSORS_H
#define TD_STORE_TENSORS_H

#include "runtime/module/module.h"
#include "sched/store/database.h"

/* Its elements are in C order, and are someone else's. */
typedef td_tensor_constant td_flat_tensor;

/* Reads the three columns from `column` on. The elements last until the next row. */
TD_MUST_USE td_status td_query_tensor(sqlite3_stmt *query, int column, td_flat_tensor *out,
                                      td_error *error);

/* `count` entries of the first axis, which must be there. */
td_flat_tensor td_flat_rows(td_flat_tensor tensor, int64_t first, int64_t count);

#endif

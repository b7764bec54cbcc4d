/* Reading stored tensors, which a damaged file must not turn into stray accesses. */
#include "sched/store/tensors.h"

#include <stdlib.h>
#include <string.h>

td_status td_query_tensor(sqlite3_stmt *query, int column, td_flat_tensor *out, td_error *error) {
    *out = (td_flat_tensor){.data = td_query_bytes(query, column + 2)};
    const char *name = td_query_text(query, column);
    const char *sizes = td_query_text(query, column + 1);
    for (char *end; *(sizes += strcspn(sizes, "0123456789")) && out->rank < TD_MAX_RANK;
         sizes = end)
        out->shape[out->rank++] = strtoll(sizes, &end, 10);
    size_t bytes;
    if (!td_dtype_parse(name, strlen(name), &out->dtype) ||
        !td_shape_bytes(out->dtype, out->rank, out->shape, &bytes) || bytes != out->data.size)
        return td_fail(error, TD_IO_ERROR, "a stored tensor is damaged");
    return TD_OK;
}

td_flat_tensor td_flat_rows(td_flat_tensor tensor, int64_t first, int64_t count) {
    size_t row = tensor.shape[0] ? tensor.data.size / (size_t)tensor.shape[0] : 0;
    tensor.data = (td_bytes){tensor.data.data + (size_t)first * row, (size_t)count * row};
    tensor.shape[0] = count;
    return tensor;
}

/* Instructions that make a tensor from numbers. */
#include "sched/ops/ops.h"

#include <math.h>
#include <string.h>

td_edge td_tensor_new(td_recorder *r, td_operands operands) {
    td_view shape = td_operand_shape(r, &operands[1]);
    return td_filled(r, td_operand_dtype(r, &operands[0]), &shape, (td_scalar){0});
}

td_edge td_tensor_full(td_recorder *r, td_operands operands) {
    td_view shape = td_operand_shape(r, &operands[1]);
    return td_broadcast(r, td_operand_as(r, &operands[2], td_operand_dtype(r, &operands[0])),
                        &shape);
}

td_edge td_tensor_from_slice(td_recorder *r, td_operands operands) {
    td_dtype dtype = td_operand_dtype(r, &operands[0]);
    const td_list *list = operands[1].value.list;
    td_host_operand item = {.type = operands[1].type->items[0]};
    void *data;
    td_edge result = td_stored(r, dtype, &(td_view){1, .shape = {(int64_t)list->count}}, &data);
    size_t size = td_dtype_size(dtype);
    for (size_t i = 0; result.node && i < list->count; i++) {
        item.value = list->items[i];
        td_scalar scalar = td_operand_scalar(r, &item, dtype);
        memcpy((uint8_t *)data + i * size, &scalar, size);
    }
    r->units += list->count;
    return result;
}

td_edge td_tensor_iota(td_recorder *r, td_operands operands) {
    return td_iota(r, &(td_view){1, .shape = {operands[0].value.i}});
}

td_edge td_tensor_random(td_recorder *r, td_operands operands) {
    td_dtype dtype = td_operand_dtype(r, &operands[0]);
    td_view shape = td_operand_shape(r, &operands[1]);
    if (!td_check_class(r, dtype, TD_CLASS_FLOAT))
        return (td_edge){0};
    td_edge key = td_bitcast(r, td_operand_as(r, &operands[2], TD_INT64), TD_UINT64);
    td_edge counters =
        td_apply2(r, TD_ADD, td_iota(r, &shape), td_operand_as(r, &operands[3], TD_INT64));
    td_edge bits = td_apply2(r, TD_THREEFRY, td_bitcast(r, counters, TD_UINT64), key);
    /* As many of the top bits as the type holds exactly, so that nothing rounds up to 1. */
    int kept = dtype == TD_FLOAT64 ? 53 : dtype == TD_FLOAT32 ? 24 : dtype == TD_FLOAT16 ? 11 : 8;
    bits = td_apply2(r, TD_RIGHT_SHIFT, bits, td_number(r, TD_UINT64, 64 - kept));
    td_edge scale = td_number(r, td_widened(dtype), ldexp(1, -kept));
    return td_cast(r, td_apply2(r, TD_MULTIPLY, td_cast(r, bits, scale.dtype), scale), dtype);
}

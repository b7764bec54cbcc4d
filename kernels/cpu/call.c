/* Choosing a primitive, and the conversions that reduce unusual calls to usual ones. */
#include "kernels/cpu/call.h"

#include <assert.h>

td_status td_cpu_dispatch(td_cpu_context *context, const td_cpu_call *call) {
    static td_cpu_primitive *const primitives[TD_PRIMITIVE_COUNT] = {
        [TD_MAP] = td_cpu_map,
        [TD_REDUCE] = td_cpu_reduce,
        [TD_SCAN] = td_cpu_scan,
        [TD_GATHER] = td_cpu_gather,
        [TD_SCATTER] = td_cpu_scatter,
        [TD_ARGSORT] = td_cpu_argsort,
        [TD_MATMUL] = td_cpu_matmul,
        [TD_CONVOLVE] = td_cpu_convolve,
        [TD_POOL] = td_cpu_pool,
        [TD_SOFTMAX] = td_cpu_softmax,
        [TD_NORMALIZE] = td_cpu_normalize,
        [TD_ATTENTION] = td_cpu_attention,
        [TD_FOURIER... TD_INVERSE_FOURIER] = td_cpu_fourier,
        [TD_SOLVE... TD_SVD] = td_cpu_linalg,
    };
    int keep = context->temporary_count;
    td_status status = primitives[call->primitive](context, call);
    td_cpu_release_temporaries(context, keep);
    return status;
}

void td_cpu_release_temporaries(td_cpu_context *context, int keep) {
    while (context->temporary_count > keep)
        td_buffer_release(context->temporaries[--context->temporary_count]);
}

td_status td_cpu_temporary(td_cpu_context *context, td_dtype dtype, const td_view *shape,
                           td_cpu_array *out) {
    assert(context->temporary_count < (int)TD_COUNT_OF(context->temporaries));
    size_t bytes;
    if (!td_shape_bytes(dtype, shape->rank, shape->shape, &bytes))
        return td_out_of_memory(context->error);
    td_buffer *buffer;
    TD_TRY(td_buffer_create(context->device, bytes, &buffer, context->error));
    context->temporaries[context->temporary_count++] = buffer;
    *out = (td_cpu_array){buffer->host, dtype, td_view_dense(shape->rank, shape->shape)};
    return TD_OK;
}

void td_cpu_convert(td_cpu_context *context, const td_cpu_array *to, const td_cpu_array *from) {
    td_expression cast = {
        .count = to->dtype == from->dtype ? 1 : 2,
        .terms = {{TD_TERM_INPUT, .dtype = from->dtype}, {TD_TERM_CAST, .dtype = to->dtype}}};
    td_cpu_call copy = {TD_MAP, .expression = &cast, .output = *to, .input_count = 1, {*from}};
    if (td_view_count(&to->view) > 0)
        td_cpu_map(context, &copy);
}

td_status td_cpu_densify(td_cpu_context *context, td_cpu_array *array, td_dtype dtype,
                         int repeating) {
    td_cpu_array distinct = *array, copy;
    for (int axis = 0; axis < repeating; axis++)
        if (distinct.view.strides[axis] == 0)
            distinct.view.shape[axis] = TD_MIN(distinct.view.shape[axis], 1);
    TD_TRY(td_cpu_temporary(context, dtype, &distinct.view, &copy));
    td_cpu_convert(context, &copy, &distinct);
    for (int axis = 0; axis < repeating; axis++) {
        if (copy.view.shape[axis] != array->view.shape[axis])
            copy.view.strides[axis] = 0;
        copy.view.shape[axis] = array->view.shape[axis];
    }
    *array = copy;
    return TD_OK;
}

static bool has_epilogue(const td_cpu_call *call) {
    return call->primitive == TD_MATMUL || call->primitive == TD_CONVOLVE ||
           call->primitive == TD_NORMALIZE;
}

int td_cpu_own_inputs(const td_cpu_call *call) {
    if (call->primitive == TD_MAP || call->primitive == TD_REDUCE)
        return 0;
    return call->primitive == TD_NORMALIZE ? 1 : has_epilogue(call) ? 2 : call->input_count;
}

td_status td_cpu_finish(td_cpu_context *context, const td_cpu_call *call, td_cpu_array result) {
    if (!has_epilogue(call) ||
        call->expression->terms[call->expression->count - 1].kind == TD_TERM_RESULT) {
        if (result.data != call->output.data)
            td_cpu_convert(context, &call->output, &result);
        return TD_OK;
    }
    if (result.dtype != call->inputs[0].dtype)
        TD_TRY(td_cpu_densify(context, &result, call->inputs[0].dtype, 0));
    td_expression expression = *call->expression;
    for (int i = 0; i < expression.count; i++)
        if (expression.terms[i].kind == TD_TERM_RESULT)
            expression.terms[i] = (td_term){TD_TERM_INPUT, .dtype = result.dtype};
    td_cpu_call map = *call;
    map.primitive = TD_MAP;
    map.expression = &expression;
    for (int i = 0; i < td_cpu_own_inputs(call); i++)
        map.inputs[i] = result;
    return td_cpu_map(context, &map);
}

/* Replaces `array` by a temporary of type `dtype` whose axes lie in the same order. */
static td_status retype(td_cpu_context *context, td_cpu_array *array, td_dtype dtype, bool copy) {
    int order[TD_MAX_RANK], back[TD_MAX_RANK];
    td_view_order(&array->view, order);
    for (int axis = 0; axis < array->view.rank; axis++)
        back[order[axis]] = axis;
    td_view sorted = array->view = td_view_permute(&array->view, order);
    TD_TRY(copy ? td_cpu_densify(context, array, dtype, sorted.rank)
                : td_cpu_temporary(context, dtype, &sorted, array));
    array->view = td_view_permute(&array->view, back);
    return TD_OK;
}

/* The epilogue for a result of type `dtype`, which it first casts to the type that it expects. */
static td_expression after_cast(const td_expression *epilogue, td_dtype dtype) {
    td_expression out = {epilogue->count + 1, {{TD_TERM_RESULT, .dtype = dtype}}};
    for (int i = 0; i < epilogue->count; i++) {
        td_term *term = &out.terms[i + 1];
        *term = epilogue->terms[i];
        for (int j = 0; j < td_term_arity(term); j++)
            term->arguments[j]++;
        if (term->kind == TD_TERM_RESULT)
            *term = (td_term){TD_TERM_CAST, .dtype = term->dtype};
    }
    return out;
}

td_status td_cpu_detour(td_cpu_context *context, const td_cpu_call *call, td_dtype dtype) {
    td_expression expression = {1, {{TD_TERM_RESULT, .dtype = dtype}}};
    td_cpu_call wide = *call;
    wide.expression = &expression;
    for (int i = 0; i < (call->packed ? 1 : td_cpu_own_inputs(call)); i++)
        TD_TRY(retype(context, &wide.inputs[i], dtype, true));
    if (has_epilogue(call) && call->expression->count < TD_MAX_TERMS) {
        expression = after_cast(call->expression, dtype);
        return td_cpu_dispatch(context, &wide);
    }
    wide.input_count = td_cpu_own_inputs(call);
    TD_TRY(retype(context, &wide.output, dtype, false));
    TD_TRY(td_cpu_dispatch(context, &wide));
    return td_cpu_finish(context, call, wide.output);
}

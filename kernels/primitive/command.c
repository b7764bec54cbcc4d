/* Facts about commands. */
#include "kernels/primitive/command.h"

#include <math.h>

const char *td_primitive_name(td_primitive primitive) {
    static const char *const names[TD_PRIMITIVE_COUNT] = {
        [TD_MAP] = "map",
        [TD_REDUCE] = "reduce",
        [TD_SCAN] = "scan",
        [TD_GATHER] = "gather",
        [TD_SCATTER] = "scatter",
        [TD_ARGSORT] = "argsort",
        [TD_MATMUL] = "matmul",
        [TD_CONVOLVE] = "conv",
        [TD_POOL] = "pool",
        [TD_SOFTMAX] = "softmax",
        [TD_NORMALIZE] = "normalize",
        [TD_ATTENTION] = "attention",
        [TD_FOURIER] = "fft",
        [TD_INVERSE_FOURIER] = "ifft",
        [TD_SOLVE] = "solve",
        [TD_CHOLESKY] = "cholesky",
        [TD_PIVOTS] = "pivots",
        [TD_QR] = "qr",
        [TD_EIGH] = "eigh",
        [TD_SVD] = "svd",
    };
    return names[primitive];
}

static double distinct_bytes(const td_access *access) {
    double bytes = access->slot == TD_SLOT_IOTA ? 0 : (double)td_dtype_size(access->dtype);
    for (int axis = 0; axis < access->view.rank; axis++)
        bytes *= access->view.strides[axis] ? (double)access->view.shape[axis] : 1;
    return bytes;
}

double td_lapack_products(td_primitive primitive, const td_view *input, const td_view *output) {
    const int64_t *in = &input->shape[input->rank - 2], *out = &output->shape[output->rank - 2];
    double outputs = (double)td_view_count(output), side = fmin((double)in[0], (double)in[1]);
    double matrices = outputs / (double)out[0] / (double)out[1];
    double slowness = primitive == TD_EIGH || primitive == TD_SVD ? 32 : 4;
    /* The constants are for small matrices, where calls and copies are what costs. */
    return slowness * (((double)td_view_count(input) + outputs) * (side + 64) + matrices * 1024);
}

td_work td_command_work(const td_command *command) {
    const td_view *first = &command->inputs[0].view, *second = &command->inputs[1].view;
    double outputs = (double)td_view_count(&command->output.view),
           terms = command->expression.count;
    td_work work = {outputs * terms, distinct_bytes(&command->output)};
    for (int i = 0; i < command->input_count; i++)
        work.bytes += distinct_bytes(&command->inputs[i]);
    switch (command->primitive) {
    case TD_MAP: break;
    case TD_REDUCE: work.operations = (double)td_view_count(&command->space) * (terms + 1); break;
    case TD_MATMUL: work.operations += 2 * outputs * (double)first->shape[first->rank - 1]; break;
    case TD_CONVOLVE:
        work.operations += 2 * outputs * (double)td_view_count(second) / (double)second->shape[0];
        break;
    case TD_ATTENTION:
        work.operations =
            2 * (outputs + (double)td_view_count(first)) * (double)second->shape[second->rank - 2];
        break;
    case TD_POOL:
        work.operations = outputs;
        for (int axis = 0; axis < first->rank - 2; axis++)
            work.operations *= (double)command->settings.window.size[axis];
        break;
    case TD_ARGSORT: /* each round of a merge sort moves everything */
        work.bytes *= log2((double)first->shape[first->rank - 1] + 1);
        break;
    case TD_FOURIER:
    case TD_INVERSE_FOURIER:
        work.operations = 16 * outputs * log2((double)first->shape[first->rank - 1] + 1);
        break;
    case TD_SOLVE ... TD_SVD:
        work.operations = td_lapack_products(command->primitive, first, &command->output.view) / 2;
        break;
    default: work.operations += 8 * outputs; break;
    }
    return work;
}

int td_term_arity(const td_term *term) {
    switch (term->kind) {
    case TD_TERM_APPLY: return td_elementwise_describe(term->operation)->arity;
    case TD_TERM_WHERE: return 3;
    case TD_TERM_CAST:
    case TD_TERM_BITCAST: return 1;
    default: return 0;
    }
}

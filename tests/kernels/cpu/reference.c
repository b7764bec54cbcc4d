/* Each primitive by its definition, one output element at a time, in double precision. */
#include "tests/kernels/cpu/trial.h"

#include <math.h>

static double operate(td_elementwise operation, double x, double y) {
    switch (operation) {
    case TD_NEGATIVE: return -x;
    case TD_ABS: return fabs(x);
    case TD_EXP: return exp(x);
    case TD_SIN: return sin(x);
    case TD_TANH: return tanh(x);
    case TD_ERF: return erf(x);
    case TD_SIGMOID: return 1 / (1 + exp(-x));
    case TD_ADD: return x + y;
    case TD_SUBTRACT: return x - y;
    case TD_MULTIPLY: return x * y;
    case TD_DIVIDE: return x / y;
    case TD_POW: return pow(x, y);
    case TD_MAXIMUM: return isnan(x) || x > y ? x : y;
    case TD_MINIMUM: return isnan(x) || x < y ? x : y;
    default: fail_msg("no reference for operation %d", operation); return 0;
    }
}

static double evaluate(const trial *t, int64_t number, double result) {
    const td_expression *expression = &t->command.expression;
    double values[TD_MAX_TERMS] = {0};
    for (int i = 0; i < expression->count; i++) {
        const td_term *it = &expression->terms[i];
        const uint8_t *from = it->arguments;
        values[i] = it->kind == TD_TERM_INPUT      ? get(t, from[0], number)
                    : it->kind == TD_TERM_RESULT   ? result
                    : it->kind == TD_TERM_CONSTANT ? read_number(it->dtype, &it->constant)
                    : it->kind == TD_TERM_CAST
                        ? values[from[0]]
                        : operate(it->operation, values[from[0]], values[from[1]]);
    }
    return values[expression->count - 1];
}

static double combine(td_reduction reduction, double x, double y) {
    return operate(reduction == TD_LARGEST || reduction == TD_ARGMAX    ? TD_MAXIMUM
                   : reduction == TD_SMALLEST || reduction == TD_ARGMIN ? TD_MINIMUM
                                                                        : TD_ADD,
                   x, y);
}

static int64_t last_size(const td_view *view, int back) {
    return view->shape[view->rank - back];
}

static double reduce(const trial *t, int64_t number) {
    const td_view *space = &t->command.space;
    td_reduction reduction = t->command.settings.reduction;
    int64_t count = td_view_count(space) / td_view_count(&t->command.output.view), where = 0;
    double total = 0;
    for (int64_t i = 0; i < count; i++) {
        int64_t rests[2] = {number, i}, position = 0, stride = 1;
        for (int axis = space->rank - 1; axis >= 0; stride *= space->shape[axis--]) {
            int64_t *rest = &rests[t->command.settings.axes >> axis & 1];
            position += *rest % space->shape[axis] * stride;
            *rest /= space->shape[axis];
        }
        double value = evaluate(t, position, 0),
               next = i ? combine(reduction, total, value) : value;
        where = next != total && !isnan(total) ? i : where;
        total = next;
    }
    return reduction == TD_ARGMAX || reduction == TD_ARGMIN ? (double)where : total;
}

static double matmul(const trial *t, int64_t number) {
    const td_view *left = &t->command.inputs[0].view;
    int64_t m = last_size(left, 2), k = last_size(left, 1),
            n = last_size(&t->command.output.view, 1);
    double sum = 0;
    for (int64_t i = 0, row = number / n; i < k; i++)
        sum += get(t, 0, row * k + i) * get(t, 1, (row / m * k + i) * n + number % n);
    return sum;
}

/* Convolution and pooling. */
static double slide(const trial *t, int64_t number) {
    const td_settings *settings = &t->command.settings;
    const td_window *window = &settings->window;
    const td_view *in = &t->command.inputs[0].view, *out = &t->command.output.view;
    bool pool = t->command.primitive == TD_POOL;
    int64_t taps = 1, pixels = 1, places = 1, counted = 0;
    for (int axis = 2; axis < in->rank; axis++) {
        taps *= window->size[axis - 2];
        pixels *= in->shape[axis];
        places *= out->shape[axis];
    }
    int64_t groups = pool ? in->shape[1] : settings->groups, depth = in->shape[1] / groups;
    int64_t channel = number / places % out->shape[1], batch = number / places / out->shape[1];
    int64_t first = batch * in->shape[1] + channel / (out->shape[1] / groups) * depth;
    double total = pool && settings->reduction == TD_LARGEST ? -INFINITY : 0;
    for (int64_t tap = 0; tap < taps; tap++) {
        int64_t place = number, rest = tap, pixel = 0, stride = 1;
        bool inside = true, in_padding = true;
        for (int i = in->rank - 3; i >= 0; i--) {
            int64_t at = place % out->shape[i + 2] * window->stride[i] +
                         rest % window->size[i] * window->dilation[i] - window->before[i];
            inside &= at >= 0 && at < in->shape[i + 2];
            in_padding &= at < in->shape[i + 2] + window->after[i];
            pixel += at * stride;
            stride *= in->shape[i + 2];
            place /= out->shape[i + 2];
            rest /= window->size[i];
        }
        counted += settings->count_padding ? in_padding : inside;
        for (int64_t c = 0; inside && c < depth; c++)
            total = combine(settings->reduction, total,
                            get(t, 0, (first + c) * pixels + pixel) *
                                (pool ? 1 : get(t, 1, (channel * depth + c) * taps + tap)));
    }
    return settings->reduction == TD_MEAN ? total / (double)counted : total;
}

/* The primitives that work along the last axis. */
static double along_row(const trial *t, int64_t number) {
    const td_settings *settings = &t->command.settings;
    int64_t n = last_size(&t->command.output.view, 1), first = number - number % n;
    static double sum, squares, exponentials;
    if (number == first) {
        sum = squares = exponentials = 0;
        for (int64_t i = 0; i < n; i++) {
            double value = get(t, 0, first + i);
            sum += value;
            squares += value * value;
            exponentials += exp(value);
        }
    }
    double x = get(t, 0, number), mean = settings->centre ? sum / (double)n : 0;
    if (t->command.primitive == TD_SOFTMAX)
        return settings->logarithm ? x - log(exponentials) : exp(x) / exponentials;
    return evaluate(t, number,
                    (x - mean) / sqrt(squares / (double)n - mean * mean + settings->epsilon));
}

static double attention(const trial *t, int64_t number) {
    const td_view *keys = &t->command.inputs[1].view, *out = &t->command.output.view;
    int64_t m = last_size(out, 2), e = last_size(out, 1), row = number / e;
    int64_t n = last_size(keys, 2), d = last_size(keys, 1);
    static double weights[1024];
    double total = 0, sum = 0;
    for (int64_t j = 0; j < (t->command.settings.causal ? TD_MIN(n, row % m + 1) : n); j++) {
        int64_t key = row / m * n + j;
        if (number % e == 0) {
            double score = 0;
            for (int64_t i = 0; i < d; i++)
                score += get(t, 0, row * d + i) * get(t, 1, key * d + i);
            weights[j] = exp(score * t->command.settings.scale +
                             (t->command.input_count > 3 ? get(t, 3, row * n + j) : 0));
        }
        total += weights[j];
        sum += weights[j] * get(t, 2, key * e + number % e);
    }
    return total == 0 ? 0 : sum / total;
}

static double gather(const trial *t, int64_t number) {
    const td_view *out = &t->command.output.view;
    int axis = t->command.settings.axis;
    int64_t inner = td_view_dense(out->rank, out->shape).strides[axis];
    int64_t length = t->command.inputs[0].view.shape[axis];
    int64_t index = ((int64_t)get(t, 1, number) + length) % length;
    return get(t, 0, (number / inner / out->shape[axis] * length + index) * inner + number % inner);
}

static double scan(const trial *t, int64_t number) {
    static double total;
    double x = get(t, 0, number);
    bool first = number % last_size(&t->command.output.view, 1) == 0;
    return total = first ? x : combine(t->command.settings.reduction, total, x);
}

/* Elements are asked for in order, so what a row shares is worked out at its first. */
double reference(const trial *t, int64_t number) {
    switch (t->command.primitive) {
    case TD_MAP: return evaluate(t, number, 0);
    case TD_REDUCE: return reduce(t, number);
    case TD_SCAN: return scan(t, number);
    case TD_GATHER: return gather(t, number);
    case TD_MATMUL: return evaluate(t, number, matmul(t, number));
    case TD_CONVOLVE: return evaluate(t, number, slide(t, number));
    case TD_POOL: return slide(t, number);
    case TD_ATTENTION: return attention(t, number);
    default: return along_row(t, number);
    }
}

/* TD_FOURIER and its inverse, in double precision and O(n log n) for every length.
 *
 * A length with only small prime factors takes one Stockham pass for each. Any other becomes a
 * convolution of a longer, friendlier length, by Bluestein's identity 2jk = j² + k² - (k - j)². */
#include "kernels/cpu/lanes.h"
#include "kernels/cpu/plane.h"

#include <math.h>
#include <string.h>

enum { LARGEST_RADIX = 61, FINE_ROOTS = 256 };

/* The real and the imaginary part. */
typedef double pair __attribute__((vector_size(16), aligned(8)));

static inline pair conjugate(pair a) {
    return a * (pair){1, -1};
}

static inline pair times_minus_i(pair a) {
    return (pair){a[1], -a[0]};
}

static inline pair times(pair a, pair b) {
    return a * b[0] - times_minus_i(a) * b[1];
}

/* exp(-2 pi i k / n) for k in [0, n), from an angle of at most an eighth of a turn. */
static pair root(int64_t k, int64_t n) {
    int64_t quarters = (8 * k + n) / (2 * n);
    double angle = M_PI_2 * (double)(4 * k - quarters * n) / (double)n;
    pair value = {cos(angle), -sin(angle)};
    while (quarters--)
        value = times_minus_i(value);
    return value;
}

typedef struct transform {
    const td_cpu_context *context;
    const td_cpu_call *call;
    td_plane input, output;
    int64_t length, padded; /* of a row, and of what the passes work on */
    pair *roots;
    pair *chirp, *filter; /* only if the two lengths differ */
} transform;

static bool interrupted(const transform *t, int64_t step) {
    return step % 65536 == 65535 && td_cpu_should_stop(t->context->stop);
}

/* The radix of the next pass, or 0 if n has no small factor. */
static int radix_of(int64_t n) {
    if (n % 4 == 0)
        return 4;
    for (int radix = 2; radix <= LARGEST_RADIX; radix++)
        if (n % radix == 0)
            return radix;
    return 0;
}

static int64_t padded_length(int64_t length) {
    int64_t rest = length, best = INT64_MAX;
    for (int radix; (radix = radix_of(rest));)
        rest /= radix;
    if (rest == 1)
        return length;
    for (int64_t odd = 1; odd <= 9; odd += 2) {
        int64_t size = odd;
        while (size < 2 * length - 1)
            size *= 2;
        best = TD_MIN(best, size);
    }
    return best;
}

/* The transform of `radix` values that are `apart`. `unit` has the radix's own roots. */
__attribute__((always_inline)) static inline void butterfly(int radix, const pair *unit,
                                                            const pair *x, int64_t apart, pair *y) {
    if (radix == 2) {
        y[0] = x[0] + x[apart];
        y[1] = x[0] - x[apart];
        return;
    }
    if (radix == 4) {
        pair a = x[0] + x[2 * apart], b = x[0] - x[2 * apart];
        pair c = x[apart] + x[3 * apart], d = times_minus_i(x[apart] - x[3 * apart]);
        y[0] = a + c, y[1] = b + d, y[2] = a - c, y[3] = b - d;
        return;
    }
    /* An odd radix: outputs k and radix - k share their cosine and sine sums. */
    for (int k = 0; k <= radix / 2; k++) {
        pair cosines = x[0], sines = {0};
        for (int j = 1, at = k; j <= radix / 2; j++, at += at + k < radix ? k : k - radix) {
            pair a = x[j * apart], b = x[(radix - j) * apart];
            cosines += (a + b) * unit[at][0];
            sines += times_minus_i(a - b) * unit[at][1];
        }
        y[k] = k ? cosines - sines : cosines;
        if (k)
            y[radix - k] = cosines + sines;
    }
}

/* Splits each of `stride` interleaved sequences into `radix` shorter ones. */
__attribute__((always_inline)) static inline void pass(const transform *t, int radix,
                                                       int64_t stride, const pair *x, pair *y) {
    int64_t apart = t->padded / radix;
    pair unit[LARGEST_RADIX], values[LARGEST_RADIX];
    for (int k = 0; k < radix; k++)
        unit[k] = t->roots[k * apart];
    for (int64_t at = 0; at < apart; at += stride) {
        for (int64_t i = 0; i < stride; i++) {
            butterfly(radix, unit, x + at + i, apart, values);
            pair *out = y + at * radix + i;
            out[0] = values[0];
#pragma GCC unroll 4
            for (int k = 1; k < radix; k++)
                out[k * stride] = at ? times(values[k], t->roots[at * k]) : values[k];
        }
    }
}

/* Transforms the padded length in *x, which may change places with *spare. */
static void run_passes(const transform *t, pair **x, pair **spare) {
    for (int64_t stride = 1; stride < t->padded;) {
        if (t->padded > 65536 && td_cpu_should_stop(t->context->stop))
            return;
        int radix = radix_of(t->padded / stride);
        pair *from = *x, *to = *spare;
        switch (radix) { /* The usual ones get code of their own. */
        case 2: pass(t, 2, stride, from, to); break;
        case 3: pass(t, 3, stride, from, to); break;
        case 4: pass(t, 4, stride, from, to); break;
        case 5: pass(t, 5, stride, from, to); break;
        default: assert(radix > 5), pass(t, radix, stride, from, to); break;
        }
        *x = to, *spare = from;
        stride *= radix;
    }
}

static void convolve_with_chirp(const transform *t, pair **x, pair **spare) {
    for (int64_t i = 0; i < t->padded; i++)
        (*x)[i] = i < t->length ? times((*x)[i], t->chirp[i]) : (pair){0};
    run_passes(t, x, spare);
    for (int64_t i = 0; i < t->padded; i++)
        (*x)[i] = conjugate(times((*x)[i], t->filter[i]));
    run_passes(t, x, spare);
    for (int64_t i = 0; i < t->length; i++)
        (*x)[i] = times(conjugate((*x)[i]), t->chirp[i]) / (double)t->padded;
}

static void transform_row(void *job, int64_t row, char *workspace) {
    const transform *t = job;
    const td_isa *isa = t->context->isa;
    pair *x = (pair *)workspace, *spare = x + t->padded;
    td_block block = {row, 1, 0, t->length};
    td_cpu_cast(TD_COMPLEX128, x, t->call->inputs[0].dtype,
                td_plane_fetch(isa, &t->input, block, spare), t->length);
    if (t->chirp)
        convolve_with_chirp(t, &x, &spare);
    else
        run_passes(t, &x, &spare);
    /* The inverse has the same sums, at the opposite frequencies. */
    for (int64_t i = 1; t->call->primitive == TD_INVERSE_FOURIER && i < t->length - i; i++) {
        pair low = x[i];
        x[i] = x[t->length - i];
        x[t->length - i] = low;
    }
    td_cpu_cast(t->call->output.dtype, spare, TD_COMPLEX128, x, t->length);
    td_plane_store(isa, &t->output, block, spare);
}

static td_status new_table(td_cpu_context *context, int64_t count, pair **out) {
    td_cpu_array table;
    TD_TRY(td_cpu_temporary(context, TD_COMPLEX128, &(td_view){1, .shape = {count}}, &table));
    *out = (pair *)table.data;
    return TD_OK;
}

static td_status make_filter(td_cpu_context *context, transform *t) {
    pair *spare;
    TD_TRY(new_table(context, t->length, &t->chirp));
    TD_TRY(new_table(context, t->padded, &t->filter));
    TD_TRY(new_table(context, t->padded, &spare));
    memset(t->filter, 0, (size_t)t->padded * sizeof(pair));
    for (int64_t i = 0, square = 0; i < t->length && !interrupted(t, i); i++) {
        t->chirp[i] = root(square, 2 * t->length);
        t->filter[i] = t->filter[i ? t->padded - i : 0] = conjugate(t->chirp[i]);
        square = (square + 2 * i + 1) % (2 * t->length);
    }
    run_passes(t, &t->filter, &spare);
    return TD_OK;
}

td_status td_cpu_fourier(td_cpu_context *context, const td_cpu_call *call) {
    const td_view *view = &call->output.view;
    int64_t length = view->shape[view->rank - 1];
    transform t = {context,
                   call,
                   td_plane_of(&call->inputs[0]),
                   td_plane_of(&call->output),
                   length,
                   padded_length(length)};
    TD_TRY(new_table(context, t.padded, &t.roots));
    for (int64_t k = 0; k < t.padded && !interrupted(&t, k); k++) {
        int64_t fine = k % FINE_ROOTS;
        t.roots[k] = fine && fine < k ? times(t.roots[k - fine], t.roots[fine]) : root(k, t.padded);
    }
    if (t.padded != length)
        TD_TRY(make_filter(context, &t));
    double cost = 50 + (double)t.padded * log2((double)t.padded);
    return td_cpu_lanes(context, transform_row, &t, td_view_count(view) / length, cost,
                        2 * t.padded * (int64_t)sizeof(pair));
}

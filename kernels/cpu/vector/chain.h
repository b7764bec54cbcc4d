/* Runs a chain, a group of vectors at a time so that choosing each link costs little. */
#ifndef TD_CPU_VECTOR_CHAIN_H
#define TD_CPU_VECTOR_CHAIN_H

#include "kernels/cpu/vector/cast.h"
#include "kernels/cpu/vector/maths.h"

enum { GROUP_VECTORS = 8, GROUP = GROUP_VECTORS * LANES };

#define EACH_OF_GROUP UNROLLED for (int64_t v = 0; v < GROUP_VECTORS; v++)
#define LINK(expression)                                                                           \
    EACH_OF_GROUP {                                                                                \
        floats x = group[v];                                                                       \
        (void)x;                                                                                   \
        group[v] = (expression);                                                                   \
    }                                                                                              \
    break
#define A load(a + v * LANES)
#define B load(b + v * LANES)

/* Moves the sources in `arrays` on as it goes. */
static void run_groups(const td_chain *chain, float **arrays, float *out, int64_t groups) {
    const td_link *end = chain->links + chain->count;
    for (; groups > 0; groups--, out += GROUP) {
        floats group[GROUP_VECTORS];
        EACH_OF_GROUP group[v] = splat(0);
        for (const td_link *link = chain->links; link < end; link++) {
            float *a = arrays[link->a], *b = arrays[link->b];
            floats c = splat(link->c), d = splat(link->d);
            switch ((td_link_code)link->code) {
            case TD_LINK_LOAD: LINK(A);
            case TD_LINK_FILL: LINK(c);
            case TD_LINK_SAVE: EACH_OF_GROUP store(a + v * LANES, group[v]); break;
            case TD_LINK_ADD: LINK(x + A);
            case TD_LINK_ADD_C: LINK(x + c);
            case TD_LINK_SUBTRACT: LINK(x - A);
            case TD_LINK_SUBTRACT_FROM: LINK(A - x);
            case TD_LINK_MULTIPLY: LINK(x * A);
            case TD_LINK_MULTIPLY_C: LINK(x * c);
            case TD_LINK_DIVIDE: LINK(x / A);
            case TD_LINK_DIVIDE_C: LINK(x / c);
            case TD_LINK_DIVIDE_INTO: LINK(A / x);
            case TD_LINK_DIVIDE_INTO_C: LINK(c / x);
            case TD_LINK_MAXIMUM: LINK(maximum(x, A));
            case TD_LINK_MINIMUM: LINK(minimum(x, A));
            case TD_LINK_AT_LEAST: LINK(at_least(x, c));
            case TD_LINK_AT_MOST: LINK(at_most(x, c));
            case TD_LINK_CLAMP: LINK(at_most(at_least(x, c), d));
            case TD_LINK_AFFINE: LINK(x * A + B);
            case TD_LINK_AFFINE_C: LINK(x * c + B);
            case TD_LINK_AFFINE_D: LINK(x * A + d);
            case TD_LINK_AFFINE_CD: LINK(x * c + d);
            case TD_LINK_GATE: LINK(x * at_most(at_least(x + c, d), splat(link->e)));
            case TD_LINK_SQUARE: LINK(x * x);
            case TD_LINK_CUBE: LINK(x * x * x);
            case TD_LINK_ROUND: LINK(nearest(x));
            case TD_LINK_TRUNCATE: LINK(TO(floats, saturate(x, link->c, link->d)));
            case TD_LINK_CALL: {
                _Alignas(64) float values[GROUP];
                EACH_OF_GROUP store(values + v * LANES, group[v]);
                apply((td_elementwise)link->e, TD_FLOAT32, values, values, NULL, GROUP);
                LINK(load(values + v * LANES));
            }
            default: __builtin_unreachable();
            }
        }
        EACH_OF_GROUP store(out + v * LANES, group[v]);
        for (int i = 0; i < chain->source_count; i++)
            arrays[i] += GROUP;
    }
}

#undef A
#undef B

static void run_chain(const td_chain *chain, const float *const *sources, float *out,
                      int64_t count) {
    _Alignas(64) float spare[TD_MAX_TERMS + 1][GROUP];
    float *arrays[TD_MAX_TERMS + 1];
    for (int i = 0; i <= chain->array_count; i++)
        arrays[i] = i < chain->source_count ? (float *)sources[i] : spare[i];
    run_groups(chain, arrays, out, count / GROUP);
    int64_t rest = count % GROUP, done = count - rest;
    if (!rest)
        return;
    for (int i = 0; i < chain->source_count; i++) {
        arrays[i] = spare[i];
        for (int64_t at = 0; at < GROUP; at += LANES)
            store(spare[i] + at, at < rest
                                     ? load_part(sources[i] + done + at, TD_MIN(rest - at, LANES))
                                     : splat(0));
    }
    float *last = spare[chain->array_count];
    run_groups(chain, arrays, last, 1);
    memcpy(out + done, last, (size_t)rest * sizeof *out);
}

#endif

/* The float32 kernels that vector/ provides once for each instruction set. None of them touches
 * memory beyond the elements that it is given. */
#ifndef TD_CPU_ISA_H
#define TD_CPU_ISA_H

#include "kernels/primitive/command.h"

enum {
    TD_CACHE_LINE = 64,
    TD_MAX_PACE = TD_CACHE_LINE / 2, /* of a tile that is to miss no line */
    TD_MAX_LANES = 16,
    TD_MAX_PANEL = 64, /* columns in the widest register tile */
    TD_PEAK_CHAINS = 12,
    TD_MAX_LINKS = 3 * TD_MAX_TERMS,
};

/* A chain works on one accumulator, x, that stays in registers. Below, a and b are arrays and c, d
 * and e are constants. */
typedef enum td_link_code {
    TD_LINK_LOAD,          /* a */
    TD_LINK_FILL,          /* c */
    TD_LINK_SAVE,          /* x, also stored in a */
    TD_LINK_ADD,           /* x + a */
    TD_LINK_ADD_C,         /* x + c */
    TD_LINK_SUBTRACT,      /* x - a */
    TD_LINK_SUBTRACT_FROM, /* a - x */
    TD_LINK_MULTIPLY,      /* x * a */
    TD_LINK_MULTIPLY_C,    /* x * c */
    TD_LINK_DIVIDE,        /* x / a */
    TD_LINK_DIVIDE_C,      /* x / c */
    TD_LINK_DIVIDE_INTO,   /* a / x */
    TD_LINK_DIVIDE_INTO_C, /* c / x */
    TD_LINK_MAXIMUM,       /* maximum(x, a) */
    TD_LINK_MINIMUM,       /* minimum(x, a) */
    TD_LINK_AT_LEAST,      /* maximum(x, c) */
    TD_LINK_AT_MOST,       /* minimum(x, c) */
    TD_LINK_CLAMP,         /* minimum(maximum(x, c), d) */
    TD_LINK_AFFINE,        /* x * a + b */
    TD_LINK_AFFINE_C,      /* x * c + b */
    TD_LINK_AFFINE_D,      /* x * a + d */
    TD_LINK_AFFINE_CD,     /* x * c + d */
    TD_LINK_GATE,          /* x * minimum(maximum(x + c, d), e) */
    TD_LINK_SQUARE,        /* x * x */
    TD_LINK_CUBE,          /* x * x * x */
    TD_LINK_ROUND,         /* round(x) */
    TD_LINK_TRUNCATE,      /* x cast to integers that run from c to d, and back */
    TD_LINK_CALL,          /* the elementwise operation whose number is e, of x */
} td_link_code;

typedef struct td_link {
    uint8_t code, a, b;
    float c, d, e;
} td_link;

/* Arrays are numbered with the sources first, then those that the chain saves. */
typedef struct td_chain {
    int count, source_count, array_count;
    td_link links[TD_MAX_LINKS];
} td_chain;

/* Memory with a row for each of a tile's, which the tile fetches. `at` is 0 if there is none. */
typedef struct td_rows_ahead {
    uintptr_t at, pitch;
} td_rows_ahead;

/* out[r][j] = sum over k of rows[r][offsets[k]] * panel[k][j]. The panel's rows are padded to whole
 * vectors; those of `out` are not. */
typedef struct td_tile {
    const float *const *rows;
    const int64_t *offsets;
    const float *panel;
    float *out;
    int64_t row_count, depth, columns;
    bool accumulate;
    /* Meanwhile memory is fetched from here on, `pace` bytes for each step of each tile's depth. */
    uintptr_t upcoming, pace;
    td_rows_ahead epilogue[2];
} td_tile;

/* Some channels of `count` neighbouring windows of a depthwise convolution:
 * out[p * pitch + j] += sum over t of input[p * step + offsets[t] + j] * panel[numbers[t]][j]. */
typedef struct td_strip {
    const float *input;
    const int64_t *offsets, *numbers;
    const float *panel; /* its rows are padded to whole vectors */
    float *out;
    int64_t count, step, taps, columns, pitch;
    bool accumulate;
    uintptr_t upcoming[2]; /* as many bytes as `out` has are fetched from each of these meanwhile */
} td_strip;

/* Winograd's method takes a patch of `points` inputs along an axis to as many products, and those
 * to `outputs` results. A flat patch has one axis, and the others have two alike. */
typedef struct td_patch_form {
    int points, outputs; /* 6 and 4, 6 and 2, or 4 and 2 */
    bool flat;
} td_patch_form;

/* The polynomials are evaluated at 0, at plus and minus these (or 1, with four points) and at
 * infinity. They lose several times less accuracy than the usual 1 and 2. */
#define TD_NEAR_POINT 0.625f
#define TD_FAR_POINT 1.5f

typedef struct td_isa {
    const char *name;
    int lanes;
    int panel_vectors; /* the most that a tile or strip is wide */
    int tile_rows[5];  /* the best height of a tile, by its width in vectors */
    /* As td_cpu_apply for float32, float64 or int32. False if there is no vector code for it. */
    bool (*apply)(td_elementwise operation, td_dtype dtype, void *out, const void *a, const void *b,
                  int64_t count);
    /* As td_cpu_cast. False if there is no vector code for it. */
    bool (*cast)(td_dtype to, void *out, td_dtype from, const void *in, int64_t count);
    void (*chain)(const td_chain *chain, const float *const *sources, float *out, int64_t count);
    /* Copies rows of 4-byte words. Strides count words, and those of columns are 1 unless given. */
    void (*copy)(float *to, int64_t to_row, const float *from, int64_t from_row,
                 int64_t from_column, int64_t rows, int64_t columns);
    void (*multiply)(const td_tile *tile);
    /* The same for words that each hold two steps of the depth as int16. The sums are int32. */
    void (*multiply_pairs)(const td_tile *tile);
    void (*depthwise)(const td_strip *strip);
    /* Transforms a patch, given as the channels of each of its pixels in C order. The results are
     * `pitch` apart, and padded to whole vectors. Memory `ahead` bytes on is fetched meanwhile. */
    void (*spread)(td_patch_form form, const float *const *pixels, int64_t channels,
                   uintptr_t ahead, float *out, int64_t pitch);
    /* Transforms the products of a patch, `pitch` apart, into dense pixels on lines that are `line`
     * apart. False if any result is not finite. */
    bool (*collect)(td_patch_form form, const float *products, int64_t pitch, int64_t channels,
                    float *out, int64_t line);
    void (*softmax)(float *out, const float *row, int64_t count, bool logarithm);
    /* The mean, or 0 without `centre`, and the mean square of the distances from that. */
    void (*moments)(const float *row, int64_t count, bool centre, double *mean, double *variance);
    /* out = (row - shift) * scale */
    void (*standardize)(float *out, const float *row, int64_t count, float shift, float scale);
    /* One step of a running softmax down each of `width` columns, a whole number of vectors. Turns
     * scores into weights, and rescales the `total` and the rows of `sums` to the new `peak`. */
    void (*weigh)(float *scores, int64_t keys, int64_t width, float *peak, float *total,
                  float *sums, int64_t sum_rows);
    /* An item of kernels/device/peak.h, and the sum of a multiple of 128 elements. */
    int32_t (*peak_chains)(td_dtype dtype, int start, int one);
    float (*peak_sum)(const float *from, int64_t count);
} td_isa;

extern const td_isa td_cpu_baseline, td_cpu_avx2, td_cpu_avx512;

#endif

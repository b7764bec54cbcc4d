/* The primitives that every device implements, and the commands that ask for them.
 *
 * A command is plain data, and whoever makes one has checked it: shapes agree, types are among
 * those allowed, and views lie within their buffers. The output has at least one element, though
 * inputs may have none (a sum over an empty axis). Any operand may have any strides; those of the
 * output never reach an element twice. The output overlaps no input, except that a map may write
 * through the very view it reads. What it held before is never read, except by a scatter.
 *
 * Results are NumPy's. Integers wrap. Half types are computed in float32 and rounded after each
 * term of an expression, but once only at the end of a sum. */
#ifndef TD_PRIMITIVE_COMMAND_H
#define TD_PRIMITIVE_COMMAND_H

#include "kernels/primitive/view.h"
#include "runtime/isa/elementwise.h"

#define TD_MAX_INPUTS 12
#define TD_MAX_TERMS 64
#define TD_MAX_SPATIAL 3

/* An int64 input without a buffer: each element's value is its own position. Only an expression
 * reads one. */
#define TD_SLOT_IOTA UINT32_MAX

typedef struct td_access {
    uint32_t slot; /* which of the program's buffers */
    td_dtype dtype;
    td_view view;
} td_access;

/* One element of any type, in its stored form from the first byte, with zeros after it. */
typedef union td_scalar {
    uint8_t bytes[16];
    uint64_t bits;
    float f32;
    double f64;
} td_scalar;

typedef enum td_term_kind {
    TD_TERM_INPUT,    /* the element of inputs[arguments[0]] */
    TD_TERM_RESULT,   /* in an epilogue: what the primitive computed for this element */
    TD_TERM_CONSTANT, /* `constant` */
    TD_TERM_APPLY, /* `operation`, never a composed one, on arguments of one type that it takes */
    TD_TERM_WHERE, /* the second argument where the first, a bool, is true, else the third */
    TD_TERM_CAST, /* float to integer saturates, with 0 for NaN; complex loses its imaginary part */
    TD_TERM_BITCAST, /* between types of one size, neither of them bool */
} td_term_kind;

typedef struct td_term {
    uint8_t kind;         /* td_term_kind */
    uint8_t operation;    /* td_elementwise */
    uint8_t dtype;        /* of this term's value */
    uint8_t arguments[3]; /* earlier terms */
    td_scalar constant;
} td_term;

/* Its value is that of its last term. */
typedef struct td_expression {
    int count;
    td_term terms[TD_MAX_TERMS];
} td_expression;

/* Below, an epilogue is an expression of at least one term that gives each output element. Its
 * inputs follow the primitive's own and have the output's shape. TD_TERM_RESULT has the type of
 * inputs[0]. Unless said otherwise, a primitive's own inputs and its output share one type. */
typedef enum td_primitive {
    /* output = expression. All operands have one shape. */
    TD_MAP,
    /* output = `reduction` of the expression over the `axes` of `space`, which is the shape of all
     * inputs. The output has that shape with 1 on those axes. Sum and prod take any type but bool;
     * long float sums are as accurate as pairwise ones. Largest and smallest take ordered types and
     * keep NaN. Argmax and argmin take one axis and give the first such index, or that of the first
     * NaN, as int64. These four never get an empty axis. */
    TD_REDUCE,
    /* The inclusive running sum, prod, largest or smallest of inputs[0] along the last axis. */
    TD_SCAN,
    /* output[.., i, ..] = inputs[0][.., inputs[1][.., i, ..], ..] along `axis`. Indices are int32
     * or int64 and have the output's shape, as has inputs[0] on the other axes. A negative index
     * counts from the end; one out of range touches nothing and makes the run trap. */
    TD_GATHER,
    /* output[.., inputs[1][.., i, ..], ..] is combined with inputs[0][.., i, ..] by `reduction`
     * (last, sum, prod, largest, smallest) along `axis`, in the order of i. Indices as above. */
    TD_SCATTER,
    /* The int64 indices that sort inputs[0], of an ordered type, stably along the last axis. NaN is
     * larger than everything, and -0 equals 0. */
    TD_ARGSORT,
    /* (.., m, k) @ (.., k, n), with the same leading sizes, of any type but bool. Epilogue. */
    TD_MATMUL,
    /* inputs[0] (batch, in, spatial..) correlated with inputs[1] (out, in / groups, window..),
     * padded with zeros. Float types. Epilogue. */
    TD_CONVOLVE,
    /* `reduction` (largest, sum, mean) over windows of inputs[0] (batch, channel, spatial..). Only
     * largest takes types that are not float; it keeps NaN, and gives -inf or the lowest integer
     * for a window that is all padding. A mean divides by the elements inside the input, or with
     * `count_padding` inside the padded input; a last window may reach past that. */
    TD_POOL,
    /* Softmax along the last axis, or its logarithm. Float types. A row of -inf gives NaN. */
    TD_SOFTMAX,
    /* (x - mean) / sqrt(variance + epsilon) along the last axis; without `centre`, the mean is
     * taken as 0. Float types. Epilogue. */
    TD_NORMALIZE,
    /* softmax(q @ k.mT * scale + mask) @ v for q (.., m, d), k (.., n, d), v (.., n, e) and, as an
     * optional fourth input, mask (.., m, n), all with the same leading sizes. Float types. With
     * `causal`, row i sees keys 0 to i. A row that sees no key, or only -inf, gives zeros. Memory
     * is linear in m and n. */
    TD_ATTENTION,
    /* Only the cpu has the rest, which take float32, float64 and the complex types.
     *
     * output[k] = the sum of inputs[0][j] * exp(-2 pi i j k / n) along the last axis. The output is
     * complex. The inverse has the opposite sign, and does not divide by n either. */
    TD_FOURIER,
    TD_INVERSE_FOURIER,
    /* These take a stack of matrices (.., m, n), and give what their instructions do. The output's
     * shape says which results are wanted. A matrix that has none makes the run trap. */
    TD_SOLVE,
    TD_CHOLESKY,
    TD_PIVOTS, /* whose output is (.., n, 1) */
    TD_QR,
    TD_EIGH,
    TD_SVD,
    TD_PRIMITIVE_COUNT
} td_primitive;

/* LAPACK counts its workspace in 32 bits, which bounds each matrix, and a third of each result. */
enum { TD_LAPACK_SIDE = 1 << 24, TD_LAPACK_ELEMENTS = 1 << 28 };

/* For each spatial axis. The output's shape says how many windows there are. Pads are never
 * negative. */
typedef struct td_window {
    int64_t size[TD_MAX_SPATIAL], stride[TD_MAX_SPATIAL], dilation[TD_MAX_SPATIAL];
    int64_t before[TD_MAX_SPATIAL], after[TD_MAX_SPATIAL];
} td_window;

/* Fields that a primitive does not use are zero. */
typedef struct td_settings {
    td_reduction reduction;
    unsigned axes; /* bit i for axis i */
    int axis;
    bool descending, count_padding, logarithm, centre, causal;
    int64_t groups;
    double epsilon, scale;
    td_window window;
} td_settings;

typedef struct td_command {
    td_primitive primitive;
    td_settings settings;
    td_view space; /* of a reduce; only its shape counts */
    td_access output;
    int input_count;
    td_access inputs[TD_MAX_INPUTS];
    td_expression expression;
} td_command;

/* Such as "matmul". */
const char *td_primitive_name(td_primitive primitive);

typedef struct td_work {
    double operations; /* a product counts two */
    double bytes;      /* of the distinct elements read and written */
} td_work;

td_work td_command_work(const td_command *command);

/* For TD_SOLVE to TD_SVD: how many products of a matmul take about as long. */
double td_lapack_products(td_primitive primitive, const td_view *input, const td_view *output);

/* How many earlier terms this one reads. */
int td_term_arity(const td_term *term);

#endif

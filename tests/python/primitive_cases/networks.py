"""Matrix products, convolution, pooling and the row kernels."""

import itertools

import numpy as np

from primitive_cases.program import (
    FLOATS,
    NUMBERS,
    case,
    epsilon,
    function_error,
    sum_error,
    widen,
)


def expect_bilinear(program, register, function, a, b):
    """`function` is a sum of products, so on magnitudes it bounds its own error."""
    dtype, a, b = a.dtype, widen(a), widen(b)
    program.expect_sum(register, function(a, b), dtype, function(abs(a), abs(b)))


def matmul(program, dtype, left, right, layouts=("plain", "plain")):
    a, b = program.random(dtype, *left), program.random(dtype, *right)
    product = program.op("Matmul", *map(program.input, (a, b), layouts))
    expect_bilinear(program, product, np.matmul, a, b)


@case("matmul", NUMBERS, quick=("float32", "float16", "int32", "float64", "complex64"))
def matmuls(program, dtype):
    matmul(program, dtype, (37, 29), (29, 67))


PRODUCTS = {
    "sizes": [((1, 301), (301, 1)), ((65, 1), (1, 33)), ((17, 263), (263, 129)), ((0, 9), (9, 99))],
    "vectors": [((301,), (301,)), ((67, 131), (131,)), ((131,), (131, 67))],
    "batches": [((2, 1, 9, 17), (3, 17, 13)), ((5, 19, 7), (7, 21))],
    "transposed": [((37, 29), (29, 41), ("transposed", "transposed"))],
    "reversed": [((3, 19, 29), (3, 29, 23), ("reversed", "reversed"))],
}


@case("matmul", variants=PRODUCTS)
def matmul_shapes(program, dtype, *products):
    for product in products:
        matmul(program, dtype, *product)


def with_epilogue(program, register, linear, magnitudes, bias):
    """Adds a bias, a residual and an activation, which a device may fuse."""
    residual = program.random("float32", *linear.shape)
    total = program.op("Binop", "add", register, program.constant(bias))
    total = program.op("Binop", "add", total, program.input(residual))
    program.expect_sum(
        program.op("Unop", "relu", total),
        np.maximum(linear + bias + residual, 0),
        "float32",
        magnitudes + abs(bias) + abs(residual),
    )


@case("matmul")
def matmul_by_constant_weights(program, dtype):
    for rows, inner, columns in ((19, 45, 83), (1, 130, 17)):
        x, w = program.random(dtype, rows, inner), program.random(dtype, inner, columns)
        product = program.op("Matmul", program.input(x), program.constant(w))
        with_epilogue(
            program, product, widen(x) @ w, abs(x) @ abs(w), program.random(dtype, columns)
        )


def taps(window, strides, dilations, counts):
    """Each position in a window, with the slices that visit it in all of `counts` windows."""
    for tap in itertools.product(*map(range, window)):
        steps = zip(tap, strides, dilations, counts, strict=True)
        yield tap, (..., *(slice(t * d, t * d + n * s, s) for t, s, d, n in steps))


def pad(x, pads, value):
    rank = x.ndim - 2
    widths = [(0, 0), (0, 0), *zip(pads[:rank], pads[rank:], strict=True)]
    return np.pad(x, widths, constant_values=value)


def spans(window, dilations):
    return (np.array(window) - 1) * dilations + 1


def convolve(x, w, strides, pads, dilations, groups):
    x = pad(x, pads, 0)
    counts = (x.shape[2:] - spans(w.shape[2:], dilations)) // strides + 1
    x = x.reshape(len(x), groups, w.shape[1], *x.shape[2:])
    grouped = w.reshape(groups, len(w) // groups, *w.shape[1:])
    total = sum(
        np.einsum("ngi...,goi->ngo...", x[where], grouped[(..., *tap)])
        for tap, where in taps(w.shape[2:], strides, dilations, counts)
    )
    return total.reshape(len(x), len(w), *counts)


# Input, filters, strides, pads, dilations and groups.
CONVOLUTIONS = {
    "plain": ((2, 5, 11, 13), (19, 5, 3, 3), [1, 1], [1, 1, 1, 1], [1, 1], 1),
    "pointwise": ((2, 35, 7, 9), (21, 35, 1, 1), [1, 1], [0, 0, 0, 0], [1, 1], 1),
    "depthwise": ((2, 19, 12, 17), (19, 1, 5, 5), [2, 1], [2, 2, 2, 2], [1, 1], 19),
    "grouped": ((1, 6, 14, 11), (9, 2, 3, 2), [2, 3], [0, 3, 4, 1], [2, 1], 3),
    "multiplier": ((3, 4, 9, 9), (8, 1, 3, 3), [1, 1], [1, 0, 0, 1], [1, 2], 4),
    "line": ((2, 7, 53), (5, 7, 4), [3], [2, 5], [2], 1),
    "volume": ((1, 3, 5, 7, 9), (4, 3, 2, 3, 2), [1, 2, 1], [1, 0, 1, 0, 1, 1], [2, 1, 1], 1),
    "no_batch": ((0, 5, 11, 13), (19, 5, 3, 3), [1, 1], [1, 1, 1, 1], [1, 1], 1),
    "no_channels": ((2, 0, 11, 13), (3, 0, 3, 3), [1, 1], [1, 1, 1, 1], [1, 1], 1),
}


@case("convolve", FLOATS, quick=("float32", "plain-float16"), variants=CONVOLUTIONS)
def convolutions(program, dtype, image, filters, *settings):
    x, w = program.random(dtype, *image), program.random(dtype, *filters)
    y = program.op("Conv", program.input(x, "reversed"), program.input(w, "transposed"), *settings)
    expect_bilinear(program, y, lambda a, b: convolve(a, b, *settings), x, w)


@case("convolve", quick=("plain-float32", "depthwise-float32"), variants=CONVOLUTIONS)
def convolution_by_constant_filters(program, dtype, image, filters, *settings):
    x, w = program.random(dtype, *image), program.random(dtype, *filters)
    y = program.op("Conv", program.input(x), program.constant(w), *settings)
    bias = program.random(dtype, len(w), *[1] * (w.ndim - 2))
    magnitudes = convolve(abs(x), abs(w), *settings)
    with_epilogue(program, y, convolve(widen(x), w, *settings), magnitudes, bias)


@case(
    "convolve",
    quick=("tiling-float32",),
    variants={"tiling": ((2, 2), [2, 2], 0), "overlapping": ((3, 4), [2, 3], 1)},
)
def transposed_convolution(program, dtype, window, strides, crop):
    def spread(x, w):
        sizes = (np.array(x.shape[2:]) - 1) * strides + window
        y = np.zeros((len(x), w.shape[1], *sizes))
        for tap, where in taps(window, strides, [1, 1], x.shape[2:]):
            y[where] += np.einsum("nihw,io->nohw", x, w[(..., *tap)])
        return y[..., crop : sizes[0] - crop, crop : sizes[1] - crop]

    x, w = program.random(dtype, 2, 5, 7, 9), program.random(dtype, 5, 3, *window)
    y = program.op("ConvTranspose", program.input(x), program.input(w), strides, [crop] * 4, [], 1)
    expect_bilinear(program, y, spread, x, w)


def pool_windows(x, fill, beyond, window, strides, pads, dilations, round_up):
    """All taps, stacked. Padding holds `fill`, and what a last window reaches past it `beyond`."""
    x = pad(x, pads, fill)
    room = x.shape[2:] - spans(window, dilations)
    counts = (-(-room // strides) if round_up else room // strides) + 1
    x = pad(x, [0] * len(strides) + strides, beyond)
    return np.stack([x[where] for _, where in taps(window, strides, dilations, counts)])


# Input, window, strides, pads, dilations and whether the size is rounded up.
POOLS = {
    "padded": ((2, 5, 13, 17), [3, 2], [2, 1], [1, 0, 1, 1], [1, 2], False),
    "rounded_up": ((1, 19, 10, 12), [3, 3], [2, 2], [1, 0, 1, 0], [1, 1], True),
    "line": ((3, 3, 41), [4], [3], [1, 2], [1], False),
    "volume": ((1, 2, 5, 7, 9), [2, 3, 2], [1, 2, 3], [0, 1, 0, 1, 0, 1], [1, 1, 1], False),
    "no_batch": ((0, 5, 13, 17), [3, 2], [2, 1], [0, 0, 0, 0], [1, 1], False),
}


@case("pool", (*FLOATS, "int8", "uint8", "int32"), variants=POOLS, quick=("padded-float32",))
def max_pools(program, dtype, image, *settings):
    x = program.random(dtype, *image)
    if dtype in FLOATS:
        x.flat[::97] = np.nan
    lowest = -np.inf if dtype in FLOATS else np.iinfo(dtype).min
    pooled = program.op("Pool", "max", program.input(x, "reversed"), *settings, False)
    program.expect(pooled, pool_windows(widen(x), lowest, lowest, *settings).max(0), dtype)


@case("pool", FLOATS, variants=POOLS, quick=("rounded_up-float32",))
def mean_pools(program, dtype, image, *settings):
    x = program.random(dtype, *image)
    windows = pool_windows(widen(x), 0, 0, *settings)
    for name, count_padding in (("sum", False), ("mean", False), ("mean", True)):
        ones = pool_windows(np.ones(image), count_padding, 0, *settings)
        count = ones.sum(0) if name == "mean" else 1
        pooled = program.op("Pool", name, program.input(x), *settings, count_padding)
        program.expect_sum(pooled, windows.sum(0) / count, dtype, abs(windows).sum(0) / count)


def log_softmax(x, axis):
    shifted = x - x.max(axis, keepdims=True, initial=-np.inf)
    return shifted - np.log(np.exp(shifted).sum(axis, keepdims=True))


ROWS = (((7, 53), 1, "plain"), ((2, 2051), 1, "plain"), ((11, 5, 7), 0, "reversed"))


@case("softmax", FLOATS, transcendental=True, variants={"plain": (False,), "log": (True,)})
def softmaxes(program, dtype, logarithm):
    for shape, axis, layout in (*ROWS, ((301, 1), 1, "plain"), ((0, 9), 1, "plain")):
        x = program.random(dtype, *shape)
        x[..., :1] += 1000 * (axis == 0)
        x.flat[5::41] = -np.inf
        y = program.op("LogSoftmax" if logarithm else "Softmax", program.input(x, layout), axis)
        want = log_softmax(widen(x), axis)
        atol = sum_error(dtype, 1) if logarithm else 2.0**-24 * (dtype == "float16")
        program.expect(y, want if logarithm else np.exp(want), dtype, function_error(dtype), atol)


@case("normalize", FLOATS, variants={"layer": (True,), "rms": (False,)})
def normalizations(program, dtype, centre):
    for shape, axis, layout in (*ROWS[:2], ((5, 7, 11), 1, "reversed"), ((0, 9), 1, "plain")):
        # The offset defeats a variance that is taken as a difference of large squares.
        x = (widen(program.random(dtype, *shape)) + 30).astype(dtype)
        scale, bias = program.random(dtype, *shape[axis:]), program.random(dtype, *shape[axis:])
        axes = tuple(range(axis, len(shape)))
        centred = widen(x) - centre * widen(x).mean(axes, keepdims=True)
        scaled = centred / np.sqrt((centred**2).mean(axes, keepdims=True) + 1e-3) * widen(scale)
        operands = [program.input(x, layout), program.input(scale)]
        if centre:
            y = program.op("LayerNorm", *operands, program.input(bias), axis, 1e-3)
        else:
            y = program.op("RmsNorm", *operands, axis, 1e-3)
        atol = 2 * epsilon(dtype) * abs(scaled) + sum_error(dtype, 30 * abs(widen(scale)))
        program.expect(y, scaled + centre * widen(bias), dtype, epsilon(dtype), atol)


@case("map")
def batch_normalization(program, dtype):
    x = program.random(dtype, 3, 7, 5, 9)
    vectors = [program.random(dtype, 7) for _ in range(3)] + [abs(program.random(dtype, 7))]
    y = program.op("BatchNorm", *map(program.input, (x, *vectors)), 0.1)
    scale, bias, mean, variance = (widen(vector)[:, None, None] for vector in vectors)
    gain = scale / np.sqrt(variance + 0.1)
    magnitudes = (abs(x) + abs(mean)) * abs(gain) + abs(bias)
    program.expect_sum(y, (x - mean) * gain + bias, dtype, magnitudes)


@case(
    "attention",
    FLOATS,
    quick=("causal-float32", "bool-float32", "added-float32"),
    transcendental=True,
    variants={kind: (kind,) for kind in ("plain", "causal", "bool", "added")},
)
def attention(program, dtype, kind):
    """With a mask, the fourth row sees no key, and gives zeros."""
    for queries, keys, layout in ((19, 67, "plain"), (35, 9, "reversed"), (19, 0, "plain")):
        q, k, v = (program.random(dtype, 2, 3, *s) for s in ((queries, 9), (keys, 9), (keys, 13)))
        seen = program.random("bool", queries, keys)
        seen[3] = False
        added = np.where(seen, widen(program.random(dtype, queries, keys)), -np.inf).astype(dtype)
        bias = {
            "plain": 0,
            "causal": np.where(np.tri(queries, keys), 0, -np.inf),
            "bool": np.where(seen, 0, -np.inf),
            "added": widen(added),
        }[kind]
        mask = program.input(seen if kind == "bool" else added) if kind in ("bool", "added") else 0
        operands = [program.input(each, layout) for each in (q, k, v)]
        y = program.op("Attention", *operands, mask, 0.25, kind == "causal")
        weights = np.nan_to_num(np.exp(log_softmax(widen(q) @ widen(k).mT * 0.25 + bias, -1)))
        program.expect_sum(y, weights @ widen(v), dtype, 4 * weights @ abs(widen(v)))

"""Inputs that other runtimes and the drivers are known to get wrong.

The special values of elementwise.py cover those of single operations, such as tanh(1000),
maximum(NaN, 1) and INT_MIN // -1. Every case also runs in buffers that were just filled with NaN.
"""

import numpy as np

from primitive_cases.networks import log_softmax
from primitive_cases.program import case, function_error, widen

MILLION = 1_000_000


@case("matmul")
def empty_inner_size_gives_zeros(program, dtype):
    for size in (4, 67):
        other = program.random(dtype, size, size)
        negated = program.op("Unop", "negative", program.input(other))
        program.expect(program.op("Reduce", "max", negated, [0], False), (-other).max(0))
        a, b = (program.input(np.ones(shape, dtype)) for shape in ((size, 0), (0, size)))
        program.expect(program.op("Matmul", a, b), np.zeros((size, size), dtype))


@case("map")
def host_arrays_of_any_layout(program, dtype):
    x, y = program.random(dtype, 19, 23), program.random(dtype, 19, 23)
    for other in (np.asfortranarray(y), y[::-1, ::-1], y.astype(y.dtype.newbyteorder())):
        total = program.op("Binop", "add", program.input(x), program.input(other))
        program.expect(total, x + other)


@case("map")
def saturated_activations_are_exact(program, dtype):
    values = np.broadcast_to(np.array([[20.625], [20.625], [1000]], dtype), (3, 301)).copy()
    x = program.input(values)
    choices = [program.op("Unop", name, x) for name in ("gelu", "gelu_tanh", "tanh")]
    program.expect(program.select(choices, values.shape), np.where(values > 100, 1, values))


@case("softmax")
def softmax_of_only_minus_infinity_is_nan(program, dtype):
    x = program.random(dtype, 7, 53)
    x[2], x[4, 9], x[5, 1] = -np.inf, np.nan, np.inf
    want = np.exp(log_softmax(widen(x), 1))
    program.expect(program.op("Softmax", program.input(x), 1), want, dtype, function_error(dtype))


@case("matmul", large=True)
def dot_product_of_a_million_ones(program, dtype):
    ones = program.input(np.ones(MILLION, dtype))
    program.expect(program.op("Matmul", ones, ones), MILLION, dtype)


@case("reduce", ("float32", "int32"), large=True)
def reductions_of_a_million(program, dtype):
    values = np.ones(MILLION, dtype)
    values[-3] = 2
    x = program.input(values)
    program.expect(program.op("Reduce", "sum", x, [], False), values.sum())
    program.expect(program.op("Reduce", "argmax", x, [0], False), MILLION - 3)


@case("reduce", large=True)
def long_sums_are_as_accurate_as_pairwise_ones(program, dtype):
    for shape in ((4 * MILLION,), (MILLION, 3)):
        x = np.full(shape, 0.1, dtype)
        total = program.op("Reduce", "sum", program.input(x), [0], False)
        program.expect_sum(total, widen(x).sum(0), dtype, widen(x).sum(0))


@case("scan", large=True)
def running_sum_of_a_million_ones(program, dtype):
    scanned = program.op("Scan", "sum", program.input(np.ones(MILLION, dtype)), 0)
    program.expect(scanned, np.arange(1, MILLION + 1), dtype)


# lavapipe ends a work-item's loops, without a word, after 65,535 iterations.
LONG = 70_001


@case("argsort", large=True)
def sorting_a_long_row(program, dtype):
    x = program.random(dtype, LONG)
    program.expect(program.op("Argsort", program.input(x), 0, False), np.argsort(x, stable=True))


@case("scatter", large=True)
def scattering_a_long_row(program, dtype):
    indices = program.rng.integers(0, 7, LONG, "int32")
    operands = map(program.input, (np.zeros(7, dtype), indices, np.ones(LONG, dtype)))
    program.expect(program.op("Scatter", "sum", *operands, 0), np.bincount(indices), dtype)


@case("softmax", large=True)
def softmax_of_a_long_row(program, dtype):
    y = program.op("Softmax", program.input(np.ones((2, LONG), dtype)), 1)
    program.expect(y, np.full((2, LONG), 1 / LONG), dtype, function_error(dtype))


@case("normalize", large=True, quick=())
def normalizing_a_long_row(program, dtype):
    x = np.linspace(-1, 3, LONG, dtype=dtype)[None]
    y = program.op("LayerNorm", program.input(x), 1.0, 0.0, 1, 0.0)
    program.expect_sum(y, (widen(x) - widen(x).mean()) / widen(x).std(), dtype, 3)


@case("attention", large=True, quick=())
def attending_to_many_keys(program, dtype):
    q, k, v = np.zeros((2, 4), dtype), np.zeros((LONG, 4), dtype), np.zeros((LONG, 3), dtype)
    v[-1] = LONG
    y = program.op("Attention", *map(program.input, (q, k, v)), 0, 1.0, False)
    program.expect_sum(y, np.ones((2, 3)), dtype, 1)


@case("convolve", large=True, quick=())
def convolving_many_channels(program, dtype):
    x, w = np.ones((1, LONG, 3), dtype), np.ones((2, LONG, 2), dtype)
    y = program.op("Conv", program.input(x), program.input(w), [], [], [], 1)
    program.expect(y, np.full((1, 2, 2), 2 * LONG), dtype)


@case("pool", large=True, quick=())
def pooling_a_long_window(program, dtype):
    x = program.input(np.ones((1, 2, LONG + 1), dtype))
    y = program.op("Pool", "sum", x, [LONG], [1], [], [], False, False)
    program.expect(y, np.full((1, 2, 2), LONG), dtype)


@case("reduce", large=True)
def more_rows_than_there_are_groups(program, dtype):
    x = program.random(dtype, LONG, 3)
    program.expect(program.op("Reduce", "max", program.input(x), [1], False), x.max(1))
    y = program.op("Softmax", program.input(x), 1)
    program.expect(y, np.exp(log_softmax(widen(x), 1)), dtype, function_error(dtype))


@case("matmul", large=True)
def more_batches_than_there_are_groups(program, dtype):
    a = program.rng.integers(-9, 9, (LONG, 2, 2)).astype(dtype)
    x = program.input(a)
    program.expect(program.op("Matmul", x, x), a @ a)


def count_up(program, dtype, size):
    x = np.arange(size, dtype="int32").astype(dtype)
    program.expect(program.op("Binop", "add", program.input(x), 1), x + np.ones((), dtype))


@case("map", ("uint8",), quick=("uint8",), large=True)
def map_over_more_items_than_the_groups_hold(program, dtype):
    count_up(program, dtype, 2**25 + 1)


@case("map", oversized=True)
def map_over_more_than_a_buffer_binds(program, dtype):
    count_up(program, dtype, 2**25 + 1)

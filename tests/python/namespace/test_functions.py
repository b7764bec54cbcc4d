"""The functions that are not elementwise, against NumPy and array-api-strict."""

import array_api_strict as strict
import numpy as np
import pytest
from expressions import DTYPES, SPECIAL, check, compiled, on_arrays, sample

SHAPES = [(), (0,), (5,), (3, 0), (2, 3, 4)]

# These take an x of any shape and type, or NumPy refuses it too. n is 1, but not a constant.
OF_ANY_ARRAY = [
    "xp.zeros_like(x), xp.ones_like(x, dtype=xp.int8), xp.full_like(x, n), xp.copy(x)",
    "xp.empty_like(x).shape, x.ndim, x.size, xp.zeros(x.shape, x.dtype)",
    "xp.astype(x, xp.complex64), x.astype(xp.bool), xp.asarray(x, dtype=xp.complex128)",
    "xp.sum(x), xp.prod(x), x.mean(), x.all(), x.any(), xp.count_nonzero(x)",
    "xp.sum(x, axis=()), xp.any(x, axis=()), xp.sum(x, keepdims=True)",
    "x.sum(n), xp.prod(x, axis=-n, keepdims=True), xp.all(x, axis=(0, n))",
    "xp.mean(x, axis=(0, -1)), xp.count_nonzero(x, axis=1), xp.sum(x, 1, xp.complex64)",
    "xp.var(x), xp.std(x, correction=1), x.var(ddof=9)",
    "xp.var(x, axis=n, keepdims=True), x.std((0, 1))",
    "xp.cumsum(x), x.cumprod()",
    "xp.cumulative_sum(x)",
    "xp.cumulative_sum(x, axis=n), xp.cumulative_prod(x, axis=-2, include_initial=True)",
    "xp.diff(x), xp.diff(x, n=2, axis=0), xp.diff(x, prepend=x, append=1)",
    "xp.sort(x, axis=n - 1), xp.argsort(x, stable=True), xp.sort(x, axis=None)",
    "xp.nonzero(x)",
    "xp.reshape(x, (-1,)), x.reshape(n, x.size), x.ravel(), x.flatten()",
    "xp.reshape(x, (2, -1))",
    "x.reshape((4, 3))",
    "x.T, xp.transpose(x), xp.flip(x), xp.squeeze(x[None])",
    "x.mT, xp.matrix_transpose(x), x.swapaxes(0, 1), xp.moveaxis(x, (0, 1), (-1, 0))",
    "xp.permute_dims(x, (2, 0, 1)), x.transpose(n, 0, 2)",
    "xp.expand_dims(x, axis=-1), xp.squeeze(xp.expand_dims(x, (0, n)), axis=n)",
    "xp.expand_dims(x, axis=2)",
    "xp.squeeze(x, axis=1)",
    "xp.flip(x, axis=n), xp.flip(x, axis=(0, -1))",
    "xp.broadcast_to(x, (2, n, 3, 4))",
    "xp.broadcast_to(x, (2, 3, 4))",
    "xp.broadcast_arrays(x, xp.ones((3, 1)), xp.ones(()))",
    "xp.concat((x, x), axis=None), xp.stack((x, x)), xp.stack([x, x], axis=-n)",
    "xp.concat((x, xp.ones_like(x, dtype=xp.int8)), axis=n - 1), xp.concatenate([x])",
    "xp.concat((x, xp.ones((1, 4))))",
    "xp.vstack((x, x)), xp.hstack((x, x))",
    "xp.roll(x, n), xp.roll(x, -7)",
    "xp.roll(x, (1, -2), axis=(0, 1)), xp.roll(x, n, axis=(0, n))",
    "xp.tile(x, (2,)), xp.tile(x, (n, 2, 0)), xp.tile(x, (2, 1, 1, n + 1))",
    "xp.repeat(x, n + 1), xp.repeat(x, 0), xp.repeat(x, xp.arange(x.size) % 3)",
    "xp.repeat(x, 2, axis=1), xp.repeat(x, xp.asarray([2, 0, 1]), axis=-2)",
    "xp.take(x, xp.asarray([[0, -1]])), x.take(0)",
    "xp.take(x, xp.asarray([2, 0]), axis=n)",
    "xp.take_along_axis(x, xp.argsort(x, axis=n, stable=True), axis=n)",
    "x @ x.mT, xp.matmul(x, xp.ones(x.shape[-1], xp.int8)), xp.dot(x, x.mT)",
    "x @ x",
    "x.dot(x)",
    "xp.outer(x, x), xp.tensordot(x, x, axes=0), xp.tensordot(x, x, axes=x.ndim)",
    "xp.tensordot(x, x, axes=((1, 0), (1, 0)))",
    "xp.tensordot(x, x, axes=1)",
    "xp.vecdot(x, x), xp.vecdot(x, x, axis=0)",
    "xp.diagonal(x), x.diagonal(-n), xp.trace(x, 2), xp.diagonal(x, 9, -1, 0)",
    "xp.diag(x), xp.diag(x, n), xp.diag(x, -2)",
    "xp.tril(x[None, None]), xp.triu(x[None, None], k=n), xp.tril(x[None, None], k=-1)",
]
OF_REAL_ARRAYS = [
    "xp.max(x), x.min(), xp.argmax(x), x.argmin(keepdims=True)",
    "xp.max(x, axis=n), xp.min(x, axis=(0, -1), keepdims=True), xp.argmax(x, axis=-n)",
    "s = xp.sort(x, axis=None); xp.searchsorted(s, x), xp.searchsorted(s, x, side='right')",
    "v = x.ravel(); xp.searchsorted(v, n, sorter=xp.argsort(v))",
]
# NumPy lacks these arguments, or leaves the order open.
OF_THE_STANDARD = [
    "xp.sort(x, descending=True), xp.argsort(x, axis=0, descending=True)",
    "u = xp.unique_all(x); u.values, u.indices, u.inverse_indices, u.counts",
]


def arrays_for(run, dtypes):
    if run is not on_arrays:  # Compiling takes longer.
        return [sample(()), sample((3, 0), "int8"), sample((3, 4), "int8"), sample((2, 3, 4))]
    return [*map(sample, SHAPES), *(sample((3, 4), dtype) for dtype in dtypes)]


@pytest.mark.parametrize("source", OF_ANY_ARRAY)
def test_any_array(run, source):
    for x in arrays_for(run, DTYPES):
        check(run, source, x=x, n=1)


@pytest.mark.parametrize("source", OF_REAL_ARRAYS)
def test_real_arrays(run, source):
    for x in arrays_for(run, [name for name in DTYPES if "complex" not in name]):
        check(run, source, x=x, n=1)
    check(run, source, x=np.reshape(SPECIAL * 2, (4, 5)), n=1)


@pytest.mark.parametrize("source", OF_THE_STANDARD)
def test_as_the_standard_has_it(run, source):
    for x in [sample((3, 4)), sample(9, "uint8"), sample((2, 0)), np.array(SPECIAL[1:] * 2)]:
        check(run, source, strict, x=x)


def test_sets(run):
    source = """c = xp.unique_counts(x); i = xp.unique_inverse(x); \
c.values, c.counts, i.values, i.inverse_indices, xp.sort(xp.unique_values(x)), xp.unique(x)"""
    for x in arrays_for(run, DTYPES):
        check(run, source, x=x)


@pytest.mark.parametrize(
    "source",
    [
        "xp.zeros(n), xp.ones((n, 2), xp.int8), xp.zeros(()), xp.empty((0, n)), xp.zeros([n, n])",
        "xp.zeros((2, -n))",
        "xp.repeat(xp.ones(2), -n)",
        "xp.repeat(xp.ones(2), xp.asarray([n, -1]))",
        "xp.full(n, True), xp.full((2,), n), xp.full((), f), xp.full(2, 1j), xp.full(2, f, int)",
        "xp.full(n, 2**64 - 1, xp.uint64)",
        "xp.full((n, 2), xp.arange(3))",
        "xp.arange(n), xp.arange(2, 9, n), xp.arange(n, -4, -2), xp.arange(n, 0), xp.arange(9000)",
        "xp.arange(f), xp.arange(0, n, 0.25), xp.arange(n, dtype=xp.float32), xp.arange(f, 0, -1)",
        "xp.linspace(0, f, n), xp.linspace(f, -1, 4, endpoint=False), xp.linspace(0, 1j, 3)",
        "xp.linspace(1, 2, 1), xp.linspace(1, 2, 0), xp.linspace(-n, 9, 6, dtype=xp.int32)",
        "xp.eye(n), xp.eye(2, n, k=1, dtype=xp.bool), xp.eye(0), xp.eye(n, k=-n), xp.identity(n)",
        "xp.meshgrid(xp.arange(n), xp.ones(2), xp.arange(4)), xp.meshgrid(xp.ones(2))",
        "xp.meshgrid(xp.arange(n), xp.arange(2), indexing='ij')",
        "xp.asarray([[n, 2], [f, 0]]), xp.asarray(n), xp.array([n, 1], xp.int8), xp.asarray([])",
        "xp.unstack(xp.eye(2, n), axis=0)",
        "xp.sum(xp.full(n, 100, xp.int8), dtype=xp.int8), xp.cumsum(xp.ones(n), dtype=xp.bool)",
        "x = xp.arange(n); float(x[1]), int(x[2] * f), bool(x[0]), x[2].item(), len(x)",
        "x = xp.arange(n); xp.zeros(x[2]), x[x[1] :], x[x[1]]",
        "x = xp.arange(n); x[0] = 7; y = xp.arange(n); y.fill(4); x.sort(); x, y, xp.arange(n)",
        "xp.pi, xp.e, xp.inf, xp.nan, xp.ones(2)[xp.newaxis], xp.finfo(xp.float64).eps",
    ],
)
def test_creation(run, source):
    check(run, source, n=3, f=2.5)


def test_shapes_and_axes_in_lists_that_grow(run):
    source = """s = [n]; s.append(2); a = [0]; a.append(n - 4); x = xp.ones(s) * xp.asarray(s); \
x.ndim, x.sum(), xp.reshape(x, s).size, xp.transpose(xp.eye(2, n), a)"""
    check(run, source, n=3)


def test_only_compiled_functions_take_an_array_without_axes_for_a_scalar():
    source = "s = x.sum(); t = s; s += 1; t"
    assert (compiled(source, x=np.ones(2)), on_arrays(source, x=np.ones(2)).item()) == (2, 3)


def test_reshape_without_a_copy_is_a_view_or_an_error(run):
    x = sample((3, 4))
    check(run, "v = xp.reshape(x[:, ::2], (-1,), copy=False); v[n] = 9; x, v", x=x, n=1)
    check(run, "xp.reshape(x.T[:0], (3, 0), copy=False), x.T.reshape(2, 2, 3, copy=False)", x=x)
    check(run, "xp.reshape(x.T, (-1,), copy=False)", x=x)


def test_tile_and_repeat_at_the_highest_rank(run):
    check(run, "xp.tile(x, (2, 1)), xp.repeat(x, 3, axis=2)", x=sample((2,) * 8))

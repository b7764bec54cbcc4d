"""Linear algebra on stacks of matrices, which are the last two axes."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from numpy.typing import DTypeLike

from tensord.errors import InvalidArgument, LinAlgError, ShapeError
from tensord.namespace import elementwise as e
from tensord.namespace import operands, products, statistics
from tensord.namespace.creation import eye, filled
from tensord.namespace.datatypes import finfo
from tensord.namespace.dispatch import ArrayLike, operation
from tensord.namespace.manipulation import matrix_transpose, moveaxis, stack
from tensord.namespace.operands import IntLike, IntsLike, fresh, rank, spell, tensor
from tensord.namespace.products import matmul, tensordot, vecdot
from tensord.namespace.promotion import kind, promote, real_type
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int
from tensord.symbolic.tape import may_fault
from tensord.symbolic.values import Tensor, emit, shape_of

__all__ = [
    "LinAlgError", "cholesky", "cross", "det", "diagonal", "eigh", "eigvalsh", "inv", "matmul",
    "matrix_norm", "matrix_power", "matrix_rank", "matrix_transpose", "norm", "outer", "pinv", "qr",
    "slogdet", "solve", "svd", "svdvals", "tensordot", "trace", "vecdot", "vector_norm",
]  # fmt: skip


class EighResult(NamedTuple):
    eigenvalues: ArrayLike
    eigenvectors: ArrayLike


class QRResult(NamedTuple):
    Q: ArrayLike
    R: ArrayLike


class SlogdetResult(NamedTuple):
    sign: ArrayLike
    logabsdet: ArrayLike


class SVDResult(NamedTuple):
    U: ArrayLike
    S: ArrayLike
    Vh: ArrayLike


def _matrices(name: str, x: Tensor, square: bool = False) -> Tensor:
    if rank(x) < 2:
        raise ShapeError(f"{name}: the shape {spell(x.shape)} holds no matrix")
    if square:
        message = f"{name}: the matrices of {spell(x.shape)} are not square"
        operands.require(scalars.equal(x.dim(-2), x.dim(-1)), message, ShapeError)
    return x


def _floats(name: str, x: ArrayLike, square: bool = False) -> Tensor:
    return _matrices(name, operands.inexact(x), square)


def _factors(instruction: str, x: Tensor, rows: Int, columns: Int, *flags: bool) -> Tensor:
    shape = (*operands.known_shape(x)[:-2], *shape_of([rows, columns]))
    return emit(instruction, x.dtype, shape, x, *flags)


def _block(factors: Tensor, row: Int, rows: Int, columns: Int) -> Tensor:
    """One of the results that an instruction gives in one tensor."""
    return t.slice_axes(factors, [row, 0], [row + rows, columns], [1, 1], [-2, -1])


def _values(factors: Tensor, count: Int) -> ArrayLike:
    return e.real(t.narrow(t.select(factors, 0, -2), -1, 0, count))


@operation
def cholesky(x: ArrayLike, /, *, upper: bool = False) -> ArrayLike:
    """The triangle L with x = L @ conj(L.mT), or conj(L.mT). Only that triangle of x is read."""
    x = _floats("cholesky", x, square=True)
    if upper:
        return fresh(matrix_transpose(cholesky(matrix_transpose(x))))
    may_fault()
    return emit("TensorCholesky", x.dtype, x.shape, x)


@operation
def solve(x1: ArrayLike, x2: ArrayLike, /) -> ArrayLike:
    """The y with x1 @ y = x2. x2 is a vector if it has one axis, and else a stack of matrices."""
    a, b = _floats("solve", x1, square=True), operands.inexact(x2)
    if rank(b) == 1:
        return t.squeeze(solve(a, t.unsqueeze(b, [1])), [-1])
    if operands.differ(a.dim(-1), _matrices("solve", b).dim(-2)):
        raise ShapeError(f"solve: the rows of {spell(a.shape)} and {spell(b.shape)} differ")
    left, right = operands.known_shape(a), operands.known_shape(b)
    stacks = operands.broadcast_shape("solve", left[:-2], right[:-2]) or ()
    may_fault()
    return emit("TensorSolve", promote(a.dtype, b.dtype), stacks + right[-2:], a, b)


@operation
def inv(x: ArrayLike, /) -> ArrayLike:
    """The inverse of each matrix."""
    x = _floats("inv", x, square=True)
    return solve(x, eye(x.dim(-1), dtype=x.dtype))


def _pivots(name: str, x: ArrayLike) -> tuple[Tensor, str]:
    """The factors of the determinant in double precision, and the determinant's type."""
    x = _floats(name, x, square=True)
    wide = t.cast(x, promote(x.dtype, "float64"))
    return emit("TensorPivots", wide.dtype, operands.known_shape(x)[:-1], wide), x.dtype


def _sign_and_logarithm(pivots: Tensor) -> tuple[ArrayLike, ArrayLike]:
    return statistics.prod(e.sign(pivots), -1), statistics.sum(e.log(e.abs(pivots)), -1)


@operation
def det(x: ArrayLike, /) -> ArrayLike:
    """The determinant of each matrix."""
    pivots, dtype = _pivots("det", x)
    product, (sign, logarithm) = statistics.prod(pivots, -1), _sign_and_logarithm(pivots)
    # The product is the more exact, unless it leaves the floats' range on its way.
    estimate = e.multiply(sign, e.exp(logarithm))
    sound = e.isclose(product, estimate, rtol=1e-11, atol=0)
    return t.cast(e.add(e.where(sound, product, estimate), 0), dtype)  # Adding 0 mends a -0.


@operation
def slogdet(x: ArrayLike, /) -> SlogdetResult:
    """The sign of each determinant, and the logarithm of its size."""
    pivots, dtype = _pivots("slogdet", x)
    sign, logarithm = _sign_and_logarithm(pivots)
    return SlogdetResult(t.cast(e.add(sign, 0), dtype), t.cast(logarithm, real_type(dtype)))


@operation
def qr(x: ArrayLike, /, mode: str = "reduced") -> QRResult:
    """Orthonormal columns Q and an upper triangle R with x = Q @ R. A "complete" Q is square."""
    if mode not in ("reduced", "complete"):
        raise InvalidArgument(f'mode is "reduced" or "complete", not {mode!r}')
    x = _floats("qr", x)
    m, n = x.dim(-2), x.dim(-1)
    k = m if mode == "complete" else scalars.minimum(m, n)
    both = _factors("TensorQr", x, m + n, k, mode == "complete")
    return QRResult(fresh(_block(both, 0, m, k)), fresh(matrix_transpose(_block(both, m, n, k))))


@operation
def eigh(x: ArrayLike, /) -> EighResult:
    """The rising eigenvalues, and eigenvectors as columns. Only the lower triangle is read."""
    x = _floats("eigh", x, square=True)
    n = x.dim(-1)
    may_fault()
    both = _factors("TensorEigh", x, n + 1, n, True)
    return EighResult(_values(both, n), fresh(_block(both, 1, n, n)))


@operation
def eigvalsh(x: ArrayLike, /) -> ArrayLike:
    """The eigenvalues of `eigh`."""
    x = _floats("eigvalsh", x, square=True)
    may_fault()
    return _values(_factors("TensorEigh", x, 1, x.dim(-1), False), x.dim(-1))


@operation
def svd(x: ArrayLike, /, full_matrices: bool = True) -> SVDResult:
    """U, the falling singular values S, and Vh, with x = U @ diag(S) @ Vh."""
    x = _floats("svd", x)
    m, n = x.dim(-2), x.dim(-1)
    k = scalars.minimum(m, n)
    left, right = (m, n) if full_matrices else (k, k)
    may_fault()
    parts = _factors(
        "TensorSvd", x, m + n + 1, scalars.maximum(left, right), True, bool(full_matrices)
    )
    u, v = _block(parts, 1, m, left), _block(parts, m + 1, n, right)
    return SVDResult(fresh(u), _values(parts, k), fresh(matrix_transpose(v)))


@operation
def svdvals(x: ArrayLike, /) -> ArrayLike:
    """The singular values of `svd`."""
    x = _floats("svdvals", x)
    k = scalars.minimum(x.dim(-2), x.dim(-1))
    may_fault()
    return _values(_factors("TensorSvd", x, 1, k, False, False), k)


def _significant(x: Tensor, values: Tensor, rtol: ArrayLike) -> ArrayLike:
    if rtol is None:
        rtol = scalars.maximum(x.dim(-2), x.dim(-1)) * finfo(x.dtype).eps
    if not operands.is_number(rtol):
        rtol = t.unsqueeze(tensor(rtol), [-1])
    return e.greater(values, e.multiply(t.narrow(values, -1, 0, 1), rtol))


@operation
def matrix_rank(x: ArrayLike, /, *, rtol: ArrayLike = None) -> ArrayLike:
    """How many singular values exceed rtol times the largest; by default max(m, n) * eps."""
    x = _floats("matrix_rank", x)
    return statistics.count_nonzero(_significant(x, svdvals(x), rtol), -1)


@operation
def pinv(x: ArrayLike, /, *, rtol: ArrayLike = None) -> ArrayLike:
    """The pseudo-inverse, from the singular values that `matrix_rank` counts."""
    x = _floats("pinv", x)
    u, values, vh = svd(x, full_matrices=False)
    inverses = e.where(_significant(x, values, rtol), e.reciprocal(values), 0)
    return e.conj(matrix_transpose(matmul(e.multiply(u, t.unsqueeze(inverses, [-2])), vh)))


@operation
def matrix_power(x: ArrayLike, n: int, /) -> ArrayLike:
    """The product of n of each matrix, or of its inverse if n is negative."""
    x, power = _matrices("matrix_power", tensor(x), square=True), operands.fixed(n, "the power")
    if power == 0:
        return filled(x.sizes(), eye(x.dim(-1), dtype=x.dtype), x.dtype)
    result = base = inv(x) if power < 0 else fresh(x)
    for bit in f"{abs(power):b}"[1:]:
        result = matmul(result, result)
        result = matmul(result, base) if bit == "1" else result
    return result


@operation
def cross(x1: ArrayLike, x2: ArrayLike, /, *, axis: int = -1) -> ArrayLike:
    """The cross products of the vectors of three elements along an axis."""
    a, b = moveaxis(x1, axis, -1), moveaxis(x2, axis, -1)
    for x in (a, b):
        operands.require(scalars.equal(x.dim(-1), 3), "cross needs vectors of 3", ShapeError)

    def product(i: int, j: int) -> ArrayLike:
        return e.multiply(t.select(a, i % 3, -1), t.select(b, j % 3, -1))

    return stack([e.subtract(product(i, i + 1), product(i + 1, i)) for i in (1, 2, 3)], axis)


@operation
def outer(x1: ArrayLike, x2: ArrayLike, /) -> ArrayLike:
    """The matrix of the products of two vectors' elements."""
    a, b = tensor(x1), tensor(x2)
    if (rank(a), rank(b)) != (1, 1):
        raise ShapeError(f"outer needs two vectors, not {spell(a.shape)} and {spell(b.shape)}")
    return products.outer(a, b)


@operation
def diagonal(x: ArrayLike, /, *, offset: IntLike = 0) -> ArrayLike:
    """A copy of a diagonal of each matrix."""
    return products.diagonal(_matrices("diagonal", tensor(x)), offset, -2, -1)


@operation
def trace(x: ArrayLike, /, *, offset: IntLike = 0, dtype: DTypeLike | None = None) -> ArrayLike:
    """The sum of `diagonal`."""
    return statistics.sum(diagonal(x, offset=offset), -1, dtype)


def _largest(x: Tensor, axes: list[int], keepdims: bool) -> ArrayLike:
    """Of numbers that are not negative, so 0 if there are none."""
    after = [scalars.equal(x.dim(axis), 0) if axis in axes else 0 for axis in range(rank(x))]
    return statistics.max(t.pad(x, [0] * rank(x) + after), axes, keepdims=keepdims)


@operation
def vector_norm(
    x: ArrayLike, /, *, axis: IntsLike = None, keepdims: bool = False, ord: float = 2
) -> ArrayLike:
    """sum(abs(x) ** ord) ** (1 / ord), or its limit. An `ord` of 0 counts what is not zero."""
    x, order = tensor(x), operands.number(ord)
    if isinstance(order, scalars.Scalar):
        raise InvalidArgument("ord must be a constant here")
    sizes = e.abs(operands.inexact(x))
    axes = operands.axes_in(range(rank(x)) if axis is None else axis, rank(x))
    if order == math.inf:
        result = _largest(sizes, axes, keepdims)
    elif order == -math.inf:
        result = statistics.min(sizes, axes, keepdims=keepdims)
    elif order == 0:
        result = statistics.count_nonzero(sizes, axes, keepdims=keepdims)
    elif order == 1:
        result = statistics.sum(sizes, axes, keepdims=keepdims)
    else:
        total = statistics.sum(e.pow(sizes, order), axes, keepdims=keepdims)
        result = e.sqrt(total) if order == 2 else e.pow(total, 1 / order)
    return t.cast(result, x.dtype if kind(x.dtype) == "f" else sizes.dtype)


@operation
def matrix_norm(x: ArrayLike, /, *, keepdims: bool = False, ord: Any = "fro") -> ArrayLike:
    """A norm of each matrix. `ord` is "fro", "nuc", or 1, 2 or inf with either sign."""
    x = _matrices("matrix_norm", tensor(x))
    if ord == "fro":
        result = vector_norm(x, axis=(-2, -1))
    elif ord == "nuc":
        result = statistics.sum(svdvals(x), -1)
    elif ord in (1, -1, 2, -2, math.inf, -math.inf):
        axis = -2 if abs(ord) == 1 else -1
        sizes = svdvals(x) if abs(ord) == 2 else vector_norm(x, axis=axis, ord=1)
        result = vector_norm(sizes, axis=-1, ord=math.copysign(math.inf, ord))
    else:
        raise InvalidArgument(f'ord is "fro", "nuc", or 1, 2 or inf with either sign, not {ord!r}')
    return t.unsqueeze(result, [-2, -1]) if keepdims else result


@operation
def norm(
    x: ArrayLike, /, ord: Any = None, axis: IntsLike = None, keepdims: bool = False
) -> ArrayLike:
    """`vector_norm` over one axis, or `matrix_norm` over two. By default, the 2-norm of all."""
    x = tensor(x)
    axes = operands.axes_in(range(rank(x)) if axis is None else axis, rank(x))
    if ord is None or len(axes) == 1:
        return vector_norm(x, axis=axes, keepdims=keepdims, ord=2 if ord is None else ord)
    if len(axes) != 2:
        raise ShapeError(f"norm: with an ord, it takes one axis or two, not {len(axes)}")
    result = matrix_norm(moveaxis(x, axes, (-2, -1)), ord=ord)
    return t.unsqueeze(result, sorted(axes)) if keepdims else result

"""Products of vectors and matrices, and diagonals."""

from __future__ import annotations

from collections.abc import Sequence

from tensord.errors import InvalidArgument, ShapeError
from tensord.namespace import elementwise as e
from tensord.namespace import operands, statistics
from tensord.namespace.creation import eye
from tensord.namespace.dispatch import ArrayLike, operation
from tensord.namespace.manipulation import moveaxis
from tensord.namespace.operands import IntLike, IntsLike, flat, rank, spell, tensor
from tensord.symbolic import contractions, scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.values import Tensor

__all__ = ["diag", "diagonal", "dot", "einsum", "matmul", "outer", "tensordot", "trace", "vecdot"]


@operation
def matmul(x1: ArrayLike, x2: ArrayLike, /) -> ArrayLike:
    """The matrix product, over stacks that broadcast. A vector is a row or a column, as fits."""
    a, b = tensor(x1), tensor(x2)
    if a.shape == () or b.shape == ():
        raise ShapeError(f"matmul: an operand has no axes, {spell(a.shape)} @ {spell(b.shape)}")
    if a.shape and b.shape:
        if operands.differ(a.shape[-1], b.shape[-2:][0]):
            raise ShapeError(f"matmul: inner sizes differ, {spell(a.shape)} @ {spell(b.shape)}")
        operands.broadcast_shape("matmul", a.shape[:-2], b.shape[:-2])
    dtype = operands.common_type(a, b)
    return t.matmul(t.cast(a, dtype), t.cast(b, dtype))


def _check_pairs(
    name: str, a: Tensor, b: Tensor, left: Sequence[int], right: Sequence[int]
) -> None:
    message = f"{name}: the summed axes of {spell(a.shape)} and {spell(b.shape)} differ"
    if len(left) != len(right):
        raise ShapeError(message)
    for i, j in zip(left, right, strict=True):
        operands.require(scalars.equal(a.dim(i), b.dim(j)), message, ShapeError)


@operation
def tensordot(x1: ArrayLike, x2: ArrayLike, /, axes: IntsLike = 2) -> ArrayLike:
    """Sums products over so many last axes of x1 and first of x2, or over two lists of axes."""
    a, b = tensor(x1), tensor(x2)
    if not isinstance(axes, list | tuple):
        count = operands.fixed(axes, "axes")
        axes = range(-count, 0), range(count)
    left, right = operands.axes_in(axes[0], rank(a)), operands.axes_in(axes[1], rank(b))
    _check_pairs("tensordot", a, b, left, right)
    rows = [axis for axis in range(rank(a)) if axis not in left]
    columns = [axis for axis in range(rank(b)) if axis not in right]

    def matrix(x: Tensor, first: list[int], second: list[int]) -> Tensor:
        sizes = [scalars.product(map(x.dim, group)) for group in (first, second)]
        return t.reshape(t.transpose(x, first + second), sizes)

    product = matmul(matrix(a, rows, left), matrix(b, right, columns))
    return t.reshape(product, [*map(a.dim, rows), *map(b.dim, columns)])


@operation
def vecdot(x1: ArrayLike, x2: ArrayLike, /, *, axis: int = -1) -> ArrayLike:
    """The dot products of conj(x1) and x2 along an axis. The other axes broadcast."""
    a, b = moveaxis(x1, axis, -1), moveaxis(x2, axis, -1)
    _check_pairs("vecdot", a, b, [-1], [-1])
    dtype = operands.common_type(a, b)
    products = e.multiply(e.conj(t.widened(t.cast(a, dtype))), b)
    return t.cast(statistics.sum(products, -1), dtype)


@operation
def dot(a: ArrayLike, b: ArrayLike, /) -> ArrayLike:
    """Sums products over a's last axis and b's last but one, or its only one."""
    a, b = tensor(a), tensor(b)
    if a.shape == () or b.shape == ():
        return e.multiply(a, b)
    return matmul(a, b) if rank(b) <= 2 else tensordot(a, b, (-1, -2))


@operation
def einsum(equation: str, /, *arrays: ArrayLike, optimize: object = True) -> ArrayLike:
    """Sums products as an equation such as "ij,jk->ik" says. The server always picks the order."""
    if not isinstance(equation, str):
        raise InvalidArgument("einsum: the first argument is the equation, a str")
    tensors = [tensor(array) for array in arrays]
    if not 1 <= len(tensors) <= 64:
        raise ShapeError(f"einsum: it takes 1 to 64 operands, not {len(tensors)}")
    dtype = operands.common_type(*tensors)
    return contractions.einsum(equation, [t.cast(x, dtype) for x in tensors])


@operation
def outer(a: ArrayLike, b: ArrayLike, /) -> ArrayLike:
    """The matrix of the products of each of a with each of b."""
    return e.multiply(t.unsqueeze(flat(tensor(a)), [1]), flat(tensor(b)))


@operation
def diagonal(x: ArrayLike, /, offset: IntLike = 0, axis1: int = 0, axis2: int = 1) -> ArrayLike:
    """A copy of the diagonals in two axes, as a new last axis."""
    x, above = moveaxis(x, (axis1, axis2), (-2, -1)), operands.integer(offset)
    *stack, rows, columns = x.dims()
    row, column = scalars.maximum(-above, 0), scalars.maximum(above, 0)
    count = scalars.maximum(scalars.minimum(rows - row, columns - column), 0)
    places = e.add(e.multiply(operands.iota(count), columns + 1), row * columns + column)
    return t.take(t.reshape(x, [*stack, rows * columns]), places, len(stack))


@operation
def trace(x: ArrayLike, /, offset: IntLike = 0, axis1: int = 0, axis2: int = 1) -> ArrayLike:
    """The sum of `diagonal`."""
    return statistics.sum(diagonal(x, offset, axis1, axis2), -1)


@operation
def diag(x: ArrayLike, /, k: IntLike = 0) -> ArrayLike:
    """A matrix's kth diagonal, or the matrix that has a vector there."""
    x, above = tensor(x), operands.integer(k)
    if rank(x) not in (1, 2):
        raise ShapeError(f"diag needs a vector or a matrix, not {spell(x.shape)}")
    if rank(x) == 2:
        return diagonal(x, above)
    row = t.pad(x, [scalars.maximum(above, 0), scalars.maximum(-above, 0)])
    return e.where(eye(row.dim(0), k=above, dtype="bool"), row, False)

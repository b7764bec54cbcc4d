"""Functions that make arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from tensord.errors import InvalidArgument, ShapeError, ValueTrap
from tensord.namespace import elementwise as e
from tensord.namespace import operands
from tensord.namespace.dispatch import ArrayLike, emitting, operation, package
from tensord.namespace.operands import IntLike, IntsLike, fresh, integer, iota, tensor
from tensord.namespace.promotion import kind, name_of, promote
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int, Ints
from tensord.symbolic.values import Tensor, emit

__all__ = [
    "arange", "array", "asarray", "copy", "empty", "empty_like", "eye", "from_dlpack", "full",
    "full_like", "identity", "linspace", "meshgrid", "ones", "ones_like", "tril", "triu", "zeros",
    "zeros_like",
]  # fmt: skip


def _type(dtype: DTypeLike | None, default: str) -> str:
    return default if dtype is None else name_of(dtype)


def _count(value: IntLike) -> Int:
    count = integer(value)
    operands.sizes(count)
    return count


@operation
def _as_tensor(value: object, dtype: str | None, copy: bool | None, *, device: object) -> ArrayLike:
    x = tensor(value, dtype)
    if copy is False and x is not value:
        raise InvalidArgument("copy=False, but the elements would have to be copied")
    return fresh(x) if copy else x


def asarray(
    obj: object,
    /,
    dtype: DTypeLike | None = None,
    *,
    device: Any = None,
    copy: bool | None = None,
) -> ArrayLike:
    """`Client.asarray` on the current client, or on its own for an Array."""
    if emitting():
        return _as_tensor(obj, None if dtype is None else name_of(dtype), copy, device=device)
    client = obj.client if isinstance(obj, package.Array) else package.current_client()
    return client.asarray(obj, dtype=dtype, device=device, copy=copy)


def array(obj: object, /, dtype: DTypeLike | None = None, *, device: Any = None) -> ArrayLike:
    """As `asarray`, but always a copy."""
    return asarray(obj, dtype, device=device, copy=True)


def from_dlpack(x: Any, /, *, device: Any = None, copy: bool | None = None) -> ArrayLike:
    """An Array with the elements of another library's array, which that exports to the CPU."""
    if not isinstance(x, package.Array):
        on_cpu = x.__dlpack_device__()[0] == 1  # Older libraries cannot be asked for a device.
        x = np.from_dlpack(x) if on_cpu else np.from_dlpack(x, device="cpu")
    return asarray(x, device=device, copy=copy)


@operation
def copy(x: ArrayLike, /) -> ArrayLike:
    """The same elements, in memory of their own."""
    return fresh(tensor(x))


def filled(sizes: Ints, value: object, dtype: str) -> Tensor:
    fill, shape = operands.operand(operands.term(value), dtype), operands.shape_for(sizes)
    if isinstance(fill, Tensor):
        operands.check_stretches(fill.shape, shape)
    return emit("TensorFull", dtype, shape, dtype, scalars.list_operand(sizes), fill)


@operation
def full(
    shape: IntsLike, fill_value: ArrayLike, dtype: DTypeLike | None = None, *, device: Any = None
) -> ArrayLike:
    """An array filled with one value, by default of that value's type."""
    value = operands.term(fill_value)
    return filled(operands.sizes(shape), value, _type(dtype, operands.type_of(value)))


@operation
def zeros(shape: IntsLike, dtype: DTypeLike | None = None, *, device: Any = None) -> ArrayLike:
    """An array of zeros, by default float64."""
    return filled(operands.sizes(shape), 0, _type(dtype, "float64"))


@operation
def ones(shape: IntsLike, dtype: DTypeLike | None = None, *, device: Any = None) -> ArrayLike:
    """An array of ones, by default float64."""
    return filled(operands.sizes(shape), 1, _type(dtype, "float64"))


@operation
def full_like(
    x: ArrayLike, /, fill_value: ArrayLike, dtype: DTypeLike | None = None, *, device: Any = None
) -> ArrayLike:
    """An array of x's shape and type, filled with one value."""
    x = tensor(x)
    return filled(x.sizes(), fill_value, _type(dtype, x.dtype))


@operation
def zeros_like(x: ArrayLike, /, dtype: DTypeLike | None = None, *, device: Any = None) -> ArrayLike:
    """Zeros in x's shape and type."""
    return full_like(x, 0, dtype)


@operation
def ones_like(x: ArrayLike, /, dtype: DTypeLike | None = None, *, device: Any = None) -> ArrayLike:
    """Ones in x's shape and type."""
    return full_like(x, 1, dtype)


# A shared server never shows what its memory held before.
empty, empty_like = zeros, zeros_like


@operation
def arange(
    start: ArrayLike,
    /,
    stop: ArrayLike = None,
    step: ArrayLike = 1,
    dtype: DTypeLike | None = None,
    *,
    device: Any = None,
) -> ArrayLike:
    """start, start + step, ..., short of stop. Given one number, from 0 to that."""
    bounds = (0, start, step) if stop is None else (start, stop, step)
    start, stop, step = map(operands.number, bounds)
    operands.require(1 - scalars.equal(step, 0), "arange: the step cannot be zero", ValueTrap)
    if any(map(scalars.is_real, (start, stop, step))):
        count, own = scalars.ceil((stop - start) / step), "float64"
        start, step = scalars.real(start), scalars.real(step)
    else:
        count, own = scalars.divide_up(stop - start, step), "int64"
    values = iota(_count(scalars.maximum(count, 0)))
    if not (isinstance(start, int) and isinstance(step, int) and (start, step) == (0, 1)):
        values = e.add(e.multiply(values, step), start)
    return t.cast(values, _type(dtype, own))


@operation
def linspace(
    start: ArrayLike,
    stop: ArrayLike,
    /,
    num: IntLike = 50,
    *,
    dtype: DTypeLike | None = None,
    device: Any = None,
    endpoint: bool = True,
) -> ArrayLike:
    """`num` evenly spaced numbers from start to stop, which is the last if `endpoint`."""
    start, stop, count = operands.term(start), operands.term(stop), _count(num)
    own = operands.common_type(start, stop, 1.0)
    start, stop = (tensor(end, promote(own, "float64")) for end in (start, stop))
    gaps = scalars.maximum(count - 1 if endpoint else count, 1)
    step = e.divide(e.subtract(stop, start), gaps)
    places = t.along(iota(count), 0, operands.rank(step) + 1)
    values = e.where(e.equal(places, gaps), stop, e.add(e.multiply(places, step), start))
    name = _type(dtype, own)
    return t.cast(e.floor(values) if kind(name) in "iu" else values, name)


def _diagonals(rows: Int, columns: Int) -> ArrayLike:
    """For each place in a matrix, how far it is above the main diagonal."""
    return e.subtract(iota(columns), t.unsqueeze(iota(rows), [1]))


@operation
def eye(
    n_rows: IntLike,
    n_cols: IntLike = None,
    /,
    k: IntLike = 0,
    dtype: DTypeLike | None = None,
    *,
    device: Any = None,
) -> ArrayLike:
    """A matrix with ones on the kth diagonal above the main one."""
    diagonals = _diagonals(_count(n_rows), _count(n_rows if n_cols is None else n_cols))
    return t.cast(e.equal(diagonals, integer(k)), _type(dtype, "float64"))


@operation
def identity(n: IntLike, dtype: DTypeLike | None = None, *, device: Any = None) -> ArrayLike:
    """The identity matrix."""
    return eye(n, dtype=dtype)


def _triangle(comparison: str, x: Tensor, k: IntLike) -> ArrayLike:
    if operands.rank(x) < 2:
        raise ShapeError(f"the shape {operands.spell(x.shape)} holds no matrix")
    return e.where(e.apply2(comparison, _diagonals(x.dim(-2), x.dim(-1)), integer(k)), x, False)


@operation
def tril(x: ArrayLike, /, k: IntLike = 0) -> ArrayLike:
    """Each matrix with zeros above its kth diagonal."""
    return _triangle("less_equal", tensor(x), k)


@operation
def triu(x: ArrayLike, /, k: IntLike = 0) -> ArrayLike:
    """Each matrix with zeros below its kth diagonal."""
    return _triangle("greater_equal", tensor(x), k)


@operation
def meshgrid(*arrays: ArrayLike, indexing: str = "xy") -> list[ArrayLike]:
    """The coordinates of a grid. "xy" has the first two axes swapped, and "ij" has not."""
    if indexing not in ("xy", "ij"):
        raise InvalidArgument(f'indexing is "xy" or "ij", not {indexing!r}')
    vectors = [operands.flat(tensor(one)) for one in arrays]
    axes = list(range(len(vectors)))
    if indexing == "xy":
        axes[:2] = reversed(axes[:2])
    sizes = [vectors[axis].dim(0) for axis in axes]
    return [
        filled(sizes, t.along(vector, axis, len(axes)), vector.dtype)
        for vector, axis in zip(vectors, axes, strict=True)
    ]

"""Reductions and running totals. An axis of None means all axes."""

from __future__ import annotations

from numpy.typing import DTypeLike

from tensord.errors import InvalidArgument, ShapeError
from tensord.namespace import elementwise as e
from tensord.namespace import operands
from tensord.namespace.creation import filled
from tensord.namespace.dispatch import ArrayLike, operation
from tensord.namespace.operands import IntLike, IntsLike, flat, rank, tensor
from tensord.namespace.promotion import kind, name_of, real_type, refuse, sum_type
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Ints, static
from tensord.symbolic.values import Tensor

__all__ = [
    "all", "allclose", "any", "argmax", "argmin", "count_nonzero", "cumprod", "cumsum",
    "cumulative_prod", "cumulative_sum", "diff", "max", "mean", "min", "prod", "std", "sum", "var",
]  # fmt: skip


def _reduce(how: str, x: Tensor, axis: IntsLike, keepdims: bool) -> Tensor:
    axes: Ints = [] if axis is None else operands.any_axes(axis, x.shape)
    if axis is not None and static(axes) == []:  # To the instruction, no axes means all.
        return _reduce(how, t.unsqueeze(x, [0]), 0, False)
    if how.endswith(("max", "min")):
        if kind(x.dtype) == "c":
            raise refuse(how, x.dtype)
        known = static(axes)
        if x.shape and known is not None and 0 in ([x.shape[one] for one in known] or x.shape):
            shape = operands.spell(x.shape)
            raise ShapeError(f"{how}: there is no value to choose from an empty axis of {shape}")
    return t.reduce(how, x, axes, bool(keepdims))


def _accumulated(x: Tensor, dtype: DTypeLike | None) -> tuple[Tensor, str]:
    """The terms of a total in the type that adds them up, and the total's type."""
    name = sum_type(x.dtype) if dtype is None else name_of(dtype)
    return t.cast(t.cast(x, name), sum_type(name)), name


def _inexact(x: Tensor) -> Tensor:
    return t.cast(x, "float64") if kind(x.dtype) in "bui" else x


@operation
def sum(
    x: ArrayLike,
    /,
    axis: IntsLike = None,
    dtype: DTypeLike | None = None,
    *,
    keepdims: bool = False,
) -> ArrayLike:
    """The sum. Integers of fewer than 64 bits are widened, unless `dtype` says otherwise."""
    terms, name = _accumulated(tensor(x), dtype)
    return t.cast(_reduce("sum", terms, axis, keepdims), name)


@operation
def prod(
    x: ArrayLike,
    /,
    axis: IntsLike = None,
    dtype: DTypeLike | None = None,
    *,
    keepdims: bool = False,
) -> ArrayLike:
    """The product, in the same type as `sum`."""
    terms, name = _accumulated(tensor(x), dtype)
    return t.cast(_reduce("prod", terms, axis, keepdims), name)


@operation
def max(x: ArrayLike, /, axis: IntsLike = None, *, keepdims: bool = False) -> ArrayLike:
    """The largest element, or NaN if there is one."""
    return _reduce("max", tensor(x), axis, keepdims)


@operation
def min(x: ArrayLike, /, axis: IntsLike = None, *, keepdims: bool = False) -> ArrayLike:
    """The smallest element, or NaN if there is one."""
    return _reduce("min", tensor(x), axis, keepdims)


@operation
def argmax(x: ArrayLike, /, axis: IntLike = None, *, keepdims: bool = False) -> ArrayLike:
    """The index of the first largest element."""
    return _reduce("argmax", tensor(x), axis, keepdims)


@operation
def argmin(x: ArrayLike, /, axis: IntLike = None, *, keepdims: bool = False) -> ArrayLike:
    """The index of the first smallest element."""
    return _reduce("argmin", tensor(x), axis, keepdims)


@operation
def all(x: ArrayLike, /, axis: IntsLike = None, *, keepdims: bool = False) -> ArrayLike:
    """Whether no element is zero."""
    return _reduce("all", tensor(x, "bool"), axis, keepdims)


@operation
def any(x: ArrayLike, /, axis: IntsLike = None, *, keepdims: bool = False) -> ArrayLike:
    """Whether some element is not zero."""
    return _reduce("any", tensor(x, "bool"), axis, keepdims)


@operation
def allclose(
    a: ArrayLike, b: ArrayLike, rtol: float = 1e-5, atol: float = 1e-8, equal_nan: bool = False
) -> ArrayLike:
    """Whether `isclose` holds everywhere."""
    return all(e.isclose(a, b, rtol, atol, equal_nan))


@operation
def count_nonzero(x: ArrayLike, /, axis: IntsLike = None, *, keepdims: bool = False) -> ArrayLike:
    """How many elements are not zero."""
    return sum(tensor(x, "bool"), axis, keepdims=keepdims)


@operation
def mean(
    x: ArrayLike,
    /,
    axis: IntsLike = None,
    dtype: DTypeLike | None = None,
    *,
    keepdims: bool = False,
) -> ArrayLike:
    """The arithmetic mean, which for integers is float64."""
    name = None if dtype is None else name_of(dtype)
    return tensor(_reduce("mean", _inexact(tensor(x, name)), axis, keepdims), name)


def _variance(x: Tensor, axis: IntsLike, correction: ArrayLike, keepdims: bool) -> ArrayLike:
    x = t.widened(x)
    count = x.size() if axis is None else scalars.product(map(x.dim, _axes(x, axis)))
    deviations = e.subtract(x, mean(x, axis, keepdims=True))
    squares = e.square(e.real(deviations))
    if kind(x.dtype) == "c":
        squares = e.add(squares, e.square(e.imag(deviations)))
    freedom = scalars.maximum(count - operands.number(correction), 0)
    return e.divide(sum(squares, axis, keepdims=keepdims), freedom)


def _axes(x: Tensor, axis: IntsLike) -> list[IntLike]:
    return operands.several(operands.any_axes(axis, x.shape))


@operation
def var(
    x: ArrayLike,
    /,
    axis: IntsLike = None,
    *,
    correction: float = 0.0,
    keepdims: bool = False,
    ddof: float | None = None,
) -> ArrayLike:
    """The sum of squared deviations over (count - correction), which NumPy calls `ddof`."""
    x = _inexact(tensor(x))
    variance = _variance(x, axis, correction if ddof is None else ddof, keepdims)
    return t.cast(variance, real_type(x.dtype))


@operation
def std(
    x: ArrayLike,
    /,
    axis: IntsLike = None,
    *,
    correction: float = 0.0,
    keepdims: bool = False,
    ddof: float | None = None,
) -> ArrayLike:
    """The square root of `var`."""
    x = _inexact(tensor(x))
    variance = _variance(x, axis, correction if ddof is None else ddof, keepdims)
    return t.cast(e.sqrt(variance), real_type(x.dtype))


def _with_size_1(x: Tensor, axis: int, value: object, dtype: str) -> Tensor:
    return filled([1 if one == axis else x.dim(one) for one in range(rank(x))], value, dtype)


def _running(how: str, x: Tensor, axis: IntLike, dtype: DTypeLike | None, initial: bool) -> Tensor:
    if axis is None and rank(x) > 1:
        raise InvalidArgument(f"cumulative_{how} needs an axis for more than one")
    terms, name = _accumulated(flat(x) if x.shape == () else x, dtype)
    along = operands.any_axis(0 if axis is None else axis, terms.shape)
    totals = t.cast(t.scan(how, terms, along), name)
    if not initial:
        return totals
    along = operands.axis_in(along, rank(terms))
    return operands.join([_with_size_1(terms, along, how == "prod", name), totals], along)


@operation
def cumulative_sum(
    x: ArrayLike,
    /,
    *,
    axis: IntLike = None,
    dtype: DTypeLike | None = None,
    include_initial: bool = False,
) -> ArrayLike:
    """The running sum along an axis, which starts with 0 if `include_initial`."""
    return _running("sum", tensor(x), axis, dtype, include_initial)


@operation
def cumulative_prod(
    x: ArrayLike,
    /,
    *,
    axis: IntLike = None,
    dtype: DTypeLike | None = None,
    include_initial: bool = False,
) -> ArrayLike:
    """The running product along an axis, which starts with 1 if `include_initial`."""
    return _running("prod", tensor(x), axis, dtype, include_initial)


@operation
def cumsum(x: ArrayLike, /, axis: IntLike = None, dtype: DTypeLike | None = None) -> ArrayLike:
    """The running sum along an axis, or through all elements."""
    return cumulative_sum(flat(tensor(x)) if axis is None else x, axis=axis, dtype=dtype)


@operation
def cumprod(x: ArrayLike, /, axis: IntLike = None, dtype: DTypeLike | None = None) -> ArrayLike:
    """The running product along an axis, or through all elements."""
    return cumulative_prod(flat(tensor(x)) if axis is None else x, axis=axis, dtype=dtype)


@operation
def diff(
    x: ArrayLike,
    /,
    n: int = 1,
    axis: IntLike = -1,
    *,
    prepend: ArrayLike = None,
    append: ArrayLike = None,
) -> ArrayLike:
    """The nth differences of neighbours, after adding `prepend` and `append` at the ends."""
    x, order = tensor(x), operands.fixed(n, "n")
    along = operands.any_axis(axis, x.shape)
    if order < 0:
        raise InvalidArgument(f"diff: n cannot be {order}")
    parts = [tensor(part) for part in (prepend, x, append) if part is not None]
    for place, part in enumerate(parts):
        if part.shape == ():
            parts[place] = _with_size_1(x, operands.axis_in(along, rank(x)), part, part.dtype)
    x = operands.join(parts, along) if len(parts) > 1 and order else x
    for _ in range(order):
        difference = e.not_equal if x.dtype == "bool" else e.subtract
        x = difference(t.narrow(x, along, 1), t.narrow(x, along, 0, -1))
    return x

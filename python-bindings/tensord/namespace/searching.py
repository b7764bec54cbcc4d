"""Sorting, searching and sets."""

from __future__ import annotations

from typing import NamedTuple

from tensord.errors import InvalidArgument, ShapeError
from tensord.namespace import elementwise as e
from tensord.namespace import operands
from tensord.namespace.creation import filled
from tensord.namespace.dispatch import ArrayLike, operation
from tensord.namespace.operands import IntLike, flat, iota, rank, tensor
from tensord.namespace.promotion import kind, refuse
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int, Scalar, code, minimum, operand
from tensord.symbolic.tape import may_fault
from tensord.symbolic.values import Tensor, constant, emit

__all__ = [
    "argsort", "nonzero", "searchsorted", "sort", "unique", "unique_all", "unique_counts",
    "unique_inverse", "unique_values",
]  # fmt: skip


class UniqueAll(NamedTuple):
    values: ArrayLike
    indices: ArrayLike
    inverse_indices: ArrayLike
    counts: ArrayLike


class UniqueCounts(NamedTuple):
    values: ArrayLike
    counts: ArrayLike


class UniqueInverse(NamedTuple):
    values: ArrayLike
    inverse_indices: ArrayLike


def _gather(x: Tensor, indices: Tensor, axis: Int) -> Tensor:
    return emit("TensorGather", x.dtype, indices.shape, x, indices, axis)


def _order(x: Tensor, axis: Int, descending: bool) -> Tensor:
    if kind(x.dtype) != "c":
        return emit("TensorArgsort", "int64", x.shape, x, axis, bool(descending))
    minor = _order(e.imag(x), axis, descending)
    return _gather(minor, _order(_gather(e.real(x), minor, axis), axis, descending), axis)


@operation
def argsort(
    x: ArrayLike, /, axis: IntLike = -1, *, descending: bool = False, stable: bool = True
) -> ArrayLike:
    """The indices that sort along an axis. Equal elements keep their order, and NaN is largest."""
    if axis is None:
        x, axis = flat(tensor(x)), 0
    x = tensor(x)
    return _order(x, operands.any_axis(axis, x.shape), descending)


@operation
def sort(
    x: ArrayLike, /, axis: IntLike = -1, *, descending: bool = False, stable: bool = True
) -> ArrayLike:
    """A sorted copy, in the order of `argsort`."""
    if axis is None:
        x, axis = flat(tensor(x)), 0
    x = tensor(x)
    along = operands.any_axis(axis, x.shape)
    return _gather(x, _order(x, along, descending), along)


def positions(mask: Tensor) -> Tensor:
    """Where a bool tensor is true, counting through it in C order."""
    if mask.constant is not None:
        return constant(mask.constant.ravel().nonzero()[0], "int64")
    mask = flat(mask)
    ones = t.cast(mask, "int64")
    count = operands.item(t.reduce("sum", ones))
    # Each true element goes to its rank among those, and the others to a spare place in front.
    places = e.multiply(t.scan("sum", ones, 0), ones)
    found = t.scatter("last", filled([count + 1], 0, "int64"), places, iota(mask.dim(0)), 0)
    return operands.fresh(t.narrow(found, 0, 1))


@operation
def nonzero(x: ArrayLike, /) -> tuple[ArrayLike, ...]:
    """For each axis, the indices of the elements that are not zero."""
    x = tensor(x, "bool")
    if rank(x) == 0:
        raise ShapeError("nonzero needs an array with at least one axis")
    rest, indices = positions(x), []
    for axis in range(rank(x) - 1, 0, -1):
        indices.append(e.remainder(rest, x.dim(axis)))
        rest = e.floor_divide(rest, x.dim(axis))
    return (rest, *reversed(indices))


@operation
def searchsorted(
    x1: ArrayLike, x2: ArrayLike, /, side: str = "left", sorter: ArrayLike = None
) -> ArrayLike:
    """Where each of x2 goes in the sorted vector x1: on the left or right of its equals."""
    ordered, sought = tensor(x1), tensor(x2)
    if side not in ("left", "right"):
        raise InvalidArgument(f'side is "left" or "right", not {side!r}')
    if rank(ordered) != 1:
        raise ShapeError(f"searchsorted needs a vector, not {operands.spell(ordered.shape)}")
    if kind(dtype := operands.common_type(ordered, sought)) == "c":
        raise refuse("searchsorted", dtype)
    if sorter is not None:
        may_fault()
        ordered = t.take(ordered, tensor(sorter), 0)
    # Every answer is between `low` and `low + span`.
    low = code().variable(filled(sought.sizes(), 0, "int64").operand())
    span = code().variable(operand(ordered.dim(0)))
    found = Tensor("int64", sought.shape, low)
    with code().loop() as (_, done):
        code().emit("JmpEq", span, 0, done)
        half = (Scalar(span) + 1) // 2
        probe = t.take(ordered, e.add(found, half - 1), 0)
        if side == "left":
            before = e.logical_not(e.logical_or(e.greater_equal(probe, sought), e.isnan(probe)))
        else:
            before = e.logical_or(e.less_equal(probe, sought), e.isnan(sought))
        code().assign(low, e.add(found, e.multiply(before, half)).operand())
        code().assign(span, operand(Scalar(span) - half))
    return found


class _Runs:
    """The runs of equal elements that sorting makes. Each NaN is a run of its own."""

    def __init__(self, x: Tensor) -> None:
        self._x, elements = x, flat(x)
        self._order = _order(elements, 0, False)
        ordered = _gather(elements, self._order, 0)
        changes = e.not_equal(t.narrow(ordered, 0, 1), t.narrow(ordered, 0, 0, -1))
        head = filled([minimum(x.size(), 1)], True, "bool")
        self._first = operands.join([head, changes], 0)
        self._starts = positions(self._first)
        self.values = _gather(ordered, self._starts, 0)

    def indices(self) -> Tensor:
        return _gather(self._order, self._starts, 0)

    def inverse(self) -> Tensor:
        runs = e.subtract(t.scan("sum", t.cast(self._first, "int64"), 0), 1)
        return t.reshape(t.scatter("last", runs, self._order, runs, 0), self._x.sizes())

    def counts(self) -> ArrayLike:
        bounds = operands.join([self._starts, filled([1], self._x.size(), "int64")], 0)
        return e.subtract(t.narrow(bounds, 0, 1), self._starts)


@operation
def unique_values(x: ArrayLike, /) -> ArrayLike:
    """The distinct elements, sorted."""
    return _Runs(tensor(x)).values


unique = unique_values


@operation
def unique_counts(x: ArrayLike, /) -> UniqueCounts:
    """The distinct elements, and how often each occurs."""
    runs = _Runs(tensor(x))
    return UniqueCounts(runs.values, runs.counts())


@operation
def unique_inverse(x: ArrayLike, /) -> UniqueInverse:
    """The distinct elements, and the index among them of each of x."""
    runs = _Runs(tensor(x))
    return UniqueInverse(runs.values, runs.inverse())


@operation
def unique_all(x: ArrayLike, /) -> UniqueAll:
    """All that the other `unique_` functions give, and where each value first occurs."""
    runs = _Runs(tensor(x))
    return UniqueAll(runs.values, runs.indices(), runs.inverse(), runs.counts())

"""Functions that rearrange elements. Those that NumPy has as views are views."""

from __future__ import annotations

import math

from tensord.bytecode import Register
from tensord.errors import InvalidArgument, ShapeError, ValueTrap
from tensord.namespace import elementwise as e
from tensord.namespace import operands
from tensord.namespace.creation import filled
from tensord.namespace.dispatch import ArrayLike, operation
from tensord.namespace.operands import (
    IntLike,
    IntsLike,
    axes_in,
    axis_in,
    flat,
    fresh,
    rank,
    spell,
    tensor,
)
from tensord.namespace.promotion import kind
from tensord.namespace.searching import searchsorted
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int, static
from tensord.symbolic.tape import may_fault
from tensord.symbolic.values import Tensor, emit, shape_of

__all__ = [
    "broadcast_arrays", "broadcast_to", "concat", "concatenate", "expand_dims", "flip", "hstack",
    "matrix_transpose", "moveaxis", "permute_dims", "ravel", "repeat", "reshape", "roll", "squeeze",
    "stack", "swapaxes", "tile", "transpose", "unstack", "vstack",
]  # fmt: skip


@operation
def reshape(x: ArrayLike, /, shape: IntsLike, *, copy: bool | None = None) -> ArrayLike:
    """The elements in another shape, of which one size may be -1. A view, where one can do it.

    With copy=False it is an error if none can.
    """
    x, sizes = tensor(x), operands.integers(shape)
    known, total = static(sizes), x.static_size()
    if known is not None and total is not None:
        rest = math.prod(size for size in known if size != -1)
        fits = rest > 0 and total % rest == 0 if -1 in known else rest == total
        if not fits or known.count(-1) > 1 or min(known, default=0) < -1:
            raise ShapeError(f"the shape {spell(x.shape)} cannot become {spell(known)}")
    if copy is False and x.known is None:
        may_fault()  # Only the server knows the strides.
        shape = None if isinstance(sizes, Register) else shape_of(sizes)
        if known is not None and total is not None:
            shape = tuple(total // rest if size == -1 else size for size in known)
        return emit("TensorView", x.dtype, shape, x, scalars.list_operand(sizes))
    return t.reshape(fresh(x) if copy else x, sizes)


@operation
def ravel(x: ArrayLike, /) -> ArrayLike:
    """The elements as a vector."""
    return flat(tensor(x))


@operation
def permute_dims(x: ArrayLike, /, axes: IntsLike) -> ArrayLike:
    """A view with the axes in this order."""
    x, order = tensor(x), operands.integers(axes)
    if not isinstance(order, Register) and len(order) != rank(x):
        raise ShapeError(f"{len(order)} axes are given for the shape {spell(x.shape)}")
    if static(order) is None:
        shape = x.shape and (None,) * rank(x)
        return emit("TensorTranspose", x.dtype, shape, x, scalars.list_operand(order))
    return t.transpose(x, axes_in(order, rank(x)))


@operation
def transpose(x: ArrayLike, /, axes: IntsLike = None) -> ArrayLike:
    """As `permute_dims`; by default the axes are reversed."""
    x = tensor(x)
    return permute_dims(x, range(rank(x))[::-1] if axes is None else axes)


@operation
def swapaxes(x: ArrayLike, /, axis1: int, axis2: int) -> ArrayLike:
    """A view with two axes exchanged."""
    x = tensor(x)
    order, a, b = list(range(rank(x))), axis_in(axis1, rank(x)), axis_in(axis2, rank(x))
    order[a], order[b] = b, a
    return t.transpose(x, order)


@operation
def matrix_transpose(x: ArrayLike, /) -> ArrayLike:
    """A view with the last two axes exchanged."""
    return swapaxes(x, -2, -1)


@operation
def moveaxis(x: ArrayLike, source: IntsLike, destination: IntsLike, /) -> ArrayLike:
    """A view with some axes moved, and the others in their order."""
    x = tensor(x)
    moved, places = axes_in(source, rank(x)), axes_in(destination, rank(x))
    if len(moved) != len(places):
        raise ShapeError(f"{len(moved)} axes cannot move to {len(places)} places")
    order = [axis for axis in range(rank(x)) if axis not in moved]
    for place, axis in sorted(zip(places, moved, strict=True)):
        order.insert(place, axis)
    return t.transpose(x, order)


@operation
def expand_dims(x: ArrayLike, /, axis: IntsLike = 0) -> ArrayLike:
    """A view with new axes of size 1."""
    x, axes = tensor(x), operands.integers(axis)
    if x.shape is not None and (known := static(axes)):
        axes = axes_in(known, rank(x) + len(known))
    return t.unsqueeze(x, axes)


@operation
def squeeze(x: ArrayLike, /, axis: IntsLike = None) -> ArrayLike:
    """A view without these axes of size 1, or without all such."""
    x = tensor(x)
    if axis is None:
        return t.squeeze(x, [])
    axes = operands.any_axes(axis, x.shape)
    for one in static(axes) or ():
        if x.shape is not None and operands.differ(x.shape[one], 1):
            raise ShapeError(f"axis {one} of {spell(x.shape)} does not have size 1")
    return x if static(axes) == [] else t.squeeze(x, axes)


@operation
def flip(x: ArrayLike, /, axis: IntsLike = None) -> ArrayLike:
    """A view that runs backward along these axes, or all."""
    x = tensor(x)
    axes = operands.any_axes(range(rank(x)) if axis is None else axis, x.shape)
    for one in operands.several(axes):
        x = Tensor(x.dtype, x.shape, t.flip(x, one).source)
    return x


@operation
def broadcast_to(x: ArrayLike, /, shape: IntsLike) -> ArrayLike:
    """A view in a larger shape. It cannot be written if it repeats elements."""
    x, sizes = tensor(x), operands.sizes(shape)
    target = operands.shape_for(sizes)
    operands.check_stretches(x.shape, target)
    result = t.broadcast(x, sizes)
    if x.shape is not None and not isinstance(sizes, Register):
        for axis in range(-rank(x), 0):  # The instruction would stretch the shape to fit x too.
            fits = scalars.equal(result.dim(axis), sizes[axis])
            operands.require(fits, "broadcast_to: the array does not fit the shape", ShapeError)
    return Tensor(x.dtype, target, result.source)


@operation
def broadcast_arrays(*arrays: ArrayLike) -> list[ArrayLike]:
    """Views of the arrays in the shape that they all broadcast to."""
    parts = [tensor(one) for one in arrays]
    if not parts:
        return []
    operands.broadcast_shape("broadcast_arrays", *(part.shape for part in parts))
    whole = parts[0]
    for part in parts[1:]:
        whole = t.broadcast(whole, part.sizes())
    return [t.broadcast(part, whole.sizes()) for part in parts]


@operation
def concat(arrays: ArrayLike, /, axis: IntLike = 0) -> ArrayLike:
    """The arrays joined along an axis. With None, they are flattened first."""
    parts = operands.tensor_list(arrays)
    return operands.join(list(map(flat, parts)), 0) if axis is None else operands.join(parts, axis)


concatenate = concat


@operation
def stack(arrays: ArrayLike, /, axis: IntLike = 0) -> ArrayLike:
    """Arrays of one shape, joined along a new axis."""
    return operands.join([expand_dims(part, axis) for part in operands.tensor_list(arrays)], axis)


def _at_least(x: Tensor, count: int) -> Tensor:
    return t.unsqueeze(x, range(count - rank(x)))


@operation
def vstack(arrays: ArrayLike, /) -> ArrayLike:
    """The arrays one below the other, with vectors as rows."""
    return operands.join([_at_least(part, 2) for part in operands.tensor_list(arrays)], 0)


@operation
def hstack(arrays: ArrayLike, /) -> ArrayLike:
    """The arrays side by side."""
    parts = [_at_least(part, 1) for part in operands.tensor_list(arrays)]
    return operands.join(parts, int(any(rank(part) > 1 for part in parts)))


@operation
def unstack(x: ArrayLike, /, *, axis: int = 0) -> tuple[ArrayLike, ...]:
    """A view of each slice along an axis."""
    return tuple(operands.tensor_list(moveaxis(x, axis, 0)))


@operation
def roll(x: ArrayLike, /, shift: IntsLike, axis: IntsLike = None) -> ArrayLike:
    """Shifts along axes, or through all elements. What leaves at the end enters at the start."""
    x = tensor(x)
    if axis is None:
        return t.reshape(roll(flat(x), shift, 0), x.sizes())
    shifts, axes = operands.several(shift), operands.several(axis)
    shifts = shifts * len(axes) if len(shifts) == 1 else shifts
    axes = axes * len(shifts) if len(axes) == 1 else axes
    if len(shifts) != len(axes):
        raise ShapeError(f"roll: there are {len(shifts)} shifts for {len(axes)} axes")
    for amount, given in zip(shifts, axes, strict=True):
        along = operands.any_axis(given, x.shape)
        cut = -operands.integer(amount) % scalars.maximum(x.dim(along), 1)
        rolled = operands.join([t.narrow(x, along, cut), t.narrow(x, along, 0, cut)], along)
        x = Tensor(x.dtype, x.shape, rolled.source)
    return fresh(x)


def _repeated(x: Tensor, axis: int, count: Int, each: bool) -> Tensor:
    """Repeats each element along an axis, or else the whole axis."""
    operands.require(scalars.less(-1, count), "a count of repeats cannot be negative", ValueTrap)
    sizes = x.dims()
    before, after = scalars.product(sizes[: axis + each]), scalars.product(sizes[axis + each :])
    sizes[axis] = sizes[axis] * count
    spread = filled([before, count, after], t.reshape(x, [before, 1, after]), x.dtype)
    return t.reshape(spread, sizes)


@operation
def tile(x: ArrayLike, repetitions: IntsLike, /) -> ArrayLike:
    """The whole array, so many times along each axis."""
    counts = [operands.integer(count) for count in operands.several(repetitions)]
    x = fresh(_at_least(tensor(x), len(counts)))
    for axis, count in enumerate(counts, rank(x) - len(counts)):
        if static([count]) != [1]:
            x = _repeated(x, axis, count, each=False)
    return x


@operation
def repeat(x: ArrayLike, repeats: ArrayLike, /, axis: int | None = None) -> ArrayLike:
    """Each element along an axis so many times: one count for all, or a count for each."""
    x = flat(tensor(x)) if axis is None else tensor(x)
    along, counts = axis_in(axis or 0, rank(x)), operands.term(repeats)
    if not isinstance(counts, Tensor) or counts.shape == ():
        return _repeated(x, along, operands.integer(counts), each=True)
    if kind(counts.dtype) not in "iu" and counts.static_size() != 0:
        raise InvalidArgument(f"counts of repeats must be integers, not {counts.dtype}")
    counts = filled([x.dim(along)], counts, "int64")
    negative = operands.item(t.reduce("any", e.less(counts, 0)), "int64")
    operands.require(1 - negative, "a count of repeats cannot be negative", ValueTrap)
    places = operands.iota(operands.item(t.reduce("sum", counts)))
    return t.take(x, searchsorted(t.scan("sum", counts, 0), places, side="right"), along)

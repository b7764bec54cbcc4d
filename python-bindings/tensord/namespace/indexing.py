"""Reading and writing by NumPy's indices."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from tensord.errors import IndexTrap, InvalidArgument, ShapeError
from tensord.namespace import elementwise as e
from tensord.namespace import operands
from tensord.namespace.creation import filled
from tensord.namespace.dispatch import ArrayLike, operation
from tensord.namespace.operands import IntLike, flat, fresh, rank, spell, tensor
from tensord.namespace.promotion import kind
from tensord.namespace.searching import positions
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int, Scalar, code
from tensord.symbolic.tape import Tape, may_fault
from tensord.symbolic.values import Shape, Tensor, constant, emit, shape_of

__all__ = ["take", "take_along_axis"]


def _check_range(low: int, high: int, x: Tensor, axis: int) -> None:
    size = operands.known_shape(x)[axis]
    if size is not None and not -size <= low <= high < size:
        index = low if low < -size else high
        raise IndexTrap(f"index {index} is out of range for axis {axis} of {spell(x.shape)}")


def _checked(indices: Tensor, x: Tensor, axis: Int) -> Tensor:
    if indices.constant is not None and indices.constant.size == 0:
        return t.cast(indices, "int64")  # An empty list has no type of its own.
    if kind(indices.dtype) not in "iu":
        raise IndexTrap(f"indices must be integers, not {indices.dtype}")
    if indices.constant is None or x.shape is None or isinstance(axis, Scalar):
        may_fault()
    else:
        _check_range(int(indices.constant.min()), int(indices.constant.max()), x, axis)
    return indices


def _take(x: Tensor, indices: Tensor, axis: Int) -> Tensor:
    shape: Shape = None
    if x.shape is not None and indices.shape is not None:
        shape = (None,) * (len(x.shape) - 1 + len(indices.shape))
        if isinstance(axis, int):
            shape = x.shape[:axis] + indices.shape + x.shape[axis + 1 :]
    return emit("TensorTake", x.dtype, shape, x, indices, axis)


@operation
def take(x: ArrayLike, indices: ArrayLike, /, axis: IntLike = None) -> ArrayLike:
    """The slices at these indices along an axis, or with None the elements."""
    x = flat(tensor(x)) if axis is None else tensor(x)
    along = operands.any_axis(0 if axis is None else axis, x.shape)
    return _take(x, _checked(tensor(indices), x, along), along)


@operation
def take_along_axis(x: ArrayLike, indices: ArrayLike, /, axis: IntLike = -1) -> ArrayLike:
    """From each line along an axis, the elements at that line's own indices."""
    x, indices = flat(tensor(x)) if axis is None else tensor(x), tensor(indices)
    along = operands.any_axis(0 if axis is None else axis, x.shape)
    if rank(x) != rank(indices):
        raise ShapeError(f"the indices {spell(indices.shape)} need the axes of {spell(x.shape)}")
    lines = operands.resized(x.shape, along, 1)
    shape = operands.broadcast_shape("take_along_axis", lines, indices.shape)
    if isinstance(along, Scalar):
        shape = lines
    return emit("TensorGather", x.dtype, shape, x, _checked(indices, x, along), along)


def _read_item(item: Any) -> Any:
    """None, ..., a slice, an Int, or a tensor of indices or of truth values."""
    if item is None or item is ... or isinstance(item, slice):
        return item
    try:
        value = operands.term(item)
    except InvalidArgument:
        raise IndexTrap(f"a {type(item).__name__} is not an index") from None
    if operands.type_of(value) == "bool":
        return tensor(value)
    if isinstance(value, Tensor) and value.shape != ():
        return value
    if kind(operands.type_of(value)) not in "iu":
        raise IndexTrap(f"indices must be integers, not {operands.type_of(value)}")
    return operands.number(value)


def _width(item: Any) -> int:
    """How many axes an item stands for."""
    if isinstance(item, Tensor) and item.dtype == "bool":
        return rank(item)
    return int(item is not None and item is not ...)


def _bounds(item: slice) -> tuple[Int, Int, Int]:
    def read(bound: Any, default: Int) -> Int:
        if bound is None:
            return default
        return operands.integer(max(-t.END, min(bound, t.END)) if type(bound) is int else bound)

    step = read(item.step, 1)
    if scalars.static([step]) == [0]:
        raise InvalidArgument("a slice's step cannot be zero")
    last = scalars.choose(scalars.less(step, 0), -t.END, t.END)
    return read(item.start, -last), read(item.stop, last), step


@dataclass
class _Selection:
    """A view made by an index's ints and slices, and the arrays that remain to be applied.

    The arrays stand, in order, for the view's axes from `start` up to `end`.
    """

    view: Tensor
    arrays: list[Tensor]
    start: int = 0
    end: int = 0

    def merged(self) -> Tensor:
        """The view with those axes as one."""
        return t.reshape(self.view, self.around([scalars.product(self._sizes())]))

    def _sizes(self) -> list[Int]:
        return [self.view.dim(axis) for axis in range(self.start, self.end)]

    def around(self, sizes: list[Int]) -> list[Int]:
        """The view's shape with these sizes in place of those axes."""
        dims = self.view.dims()
        return [*dims[: self.start], *sizes, *dims[self.end :]]

    def places(self) -> Tensor:
        """The indices into the merged axis."""
        axis, parts = self.start, []
        for array in self.arrays:
            width = max(_width(array), 1)
            size = scalars.product(map(self.view.dim, range(axis, axis + width)))
            if array.dtype == "bool":
                array = positions(array)
            elif len(self.arrays) > 1:
                array = _from_the_front(array, size)
            parts.append((array, size))
            axis += width
        for (a, _), (b, _) in itertools.combinations(parts, 2):
            _check_broadcast(a, b)
        places = parts[0][0]
        for array, size in parts[1:]:
            places = e.add(e.multiply(places, size), array)
        return places


def _check_broadcast(a: Tensor, b: Tensor) -> None:
    message = f"indices of shapes {spell(a.shape)} and {spell(b.shape)} do not broadcast"
    for m, n in zip(a.dims()[::-1], b.dims()[::-1], strict=False):
        fits = scalars.equal(m, n) + scalars.equal(m, 1) + scalars.equal(n, 1)
        operands.require(fits, message, IndexTrap)


def _from_the_front(indices: Tensor, size: Int) -> Tensor:
    if indices.constant is not None and isinstance(size, int):
        return constant(indices.constant.astype(np.int64) % max(size, 1))
    return _take(operands.iota(size), indices, 0)  # which checks their range too


def _check_mask(mask: Tensor, x: Tensor, first: int) -> None:
    message = f"a mask of shape {spell(mask.shape)} does not fit axis {first} of {spell(x.shape)}"
    for axis in range(rank(mask)):
        fits = scalars.equal(mask.dim(axis), x.dim(first + axis))
        operands.require(fits, message, IndexTrap)


def _select(x: Tensor, items: list[Any]) -> _Selection:
    spare = rank(x) - sum(map(_width, items))
    if spare < 0:
        raise IndexTrap(f"there are too many indices for the shape {spell(x.shape)}")
    if sum(item is ... for item in items) > 1:
        raise IndexTrap("an index can have only one ellipsis")
    cuts: list[tuple[Int, Int, Int, int]] = []
    picks: list[tuple[Int, int]] = []
    new_axes: list[int] = []
    arrays: list[Tensor] = []
    covered: list[int] = []
    axis = place = 0  # in x, and in the view
    for item in items:
        width = kept = spare if item is ... else _width(item)
        if item is None or (isinstance(item, Tensor) and width == 0):
            new_axes.append(place)
            kept = 1
        if isinstance(item, slice):
            if (item.start, item.stop, item.step) != (None, None, None):
                cuts.append((*_bounds(item), axis))
        elif isinstance(item, Tensor):
            if item.dtype == "bool":
                _check_mask(item, x, axis)
            arrays.append(item if item.dtype == "bool" else _checked(item, x, axis))
            covered += range(place, place + kept)
        elif isinstance(item, int | Scalar):
            if isinstance(item, int):
                _check_range(item, item, x, axis)
            picks.append((item, axis))
            kept = 0
        axis, place = axis + width, place + kept
    if cuts:
        x = t.slice_axes(x, *map(list, zip(*cuts, strict=True)))
    for index, axis in reversed(picks):
        x = t.select(x, index, axis)
    x = t.unsqueeze(x, new_axes)
    if not arrays:
        return _Selection(x, [])
    # The arrays' axes come first, unless the arrays and the ints all stand side by side.
    advanced = [i for i, item in enumerate(items) if isinstance(item, Tensor | int | Scalar)]
    if advanced[-1] - advanced[0] < len(advanced):
        return _Selection(x, arrays, covered[0], covered[-1] + 1)
    others = [axis for axis in range(rank(x)) if axis not in covered]
    return _Selection(t.transpose(x, covered + others), arrays, 0, len(covered))


def _items(key: Any) -> list[Any]:
    return [_read_item(item) for item in (key if isinstance(key, tuple) else [key])]


@operation
def get_item(x: ArrayLike, key: Any) -> ArrayLike:
    items = _items(key)
    selection = _select(tensor(x), items)
    if selection.arrays:
        return _take(selection.merged(), selection.places(), selection.start)
    is_element = selection.view.shape == () and not any(item is ... for item in items)
    return fresh(selection.view) if is_element else selection.view


def _value_for(value: Any, dtype: str, shape: Shape) -> Tensor | scalars.Number:
    if operands.is_number(value):
        return operands.operand(value, dtype)
    source = tensor(value, dtype)
    spare = 0 if source.shape is None or shape is None else len(source.shape) - len(shape)
    if spare > 0 and set(operands.known_shape(source)[:spare]) <= {1, None}:
        source = t.squeeze(source, range(spare))
    operands.check_stretches(source.shape, shape)
    return source


def assign(target: Tensor, value: Any) -> None:
    if target.known is not None:
        raise InvalidArgument("a captured array cannot be written; pass it as an argument")
    source = _value_for(value, target.dtype, target.shape)
    written = source.operand() if isinstance(source, Tensor) else scalars.operand(source)
    code().emit("TensorAssign", target.operand(), written)


@operation
def set_item(x: ArrayLike, key: Any, value: ArrayLike) -> None:
    x = tensor(x)
    if x.known is not None:
        return assign(x, value)
    selection = _select(x, _items(key))
    view, arrays = selection.view, selection.arrays
    if not arrays:
        return assign(view, value)
    value = value if operands.is_number(value) else tensor(value, x.dtype)
    trailing = rank(view) - selection.end
    uniform = not isinstance(value, Tensor) or rank(value) <= trailing
    if uniform and len(arrays) == 1 and arrays[0].dtype == "bool":
        # A value that is the same for every chosen place needs no count of them.
        fill = filled(view.dims()[selection.end :], value, x.dtype)
        return assign(view, e.where(t.unsqueeze(arrays[0], range(-trailing, 0)), fill, view))
    places = selection.places()
    sizes = selection.around(places.dims())
    values = filled(sizes, _value_for(value, x.dtype, shape_of(sizes)), x.dtype)
    values = t.reshape(values, selection.around([places.size()]))
    merged = selection.merged()
    if isinstance(code(), Tape) and places.known is None:
        # A scatter would write up to the bad index. An Array can afford to wait for a check.
        size = merged.dim(selection.start)
        inside = e.logical_and(e.greater_equal(places, -size), e.less(places, size))
        message = f"an index is out of range for the shape {spell(x.shape)}"
        operands.require(operands.item(t.reduce("all", inside), "int64"), message, IndexTrap)
    line = t.reshape(places, [*[1] * selection.start, places.size(), *[1] * trailing])
    written = t.scatter("last", merged, line, values, selection.start)
    return assign(view, t.reshape(written, view.dims()))

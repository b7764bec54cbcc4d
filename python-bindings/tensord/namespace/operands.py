"""Reads and checks what callers pass for tensors, numbers, shapes and axes.

A mistake that known sizes show is raised here. The instructions check the rest when they run.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from tensord import _dtypes
from tensord.bytecode import BOOL, FLOAT, INT, TENSOR, Register, list_of
from tensord.errors import AxisError, InvalidArgument, OverflowTrap, ShapeError
from tensord.namespace.promotion import kind, name_of, promote_all
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int, Ints, Number, Scalar, code, static
from tensord.symbolic.values import Shape, Tensor, emit, shape_of

# A number has no width of its own: it takes that of the tensor it meets.
Term: TypeAlias = Tensor | Scalar | bool | int | float | complex
# An int, or in a compiled function one that is computed.
IntLike: TypeAlias = Any
# An IntLike or a sequence of them.
IntsLike: TypeAlias = Any

_REGISTER_TYPES = {BOOL: "bool", INT: "int64", FLOAT: "float64"}
_PYTHON_TYPES = {bool: "bool", int: "int64", float: "float64", complex: "complex128"}


def require(condition: Int, message: str, error: type[Exception]) -> None:
    """Raises the error unless the condition holds, or if that is not known, traps as its kind."""
    if isinstance(condition, Scalar):
        name = error.__name__.replace("Trap", "Error")
        scalars.require(condition, f"{name}: {message}")
    elif not condition:
        raise error(message)


def is_number(value: object) -> bool:
    return isinstance(value, Scalar | int | float | complex) and not isinstance(value, np.generic)


def type_of(value: Term) -> str:
    if isinstance(value, Tensor):
        return value.dtype
    if isinstance(value, Scalar):
        return _REGISTER_TYPES[value.register.type]
    return next(name for base, name in _PYTHON_TYPES.items() if isinstance(value, base))


def common_type(*terms: Term) -> str:
    return promote_all(
        [item.dtype for item in terms if isinstance(item, Tensor)],
        [type_of(item) for item in terms if not isinstance(item, Tensor)],
    )


def _is_symbolic(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_symbolic, value))
    return isinstance(value, Tensor | Scalar | Register)


def tensor(value: Any, dtype: str | None = None) -> Tensor:
    """The value as a tensor, converted to `dtype` if that is given."""
    if isinstance(value, Tensor):
        return t.cast(value, dtype or value.dtype)
    if isinstance(value, Scalar):
        dtype = dtype or type_of(value)
        return emit("TensorFull", dtype, (), dtype, [], value)
    if isinstance(value, Register) and value.type.kind == "list":
        if own := _REGISTER_TYPES.get(value.type.items[0]):
            return emit("TensorFromSlice", dtype or own, (None,), dtype or own, value)
    elif _is_symbolic(value):
        return join([t.unsqueeze(tensor(item, dtype), [0]) for item in value], 0)
    elif isinstance(value, np.ndarray | np.generic):
        return tensor(Tensor(name_of(value.dtype), value.shape, np.asarray(value)), dtype)
    elif isinstance(value, int | float | complex | list | tuple | range):
        try:
            return tensor(np.asarray(value, _dtypes.from_name(dtype) if dtype else None))
        except OverflowError as error:
            raise OverflowTrap(str(error)) from None
        except (TypeError, ValueError) as error:
            raise InvalidArgument(f"cannot make a tensor: {error}") from None
    raise InvalidArgument(f"expected an array or a number, not a {type(value).__name__}")


def inexact(value: Any) -> Tensor:
    """The value in float32, float64 or a complex type."""
    x = tensor(value)
    return t.cast(x, "float64") if kind(x.dtype) in "bui" else t.widened(x)


def term(value: Any) -> Term:
    found: Term = value if is_number(value) else tensor(value)
    return found


@functools.cache
def _range_of(dtype: str) -> range:
    limits = np.iinfo(dtype)
    return range(limits.min, limits.max + 1)


def holds(dtype: str, value: Term) -> bool:
    """False for a known int that is outside an integer type."""
    return not isinstance(value, int) or kind(dtype) not in "iu" or int(value) in _range_of(dtype)


def operand(value: Term, dtype: str) -> Tensor | Number:
    """What an instruction that converts its operand to `dtype` is given for the value."""
    if isinstance(value, Tensor | Scalar | bool):
        return value
    if not holds(dtype, value):
        raise OverflowTrap(f"{value} is out of range for {dtype}")
    if isinstance(value, complex) or not holds("int64", value):
        return tensor(value, dtype)
    return int(value) if isinstance(value, int) else float(value)


def item(x: Tensor, wanted: str | None = None) -> Scalar:
    """The only element, as a scalar of its own kind or of the type `wanted`."""
    if x.static_size() not in (None, 1):
        raise ShapeError(f"a tensor of shape {spell(x.shape)} is not one number")
    if kind(wanted or x.dtype) == "c" or (kind(x.dtype) == "c" and wanted != "bool"):
        raise InvalidArgument("there are no complex scalars; take .real and .imag")
    result = {"b": BOOL, "f": FLOAT}.get(kind(wanted or x.dtype), INT)
    return Scalar(code().compute("TensorItem", x.operand(), result=result))


def number(value: Any) -> Number:
    """A real number, from one or from a tensor without axes."""
    if isinstance(value, Tensor) and value.shape == ():
        value = item(value) if value.constant is None else value.constant
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Scalar):
        is_bool = value.register.type == BOOL
        return Scalar(code().compute("CvtBI", value.register)) if is_bool else value
    if isinstance(value, float):
        return float(value)
    try:
        return int(operator.index(value))
    except TypeError:
        raise InvalidArgument(f"expected a number, not a {type(value).__name__}") from None


def integer(value: Any) -> Int:
    found = number(value)
    if isinstance(found, float) or type_of(found) != "int64":
        raise InvalidArgument("expected an integer, not a float")
    if not holds("int64", found):
        raise OverflowTrap(f"{found} does not fit in 64 bits")
    return found


def fixed(value: Any, what: str) -> int:
    found = integer(value)
    if isinstance(found, Scalar):
        raise InvalidArgument(f"{what} must be a constant here")
    return found


def several(value: Any) -> list[Any]:
    """The items of a sequence, or else the one value."""
    if isinstance(value, Register):
        raise InvalidArgument("the length of this list must be a constant; use a tuple")
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return list(value)
    if isinstance(value, Tensor) and value.shape and kind(value.dtype) in "iu":
        return value.ints()
    return list(value) if isinstance(value, list | tuple | range) else [value]


def integers(value: Any) -> Ints:
    if isinstance(value, Register) and value.type == list_of(INT):
        return value
    return [integer(one) for one in several(value)]


def sizes(value: Any) -> Ints:
    found = integers(value)
    if not isinstance(found, Register):
        known = [size for size in found if isinstance(size, int)]
        if min(known, default=0) < 0 or math.prod(size or 1 for size in known) >= 2**56:
            raise ShapeError(f"no tensor can have the shape {spell(found)}")
    return found


def shape_for(given: Ints) -> Shape:
    return None if isinstance(given, Register) else shape_of(given)


def spell(shape: Sequence[Int | None] | None) -> str:
    if shape is None:
        return "(...)"
    words = [str(size) if isinstance(size, int) else "?" for size in shape]
    return f"({', '.join(words)}{',' * (len(words) == 1)})"


def known_shape(x: Tensor) -> tuple[int | None, ...]:
    if x.shape is None:
        raise InvalidArgument("the number of axes must be known here; give shapes as tuples")
    return x.shape


def rank(x: Tensor) -> int:
    return len(known_shape(x))


def axis_in(value: Any, count: int) -> int:
    """A constant axis among `count`, counted from the front."""
    axis = fixed(value, "the axis")
    if not -count <= axis < count:
        raise AxisError(f"axis {axis} is out of range for an array of rank {count}")
    return axis % count


def axes_in(value: Any, count: int) -> list[int]:
    axes = [axis_in(one, count) for one in several(value)]
    if len(set(axes)) < len(axes):
        raise ShapeError(f"an axis is given twice in {tuple(axes)}")
    return axes


def any_axis(value: Any, shape: Shape) -> Int:
    """An axis for an instruction, which checks it if it or the rank is not known."""
    axis = integer(value)
    return axis if shape is None or isinstance(axis, Scalar) else axis_in(axis, len(shape))


def any_axes(value: Any, shape: Shape) -> Ints:
    axes = integers(value)
    return axes if shape is None or static(axes) is None else axes_in(axes, len(shape))


def resized(shape: Shape, axis: Int, size: int | None) -> Shape:
    if shape is None or isinstance(axis, Scalar):
        return shape and (None,) * len(shape)
    return (*shape[:axis], size, *shape[axis + 1 :])


def differ(a: Int | None, b: Int | None) -> bool:
    """Whether two sizes are known to differ."""
    return isinstance(a, int) and isinstance(b, int) and a != b


def broadcast_shape(name: str, *shapes: Shape) -> Shape:
    first = shapes[0]
    if all(shape == first or shape == () for shape in shapes):
        return first
    known = [shape for shape in shapes if shape is not None]
    for back in range(1, max(map(len, known), default=0) + 1):
        if len({shape[-back] for shape in known if len(shape) >= back} - {1, None}) > 1:
            listed = " and ".join(map(spell, shapes))
            raise ShapeError(f"{name}: the shapes {listed} do not broadcast")
    return t.broadcast_shapes(*shapes)


def check_stretches(shape: Shape, target: Shape) -> None:
    if shape is None or target is None:
        return
    pairs = zip(reversed(shape), reversed(target), strict=False)
    if len(shape) > len(target) or any(own != 1 and differ(own, size) for own, size in pairs):
        raise ShapeError(f"the shape {spell(shape)} does not broadcast to {spell(target)}")


def tensor_list(values: Any) -> list[Tensor]:
    if isinstance(values, Tensor | np.ndarray):
        whole = tensor(values)
        count = fixed(whole.dim(axis_in(0, rank(whole))), "the number of arrays")
        return [t.select(whole, index) for index in range(count)]
    if not isinstance(values, list | tuple):
        raise InvalidArgument("expected a tuple of arrays, or a list whose length is a constant")
    return [tensor(value) for value in values]


def join(parts: Sequence[Tensor], given: Any) -> Tensor:
    """The parts joined along an axis, in elements of their own."""
    if not parts:
        raise ShapeError("there is nothing to join")
    dtype, shapes = common_type(*parts), [part.shape for part in parts if part.shape is not None]
    shape = shapes[0] if shapes else None
    axis = any_axis(given, shape)
    for other in shapes:
        rest = resized(other, axis, None) or ()
        if len(other) != len(shapes[0]) or any(map(differ, rest, shapes[0])):
            raise ShapeError(f"the shapes {spell(shape)} and {spell(other)} cannot be joined")
    lengths = [own[axis] for own in shapes] if isinstance(axis, int) else []
    known = [length for length in lengths if length is not None]
    shape = resized(shape, axis, sum(known) if len(known) == len(parts) else None)
    items = code().new_list(TENSOR, [t.cast(part, dtype).operand() for part in parts])
    return emit("TensorConcat", dtype, shape, items, axis)


def fresh(x: Tensor) -> Tensor:
    return emit("TensorCopy", x.dtype, x.shape, x)


def flat(x: Tensor) -> Tensor:
    size = x.static_size()
    return t.reshape(x, [-1 if size is None else size])


def iota(count: Int) -> Tensor:
    return emit("TensorIota", "int64", shape_of([count]), count)

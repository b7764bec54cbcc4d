"""The tensor instructions as functions that track types and shapes, and fold what is known."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from tensord.bytecode import FLOAT, TENSOR, Operand, Register
from tensord.symbolic import scalars
from tensord.symbolic.scalars import Int, Ints, Number, Scalar, code, list_operand, static
from tensord.symbolic.values import (
    FOLD_LIMIT,
    SCALAR_LIMIT,
    SCALAR_TYPES,
    Array,
    Shape,
    Tensor,
    as_objects,
    common_shape,
    constant,
    emit,
    fold,
    from_known,
    is_float,
    shape_of,
)

# A number takes the type of the tensor it meets.
Term: TypeAlias = Tensor | Number

END = 2**63 - 1
_PREDICATES = {"equal", "not_equal", "less", "less_equal", "greater", "greater_equal"}
_PREDICATES |= {"isnan", "isinf", "isfinite"}
_ON_SCALARS: dict[str, Callable[..., Int]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "negative": operator.neg,
    "abs": abs,
    "trunc_divide": scalars.trunc_divide,
    "remainder": operator.mod,
    "maximum": scalars.maximum,
    "minimum": scalars.minimum,
    "equal": scalars.equal,
    "less": scalars.less,
    "greater": lambda a, b: scalars.less(b, a),
    "where": scalars.choose,
}
_NUMPY: dict[str, Callable[..., Any]] = {"trunc_divide": lambda a, b: (a - np.fmod(a, b)) // b}


def broadcast_shapes(*shapes: Shape) -> Shape:
    known = [shape for shape in shapes if shape is not None]
    if len(known) < len(shapes):
        return None
    result = []
    for axis in range(-max(map(len, known)), 0):
        sizes = {shape[axis] for shape in known if len(shape) >= -axis} - {1}
        fixed = sizes - {None}
        result.append(fixed.pop() if len(fixed) == 1 else None if sizes else 1)
    return tuple(result)


def as_tensor(term: Term, dtype: str) -> Tensor:
    if isinstance(term, Tensor):
        return term
    if isinstance(term, Scalar) and (dtype not in SCALAR_TYPES or scalars.is_real(term)):
        return emit("TensorFull", dtype, (), dtype, [], term)
    return from_known(term, dtype)


def _literal(term: Term, beside: Sequence[Tensor]) -> Tensor | Scalar | Operand:
    """A number for a tensor of one known element, where that leaves the result's shape alone."""
    if not isinstance(term, Tensor) or term.known is None or term.known.size != 1:
        return term
    if term.rank > max(len(other.shape or ()) for other in beside):
        return term
    item = term.known.flat[0]
    if isinstance(item, Scalar):
        return term if term.dtype == "bool" else item
    if is_float(term.dtype):
        return float(item)
    return term if "complex" in term.dtype or int(item) > END else item.item()


def _fold_elementwise(name: str, dtype: str, shape: Shape, terms: list[Tensor]) -> Tensor | None:
    if any(term.known is None for term in terms) or shape is None or None in shape:
        return None
    size = np.prod([extent or 0 for extent in shape])
    if all(term.constant is not None for term in terms):
        function = _NUMPY.get(name) or getattr(np, name, None)
        return fold(dtype, function, *terms) if function and size <= FOLD_LIMIT else None
    if name in _ON_SCALARS and size <= SCALAR_LIMIT and terms[-1].dtype in SCALAR_TYPES:
        each = np.frompyfunc(_ON_SCALARS[name], len(terms), 1)
        return fold(dtype, lambda *arrays: each(*map(as_objects, arrays)), *terms)
    return None


def common_type(*terms: Term) -> str:
    dtypes = sorted({term.dtype for term in terms if isinstance(term, Tensor)})
    if len(dtypes) != 1:
        raise ValueError(f"the element types differ: {' and '.join(dtypes)}")
    return dtypes[0]


def _weak(term: Term, dtype: str) -> Tensor:
    """A number as a tensor, only so that it can be folded and has a shape."""
    if isinstance(term, Scalar) and (dtype not in SCALAR_TYPES or scalars.is_real(term)):
        return Tensor(dtype, (), term.register)
    return as_tensor(term, dtype)


def unary(name: str, x: Tensor) -> Tensor:
    dtype = "bool" if name in _PREDICATES else x.dtype
    folded = _fold_elementwise(name, dtype, x.shape, [x])
    return folded or emit("TensorUnop", dtype, x.shape, name, x)


def binary(name: str, a: Term, b: Term) -> Tensor:
    common = common_type(a, b)
    dtype = "bool" if name in _PREDICATES else common
    x, y = _weak(a, common), _weak(b, common)
    shape = broadcast_shapes(x.shape, y.shape)
    if folded := _fold_elementwise(name, dtype, shape, [x, y]):
        return folded
    if x.known is not None and isinstance(b, Tensor) and b.known is None:
        return emit("TensorBinop", dtype, shape, name, _literal(x, [y]), y)
    if not isinstance(a, Tensor):
        return emit(
            "TensorBinop", dtype, shape, name, a if x.known is None else _literal(x, [y]), y
        )
    return emit("TensorBinop", dtype, shape, name, x, b if y.known is None else _literal(y, [x]))


add, subtract, multiply, divide, maximum, minimum, equal, less, greater, both = (
    functools.partial(binary, name)
    for name in (
        *("add", "subtract", "multiply", "divide", "maximum", "minimum"),
        *("equal", "less", "greater", "bitwise_and"),
    )
)


def clip(x: Tensor, low: Term, high: Term) -> Tensor:
    return minimum(maximum(x, low), high)


def where(condition: Tensor, a: Term, b: Term) -> Tensor:
    dtype = common_type(a, b)
    x, y = as_tensor(a, dtype), as_tensor(b, dtype)
    shape = broadcast_shapes(condition.shape, x.shape, y.shape)
    if folded := _fold_elementwise("where", dtype, shape, [condition, x, y]):
        return folded
    # One of the two stays a tensor, to fix the result's type.
    if y.known is None:
        return emit("TensorWhere", dtype, shape, condition, _literal(x, [condition, y]), y)
    return emit("TensorWhere", dtype, shape, condition, x, _literal(y, [condition, x]))


def cast(x: Tensor, dtype: str) -> Tensor:
    if x.dtype == dtype:
        return x
    if x.constant is not None:
        if folded := fold(dtype, lambda array: _converted(array, dtype), x):
            return folded
    elif x.known is not None and dtype in ("int64", "int32"):
        return Tensor(dtype, x.shape, x.known)
    return emit("TensorCast", dtype, x.shape, x, dtype)


def _converted(array: Array, dtype: str) -> Array:
    if is_float(array.dtype.name) and "int" in dtype and array.size:
        limits = np.iinfo(dtype)
        if not limits.min <= float(array.min()) <= float(array.max()) <= limits.max:
            raise OverflowError  # NumPy leaves undefined what the instruction saturates.
    return array.astype(dtype)


def widened(x: Tensor) -> Tensor:
    """Half types as float32, for steps whose rounding would add up."""
    return cast(x, "float32") if x.dtype in ("float16", "bfloat16") else x


def full(dtype: str, sizes: Ints, value: Term) -> Tensor:
    return broadcast(reshape(as_tensor(value, dtype), []), sizes)


def iota(count: Int) -> Tensor:
    if isinstance(count, int) and count <= FOLD_LIMIT:
        return constant(np.arange(count), "int64")
    return emit("TensorIota", "int64", shape_of([count]), count)


def tabulate(count: Int, function: Callable[[Int], Number], dtype: str) -> Tensor:
    """The vector of function(0), function(1), ..., computed by scalar code if need be."""
    if isinstance(count, int) and count <= FOLD_LIMIT:
        mark = code().mark()
        if count == 0 or not isinstance(function(0), Scalar):
            return constant([function(index) for index in range(count)], dtype)
        code().rewind(mark)
    items = code().new_list(FLOAT)
    with code().count(scalars.operand(count)) as (index, _):
        code().emit("ListPush", items, scalars.operand(scalars.real(function(Scalar(index)))))
    return emit("TensorFromSlice", dtype, shape_of([count]), dtype, items)


def _view(name: str, x: Tensor, shape: Shape, function: Callable[..., Any], *lists: Ints) -> Tensor:
    known = [static(values) for values in lists]
    if None not in known and (folded := fold(x.dtype, lambda a: function(a, *known), x)):
        return folded
    return emit(name, x.dtype, shape, x, *map(list_operand, lists))


def _axes(axes: Ints, rank: int) -> list[int] | None:
    """The axes counted from the front, if they are known and valid."""
    known = static(axes)
    if known is None or not all(-rank <= axis < rank for axis in known):
        return None
    return [axis % rank for axis in known]


def _changed(shape: Shape, axes: Ints, size: Callable[[int, int], int | None]) -> Shape:
    """The shape with size(i, old size) on the ith of `axes`, if that old size is known."""
    known = None if shape is None else _axes(axes, len(shape))
    if shape is None or known is None:
        return shape and (None,) * len(shape)
    sizes = list(shape)
    for place, axis in enumerate(known):
        old = sizes[axis]
        sizes[axis] = None if old is None else size(place, old)
    return tuple(sizes)


def _without(shape: Shape, axes: Ints) -> Shape:
    if shape is None or isinstance(axes, Register):
        return None
    known = _axes(axes, len(shape))
    if known is None:
        return (None,) * (len(shape) - len(axes))
    return tuple(size for axis, size in enumerate(shape) if axis not in known)


def reshape(x: Tensor, sizes: Ints) -> Tensor:
    shape = None if isinstance(sizes, Register) else shape_of(sizes)
    known, total = static(sizes), x.static_size()
    if known is not None and total is not None and known.count(-1) == 1 and 0 not in known:
        rest = -int(np.prod(known))
        shape = shape_of([total // rest if size == -1 else size for size in known])
    if known is not None and tuple(known) == x.shape:
        return x
    return _view("TensorReshape", x, shape, np.reshape, sizes)


def transpose(x: Tensor, order: Sequence[int]) -> Tensor:
    x = x.with_rank(len(order))
    if list(order) == list(range(len(order))):
        return x
    assert x.shape is not None
    return _view("TensorTranspose", x, tuple(x.shape[axis] for axis in order), np.transpose, order)


def move_axis(x: Tensor, source: int, destination: int) -> Tensor:
    order = [axis for axis in range(x.rank) if axis != x.axis(source)]
    order.insert(x.axis(destination), x.axis(source))
    return transpose(x, order)


def slice_axes(
    x: Tensor, starts: Sequence[Int], ends: Sequence[Int], steps: Sequence[Int], axes: Ints
) -> Tensor:
    def size(place: int, old: int) -> int | None:
        bounds = static([starts[place], ends[place], steps[place]])
        return len(range(old)[slice(*bounds)]) if bounds and bounds[2] else None

    def cut(array: Array, *lists: list[int]) -> Array:
        index = [slice(None)] * array.ndim
        for start, end, step, axis in zip(*lists, strict=True):
            index[axis] = slice(start, end, step)
        return array[tuple(index)]

    return _view("TensorSlice", x, _changed(x.shape, axes, size), cut, starts, ends, steps, axes)


def narrow(x: Tensor, axis: Int, start: Int, end: Int = END, step: Int = 1) -> Tensor:
    return slice_axes(x, [start], [end], [step], [axis])


def flip(x: Tensor, axis: Int) -> Tensor:
    return narrow(x, axis, -1, -END, -1)


def select(x: Tensor, index: Int, axis: int = 0) -> Tensor:
    if isinstance(index, int) and (folded := fold(x.dtype, lambda a: a.take(index, axis), x)):
        return folded
    return emit("TensorSelect", x.dtype, _without(x.shape, [axis]), x, index, axis)


def broadcast(x: Tensor, sizes: Ints) -> Tensor:
    def stretch(array: Array, known: list[int]) -> Array:
        return np.broadcast_to(array, np.broadcast_shapes(array.shape, known))

    shape = None if isinstance(sizes, Register) else broadcast_shapes(x.shape, shape_of(sizes))
    return _view("TensorBroadcast", x, shape, stretch, sizes)


def squeeze(x: Tensor, axes: Ints) -> Tensor:
    """No axes means all of size 1."""
    shape = _without(x.shape, axes)
    if static(axes) == [] and shape is not None:
        shape = None if None in shape else tuple(size for size in shape if size != 1)
    return _view("TensorSqueeze", x, shape, lambda a, k: a.squeeze(tuple(k) or None), axes)


def unsqueeze(x: Tensor, axes: Ints) -> Tensor:
    shape: Shape = None
    if static(axes) == []:
        return x
    if x.shape is not None and not isinstance(axes, Register):
        rank, old = len(x.shape) + len(axes), iter(x.shape)
        known = _axes(axes, rank)
        shape = tuple(
            None if known is None else 1 if axis in known else next(old, None)
            for axis in range(rank)
        )
    return _view("TensorUnsqueeze", x, shape, np.expand_dims, axes)


def along(vector: Tensor, axis: int, rank: int) -> Tensor:
    """A vector, shaped to broadcast along one axis of a tensor of this rank."""
    return unsqueeze(vector.with_rank(1), range(1, rank - axis % rank))


def windows(x: Tensor, size: Int, step: Int, axis: int) -> Tensor:
    shape = _changed(x.shape, [axis], lambda *_: None)
    return emit("TensorWindows", x.dtype, shape and shape + shape_of([size]), x, size, step, axis)


def concat(parts: Sequence[Tensor], axis: int) -> Tensor:
    def join(*arrays: Array) -> Array:
        mixed = any(array.dtype == object for array in arrays)
        return np.concatenate([as_objects(array) if mixed else array for array in arrays], axis)

    dtype = common_type(*parts)
    if len(parts) == 1:
        return parts[0]
    if folded := fold(dtype, join, *parts):
        return folded
    shapes = [part.shape for part in parts if part.shape is not None]
    shape: Shape = None
    if len({len(s) for s in shapes}) == 1 and _axes([axis], len(shapes[0])):
        columns = zip(*shapes, strict=True)
        sizes = [next((size for size in column if size is not None), None) for column in columns]
        lengths = [length for s in shapes if (length := s[axis]) is not None]
        sizes[axis] = sum(lengths) if len(lengths) == len(parts) else None
        shape = tuple(sizes)
    items = code().new_list(TENSOR, [part.operand() for part in parts])
    return emit("TensorConcat", dtype, shape, items, axis)


def stack(parts: Sequence[Tensor], axis: int = 0) -> Tensor:
    return concat([unsqueeze(part, [axis]) for part in parts], axis)


def pad(x: Tensor, pads: Sequence[Int], value: Term = 0) -> Tensor:
    rank = len(pads) // 2
    x = x.with_rank(rank)
    if static(pads) == [0] * len(pads):
        return x
    shape = shape_of([size + pads[i] + pads[rank + i] for i, size in enumerate(x.dims())])
    fill = _literal(reshape(as_tensor(value, x.dtype), []), [x])
    return emit("TensorPad", x.dtype, shape, x, list_operand(pads), fill)


def take(x: Tensor, indices: Tensor, axis: int) -> Tensor:
    if indices.known is not None and indices.shape == ():
        return select(x, indices.index(), axis)
    known = indices.constant
    if known is not None and (folded := fold(x.dtype, lambda a, i: a.take(i, axis), x, indices)):
        return folded
    shape: Shape = None
    if x.shape is not None and indices.shape is not None and _axes([axis], x.rank):
        shape = x.shape[: x.axis(axis)] + indices.shape + x.shape[x.axis(axis) + 1 :]
    return emit("TensorTake", x.dtype, shape, x, indices, axis)


def gather(x: Tensor, indices: Tensor, axis: int) -> Tensor:
    """The indices have the result's shape."""
    return emit("TensorGather", x.dtype, indices.shape, x, indices, axis)


def scatter(how: str, x: Tensor, indices: Tensor, values: Tensor, axis: int) -> Tensor:
    return emit("TensorScatter", common_type(x, values), x.shape, how, x, indices, values, axis)


def argsort(x: Tensor, axis: int, descending: bool = False) -> Tensor:
    return emit("TensorArgsort", "int64", x.shape, x, axis, descending)


def reduce(how: str, x: Tensor, axes: Ints = (), keep: bool = False) -> Tensor:
    """No axes means all. The result has x's type, or int64 for argmax and argmin."""
    dtype, known = "int64" if how.startswith("arg") else x.dtype, static(axes)
    if known is not None and how in ("sum", "prod") and x.dtype in SCALAR_TYPES:
        function = functools.partial(getattr(np, how), axis=tuple(known) or None, keepdims=keep)
        if folded := fold(dtype, function, x):
            return folded
    shape: Shape
    if known == []:
        shape = (x.shape and (1,) * len(x.shape)) if keep else ()
    elif keep and x.shape is not None and (chosen := _axes(axes, x.rank)):
        shape = tuple(1 if axis in chosen else size for axis, size in enumerate(x.shape))
    else:
        shape = (x.shape and (None,) * len(x.shape)) if keep else _without(x.shape, axes)
    result = emit("TensorReduce", dtype, shape, how, x, list_operand(axes), keep)
    if how in ("sum", "prod", "mean") and not is_float(dtype):
        return emit("TensorCast", dtype, shape, result, dtype)  # NumPy widens these
    return result


def scan(how: str, x: Tensor, axis: Int) -> Tensor:
    return emit("TensorScan", x.dtype, x.shape, how, x, axis)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    shape: Shape = None
    if a.shape and b.shape:
        batch = broadcast_shapes(a.shape[:-2], b.shape[:-2]) or ()
        shape = batch + a.shape[-2:-1] + (b.shape[-1:] if len(b.shape) > 1 else ())
    return emit("TensorMatmul", common_type(a, b), shape, a, b)


def branch(condition: Int, first: Callable[[], Tensor], second: Callable[[], Tensor]) -> Tensor:
    """What `first` emits if the condition is not 0, else what `second` does."""
    if isinstance(condition, int):
        return first() if condition else second()
    with scalars.uncertain(), code().if_(scalars.truth(condition)) as otherwise:
        this = first()
        result = code().variable(this.operand())
        otherwise()
        that = second()
        code().assign(result, that.operand())
    return Tensor(common_type(this, that), common_shape(this.shape, that.shape), result)

"""What is known about a tensor while the code that computes it is being emitted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tensord.bytecode import FLOAT, INT, Constant, Operand, Register, list_of
from tensord.errors import Unsupported
from tensord.symbolic import scalars
from tensord.symbolic.scalars import Int, Ints, Number, Scalar, code

Array: TypeAlias = NDArray[Any]
# None is a size, or a whole shape, that is not known until the code runs.
Shape: TypeAlias = tuple[int | None, ...] | None

MAX_RANK = 8
# Larger constants are left to the server to fold, so that a module is no larger than its model.
FOLD_LIMIT = 4096
# The most elements that are held in scalar registers.
SCALAR_LIMIT = 32
SCALAR_TYPES = ("int64", "int32", "bool")


def is_float(dtype: str) -> bool:
    return "float" in dtype


class Tensor:
    """A tensor in a register, or one whose elements are `known`.

    Known elements are a constant, or an object array of ints and Scalars: shape arithmetic.
    """

    def __init__(self, dtype: str, shape: Shape, source: Register | Array) -> None:
        if shape is not None and len(shape) > MAX_RANK:
            raise Unsupported(f"it needs a tensor of rank {len(shape)}; the limit is {MAX_RANK}")
        self.dtype = dtype
        self.shape = shape
        self.source = source
        self.declared_rank: int | None = None  # the model's word, which is checked if relied on
        self._stored: Constant | None = None

    @property
    def known(self) -> Array | None:
        return None if isinstance(self.source, Register) else self.source

    @property
    def constant(self) -> Array | None:
        known = self.known
        return None if known is None or known.dtype == object else known

    def operand(self) -> Operand:
        if isinstance(self.source, Register):
            return self.source
        if self.constant is not None:
            self._stored = self._stored or Constant(self.source)
            return self._stored
        items = scalars.list_operand(list(self.source.flat))
        vector = code().compute("TensorFromSlice", self.dtype, items)
        if self.source.ndim == 1:
            return vector
        return code().compute("TensorReshape", vector, self.source.shape)

    @property
    def rank(self) -> int:
        if self.shape is not None:
            return len(self.shape)
        if self.declared_rank is None:
            raise Unsupported("the rank of an input is not known at import; declare its shape")
        return self.with_rank(self.declared_rank).rank

    def with_rank(self, rank: int) -> Tensor:
        """The same tensor, which has to be of this rank."""
        if self.shape is not None and len(self.shape) == rank:
            return self
        scalars.require(scalars.equal(self.ndim(), rank), f"an input must have rank {rank}")
        return Tensor(self.dtype, (None,) * rank, code().load(self.operand()))

    def ndim(self) -> Int:
        if self.shape is None:
            return Scalar(code().compute("TensorRank", self.operand()))
        return len(self.shape)

    def axis(self, axis: int) -> int:
        """The axis, counted from the front."""
        rank = self.rank
        if not -rank <= axis < rank:
            raise ValueError(f"axis {axis} is out of range for rank {rank}")
        return axis % rank

    def dim(self, axis: Int) -> Int:
        if self.shape and isinstance(axis, int) and -len(self.shape) <= axis < len(self.shape):
            size = self.shape[axis]
            if size is not None:
                return size
        return Scalar(code().compute("TensorDim", self.operand(), scalars.operand(axis)))

    def dims(self) -> list[Int]:
        return [self.dim(axis) for axis in range(self.rank)]

    def sizes(self) -> Ints:
        """As dims, but the rank need not be known."""
        return code().compute("TensorShape", self.operand()) if self.shape is None else self.dims()

    def static_size(self) -> int | None:
        if self.shape is None or None in self.shape:
            return None
        return int(np.prod([size or 0 for size in self.shape], dtype=object))

    def size(self) -> Int:
        size = self.static_size()
        return Scalar(code().compute("TensorSize", self.operand())) if size is None else size

    def ints(self, count: int | None = None) -> list[Int]:
        """The elements, whose count must be known or given."""
        size = self.static_size()
        if count is not None:
            scalars.require(scalars.equal(self.size(), count), f"expected {count} integers")
        elif size is None:
            raise Unsupported("the length of a list of integers is not known at import")
        if self.known is not None and count in (None, size):
            return [item if isinstance(item, Scalar) else int(item) for item in self.known.flat]
        items = code().compute("TensorToList", self.operand(), result=list_of(INT))
        places = range(count or size or 0)
        return [Scalar(code().compute("GetE", items, i, result=INT)) for i in places]

    def int_list(self) -> Ints:
        """As ints, but the count need not be known."""
        if self.static_size() is None:
            return code().compute("TensorToList", self.operand(), result=list_of(INT))
        return self.ints()

    def index(self) -> Int:
        return self.ints(1)[0]

    def floats(self, count: int) -> list[Number]:
        scalars.require(scalars.equal(self.size(), count), f"expected {count} numbers")
        if self.constant is not None and self.constant.size == count:
            return [float(item) for item in self.constant.flat]
        items = code().compute("TensorToList", self.operand(), result=list_of(FLOAT))
        return [Scalar(code().compute("GetE", items, i, result=FLOAT)) for i in range(count)]


def constant(value: Any, dtype: str | None = None) -> Tensor:
    array = np.asarray(value) if dtype is None else np.asarray(value).astype(dtype)
    return Tensor(array.dtype.name, array.shape, array)


def from_known(elements: Any, dtype: str) -> Tensor:
    """A tensor of these elements, of which any may be a Scalar."""
    array = np.asarray(elements)
    if array.dtype == object and any(isinstance(item, Scalar) for item in array.flat):
        return Tensor(dtype, array.shape, array)
    return constant(array, dtype)


def as_objects(array: Array) -> Array:
    return array if array.dtype == object else array.astype(np.int64).astype(object)


def from_ints(values: Ints) -> Tensor:
    if isinstance(values, Register):
        return emit("TensorFromSlice", "int64", (None,), "int64", values)
    return from_known(np.array(values, dtype=object), "int64")


def emit(name: str, dtype: str, shape: Shape, *operands: Tensor | Scalar | Operand) -> Tensor:
    """Adds a tensor instruction whose result has this type and shape."""
    lowered = [
        o.operand() if isinstance(o, Tensor) else o.register if isinstance(o, Scalar) else o
        for o in operands
    ]
    return Tensor(dtype, shape, code().compute(name, *lowered))


def shape_of(sizes: Sequence[Int]) -> tuple[int | None, ...]:
    return tuple(size if isinstance(size, int) and size >= 0 else None for size in sizes)


def fold(dtype: str, function: Callable[..., Any], *tensors: Tensor) -> Tensor | None:
    """`function` of the tensors' elements, if they are known and few, and it accepts them."""
    arrays = [t.known for t in tensors if t.known is not None and t.known.size <= FOLD_LIMIT]
    if len(arrays) < len(tensors):
        return None
    try:
        with np.errstate(all="ignore"):
            result = np.asarray(function(*arrays))
    except (ValueError, IndexError, OverflowError):
        return None  # The instruction reports it, should it ever run.
    limit = SCALAR_LIMIT if result.dtype == object else FOLD_LIMIT
    return from_known(result, dtype) if result.size <= limit else None


def common_shape(a: Shape, b: Shape) -> Shape:
    if a is None or b is None or len(a) != len(b):
        return None
    return tuple(x if x == y else None for x, y in zip(a, b, strict=True))

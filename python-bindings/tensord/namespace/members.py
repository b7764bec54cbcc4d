"""The operators, methods and attributes of arrays, for Arrays and in compiled functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from tensord import _dtypes
from tensord.errors import InvalidArgument
from tensord.namespace import (
    creation,
    datatypes,
    indexing,
    manipulation,
    operands,
    products,
    searching,
    statistics,
)
from tensord.namespace import elementwise as e
from tensord.namespace.dispatch import ArrayLike, operation
from tensord.namespace.promotion import kind
from tensord.symbolic.scalars import Int, Scalar, code
from tensord.symbolic.values import Tensor

_Binary: TypeAlias = Callable[[Any, Any], Any]
_OPERANDS = (Tensor, Scalar, int, float, complex, np.ndarray, np.generic, list, tuple, range)
_KIND_ORDER = "buifc"

# The ufuncs through which NumPy's own operators reach an Array.
UFUNCS: dict[np.ufunc, _Binary] = {}


def _operator(function: _Binary, swap: bool = False) -> _Binary:
    def method(self: ArrayLike, other: ArrayLike, /) -> ArrayLike:
        if not isinstance(other, (Members, *_OPERANDS)):
            return NotImplemented
        return function(other, self) if swap else function(self, other)

    return method


def _comparison(function: _Binary, ufunc: np.ufunc) -> _Binary:
    UFUNCS[ufunc] = function
    return _operator(function)


@operation
def _update(function: _Binary, x: ArrayLike, other: ArrayLike) -> None:
    result = function(x, other)
    if _KIND_ORDER.index(kind(result.dtype)) > _KIND_ORDER.index(kind(x.dtype)):
        raise InvalidArgument(f"the {result.dtype} result cannot be stored in place in {x.dtype}")
    operands.check_stretches(result.shape, x.shape)
    indexing.assign(x, result)


def _arithmetic(function: _Binary, ufunc: np.ufunc) -> tuple[_Binary, _Binary, _Binary]:
    """An operator, its reflection, and its form in place."""

    def in_place(x: ArrayLike, other: ArrayLike) -> ArrayLike:
        if isinstance(x, Tensor) and x.shape == ():  # It stands for NumPy's immutable scalar.
            return function(x, other)
        _update(function, x, other)
        return x

    return _comparison(function, ufunc), _operator(function, swap=True), _operator(in_place)


def _packed(values: tuple[Any, ...]) -> Any:
    return values[0] if len(values) == 1 else values


class Members:
    """Nothing here looks into `self`, which may as well be a symbolic Tensor."""

    __add__, __radd__, __iadd__ = _arithmetic(e.add, np.add)
    __sub__, __rsub__, __isub__ = _arithmetic(e.subtract, np.subtract)
    __mul__, __rmul__, __imul__ = _arithmetic(e.multiply, np.multiply)
    __truediv__, __rtruediv__, __itruediv__ = _arithmetic(e.divide, np.divide)
    __floordiv__, __rfloordiv__, __ifloordiv__ = _arithmetic(e.floor_divide, np.floor_divide)
    __mod__, __rmod__, __imod__ = _arithmetic(e.remainder, np.remainder)
    __pow__, __rpow__, __ipow__ = _arithmetic(e.pow, np.power)
    __matmul__, __rmatmul__, __imatmul__ = _arithmetic(products.matmul, np.matmul)
    __and__, __rand__, __iand__ = _arithmetic(e.bitwise_and, np.bitwise_and)
    __or__, __ror__, __ior__ = _arithmetic(e.bitwise_or, np.bitwise_or)
    __xor__, __rxor__, __ixor__ = _arithmetic(e.bitwise_xor, np.bitwise_xor)
    __lshift__, __rlshift__, __ilshift__ = _arithmetic(e.bitwise_left_shift, np.left_shift)
    __rshift__, __rrshift__, __irshift__ = _arithmetic(e.bitwise_right_shift, np.right_shift)
    __eq__, __ne__ = _comparison(e.equal, np.equal), _comparison(e.not_equal, np.not_equal)
    __lt__, __le__ = _comparison(e.less, np.less), _comparison(e.less_equal, np.less_equal)
    __gt__ = _comparison(e.greater, np.greater)
    __ge__ = _comparison(e.greater_equal, np.greater_equal)
    __neg__, __pos__, __abs__, __invert__ = e.negative, e.positive, e.abs, e.bitwise_invert
    __getitem__, __setitem__ = indexing.get_item, indexing.set_item

    T, mT = property(manipulation.transpose), property(manipulation.matrix_transpose)
    real, imag = property(e.real), property(e.imag)

    sum, prod, mean = statistics.sum, statistics.prod, statistics.mean
    max, min, std, var = statistics.max, statistics.min, statistics.std, statistics.var
    argmax, argmin, all, any = statistics.argmax, statistics.argmin, statistics.all, statistics.any
    cumsum, cumprod = statistics.cumsum, statistics.cumprod
    astype, copy = datatypes.astype, creation.copy
    clip, round, conj = e.clip, e.round, e.conj
    ravel, squeeze = manipulation.ravel, manipulation.squeeze
    swapaxes, repeat = manipulation.swapaxes, manipulation.repeat
    dot, diagonal, trace = products.dot, products.diagonal, products.trace
    take, argsort, nonzero = indexing.take, searching.argsort, searching.nonzero

    def reshape(self, *shape: Any, copy: bool | None = None) -> ArrayLike:
        return manipulation.reshape(self, _packed(shape), copy=copy)

    def transpose(self, *axes: Any) -> ArrayLike:
        return manipulation.transpose(self, _packed(axes) if axes else None)

    def flatten(self) -> ArrayLike:
        return creation.copy(manipulation.ravel(self))

    def fill(self, value: ArrayLike) -> None:
        indexing.set_item(self, ..., value)

    def sort(self, axis: int = -1) -> None:
        indexing.set_item(self, ..., searching.sort(self, axis))

    def __divmod__(self, other: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
        return e.floor_divide(self, other), e.remainder(self, other)


def _length(x: Tensor) -> Int:
    if x.shape == ():
        raise InvalidArgument("an array without axes has no length")
    return x.dim(0)


def _int(x: Tensor) -> Scalar:
    if kind(x.dtype) != "f":
        return operands.item(x, "int64")
    return Scalar(code().compute("CvtFI", operands.item(x).register))  # which traps on NaN


# What an Array answers with Python's values, and a Tensor with scalars.
_ATTRIBUTES: dict[str, Callable[[Tensor], object]] = {
    "shape": lambda x: x.sizes() if x.shape is None else tuple(x.dims()),
    "ndim": Tensor.ndim,
    "size": Tensor.size,
    "dtype": lambda x: _dtypes.from_name(x.dtype),
    "device": lambda x: None,
}
_CONVERSIONS: dict[str, Callable[[Tensor], object]] = {
    "item": operands.item,
    "__bool__": lambda x: operands.item(x, "bool"),
    "__int__": _int,
    "__float__": lambda x: operands.item(x, "float64"),
    "__index__": operands.integer,
    "__len__": _length,
}


def member(x: Tensor, name: str) -> Any:
    """`getattr` for a symbolic tensor, as the author of a compiled function sees it."""
    if name in _ATTRIBUTES:
        return _ATTRIBUTES[name](x)
    if name in _CONVERSIONS:
        return lambda: _CONVERSIONS[name](x)
    found = vars(Members).get(name)
    if not hasattr(found, "__get__") or name in ("__dict__", "__weakref__"):
        raise AttributeError(f"a tensor has no attribute {name!r}")
    return vars(Members)[name].__get__(x)

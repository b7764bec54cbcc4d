"""Functions of element types, and what the namespace says about itself."""

from __future__ import annotations

import importlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from tensord import _dtypes
from tensord.errors import InvalidArgument
from tensord.namespace import promotion
from tensord.namespace.creation import asarray
from tensord.namespace.dispatch import ArrayLike, emitting, operation, package
from tensord.namespace.operands import fresh, is_number, tensor, type_of
from tensord.symbolic.values import MAX_RANK

__all__ = [
    "__array_namespace_info__", "astype", "can_cast", "finfo", "iinfo", "isdtype", "result_type",
]  # fmt: skip

_KINDS = {
    "bool": "b",
    "signed integer": "i",
    "unsigned integer": "u",
    "integral": "iu",
    "real floating": "f",
    "complex floating": "c",
    "numeric": "iufc",
}


class FloatInfo(NamedTuple):
    bits: int
    eps: float
    max: float
    min: float
    smallest_normal: float
    dtype: np.dtype[Any]


class IntegerInfo(NamedTuple):
    bits: int
    max: int
    min: int
    dtype: np.dtype[Any]


def _name(value: Any) -> str:
    """The element type of an array, or the one that is given."""
    return promotion.name_of(value if isinstance(value, type) else getattr(value, "dtype", value))


@operation
def _converted(x: ArrayLike, dtype: str, *, device: object) -> ArrayLike:
    return fresh(tensor(tensor(x), dtype))


def astype(
    x: ArrayLike, dtype: DTypeLike, /, *, copy: bool = True, device: object = None
) -> ArrayLike:
    """The elements in another type. With copy=False, an array that has it is returned itself."""
    name = promotion.name_of(dtype)
    if not copy and (emitting() or isinstance(x, package.Array)) and _name(x) == name:
        return asarray(x, device=device)
    return _converted(x, name, device=device)


def result_type(*arrays_and_dtypes: Any) -> np.dtype[Any]:
    """The type in which these arrays, types and numbers meet."""
    if not arrays_and_dtypes:
        raise InvalidArgument("result_type needs an array or an element type")
    numbers = [type_of(value) for value in arrays_and_dtypes if is_number(value)]
    others = [_name(value) for value in arrays_and_dtypes if not is_number(value)]
    return _dtypes.from_name(promotion.promote_all(others, numbers))


def can_cast(from_: Any, to: DTypeLike, /) -> bool:
    """Whether promotion leads from the one type to the other."""
    return promotion.promote(_name(from_), _name(to)) == _name(to)


def isdtype(dtype: DTypeLike, kind: Any) -> bool:
    """Whether a type is the one given, of a kind such as "integral", or any of a tuple of those."""
    if isinstance(kind, tuple):
        return any(isdtype(dtype, one) for one in kind)
    if not isinstance(kind, str):
        return _name(dtype) == _name(kind)
    if kind not in _KINDS:
        raise InvalidArgument(f"there is no kind {kind!r}; the kinds are {', '.join(_KINDS)}")
    return promotion.kind(_name(dtype)) in _KINDS[kind]


def finfo(type: Any, /) -> FloatInfo:
    """The limits of a float type, or of each part of a complex one."""
    name = promotion.real_type(_name(type))
    if promotion.kind(name) != "f":
        raise promotion.refuse("finfo", name)
    dtype = _dtypes.from_name(name)
    info = (importlib.import_module("ml_dtypes") if name == "bfloat16" else np).finfo(dtype)
    eps, largest, normal = float(info.eps), float(info.max), float(info.smallest_normal)
    return FloatInfo(info.bits, eps, largest, -largest, normal, dtype)


def iinfo(type: Any, /) -> IntegerInfo:
    """The limits of an integer type."""
    name = _name(type)
    if promotion.kind(name) not in "iu":
        raise promotion.refuse("iinfo", name)
    info = np.iinfo(name)
    return IntegerInfo(info.bits, info.max, info.min, _dtypes.from_name(name))


class Info:
    """Every device takes every type, as the cpu runs what another declines."""

    def capabilities(self) -> dict[str, Any]:
        return {"boolean indexing": True, "data-dependent shapes": True, "max dimensions": MAX_RANK}

    def default_device(self) -> str:
        return "cpu"

    def devices(self) -> list[str]:
        return [device.id for device in package.current_client().devices()]

    def default_dtypes(self, *, device: object = None) -> dict[str, np.dtype[Any]]:
        return {
            "real floating": np.dtype("float64"),
            "complex floating": np.dtype("complex128"),
            "integral": np.dtype("int64"),
            "indexing": np.dtype("int64"),
        }

    def dtypes(self, *, device: object = None, kind: Any = None) -> dict[str, np.dtype[Any]]:
        """The standard's types, among which the 16-bit floats are not."""
        names = [name for name in _dtypes.NAMES if not name.endswith("float16")]
        return {name: np.dtype(name) for name in names if kind is None or isdtype(name, kind)}


def __array_namespace_info__() -> Info:
    return Info()

"""The element types of results. The server has the same rules, and the tests compare the two."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from tensord import _dtypes
from tensord.errors import InvalidArgument

COMPARISONS = ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal")

# The kinds of type in which each elementwise operation computes.
_COMPUTES_IN = {
    name: kinds
    for kinds, names in {
        "buifc": "abs add multiply equal not_equal round real imag conj isnan isinf isfinite",
        "buif": "maximum minimum less less_equal greater greater_equal floor ceil trunc",
        "uifc": "negative sign square subtract pow",
        "uif": "floor_divide remainder fmod",
        "bui": "invert bitwise_and bitwise_or bitwise_xor",
        "ui": "left_shift right_shift",
        "f": "erf signbit atan2 hypot copysign",
    }.items()
    for name in names.split()
}
_GIVES_BOOL = {*COMPARISONS, "isnan", "isinf", "isfinite", "signbit"}
_LEVELS = {"b": 0, "u": 1, "i": 1, "f": 2, "c": 3}


def name_of(dtype: Any) -> str:
    """The name of anything that NumPy takes for an element type."""
    try:
        known = _dtypes.from_name(dtype) if isinstance(dtype, str) else np.dtype(dtype)
    except TypeError:
        raise InvalidArgument(f"{dtype!r} is not an element type") from None
    return _dtypes.NAMES[_dtypes.number_of(known)]


def kind(dtype: str) -> str:
    """NumPy's letter: b, u, i, f or c."""
    return "f" if dtype == "bfloat16" else dtype[0]


def real_type(dtype: str) -> str:
    return {"complex64": "float32", "complex128": "float64"}.get(dtype, dtype)


def sum_type(dtype: str) -> str:
    return {"b": "int64", "i": "int64", "u": "uint64"}.get(kind(dtype), dtype)


@functools.cache
def promote(a: str, b: str) -> str:
    if a == b:
        return a
    if "bfloat16" in (a, b):  # It holds the same integer types as float16, but not float16.
        other = b if a == "bfloat16" else a
        wide = "float32" if other == "float16" else promote("float16", other)
        return "bfloat16" if wide == "float16" else wide
    return str(np.promote_types(a, b).name)


def promote_all(tensors: Iterable[str], numbers: Iterable[str] = ()) -> str:
    """Python's numbers, named by their widest types, count only if they are of a higher kind."""
    # The highest kinds go first, or int8 and uint8 would make float16 wider than either does.
    ordered = sorted(tensors, key=lambda dtype: -_LEVELS[kind(dtype)])
    result = functools.reduce(promote, ordered, "bool")
    for number in numbers:
        if kind(number) == "c" and kind(result) == "f":
            result = promote(result, "complex64")
        elif _LEVELS[kind(number)] > _LEVELS[kind(result)]:
            result = number
    return result


def refuse(name: str, dtype: str) -> InvalidArgument:
    return InvalidArgument(f"{name} is not defined for {dtype}")


@functools.cache
def elementwise_types(name: str, dtype: str) -> tuple[str, str]:
    """For operands that meet in `dtype`: the type that the operation computes in, and gives."""
    kinds = _COMPUTES_IN.get(name, "fc")
    if kind(dtype) in "bui" and "i" not in kinds:
        dtype = "float64" if name == "divide" else promote(dtype, "float16")
    elif dtype == "bool" and "b" not in kinds and name not in ("negative", "subtract", "sign"):
        dtype = "int8"
    if kind(dtype) not in kinds:
        raise refuse(name, dtype)
    if name in _GIVES_BOOL:
        return dtype, "bool"
    return dtype, real_type(dtype) if name in ("abs", "real", "imag") else dtype

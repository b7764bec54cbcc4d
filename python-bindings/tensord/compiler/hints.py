"""Reads annotations as kinds. One that means nothing here is ignored, as Python ignores it."""

from __future__ import annotations

import typing
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import numpy as np

from tensord import _dtypes
from tensord._array import Array
from tensord.compiler.kinds import PLAIN, Kind, ListOf, Shared, TupleKind
from tensord.errors import InvalidArgument


@dataclass(frozen=True)
class Tensor:
    """Annotates a tensor: `td.Tensor`, `td.Tensor[td.float32]` or `td.Tensor[td.float32, rank]`."""

    dtype: str | None = None
    rank: int | None = None

    def __class_getitem__(cls, details: Any) -> Tensor:
        dtype, rank = details if isinstance(details, tuple) else (details, None)
        if rank is not None and (not isinstance(rank, int) or not 0 <= rank <= 8):
            raise InvalidArgument(f"a tensor's rank is 0 to 8, not {rank!r}")
        return cls(_dtypes.NAMES[_dtypes.number_of(np.dtype(dtype))], rank)


def read(annotation: object, function: FunctionType) -> Kind | None:
    """A plain kind, a Tensor, or a ListOf, TupleKind or Shared of those."""
    if isinstance(annotation, typing.ForwardRef):
        annotation = annotation.__forward_arg__
    if isinstance(annotation, str):
        try:
            return read(eval(annotation, function.__globals__, _closure(function)), function)
        except Exception:
            return None
    if isinstance(annotation, Tensor) or any(annotation is kind for kind in PLAIN):
        return annotation
    origin, details = typing.get_origin(annotation) or annotation, typing.get_args(annotation)
    if origin is typing.Annotated:
        return read(details[0], function)
    if origin is Array or origin is Tensor or origin is np.ndarray:
        return Tensor(_element_type(details[1]) if len(details) == 2 else None)
    if getattr(origin, "__name__", None) == "NDArray":
        return Tensor(_element_type(details[0]) if details else None)
    if origin is list or origin is Sequence:
        return ListOf(read(details[0], function) if details else None)
    if (origin is dict and len(details) == 2) or (origin is set and len(details) == 1):
        return Shared(origin, tuple(ListOf(read(detail, function)) for detail in details))
    if origin is tuple and details and ... not in details:
        return TupleKind(tuple(read(detail, function) for detail in details))
    return None


def _element_type(detail: object) -> str | None:
    name = getattr((typing.get_args(detail) or [detail])[0], "__name__", None)
    return name if name in _dtypes.NAMES else None


def _closure(function: FunctionType) -> dict[str, object]:
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            values[name] = cell.cell_contents
    return values


def of(function: FunctionType, name: str) -> Kind | None:
    """That of a parameter, or of "return"."""
    return read(function.__annotations__.get(name), function)

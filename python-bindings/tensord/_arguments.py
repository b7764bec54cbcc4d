"""Turns what a caller passes into the values that the extension sends.

The parameter's type decides between readings: a NumPy scalar or a list may be meant as a tensor
or as itself. What does not fit is sent as it is, and the server names the mismatch.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
import re
from collections import deque
from collections.abc import Iterator, Mapping, Sequence, Set
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tensord import _dtypes
from tensord._array import Array
from tensord.errors import InvalidArgument

if TYPE_CHECKING:
    from tensord._client import Client
    from tensord._native import Value

_MAX_NESTING = 64
_KIND_ORDER = {"b": 0, "i": 1, "u": 1, "f": 2, "V": 2, "c": 3}  # bfloat16 has kind V.


class Type(NamedTuple):
    kind: str
    items: tuple[Type, ...] = ()
    dtype: str | None = None


UNKNOWN = Type("")


class _Tensor(NamedTuple):
    dtype: int
    elements: NDArray[Any]


class _Handle(int):
    pass


@functools.lru_cache(maxsize=256)
def parse_type(text: str, dtype: str | None) -> Type:
    """Reads a type as assembly spells it."""

    def read(words: Iterator[str]) -> Iterator[Type]:
        for word in words:
            if word == ">":
                return
            yield Type(word[:-1], tuple(read(words))) if word.endswith("<") else Type(word)

    return next(read(iter(re.findall(r"\w+<?|(?<!-)>", text))), UNKNOWN)._replace(dtype=dtype)


def to_numpy(value: object, dtype: Any = None) -> NDArray[Any]:
    try:
        return np.asarray(value, dtype)
    except (TypeError, ValueError, OverflowError) as error:
        raise InvalidArgument(
            f"cannot make a tensor of a {type(value).__name__}: {error}"
        ) from None


def lower_tensor(array: NDArray[Any]) -> Value:
    number = _dtypes.number_of(array.dtype)
    return _Tensor(number, np.asarray(array, _dtypes.from_name(_dtypes.NAMES[number]), order="C"))


def lower_array(array: Array, client: Client) -> Value:
    return _Handle(array._handle_for(client))


def _read_untyped(value: object, declared: str | None) -> NDArray[Any]:
    """Python's numbers have no width, so they take the declared type if it is of their kind."""
    array = to_numpy(value)
    if declared is None:
        return array
    dtype = _dtypes.from_name(declared)
    fits = array.size == 0 or _KIND_ORDER.get(array.dtype.kind, 4) <= _KIND_ORDER[dtype.kind]
    return to_numpy(value, dtype) if fits else array


def read_tensor(value: object, declared: str | None) -> NDArray[Any]:
    plain = isinstance(value, int | float | complex | list | tuple | range)
    return _read_untyped(value, declared) if plain else to_numpy(value)


def _lower_sequence(items: Sequence[object], wanted: Type, client: Client, depth: int) -> Value:
    if depth == _MAX_NESTING:
        raise InvalidArgument(f"lists and tuples nest at most {_MAX_NESTING} deep")
    repeats = wanted.kind in ("list", "deque", "set", "map")
    types = wanted.items * (len(items) // len(wanted.items)) if repeats else wanted.items
    if len(types) != len(items):
        types = (UNKNOWN,) * len(items)
    lowered = [lower(*pair, client, depth + 1) for pair in zip(items, types, strict=True)]
    return tuple(lowered) if isinstance(items, tuple) else lowered


def lower(value: object, wanted: Type, client: Client, depth: int = 0) -> Value:
    if wanted.kind == "optional":
        wanted = wanted.items[0]
    if isinstance(value, np.ndarray | np.generic):
        if wanted.kind in ("tensor", "") or (value.ndim > 0 and wanted.kind != "list"):
            return lower_tensor(np.asarray(value))
        of_tensors = value.ndim > 0 and wanted.items[0].kind == "tensor"
        value = list(np.asarray(value)) if of_tensors else value.tolist()
    if isinstance(value, Array):
        return lower_array(value, client)
    if value is None or isinstance(value, str):
        return value
    if wanted.kind == "tensor":
        return lower_tensor(read_tensor(value, wanted.dtype))
    if isinstance(value, bool | float):
        return value
    if isinstance(value, int):
        if not -(2**63) <= value < 2**63:
            raise InvalidArgument("an int must fit in 64 bits")
        return operator.index(value)
    if isinstance(value, list | tuple | range | deque):
        return _lower_sequence(value, wanted, client, depth)
    if isinstance(value, Set):
        return {"set": _lower_sequence(tuple(value), wanted, client, depth)}
    if isinstance(value, Mapping):
        entries = tuple(part for entry in value.items() for part in entry)
        return {"map": _lower_sequence(entries, wanted, client, depth)}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
        return _lower_sequence(fields, wanted, client, depth)
    raise InvalidArgument(f"a {type(value).__name__} cannot be sent to the server")

"""The client's side of a compiled call: the kinds of its values, sending them, and results."""

from __future__ import annotations

import collections
import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from tensord import _arguments, _dtypes
from tensord._array import Array
from tensord._client import Client
from tensord.compiler import hints
from tensord.compiler.kinds import (
    NONE,
    NUMBERS,
    PLAIN,
    Conflict,
    Family,
    Kind,
    ListKind,
    ListOf,
    MaybeKind,
    Shared,
    Static,
    TensorKind,
    TupleKind,
    holds_tensor,
    join,
    parts,
    spell,
)
from tensord.errors import InvalidArgument, ShapeError
from tensord.namespace.gradients import differentiating

Encoder: TypeAlias = Callable[[Any, Client], Any]

_NUMPY_SCALARS = {"b": bool, "i": int, "u": int, "f": float}
_TENSORS = (np.ndarray, Array)
COLLECTIONS = (
    dict,
    set,
    frozenset,
    collections.deque,
    collections.defaultdict,
    collections.Counter,
)
_MAX_NESTING = 24
# A longer tuple goes as a list, as each field of a tuple takes a register.
_LONGEST_TUPLE = 64


@functools.lru_cache(maxsize=256)
def _tensor_kind(dtype: np.dtype[Any], rank: int, resident: bool = False) -> TensorKind:
    return TensorKind(_dtypes.NAMES[_dtypes.number_of(dtype)], rank, resident=resident)


def plain_kind(value: object) -> type | None:
    """For a number or a str, also one of NumPy's or of a subclass."""
    if isinstance(value, np.generic) and value.dtype.kind in _NUMPY_SCALARS:
        return _NUMPY_SCALARS[value.dtype.kind]
    return next((kind for kind in PLAIN if isinstance(value, kind)), None)


def describe(value: object, depth: int = 0) -> Kind:
    """The value's kind, with ListOf for lists. A list of mixed types goes as a tuple."""
    if type(value) in PLAIN:
        return type(value)
    if isinstance(value, _TENSORS):
        return _tensor_kind(value.dtype, value.ndim, isinstance(value, Array))
    if type(value) in COLLECTIONS and depth < _MAX_NESTING:
        return describe_collection(value, depth) or Static(value)
    if not isinstance(value, list | tuple | range):
        if isinstance(value, complex | np.complexfloating):
            return _tensor_kind(np.asarray(value).dtype, 0)
        return plain_kind(value) or Static(value)
    if depth == _MAX_NESTING:
        raise InvalidArgument(f"lists and tuples nest at most {_MAX_NESTING} deep")
    if not isinstance(value, tuple) or len(value) > _LONGEST_TUPLE:
        kinds: set[Kind] = set(map(type, value))
        if not kinds <= PLAIN.keys():
            kinds = {describe(item, depth + 1) for item in value}
        item = functools.reduce(join, kinds) if kinds else None
        if not isinstance(item, Conflict) and (len(kinds) == 1 or not holds_tensor(item)):
            return ListOf(item)
    cls = type(value) if hasattr(value, "_fields") else tuple
    return TupleKind(tuple(describe(item, depth + 1) for item in value), cls)


def describe_collection(value: Any, depth: int = 0, mixed: bool = False) -> Shared | None:
    """None if it holds tensors, objects or, unless `mixed`, both ints and floats."""
    slots = []
    for column in (value, value.values()) if isinstance(value, dict) else (value,):
        slots.append(slot := describe(list(column), depth + 1))
        if not isinstance(slot, ListOf) or not _is_data(slot):
            return None
        if not mixed and slot.item in NUMBERS and len(set(map(type, column))) > 1:
            return None
    detail = getattr(value, "default_factory", getattr(value, "maxlen", None))
    return Shared(type(value), tuple(slots), Static(detail))


def _is_data(kind: Kind) -> bool:
    return kind == NONE or (
        not isinstance(kind, TensorKind | Static) and all(map(_is_data, parts(kind)))
    )


def can_change(kind: Kind) -> bool:
    mutable = isinstance(kind, ListKind | Shared) and getattr(kind, "cls", list) is not frozenset
    return mutable or (
        isinstance(kind, TupleKind | MaybeKind) and any(map(can_change, parts(kind)))
    )


def holds_numpy(described: Kind) -> bool:
    if isinstance(described, TensorKind):
        return not described.resident
    return any(map(holds_numpy, parts(described)))


def conform(value: Any, kind: Kind, declared: Kind | None) -> Kind:
    """The kind that an argument has once its annotation is heeded."""
    if declared is None or kind == NONE:
        return kind
    if isinstance(declared, hints.Tensor):
        if not isinstance(kind, TensorKind):
            array = _arguments.to_numpy(value)
            fits = declared.dtype and (array.dtype.kind != "f" or "int" not in declared.dtype)
            kind = _tensor_kind(array.dtype, array.ndim)
            kind = TensorKind(declared.dtype, kind.rank) if declared.dtype and fits else kind
        if declared.dtype not in (None, kind.dtype):
            raise ShapeError(f"it must hold {declared.dtype}, not {kind.dtype}")
        if declared.rank not in (None, kind.rank):
            raise ShapeError(f"it must have rank {declared.rank}, not {kind.rank}")
        return kind
    if declared in PLAIN:
        if isinstance(kind, TensorKind) and kind.rank == 0:
            kind = _NUMPY_SCALARS.get(_dtypes.from_name(kind.dtype).kind, kind)
        if join(kind, declared) is not declared:
            raise InvalidArgument(f"it must be {spell(declared)}, not {spell(kind)}")
        return declared
    if isinstance(declared, ListOf) and isinstance(kind, TupleKind):
        kind = describe(list(value))
    wider = join(kind, declared) if _is_plain(declared) and not holds_tensor(kind) else kind
    return kind if isinstance(wider, Conflict) else wider


def _is_plain(kind: Kind) -> bool:
    return (
        all(map(_is_plain, parts(kind))) if isinstance(kind, ListOf | TupleKind) else kind in PLAIN
    )


def _encode_int(value: Any, client: Client) -> int:
    if not -(2**63) <= (number := int(value)) < 2**63:
        raise InvalidArgument("an int must fit in 64 bits")
    return number


def _encode_float(value: Any, client: Client) -> float:
    if isinstance(value, Array) and differentiating.get():
        raise InvalidArgument("making a float of an array has no derivative; drop the annotation")
    return float(value)


def _encode_ints(items: Any, client: Client) -> list[int]:
    if items:
        _encode_int(min(items), client)
        _encode_int(max(items), client)
    return list(map(int, items))


def _filler(kind: Kind) -> Any:
    """What stands in for the item of an absent Maybe."""
    if isinstance(kind, TupleKind):
        return tuple(map(_filler, kind.items))
    return (
        ""
        if kind is str
        else []
        if isinstance(kind, ListKind)
        else {}
        if isinstance(kind, Shared)
        else 0
    )


def encoder(kind: Kind) -> Encoder:
    """Turns a value of this kind, or of a narrower one, into what the extension sends."""
    if kind is int:
        return _encode_int
    if kind is float:
        return _encode_float
    if kind in PLAIN:
        convert = str.__str__ if kind is str else kind
        return lambda value, client: convert(value)
    if isinstance(kind, TensorKind):
        dtype = _dtypes.from_name(kind.dtype)
        return lambda value, client: (
            _arguments.lower_array(value, client)
            if isinstance(value, Array)
            else _arguments.lower_tensor(_arguments.to_numpy(value, dtype))
        )
    if isinstance(kind, ListKind):
        item = kind.item or int
        if item in NUMBERS:
            return _encode_ints if item is int else lambda items, client: list(map(item, items))
        if item is str:
            return lambda items, client: list(map(str.__str__, items))
        encode = encoder(item)
        return lambda items, client: [encode(each, client) for each in items]
    if isinstance(kind, Shared):
        keys, *values = map(encoder, kind.slots)
        return lambda value, client: (
            keys(value, client),
            *(encode(value.values(), client) for encode in values),
        )
    if isinstance(kind, TupleKind) and kind.items:
        fields = [encoder(item) for item in kind.items]
        return lambda items, client: tuple(
            field(each, client) for field, each in zip(fields, items, strict=True)
        )
    if isinstance(kind, MaybeKind):
        encode, filler = encoder(kind.item), _filler(kind.item)
        return lambda value, client: (
            value is not None,
            encode(filler if value is None else value, client),
        )
    return lambda value, client: None


def _collection(kind: Shared, columns: list[Any]) -> Any:
    detail = kind.detail.value
    if kind.form != "map":
        return kind.cls(columns[0], detail) if kind.form == "deque" else kind.cls(columns[0])
    entries = dict(zip(*columns, strict=True))
    if kind.cls is collections.defaultdict:
        return kind.cls(None if hasattr(detail, "_definition") else detail, entries)
    return entries if kind.cls is dict else kind.cls(entries)


def decoder(kind: Kind, find: Callable[[int], Any] | None = None) -> Callable[[Any], Any] | None:
    """Turns a result into Python's value. None if it is that already.

    An object comes as a number, for which `find` has it.
    """
    if isinstance(kind, Family):
        return find
    if isinstance(kind, Static):
        return None if kind == NONE else lambda _: kind.value
    if kind == TupleKind(()):
        return lambda _: ()
    inner = [decoder(part, find) for part in parts(kind)]
    steps = [step or (lambda value: value) for step in inner]
    if isinstance(kind, MaybeKind):
        return lambda pair: steps[0](pair[1]) if pair[0] else kind.absent.value
    if isinstance(kind, Shared):
        return lambda columns: _collection(kind, list(map(operator.call, steps, columns)))
    if not any(inner) and getattr(kind, "cls", tuple) is tuple:
        return None
    if isinstance(kind, TupleKind):
        return lambda fields: kind.make(map(operator.call, steps, fields))
    return lambda items: list(map(steps[0], items))


def find_array(values: Any) -> Array | None:
    """The first Array among values, which may nest."""
    for value in values:
        if isinstance(value, Array):
            return value
        if isinstance(value, list | tuple) and (found := find_array(value)) is not None:
            return found
    return None


def fetch(value: Any) -> Any:
    """The value with NumPy arrays in the place of Arrays."""
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))(map(fetch, value))
    return np.asarray(value) if isinstance(value, Array) else value


def copy_back(old: Any, new: Any, lists: bool) -> None:
    """Makes an argument what the server's copy has become. `lists` says that those may differ."""
    if isinstance(old, np.ndarray):
        new = np.asarray(new)
        if old.flags.writeable:
            old[...] = new
        elif old.astype(new.dtype).tobytes() != new.tobytes():
            raise InvalidArgument("the call wrote to a NumPy array that is read-only")
    elif isinstance(old, list) and lists and isinstance(new, list):
        old[:] = fetch(new) if find_array(old) is None else new
    elif isinstance(old, dict | set | collections.deque) and lists and type(new) is type(old):
        old.clear()
        (old.extend if isinstance(old, collections.deque) else old.update)(new)
    elif isinstance(old, list | tuple):
        for pair in zip(old, new or (), strict=False):
            copy_back(pair[0], pair[1], lists)

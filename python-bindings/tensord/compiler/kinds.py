"""The compiler's types, called kinds to tell them from the machine's, and how they widen."""

from __future__ import annotations

import enum
import re
import types
from collections import deque
from collections.abc import Callable, Generator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from tensord import _dtypes
from tensord._tasks import Channel, Task
from tensord.bytecode import (
    BOOL,
    FLOAT,
    INT,
    STR,
    TENSOR,
    UNIT,
    Definition,
    Register,
    Type,
    list_of,
    optional_of,
    tuple_of,
)
from tensord.compiler.signals import Refusal, stale

# bool, int, float, str, a subclass of Handle, or an instance of one of the classes below.
Kind: TypeAlias = Any

NUMBERS = (bool, int, float)  # each widens to those after it
PLAIN: dict[Kind, Type] = {bool: BOOL, int: INT, float: FLOAT, str: STR}
_COMPARED_BY_VALUE = (int, str, bytes, range, np.dtype, types.MethodType, types.BuiltinMethodType)
_MAX_NESTING = 24


class Handle:
    """An object that the server knows by a number."""

    _register: Register


class Local:
    """A compile-time object that refers to registers, and so cannot leave its function."""

    noun = "value"

    def escape(self) -> None:
        """It has to outlast its place. Raises Restart if it can be compiled so that it does."""


def same(a: object, b: object) -> bool:
    """Whether one compile-time value can stand for the other."""
    if a is b:
        return True
    if type(a) is not type(b):
        return False
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(same, a, b))
    if isinstance(a, float | complex | np.generic):
        return repr(a) == repr(b)
    return isinstance(a, _COMPARED_BY_VALUE) and a == b


@dataclass(frozen=True, eq=False)
class Static:
    """The kind that has just one value, which therefore needs no register."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and same(self.value, other.value)

    def __hash__(self) -> int:
        return hash(self.value if type(self.value) in (int, str) else type(self.value))


UNSET = object()  # the value of a variable that has none
NONE, UNBOUND = Static(None), Static(UNSET)


@dataclass(frozen=True)
class TensorKind:
    """`loose` marks what was a number on some path, so that `+=` must not work in place.

    `resident` is only for describing the client's values, and marks an Array.
    """

    dtype: str
    rank: int | None
    loose: bool = False
    resident: bool = False


@dataclass(frozen=True)
class TupleKind:
    items: tuple[Kind, ...]
    cls: Any = tuple  # or a named tuple

    def make(self, items: Any) -> Any:
        return getattr(self.cls, "_make", tuple)(items)


@dataclass(frozen=True)
class MaybeKind:
    """A value of kind `item`, or else that of `absent`, which is NONE or UNBOUND."""

    item: Kind
    absent: Static


@dataclass(frozen=True)
class Conflict:
    """A variable whose paths disagree. That is an error only if it is read."""

    kinds: tuple[Kind, ...] = field(compare=False)


@dataclass(frozen=True)
class ListOf:
    """Describes a list of the client's, or an annotation. None is the item of an empty one."""

    item: Kind | None


class ListKind:
    """The kind of the lists made at one place, and of all that they may be mixed up with.

    Lists are shared, so they cannot be converted where paths meet. Their kinds are united instead,
    and the item widens to take whatever is stored anywhere. One also stands for each other place
    that is shared: a dict's keys, a field, what a generator yields.
    """

    def __init__(self, role: str = "a list's items") -> None:
        self._role = role
        self._item: Kind | None = None
        self._parent: ListKind | None = None
        self._relied_on = False

    def _root(self) -> ListKind:
        return self if self._parent is None else self._parent._root()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ListKind) and self._root() is other._root()

    def __hash__(self) -> int:
        return 0

    @property
    def item(self) -> Kind | None:
        """None while nothing is known to be stored."""
        root = self._root()
        root._relied_on = True
        return root._item

    def admit(self, kind: Kind | None) -> None:
        if self._widen(kind):
            stale.set(True)

    def unite(self, other: ListKind) -> None:
        a, b = self._root(), other._root()
        if a is b:
            return
        void = a._widen(b._item) | b._widen(a._item)
        b._parent = a
        a._relied_on |= b._relied_on
        if void:
            stale.set(True)

    def _widen(self, kind: Kind | None) -> bool:
        """Says whether that voids the code emitted so far."""
        root = self._root()
        if kind is None:
            return False
        _check_storable(kind, root, 0)
        wider = kind if root._item is None else join(root._item, kind)
        if isinstance(wider, Conflict):
            raise Refusal(
                f"{self._role} must have one type, not {spell(root._item)} and {spell(kind)}; "
                "a tuple may mix types"
            )
        _check_storable(wider, root, 0)
        changed, root._item = wider != root._item, wider
        return changed and root._relied_on


@dataclass(frozen=True)
class Shared:
    """A dict, set, deque, generator or exception, with a slot for each type in it.

    `detail` is a defaultdict's factory or a deque's maxlen. To describe the client's values, the
    slots are ListOfs.
    """

    cls: Any
    slots: tuple[Any, ...] = ()
    detail: Static = NONE

    @property
    def form(self) -> str:
        """What the machine calls it."""
        return next(name for base, name in _FORMS.items() if issubclass(self.cls, base))


_FORMS: dict[type, str] = {dict: "map", set: "set", frozenset: "set", deque: "deque"}
_FORMS |= {Generator: "generator", BaseException: "exception"}
_FORMS |= {Task: "future", Channel: "channel"}
EXCEPTION = Shared(BaseException)


class Layout:
    """The fields of a class's instances, or of a closure. A function or an enum's member has none.

    `origin` is the class, what the closure runs, or that `constant` itself.
    """

    def __init__(self, name: str, number: int, origin: Any, constant: bool = False) -> None:
        self.noun = name
        self.name = f"{re.sub('[^A-Za-z]', '', name)}_{number}"
        self.origin = origin
        self.constant = constant
        self.fields: dict[str, ListKind] = {}
        self.definition = Definition(self.name)  # of the family, if this is its first
        self.family = Family(self)

    @property
    def tag(self) -> int:
        return self.family.layouts.index(self)

    def place(self, name: str) -> int:
        return list(self.fields).index(name)

    def add(self, name: str) -> ListKind:
        return self.fields.setdefault(name, ListKind(f"the field {name!r} of {self.noun}"))


class Family:
    """The kind of objects whose layouts may be mixed up. To the machine it is a variant."""

    def __init__(self, first: Layout) -> None:
        self.layouts = [first]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and self.layouts is other.layouts

    def __hash__(self) -> int:
        return 1

    @property
    def variant(self) -> Type:
        return Type("variant", definition=self.layouts[0].definition)

    def absorb(self, other: Family) -> None:
        newcomers = other.layouts
        self.layouts += newcomers
        for layout in newcomers:
            layout.family.layouts = self.layouts

    def define(self) -> Definition:
        """Once the fields have settled."""
        definition = self.layouts[0].definition
        for layout in self.layouts:
            slots = enumerate(layout.fields.values())
            definition.cases[f"Is{layout.name}"] = {f"f{n}": slot_type(slot) for n, slot in slots}
        return definition


# Gives the layout of a constant, while a program is being compiled.
constant_layout: ContextVar[Callable[[object], Layout]] = ContextVar("constant_layout")


def family_of(kind: Kind) -> Family | None:
    """Functions and the members of enums become objects where they differ by path."""
    value = kind.value if isinstance(kind, Static) else None
    if (callable(value) or isinstance(value, enum.Enum)) and (find := constant_layout.get(None)):
        return find(value).family
    return kind if isinstance(kind, Family) else None


def _check_storable(kind: Kind, container: ListKind, depth: int) -> None:
    if kind == container or depth > _MAX_NESTING:
        raise Refusal("a container cannot hold lists or dicts of its own type; a dataclass can")
    if isinstance(kind, Static) and isinstance(kind.value, Local):
        kind.value.escape()
        raise Refusal(f"a {kind.value.noun} cannot be stored")
    for part in parts(kind):
        _check_storable(part, container, depth + 1)


def parts(kind: Kind) -> tuple[Kind, ...]:
    if isinstance(kind, TupleKind):
        return kind.items
    if isinstance(kind, Shared):
        return kind.slots
    if isinstance(kind, ListKind):
        kind = ListOf(kind._root()._item)
    return (kind.item,) if isinstance(kind, MaybeKind | ListOf) and kind.item is not None else ()


def is_local(kind: Kind) -> bool:
    if isinstance(kind, Static):
        return isinstance(kind.value, Local)
    return any(map(is_local, parts(kind)))


def escape(kind: Kind) -> None:
    if isinstance(kind, Static) and isinstance(kind.value, Local):
        kind.value.escape()
    for part in parts(kind):
        escape(part)


def holds_tensor(kind: Kind) -> bool:
    return isinstance(kind, TensorKind) or any(map(holds_tensor, parts(kind)))


def outline(kind: Kind) -> Kind:
    """The kind, with all lists alike."""
    if isinstance(kind, TupleKind):
        return TupleKind(tuple(map(outline, kind.items)), kind.cls)
    if isinstance(kind, Shared):
        return Shared(kind.cls, (), kind.detail)
    if isinstance(kind, Family):
        return object
    if isinstance(kind, MaybeKind):
        return MaybeKind(outline(kind.item), kind.absent)
    return list if isinstance(kind, ListKind) else kind


def join(a: Kind, b: Kind, unite: bool = True) -> Kind:
    """The narrowest kind that holds both. Without `unite`, different lists are a Conflict."""
    if isinstance(a, Conflict) or isinstance(b, Conflict):
        sides = [kind.kinds if isinstance(kind, Conflict) else (kind,) for kind in (a, b)]
        return Conflict(tuple(dict.fromkeys(sides[0] + sides[1])))
    joined = a if a == b else _join_different(a, b, unite)
    if joined is None or any(isinstance(kind, Conflict) for kind in (joined, *parts(joined))):
        return Conflict((a, b))
    return joined


def _join_different(a: Kind, b: Kind, unite: bool) -> Kind | None:
    if is_local(a) or is_local(b):
        for kind in (a, b) if unite else ():
            escape(kind)
        return None
    for absent in (UNBOUND, NONE):
        present = [
            kind.item if isinstance(kind, MaybeKind) and kind.absent == absent else kind
            for kind in (a, b)
            if kind != absent
        ]
        if present != [a, b]:
            return MaybeKind(join(present[0], present[-1], unite), absent)
    if a in NUMBERS and b in NUMBERS:
        return max(a, b, key=NUMBERS.index)
    if isinstance(a, TensorKind) or isinstance(b, TensorKind):
        return _join_tensor(a, b) if isinstance(a, TensorKind) else _join_tensor(b, a)
    if isinstance(a, TupleKind) and isinstance(b, TupleKind) and len(a.items) == len(b.items):
        if a.cls is not b.cls and tuple not in (a.cls, b.cls):
            return None
        items = tuple(join(x, y, unite) for x, y in zip(a.items, b.items, strict=True))
        return TupleKind(items, a.cls if a.cls is b.cls else tuple)
    if isinstance(a, Shared) and outline(a) == outline(b):
        slots = tuple(join(x, y, unite) for x, y in zip(a.slots, b.slots, strict=True))
        return Shared(a.cls, slots, a.detail)
    if (first := family_of(a)) and (second := family_of(b)):
        if first != second and unite:
            first.absorb(second)
            stale.set(True)
        return first if first == second else None
    if isinstance(a, ListKind) and isinstance(b, ListKind) and unite:
        a.unite(b)
        return a
    if isinstance(a, ListOf) and isinstance(b, ListOf):
        return a if b.item is None else b if a.item is None else ListOf(join(a.item, b.item))
    return None


def _join_tensor(tensor: TensorKind, other: Kind) -> TensorKind | None:
    dtype = _dtypes.from_name(tensor.dtype)
    if other in NUMBERS:
        category = {"b": 0, "i": 1, "u": 1}.get(dtype.kind, 2)
        fits = NUMBERS.index(other) <= category
        return TensorKind(tensor.dtype if fits else np.dtype(other).name, tensor.rank, True)
    if not isinstance(other, TensorKind):
        return None
    try:
        dtype = np.promote_types(dtype, _dtypes.from_name(other.dtype))
    except TypeError:
        return None
    rank = tensor.rank if tensor.rank == other.rank else None
    return TensorKind(dtype.name, rank, tensor.loose or other.loose)


def machine_type(kind: Kind) -> Type:
    """The type of the one register that holds a whole value of this kind."""
    if isinstance(kind, type):
        return PLAIN.get(kind, INT)
    if isinstance(kind, TensorKind):
        return TENSOR
    if isinstance(kind, ListKind):
        return list_of(machine_type(kind.item or int))
    if isinstance(kind, TupleKind) and kind.items:
        return tuple_of(*map(machine_type, kind.items))
    if isinstance(kind, MaybeKind):
        item = machine_type(kind.item)
        return item if is_nullable(kind) else tuple_of(BOOL, item)
    if isinstance(kind, Family):
        return optional_of(kind.variant)
    if not isinstance(kind, Shared):
        return UNIT
    items = [slot_type(slot) for slot in kind.slots]
    if kind.form == "generator" and kind.slots[1].item is not None:
        items[1] = optional_of(items[1])
    whole = Type(kind.form, tuple(items))
    return optional_of(whole) if _is_wrapped(kind) else whole


def slot_type(slot: ListKind) -> Type:
    return machine_type(slot.item)


def _is_wrapped(kind: Kind) -> bool:
    """What has no empty value to fill a register with is held as an optional, which costs none."""
    return isinstance(kind, Family) or (
        isinstance(kind, Shared) and kind.form in ("generator", "exception", "future", "channel")
    )


def is_nullable(kind: Kind) -> bool:
    """Whether it is a MaybeKind whose None is that optional's nil."""
    return isinstance(kind, MaybeKind) and kind.absent == NONE and _is_wrapped(kind.item)


def spell(kind: Kind) -> str:
    """The kind as a message names it."""
    inner = [spell(part) for part in parts(kind)]
    if isinstance(kind, type):
        return kind.__name__
    if isinstance(kind, TensorKind):
        return f"{kind.dtype} tensor"
    if isinstance(kind, ListKind | ListOf):
        return f"list[{inner[0]}]" if inner else "list"
    if isinstance(kind, Family):
        return " | ".join(dict.fromkeys(layout.noun for layout in kind.layouts))
    if isinstance(kind, Shared):
        held = [spell(item) for slot in kind.slots for item in parts(slot)]
        if _is_wrapped(kind):
            return kind.form
        return f"{kind.cls.__name__}[{', '.join(held)}]" if held else str(kind.cls.__name__)
    if isinstance(kind, TupleKind) and kind.cls is not tuple:
        return str(kind.cls.__name__)
    if isinstance(kind, TupleKind):
        return f"tuple[{', '.join(inner) or '()'}]"
    if isinstance(kind, MaybeKind):
        return f"{inner[0]} | None" if kind.absent == NONE else inner[0]
    if isinstance(kind, Conflict):
        return " or ".join(dict.fromkeys(spell(each) for each in kind.kinds if each != UNBOUND))
    if kind == NONE:
        return "None"
    return kind.value.noun if isinstance(kind.value, Local) else type(kind.value).__name__

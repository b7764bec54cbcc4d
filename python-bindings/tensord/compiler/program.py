"""One module being compiled: its routines, what it has learned of types, and what it captured."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from types import FunctionType
from typing import Any, TypeVar

from tensord.bytecode import Function, Module, Parameter, Register
from tensord.compiler.kinds import (
    Kind,
    Layout,
    ListKind,
    ListOf,
    MaybeKind,
    Shared,
    Static,
    TensorKind,
    TupleKind,
    constant_layout,
)
from tensord.compiler.signals import Restart, stale
from tensord.errors import CompileError

_MAX_PASSES = 2000

T = TypeVar("T")


@dataclass(eq=False)
class Capture:
    """An array or container from outside. It is a hidden argument, read anew for each call."""

    read: Callable[[], object]
    described: Kind
    kind: Kind
    value: object  # kept so that its id stays its own


@dataclass(eq=False)
class Routine:
    """A function or kernel for given kinds of argument. All but `code` outlasts a Restart."""

    function: FunctionType | None
    kinds: tuple[Kind, ...]
    result: Kind | None = None  # None while no path is known to return
    captures: list[Capture] = field(default_factory=list)
    reads_second_axis: bool = False
    code: Function | None = None
    called: bool = False  # while it was being compiled


class Program:
    def __init__(self, name: str) -> None:
        self.module = Module(name)
        self.routines: dict[Hashable, Routine] = {}
        self.active: list[Routine] = []
        self.captures: dict[int, Capture] = {}
        # Each says whether something that was read from outside still is what it was.
        self.guards: dict[Hashable, Callable[[], bool]] = {}
        # The tensors that are handed to a kernel which may write them.
        self.launched: set[Register] = set()
        self.reserved: set[str] = set()
        self.layouts: dict[Hashable, Layout] = {}
        self.escaping: set[object] = set()  # the inner functions that have to be objects
        self.cells: set[tuple[object, str]] = set()  # the variables that those share, by scope
        self.sent: set[int] = set()  # the ids of the client's dicts and sets that are captured
        self.imports: dict[object, tuple[str, bytes]] = {}  # a name and the code, by loaded module
        self.memo: dict[Hashable, Any] = {}  # for what has to be the same in every pass
        self._sites: dict[Hashable, int] = {}
        self._lists: dict[Hashable, ListKind] = {}

    def settle(self, attempt: Callable[[], T]) -> T:
        """Compiles until no type widens any more."""
        for _ in range(_MAX_PASSES):
            self.module.functions.clear()
            self.active.clear()
            self.launched.clear()
            for routine in self.routines.values():
                routine.code, routine.called = None, False
            token, fresh = constant_layout.set(self._constant_layout), stale.set(False)
            try:
                result = attempt()
                if not stale.get():
                    return result
            except Restart:
                continue
            except RecursionError:
                break
            except Exception:
                if not stale.get():  # Otherwise it may come of types that are out of date.
                    raise
            finally:
                constant_layout.reset(token)
                stale.reset(fresh)
        raise CompileError(f"{self.module.name}() nests too deeply, or its types never settle")

    def site(self, *path: Hashable) -> int:
        """A number for a place in the program, which is the same in every pass."""
        return self._sites.setdefault(path, len(self._sites))

    def list_kind(self, *path: Hashable) -> ListKind:
        return self._lists.setdefault(path, ListKind())

    def slot(self, role: str, *path: Hashable) -> ListKind:
        return self._lists.setdefault((role, *path), ListKind(role))

    def _constant_layout(self, value: object) -> Layout:
        if (key := Static(value)) not in self.layouts:
            name = getattr(value, "__name__", type(value).__name__)
            self.layouts[key] = Layout(name, len(self.layouts), value, constant=True)
        return self.layouts[key]

    def instantiate(self, described: Kind, *path: Hashable) -> Kind:
        """The kind of a value that comes from the client."""
        if isinstance(described, ListOf):
            kind = self.list_kind(*path)
            kind.admit(self.instantiate(described.item, *path, "item"))
            return kind
        if isinstance(described, TupleKind):
            items = enumerate(described.items)
            kinds = tuple(self.instantiate(item, *path, place) for place, item in items)
            return replace(described, items=kinds)
        if isinstance(described, Shared):
            items = enumerate(described.slots)
            kinds = tuple(self.instantiate(slot, *path, place) for place, slot in items)
            return replace(described, slots=kinds)
        if isinstance(described, MaybeKind):
            return MaybeKind(self.instantiate(described.item, *path), described.absent)
        return (
            replace(described, resident=False) if isinstance(described, TensorKind) else described
        )

    def private(self, name: str) -> Function:
        """A new function with this name, or one like it, and no parameters yet."""
        taken = self.reserved | {function.name for function in self.module.functions}
        unique, count = name, 1
        while unique in taken:
            count += 1
            unique = f"{name}#{count}"
        return self.module.function(unique, list[Parameter](), exported=False)

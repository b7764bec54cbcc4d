"""The state of compiling one bytecode function: its scopes, names and place in the source."""

from __future__ import annotations

import ast
import builtins
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import CellType, FunctionType

import numpy as np

from tensord._array import Array
from tensord.bytecode import Function, Parameter, Register, Type
from tensord.compiler import arguments
from tensord.compiler.flow import Flow, Join, Key
from tensord.compiler.kinds import (
    PLAIN,
    UNBOUND,
    UNSET,
    Conflict,
    Kind,
    ListKind,
    ListOf,
    Local,
    TensorKind,
    is_local,
    join,
    machine_type,
    same,
    spell,
)
from tensord.compiler.program import Capture, Program, Routine
from tensord.compiler.signals import NotConstant, NotConstantError, Refusal, Restart
from tensord.compiler.source import Definition
from tensord.compiler.values import Held, Maybe, Value, box, build, compute, emit, fetch, kind_of
from tensord.errors import CompileError, InvalidArgument

PRELUDES = ("tensord.compiler.prelude", "tensord.compiler.prelude_collections")


def outermost(function: FunctionType) -> FunctionType:
    """The function of Python's own that an inner one is written in."""
    outer: FunctionType = getattr(function, "_outermost", function)
    return outer


class Cell(Held):
    """A variable that closures share: a list that holds its value, or nothing."""


@dataclass(eq=False)
class Scope:
    """The variables of one function, lambda or comprehension."""

    number: int
    function: FunctionType
    definition: Definition
    names: set[str]
    parent: Scope | None = None
    returns: Join = field(default_factory=Join)
    loops: list[tuple[Join, Join]] = field(default_factory=list)  # for continue and break
    comprehension: ast.AST | None = None

    @property
    def node(self) -> ast.AST:
        return self.comprehension or self.definition.node

    def owner(self, name: str) -> Scope | None:
        if name in self.names:
            return self
        return self.parent.owner(name) if self.parent else None

    def key(self, name: str) -> Key | None:
        owner = self.owner(name)
        return (owner.number, name) if owner else None


@dataclass(frozen=True, eq=False)
class DeviceArray(Local):
    """An array in a kernel, or the part of it that the first `indices` select."""

    register: Register
    dtype: str
    shape: tuple[int | None, ...]
    indices: tuple[Value, ...] = ()

    noun = "array"


def array_type(dtype: str, rank: int) -> Type:
    return Type("array", (Type(dtype), Type(str(rank))))


def _cell_contents(cell: CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:
        return UNSET


class Translator:
    scope: Scope

    def __init__(self, program: Program, routine: Routine, code: Function) -> None:
        self.program = program
        self.routine = routine
        self.code = code
        self.flow = Flow(code)
        self.in_kernel = code.precision is not None
        # Tells apart the times that one piece of source is compiled, by inlining or unrolling.
        self.context = program.site(routine)
        self.node: ast.AST | None = None
        self.inlined: list[object] = []
        self.handling: list[Held] = []  # the exceptions whose handlers are being compiled
        self._captured: dict[Capture, Value] = {}

    @contextmanager
    def at(self, node: ast.expr | ast.stmt) -> Iterator[None]:
        """Makes the node the source of instructions and errors, unless it is the prelude's."""
        scope, saved = self.scope, (self.node, self.code.line)
        visible = scope.function.__module__ not in PRELUDES
        self.node = node
        if visible:
            self.code.line = node.lineno, scope.definition.filename
        try:
            yield
        except Refusal as refusal:
            if not visible:
                raise
            error = NotConstantError if isinstance(refusal, NotConstant) else CompileError
            raise error(scope.definition.show(node, str(refusal))) from None
        finally:
            self.node, self.code.line = saved

    @contextmanager
    def within(self, scope: Scope, context: int) -> Iterator[None]:
        saved = getattr(self, "scope", scope), self.context
        self.scope, self.context = scope, context
        try:
            yield
        finally:
            self.scope, self.context = saved

    def site(self, *detail: Hashable) -> int:
        return self.program.site(self.context, self.node, *detail)

    def list_kind(self, *detail: Hashable) -> ListKind:
        """The kind of the lists that the current node makes."""
        self.refuse_in_kernel("lists; use a tuple, or td.shared")
        return self.program.list_kind(self.site(*detail))

    def refuse_in_kernel(self, what: str) -> None:
        if self.in_kernel:
            raise Refusal(f"a kernel cannot use {what}")

    def forget(self, scope: Scope) -> None:
        variables = self.flow.variables.items()
        self.flow.variables = {key: value for key, value in variables if key[0] != scope.number}

    def parameter(self, name: str, kind: Kind) -> Value:
        """Adds the parameters that hold a value of this kind."""

        def take(wanted: Type) -> Register:
            return self.code.add_parameter(Parameter(name, wanted))

        if not self.in_kernel or not isinstance(kind, TensorKind):
            return build(kind, take)
        if kind.rank is None:
            raise Refusal(f"the rank of the array {name!r} is not known")
        if "complex" in kind.dtype:
            raise Refusal(f"a kernel cannot use the {kind.dtype} array {name!r}")
        return DeviceArray(take(array_type(kind.dtype, kind.rank)), kind.dtype, (None,) * kind.rank)

    def store(self, name: str, value: Value) -> None:
        key = self.scope.key(name)
        assert key is not None
        cell = self.flow.variables.get(key)
        if not isinstance(cell, Cell):
            self.flow.set(key, value)
            return
        emit("Clear", cell)
        if value is not UNSET:
            cell.kind.admit(kind_of(value))
            emit("ListPush", cell, box(value, cell.kind.item))

    def narrow(self, name: str, value: Value) -> None:
        """More is known of the variable's value on this path."""
        key = self.scope.key(name)
        if key and not isinstance(self.flow.variables.get(key), Cell):
            self.flow.variables[key] = value

    def open_cells(self, scope: Scope) -> None:
        for name in sorted(scope.names):
            if (scope.node, name) in self.program.cells:
                self.refuse_in_kernel("nonlocal")
                kind = self.program.slot(f"the shared variable {name!r}", scope.number)
                made = self.code.compute("NewList", result=machine_type(kind))
                self.flow.variables[scope.number, name] = Cell(made, kind)

    def load(self, name: str) -> Value:
        key = self.scope.key(name)
        if key is None:
            return self._load_outer(name)
        value = self.flow.variables.get(key, UNSET)
        if isinstance(value, Conflict):
            if not isinstance(functools.reduce(join, value.kinds), Conflict):
                raise Restart  # They were lists, which are now of one kind.
            if any(map(is_local, value.kinds)):
                raise Refusal(f"which {spell(value)} {name!r} names must not depend on the path")
            raise Refusal(f"{name!r} may be {spell(value)} here, but must have one type")
        unbound = f"cannot access local variable {name!r} where it is not associated with a value"
        if isinstance(value, Cell):
            filled = value.kind.item is not None and compute(
                "GtI", bool, compute("Len", int, value), 0
            )
            self.flow.require(filled, UnboundLocalError, unbound)
            return fetch("GetE", value.kind.item, value, 0)
        if value is UNSET:
            self.flow.fail(UnboundLocalError, unbound)
        if isinstance(value, Maybe) and value.absent == UNBOUND:
            self.flow.require(value.present, UnboundLocalError, unbound)
            value = self.flow.variables[key] = value.item
        return value

    def _load_outer(self, name: str) -> Value:
        function = outermost(self.scope.function)
        free = function.__code__.co_freevars
        if function.__closure__ and name in free:
            cell = function.__closure__[free.index(name)]
            value = self.observe(cell, name, functools.partial(_cell_contents, cell))
        else:
            names = function.__globals__
            if function.__module__ in PRELUDES:
                value = names.get(name, UNSET)
            else:
                value = self.observe(names, name, functools.partial(names.get, name, UNSET))
            value = getattr(builtins, name, UNSET) if value is UNSET else value
        if value is UNSET:
            raise Refusal(f"name {name!r} is not defined")
        return value

    def observe(self, holder: object, detail: Hashable, read: Callable[[], object]) -> Value:
        """What `read` gets from `holder`, outside the function. Each call checks it again."""
        found, guards, key = read(), self.program.guards, (id(holder), detail)
        if isinstance(found, np.ndarray | Array | list):
            try:
                described = arguments.describe(found)
            except InvalidArgument as error:
                raise Refusal(str(error)) from None
            if not isinstance(found, list) or (
                isinstance(described, ListOf) and not self.in_kernel
            ):
                return self.capture(key, read, found, described)
        if isinstance(found, list | tuple):
            return self._observe_items(key, read, found)
        guards[key] = lambda: (now := read()) is found or same(now, found)
        plain = arguments.plain_kind(found)
        return found if plain is None else str.__str__(found) if plain is str else plain(found)

    def _observe_items(self, key: Hashable, read: Callable[[], object], found: object) -> Value:
        assert isinstance(found, list | tuple)
        items = tuple(found)
        if isinstance(found, tuple):
            self.program.guards[key] = lambda: (now := read()) is found or same(now, found)
        else:
            self.program.guards[key, list] = lambda: read() is found and same(tuple(found), items)
        values = [
            item
            if type(item) in PLAIN
            else self.observe(found, place, functools.partial(items.__getitem__, place))
            for place, item in enumerate(items)
        ]
        return getattr(found, "_make", tuple)(values)

    def capture(
        self,
        key: Hashable,
        read: Callable[[], object],
        found: object,
        described: Kind,
        describe: Callable[[object], Kind] = arguments.describe,
    ) -> Value:
        program = self.program
        capture = program.captures.get(id(found))
        if capture is None:
            # A property may make a new object each time, so the place finds the capture too.
            capture = program.captures.get(~program.site(key))
        if capture is None:
            capture = Capture(read, described, program.instantiate(described, key), found)
            program.captures[id(found)] = program.captures[~program.site(key)] = capture
            program.guards[key, Capture] = lambda: describe(read()) == described
        elif (key, Capture) not in program.guards:
            first = capture.read
            program.guards[key, Capture] = lambda: read() is first()
        return self.captured(capture)

    def captured(self, capture: Capture) -> Value:
        """The hidden parameter for it. They come in the order of the routine's captures."""
        if capture not in self.routine.captures:
            self.routine.captures.append(capture)
            if self.routine.called:
                raise Restart
        for each in self.routine.captures[len(self._captured) :]:
            self._captured[each] = self.parameter("captured", each.kind)
        return self._captured[capture]

    def bind(
        self,
        function: FunctionType,
        args: list[Value],
        kwargs: dict[str, Value],
        defaults: dict[str, Value] | None = None,
    ) -> dict[str, Value]:
        """Each parameter's value."""
        signature = inspect.signature(function, follow_wrapped=False)
        try:
            given = signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            raise Refusal(f"{function.__name__.strip('_')}(): {error}") from None
        bound = {}
        for name, parameter in signature.parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                raise Refusal(f"{function.__name__}() takes **{name}, which is not supported")
            if name in given or parameter.kind is parameter.VAR_POSITIONAL:
                bound[name] = given.get(name, ())
            elif defaults is not None:
                bound[name] = defaults[name]
            elif function.__module__ in PRELUDES:
                bound[name] = parameter.default
            else:
                default = functools.partial(getattr, parameter, "default")
                bound[name] = self.observe(function, name, default)
        return bound

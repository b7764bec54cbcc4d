"""Control flow: the variables along the path being compiled, and merging them where paths meet.

Every merge copies into new registers. The optimiser removes the copies that are not needed.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import NoReturn, TypeAlias

from tensord.bytecode import Function, Label, Operand, Register, Type
from tensord.bytecode.instruction import Code
from tensord.compiler.kinds import UNSET, Conflict, Kind, join, same, spell
from tensord.compiler.signals import Refusal, Unreachable
from tensord.compiler.values import (
    Held,
    Narrowed,
    Value,
    build,
    is_object,
    kind_of,
    layouts_of,
    operand,
    spread,
)

# The number of a scope, and a name in it.
Key: TypeAlias = tuple[int, str]


@dataclass(eq=False)
class Edge:
    """A path that has ended. Its `tail` is written once its destination is known."""

    variables: dict[Key, Value]
    value: Value
    line: tuple[int, str] | None
    place: Label = field(default_factory=Label)
    tail: Code = field(default_factory=list)
    void: bool = False


class Join:
    """A place where paths meet."""

    def __init__(self) -> None:
        self._edges: list[Edge] = []

    @property
    def edges(self) -> list[Edge]:
        return [edge for edge in self._edges if not edge.void]


def _fresh(kind: Kind) -> tuple[Value, list[Register]]:
    registers: list[Register] = []

    def take(wanted: Type) -> Register:
        registers.append(Register(wanted))
        return registers[-1]

    return build(kind, take), registers


@dataclass
class _Mirror:
    """Where a handler finds a variable that is assigned in its try block."""

    kind: Kind
    needed: Kind
    value: Value
    registers: list[Register]


class Flow:
    def __init__(self, code: Function) -> None:
        self.code = code
        self.variables: dict[Key, Value] = {}
        self.alive = True
        self.prologue = Edge({}, None, None)
        self._edges = [self.prologue]
        self._loop_kinds: dict[Hashable, dict[Key, Kind]] = {}
        self._mirrors: list[dict[Key, _Mirror]] = []
        code.place(self.prologue.place)

    def finish(self) -> None:
        """Puts each edge's tail in its place."""
        tails = {edge.place: edge.tail for edge in self._edges}
        self.code.code = [
            part
            for item in self.code.code
            for part in (tails.get(item, [item]) if isinstance(item, Label) else [item])
        ]

    @contextmanager
    def on(self, edge: Edge) -> Iterator[None]:
        """Emits at the end of that path."""
        saved = self.code.code, self.code.line
        self.code.code, self.code.line = edge.tail, edge.line or self.code.line
        try:
            yield
        finally:
            self.code.code, self.code.line = saved

    def jump(self, to: Join, value: Value = None) -> None:
        if self.alive:
            edge = Edge(dict(self.variables), value, self.code.line)
            self.code.place(edge.place)
            to._edges.append(edge)
            self._edges.append(edge)
            self.alive = False

    def leave_if(self, to: Join, jump: str, *operands: Operand) -> None:
        """Goes to `to` if the conditional instruction `jump` would jump."""
        taken, skipped = Label(), Label()
        self.code.emit(jump, *operands, taken)
        self.code.emit("Jmp", skipped)
        self.code.place(taken)
        self.jump(to)
        self.code.place(skipped)
        self.alive = True

    def fork(self, condition: Value, if_true: Join, if_false: Join) -> None:
        if isinstance(condition, Held):
            self.leave_if(if_false, "JmpNot", condition.register)
            self.jump(if_true)
        else:
            self.jump(if_true if condition else if_false)

    def land(self, at: Join) -> bool:
        """Goes on from where these paths and the current one meet. False if there are none."""
        self.jump(at)
        edges = at.edges
        if not edges:
            return False
        self.variables = {}
        for key in dict.fromkeys(key for edge in edges for key in edge.variables):
            values = [edge.variables.get(key, UNSET) for edge in edges]
            self.variables[key] = self._merge(edges, values, unite=False)
        here = Label()
        for edge in edges:
            with self.on(edge):
                self.code.emit("Jmp", here)
        self.code.place(here)
        self.alive = True
        return True

    def land_value(self, at: Join) -> Value:
        """As `land`, for paths that each bring a value."""
        edges = at.edges
        if not edges:
            raise Unreachable
        value = self._merge(edges, [edge.value for edge in edges], unite=True)
        if isinstance(value, Conflict):
            raise Refusal(f"this may be {spell(value)}, but must have one type")
        self.land(at)
        return value

    def _merge(self, edges: list[Edge], values: list[Value], unite: bool) -> Value:
        if all(same(value, values[0]) for value in values):
            return values[0]
        if all(is_object(value) and value.register is values[0].register for value in values):
            layouts = dict.fromkeys(each for value in values for each in layouts_of(value))
            return Narrowed(values[0].register, values[0].kind, tuple(layouts))
        kind = functools.reduce(lambda a, b: join(a, b, unite), map(kind_of, values))
        merged, registers = _fresh(kind)
        for edge, value in zip(edges, values, strict=True):
            with self.on(edge):
                self._assign(registers, spread(value, kind))
        return merged

    def _assign(self, registers: list[Register], sources: list[Operand]) -> None:
        for register, source in zip(registers, sources, strict=True):
            self.code.assign(register, source)

    def carry(self, start: Join, end: Join, value: Callable[[], Value]) -> None:
        """The path from `start` to `end`, along which `value` is computed."""
        if self.land(start):
            with suppress(Unreachable):
                self.jump(end, value())

    def choose(
        self, condition: Value, if_true: Callable[[], Value], if_false: Callable[[], Value]
    ) -> Value:
        yes, no, end = Join(), Join(), Join()
        self.fork(condition, yes, no)
        self.carry(yes, end, if_true)
        self.carry(no, end, if_false)
        return self.land_value(end)

    def repeat(self, site: Hashable, assigned: Iterable[Key], body: Callable[[Join], None]) -> None:
        """A loop that `body` leaves by the Join that it is given.

        The body is compiled again for as long as it widens the kind of an `assigned` variable.
        """
        entry = self.variables
        kinds = {key: kind_of(entry.get(key, UNSET)) for key in assigned}
        # Starting from the last outcome keeps nested loops from taking exponential time.
        learned = self._loop_kinds.setdefault(site, {})
        kinds = {key: join(kind, learned.get(key, kind), False) for key, kind in kinds.items()}
        mark, edge_count = self.code.mark(), len(self._edges)
        while True:
            self.variables = dict(entry)
            registers: list[Register] = []
            for key, kind in kinds.items():
                self.variables[key], more = _fresh(kind)
                self._assign(more, spread(entry.get(key, UNSET), kind))
                registers += more
            head, done = Label(), Join()
            self.code.place(head)
            if self.code.precision:
                self.code.emit("Nop")  # Or a loop that opens with another would be one with it.
            with suppress(Unreachable):
                body(done)
            if not self.alive:
                break
            ends = {key: self.variables.get(key, UNSET) for key in kinds}
            wider = {key: join(kind, kind_of(ends[key]), False) for key, kind in kinds.items()}
            if wider == kinds:
                sources = [part for key in kinds for part in spread(ends[key], kinds[key])]
                # By way of copies, since one variable may hold another's old value.
                copies = [self.code.variable(s) if isinstance(s, Register) else s for s in sources]
                self._assign(registers, copies)
                self.code.emit("Jmp", head)
                self.alive = False
                break
            learned.update({key: kind for key, kind in wider.items() if kind != kinds[key]})
            kinds = wider
            self.code.rewind(mark)
            for edge in self._edges[edge_count:]:
                edge.void = True
        if not self.land(done):
            raise Unreachable

    def set(self, key: Key, value: Value) -> None:
        self.variables[key] = value
        for mirror in (mirrors[key] for mirrors in self._mirrors if key in mirrors):
            mirror.needed = join(mirror.needed, kind_of(value), False)
            if mirror.needed == mirror.kind:
                self._assign(mirror.registers, spread(value, mirror.kind))

    def attempt(
        self, site: Hashable, assigned: Iterable[Key], body: Callable[[], None], caught: Join
    ) -> None:
        """An exception in `body` goes to `caught`, as its value. The body emits each TryEnd.

        It is compiled again for as long as it widens the kind of an `assigned` variable.
        """
        entry, learned = self.variables, self._loop_kinds.setdefault(site, {})
        mark, edge_count, handler = self.code.mark(), len(self._edges), Label()
        while True:
            self.variables, self.alive, mirrors = dict(entry), True, {}
            for key in assigned:
                kind = kind_of(entry.get(key, UNSET))
                kind = join(kind, learned.get(key, kind), False)
                mirrors[key] = _Mirror(kind, kind, *_fresh(kind))
                self._assign(mirrors[key].registers, spread(entry.get(key, UNSET), kind))
            self.code.emit("TryBegin", handler)
            self._mirrors.append(mirrors)
            try:
                body()
            finally:
                self._mirrors.pop()
            wider = {key: each.needed for key, each in mirrors.items() if each.needed != each.kind}
            if not wider:
                break
            learned.update(wider)
            self.code.rewind(mark)
            for edge in self._edges[edge_count:]:
                edge.void = True
        self.code.place(handler)
        self.variables = entry | {key: mirror.value for key, mirror in mirrors.items()}
        self.alive = True
        self.jump(caught, self.code.compute("GetException", result=Type("exception")))

    def stop(self, name: str, *operands: Operand) -> NoReturn:
        """Ends the path with an instruction that does not go on."""
        self.code.emit(name, *operands)
        self.alive = False
        raise Unreachable

    def fail(self, error: type[BaseException], message: str) -> NoReturn:
        """Raises the error when the function runs."""
        self.stop("Panic", f"{error.__name__}: {message}")

    def require(self, condition: Value, error: type[BaseException], message: str) -> None:
        if not isinstance(condition, Held):
            if not condition:
                self.fail(error, message)
        elif self.code.precision:
            self.code.emit("Assert", condition.register, f"{error.__name__}: {message}")
        else:
            holds = Label()  # Assert would copy its message each time.
            self.code.emit("JmpIf", operand(condition), holds)
            self.code.emit("Panic", f"{error.__name__}: {message}")
            self.code.place(holds)

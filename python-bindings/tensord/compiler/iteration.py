"""Loops over ranges, containers, generator expressions, and what enumerate and its kin make."""

from __future__ import annotations

import ast
import enum
import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from tensord.bytecode import STR, Register, Type
from tensord.compiler import (
    calls,
    containers,
    expressions,
    generators,
    maps,
    operators,
    specials,
    statements,
    tasks,
)
from tensord.compiler.flow import Join, Key
from tensord.compiler.kinds import Kind, Local, holds_tensor, same, slot_type
from tensord.compiler.signals import Refusal, Unreachable
from tensord.compiler.source import assigned_names
from tensord.compiler.translator import DeviceArray, Scope, Translator
from tensord.compiler.values import (
    INT_MAX,
    INT_MIN,
    Held,
    Value,
    compute,
    fetch,
    is_a,
    is_list,
    is_object,
    kind_of,
    noun,
    operand,
    unwrap,
)
from tensord.symbolic.values import Tensor

# A loop over a longer tuple is a real one, where the items' types allow it.
LONGEST_UNROLLED = 16
_LONGEST_KNOWN = 4096

Comprehension: TypeAlias = ast.GeneratorExp | ast.ListComp | ast.SetComp | ast.DictComp


@dataclass(frozen=True, eq=False)
class Range(Local):
    start: Value
    stop: Value
    step: Value

    noun = "range"


@dataclass(frozen=True, eq=False)
class View(Local):
    """A dict's "keys", "values" or "items"."""

    source: Held
    part: str

    noun = "dict's view"


class OneShot(Local):
    """An iterator. It is compiled into the loop that consumes it, unless it is kept."""


@dataclass(frozen=True, eq=False)
class Zipped(OneShot):
    """With a `start`, the first field of each item counts from there."""

    sources: tuple[Value, ...]
    start: Value = None
    strict: bool = False

    noun = "zip or enumerate object"


@dataclass(frozen=True, eq=False)
class Reversed(OneShot):
    source: Value

    noun = "reversed object"


@dataclass(frozen=True, eq=False)
class Mapped(OneShot):
    function: Value
    source: Zipped

    noun = "map object"


@dataclass(frozen=True, eq=False)
class Generated(OneShot):
    """A generator expression, whose outermost iterable is already evaluated."""

    node: Comprehension
    first: Value
    scope: Scope

    noun = "generator"


def generate(t: Translator, node: Comprehension) -> Generated:
    names = set(assigned_names(clause.target for clause in node.generators))
    scope = Scope(
        t.site(Scope), t.scope.function, t.scope.definition, names, t.scope, comprehension=node
    )
    return Generated(node, expressions.evaluate_sequence(t, node.generators[0].iter), scope)


def element_of(node: Comprehension) -> ast.expr:
    if isinstance(node, ast.DictComp):
        return ast.copy_location(ast.Tuple([node.key, node.value], ast.Load()), node)
    return node.elt


def known_items(t: Translator, value: Value) -> tuple[Value, ...] | None:
    """The items, if their number is known now. That of a generator is found by running it."""
    value = specials.as_tuple(t, value)
    if isinstance(value, tuple | str):
        return tuple(value)
    if isinstance(value, Range | range):
        bounds = value.start, value.stop, value.step
        if any(isinstance(bound, Held) for bound in bounds):
            return None
        return None if range(*bounds)[_LONGEST_KNOWN:] else tuple(range(*bounds))
    if isinstance(value, Reversed):
        items = known_items(t, value.source)
        return items and items[::-1]
    if isinstance(value, Zipped):
        columns = [known_items(t, source) for source in value.sources]
        known = [column for column in columns if column is not None]
        if len(known) < len(columns):
            return None
        if value.strict:
            t.flow.require(len(set(map(len, known))) < 2, ValueError, _UNEVEN)
        rows = tuple(zip(*known, strict=False))
        if value.start is None:
            return rows
        counts = (operators.binary(t, ast.Add, value.start, place) for place in range(len(rows)))
        return tuple((count, *row) for count, row in zip(counts, rows, strict=True))
    return None


def collect(t: Translator, value: Value) -> tuple[Value, ...]:
    """The items of what tuple() is given."""
    if isinstance(value, Mapped):
        rows = containers.fixed_items(t, value.source)
        return tuple(calls.call(t, value.function, list(row), {}) for row in rows)
    if not isinstance(value, Generated):
        return containers.fixed_items(t, value)
    clause, *others = value.node.generators
    if others or clause.ifs:
        raise Refusal("a tuple's length must be known at compile time; use a list")
    items = []
    t.open_cells(value.scope)
    for place, item in enumerate(containers.fixed_items(t, value.first)):
        with t.within(value.scope, t.site(place)):
            statements.assign(t, clause.target, item)
            items.append(expressions.evaluate(t, element_of(value.node)))
    t.forget(value.scope)
    return tuple(items)


_UNEVEN = "zip() arguments have different lengths"


class _Cursor(NamedTuple):
    """A place in an iterable. It lives in registers of its own, which `advance` writes."""

    leave_if_done: Callable[[Join], None]
    item: Callable[[], Value]
    advance: Callable[[], None]


def _count(t: Translator, start: Value, stop: Value, step: Value) -> _Cursor:
    """Without a `stop` it never ends."""
    code = t.code
    counter = code.variable(operand(start))
    limit = counter if stop is None else code.load(operand(stop))
    rising = operators.compare(t, ast.Gt, step, 0)
    # Past the last item, the counter must not overflow.
    safe = same(abs(step) if isinstance(step, int) else step, 1) or (
        isinstance(stop, int) and isinstance(step, int) and INT_MIN <= stop + step <= INT_MAX
    )
    if not safe:
        edge = t.flow.choose(rising, lambda: INT_MAX, lambda: INT_MIN)
        last = code.load(operand(operators.binary(t, ast.Sub, edge, step)))

    def by_direction(up: Callable[[], None], down: Callable[[], None]) -> None:
        t.flow.choose(rising, up, down)

    def leave_if_done(done: Join) -> None:
        if stop is not None:
            by_direction(
                lambda: t.flow.leave_if(done, "JmpGe", counter, limit),
                lambda: t.flow.leave_if(done, "JmpLe", counter, limit),
            )

    def advance() -> None:
        if not safe:
            by_direction(
                lambda: code.emit("MinI", counter, counter, last),
                lambda: code.emit("MaxI", counter, counter, last),
            )
        if same(step, 1):
            code.emit("Inc", counter, counter)
        else:
            code.emit("AddI", counter, counter, operand(step))

    return _Cursor(leave_if_done, lambda: Held(code.variable(counter), int), advance)


def _scaled(t: Translator, source: Range | range, places: _Cursor) -> _Cursor:
    """The items of a range at these places."""

    def item() -> Value:
        offset = places.item()
        if not same(source.step, 1):
            offset = operators.binary(t, ast.Mult, offset, source.step)
        return (
            offset if same(source.start, 0) else operators.binary(t, ast.Add, offset, source.start)
        )

    return places._replace(item=item)


def _sequence(t: Translator, value: Value) -> Value:
    """Something with the same items that can be indexed."""
    if isinstance(value, Tensor | DeviceArray) or (t.in_kernel and isinstance(value, tuple)):
        return value
    if kind_of(value) is str:
        return containers.to_list(t, value)
    if is_list(value) or isinstance(value, tuple | OneShot | View) or maps.is_one(value):
        return containers.as_list(t, value)
    raise Refusal(f"a {noun(value)} cannot be looped over")


def _stepping(t: Translator, prefix: str, columns: Sequence[tuple[Register, Kind]]) -> _Cursor:
    """Over a generator, or the machine's iterators side by side, each with its item's kind."""
    taken: list[Value] = []

    def leave_if_done(done: Join) -> None:
        t.flow.leave_if(done, "JmpNot", t.code.compute(f"{prefix}HasNext", columns[0][0]))
        if any(kind is None for _, kind in columns):
            t.flow.stop("Unreachable")
        taken[:] = [fetch(f"{prefix}Next", kind, source) for source, kind in columns]

    return _Cursor(leave_if_done, lambda: tuple(taken) if taken[1:] else taken[0], lambda: None)


def _iterating(t: Translator, value: Value) -> _Cursor:
    """Over a str, a dict or its view, a set or a deque."""
    if kind_of(value) is str:
        t.refuse_in_kernel("strs")
        characters = t.code.compute("IterNew", operand(value), result=Type("iterator", (STR,)))
        return _stepping(t, "Iter", [(characters, str)])
    source, part = (value.source, value.part) if isinstance(value, View) else (value, "keys")
    columns = []
    for name, slot, left_out in zip(
        ("IterNew", "IterValues"), source.kind.slots, ("values", "keys"), strict=False
    ):
        if part != left_out:
            wanted = Type("iterator", (slot_type(slot),))
            columns.append((t.code.compute(name, source.register, result=wanted), slot.item))
    return _stepping(t, "Iter", columns)


def is_lazy(value: Value) -> bool:
    """Whether it draws on a generator, which may never end."""
    if isinstance(value, Zipped):
        return any(map(is_lazy, value.sources))
    if isinstance(value, Mapped | Generated):
        return is_lazy(value.source if isinstance(value, Mapped) else value.first)
    return is_a(value, "generator") or is_object(value)


def _iterable(t: Translator, value: Value) -> Value:
    value = operators.present(t, value, TypeError, "None is not iterable")
    if isinstance(value, enum.EnumType):
        return tuple(value)
    return specials.iterable(t, value) if is_object(value) else maps.iterable(t, value)


def _cursor(t: Translator, value: Value) -> _Cursor:
    value = _iterable(t, value)
    if isinstance(value, Mapped | Generated) and is_lazy(value):
        value = generators.keep(t, value)
    if is_a(value, "generator"):
        return _stepping(t, "Gen", [(unwrap(value), value.kind.slots[0].item)])
    if kind_of(value) is str or isinstance(value, View) or is_a(value, "map", "set", "deque"):
        return _iterating(t, value)
    if isinstance(value, Range | range):
        if isinstance(value.step, Held) and not t.in_kernel:  # It saves asking which way it goes.
            return _scaled(t, value, _count(t, 0, containers.length(t, value), 1))
        return _count(t, value.start, value.stop, value.step)
    if is_a(value, "channel"):
        return _Cursor(*tasks.receiver(t, value), lambda: None)
    if isinstance(value, Zipped):
        return _zip_cursor(t, value)
    backwards = isinstance(value, Reversed)
    if backwards and isinstance(value.source, Range | range):
        last = operators.binary(t, ast.Sub, containers.length(t, value.source), 1)
        return _scaled(t, value.source, _count(t, last, -1, -1))
    items = _sequence(t, value.source if backwards else value)
    size = containers.length(t, items)
    if backwards:
        places = _count(t, operators.binary(t, ast.Sub, size, 1), -1, -1)
    else:
        places = _count(t, 0, None if is_list(items) else size, 1)

    def leave_if_done(done: Join) -> None:
        places.leave_if_done(done)
        if is_list(items):  # which the loop may change
            place = places.item().register
            t.flow.leave_if(done, "JmpGe", place, compute("Len", int, items).register)

    return _Cursor(
        leave_if_done, lambda: containers.get_item(t, items, places.item()), places.advance
    )


def _zip_cursor(t: Translator, value: Zipped) -> _Cursor:
    sources = list(value.sources)
    cursors = [] if value.start is None else [_count(t, value.start, None, 1)]
    for place, source in enumerate(sources):
        with t.within(t.scope, t.site(place)):
            if value.strict and (isinstance(source, OneShot) or is_lazy(source)):
                sources[place] = containers.to_list(t, source)
            cursors.append(_cursor(t, sources[place]))

    def leave_if_done(done: Join) -> None:
        for cursor in cursors:
            cursor.leave_if_done(done)

    def advance() -> None:
        for cursor in reversed(cursors):
            cursor.advance()

    for source in sources[1:] if value.strict else ():
        sizes = containers.length(t, sources[0]), containers.length(t, source)
        t.flow.require(operators.compare(t, ast.Eq, *sizes), ValueError, _UNEVEN)
    return _Cursor(leave_if_done, lambda: tuple(cursor.item() for cursor in cursors), advance)


def _tuples_in(value: Value) -> list[tuple[Value, ...]]:
    if isinstance(value, Zipped):
        return [found for source in value.sources for found in _tuples_in(source)]
    if isinstance(value, Reversed):
        return _tuples_in(value.source)
    return [value] if isinstance(value, tuple) else []


def _is_unrolled(t: Translator, value: Value) -> bool:
    if isinstance(value, Zipped) and not value.sources:
        return True
    return any(
        t.in_kernel
        or len(items) <= LONGEST_UNROLLED
        or len(kinds := set(map(kind_of, items))) > 1
        or any(map(holds_tensor, kinds))
        for items in _tuples_in(value)
    )


def each(
    t: Translator, iterable: Value, assigned: Sequence[Key], visit: Callable[[Value], None]
) -> None:
    """Compiles `visit` for every item. It may change the variables `assigned`."""
    iterable = _iterable(t, iterable)
    if isinstance(iterable, Generated):
        _generate(t, iterable, assigned, visit)
    elif isinstance(iterable, Mapped):
        function = iterable.function
        each(t, iterable.source, assigned, lambda row: visit(calls.call(t, function, [*row], {})))
    elif _is_unrolled(t, iterable) and (items := known_items(t, iterable)) is not None:
        for place, item in enumerate(items):
            with t.within(t.scope, t.site(place)):
                visit(item)
            if not t.flow.alive:
                raise Unreachable
    else:
        cursor = _cursor(t, iterable)

        def turn(done: Join) -> None:
            cursor.leave_if_done(done)
            visit(cursor.item())
            if t.flow.alive:
                cursor.advance()

        t.flow.repeat(t.site(each), assigned, turn)


def _generate(
    t: Translator, generated: Generated, assigned: Sequence[Key], visit: Callable[[Value], None]
) -> None:
    node, consumer = generated.node, t.scope

    def clause(depth: int, iterable: Value) -> None:
        with t.within(t.scope, t.site(depth)):
            each(t, iterable, keys, functools.partial(step, depth))

    def step(depth: int, item: Value) -> None:
        skipped, here = Join(), node.generators[depth]
        with suppress(Unreachable):
            statements.assign(t, here.target, item)
            for test in here.ifs:
                passed = Join()
                expressions.branch(t, test, passed, skipped)
                if not t.flow.land(passed):
                    raise Unreachable
            if depth + 1 < len(node.generators):
                clause(depth + 1, expressions.evaluate_sequence(t, node.generators[depth + 1].iter))
            else:
                value = expressions.evaluate(t, element_of(node))
                with t.within(consumer, t.context):
                    visit(value)
        t.flow.land(skipped)

    with t.within(generated.scope, t.context):
        keys = [*assigned, *statements.assigned_keys(t, [node])]
        t.open_cells(generated.scope)
        clause(0, generated.first)
    t.forget(generated.scope)

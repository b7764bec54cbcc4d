"""Compiles what starts tasks, waits for them, and uses channels."""

from __future__ import annotations

from collections.abc import Callable
from types import FunctionType
from typing import Any

from tensord._tasks import Channel, Task, gather, pause, spawn, wait_any
from tensord.bytecode import BOOL, Register, Type, list_of, optional_of, tuple_of
from tensord.compiler import calls, containers, generators, iteration, library, operators
from tensord.compiler.flow import Join
from tensord.compiler.kinds import Kind, Shared, TupleKind, escape, is_local, machine_type, spell
from tensord.compiler.signals import Refusal, Restart
from tensord.compiler.translator import Translator
from tensord.compiler.values import (
    Held,
    Value,
    box,
    is_list,
    kind_of,
    noun,
    operand,
    spread,
    unbox,
    unwrap,
    wrap,
)

_NOUNS = {"future": "a task", "channel": "a channel"}


def _new_kind(t: Translator, cls: type, role: str) -> Shared:
    t.refuse_in_kernel("tasks or channels")
    return Shared(cls, (t.program.slot(role, t.site()),))


def _bare_type(kind: Kind, *forms: str) -> Type:
    """The machine's future or channel, which a value holds as an optional."""
    if not isinstance(kind, Shared) or kind.form not in forms:
        raise Refusal(
            f"this needs {' or '.join(_NOUNS[form] for form in forms)}, not a {spell(kind)}"
        )
    return machine_type(kind).items[0]


def _checked(t: Translator, value: Value, *forms: str) -> Value:
    value = operators.present(t, value, TypeError, f"None is not {_NOUNS[forms[0]]}")
    _bare_type(kind_of(value), *forms)
    return value


def _delivered(t: Translator, register: Register, source: Held) -> Value:
    """While nothing is known to come from the source, the instruction before does not go on."""
    kind = source.kind.slots[0].item
    if kind is None:
        t.flow.stop("Unreachable")
    return unbox(register, kind)


def task(function: Any, *args: Any) -> Any:
    """What a task runs if it is not given a plain function."""
    return function(*args)


def _spawn(t: Translator, function: Value, /, *args: Value, device: Value = None) -> Value:
    kind = _new_kind(t, Task, "the results of tasks that are mixed up")
    if device is not None and kind_of(device) is not str:
        raise Refusal(f"a device is named by a str, not a {noun(device)}")
    if not isinstance(function, FunctionType) or library.is_foreign(function):
        function, args = task, (function, *args)
    bound = calls.received(t, function, t.bind(function, list(args), {}))
    values = [generators.detach(t, value) for value in bound.values()]
    kinds = tuple(map(kind_of, values))
    escape(TupleKind(kinds))
    for each in filter(is_local, kinds):
        raise Refusal(f"a {spell(each)} cannot be passed to a task")
    routine = calls.routine_for(t.program, function, kinds, "")
    assert routine.code is not None
    if routine.code.generates:
        raise Refusal("a task cannot run a generator; send its items to a channel")
    operands = [part for pair in zip(values, routine.kinds, strict=True) for part in spread(*pair)]
    for capture in list(routine.captures):
        operands += spread(t.captured(capture), capture.kind)
    routine.called = routine in t.program.active
    results = kind.slots[0]
    results.admit(routine.result)
    if results.item != routine.result:  # It shares a list or a variable with wider tasks.
        routine.result = results.item
        raise Restart
    future = t.code.compute(
        "Spawn", routine.code.name, *operands, result=_bare_type(kind, "future")
    )
    if device is not None:
        t.code.emit("TaskDevice", future, operand(device))
    return wrap(future, kind)


def _taking(opcode: str, form: str) -> Callable[[Translator, Value], Value]:
    def take(t: Translator, source: Value) -> Value:
        bare = unwrap(_checked(t, source, form))
        return _delivered(t, t.code.compute(opcode, bare, result=bare.type.items[0]), source)

    return take


def _collected(t: Translator, given: tuple[Value, ...], *forms: str) -> tuple[Register, Value]:
    """A list or a tuple of the machine's futures or channels, and the same as a value."""
    whole: Value = given[0] if len(given) == 1 else given
    if isinstance(whole, iteration.OneShot):
        whole = containers.to_list(t, whole)
    if is_list(whole):
        item = _bare_type(whole.kind.item or _new_kind(t, Task, "no tasks"), *forms)
        bare = t.code.compute("NewList", result=list_of(item))
        iteration.each(t, whole, [], lambda each: t.code.emit("ListPush", bare, unwrap(each)))
        return bare, whole
    whole = tuple(_checked(t, each, *forms) for each in (whole if type(whole) is tuple else given))
    if not whole:
        raise Refusal("this needs at least one task")
    parts = [unwrap(each) for each in whole]
    return t.code.compute("Pack", *parts, result=tuple_of(*(part.type for part in parts))), whole


def _gather(t: Translator, *tasks: Value) -> Value:
    futures, whole = _collected(t, tasks, "future")
    types = [future.items[0] for future in futures.type.items]
    if isinstance(whole, tuple):
        results = t.code.compute("Join", futures, result=tuple_of(*types))
        return tuple(
            _delivered(t, t.code.compute("GetF", results, place, result=types[place]), each)
            for place, each in enumerate(whole)
        )
    results = t.code.compute("Join", futures, result=list_of(types[0]))
    # A copy, since what is later stored in it says nothing of what the tasks return.
    gathered = containers.new_list(t, t.list_kind("gathered"), [])
    if whole.kind.item and (slot := whole.kind.item.slots[0]).item is not None:
        containers.extend(t, gathered, Held(results, slot))
    return gathered


def _wait_any(t: Translator, *sources: Value) -> Value:
    return Held(t.code.compute("Select", _collected(t, sources, "future", "channel")[0]), int)


def _channel(t: Translator, capacity: Value = 1) -> Value:
    kind = _new_kind(t, Channel, "a channel's items")
    room = operand(operators.integer(t, capacity))
    return wrap(t.code.compute("NewChannel", room, result=_bare_type(kind, "channel")), kind)


def _send(t: Translator, channel: Value, item: Value) -> None:
    items = _checked(t, channel, "channel").kind.slots[0]
    items.admit(kind_of(item))
    t.code.emit("ChannelSend", unwrap(channel), box(item, items.item))


def receiver(t: Translator, channel: Held) -> tuple[Callable[[Join], None], Callable[[], Value]]:
    """For a loop: what leaves it if no more will come, and what then gives the item."""
    bare = unwrap(channel)
    carried = bare.type.items[0]
    received = Register(optional_of(carried))

    def leave_if_done(done: Join) -> None:
        t.code.emit("AsyncNext", received, bare)
        t.flow.leave_if(done, "JmpIf", t.code.compute("IsVar", received, 0, result=BOOL))

    def item() -> Value:
        return _delivered(
            t, t.code.compute("GetVariantData", received, 1, 0, result=carried), channel
        )

    return leave_if_done, item


def _done(t: Translator, future: Value) -> Value:
    return Held(t.code.compute("FutureReady", unwrap(_checked(t, future, "future"))), bool)


HANDLERS: dict[object, Callable[..., Value]] = {
    spawn: _spawn,
    gather: _gather,
    wait_any: _wait_any,
    pause: lambda t: t.code.emit("AsyncYield"),
    Task.result: _taking("Await", "future"),
    Task.done: _done,
    Task.cancel: lambda t, x: t.code.emit("FutureCancel", unwrap(_checked(t, x, "future"))),
    Channel: _channel,
    Channel.send: _send,
    Channel.receive: _taking("ChannelReceive", "channel"),
    Channel.close: lambda t, x: t.code.emit("ChannelClose", unwrap(_checked(t, x, "channel"))),
}


def method(value: Held, name: str) -> Value:
    found = getattr(value.kind.cls, name, None)
    if not isinstance(found, FunctionType) or found not in HANDLERS:
        raise Refusal(f"{_NOUNS[value.kind.form]} has no method {name!r}")
    return calls.Bound(found, value)

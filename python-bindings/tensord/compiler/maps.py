"""Dicts, sets and deques, and the client's, which are sent once more than a constant key is needed.

These are the primitives. Most methods are written with them, in prelude_collections.
"""

from __future__ import annotations

import ast
import functools
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from typing import Any

from tensord.compiler import (
    arguments,
    calls,
    closures,
    containers,
    generators,
    iteration,
    objects,
    operators,
    text,
)
from tensord.compiler import prelude_collections as prelude
from tensord.compiler.kinds import (
    NONE,
    UNSET,
    Conflict,
    Family,
    Kind,
    ListKind,
    Local,
    MaybeKind,
    Shared,
    Static,
    TensorKind,
    join,
    parts,
    spell,
)
from tensord.compiler.prelude import itself
from tensord.compiler.signals import NotConstant, Refusal, Restart
from tensord.compiler.translator import Translator
from tensord.compiler.values import (
    Held,
    Maybe,
    Value,
    box,
    compute,
    emit,
    fetch,
    is_a,
    is_constant,
    kind_of,
    noun,
    operand,
    unbox,
)

_ROLES = {
    "map": ("a dict's keys", "a dict's values"),
    "set": ("a set's items",),
    "deque": ("a deque's items",),
}


def is_one(value: Value) -> bool:
    return is_a(value, *_ROLES) or type(value) in arguments.COLLECTIONS


def is_keys(value: Value) -> bool:
    return isinstance(value, iteration.View) and value.part == "keys"


def as_set(t: Translator, value: Value) -> Value:
    """A dict's keys or items, for an operator of sets. Anything else is left as it is."""
    if not isinstance(value, iteration.View) or value.part == "values":
        return value
    return calls.call(t, prelude.to_set, [value], {})


def held(t: Translator, value: Value) -> Value:
    """One of the client's becomes a hidden argument, if it can. All else is left as it is."""
    if type(value) not in arguments.COLLECTIONS or t.in_kernel:
        return value
    described = arguments.describe_collection(value, mixed=True)
    if described is None:
        return value
    if id(value) not in t.program.sent:
        t.program.sent.add(id(value))
        raise Restart  # What was read as a constant may be written by now.
    describe = functools.partial(arguments.describe_collection, mixed=True)
    return t.capture(id(value), lambda: value, value, described, describe)


def if_sent(t: Translator, value: Value) -> Value:
    return held(t, value) if id(value) in t.program.sent else value


def iterable(t: Translator, value: Value) -> Value:
    """What stays with the client is looped over as a tuple."""
    value = held(t, value)
    if type(value) in arguments.COLLECTIONS:
        return t.observe(value, tuple, functools.partial(tuple, value))
    return value


def _sent(t: Translator, value: Value) -> Held:
    sent = held(t, value)
    if not isinstance(sent, Held):
        raise Refusal(
            f"this {noun(value)} holds tensors, objects or mixed types, so it can only be read"
        )
    return sent


def new(t: Translator, cls: type, detail: Value = None) -> Held:
    t.refuse_in_kernel("dicts, sets or deques")
    form = Shared(cls).form
    slots = tuple(t.program.slot(role, t.site(cls)) for role in _ROLES[form])
    return compute(f"New{form.capitalize()}", Shared(cls, slots, Static(detail)))


def _check_hashable(kind: Kind, seen: set[Kind]) -> None:
    if isinstance(kind, ListKind | TensorKind) or (
        isinstance(kind, Shared) and kind.form in _ROLES
    ):
        raise Refusal(f"a key cannot be or hold a {spell(kind)}")
    inner = parts(kind)
    if isinstance(kind, Family) and kind not in seen:
        seen.add(kind)
        if not all(map(objects.is_hashed_by_value, kind.layouts)):
            raise Refusal(
                f"a {spell(kind)} cannot be a key; a frozen dataclass or a named tuple can"
            )
        inner = tuple(slot.item for each in kind.layouts for slot in each.fields.values())
    for part in inner:
        _check_hashable(part, seen)


def _stored(t: Translator, slot: ListKind, value: Value) -> Value:
    value = generators.keep(t, value)
    slot.admit(kind_of(value))
    return box(value, slot.item)


def _key(t: Translator, container: Held, key: Value) -> Value:
    _check_hashable(kind_of(key), set())
    return _stored(t, container.kind.slots[0], key)


def _search(
    t: Translator,
    container: Held,
    key: Value,
    found: Callable[[Value], Value],
    absent: Callable[[], Value],
) -> Value:
    """Gives `found` the key for the machine, unless its kind alone shows that it is absent."""
    _check_hashable(kind_of(key), set())
    kind = container.kind.slots[0].item
    if isinstance(key, Maybe) and not isinstance(kind, MaybeKind) and kind != NONE:
        item = key.item
        return t.flow.choose(
            key.present, lambda: _search(t, container, item, found, absent), absent
        )
    if kind is None or isinstance(join(kind, kind_of(key)), Conflict):
        return absent()
    if key is None and not isinstance(kind, MaybeKind) and kind != NONE:
        return absent()
    return found(_key(t, container, key))


def contains(t: Translator, container: Held, key: Value) -> Value:
    name = f"{container.kind.form.capitalize()}Contains"
    return _search(
        t, container, key, lambda key: compute(name, bool, container, key), lambda: False
    )


def _take(t: Translator, name: str, container: Held, key: Value) -> Value:
    """The value that the instruction gets for a key that has to be there."""

    def found(boxed: Value) -> Value:
        if is_a(container, "set"):
            emit(name, container, boxed)
            return None
        return fetch(name, container.kind.slots[1].item, container, boxed)

    def absent() -> Value:
        t.flow.stop(
            "Panic", operand(text.concatenate(t, ["KeyError: ", text.to_str(t, key, True)]))
        )

    return _search(t, container, key, found, absent)


def _look_up(t: Translator, container: Value, key: Value, /) -> Value:
    container = if_sent(t, container) if is_constant(key) else held(t, container)
    if isinstance(container, Held):
        return _take(t, "MapGet", container, key)
    return containers.get_item(t, container, key)


def _end(t: Translator, name: str, container: Held, *operands: Value) -> Value:
    """The item or key that the instruction gets, which traps if there is none."""
    kind = container.kind.slots[0].item
    value = compute(name, kind, container, *operands)
    if kind is None:
        t.flow.stop("Unreachable")
    return unbox(value.register, kind)


def get_item(t: Translator, container: Held, key: Value) -> Value:
    kind = container.kind
    if kind.form == "deque":
        return _end(t, "GetE", container, operators.integer(t, key))
    if kind.cls is Counter:
        return calls.call(t, prelude.get, [container, key, 0], {})
    if kind.detail != NONE:
        return calls.call(t, prelude.get_or_make, [container, key, kind.detail.value], {})
    return _take(t, "MapGet", container, key)


def set_item(t: Translator, container: Held, key: Value, value: Value) -> None:
    stored = _stored(t, container.kind.slots[-1], value)
    if is_a(container, "deque"):
        emit("SetE", container, operators.integer(t, key), stored)
    else:
        emit("MapSet", container, _key(t, container, key), stored)


def remove(t: Translator, container: Held, key: Value, /) -> Value:
    return _take(t, "SetRemove" if is_a(container, "set") else "MapRemove", container, key)


def add(t: Translator, container: Held, item: Value, /) -> None:
    emit("SetInsert", container, _key(t, container, item))


def fill(t: Translator, container: Held, source: Value) -> None:
    """Adds items, or a dict's entries."""
    kind = container.kind
    if (
        kind.cls is not Counter
        and kind.form == "map"
        and (is_a(source, "map") or isinstance(source, dict))
    ):
        source = calls.call(t, method(t, source, "items"), [], {})

    def visit(item: Value) -> None:
        if kind.form == "set":
            add(t, container, item)
        else:
            set_item(t, container, *containers.unpack(t, item, 2, None))

    if kind.cls is Counter:
        calls.call(t, prelude.tally, [container, source, 1], {})
    elif kind.form == "deque":
        calls.call(t, prelude.extend, [container, source], {})
    else:
        iteration.each(t, source, [], visit)


def _update(t: Translator, container: Held, /, *sources: Value, **entries: Value) -> None:
    for source in sources:
        fill(t, container, source)
    for key, value in entries.items():
        if container.kind.cls is Counter:
            value = operators.binary(t, ast.Add, get_item(t, container, key), value)
        set_item(t, container, key, value)


def _constructor(cls: type) -> Callable[..., Value]:
    def apply(t: Translator, source: Value = (), /, **entries: Value) -> Value:
        if entries and not issubclass(cls, dict):
            raise Refusal(f"{cls.__name__}() takes no keywords")
        made = new(t, cls)
        _update(t, made, source, **entries)
        return made

    return apply


def _defaultdict(t: Translator, factory: Value = None, source: Value = (), /) -> Value:
    factory = closures.as_constant(t, factory)
    if factory is not None and (isinstance(factory, Held | Local) or not callable(factory)):
        raise Refusal(
            "a defaultdict's factory must be a class, or a function that captures nothing"
        )
    made = new(t, defaultdict, factory)
    fill(t, made, source)
    return made


def _deque(t: Translator, iterable: Value = (), maxlen: Value = None) -> Value:
    if not is_constant(maxlen):
        raise NotConstant("a deque's maxlen must be known at compile time")
    t.flow.require(maxlen is None or maxlen >= 0, ValueError, "maxlen must be non-negative")
    made = new(t, deque, maxlen)
    fill(t, made, iterable)
    return made


def _push(name: str) -> Callable[..., None]:
    return lambda t, queue, item, /: emit(name, queue, _stored(t, queue.kind.slots[0], item))


def _outside_method(t: Translator, value: dict[Any, Any], name: str) -> Value:
    """Of a dict that stays with the client."""
    if name not in ("keys", "values", "items"):
        return UNSET
    keys = t.observe(value, tuple, functools.partial(tuple, value))
    values = () if name == "keys" else tuple(containers.get_item(t, value, key) for key in keys)
    items = tuple(zip(keys, values, strict=False))
    return calls.Bound(itself, {"keys": keys, "values": values, "items": items}[name])


def method(t: Translator, value: Value, name: str) -> Value:
    """UNSET if it is not supported."""
    cls = value.kind.cls if isinstance(value, Held) else type(value)
    if not hasattr(cls, name):
        raise Refusal(f"a {cls.__name__} has no attribute {name!r}")
    if name == "get":  # which may need no more than a constant key
        return calls.Bound(prelude.get, value)
    value = held(t, value)
    if isinstance(value, dict) and (found := _outside_method(t, value, name)) is not UNSET:
        return found
    value = _sent(t, value)
    if name == "maxlen":
        return value.kind.detail.value
    if name in ("keys", "values", "items"):
        return calls.Bound(itself, iteration.View(value, name))
    function = prelude.METHODS[value.kind.form].get(name)
    return UNSET if function is None else calls.Bound(function, value)


def _operands(t: Translator, a: Value, b: Value) -> list[Held]:
    return [_sent(t, a), _sent(t, b)]


def combine(t: Translator, name: str, a: Value, b: Value) -> Value | None:
    """The result of an operator, or None if there is no such operator."""
    a, b = _operands(t, a, b)
    if a.kind.form != b.kind.form:
        return None
    function = prelude.OPERATORS.get(("counter" if a.kind.cls is Counter else a.kind.form, name))
    return function and calls.call(t, function, [a, b], {})


def change(t: Translator, name: str, a: Value, b: Value) -> bool:
    """Applies an operator in place, if there is such an operator."""
    a = _sent(t, a)
    if (
        a.kind.cls is not Counter
        and a.kind.cls is not frozenset
        and name == ("add" if is_a(a, "deque") else "or")
    ):
        fill(t, a, b)
        return True
    result = combine(t, name, a, b) if is_one(b) and a.kind.cls is not frozenset else None
    if result is not None:
        calls.call(t, prelude.become, [a, result], {})
    return result is not None


def compare(t: Translator, operation: operators.Operation, a: Value, b: Value) -> Value:
    a, b = _operands(t, a, b)
    equality, form = operation in (ast.Eq, ast.NotEq), a.kind.form
    if form != b.kind.form and equality:
        return operation is ast.NotEq
    if form == b.kind.form == "deque":
        return operators.compare(t, operation, *calls.call(t, prelude.as_lists, [a, b], {}))
    if form != b.kind.form or (form == "map" and not equality):
        raise Refusal(f"a {noun(a)} and a {noun(b)} have no order")
    if operation is ast.NotEq:
        return operators.negate(compare(t, ast.Eq, a, b))
    if a.kind.cls is b.kind.cls is Counter:
        return calls.call(t, prelude.same_counts, [a, b], {})
    sizes = operators.compare(t, operation, containers.length(t, a), containers.length(t, b))
    pair = [b, a] if operation in (ast.Gt, ast.GtE) else [a, b]
    within = prelude.has_entries_in if form == "map" else prelude.issubset
    return t.flow.choose(sizes, lambda: calls.call(t, within, pair, {}), lambda: False)


def to_str(t: Translator, value: Value) -> Value:
    value = _sent(t, value)
    if value.kind.cls is defaultdict:
        raise Refusal("a defaultdict cannot be turned into text here; use dict() of it")
    return calls.call(t, prelude.spell_collection, [value, value.kind.cls], {})


def handlers() -> dict[object, Callable[..., Value]]:
    return {
        **{cls: _constructor(cls) for cls in (dict, set, frozenset, Counter)},
        defaultdict: _defaultdict,
        deque: _deque,
        prelude.add: add,
        prelude.clear: lambda t, x, /: emit("Clear", x),
        prelude.copy: lambda t, x, /: compute("Clone", x.kind, x),
        prelude.empty_like: lambda t, x, /: new(t, x.kind.cls, x.kind.detail.value),
        prelude.last_key: lambda t, x, /: _end(t, "LastKey", x),
        prelude.look_up: _look_up,
        prelude.pop_back: lambda t, x, /: _end(t, "Pop", x),
        prelude.pop_front: lambda t, x, /: _end(t, "PopFront", x),
        prelude.push_back: _push("Push"),
        prelude.push_front: _push("PushFront"),
        prelude.remove: remove,
        prelude.update: _update,
    }

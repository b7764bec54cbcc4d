"""Lists, tuples and the other things that have items: making, indexing and slicing them."""

from __future__ import annotations

import ast
import functools
import operator
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass

from tensord.compiler import (
    calls,
    device,
    generators,
    iteration,
    launch,
    maps,
    operators,
    prelude,
    specials,
    tensors,
    text,
)
from tensord.compiler.kinds import (
    NUMBERS,
    UNSET,
    Conflict,
    ListKind,
    Local,
    Static,
    join,
    machine_type,
)
from tensord.compiler.signals import NotConstant, Refusal
from tensord.compiler.translator import DeviceArray, Translator
from tensord.compiler.values import (
    INT_MAX,
    INT_MIN,
    Held,
    Value,
    box,
    compute,
    emit,
    is_a,
    is_constant,
    is_list,
    is_object,
    kind_of,
    noun,
    operand,
    unbox,
)
from tensord.symbolic.values import Tensor

_LONGEST_TUPLE = 4096


@dataclass(frozen=True, eq=False)
class Record(Local):
    """A dict of values, such as a gradient makes. It can only be read, by constant keys."""

    fields: Mapping[object, Value]

    noun = "dict"


def new_list(t: Translator, kind: ListKind, items: Sequence[Value]) -> Held:
    items = [generators.keep(t, each) for each in items]
    for each in dict.fromkeys(map(kind_of, items)):
        kind.admit(each)
    item = kind.item or int
    numbers = all(type(each) in NUMBERS and INT_MIN <= each <= INT_MAX for each in items)
    if len(items) > 4 and item in (int, float) and numbers:
        return Held(t.code.variable([item(each) for each in items]), kind)
    return Held(t.code.new_list(machine_type(item), [box(each, item) for each in items]), kind)


def append(t: Translator, target: Held, value: Value) -> None:
    value = generators.keep(t, value)
    target.kind.admit(kind_of(value))
    t.code.emit("ListPush", target.register, box(value, target.kind.item))


def extend(t: Translator, target: Held, iterable: Value) -> None:
    if is_list(iterable):  # It may be the target itself.
        iterable = compute("Clone", iterable.kind, iterable)
    iteration.each(t, iterable, [], functools.partial(append, t, target))


def to_list(t: Translator, iterable: Value) -> Held:
    """A new list."""
    if is_list(iterable):
        return compute("Clone", iterable.kind, iterable)
    kind = t.list_kind(
        type(iterable).__name__, kind_of(iterable) if isinstance(iterable, tuple) else None
    )
    if isinstance(iterable, tuple):
        return new_list(t, kind, iterable)
    result = new_list(t, kind, [])
    extend(t, result, iterable)
    return result


def as_list(t: Translator, iterable: Value) -> Value:
    """A list that is only read, so that a constant one need be made only once."""
    if isinstance(iterable, tuple) and is_constant(iterable):
        with t.flow.on(t.flow.prologue):
            return to_list(t, iterable)
    return iterable if is_list(iterable) else to_list(t, iterable)


def take(t: Translator, name: str, source: Held, *operands: Value) -> Value:
    """The item that the instruction gets from a list."""
    item = source.kind.item
    result = machine_type(item or int)
    register = t.code.compute(name, source.register, *map(operand, operands), result=result)
    if item is None:  # The list is always empty, so that has trapped.
        t.flow.stop("Unreachable")
    return unbox(register, item)


def _is_outside(value: Value) -> bool:
    """Whether it is an object of the client's, such as a dict."""
    return isinstance(kind_of(value), Static) and not isinstance(value, Local)


def length(t: Translator, value: Value) -> Value:
    value = operators.present(t, value, TypeError, "None has no len()")
    if isinstance(value, tuple | str | range):
        return len(value)
    value = value.source if isinstance(value, iteration.View) else maps.if_sent(t, value)
    if is_list(value) or kind_of(value) is str or is_a(value, "map", "set", "deque"):
        return compute("Len", int, value)
    if is_object(value):
        return specials.special(t, value, "__len__", length)
    if isinstance(value, Tensor):
        return tensors.method(t, value, "__len__")
    if isinstance(value, DeviceArray):
        return device.length(t, value)
    if isinstance(value, iteration.Range):
        return calls.call(t, prelude.range_length, [value.start, value.stop, value.step], {})
    if _is_outside(value) and hasattr(value, "__len__"):
        return t.observe(value, len, functools.partial(len, value))
    raise Refusal(f"a {noun(value)} has no len()")


def _bounds(t: Translator, key: slice) -> list[Value]:
    """A slice's start, stop and step, as ints."""

    def bound(value: Value, forwards: int, backwards: int) -> Value:
        if value is not None:
            value = operators.integer(t, value)
            return min(max(value, INT_MIN), INT_MAX) if isinstance(value, int) else value
        rising = operators.compare(t, ast.Gt, step, 0)
        return t.flow.choose(rising, lambda: forwards, lambda: backwards)

    step = 1 if key.step is None else operators.integer(t, key.step)
    return [bound(key.start, 0, INT_MAX), bound(key.stop, INT_MAX, INT_MIN), step]


def get_item(t: Translator, container: Value, key: Value) -> Value:
    container = operators.present(t, container, TypeError, "None is not subscriptable")
    container = maps.if_sent(t, container) if is_constant(key) else maps.held(t, container)
    if is_a(container, "map", "deque"):
        return maps.get_item(t, container, key)
    if is_object(container):
        return specials.special(t, container, "__getitem__", get_item, key)
    if isinstance(container, Tensor):
        return tensors.method(t, container, "__getitem__", key)
    if isinstance(container, DeviceArray):
        return device.get_item(t, container, key)
    if isinstance(container, launch.Launchable):
        return launch.PendingLaunch(container, key)
    if isinstance(container, iteration.Range | range):
        container = as_list(t, container)
    if is_list(container):
        if isinstance(key, slice):
            return compute("ListSlice", container.kind, container, *_bounds(t, key))
        return take(t, "GetE", container, operators.integer(t, key))
    if isinstance(container, tuple) or kind_of(container) is str:
        return _get_fixed(t, container, key)
    if isinstance(container, Record):
        if not is_constant(key):
            raise NotConstant("a dict's key must be known at compile time")
        if key not in container.fields:
            t.flow.fail(KeyError, repr(key))
        return container.fields[key]
    if isinstance(container, Mapping) and _is_outside(container):
        if not is_constant(key):
            raise NotConstant("a dict's key must be known at compile time")
        value = t.observe(container, key, functools.partial(container.get, key, UNSET))
        if value is UNSET and hasattr(container, "__missing__"):
            return maps.get_item(t, maps.held(t, container), key)
        if value is UNSET:
            t.flow.fail(KeyError, repr(key))
        return value
    raise Refusal(f"a {noun(container)} cannot be indexed")


def _get_fixed(t: Translator, container: Value, key: Value) -> Value:
    """Of a tuple or a str."""
    if isinstance(key, slice):
        bounds = _bounds(t, key)
        if is_constant(tuple(bounds)) and not isinstance(container, Held):
            t.flow.require(bounds[2] != 0, ValueError, "slice step cannot be zero")
            return container[slice(*bounds)]
        if isinstance(container, tuple):
            raise NotConstant("a tuple's slice must be known at compile time; use a list")
        return text.get_slice(t, container, *bounds)
    key = operators.integer(t, key)
    if isinstance(key, int) and not isinstance(container, Held):
        inside = -len(container) <= key < len(container)
        t.flow.require(inside, IndexError, f"{type(container).__name__} index out of range")
        return container[key]
    if not isinstance(container, tuple):
        return compute("StrAt", str, container, key)
    if container and isinstance(functools.reduce(join, map(kind_of, container)), Conflict):
        raise NotConstant("the index into a tuple of mixed types must be known at compile time")
    if t.in_kernel or (len(container) <= iteration.LONGEST_UNROLLED and not is_constant(container)):
        return calls.call(t, prelude.field, [container, key], {})
    return take(t, "GetE", as_list(t, container), key)


def set_item(t: Translator, container: Value, key: Value, value: Value) -> None:
    container = operators.present(t, container, TypeError, "None has no items to assign")
    container = maps.held(t, container)
    if is_a(container, "map", "deque"):
        maps.set_item(t, container, key, value)
    elif is_object(container):
        specials.special(t, container, "__setitem__", None, key, value)
    elif isinstance(container, Tensor):
        tensors.method(t, container, "__setitem__", key, value)
    elif isinstance(container, DeviceArray):
        device.set_item(t, container, key, value)
    elif not is_list(container):
        raise Refusal(f"the items of a {noun(container)} cannot be assigned to")
    elif isinstance(key, slice):
        bounds = _bounds(t, key)
        calls.call(t, prelude.set_slice, [container, *bounds, to_list(t, value)], {})
    else:
        container.kind.admit(kind_of(value))
        index = operators.integer(t, key)
        emit("SetE", container, index, box(value, container.kind.item))


def delete_item(t: Translator, container: Value, key: Value) -> None:
    container = maps.held(t, operators.present(t, container, TypeError, "None has no items"))
    if is_a(container, "map"):
        maps.remove(t, container, key)
    elif is_object(container):
        specials.special(t, container, "__delitem__", None, key)
    elif not is_list(container) and not is_a(container, "deque"):
        raise Refusal(f"the items of a {noun(container)} cannot be deleted")
    elif isinstance(key, slice):
        calls.call(t, prelude.delete_slice, [container, *_bounds(t, key)], {})
    else:
        calls.call(t, prelude.pop_at, [container, operators.integer(t, key)], {})


def fixed_items(t: Translator, value: Value) -> tuple[Value, ...]:
    """The items of something whose length is known at compile time."""
    items = iteration.known_items(t, value)
    if items is None:
        raise NotConstant(f"the length of this {noun(value)} must be known at compile time")
    return items


def unpack(t: Translator, value: Value, count: int, star: int | None) -> Sequence[Value]:
    """What goes to each of `count` targets, of which one may be starred."""
    value = operators.present(t, value, TypeError, "cannot unpack None")
    value = specials.as_tuple(t, value)
    if not isinstance(value, tuple | DeviceArray) and (
        star is not None or not isinstance(value, Tensor)
    ):
        value = as_list(t, value)
    size, least = length(t, value), count if star is None else count - 1
    enough = operators.compare(t, ast.GtE, size, least)
    t.flow.require(enough, ValueError, f"not enough values to unpack (expected {least})")
    if star is None:
        few = operators.compare(t, ast.LtE, size, count)
        t.flow.require(few, ValueError, f"too many values to unpack (expected {count})")
        return [get_item(t, value, place) for place in range(count)]
    after = star - least
    middle = get_item(t, value, slice(star, after or None))
    return [
        *(get_item(t, value, place) for place in range(star)),
        middle if is_list(middle) else to_list(t, middle),
        *(get_item(t, value, place) for place in range(after, 0)),
    ]


def concatenate(t: Translator, a: Value, b: Value) -> Value | None:
    if isinstance(a, tuple) and isinstance(b, tuple):
        return (*a, *b)
    if kind_of(a) is str and kind_of(b) is str:
        return text.concatenate(t, [a, b])
    if not is_list(a) or not is_list(b):
        return None
    if a.kind.item == b.kind.item:
        return compute("Concat", a.kind, a, b)
    result = new_list(t, t.list_kind(), [])
    extend(t, result, a)
    extend(t, result, b)
    return result


def repeat(t: Translator, sequence: Value, count: Value) -> Value | None:
    if kind_of(count) not in (bool, int):
        return None
    if isinstance(sequence, tuple):
        if isinstance(count, Held) or len(sequence) * count > _LONGEST_TUPLE:
            raise NotConstant("a tuple's length must be small and known at compile time")
        return sequence * count
    count = operators.integer(t, count)
    if kind_of(sequence) is str:
        return compute("StrRepeat", str, sequence, count)
    if not is_list(sequence):
        return None
    return calls.call(t, prelude.repeated, [sequence, count], {})


def filled(t: Translator, single: Held, count: Value) -> Held:
    """A list of one item, repeated."""
    item = t.code.compute("GetE", single.register, 0, result=single.register.type.items[0])
    return compute("NewArray", single.kind, count, item)


def contains(t: Translator, container: Value, item: Value) -> Value:
    container = operators.present(t, container, TypeError, "None is not iterable")
    container = container.source if maps.is_keys(container) else container
    container = maps.if_sent(t, container) if is_constant(item) else maps.held(t, container)
    if is_a(container, "map", "set"):
        return maps.contains(t, container, item)
    if is_object(container) and specials.defines(container, "__contains__"):
        return operators.truth(t, specials.special(t, container, "__contains__", None, item))
    if isinstance(container, Mapping | Set) and _is_outside(container):
        if is_constant(item):
            test = functools.partial(operator.contains, container, item)
            return t.observe(container, (contains, item), test)
        container = t.observe(container, tuple, functools.partial(tuple, container))
    if kind_of(container) is str:
        item = operators.present(t, item, TypeError, "None cannot be in a str")
        if kind_of(item) is not str:
            raise Refusal(f"only a str can be in a str, not a {noun(item)}")
        if is_constant((container, item)):
            return item in container
        return compute("StrContains", bool, container, item)
    if isinstance(container, Tensor):
        equal = operators.compare(t, ast.Eq, container, item)
        return operators.truth(t, tensors.method(t, equal, "any"))
    if isinstance(container, iteration.Range | range) and kind_of(item) is int:
        bounds = [container.start, container.stop, container.step]
        return calls.call(t, prelude.range_contains, [*bounds, item], {})
    return calls.call(t, prelude.contains, [container, item], {})

"""The special methods of objects and named tuples: operators, comparison, truth and text."""

from __future__ import annotations

import ast
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

from tensord.compiler import (
    calls,
    objects,
    operators,
    text,
)
from tensord.compiler import prelude_collections as prelude
from tensord.compiler.kinds import Static, same
from tensord.compiler.signals import Refusal
from tensord.compiler.translator import Translator
from tensord.compiler.values import (
    Held,
    Value,
    compute,
    is_object,
    kind_of,
    layouts_of,
)


def defines(value: Value, *names: str) -> bool:
    """Whether it is an object or a named tuple that may have one of these methods of the user's."""
    if is_object(value):
        classes = list(map(objects.layout_class, layouts_of(value)))
    else:
        classes = [type(value)] if isinstance(value, tuple) else []
    return any(
        objects.is_written(objects.member_of(cls, name)) for cls in classes for name in names
    )


def as_tuple(t: Translator, value: Value) -> Value:
    """A recursive named tuple's fields. Anything else is left as it is."""
    if not is_object(value) or not all(
        issubclass(objects.layout_class(each), tuple) for each in layouts_of(value)
    ):
        return value
    return objects.dispatch(
        t,
        value,
        lambda one: tuple(
            objects.attribute(t, one, name) for name in one.layouts[0].origin._fields
        ),
    )


def special(
    t: Translator, value: Value, name: str, for_tuples: Callable[..., Value] | None, *args: Value
) -> Value:
    def visit(one: Value) -> Value:
        cls = objects.class_of_one(one)
        if objects.is_written(member := objects.member_of(cls, name)):
            return calls.call(t, member, [one, *args], {})
        if for_tuples and issubclass(cls, tuple):
            return for_tuples(t, as_tuple(t, one), *args)
        t.flow.fail(TypeError, f"a {cls.__name__} has no {name}")

    return objects.dispatch(t, value, visit)


def iterable(t: Translator, value: Held) -> Value:
    if not defines(value, "__next__"):
        value = special(t, value, "__iter__", lambda _, items: items)
    return calls.call(t, prelude.stepping, [value], {}) if is_object(value) else value


def truth(t: Translator, value: Held) -> Value:
    def visit(one: Value) -> Value:
        name = next((name for name in ("__bool__", "__len__") if defines(one, name)), None)
        return operators.truth(t, special(t, one, name, None)) if name else True

    return objects.dispatch(t, value, visit) if defines(value, "__bool__", "__len__") else True


def identical(t: Translator, a: Held, b: Value) -> Value:
    if not is_object(b):
        return next(
            (
                objects.has_layout(a, each)
                for each in layouts_of(a)
                if each.constant and same(each.origin, b)
            ),
            False,
        )
    if a.kind != b.kind:
        return False
    if not any(layout.constant for layout in layouts_of(a)):
        return compute("EqRef", bool, a, b)
    return objects.dispatch(
        t, a, lambda one: compute("EqRef", bool, one, b) if is_object(one) else identical(t, b, one)
    )


def compare(t: Translator, operation: operators.Operation, a: Value, b: Value) -> Value:
    name, mirrored = operators.method_name(operation), operators.mirrored(operation)
    if operation is ast.NotEq and not defines(a, name):
        return operators.negate(operators.truth(t, compare(t, ast.Eq, a, b)))

    def visit(one: Value) -> Value:
        cls = objects.class_of_one(one)
        if defines(one, name):
            return special(t, one, name, None, b)
        if defines(b, operators.method_name(mirrored)):
            return special(t, b, operators.method_name(mirrored), None, one)
        if issubclass(cls, tuple) and isinstance(b, tuple):
            return operators.compare(t, operation, as_tuple(t, one), b)
        made = is_object(one) and objects.member_of(cls, name) is not objects.member_of(
            object, name
        )
        if made and not issubclass(cls, tuple) and not dataclasses.is_dataclass(cls):
            raise Refusal(f"{cls.__name__}'s {name} is not supported; write it out")
        alike = made and is_object(b) and objects.has_layout(b, one.layouts[0])
        if operation is not ast.Eq:
            t.flow.require(alike, TypeError, f"a {cls.__name__} has no order with this")
        elif not made:
            return operators.compare(t, ast.Is, one, b)
        values = [operation, cls, one, b]
        kinds = tuple(map(kind_of, values))
        by_fields = functools.partial(
            calls.call_routine, t, prelude.compare_instances, values, kinds, ""
        )
        return t.flow.choose(alike, by_fields, lambda: False)

    return objects.dispatch(t, a, visit)


def _field_names(cls: Any, purpose: str) -> Sequence[str]:
    if issubclass(cls, tuple):
        return list(getattr(cls, "_fields", ()))
    return [each.name for each in dataclasses.fields(cls) if getattr(each, purpose)]


def compare_fields(t: Translator, operation: Value, cls: type, a: Held, b: Held) -> Value:
    layout = objects.layout_of(t, cls)
    fields = [
        tuple(objects.read(t, each, layout, name) for name in _field_names(cls, "compare"))
        for each in (a, b)
    ]
    reflexive = operation in (ast.Eq, ast.LtE, ast.GtE)
    return t.flow.choose(
        identical(t, a, b), lambda: reflexive, lambda: operators.compare(t, operation, *fields)
    )


def to_str(t: Translator, value: Value, nested: bool) -> Value:
    def visit(one: Value) -> Value:
        for name in ("__repr__",) if nested else ("__str__", "__repr__"):
            if defines(one, name):
                return special(t, one, name, None)
        if isinstance(one, tuple):
            return spell_fields(t, type(one), one)
        if not is_object(one):
            return text.to_str(t, one, nested)
        if not issubclass(cls := objects.class_of_one(one), tuple) and not dataclasses.is_dataclass(
            cls
        ):
            return f"<{cls.__qualname__} object>"
        return calls.call_routine(
            t, prelude.spell_instance, [cls, one], (Static(cls), one.kind), ""
        )

    return objects.dispatch(t, value, visit)


def spell_fields(t: Translator, cls: type, value: Value) -> Value:
    parts: list[Value] = []
    for name in _field_names(cls, "repr"):
        field = (
            objects.read(t, value, objects.layout_of(t, cls), name)
            if is_object(value)
            else getattr(value, name)
        )
        parts += [", ", f"{name}=", text.to_str(t, field, nested=True)]
    title = cls.__name__ if issubclass(cls, tuple) else cls.__qualname__
    return text.concatenate(t, [f"{title}(", *parts[1:], ")"])

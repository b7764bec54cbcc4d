"""Instances of the user's classes: making them, their attributes, and calling them.

Where an object may be of several classes, an operation is compiled for each, and its tag chooses.
"""

from __future__ import annotations

import ast
import dataclasses
import enum
import functools
import inspect
import re
import types
import typing
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from tensord.compiler import (
    calls,
    closures,
    exceptions,
    expressions,
    generators,
    hints,
    library,
    operators,
    source,
)
from tensord.compiler import prelude_collections as prelude
from tensord.compiler.flow import Join
from tensord.compiler.kinds import UNBOUND, UNSET, Layout, Local
from tensord.compiler.signals import Refusal, Restart
from tensord.compiler.translator import Translator, outermost
from tensord.compiler.values import (
    Held,
    Maybe,
    Narrowed,
    Value,
    blank,
    box,
    compute,
    emit,
    fetch,
    instance,
    is_a,
    is_object,
    kind_of,
    layouts_of,
    noun,
    unwrap,
)


@dataclass(frozen=True, eq=False)
class Method(Local):
    receiver: Value
    name: str

    noun = "method"


@dataclass(frozen=True, eq=False)
class Super(Local):
    after: type
    receiver: Value

    noun = "super object"


@dataclass(frozen=True, eq=False)
class Class(Local):
    """That of an exception. It has only a name."""

    exception: Held

    noun = "class"


def layout_class(layout: Layout) -> type:
    if layout.constant:
        return type(layout.origin)
    return layout.origin if isinstance(layout.origin, type) else types.FunctionType


def _only(value: Held, layouts: Sequence[Layout]) -> Held:
    return Narrowed(value.register, value.kind, tuple(layouts)) if layouts else value


def narrowed(value: Value, classes: Any, holds: bool) -> Value:
    """The value, given the outcome of isinstance()."""
    if isinstance(value, Maybe) and holds and not isinstance(None, classes):
        value = value.item
    if not is_object(value):
        return value
    return _only(
        value,
        [each for each in layouts_of(value) if issubclass(layout_class(each), classes) == holds],
    )


def as_receiver(function: types.FunctionType, value: Value) -> Value:
    """A method's first argument is of a class that has the method."""
    if not is_object(value):
        return value

    def has_it(layout: Layout) -> bool:
        members = (vars(base).get(function.__name__) for base in layout_class(layout).__mro__)
        return any(getattr(member, "fget", member) is function for member in members)

    return _only(value, list(filter(has_it, layouts_of(value))))


def dispatch(t: Translator, value: Value, visit: Callable[[Value], Value]) -> Value:
    """`visit` gets an object of one layout, or the constant that the object stands for."""
    if not is_object(value):
        return visit(value)
    layouts, end = layouts_of(value), Join()
    for layout in layouts:
        yes, no = Join(), Join()
        t.flow.fork(layout is layouts[-1] or has_layout(value, layout), yes, no)
        with t.within(t.scope, t.site(layout)):
            one = layout.origin if layout.constant else _only(value, [layout])
            t.flow.carry(yes, end, functools.partial(visit, one))
        t.flow.land(no)
    return t.flow.land_value(end)


def has_layout(value: Held, layout: Layout) -> Value:
    layouts = layouts_of(value)
    return layout in layouts and (
        len(layouts) == 1 or compute("IsVar", bool, unwrap(value), layout.tag)
    )


def class_of_one(value: Value) -> type:
    return layout_class(value.layouts[0]) if isinstance(value, Narrowed) else type(value)


def is_instance(t: Translator, value: Held, classes: Any) -> Value:
    try:
        fitting = [each for each in layouts_of(value) if issubclass(layout_class(each), classes)]
    except TypeError as error:
        raise Refusal(str(error)) from None
    if len(fitting) in (0, len(layouts_of(value))):
        return bool(fitting)
    return functools.reduce(
        lambda a, b: compute("Or", bool, a, b), (has_layout(value, each) for each in fitting)
    )


def class_of(t: Translator, value: Value, /) -> Value:
    if is_a(value, "exception"):
        return Class(value)
    if is_object(value):
        return dispatch(t, value, class_of_one)
    if isinstance(value, Held | Maybe | Local) and not isinstance(kind_of(value), type):
        raise Refusal(f"type() of a {noun(value)} is not supported; use isinstance()")
    return value.kind if isinstance(value, Held) else type(value)


# Making them


def is_written(member: object) -> bool:
    """Whether it is a function of the user's, and not one that dataclass or the like made."""
    if isinstance(member, calls.Compiled):
        return True
    if not isinstance(member, types.FunctionType):
        return False
    made = inspect.unwrap(member).__code__.co_qualname.startswith(("__create_fn__", "namedtuple"))
    return not made and not library.is_foreign(member)


def member_of(cls: type, name: str, after: type | None = None) -> Any:
    bases = cls.__mro__[cls.__mro__.index(after) + 1 if after else 0 :]
    return next((vars(base)[name] for base in bases if name in vars(base)), UNSET)


def _surely_assigned(cls: type) -> Iterator[str]:
    """The attributes that a constructor assigns outside any branch or loop."""
    for base in reversed(cls.__mro__):
        for member in (vars(base).get("__init__"), vars(base).get("__post_init__")):
            if isinstance(member, types.FunctionType) and is_written(member):
                body = source.body_of(source.find(member).node)
                for node in source.walk(
                    each for each in body if isinstance(each, ast.Assign | ast.AnnAssign)
                ):
                    match node:
                        case ast.Attribute(ast.Name(owner), name, ast.Store()):
                            if owner == member.__code__.co_varnames[0]:
                                yield name


def layout_of(t: Translator, cls: type) -> Layout:
    layouts = t.program.layouts
    if cls not in layouts:
        layout = Layout(cls.__name__, len(layouts), cls)
        declared = (
            [each.name for each in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
        )
        for name in (*getattr(cls, "_fields", declared), *_surely_assigned(cls)):
            if not isinstance(member_of(cls, name), property):
                layout.add(name)
        if issubclass(cls, BaseException):
            layout.add(exceptions.MESSAGE)
        layouts[cls] = layout
    return layouts[cls]


def create(t: Translator, layout: Layout, given: dict[str, Value]) -> Held:
    given = {name: generators.keep(t, value) for name, value in given.items()}
    for name, value in given.items():
        layout.fields[name].admit(kind_of(value))
    fields = [
        box(given[name], slot.item) if name in given else blank(slot.item or UNBOUND)
        for name, slot in layout.fields.items()
    ]
    return _only(instance(layout, fields), [layout])


def can_construct(callee: Value) -> bool:
    if not isinstance(callee, type):
        return False
    return exceptions.is_class(callee) or not library.is_foreign(callee)


def _is_recursive(cls: type) -> bool:
    """Whether a named tuple's annotations look ahead to a class, which may be its own."""
    ahead = re.findall(
        r"(?:ForwardRef\(|\[|, )'([^']*)'", repr(list(getattr(cls, "__annotations__", {}).values()))
    )
    words = set(re.findall(r"(?<![.\w])_*[A-Z]\w*", " ".join(ahead)))
    return bool(words - {"None", "Tensor", "Array", "NDArray", *typing.__all__})


def construct(t: Translator, cls: Any, args: list[Value], kwargs: dict[str, Value]) -> Value:
    if exceptions.is_class(cls):
        return exceptions.create(t, cls, args, kwargs)
    if issubclass(cls, enum.Enum):
        return calls.call(t, prelude.member_with, [tuple(cls), *args], kwargs)
    if issubclass(cls, tuple) and hasattr(cls, "_fields"):
        bound = list(t.bind(cls.__new__, [cls, *args], kwargs).values())[1:]
        notes = getattr(cls, "__annotations__", {})
        given = {
            name: calls.heed(value, hints.read(notes.get(name), t.scope.function))
            for name, value in zip(cls._fields, bound, strict=True)
        }
        return (
            create(t, layout_of(t, cls), given) if _is_recursive(cls) else cls._make(given.values())
        )
    for name in ("__new__", "__getattr__", "__getattribute__", "__del__"):
        if member_of(cls, name) is not member_of(object, name):
            raise Refusal(f"{cls.__name__} cannot be made here, as it has or inherits {name}")
    return initialised(t, cls, args, kwargs, {})


def _dataclass_fields(
    t: Translator, cls: Any, args: list[Value], kwargs: dict[str, Value]
) -> dict[str, Value]:
    try:
        given = inspect.signature(cls.__init__).bind(cls, *args, **kwargs).arguments
    except TypeError as error:
        raise Refusal(f"{cls.__name__}(): {error}") from None
    fields = {}
    for each in dataclasses.fields(cls):
        if each.name in given:
            value = given.pop(each.name)
        elif each.default_factory is not dataclasses.MISSING:
            with t.within(t.scope, t.site(each.name)):
                value = calls.call(t, each.default_factory, [], {})
        elif each.default is not dataclasses.MISSING:
            value = t.observe(each, "default", functools.partial(getattr, each, "default"))
        else:
            continue
        fields[each.name] = calls.heed(value, hints.read(each.type, cls.__init__))
    if len(given) > 1:
        raise Refusal("InitVar is not supported")
    return fields


def initialised(
    t: Translator, cls: type, args: list[Value], kwargs: dict[str, Value], given: dict[str, Value]
) -> Held:
    t.refuse_in_kernel("objects; use a named tuple")
    if is_written(member_of(cls, "__setattr__")):
        raise Refusal(f"{cls.__name__} cannot be made here, as it has __setattr__")
    layout, start = layout_of(t, cls), member_of(cls, "__init__")
    if not is_written(start):
        if dataclasses.is_dataclass(cls):
            given = given | _dataclass_fields(t, cls, args, kwargs)
        elif (args or kwargs) and not exceptions.is_class(cls):
            raise Refusal(f"{cls.__name__}() takes no arguments")
        start, args, kwargs = member_of(cls, "__post_init__"), [], {}
    made = create(t, layout, given)
    if start is not UNSET:
        calls.call(t, start, [made, *args], kwargs)
    return made


def replace(t: Translator, value: Value, /, **changes: Value) -> Value:
    """dataclasses.replace, and a named tuple's _replace."""

    def visit(one: Value) -> Value:
        cls: Any = class_of_one(one)
        if not hasattr(cls, "_fields") and not dataclasses.is_dataclass(cls):
            raise Refusal(f"a {noun(one)} is no dataclass")
        names = getattr(cls, "_fields", None) or [f.name for f in dataclasses.fields(cls) if f.init]
        kept = {name: expressions.attribute(t, one, name) for name in names if name not in changes}
        return construct(t, cls, [], kept | changes)

    return dispatch(t, value, visit)


# Attributes


def read(t: Translator, value: Held, layout: Layout, name: str) -> Value:
    kind = layout.fields[name].item if name in layout.fields else None
    if kind is None:
        return UNSET
    return fetch("GetVariantData", kind, unwrap(value), layout.tag, layout.place(name))


def _from_class(
    t: Translator, value: Value, cls: type, name: str, after: type | None = None
) -> Value:
    member = member_of(cls, name, after)
    if name == "_replace" and member is not UNSET:
        return calls.Bound(dataclasses.replace, value)
    if isinstance(member, property):
        return calls.call(t, member.fget, [value], {})
    if isinstance(member, staticmethod):
        return member.__func__
    if isinstance(member, classmethod):
        return calls.Bound(member.__func__, cls)
    if is_written(member):
        return calls.Bound(member, value)
    if name == "__init__" and after:
        return calls.Bound(prelude.base_init, value)
    if member is UNSET or isinstance(member, types.MemberDescriptorType):
        t.flow.fail(AttributeError, f"{cls.__name__!r} object has no attribute {name!r}")
    if (
        inspect.isroutine(member)
        or inspect.isdatadescriptor(member)
        or inspect.ismethoddescriptor(member)
    ):
        raise Refusal(f"the attribute {name!r} of a {cls.__name__} is not supported")
    return t.observe(cls, name, functools.partial(member_of, cls, name, after))


def base_init(t: Translator, value: Value, /, *args: Value) -> None:
    """The __init__ of object, or of a built-in exception."""

    def visit(one: Value) -> None:
        if exceptions.is_class(cls := class_of_one(one)):
            set_attribute(t, one, exceptions.MESSAGE, exceptions.message_of(t, cls, args))
        elif args:
            raise Refusal("super().__init__() can reach only an __init__ that is written out")

    dispatch(t, value, visit)


def tuple_attribute(t: Translator, value: Any, name: str) -> Value:
    return (
        getattr(value, name) if name in value._fields else _from_class(t, value, type(value), name)
    )


def _attribute_of_one(t: Translator, name: str, after: type | None, one: Value) -> Value:
    cls = class_of_one(one)
    if after:
        if not issubclass(cls, after):
            t.flow.fail(TypeError, "super() needs an instance of its class")
        return _from_class(t, one, cls, name, after)
    if not isinstance(one, Narrowed):
        return expressions.attribute(t, one, name)
    found = read(t, one, one.layouts[0], name)
    if isinstance(found, Maybe) and found.absent == UNBOUND:
        return t.flow.choose(
            found.present, lambda: found.item, lambda: _from_class(t, one, cls, name)
        )
    return _from_class(t, one, cls, name) if found is UNSET else found


def attribute(t: Translator, value: Value, name: str) -> Value:
    if isinstance(value, Class):
        if name != "__name__":
            raise Refusal("an exception's class has only __name__ here")
        return compute("ExceptionName", str, unwrap(value.exception))
    if isinstance(value, Super):
        return Method(value, name)
    members = [
        member_of(layout_class(each), name) for each in layouts_of(value) if name not in each.fields
    ]
    if any(inspect.isroutine(member) or isinstance(member, calls.Compiled) for member in members):
        return Method(value, name)
    return dispatch(t, value, functools.partial(_attribute_of_one, t, name, None))


def set_attribute(t: Translator, owner: Value, name: str, value: Value) -> None:
    owner = operators.present(t, owner, AttributeError, f"None has no attribute {name!r}")
    if not is_object(owner):
        raise Refusal("an attribute can be assigned to only on an object that compiled code made")
    value = generators.keep(t, value)

    def visit(one: Value) -> None:
        cls = class_of_one(one)
        member = member_of(cls, name)
        if isinstance(member, property) and member.fset:
            calls.call(t, member.fset, [one, value], {})
            return
        if not isinstance(one, Narrowed) or isinstance(member, property) or _is_frozen(cls):
            frozen = dataclasses.is_dataclass(cls) and _is_frozen(cls)
            error = dataclasses.FrozenInstanceError if frozen else AttributeError
            t.flow.stop(
                "Throw",
                unwrap(exceptions.create(t, error, [f"cannot assign to field {name!r}"], {})),
            )
        layout = one.layouts[0]
        if name not in layout.fields:
            layout.add(name).admit(UNBOUND)
            raise Restart
        slot = layout.fields[name]
        slot.admit(kind_of(value))
        emit("SetVariantData", unwrap(one), layout.tag, layout.place(name), box(value, slot.item))

    dispatch(t, owner, visit)


def _is_frozen(cls: type) -> bool:
    options = getattr(cls, "__dataclass_params__", None)
    return issubclass(cls, tuple) or bool(options and options.frozen)


def is_hashed_by_value(layout: Layout) -> bool:
    cls = layout_class(layout)
    if layout.constant or any(is_written(member_of(cls, name)) for name in ("__eq__", "__hash__")):
        return layout.constant
    compared = not dataclasses.is_dataclass(cls) or all(f.compare for f in dataclasses.fields(cls))
    return (
        _is_frozen(cls) and compared and member_of(cls, "__eq__") is not member_of(object, "__eq__")
    )


def super_(t: Translator) -> Value:
    function = outermost(t.scope.function)
    if "__class__" not in function.__code__.co_freevars:
        raise Refusal("super() is only for methods")
    return Super(t.load("__class__"), t.load(function.__code__.co_varnames[0]))


def call(t: Translator, callee: Value, args: list[Value], kwargs: dict[str, Value]) -> Value:
    if isinstance(callee, Method):
        owner = callee.receiver
        owner, after = (owner.receiver, owner.after) if isinstance(owner, Super) else (owner, None)
        find = functools.partial(_attribute_of_one, t, callee.name, after)
        return dispatch(t, owner, lambda one: calls.call(t, find(one), args, kwargs))

    def visit(one: Value) -> Value:
        if not isinstance(one, Narrowed):
            return calls.call(t, one, args, kwargs)
        if isinstance(one.layouts[0].origin, closures.Closure):
            return closures.call_object(t, one, one.layouts[0], args, kwargs)
        return calls.call(t, _from_class(t, one, class_of_one(one), "__call__"), args, kwargs)

    return dispatch(t, callee, visit)

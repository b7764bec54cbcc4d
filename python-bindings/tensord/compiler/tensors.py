"""The border with the tensor functions, which the compiler calls with symbolic values."""

from __future__ import annotations

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from tensord import namespace
from tensord.bytecode import Register
from tensord.compiler import calls, containers, expressions, iteration, operators, prelude
from tensord.compiler.kinds import PLAIN, Handle, Local, TensorKind
from tensord.compiler.signals import NotConstant, Refusal
from tensord.compiler.translator import Translator
from tensord.compiler.values import Held, Maybe, Value, compute, is_list, noun
from tensord.errors import Error, IndexTrap, ShapeError
from tensord.symbolic import scalars
from tensord.symbolic.scalars import Scalar
from tensord.symbolic.values import Tensor

_KINDS = {held: kind for kind, held in PLAIN.items()}


class Display(tuple[Value, ...]):
    """A list that is written out as an argument, so that its length is known."""


def argument(t: Translator, node: ast.expr) -> Value:
    if isinstance(node, ast.List) and not any(isinstance(e, ast.Starred) for e in node.elts):
        return Display(argument(t, element) for element in node.elts)
    return expressions.evaluate(t, node)


class Method(Local):
    """One of a tensor's."""

    noun = "method"

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function


def is_symbolic(callee: object) -> bool:
    module = getattr(callee, "__module__", None)
    homes = "tensord.namespace", "tensord.nn", "tensord.gpu"
    inside = isinstance(module, str) and module.startswith(homes)
    return isinstance(callee, Method) or (inside and callable(callee))


def _export(t: Translator, value: Value) -> Any:
    if isinstance(value, Maybe):
        value = operators.present(t, value, TypeError, "a tensor function cannot take this None")
    if isinstance(value, tuple):
        items = [_export(t, item) for item in value]
        return items if isinstance(value, Display) else tuple(items)
    if isinstance(value, slice):
        return slice(*_export(t, (value.start, value.stop, value.step)))
    if isinstance(value, iteration.Range):
        return containers.to_list(t, value).register
    if isinstance(value, Local):
        raise Refusal(f"a tensor function cannot take a {noun(value)}")
    if not isinstance(value, Held):
        return value
    if value.kind is str:
        raise NotConstant("this str must be known at compile time")
    if is_list(value):
        if value.register.type.items[0].kind == "list":
            return calls.call(t, prelude.stack_rows, [value], {})
        return value.register
    if not isinstance(value.kind, type):
        raise Refusal(f"a tensor function cannot take a {noun(value)}")
    if issubclass(value.kind, Handle):
        handle = object.__new__(value.kind)
        handle._register = value.register
        return handle
    return Scalar(value.register)


def _import(t: Translator, value: Any) -> Value:
    if isinstance(value, tuple | list):
        return getattr(value, "_make", tuple)(_import(t, item) for item in value)
    if isinstance(value, Handle):
        return Held(value._register, type(value))
    if isinstance(value, Tensor):
        return Tensor(value.dtype, value.shape, t.code.load(value.operand()))
    register = value.register if isinstance(value, Scalar) else value
    if not isinstance(register, Register):
        return value.item() if isinstance(value, np.generic) else value
    if register.type.kind != "list":
        return Held(register, _KINDS[register.type])
    kind = t.list_kind(register.type)
    kind.admit(_KINDS[register.type.items[0]])
    return Held(register, kind)


def _join_list(t: Translator, callee: object, parts: Held, axis: Value = 0) -> Value:
    """concat, stack or asarray of a list of tensors whose length is not known."""
    item = parts.kind.item
    if item is None:
        t.flow.fail(ValueError, "there is nothing to join")
    if callee is not namespace.concat:
        return calls.call(t, prelude.stack, [parts, axis], {})
    joined = compute("TensorConcat", item, parts, operators.integer(t, axis)).register
    return Tensor(item.dtype, None if item.rank is None else (None,) * item.rank, joined)


def call(t: Translator, callee: Any, args: list[Value], kwargs: dict[str, Value]) -> Value:
    t.refuse_in_kernel("tensor functions; it works on single elements")
    if args and is_list(args[0]) and isinstance(args[0].kind.item, TensorKind | None):
        if callee in (namespace.concat, namespace.stack) and len(args) + len(kwargs) <= 2:
            return _join_list(t, callee, args[0], *args[1:], *kwargs.values())
        if args[0].kind.item is not None:
            args = [_join_list(t, namespace.stack, args[0]), *args[1:]]
    function = callee.function if isinstance(callee, Method) else callee
    exported, named = _export(t, tuple(args)), {k: _export(t, v) for k, v in kwargs.items()}
    try:
        with scalars.uncertain():
            return _import(t, function(*exported, **named))
    except (ShapeError, IndexTrap) as error:
        # It may be on a path that is never taken, and is the error that other sizes would give.
        t.flow.fail(ShapeError if isinstance(error, ShapeError) else IndexError, str(error))
    except (Error, TypeError, ValueError, IndexError, OverflowError) as error:
        varies = any(isinstance(value, Held) for value in _leaves((*args, *kwargs.values())))
        raise (NotConstant if varies else Refusal)(str(error)) from None


def _leaves(value: Value) -> list[Value]:
    if isinstance(value, slice):
        value = value.start, value.stop, value.step
    return [leaf for v in value for leaf in _leaves(v)] if isinstance(value, tuple) else [value]


def attribute(t: Translator, tensor: Tensor, name: str) -> Value:
    if name == "tolist":
        return calls.Bound(prelude.to_nested_list, tensor)
    try:
        member = namespace.member(tensor, name)
    except (AttributeError, Error) as error:
        raise Refusal(str(error)) from None
    return Method(member) if callable(member) else _import(t, member)


def method(t: Translator, tensor: Tensor, name: str, *args: Value) -> Value:
    result = call(t, attribute(t, tensor, name), list(args), {})
    if result is NotImplemented:
        raise Refusal(f"a tensor cannot be combined with a {noun(args[0])}")
    return result

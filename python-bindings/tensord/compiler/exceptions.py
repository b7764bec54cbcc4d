"""raise and try. An exception of the user's own class carries an object with its attributes."""

from __future__ import annotations

import ast
import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NoReturn

from tensord import errors
from tensord.bytecode import Register, Type
from tensord.compiler import (
    calls,
    expressions,
    library,
    objects,
    operators,
    specials,
    statements,
    text,
)
from tensord.compiler.flow import Join
from tensord.compiler.kinds import EXCEPTION, UNSET, Family, join
from tensord.compiler.signals import Refusal, Unreachable
from tensord.compiler.translator import Translator
from tensord.compiler.values import Held, Value, compute, is_a, noun, operand, unwrap, wrap

MESSAGE = "the message"  # the field that holds it
# The machine makes an exception of a Panic whose text opens with one of these names.
_PANICS = (ValueError, TypeError, IndexError, OverflowError, ArithmeticError, AssertionError)


def is_class(value: Value) -> bool:
    return isinstance(value, type) and issubclass(value, BaseException)


def panic(t: Translator, error: type, message: Value) -> NoReturn:
    t.flow.stop("Panic", operand(text.concatenate(t, [f"{error.__name__}: ", message])))


def message_of(t: Translator, cls: type, args: Sequence[Value]) -> Value:
    if len(args) == 1:
        return text.to_str(t, args[0], nested=issubclass(cls, KeyError))
    return text.to_str(t, tuple(args)) if args else ""


def _data_kind(t: Translator) -> Family:
    return objects.layout_of(t, BaseException).family


def create(t: Translator, cls: type, args: list[Value], kwargs: dict[str, Value]) -> Held:
    t.refuse_in_kernel("exceptions, but to raise a built-in one")
    if library.is_foreign(cls):
        if kwargs:
            raise Refusal(f"{cls.__name__}() takes no keywords here")
        message, data = message_of(t, cls, args), t.code.compute("LoadUnit")
    else:
        join(_data_kind(t), objects.layout_of(t, cls).family)
        message = ""
        with suppress(Refusal):  # Its __init__ may take what cannot be shown.
            message = message_of(t, cls, args)
        made = objects.initialised(t, cls, args, kwargs, {MESSAGE: message})
        shown = specials.defines(made, "__str__")
        message = text.to_str(t, made) if shown else objects.attribute(t, made, MESSAGE)
        data = made.register
    errors.RAISED_CLASSES[cls.__name__] = cls
    names = " ".join(base.__name__ for base in cls.__mro__[:-1])
    exception = t.code.compute(
        "NewException", names, operand(message), data, result=Type("exception")
    )
    return wrap(exception, EXCEPTION)


def attribute(t: Translator, value: Held, name: str) -> Value:
    if hasattr(BaseException, name):
        raise Refusal(
            f"an exception's {name!r} is not supported; use str(), or an attribute of your own"
        )
    return objects.attribute(t, compute("ExceptionData", _data_kind(t), unwrap(value)), name)


def to_str(t: Translator, value: Held, nested: bool) -> Value:
    if nested:
        raise Refusal("an exception has no repr() here; use str() and type().__name__")
    return compute("ExceptionText", str, unwrap(value))


def matches(t: Translator, value: Held, classes: Value) -> Value:
    tests = []
    for cls in classes if isinstance(classes, tuple) else (classes,):
        if not is_class(cls):
            raise Refusal(f"a class of exceptions is needed, not a {noun(cls)}")
        if issubclass(cls, errors.Error) and cls is not errors.ShapeError:
            raise Refusal(f"td.{cls.__name__} is for the client; catch Python's own exception")
        tests.append(compute("ExceptionIs", bool, unwrap(value), cls.__name__))
    return functools.reduce(lambda a, b: compute("Or", bool, a, b), tests) if tests else False


def thrown(t: Translator, value: Value) -> Register:
    value = operators.present(t, value, TypeError, "None cannot be raised")
    value = create(t, value, [], {}) if is_class(value) else value
    if not is_a(value, "exception"):
        raise Refusal(f"a {noun(value)} cannot be raised")
    return unwrap(value)


def raise_(t: Translator, node: ast.Raise) -> NoReturn:
    if node.exc is None:
        if not t.handling:
            t.flow.fail(RuntimeError, "No active exception to reraise")
        t.flow.stop("Throw", unwrap(t.handling[-1]))
    called = node.exc if isinstance(node.exc, ast.Call) else None
    named = called.func if called else node.exc
    if isinstance(named, ast.Name) and not (called and (called.keywords or called.args[1:])):
        error = expressions.evaluate(t, named)
        if error in _PANICS or (t.in_kernel and errors.can_be_raised(error)):
            panic(t, error, text.message(t, called.args[0]) if called and called.args else "")
        if (
            errors.can_be_raised(error)
            and called
            and called.args
            and isinstance(called.args[0], ast.JoinedStr)
        ):
            made = calls.call(t, error, [text.message(t, called.args[0])], {})
            t.flow.stop("Throw", unwrap(made))
    t.flow.stop("Throw", thrown(t, expressions.evaluate(t, node.exc)))


def _protect(
    t: Translator,
    nodes: Sequence[ast.AST],
    body: Callable[[], None],
    leave: Callable[[], None],
    done: Join,
) -> Held:
    """Runs `leave` after each way out of `body`, of which the usual one goes on to `done`.

    The path that is left open is that of an exception, which is returned.
    """
    scope, caught, ended = t.scope, Join(), Join()
    returns, returned, loop = scope.returns, Join(), (Join(), Join())
    outer = scope.loops[-1] if scope.loops else ()

    def attempt() -> None:
        scope.returns = returned
        scope.loops.append(loop)
        try:
            body()
        finally:
            scope.returns = returns
            scope.loops.pop()
        t.flow.jump(ended)

    t.flow.attempt(
        t.site(len(nodes), nodes[0]), statements.assigned_keys(t, nodes), attempt, caught
    )
    for start, end in ((returned, returns), *zip(loop, outer, strict=False), (ended, done)):
        with suppress(Unreachable):
            value = t.flow.land_value(start)
            t.code.emit("TryEnd")
            leave()
            t.flow.jump(end, value)
    exception = caught.edges[0].value
    t.flow.land(caught)
    return wrap(exception, EXCEPTION)


def _handle(t: Translator, exception: Held, body: Sequence[ast.stmt]) -> None:
    t.handling.append(exception)
    try:
        statements.block(t, body)
    finally:
        t.handling.pop()


def _rethrow(t: Translator, exception: Held) -> None:
    if t.flow.alive:
        with suppress(Unreachable):
            t.flow.stop("Throw", unwrap(exception))


def _try_except(t: Translator, node: ast.Try) -> None:
    body = functools.partial(statements.block, t, node.body)
    if not node.handlers:
        body()
        return
    passed, end = Join(), Join()
    exception = _protect(t, node.body, body, lambda: None, passed)
    for handler in node.handlers:
        yes, no, holds = Join(), Join(), True
        if handler.type:
            with t.at(handler.type):
                holds = matches(t, exception, expressions.evaluate(t, handler.type))
        t.flow.fork(holds, yes, no)
        if t.flow.land(yes):
            if handler.name:
                t.store(handler.name, exception)
            _handle(t, exception, handler.body)
            if handler.name and t.flow.alive:
                t.store(handler.name, UNSET)
            t.flow.jump(end)
        if not t.flow.land(no):
            break
    _rethrow(t, exception)
    if t.flow.land(passed):
        statements.block(t, node.orelse)
    t.flow.land(end)


def try_(t: Translator, node: ast.Try) -> None:
    t.refuse_in_kernel("try")
    if not node.finalbody:
        _try_except(t, node)
        return
    done, inside = Join(), [node, *node.body]
    clean_up = functools.partial(statements.block, t, node.finalbody)
    exception = _protect(t, inside, functools.partial(_try_except, t, node), clean_up, done)
    _handle(t, exception, node.finalbody)
    _rethrow(t, exception)
    t.flow.land(done)

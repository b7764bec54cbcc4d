"""Compiles statements. Each kind of node has a function here, and any other is refused."""

from __future__ import annotations

import ast
import functools
import importlib
from collections.abc import Callable, Iterable
from contextlib import suppress

from tensord.compiler import (
    calls,
    closures,
    containers,
    exceptions,
    expressions,
    generators,
    hints,
    iteration,
    objects,
    operators,
    patterns,
    text,
)
from tensord.compiler.flow import Join, Key
from tensord.compiler.kinds import UNSET, Conflict, escape, is_local, join, spell
from tensord.compiler.signals import Refusal, Unreachable
from tensord.compiler.source import assigned_names
from tensord.compiler.translator import PRELUDES, Cell, Translator
from tensord.compiler.values import Value, kind_of, noun

_UNSUPPORTED = {
    "AsyncFunctionDef": "async def",
    "ClassDef": "a class definition",
    "TryStar": "except*",
}


def block(t: Translator, statements: Iterable[ast.stmt]) -> None:
    for statement in statements:
        if not t.flow.alive:
            return
        with suppress(Unreachable), t.at(statement):
            _compile(statement, t)


@functools.singledispatch
def _compile(node: ast.stmt, t: Translator) -> None:
    name = type(node).__name__
    raise Refusal(f"{_UNSUPPORTED.get(name, f'the {name.lower()} statement')} is not supported")


@_compile.register
def _pass(node: ast.Pass, t: Translator) -> None:
    pass


@_compile.register
def _expression(node: ast.Expr, t: Translator) -> None:
    expressions.evaluate(t, node.value)


def assign(t: Translator, target: ast.expr, value: Value) -> None:
    with t.at(target):
        if isinstance(target, ast.Name):
            t.store(
                target.id,
                value if t.scope.function.__module__ in PRELUDES else generators.keep(t, value),
            )
        elif isinstance(target, ast.Subscript):
            container = expressions.evaluate(t, target.value)
            containers.set_item(t, container, expressions.subscript(t, target.slice), value)
        elif isinstance(target, ast.Tuple | ast.List):
            stars = [i for i, each in enumerate(target.elts) if isinstance(each, ast.Starred)]
            items = containers.unpack(t, value, len(target.elts), stars[0] if stars else None)
            for each, item in zip(target.elts, items, strict=True):
                assign(t, each.value if isinstance(each, ast.Starred) else each, item)
        else:
            assert isinstance(target, ast.Attribute)
            objects.set_attribute(t, expressions.evaluate(t, target.value), target.attr, value)


@_compile.register
def _assign(node: ast.Assign, t: Translator) -> None:
    unpacked = all(isinstance(target, ast.Tuple | ast.List) for target in node.targets)
    value = (expressions.evaluate_sequence if unpacked else expressions.evaluate)(t, node.value)
    value = generators.keep(t, value) if len(node.targets) > 1 else value
    for target in node.targets:
        assign(t, target, value)


@_compile.register
def _annotated(node: ast.AnnAssign, t: Translator) -> None:
    if node.value is not None:
        declared = hints.read(ast.unparse(node.annotation), t.scope.function)
        assign(t, node.target, calls.heed(expressions.evaluate(t, node.value), declared))


@_compile.register
def _augmented(node: ast.AugAssign, t: Translator) -> None:
    target, operation = node.target, type(node.op)
    if isinstance(target, ast.Subscript):
        container = expressions.evaluate(t, target.value)
        key = expressions.subscript(t, target.slice)
        old = containers.get_item(t, container, key)
        new = operators.update(t, operation, old, expressions.evaluate(t, node.value))
        containers.set_item(t, container, key, new)
    elif isinstance(target, ast.Name):
        old = t.load(target.id)
        new = operators.update(t, operation, old, expressions.evaluate(t, node.value))
        t.store(target.id, new)
    else:
        owner = expressions.evaluate(t, target.value)
        old = expressions.attribute(t, owner, target.attr)
        new = operators.update(t, operation, old, expressions.evaluate(t, node.value))
        objects.set_attribute(t, owner, target.attr, new)


@_compile.register
def _delete(node: ast.Delete, t: Translator) -> None:
    for target in node.targets:
        if isinstance(target, ast.Name):
            t.load(target.id)
            t.store(target.id, UNSET)
        elif isinstance(target, ast.Subscript):
            container = expressions.evaluate(t, target.value)
            containers.delete_item(t, container, expressions.subscript(t, target.slice))
        else:
            raise Refusal("only variables and items can be deleted")


@_compile.register
def _if(node: ast.If, t: Translator) -> None:
    end = Join()
    while True:  # along a chain of elifs, which may be too long to recurse on
        yes, no = Join(), Join()
        expressions.branch(t, node.test, yes, no)
        if t.flow.land(yes):
            block(t, node.body)
            t.flow.jump(end)
        if not t.flow.land(no):
            break
        if len(node.orelse) != 1 or not isinstance(node.orelse[0], ast.If):
            block(t, node.orelse)
            break
        node = node.orelse[0]
    t.flow.land(end)


def assigned_keys(t: Translator, nodes: Iterable[ast.AST]) -> list[Key]:
    keys = (key for name in assigned_names(nodes) if (key := t.scope.key(name)))
    return [key for key in keys if not isinstance(t.flow.variables.get(key), Cell)]


def _loop(
    t: Translator, node: ast.While | ast.For, repeat: Callable[[Callable[[], None]], None]
) -> None:
    """What both loops share. `repeat` is given the function that compiles the body."""
    broken = Join()

    def body() -> None:
        continued, loops = Join(), t.scope.loops
        loops.append((continued, broken))
        block(t, node.body)
        loops.pop()
        t.flow.land(continued)

    with suppress(Unreachable):
        repeat(body)
    block(t, node.orelse)
    t.flow.land(broken)


@_compile.register
def _while(node: ast.While, t: Translator) -> None:
    def repeat(body: Callable[[], None]) -> None:
        def turn(done: Join) -> None:
            inside = Join()
            expressions.branch(t, node.test, inside, done)
            if t.flow.land(inside):
                body()

        t.flow.repeat(t.site(), assigned_keys(t, [node.test, *node.body]), turn)

    _loop(t, node, repeat)


@_compile.register
def _for(node: ast.For, t: Translator) -> None:
    def repeat(body: Callable[[], None]) -> None:
        def visit(item: Value) -> None:
            assign(t, node.target, item)
            body()

        iterable = expressions.evaluate_sequence(t, node.iter)
        iteration.each(t, iterable, assigned_keys(t, [node.target, *node.body]), visit)

    _loop(t, node, repeat)


@_compile.register
def _continue(node: ast.Continue, t: Translator) -> None:
    t.flow.jump(t.scope.loops[-1][0])


@_compile.register
def _break(node: ast.Break, t: Translator) -> None:
    t.flow.jump(t.scope.loops[-1][1])


@_compile.register
def _return(node: ast.Return, t: Translator) -> None:
    return_(t, None if node.value is None else expressions.evaluate(t, node.value))


def return_(t: Translator, value: Value) -> None:
    value = calls.heed(value, hints.of(t.scope.function, "return"))
    if not t.in_kernel and (
        t.scope.function.__module__ not in PRELUDES or isinstance(value, iteration.Generated)
    ):
        value = generators.keep(t, value)
        escape(kind_of(value))
    if isinstance(value, calls.Lambda | iteration.Generated) or (
        not t.inlined and is_local(kind_of(value))
    ):
        raise Refusal(f"a {noun(value)} cannot be returned")
    if t.in_kernel and not t.inlined and value is not None:
        raise Refusal("a kernel returns nothing; write the result to an array")
    for edge in t.scope.returns.edges[-8:]:  # The rest are checked later, with less of a place.
        if isinstance(join(kind_of(edge.value), kind_of(value)), Conflict):
            earlier = spell(kind_of(edge.value))
            raise Refusal(f"this returns {noun(value)}, but another path returns {earlier}")
    t.flow.jump(t.scope.returns, value)


@_compile.register
def _raise(node: ast.Raise, t: Translator) -> None:
    exceptions.raise_(t, node)


@_compile.register
def _try(node: ast.Try, t: Translator) -> None:
    exceptions.try_(t, node)


@_compile.register
def _match(node: ast.Match, t: Translator) -> None:
    patterns.match(t, node)


@_compile.register
def _define(node: ast.FunctionDef, t: Translator) -> None:
    decorators = [expressions.evaluate(t, each) for each in node.decorator_list]
    value = closures.define(t, node)
    for decorator in reversed(decorators):
        value = calls.call(t, decorator, [value], {})
    t.store(node.name, value)


@_compile.register
def _nonlocal(node: ast.Nonlocal, t: Translator) -> None:
    if not all(map(t.scope.key, node.names)):
        raise Refusal("nonlocal is only for the variables of compiled code")


@_compile.register
def _assert(node: ast.Assert, t: Translator) -> None:
    message = node.msg or ast.Constant(f"assert {ast.unparse(node.test)}")
    message = ast.fix_missing_locations(ast.copy_location(message, node.msg or node))
    if t.in_kernel:  # With no branch, so that a barrier may follow.
        holds = expressions.decide(t, node.test)
        t.flow.require(holds, AssertionError, text.message(t, message))
        return
    holds, fails = Join(), Join()
    expressions.branch(t, node.test, holds, fails)
    if t.flow.land(fails):
        with suppress(Unreachable):
            exceptions.panic(t, AssertionError, text.message(t, message))
    t.flow.land(holds)


def _module(name: str, package: str | None = None) -> object:
    try:
        return importlib.import_module(name, package)
    except ImportError as error:
        raise Refusal(str(error)) from None


@_compile.register
def _import(node: ast.Import, t: Translator) -> None:
    for alias in node.names:
        module, first = _module(alias.name), alias.name.partition(".")[0]
        t.store(alias.asname or first, module if alias.asname else _module(first))


@_compile.register
def _import_from(node: ast.ImportFrom, t: Translator) -> None:
    package = t.scope.function.__globals__.get("__package__")
    module = _module("." * node.level + (node.module or ""), package)
    for alias in node.names:
        t.store(alias.asname or alias.name, expressions.attribute(t, module, alias.name))

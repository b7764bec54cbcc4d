"""Compiles expressions. Each kind of node has a function here, and any other is refused."""

from __future__ import annotations

import ast
import functools
import logging
from contextlib import suppress
from types import ModuleType

from tensord.compiler import (
    calls,
    closures,
    containers,
    device,
    exceptions,
    generators,
    iteration,
    library,
    maps,
    objects,
    operators,
    output,
    tensors,
    text,
)
from tensord.compiler.flow import Join
from tensord.compiler.kinds import NONE, UNSET, Local
from tensord.compiler.signals import Refusal, Unreachable
from tensord.compiler.translator import DeviceArray, Translator
from tensord.compiler.values import Held, Maybe, Value, is_a, is_constant, is_object, kind_of, noun
from tensord.symbolic.values import Tensor

_UNSUPPORTED = {"Starred": "unpacking here"}
# Nobody changes what is in these, so calls need not check.
_FIXED_MODULES = ("tensord", "math", "numpy", "operator", "heapq", "bisect", "unicodedata")


def evaluate(t: Translator, node: ast.expr) -> Value:
    with t.at(node):
        return _evaluate(node, t)


def evaluate_sequence(t: Translator, node: ast.expr) -> Value:
    """For a value that is only read at once, so that a list display may as well be a tuple."""
    if isinstance(node, ast.List) and not any(isinstance(e, ast.Starred) for e in node.elts):
        return tuple(evaluate(t, element) for element in node.elts)
    return evaluate(t, node)


def evaluate_all(t: Translator, nodes: list[ast.expr]) -> list[Value]:
    values: list[Value] = []
    for node in nodes:
        if isinstance(node, ast.Starred):
            with t.at(node):
                values += containers.fixed_items(t, evaluate_sequence(t, node.value))
        else:
            values.append(evaluate(t, node))
    return values


@functools.singledispatch
def _evaluate(node: ast.expr, t: Translator) -> Value:
    name = type(node).__name__
    raise Refusal(f"{_UNSUPPORTED.get(name, name.lower())} is not supported")


@_evaluate.register
def _constant(node: ast.Constant, t: Translator) -> Value:
    return node.value


@_evaluate.register
def _name(node: ast.Name, t: Translator) -> Value:
    return t.load(node.id)


@_evaluate.register
def _named(node: ast.NamedExpr, t: Translator) -> Value:
    value = generators.keep(t, evaluate(t, node.value))
    t.store(node.target.id, value)
    return value


@_evaluate.register
def _tuple(node: ast.Tuple, t: Translator) -> Value:
    return tuple(evaluate_all(t, node.elts))


@_evaluate.register
def _list(node: ast.List, t: Translator) -> Value:
    if not any(isinstance(element, ast.Starred) for element in node.elts):
        return containers.new_list(t, t.list_kind(), evaluate_all(t, node.elts))
    result = containers.new_list(t, t.list_kind(), [])
    for element in node.elts:
        if isinstance(element, ast.Starred):
            containers.extend(t, result, evaluate_sequence(t, element.value))
        else:
            containers.append(t, result, evaluate(t, element))
    return result


@_evaluate.register
def _generator(node: ast.GeneratorExp, t: Translator) -> Value:
    return iteration.generate(t, node)


@_evaluate.register
def _comprehension(node: ast.ListComp, t: Translator) -> Value:
    return containers.to_list(t, iteration.generate(t, node))


@_evaluate.register
def _lambda(node: ast.Lambda, t: Translator) -> Value:
    return closures.define(t, node)


@_evaluate.register
def _dict(node: ast.Dict, t: Translator) -> Value:
    result = maps.new(t, dict)
    for key, value in zip(node.keys, node.values, strict=True):
        if key is None:
            maps.fill(t, result, evaluate(t, value))
        else:
            maps.set_item(t, result, evaluate(t, key), evaluate(t, value))
    return result


@_evaluate.register
def _set(node: ast.Set, t: Translator) -> Value:
    result = maps.new(t, set)
    for each in node.elts:
        starred = isinstance(each, ast.Starred)
        value = evaluate(t, each.value if isinstance(each, ast.Starred) else each)
        (maps.fill if starred else maps.add)(t, result, value)
    return result


@_evaluate.register
def _keyed_comprehension(node: ast.SetComp | ast.DictComp, t: Translator) -> Value:
    result = maps.new(t, set if isinstance(node, ast.SetComp) else dict)
    maps.fill(t, result, iteration.generate(t, node))
    return result


@_evaluate.register
def _yield(node: ast.Yield, t: Translator) -> Value:
    return generators.yield_(t, node.value and evaluate(t, node.value))


@_evaluate.register
def _yield_from(node: ast.YieldFrom, t: Translator) -> Value:
    return generators.yield_from(t, evaluate(t, node.value))


@_evaluate.register
def _formatted(node: ast.JoinedStr, t: Translator) -> Value:
    return text.formatted(t, node)


@_evaluate.register
def _binary(node: ast.BinOp, t: Translator) -> Value:
    left, right = evaluate(t, node.left), evaluate(t, node.right)
    if isinstance(node.op, ast.Mult) and _is_single(node.left) and kind_of(right) is int:
        return containers.filled(t, left, right)
    return operators.binary(t, type(node.op), left, right)


def _is_single(node: ast.expr) -> bool:
    items = node.elts if isinstance(node, ast.List) else []
    return len(items) == 1 and not isinstance(items[0], ast.Starred)


@_evaluate.register
def _unary(node: ast.UnaryOp, t: Translator) -> Value:
    if isinstance(node.op, ast.Not):
        return operators.negate(decide(t, node.operand))
    return operators.unary(t, type(node.op), evaluate(t, node.operand))


def _comparand(t: Translator, operation: ast.cmpop, node: ast.expr) -> Value:
    if not isinstance(operation, ast.In | ast.NotIn):
        return evaluate(t, node)
    if isinstance(node, ast.Set) and not any(isinstance(e, ast.Starred) for e in node.elts):
        return tuple(evaluate_all(t, node.elts))
    return evaluate_sequence(t, node)


def _last_comparison(t: Translator, node: ast.Compare, failed: Join) -> Value:
    """Goes to `failed` if a comparison before the last does not hold."""
    left, holds = evaluate(t, node.left), UNSET
    for operation, comparator in zip(node.ops, node.comparators, strict=True):
        if holds is not UNSET:
            onward = Join()
            t.flow.fork(operators.truth(t, holds), onward, failed)
            if not t.flow.land(onward):
                raise Unreachable
        right = _comparand(t, operation, comparator)
        holds, left = operators.compare(t, type(operation), left, right), right
    return holds


@_evaluate.register
def _compare(node: ast.Compare, t: Translator) -> Value:
    return _last_comparison(t, node, Join()) if len(node.ops) == 1 else decide(t, node)


@_evaluate.register
def _boolean(node: ast.BoolOp, t: Translator) -> Value:
    end, is_or = Join(), isinstance(node.op, ast.Or)
    with suppress(Unreachable):
        for each in node.values[:-1]:
            value = evaluate(t, each)
            settled, onward = Join(), Join()
            yes, no = (settled, onward) if is_or else (onward, settled)
            _branch_on(t, each, value, yes, no)
            if t.flow.land(settled):
                t.flow.jump(end, value.item if is_or and isinstance(value, Maybe) else value)
            if not t.flow.land(onward):
                raise Unreachable
        t.flow.jump(end, evaluate(t, node.values[-1]))
    return t.flow.land_value(end)


@_evaluate.register
def _conditional(node: ast.IfExp, t: Translator) -> Value:
    yes, no, end = Join(), Join(), Join()
    branch(t, node.test, yes, no)
    t.flow.carry(yes, end, lambda: evaluate(t, node.body))
    t.flow.carry(no, end, lambda: evaluate(t, node.orelse))
    return t.flow.land_value(end)


def decide(t: Translator, node: ast.expr) -> Value:
    """The truth of an expression, as a bool."""
    chained = isinstance(node, ast.Compare) and len(node.ops) > 1
    if not chained and not isinstance(node, ast.BoolOp):
        return operators.truth(t, evaluate(t, node))
    yes, no, end = Join(), Join(), Join()
    branch(t, node, yes, no)
    t.flow.carry(yes, end, lambda: True)
    t.flow.carry(no, end, lambda: False)
    return t.flow.land_value(end)


def branch(t: Translator, node: ast.expr, yes: Join, no: Join) -> None:
    """Ends the current path at one Join or the other, by the truth of an expression."""
    with suppress(Unreachable), t.at(node):
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            branch(t, node.operand, no, yes)
        elif isinstance(node, ast.BoolOp):
            for each in node.values[:-1]:
                onward = Join()
                branch(t, each, *((yes, onward) if isinstance(node.op, ast.Or) else (onward, no)))
                if not t.flow.land(onward):
                    return
            branch(t, node.values[-1], yes, no)
        elif (tested := _tested_by_isinstance(t, node)) is not None:
            value, classes = evaluate(t, tested[0]), evaluate(t, tested[1])
            holds, fails = Join(), Join()
            t.flow.fork(library.is_instance(t, value, classes), holds, fails)
            for start, end in ((holds, yes), (fails, no)):
                if t.flow.land(start):
                    t.narrow(tested[0].id, objects.narrowed(value, classes, start is holds))
                    t.flow.jump(end)
        elif not isinstance(node, ast.Compare):
            _branch_on(t, node, evaluate(t, node), yes, no)
        elif _tests_for_none(node):
            value = evaluate(t, node.left)
            present = value.present if isinstance(value, Maybe) else value is not None
            yes, no = (no, yes) if isinstance(node.ops[0], ast.Is) else (yes, no)
            _fork_knowing(t, node.left, value, present, yes, no)
        else:
            t.flow.fork(operators.truth(t, _last_comparison(t, node, no)), yes, no)


def _tested_by_isinstance(t: Translator, node: ast.expr) -> tuple[ast.Name, ast.expr] | None:
    match node:
        case ast.Call(ast.Name("isinstance"), [ast.Name() as name, classes], []):
            return (name, classes) if t.load("isinstance") is isinstance else None
    return None


def _tests_for_none(node: ast.Compare) -> bool:
    other = node.comparators[0]
    is_none = isinstance(other, ast.Constant) and other.value is None
    return is_none and len(node.ops) == 1 and isinstance(node.ops[0], ast.Is | ast.IsNot)


def _branch_on(t: Translator, node: ast.expr, value: Value, yes: Join, no: Join) -> None:
    _fork_knowing(t, node, value, operators.truth(t, value), yes, no)


def _fork_knowing(
    t: Translator, node: ast.expr, value: Value, condition: Value, yes: Join, no: Join
) -> None:
    """Where the condition holds, the node's value is not None."""
    node = node.target if isinstance(node, ast.NamedExpr) else node
    if not isinstance(node, ast.Name) or not isinstance(value, Maybe) or value.absent != NONE:
        t.flow.fork(condition, yes, no)
        return
    present = Join()
    t.flow.fork(condition, present, no)
    if t.flow.land(present):
        t.narrow(node.id, value.item)
        t.flow.jump(yes)


def subscript(t: Translator, node: ast.expr) -> Value:
    if isinstance(node, ast.Slice):
        bounds = (node.lower, node.upper, node.step)
        return slice(*(bound and evaluate(t, bound) for bound in bounds))
    if isinstance(node, ast.Tuple) and not any(isinstance(e, ast.Starred) for e in node.elts):
        return tuple(subscript(t, element) for element in node.elts)
    return tensors.argument(t, node)


@_evaluate.register
def _subscript(node: ast.Subscript, t: Translator) -> Value:
    container = evaluate(t, node.value)
    return containers.get_item(t, container, subscript(t, node.slice))


@_evaluate.register
def _attribute(node: ast.Attribute, t: Translator) -> Value:
    return attribute(t, evaluate(t, node.value), node.attr)


def attribute(t: Translator, value: Value, name: str) -> Value:
    value = operators.present(t, value, AttributeError, f"None has no attribute {name!r}")
    if isinstance(value, Tensor):
        return tensors.attribute(t, value, name)
    if isinstance(value, DeviceArray):
        return device.attribute(t, value, name)
    if is_a(value, "exception"):
        return exceptions.attribute(t, value, name)
    if is_object(value) or isinstance(value, objects.Super | objects.Class):
        return objects.attribute(t, value, name)
    if isinstance(value, tuple) and hasattr(value, "_fields") and not hasattr(tuple, name):
        return objects.tuple_attribute(t, value, name)
    if maps.is_one(value) and (method := maps.method(t, value, name)) is not UNSET:
        return method
    if isinstance(value, logging.Logger) and name in output.LOGGING:
        return getattr(logging, name)
    if isinstance(value, Held | tuple | Local) or is_constant(value):
        return library.method(value, name)
    if not hasattr(value, name):
        owner = value.__name__ if isinstance(value, ModuleType) else f"a {noun(value)}"
        raise Refusal(f"{owner} has no attribute {name!r}")
    if isinstance(value, ModuleType) and value.__name__.partition(".")[0] in _FIXED_MODULES:
        return getattr(value, name)
    if isinstance(found := getattr(value, name), calls.Compiled) and found._receiver:
        return calls.Bound(attribute(t, type(value), name), value)  # `found` is new each time.
    return t.observe(value, name, functools.partial(getattr, value, name, UNSET))


@_evaluate.register
def _call(node: ast.Call, t: Translator) -> Value:
    callee = evaluate(t, node.func)
    if any(isinstance(argument, ast.Starred) for argument in node.args):
        args = evaluate_all(t, node.args)
    else:
        args = [calls.argument(t, callee, argument) for argument in node.args]
    kwargs = {}
    for keyword in node.keywords:
        if keyword.arg is None:
            raise Refusal("** in a call is not supported")
        kwargs[keyword.arg] = calls.argument(t, callee, keyword.value)
    return calls.call(t, callee, args, kwargs)

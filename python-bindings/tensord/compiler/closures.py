"""Functions and lambdas that are written inside compiled code.

One is inlined where it is called. If it escapes, by being stored, returned or recursive, the
program is compiled again with it as an object, whose fields are what it captures.
"""

from __future__ import annotations

import ast
import inspect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import FunctionType

from tensord.compiler import calls, expressions, generators, objects, source
from tensord.compiler.kinds import UNSET, Conflict, Layout, outline
from tensord.compiler.signals import Refusal, Restart
from tensord.compiler.translator import Cell, Scope, Translator, outermost
from tensord.compiler.values import Held, Value, kind_of

Node = ast.Lambda | ast.FunctionDef

_ASSIGNING = (ast.Assign, ast.AugAssign, ast.AnnAssign, ast.NamedExpr, ast.Delete, ast.For)
_BINDING = (*_ASSIGNING, ast.While, ast.FunctionDef, ast.ExceptHandler, ast.pattern, ast.alias)


@dataclass(frozen=True, eq=False)
class Closure:
    """What an escaped function runs. `lifted` takes what is captured, then the arguments."""

    written: FunctionType
    lifted: FunctionType
    captured: Sequence[str]


def _stand_in(scope: Scope, node: Node, parameters: str) -> FunctionType:
    """A function of Python's with these parameters, which leads the compiler to the node."""
    outer = outermost(scope.function)
    made: FunctionType = eval(
        f"lambda {parameters}: {'(yield)' if source.yields(node) else None}", outer.__globals__
    )
    made.__name__ = getattr(node, "name", "<lambda>")
    made.__module__ = outer.__module__
    notes = {each.arg: each.annotation for each in ast.walk(node.args) if isinstance(each, ast.arg)}
    notes["return"] = getattr(node, "returns", None)
    made.__annotations__ = {name: ast.unparse(note) for name, note in notes.items() if note}
    vars(made).update(_outermost=outer, _definition=replace(scope.definition, node=node))
    return made


def _as_written(t: Translator, scope: Scope, node: Node) -> FunctionType:
    key = _as_written, node, outermost(scope.function)
    if key not in t.program.memo:
        bare = ast.parse(f"def f({ast.unparse(node.args)}): pass").body[0]
        assert isinstance(bare, ast.FunctionDef)
        for each in ast.walk(bare):
            if isinstance(each, ast.arg):
                each.annotation = None
        bare.args.defaults = [ast.Constant(None) for _ in node.args.defaults]
        bare.args.kw_defaults = [each and ast.Constant(None) for each in node.args.kw_defaults]
        t.program.memo[key] = _stand_in(scope, node, ast.unparse(bare.args))
    function: FunctionType = t.program.memo[key]
    return function


def define(t: Translator, node: Node) -> Value:
    declared = node.args
    positional = [*declared.posonlyargs, *declared.args]
    pairs = [
        *zip(
            positional[len(positional) - len(declared.defaults) :], declared.defaults, strict=True
        ),
        *zip(declared.kwonlyargs, declared.kw_defaults, strict=True),
    ]
    defaults = {each.arg: expressions.evaluate(t, value) for each, value in pairs if value}
    if node in t.program.escaping or source.yields(node):
        return make_object(t, t.scope, node, defaults)
    return calls.Lambda(node, t.scope, defaults, t.program)


def call_inline(
    t: Translator, callee: calls.Lambda, args: list[Value], kwargs: dict[str, Value]
) -> Value:
    function = _as_written(t, callee.scope, callee.node)
    if function in t.inlined:
        t.refuse_in_kernel("recursion")
        callee.escape()
    bound = t.bind(function, args, kwargs, callee.defaults)
    return calls.inline(t, function, calls.received(t, function, bound), "", callee.scope)


def as_constant(t: Translator, value: Value) -> Value:
    """A function that captures nothing needs no registers. Anything else is left as it is."""
    if not isinstance(value, calls.Lambda) or value.defaults:
        return value
    if any(map(value.scope.key, source.captured_names(value.node))):
        return value
    return _as_written(t, value.scope, value.node)


def _may_change_after(owner: Scope, name: str, node: Node) -> bool:
    return owner.comprehension is not None or any(
        isinstance(each, _BINDING)
        and (each.end_lineno or 0, each.end_col_offset or 0) > (node.lineno, node.col_offset)
        and name in source.assigned_names([each])
        for each in source.walk(source.body_of(owner.definition.node))
    )


def _captured(t: Translator, scope: Scope, node: Node) -> dict[str, Value]:
    """The variables' values, or the cells of those that may still change."""
    captured = {}
    for name in sorted(source.captured_names(node)):
        if (owner := scope.owner(name)) is None:
            continue
        value = t.flow.variables.get((owner.number, name), UNSET)
        if not isinstance(value, Cell) and _may_change_after(owner, name, node):
            if (owner.node, name) in t.program.cells:
                raise Refusal(f"{name!r} cannot be captured here")
            t.program.cells.add((owner.node, name))
            raise Restart
        if isinstance(value, Conflict):
            with t.within(scope, t.context):
                t.load(name)  # which settles it, or says why not
        captured[name] = generators.detach(t, value)
    return captured


def make_object(t: Translator, scope: Scope, node: Node, defaults: dict[str, Value]) -> Held:
    t.refuse_in_kernel("functions as values")
    captured, written = _captured(t, scope, node), _as_written(t, scope, node)
    fields = captured | {f"{name}=": value for name, value in defaults.items()}
    cells = frozenset(name for name, value in captured.items() if isinstance(value, Cell))
    key = written, cells, *(outline(kind_of(value)) for value in fields.values())
    layouts = t.program.layouts
    if key not in layouts:
        names = [*captured, *inspect.signature(written).parameters]
        lifted = _stand_in(scope, node, ", ".join(names))
        vars(lifted)["_cells"] = cells
        layouts[key] = Layout("function", len(layouts), Closure(written, lifted, list(captured)))
        for name in fields:
            layouts[key].add(name)
    return objects.create(t, layouts[key], fields)


def call_object(
    t: Translator, value: Held, layout: Layout, args: list[Value], kwargs: dict[str, Value]
) -> Value:
    closure = layout.origin
    fields = {name: objects.read(t, value, layout, name) for name in layout.fields}
    defaults = {name[:-1]: each for name, each in fields.items() if name.endswith("=")}
    bound = t.bind(closure.written, args, kwargs, defaults)
    captured = {name: fields[name] for name in closure.captured}
    return calls.call_bound(t, closure.lifted, captured | bound, "")

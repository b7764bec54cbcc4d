"""Calls: to the library, and to Python functions, which are compiled as routines or inlined."""

from __future__ import annotations

import ast
import functools
import inspect
import itertools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from types import FunctionType, MethodType
from typing import Any

from tensord import _module
from tensord.compiler import (
    closures,
    expressions,
    foreign,
    generators,
    gradients,
    hints,
    imports,
    launch,
    library,
    objects,
    operators,
    source,
    statements,
    tensors,
)
from tensord.compiler.kinds import (
    NUMBERS,
    Conflict,
    Kind,
    ListOf,
    Local,
    Static,
    TupleKind,
    escape,
    holds_tensor,
    is_local,
    join,
    machine_type,
    outline,
    spell,
)
from tensord.compiler.program import Program, Routine
from tensord.compiler.signals import Refusal, Restart, Unreachable, stale
from tensord.compiler.translator import PRELUDES, Cell, Scope, Translator
from tensord.compiler.values import (
    Maybe,
    Value,
    box,
    is_list,
    is_object,
    kind_of,
    noun,
    spread,
    unbox,
    widen,
)
from tensord.errors import CompileError
from tensord.symbolic.scalars import emitting

_MAX_DEPTH = 48
_MAX_PARAMETERS = 200


@dataclass(frozen=True, eq=False)
class Lambda(Local):
    """A lambda or function written inside compiled code. It is inlined, unless it escapes."""

    node: ast.Lambda | ast.FunctionDef
    scope: Scope
    defaults: dict[str, Value]
    program: Program

    noun = "lambda"

    def escape(self) -> None:
        self.program.escaping.add(self.node)
        raise Restart


@dataclass(frozen=True, eq=False)
class Bound(Local):
    """A method of a value."""

    function: Value
    receiver: Value

    noun = "method"


class Compiled:
    """What the decorators make of a Python function."""

    __wrapped__: Any  # a FunctionType, which a type checker would take for a method
    _text: str  # its file, when it was decorated
    _receiver: tuple[object, ...] = ()  # the instance, if it is a bound method

    def __init__(self, function: object, decorator: str) -> None:
        function = function.__wrapped__ if isinstance(function, Compiled) else function
        if not isinstance(function, FunctionType):
            raise CompileError(
                f"{decorator} takes a Python function, not a {type(function).__name__}"
            )
        functools.update_wrapper(self, function, updated=())  # type: ignore[arg-type]
        self._text = source.read(function, reread=True)


def heed(value: Value, declared: Kind | None) -> Value:
    """An annotation makes ints floats, and gives an empty list its type."""
    if declared is float and kind_of(value) in NUMBERS:
        return widen(value, float)
    if isinstance(declared, ListOf) and declared.item is float and is_list(value):
        if value.kind.item in (None, *NUMBERS):
            value.kind.admit(float)
    elif isinstance(declared, TupleKind) and type(value) is tuple:
        return tuple(map(heed, value, itertools.chain(declared.items, itertools.repeat(None))))
    return value


def argument(t: Translator, callee: Value, node: ast.expr) -> Value:
    if tensors.is_symbolic(callee) or library.takes_displays(callee):
        return tensors.argument(t, node)
    return (expressions.evaluate_sequence if callee is tuple else expressions.evaluate)(t, node)


def call(t: Translator, callee: Value, args: list[Value], kwargs: dict[str, Value]) -> Value:
    if isinstance(callee, Bound):
        return call(t, callee.function, [callee.receiver, *args], kwargs)
    if isinstance(callee, Lambda):
        return closures.call_inline(t, callee, args, kwargs)
    if isinstance(callee, Maybe):
        return call(
            t, operators.present(t, callee, TypeError, "None is not callable"), args, kwargs
        )
    if is_object(callee) or isinstance(callee, objects.Method):
        return objects.call(t, callee, args, kwargs)
    if isinstance(callee, launch.PendingLaunch):
        return launch.emit(t, callee, args, kwargs)
    if isinstance(callee, launch.Launch):
        return launch.emit(t, callee._pending(), args, kwargs)
    if isinstance(callee, launch.Launchable) and not (t.in_kernel and isinstance(callee, Compiled)):
        raise Refusal(launch.how_to_launch(callee))
    if gradients.is_ours(callee):
        return gradients.call(t, callee, args, kwargs)
    if callee is foreign.foreign:
        t.refuse_in_kernel("foreign functions")
        return foreign.call(args, kwargs)
    if handler := library.find(t, callee):
        return handler(args, kwargs)
    if tensors.is_symbolic(callee):
        return tensors.call(t, callee, args, kwargs)
    if isinstance(callee, _module.Function):
        return imports.call(t, callee, args, kwargs)
    if objects.can_construct(callee):
        return objects.construct(t, callee, args, kwargs)
    if isinstance(callee, MethodType):
        return call(t, callee.__func__, [callee.__self__, *args], kwargs)
    if isinstance(callee, Compiled):
        return call_function(
            t, callee.__wrapped__, [*callee._receiver, *args], kwargs, callee._text
        )
    if isinstance(callee, FunctionType) and not library.is_foreign(callee):
        return call_function(t, callee, args, kwargs)
    if isinstance(kind_of(callee), Static) and not isinstance(callee, type):
        method = inspect.getattr_static(type(callee), "__call__", None)
        if isinstance(method, FunctionType | Compiled) and not library.is_foreign(type(callee)):
            return call(t, method, [callee, *args], kwargs)
    raise Refusal(
        library.why_not(callee) if callable(callee) else f"a {noun(callee)} cannot be called"
    )


def call_function(
    t: Translator,
    function: FunctionType,
    args: list[Value],
    kwargs: dict[str, Value],
    text: str = "",
) -> Value:
    return call_bound(t, function, t.bind(function, args, kwargs), text)


def received(t: Translator, function: FunctionType, bound: dict[str, Value]) -> dict[str, Value]:
    """The arguments as the function's body sees them."""
    if function.__module__ not in PRELUDES and not t.in_kernel:
        bound = {name: generators.keep(t, value) for name, value in bound.items()}
    return {name: heed(value, hints.of(function, name)) for name, value in bound.items()}


def call_bound(t: Translator, function: FunctionType, bound: dict[str, Value], text: str) -> Value:
    bound = received(t, function, bound)
    if inspect.isgeneratorfunction(function):
        t.refuse_in_kernel("generators")
        values = [generators.detach(t, value) for value in bound.values()]
        with _noting_caller(t, function):
            return call_routine(t, function, values, tuple(map(kind_of, values)), text)
    kinds = tuple(map(kind_of, bound.values()))
    recursive = function in t.inlined or any(r.function is function for r in t.program.active)
    must_inline = t.in_kernel or any(map(is_local, kinds))
    with _noting_caller(t, function):
        if function.__module__ in PRELUDES:
            return inline(t, function, bound, text)
        if must_inline and (
            function in t.inlined or (t.in_kernel and t.routine.function is function)
        ):
            if not t.in_kernel:
                escape(TupleKind(kinds))
            why = "in a kernel" if t.in_kernel else "with a range, a method or a dict's view"
            raise Refusal(f"{function.__name__}() cannot call itself {why}")
        # Tensor functions want their axes and flags as constants, which inlining preserves.
        if must_inline or (any(map(holds_tensor, kinds)) and not recursive):
            return inline(t, function, bound, text)
        return call_routine(t, function, list(bound.values()), kinds, text)


@contextmanager
def _noting_caller(t: Translator, function: FunctionType) -> Iterator[None]:
    line = t.code.line
    try:
        yield
    except CompileError as error:
        if line and function.__module__ not in PRELUDES:
            error.args = (f"{error}\n  in {function.__name__}(), called at {line[1]}:{line[0]}",)
        raise


def _scope(t: Translator, function: FunctionType, text: str) -> Scope:
    definition = getattr(function, "_definition", None) or source.find(function, text)
    if function.__module__ not in PRELUDES:
        code = function.__code__
        t.program.guards[function] = lambda: function.__code__ is code
    node = definition.node
    if isinstance(node, ast.AsyncFunctionDef):
        raise CompileError(definition.show(node, "async def is not supported"))
    if statement := source.global_statement(node):
        raise CompileError(definition.show(statement, "global is not supported"))
    names = {*source.local_names(node), *_parameter_names(function)}
    t.program.cells.update((node, name) for name in source.shared_names(node))
    return Scope(t.site(function), function, definition, names)


def _parameter_names(function: FunctionType) -> list[str]:
    return list(inspect.signature(function, follow_wrapped=False).parameters)


def _run_body(t: Translator, bound: dict[str, Value]) -> None:
    """Every path of the current scope's function ends at the scope's `returns`."""
    node = t.scope.definition.node
    with suppress(Unreachable), t.at(node):
        t.open_cells(t.scope)
        for place, (name, value) in enumerate(bound.items()):
            if name in getattr(t.scope.function, "_cells", ()):
                t.flow.variables[t.scope.number, name] = Cell(value.register, value.kind)
            else:
                t.store(name, value if place else objects.as_receiver(t.scope.function, value))
        if isinstance(node, ast.Lambda):
            statements.return_(t, expressions.evaluate(t, node.body))
        else:
            statements.block(t, node.body)
            if t.flow.alive:
                statements.return_(t, None)


@contextmanager
def _inlining(t: Translator, what: object, scope: Scope) -> Iterator[None]:
    if len(t.inlined) > _MAX_DEPTH:
        raise Refusal(f"calls nest more than {_MAX_DEPTH} deep")
    t.inlined.append(what)
    try:
        with t.within(scope, scope.number):
            yield
    finally:
        t.inlined.pop()


def inline(
    t: Translator,
    function: FunctionType,
    bound: dict[str, Value],
    text: str,
    parent: Scope | None = None,
) -> Value:
    scope = _scope(t, function, text)
    scope.parent = parent
    # The number also tells apart calls of one function for one node, as in a chain of comparisons.
    scope.number = t.site(
        function, *(outline(k) for k in map(kind_of, bound.values()) if not is_local(k))
    )
    with _inlining(t, function, scope):
        _run_body(t, bound)
    for edge in scope.returns.edges:
        edge.variables = {key: v for key, v in edge.variables.items() if key[0] != scope.number}
    return t.flow.land_value(scope.returns)


def call_routine(
    t: Translator, function: Any, args: list[Value], kinds: tuple[Kind, ...], text: str
) -> Value:
    routine = routine_for(t.program, function, kinds, text)
    assert routine.code is not None
    operands = [part for pair in zip(args, routine.kinds, strict=True) for part in spread(*pair)]
    for capture in list(routine.captures):
        operands += spread(t.captured(capture), capture.kind)
    routine.called = routine in t.program.active
    if routine.code.generates:
        return generators.create(t, routine, operands)
    result = machine_type(routine.result)
    register = t.code.compute("Call", routine.code.name, *operands, result=result)
    if routine.result is None:
        t.flow.stop("Unreachable")
    return unbox(register, routine.result)


def routine_for(
    program: Program,
    function: FunctionType,
    kinds: tuple[Kind, ...],
    text: str,
    precision: str | None = None,
) -> Routine:
    """Compiles it if need be. With a `precision` it is a kernel."""
    for routine in program.active:
        # A recursion that makes lists would otherwise find new kinds at every level.
        same_outline = list(map(outline, routine.kinds)) == list(map(outline, kinds))
        if routine.function is function and same_outline and not precision:
            join(TupleKind(routine.kinds), TupleKind(kinds))
            return routine
    if len(program.active) > _MAX_DEPTH:
        raise Refusal(f"{function.__name__}() is called with new types at every level")
    routine = program.routines.setdefault((function, kinds, precision), Routine(function, kinds))
    if routine.code is None:
        routine.code = code = program.private(function.__name__)
        code.precision = precision
        program.active.append(routine)
        try:
            with emitting(code):
                _compile_routine(Translator(program, routine, code), function, text)
        except (CompileError, Refusal):
            routine.code = None
            raise
        finally:
            program.active.pop()
    return routine


def _compile_routine(t: Translator, function: FunctionType, text: str) -> None:
    routine = t.routine
    t.scope = _scope(t, function, text)
    with t.at(t.scope.definition.node):
        names = _parameter_names(function)
        bound = {name: t.parameter(name, k) for name, k in zip(names, routine.kinds, strict=True)}
        for capture in list(routine.captures):
            t.captured(capture)
        if len(t.code.parameters) > _MAX_PARAMETERS:
            raise Refusal(f"the arguments hold more than {_MAX_PARAMETERS} values; use lists")
        if inspect.isgeneratorfunction(function):
            generators.begin(t)
        _run_body(t, bound)
        (generators.finish if t.code.generates else _finish)(t)
    t.flow.finish()


def _finish(t: Translator) -> None:
    routine, edges = t.routine, t.scope.returns.edges
    kinds = [kind for kind in (routine.result, *(kind_of(e.value) for e in edges)) if kind]
    result = functools.reduce(join, kinds) if kinds else None
    if isinstance(result, Conflict):
        raise Refusal(f"this may return {spell(result)}, but must return one type")
    if routine.called and result != routine.result:
        stale.set(True)
    routine.result = result
    t.code.returns(machine_type(result))
    for edge in edges:
        with t.flow.on(edge):
            t.code.return_(*([box(edge.value, result)] if t.code.results else []))

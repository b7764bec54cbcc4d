"""Generator functions, and turning any other iterator into a generator so that it can be kept."""

from __future__ import annotations

import ast
import functools
import types
from collections.abc import Callable, Generator, Sequence

from tensord.bytecode import UNIT, Operand, Parameter
from tensord.compiler import (
    calls,
    closures,
    containers,
    exceptions,
    iteration,
    objects,
    operators,
    specials,
)
from tensord.compiler import prelude_collections as prelude
from tensord.compiler.kinds import Shared, escape, machine_type, slot_type
from tensord.compiler.program import Routine
from tensord.compiler.signals import Refusal
from tensord.compiler.translator import Translator
from tensord.compiler.values import (
    Held,
    Value,
    box,
    compute,
    emit,
    fetch,
    is_a,
    is_object,
    kind_of,
    unwrap,
    wrap,
)

_ROLES = ("what a generator yields", "what a generator is sent", "what a generator returns")


def begin(t: Translator) -> None:
    """Makes the routine that is being compiled a generator."""
    kind = Shared(Generator, tuple(t.program.slot(role, t.routine) for role in _ROLES))
    t.routine.result, t.code.generates = kind, True
    t.code.results = [Parameter("", machine_type(kind).items[0])]


def _own(t: Translator) -> Shared:
    assert isinstance(t.routine.result, Shared)
    return t.routine.result


def finish(t: Translator) -> None:
    slot, edges = _own(t).slots[2], t.scope.returns.edges
    for edge in edges:
        slot.admit(kind_of(edge.value))
    for edge in edges:
        with t.flow.on(edge):
            t.code.return_(*([] if slot_type(slot) == UNIT else [box(edge.value, slot.item)]))


def create(t: Translator, routine: Routine, operands: Sequence[Operand]) -> Held:
    assert routine.code is not None
    made = machine_type(routine.result).items[0]
    return wrap(
        t.code.compute("GenCreate", routine.code.name, *operands, result=made), routine.result
    )


def yield_(t: Translator, value: Value) -> Value:
    yielded, sent, _ = _own(t).slots
    value = keep(t, value)
    yielded.admit(kind_of(value))
    wanted = t.code.results[0].type.items[1]
    given = t.code.compute("Yield", box(value, yielded.item), result=wanted)
    if sent.item is None:
        return None
    return t.flow.choose(
        compute("IsVar", bool, given, 1),
        lambda: fetch("GetVariantData", sent.item, given, 1, 0),
        lambda: None,
    )


def yield_from(t: Translator, source: Value) -> Value:
    delegates = is_a(source, "generator")
    if delegates:
        _own(t).slots[1].unite(source.kind.slots[1])

    def visit(item: Value) -> None:
        answer = yield_(t, item)
        if delegates:
            _pass_in(t, source, answer)

    iteration.each(t, source, [], visit)
    result = source.kind.slots[2].item if delegates else None
    return (
        None
        if result is None or machine_type(result) == UNIT
        else fetch("GenResult", result, unwrap(source))
    )


def _pass_in(t: Translator, generator: Held, value: Value) -> None:
    def give() -> None:
        slot, item = generator.kind.slots[1], operators.present(t, value, TypeError, "")
        slot.admit(kind_of(item))
        emit("GenSend", unwrap(generator), wrap(t.code.load(box(item, slot.item)), slot.item))

    t.flow.choose(operators.compare(t, ast.IsNot, value, None), give, lambda: None)


def _send(t: Translator, generator: Held, value: Value, /) -> Value:
    _pass_in(t, generator, value)
    return calls.call(t, next, [generator], {})


def _throw(t: Translator, generator: Held, error: Value, /) -> Value:
    emit("GenThrow", unwrap(generator), exceptions.thrown(t, error))
    return calls.call(t, next, [generator], {})


@functools.lru_cache(maxsize=1024)
def _as_function(node: iteration.Comprehension) -> ast.FunctionDef:
    """A generator function that is given the outermost iterable."""
    body: ast.stmt = ast.Expr(ast.Yield(iteration.element_of(node)))
    for clause in reversed(node.generators):
        for test in reversed(clause.ifs):
            body = ast.If(test, [body], [])
        items = ast.Name("_outermost_", ast.Load()) if clause is node.generators[0] else clause.iter
        body = ast.For(clause.target, items, [body], [])
    function = ast.parse("def genexpr(_outermost_): pass").body[0]
    assert isinstance(function, ast.FunctionDef)
    function.body = [body]
    return ast.fix_missing_locations(ast.copy_location(function, node))


def iterator(t: Translator, value: Value, /) -> Value:
    """iter(value), as a generator."""
    t.refuse_in_kernel("iterators outside the loops that consume them")
    value = operators.present(t, value, TypeError, "None is not iterable")
    value = specials.iterable(t, value) if is_object(value) else value
    if is_a(value, "generator"):
        return value
    if isinstance(value, iteration.Range):
        return calls.call(t, prelude.ranging, [value.start, value.stop, value.step], {})
    if isinstance(value, iteration.Generated):
        assert value.scope.parent is not None
        if any(isinstance(each, ast.NamedExpr) for each in ast.walk(value.node)):
            raise Refusal("a generator expression that is kept cannot use :=")
        function = closures.make_object(t, value.scope.parent, _as_function(value.node), {})
        first = (
            iterator(t, value.first) if isinstance(value.first, iteration.Range) else value.first
        )
        return calls.call(t, function, [first], {})
    if isinstance(value, iteration.Mapped):
        return calls.call(t, prelude.mapping, [value.function, value.source], {})
    if isinstance(value, iteration.Zipped) and not value.strict:
        sources = []
        for place, source in enumerate(value.sources):
            with t.within(t.scope, t.site(place)):
                sources.append(iterator(t, source))
        if value.start is None:
            return calls.call(t, prelude.zipping, sources, {})
        return calls.call(t, prelude.enumerating, [*sources, value.start], {})
    value = containers.to_list(t, value) if isinstance(value, iteration.OneShot) else value
    return calls.call(t, prelude.iterating, [value], {})


def keep(t: Translator, value: Value) -> Value:
    """The value in a form that can be used more than once."""
    if type(value) is tuple:
        return tuple(keep(t, item) for item in value)
    return iterator(t, value) if isinstance(value, iteration.OneShot) else value


def detach(t: Translator, value: Value) -> Value:
    """The value in a form that can outlast the function."""
    if type(value) is tuple:
        return tuple(detach(t, item) for item in value)
    if isinstance(value, iteration.Range | iteration.View):
        with t.within(t.scope, t.site(getattr(value, "part", None))):
            return containers.to_list(t, value)
    if isinstance(value, calls.Bound | objects.Method):
        raise Refusal("a method cannot be kept; wrap it in a lambda")
    escape(kind_of(value))
    return keep(t, value)


def handlers() -> dict[object, Callable[..., Value]]:
    return {
        types.GeneratorType.send: _send,
        types.GeneratorType.throw: _throw,
        types.GeneratorType.close: lambda t, generator, /: emit("GenClose", unwrap(generator)),
    }

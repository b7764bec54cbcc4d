"""Calls to the functions of loaded modules, such as models, which are linked with the caller."""

from __future__ import annotations

import hashlib

from tensord import _arguments, _module, _native, namespace
from tensord.bytecode import Function, Operand, Parameter, Type
from tensord.compiler import tensors
from tensord.compiler.kinds import (
    NONE,
    PLAIN,
    Kind,
    ListOf,
    TensorKind,
    TupleKind,
    join,
    machine_type,
    spell,
)
from tensord.compiler.program import Program
from tensord.compiler.signals import Refusal
from tensord.compiler.translator import Translator
from tensord.compiler.values import Value, box, compute, fetch, kind_of, noun
from tensord.errors import ShapeError
from tensord.symbolic.values import Tensor

_PLAIN = {held.kind: kind for kind, held in PLAIN.items()} | {"unit": NONE}


def _described(parameter: _module.Parameter, held: _arguments.Type) -> Kind:
    inner = [_described(parameter, item) for item in held.items]
    if held.kind == "tensor":
        rank = None if parameter.shape is None else len(parameter.shape)
        return TensorKind(parameter.dtype or "", rank)
    if held.kind in ("list", "tuple"):
        return ListOf(inner[0]) if held.kind == "list" else TupleKind(tuple(inner))
    return _PLAIN[held.kind]


def _kind(t: Translator, parameter: _module.Parameter, *site: object) -> Kind:
    described = _described(parameter, _arguments.parse_type(parameter.type, parameter.dtype))
    return t.program.instantiate(described, t.site(*site))


def _argument(t: Translator, parameter: _module.Parameter, value: Value) -> Operand:
    """A call from inside is not checked against the signature, as one from a client is."""
    wanted, name = _kind(t, parameter, parameter.name), parameter.name
    if not isinstance(wanted, TensorKind):
        if join(kind_of(value), wanted) != wanted:
            raise Refusal(f"{name!r} must be {spell(wanted)}, not {noun(value)}")
        return box(value, wanted)
    if not isinstance(value, Tensor):
        value = tensors.call(t, namespace.asarray, [value], {"dtype": parameter.dtype})
    if parameter.dtype not in (None, value.dtype):
        t.flow.fail(ShapeError, f"{name!r} must hold {parameter.dtype}, not {value.dtype}")
    if parameter.shape is not None:
        fits = compute("EqI", bool, compute("TensorRank", int, value), len(parameter.shape))
        t.flow.require(fits, ShapeError, f"{name!r} must have rank {len(parameter.shape)}")
    for axis, size in enumerate(parameter.shape or ()):
        if isinstance(size, int):
            fits = compute("EqI", bool, compute("TensorDim", int, value, axis), size)
            t.flow.require(fits, ShapeError, f"axis {axis} of {name!r} must have size {size}")
    return t.code.load(value.operand())


def _declared(
    program: Program, callee: _module.Function, given: list[Type], result: Type
) -> Function:
    if callee._module not in program.imports:
        code = callee._code()
        name = hashlib.sha256(code).hexdigest()[:8]
        program.imports[callee._module] = f"module_{name}", code
    name = f"{program.imports[callee._module][0]}.{callee.name}"
    function = next((each for each in program.module.functions if each.name == name), None)
    if function is None:
        parameters = [Parameter(f"p{place}", held) for place, held in enumerate(given)]
        function = program.module.function(name, parameters, exported=False)
        function.imported = True
        function.returns(result)
    return function


def call(
    t: Translator, callee: _module.Function, args: list[Value], kwargs: dict[str, Value]
) -> Value:
    t.refuse_in_kernel("the functions of modules")
    parameters, results = callee.signature.parameters, callee.signature.results
    names = [parameter.name for parameter in parameters]
    given = dict(zip(names, args, strict=False)) | kwargs
    if len(args) + len(kwargs) != len(names) or given.keys() != set(names):
        raise Refusal(f"{callee.name}() takes the arguments {', '.join(names)}")
    if any("tensor" in result.type and result.dtype is None for result in results):
        raise Refusal(f"{callee.name}() does not declare the element types of its results")
    operands = [t.code.load(_argument(t, each, given[each.name])) for each in parameters]
    kinds = [_kind(t, result, place) for place, result in enumerate(results)]
    kind = TupleKind(tuple(kinds)) if len(kinds) > 1 else kinds[0] if kinds else NONE
    function = _declared(t.program, callee, [each.type for each in operands], machine_type(kind))
    return fetch("Call", kind, function.name, *operands)


def link(program: Program, code: bytes) -> bytes:
    called = {each.name.partition(".")[0] for each in program.module.functions if each.imported}
    modules = {name: module for name, module in program.imports.values() if name in called}
    return _native.link([(program.module.name, code), *modules.items()]) if modules else code

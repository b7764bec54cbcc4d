"""td.compile: annotated functions as a module that any client can load."""

from __future__ import annotations

import ast
import inspect
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tensord import _dtypes
from tensord._array import Array
from tensord._callable import Options
from tensord.bytecode import TENSOR, Constant, Function, Operand, Parameter, effects
from tensord.bytecode.types import quote
from tensord.compiler import arguments, calls, entry, hints, operators, transport
from tensord.compiler.flow import Join
from tensord.compiler.kinds import (
    NONE,
    PLAIN,
    Family,
    Kind,
    ListKind,
    ListOf,
    MaybeKind,
    Shared,
    Static,
    TensorKind,
    TupleKind,
    holds_tensor,
    machine_type,
    parts,
    spell,
)
from tensord.compiler.launch import Launchable
from tensord.compiler.program import Program
from tensord.compiler.signals import NotConstantError, Refusal, Unreachable
from tensord.compiler.translator import Translator
from tensord.compiler.values import Held, Value, box, compute, kind_of, unbox
from tensord.errors import CompileError, InvalidArgument, ShapeError
from tensord.symbolic.scalars import emitting
from tensord.symbolic.values import Tensor

# A function is compiled for each of these, if a tensor's annotation names no element type.
_UNNAMED_TYPES = ("float32", "float64")


@dataclass(frozen=True)
class CompiledModule:
    """What `td.compile` makes. `Client.load` takes it, and `bytes` gives the file's content."""

    code: bytes

    def __bytes__(self) -> bytes:
        return self.code

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a .vbc file."""
        Path(path).write_bytes(self.code)

    def __repr__(self) -> str:
        return f"<tensord.CompiledModule of {len(self.code)} bytes>"


def _described(declared: Kind | None, dtype: str) -> Kind:
    if isinstance(declared, hints.Tensor):
        return TensorKind(declared.dtype or dtype, declared.rank)
    if isinstance(declared, ListOf):
        return ListOf(_described(declared.item, dtype))
    if isinstance(declared, TupleKind):
        return TupleKind(tuple(_described(item, dtype) for item in declared.items))
    if isinstance(declared, Shared):
        slots = tuple(_described(slot, dtype) for slot in declared.slots)
        if not holds_tensor(TupleKind(slots)):
            return Shared(declared.cls, slots)
    if declared not in PLAIN:
        raise Refusal(
            "bool, int, float, str, td.Tensor[dtype, rank], list[...], tuple[...], "
            "or dict[...] or set[...] without tensors"
        )
    return declared


def _declared(function: calls.Compiled) -> dict[str, Kind]:
    python = function.__wrapped__
    declared = {}
    for name, parameter in inspect.signature(python, follow_wrapped=False).parameters.items():
        variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        declared[name] = None if variadic else hints.of(python, name)
        try:
            _described(declared[name], _UNNAMED_TYPES[0])
        except Refusal as choices:
            place = f"{python.__code__.co_filename}:{python.__code__.co_firstlineno}"
            raise CompileError(
                f"{place}: td.compile needs the parameter {name!r} of {python.__name__}() "
                f"annotated as {choices}"
            ) from None
    return declared


def _is_plain(kind: Kind) -> bool:
    """Whether a client can read it without knowing its kind."""
    special = isinstance(kind, MaybeKind | Static | Family) or kind == TupleKind(())
    special |= isinstance(kind, Shared) and kind.form not in ("map", "set")
    return kind == NONE or (not special and all(map(_is_plain, parts(kind))))


def _checked(t: Translator, name: str, value: Value, declared: Kind) -> Value:
    """The signature promises less than the code relies on, but for a tensor that names its type."""
    if isinstance(value, Tensor):
        number = _dtypes.NAMES.index(value.dtype)
        fits = compute("EqI", bool, compute("TensorDtype", int, value), number)
        wanted = declared.dtype or " or ".join(_UNNAMED_TYPES) + ", like the other tensors"
        t.flow.require(fits, ShapeError, f"{name!r} must hold {wanted}")
        if value.shape is not None:
            fits = compute("EqI", bool, compute("TensorRank", int, value), len(value.shape))
            t.flow.require(fits, ShapeError, f"{name!r} must have rank {len(value.shape)}")
    elif isinstance(value, tuple):
        for item, inner in zip(value, declared.items, strict=True):
            _checked(t, name, item, inner)
    elif isinstance(value, Held) and "tensor" in str(value.register.type):
        with t.code.count(compute("Len", int, value).register) as (place, _):
            held = t.code.compute(
                "GetE", value.register, place, result=value.register.type.items[0]
            )
            _checked(t, name, unbox(held, value.kind.item), declared.item)
    return value


def _result(kind: Kind, typed: bool) -> Parameter:
    """A tensor's type is declared unless it depends on those of the arguments."""
    if not typed or not isinstance(kind, TensorKind):
        return Parameter("", machine_type(kind))
    return Parameter("", TENSOR, kind.dtype, None if kind.rank is None else (None,) * kind.rank)


def _export(program: Program, function: calls.Compiled, declared: dict[str, Kind]) -> Translator:
    python = function.__wrapped__
    t = entry.open_entry(program, python.__name__)
    registers = {}
    for name, kind in declared.items():
        own = program.instantiate(
            _described(kind, _UNNAMED_TYPES[0]), python, name, _UNNAMED_TYPES[0]
        )
        parameter = Parameter(name, machine_type(own))
        if isinstance(kind, hints.Tensor):
            shape = None if kind.rank is None else (None,) * kind.rank
            parameter = Parameter(name, TENSOR, kind.dtype, shape)
        registers[name] = t.code.add_parameter(parameter)

    def call_with(dtype: str) -> None:
        values = []
        for name, kind in declared.items():
            own = program.instantiate(_described(kind, dtype), python, name, dtype)
            values.append(_checked(t, name, unbox(registers[name], own), kind))
        value = calls.call_routine(t, python, values, tuple(map(kind_of, values)), function._text)
        result = kind_of(value)
        if not _is_plain(result):
            raise Refusal(f"{python.__name__}() returns {spell(result)}, which a module cannot")
        several = isinstance(result, TupleKind) and len(result.items) > 1
        kinds = result.items if several else () if result == NONE else (result,)
        t.code.results = [_result(kind, typed=not unnamed) for kind in kinds]
        t.code.return_(*([box(value, result)] if t.code.results else []))
        t.flow.alive = False

    with emitting(t.code):
        unnamed = [registers[name] for name, kind in declared.items() if kind == hints.Tensor()]
        for dtype in _UNNAMED_TYPES[1:] if unnamed else ():
            chosen, other = Join(), Join()
            actual = compute("TensorDtype", int, unnamed[0])
            t.flow.fork(
                operators.compare(t, ast.Eq, actual, _dtypes.NAMES.index(dtype)), chosen, other
            )
            t.flow.land(chosen)
            with suppress(Unreachable):
                call_with(dtype)
            t.flow.land(other)
        with suppress(Unreachable):
            call_with(_UNNAMED_TYPES[0])
    t.flow.finish()
    return t


def _constant(t: Translator, value: Any, kind: Kind, written: bool) -> Value:
    """Makes a captured value anew."""
    if isinstance(kind, TensorKind):
        stored = Constant(np.array(value, kind.dtype))
        register = t.code.compute("TensorCopy", stored) if written else t.code.variable(stored)
        return Tensor(kind.dtype, stored.array.shape, register)
    if isinstance(kind, ListKind):
        item = kind.item or int
        items: list[Operand] = [box(_constant(t, each, item, written), item) for each in value]
        return Held(t.code.new_list(machine_type(item), items), kind)
    if isinstance(kind, Shared):
        columns = zip(
            (value, value.values()) if kind.form == "map" else (value,), kind.slots, strict=True
        )
        lists = [_constant(t, column, slot, written).register for column, slot in columns]
        return Held(transport.gather(t.code, lists, kind, lambda item, _: item), kind)
    if isinstance(kind, TupleKind):
        return tuple(_constant(t, v, k, written) for v, k in zip(value, kind.items, strict=True))
    if isinstance(kind, MaybeKind):
        return None if value is None else _constant(t, value, kind.item, written)
    return kind(value) if kind in PLAIN else value


def _embed_captures(t: Translator, written: effects.Written) -> None:
    """Turns the hidden parameters into constants of the module."""
    code, captures = t.code, t.routine.captures
    count = len(code.parameters) - len(captures)
    hidden, body = code.arguments[count:], code.code
    code.parameters, code.arguments, code.code = code.parameters[:count], code.arguments[:count], []
    with emitting(code):
        for register, capture in zip(hidden, captures, strict=True):
            value = _constant(t, capture.read(), capture.kind, register in written.tensors)
            code.assign(register, box(value, capture.kind))
    code.code += body


def _drop_if_trivial(program: Program, wrapper: Function) -> None:
    """Exports the routine itself, if all that the wrapper does is call it."""
    call, *rest = effects.instructions(wrapper)
    only_calls = call.opcode.name == "Call" and tuple(call.reads) == wrapper.arguments
    if not only_calls or [item.opcode.name for item in rest] not in (["Ret"], ["RetV"]):
        return
    functions, old = program.module.functions, call.operands[1]
    routine = next(each for each in functions if quote(each.name) == old)
    for item in (item for each in functions for item in effects.instructions(each)):
        if item.opcode.name == "Call" and item.operands[1] == old:
            item.operands[1] = quote(wrapper.name)
    routine.name, routine.exported = wrapper.name, True
    routine.parameters, routine.results = wrapper.parameters, wrapper.results
    functions.remove(routine)
    functions[functions.index(wrapper)] = routine


def compile(*functions: Callable[..., Any], name: str | None = None) -> CompiledModule:
    """A module of functions whose parameters are annotated, with all that they call.

    What they capture is stored in it, as it is now.
    """
    if not functions:
        raise InvalidArgument("td.compile needs at least one function")
    if any(isinstance(function, Launchable) for function in functions):
        raise InvalidArgument(
            "a module cannot export a kernel; compile a function that launches it"
        )
    given: Sequence[calls.Compiled] = [
        f if isinstance(f, calls.Compiled) else calls.Compiled(f, "td.compile") for f in functions
    ]
    names = [function.__wrapped__.__name__ for function in given]
    if len(set(names)) < len(names):
        raise InvalidArgument(f"the functions must have different names, not {', '.join(names)}")
    program = Program(names[0] if name is None else name)
    return CompiledModule(_assemble(program, [(each, _declared(each)) for each in given])[0])


def _assemble(
    program: Program, functions: Sequence[tuple[calls.Compiled, dict[str, Kind]]]
) -> tuple[bytes, list[Translator]]:
    program.reserved.update(function.__wrapped__.__name__ for function, _ in functions)
    try:
        entries = program.settle(lambda: [_export(program, *pair) for pair in functions])
    except (Refusal, NotConstantError) as error:
        raise CompileError(str(error)) from None
    written = effects.written(entry.used_functions(program), program.launched)
    for t, (function, _) in zip(entries, functions, strict=True):
        options = getattr(function, "_options", Options())
        if options.batch:
            program.module.metadata[f"batch.{t.code.name}"] = (
                f"{options.batch} {options.batch_delay:f}"
            )
        _embed_captures(t, written)
        _drop_if_trivial(program, t.code)
    return entry.assemble(program), entries


def describe_sample(value: object) -> Kind:
    if isinstance(value, np.ndarray | Array):
        return hints.Tensor(_dtypes.NAMES[_dtypes.number_of(value.dtype)], value.ndim)
    kind = arguments.plain_kind(value)
    if kind not in PLAIN:
        raise InvalidArgument(f"only arrays, numbers and strs can be batched, not {value!r}")
    return kind


def standalone(function: calls.Compiled, kinds: Sequence[Kind]) -> tuple[bytes, Callable[[], bool]]:
    """A module with the function for these kinds, and a test that it captured what is there now."""
    python = function.__wrapped__
    names = inspect.signature(python, follow_wrapped=False).parameters
    if len(names) != len(kinds):
        raise InvalidArgument(f"{python.__name__}() takes {len(names)} arguments, not {len(kinds)}")
    program = Program(python.__name__)
    code, (t,) = _assemble(program, [(function, dict(zip(names, kinds, strict=True)))])
    guards = list(program.guards.values())
    captured = [(capture.read, capture.read()) for capture in t.routine.captures]

    def is_current() -> bool:
        return all(guard() for guard in guards) and all(read() is old for read, old in captured)

    return code, is_current

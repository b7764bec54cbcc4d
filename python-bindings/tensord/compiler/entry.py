"""The function through which a client enters compiled code, and the finishing of a module."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeAlias

from tensord import _native
from tensord.bytecode import UNIT, Function, Parameter, Register, effects, tuple_of
from tensord.bytecode.optimize import optimize
from tensord.bytecode.types import quote
from tensord.compiler import arguments, imports, transport
from tensord.compiler.kinds import NONE, Kind, holds_tensor, machine_type
from tensord.compiler.program import Program, Routine
from tensord.compiler.remote import ENTRY, Executable
from tensord.compiler.signals import KernelRefused, Refusal, Unreachable
from tensord.compiler.translator import Translator
from tensord.compiler.values import Value, box, kind_of, unbox
from tensord.errors import CompileError, VerifyError
from tensord.symbolic.scalars import emitting

# Compiles what the entry does with its arguments, and gives the result.
Body: TypeAlias = Callable[[Translator, list[Value]], Value]


def open_entry(program: Program, name: str) -> Translator:
    routine = program.routines.setdefault(name, Routine(None, ()))
    routine.captures.clear()
    return Translator(program, routine, program.module.function(name))


def used_functions(program: Program) -> list[Function]:
    named = {quote(function.name): function for function in program.module.functions}
    used = [function for function in named.values() if function.exported]
    for function in used:
        used += [
            each for each in dict.fromkeys(effects.callees(function, named)) if each not in used
        ]
    return used


def assemble(program: Program) -> bytes:
    program.module.functions = used_functions(program)
    for function in program.module.functions:
        optimize(function)
    families = dict.fromkeys(layout.family for layout in program.layouts.values())
    for family in families:
        program.module.define("variant", family.define())
    code = imports.link(program, program.module.assemble())
    if any(function.precision for function in program.module.functions):
        try:
            _native.verify(code)
        except VerifyError as error:
            raise KernelRefused(str(error)) from None
    return code


def compile_entry(
    name: str, names: Sequence[str], described: Sequence[Kind], body: Body
) -> Executable:
    program = Program(name)

    def attempt() -> tuple[Translator, list[Kind], Kind, Register | None]:
        t = open_entry(program, ENTRY)
        kinds = [program.instantiate(kind, place) for place, kind in enumerate(described)]
        result, register = NONE, None
        with emitting(t.code), suppress(Unreachable):
            boxed = [t.code.add_parameter(Parameter("argument", machine_type(k))) for k in kinds]
            value = body(t, list(map(unbox, boxed, kinds)))
            result = kind_of(value)
            register = t.code.load(box(value, result))
            transport.prepare(result)
        t.flow.finish()
        return t, kinds, result, register

    try:
        t, kinds, result, register = program.settle(attempt)
    except Refusal as refusal:
        raise CompileError(f"{name}(): {refusal}") from None
    code, captures = t.code, t.routine.captures
    kinds += [capture.kind for capture in captures]
    described = [*described, *(capture.described for capture in captures)]
    changes = effects.written(used_functions(program), program.launched)
    written = {
        place: parameter in changes.lists
        for place, parameter in enumerate(code.arguments)
        if (parameter in changes.lists and arguments.can_change(kinds[place]))
        or (parameter in changes.tensors and arguments.holds_numpy(described[place]))
    }
    with emitting(code):
        sender = transport.Sender(code)
        if register is not None:
            returned = [sender.send_result(register, result)]
            returned += [sender.send(code.arguments[place], kinds[place]) for place in written]
            types = [each.type for each in returned]
            code.returns(tuple_of(*types) if written else types[0])
            code.return_(*(() if types == [UNIT] else returned))
        transport.receive_arguments(code, kinds)
    return Executable(
        assemble(program),
        [*names, *["a captured value"] * len(captures)],
        list(program.guards.values()),
        [capture.read for capture in captures],
        [arguments.encoder(kind) for kind in kinds],
        transport.result_decoder(result),
        [place for place, kind in enumerate(kinds) if holds_tensor(kind)],
        written,
        {place: arguments.decoder(kinds[place]) for place, lists in written.items() if lists},
    )

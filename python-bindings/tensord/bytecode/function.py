"""One function under construction."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from tensord.bytecode import liveness
from tensord.bytecode.instruction import (
    Code,
    Constant,
    Instruction,
    Label,
    Operand,
    Register,
    opcodes,
)
from tensord.bytecode.types import (
    BOOL,
    EXCEPTION,
    FLOAT,
    INT,
    STR,
    TENSOR,
    UNIT,
    Parameter,
    Type,
    iterator_of,
    list_of,
    quote,
    spell_type_parameters,
    tuple_of,
)
from tensord.errors import LimitExceeded

MAX_REGISTERS = 16383

# The operand letters of the opcode table that fix a type.
_TYPES = {"u": UNIT, "b": BOOL, "i": INT, "e": INT, "f": FLOAT, "s": STR, "t": TENSOR}
_TYPES |= {"d": list_of(INT), "g": list_of(TENSOR)}


def _type_of(operand: Operand) -> Type:
    if isinstance(operand, Register):
        return operand.type
    for kind, found in ((Constant, TENSOR), (bool, BOOL), (int, INT), (float, FLOAT), (str, STR)):
        if isinstance(operand, kind):
            return found
    if isinstance(operand, Sequence):
        return list_of(_type_of(operand[0]) if operand else INT)
    raise TypeError(f"{operand!r} is not a value")


def _spell(literal: Operand) -> str:
    if isinstance(literal, bool):
        return "true" if literal else "false"
    if isinstance(literal, str):
        return quote(literal)
    if isinstance(literal, Sequence):
        return f"[{', '.join(map(_spell, literal))}]"
    return str(literal)


class Function:
    """Instructions are checked against the opcode table as they are added.

    A literal or Constant may stand wherever a register is read; it is loaded first if need be.
    `results` may be set at any time, and `line` is the source of the instructions that follow.
    With a `precision`, float32 or float64, the function is a kernel. One that `generates` has a
    generator type as its result.
    """

    def __init__(self, name: str, parameters: Sequence[Parameter], exported: bool) -> None:
        self.name = name
        self.exported = exported
        self.parameters = tuple(parameters)
        self.arguments = tuple(Register(parameter.type) for parameter in parameters)
        self.results: Sequence[Parameter] = ()
        self.line: tuple[int, str] | None = None
        self.precision: str | None = None
        self.generates = False
        self.imported = False  # Then it is MODULE.FUNCTION of the same archive, and has no code.
        self.type_parameters: Sequence[Sequence[Type]] = ()  # each one's bounds
        self.code: Code = []

    def add_parameter(self, parameter: Parameter) -> Register:
        """A name that is taken gets a number."""
        taken, name, count = {each.name for each in self.parameters}, parameter.name, 1
        while name in taken:
            count += 1
            name = f"{parameter.name}#{count}"
        self.parameters += (replace(parameter, name=name),)
        self.arguments += (Register(parameter.type),)
        return self.arguments[-1]

    def returns(self, result: Type) -> None:
        self.results = () if result == UNIT else (Parameter("", result),)

    def emit(self, name: str, *operands: Operand) -> None:
        """Adds an instruction, given all its operands in the table's order."""
        opcode = opcodes()[name]
        spare = len(operands) - len(opcode.operands) + 1
        letters = opcode.operands.replace("*", "x" * spare).replace("&", "X" * spare)
        if len(letters) != len(operands):
            raise TypeError(f"{name} takes {len(letters)} operands, not {len(operands)}")
        instruction = Instruction(opcode, [], [], [], self.line)
        for letter, operand in zip(letters, operands, strict=True):
            instruction.operands.append(self._operand(instruction, letter, operand))
        self.code.append(instruction)

    def _operand(
        self, instruction: Instruction, letter: str, operand: Operand
    ) -> Register | Constant | Label | str:
        if isinstance(operand, str) and letter in "orep@":
            return quote(operand) if letter == "p" else operand
        if isinstance(operand, Label) and letter == "j":
            return operand
        name, wanted = instruction.opcode.name, _TYPES.get(letter.lower())
        if wanted is not None and wanted != _type_of(operand):
            raise TypeError(f"{name} wants {wanted}, not {_type_of(operand)}")
        if letter.isupper():
            if not isinstance(operand, Register):
                raise TypeError(f"{name} writes a register, not {operand!r}")
            instruction.writes.append(operand)
            return operand
        if not isinstance(operand, Register) and (instruction.opcode.hosted or letter in "#+%k"):
            return operand if isinstance(operand, Constant) else _spell(operand)
        instruction.reads.append(self.load(operand))
        return instruction.reads[-1]

    def compute(self, name: str, *operands: Operand, result: Type | None = None) -> Register:
        """Adds an instruction that writes a new register, of the table's type or `result`."""
        result = result or _TYPES.get(opcodes()[name].operands[:1].lower())
        if result is None:
            raise TypeError(f"the type of {name}'s result must be given")
        register = Register(result)
        self.emit(name, register, *operands)
        return register

    def load(self, value: Operand) -> Register:
        """The value in a register: itself, if it is one."""
        return value if isinstance(value, Register) else self.variable(value)

    def variable(self, value: Operand) -> Register:
        """A new register that starts with this value."""
        register = Register(_type_of(value))
        self.assign(register, value)
        return register

    def assign(self, target: Register, value: Operand) -> None:
        if isinstance(value, list | tuple) and not value:
            self.emit("NewList", target)
        elif target.type != _type_of(value):
            raise TypeError(f"cannot assign {_type_of(value)} to {target.type}")
        elif isinstance(value, Register):
            self.emit("Mov", target, value)
        elif isinstance(value, bool):
            self.emit("LoadTrue" if value else "LoadFalse", target)
        else:
            self.emit({INT: "LoadI", FLOAT: "LoadF"}.get(target.type, "LoadK"), target, value)

    def new_list(self, item: Type, items: Sequence[Operand] = ()) -> Register:
        # A long list is built by appending, so that its items need not all be in registers at once.
        result = self.compute("NewList", *items[:16], result=list_of(item))
        for value in items[16:]:
            self.emit("ListPush", result, value)
        return result

    def return_(self, *values: Operand) -> None:
        if len(values) > 1:
            values = (self.compute("Pack", *values, result=tuple_of(*map(_type_of, values))),)
        self.emit("Ret" if values else "RetV", *values)

    def place(self, label: Label) -> None:
        self.code.append(label)

    @contextmanager
    def if_(self, condition: Operand) -> Iterator[Callable[[], None]]:
        """The block runs if the condition holds. Calling what it yields starts the else part."""
        pending = [Label()]

        def otherwise() -> None:
            pending.append(Label())
            self.emit("Jmp", pending[1])
            self.place(pending.pop(0))

        self.emit("JmpNot", condition, pending[0])
        yield otherwise
        self.place(pending[0])

    @contextmanager
    def loop(self) -> Iterator[tuple[Label, Label]]:
        """Repeats the block. Yields the labels that continue the loop and that leave it."""
        again, done = Label(), Label()
        self.place(again)
        yield again, done
        self.emit("Jmp", again)
        self.place(done)

    @contextmanager
    def count(self, stop: Operand) -> Iterator[tuple[Register, Label]]:
        """Runs the block for 0, 1, ..., stop - 1. Yields the counter and the label that leaves."""
        counter, stop = self.variable(0), self.load(stop)
        with self.loop() as (_, done):
            self.emit("JmpGe", counter, stop, done)
            yield counter, done
            self.emit("Inc", counter, counter)

    @contextmanager
    def each(self, iterable: Register, item: Type) -> Iterator[tuple[Register, Label, Label]]:
        """Runs the block for each item. Yields it, and the labels that continue and leave."""
        iterator = self.compute("IterNew", iterable, result=iterator_of(item))
        with self.loop() as (again, done):
            self.emit("JmpNot", self.compute("IterHasNext", iterator), done)
            yield self.compute("IterNext", iterator, result=item), again, done

    @contextmanager
    def try_(self) -> Iterator[Callable[[], Register]]:
        """Calling what this yields starts the handler, and gives the exception.

        A jump out of the part before it must follow a TryEnd.
        """
        handler, done = Label(), Label()

        def catch() -> Register:
            self.emit("TryEnd")
            self.emit("Jmp", done)
            self.place(handler)
            return self.compute("GetException", result=EXCEPTION)

        self.emit("TryBegin", handler)
        yield catch
        self.place(done)

    def mark(self) -> int:
        return len(self.code)

    def rewind(self, mark: int) -> None:
        """Forgets everything added since `mark()` returned this."""
        del self.code[mark:]

    def drop_unused(self) -> None:
        """Removes the instructions whose results nothing reads, and with them their traps."""
        self.code = liveness.without_unused(self.code)

    def assembly(self, name_constant: Callable[[Constant], str]) -> Iterator[str]:
        numbers, types = liveness.allocate(self.code, self.arguments)
        if len(types) > MAX_REGISTERS:
            raise LimitExceeded(
                f"{self.name}() holds {len(types)} values at once; the limit is {MAX_REGISTERS}"
            )
        prefix = "r"
        while any(parameter.name.startswith(prefix) for parameter in self.parameters):
            prefix += "_"
        names = [quote(parameter.name) for parameter in self.parameters]
        names += [f"{prefix}{number}" for number in range(len(names), len(types))]
        labels: dict[Label, str] = {}

        def spell(operand: Register | Constant | Label | str) -> str:
            if isinstance(operand, Register):
                return names[numbers[operand]]
            if isinstance(operand, Label):
                return labels.setdefault(operand, f"label{len(labels)}")
            return name_constant(operand) if isinstance(operand, Constant) else operand

        head = quote(self.name) + spell_type_parameters(self.type_parameters)
        head += f"({', '.join(map(str, self.parameters))})"
        if self.results:
            head += f" -> ({', '.join(map(str, self.results))})"
        if self.imported:
            yield f".import {head}"
            return
        directive = ".generator" if self.generates else ".func" if self.exported else ".private"
        yield f"{f'.kernel {self.precision}' if self.precision else directive} {head}"
        for number in range(len(self.parameters), len(types)):
            yield f"    .reg {names[number]}: {types[number]}"
        line = None
        for item in self.code:
            if isinstance(item, Label):
                yield f"{spell(item)}:"
                continue
            if item.line is not None and item.line != line:
                line = item.line
                yield f"    .line {line[0]} {quote(line[1])}"
            yield f"    {item.opcode.name} {', '.join(map(spell, item.operands))}".rstrip()
        yield ".end"

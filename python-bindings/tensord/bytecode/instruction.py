"""Instructions and their operands, and the opcode table that describes them."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

from tensord import _native
from tensord.bytecode.types import Type

_ENDS_BLOCK, _HOSTED = 1, 2


class Opcode(NamedTuple):
    name: str
    operands: str
    ends_block: bool
    hosted: bool


@functools.cache
def opcodes() -> dict[str, Opcode]:
    return {
        name: Opcode(name, operands, bool(flags & _ENDS_BLOCK), bool(flags & _HOSTED))
        for name, _, operands, _, flags, _ in _native.opcodes()
    }


@dataclass(eq=False, slots=True)
class Register:
    """A virtual register. Those of one type that are never live together share a real one."""

    type: Type


@dataclass(eq=False, slots=True)
class Constant:
    """A tensor, stored once in each module that reads it."""

    array: NDArray[Any]


class Label:
    """A place to jump to."""


# A str is a string, unless the opcode wants the name of a function, operation or element type.
Operand: TypeAlias = Register | Constant | Label | bool | int | float | str | Sequence[float]


@dataclass(slots=True)
class Instruction:
    opcode: Opcode
    operands: list[Register | Constant | Label | str]  # a str is already assembly text
    reads: list[Register]
    writes: list[Register]
    line: tuple[int, str] | None


Code: TypeAlias = list[Instruction | Label]

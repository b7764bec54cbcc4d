"""Instructions that are noted cheaply, and become a module only if none like it exists yet."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tensord.bytecode import (
    BOOL,
    FLOAT,
    INT,
    TENSOR,
    Constant,
    Function,
    Label,
    Module,
    Operand,
    Parameter,
    Register,
    Type,
    list_of,
)
from tensord.bytecode.instruction import opcodes
from tensord.symbolic.scalars import code

_VIEWS = {f"Tensor{name}" for name in ("Reshape", "Transpose", "Slice", "Select")}
_VIEWS |= {"TensorSqueeze", "TensorUnsqueeze", "TensorView"}
# Through these, elements decide sizes or indices, which can then be wrong.
_READS = {"TensorItem", "TensorToList", "Assert"}
_LITERALS: dict[type, Type] = {bool: BOOL, int: INT, float: FLOAT, list: list_of(INT)}


def may_fault() -> None:
    """Notes that the code being emitted is right or wrong depending on elements."""
    if isinstance(tape := code(), Tape):
        tape.may_fault = True


@dataclass
class Outline:
    """A tape taken apart. Tapes with the same `structure` differ only in tensors and literals."""

    structure: tuple[Hashable, ...] = ()
    tensors: list[Any] = field(default_factory=list)
    literals: list[Any] = field(default_factory=list)

    def arguments(self, variable: Sequence[int]) -> dict[Type, list[Any]]:
        """What to pass to the function in which these literals are variables: a list a type."""
        lists = {TENSOR: self.tensors}
        for place in variable:
            value = self.literals[place]
            lists.setdefault(_LITERALS[type(value)], []).append(value)
        return lists


class Tape(Function):
    """`inputs` says what each tensor that no instruction writes stands for."""

    def __init__(self) -> None:
        super().__init__("arrays", (), True)
        self.entries: list[tuple[str, Sequence[Operand]]] = []
        self.inputs: dict[Register | Constant, Any] = {}
        self.stretched: set[Register] = set()  # views that may repeat elements
        self.constant_bytes = 0
        self.may_fault = False
        self.writes = False

    def emit(self, name: str, *operands: Operand) -> None:
        self.entries.append((name, operands))
        for operand in operands:
            if isinstance(operand, Constant) and operand not in self.inputs:
                self.inputs[operand] = np.array(operand.array, order="C")  # its owner may change it
                self.constant_bytes += operand.array.nbytes
        if name == "TensorAssign":
            self.writes = True
            self.may_fault |= operands[0] in self.stretched
        elif name == "TensorBroadcast" or (name in _VIEWS and operands[1] in self.stretched):
            assert isinstance(operands[0], Register)
            self.stretched.add(operands[0])
        elif name in _READS:
            self.may_fault = True

    def place(self, label: Label) -> None:
        self.entries.append(("", [label]))

    def mark(self) -> int:
        return len(self.entries)

    def rewind(self, mark: int) -> None:
        del self.entries[mark:]

    def _is_input(self, operand: Operand) -> bool:
        return isinstance(operand, Register | Constant) and operand in self.inputs

    def outline(self) -> Outline:
        outline = Outline()
        structure: list[Hashable] = []
        numbers: dict[object, int] = {}
        for name, operands in self.entries:
            structure.append(name)
            for operand in operands:
                if isinstance(operand, Register | Constant | Label):
                    if operand not in numbers:
                        numbers[operand] = len(numbers)
                        if not isinstance(operand, Label) and operand in self.inputs:
                            outline.tensors.append(self.inputs[operand])
                            structure.append(None)
                        elif name in _READS and isinstance(operand, Register):
                            structure.append(operand.type)
                    structure.append(numbers[operand])
                elif _may_vary(name, operand):
                    outline.literals.append(operand)
                    structure.append(type(operand).__name__)
                else:
                    structure.append(repr(operand))
        outline.structure = tuple(structure)
        return outline

    def module(self, outline: Outline, variable: Sequence[int]) -> Module:
        """A module whose function takes `outline.arguments(variable)`."""
        module, types = Module(self.name), list(outline.arguments(variable))
        parameters = [Parameter(f"p{i}", list_of(kind)) for i, kind in enumerate(types)]
        function = module.function(self.name, parameters, [Parameter("", list_of(TENSOR))])
        lists = dict(zip(types, function.arguments, strict=True))
        places: dict[Type, dict[object, int]] = {kind: {} for kind in types}
        varying, literal = set(variable), -1

        def argument(kind: Type, key: object) -> Register:
            place = places[kind].setdefault(key, len(places[kind]))
            return function.compute("GetE", lists[kind], place, result=kind)

        for name, operands in self.entries:
            given = list(operands)
            for position, operand in enumerate(operands):
                if self._is_input(operand):
                    given[position] = argument(TENSOR, operand)
                elif _may_vary(name, operand) and (literal := literal + 1) in varying:
                    given[position] = argument(_LITERALS[type(operand)], literal)
            if not name and isinstance(given[0], Label):
                function.place(given[0])
            else:
                function.emit(name, *given)
        return module


def _may_vary(name: str, operand: Operand) -> bool:
    return type(operand) in _LITERALS and opcodes()[name].operands[1:] not in ("#", "%", "k")

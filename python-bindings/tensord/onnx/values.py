"""The values of a graph besides tensors: sequences and optionals, and all three at joins."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from tensord.bytecode import TENSOR, Operand, Register
from tensord.onnx import narrow
from tensord.symbolic import scalars
from tensord.symbolic.scalars import Int, Scalar, code
from tensord.symbolic.values import Shape, Tensor, common_shape


@dataclass
class TensorSequence:
    """A list<tensor>, never changed once made. `shape` holds for every item."""

    dtype: str
    shape: Shape
    source: Register
    empty: bool = False  # certainly, so that `shape` says nothing

    def operand(self) -> Operand:
        return self.source

    def item(self, place: Int) -> Tensor:
        source = code().compute("GetE", self.source, scalars.operand(place), result=TENSOR)
        return Tensor(self.dtype, self.shape, source)


@dataclass
class Maybe:
    """An optional: a list of no item or one. `item` describes it, and its source is not used."""

    item: Tensor | TensorSequence
    source: Register

    def operand(self) -> Operand:
        return self.source

    def content(self) -> Value:
        scalars.require(Scalar(code().compute("Len", self.source)), "the optional is empty")
        source = code().compute("GetE", self.source, 0, result=self.source.type.items[0])
        return held_in(self.item, source)


Value: TypeAlias = Tensor | TensorSequence | Maybe


def some(item: Tensor | TensorSequence) -> Maybe:
    source = code().load(item.operand())
    return Maybe(item, code().new_list(source.type, [source]))


def held_in(value: Value, register: Register) -> Value:
    """A value of the same description, of which nothing else is known."""
    if isinstance(value, Maybe):
        return Maybe(value.item, register)
    if isinstance(value, TensorSequence):
        return TensorSequence(value.dtype, value.shape, register, value.empty)
    return narrow.tensor(narrow.type_of(value), value.shape, register)


def either(a: Value, b: Value, register: Register) -> Value:
    """The value of a register that holds `a` or `b`."""
    if isinstance(a, Maybe) and isinstance(b, Maybe):
        item = either(a.item, b.item, register)
        assert not isinstance(item, Maybe)
        return Maybe(item, register)
    if isinstance(a, Tensor) and isinstance(b, Tensor) and narrow.type_of(a) == narrow.type_of(b):
        return narrow.tensor(narrow.type_of(a), common_shape(a.shape, b.shape), register)
    if isinstance(a, TensorSequence) and isinstance(b, TensorSequence):
        if a.empty or b.empty:
            return held_in(b if a.empty else a, register)
        if a.dtype == b.dtype:
            return TensorSequence(a.dtype, common_shape(a.shape, b.shape), register)
    raise ValueError("a value has different types on different paths")


def description(value: Value) -> tuple[object, ...]:
    if isinstance(value, Maybe):
        return description(value.item)
    return value.dtype, value.shape, isinstance(value, TensorSequence) and value.empty


def alternatives(
    condition: Int, first: Callable[[], Sequence[Value]], second: Callable[[], Sequence[Value]]
) -> Sequence[Value]:
    """The values that `first` emits if the condition is not 0, else those of `second`."""
    if isinstance(condition, int):
        return first() if condition else second()
    with scalars.uncertain(), code().if_(scalars.truth(condition)) as otherwise:
        these = first()
        registers = [code().variable(value.operand()) for value in these]
        otherwise()
        those = second()
        if len(these) != len(those):
            raise ValueError("its branches have different numbers of outputs")
        merged = list(map(either, these, those, registers))
        for register, value in zip(registers, those, strict=True):
            code().assign(register, value.operand())
    return merged

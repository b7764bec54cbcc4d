"""What expressions evaluate to at compile time, and how that is laid out in registers.

A value is a Held, a symbolic Tensor, a Maybe, a tuple of values, or else a Python object that
stands for itself. Its registers are never written again, but for those of a loop's variables.
A tuple or a Maybe is spread over several registers, and boxed only to be stored or returned.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from tensord.bytecode import BOOL, TENSOR, UNIT, Constant, Operand, Register, Type, optional_of
from tensord.compiler.kinds import (
    PLAIN,
    Conflict,
    Family,
    Kind,
    Layout,
    ListKind,
    MaybeKind,
    Shared,
    Static,
    TensorKind,
    TupleKind,
    constant_layout,
    is_nullable,
    machine_type,
    spell,
)
from tensord.symbolic.scalars import code
from tensord.symbolic.values import Tensor

Value: TypeAlias = Any

INT_MIN, INT_MAX = -(2**63), 2**63 - 1


@dataclass(frozen=True, eq=False)
class Held:
    """A number, str, container, object or handle in a register."""

    register: Register
    kind: Kind


@dataclass(frozen=True, eq=False)
class Narrowed(Held):
    """An object that is known to have one of these layouts."""

    layouts: tuple[Layout, ...]


@dataclass(frozen=True, eq=False)
class Maybe:
    """`item` if `present`, else the value of `absent`."""

    present: Value
    item: Value
    absent: Static


class LooseTensor(Tensor):
    """A tensor of a loose TensorKind."""


def kind_of(value: Value) -> Kind:
    if type(value) in PLAIN:
        return type(value)
    if isinstance(value, Held):
        return value.kind
    if isinstance(value, Tensor):
        rank = None if value.shape is None else len(value.shape)
        return TensorKind(value.dtype, rank, isinstance(value, LooseTensor))
    if isinstance(value, tuple):
        cls = type(value) if hasattr(value, "_fields") else tuple
        return TupleKind(tuple(map(kind_of, value)), cls)
    if isinstance(value, Maybe):
        return MaybeKind(kind_of(value.item), value.absent)
    return value if isinstance(value, Conflict) else Static(value)


def noun(value: Value) -> str:
    return spell(kind_of(value))


def is_list(value: Value) -> bool:
    return isinstance(value, Held) and isinstance(value.kind, ListKind)


def is_a(value: Value, *forms: str) -> bool:
    """Whether it is a map, set, deque, generator or exception, as one of these names says."""
    return isinstance(value, Held) and isinstance(value.kind, Shared) and value.kind.form in forms


def is_object(value: Value) -> bool:
    return isinstance(value, Held) and isinstance(value.kind, Family)


def layouts_of(value: Held) -> tuple[Layout, ...]:
    return value.layouts if isinstance(value, Narrowed) else tuple(value.kind.layouts)


def wrap(register: Register, kind: Kind) -> Held:
    """An object, generator or exception, as it is held."""
    return Held(code().compute("MakeVariant", 1, register, result=optional_of(register.type)), kind)


def unwrap(value: Held) -> Register:
    held = value.register
    return code().compute("GetVariantData", held, 1, 0, result=held.type.items[0])


def instance(layout: Layout, fields: list[Operand]) -> Held:
    made = code().compute("MakeVariant", layout.tag, *fields, result=layout.family.variant)
    return wrap(made, layout.family)


def fetch(name: str, kind: Kind, *values: Value) -> Value:
    """What the instruction gets out of a container."""
    return unbox(compute(name, kind, *values).register, kind)


def blank(kind: Kind) -> Operand:
    """What a field holds before it is assigned."""
    return box(build(kind, _filler), kind)


def is_constant(value: Value) -> bool:
    """Whether it is a number, a str, None or a tuple of those, and known now."""
    if isinstance(value, tuple):
        return all(map(is_constant, value))
    return value is None or type(value) in PLAIN


def operand(value: Value) -> Operand:
    """A value that takes one register, as an instruction reads it."""
    if isinstance(value, Held):
        return value.register
    if isinstance(value, Tensor):
        return value.operand()
    if isinstance(value, int) and not INT_MIN <= value <= INT_MAX:
        return code().compute("AddI", INT_MAX, 1)  # Traps, should it ever be reached.
    known: Operand = value
    return known


def compute(name: str, kind: Kind, *values: Value) -> Held:
    return Held(code().compute(name, *map(operand, values), result=machine_type(kind)), kind)


def emit(name: str, *values: Value) -> None:
    code().emit(name, *map(operand, values))


def build(kind: Kind, take: Callable[[Type], Register]) -> Value:
    """A value of this kind, in the registers that `take` gives."""
    if isinstance(kind, Static):
        return kind.value
    if isinstance(kind, Conflict):
        return kind
    if isinstance(kind, TupleKind):
        return kind.make(build(item, take) for item in kind.items)
    if isinstance(kind, MaybeKind):
        return Maybe(Held(take(BOOL), bool), build(kind.item, take), kind.absent)
    if isinstance(kind, TensorKind):
        shape = None if kind.rank is None else (None,) * kind.rank
        return (LooseTensor if kind.loose else Tensor)(kind.dtype, shape, take(TENSOR))
    return Held(take(machine_type(kind)), kind)


def spread(value: Value, kind: Kind) -> list[Operand]:
    """The value, widened to `kind`, as what goes into each register that `build` takes."""
    if isinstance(kind, Static | Conflict):
        return []
    if isinstance(kind, TupleKind):
        return [part for pair in zip(value, kind.items, strict=True) for part in spread(*pair)]
    if isinstance(kind, MaybeKind):
        present, item = _split(value, kind)
        return [operand(present), *spread(item, kind.item)]
    return [operand(widen(value, kind))]


def _split(value: Value, kind: MaybeKind) -> tuple[Value, Value]:
    if isinstance(value, Maybe) and value.absent == kind.absent:
        if not is_nullable(kind) or isinstance(value.item, Held):
            return value.present, value.item
        item = _filler(machine_type(kind))
        with code().if_(operand(value.present)):
            code().assign(item, operand(widen(value.item, kind.item)))
        return value.present, Held(item, kind.item)
    return (False, build(kind.item, _filler)) if value is kind.absent.value else (True, value)


def _filler(wanted: Type) -> Register:
    """A register that is never looked at, but has to be written."""
    if wanted.kind in ("list", "map", "set", "deque"):
        return code().compute(f"New{wanted.kind.capitalize()}", result=wanted)
    if wanted.kind == "optional":
        return code().compute("LoadNil", result=wanted)
    if wanted == TENSOR:
        return code().variable(Constant(np.zeros((), np.uint8)))
    return code().variable(next(kind() for kind, held in PLAIN.items() if held == wanted))


def widen(value: Value, kind: Kind) -> Value:
    """A number as a wider number or a tensor, or a tensor with a wider element type."""
    if isinstance(kind, Family) and not isinstance(value, Held):
        return instance(constant_layout.get()(value), [])
    if isinstance(kind, TensorKind):
        if not isinstance(value, Tensor):
            shape = (1,) * (kind.rank or 0)
            full = code().compute("TensorFull", kind.dtype, shape, operand(value))
            return Tensor(kind.dtype, shape, full)
        if value.dtype != kind.dtype:
            cast = code().compute("TensorCast", value.operand(), kind.dtype)
            return Tensor(kind.dtype, value.shape, cast)
        return value
    if kind_of(value) is kind or kind not in (int, float):
        return value
    if not isinstance(value, Held):
        fits = kind is int or abs(value) < 2**1023
        return kind(value) if fits else compute("CvtIF", float, value)
    if value.kind is bool:
        value = compute("CvtBI", int, value)
    return compute("CvtIF", float, value) if kind is float else value


def box(value: Value, kind: Kind) -> Operand:
    """The value, widened to `kind`, in one register of its machine type."""
    wanted = machine_type(kind)
    if wanted == UNIT:
        return code().compute("LoadUnit")
    if isinstance(kind, TupleKind):
        return code().compute("Pack", *map(box, value, kind.items), result=wanted)
    if isinstance(kind, MaybeKind):
        present, item = _split(value, kind)
        if is_nullable(kind):
            return box(item, kind.item)
        return code().compute("Pack", operand(present), box(item, kind.item), result=wanted)
    return operand(widen(value, kind))


def unbox(register: Register, kind: Kind) -> Value:
    if is_nullable(kind):
        return Maybe(compute("IsVar", bool, register, 1), Held(register, kind.item), kind.absent)
    if register.type.kind != "tuple":
        return build(kind, lambda _: register)
    kinds = kind.items if isinstance(kind, TupleKind) else (bool, kind.item)
    fields = [
        unbox(code().compute("GetF", register, place, result=machine_type(item)), item)
        for place, item in enumerate(kinds)
    ]
    if isinstance(kind, TupleKind):
        return kind.make(fields)
    return Maybe(fields[0], fields[1], kind.absent)

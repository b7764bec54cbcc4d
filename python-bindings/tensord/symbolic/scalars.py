"""Numbers that are known while code is emitted, or else computed by scalar bytecode.

Arithmetic on Python numbers stays in Python; once a Scalar takes part, it emits instructions into
the current function. Truth values are the ints 0 and 1.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias, overload

from tensord.bytecode import FLOAT, INT, Function, Operand, Register

target: ContextVar[Function] = ContextVar("target")
_uncertain: ContextVar[bool] = ContextVar("uncertain", default=False)


def code() -> Function:
    return target.get()


@contextmanager
def emitting(function: Function) -> Iterator[None]:
    """Makes this the current function."""
    token = target.set(function)
    try:
        yield
    finally:
        target.reset(token)


@contextmanager
def uncertain() -> Iterator[None]:
    """Marks code that may never run, so that a certain failure in it is no error yet."""
    token = _uncertain.set(True)
    try:
        yield
    finally:
        _uncertain.reset(token)


def _arithmetic(name: str, swap: bool = False) -> Callable[[Scalar, Number], Scalar]:
    neutral = {"Add": 0, "Mul": 1} if swap else {"Add": 0, "Mul": 1, "Sub": 0, "Div": 1}

    def method(self: Scalar, other: Number) -> Scalar:
        if not isinstance(other, int | float | Scalar):
            return NotImplemented
        if isinstance(other, int) and other == neutral.get(name):
            return self
        return _emit(name, other, self) if swap else _emit(name, self, other)

    return method


class Scalar:
    """An int or float in a register. `//` and `%` are for ints."""

    def __init__(self, register: Register) -> None:
        self.register = register

    __add__, __radd__ = _arithmetic("Add"), _arithmetic("Add", swap=True)
    __sub__, __rsub__ = _arithmetic("Sub"), _arithmetic("Sub", swap=True)
    __mul__, __rmul__ = _arithmetic("Mul"), _arithmetic("Mul", swap=True)
    __floordiv__, __rfloordiv__ = _arithmetic("Div"), _arithmetic("Div", swap=True)
    __mod__, __rmod__ = _arithmetic("Mod"), _arithmetic("Mod", swap=True)

    def __truediv__(self, other: Number) -> Scalar:
        return _emit("Div", real(self), other)

    def __rtruediv__(self, other: Number) -> Scalar:
        return _emit("Div", other, real(self))

    def __neg__(self) -> Scalar:
        return _emit("Neg", self)

    def __abs__(self) -> Scalar:
        return _emit("Abs", self)

    def __bool__(self) -> bool:
        raise TypeError("this number is not known until the code runs")


Int: TypeAlias = int | Scalar
Number: TypeAlias = int | float | Scalar
# A list<int> register stands for ints whose very count is not known yet.
Ints: TypeAlias = Sequence[Int] | Register


def operand(value: Number) -> Operand:
    return value.register if isinstance(value, Scalar) else value


def list_operand(values: Ints) -> Operand:
    if isinstance(values, Register):
        return values
    known = static(values)
    return code().new_list(INT, [operand(v) for v in values]) if known is None else known


def static(values: Ints) -> list[int] | None:
    """The values, if all are known."""
    if isinstance(values, Register):
        return None
    known = [value for value in values if isinstance(value, int)]
    return known if len(known) == len(values) else None


def is_real(value: Number) -> bool:
    return value.register.type == FLOAT if isinstance(value, Scalar) else isinstance(value, float)


def real(value: Number) -> float | Scalar:
    if not isinstance(value, Scalar):
        return float(value)
    return value if is_real(value) else Scalar(code().compute("CvtIF", value.register))


def _emit(name: str, *values: Number) -> Scalar:
    if any(map(is_real, values)):
        return Scalar(code().compute(name + "F", *(operand(real(value)) for value in values)))
    return Scalar(code().compute(name + "I", *map(operand, values)))


def _compare(name: str, fold: Callable[[Any, Any], bool]) -> Callable[[Number, Number], Int]:
    def compare(a: Number, b: Number) -> Int:
        if isinstance(a, Scalar) or isinstance(b, Scalar):
            return Scalar(code().compute("CvtBI", _emit(name, a, b).register))
        return int(fold(a, b))

    return compare


equal, less = _compare("Eq", operator.eq), _compare("Lt", operator.lt)


@overload
def minimum(a: Int, b: Int) -> Int: ...
@overload
def minimum(a: Number, b: Number) -> Number: ...
def minimum(a: Number, b: Number) -> Number:
    return _emit("Min", a, b) if isinstance(a, Scalar) or isinstance(b, Scalar) else min(a, b)


@overload
def maximum(a: Int, b: Int) -> Int: ...
@overload
def maximum(a: Number, b: Number) -> Number: ...
def maximum(a: Number, b: Number) -> Number:
    return _emit("Max", a, b) if isinstance(a, Scalar) or isinstance(b, Scalar) else max(a, b)


def truth(value: Int) -> Operand:
    return code().compute("NeI", value.register, 0) if isinstance(value, Scalar) else bool(value)


@overload
def choose(condition: Int, a: Int, b: Int) -> Int: ...
@overload
def choose(condition: Int, a: Number, b: Number) -> Number: ...
def choose(condition: Int, a: Number, b: Number) -> Number:
    if isinstance(condition, int):
        return a if condition else b
    if is_real(a) or is_real(b):
        a, b = real(a), real(b)
    result = code().variable(operand(b))
    with code().if_(truth(condition)):
        code().assign(result, operand(a))
    return Scalar(result)


def floor(value: Number) -> Int:
    if not isinstance(value, Scalar):
        return math.floor(value)
    return Scalar(code().compute("CvtFI", code().compute("Floor", operand(real(value)))))


def ceil(value: Number) -> Int:
    return -floor(-value)


def single(value: Number) -> Number:
    """Rounds to float32's 24 bits, by Veltkamp's splitting."""
    spread = value * (2.0**29 + 1)
    return spread - (spread - value)


def divide_up(a: Int, b: Int) -> Int:
    return -(-a // b)


def trunc_divide(a: Int, b: Int) -> Int:
    quotient = maximum(a, -a) // maximum(b, -b)
    return choose(equal(less(a, 0), less(b, 0)), quotient, -quotient)


def product(values: Iterable[Int]) -> Int:
    result: Int = 1
    for value in values:
        result = result * value
    return result


def require(condition: Int, message: str, error: type[Exception] = ValueError) -> None:
    """Fails unless the condition holds: at once if that is certain, else when the code runs."""
    if isinstance(condition, int):
        if condition:
            return
        if not _uncertain.get():
            raise error(message)
    code().emit("Assert", truth(condition), message)

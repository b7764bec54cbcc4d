"""Python's operators, comparisons and truth, over every kind of value."""

from __future__ import annotations

import ast
import functools
import operator
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

from tensord import _dtypes
from tensord.compiler import (
    calls,
    containers,
    device,
    iteration,
    maps,
    prelude,
    specials,
    tensors,
    text,
)
from tensord.compiler.kinds import NUMBERS, ListKind, Local, Static, holds_tensor, same
from tensord.compiler.signals import Refusal
from tensord.compiler.translator import DeviceArray, Translator
from tensord.compiler.values import (
    INT_MAX,
    Held,
    LooseTensor,
    Maybe,
    Value,
    compute,
    is_a,
    is_constant,
    is_list,
    is_object,
    kind_of,
    noun,
    widen,
)
from tensord.symbolic.values import Tensor

Operation: TypeAlias = type[ast.AST]


class _Operator(NamedTuple):
    symbol: str
    name: str  # in Python's special methods
    for_ints: str = ""
    for_floats: str = ""
    for_bools: str = ""


_BINARY: dict[Operation, _Operator] = {
    ast.Add: _Operator("+", "add", "AddI", "AddF"),
    ast.Sub: _Operator("-", "sub", "SubI", "SubF"),
    ast.Mult: _Operator("*", "mul", "MulI", "MulF"),
    ast.Div: _Operator("/", "truediv", "RatioI", "DivF"),
    ast.FloorDiv: _Operator("//", "floordiv", "DivI", "FloorDivF"),
    ast.Mod: _Operator("%", "mod", "ModI", "ModF"),
    ast.Pow: _Operator("**", "pow", "PowI", "PowF"),
    ast.LShift: _Operator("<<", "lshift", "Shl"),
    ast.RShift: _Operator(">>", "rshift", "Shr"),
    ast.BitAnd: _Operator("&", "and", "Band", for_bools="And"),
    ast.BitOr: _Operator("|", "or", "Bor", for_bools="Or"),
    ast.BitXor: _Operator("^", "xor", "Bxor", for_bools="Xor"),
    ast.MatMult: _Operator("@", "matmul"),
}
_UNARY: dict[Operation, _Operator] = {
    ast.USub: _Operator("-", "neg", "NegI", "NegF"),
    ast.UAdd: _Operator("+", "pos", "Mov", "Mov"),
    ast.Invert: _Operator("~", "invert", "Bnot"),
}
_COMPARISONS: dict[Operation, _Operator] = {
    ast.Eq: _Operator("==", "eq", "EqI", "EqF"),
    ast.NotEq: _Operator("!=", "ne", "NeI", "NeF"),
    ast.Lt: _Operator("<", "lt", "LtI", "LtF"),
    ast.LtE: _Operator("<=", "le", "LeI", "LeF"),
    ast.Gt: _Operator(">", "gt", "GtI", "GtF"),
    ast.GtE: _Operator(">=", "ge", "GeI", "GeF"),
}
_MIRRORED: dict[Operation, Operation] = {ast.Lt: ast.Gt, ast.LtE: ast.GtE}
_MIRRORED |= {after: before for before, after in _MIRRORED.items()}
_EXACT = 2**53  # Ints up to this size are floats too.
_LONGEST_FOLD = 4096


def present(t: Translator, value: Value, error: type[Exception], message: str) -> Value:
    """The value, which must not be None."""
    if value is None:
        t.flow.fail(error, message)
    if isinstance(value, Maybe):
        t.flow.require(value.present, error, message)
        return value.item
    return value


def _operand(t: Translator, value: Value, symbol: str) -> Value:
    value = present(t, value, TypeError, f"None is no operand for {symbol}")
    return device.as_number(t, value) if isinstance(value, DeviceArray) else maps.as_set(t, value)


def number(t: Translator, value: Value) -> Value:
    """A bool, int or float, which may be the one element of a tensor."""
    value = present(t, value, TypeError, "a number is needed, not None")
    if isinstance(value, DeviceArray):
        return device.as_number(t, value)
    if isinstance(value, Tensor) and "complex" not in value.dtype:
        kind = {"b": bool, "i": int, "u": int}.get(_dtypes.from_name(value.dtype).kind, float)
        return compute("TensorItem", kind, value)
    if kind_of(value) not in NUMBERS:
        raise Refusal(f"a number is needed, not a {noun(value)}")
    return value


def integer(t: Translator, value: Value) -> Value:
    value = number(t, value)
    if kind_of(value) is float:
        raise Refusal("an int is needed, but this is a float, at least on some path")
    return widen(value, int)


def real(t: Translator, value: Value) -> Value:
    return widen(number(t, value), float)


def negate(condition: Value) -> Value:
    return compute("Not", bool, condition) if isinstance(condition, Held) else not condition


def truth(t: Translator, value: Value) -> Value:
    if isinstance(value, Maybe):
        return t.flow.choose(value.present, lambda: truth(t, value.item), lambda: False)
    if isinstance(value, tuple) or is_constant(value):
        return bool(value)
    if isinstance(value, Tensor):
        return compute("TensorItem", bool, value)
    if isinstance(value, DeviceArray):
        value = device.as_number(t, value)
    kind = kind_of(value)
    if kind in NUMBERS:
        return value if kind is bool else compare(t, ast.NotEq, value, 0)
    if is_object(value):
        return specials.truth(t, value)
    if (
        kind is str
        or is_list(value)
        or isinstance(value, iteration.Range | iteration.View)
        or maps.is_one(value)
    ):
        return compare(t, ast.NotEq, containers.length(t, value), 0)
    return isinstance(value, Held | Local) or t.observe(value, bool, functools.partial(bool, value))


def unary(t: Translator, operation: Operation, value: Value) -> Value:
    row = _UNARY[operation]
    value = _operand(t, value, row.symbol)
    if isinstance(value, Tensor):
        return tensors.method(t, value, f"__{row.name}__")
    if specials.defines(value, f"__{row.name}__"):
        return specials.special(t, value, f"__{row.name}__", None)
    kind = kind_of(value)
    if isinstance(value, complex) and row.for_floats:
        return getattr(operator, row.name)(value)
    if kind not in NUMBERS or (kind is float and not row.for_floats):
        raise Refusal(f"{row.symbol} is not defined for a {noun(value)}")
    if not isinstance(value, Held):
        return getattr(operator, row.name)(value + 0 if kind is bool else value)
    if kind is float:
        return compute(row.for_floats, float, value)
    return compute(row.for_ints, int, widen(value, int))


def _fold(row: _Operator, a: Any, b: Any) -> Value | None:
    """Gives None where the instruction is to report a fault, or the result would be huge."""
    ints = [abs(each) for each in (a, b) if isinstance(each, int)]
    if row.name in ("pow", "lshift") and len(ints) == 2 and (b > 1024 or abs(a) > INT_MAX):
        return None
    if row.name == "mul" and isinstance(a, str) != isinstance(b, str) and sum(ints) > _LONGEST_FOLD:
        return None
    with suppress(ArithmeticError, ValueError, TypeError):
        result = getattr(operator, f"__{row.name}__")(a, b)
        if not isinstance(result, complex) or complex in (type(a), type(b)):
            return result
    return None


def binary(t: Translator, operation: Operation, a: Value, b: Value) -> Value:
    row = _BINARY[operation]
    if operation is ast.Mod and kind_of(a) is str:
        return text.interpolate(t, a, b)
    a, b = _operand(t, a, row.symbol), _operand(t, b, row.symbol)
    for owner, name, other in ((a, f"__{row.name}__", b), (b, f"__r{row.name}__", a)):
        if specials.defines(owner, name):
            return specials.special(t, owner, name, None, other)
    if isinstance(a, Tensor):
        return tensors.method(t, a, f"__{row.name}__", b)
    if isinstance(b, Tensor):
        return tensors.method(t, b, f"__r{row.name}__", a)
    known = all(isinstance(each, int | float | complex | str) for each in (a, b))
    if known and (folded := _fold(row, a, b)) is not None:
        return folded
    result = None
    if kind_of(a) in NUMBERS and kind_of(b) in NUMBERS:
        result = _arithmetic(t, row, a, b)
    elif maps.is_one(a) and maps.is_one(b):
        result = maps.combine(t, row.name, a, b)
    elif operation is ast.Add:
        result = containers.concatenate(t, a, b)
    elif operation is ast.Mult:
        result = containers.repeat(t, *((b, a) if kind_of(a) in NUMBERS else (a, b)))
    if result is None:
        raise Refusal(f"{noun(a)} {row.symbol} {noun(b)} is not supported")
    return result


def _arithmetic(t: Translator, row: _Operator, a: Value, b: Value) -> Value | None:
    kinds = kind_of(a), kind_of(b)
    if kinds == (bool, bool) and row.for_bools:
        return compute(row.for_bools, bool, a, b)
    # A float's square raises OverflowError where a product gives infinity, but not in kernels.
    if row.name == "pow" and b == 2 and (t.in_kernel or float not in kinds):
        a = widen(a, float if float in kinds else int)
        return _arithmetic(t, _BINARY[ast.Mult], a, a)
    gives_float = (row.name == "pow" and isinstance(b, int) and b < 0) or (
        row.name == "truediv" and t.in_kernel
    )
    if float in kinds or gives_float:
        if not row.for_floats:
            return None
        return compute(row.for_floats, float, widen(a, float), widen(b, float))
    if not row.for_ints:
        return None
    a, b = widen(a, int), widen(b, int)
    if row.name == "add" and same(b, 1):
        return compute("Inc", int, a)
    if row.name == "and" and isinstance(b, Held):
        a, b = b, a
    if row.name in ("and", "mod") and isinstance(b, int) and b > INT_MAX:
        return _reduce_widely(t, row, a, b)
    return compute(row.for_ints, float if row.name == "truediv" else int, a, b)


def _reduce_widely(t: Translator, row: _Operator, a: Value, b: int) -> Value:
    """`a & b` or `a % b`, for a constant such as 2**64 that is itself too large."""
    if row.name == "and" or b > INT_MAX + 1:
        t.flow.require(compute("GeI", bool, a, 0), OverflowError, "integer overflow")
    return compute("Band", int, a, b & INT_MAX if row.name == "and" else INT_MAX)


def update(t: Translator, operation: Operation, a: Value, b: Value) -> Value:
    """The value of `a op= b`, which changes a list or a tensor in place."""
    row = _BINARY[operation]
    a = present(t, a, TypeError, f"None is no operand for {row.symbol}=")
    if specials.defines(a, f"__i{row.name}__"):
        return specials.special(t, a, f"__i{row.name}__", None, b)
    if maps.is_one(a) and maps.change(t, row.name, a, b):
        return a
    if is_list(a) and operation is ast.Add:
        containers.extend(t, a, b)
        return a
    if is_list(a) and operation is ast.Mult:
        containers.set_item(t, a, slice(None), binary(t, operation, a, b))
        return a
    # A tensor of rank 0 stands for one of NumPy's scalars, which never change.
    if isinstance(a, Tensor) and a.shape != () and not isinstance(a, LooseTensor):
        return tensors.method(t, a, f"__i{row.name}__", _operand(t, b, row.symbol))
    return binary(t, operation, a, b)


def compare(t: Translator, operation: Operation, a: Value, b: Value) -> Value:
    if operation in (ast.In, ast.NotIn):
        found = containers.contains(t, b, a)
        return found if operation is ast.In else negate(found)
    if operation in (ast.Is, ast.IsNot):
        identical = _identical(t, a, b)
        return identical if operation is ast.Is else negate(identical)
    row, equality = _COMPARISONS[operation], operation in (ast.Eq, ast.NotEq)
    if equality and (isinstance(a, Maybe) or isinstance(b, Maybe)):
        maybe, other = (a, b) if isinstance(a, Maybe) else (b, a)
        return t.flow.choose(
            maybe.present,
            lambda: compare(t, operation, maybe.item, other),
            lambda: compare(t, operation, None, other),
        )
    if equality and (a is None or b is None):
        return (a is b) == (operation is ast.Eq)
    a, b = _operand(t, a, row.symbol), _operand(t, b, row.symbol)
    if is_object(a) or specials.defines(a, f"__{row.name}__"):
        return specials.compare(t, operation, a, b)
    if is_object(b):
        return specials.compare(t, mirrored(operation), b, a)
    if maps.is_one(a) and maps.is_one(b):
        return maps.compare(t, operation, a, b)
    if isinstance(a, Tensor):
        return tensors.method(t, a, f"__{row.name}__", b)
    if isinstance(b, Tensor) or (isinstance(b, Held) and is_constant(a)):
        return compare(t, mirrored(operation), b, a)
    kinds = kind_of(a), kind_of(b)
    if all(is_constant(v) or isinstance(kind_of(v), Static) for v in (a, b)):
        if not isinstance(a, Local) and not isinstance(b, Local):
            with suppress(TypeError):
                return bool(getattr(operator, row.name)(a, b))
    elif kinds[0] in NUMBERS and kinds[1] in NUMBERS:
        return _compare_numbers(t, operation, a, b)
    elif isinstance(a, tuple) and isinstance(b, tuple):
        return _compare_tuples(t, operation, a, b)
    elif kinds == (str, str) or all(isinstance(kind, ListKind) for kind in kinds):
        return _compare_sequences(t, operation, a, b)
    elif equality and not any(isinstance(kind, Static) for kind in kinds):
        if is_a(a, "generator", "exception"):
            return compare(t, ast.Is if operation is ast.Eq else ast.IsNot, a, b)
        if kinds[0] is kinds[1]:  # handles
            return compute(row.for_ints, bool, a, b)
        return operation is ast.NotEq
    raise Refusal(f"{noun(a)} {row.symbol} {noun(b)} is not supported")


def mirrored(operation: Operation) -> Operation:
    return _MIRRORED.get(operation, operation)


def method_name(comparison: Operation) -> str:
    return f"__{_COMPARISONS[comparison].name}__"


def _identical(t: Translator, a: Value, b: Value) -> Value:
    if isinstance(b, Maybe):
        a, b = b, a
    if isinstance(a, Maybe):
        return t.flow.choose(
            a.present, lambda: _identical(t, a.item, b), lambda: _identical(t, None, b)
        )
    kinds = kind_of(a), kind_of(b)
    if is_object(a) or is_object(b):
        return specials.identical(t, *((a, b) if is_object(a) else (b, a)))
    if all(is_list(v) or is_a(v, "map", "set", "deque", "generator", "exception") for v in (a, b)):
        return a.register.type == b.register.type and compute("EqRef", bool, a, b)
    if kinds == (bool, bool):
        return compare(t, ast.Eq, a, b)
    if any(isinstance(kind, Static) for kind in kinds):
        return same(a, b)
    raise Refusal("`is` is not for numbers, strs, tuples and tensors; use ==")


def _compare_numbers(t: Translator, operation: Operation, a: Value, b: Value) -> Value:
    row = _COMPARISONS[operation]
    if float not in (kind_of(a), kind_of(b)):
        if isinstance(b, int) and not -INT_MAX - 1 <= b <= INT_MAX:
            return bool(getattr(operator, row.name)(0, b))
        return compute(row.for_ints, bool, widen(a, int), widen(b, int))
    if kind_of(b) is int and kind_of(a) is float and (isinstance(b, Held) or abs(b) > _EXACT):
        operation, a, b = mirrored(operation), b, a
        row = _COMPARISONS[operation]
    # Rounding an int keeps its order against any float that is small, or is not finite.
    rounds_safely = isinstance(b, float) and not _EXACT <= abs(b) < float("inf")
    if kind_of(a) is not int or t.in_kernel or rounds_safely:
        return compute(row.for_floats, bool, widen(a, float), widen(b, float))
    return _from_order(operation, compute("CmpIF", int, a, b))


def _from_order(operation: Operation, order: Value) -> Value:
    """`order` is -1, 0 or 1, or 2 for unordered."""
    if operation is ast.Gt:
        return compute("EqI", bool, order, 1)
    if operation is ast.GtE:
        return compute("EqI", bool, compute("Shr", int, order, 1), 0)
    return compute(_COMPARISONS[operation].for_ints, bool, order, 0)


def _compare_tuples(t: Translator, operation: Operation, a: Value, b: Value) -> Value:
    if not a or not b:
        return compare(t, operation, len(a), len(b))

    def differing() -> Value:
        if operation in (ast.Eq, ast.NotEq):
            return operation is ast.NotEq
        return truth(t, compare(t, operation, a[0], b[0]))

    equal = truth(t, compare(t, ast.Eq, a[0], b[0]))
    return t.flow.choose(equal, lambda: _compare_tuples(t, operation, a[1:], b[1:]), differing)


def _compare_sequences(t: Translator, operation: Operation, a: Value, b: Value) -> Value:
    t.refuse_in_kernel("strs")
    if is_list(a) and (a.register.type != b.register.type or not _is_plain(a.kind, b.kind)):
        place = calls.call(t, prelude.first_difference, [a, b], {})
        lengths = containers.length(t, a), containers.length(t, b)
        inside = compute("LtI", bool, place, compute("MinI", int, *lengths))

        def differing() -> Value:
            if operation in (ast.Eq, ast.NotEq):
                return operation is ast.NotEq
            items = [containers.get_item(t, each, place) for each in (a, b)]
            return truth(t, compare(t, operation, *items))

        return t.flow.choose(inside, differing, lambda: compare(t, operation, *lengths))
    return _from_order(operation, compute("CmpG", int, a, b))


def _is_plain(*kinds: ListKind) -> bool:
    """Whether the machine can compare such lists by itself."""
    return not any(map(holds_tensor, kinds)) and all(k.item in (*NUMBERS, str) for k in kinds)

"""Functions of single elements, with broadcasting and promotion."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from tensord import _dtypes
from tensord.namespace.dispatch import ArrayLike, operation
from tensord.namespace.operands import (
    Term,
    broadcast_shape,
    common_type,
    fixed,
    fresh,
    holds,
    operand,
    tensor,
    term,
)
from tensord.namespace.promotion import COMPARISONS, elementwise_types, kind, refuse
from tensord.symbolic import tensors as t
from tensord.symbolic.values import Shape, Tensor, emit

__all__ = [
    "abs", "absolute", "acos", "acosh", "add", "arccos", "arccosh", "arcsin", "arcsinh", "arctan",
    "arctan2", "arctanh", "asin", "asinh", "atan", "atan2", "atanh", "bitwise_and",
    "bitwise_invert", "bitwise_left_shift", "bitwise_or", "bitwise_right_shift", "bitwise_xor",
    "ceil", "clip", "conj", "copysign", "cos", "cosh", "divide", "equal", "erf", "exp", "expm1",
    "floor", "floor_divide", "fmod", "greater", "greater_equal", "hypot", "imag", "isclose",
    "isfinite", "isinf", "isnan", "less", "less_equal", "log", "log1p", "log2", "log10",
    "logaddexp", "logical_and", "logical_not", "logical_or", "logical_xor", "maximum", "minimum",
    "mod", "multiply", "negative", "nextafter", "not_equal", "positive", "pow", "power", "real",
    "reciprocal", "remainder", "round", "sign", "signbit", "sin", "sinh", "sqrt", "square",
    "subtract", "tan", "tanh", "trunc", "where",
]  # fmt: skip


def _shape(value: Term) -> Shape:
    return value.shape if isinstance(value, Tensor) else ()


def _pair(x1: object, x2: object) -> tuple[Term, Term]:
    """At least one of the two is a tensor."""
    a, b = term(x1), term(x2)
    if isinstance(a, Tensor) or isinstance(b, Tensor):
        return a, b
    return tensor(a, common_type(a, b)), b


def apply1(name: str, value: object) -> Tensor:
    x = tensor(value)
    return emit("TensorUnop", elementwise_types(name, x.dtype)[1], x.shape, name, x)


def apply2(name: str, x1: object, x2: object) -> Tensor:
    a, b = _pair(x1, x2)
    computed, dtype = elementwise_types(name, common_type(a, b))
    shape = broadcast_shape(name, _shape(a), _shape(b))
    if name in COMPARISONS and not (holds(computed, a) and holds(computed, b)):
        # The int is beyond every element, and so compares with all as an infinity does.
        a, b = (v if not isinstance(v, int) else math.inf if v > 0 else -math.inf for v in (a, b))
    if name == "pow" and isinstance(a, Tensor) and isinstance(b, int | float) and b == 2:
        return apply1("square", t.cast(a, computed))
    return emit("TensorBinop", dtype, shape, name, operand(a, computed), operand(b, computed))


def _published(definition: Callable[..., Any], name: str, doc: str) -> Callable[..., Any]:
    definition.__name__ = definition.__qualname__ = name
    definition.__doc__ = doc
    return operation(definition)


def _unary(name: str, instruction: str = "") -> Callable[[ArrayLike], ArrayLike]:
    def definition(x: ArrayLike, /) -> ArrayLike:
        return apply1(instruction or name, x)

    return _published(definition, name, f"The {name} of each element.")


def _binary(name: str, instruction: str = "") -> Callable[[ArrayLike, ArrayLike], ArrayLike]:
    def definition(x1: ArrayLike, x2: ArrayLike, /) -> ArrayLike:
        return apply2(instruction or name, x1, x2)

    return _published(definition, name, f"The {name} of each pair of elements.")


def _logical(name: str) -> Callable[[ArrayLike, ArrayLike], ArrayLike]:
    def definition(x1: ArrayLike, x2: ArrayLike, /) -> ArrayLike:
        return apply2(f"bitwise_{name}", tensor(x1, "bool"), tensor(x2, "bool"))

    return _published(definition, f"logical_{name}", f"The {name} of each pair of truth values.")


abs, negative, sign, square = map(_unary, ("abs", "negative", "sign", "square"))
sqrt, reciprocal, erf = map(_unary, ("sqrt", "reciprocal", "erf"))
floor, ceil, trunc = map(_unary, ("floor", "ceil", "trunc"))
exp, expm1, log, log1p, log2, log10 = map(_unary, ("exp", "expm1", "log", "log1p", "log2", "log10"))
sin, cos, tan, asin, acos, atan = map(_unary, ("sin", "cos", "tan", "asin", "acos", "atan"))
sinh, cosh, tanh = map(_unary, ("sinh", "cosh", "tanh"))
asinh, acosh, atanh = map(_unary, ("asinh", "acosh", "atanh"))
isnan, isinf, isfinite, signbit = map(_unary, ("isnan", "isinf", "isfinite", "signbit"))
real, imag, conj = map(_unary, ("real", "imag", "conj"))
bitwise_invert = _unary("bitwise_invert", "invert")

add, subtract, multiply, divide = map(_binary, ("add", "subtract", "multiply", "divide"))
floor_divide, remainder, fmod, pow = map(_binary, ("floor_divide", "remainder", "fmod", "pow"))
maximum, minimum = map(_binary, ("maximum", "minimum"))
atan2, hypot, copysign = map(_binary, ("atan2", "hypot", "copysign"))
equal, not_equal, less, less_equal, greater, greater_equal = map(_binary, COMPARISONS)
bitwise_and, bitwise_or, bitwise_xor = map(_binary, ("bitwise_and", "bitwise_or", "bitwise_xor"))
bitwise_left_shift = _binary("bitwise_left_shift", "left_shift")
bitwise_right_shift = _binary("bitwise_right_shift", "right_shift")
logical_and, logical_or, logical_xor = map(_logical, ("and", "or", "xor"))

absolute, power, mod, arctan2 = abs, pow, remainder, atan2
arcsin, arccos, arctan, arcsinh, arccosh, arctanh = asin, acos, atan, asinh, acosh, atanh


@operation
def positive(x: ArrayLike, /) -> ArrayLike:
    """A copy of a numeric array."""
    x = tensor(x)
    if x.dtype == "bool":
        raise refuse("positive", x.dtype)
    return fresh(x)


@operation
def logical_not(x: ArrayLike, /) -> ArrayLike:
    """True where an element is zero."""
    return bitwise_invert(tensor(x, "bool"))


@operation
def round(x: ArrayLike, /, decimals: int = 0) -> ArrayLike:
    """Rounds to so many decimal places, halves to even."""
    x, places = tensor(x), fixed(decimals, "decimals")
    if places == 0 or (places > 0 and kind(x.dtype) in "bui"):
        return apply1("round", x)
    there, back = (multiply, divide) if places > 0 else (divide, multiply)
    scale = 10.0 ** max(places, -places)
    return t.cast(back(apply1("round", there(x, scale)), scale), x.dtype)


@operation
def where(condition: ArrayLike, x1: ArrayLike, x2: ArrayLike, /) -> ArrayLike:
    """x1 where the condition holds, and x2 elsewhere."""
    condition, (a, b) = tensor(condition), _pair(x1, x2)
    dtype = common_type(a, b)
    shape = broadcast_shape("where", condition.shape, _shape(a), _shape(b))
    return emit("TensorWhere", dtype, shape, condition, operand(a, dtype), operand(b, dtype))


@operation
def clip(x: ArrayLike, /, min: ArrayLike = None, max: ArrayLike = None) -> ArrayLike:
    """Limits each element to the range from min to max. None is no limit."""
    x = fresh(tensor(x))
    if min is not None and (holds(x.dtype, min) or min > 0):
        x = maximum(x, min)
    if max is not None and (holds(x.dtype, max) or max < 0):
        x = minimum(x, max)
    return x


def _floats(name: str, x1: object, x2: object) -> tuple[Tensor, Tensor]:
    a, b = _pair(x1, x2)
    if kind(dtype := common_type(a, b)) == "c":
        raise refuse(name, dtype)
    broadcast_shape(name, _shape(a), _shape(b))
    dtype = elementwise_types("hypot", dtype)[0]
    return tensor(a, dtype), tensor(b, dtype)


@operation
def logaddexp(x1: ArrayLike, x2: ArrayLike, /) -> ArrayLike:
    """log(exp(x1) + exp(x2)), without overflow."""
    first, second = _floats("logaddexp", x1, x2)
    a, b = t.widened(first), t.widened(second)
    gap = where(equal(a, b), 0, abs(subtract(a, b)))  # Equal infinities have no difference.
    return t.cast(add(maximum(a, b), log1p(exp(negative(gap)))), first.dtype)


@operation
def nextafter(x1: ArrayLike, x2: ArrayLike, /) -> ArrayLike:
    """The float that follows x1 on the way to x2."""
    a, b = _floats("nextafter", x1, x2)
    whole = f"int{8 * _dtypes.from_name(a.dtype).itemsize}"

    def bits(x: Tensor, dtype: str) -> Tensor:
        return emit("TensorBitcast", dtype, x.shape, x, dtype)

    # A float's bits count its steps from zero, and a zero sets out with the sign of its goal.
    at_zero = equal(a, 0)
    start = bits(where(at_zero, copysign(a, b), a), whole)
    outward = bitwise_or(at_zero, not_equal(less(a, b), signbit(a)))
    stepped = bits(where(outward, add(start, 1), subtract(start, 1)), a.dtype)
    return where(bitwise_or(isnan(a), isnan(b)), math.nan, where(equal(a, b), b, stepped))


@operation
def isclose(
    a: ArrayLike, b: ArrayLike, rtol: float = 1e-5, atol: float = 1e-8, equal_nan: bool = False
) -> ArrayLike:
    """Whether abs(a - b) <= atol + rtol * abs(b)."""
    a, b = _pair(a, b)
    b = tensor(b, common_type(a, b, 1.0))
    near = less_equal(abs(subtract(a, b)), add(atol, multiply(rtol, abs(b))))
    close = bitwise_or(bitwise_and(near, isfinite(b)), equal(a, b))
    return bitwise_or(close, bitwise_and(isnan(a), isnan(b))) if equal_nan else close

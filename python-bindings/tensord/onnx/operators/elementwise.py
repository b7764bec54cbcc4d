"""Arithmetic, comparisons, conversions and activations."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from tensord.onnx import narrow
from tensord.onnx.registry import Node, operator, takes_codes
from tensord.onnx.values import Value
from tensord.symbolic import tensors as t
from tensord.symbolic.values import Tensor, is_float

_SAME_NAME = (
    *("Abs", "Acos", "Acosh", "Asin", "Asinh", "Atan", "Atanh", "Ceil", "Cos", "Cosh", "Exp"),
    *("Expm1", "Floor", "IsNaN", "Log1p", "Reciprocal", "Relu", "Round", "Sigmoid", "Sign"),
    *("Sin", "Sinh", "Softplus", "Sqrt", "Tan", "Tanh"),
)
_UNARY = {name: name.lower() for name in _SAME_NAME}
_UNARY |= {"Neg": "negative", "Not": "invert", "BitwiseNot": "invert"}

_BINARY = {
    "Add": "add",
    "Sum": "add",
    "Sub": "subtract",
    "Mul": "multiply",
    "Max": "maximum",
    "Min": "minimum",
    "And": "bitwise_and",
    "Or": "bitwise_or",
    "Xor": "bitwise_xor",
    "BitwiseAnd": "bitwise_and",
    "BitwiseOr": "bitwise_or",
    "BitwiseXor": "bitwise_xor",
    "Equal": "equal",
    "Less": "less",
    "LessOrEqual": "less_equal",
    "Greater": "greater",
    "GreaterOrEqual": "greater_equal",
}


def _elu(x: Tensor, alpha: float) -> Tensor:
    return t.where(t.less(x, 0), t.multiply(t.unary("expm1", x), alpha), x)


def _hard_sigmoid(x: Tensor, alpha: float, beta: float) -> Tensor:
    return t.clip(t.add(t.multiply(x, alpha), beta), 0, 1)


def _shrink(x: Tensor, bias: float, limit: float) -> Tensor:
    y = x if is_float(x.dtype) else t.cast(x, "float64")
    above = t.where(t.greater(y, limit), t.subtract(y, bias), 0)
    return t.cast(t.where(t.less(y, -limit), t.add(y, bias), above), x.dtype)


# Each with the attributes that it takes after its input.
ACTIVATIONS: dict[str, tuple[Callable[..., Tensor], tuple[str, ...]]] = {
    "Celu": (lambda x, a: t.where(t.less(x, 0), _elu(t.divide(x, a), a), x), ("alpha",)),
    "Elu": (_elu, ("alpha",)),
    "HardSigmoid": (_hard_sigmoid, ("alpha", "beta")),
    "HardSwish": (lambda x: t.multiply(x, _hard_sigmoid(x, 1 / 6, 0.5)), ()),
    "LeakyRelu": (lambda x, a: t.where(t.less(x, 0), t.multiply(x, a), x), ("alpha",)),
    "Mish": (lambda x: t.multiply(x, t.unary("tanh", t.unary("softplus", x))), ()),
    "Selu": (lambda x, a, g: t.multiply(_elu(x, a), g), ("alpha", "gamma")),
    "Shrink": (_shrink, ("bias", "lambd")),
    "Softsign": (lambda x: t.divide(x, t.add(t.unary("abs", x), 1)), ()),
    "ThresholdedRelu": (lambda x, a: t.where(t.greater(x, a), x, 0), ("alpha",)),
}


@operator(*_UNARY)
def unary(node: Node, x: Tensor) -> Tensor:
    return t.unary(_UNARY[node.type], x)


@operator(*_BINARY)
def binary(node: Node, *terms: Tensor) -> Tensor:
    return functools.reduce(functools.partial(t.binary, _BINARY[node.type]), terms)


@operator(*ACTIVATIONS)
def activation(node: Node, x: Tensor) -> Tensor:
    function, attributes = ACTIVATIONS[node.type]
    return function(x, *map(node.get, attributes))


@operator("Erf")
def erf(node: Node, x: Tensor) -> Tensor:
    return t.cast(t.unary("erf", x if is_float(x.dtype) else t.cast(x, "float32")), x.dtype)


@operator("Gelu")
def gelu(node: Node, x: Tensor) -> Tensor:
    exact = node.choice("approximate", "none", "tanh") == "none"
    return t.unary("gelu" if exact else "gelu_tanh", x)


@operator("PRelu")
def prelu(node: Node, x: Tensor, slope: Tensor) -> Tensor:
    return t.where(t.less(x, 0), t.multiply(x, slope), x)


@operator("Mean")
def mean(node: Node, *terms: Tensor) -> Tensor:
    return t.divide(functools.reduce(t.add, terms), len(terms))


@operator("Div")
def divide(node: Node, a: Tensor, b: Tensor) -> Tensor:
    return t.binary("divide" if is_float(a.dtype) else "trunc_divide", a, b)


@operator("Mod")
def modulo(node: Node, a: Tensor, b: Tensor) -> Tensor:
    return t.binary("fmod" if node.choice("fmod", 0, 1) else "remainder", a, b)


@operator("Pow")
def power(node: Node, x: Tensor, y: Tensor) -> Tensor:
    known = y.constant if y.static_size() == 1 and y.rank <= len(x.shape or ()) else None
    if known is not None and known.flat[0] in (1, 2, 3):
        return functools.reduce(t.multiply, [x] * int(known.flat[0]))
    common = x.dtype
    if is_float(y.dtype) and not is_float(x.dtype):
        common = "float64"
    elif x.dtype != y.dtype and x.dtype in ("float16", "bfloat16"):
        common = "float32"
    return t.cast(t.binary("pow", t.cast(x, common), t.cast(y, common)), x.dtype)


@operator("BitShift")
def bit_shift(node: Node, x: Tensor, y: Tensor) -> Tensor:
    return t.binary(node.choice("direction", "LEFT", "RIGHT").lower() + "_shift", x, y)


@operator("IsInf")
def is_infinite(node: Node, x: Tensor) -> Tensor:
    negative, positive = node.get("detect_negative"), node.get("detect_positive")
    if negative and positive:
        return t.unary("isinf", x)
    return t.equal(x, np.inf if positive else -np.inf if negative else np.nan)


@operator("Clip")
def clip(node: Node, x: Tensor, low: Tensor | None = None, high: Tensor | None = None) -> Tensor:
    for name, bound in (("maximum", low or node.get("min")), ("minimum", high or node.get("max"))):
        if bound is not None:
            x = t.binary(name, x, t.reshape(bound, []) if isinstance(bound, Tensor) else bound)
    return x


@operator("Where")
def where(node: Node, condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return t.where(condition, a, b)


@operator("Cast", "CastLike")
@takes_codes
def cast(node: Node, x: Tensor, like: Tensor | None = None) -> Tensor:
    dtype = narrow.type_of(like) if like else node.any_dtype("to")
    rounding = node.choice("round_mode", "up", "down", "nearest")
    return narrow.converted(x, dtype, node.get("saturate", 1), rounding)


@operator("BitCast")
def bit_cast(node: Node, x: Tensor) -> Tensor:
    dtype = node.dtype("to")
    if "bool" in (x.dtype, dtype) and {x.dtype, dtype} <= {"bool", "int8", "uint8"}:
        return t.cast(x, dtype)  # A bool is a byte that holds 0 or 1.
    return narrow.bit_cast(x, dtype)


@operator("Identity")
def identity(node: Node, value: Value) -> Value:
    return value

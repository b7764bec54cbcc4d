"""Activations, and softmax."""

from __future__ import annotations

from tensord.errors import InvalidArgument
from tensord.namespace import elementwise as e
from tensord.namespace import operands
from tensord.namespace.dispatch import ArrayLike, operation
from tensord.namespace.elementwise import tanh
from tensord.namespace.operands import IntLike, tensor
from tensord.nn._operands import floats, per_channel, real, require_equal
from tensord.symbolic import tensors as t
from tensord.symbolic.values import Tensor, emit, is_float

__all__ = [
    "celu", "elu", "gelu", "glu", "hardsigmoid", "hardswish", "hardtanh", "leaky_relu",
    "log_softmax", "logsigmoid", "mish", "prelu", "relu", "relu6", "selu", "sigmoid", "silu",
    "softmax", "softplus", "softsign", "tanh",
]  # fmt: skip


def _apply(name: str, value: ArrayLike) -> Tensor:
    x = floats(name, value)
    return emit("TensorUnop", x.dtype, x.shape, name, x)


@operation
def relu(input: ArrayLike) -> ArrayLike:
    """max(x, 0)."""
    x = tensor(input)
    return _apply("relu", x) if is_float(x.dtype) else e.maximum(x, 0)


@operation
def relu6(input: ArrayLike) -> ArrayLike:
    """x, limited to the range from 0 to 6."""
    return hardtanh(input, 0, 6)


@operation
def hardtanh(input: ArrayLike, min_val: float = -1.0, max_val: float = 1.0) -> ArrayLike:
    """x, limited to a range."""
    return e.minimum(e.maximum(input, min_val), max_val)


@operation
def leaky_relu(input: ArrayLike, negative_slope: float = 0.01) -> ArrayLike:
    """x, times the slope where it is negative."""
    x = floats("leaky_relu", input)
    return e.where(e.less(x, 0), e.multiply(x, real(negative_slope)), x)


@operation
def prelu(input: ArrayLike, weight: ArrayLike) -> ArrayLike:
    """leaky_relu with a slope for each channel (axis 1), or one for all."""
    x = floats("prelu", input)
    slope = tensor(weight, x.dtype)
    if operands.rank(x) < 2 or slope.static_size() == 1:
        slope = t.reshape(slope, [])
    else:
        slope = slope if slope.shape == (None,) else per_channel("prelu", slope, x)
        slope = t.along(slope, 1, x.rank)
    return e.where(e.less(x, 0), e.multiply(x, slope), x)


@operation
def elu(input: ArrayLike, alpha: float = 1.0) -> ArrayLike:
    """x, or alpha * (exp(x) - 1) where it is negative."""
    x = floats("elu", input)
    return e.where(e.less(x, 0), e.multiply(e.expm1(e.minimum(x, 0)), real(alpha)), x)


@operation
def celu(input: ArrayLike, alpha: float = 1.0) -> ArrayLike:
    """x, or alpha * (exp(x / alpha) - 1) where it is negative."""
    x, factor = floats("celu", input), real(alpha)
    below = e.multiply(e.expm1(e.divide(e.minimum(x, 0), factor)), factor)
    return e.where(e.less(x, 0), below, x)


@operation
def selu(input: ArrayLike) -> ArrayLike:
    """elu, with the factors that keep a mean of 0 and a variance of 1."""
    return e.multiply(elu(floats("selu", input), 1.6732632423543772), 1.0507009873554805)


@operation
def gelu(input: ArrayLike, approximate: str = "none") -> ArrayLike:
    """x times its normal distribution function, which may be approximated by "tanh"."""
    if approximate not in ("none", "tanh"):
        raise InvalidArgument(f'gelu: approximate is "none" or "tanh", not {approximate!r}')
    return _apply("gelu" if approximate == "none" else "gelu_tanh", input)


@operation
def sigmoid(input: ArrayLike) -> ArrayLike:
    """1 / (1 + exp(-x))."""
    return _apply("sigmoid", input)


@operation
def logsigmoid(input: ArrayLike) -> ArrayLike:
    """log(sigmoid(x)), without underflow."""
    return e.negative(_apply("softplus", e.negative(floats("logsigmoid", input))))


@operation
def silu(input: ArrayLike) -> ArrayLike:
    """x * sigmoid(x)."""
    return _apply("silu", input)


@operation
def softplus(input: ArrayLike, beta: float = 1.0, threshold: float = 20.0) -> ArrayLike:
    """log(1 + exp(beta * x)) / beta, or x where beta * x is above the threshold."""
    x = floats("softplus", input)
    scaled = e.multiply(x, real(beta))
    smooth = e.divide(_apply("softplus", scaled), real(beta))
    return e.where(e.greater(scaled, real(threshold)), x, smooth)


@operation
def softsign(input: ArrayLike) -> ArrayLike:
    """x / (1 + abs(x))."""
    x = floats("softsign", input)
    return e.divide(x, e.add(e.abs(x), 1))


@operation
def mish(input: ArrayLike) -> ArrayLike:
    """x * tanh(softplus(x))."""
    x = floats("mish", input)
    return e.multiply(x, tanh(_apply("softplus", x)))


@operation
def hardsigmoid(input: ArrayLike) -> ArrayLike:
    """relu6(x + 3) / 6."""
    return e.divide(relu6(e.add(floats("hardsigmoid", input), 3)), 6)


@operation
def hardswish(input: ArrayLike) -> ArrayLike:
    """x * hardsigmoid(x)."""
    x = floats("hardswish", input)
    return e.multiply(x, hardsigmoid(x))


@operation
def glu(input: ArrayLike, dim: int = -1) -> ArrayLike:
    """The first half along an axis, times the sigmoid of the second."""
    x = floats("glu", input)
    axis = operands.axis_in(dim, operands.rank(x))
    require_equal(x.dim(axis) % 2, 0, "glu: the axis has an odd size")
    half = x.dim(axis) // 2
    return e.multiply(t.narrow(x, axis, 0, half), sigmoid(t.narrow(x, axis, half)))


@operation
def softmax(input: ArrayLike, dim: IntLike = -1) -> ArrayLike:
    """exp(x), divided by its sum along an axis."""
    x = floats("softmax", input)
    return emit("TensorSoftmax", x.dtype, x.shape, x, operands.any_axis(dim, x.shape))


@operation
def log_softmax(input: ArrayLike, dim: IntLike = -1) -> ArrayLike:
    """log(softmax(x)), without underflow."""
    x = floats("log_softmax", input)
    return emit("TensorLogSoftmax", x.dtype, x.shape, x, operands.any_axis(dim, x.shape))

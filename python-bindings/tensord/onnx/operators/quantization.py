"""Linear quantisation to integers and to narrow floats."""

from __future__ import annotations

import numpy as np

from tensord.onnx import narrow
from tensord.onnx.operators.convolution import add_bias, convolve
from tensord.onnx.operators.reduction import extreme
from tensord.onnx.operators.shape import repeat
from tensord.onnx.registry import Node, operator, takes_codes
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.values import Tensor, is_float

# float32 holds every whole number up to this.
_EXACT = 2**24


def _along(parameter: Tensor, x: Tensor, axis: int, block: int = 0) -> Tensor:
    """A scale or zero point that is per tensor, per axis or per block, shaped to meet x."""
    parameter = narrow.decoded(parameter)
    if block:
        axis = x.axis(axis)
        return t.narrow(repeat(parameter, block, axis, whole=False), axis, 0, x.dim(axis))
    if parameter.static_size() == 1 or (parameter.rank == 1 and not -x.rank <= axis < x.rank):
        return t.reshape(parameter, [])
    return t.along(parameter, x.axis(axis), x.rank) if parameter.rank == 1 else parameter


def _quantized(x: Tensor, zero: Tensor | None, dtype: str) -> Tensor:
    y = t.unary("round", t.widened(x))
    y = t.add(y, t.cast(zero, y.dtype)) if zero else y
    return narrow.converted(t.clip(y, *narrow.integer_limits(dtype)), dtype)


def _centred(x: Tensor, zero: Tensor | None, axis: int, block: int = 0) -> Tensor:
    """x less its zero point, exactly. Bytes become float32, in which devices are quickest."""
    wide = "float32" if x.dtype in ("int8", "uint8") else "int32"
    y = narrow.decoded(x) if isinstance(x, narrow.Codes) else t.cast(x, wide)
    return t.subtract(y, t.cast(_along(zero, x, axis, block), y.dtype)) if zero else y


@operator("QuantizeLinear")
@takes_codes
def quantize(node: Node, x: Tensor, scale: Tensor, zero: Tensor | None = None) -> Tensor:
    layout = node.get("axis", 1), node.get("block_size", 0)
    saturate, scale = node.get("saturate", 1), narrow.decoded(scale)
    precision = node.dtype("precision", scale.dtype if "float" in scale.dtype else "float32")
    y = t.divide(t.cast(x, precision), t.cast(_along(scale, x, *layout), precision))
    dtype = node.any_dtype("output_dtype", narrow.type_of(zero) if zero else "uint8")
    if is_float(dtype):
        y = t.widened(y)
        y = t.add(y, t.cast(_along(zero, x, *layout), y.dtype)) if zero else y
        return narrow.converted(y, dtype, saturate)
    return _quantized(y, zero and _along(zero, x, *layout), dtype)


@operator("DequantizeLinear")
@takes_codes
def dequantize(node: Node, x: Tensor, scale: Tensor, zero: Tensor | None = None) -> Tensor:
    layout = node.get("axis", 1), node.get("block_size", 0)
    factor = t.widened(_along(scale, x, *layout))
    y = t.multiply(t.cast(_centred(x, zero, *layout), factor.dtype), factor)
    return t.cast(y, node.dtype("output_dtype", narrow.decoded(scale).dtype))


@operator("DynamicQuantizeLinear")
def quantize_dynamically(node: Node, x: Tensor) -> list[Tensor]:
    low, high = (
        t.minimum(extreme("min", x, [], False), 0),
        t.maximum(extreme("max", x, [], False), 0),
    )
    scale = t.where(t.equal(low, high), 1, t.divide(t.subtract(high, low), 255))
    zero = _quantized(t.divide(t.unary("negative", low), scale), None, "uint8")
    return [_quantized(t.divide(x, scale), zero, "uint8"), scale, zero]


@operator("MatMulInteger")
def matmul_integer(
    node: Node, a: Tensor, b: Tensor, a_zero: Tensor | None = None, b_zero: Tensor | None = None
) -> Tensor:
    a, b = _centred(a, a_zero, -2), _centred(b, b_zero, -1)
    return t.matmul(t.cast(a, "int32"), t.cast(b, "int32"))


def _sums_fit_float32(w: Tensor, zero: Tensor | None) -> bool:
    """Whether a convolution of any bytes by these weights is exact in float32."""
    depth = scalars.product(w.dims()[1:])
    if isinstance(depth, int) and depth * 255**2 <= _EXACT:
        return True
    # Long sums over wider windows may be taken by Winograd's method, which is not exact.
    weights, centre = w.constant, zero.constant if zero else np.zeros(1)
    if weights is None or centre is None or weights.shape[1:2] != (depth,):
        return False
    rows = weights.reshape(len(weights), weights.shape[1]) - centre.reshape(-1, 1).astype(np.int16)
    return bool(np.abs(rows).sum(1).max(initial=0) * 255 <= _EXACT)


def _whole_sums(
    node: Node, x: Tensor, w: Tensor, x_zero: Tensor | None, w_zero: Tensor | None
) -> Tensor:
    """Convolution is for floats, so this takes a type that holds the sums exactly."""
    exact = "float32" if _sums_fit_float32(w, w_zero) else "float64"
    x, w = t.cast(_centred(x, x_zero, 1), exact), t.cast(_centred(w, w_zero, 0), exact)
    return convolve(node, x, w)


@operator("ConvInteger")
def convolve_integer(
    node: Node, x: Tensor, w: Tensor, x_zero: Tensor | None = None, w_zero: Tensor | None = None
) -> Tensor:
    return t.cast(_whole_sums(node, x, w, x_zero, w_zero), "int32")


@operator("QLinearMatMul", "QLinearConv")
def quantized_product(node: Node, *inputs: Tensor) -> Tensor:
    a, a_scale, a_zero, b, b_scale, b_zero, y_scale, y_zero, *bias = inputs
    if node.type == "QLinearConv":
        y, axes = _whole_sums(node, a, b, a_zero, b_zero), (1, 1, 1)
        if bias and bias[0]:
            # Two exact floats round once when added, as their integer sum would when converted.
            known = bias[0].constant
            small = known is not None and bool(np.all((known >= -_EXACT) & (known <= _EXACT)))
            dtype = y.dtype if small else "int32"
            y = add_bias(t.cast(y, dtype), t.cast(bias[0], dtype))
    else:
        y, axes = matmul_integer(node, a, b, a_zero, b_zero), (-2, -1, -2)
    a_scale, b_scale, y_scale = (
        t.widened(_along(scale, y, axis))
        for scale, axis in zip((a_scale, b_scale, y_scale), axes, strict=True)
    )
    y = t.multiply(t.cast(y, "float32"), t.divide(t.multiply(a_scale, b_scale), y_scale))
    return _quantized(y, _along(y_zero, y, axes[2]), y_zero.dtype)

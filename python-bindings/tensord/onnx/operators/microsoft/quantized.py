"""Products of quantised matrices, and operators between a dequantisation and a quantisation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tensord.onnx.operators.convolution import average_pool
from tensord.onnx.operators.elementwise import ACTIVATIONS
from tensord.onnx.operators.microsoft.domain import microsoft, plus, refuse_inputs
from tensord.onnx.operators.quantization import dequantize, quantize, quantize_dynamically
from tensord.onnx.registry import Node
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.values import Tensor, constant, emit


def _centred(x: Tensor, zero: Tensor | None) -> Tensor:
    y = t.cast(x, "float32")
    return t.subtract(y, t.cast(zero, "float32")) if zero else y


@microsoft("MatMulIntegerToFloat")
def integer_product(
    node: Node,
    a: Tensor,
    b: Tensor,
    a_scale: Tensor,
    b_scale: Tensor,
    a_zero: Tensor | None = None,
    b_zero: Tensor | None = None,
    bias: Tensor | None = None,
) -> Tensor:
    # The result is a float, so the sums need not be exact, and every device is faster with floats.
    y = t.matmul(_centred(a, a_zero), _centred(b, b_zero))
    y = t.multiply(y, t.multiply(t.widened(a_scale), t.widened(b_scale)))
    return t.cast(plus(y, bias), a_scale.dtype)


@microsoft("DynamicQuantizeMatMul")
def dynamic_product(
    node: Node,
    a: Tensor,
    b: Tensor,
    b_scale: Tensor,
    b_zero: Tensor | None = None,
    bias: Tensor | None = None,
) -> Tensor:
    codes, scale, zero = quantize_dynamically(node, a)
    return integer_product(node, codes, b, scale, b_scale, zero, b_zero, bias)


def _unpacked(packed: Tensor, rows: int, count: int, bits: int) -> Tensor:
    """The first `count` fields of each row of bytes, lowest bits first."""
    shifts = constant(np.arange(0, 8, bits), "uint8")
    fields = t.binary("right_shift", t.reshape(packed, [rows, -1, 1]), shifts)
    return t.narrow(t.reshape(t.both(fields, 2**bits - 1), [rows, -1]), 1, 0, count)


@microsoft(
    "MatMulNBits", K=int, N=int, block_size=int, bits=4, accuracy_level=0, weight_prepacked=0
)
def matmul_n_bits(
    node: Node,
    a: Tensor,
    b: Tensor,
    scales: Tensor,
    zeros: Tensor | None = None,
    group_indices: Tensor | None = None,
    bias: Tensor | None = None,
) -> Tensor:
    refuse_inputs(g_idx=group_indices)
    node.choice("weight_prepacked", 0)
    node.get("accuracy_level")  # It permits rounding `a`, and does not ask for it.
    depth, columns, size = node.get("K"), node.get("N"), node.get("block_size")
    bits, blocks = node.choice("bits", 2, 4, 8), -(-depth // size)
    if zeros and zeros.dtype == "uint8":
        zeros = _unpacked(zeros, columns, blocks, bits)
    zeros = t.reshape(zeros, [columns, blocks, 1]) if zeros else constant(2.0 ** (bits - 1))
    codes = t.reshape(_unpacked(b, columns, blocks * size, bits), [columns, blocks, size])
    w = t.multiply(_centred(codes, zeros), t.reshape(t.widened(scales), [columns, blocks, 1]))
    w = t.narrow(t.reshape(t.cast(w, a.dtype), [columns, blocks * size]), 1, 0, depth)
    return plus(t.matmul(a, t.transpose(w, [1, 0])), bias)


def _requantized(node: Node, y: Tensor, scale: Tensor, zero: Tensor | None, like: Tensor) -> Tensor:
    return quantize(node, y, scale, zero or constant(0, like.dtype))


@microsoft("QGemm", alpha=1.0, transA=0, transB=0)
def quantized_gemm(
    node: Node,
    a: Tensor,
    a_scale: Tensor,
    a_zero: Tensor,
    b: Tensor,
    b_scale: Tensor,
    b_zero: Tensor,
    c: Tensor | None = None,
    y_scale: Tensor | None = None,
    y_zero: Tensor | None = None,
) -> Tensor:
    a = t.transpose(a, [1, 0] if node.get("transA") else [0, 1])
    b = t.transpose(b, [1, 0] if node.get("transB") else [0, 1])
    y = plus(t.matmul(_centred(a, a_zero), _centred(b, b_zero)), c)
    y = t.multiply(y, t.multiply(t.multiply(a_scale, b_scale), node.get("alpha")))
    return _requantized(node, y, y_scale, y_zero, a) if y_scale else y


@microsoft("QLinearAdd", "QLinearMul")
def quantized_binary(
    node: Node,
    a: Tensor,
    a_scale: Tensor,
    a_zero: Tensor | None,
    b: Tensor,
    b_scale: Tensor,
    b_zero: Tensor | None,
    y_scale: Tensor,
    y_zero: Tensor | None = None,
) -> Tensor:
    combine = t.add if node.type == "QLinearAdd" else t.multiply
    y = combine(dequantize(node, a, a_scale, a_zero), dequantize(node, b, b_scale, b_zero))
    return _requantized(node, y, y_scale, y_zero, a)


@microsoft("QLinearConcat", axis=int)
def quantized_concat(node: Node, y_scale: Tensor, y_zero: Tensor, *inputs: Tensor) -> Tensor:
    triples = zip(inputs[::3], inputs[1::3], inputs[2::3], strict=True)
    parts = [dequantize(node, *triple) for triple in triples]
    return quantize(node, t.concat(parts, node.get("axis")), y_scale, y_zero)


def _softmax(node: Node, x: Tensor) -> Tensor:
    axis, sizes = x.axis(node.get("axis")), x.dims()
    if node.get("opset") < 13:  # The axes from that one on count as one.
        x = t.reshape(x, [*sizes[:axis], scalars.product(sizes[axis:])])
    return t.reshape(emit("TensorSoftmax", x.dtype, x.shape, x, axis), sizes)


def _pooled(node: Node, x: Tensor) -> Tensor:
    channels = -1 if node.get("channels_last") else 1
    x = t.move_axis(x, channels, 1)
    whole = node.type == "QLinearGlobalAveragePool"
    y = t.reduce("mean", x, range(2, x.rank), True) if whole else average_pool(node, x)
    return t.move_axis(y, 1, channels)


_UNARY: dict[str, Callable[[Node, Tensor], Tensor]] = {
    "QLinearSigmoid": lambda _, x: t.unary("sigmoid", x),
    "QLinearLeakyRelu": lambda node, x: ACTIVATIONS["LeakyRelu"][0](x, node.get("alpha")),
    "QLinearSoftmax": _softmax,
    "QLinearGlobalAveragePool": _pooled,
    "QLinearAveragePool": _pooled,
}


@microsoft("QLinearSigmoid")
@microsoft("QLinearLeakyRelu", alpha=0.01)
@microsoft("QLinearSoftmax", axis=-1, opset=int)
@microsoft("QLinearGlobalAveragePool", channels_last=0)
@microsoft(
    "QLinearAveragePool",
    kernel_shape=list[int],
    strides=[list[int]],
    pads=[list[int]],
    auto_pad="NOTSET",
    ceil_mode=0,
    count_include_pad=0,
    channels_last=0,
)
def quantized_unary(
    node: Node,
    x: Tensor,
    x_scale: Tensor,
    x_zero: Tensor | None,
    y_scale: Tensor,
    y_zero: Tensor | None = None,
) -> Tensor:
    y = _UNARY[node.type](node, dequantize(node, x, x_scale, x_zero))
    return _requantized(node, y, y_scale, y_zero, x)

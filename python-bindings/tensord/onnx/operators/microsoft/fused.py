"""Activations, and products with what follows them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from tensord.errors import Unsupported
from tensord.onnx.operators.convolution import convolve
from tensord.onnx.operators.elementwise import ACTIVATIONS
from tensord.onnx.operators.linear import gemm
from tensord.onnx.operators.microsoft.domain import microsoft, plus
from tensord.onnx.registry import Node
from tensord.symbolic import tensors as t
from tensord.symbolic.values import Tensor

_PLAIN = "Relu", "Sigmoid", "Softplus", "Tanh"
_TAKING: dict[str, tuple[Callable[..., Tensor], tuple[str, ...]]] = {
    **ACTIVATIONS,
    "Clip": (t.clip, ("min", "max")),
}


@microsoft("Gelu", "BiasGelu", "FastGelu")
def gelu(node: Node, x: Tensor, bias: Tensor | None = None) -> Tensor:
    return t.unary("gelu_tanh" if node.type == "FastGelu" else "gelu", plus(x, bias))


@microsoft("QuickGelu", alpha=1.702)
def quick_gelu(node: Node, x: Tensor) -> Tensor:
    if node.get("alpha") == 1:
        return t.unary("silu", x)
    return t.multiply(x, t.unary("sigmoid", t.multiply(x, node.get("alpha"))))


@microsoft("BiasAdd")
def bias_add(node: Node, x: Tensor, bias: Tensor, skip: Tensor) -> Tensor:
    return t.add(t.add(x, bias), skip)


@microsoft("BiasSplitGelu")
def bias_split_gelu(node: Node, x: Tensor, bias: Tensor) -> Tensor:
    y, half = t.add(x, bias), x.dim(-1) // 2
    return t.multiply(t.narrow(y, -1, 0, half), t.unary("gelu", t.narrow(y, -1, half)))


@microsoft("FusedMatMul", alpha=1.0, transA=0, transB=0, transBatchA=0, transBatchB=0)
def fused_matmul(node: Node, a: Tensor, b: Tensor) -> Tensor:
    def arranged(x: Tensor, side: str) -> Tensor:
        if node.get(f"transBatch{side}"):
            x = t.move_axis(x, 0, -2)
        return t.move_axis(x, -1, -2) if node.get(f"trans{side}") and x.rank > 1 else x

    y, alpha = t.matmul(arranged(a, "A"), arranged(b, "B")), node.get("alpha")
    return y if alpha == 1 else t.multiply(y, alpha)


def _activated(name: str, x: Tensor, parameters: Callable[[Sequence[str]], list[float]]) -> Tensor:
    if not name:
        return x
    if name in _PLAIN:
        return t.unary(name.lower(), x)
    if name not in _TAKING:
        raise Unsupported(f"activation={name!r} is not supported")
    function, names = _TAKING[name]
    values = parameters(names)
    if len(values) != len(names) or None in values:
        raise ValueError(f"the activation {name} takes {' and '.join(names) or 'no parameter'}")
    return function(x, *values)


@microsoft(
    "FusedGemm",
    alpha=1.0,
    beta=1.0,
    transA=0,
    transB=0,
    activation="",
    activation_alpha=[float],
    activation_beta=[float],
    activation_gamma=[float],
)
def fused_gemm(node: Node, a: Tensor, b: Tensor, c: Tensor | None = None) -> Tensor:
    def parameters(names: Sequence[str]) -> list[float]:
        return [node.get(f"activation_{name}") for name in names]

    return _activated(node.get("activation"), gemm(node, a, b, c), parameters)


@microsoft(
    "FusedConv",
    auto_pad="NOTSET",
    group=1,
    kernel_shape=[list[int]],
    strides=[list[int]],
    pads=[list[int]],
    dilations=[list[int]],
    activation="",
    activation_params=[list[float]],
)
def fused_conv(
    node: Node, x: Tensor, w: Tensor, bias: Tensor | None = None, residual: Tensor | None = None
) -> Tensor:
    y, parameters = plus(convolve(node, x, w, bias), residual), node.get("activation_params", [])
    return _activated(node.get("activation"), y, lambda _: parameters)

"""Normalisations, with the sums before them."""

from __future__ import annotations

from tensord import nn
from tensord.errors import Unsupported
from tensord.onnx.foreign import foreign
from tensord.onnx.operators.microsoft.domain import microsoft, plus
from tensord.onnx.operators.normalization import layer_norm, rms_norm
from tensord.onnx.operators.quantization import dequantize
from tensord.onnx.registry import Node
from tensord.symbolic import tensors as t
from tensord.symbolic.values import Tensor, emit

# ONNX Runtime has these two in the default domain, in every opset.
_in_default_domain = {"axis": -1, "epsilon": 1e-5, "stash_type": 1}
foreign("", "LayerNormalization", **_in_default_domain)(layer_norm)


@foreign("", "SimplifiedLayerNormalization", **_in_default_domain)
def simplified_layer_norm(node: Node, x: Tensor, scale: Tensor) -> list[Tensor]:
    y, axis = rms_norm(node, x, scale), node.get("axis")
    if not node.wants(1):
        return [y]
    squares = t.unary("square", t.cast(x, node.dtype("stash_type")))
    mean = t.reduce("mean", squares, range(axis, 0 if axis < 0 else x.rank), True)
    return [y, t.unary("rsqrt", t.add(mean, node.get("epsilon")))]


def _normalized(node: Node, x: Tensor, gamma: Tensor, beta: Tensor | None) -> Tensor:
    return emit("TensorLayerNorm", x.dtype, x.shape, x, gamma, beta or 0.0, -1, node.get("epsilon"))


def _skip_sum(node: Node, x: Tensor, skip: Tensor, bias: Tensor | None) -> Tensor:
    if node.wants(1) or node.wants(2):
        raise Unsupported("the outputs mean and inv_std_var are not supported")
    return plus(plus(t.widened(x), bias), skip)


@microsoft("SkipLayerNormalization", epsilon=1e-12)
def skip_layer_norm(
    node: Node,
    x: Tensor,
    skip: Tensor,
    gamma: Tensor,
    beta: Tensor | None = None,
    bias: Tensor | None = None,
) -> list[Tensor | None]:
    total = _skip_sum(node, x, skip, bias)
    y = _normalized(node, total, gamma, beta)
    return [t.cast(y, x.dtype), None, None, t.cast(total, x.dtype)]


@microsoft("SkipSimplifiedLayerNormalization", epsilon=1e-12)
def skip_rms_norm(
    node: Node, x: Tensor, skip: Tensor, gamma: Tensor, bias: Tensor | None = None
) -> list[Tensor | None]:
    total = _skip_sum(node, x, skip, bias)
    y = emit("TensorRmsNorm", total.dtype, total.shape, total, gamma, -1, node.get("epsilon"))
    return [t.cast(y, x.dtype), None, None, t.cast(total, x.dtype)]


@microsoft("EmbedLayerNormalization", epsilon=1e-12, mask_index_type=1)
def embed_layer_norm(
    node: Node,
    ids: Tensor,
    segment_ids: Tensor | None,
    words: Tensor,
    positions: Tensor,
    segments: Tensor | None,
    gamma: Tensor,
    beta: Tensor,
    mask: Tensor | None = None,
    position_ids: Tensor | None = None,
) -> list[Tensor]:
    node.choice("mask_index_type", 0, 1)  # It says only whether the second output is used.
    ids = ids.with_rank(2)
    total = t.widened(t.take(words, ids, 0))
    total = plus(total, t.take(positions, position_ids or t.iota(ids.dim(1)), 0))
    if segment_ids and segments:
        total = plus(total, t.take(segments, segment_ids, 0))
    elif segment_ids or segments:
        raise ValueError("segment ids and their embedding come together")
    if mask:
        lengths = t.reduce("sum", t.cast(t.equal(mask, 1), "int32"), [1])
    else:
        lengths = t.full("int32", [ids.dim(0)], 0)
    y = _normalized(node, total, gamma, beta)
    return [t.cast(y, words.dtype), lengths, t.cast(total, words.dtype)]


@microsoft("QEmbedLayerNormalization", epsilon=1e-12)
def quantized_embed_layer_norm(
    node: Node,
    ids: Tensor,
    segment_ids: Tensor | None,
    words: Tensor,
    positions: Tensor,
    segments: Tensor | None,
    gamma: Tensor,
    beta: Tensor,
    mask: Tensor | None,
    word_scale: Tensor,
    position_scale: Tensor,
    segment_scale: Tensor | None,
    gamma_scale: Tensor,
    beta_scale: Tensor,
    word_zero: Tensor,
    position_zero: Tensor,
    segment_zero: Tensor | None,
    gamma_zero: Tensor,
    beta_zero: Tensor,
) -> list[Tensor]:
    if segments and not segment_scale:
        raise ValueError("the segment embedding has no scale")
    return embed_layer_norm(
        node,
        ids,
        segment_ids,
        dequantize(node, words, word_scale, word_zero),
        dequantize(node, positions, position_scale, position_zero),
        segments and segment_scale and dequantize(node, segments, segment_scale, segment_zero),
        dequantize(node, gamma, gamma_scale, gamma_zero),
        dequantize(node, beta, beta_scale, beta_zero),
        mask,
    )[:2]


@microsoft("GroupNorm", groups=int, activation=int, channels_last=1, epsilon=1e-5)
def group_norm(node: Node, x: Tensor, gamma: Tensor, beta: Tensor) -> Tensor:
    axis = -1 if node.get("channels_last") else 1
    y = t.move_axis(t.widened(x).with_rank(4), axis, 1)
    y = nn.group_norm(y, node.get("groups"), gamma, beta, node.get("epsilon"))
    y = t.unary("silu", y) if node.choice("activation", 0, 1) else y
    return t.cast(t.move_axis(y, 1, axis), x.dtype)

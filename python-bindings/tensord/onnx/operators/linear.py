"""Matrix products, Einstein sums and attention."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tensord.onnx.registry import Node, operator
from tensord.onnx.values import Value
from tensord.symbolic import contractions
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int
from tensord.symbolic.values import Tensor, is_float


@operator("MatMul")
def matmul(node: Node, a: Tensor, b: Tensor) -> Tensor:
    return t.matmul(a, b)


@operator("Gemm")
def gemm(node: Node, a: Tensor, b: Tensor, c: Tensor | None = None) -> Tensor:
    alpha, beta = node.get("alpha"), node.get("beta")
    a = a if node.version >= 29 else a.with_rank(2)
    if node.get("transA") and a.rank > 1:
        a = t.move_axis(a, -1, -2)
    b = t.transpose(b, [1, 0] if node.get("transB") else [0, 1])
    exact = is_float(a.dtype) or (alpha.is_integer() and beta.is_integer())

    def scaled(x: Tensor, factor: float) -> Tensor:
        x = x if exact else t.cast(x, "float64")
        return x if factor == 1 else t.multiply(x, factor)

    y = scaled(t.matmul(a, b), alpha)
    return t.cast(t.add(y, scaled(c, beta)) if c and beta else y, a.dtype)


@operator("Einsum")
def einsum(node: Node, *tensors: Tensor) -> Tensor:
    return contractions.einsum(node.get("equation"), tensors)


@operator("Attention")
def attention(
    node: Node,
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Tensor | None = None,
    past_k: Tensor | None = None,
    past_v: Tensor | None = None,
    lengths: Tensor | None = None,
) -> Sequence[Value | None]:
    if node.wants(3):  # The scores themselves.
        return node.expand()
    node.get("qk_matmul_output_mode")  # It describes that output.

    def by_head(x: Tensor, heads: int | None) -> Tensor:
        if x.rank == 4:
            return x
        if not heads:
            raise ValueError("inputs of rank 3 need q_num_heads and kv_num_heads")
        return contractions.split_heads(x, heads)

    packed, q = q.rank == 3, by_head(q, node.get("q_num_heads"))
    k, v = (by_head(x, node.get("kv_num_heads")) for x in (k, v))
    offset: Tensor | Int = 0
    if past_k and past_v:
        k, v, offset = t.concat([past_k, k], 2), t.concat([past_v, v], 2), past_k.dim(2)
    elif lengths:
        offset = t.subtract(t.reshape(lengths, [-1, 1]), q.dim(2))
    dtype = q.dtype if v.dtype == q.dtype else "float32"
    if "float64" in (q.dtype, v.dtype, node.dtype("softmax_precision", "float32")):
        dtype = "float64"
    hidden = False if not mask or mask.dtype == "bool" else -np.inf
    if mask:
        mask = mask if mask.dtype == "bool" else t.cast(mask, dtype)
        if node.version >= 24:
            given, missing = mask, k.dim(2) - mask.dim(-1)
            pads = [*[0] * (2 * mask.rank - 1), missing]
            mask = t.branch(missing, lambda: t.pad(given, pads, hidden), lambda: given)
    if lengths:
        valid = t.less(t.iota(k.dim(2)), t.reshape(lengths, [-1, 1, 1, 1]))
        mask = t.where(valid, mask, hidden) if mask else valid
    y = contractions.attention(
        t.cast(q, dtype),
        t.cast(k, dtype),
        t.cast(v, dtype),
        mask,
        node.get("scale"),
        causal=bool(node.get("is_causal")),
        offset=offset,
        window=(node.get("left_window_size", -1), node.get("right_window_size", -1)),
        cap=node.get("softcap"),
    )
    y = t.cast(y, q.dtype)
    return [contractions.join_heads(y) if packed else y, k, v]

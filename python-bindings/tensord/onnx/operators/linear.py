"""Matrix products, Einstein sums and attention."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np

from tensord.onnx.operators.shape import repeat
from tensord.onnx.registry import Node, operator
from tensord.onnx.values import Value
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.values import Tensor, emit, is_float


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


def _labels(equation: str, tensors: Sequence[Tensor]) -> tuple[list[str], str]:
    """A letter for each axis of the inputs and the output; digits stand for an ellipsis's axes."""
    term = r"[a-zA-Z]*(\.\.\.)?[a-zA-Z]*"
    equation = equation.replace(" ", "")
    left, arrow, output = equation.partition("->")
    terms = left.split(",")
    if len(terms) != len(tensors) or not all(re.fullmatch(term, x) for x in (*terms, output)):
        raise ValueError(f"the equation {equation!r} does not fit its {len(tensors)} inputs")
    spare = [x.rank - len(s) + 3 if "..." in s else 0 for s, x in zip(terms, tensors, strict=True)]
    digits = "01234567"[: max(spare)]
    if not arrow:
        output = "..." + "".join(sorted(c for c in left if c.isalpha() and left.count(c) == 1))
    terms = [s.replace("...", digits[len(digits) - n :]) for s, n in zip(terms, spare, strict=True)]
    return terms, output.replace("...", digits)


def _arrange(x: Tensor, labels: str, wanted: str) -> Tensor:
    """Takes diagonals, sums over the axes that are not wanted, and puts the others in order."""
    x = x.with_rank(len(labels))
    while repeated := next((c for c in labels if labels.count(c) > 1), None):
        pair = labels.index(repeated), labels.rindex(repeated)
        others = [axis for axis in range(len(labels)) if axis not in pair]
        x = t.transpose(x, [*others, *pair])
        *dims, rows, columns = x.dims()
        scalars.require(scalars.equal(rows, columns), f"the axes named {repeated} differ in size")
        x = t.narrow(t.reshape(x, [*dims, rows * rows]), -1, 0, t.END, rows + 1)
        labels = "".join(labels[axis] for axis in others) + repeated
    if summed := [axis for axis, label in enumerate(labels) if label not in wanted]:
        x = t.reduce("sum", x, summed)
    labels = "".join(label for label in labels if label in wanted)
    return t.transpose(x, [labels.index(label) for label in wanted])


def _contract(a: Tensor, left: str, b: Tensor, right: str, needed: str) -> tuple[Tensor, str]:
    shared = [c for c in dict.fromkeys(left) if c in right]
    batch, inner = ("".join(c for c in shared if (c in needed) == kept) for kept in (True, False))
    rows, columns = (
        "".join(c for c in dict.fromkeys(side) if c in needed and c not in shared)
        for side in (left, right)
    )
    a, b = _arrange(a, left, batch + rows + inner), _arrange(b, right, batch + columns + inner)
    first = len(batch)
    a_dims, b_dims = a.dims()[: first + len(rows)], b.dims()[: first + len(columns)]
    # An axis of size 1 stretches to meet the other, even if it is summed over.
    depth = []
    for axis in range(-len(inner), 0):
        depth.append(scalars.choose(scalars.equal(a.dim(axis), 1), b.dim(axis), a.dim(axis)))
    a, b = (
        t.reshape(
            t.broadcast(x, depth),
            [*dims[:first], scalars.product(dims[first:]), scalars.product(depth)],
        )
        for x, dims in ((a, a_dims), (b, b_dims))
    )
    y = t.matmul(a, t.move_axis(b, -1, -2))
    sizes = [*y.dims()[:first], *a_dims[first:], *b_dims[first:]]
    return t.reshape(y, sizes), batch + rows + columns


@operator("Einsum")
def einsum(node: Node, *tensors: Tensor) -> Tensor:
    terms, output = _labels(node.get("equation"), tensors)
    if len(set(output)) < len(output) or not set(output) <= set("".join(terms)):
        raise ValueError("the output must name distinct axes of the inputs")
    y, labels = tensors[0], terms[0]
    for place in range(1, len(terms)):
        needed = output + "".join(terms[place + 1 :])
        y, labels = _contract(y, labels, tensors[place], terms[place], needed)
    return _arrange(y, labels, output)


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
    causal = bool(node.get("is_causal"))
    windowed = max(node.get("left_window_size", -1), node.get("right_window_size", -1)) >= 0
    precise = node.dtype("softmax_precision", "float32") == "float64" != q.dtype
    unusual = node.wants(3) or node.get("softcap") or lengths or (causal and past_k)
    if unusual or windowed or precise or v.dtype != q.dtype:
        return node.expand()
    node.get("qk_matmul_output_mode")  # It describes the fourth output.

    def by_head(x: Tensor, heads: int | None) -> Tensor:
        if x.rank == 4:
            return x
        if not heads:
            raise ValueError("inputs of rank 3 need q_num_heads and kv_num_heads")
        batch, length, width = x.dims()
        return t.transpose(t.reshape(x, [batch, length, heads, width // heads]), [0, 2, 1, 3])

    packed, q = q.rank == 3, by_head(q, node.get("q_num_heads"))
    k, v = (by_head(x, node.get("kv_num_heads")) for x in (k, v))
    if past_k and past_v:
        k, v = t.concat([past_k, k], 2), t.concat([past_v, v], 2)
    keys, values = (repeat(x, q.dim(1) // k.dim(1), 1, whole=False) for x in (k, v))
    if mask:
        mask = mask if mask.dtype == "bool" else t.cast(mask, q.dtype)
        if node.version >= 24:
            pads = [0] * (2 * mask.rank - 1)
            hidden = False if mask.dtype == "bool" else -np.inf
            mask = t.pad(mask, [*pads, k.dim(2) - mask.dim(-1)], hidden)
    depth, scale = q.dim(3), node.get("scale")
    if scale is None and isinstance(depth, int):
        scale = 1 / math.sqrt(depth)
    elif scale is None:
        scale = scalars.code().compute("PowF", scalars.operand(scalars.real(depth)), -0.5)
    shape = q.shape and v.shape and q.shape[:3] + v.shape[3:]
    y = emit("TensorAttention", q.dtype, shape, q, keys, values, mask or 0.0, scale, causal)
    if packed:
        y = t.reshape(t.transpose(y, [0, 2, 1, 3]), [y.dim(0), y.dim(2), y.dim(1) * y.dim(3)])
    return [y, k, v]

"""Normalisations."""

from __future__ import annotations

from collections.abc import Sequence

from tensord.onnx.operators.convolution import add_bias, lp_norm
from tensord.onnx.registry import Node, operator
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.values import Tensor, emit


def _moments(x: Tensor, axes: Sequence[int], keep: bool) -> tuple[Tensor, Tensor]:
    mean = t.reduce("mean", x, axes, True)
    variance = t.reduce("mean", t.unary("square", t.subtract(x, mean)), axes, keep)
    return mean if keep else t.squeeze(mean, axes), variance


@operator("BatchNormalization")
def batch_norm(node: Node, x: Tensor, *vectors: Tensor) -> list[Tensor]:
    epsilon, momentum = node.get("epsilon"), node.get("momentum")
    y = x if all(vector.dtype == x.dtype for vector in vectors) else t.widened(x)
    scale, bias, *statistics = (t.cast(vector, y.dtype) for vector in vectors)
    running = []
    if node.get("training_mode"):
        statistics = list(_moments(y, [0, *range(2, x.rank)], False))
        for old, new in zip(vectors[2:], statistics, strict=True):
            kept = t.multiply(old, momentum)
            running.append(t.add(kept, t.multiply(t.cast(new, old.dtype), 1 - momentum)))
    if not node.get("spatial", 1):  # Each element of a sample has its own statistics.
        mean, variance = statistics
        factor = t.multiply(scale, t.unary("rsqrt", t.add(variance, epsilon)))
        y = t.add(t.multiply(t.subtract(y, mean), factor), bias)
    else:
        y = t.unsqueeze(y, [1]) if x.shape and x.rank == 1 else y
        y = emit("TensorBatchNorm", y.dtype, y.shape, y, scale, bias, *statistics, epsilon)
        y = t.squeeze(y, [1]) if x.shape and x.rank == 1 else y
    return [t.cast(y, x.dtype), *running]


def _stashed(node: Node, x: Tensor) -> Tensor:
    """The instructions work in at least float32, so only a wider type needs a cast."""
    return t.cast(x, "float64") if node.dtype("stash_type", "float32") == "float64" else x


@operator("LayerNormalization")
def layer_norm(node: Node, x: Tensor, scale: Tensor, bias: Tensor | None = None) -> list[Tensor]:
    axis, epsilon, y = node.get("axis"), node.get("epsilon"), _stashed(node, x)
    terms = t.cast(scale, y.dtype), t.cast(bias, y.dtype) if bias else 0.0
    y = t.cast(emit("TensorLayerNorm", y.dtype, y.shape, y, *terms, axis, epsilon), x.dtype)
    if not node.wants(1) and not node.wants(2):
        return [y]
    axes = range(axis, 0 if axis < 0 else x.rank)
    mean, variance = _moments(t.cast(x, node.dtype("stash_type")), axes, True)
    return [y, mean, t.unary("rsqrt", t.add(variance, epsilon))]


@operator("RMSNormalization")
def rms_norm(node: Node, x: Tensor, scale: Tensor) -> Tensor:
    y = _stashed(node, x if x.dtype == scale.dtype else t.widened(x))
    operands = t.cast(scale, y.dtype), node.get("axis"), node.get("epsilon")
    return t.cast(emit("TensorRmsNorm", y.dtype, y.shape, y, *operands), scale.dtype)


def _standardized(x: Tensor, axis: int, epsilon: float) -> Tensor:
    return emit("TensorLayerNorm", x.dtype, x.shape, x, 1.0, 0.0, axis, epsilon)


def _per_channel(x: Tensor, scale: Tensor, bias: Tensor) -> Tensor:
    return add_bias(t.multiply(x, t.along(scale, 1, x.rank)), bias)


@operator("InstanceNormalization")
def instance_norm(node: Node, x: Tensor, scale: Tensor, bias: Tensor) -> Tensor:
    return _per_channel(_standardized(x, 2, node.get("epsilon")), scale, bias)


@operator("GroupNormalization")
def group_norm(node: Node, x: Tensor, scale: Tensor, bias: Tensor) -> Tensor:
    groups, dims = node.get("num_groups"), x.dims()
    scalars.require(scalars.equal(dims[1] % groups, 0), "the groups do not divide the channels")
    y = t.reshape(_stashed(node, x), [dims[0], groups, scalars.product(dims[1:]) // groups])
    y = t.cast(_standardized(y, 2, node.get("epsilon")), x.dtype)
    if node.version < 21:  # The scale and bias are per group.
        return t.reshape(_per_channel(y, scale, bias), dims)
    return _per_channel(t.reshape(y, dims), scale, bias)


@operator("LpNormalization")
def lp_normalization(node: Node, x: Tensor) -> Tensor:
    axis = node.get("axis")
    norm = lp_norm(x, node.choice("p", 1, 2), lambda y: t.reduce("sum", y, [axis], True))
    return t.where(t.equal(norm, 0), 0, t.divide(x, norm))


@operator("LRN")
def local_response_norm(node: Node, x: Tensor) -> Tensor:
    y, size, pads = t.widened(x), node.get("size"), [0] * (2 * x.rank)
    pads[1], pads[x.rank + 1] = (size - 1) // 2, size // 2
    total = t.reduce("sum", t.windows(t.pad(t.unary("square", y), pads), size, 1, 1), [-1])
    base = t.add(t.multiply(total, node.get("alpha") / size), node.get("bias"))
    return t.cast(t.multiply(y, t.binary("pow", base, -node.get("beta"))), x.dtype)

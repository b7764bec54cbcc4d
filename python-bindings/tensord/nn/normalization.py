"""Normalisations. The result has the input's type, whatever that of the weight and the bias."""

from __future__ import annotations

from tensord.errors import InvalidArgument, ShapeError
from tensord.namespace import elementwise as e
from tensord.namespace import operands
from tensord.namespace.datatypes import finfo
from tensord.namespace.dispatch import ArrayLike, operation
from tensord.namespace.operands import IntLike, IntsLike, rank, spell
from tensord.nn._operands import affine, floats, per_axis, per_channel, real, require_equal
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.values import Tensor, emit

__all__ = ["batch_norm", "group_norm", "instance_norm", "layer_norm", "normalize", "rms_norm"]


def _first_axis(name: str, x: Tensor, normalized_shape: IntsLike) -> int:
    sizes = [operands.integer(size) for size in operands.several(normalized_shape)]
    message = f"{name}: {spell(x.shape)} does not end in {spell(sizes)}"
    if not 1 <= len(sizes) <= rank(x):
        raise ShapeError(message)
    for axis, size in enumerate(sizes, -len(sizes)):
        require_equal(x.dim(axis), size, message)
    return x.rank - len(sizes)


def _term(name: str, value: ArrayLike, x: Tensor, usual: float) -> Tensor | float:
    if value is None:
        return usual
    term = floats(name, value)
    operands.check_stretches(term.shape, x.shape)
    return term


@operation
def layer_norm(
    input: ArrayLike,
    normalized_shape: IntsLike,
    weight: ArrayLike = None,
    bias: ArrayLike = None,
    eps: float = 1e-5,
) -> ArrayLike:
    """(x - mean) / sqrt(variance + eps) * weight + bias, over last axes of the given shape."""
    x = floats("layer_norm", input)
    axis = _first_axis("layer_norm", x, normalized_shape)
    terms = _term("layer_norm", weight, x, 1.0), _term("layer_norm", bias, x, 0.0)
    return emit("TensorLayerNorm", x.dtype, x.shape, x, *terms, axis, real(eps))


@operation
def rms_norm(
    input: ArrayLike, normalized_shape: IntsLike, weight: ArrayLike = None, eps: float | None = None
) -> ArrayLike:
    """x / sqrt(mean(x * x) + eps) * weight. The default eps is that of the type computed in."""
    x = floats("rms_norm", input)
    axis = _first_axis("rms_norm", x, normalized_shape)
    usual = finfo("float64" if x.dtype == "float64" else "float32").eps
    settings = _term("rms_norm", weight, x, 1.0), axis, real(usual if eps is None else eps)
    return emit("TensorRmsNorm", x.dtype, x.shape, x, *settings)


def _with_channels(name: str, value: ArrayLike) -> Tensor:
    x = floats(name, value)
    if rank(x) < 2:
        raise ShapeError(f"{name}: the shape {spell(x.shape)} is not (batch, channels, ...)")
    return x


@operation
def batch_norm(
    input: ArrayLike,
    running_mean: ArrayLike,
    running_var: ArrayLike,
    weight: ArrayLike = None,
    bias: ArrayLike = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> ArrayLike:
    """Normalises each channel by the running statistics.

    In training it takes the batch's own, and moves the running ones toward them in place.
    """
    given = _with_channels("batch_norm", input)
    x, running = t.widened(given), (running_mean, running_var)
    if operands.fixed(training, "training"):
        axes, count = [0, *range(2, x.rank)], scalars.product([x.dim(0), *x.dims()[2:]])
        message = "batch_norm: training needs more than one value for each channel"
        operands.require(scalars.less(1, count), message, ShapeError)
        mean = t.reduce("mean", x, axes)
        variance = t.reduce("mean", e.square(t.subtract(x, t.along(mean, 1, x.rank))), axes)
        for old, new in zip(
            running, (mean, e.multiply(variance, count / (count - 1))), strict=True
        ):
            if old is None:
                continue
            if not isinstance(old, Tensor):
                raise InvalidArgument("batch_norm: only a td.Array can be updated in place")
            before = per_channel("batch_norm", old, x)
            moved = e.add(before, e.multiply(e.subtract(new, before), real(momentum)))
            scalars.code().emit("TensorAssign", old.operand(), moved.operand())
    elif running_mean is None or running_var is None:
        raise InvalidArgument("batch_norm needs the running statistics, except in training")
    else:
        mean, variance = (per_channel("batch_norm", value, x) for value in running)
    terms = [
        t.full(x.dtype, [x.dim(1)], usual) if value is None else per_channel("batch_norm", value, x)
        for value, usual in ((weight, 1), (bias, 0))
    ]
    y = emit("TensorBatchNorm", x.dtype, x.shape, x, *terms, mean, variance, real(eps))
    return t.cast(y, given.dtype)


@operation
def group_norm(
    input: ArrayLike,
    num_groups: IntLike,
    weight: ArrayLike = None,
    bias: ArrayLike = None,
    eps: float = 1e-5,
) -> ArrayLike:
    """Normalises each sample's groups of channels. The weight and the bias are per channel."""
    given = _with_channels("group_norm", input)
    (groups,), sizes = per_axis("group_norm", "num_groups", num_groups, 1, 1), given.dims()
    require_equal(sizes[1] % groups, 0, "group_norm: the groups do not divide the channels")
    x = t.reshape(t.widened(given), [sizes[0], groups, scalars.product(sizes[1:]) // groups])
    y = emit("TensorLayerNorm", x.dtype, x.shape, x, 1.0, 0.0, 2, real(eps))
    return t.cast(affine("group_norm", t.reshape(y, sizes), weight, bias), given.dtype)


@operation
def instance_norm(
    input: ArrayLike, *, weight: ArrayLike = None, bias: ArrayLike = None, eps: float = 1e-5
) -> ArrayLike:
    """group_norm with a group for each channel."""
    x = _with_channels("instance_norm", input)
    return group_norm(x, x.dim(1), weight, bias, eps)


@operation
def normalize(input: ArrayLike, p: float = 2.0, dim: IntLike = 1, eps: float = 1e-12) -> ArrayLike:
    """Divides by the p-norm along an axis, or by eps if that is larger."""
    given = floats("normalize", input)
    x, axes = t.widened(given), [operands.any_axis(dim, given.shape)]
    if p == float("inf"):
        norm = t.reduce("max", e.abs(x), axes, True)
    else:
        total = t.reduce("sum", e.pow(e.abs(x), real(p)), axes, True)
        norm = e.sqrt(total) if p == 2 else e.pow(total, 1 / real(p))
    return t.cast(e.divide(x, e.maximum(norm, real(eps))), given.dtype)

"""Losses."""

from __future__ import annotations

from tensord.errors import InvalidArgument, ShapeError
from tensord.namespace import elementwise as e
from tensord.namespace import indexing, operands
from tensord.namespace.dispatch import ArrayLike, operation
from tensord.namespace.operands import IntLike, rank, spell, tensor
from tensord.namespace.promotion import kind
from tensord.nn._operands import floats, per_channel, real, require_equal
from tensord.nn.activations import log_softmax, logsigmoid
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.values import Tensor, is_float

__all__ = [
    "binary_cross_entropy_with_logits", "cross_entropy", "huber_loss", "l1_loss", "mse_loss",
    "nll_loss",
]  # fmt: skip


def _reduced(losses: Tensor, reduction: str) -> Tensor:
    if reduction not in ("mean", "sum", "none"):
        raise InvalidArgument(f"reduction is 'mean', 'sum' or 'none', not {reduction!r}")
    return losses if reduction == "none" else t.reduce(reduction, losses)


def _require_shape(name: str, target: Tensor, x: Tensor, axes: list[int]) -> None:
    message = f"{name}: the target {spell(target.shape)} does not fit the input {spell(x.shape)}"
    require_equal(rank(target), len(axes), message)
    for own, axis in enumerate(axes):
        require_equal(target.dim(own), x.dim(axis), message)


def _pair(name: str, input: ArrayLike, target: ArrayLike) -> tuple[Tensor, Tensor]:
    """Of one shape, since a column against a vector would silently compare every pair."""
    x = floats(name, input)
    y = tensor(target, x.dtype)
    if rank(y) > 0:
        _require_shape(name, y, x, list(range(rank(x))))
    return x, y


@operation
def mse_loss(input: ArrayLike, target: ArrayLike, *, reduction: str = "mean") -> ArrayLike:
    """The squared difference."""
    return _reduced(e.square(e.subtract(*_pair("mse_loss", input, target))), reduction)


@operation
def l1_loss(input: ArrayLike, target: ArrayLike, *, reduction: str = "mean") -> ArrayLike:
    """The absolute difference."""
    return _reduced(e.abs(e.subtract(*_pair("l1_loss", input, target))), reduction)


@operation
def huber_loss(
    input: ArrayLike, target: ArrayLike, reduction: str = "mean", delta: float = 1.0
) -> ArrayLike:
    """Half the squared difference up to `delta`, and a straight line beyond."""
    knee = real(delta)
    operands.require(scalars.less(0, knee), "huber_loss: delta must be positive", ShapeError)
    distance = e.abs(e.subtract(*_pair("huber_loss", input, target)))
    near = e.minimum(distance, knee)
    return _reduced(e.multiply(near, e.subtract(distance, e.multiply(near, 0.5))), reduction)


@operation
def binary_cross_entropy_with_logits(
    input: ArrayLike,
    target: ArrayLike,
    weight: ArrayLike = None,
    *,
    reduction: str = "mean",
    pos_weight: ArrayLike = None,
) -> ArrayLike:
    """The cross-entropy of sigmoid(input) against probabilities, without overflow."""
    x, y = _pair("binary_cross_entropy_with_logits", input, target)
    positive = y if pos_weight is None else e.multiply(y, tensor(pos_weight, x.dtype))
    likelihood = e.add(
        e.multiply(positive, logsigmoid(x)),
        e.multiply(e.subtract(1, y), logsigmoid(e.negative(x))),
    )
    if weight is not None:
        likelihood = e.multiply(likelihood, tensor(weight, x.dtype))
    return _reduced(e.negative(likelihood), reduction)


def _with_batch(name: str, input: ArrayLike, target: ArrayLike) -> tuple[Tensor, Tensor, bool]:
    x, y = floats(name, input), tensor(target)
    if rank(x) == 0:
        raise ShapeError(f"{name}: the input needs an axis of classes")
    return (t.unsqueeze(x, [0]), t.unsqueeze(y, [0]), True) if x.rank == 1 else (x, y, False)


def _weighted(name: str, logs: Tensor, weight: ArrayLike) -> Tensor:
    if weight is None:
        return logs
    return t.multiply(logs, t.along(per_channel(name, weight, logs), 1, logs.rank))


def _of_classes(
    name: str,
    logs: Tensor,
    target: Tensor,
    weight: ArrayLike,
    ignore_index: IntLike,
    smoothing: ArrayLike = None,
) -> tuple[Tensor, Tensor]:
    """Each item's loss, and its weight in a mean."""
    if kind(target.dtype) not in "iu":
        raise InvalidArgument(f"{name}: classes are integers, not {target.dtype}")
    _require_shape(name, target, logs, [0, *range(2, logs.rank)])
    classes = t.cast(target, "int64")
    ignored = e.equal(classes, operands.integer(ignore_index))
    # Any other negative class is made to be out of range, so that it does not count from the end.
    classes = e.where(e.less(classes, 0), e.subtract(classes, logs.dim(1)), classes)
    classes = e.where(ignored, 0, classes)
    terms = _weighted(name, logs, weight)
    chosen = t.squeeze(indexing.take_along_axis(terms, t.unsqueeze(classes, [1]), axis=1), [1])
    if smoothing is not None:
        spread = e.multiply(t.reduce("mean", terms, [1]), smoothing)
        chosen = e.add(e.multiply(chosen, 1 - smoothing), spread)
    share = t.cast(e.logical_not(ignored), logs.dtype)
    if weight is not None:
        share = e.multiply(share, t.take(tensor(weight, logs.dtype), classes, 0))
    return e.where(ignored, 0, e.negative(chosen)), share


def _finish(losses: Tensor, shares: Tensor | None, reduction: str, single: bool) -> ArrayLike:
    if reduction == "mean" and shares is not None:
        wide = "float64" if losses.dtype == "float64" else "float32"
        sums = (t.reduce("sum", t.cast(each, wide)) for each in (losses, shares))
        return t.cast(e.divide(*sums), losses.dtype)
    return _reduced(t.squeeze(losses, [0]) if single else losses, reduction)


@operation
def nll_loss(
    input: ArrayLike,
    target: ArrayLike,
    weight: ArrayLike = None,
    *,
    ignore_index: IntLike = -100,
    reduction: str = "mean",
) -> ArrayLike:
    """Minus the log-probability of each item's class. Classes are axis 1, or the only axis."""
    logs, classes, single = _with_batch("nll_loss", input, target)
    return _finish(*_of_classes("nll_loss", logs, classes, weight, ignore_index), reduction, single)


@operation
def cross_entropy(
    input: ArrayLike,
    target: ArrayLike,
    weight: ArrayLike = None,
    *,
    ignore_index: IntLike = -100,
    reduction: str = "mean",
    label_smoothing: float = 0.0,
) -> ArrayLike:
    """nll_loss of log_softmax. The target has each item's class, or probabilities of all."""
    name, amount = "cross_entropy", real(label_smoothing)
    outside = scalars.less(amount, 0) + scalars.less(1, amount)
    operands.require(scalars.equal(outside, 0), "label_smoothing must be from 0 to 1", ShapeError)
    smoothing = None if isinstance(amount, float) and amount == 0 else amount
    x, y, single = _with_batch(name, input, target)
    logs = log_softmax(x, 1)
    if not is_float(y.dtype):
        losses, shares = _of_classes(name, logs, y, weight, ignore_index, smoothing)
        return _finish(losses, shares, reduction, single)
    _require_shape(name, y, x, list(range(x.rank)))
    y = t.cast(y, x.dtype)
    if smoothing is not None:
        y = e.add(e.multiply(y, 1 - smoothing), e.divide(tensor(smoothing, x.dtype), x.dim(1)))
    terms = e.multiply(_weighted(name, logs, weight), y)
    return _finish(e.negative(t.reduce("sum", terms, [1])), None, reduction, single)

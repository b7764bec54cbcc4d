"""Dense layers, tables and dropout."""

from __future__ import annotations

from tensord.errors import InvalidArgument, ShapeError
from tensord.namespace import elementwise as e
from tensord.namespace import indexing, operands, products
from tensord.namespace.dispatch import ArrayLike, operation
from tensord.namespace.operands import IntLike, rank, spell, tensor
from tensord.namespace.promotion import kind
from tensord.nn._operands import floats, real
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.tape import may_fault
from tensord.symbolic.values import Tensor, emit

__all__ = ["dropout", "embedding", "linear", "one_hot"]


@operation
def linear(input: ArrayLike, weight: ArrayLike, bias: ArrayLike = None) -> ArrayLike:
    """input @ weight.T + bias, for a weight of shape (out, in)."""
    w = tensor(weight)
    if rank(w) not in (1, 2):
        raise ShapeError(f"linear: the weight is (out, in), not {spell(w.shape)}")
    y = products.matmul(input, t.move_axis(w, 0, -1))
    return y if bias is None else e.add(y, bias)


def _indices(name: str, value: ArrayLike) -> Tensor:
    x = tensor(value)
    if kind(x.dtype) not in "iu":
        raise InvalidArgument(f"{name} takes integers, not {x.dtype}")
    return x


@operation
def embedding(input: ArrayLike, weight: ArrayLike) -> ArrayLike:
    """The rows of a table that integers name."""
    table = tensor(weight)
    if rank(table) != 2:
        raise ShapeError(f"embedding: the weight is (count, size), not {spell(table.shape)}")
    return indexing.take(table, _indices("embedding", input), axis=0)


@operation
def one_hot(input: ArrayLike, num_classes: IntLike = -1) -> ArrayLike:
    """A new last axis of int64, with a 1 at each integer. -1 classes are as many as are needed."""
    x, count = t.cast(_indices("one_hot", input), "int64"), operands.integer(num_classes)
    if isinstance(count, int) and count == -1:
        count = operands.integer(t.reduce("max", x)) + 1
    operands.require(scalars.less(0, count), "one_hot: there must be a class", ShapeError)
    classes = operands.iota(count)
    # Looking the classes up makes one that is out of range a fault, without waiting for it.
    may_fault()
    checked = t.take(classes, e.where(e.less(x, 0), e.subtract(x, count), x), 0)
    return t.cast(e.equal(t.unsqueeze(checked, [-1]), classes), "int64")


@operation
def dropout(input: ArrayLike, p: float = 0.5, training: bool = True, *, seed: IntLike) -> ArrayLike:
    """Zeroes each element with probability p, and divides the others by 1 - p.

    The seed and the shape alone decide which, on every device.
    """
    x, rate = floats("dropout", input), real(p)
    outside = scalars.less(rate, 0) + scalars.less(1, rate) + 1 - scalars.equal(rate, rate)
    operands.require(scalars.equal(outside, 0), "dropout: p must be from 0 to 1", ShapeError)
    active = operands.integer(training)
    if isinstance(active, int) and not active:
        return operands.fresh(x)
    rate = scalars.choose(active, rate, 0.0)
    sizes = scalars.list_operand(x.sizes())
    draws = emit("TensorRandom", "float32", x.shape, "float32", sizes, operands.integer(seed), 0)
    share = scalars.choose(scalars.less(rate, 1), 1 - rate, 1.0)
    return e.where(e.less(draws, rate), 0, e.divide(x, share))

"""Reads and checks the arguments that several families share."""

from __future__ import annotations

from tensord.errors import InvalidArgument, ShapeError
from tensord.namespace import operands
from tensord.namespace.dispatch import ArrayLike
from tensord.namespace.operands import IntsLike, rank, spell, tensor
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int, Number
from tensord.symbolic.values import Tensor, is_float


def floats(name: str, value: ArrayLike) -> Tensor:
    x = tensor(value)
    if not is_float(x.dtype):
        raise InvalidArgument(f"{name} is not defined for {x.dtype}; convert it with astype")
    return x


def real(value: object) -> Number:
    return scalars.real(operands.number(value))


def require_equal(a: Int, b: Int, message: str) -> None:
    operands.require(scalars.equal(a, b), message, ShapeError)


def per_channel(name: str, value: ArrayLike, x: Tensor) -> Tensor:
    """A vector with an element for each index of x's axis 1, in x's type."""
    vector = tensor(value, x.dtype)
    message = f"{name}: the shape {spell(vector.shape)} is not the channels of {spell(x.shape)}"
    require_equal(rank(vector), 1, message)
    require_equal(vector.dim(0), x.dim(1), message)
    return vector


def affine(name: str, x: Tensor, weight: ArrayLike, bias: ArrayLike) -> Tensor:
    """Scales and shifts each channel. None does nothing."""
    for value, apply in ((weight, t.multiply), (bias, t.add)):
        if value is not None:
            x = apply(x, t.along(per_channel(name, value, x), 1, x.rank))
    return x


def batched(name: str, x: Tensor, count: int) -> Tensor:
    """An image of `count` spatial axes, with a batch axis even if it came without."""
    if rank(x) not in (count + 1, count + 2):
        raise ShapeError(f"{name} takes {count + 1} or {count + 2} axes, not {spell(x.shape)}")
    return x if x.rank == count + 2 else t.unsqueeze(x, [0])


def batched_as(y: Tensor, x: Tensor) -> Tensor:
    return y if y.rank == x.rank else t.squeeze(y, [0])


def per_axis(name: str, what: str, value: IntsLike, count: int, least: int) -> list[Int]:
    """A setting for each spatial axis, from one for all of them or one each."""
    values = [operands.integer(one) for one in operands.several(value)]
    if len(values) not in (1, count):
        raise ShapeError(f"{name}: {what} takes {count} numbers or one, not {len(values)}")
    for one in values:
        fits = scalars.less(least - 1, one) * scalars.less(one, 2**30)
        operands.require(fits, f"{name}: {what} must be from {least} to 2**30", ShapeError)
    return values * (count // len(values))

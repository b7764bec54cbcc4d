"""Fourier transforms and mel filters."""

from __future__ import annotations

import math

from tensord.onnx.registry import Node, operator
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int, Scalar, code
from tensord.symbolic.values import Tensor

# A complex tensor as its real part and, unless that is zero, its imaginary part.
Parts = list[Tensor]


def _middle_factor(n: Int) -> Int:
    """The greatest divisor of n that is not above its square root."""
    if isinstance(n, int):
        return max((d for d in range(1, math.isqrt(n) + 1) if n % d == 0), default=1)
    best = code().variable(1)
    with code().count(n.register) as (counter, done):
        divisor = Scalar(counter) + 1
        code().emit("JmpIf", scalars.truth(scalars.less(n, divisor * divisor)), done)
        with code().if_(scalars.truth(scalars.equal(n % divisor, 0))):
            code().assign(best, divisor.register)
    return Scalar(best)


def _roots(rows: Int, columns: Int, n: Int, sign: int) -> Parts:
    """exp(sign 2 pi i row column / n)."""
    turns = t.binary("remainder", t.multiply(t.unsqueeze(t.iota(rows), [1]), t.iota(columns)), n)
    angles = t.multiply(t.cast(turns, "float64"), sign * 2 * math.pi / scalars.maximum(n, 1))
    return [t.unary("cos", angles), t.unary("sin", angles)]


def _product(x: Parts, w: Parts, by_matrix: bool) -> Parts:
    w = [t.cast(part, x[0].dtype) for part in w]
    times = t.matmul if by_matrix else t.multiply
    real, imaginary = times(x[0], w[0]), times(x[0], w[1])
    if len(x) == 1:
        return [real, imaginary]
    return [t.subtract(real, times(x[1], w[1])), t.add(imaginary, times(x[1], w[0]))]


def _transform(x: Parts, sign: int) -> Parts:
    """Along the last axis, of size p q: transforms of size p and then of size q, as products."""
    *outer, n = x[0].dims()
    scalars.require(scalars.less(0, n), "a transform needs a positive length")
    count, p = scalars.product(outer), _middle_factor(n)
    q = n // p

    def swapped(parts: Parts, rows: Int, columns: Int, sizes: list[Int]) -> Parts:
        cubes = (t.reshape(part, [count, rows, columns]) for part in parts)
        return [t.reshape(t.transpose(cube, [0, 2, 1]), sizes) for cube in cubes]

    x = _product(swapped(x, p, q, [count * q, p]), _roots(p, p, p, sign), True)
    x = _product([t.reshape(part, [count, q, p]) for part in x], _roots(q, p, n, sign), False)
    x = _product(swapped(x, q, p, [count * p, q]), _roots(q, q, q, sign), True)
    return swapped(x, p, q, [*outer, n])


def _parts(x: Tensor, inverse: bool = False) -> Parts:
    """A spectrum takes float64: its small terms are what is left when large ones cancel."""
    x, count = t.widened(x) if inverse else t.cast(x, "float64"), x.dim(-1)
    scalars.require(scalars.equal((count - 1) // 2, 0), "the last axis must have size 1 or 2")
    if not isinstance(count, int):
        x, count = _resized(x, 2), 2
    return [t.select(x, part, -1) for part in range(count)]


def _resized(x: Tensor, length: Int) -> Tensor:
    return t.pad(x, [0] * (2 * x.rank - 1) + [length - x.dim(-1)])


def _to_last(x: Tensor, axis: int) -> Tensor:
    if x.axis(axis) == x.rank - 1:
        raise ValueError("the last axis holds the real and imaginary parts")
    return t.move_axis(x, axis, -2)


def _dft(node: Node, x: Tensor, length: Tensor | None, axis: int) -> Tensor:
    inverse, one_sided = node.get("inverse"), node.get("onesided")
    parts = _parts(_to_last(x, axis), inverse)
    n = parts[0].dim(-1)
    n = length.index() if length else 2 * (n - 1) if inverse and one_sided else n
    if inverse and one_sided:  # Each coefficient with a mirror image counts twice.
        places = t.iota(n // 2 + 1)
        twice = t.both(t.greater(places, 0), t.less(t.multiply(places, 2), n))
        weights = t.add(t.cast(twice, parts[0].dtype), 1)
        parts = [t.multiply(_resized(part, n // 2 + 1), weights) for part in parts]
    parts = _transform([_resized(part, n) for part in parts], 1 if inverse else -1)
    if inverse:
        parts = [t.divide(part, n) for part in parts[: 1 if one_sided else 2]]
    elif one_sided:
        parts = [t.narrow(part, -1, 0, n // 2 + 1) for part in parts]
    return t.move_axis(t.stack([t.cast(part, x.dtype) for part in parts], -1), -2, axis)


@operator("DFT")
def dft(node: Node, x: Tensor, length: Tensor | None = None, given: Tensor | None = None) -> Tensor:
    axis = given.index() if given else node.get("axis", -2)
    if isinstance(axis, int):
        return _dft(node, x, length, axis)
    place = scalars.choose(scalars.less(axis, 0), axis + x.rank, axis)
    scalars.require(scalars.equal(place // (x.rank - 1), 0), "the axis is out of range")

    def from_axis(first: int) -> Tensor:
        chosen = 1 if first == x.rank - 2 else scalars.equal(place, first)
        return t.branch(chosen, lambda: _dft(node, x, length, first), lambda: from_axis(first + 1))

    return from_axis(0)


@operator("STFT")
def stft(
    node: Node, x: Tensor, step: Tensor, window: Tensor | None = None, length: Tensor | None = None
) -> Tensor:
    # PyTorch exports real signals without the last axis.
    x = t.unsqueeze(x, [2]) if x.shape and x.rank == 2 else x.with_rank(3)
    n = length.index() if length else window.size() if window else x.dim(1)
    frames = [t.windows(part, n, step.index(), 1) for part in _parts(x)]
    if window:
        frames = [t.multiply(part, t.cast(window, "float64")) for part in frames]
    y = t.stack([t.cast(part, x.dtype) for part in _transform(frames, -1)], -1)
    return t.narrow(y, 2, 0, n // 2 + 1) if node.get("onesided") else y


@operator("MelWeightMatrix")
def mel_weights(node: Node, bands: Tensor, length: Tensor, rate: Tensor, *edges: Tensor) -> Tensor:
    count, n = bands.index(), length.index()
    low, high = (
        t.unary("log1p", t.divide(t.cast(t.reshape(edge, []), "float64"), 700)) for edge in edges
    )
    mels = t.multiply(t.cast(t.iota(count + 2), "float64"), t.subtract(high, low))
    hertz = t.multiply(t.unary("expm1", t.add(t.divide(mels, count + 2), low)), 700)
    bins = t.unary("floor", t.divide(t.multiply(hertz, n + 1), rate.index()))
    left, centre, right = (t.narrow(bins, 0, first, first + count) for first in range(3))
    places = t.unsqueeze(t.cast(t.iota(n // 2 + 1), "float64"), [1])
    rising = t.divide(t.subtract(places, left), t.maximum(t.subtract(centre, left), 1))
    falling = t.divide(t.subtract(right, places), t.maximum(t.subtract(right, centre), 1))
    weights = t.where(t.equal(places, centre), 1, t.maximum(t.minimum(rising, falling), 0))
    return t.cast(weights, node.dtype("output_datatype"))

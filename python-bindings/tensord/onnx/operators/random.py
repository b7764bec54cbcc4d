"""Random numbers and Dropout.

A module is a pure function, so each call draws the same numbers. Bernoulli and RandomUniformLike
are left out: ONNX's tests of them expect draws that neither the model nor the standard determines.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence

import numpy as np

from tensord.onnx.operators.control import iterate, stacked
from tensord.onnx.registry import Node, operator
from tensord.onnx.values import Value
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int, Ints, Scalar, code
from tensord.symbolic.values import Tensor, constant, emit, shape_of


def _uniform(node: Node, dtype: str, sizes: Ints) -> Tensor:
    """Values in [0, 1), in at least float32. No two draws of a call share a position."""
    dtype, seed = dtype if dtype == "float64" else "float32", node.get("seed")
    key = 0 if seed is None else zlib.crc32(repr(seed).encode())
    shape = shape_of(sizes) if isinstance(sizes, Sequence) else None
    drawn = node.scope.drawn
    y = emit("TensorRandom", dtype, shape, dtype, scalars.list_operand(sizes), key, drawn)
    code().assign(drawn, scalars.operand(Scalar(drawn) + y.size()))
    return y


@operator("RandomUniform")
def random_uniform(node: Node) -> Tensor:
    dtype, low, high = node.dtype("dtype"), node.get("low"), node.get("high")
    y = t.multiply(_uniform(node, dtype, node.get("shape")), high - low)
    return t.cast(t.add(y, low), dtype)


@operator("RandomNormal", "RandomNormalLike")
def random_normal(node: Node, like: Tensor | None = None) -> Tensor:
    dtype = node.dtype("dtype", like.dtype if like else None)
    first, second = (
        _uniform(node, dtype, like.sizes() if like else node.get("shape")) for _ in range(2)
    )
    radius = t.unary("sqrt", t.multiply(t.unary("log", t.subtract(1, first)), -2))
    y = t.multiply(radius, t.unary("cos", t.multiply(second, 2 * math.pi)))
    return t.cast(t.add(t.multiply(y, node.get("scale")), node.get("mean")), dtype)


@operator("Multinomial")
def multinomial(node: Node, logits: Tensor) -> Tensor:
    x = t.widened(logits.with_rank(2))
    totals = t.scan("sum", t.unary("exp", t.subtract(x, t.reduce("max", x, [1], True))), 1)
    totals = t.unsqueeze(totals, [1])
    draws = _uniform(node, x.dtype, [x.dim(0), node.get("sample_size"), 1])
    draws = t.multiply(t.subtract(1, draws), t.narrow(totals, 2, -1))
    return t.reduce("sum", t.cast(t.less(totals, draws), node.dtype("dtype")), [2])


def _twister(seed: int, count: Int) -> Tensor:
    """What numpy.random.RandomState(seed).uniform gives, to 24 bits: the Mersenne Twister."""
    size, middle = 624, 397
    fresh = size - middle  # so many words depend on none of each other
    words = [seed % 2**32]
    for place in range(1, size):
        words.append((1812433253 * (words[-1] ^ words[-1] >> 30) + place) % 2**32)

    def xor(a: Tensor, b: Tensor) -> Tensor:
        return t.binary("bitwise_xor", a, b)

    def step(number: Scalar, state: list[Value], *_: object) -> Sequence[Value]:
        (old,) = state
        assert isinstance(old, Tensor)
        upper, lower = t.narrow(old, 0, 0, fresh), t.narrow(old, 0, 1, fresh + 1)
        joined = xor(t.both(upper, 2**31), t.both(lower, 2**31 - 1))
        mixed = xor(t.binary("right_shift", joined, 1), t.multiply(t.both(joined, 1), 0x9908B0DF))
        new = xor(t.narrow(old, 0, middle), mixed)
        return [t.concat([t.narrow(old, 0, fresh), new], 0), new]

    start = constant(np.array(words, np.uint32))
    _, (parts,) = iterate(scalars.divide_up(2 * count, fresh), [start], step, 1)
    y = t.narrow(t.reshape(stacked(parts, 0), [-1]), 0, 0, 2 * count, 2)
    y = xor(y, t.binary("right_shift", y, 11))
    y = xor(y, t.both(t.binary("left_shift", y, 7), 0x9D2C5680))
    y = xor(y, t.both(t.binary("left_shift", y, 15), 0xEFC60000))
    y = xor(y, t.binary("right_shift", y, 18))
    return t.multiply(t.cast(t.binary("right_shift", y, 8), "float32"), 2.0**-24)


@operator("Dropout")
def dropout(
    node: Node, x: Tensor, given: Tensor | None = None, training: Tensor | None = None
) -> list[Tensor]:
    node.get("ratio")  # The opsets that have it as an attribute never train.
    seed, active = node.get("seed"), training.index() if training else 0
    if isinstance(active, int) and not active:
        return [x, t.full("bool" if node.version >= 10 else x.dtype, x.sizes(), 1)]
    ratio = given.floats(1)[0] if given else 0.5
    active = active * scalars.less(0, ratio)

    def drawn() -> Tensor:
        if seed is None:
            draws = _uniform(node, "float32", x.sizes())
        else:  # the mask of ONNX's reference
            draws = t.reshape(_twister(seed, x.size()), x.sizes())
        return t.binary("greater_equal", draws, ratio)

    kept = t.branch(active, drawn, lambda: t.full("bool", x.sizes(), 1))
    return [t.branch(active, lambda: t.where(kept, t.divide(x, 1 - ratio), 0), lambda: x), kept]

"""DequantizePacked, for the GGUF formats whose blocks have 32 elements."""

from __future__ import annotations

import math

import numpy as np

from tensord.onnx.narrow import bit_cast
from tensord.onnx.registry import Node, operator
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.values import Tensor, constant

_BLOCK_BYTES = {"q4_0": 18, "q4_1": 20, "q5_0": 22, "q5_1": 24, "q8_0": 34, "q8_1": 36}
_BLOCK_BYTES |= {"iq4_nl": 18, "mxfp4": 17}
_LEVELS = {
    "iq4_nl": [-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113],
    "mxfp4": [sign * level for sign in (1, -1) for level in (0, 1, 2, 3, 4, 6, 8, 12)],
}


def _half(blocks: Tensor, offset: int) -> Tensor:
    low, high = (t.cast(t.narrow(blocks, 1, i, i + 1), "uint16") for i in (offset, offset + 1))
    return t.cast(bit_cast(t.add(low, t.multiply(high, 256)), "float16"), "float32")


def _levels(blocks: Tensor, form: str) -> Tensor:
    if form.startswith("q8"):
        return bit_cast(t.narrow(blocks, 1, -32), "int8")
    pairs = t.cast(t.narrow(blocks, 1, -16), "int32")
    levels = t.concat([t.both(pairs, 15), t.binary("right_shift", pairs, 4)], 1)
    if form in _LEVELS:
        return t.take(constant(_LEVELS[form], "float32"), levels, 0)
    if form.startswith("q5"):  # The fifth bits come first, eight to a byte.
        fifths = t.unsqueeze(t.cast(t.narrow(blocks, 1, -20, -16), "int32"), [2])
        fifths = t.both(t.binary("right_shift", fifths, constant(range(8), "int32")), 1)
        levels = t.add(levels, t.multiply(t.reshape(fifths, levels.dims()), 16))
    return t.subtract(levels, {"q4_0": 8, "q5_0": 16}.get(form, 0))


@operator("DequantizePacked")
def dequantize_packed(node: Node, x: Tensor) -> Tensor:
    form = node.choice("format", *(f"gguf:{name}" for name in _BLOCK_BYTES)).removeprefix("gguf:")
    shape, size = node.get("shape"), _BLOCK_BYTES[form]
    if min(shape) < 0 or shape[-1] % 32:
        raise ValueError("the last size must be a multiple of 32, and none negative")
    count = math.prod(shape) // 32
    scalars.require(scalars.equal(x.size(), count * size), f"expected {count * size} bytes")
    blocks = t.reshape(x, [count, size])
    if form == "mxfp4":
        powers = constant(2.0 ** (np.arange(256) - 128), "float32")
        scale = t.take(powers, t.cast(t.narrow(blocks, 1, 0, 1), "int32"), 0)
    else:
        scale = _half(blocks, 0)
    y = t.multiply(t.cast(_levels(blocks, form), "float32"), scale)
    y = t.add(y, _half(blocks, 2)) if form in ("q4_1", "q5_1") else y
    return t.cast(t.reshape(y, shape), node.dtype("output_dtype"))

"""Element types that the server lacks: floats of 8 bits or fewer, and integers of fewer.

Such a tensor is carried as uint8, one code an element, which is how ml_dtypes lays it out.
"""

from __future__ import annotations

from typing import Any

import ml_dtypes
import numpy as np

from tensord.bytecode import Register
from tensord.symbolic import tensors as t
from tensord.symbolic.values import Array, Shape, Tensor, constant, emit, is_float

_POWERS_OF_TWO = "float8_e8m0fnu"
BITS = {"int2": 2, "uint2": 2, "int4": 4, "uint4": 4, "float4_e2m1fn": 4}
BITS |= dict.fromkeys(("float6_e2m3fn", "float6_e3m2fn"), 6)
BITS |= dict.fromkeys(("float8_e4m3fn", "float8_e4m3fnuz", "float8_e5m2", "float8_e5m2fnuz"), 8)
BITS[_POWERS_OF_TWO] = 8


class Codes(Tensor):
    """A uint8 tensor that stands for one of the type `meaning`."""

    def __init__(self, meaning: str, shape: Shape, source: Register | Array) -> None:
        super().__init__("uint8", shape, source)
        self.meaning = meaning


def type_of(x: Tensor) -> str:
    """The element type as the model sees it."""
    return x.meaning if isinstance(x, Codes) else x.dtype


def tensor(dtype: str, shape: Shape, source: Register | Array) -> Tensor:
    return (Codes if dtype in BITS else Tensor)(dtype, shape, source)


def stored(array: Array) -> Tensor:
    name = array.dtype.name
    return Codes(name, array.shape, array.view(np.uint8)) if name in BITS else constant(array)


def integer_limits(dtype: str) -> tuple[int, int]:
    count = 2 ** BITS.get(dtype, 8 * np.dtype(dtype).itemsize)
    return (0, count - 1) if dtype.startswith("u") else (-count // 2, count // 2 - 1)


def bit_cast(x: Tensor, dtype: str) -> Tensor:
    return emit("TensorBitcast", dtype, x.shape, x, dtype)


def decoded(x: Tensor) -> Tensor:
    """Codes as float32 or int32, which hold them exactly. Any other tensor stays as it is."""
    if not isinstance(x, Codes):
        return x
    count = 2 ** BITS[x.meaning]
    codes = t.both(t.cast(x, "int32"), count - 1)
    if is_float(x.meaning):
        table = np.arange(count, dtype=np.uint8).view(x.meaning)
        return t.take(constant(table, "float32"), codes, 0)
    if x.meaning.startswith("u"):
        return codes
    return t.subtract(t.binary("bitwise_xor", codes, count // 2), count // 2)


def converted(x: Tensor, dtype: str, saturate: bool = True, rounding: str = "up") -> Tensor:
    """ONNX's Cast, between any two types. `rounding` concerns only the powers of two."""
    if type_of(x) == dtype:
        return x
    x = decoded(x)
    if dtype not in BITS:
        return t.cast(x, dtype)
    if is_float(dtype):
        x = x if x.dtype == "float64" else t.cast(x, "float32")
        if dtype == _POWERS_OF_TWO:
            codes = _power_codes(x, saturate, rounding)
        else:
            codes = _float_codes(x, dtype, saturate or BITS[dtype] < 8)
    else:
        codes = t.cast(x, "int32")
        if is_float(x.dtype):  # Out of range, ONNX's reference gives 0, where integers wrap.
            inside = t.equal(t.clip(codes, *integer_limits(dtype)), codes)
            codes = t.where(inside, codes, 0)
        codes = t.both(codes, 2 ** BITS[dtype] - 1)
    return Codes(dtype, x.shape, t.cast(codes, "uint8").source)


def _layout(x: Tensor) -> tuple[str, int, int]:
    """The integer type of x's size, and x's count of fraction bits and exponent bias."""
    return ("int64", 52, 1023) if x.dtype == "float64" else ("int32", 23, 127)


def _float_codes(x: Tensor, dtype: str, saturate: bool) -> Tensor:
    def code_of(value: Any) -> int:
        with np.errstate(all="ignore"):
            return int(np.array(value, np.float32).astype(dtype).view(np.uint8))

    info = ml_dtypes.finfo(dtype)  # type: ignore[no-untyped-call]
    whole, fraction, bias = _layout(x)
    size = t.minimum(t.unary("abs", x), float(info.max) * (1 if saturate else 2))
    least = info.minexp + bias
    exponent = t.maximum(t.binary("right_shift", bit_cast(size, whole), fraction), least)
    # Counted in units of the last place, rounding carries into the exponent by itself.
    scale = t.binary("left_shift", t.subtract(2 * bias + info.nmant, exponent), fraction)
    units = t.cast(t.unary("round", t.multiply(size, bit_cast(scale, x.dtype))), whole)
    codes = t.add(t.multiply(t.subtract(exponent, least), 2**info.nmant), units)
    codes = t.where(t.greater(codes, code_of(info.max)), code_of(np.inf), codes)
    negative = t.less(bit_cast(x, whole), 0)
    if code_of(-0.0) == 0:
        negative = t.both(negative, t.greater(codes, 0))
    codes = t.where(negative, t.binary("bitwise_or", codes, 2 ** (BITS[dtype] - 1)), codes)
    return t.where(t.unary("isnan", x), code_of(np.nan), codes)


def _power_codes(x: Tensor, saturate: bool, rounding: str) -> Tensor:
    whole, fraction, bias = _layout(x)
    bits, one = bit_cast(t.unary("abs", x), whole), 2**fraction
    carry = {"up": one - 1, "nearest": one // 2, "down": 0}[rounding]
    codes = t.subtract(t.binary("right_shift", t.add(bits, carry), fraction), bias - 127)
    if x.dtype == "float32":  # The least power is subnormal there: its leading bit is one lower.
        codes = t.where(t.less(bits, one - carry // 2), 0, codes)
    return t.where(t.unary("isfinite", x), t.clip(codes, 0, 254 if saturate else 255), 255)

"""Chains of half-precision arithmetic, which are computed in float32 and rounded once.

ONNX Runtime does the same on a CPU, so models have come to rely on it: a normalisation that is
spelled out in float16 would otherwise overflow when it squares.
"""

from __future__ import annotations

from collections.abc import Sequence

from tensord.onnx.values import Value
from tensord.symbolic import tensors as t
from tensord.symbolic.values import FOLD_LIMIT, Tensor, is_float

_ARITHMETIC = {"Add", "Sub", "Mul", "Div", "Neg", "Pow", "Sqrt", "Reciprocal", "Sum", "Where"}
_ARITHMETIC |= {"Exp", "Log", "Erf", "Tanh", "Sigmoid", "Softmax", "MatMul"}
_ARITHMETIC |= {"ReduceSum", "ReduceMean"}


class Rounded(Tensor):
    """A half-precision tensor that remembers the float32 one it was rounded from."""

    def __init__(self, exact: Tensor, dtype: str) -> None:
        super().__init__(dtype, exact.shape, t.cast(exact, dtype).source)
        self.exact = exact


def half_type(operator: str, inputs: Sequence[Value | None]) -> str | None:
    """The type that a node's result is to be rounded to, if it is part of such a chain."""
    floats = [x for x in inputs if isinstance(x, Tensor) and is_float(x.dtype)]
    if operator not in _ARITHMETIC or {x.dtype for x in floats} not in ({"float16"}, {"bfloat16"}):
        return None
    # Weights stay at half the size. Their product is summed in float32 all the same.
    sizes = [x.known.size for x in floats if x.known is not None]
    if operator == "MatMul" and max(sizes, default=0) > FOLD_LIMIT:
        return None
    return floats[0].dtype


def unrounded(value: Value | None) -> Value | None:
    if not isinstance(value, Tensor):
        return value
    wide = value.exact if isinstance(value, Rounded) else t.widened(value)
    wide.declared_rank = value.declared_rank
    return wide

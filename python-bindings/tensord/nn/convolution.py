"""Convolutions and their transposes, over images of shape ([batch,] channels, ...)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from tensord.errors import InvalidArgument, ShapeError
from tensord.namespace import operands
from tensord.namespace.dispatch import ArrayLike, operation
from tensord.namespace.operands import IntLike, IntsLike, spell
from tensord.nn._operands import affine, batched, batched_as, floats, per_axis, require_equal
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int
from tensord.symbolic.values import Tensor, emit, shape_of

__all__ = [
    "conv1d", "conv2d", "conv3d", "conv_transpose1d", "conv_transpose2d", "conv_transpose3d",
]  # fmt: skip


class _Filtering:
    """The checked arguments of either direction."""

    def __init__(
        self,
        name: str,
        count: int,
        arrays: tuple[ArrayLike, ArrayLike],
        stride: IntsLike,
        dilation: IntsLike,
        groups: IntLike,
    ) -> None:
        self.name = name
        self.given, w = (floats(name, array) for array in arrays)
        dtype = operands.common_type(self.given, w)
        self.x, self.w = t.cast(batched(name, self.given, count), dtype), t.cast(w, dtype)
        self.strides = per_axis(name, "stride", stride, count, 1)
        self.dilations = per_axis(name, "dilation", dilation, count, 1)
        (self.groups,) = per_axis(name, "groups", groups, 1, 1)
        self.misfit = f"{name}: the weight {spell(w.shape)} does not fit {spell(self.given.shape)}"
        require_equal(operands.rank(w), count + 2, self.misfit)
        require_equal(w.dim(0) % self.groups, 0, self.misfit)
        operands.require(scalars.less(0, scalars.product(w.dims()[2:])), self.misfit, ShapeError)
        self.spans = [(w.dim(2 + i) - 1) * self.dilations[i] + 1 for i in range(count)]

    def run(self, instruction: str, pads: list[Int], sizes: list[Int], bias: ArrayLike) -> Tensor:
        for size in sizes[1:]:
            operands.require(scalars.less(0, size), self.misfit, ShapeError)
        lists = map(scalars.list_operand, (self.strides, pads, self.dilations))
        shape = shape_of([self.x.dim(0), *sizes])
        y = emit(instruction, self.x.dtype, shape, self.x, self.w, *lists, self.groups)
        return batched_as(affine(self.name, y, None, bias), self.given)


def _pads(f: _Filtering, padding: IntsLike) -> list[Int]:
    if not isinstance(padding, str):
        return per_axis(f.name, "padding", padding, len(f.spans), 0) * 2
    if padding == "valid":
        return [0] * (2 * len(f.spans))
    if padding != "same":
        raise InvalidArgument(f'{f.name}: padding is "valid", "same" or numbers, not {padding!r}')
    require_equal(scalars.product(f.strides), 1, f'{f.name}: "same" padding needs a stride of 1')
    return [(span - 1) // 2 for span in f.spans] + [span // 2 for span in f.spans]


def _conv(count: int) -> Callable[..., Any]:
    def conv(
        input: ArrayLike,
        weight: ArrayLike,
        bias: ArrayLike = None,
        stride: IntsLike = 1,
        padding: IntsLike = 0,
        dilation: IntsLike = 1,
        groups: IntLike = 1,
    ) -> ArrayLike:
        """Correlates with a weight (out, in / groups, ...). Padding may be "same" or "valid"."""
        f = _Filtering(conv.__name__, count, (input, weight), stride, dilation, groups)
        require_equal(f.x.dim(1), f.w.dim(1) * f.groups, f.misfit)
        pads = _pads(f, padding)
        sizes = [
            (f.x.dim(2 + i) + pads[i] + pads[count + i] - f.spans[i]) // f.strides[i] + 1
            for i in range(count)
        ]
        return f.run("TensorConv", pads, [f.w.dim(0), *sizes], bias)

    conv.__name__ = conv.__qualname__ = f"conv{count}d"
    return operation(conv)


def _conv_transpose(count: int) -> Callable[..., Any]:
    def conv(
        input: ArrayLike,
        weight: ArrayLike,
        bias: ArrayLike = None,
        stride: IntsLike = 1,
        padding: IntsLike = 0,
        output_padding: IntsLike = 0,
        groups: IntLike = 1,
        dilation: IntsLike = 1,
    ) -> ArrayLike:
        """The transpose of a convolution, with a weight (in, out / groups, ...)."""
        f = _Filtering(conv.__name__, count, (input, weight), stride, dilation, groups)
        require_equal(f.x.dim(1), f.w.dim(0), f.misfit)
        befores = per_axis(f.name, "padding", padding, count, 0)
        extra = per_axis(f.name, "output_padding", output_padding, count, 0)
        afters = [befores[i] - extra[i] for i in range(count)]
        sizes = [
            (f.x.dim(2 + i) - 1) * f.strides[i] + f.spans[i] - befores[i] - afters[i]
            for i in range(count)
        ]
        return f.run("TensorConvTranspose", befores + afters, [f.w.dim(1) * f.groups, *sizes], bias)

    conv.__name__ = conv.__qualname__ = f"conv_transpose{count}d"
    return operation(conv)


conv1d, conv2d, conv3d = map(_conv, (1, 2, 3))
conv_transpose1d, conv_transpose2d, conv_transpose3d = map(_conv_transpose, (1, 2, 3))

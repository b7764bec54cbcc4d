"""Pooling, over images of shape ([batch,] channels, ...)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from tensord.errors import ShapeError
from tensord.namespace import elementwise as e
from tensord.namespace import operands
from tensord.namespace.dispatch import ArrayLike, operation
from tensord.namespace.operands import IntsLike, spell, tensor
from tensord.namespace.promotion import kind, refuse
from tensord.nn._operands import batched, batched_as, floats, per_axis
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int
from tensord.symbolic.values import Tensor, emit, shape_of

__all__ = [
    "adaptive_avg_pool1d", "adaptive_avg_pool2d", "adaptive_avg_pool3d", "adaptive_max_pool1d",
    "adaptive_max_pool2d", "adaptive_max_pool3d", "avg_pool1d", "avg_pool2d", "avg_pool3d",
    "max_pool1d", "max_pool2d", "max_pool3d",
]  # fmt: skip


def _image(name: str, how: str, value: ArrayLike) -> Tensor:
    x = floats(name, value) if how == "mean" else tensor(value)
    if kind(x.dtype) in "bc":
        raise refuse(name, x.dtype)
    for size in operands.known_shape(x)[1:]:
        if size == 0:
            raise ShapeError(f"{name}: the image {spell(x.shape)} has no elements")
    return x


def _pool(
    name: str,
    how: str,
    count: int,
    value: ArrayLike,
    window: tuple[IntsLike, IntsLike, IntsLike, IntsLike],
    ceil_mode: bool,
    count_padding: bool = False,
) -> Tensor:
    given, (size, stride, padding, dilation) = _image(name, how, value), window
    x, round_up = batched(name, given, count), bool(operands.fixed(ceil_mode, "ceil_mode"))
    kernel = per_axis(name, "kernel_size", size, count, 1)
    strides = kernel if stride is None else per_axis(name, "stride", stride, count, 1)
    pads = per_axis(name, "padding", padding, count, 0)
    dilations = per_axis(name, "dilation", dilation, count, 1)
    sizes = x.dims()
    for i, step in enumerate(strides):
        span, inside = (kernel[i] - 1) * dilations[i] + 1, sizes[2 + i] + pads[i]
        message = f"{name}: the padding is more than half of the window"
        operands.require(scalars.less(pads[i], span // 2 + 1), message, ShapeError)
        steps = (inside + pads[i] - span + (step - 1 if round_up else 0)) // step
        message = f"{name}: the window does not fit {spell(given.shape)}"
        operands.require(scalars.less(-1, steps), message, ShapeError)
        # Rounding up adds no window that starts after the image.
        sizes[2 + i] = steps + (scalars.less(steps * step, inside) if round_up else 1)
    lists = map(scalars.list_operand, (kernel, strides, pads * 2, dilations))
    y = emit("TensorPool", x.dtype, shape_of(sizes), how, x, *lists, round_up, count_padding)
    return batched_as(y, given)


def _max_pool(count: int) -> Callable[..., Any]:
    def pool(
        input: ArrayLike,
        kernel_size: IntsLike,
        stride: IntsLike = None,
        padding: IntsLike = 0,
        dilation: IntsLike = 1,
        ceil_mode: bool = False,
    ) -> ArrayLike:
        """The largest element of each window. The stride defaults to the window's size."""
        window = kernel_size, stride, padding, dilation
        return _pool(pool.__name__, "max", count, input, window, ceil_mode)

    pool.__name__ = pool.__qualname__ = f"max_pool{count}d"
    return operation(pool)


def _avg_pool(count: int) -> Callable[..., Any]:
    def pool(
        input: ArrayLike,
        kernel_size: IntsLike,
        stride: IntsLike = None,
        padding: IntsLike = 0,
        ceil_mode: bool = False,
        count_include_pad: bool = True,
    ) -> ArrayLike:
        """The mean of each window. The stride defaults to the window's size."""
        window = kernel_size, stride, padding, 1
        counted = bool(operands.fixed(count_include_pad, "count_include_pad"))
        return _pool(pool.__name__, "mean", count, input, window, ceil_mode, counted)

    pool.__name__ = pool.__qualname__ = f"avg_pool{count}d"
    return operation(pool)


def _pool_axis(how: str, x: Tensor, axis: int, parts: Int) -> Tensor:
    """Part i reaches from i * size / parts to (i + 1) * size / parts, rounded outward."""
    sizes = x.dims()
    size = sizes[axis]
    shape = shape_of([*sizes[:axis], parts, *sizes[axis + 1 :]])

    def even() -> Tensor:
        split = t.reshape(x, [*sizes[:axis], parts, size // parts, *sizes[axis + 1 :]])
        return t.reduce(how, split, [axis + 1])

    def uneven() -> Tensor:
        edges = e.multiply(t.unsqueeze(operands.iota(parts), [1]), size)
        lasts = e.floor_divide(e.add(edges, size - 1), parts)
        places = e.add(e.floor_divide(edges, parts), operands.iota(size // parts + 2))
        found = t.take(x, e.minimum(places, lasts), axis)
        if how == "max":
            return t.reduce(how, found, [axis + 1])
        inside = t.unsqueeze(e.less_equal(places, lasts), range(2, x.rank - axis + 1))
        totals = t.reduce("sum", e.where(inside, found, 0), [axis + 1])
        return t.divide(totals, t.reduce("sum", t.cast(inside, x.dtype), [1]))

    return Tensor(x.dtype, shape, t.branch(size % parts, uneven, even).source)


def _adaptive_pool(word: str, how: str, count: int) -> Callable[..., Any]:
    def pool(input: ArrayLike, output_size: IntsLike) -> ArrayLike:
        """Pools each spatial axis to a size. None keeps an axis as it is."""
        name = pool.__name__
        given = _image(name, how, input)
        x = t.widened(batched(name, given, count))
        wanted = operands.several(output_size)
        if len(wanted) == count:
            wanted = [x.dim(2 + i) if size is None else size for i, size in enumerate(wanted)]
        sizes = per_axis(name, "output_size", wanted, count, 1)
        if scalars.static(sizes) == [1] * count:
            x = t.reduce(how, x, range(2, x.rank), True)
        else:
            for i, size in enumerate(sizes):
                x = _pool_axis(how, x, 2 + i, size)
        return batched_as(t.cast(x, given.dtype), given)

    pool.__name__ = pool.__qualname__ = f"adaptive_{word}_pool{count}d"
    return operation(pool)


max_pool1d, max_pool2d, max_pool3d = map(_max_pool, (1, 2, 3))
avg_pool1d, avg_pool2d, avg_pool3d = map(_avg_pool, (1, 2, 3))
adaptive_max_pool1d, adaptive_max_pool2d, adaptive_max_pool3d = (
    _adaptive_pool("max", "max", count) for count in (1, 2, 3)
)
adaptive_avg_pool1d, adaptive_avg_pool2d, adaptive_avg_pool3d = (
    _adaptive_pool("avg", "mean", count) for count in (1, 2, 3)
)

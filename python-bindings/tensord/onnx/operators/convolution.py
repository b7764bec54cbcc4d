"""Convolution and pooling."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from tensord.errors import Unsupported
from tensord.onnx.operators.reduction import limits
from tensord.onnx.registry import Node, operator
from tensord.symbolic import scalars
from tensord.symbolic import tensors as t
from tensord.symbolic.scalars import Int, list_operand
from tensord.symbolic.values import Tensor, emit, shape_of


@dataclass
class Window:
    """How a kernel moves over the spatial axes."""

    kernel: list[Int]
    strides: list[int]
    dilations: list[int]
    pads: list[Int]
    mode: str

    @classmethod
    def of(cls, node: Node, kernel: list[Int]) -> Window:
        count = len(kernel)
        window = cls(
            kernel,
            node.get("strides") or [1] * count,
            node.get("dilations") or [1] * count,
            node.get("pads") or [0] * (2 * count),
            node.choice("auto_pad", "NOTSET", "", "VALID", "SAME_UPPER", "SAME_LOWER"),
        )
        if {len(window.strides), len(window.dilations), len(window.pads) / 2} != {count}:
            raise ValueError(f"its strides, dilations and pads are not for {count} spatial axes")
        if min(window.strides + window.dilations, default=0) < 1:
            raise ValueError("it needs spatial axes, and positive strides and dilations")
        if window.mode == "VALID":
            window.pads = [0] * (2 * count)
        return window

    @property
    def axes(self) -> range:
        return range(len(self.kernel))

    def check_axes(self) -> None:
        if len(self.kernel) > 3:
            raise Unsupported("more than 3 spatial axes are not supported")

    def extent(self, axis: int) -> Int:
        return (self.kernel[axis] - 1) * self.dilations[axis] + 1

    def padding(self, axis: int) -> Int:
        return self.pads[axis] + self.pads[len(self.kernel) + axis]

    def share(self, totals: list[Int]) -> None:
        """Splits each axis's padding between its two ends."""
        halves = [total // 2 for total in totals]
        rests = [total - half for total, half in zip(totals, halves, strict=True)]
        self.pads = halves + rests if self.mode == "SAME_UPPER" else rests + halves

    def fit(self, x: Tensor, round_up: bool = False) -> list[Int]:
        """Settles the padding for this input, and gives the output's spatial sizes."""
        self.check_axes()
        sizes = x.dims()[2:]
        if self.mode.startswith("SAME"):
            last = [(sizes[i] - 1) // self.strides[i] * self.strides[i] for i in self.axes]
            self.share([scalars.maximum(last[i] + self.extent(i) - sizes[i], 0) for i in self.axes])
        counts = []
        for i, stride in enumerate(self.strides):
            room = sizes[i] + self.padding(i) - self.extent(i)
            steps = scalars.divide_up(room, stride) if round_up else room // stride
            if round_up:  # The last window has to start before the padding at the end.
                steps = steps - scalars.less(sizes[i] + self.pads[i] - 1, steps * stride)
            counts.append(steps + 1)
        return counts


def filter_window(node: Node, x: Tensor, w: Tensor) -> tuple[Tensor, Window]:
    declared = node.get("kernel_shape")
    rank = len(declared) + 2 if declared else len(w.shape or ()) or x.rank
    kernel = w.with_rank(rank).dims()[2:]
    if declared and scalars.static(kernel) not in (None, declared):
        raise ValueError(f"kernel_shape is {declared}, but the filters are {kernel}")
    return x.with_rank(rank), Window.of(node, declared or kernel)


def _filter(name: str, x: Tensor, w: Tensor, window: Window, groups: int, *sizes: Int) -> Tensor:
    shape, pads = shape_of([x.dim(0), *sizes]), list_operand(window.pads)
    return emit(name, x.dtype, shape, x, w, window.strides, pads, window.dilations, groups)


def add_bias(y: Tensor, bias: Tensor | None) -> Tensor:
    return t.add(y, t.along(bias, 1, y.rank)) if bias else y


@operator("Conv")
def convolve(node: Node, x: Tensor, w: Tensor, bias: Tensor | None = None) -> Tensor:
    x, window = filter_window(node, x, w)
    sizes = window.fit(x)
    return add_bias(_filter("TensorConv", x, w, window, node.get("group"), w.dim(0), *sizes), bias)


@operator("ConvTranspose")
def convolve_transposed(node: Node, x: Tensor, w: Tensor, bias: Tensor | None = None) -> Tensor:
    x, window = filter_window(node, x, w)
    window.check_axes()
    axes, groups, count = window.axes, node.get("group"), len(window.kernel)
    extra, wanted = node.get("output_padding") or [0] * count, node.get("output_shape")
    whole = [(x.dim(2 + i) - 1) * window.strides[i] + window.extent(i) + extra[i] for i in axes]
    if wanted:
        totals = [whole[i] - wanted[i - count] for i in axes]
        window.share([scalars.maximum(total, 0) for total in totals])
        for i in axes:  # What the filters do not reach goes at the end.
            window.pads[count + i] += scalars.minimum(totals[i], 0)
    elif window.mode.startswith("SAME"):
        window.share(
            [scalars.maximum(whole[i] - x.dim(2 + i) * window.strides[i], 0) for i in axes]
        )
    sizes = [whole[i] - window.padding(i) for i in axes]
    window.pads = window.pads[:count] + [window.pads[count + i] - extra[i] for i in axes]
    y = _filter("TensorConvTranspose", x, w, window, groups, w.dim(1) * groups, *sizes)
    return add_bias(y, bias)


def _pool(node: Node, how: str, x: Tensor) -> tuple[Tensor, Window]:
    window = Window.of(node, node.get("kernel_shape"))
    x, round_up = x.with_rank(len(window.kernel) + 2), bool(node.get("ceil_mode"))
    round_up = round_up and window.mode in ("NOTSET", "")
    shape = shape_of([*x.dims()[:2], *window.fit(x, round_up)])
    geometry = (
        list_operand(window.kernel),
        window.strides,
        list_operand(window.pads),
        window.dilations,
    )
    counted = bool(node.get("count_include_pad"))
    return emit("TensorPool", x.dtype, shape, how, x, *geometry, round_up, counted), window


def _patches(x: Tensor, window: Window, counts: list[Int], fill: t.Term) -> Tensor:
    """Each window's elements, along a new last axis."""
    afters = [
        (counts[i] - 1) * window.strides[i] + window.extent(i) - x.dim(2 + i) - window.pads[i]
        for i in window.axes
    ]
    x = t.pad(x, [0, 0, *window.pads[: len(counts)], 0, 0, *afters], fill)
    for i in window.axes:
        x = t.windows(x, window.extent(i), window.strides[i], 2 + i)
        x = t.narrow(x, -1, 0, t.END, window.dilations[i])
    return t.reshape(x, [x.dim(0), x.dim(1), *counts, scalars.product(window.kernel)])


@operator("MaxPool")
def max_pool(node: Node, x: Tensor) -> list[Tensor]:
    y, window = _pool(node, "max", x)
    by_column = node.choice("storage_order", 0, 1)
    if not node.wants(1):
        return [y]
    x = x.with_rank(y.rank)
    order = [0, 1, *range(2, y.rank)[:: -1 if by_column else 1]]
    places = t.transpose(t.reshape(t.iota(x.size()), [x.dim(axis) for axis in order]), order)
    counts = y.dims()[2:]
    places = _patches(places, window, counts, -1)
    peaks = t.equal(_patches(x, window, counts, limits(x.dtype)[0]), t.unsqueeze(y, [-1]))
    best = t.reduce("argmax", t.cast(t.both(peaks, t.greater(places, -1)), "int32"), [-1], True)
    return [y, t.squeeze(t.gather(places, best, -1), [-1])]


@operator("MaxUnpool")
def max_unpool(node: Node, x: Tensor, places: Tensor, wanted: Tensor | None = None) -> Tensor:
    kernel = node.get("kernel_shape")
    window, x = Window.of(node, kernel), x.with_rank(len(kernel) + 2)
    sizes = x.dims()[:2]
    for i in window.axes:
        sizes.append((x.dim(2 + i) - 1) * window.strides[i] + kernel[i] - window.padding(i))
    sizes = wanted.ints(x.rank) if wanted else sizes
    zeros = t.full(x.dtype, [scalars.product(sizes)], 0)
    return t.reshape(
        t.scatter("last", zeros, t.reshape(places, [-1]), t.reshape(x, [-1]), 0), sizes
    )


@operator("AveragePool")
def average_pool(node: Node, x: Tensor) -> Tensor:
    if (
        node.get("ceil_mode")
        and node.get("count_include_pad")
        and max(node.get("dilations", [1])) > 1
    ):
        # ONNX's reference counts what a last window has beyond the padding; runtimes do not.
        raise Unsupported("dilations with ceil_mode and count_include_pad are not supported")
    return _pool(node, "mean", x)[0]


def lp_norm(x: Tensor, p: int, total: Callable[[Tensor], Tensor]) -> Tensor:
    """The p-norm, given the function that sums."""
    y = t.widened(x)
    if p == 1:
        y = total(t.unary("abs", y))
    elif p == 2:
        y = t.unary("sqrt", total(t.unary("square", y)))
    else:
        y = t.binary("pow", total(t.binary("pow", t.unary("abs", y), p)), 1 / p)
    return t.cast(y, x.dtype)


@operator("LpPool")
def lp_pool(node: Node, x: Tensor) -> Tensor:
    return lp_norm(x, node.get("p"), lambda y: _pool(node, "sum", y)[0])


@operator("GlobalAveragePool", "GlobalMaxPool", "GlobalLpPool")
def global_pool(node: Node, x: Tensor) -> Tensor:
    def over(how: str, y: Tensor) -> Tensor:
        return t.reduce(how, y, range(2, x.rank), True) if x.rank > 2 else y

    if node.type == "GlobalLpPool":
        return lp_norm(x, node.get("p"), lambda y: over("sum", y))
    return over("max" if node.type == "GlobalMaxPool" else "mean", x)


@operator("Col2Im")
def columns_to_image(node: Node, x: Tensor, image: Tensor, block: Tensor) -> Tensor:
    sizes = image.ints()
    window = Window.of(node, block.ints(len(sizes)))
    padded = [sizes[i] + window.padding(i) for i in window.axes]
    places = t.reshape(t.iota(scalars.product(padded)), [1, 1, *padded])
    inner = replace(window, pads=[0] * len(window.pads))
    places = _patches(places, inner, inner.fit(places), 0)
    places = t.reshape(t.move_axis(places, -1, 2), [-1])
    batch, channels = x.dim(0), x.dim(1) // scalars.product(window.kernel)
    values = t.reshape(x, [batch, channels, places.size()])
    zeros = t.full(x.dtype, [batch, channels, scalars.product(padded)], 0)
    y = t.scatter("sum", zeros, t.broadcast(places, values.dims()), values, 2)
    crops, count = [-amount for amount in window.pads], len(sizes)
    y = t.reshape(y, [batch, channels, *padded])
    return t.pad(y, [0, 0, *crops[:count], 0, 0, *crops[count:]])
